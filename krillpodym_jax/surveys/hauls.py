"""Net hauls, the choice among them, and where they lie among a grid's sea cells."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Generic, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd
import scipy  # which loads `spatial` only when it is used
import shapely
from jaxtyping import Bool, Float, Int

from krillpodym_jax._errors import InputError
from krillpodym_jax._files import PathLike
from krillpodym_jax.core.grid import EARTH_RADIUS, Grid
from krillpodym_jax.forcing.regrid import unit_vectors
from krillpodym_jax.regions.areas import area_of, known_shapes, listed

MAX_DISTANCE = 50.0  # km
_CANDIDATES = 16  # cells with the nearest centres, among which one has the nearest edge


class Kept(ABC):
    """What was kept of any survey's files, and how much was `dropped` for each reason."""

    source: str
    dropped: Mapping[str, int]
    notes: tuple[str, ...]

    @abstractmethod
    def __len__(self) -> int: ...

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.summary()}>"

    @property
    def n_records(self) -> int:
        return len(self) + sum(self.dropped.values())

    def reasons(self) -> str:
        return "; ".join(f"{reason}: {count:,}" for reason, count in self.dropped.items())

    def summary(self) -> str:
        """What was kept and dropped, in a few lines."""
        return self._account("records")

    def _account(self, noun: str, fate: str = "dropped", remarks: Sequence[str] = ()) -> str:
        lines = [f"Kept {len(self):,} of {self.n_records:,} {noun}."]
        lines += [f"{count:9,} {fate}: {reason}" for reason, count in self.dropped.items()]
        return "\n".join([*lines, *remarks, *self.notes])

    def _dropping(self, keep: np.ndarray, reason: str) -> dict[str, int]:
        count = len(self) - int(np.count_nonzero(keep))
        return dict(Counter(self.dropped) + Counter({reason: count}))


class Records(Kept):
    """What every kind of haul shares: a dataclass whose arrays have a value for each haul."""

    latitude: Float[np.ndarray, " haul"]
    longitude: Float[np.ndarray, " haul"]

    def __len__(self) -> int:
        return len(self.latitude)

    def where(self, keep: Bool[np.ndarray, " haul"], reason: str = "not selected") -> Self:
        """Some of the hauls, with the others counted as dropped for `reason`."""
        kept = {name: values[keep] for name, values in self._columns().items()}
        return replace(self, dropped=self._dropping(keep, reason), **kept)  # type: ignore[type-var]

    def to_dataframe(self) -> pd.DataFrame:
        return pd.DataFrame(self._columns())

    def _columns(self) -> dict[str, np.ndarray]:
        return {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}


_Kind = TypeVar("_Kind", bound=Records)


@dataclass(frozen=True, eq=False, repr=False)
class Hauls(Records):
    """The hauls that were kept from a file, and an account of the rest.

    Attributes:
        density: Post-larval krill per m², standardised to 1 January.
        season: The year in which the season from October to September ends; NaN if unknown.
        mouth_area: The net's, in m²; NaN if unknown.
        net: The net's name; "" if unknown.
        dropped: How many records were left out, by the first reason that applied.
    """

    latitude: Float[np.ndarray, " haul"]
    longitude: Float[np.ndarray, " haul"]
    density: Float[np.ndarray, " haul"]
    season: Float[np.ndarray, " haul"]
    mouth_area: Float[np.ndarray, " haul"]
    net: np.ndarray
    source: str = ""
    dropped: Mapping[str, int] = field(default_factory=dict)
    notes: tuple[str, ...] = ()


def chosen(
    records: Any,
    season: np.ndarray,
    points: np.ndarray,
    seasons: tuple[float, float] | None,
    regions: str | Sequence[PathLike],
) -> Any:
    """The hauls or acoustic estimates whose `season` and shapely `points` are those asked for."""
    if seasons is not None:
        if np.shape(seasons) != (2,) or not seasons[0] <= seasons[1]:
            raise InputError(f"Give the first season and then the last, not {seasons}.")
        keep = (seasons[0] <= season) & (season <= seasons[1])
        reason = f"season not from {seasons[0]:g} to {seasons[1]:g}"
        records, points = records.where(keep, reason), points[keep]
    if regions:
        keep = shapely.intersects(area_of(listed(regions), known_shapes(None)), points)
        records = records.where(keep, "outside the chosen regions")
    return records


def place_name(latitude: float, longitude: float) -> str:
    return f"{-latitude:g}°S {abs(longitude):g}°{'W' if longitude < 0 else 'E'}"


def season_of(dates: pd.DatetimeIndex) -> Float[np.ndarray, " date"]:
    """The year in which October to September ends; NaN for a missing date."""
    return np.asarray(dates.year + (dates.month >= 10), float)


class Placement(NamedTuple, Generic[_Kind]):
    """Hauls on a grid: each one's sea cell, and its distance from that cell in km (0 inside)."""

    hauls: _Kind
    cell: Int[np.ndarray, " haul"]
    moved: Float[np.ndarray, " haul"]


def within_grid(hauls: _Kind, grid: Grid) -> _Kind:
    """The hauls inside a grid's edges, whether on its sea or its land."""
    inside = (grid.south <= hauls.latitude) & (hauls.latitude <= grid.north)
    inside &= grid.periodic | ((hauls.longitude - grid.west) % 360 <= grid.east - grid.west)
    return hauls.where(inside, "outside the grid")


def no_hauls() -> Placement[Hauls]:
    return Placement(Hauls(*np.zeros((6, 0))), np.zeros(0, int), np.zeros(0))


def place_hauls(hauls: _Kind, grid: Grid, max_distance: float = MAX_DISTANCE) -> Placement[_Kind]:
    """Put each haul in its sea cell or, from land, in the nearest within `max_distance` km.

    The distance is to the cell's edge, so that it means the same at any resolution.
    """
    if not max_distance >= 0:
        raise InputError(f"The distance to move hauls must be 0 km or more, not {max_distance}.")
    hauls = within_grid(hauls, grid)
    # The small addition keeps a haul that is on an edge from rounding into the cell before it.
    row = ((hauls.latitude - grid.south) / grid.dlat + 1e-9).astype(int)
    column = ((hauls.longitude - grid.west) % 360 / grid.dlon + 1e-9).astype(int)
    cell = grid.cell_index[
        np.minimum(row, grid.shape[0] - 1), np.minimum(column, grid.shape[1] - 1)
    ]
    moved, ashore = np.zeros(len(hauls)), cell < 0
    if ashore.any():
        cell[ashore], moved[ashore] = _nearest(
            hauls.latitude[ashore], hauls.longitude[ashore], grid
        )
    near = moved <= max_distance
    hauls = hauls.where(near, f"on the model's land, over {max_distance:g} km from its sea")
    if not len(hauls):
        raise InputError(
            f"No haul lies in the model's sea ({hauls.reasons()}). Check that south and west are "
            "negative, and that the grid covers the hauls."
        )
    return Placement(hauls, cell[near], moved[near])


def cells_at(
    latitude: np.ndarray, longitude: np.ndarray, grid: Grid, max_distance: float = MAX_DISTANCE
) -> Int[np.ndarray, " point"]:
    """The cells that `place_hauls` would give, of those points that are near the grid's sea."""
    try:
        hauls = Hauls(latitude, longitude, *np.zeros((4, len(latitude))))
        return place_hauls(hauls, grid, max_distance).cell
    except InputError:  # none of them is
        return np.zeros(0, int)


def _nearest(
    latitude: Float[np.ndarray, " haul"], longitude: Float[np.ndarray, " haul"], grid: Grid
) -> tuple[Int[np.ndarray, " haul"], Float[np.ndarray, " haul"]]:
    sides = [grid.neighbour(east, north) for east, north in ((1, 0), (-1, 0), (0, 1), (0, -1))]
    coast = np.flatnonzero(np.min(sides, axis=0) < 0)
    tree = scipy.spatial.KDTree(unit_vectors(grid.cell_latitude[coast], grid.cell_longitude[coast]))
    ranks = np.arange(min(_CANDIDATES, len(coast))) + 1
    cells = coast[tree.query(unit_vectors(latitude, longitude), ranks)[1]]
    north = np.abs(grid.cell_latitude[cells] - latitude[:, None]) - grid.dlat / 2
    east = (
        np.abs((grid.cell_longitude[cells] - longitude[:, None] + 180) % 360 - 180) - grid.dlon / 2
    )
    degrees = np.hypot(north.clip(0), east.clip(0) * np.cos(np.radians(latitude))[:, None])
    best = np.arange(len(cells)), degrees.argmin(axis=1)
    return cells[best], np.radians(degrees[best]) * EARTH_RADIUS / 1000
