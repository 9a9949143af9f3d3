"""The overlap analysis's inputs by unit and month: from a table, from maps, or from a run.

Each reader gives a Dataset with some of the table's columns, under their headings.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import shapely
import xarray as xr

from krillpodym_jax._errors import InputError
from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.core.grid import Grid
from krillpodym_jax.fishing.catch import as_file
from krillpodym_jax.fishing.fleet import UNIT
from krillpodym_jax.fishing.harvest import GRAMS_PER_TONNE
from krillpodym_jax.fishing.maps import UserMap, month_overlap, opened_maps, read_map
from krillpodym_jax.ocean_files.decoding.opening import maps_in
from krillpodym_jax.ocean_files.decoding.units import conversion
from krillpodym_jax.regions.named import Regions, match_regions
from krillpodym_jax.regions.names import UnknownRegion, name_key
from krillpodym_jax.run.files.netcdf import steps_of
from krillpodym_jax.run.files.variables import POSTLARVAL
from krillpodym_jax.tables.columns import listed, month_spans
from krillpodym_jax.tables.reader import Column, read_table

MOST_UNITS = 200
MONTHS = np.arange(1, 13)
_A_DAY = ("t/day", "t d-1", "t day-1", "tonnes a day", "tonnes per day")
# Each column's other spellings, its unit's, and its highest value.
_QUANTITIES = {
    "area_km2": (["area"], ["km2"], 1e9),
    "krill_g_m2": (["krill", "density", "krill density"], ["g/m2", "g m-2"], 1e5),
    "cpf_t_day": (["cpf", "central place foragers"], _A_DAY, 1e9),
    "pelagic_t_day": (["pelagic", "pelagic predators"], _A_DAY, 1e9),
    "juvenile_share": (["juvenile", "juveniles"], ["proportion"], 1),
    "catch_share": (["catch"], [], np.inf),
    "days": ([], [], 31),
}
_LAYERS = {
    "krill_g_m2": "krill",
    "juvenile_share": "juvenile",
    "pelagic_t_day": "pelagic",
    "cpf_t_day": "cpf",
    "catch_share": "catch_share",
}
_CELLS = 100_000  # of the grid on which maps meet polygons
_FINEST = 0.03  # degrees of latitude, of that grid
_COVERED = 0.5  # of a unit, the least that the maps must cover


def from_table(
    source: Any, needed: Sequence[str], wanted: Sequence[str], notes: list[str]
) -> xr.Dataset:
    """The columns `needed`, and those of `wanted` that the table has."""
    columns = {"unit": Column(UNIT.spellings[:-1]), "month": Column()} | {
        name: Column((name, *spellings), units, required=name in needed)
        for name, (spellings, units, _) in _QUANTITIES.items()
        if name in (*needed, *wanted)
    }
    with as_file(source, "The table") as path:
        table = read_table(path, columns)
        values = {
            x: table.numbers(x, 0, _QUANTITIES[x][2]) for x in _QUANTITIES if x in table.places
        }
        spelt, rows = dict[str, str](), dict[tuple[str, int], int]()
        for row, (unit, span) in enumerate(
            zip(table.text("unit"), month_spans(table, "month"), strict=True)
        ):
            if not unit:
                raise table.error(row, "unit", "names no unit. Name every row.")
            for month in span:
                if rows.setdefault((spelt.setdefault(name_key(unit), unit), month), row) != row:
                    raise table.error(
                        row, "unit", "comes twice. Give one row for a unit and month."
                    )
        units, months = list(spelt.values()), sorted({month for _, month in rows})
        _check_count(len(units))
        for unit, month in ((u, m) for u in units for m in months if (u, m) not in rows):
            raise InputError(f"{path} has no row for {unit} in month {month}. Give it one.")
    notes += [*table.notes, table.account()]
    places = np.array([[rows[unit, month] for month in months] for unit in units])
    return _by_unit({name: x[places] for name, x in values.items()}, units).assign_coords(
        month=months
    )


def _by_unit(values: Mapping[str, np.ndarray], units: Sequence[str]) -> xr.Dataset:
    return xr.Dataset({n: (("unit", "month"), x) for n, x in values.items()}, {"unit": [*units]})


def _check_count(units: int) -> None:
    if units > MOST_UNITS:
        raise InputError(f"There are {units:,} units, and the limit is {MOST_UNITS}. Join some.")


class Layers:
    """A file's maps on fine cells round the units, to be summed over any part of them.

    Attributes:
        units: Those that the maps cover.
    """

    def __init__(
        self,
        source: Any,
        shapes: Mapping[str, shapely.Geometry],
        needed: Sequence[str],
        wanted: Sequence[str],
        notes: list[str],
    ) -> None:
        _check_count(len(shapes))
        self._grid = grid = _grid_round(shapely.union_all(list(shapes.values())))
        self._amounts, self._known, used = dict[str, np.ndarray](), dict[str, np.ndarray](), []
        with opened_maps(source, "Maps") as dataset:
            held = list(map(str, maps_in(dataset)))
            for column, name in _LAYERS.items():
                is_there = any(x.lower().partition("_")[0] == name.partition("_")[0] for x in held)
                if column in needed or (is_there and column in (*wanted, "krill_g_m2")):
                    layer = read_map(dataset, [name], or_only=False)
                    self._lay(column, layer)
                    used += layer.variables
        left = [x for x in held if x not in used]
        notes.append(f"Maps used: {listed(used)}." + f" Not used: {listed(left)}." * bool(left))
        # The first map's gaps are the land, or the sea that was not mapped.
        self._sea = next(iter(self._known.values())).max(axis=0)
        weights = Regions.on_grid(shapes, grid).weights
        covered = weights @ self._sea > _COVERED * (weights @ grid.area)
        self.units = {name: shapes[name] for name, x in zip(shapes, covered, strict=True) if x}
        if not self.units:
            raise InputError("The maps cover none of the polygons. Check that south is negative.")
        if bare := [name for name in shapes if name not in self.units]:
            notes.append(f"Left out, since the maps cover under half of each: {listed(bare)}.")

    def _lay(self, column: str, layer: UserMap) -> None:
        """Each cell's amount, and the m² of it that the map covers."""
        values, name, grid = layer.values * _factor(column, layer), _LAYERS[column], self._grid
        if len(values) > 12:
            raise InputError(f"{name} has weeks. Give one map, or 12 months")
        if column != "catch_share" and np.isnan(values).all(axis=(1, 2)).any():
            raise InputError(
                f"{name} has no map for some months. Give it {name}_summer and {name}_winter"
            )
        # A fitted map of juveniles may stray a little beyond 0 and 1.
        low, high = (-0.1, 1.1) if name == "juvenile" else (0, np.inf)
        if ((values < low) | (values > high)).any():
            span = f"{np.nanmin(values):g} to {np.nanmax(values):g}"
            raise InputError(f"{name} runs from {span}. Check its unit, and mark gaps as NaN")
        is_mean = layer.is_density or name in ("krill", "juvenile")
        laid = layer._replace(values=values).on_cells(grid, amounts=not is_mean)
        self._amounts[column] = laid * grid.area if is_mean else laid
        if name in ("krill", "juvenile") or not self._known:
            known = layer._replace(values=np.isfinite(values).astype(float))
            self._known[column] = known.on_cells(grid, amounts=False) * grid.area

    def within(self, shapes: Mapping[str, shapely.Geometry]) -> xr.Dataset:
        """The table that the maps give for these polygons."""
        weights = Regions.on_grid(shapes, self._grid).weights
        sums = {name: weights @ x.T for name, x in self._amounts.items()}
        for name in sums.keys() & {"krill_g_m2", "juvenile_share"}:
            mean = sums[name] / np.maximum(weights @ self._known[name].T, 1)
            sums[name] = mean.clip(0, _QUANTITIES[name][2])
        sums["area_km2"] = (weights @ self._sea)[:, None] / 1e6
        whole = {name: np.broadcast_to(x, (len(shapes), 12)) for name, x in sums.items()}
        return _by_unit(whole, list(shapes)).assign_coords(month=MONTHS)


def _grid_round(shape: shapely.Geometry) -> Grid:
    west, south, east, north = shape.bounds
    height, width = north - south, (east - west) * np.cos(np.radians((north + south) / 2))
    step = max(np.sqrt(height * width / _CELLS), _FINEST)
    return Grid(
        np.ones((int(height / step) + 1, int(width / step) + 1), bool), south, north, west, east
    )


def _factor(column: str, layer: UserMap) -> float:
    """From a map's unit to the column's. A predator's need may be for a pixel or for an area."""
    if column == "catch_share":
        return 1.0
    if column in ("krill_g_m2", "juvenile_share"):
        return conversion(layer.unit, "g m-2" if column == "krill_g_m2" else "1")[0]
    return layer.to_tonnes_a_day()


def from_run(run: xr.Dataset, units: Sequence[str], prefix: str = "") -> xr.Dataset:
    """The post-larvae of a run's last year, or with the prefix "draw_" those of its draws."""
    if run.sizes["step_time"] < STEPS_PER_YEAR:
        raise InputError("The run is shorter than a year. Go on with --resume and --years.")
    names, regions = [*map(str, run.region.values)], []
    for unit in units:
        try:
            (region,) = match_regions(unit, names)
        except (UnknownRegion, ValueError):
            raise InputError(
                f"The run has no region {unit!r}: it has {listed(names, 12)}. Run it with the "
                "units' polygons as --regions."
            ) from None
        if not run.region_area.sel(region=region) > 0:
            raise InputError(f"{unit} has none of the run's sea. Run it on a finer grid.")
        regions.append(region)
    year = run.isel(step_time=slice(-STEPS_PER_YEAR, None)).sel(region=regions)
    weeks = month_overlap()[(np.array(steps_of(year.step_time.values)) - 1) % STEPS_PER_YEAR]
    weights = xr.DataArray(weeks / weeks.sum(axis=0), {"month": MONTHS}, ("step_time", "month"))
    tonnes = xr.dot(year[f"{prefix}region_biomass"].sel(stage=POSTLARVAL), weights, dim="step_time")
    krill, juveniles = tonnes.sum("stage"), tonnes.sel(stage="juveniles", drop=True)
    columns = {
        "area_km2": year.region_area / 1e6,
        "krill_g_m2": krill * GRAMS_PER_TONNE / year.region_area,
        "juvenile_share": (juveniles / krill.where(krill > 0)).fillna(0),
    }
    return xr.Dataset(columns).rename(region="unit").assign_coords(unit=[*units])
