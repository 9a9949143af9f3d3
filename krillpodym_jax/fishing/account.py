"""A fishery as a subject of a run: an unfished twin beside it, and an account of the catch."""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr

from krillpodym_jax.fishing.closures import Closures
from krillpodym_jax.fishing.credit import Credit
from krillpodym_jax.fishing.harvest import Fished
from krillpodym_jax.fishing.schedule import Schedule
from krillpodym_jax.regions.signatures import signature
from krillpodym_jax.run.identity import digest
from krillpodym_jax.run.populations import MAIN, Domain, Population
from krillpodym_jax.run.subjects import Arrays, Steppers
from krillpodym_jax.run.totals import Totals

UNFISHED = "unfished"
_BUDGET = {"births": "births", "natural_deaths": "natural_deaths", "catch_number": "caught"}
_TWINNED = ("total_number", "total_biomass", "region_biomass")
_COST = 2  # of a fished step, beside a plain one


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
            biology=self.biology, same_as=UNFISHED, parts_at=self.first_step, cost=_COST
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

    def sections(self, run: xr.Dataset) -> list[Any]:
        from krillpodym_jax.fishing.report import fishing_sections  # matplotlib is slow to import

        return list(fishing_sections(run))


class Account:
    """The recorder of the catch, and of the twin's totals."""

    def __init__(self, fishery: Fishery, domain: Domain) -> None:
        self._fishery, self._domain, self._twin = fishery, domain, Totals(domain, UNFISHED)
        closures = None if fishery.biology.mortality is None else fishery.closures
        self._credit = Credit(domain, fishery.schedule, closures)

    def add_rows(self, steppers: Steppers, rows: Arrays) -> None:
        main, twin = steppers[MAIN], dict(rows)
        if main is not steppers[UNFISHED]:
            self._twin.add_rows(steppers, twin)
        rows |= {f"{UNFISHED}_{name}": twin[name] for name in _TWINNED}
        rows |= self._catch_rows(main.step, jax.tree.map(np.asarray, main.record))

    def add_maps(self, steppers: Steppers, maps: Arrays) -> None:
        twin: Arrays = {}
        self._twin.add_maps(steppers, twin)
        left, whole = (x["krill_juveniles"] + x["krill_adults"] for x in (maps, twin))
        maps["unfished_postlarval_biomass"] = whole
        maps["depletion"] = (whole - left) / np.where(whole > 0, whole, 1)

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
