"""A catch table laid on the model's steps and cells, around any closures.

A ground is a region that the table names. A patch is a ground in one season of the closures, so
that each patch has one open part. With no seasons, the patches are the grounds.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely
from jaxtyping import Bool, Float, Int

from krillpodym_jax._errors import InputError, first_few
from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.core.grid import Grid
from krillpodym_jax.fishing.closures import Closures
from krillpodym_jax.fishing.pattern import LEAST_OVERLAP, by_day, by_step, check_size
from krillpodym_jax.regions.named import region_at
from krillpodym_jax.regions.polygons import coverage, extent
from krillpodym_jax.surveys.hauls import MAX_DISTANCE, Hauls, place_hauls

ELSEWHERE = "elsewhere"
NEVER = 2**30  # the period of catches that do not repeat
CLOSED_CATCH = ("within", "moved", "lost")
SLIVER = 1e-6  # of a ground's area: the rounding of a boundary that it shares with a closure
# A region with this share of a ground's sea is that ground, with its coast drawn otherwise.
_ALL_OF_IT = 0.9
_PATTERN_REACH = 500.0  # km from the model's land to its sea: the fleet works in narrow straits

ByGround = Float[np.ndarray, "step ground"]


class Patch(NamedTuple):
    whole: shapely.Geometry
    open: shapely.Geometry


class Schedule(NamedTuple):
    """The arrays of `Catches`, and what is known beforehand of the tonnes that were reported."""

    names: tuple[str, ...]
    first_step: int
    period: int
    reported: ByGround
    moved: ByGround  # to the ground and step from closed ones, or away if negative
    closed: ByGround  # in water that is wholly closed, and not moved
    off_grid: ByGround  # where the model has no sea
    unreachable: ByGround  # the part of those two that is at positions, and so not in `arrays`
    patches: list[Patch]
    ground_of: Int[np.ndarray, " patch"]
    points: pd.DataFrame  # the catches at positions; `slot` is their place in a step's points
    arrays: tuple[np.ndarray, ...]

    def row(self, step: int | np.ndarray) -> int | np.ndarray:
        return (step - self.first_step) % self.period

    def during(self, table: ByGround, step: int | np.ndarray) -> np.ndarray:
        """A table's rows for these absolute steps."""
        row = np.asarray(self.row(step))
        return table[np.minimum(row, len(table) - 1)] * (row < len(table))[..., None]

    def inside(self, grid: Grid, cells: Bool[np.ndarray, " cell"]) -> "Schedule":
        """The same catches on some cells of a finer grid. Positions beyond them are dropped."""
        west = (grid.cell_longitude[cells] - grid.dlon / 2).min()
        width = np.ptp(grid.cell_longitude[cells]) + grid.dlon
        south, north = (f(grid.cell_latitude[cells]) for f in (np.min, np.max))
        points = self.points[
            self.points.latitude.between(south - grid.dlat / 2, north + grid.dlat / 2, "left")
            & ((self.points.longitude - west) % 360 < width)
        ]
        points = points.assign(cell=_cells(points, grid))
        # A position on land may have moved to sea beyond the cells.
        points = points[(points.cell < 0) | cells[points.cell]]
        shape = self.reported.shape
        closed = _summed(points, "ground", shape, points.shut)
        off_grid = _summed(points, "ground", shape, ~points.shut & (points.cell < 0))
        points, at_points = _padded(points, shape[0])
        grounds, *shut = _shares(self.patches, grid, len(self.arrays) > 5) * cells
        return self._replace(
            moved=np.zeros(shape),
            closed=closed,
            off_grid=off_grid,
            unreachable=closed + off_grid,
            points=points,
            arrays=(grounds, self.arrays[1], *at_points, *shut),
        )


def schedule(
    catch: pd.DataFrame,
    grid: Grid,
    shapes: Mapping[str, shapely.Geometry],
    grounds: Mapping[str, shapely.Geometry],
    closures: Closures,
    closed_catch: str,
    repeats: bool,
    notes: list[str],
) -> Schedule:
    """Each row's tonnes, shared among the steps that its day, month or year overlaps.

    Args:
        catch: Rows that a pattern made of one row have one `pool`, of 0 or more.
        shapes: The regions towards which a position counts: the first that it lies in.
        grounds: The area of each region that the table names.
        closed_catch: One of `CLOSED_CATCH`.
    """
    names, rows = _placed(catch.assign(pool=catch.get("pool", -1)), grid, shapes, notes)
    rows = by_step(_in_seasons(rows, closures))
    first = 0 if repeats else int(rows.step.min())
    year = rows.step // STEPS_PER_YEAR * (not repeats)
    rows["step"] = rows.step % STEPS_PER_YEAR if repeats else rows.step - first
    shape = STEPS_PER_YEAR if repeats else int(rows.step.max()) + 1, len(names)
    pairs, rows["patch"] = np.unique(
        rows.ground * len(closures.areas) + rows.season, return_inverse=True
    )
    ground_of, season_of = np.divmod(pairs, len(closures.areas))
    check_size(max(shape[0], grid.n_cells) * len(pairs))

    at_point = rows.latitude.notna()
    fished = set(rows.patch[~at_point & (rows.tonnes > 0)])
    patches = []
    for place, (ground, season) in enumerate(zip(ground_of, season_of, strict=True)):
        whole = grounds[names[ground]] if place in fished else shapely.Polygon()
        patches.append(Patch(whole, whole.difference(closures.areas[season])))
    shares = _shares(patches, grid, True)
    open_sea, closed_sea = shares @ grid.area
    is_shut = (open_sea <= SLIVER * closed_sea) & (closed_sea > 0)
    shares[1, is_shut] = 0
    rows["shut"] |= ~at_point & is_shut[rows.patch]
    off_grid = ~rows.shut & np.where(at_point, rows.cell < 0, open_sea[rows.patch] == 0)
    if not grid.periodic and fished:
        notes.append("A region's whole catch is taken from the part of it that the grid covers.")
    for place in np.flatnonzero(~is_shut & (closed_sea > SLIVER * open_sea)).tolist():
        share = open_sea[place] / (open_sea[place] + closed_sea[place])
        notes.append(_partly_closed(names[ground_of[place]], share, closed_catch == "lost"))

    reported = _summed(rows, "ground", shape)
    if shut := rows.tonnes[rows.shut & (rows.pool >= 0)].sum():
        notes.append(_pattern_closed(shut / rows.tonnes[rows.pool >= 0].sum(), closed_catch))
        if closed_catch != "lost":
            pools = rows.groupby(["pool", "step", "season"]).ngroup().where(rows.pool >= 0, -1)
            rows["tonnes"] = _moved(rows, pools, ~rows.shut & ~off_grid & (pools >= 0))
    if closed_catch == "moved":
        rows["tonnes"] = _moved(rows, year, ~rows.shut & ~off_grid)
    moved = _summed(rows, "ground", shape) - reported
    points, at_points = _padded(rows[at_point], shape[0])
    on_patches = _summed(rows, "patch", (shape[0], len(patches)), ~at_point)
    return Schedule(
        names,
        first,
        STEPS_PER_YEAR if repeats else NEVER,
        reported,
        np.where(np.abs(moved) > 1e-9 * reported, moved, 0),  # less is rounding
        _summed(rows, "ground", shape, rows.shut),
        _summed(rows, "ground", shape, off_grid),
        _summed(rows, "ground", shape, at_point & (rows.shut | off_grid)),
        patches,
        ground_of,
        points,
        (shares[0], on_patches, *at_points, *(shares[1:] if closed_catch == "lost" else [])),
    )


def _placed(
    catch: pd.DataFrame, grid: Grid, shapes: Mapping[str, shapely.Geometry], notes: list[str]
) -> tuple[tuple[str, ...], pd.DataFrame]:
    """The grounds' names, and the table with each row's `ground` and any position's `cell`."""
    at_point = catch.latitude.notna().to_numpy()
    label, cell = catch.region.to_numpy(object).copy(), np.full(len(catch), -1)
    if at_point.any():
        points = catch[at_point]
        found = region_at(points.latitude, points.longitude, shapes)
        label[at_point], cell[at_point] = [x or ELSEWHERE for x in found], _cells(points, grid)
        if (cell < 0).all():
            raise InputError(
                "No position of the catch lies in the model's sea. Check that south and west are "
                "negative, and that the grid covers them."
            )
        if (lost := at_point & (cell < 0)).any():
            notes.append(
                f"{catch.tonnes[lost].sum():,.0f} t were reported beyond the grid, or over "
                f"{MAX_DISTANCE:g} km from its sea. They count as shortfall."
            )
    names, ground = np.unique(label.astype(str), return_inverse=True)
    return tuple(map(str, names)), catch.drop(columns="region").assign(ground=ground, cell=cell)


def _in_seasons(rows: pd.DataFrame, closures: Closures) -> pd.DataFrame:
    """The rows with their `season`, and whether their position is `shut` in it."""
    season = np.zeros(len(rows), int)
    if len(closures.areas) > 1:
        rows = by_day(rows)
        season = closures.season_on(rows.month.to_numpy(), rows.day.to_numpy())
    shut = np.zeros(len(rows), bool)
    for number, area in enumerate(closures.areas):
        then = (season == number) & rows.latitude.notna().to_numpy()
        shut[then] = region_at(rows.latitude[then], rows.longitude[then], {"shut": area}) != ""
    return rows.assign(season=season, shut=shut)


def _moved(rows: pd.DataFrame, group: pd.Series, is_open: pd.Series) -> pd.Series:
    """Each group's closed tonnes go to its open rows, in proportion to theirs, if it has any."""
    displaced, left = (
        (rows.tonnes * chosen).groupby(group).transform("sum") for chosen in (rows.shut, is_open)
    )
    gain = (displaced / left.where(left > 0)).fillna(0)
    return rows.tonnes * (1 + gain * is_open) * ~(rows.shut & (left > 0))


def _partly_closed(name: str, open_share: float, is_lost: bool) -> str:
    fate = (
        "The closed part's share of its catch, by selectable biomass, is lost."
        if is_lost
        else "All of its catch moves to the open part."
    )
    return f"A closure leaves {100 * open_share:.3g}% of the sea of {name} open. {fate}"


def _pattern_closed(share: float, closed_catch: str) -> str:
    fate = (
        "is lost" if closed_catch == "lost" else "moves to any of its region's pattern that is open"
    )
    return (
        f"{100 * share:.3g}% of the catch that the pattern places is in closed water, and {fate}."
    )


def _shares(
    patches: list[Patch], grid: Grid, closed_too: bool
) -> Float[np.ndarray, "part patch cell"]:
    """The share of each cell that is in each patch and open, and then the share that is closed."""
    shares = np.zeros((1 + closed_too, len(patches), grid.n_cells), np.float32)
    for place, patch in enumerate(patches):
        parts = [patch.open, *([patch.whole.difference(patch.open)] if closed_too else [])]
        shares[:, place] = [grid.to_cells(coverage(part, grid)) for part in parts]
    return shares


def _summed(
    rows: pd.DataFrame, by: str, shape: tuple[int, int], chosen: pd.Series | bool = True
) -> np.ndarray:
    """The chosen rows' tonnes, by step and by the column `by`."""
    place, tonnes = rows.step * shape[1] + rows[by], rows.tonnes * chosen
    return np.bincount(place, tonnes, shape[0] * shape[1]).reshape(shape).astype(float)


def _cells(points: pd.DataFrame, grid: Grid) -> Int[np.ndarray, " point"]:
    """The sea cell of each position, found as for a net haul, or -1."""
    number, cells = np.arange(len(points), dtype=float), np.full(len(points), -1)
    hauls = Hauls(
        points.latitude.to_numpy(), points.longitude.to_numpy(), number, number, number, number
    )
    try:
        placed = place_hauls(hauls, grid, _PATTERN_REACH)
    except InputError:  # none is at sea
        return cells
    reach = np.where(points.pool >= 0, _PATTERN_REACH, MAX_DISTANCE)
    found = placed.hauls.density.astype(int)
    cells[found] = np.where(placed.moved <= reach[found], placed.cell, -1)
    return cells


def _padded(points: pd.DataFrame, n_steps: int) -> tuple[pd.DataFrame, list[np.ndarray]]:
    """The points with their `slot`, or -1; and tonnes, cells and patches as (step, slot)."""
    keys, taken = ["step", "cell", "patch"], (points.cell >= 0) & ~points.shut
    groups = points[taken].groupby(keys, as_index=False)
    slots = groups[["tonnes"]].sum()
    slot = slots.groupby("step").cumcount().to_numpy(int)
    shape = n_steps, int(slot.max(initial=0)) + 1
    check_size(shape[0] * shape[1])
    arrays = [np.zeros(shape, kind) for kind in (float, np.int32, np.int32)]
    for array, name in zip(arrays, ("tonnes", "cell", "patch"), strict=True):
        array[slots.step.to_numpy(int), slot] = slots[name]
    of_point = np.full(len(points), -1)
    of_point[taken] = slot[groups.ngroup().to_numpy(int)]
    return points.assign(slot=of_point), arrays


def spread_regions(
    plan: Schedule,
    steps: range,
    shapes: Mapping[str, shapely.Geometry],
    grid: Grid,
    is_part: bool = False,
) -> Bool[np.ndarray, " region"]:
    """Whether each region holds just a part of a ground that is fished in these steps.

    Args:
        is_part: Whether the grounds go on beyond the grid, as for a nested region.
    """

    def sea(shape: shapely.Geometry, cells: Grid = grid) -> float:
        return float(cells.to_cells(coverage(shape, cells)) @ cells.area)

    spread, fished = np.zeros(len(shapes), bool), plan.during(plan.arrays[1], np.array(steps))
    regions, areas = list(shapes.values()), list(map(sea, shapes.values()))
    for ground in {plan.patches[n].open for n in np.flatnonzero(fished.any(axis=0))}:
        whole = sea(ground)
        if is_part:
            whole += sea(ground - extent(grid), Grid.circumpolar(10))
        for n in np.flatnonzero(shapely.intersects(regions, ground) & ~spread):
            least = LEAST_OVERLAP * min(whole, areas[n])
            spread[n] = least < sea(ground.intersection(regions[n])) < _ALL_OF_IT * whole
    return spread


def spread_text(names: Iterable[str]) -> str:
    """A warning about these regions, if there are any."""
    regions = first_few(names, 12)
    return regions and (
        f"Some or all of the catch in {regions} was given for a larger ground and spread by "
        "biomass, which is not how a fleet fishes. Place it with --catch-pattern."
    )
