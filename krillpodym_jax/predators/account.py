"""Predators as a subject of a run: any change in them, and an account of what they eat."""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
import shapely
import xarray as xr
from jaxtyping import Array, Float
from scipy import sparse

from krillpodym_jax._errors import InputError
from krillpodym_jax.core.clock import STEPS_PER_YEAR, date_text
from krillpodym_jax.core.grid import Grid
from krillpodym_jax.fishing.account import COST, UNFISHED, Twin
from krillpodym_jax.fishing.harvest import GRAMS_PER_TONNE
from krillpodym_jax.predators.intake import Demand, Preyed
from krillpodym_jax.predators.scenario import MOST_VALUES, Grounds, Predators, shares_of
from krillpodym_jax.run.budget import Postlarvae
from krillpodym_jax.run.files.tables import PREDATORS_FILE, tidy, with_whole_grid
from krillpodym_jax.run.identity import digest
from krillpodym_jax.run.populations import MAIN, Domain, Population
from krillpodym_jax.run.subjects import Arrays, Steppers

SHARED_TWIN = (
    "The unfished twin has today's predators too, so the depletion includes the change in them. To "
    "tell the two apart, run each alone and use diff."
)
_ROUNDING = 1e-6  # of a ground's demand


class Predation(NamedTuple):
    """It comes after any fishery, whose twin it shares."""

    predators: Predators
    grounds: Grounds
    steps: range
    changes: bool  # if not, the krill are stepped as in a run with no predators

    @classmethod
    def of(cls, predators: Predators, grid: Grid, steps: range, regions: int) -> "Predation":
        if len(steps) * regions * len(predators.names) > MOST_VALUES:
            raise InputError(
                f"The run's weeks × regions × predators come to over {MOST_VALUES:,}. Use fewer "
                "years or regions, or join the predators in larger groups."
            )
        grounds = predators.on(grid)
        demand = jax.device_get(grounds.demand)
        years = np.array([steps.start, steps.stop - 1]) / STEPS_PER_YEAR

        def during(knots: np.ndarray, years: np.ndarray) -> slice:
            """The knots that have a say between two years."""
            first, last = np.interp(years, knots, np.arange(len(knots)))
            return slice(int(first), int(np.ceil(last)) + 1)

        gap = np.abs(demand.tonnes[during(demand.years, years // 1)] - demand.today)
        is_scaled = demand.scale[:, during(demand.scale_years, years)] != 1
        changes = bool(is_scaled.any() or (gap > _ROUNDING * demand.today).any())
        if not changes and any(
            map(np.any, (np.diff(demand.scale), np.diff(demand.tonnes, axis=0)))
        ):
            raise InputError(
                f"The predators change in other years than the run's, which are from "
                f"{date_text(steps.start)} to {date_text(steps.stop)}. Date the run with --start."
            )
        return cls(predators, grounds, steps, changes)

    def nested(self, grid: Grid, parent: Grid) -> "Predation":
        """The part of it that is on a region's grid."""
        own = self.predators.on(grid, parent)
        return self._replace(grounds=own._replace(notes=self.grounds.notes))

    def populations(self, others: list[Population]) -> list[Population]:
        if not self.changes:
            return others
        main, *rest = others
        biology = Preyed.of(main.biology, main.forcing.grid.area, self.grounds.demand)
        twin = [] if main.same_as else [main._replace(name=UNFISHED)]
        parting: dict[str, Any] = {"same_as": UNFISHED, "parts_at": self.steps.start, "cost": COST}
        return [main._replace(biology=biology, **parting), *twin, *rest]

    def recorder(self, domains: Mapping[str, Domain]) -> "Account":
        return Account(self, domains[MAIN])

    def identity(self) -> dict[str, Any]:
        return {"predators fingerprint": digest([self.predators.names, *self.grounds.demand])}

    def describe(self) -> tuple[dict[str, Any], dict[str, str]]:
        about = {
            "fingerprint": digest([self.grounds.demand.tonnes, self.grounds.demand.half_stock]),
            "change": self.predators.change_in_words(),
            "notes": [*self.predators.notes, *self.grounds.notes],
        }
        names = {"predator": np.array(self.predators.names)}
        return names, {"predators": json.dumps(about, ensure_ascii=False)}

    def tables(self, run: xr.Dataset) -> dict[str, pd.DataFrame]:
        names = ("demand", "eaten", "demand_today")
        columns = {name: with_whole_grid(run, f"region_{name}") for name in names}
        columns["unmet"] = (columns["demand"] - columns["eaten"]).clip(0)
        table = tidy(columns, "t")
        return {PREDATORS_FILE: table[table.demand + table.demand_today > 0]}


@jax.jit
def _by_ground(demand: Demand, step: Any, prey: Float[Array, " cell"]) -> tuple[Array, ...]:
    """The step's demand and today's, each over the tonnes at which it would all be met."""
    stock = demand.stock(prey) + demand.half_stock
    return tuple(tonnes / stock for tonnes in demand.at(step))


class Account:
    """The recorder of each predator's demand and intake, by the region in which it feeds.

    A ground's demand is shared among its parts by their krill plus k × their sea area. That is the
    one way in which the parts' intakes, which follow the krill, have the ground's response.
    """

    def __init__(self, predation: Predation, domain: Domain) -> None:
        grounds, grid = predation.grounds, domain.forcing.grid
        self._demand, self._postlarvae = grounds.demand, Postlarvae(domain)
        self._tonnes = grid.area / GRAMS_PER_TONNE
        self._twin = Twin(domain) if predation.changes else None
        self._ground, region, self._parts = _parts(grounds, domain)
        self._shape = 1 + len(domain.regions.names), len(predation.predators.names)
        self._place = np.ravel_multi_index(
            (region, np.asarray(self._demand.predator)[self._ground]), self._shape
        )
        k = np.asarray(self._demand.half_stock) / np.asarray(self._demand.stock(self._tonnes))
        self._half_stock = k[self._ground] * (self._parts @ self._tonnes)

    def add_rows(self, steppers: Steppers, rows: Arrays) -> None:
        main = steppers[MAIN]
        record = main.record if self._twin else None
        if record:
            prey, within_reach = (np.asarray(record[name]) for name in ("prey", "within_reach"))
        else:
            prey = within_reach = self._postlarvae.by_cell(main, aged=False) * self._tonnes
        rates = _by_ground(self._demand, main.step, prey)
        now, today = (np.asarray(rate, float)[self._ground] for rate in rates)
        stock, change = self._parts @ prey, (now - today) * (self._parts @ within_reach)
        tonnes = {
            "demand": now * (stock + self._half_stock),
            "demand_today": today * (stock + self._half_stock),
            "eaten": np.maximum(np.minimum(today, 1) * stock + change, 0),
            "predation": change,
        }
        for name, by_part in tonnes.items():
            sums = np.bincount(self._place, by_part, np.prod(self._shape)).reshape(self._shape)
            sums = sums.sum(axis=1) if name == "predation" else sums
            rows |= {f"total_{name}": sums[0], f"region_{name}": sums[1:]}
        if self._twin and "unfished_total_biomass" not in rows:
            self._twin.add_rows(steppers, rows)

    def add_maps(self, steppers: Steppers, maps: Arrays) -> None:
        if self._twin and "depletion" not in maps:
            self._twin.add_maps(steppers, maps)


def _parts(grounds: Grounds, domain: Domain) -> tuple[np.ndarray, np.ndarray, sparse.csr_array]:
    """Each part's ground, its region (0 is the whole grid), and the share of each cell in it.

    Where a boundary crosses a cell, a polygon's demand counts on the polygon's own side.
    """
    demand, grid = jax.device_get(grounds.demand), domain.forcing.grid
    size = len(grounds.shapes), grid.n_cells
    whole = sparse.csr_array((demand.share, (demand.ground, demand.cell)), size)
    regions, shapes = np.array([*domain.regions.shapes.values()]), np.array(grounds.shapes, object)
    shaped, in_region = shapely.STRtree(regions).query(shapes, "intersects")
    place, pairs = pd.factorize(pd.MultiIndex.from_arrays([shapes[shaped], in_region]))
    cut = shares_of([shape.intersection(regions[n]) for shape, n in pairs], grid)[place]
    of_maps = np.flatnonzero(shapely.is_missing(shapes))
    shared = (whole[of_maps] @ domain.regions.weights.T).tocoo()
    parts = [whole, cut, whole[of_maps[shared.row]].multiply(shared.data[:, None])]
    return (
        np.concatenate([np.arange(size[0]), shaped, of_maps[shared.row]]),
        np.concatenate([np.zeros(size[0], int), 1 + in_region, 1 + shared.col]),
        sparse.vstack(parts, format="csr").multiply(domain.counted).tocsr(),
    )
