"""A run's last year by region and season: the managers' table, and the budget behind it."""

import json
from collections.abc import Callable, Iterable, Mapping
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from krillpodym_jax._errors import InputError
from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.regions.named import WHOLE_GRID
from krillpodym_jax.run.files.netcdf import steps_of
from krillpodym_jax.run.files.tables import SPREAD, catch_notes, interval
from krillpodym_jax.run.files.variables import BUDGET_TERMS, POSTLARVAL
from krillpodym_jax.tables.seasons import HALF_YEARS, WHOLE_YEAR, Season

FEW_CELLS = 10  # with fewer, a region's figures mostly follow from how the cells happen to lie
FEW_CELLS_NOTE = "few cells: use a finer --resolution, or --region"
YEAR = "year"


def read_seasons(texts: Iterable[str]) -> dict[str, Season]:
    """From such as "breeding=dec-feb", or else summer and winter. The whole year comes last."""
    seasons = dict[str, Season]()
    for text in texts:
        name, _, days = (part.strip() for part in text.rpartition("="))
        name = name or days
        if name in (*seasons, YEAR):
            raise InputError(f"There is a season called {name!r} already. Give it another name.")
        seasons[name] = Season.read(days, "a season", "breeding=")
    return (seasons or HALF_YEARS) | {YEAR: WHOLE_YEAR}


def seasons_of(run: xr.Dataset) -> dict[str, Season]:
    return read_seasons(json.loads(run.attrs.get("settings", "{}")).get("seasons", ()))


class LastYear:
    """Sums and means over the seasons of a run's last 52 weeks, by region and for the whole grid.

    A week that straddles two seasons is shared by its days. A season that the run does not cover
    has only its weeks that the run has.
    """

    def __init__(self, run: xr.Dataset, seasons: Mapping[str, Season] | None = None) -> None:
        self.run = run.isel(step_time=slice(-STEPS_PER_YEAR, None))
        self.seasons = seasons or seasons_of(run)
        week = (np.array(steps_of(self.run.step_time.values)) - 1) % STEPS_PER_YEAR
        self._week = xr.DataArray(week, dims="step_time")
        shares = [season.weeks()[week] for season in self.seasons.values()]
        by_week = xr.DataArray(shares, {"season": [*self.seasons]}, ("season", "step_time"))
        self._shares = by_week[by_week.values.any(axis=1)]
        self.weeks = self._shares.sum("step_time")
        self.area = self.regions_and_grid(run.region_area, (run.cell_area * run.ocean_mask).sum())

    def regions_and_grid(self, parts: xr.DataArray, whole: xr.DataArray) -> xr.DataArray:
        parts = parts.isel(region=np.flatnonzero(self.run.region_area.values > 0))
        return xr.concat([parts, whole.expand_dims(region=[WHOLE_GRID])], "region").astype(float)

    def weekly(self, name: str) -> xr.DataArray:
        """A variable such as `region_catch`, in each of those weeks."""
        values = self.regions_and_grid(self.run[name], self.run[name.replace("region_", "total_")])
        return values.isel(week=self._week).drop_vars("week") if "week" in values.dims else values

    def sum(self, weekly: xr.DataArray) -> xr.DataArray:
        return (weekly * self._shares).where(self._shares > 0, 0).sum("step_time", skipna=False)

    def postlarvae(self, prefix: str = "") -> xr.DataArray:
        """Their mean tonnes."""
        tonnes = self.weekly(f"{prefix}region_biomass").sel(stage=POSTLARVAL).sum("stage")
        return self.sum(tonnes) / self.weeks

    def budget(self) -> xr.Dataset:
        """NaN for weeks that a release with no budget stepped."""
        if "region_budget" not in self.run:
            return xr.Dataset(dict.fromkeys(BUDGET_TERMS, self.area * self.weeks * np.nan))
        return self.sum(self.weekly("region_budget")).to_dataset("term")


def ratio(part: xr.DataArray, whole: xr.DataArray) -> xr.DataArray:
    return part / whole.where(whole > 0)


def as_table(columns: Mapping[str, xr.DataArray], *labels: str) -> pd.DataFrame:
    data = xr.Dataset({name: x.reset_coords(drop=True) for name, x in columns.items()})
    return data.to_dataframe(["region", "season", *labels]).reset_index()


def with_intervals(
    run: xr.Dataset, quantities: Callable[[str], dict[tuple[str, str], xr.DataArray]]
) -> dict[str, xr.DataArray]:
    """Columns such as biomass_t and, if the run has draws, biomass_lower_t and biomass_upper_t.

    Args:
        quantities: Gives them by name and unit, from the variables that have a prefix.
    """
    columns, drawn = dict[str, xr.DataArray](), quantities("draw_") if "draw" in run.dims else {}
    for (name, unit), value in quantities("").items():
        bounds = interval(drawn[name, unit], name) if drawn else {}
        columns |= {f"{label}{unit}": x for label, x in ({name: value} | bounds).items()}
    return columns


def season_table(run: xr.Dataset, seasons: Iterable[str] | None = None) -> pd.DataFrame:
    """Post-larval krill over a run's last year, by region and season: summary_by_season.csv.

    Args:
        run: What `simulate` or `open_run` returned.
        seasons: Such as ["breeding=dec-feb"]. By default they are the run's own.
    """
    seasons = [seasons] if isinstance(seasons, str) else seasons
    year = LastYear(run, None if seasons is None else read_seasons(seasons))
    budget, columns = year.budget(), with_intervals(run, partial(_quantities, year))
    juveniles = year.sum(year.weekly("region_biomass").sel(stage="juveniles")) / year.weeks
    columns["juvenile_share"] = ratio(juveniles, columns["biomass_t"])
    columns |= {f"{name}_t": budget[name] for name in ("inflow", "outflow", "net_drift")}
    if "region_demand" in run:
        columns |= {name: x.sum("predator", skipna=False) for name, x in predation(year).items()}
    cells = year.regions_and_grid(
        run.get("region_cells", run.region_area * np.nan), run.ocean_mask.sum()
    )
    first = {"weeks": year.weeks, "area_km2": year.area / 1e6, "cells": cells}
    table = as_table(first | columns)
    table.insert(2, "dates", table.season.map(lambda name: str(year.seasons[name])))
    return table.assign(note=_notes(run, table))


def _quantities(year: LastYear, prefix: str) -> dict[tuple[str, str], xr.DataArray]:
    biomass = year.postlarvae(prefix)
    catch, depletion = 0 * biomass, 0 * biomass
    if f"{prefix}region_catch" in year.run:
        catch = year.sum(year.weekly(f"{prefix}region_catch"))
    if f"{prefix}unfished_region_biomass" in year.run:
        depletion = 1 - ratio(biomass, year.postlarvae(f"{prefix}unfished_"))
    return {
        ("biomass", "_t"): biomass,
        ("density", "_g_m2"): 1e6 * biomass / year.area,
        ("catch", "_t"): catch,
        ("harvest_rate", ""): ratio(catch, biomass),
        ("depletion", ""): depletion,
    }


def predation(year: LastYear) -> dict[str, xr.DataArray]:
    """By predator: its demand, what it ate and lacked, and today's demand over natural deaths."""
    demand, eaten, today = (
        year.sum(year.weekly(f"region_{name}")) for name in ("demand", "eaten", "demand_today")
    )
    return {
        "demand_t": demand,
        "eaten_t": eaten,
        "unmet_t": (demand - eaten).clip(0),
        "demand_share_of_deaths": ratio(today, year.budget().deaths),
    }


def _notes(run: xr.Dataset, table: pd.DataFrame) -> list[str]:
    is_upwind = table.inflow_t.isna() & table.net_drift_t.notna()
    notes = {
        FEW_CELLS_NOTE: table.cells < FEW_CELLS,
        f"catch {SPREAD}": table.region.isin(catch_notes(run)) & (table.catch_t > 0),
        "the upwind scheme gives only the net drift": is_upwind,
        "no drift: it was not recorded before this run was resumed": table.net_drift_t.isna(),
    }
    return ["; ".join(np.array([*notes])[row]) for row in np.transpose([*notes.values()])]


def budget_table(run: xr.Dataset) -> pd.DataFrame:
    """The tonnes by which post-larvae changed in each region and season, and each cause."""
    year = LastYear(run)
    budget = year.budget()
    change = year.postlarvae() * year.weeks - budget.start
    terms = {"change": change} | {name: budget[name] for name in BUDGET_TERMS if name != "start"}
    return as_table({f"{name}_t": x for name, x in terms.items()})
