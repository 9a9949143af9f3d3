"""Many steps as a scan, with nested checkpoints so that its gradient fits in memory."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from krillpodym_jax.core.biology import Biology
from krillpodym_jax.core.kernels import WORTH_KEEPING
from krillpodym_jax.core.slots import BLOCK_STEPS
from krillpodym_jax.core.state import State, merge_oldest
from krillpodym_jax.core.step import Week, advance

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

    @partial(jax.checkpoint, policy=jax.checkpoint_policies.save_only_these_names(WORTH_KEEPING))
    def one_step(state: State, week: Week) -> tuple[State, Any]:
        state, record = advance(biology, state, week, mixing)
        return state, observe(biology, state, record) if observe else None

    @jax.checkpoint
    def one_block(state: State, weeks: Week) -> tuple[State, Any]:
        return jax.lax.scan(one_step, merge_oldest(state, biology.structure), weeks)

    def one_pass(state: State, _: None) -> tuple[State, Any]:
        return in_blocks(partial(jax.lax.scan, one_block), state, weeks)

    state, observed = jax.lax.scan(one_pass, state, length=repeats)
    return state, jax.tree.map(_flattened, observed)


def in_blocks(
    run: Callable[[Any, Week], tuple[Any, Any]], state: Any, weeks: Week
) -> tuple[Any, Any]:
    """`run` over whole blocks of steps, and then over one block of those that are left.

    It takes arrays on (block, step) and gives its observations so. They are returned by step.
    """
    whole, left = divmod(len(weeks.spawns), BLOCK_STEPS)
    parts = []
    for first, shape in ((0, (whole, BLOCK_STEPS)), (whole * BLOCK_STEPS, (1, left))):
        if 0 not in shape:
            state, part = run(state, jax.tree.map(partial(_blocks, first, shape), weeks))
            parts.append(jax.tree.map(_flattened, part))
    return state, jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)


def _blocks(first: int, shape: tuple[int, int], x: Any) -> Any:
    return x[first : first + math.prod(shape)].reshape(*shape, *x.shape[1:])


def _flattened(x: Any) -> Any:
    return jnp.reshape(x, (math.prod(x.shape[:2]), *x.shape[2:]))
