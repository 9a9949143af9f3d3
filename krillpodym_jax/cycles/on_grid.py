"""Food competition in every cell of a forcing's grid, with transport. Neither paper has this."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from rich.console import Console
from rich.progress import track

from krillpodym_jax._errors import InputError, RunError
from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.cycles.competition import FoodCompetition
from krillpodym_jax.cycles.file import cycles_dataset
from krillpodym_jax.cycles.one_cell import first_state
from krillpodym_jax.cycles.parameters import CycleParameters
from krillpodym_jax.cycles.statistics import describe
from krillpodym_jax.engine.devices import Devices
from krillpodym_jax.engine.state import State
from krillpodym_jax.engine.step import Week
from krillpodym_jax.forcing.source import Forcing
from krillpodym_jax.model.differentiable import Model
from krillpodym_jax.model.memory import check_memory
from krillpodym_jax.run.files.netcdf import step_times
from krillpodym_jax.solve.scan import rollout

DEFAULT_YEARS = 60
_STATE_COPIES = 16  # arrays of (cell, class) that a step holds at once, with a margin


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
