"""A user's map, of mortality, effort or anything else, laid on a grid's cells with none lost."""

import re
from collections.abc import Hashable, Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float
from scipy import sparse

from krillpodym_jax._errors import InputError
from krillpodym_jax.core.clock import DAYS_BEFORE, DAYS_PER_YEAR, STEPS_PER_YEAR
from krillpodym_jax.core.grid import EARTH_RADIUS, Grid
from krillpodym_jax.forcing.regrid import (
    cell_edges,
    sorted_latitudes,
    sorted_longitudes,
    tangent,
    unit_vectors,
)
from krillpodym_jax.ocean_files.decoding.opening import maps_in, open_all
from krillpodym_jax.ocean_files.decoding.points import Points, find_points
from krillpodym_jax.ocean_files.decoding.units import conversion, is_unlabelled
from krillpodym_jax.run.options import MOST_MORTALITY
from krillpodym_jax.tables.seasons import HALF_YEARS
from krillpodym_jax.tables.values import MONTHS

MOST_VALUES = 200_000_000
MAP_ENDINGS = (".nc", ".nc4", ".cdf", ".netcdf")
SUMMER = 1 + np.flatnonzero(HALF_YEARS["summer"].days()[DAYS_BEFORE[:-1]])  # its months
_PIECES_IN_A_CELL, _MOST_PIECES = 250, 20_000_000  # into which a projected map's pixels are cut
_PER_AREA = re.compile(r"k?m(\^|\*\*)?[-−⁻][2²]|(/|per )\s*(k?m(\^|\*\*)?[2²]|sq)")


class UserMap(NamedTuple):
    """One map, or those of the 12 months or 52 weeks of a year. NaN is where it says nothing."""

    values: Float[np.ndarray, "record y x"]
    points: Points
    unit: str
    variables: list[str]  # of the file, that gave it

    @property
    def is_density(self) -> bool:
        """Whether its unit is one for each area."""
        return bool(_PER_AREA.search(self.unit.lower()))

    def to_tonnes_a_day(self) -> float:
        """The factor from its unit of krill eaten to tonnes a day, in a pixel or on a m²."""
        if is_unlabelled(self.unit):
            raise InputError(f"{self.variables[0]} has no units. Give it some, such as 'kg day-1'")
        unit = re.sub(r" of krill| (in the|in each|per) (cell|pixel)", "", self.unit)
        unit = re.sub(r" a (day|year)", r" per \1", unit)
        # The model's year has no leap day, and that of the library of units has a quarter of one.
        per, days = ("year", DAYS_PER_YEAR) if re.search("y(ea)?r|month", unit) else ("day", 1)
        return conversion(unit, f"t {'m-2 ' * self.is_density}{per}-1")[0] / days

    def on_cells(self, grid: Grid, *, amounts: bool) -> Float[np.ndarray, "record cell"]:
        """Each sea cell's mean by area, with 0 for NaN.

        With `amounts`, each pixel holds an amount, and a cell gets the sum of its shares of them.
        What lies on the grid's land or beyond its edges is in no cell.
        """
        values = np.nan_to_num(self.values)
        if not self.points.has_axes:
            used = values.any(axis=0)
            shares, area = _pixel_shares(self.points, used, grid)
            held = values[:, used]
            return held @ shares if amounts else (held * area) @ shares / grid.area
        rows, latitude = sorted_latitudes(self.points.latitude)
        columns, longitude, _ = sorted_longitudes(self.points.longitude)
        edges = cell_edges(longitude)
        sines = [
            np.sin(np.radians(x.clip(-90, 90))) for x in (grid.latitude_edges, cell_edges(latitude))
        ]
        values = values[:, rows][:, :, columns]
        if amounts:
            values /= EARTH_RADIUS**2 * np.outer(np.diff(sines[1]), np.radians(np.diff(edges)))
        across = sum(_overlap(grid.longitude_edges, edges + t) for t in (-360, 0, 360))
        means = grid.to_cells(_overlap(*sines) @ values @ np.transpose(across))
        return means * grid.area if amounts else means


@contextmanager
def opened_maps(source: Any, subject: str) -> Iterator[xr.Dataset]:
    """A NetCDF file or an xarray object. Refusals within are told as `subject`'s, in that file."""
    with closing(open_all(source)) as files:  # type: ignore[type-var]
        opened = next(files)
        try:
            yield opened.dataset
        except InputError as error:
            raise InputError(f"{subject} in {opened.label}: {error}.") from None
        if next(files, None):
            raise InputError(f"{source} is several files. Put the {subject.lower()} in one.")


def read_map(dataset: xr.Dataset, names: Sequence[str], *, or_only: bool = True) -> UserMap:
    """The first of `names` that a file has, or else its only map.

    Months may be variables of their own: `effort_jan`, or failing that `effort_summer`, which is
    October to March, or `effort_winter`. A month with none is NaN.
    """
    maps = {str(key).lower(): key for key in maps_in(dataset)}
    for name in names:
        if name in maps:
            return _variable(dataset, maps[name])
        keys = [_of_month(name, month, maps) for month in range(1, 13)]
        if parts := {key: _variable(dataset, key) for key in keys if key is not None}:
            first = next(iter(parts.values()))
            if any((x.points, x.unit, 1) != (*first[1:3], len(x.values)) for x in parts.values()):
                raise InputError(f"the months of {name} must be one map each, on one grid and unit")
            values = [first.values * np.nan if x is None else parts[x].values for x in keys]
            return first._replace(values=np.concatenate(values), variables=[*map(str, parts)])
    if len(maps) != 1 or not or_only:
        raise InputError(f"there are {len(maps)} maps. Name the right one {names[0]}")
    return _variable(dataset, *maps.values())


def _of_month(name: str, month: int, maps: dict[str, Hashable]) -> Hashable | None:
    full, season = MONTHS[month - 1], "summer" if month in SUMMER else "winter"
    return next(
        (maps[x] for end in (full, full[:3], season) if (x := f"{name}_{end}") in maps), None
    )


def _variable(dataset: xr.Dataset, name: Hashable) -> UserMap:
    array, points = dataset[name], find_points(dataset, name)
    array = array.squeeze([dim for dim in array.dims if array.sizes[dim] == 1], drop=True)
    is_map = set(points.dims) <= set(array.dims)
    array = array.transpose(..., *points.dims) if is_map else array
    if not is_map or array.shape[:-2] not in ((), (12,), (STEPS_PER_YEAR,)):
        raise InputError(
            f"it has the sizes {dict(array.sizes)}. Give one map, or the 12 months or 52 weeks of "
            "a year"
        )
    if array.size > MOST_VALUES:
        raise InputError(f"it has over {MOST_VALUES:,} values. Coarsen it")
    values = array.values.astype(float).reshape(-1, *array.shape[-2:])[_calendar_order(array)]
    if np.isinf(values).any():
        raise InputError(f"{name} has infinite values. Mark missing values as NaN")
    return UserMap(values, points, str(array.attrs.get("units", "")).strip(), [str(name)])


def _pixel_shares(
    points: Points, used: np.ndarray, grid: Grid
) -> tuple[sparse.csr_array, Float[np.ndarray, " pixel"]]:
    """The share of each used pixel in each sea cell, by cutting it in small pieces; and its m²."""
    centres = unit_vectors(points.latitude, points.longitude)
    centre, up, along = (x[used] for x in (centres, tangent(centres, 0), tangent(centres, 1)))
    area = EARTH_RADIUS**2 * np.linalg.norm(np.cross(up, along), axis=-1)
    if np.isnan(area).any():
        raise InputError("it has values at points with no position. Mark those as NaN")
    wanted = _PIECES_IN_A_CELL * area.max(initial=1) / np.median(grid.row_area)
    side = int(np.ceil(np.sqrt(min(wanted, _MOST_PIECES / max(len(area), 1)))))
    offsets = (np.arange(side) + 0.5) / side - 0.5
    shares = sparse.csr_array((len(area), grid.n_cells))
    for offset in offsets:
        x, y, z = (centre + offset * up + offsets[:, None, None] * along).T
        row = np.floor((np.degrees(np.arctan2(z, np.hypot(x, y))) - grid.south) / grid.dlat)
        column = np.floor((np.degrees(np.arctan2(y, x)) - grid.west) % 360 / grid.dlon)
        inside = (row >= 0) & (row < grid.shape[0]) & (column < grid.shape[1])
        cell = grid.cell_index[row[inside].astype(int), column[inside].astype(int)]
        places = np.nonzero(inside)[0][cell >= 0], cell[cell >= 0]
        shares += sparse.csr_array((np.full(len(places[0]), side**-2.0), places), shares.shape)
    return shares, area


def _calendar_order(array: xr.DataArray) -> np.ndarray | slice:
    """The records from January on, where their dates or month numbers show another order."""
    if array.ndim == 2 or array.dims[0] not in array.coords:
        return slice(None)
    stamps = array[array.dims[0]].variable
    try:
        stamps = xr.coders.CFDatetimeCoder(use_cftime=True).decode(stamps.to_base_variable())
    except (ValueError, OverflowError):
        raise InputError("its times cannot be read. Number the months from 1 to 12") from None
    if stamps.dtype.kind in "iuf":
        return np.argsort(stamps.values)
    if stamps.dtype.kind == "U":
        return slice(None)
    when = xr.DataArray(stamps).dt
    if len(set(when.month.values)) < 12:
        raise InputError("its times are not one year. For many years, give catches in a table")
    return np.argsort(when.dayofyear.values)


def month_overlap() -> Float[np.ndarray, "week month"]:
    """The share of each week that lies in each month."""
    months = DAYS_BEFORE / DAYS_PER_YEAR
    return _overlap(np.linspace(0, 1, STEPS_PER_YEAR + 1), months)


def in_weeks(cells: Float[np.ndarray, "record cell"]) -> Float[np.ndarray, "week cell"]:
    """Twelve months as 52 weeks. One row, or 52, stay as they are."""
    return month_overlap() @ cells if len(cells) == 12 else cells


def _overlap(target: np.ndarray, source: np.ndarray) -> np.ndarray:
    """The share of each target interval that each source interval covers, from their edges."""
    covered = np.diff(np.clip(source, target[:-1, None], target[1:, None]), axis=1)
    return covered / np.diff(target)[:, None]


def read_mortality(source: Any, grid: Grid) -> Float[np.ndarray, "week cell"]:
    """Mortality per year, as one row or one for each week. Where a map is silent, there is none."""
    with opened_maps(source, "Fishing mortality") as dataset:
        field = read_map(dataset, ["fishing_mortality"])
        unit = re.sub(r"^(per |1?/)(\w+)$", r"\2-1", field.unit)
        factor = conversion(re.sub(r"^(yr|y|a)\b", "year", unit), "year-1")[0]
        values = np.nan_to_num(field.values) * factor
        if values.min() < 0 or values.max() > MOST_MORTALITY:
            raise InputError(
                f"it runs from {values.min():g} to {values.max():g}, and must be from 0 to "
                f"{MOST_MORTALITY:g} a year. Mark missing values as NaN"
            )
        cells = field._replace(values=values).on_cells(grid, amounts=False)
        if values.any() and not cells.any():
            raise InputError("none of it lies on the model's sea. Check that south is negative")
    return in_weeks(cells)
