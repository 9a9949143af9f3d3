"""`simulate_cycles`: Ryabov's model, from parameters to xarray and files."""

import numbers
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from krillpodym_jax._errors import InputError, RunError
from krillpodym_jax._files import PathLike
from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.cycles.competition import STAGES, FoodCompetition
from krillpodym_jax.cycles.file import cycles_dataset, write_cycles
from krillpodym_jax.cycles.on_grid import run_on_grid
from krillpodym_jax.cycles.one_cell import weekly, year_by_year
from krillpodym_jax.cycles.parameters import CycleParameters
from krillpodym_jax.cycles.statistics import describe
from krillpodym_jax.forcing.source import Forcing
from krillpodym_jax.results.writing import claim_folder, whole_folder
from krillpodym_jax.run.files.netcdf import step_times
from krillpodym_jax.run.files.opening import CYCLES_FILE

MAX_YEARS = 1000
REPORT_NAME = "cycles.html"
_FILES = (CYCLES_FILE, REPORT_NAME)


def simulate_cycles(
    parameters: CycleParameters | None = None,
    *,
    years: int | None = None,
    capacity: ArrayLike | pd.Series | None = None,
    spin_up_years: int = 0,
    forcing: Forcing | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> xr.Dataset:
    """Run the food competition of Ryabov et al. (2017): on one cell, or on a forcing's grid.

    Args:
        years: By default 100 on one cell, or all that `capacity` covers; on a grid 60, or all
            the whole years of a dated forcing.
        capacity: K_ph in each summer, from the first 1 January to the last, so one value more
            than there are years. The index of a Series dates the run.
        spin_up_years: Years at constant K_ph before the run, which are not recorded.
        forcing: From `load_forcing`. This is our extension, not the paper's model.
        out: A folder for cycles.nc and cycles.html. Without one, nothing is written.
        progress: Show a grid's progress on standard error.
    """
    p = CycleParameters() if parameters is None else parameters
    if not isinstance(p, CycleParameters):
        raise InputError(f"Expected CycleParameters, not {type(p).__name__}.")
    years = None if years is None else _whole_years("years", years, 1)
    spin_up_years = _whole_years("spin_up_years", spin_up_years, 0)
    if forcing is not None and (capacity is not None or spin_up_years):
        raise InputError(
            "On a grid the forcing sets the food. Leave out the yearly capacity and the spin-up, "
            "or the forcing."
        )
    with claim_folder(out, _FILES, overwrite):
        if forcing is None:
            run = _run_on_cell(p, _summers(p, years, capacity), spin_up_years)
        else:
            run = run_on_grid(p, forcing, years, progress)
        if out is not None:
            from krillpodym_jax.cycles.report import write_cycles_report  # matplotlib is slow

            with whole_folder(out, _FILES, overwrite) as (data, page):
                write_cycles(run, data)
                write_cycles_report(run, page)
    return run


def _whole_years(name: str, years: Any, least: int) -> int:
    if not isinstance(years, numbers.Real) or years not in range(least, MAX_YEARS + 1):
        raise InputError(f"{name} must be a whole number from {least} to {MAX_YEARS}, not {years}.")
    return int(float(years))


def _summers(p: CycleParameters, years: int | None, capacity: Any) -> pd.Series:
    if capacity is None:
        capacity = np.full((years or 100) + 1, p.phytoplankton_capacity)
    try:
        values = np.asarray(capacity, float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    spec = p.specs()["phytoplankton_capacity"]
    if values.ndim != 1 or not ((spec.low <= values) & (values <= spec.high)).all():
        raise InputError(
            f"The capacity must be one number for each summer, from {spec.low:g} to "
            f"{spec.high:g} mg C m-3. For a constant one, set phytoplankton_capacity."
        )
    years = years or _whole_years("The years between those summers", len(values) - 1, 1)
    if len(values) <= years:
        raise InputError(
            f"{years} years touch {years + 1} summers, and the capacity has {len(values)}. "
            f"Run {len(values) - 1} years or fewer."
        )
    dates = np.arange(len(values)) + 1
    if isinstance(capacity, pd.Series) and not capacity.index.equals(pd.RangeIndex(len(values))):
        dates = capacity.index.to_numpy()
        if dates.dtype.kind not in "iu" or dates[0] < 1 or (np.diff(dates) != 1).any():
            raise InputError("The capacity's index must be years in order, with none left out.")
    return pd.Series(values, dates).iloc[: years + 1]


def _run_on_cell(p: CycleParameters, summers: pd.Series, spin_up_years: int) -> xr.Dataset:
    capacity, steady = summers.to_numpy(), np.full(2, p.phytoplankton_capacity)
    pairs = [capacity[n : n + 2] for n in range(len(capacity) - 1)]
    parts = [part for _, part in year_by_year(p, [steady] * spin_up_years + pairs)]
    counts, biomass, lengths, local = jax.tree.map(
        lambda *years: np.concatenate(years, axis=1)[0], *parts[spin_up_years:]
    )
    if not np.isfinite(biomass).all():
        raise RunError("The biomass overflowed. Let krill graze, or lower their growth.")

    table = np.asarray(jax.jit(FoodCompetition.stage_table)(FoodCompetition(p)))
    series = local | {"phytoplankton_capacity": np.asarray(weekly(capacity))}
    for kind, amounts in (("density", counts @ table), ("biomass", biomass @ table)):
        series |= {f"{kind}_{stage}": x for stage, x in zip(STAGES, amounts.T, strict=True)}
        series[f"postlarval_{kind}"] = amounts[:, 2:].sum(axis=1)
    total = series["postlarval_density"]
    series["recruitment_index"] = series["density_juveniles"] / np.where(total > 0, total, np.nan)
    first_step = int(summers.index[0]) * STEPS_PER_YEAR
    by_year = series["postlarval_biomass"].reshape(-1, STEPS_PER_YEAR)
    variables = {
        "time": step_times(range(first_step + 1, first_step + len(counts) + 1)),
        "age_class": np.arange(p.age_classes, dtype=np.int32) + 1,
        **{name: ("time", values) for name, values in series.items()},
        "class_density": (("time", "age_class"), counts),
        "class_length": (("time", "age_class"), lengths),
        **describe(by_year[:, -1], by_year.mean(axis=1)),
    }
    settings = {"years": len(by_year), "spin_up_years": spin_up_years}
    return cycles_dataset(variables, parameters=p.to_dict(), settings=settings)
