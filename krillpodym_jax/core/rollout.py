"""Many steps as a scan, with nested checkpoints so that its gradient fits in memory."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from krillpodym_jax.core.biology import Biology
from krillpodym_jax.core.state import State
from krillpodym_jax.core.step import Week, step

Observer = Callable[[Biology, State, Any], Any]

# The reverse pass keeps one state for each block, and one for each step of the block in hand.
BLOCK_STEPS = 26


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
    """
    steps = len(weeks.spawns)
    block = max(n for n in range(1, BLOCK_STEPS + 1) if steps % n == 0)

    @jax.checkpoint
    def one_step(state: State, week: Week) -> tuple[State, Any]:
        state, record = step(biology, state, week, mixing)
        return state, observe(biology, state, record) if observe else None

    @jax.checkpoint
    def one_block(state: State, weeks: Week) -> tuple[State, Any]:
        return jax.lax.scan(one_step, state, weeks)

    def one_pass(state: State, _: None) -> tuple[State, Any]:
        blocks = jax.tree.map(lambda x: x.reshape(-1, block, *x.shape[1:]), weeks)
        return jax.lax.scan(one_block, state, blocks)

    state, observed = jax.lax.scan(one_pass, state, length=repeats)
    return state, jax.tree.map(
        lambda x: jnp.reshape(x, (math.prod(x.shape[:3]), *x.shape[3:])), observed
    )
