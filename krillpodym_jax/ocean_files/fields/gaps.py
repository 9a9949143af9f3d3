"""Filling the sea cells for which a file has no value, and refusing gaps that are too wide."""

import numpy as np
from jaxtyping import Bool, Float, Int

from krillpodym_jax._errors import InputError
from krillpodym_jax.core.grid import EARTH_RADIUS, Grid
from krillpodym_jax.forcing.regrid import Map, nearest_valid
from krillpodym_jax.forcing.variables import READABLE

ICE_FREE_NORTH_OF = -55.0  # where grids of sea ice end
SHELVES_SOUTH_OF = -76.0  # where ocean grids end, each at its own ice front
_DARK_VALUES = {"chlorophyll": 0.05, "primary_production": 0.0}
_REACH = {"nearest": 1200e3, "open water": 600e3, "dark": 250e3}  # m
EMPTY_RECORD = (
    "it has no values at this time. Give data for it, use longer means, or build a period without "
    "it with --start and --end"
)


class GapError(InputError):
    """A record that lacks too much to be filled."""


def place(latitude: float, longitude: float) -> str:
    """Such as 61.5°S 56°W."""
    longitude = (longitude + 180) % 360 - 180
    north, east = "N" if latitude > 0 else "S", "E" if longitude >= 0 else "W"
    return f"{abs(latitude):.4g}°{north} {abs(longitude):.4g}°{east}"


def extent(grid: Grid, cells: Bool[np.ndarray, "lat lon"]) -> str:
    """The corners of the box around some cells."""
    rows, columns = np.nonzero(cells)
    south, west = grid.latitude_edges[rows.min()], grid.longitude_edges[columns.min()]
    north, east = grid.latitude_edges[rows.max() + 1], grid.longitude_edges[columns.max() + 1]
    return f"{place(south, west)} to {place(north, east - 1e-9)}"


def counted_as_covered(
    name: str, grid: Grid, covered: Bool[np.ndarray, "lat lon"]
) -> Bool[np.ndarray, "lat lon"]:
    """The cells that a source covers, and those beyond it that need no data of their own."""
    latitude = grid.latitude[:, None]
    near_shelves = covered[grid.latitude < SHELVES_SOUTH_OF + 1 + grid.dlat].any()
    covered = covered | ((latitude < SHELVES_SOUTH_OF) & near_shelves & covered.any(axis=0))
    if READABLE[name].gaps in ("open water", "current"):
        past_ice = covered[grid.latitude > ICE_FREE_NORTH_OF - 1 - grid.dlat].any(axis=0)
        covered = covered | ((latitude > ICE_FREE_NORTH_OF) & past_ice)
    return covered


def _seen_north_of(season: float | None) -> float:
    """The latitude beyond which neither ice nor night can hide the sea from a satellite."""
    if season is None or 0.25 <= season < 0.75:
        return -42.0
    return -60.0 if season < 0.25 else -52.0


def surely_icy(grid: Grid, season: float | None) -> bool:
    """Whether some of the grid has ice at this time of any year: south of 68°S, May to November."""
    return season is not None and 0.33 < season < 0.91 and bool(grid.cell_latitude.min() < -68)


class Filler:
    """Gives each sea cell a value by the variable's rule, and counts how many needed it.

    Args:
        usual: Where an ice file that writes open water as 0 has values at other times.
    """

    def __init__(self, name: str, grid: Grid, usual: Bool[np.ndarray, " cell"] | None) -> None:
        self._name, self._grid, self._rule = name, grid, READABLE[name].gaps
        self._usual = usual
        width = 1.5 * EARTH_RADIUS * np.radians(grid.dlon)
        self._reach, self._widest = (max(_REACH.get(r, 0), width) for r in (self._rule, "nearest"))
        self._last: tuple[np.ndarray, Int[np.ndarray, " n"], Float[np.ndarray, " n"]] | None = None
        self._cells = self._near = self._far = 0

    def __call__(self, values: Map, season: float | None) -> Float[np.ndarray, " cell"]:
        """The sea cells' values. Those of ice drift stay missing, for the current to fill.

        `season` is the share of the year gone, if the values have one.
        """
        grid = self._grid
        cells = grid.to_cells(values)
        holes = np.isnan(cells)
        self._cells += len(cells)
        if self._rule == "current" or not holes.any():
            self._far += int(holes.sum())
            return cells
        valid = np.isfinite(values)
        if self._last is None or not np.array_equal(self._last[0], valid):
            self._last = valid, np.zeros(holes.sum(), int), np.full(holes.sum(), np.inf)
            if valid.any():
                self._last = valid, *nearest_valid(grid, valid, grid.sea & ~valid)
        _, sources, distance = self._last
        far, reach, latitude = distance > self._reach, self._reach, grid.cell_latitude[holes]
        if self._rule == "dark":
            lit = latitude > _seen_north_of(season)
            far, reach = far & ~lit, self._widest
            lost = lit & (distance > reach)
        elif self._rule == "open water":
            usual = False if self._usual is None else self._usual[holes]
            lost = far & usual & (latitude < ICE_FREE_NORTH_OF)
        else:
            lost = far
        if lost.any():
            holes[holes] = lost
            raise GapError(self._refusal(holes, reach) if valid.any() else EMPTY_RECORD)
        cells[holes] = np.where(far, _DARK_VALUES.get(self._name, 0), values.ravel()[sources])
        self._far += int(far.sum())
        self._near += int((~far).sum())
        return cells

    def _refusal(self, lost: Bool[np.ndarray, " cell"], reach: float) -> str:
        where = extent(self._grid, self._grid.to_map(lost.astype(np.float32), fill=0) > 0)
        return (
            f"it has no values within {reach / 1e3:.0f} km of {lost.sum():,} sea cells from "
            f"{where}. Fill that gap, or leave it out with --region or an ocean_mask"
        )

    def report(self) -> list[str]:
        """What has been filled so far."""
        far = {"current": "the current", "open water": "no ice"}.get(
            self._rule, f"{_DARK_VALUES.get(self._name, 0)} {READABLE[self._name].unit}".strip()
        )
        return [
            f"{percent(count / self._cells)} of sea values were missing and took {what}"
            for count, what in ((self._near, "the nearest value"), (self._far, far))
            if count
        ]


def percent(share: float) -> str:
    return "100%" if share > 0.995 else f"{100 * share:.2g}%"
