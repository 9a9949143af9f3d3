"""The fleet's own pattern, which places a region's catch: shares by unit, or a map of effort.

The catch table's rows are shared out as rows for the units, or for positions on the map. Closures,
nested regions and catch limits then treat them as they do any other rows.
"""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from jaxtyping import Float

from krillpodym_jax._errors import InputError
from krillpodym_jax.core.grid import FINEST_RESOLUTION, Grid
from krillpodym_jax.fishing.catch import as_file
from krillpodym_jax.fishing.maps import MAP_ENDINGS, UserMap, month_overlap, opened_maps, read_map
from krillpodym_jax.fishing.pattern import LEAST_OVERLAP, check_size
from krillpodym_jax.fishing.places import Places
from krillpodym_jax.regions.areas import region_shape
from krillpodym_jax.regions.named import match_regions, region_at
from krillpodym_jax.regions.names import UnknownRegion
from krillpodym_jax.tables.columns import month_spans
from krillpodym_jax.tables.meanings import check_times
from krillpodym_jax.tables.reader import Column, read_table

UNIT = Column(("unit", "management unit", "region", "stratum", "ssmu", "subarea", "name", "area"))
_SHARES = ("share", "catch_share", "effort", "catch", "proportion", "fraction", "percent")
_COLUMNS = {"unit": UNIT, "share": Column(_SHARES), "month": Column(required=False)}
_PLACE = ["region", "latitude", "longitude"]
_ROWS = 50_000  # into which a map shares a region's catch, if the model's cells are not more
_LEAST_POINTS, _MOST_POINTS = 1_500, 1_000_000  # in the box round a map's effort, likewise
_COARSE = 0.25  # degrees: the least cells on which that box is sought
_SPILL = 0.5  # degrees: a little effort so near an edge is of pixels that cross it
_FAINT = 1e-6  # of a map's greatest effort; less is none

Shapes = Mapping[str, shapely.Geometry]


class Pattern(NamedTuple):
    """A table of `region`, `month` and `share`, or else a map."""

    label: str
    shares: pd.DataFrame | UserMap
    notes: list[str]
    grid: Grid  # the finest that the catch is taken on

    @classmethod
    def read(cls, source: Any, places: Places, grid: Grid) -> "Pattern":
        in_memory = isinstance(source, pd.DataFrame | xr.DataArray | xr.Dataset)
        label = "the pattern" if in_memory else Path(source).name
        if isinstance(source, xr.DataArray | xr.Dataset) or label.lower().endswith(MAP_ENDINGS):
            return cls(label, *_effort(source, label), grid)
        with as_file(source, "The pattern") as path:
            return cls(label, *_by_unit(path, label, places), grid)

    def place(
        self,
        table: pd.DataFrame,
        grounds: Shapes,
        shapes: Shapes,
        *,
        is_total: bool,
        notes: list[str],
    ) -> tuple[pd.DataFrame, dict[str, shapely.Geometry]]:
        """The table with its regions' rows shared out, and the grounds that it then names.

        Rows that come of one have its number as their `pool`, and the others have -1.
        """
        table = table.assign(pool=-1)
        given = {name: table[table.latitude.isna() & (table.region == name)] for name in grounds}
        shares = self.shares
        if isinstance(shares, UserMap):
            most = max(_ROWS // max([12, *map(len, given.values())]), _LEAST_POINTS)
            shares = _at_positions(shares, self.grid, most)
        monthly = shares.groupby("month").share.sum()
        # Shares of each month's catch say where it is taken, and nothing of when.
        says_when = len(monthly) == 1 or not any(np.allclose(monthly, x, 0.05) for x in (1, 100))
        parts, named = [table[table.latitude.notna()]], dict[str, shapely.Geometry]()
        placed, unused = list[str](), shares.share / shares.share.sum()
        notes += self.notes
        for name, rows in given.items():
            here, units = _within(shares, name, grounds[name], shapes)
            if here.empty or not rows.tonnes.any():
                parts.append(rows)
                named[name] = grounds[name]
                continue
            named, unused = named | units, unused.drop(here.index, errors="ignore")
            placed.append(name)
            if is_total and says_when:
                rows = rows[:1].assign(month=np.nan, day=np.nan, tonnes=rows.tonnes.sum())
            if len(monthly):
                rows, here = self._by_month(name, rows, here, says_when, notes)
            parts.append(_shared(rows, here, first_pool=sum(map(len, parts))))
        if not placed:
            raise InputError(
                f"--catch-pattern has no effect, since {self.label} lies in none of the regions "
                "that the catch is given for. Check it and --catch-region, or leave it out."
            )
        notes.append(f"The catch of {', '.join(placed)} is placed by {self.label}.")
        if unused.sum() > 5e-4:
            notes.append(f"{unused.sum():.1%} of {self.label} lies outside that, and is not used.")
        return pd.concat(parts, ignore_index=True), named

    def _by_month(
        self, name: str, rows: pd.DataFrame, here: pd.DataFrame, says_when: bool, notes: list[str]
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """A region's rows, each with a month; and its shares, with some for each such month."""
        season, undated = here.groupby("month").share.sum(), rows.month.isna()
        if undated.any():
            notes.append(
                f"The months of the catch of {name} are those of {self.label}."
                if says_when
                else f"Each month's shares in {self.label} add up to the same, so its "
                f"{len(season)} months are fished alike. Give the real months with --catch."
            )
            dated = rows[undated].drop(columns="month").merge(season.reset_index(), "cross")
            dated["tonnes"] *= dated.pop("share") / season.sum()
            rows = pd.concat([rows[~undated], dated])
        else:
            notes.append(f"The catch of {name} keeps its own months.")
        lacking = ~rows.month.isin(season.index)
        if lacking.any():
            share = rows.tonnes[lacking].sum() / rows.tonnes.sum()
            notes.append(
                f"{100 * share:.3g}% of the catch of {name} is in months for which {self.label} "
                "has nothing there, and is placed by the sum of its other months."
            )
        yearly = here.groupby(_PLACE, dropna=False, as_index=False).share.sum()
        return rows, pd.concat(
            [here, *(yearly.assign(month=x) for x in rows.month[lacking].unique())]
        )


def _by_unit(path: Path, label: str, places: Places) -> tuple[pd.DataFrame, list[str]]:
    table = read_table(path, _COLUMNS)
    check_times(table, month="" if "month" in table else "Give the months in a column 'month'")
    values, rows = table.numbers("share", 0), dict[tuple[str, float], float]()
    months = month_spans(table, "month") if "month" in table else [(0,)] * len(table)
    places.use_names(dict.fromkeys(table.text("unit")))
    for row, unit in enumerate(table.text("unit")):
        try:
            parts = match_regions(unit, places.shapes)
        except UnknownRegion:
            problem = "is not a known region. Bring its polygon with --catch-regions or --regions."
            raise UnknownRegion(str(table.error(row, "unit", problem))) from None
        for month in months[row]:
            if (key := (parts[0] if len(parts) == 1 else unit, month)) in rows:
                raise table.error(row, "unit", "comes twice. Give one row for a unit and month.")
            rows[key] = values[row] / len(months[row])
    if not values.any():
        raise InputError(f"The shares in {table.source} are all 0. Give some unit a share.")
    listed = [(unit, np.nan, np.nan, month or np.nan, x) for (unit, month), x in rows.items() if x]
    shares = pd.DataFrame(listed, columns=[*_PLACE, "month", "share"])
    return shares, [*table.notes, f"Of {label}: {table.account()}"]


def _effort(source: Any, label: str) -> tuple[UserMap, list[str]]:
    with opened_maps(source, "Catch pattern") as dataset:
        effort = read_map(dataset, ["effort", "catch_share", "catch", "share"])
        values = np.nan_to_num(effort.values)
        if values.min() < 0 or not values.any():
            raise InputError("it must be above 0 somewhere, and nowhere below. Mark gaps as NaN")
    if len(values) > 12:
        values = np.tensordot(month_overlap().T, values, 1)
    kind = "for each area" if effort.is_density else "in each pixel"
    note = (
        f"Read from {label}, as amounts {kind}: {', '.join(effort.variables)}. Catch that falls "
        "on the model's land comes from its nearest sea."
    )
    return effort._replace(values=values), [note]


def _at_positions(effort: UserMap, grid: Grid, most: int) -> pd.DataFrame:
    """The effort at the middles of the model's cells, or of finer ones while there are few.

    Finer ones let a closure or a region's edge divide a cell's catch as it does the effort.
    """
    # All of the south is searched, since a nested region's parent takes the rest of the catch.
    joined = int(np.ceil(_COARSE / grid.dlat))
    dlat, dlon = joined * grid.dlat, joined * grid.dlon
    south = (grid.south + 90) % dlat - 90
    rows, columns = int(-south / dlat), round(360 / dlon)
    edges = south, south + rows * dlat, grid.west, grid.west + columns * dlon
    world = Grid(np.ones((rows, columns), bool), *edges)
    total = effort._replace(values=effort.values.sum(axis=0, keepdims=True))
    row, column = np.nonzero(world.to_map(_amounts(total, world)[0]))
    if not row.size:
        raise InputError("The catch pattern's map has no effort south of the equator. Check it.")
    box = world.block(range(row.min(), row.max() + 1), range(column.min(), column.max() + 1))
    cuts = min(np.sqrt(most / row.size), np.sqrt(_MOST_POINTS / box.n_cells))
    cuts = joined * max(int(min(cuts, dlat / FINEST_RESOLUTION) / joined), 1)
    check_size(len(effort.values) * box.n_cells * cuts**2)
    fine = replace(box, sea=np.ones(np.multiply(box.shape, cuts), bool))
    amounts = _amounts(effort, fine)
    record, cell = np.nonzero(amounts)
    return pd.DataFrame(
        {
            "region": "",
            "latitude": fine.cell_latitude[cell],
            "longitude": (fine.cell_longitude[cell] + 180) % 360 - 180,
            "month": record + 1.0 if len(amounts) > 1 else np.nan,
            "share": amounts[record, cell],
        }
    )


def _amounts(effort: UserMap, grid: Grid) -> Float[np.ndarray, "record cell"]:
    amounts = effort.on_cells(grid, amounts=not effort.is_density)
    amounts *= grid.area if effort.is_density else 1
    return np.where(amounts > _FAINT * amounts.max(), amounts, 0)


def _within(
    shares: pd.DataFrame, name: str, ground: shapely.Geometry, shapes: Shapes
) -> tuple[pd.DataFrame, dict[str, shapely.Geometry]]:
    """The part of the pattern that lies in a ground, and the shapes of the units that it names."""
    if shares.latitude.notna().all():
        here = shares[region_at(shares.latitude, shares.longitude, {"in": ground}) != ""]
        if here.share.sum() > LEAST_OVERLAP * shares.share.sum():
            return here, {}
        shapely.prepare(edge := ground.boundary)
        is_near = shapely.dwithin(edge, shapely.points(here.longitude, here.latitude), _SPILL)
        return here[:0] if is_near.all() else here, {}
    parts, units = [shares[:0]], {}
    for unit, rows in shares.groupby("region", sort=False):
        whole = region_shape(str(unit), shapes)
        part = whole.intersection(ground)
        if part.area > LEAST_OVERLAP * min(whole.area, ground.area):
            inside = part.area / whole.area
            is_whole = inside > 1 - LEAST_OVERLAP
            called = str(unit) if is_whole or unit == name else f"{unit} in {name}"
            units[called] = whole if is_whole else part
            parts.append(rows.assign(region=called, share=rows.share * (1 if is_whole else inside)))
    return pd.concat(parts), units


def _shared(rows: pd.DataFrame, here: pd.DataFrame, first_pool: int) -> pd.DataFrame:
    """Each row as several: one for each place that has a share in its month."""
    check_size(10 * len(rows) * len(here) // max(here.month.nunique(), 1))
    rows = rows.drop(columns=_PLACE).assign(pool=first_pool + np.arange(len(rows)))
    if here.month.isna().all():
        shared = rows.merge(here.drop(columns="month"), "cross")
    else:
        shared = rows.merge(here, on="month")
    share = shared.pop("share")
    return shared.assign(tonnes=shared.tonnes * share / share.groupby(shared.pool).transform("sum"))
