"""Yearly changes in food, and how they bring separate populations into step."""

import jax
import numpy as np
import xarray as xr
from jaxtyping import Float
from numpy.typing import ArrayLike

from krillpodym_jax._errors import InputError
from krillpodym_jax.core.cores import worker_pool, workers
from krillpodym_jax.cycles.one_cell import run_cell, year_by_year
from krillpodym_jax.cycles.parameters import CycleParameters
from krillpodym_jax.engine.state import Cohorts, State

SETTLING_YEARS, MOST_SHIFT = 40, 12
VARIABILITIES = np.arange(0, 481, 30)  # the range of ΔK in the paper, mg C m⁻³
_DOWNWARD = 0.24  # of ΔK: how far below its usual value K can fall


def random_capacity(
    variability: float, summers: int | tuple[int, ...], capacity: float = 120.0, seed: int = 0
) -> Float[np.ndarray, "..."]:
    """K_ph for each summer, uniform from `capacity` − 0.24 ΔK to `capacity` + ΔK."""
    if not 0 <= variability < capacity / _DOWNWARD:
        raise InputError(
            f"The variability ΔK must be from 0 to below {capacity / _DOWNWARD:g} mg C m-3, "
            f"where the capacity would reach 0, not {variability:g}."
        )
    if seed < 0:
        raise InputError(f"The seed must be 0 or more, not {seed}.")
    draws = np.random.default_rng(seed).uniform(-_DOWNWARD, 1, summers)
    return capacity + variability * draws


def cycle_phases(p: CycleParameters, count: int) -> list[State]:
    """The settled population at constant K_ph, on 1 January of successive years."""
    steady = [np.full(2, p.phytoplankton_capacity)] * (SETTLING_YEARS + count - 1)
    return [state for state, _ in year_by_year(p, steady)][-count:]


def simulate_pairs(
    variabilities: ArrayLike,
    p: CycleParameters | None = None,
    *,
    pairs: int = 60,
    years: int = 100,
    seed: int = 0,
) -> xr.Dataset:
    """Pairs of populations that share nothing but their yearly K_ph, as in the paper's Figure 3.

    Each starts from 0 to 12 years into the cycle, at random. The result has `postlarval_biomass`
    on each 1 January, `capacity`, and each population's `shift` in years.
    """
    p, levels = p or CycleParameters(), np.atleast_1d(np.asarray(variabilities, float))
    shape = (pairs, years + 1)
    capacity = np.array([random_capacity(x, shape, p.phytoplankton_capacity, seed) for x in levels])
    shift = np.random.default_rng([seed, 1]).integers(0, MOST_SHIFT + 1, (pairs, 2))
    phases = [_in_order_of_age(state) for state in cycle_phases(p, MOST_SHIFT + 1)]
    start = jax.tree.map(lambda *leaves: np.stack(leaves)[shift.ravel()], *phases)
    # All have the same ages in the same slots, so that only their amounts are batched.
    start = jax.tree.map(
        lambda batched, one: one if one.dtype.kind == "i" else batched, start, phases[0]
    )
    axes = jax.tree.map(lambda x: None if x.dtype.kind == "i" else 0, start)

    def yearly(p: CycleParameters, capacity: jax.Array, state: State) -> jax.Array:
        return run_cell(p, capacity, state)[1][:, -1]

    both = np.repeat(capacity, 2, axis=1).astype(phases[0].pools.phytoplankton.dtype)
    batch = jax.jit(jax.vmap(yearly, (None, 0, axes))).lower(p, both[0], start).compile()
    # A batch is too small for XLA to spread over cores, so the levels run side by side.
    with worker_pool(workers()) as pool:
        biomass = np.array(list(pool.map(lambda k: np.asarray(batch(p, k, start)), both)))
    return xr.Dataset(
        {
            "postlarval_biomass": (
                ("variability", "pair", "population", "year"),
                biomass.reshape(len(levels), pairs, 2, years),
            ),
            "capacity": (("variability", "pair", "year"), capacity[..., 1:]),
            "shift": (("pair", "population"), shift),
        },
        {"variability": levels, "year": np.arange(years) + 1},
    )


def _in_order_of_age(state: State) -> State:
    state = jax.device_get(state)

    def ordered(cohorts: Cohorts) -> Cohorts:
        order = np.argsort(cohorts.age)
        return cohorts.map(lambda x: x[:, order])._replace(age=cohorts.age[order])

    return state._replace(deep=ordered(state.deep), surface=ordered(state.surface))
