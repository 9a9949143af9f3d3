"""Ryabov's paper as JAX functions: the engine on one cell, with no transport."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.cycles.competition import Conditions, Food, FoodCompetition, Record
from krillpodym_jax.cycles.parameters import CycleParameters
from krillpodym_jax.engine.slots import slots_by_year
from krillpodym_jax.engine.state import EMPTY, State, initial_state
from krillpodym_jax.engine.step import Week
from krillpodym_jax.solve.scan import Observer, rollout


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


def year_by_year(
    parameters: CycleParameters, capacities: Iterable[Float[ArrayLike, " 2"]]
) -> Iterator[tuple[State, Any]]:
    """Each year's last state, and its weeks' numbers, biomass, lengths and local quantities.

    One compiled program serves runs of every length.
    """
    parameters = jax.device_put(parameters)
    state = first_state(parameters)
    for capacity in capacities:
        state, observed = run_cell(parameters, capacity, state, _every_class)
        yield state, observed


def _every_class(biology: Any, state: State, record: Record) -> tuple[Any, ...]:
    classes = biology.structure.classes
    age = jnp.concatenate([group.age for group in state.cohorts])
    place = jnp.where(age == EMPTY, classes, age)

    def in_order(name: str) -> Array:
        amounts = jnp.concatenate([group.amounts[name][0] for group in state.cohorts])
        return jnp.zeros(classes).at[place].set(amounts, mode="drop")

    counts, biomass = in_order("numbers"), in_order("biomass")
    local = {name: x[0] for name, x in (state.pools._asdict() | record._asdict()).items()}
    return counts, biomass, biology.lengths(counts, biomass), local
