"""Colonies as a subject of a run: the krill within each one's range, in its breeding months."""

import json
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from krillpodym_jax._errors import InputError
from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.core.grid import Grid
from krillpodym_jax.fishing.account import UNFISHED
from krillpodym_jax.fishing.harvest import GRAMS_PER_TONNE
from krillpodym_jax.predators.scenario import shares_of
from krillpodym_jax.regions.corners import disc
from krillpodym_jax.run.budget import Postlarvae
from krillpodym_jax.run.files.tables import COLONIES_FILE
from krillpodym_jax.run.identity import digest
from krillpodym_jax.run.populations import MAIN, Domain, Population
from krillpodym_jax.run.seasons import FEW_CELLS, FEW_CELLS_NOTE, ratio, with_intervals
from krillpodym_jax.run.subjects import Arrays, Steppers

_COPIED = ("species", "latitude", "longitude", "adults", "range", "demand")


class Colonies:
    """It is its own recorder, of the weeks of the run's last year."""

    def __init__(self, table: pd.DataFrame, notes: list[str], grid: Grid, counted: Any) -> None:
        """`table` is what `foraging` gives, and `counted` the cells that the run reports."""
        weights = shares_of(list(map(disc, table.latitude, table.longitude, table.range)), grid)
        weights = weights.multiply(counted).tocsr()
        wet = weights.sum(axis=1) > 0
        if not wet.any():
            raise InputError(
                "No colony has any of the model's sea within its range. Check that south and west "
                "are negative, and that the grid covers them, or use a finer --resolution."
            )
        self._notes = notes + [
            f"Colonies with none of the model's sea in range were left out: {(~wet).sum():,}."
        ] * (not wet.all())
        if not grid.periodic:
            self._notes.append("Only the part of each range that lies in the region is counted.")
        self._table, self._weights, self._area = table[wet], weights[wet], grid.area

    def populations(self, others: list[Population]) -> list[Population]:
        return others

    def recorder(self, domains: Mapping[str, Domain]) -> "Colonies":
        self._postlarvae, self._stop = Postlarvae(domains[MAIN]), domains[MAIN].steps.stop
        return self

    def add_rows(self, steppers: Steppers, rows: Arrays) -> None:
        main, unknown = steppers[MAIN], np.full(len(self._table), np.nan)
        is_wanted = main.step >= self._stop - STEPS_PER_YEAR
        for prefix, name in {"": MAIN, "unfished_": UNFISHED}.items():
            if name in steppers:
                rows[f"{prefix}colony_biomass"] = (
                    self._within(steppers[name]) if is_wanted else unknown
                )
        if "region_catch" in rows:
            catch = self._weights @ np.asarray(main.record["catch"]) if main.record else 0
            rows["colony_catch"] = catch + np.zeros_like(unknown) if is_wanted else unknown

    def _within(self, stepper: Any) -> np.ndarray:
        return self._weights @ (self._postlarvae.by_cell(stepper) * self._area / GRAMS_PER_TONNE)

    def add_maps(self, steppers: Steppers, maps: Arrays) -> None: ...

    def identity(self) -> dict[str, Any]:
        weights = self._weights
        return {
            "colonies fingerprint": digest([weights.indptr, weights.indices, weights.data.round(6)])
        }

    def describe(self) -> tuple[dict[str, Any], dict[str, str]]:
        table = self._table
        values = {f"colony_{name}": np.array(list(table[name])) for name in _COPIED} | {
            "colony": np.array(list(table.colony)),
            "colony_dates": np.array(list(map(str, table.season))),
            "colony_season": np.transpose([season.weeks() for season in table.season]),
            "colony_area": self._weights @ self._area,
            "colony_cells": self._weights.sum(axis=1),
        }
        return values, {"colonies": json.dumps({"notes": self._notes}, ensure_ascii=False)}

    def tables(self, run: xr.Dataset) -> dict[str, pd.DataFrame]:
        return {COLONIES_FILE: colony_table(run)}


def within_range(run: xr.Dataset, prefix: str) -> dict[tuple[str, str], xr.DataArray]:
    """By name and unit, the krill near each colony, from the variables that have a prefix."""
    run = run.drop_indexes("colony")  # two species can share a site

    def mean(name: str) -> xr.DataArray:
        return run[prefix + name].weighted(run.colony_season).mean("week")

    biomass = mean("colony_biomass")
    found = {("biomass", "_t"): biomass, ("density", "_g_m2"): 1e6 * biomass / run.colony_area}
    if "unfished_colony_biomass" in run:
        twin = mean("unfished_colony_biomass")
        found |= {("unfished", "_t"): twin, ("loss", "_t"): twin - biomass}
        found["depletion", ""] = ratio(twin - biomass, twin)
    return found


def colony_table(run: xr.Dataset) -> pd.DataFrame:
    """The krill in each colony's range in its breeding months: krill_near_colonies.csv.

    With a twin, it has the tonnes `unfished`, and the `loss` and `depletion` against those.
    """
    if "colony" not in run.dims:
        raise InputError("This run has no colonies. Run it with --colonies.")
    columns = {"colony": run.colony}
    columns |= {name: run[f"colony_{name}"] for name in ("species", "latitude", "longitude")}
    columns |= {"adults": run.colony_adults, "range_km": run.colony_range}
    columns |= {"dates": run.colony_dates, "area_km2": run.colony_area / 1e6}
    columns |= {"cells": run.colony_cells, "demand_t": run.colony_demand}
    columns |= with_intervals(run, partial(within_range, run))
    if "colony_catch" in run:
        columns["catch_t"] = (run.colony_catch * run.colony_season).sum("week")
    table = pd.DataFrame({name: x.values for name, x in columns.items()})
    return table.assign(note=np.where(table.cells < FEW_CELLS, FEW_CELLS_NOTE, ""))
