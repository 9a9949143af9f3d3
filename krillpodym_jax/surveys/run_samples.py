"""What acoustic surveys and measured hauls would have found in a run's last year of maps."""

import numpy as np
import xarray as xr

from krillpodym_jax._errors import InputError
from krillpodym_jax.core.clock import STEPS_PER_YEAR, date_text
from krillpodym_jax.run.files.netcdf import steps_of
from krillpodym_jax.run.report.figures import last_year, postlarval_biomass, run_grid
from krillpodym_jax.surveys.acoustic import AcousticSurveys
from krillpodym_jax.surveys.length_hauls import LengthHauls
from krillpodym_jax.surveys.residuals import (
    AcousticComparison,
    LengthComparison,
    compare_acoustic,
    compare_lengths,
)
from krillpodym_jax.surveys.sampling import Sampling, sample_lengths_at, sample_strata

_NEAR = 4  # weeks to the nearest map


def acoustic_in_run(run: xr.Dataset, surveys: AcousticSurveys) -> AcousticComparison:
    grid, year = run_grid(run), last_year(run)
    surveys, sampling = sample_strata(surveys, grid)
    biomass = grid.to_cells(postlarval_biomass(year).values)
    return compare_acoustic(surveys, _on_maps(sampling, year)(biomass))


def lengths_in_run(run: xr.Dataset, hauls: LengthHauls, max_distance: float) -> LengthComparison:
    grid, year = run_grid(run), last_year(run)
    length = grid.to_cells(year.mean_length.values) if "mean_length" in run else np.array(np.nan)
    if np.isnan(length).any():
        raise InputError(
            "This run was made before runs mapped their mean lengths. Run it again, or extend it "
            "by a year with --resume and --years (resume and years in Python)."
        )
    hauls, sampling = sample_lengths_at(hauls, grid, max_distance)
    sampling = _on_maps(sampling, year)
    number = grid.to_cells(year.postlarval_density.values) * (length > 0)
    found, millimetres = np.asarray(sampling(number)), np.asarray(sampling(number * length))
    return compare_lengths(hauls, millimetres / np.where(found > 1e-30, found, np.nan))


def _on_maps(sampling: Sampling, year: xr.Dataset) -> Sampling:
    """The same sampling of a year's maps in place of its weeks, linear between them."""
    weeks, mapped = np.arange(STEPS_PER_YEAR), np.array(steps_of(year.time.values)) - 1
    away = (weeks[:, None] - mapped) % STEPS_PER_YEAR
    far = np.minimum(away, STEPS_PER_YEAR - away).min(axis=1) > _NEAR
    if (missed := far & sampling.weeks.any(axis=0)).any():
        date = date_text(int(missed.argmax()) + 1).partition(" of ")[0]
        raise InputError(
            f"Surveys were made near {date}, and this run's last year has no map within {_NEAR} "
            f"weeks of that. Run a whole year or more, with --map-every {2 * _NEAR} or less "
            "(map_every in Python)."
        )
    shares = [np.interp(weeks, mapped, one, period=STEPS_PER_YEAR) for one in np.eye(len(mapped))]
    return sampling._replace(weeks=sampling.weeks @ np.transpose(shares))
