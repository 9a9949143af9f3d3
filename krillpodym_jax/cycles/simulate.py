"""`simulate_cycles`: Ryabov's model on one cell, or with transport on a grid, and cycles.nc."""

import json
import numbers
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from rich.console import Console
from rich.progress import track

from krillpodym_jax._errors import InputError, RunError
from krillpodym_jax._files import PathLike
from krillpodym_jax._netcdf import described, write_netcdf
from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.cycles.competition import STAGES, FoodCompetition
from krillpodym_jax.cycles.one_cell import first_state, weekly, year_by_year
from krillpodym_jax.cycles.parameters import CycleParameters
from krillpodym_jax.cycles.statistics import describe
from krillpodym_jax.engine.devices import Devices
from krillpodym_jax.engine.state import State
from krillpodym_jax.engine.step import Week
from krillpodym_jax.forcing.source import Forcing
from krillpodym_jax.model.differentiable import Model
from krillpodym_jax.model.memory import check_memory
from krillpodym_jax.results.writing import claim_folder, whole_file, whole_folder
from krillpodym_jax.run.files.netcdf import step_times, steps_of
from krillpodym_jax.run.files.opening import CYCLES_FILE, CYCLES_VERSION
from krillpodym_jax.run.files.variables import OUTPUT_VARIABLES
from krillpodym_jax.solve.scan import rollout

MAX_YEARS = 1000
REPORT_NAME = "cycles.html"
_FILES = (CYCLES_FILE, REPORT_NAME)

DEFAULT_YEARS = 60  # on a grid
_STATE_COPIES = 16  # arrays of (cell, class) that a step holds at once, with a margin

_BORROWED = ("latitude", "longitude", "age_class", "ocean_mask")
_VARIABLES = {
    "postlarval_biomass": ("mg m-3", "Dry biomass of juveniles and adults"),
    "postlarval_density": ("m-3", "Number of juveniles and adults"),
    "recruitment_index": ("1", "Share of juveniles in that number"),
    **{f"biomass_{stage}": ("mg m-3", f"Dry biomass of {stage}") for stage in STAGES},
    **{f"density_{stage}": ("m-3", f"Number of {stage}") for stage in STAGES},
    "phytoplankton": ("mg m-3", "Phytoplankton carbon"),
    "ice_algae": ("mg m-3", "Ice algal carbon"),
    "phytoplankton_capacity": ("mg m-3", "Carrying capacity of phytoplankton, as carbon"),
    "larval_starvation": ("year-1", "Starvation mortality of larvae, over the step"),
    "juvenile_starvation": ("year-1", "Starvation mortality of juveniles, over the step"),
    "grazing": ("mg m-3 day-1", "Phytoplankton carbon grazed by krill, over the step"),
    "class_density": ("m-3", "Number in one age class"),
    "class_length": ("mm", "Length at the class's mean weight"),
    "mean_biomass": ("mg m-3", "Post-larval dry biomass: mean of the settled years"),
    "cycle_swing": ("1", "Its highest year over its lowest, less any trend"),
    "cycle_period": ("year", "Main period of its yearly means"),
}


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


def run_on_grid(
    p: CycleParameters, forcing: Forcing, years: int | None, progress: bool
) -> xr.Dataset:
    """Maps at the end of each year, and every class at the end of the last."""
    grid, first, end = forcing.grid, forcing.first_step, forcing.end_step
    years = years or (DEFAULT_YEARS if end is None else (end - first) // STEPS_PER_YEAR)
    if not years:
        raise InputError("The forcing is shorter than a year. Build a longer one.")
    size = jnp.result_type(float).itemsize
    maps = 6 * years + 2 * p.age_classes
    check_memory(
        size * grid.n_cells * p.age_classes * _STATE_COPIES, Devices(1), size * grid.sea.size * maps
    )

    biology = FoodCompetition(p)
    model = Model(forcing, biology, years=years, reverse_mode=False)
    state, parts = first_state(p, grid.n_cells)._replace(step=jnp.int32(first)), []
    for year in track(range(years), "Years", console=Console(stderr=True), disable=not progress):
        state, part = _one_year(biology, state, *model.weeks(year=year))
        parts.append(jax.device_get(part))
        if not np.isfinite(parts[-1]["postlarval_biomass"]).all():
            raise RunError("The biomass overflowed. Let krill graze, or lower their growth.")

    yearly = jax.tree.map(lambda *maps: np.stack(maps), *parts)
    means = yearly.pop("year_mean")
    counts, biomass = (state.by_class(name, p.age_classes).T for name in ("numbers", "biomass"))
    classes = {"class_density": counts, "class_length": biology.lengths(counts, biomass)}
    place = ("latitude", "longitude")

    def mapped(fields: dict[str, Any], *dims: str) -> dict[str, Any]:
        return {name: ((*dims, *place), grid.to_map(np.asarray(x))) for name, x in fields.items()}

    variables = {
        "time": step_times(first + STEPS_PER_YEAR * (year + 1) for year in range(years)),
        "age_class": np.arange(p.age_classes, dtype=np.int32) + 1,
        "latitude": grid.latitude,
        "longitude": grid.longitude,
        "ocean_mask": (place, grid.sea.astype(np.int8)),
        **mapped(yearly, "time"),
        **mapped(classes, "age_class"),
        **mapped(describe(yearly["postlarval_biomass"], means)),
    }
    about = {"parameters": p.to_dict(), "settings": {"years": years}, "forcing": forcing.origin}
    return cycles_dataset(variables, **about)


@jax.jit
def _one_year(
    biology: FoodCompetition, state: State, weeks: Week, mixing: Any
) -> tuple[State, dict[str, jax.Array]]:
    state, weekly = rollout(biology, state, weeks, mixing, observe=_postlarval_biomass)
    counts, biomass = biology.by_stage(state)
    return state, {
        "year_mean": weekly.mean(axis=0),
        "postlarval_biomass": biomass[:, 2:].sum(axis=1),
        "postlarval_density": counts[:, 2:].sum(axis=1),
        "recruitment_index": counts[:, 2] / counts[:, 2:].sum(axis=1),
        "phytoplankton": state.pools.phytoplankton,
        "phytoplankton_capacity": weeks.conditions.capacity.phytoplankton[-1],
    }


def _postlarval_biomass(biology: Any, state: State, record: Any) -> jax.Array:
    return biology.postlarval_biomass(state)


def cycles_dataset(variables: Mapping[str, Any], **about: Any) -> xr.Dataset:
    """Variables as xarray takes them, described. `about` is stored as JSON."""
    run = xr.Dataset(
        variables,
        attrs={
            **described("Antarctic krill competing for food"),
            "references": "Ryabov et al. (2017), Nat. Ecol. Evol. 1:0177",
            "format_version": CYCLES_VERSION,
            **{name: json.dumps(value, ensure_ascii=False) for name, value in about.items()},
        },
    )
    for name, variable in run.variables.items():
        if name == "time":
            variable.attrs = {"long_name": "End of the step", "standard_name": "time"}
        elif name in _BORROWED:
            variable.attrs = OUTPUT_VARIABLES[name].attributes
        else:
            variable.attrs = dict(zip(("units", "long_name"), _VARIABLES[str(name)], strict=True))
    return run


def write_cycles(run: xr.Dataset, path: Path) -> None:
    with whole_file(path) as scratch:
        write_netcdf(run, scratch)


def summers(run: xr.Dataset, week: int = 0) -> xr.Dataset:
    """A one-cell run once a year, so many weeks after 1 January, on a dimension `year`."""
    places = [at for at, step in enumerate(steps_of(run.time.values)) if step % 52 == week]
    yearly = run.isel(time=places)
    years = [time.year for time in yearly.time.values]
    return yearly.assign_coords(year=("time", years)).swap_dims(time="year")
