"""A fishery as a subject of a run: an unfished twin beside it, and an account of the catch."""

import json
from collections.abc import Mapping
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np
import shapely
from jaxtyping import Float
from scipy import sparse

from krillpodym_jax.fishing.closures import Closures
from krillpodym_jax.fishing.harvest import Fished
from krillpodym_jax.fishing.schedule import Schedule, spread_regions
from krillpodym_jax.regions.named import Regions, region_at
from krillpodym_jax.regions.signatures import signature
from krillpodym_jax.run.identity import digest
from krillpodym_jax.run.populations import MAIN, Domain, Population
from krillpodym_jax.run.subjects import Arrays, Steppers
from krillpodym_jax.run.totals import Totals

UNFISHED = "unfished"
_BUDGET = {"births": "births", "natural_deaths": "natural_deaths", "catch_number": "caught"}
_TWINNED = ("total_number", "total_biomass", "region_biomass")
COST = 2  # of a fished step, beside a plain one


class Fishery(NamedTuple):
    """A scenario made ready for one run."""

    biology: Fished
    first_step: int  # before it, the run and its unfished twin are one
    schedule: Schedule | None
    options: dict[str, Any]
    notes: list[str]
    closures: Closures
    steps: range  # of the run
    is_part: bool = False  # of a nested run, whose share of each ground's catch varies

    def populations(self, others: list[Population]) -> list[Population]:
        """The twin is stepped by the very code that steps a run with no fishing."""
        main, *rest = others
        fished = main._replace(
            biology=self.biology, same_as=UNFISHED, parts_at=self.first_step, cost=COST
        )
        return [fished, main._replace(name=UNFISHED), *rest]

    def recorder(self, domains: Mapping[str, Domain]) -> "Account":
        return Account(self, domains[MAIN])

    def identity(self) -> dict[str, Any]:
        fished, plan = self.biology, self.schedule
        leaves = jax.tree.leaves((fished.selection, fished.catches, fished.mortality))
        arrays = [self.first_step, *leaves, *([plan.reported, plan.names] if plan else [])]
        return {"fishing fingerprint": digest(arrays)}

    def describe(self) -> tuple[dict[str, Any], dict[str, str]]:
        about = json.dumps(self.options | {"notes": self.notes}, ensure_ascii=False)
        plan = self.schedule
        # A file of polygons can change under one name, and `diff` should tell.
        areas = [*self.closures.areas, *(x.whole for x in (plan.patches if plan else []))]
        attrs = {"fishing": about, "fishing_areas": json.dumps(list(map(signature, areas)))}
        if not plan:
            return {}, attrs
        # These follow from the schedule alone, so they are whole in an older run that is resumed.
        known = {"catch_moved": plan.moved, "catch_off_grid": plan.off_grid}
        if not self.loses_by_stock:
            known["catch_closed"] = plan.closed
        steps = np.array(self.steps)
        begun = (steps >= self.first_step)[:, None]
        values = {name: plan.during(table, steps) * begun for name, table in known.items()}
        return values | {"ground": np.array(plan.names)}, attrs

    @property
    def loses_by_stock(self) -> bool:
        """Whether the catch that closures cost depends on the krill behind them."""
        return getattr(self.biology.catches, "shut", None) is not None


class Twin:
    """The recorder of the twin's totals, and of what the run lacks beside it."""

    def __init__(self, domain: Domain) -> None:
        self._totals = Totals(domain, UNFISHED)

    def add_rows(self, steppers: Steppers, rows: Arrays) -> None:
        twin = dict(rows)
        if steppers[MAIN] is not steppers[UNFISHED]:
            self._totals.add_rows(steppers, twin)
        rows |= {f"{UNFISHED}_{name}": twin[name] for name in _TWINNED}

    def add_maps(self, steppers: Steppers, maps: Arrays) -> None:
        twin: Arrays = {}
        self._totals.add_maps(steppers, twin)
        left, whole = (x["krill_juveniles"] + x["krill_adults"] for x in (maps, twin))
        maps["unfished_postlarval_biomass"] = whole
        maps["depletion"] = (whole - left) / np.where(whole > 0, whole, 1)


class Account(Twin):
    """The recorder of the catch too."""

    def __init__(self, fishery: Fishery, domain: Domain) -> None:
        super().__init__(domain)
        self._fishery, self._domain = fishery, domain
        closures = None if fishery.biology.mortality is None else fishery.closures
        self._credit = Credit(domain, fishery.schedule, closures)

    def add_rows(self, steppers: Steppers, rows: Arrays) -> None:
        super().add_rows(steppers, rows)
        main = steppers[MAIN]  # under a change in the predators, it has a record before any catch
        record = main.record if main.step >= self._fishery.first_step else None
        rows |= self._catch_rows(main.step, jax.tree.map(np.asarray, record))

    def summary(self, series: Arrays) -> Arrays:
        fishery, shapes = self._fishery, self._domain.regions.shapes
        spread = np.zeros(len(shapes), np.int8)
        if plan := fishery.schedule:
            steps, grid = range(fishery.first_step, fishery.steps.stop), self._domain.forcing.grid
            spread[:] = spread_regions(plan, steps, shapes, grid, fishery.is_part)
        return {"region_catch_spread": spread}

    def _catch_rows(self, step: int, fished: Arrays | None) -> Arrays:
        domain, grid = self._domain, self._domain.forcing.grid
        catch = fished["catch"].astype(float) if fished else np.zeros(grid.n_cells)
        rows = {"total_catch": catch.sum(), "catch_map": grid.to_map(catch)}
        rows["region_catch"] = (
            self._credit.by_region(step, fished) if fished else np.zeros(len(domain.regions.names))
        )
        for name, recorded in _BUDGET.items():
            rows[name] = np.sum(fished[recorded] * grid.area * domain.counted if fished else np.nan)
        plan = self._fishery.schedule
        return rows | (self._by_ground(plan, step, fished) if plan else {})

    def _by_ground(self, plan: Schedule, step: int, fished: Arrays | None) -> Arrays:
        reported, landed, shortfall, closed = np.zeros((4, len(plan.names)))
        if fished:
            landed, shortfall, closed = (
                np.bincount(plan.ground_of, fished[name], len(plan.names)).astype(float)
                for name in ("landed", "shortfall", "closed")
            )
            shortfall += plan.during(plan.unreachable, step)
            closed += plan.during(plan.closed, step)
            is_part = self._fishery.is_part
            reported = landed + shortfall if is_part else plan.during(plan.reported, step)
        rows = {"catch_reported": reported, "catch_landed": landed, "catch_shortfall": shortfall}
        return rows | ({"catch_closed": closed} if self._fishery.loses_by_stock else {})


class Credit:
    """A step's catch, credited to the regions in which it was taken.

    A boundary can cross a cell whose catch all comes from one side, because the other is closed or
    is another ground. So each catch is credited by its own open area, or by its own position.
    """

    def __init__(self, domain: Domain, plan: Schedule | None, closures: Closures | None) -> None:
        """`closures` is None if there is no fishing mortality."""
        grid, shapes = domain.forcing.grid, domain.regions.shapes

        @cache
        def weights(area: shapely.Geometry, inside: bool) -> sparse.csr_array:
            """The share of each cell that is in each region, and inside or outside an area."""
            cut = shapely.intersection if inside else shapely.difference
            parts = Regions.on_grid({name: cut(x, area) for name, x in shapes.items()}, grid)
            return parts.weights.multiply(domain.counted).tocsr()

        self._plan, self._closures, self._n_regions = plan, closures, len(shapes)
        if closures:
            self._by_week, self._open = closures.by_week(), closures.open_shares(grid)
            self._seasons = [weights(area, False) for area in closures.areas]
        if plan:
            self._patches = sparse.vstack([weights(x.open, True) for x in plan.patches], "csr")
            self._points = _point_shares(plan, shapes)

    def by_region(self, step: int, record: Arrays) -> Float[np.ndarray, " region"]:
        tonnes = np.zeros(self._n_regions)
        if self._plan:
            stock = (self._patches @ record["served"]).reshape(-1, self._n_regions)
            tonnes += record["ground_rate"] @ stock
            slots = len(record["point_landed"])
            first = int(self._plan.row(step)) * slots
            if first < self._points.shape[0]:
                tonnes += record["point_landed"] @ self._points[first : first + slots]
        if self._closures:
            seasons = self._by_week[step % len(self._by_week)]
            is_open = seasons @ self._open
            rest = np.maximum(record["catch"] - record["harvested"], 0)
            rest = rest / np.where(is_open > 0, is_open, np.inf)
            tonnes += seasons @ np.array([weights @ rest for weights in self._seasons])
        return tonnes


def _point_shares(plan: Schedule, shapes: Mapping[str, shapely.Geometry]) -> sparse.csr_array:
    """The share of each step's slots that lies in each region, as (step × slot, region)."""
    points, of_slots = (
        plan.points[(plan.points.slot >= 0) & (plan.points.tonnes > 0)],
        plan.arrays[2],
    )
    place = np.ravel_multi_index((points.step, points.slot), of_slots.shape)
    share = points.tonnes.to_numpy() / of_slots.ravel()[place]
    found = [
        np.flatnonzero(region_at(points.latitude, points.longitude, {name: shape}) != "")
        for name, shape in shapes.items()
    ]
    point, region = np.concatenate(found), np.repeat(range(len(found)), list(map(len, found)))
    return sparse.csr_array((share[point], (place[point], region)), (of_slots.size, len(shapes)))
