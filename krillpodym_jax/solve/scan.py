"""Many steps as a scan, with nested checkpoints so that its gradient fits in memory."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from krillpodym_jax.engine.backends.xla import KEEP_SURVIVORS
from krillpodym_jax.engine.biology import Biology
from krillpodym_jax.engine.devices import Devices, shard_cohorts
from krillpodym_jax.engine.slots import BLOCK_STEPS
from krillpodym_jax.engine.state import State, initial_state, merge_oldest, with_slots
from krillpodym_jax.engine.step import Week, advance, followed
from krillpodym_jax.solve.weeks import Year

Observer = Callable[[Biology, State, Any], Any]


def rollout(
    biology: Biology,
    state: State,
    weeks: Week,
    mixing: Any = None,
    *,
    repeats: int = 1,
    observe: Observer | None = None,
) -> tuple[State, Any]:
    """Step through `weeks`, whose arrays are stacked on a first axis, `repeats` times over.

    Returns the last state, and `observe(biology, state, record)` after every step, stacked.
    The reverse pass keeps one state for each block of steps, and one for each step of one block.
    """

    @partial(jax.checkpoint, policy=KEEP_SURVIVORS, prevent_cse=False)
    def one_step(state: State, week: Week) -> tuple[State, Any]:
        state, record, _ = advance(biology, state, followed(week, mixing))
        return state, observe(biology, state, record) if observe else None

    @partial(jax.checkpoint, prevent_cse=False)
    def one_block(state: State, weeks: Week) -> tuple[State, Any]:
        return jax.lax.scan(one_step, merge_oldest(state, biology.structure), weeks)

    def one_pass(state: State, _: None) -> tuple[State, Any]:
        # Whole blocks, and then one block of the steps that are left.
        whole, left = divmod(len(weeks.spawns), BLOCK_STEPS)
        parts = []
        for first, shape in ((0, (whole, BLOCK_STEPS)), (whole * BLOCK_STEPS, (1, left))):
            if 0 not in shape:
                blocks = jax.tree.map(partial(_blocks, first, shape), weeks)
                state, part = jax.lax.scan(one_block, state, blocks)
                parts.append(jax.tree.map(_flattened, part))
        return state, jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)

    state, observed = jax.lax.scan(one_pass, state, length=repeats)
    return state, jax.tree.map(_flattened, observed)


def _blocks(first: int, shape: tuple[int, int], x: Any) -> Any:
    return x[first : first + math.prod(shape)].reshape(*shape, *x.shape[1:])


def _flattened(x: Any) -> Any:
    return jnp.reshape(x, (math.prod(x.shape[:2]), *x.shape[2:]))


class Stretch(NamedTuple):
    """Successive years with the same weeks and the same number of slots."""

    year: int
    slots: int
    repeats: int


@partial(jax.jit, static_argnames="plan")
def run_years(
    biology: Any,
    years: tuple[Year, ...],
    observe: Observer | None,
    plan: tuple[tuple[Stretch, ...], int, int, Devices],
    start: State | None = None,
) -> tuple[State, Any]:
    """A whole run as one program. The plan ends with its first step, cells and devices."""
    stretches, first_step, n_cells, devices = plan
    state = start or initial_state(biology, n_cells, first_step, stretches[0].slots)
    weeks, parts = [year.weeks() for year in years], []
    for year, slots, repeats in stretches:
        if slots != len(state.surface.age):
            state = with_slots(merge_oldest(state, biology.structure), slots)
        state = shard_cohorts(state, devices)
        state, part = rollout(biology, state, weeks[year], repeats=repeats, observe=observe)
        parts.append(part)
    return state, jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)
