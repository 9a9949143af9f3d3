"""A run's post-larval cohorts, wherever it keeps them: a Dataset, a restart file or a state."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from krillpodym_jax._errors import InputError
from krillpodym_jax.biology.krillpodym import Krillpodym
from krillpodym_jax.biology.parameters import Parameters
from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.core.grid import Grid
from krillpodym_jax.engine.state import State
from krillpodym_jax.lengths.year_classes import checked_month
from krillpodym_jax.run.files import netcdf, restart

# Numbers as (cell, class), and lengths in that shape or, if alike in every cell, by class.
Cohorts = tuple[np.ndarray, np.ndarray]


def time_index(run: xr.Dataset, year: int | None, month: int | None) -> int:
    """The place along `time` that is nearest the first of the month, and within two weeks."""
    times = np.atleast_1d(run.time.values)
    if year is None and month is None:
        return len(times) - 1
    month = checked_month(1 if month is None else month)
    end = times[-1]
    year = end.year - (month > end.month) if year is None else year
    days = (
        [abs((time - type(end)(year, month, 1)).days) for time in times] if 0 < year < 1e5 else []
    )
    if min(days, default=np.inf) > 14:
        raise InputError(
            f"The run has no output near month {month} of year {year}. Its times go from "
            f"{str(times[0])[:10]} to {str(end)[:10]}."
        )
    return int(np.argmin(days))


def dataset_cohorts(run: xr.Dataset, grid: Grid | None, place: int, cells: np.ndarray) -> Cohorts:
    stored = json.loads(run.attrs["parameters"])
    wanted = np.arange(_larval_classes(stored), stored["age_classes"]) + 1
    at_end = place == run.time.size - 1
    has_classes = "class_density" in run and np.isin(wanted, run.age_class).all()
    if has_classes and (at_end or "time" in run.class_density.dims):
        now = run.isel(time=place, missing_dims="ignore").sel(age_class=wanted)
        return _by_cell(now.class_density, grid, cells), _by_cell(now.class_length, grid, cells)
    file = Path(run.encoding.get("source", "")).parent / restart.FILE_NAME
    if "source" in run.encoding and "cycle_period" not in run and file.exists():
        state, _, identity, _ = restart.read_restart(file)
        same_time = [int(state.step)] == netcdf.steps_of(np.atleast_1d(run.time.values)[[place]])
        same_run = all(identity.get(name) == value for name, value in stored.items())
        same_grid = len(cells) == len(state.surface.amounts["numbers"])
        if same_time and same_run and same_grid and "length" not in identity["replaced functions"]:
            p = Parameters(**{n: x for n, x in stored.items() if n in Parameters.specs()})
            return state_cohorts(Krillpodym(p), state, cells)
    remedy = "Leave out the year and month, to sample its end"
    if "cycle_period" not in run:
        remedy = f"Sample the end of a run's folder, or run with classes=range({wanted[0]}, "
        remedy += f"{wanted[-1] + 1})"
    raise InputError(f"The run has not kept its age classes for that time. {remedy}.")


def _larval_classes(parameters: dict[str, Any]) -> int:
    if "juvenile_age" in parameters:
        return round(float(parameters["juvenile_age"]) * STEPS_PER_YEAR)
    return parameters["late_larvae_last_class"]


def _by_cell(values: xr.DataArray, grid: Grid | None, cells: np.ndarray) -> np.ndarray:
    if grid is None or values.ndim == 1:
        return values.values
    return grid.to_cells(values.transpose("age_class", "latitude", "longitude").values).T[cells]


def state_cohorts(biology: Any, state: State, cells: np.ndarray) -> Cohorts:
    age = np.asarray(state.surface.age)
    old = age >= _larval_classes(vars(biology.parameters))
    amounts = {name: np.asarray(x)[np.ix_(cells, old)] for name, x in state.surface.amounts.items()}
    if "biomass" in amounts:
        return amounts["numbers"], np.asarray(biology.lengths(**amounts))
    return amounts["numbers"], np.asarray(biology.class_lengths())[age[old]]
