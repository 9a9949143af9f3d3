"""A run's weekly totals as tidy tables: one row for each region, stage and week."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.regions.named import OUTSIDE, WHOLE_GRID
from krillpodym_jax.run.files.netcdf import steps_of
from krillpodym_jax.run.files.variables import LARVAL

BIOMASS_FILE = "biomass_by_week.csv"
CATCH_FILE = "catch_by_week.csv"
FLUX_FILE = "flux_by_week.csv"
INTERVALS_FILE = "biomass_intervals.csv"
YEARS_FILE = "biomass_by_year.csv"
SEASONS_FILE = "summary_by_season.csv"
BUDGET_FILE = "budget_by_season.csv"
PREDATORS_FILE = "predators_by_week.csv"
COLONIES_FILE = "krill_near_colonies.csv"
FILE_NAMES = (
    *(BIOMASS_FILE, YEARS_FILE, CATCH_FILE, FLUX_FILE, INTERVALS_FILE),
    *(SEASONS_FILE, BUDGET_FILE, PREDATORS_FILE, COLONIES_FILE),
)
SPREAD = "spread by biomass"
INTERVAL = {"lower": 0.025, "upper": 0.975}  # the quantiles of a 95% interval
# The middle 95% of n draws holds a new one about 0.95 (n - 1)/(n + 1) of the time: 90% for 40.
FEW_DRAWS = 40


def by_region(run: xr.Dataset, name: str) -> xr.DataArray:
    """A variable such as `region_biomass`, for the regions that have sea and for the sea outside.

    Regions that overlap have that sea among them already, since no difference could give it.
    """
    parts = run[name].isel(region=np.flatnonzero(run.region_area.values > 0)).astype(float)
    if OUTSIDE in run.region.values or OUTSIDE not in region_areas(run):
        return parts
    whole = run[name.replace("region_", "total_")]
    rest = whole - parts.sum("region")
    rest = rest.where(rest > 1e-6 * whole, 0)  # anything less is float32's rounding
    joined = xr.concat([parts, rest.expand_dims(region=[OUTSIDE])], "region")
    return joined.transpose(*parts.dims)


def with_whole_grid(run: xr.Dataset, name: str) -> xr.DataArray:
    """`by_region`, and the whole grid as a last region."""
    parts, total = by_region(run, name), run[name.replace("region_", "total_")]
    return xr.concat([parts, total.expand_dims(region=[WHOLE_GRID])], "region").transpose(
        *parts.dims
    )


def region_areas(run: xr.Dataset) -> pd.Series:
    """The m² of sea in each region of `by_region`."""
    areas, whole = run.region_area.to_series(), float((run.cell_area * run.ocean_mask).sum())
    if OUTSIDE not in areas and whole - areas.sum() > 1e-6 * whole:
        areas = pd.concat([areas, pd.Series({OUTSIDE: whole - areas.sum()})])
    return areas[areas > 0]


def tidy(columns: Mapping[str, xr.DataArray], unit: str) -> pd.DataFrame:
    """Arrays on the same labels and `step_time`, as the columns of one long table.

    `year` and `week`, from 1 to 52, are those of the step, and `date` is the day that it ends.
    """
    data = xr.Dataset(columns)
    times = data.step_time.values
    year, week = np.divmod(np.array(steps_of(times)) - 1, STEPS_PER_YEAR)
    dates = np.array([f"{t.year:04}-{t.month:02}-{t.day:02}" for t in times], object)
    labels = [str(name) for name in next(iter(columns.values())).dims if name != "step_time"]
    data = data.assign_coords(step_time=np.arange(len(times)))
    table = data.to_dataframe([*labels, "step_time"]).reset_index()
    step = table.step_time.to_numpy()
    table = table.assign(year=year[step], week=week[step] + 1, date=dates[step], unit=unit)
    table = table[[*labels, "year", "week", "date", *columns, "unit"]]
    # Not a note, whose empty cells would make a script's `dropna` drop the post-larvae.
    return table.assign(quotable=~table.stage.isin(LARVAL)) if "stage" in labels else table


def interval(draws: xr.DataArray, name: str) -> dict[str, xr.DataArray]:
    """The bounds of the middle 95% of the draws, as `name`_lower and `name`_upper."""
    bounds = draws.quantile(list(INTERVAL.values()), "draw", skipna=False)
    return {f"{name}_{end}": bounds.sel(quantile=q, drop=True) for end, q in INTERVAL.items()}


def biomass_table(run: xr.Dataset) -> pd.DataFrame:
    """A run's tonnes of krill at the end of each week, by region and stage.

    A fished run has its twin's `unfished` tonnes too, and a run with draws has an interval.
    """
    columns = _with_interval(run, "region_biomass", "biomass")
    if "unfished_region_biomass" in run:
        columns |= _with_interval(run, "unfished_region_biomass", "unfished")
    return tidy(columns, "t")


def _with_interval(run: xr.Dataset, name: str, column: str) -> dict[str, xr.DataArray]:
    bounds = interval(by_region(run, f"draw_{name}"), column) if f"draw_{name}" in run else {}
    return {column: by_region(run, name)} | bounds


def weekly_catch_table(run: xr.Dataset) -> pd.DataFrame:
    """A fished run's tonnes caught in each week, by the region in which they were taken."""
    table, notes = tidy(_with_interval(run, "region_catch", "catch"), "t"), catch_notes(run)
    return table.assign(note=table.region.map(notes).fillna("")) if notes else table


def catch_notes(run: xr.Dataset) -> dict[str, str]:
    """The words for a table, for each region whose catch was a larger ground's."""
    spread = (
        run.region.values[run.region_catch_spread.values > 0]
        if "region_catch_spread" in run
        else ()
    )
    return dict.fromkeys(map(str, spread), SPREAD)


def run_tables(run: xr.Dataset) -> dict[str, pd.DataFrame]:
    """The CSV files of a run's folder, by name."""
    tables = {BIOMASS_FILE: biomass_table(run)}
    if "region_catch" in run:
        tables[CATCH_FILE] = weekly_catch_table(run)
    if "inflow_biomass" in run:  # a nested region's, across each of its edges
        tables[FLUX_FILE] = tidy(
            {"inflow": run.inflow_biomass, "outflow": run.outflow_biomass}, "t"
        )
    return tables
