"""The assessed regions, the catch in each of them, and the boxes that the sea is divided into."""

from collections.abc import Iterable, Mapping
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import shapely
from jaxtyping import Bool, Float, Int
from scipy import sparse, spatial

from krillpodym_jax._errors import InputError
from krillpodym_jax._files import PathLike
from krillpodym_jax.biology.parameters import Parameters
from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.core.grid import Grid
from krillpodym_jax.fishing.account import Fishery
from krillpodym_jax.fishing.harvest import Catches, Selection
from krillpodym_jax.fishing.scenario import Fishing
from krillpodym_jax.fishing.schedule import ELSEWHERE, Schedule, spread_regions, spread_text
from krillpodym_jax.forcing.source import Forcing
from krillpodym_jax.regions.areas import is_polygon_file, known_shapes
from krillpodym_jax.regions.named import Regions, ccamlr_shapes, match_regions, region_at
from krillpodym_jax.regions.polygons import coverage, read_polygon_file

OVERALL = "overall"
MOST_REGIONS = 40
_LEAST_BOXES = 96
_REACH = 0.12  # radians, or about 750 km: how far outside the regions the boxes stay small
_FISHED, _AROUND = 3.0, 5.0  # weights in choosing boxes, beside 1 for each region
_PLENTY = 1e6  # times the stock, so that it does not limit the catch's pattern


class AssessedRegions:
    """Regions and a yearly pattern of catch on one grid.

    Attributes:
        names: The regions'. The catch's sources are the regions, and then all other water.
        shares: Of each cell in each region, and in a last row in any of them.
        tonnes: The yearly catch that was asked for.
        spread: The regions whose catch is a larger ground's, spread by biomass.
    """

    def __init__(
        self, grid: Grid, shapes: Mapping[str, shapely.Geometry], plan: Schedule, net: Selection
    ) -> None:
        self.grid, self.names, self.net = grid, tuple(shapes), net
        self.tonnes, self._plan = float(plan.reported.sum()), plan
        self.spread = [*compress(shapes, spread_regions(plan, range(STEPS_PER_YEAR), shapes, grid))]
        self.n_boxes = max(_LEAST_BOXES, 16 * -(-5 * (len(shapes) + 1) // 16))
        parts, taken = [], shapely.Polygon()
        for shape in shapes.values():  # a catch where regions overlap counts in the first
            parts.append(shape.difference(taken))
            taken = taken.union(shape)
        self.shares = self._covered([*shapes.values(), taken]).toarray()
        self._patches = [
            self._covered([*(patch.open.intersection(x) for x in parts), patch.open - taken])
            for patch in plan.patches
        ]
        self._catches = Catches(*map(jnp.asarray, (plan.first_step, plan.period, *plan.arrays)))
        points = plan.points[plan.points.slot >= 0]
        found = region_at(points.latitude, points.longitude, shapes)
        sources = {name: place for place, name in enumerate((*self.names, ""))}
        points = points.assign(source=np.array([sources[name] for name in found], int))
        self._points = dict(iter(points.groupby("step")))

    @property
    def sources(self) -> tuple[str, ...]:
        return (*self.names, ELSEWHERE)

    @property
    def concerned(self) -> Bool[np.ndarray, " cell"]:
        """The cells that are in a region, or fished in some week."""
        plenty = np.full(self.grid.n_cells, self.tonnes)
        fished = sum(self.rates(week, plenty) for week in range(STEPS_PER_YEAR))
        return (self.shares[-1] > 0) | np.any(fished, axis=0)

    def _covered(self, shapes: list[shapely.Geometry]) -> sparse.coo_array:
        named = {str(n): x for n, x in enumerate(shapes)}
        return Regions.on_grid(named, self.grid).weights.tocoo()

    def rates(
        self, step: int, stock: Float[np.ndarray, " cell"]
    ) -> Float[np.ndarray, "source cell"]:
        """The share of each cell's selectable tonnes that a week's catch wants. It may pass 1."""
        by_patch = np.asarray(_patch_rates(self._catches, step, stock * _PLENTY), float) * _PLENTY
        rates = np.zeros((len(self.sources), len(stock)))
        for rate, patch in zip(by_patch, self._patches, strict=True):
            rates[patch.row, patch.col] += rate * patch.data
        if (now := self._points.get(self._plan.row(step))) is None:
            return rates
        there = stock[now.cell.to_numpy(int)]
        wanted = now.tonnes / np.where(there * _PLENTY > now.tonnes, there, np.inf)
        np.add.at(rates, (now.source.to_numpy(int), now.cell.to_numpy(int)), wanted.to_numpy())
        return rates

    def boxes(self, stock: Float[np.ndarray, " cell"]) -> Int[np.ndarray, " cell"]:
        """Each cell's box. On a small grid, some boxes stay empty.

        Boxes follow the edges of the regions and of the fished water. The one whose krill are most
        scattered is then halved, again and again. Every region counts alike, whatever its size
        and stock, and a region's catch counts for more.
        """
        stock = np.maximum(stock, 1e-9 * stock.max() + 1e-30)
        catch = stock * sum(self.rates(week, stock) for week in range(STEPS_PER_YEAR))
        inside = self.shares[-1] >= 0.5
        region = np.where(inside, self.shares[:-1].argmax(axis=0), -1)
        source = np.where(catch.any(axis=0), catch.argmax(axis=0), -1)
        # A sliver of fished water does not make a neighbour's cell a box of its own.
        fished = catch.sum(axis=0) / stock
        typical = fished @ catch.T / np.maximum(catch.sum(axis=1), 1e-30)
        kinds = 2 * region + (fished > 0.4 * typical[source])
        box = np.unique(kinds, return_inverse=True)[1]

        latitude, longitude = np.radians([self.grid.cell_latitude, self.grid.cell_longitude])
        ring = np.cos(latitude)
        place = np.stack([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)], 1)
        near = (self.shares[-1] > 0) | (source >= 0)
        around = ~near * stock * np.exp(-spatial.KDTree(place[near]).query(place)[0] / _REACH)
        parts = np.vstack([self.shares[:-1] * stock, catch, around])
        parts /= np.maximum(parts.sum(axis=1, keepdims=True), 1e-30)
        variance = 1 - ((parts @ place) ** 2).sum(axis=1) + np.radians(self.grid.dlat) ** 2
        fishery = _FISHED * np.sqrt(catch.sum(axis=1) / max(catch.sum(), 1e-30))
        weight = np.r_[np.ones(len(self.names)), fishery, _AROUND] / variance @ parts + 1e-12

        def halving(cells: np.ndarray) -> tuple[float, np.ndarray]:
            """A box's scatter along its longest axis, and the cells on one side of its middle."""
            offset = place[cells] - np.average(place[cells], axis=0, weights=weight[cells])
            scatter, axes = np.linalg.eigh(offset.T * weight[cells] @ offset)
            return scatter[-1] * (len(cells) > 1), cells[offset @ axes[:, -1] > 0]

        halves = [halving(np.flatnonzero(box == n)) for n in range(box.max() + 1)]
        while len(halves) < self.n_boxes:
            widest = max(range(len(halves)), key=lambda n: halves[n][0])
            scatter, cells = halves[widest]
            if scatter <= 0 or not 0 < len(cells) < np.count_nonzero(box == widest):
                break
            box[cells] = len(halves)
            halves[widest] = halving(np.flatnonzero(box == widest))
            halves.append(halving(cells))
        return box


def assessed_regions(
    given: Fishing | Mapping[str, Any],
    regions: PathLike | Iterable[PathLike],
    forcing: Forcing,
    parameters: Parameters,
) -> tuple[AssessedRegions, Fishery]:
    """Read and check the catch and the regions."""
    fishing = Fishing.of(given)
    if fishing is None or fishing.mortality is not None or fishing.first_year is not None:
        raise InputError(
            "A catch limit needs a yearly catch in tonnes, with no fishing mortality and no first "
            "year: Fishing(catch_total=620000, catch_area='48.1'), say."
        )
    if forcing.end_step is not None:
        raise InputError("A catch limit needs a forcing of one repeated year, not a dated one.")
    notes: list[str] = []
    shapes = _named(regions, known_shapes(fishing.catch_regions), notes)
    year = range(forcing.first_step, forcing.first_step + STEPS_PER_YEAR)
    fishery = fishing.prepare(forcing, parameters, year, shapes)
    fishery.notes.extend(note for note in notes if note not in fishery.notes)
    plan, grid = fishery.schedule, forcing.grid
    if plan is None or plan.period != STEPS_PER_YEAR:
        raise InputError("The catch must be the same every year. Choose it with --catch-years.")
    if not (plan.reported + plan.moved - plan.closed - plan.off_grid).sum() > 0:
        raise InputError("None of the catch is in open sea. Check the catch and the closures.")
    shapes = shapes or _fished_subareas(plan)
    for name in [x for x in shapes if not grid.to_cells(coverage(shapes[x], grid)).any()]:
        fishery.notes.append(f"{name} has none of the model's sea, and is left out.")
        del shapes[name]
    if not shapes:
        raise InputError("No region has any of the model's sea. Name some with --region.")
    assessed = AssessedRegions(grid, shapes, plan, fishery.biology.selection)
    fishery.notes.extend(filter(None, [spread_text(assessed.spread)]))
    return assessed, fishery


def _named(
    regions: PathLike | Iterable[PathLike], known: Mapping[str, shapely.Geometry], notes: list[str]
) -> dict[str, shapely.Geometry]:
    """Each polygon of the files, and each part of the names."""
    given = [regions] if isinstance(regions, str) or not isinstance(regions, Iterable) else regions
    shapes: dict[str, shapely.Geometry] = {}
    for text in map(str, given):
        if is_polygon_file(text):
            file = read_polygon_file(text)
            found = file.shapes
            notes += [*file.notes, *file.naming]
        else:
            found = {x: known[x] for x in match_regions(text, known)}
        for name, shape in found.items():
            if name in (OVERALL, ELSEWHERE) or not shapes.setdefault(name, shape).equals(shape):
                raise InputError(f"The name {name!r} in {text} is taken. Rename that polygon.")
    if len(shapes) > MOST_REGIONS:
        raise InputError(
            f"There are {len(shapes):,} regions, and the limit is {MOST_REGIONS}. "
            "Give features that belong together the same name."
        )
    return shapes


def _fished_subareas(plan: Schedule) -> dict[str, shapely.Geometry]:
    """Those that the catch is meant for, closed or not. A boundary's rounding does not count."""
    points = set(region_at(plan.points.latitude, plan.points.longitude))
    grounds = [patch.whole for patch in plan.patches]
    return {
        name: shape
        for name, shape in ccamlr_shapes().items()
        if name in points or any(shape.intersection(x).area > 0.01 * x.area for x in grounds)
    }


@jax.jit
def _patch_rates(catches: Catches, step: int, stock: np.ndarray) -> jax.Array:
    return catches.harvest(jnp.asarray(step), jnp.asarray(stock)).ground_rate
