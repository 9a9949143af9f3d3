"""The numbers that sum up a run, taken from its Dataset."""

import datetime
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float
from numpy.typing import ArrayLike

from krillpodym_jax._errors import InputError
from krillpodym_jax.biology.parameters import STAGES
from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.core.grid import Grid
from krillpodym_jax.regions.named import ccamlr_regions
from krillpodym_jax.run.files.netcdf import steps_of
from krillpodym_jax.run.files.opening import grid_of
from krillpodym_jax.run.files.variables import POSTLARVAL

SEASONS = ("summer", "autumn", "winter", "spring")  # December to February, and so on
GRAMS_PER_MEGATONNE = 1e12
LEAST_DENSITY = 1e-3  # g m⁻²; a share of less means nothing, and is mostly rounding


def run_grid(run: xr.Dataset) -> Grid:
    """The grid that a run was made on."""
    needed = ["ocean_mask", *(f"krill_{stage}" for stage in STAGES)]
    missing = [name for name in needed if name not in run]
    if missing:
        raise InputError(f"This is not a whole run: it has no {missing[0]}. Use a run's krill.nc.")
    grid = grid_of(run)
    assert grid is not None
    return grid


def date_label(time: Any) -> str:
    """Such as '1 January of year 13'."""
    return f"{time.day} {datetime.date(2001, time.month, 1):%B} of year {time.year}"


def in_years(times: xr.DataArray) -> Float[np.ndarray, " time"]:
    """The ends of steps as years: 13.0 is the start of year 13."""
    return np.array(steps_of(times.values)) / STEPS_PER_YEAR


def last_year(run: xr.Dataset) -> xr.Dataset:
    """The maps and totals of the run's last 52 steps."""
    years = in_years(run.time)
    first = int(np.searchsorted(years, years[-1] - 1 + 0.5 / STEPS_PER_YEAR))
    return run.isel(time=slice(first, None), step_time=slice(-STEPS_PER_YEAR, None))


def postlarval_biomass(run: xr.Dataset) -> xr.DataArray:
    """Juveniles and adults together, in g m⁻²."""
    return run.krill_juveniles + run.krill_adults


def postlarval_megatonnes(tonnes: xr.DataArray) -> xr.DataArray:
    """From tonnes by stage."""
    return tonnes.sel(stage=POSTLARVAL).astype(float).sum("stage") / 1e6


def mean_postlarval_map(run: xr.Dataset) -> Float[np.ndarray, "lat lon"]:
    """The mean of their maps in the last year."""
    return postlarval_biomass(last_year(run)).values.mean(axis=0, dtype=float)


def missing_maps(run: xr.Dataset) -> tuple[Float[np.ndarray, "lat lon"], ...]:
    """The post-larvae that the last year lacks beside its twin's: in g m⁻², and in percent."""
    twin = last_year(run).unfished_postlarval_biomass.values.mean(axis=0, dtype=float)
    missing = twin - mean_postlarval_map(run)
    return missing, 100 * missing / np.where(twin > LEAST_DENSITY, twin, np.nan)


def peak_season_map(run: xr.Dataset, stage: str) -> tuple[str, Float[np.ndarray, "lat lon"]]:
    """The season of the last year in which a stage is most numerous, and its mean biomass then."""
    run = last_year(run)
    of_maps, of_steps = (
        np.array([time.month % 12 // 3 for time in run[name].values])
        for name in ("time", "step_time")
    )
    number = run.total_number.sel(stage=stage).values
    season = max(
        sorted(set(of_maps) & set(of_steps)), key=lambda season: number[of_steps == season].mean()
    )
    maps = run[f"krill_{stage}"].isel(time=np.flatnonzero(of_maps == season))
    return SEASONS[season], maps.values.mean(axis=0)


def headline_figures(run: xr.Dataset) -> dict[str, float]:
    """The figures by which to judge a run, from its last map.

    Returns:
        Under each stage's name, its biomass in g m⁻² as a plain mean over sea cells, which for
        larvae is not to be quoted; `postlarval_total` in Mt; and `atlantic_share`, the share of
        that between 105°W and 30°E, which is NaN if there are no post-larvae.
    """
    grid, end = run_grid(run), run.isel(time=-1)
    cells = {stage: grid.to_cells(end[f"krill_{stage}"].values).astype(float) for stage in STAGES}
    grams = (cells["juveniles"] + cells["adults"]) * grid.area
    # A cell that straddles either meridian counts by its share.
    from_middle = np.abs((grid.cell_longitude + 37.5 + 180) % 360 - 180)
    inside = np.clip((67.5 - from_middle) / grid.dlon + 0.5, 0, 1)
    return {stage: float(values.mean()) for stage, values in cells.items()} | {
        "postlarval_total": float(grams.sum() / GRAMS_PER_MEGATONNE),
        "atlantic_share": float(grams @ inside / grams.sum()) if grams.any() else np.nan,
    }


def capped(values: ArrayLike) -> np.ndarray:
    """Values cut down to their 99th percentile, as in Green et al.'s Table 3 and Figure 6."""
    values = np.asarray(values)
    return np.minimum(values, np.percentile(values, 99))


def region_table(run: xr.Dataset) -> pd.DataFrame:
    """Post-larval krill by CCAMLR subarea over the last year, as in Green et al.'s Table 3.

    Columns: `sea_area` (km²), `biomass` (Mt) and, with cells capped at the 99th percentile,
    `density` (g m⁻²) and `share` of the biomass of all the subareas.
    """
    grid = run_grid(run)
    regions = ccamlr_regions(grid)
    density = grid.to_cells(mean_postlarval_map(run))
    area, grams, trimmed = (
        pd.Series(regions.weights @ (values * grid.area), pd.Index(regions.names, name="region"))
        for values in (1.0, density, capped(density))
    )
    columns = {
        "sea_area": area / 1e6,
        "biomass": grams / GRAMS_PER_MEGATONNE,
        "density": trimmed / area,
        "share": trimmed / trimmed.sum(),
    }
    return pd.DataFrame(columns)[area > 0]


def yearly_change(run: xr.Dataset) -> Float[np.ndarray, " year"]:
    """The relative change in post-larval biomass over each whole year back from the run's end."""
    yearly = postlarval_megatonnes(run.total_biomass).values[::-STEPS_PER_YEAR][::-1]
    return np.diff(yearly) / np.where(yearly[:-1] > 0, yearly[:-1], np.nan)
