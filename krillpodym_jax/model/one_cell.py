"""Ryabov's paper as JAX functions: the engine on one cell, with no transport."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from krillpodym_jax.biology.competition import Conditions, Food, FoodCompetition, Record
from krillpodym_jax.biology.competition_parameters import CycleParameters
from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.core.rollout import Observer, rollout
from krillpodym_jax.core.slots import slots_by_year
from krillpodym_jax.core.state import State, initial_state
from krillpodym_jax.core.step import Week


@partial(jax.jit, static_argnames="n_cells")
def first_state(parameters: CycleParameters, n_cells: int = 1) -> State:
    """The founding adults on 1 January."""
    biology = FoodCompetition(parameters)
    state = initial_state(biology, n_cells, 0, slots_by_year(biology, 0, 1)[0])
    # Typed as a stepped state is, so that going on from one compiles nothing new.
    return jax.tree.map(lambda x: x.astype(x.dtype), state)


def postlarval_biomass(biology: Any, state: State, record: Record) -> Float[Array, ""]:
    return biology.postlarval_biomass(state)[0]


def weekly(capacity: Float[ArrayLike, " summer"]) -> Float[Array, " step"]:
    """Each step's K_ph from each summer's. It changes on 2 July, when nothing is growing."""
    half = STEPS_PER_YEAR // 2
    return jnp.repeat(jnp.asarray(capacity, float), STEPS_PER_YEAR)[half:-half]


@partial(jax.jit, static_argnames="observe")
def run_cell(
    parameters: CycleParameters,
    capacity: Float[ArrayLike, " summer"],
    start: State | None = None,
    observe: Observer | None = postlarval_biomass,
) -> tuple[State, Any]:
    """Run from one 1 January to another, under `jit`, `grad` or `vmap`.

    Args:
        capacity: K_ph in each summer, from that of the start to that of the end: n + 1 values
            for n years. They stand in for `phytoplankton_capacity`.
        start: By default `first_state`.
        observe: `observe(biology, state, record)`; by default the post-larval biomass.

    Returns:
        The last state, and what was observed after each step, as (year, step, ...).
    """
    phytoplankton = weekly(capacity)[:, None]
    food = Food(phytoplankton, jnp.full_like(phytoplankton, parameters.ice_algae_capacity))
    weeks = Week(Conditions(food, 0 * phytoplankton), jnp.ones(len(phytoplankton), bool))
    start = first_state(parameters) if start is None else start
    state, observed = rollout(FoodCompetition(parameters), start, weeks, observe=observe)
    return state, jax.tree.map(lambda x: x.reshape(-1, STEPS_PER_YEAR, *x.shape[1:]), observed)
