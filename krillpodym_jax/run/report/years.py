"""A dated run's post-larval krill by calendar year, and their change between two periods."""

import json

import numpy as np
import pandas as pd
import xarray as xr

from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.run.calendar_years import two_periods
from krillpodym_jax.run.files.netcdf import steps_of
from krillpodym_jax.run.files.tables import interval, with_whole_grid
from krillpodym_jax.run.files.variables import POSTLARVAL


def years_of(run: xr.Dataset) -> range:
    return range(int(run.year[0]), int(run.year[-1]) + 1)


def periods_of(run: xr.Dataset) -> tuple[range, range]:
    settings, forcing = (json.loads(run.attrs[name]) for name in ("settings", "forcing"))
    baseline = forcing.get("options", {}).get("baseline")
    return two_periods(years_of(run), settings.get("periods"), baseline)


def by_year(run: xr.Dataset, name: str) -> xr.DataArray:
    """A regional variable by year: the post-larvae's mean tonnes, or the tonnes caught."""
    years, first_step = years_of(run), steps_of(run.step_time.values[:1])[0] - 1
    weeks = np.array([years.start, years.stop]) * STEPS_PER_YEAR - first_step
    weekly = with_whole_grid(run.isel(step_time=slice(*weeks)).drop_vars("step_time"), name)
    if "stage" in weekly.dims:
        weekly = weekly.sel(stage=POSTLARVAL).sum("stage") / STEPS_PER_YEAR
    sums = weekly.coarsen(step_time=STEPS_PER_YEAR).reduce(np.sum)
    return sums.rename(step_time="year").assign_coords(year=years)


def yearly_table(run: xr.Dataset) -> pd.DataFrame:
    """A row for each region and year, with any twin, catch and intervals."""
    columns = {}
    for column, name in {
        "biomass": "region_biomass",
        "unfished": "unfished_region_biomass",
        "catch": "region_catch",
    }.items():
        if name in run:
            columns[column] = by_year(run, name)
        if f"draw_{name}" in run:
            columns |= interval(by_year(run, f"draw_{name}"), column)
    return xr.Dataset(columns).to_dataframe(["region", "year"]).reset_index().assign(unit="t")


def period_means(yearly: xr.DataArray, periods: tuple[range, range]) -> list[xr.DataArray]:
    return [yearly.sel(year=list(years)).mean("year", skipna=False) for years in periods]


def percent_change(before: xr.DataArray, after: xr.DataArray) -> xr.DataArray:
    return 100 * (after - before) / before.where(before > 0)
