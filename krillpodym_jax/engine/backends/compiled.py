"""The kernel's two handlers as JAX calls. `propagator.py` says what they compute."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from krillpodym_jax.core.cores import workers
from krillpodym_jax.engine.backends.choice import has_kernel
from krillpodym_jax.engine.backends.xla import VECTOR_LANES

_MOST_SLOTS, _MOST_TERMS, _MOST_WIDTH = 4096, 32, 16  # as in the kernel
_WORTH_A_THREAD = 80_000  # cells × slots


def suits(x: Array, course: Any) -> bool:
    """Whether the kernel can do this work."""
    slots, stages = x.shape[1], (course.first, course.second)
    return (
        x.dtype == jnp.float32
        and slots % VECTOR_LANES == 0
        and slots <= _MOST_SLOTS
        and course.removal is None
        and all(stage.factor.shape[1] <= _MOST_TERMS for stage in stages)
        and has_kernel()
        and jax.device_count("cpu") == 1
    )


def follow(
    matrices: Any, x: Array, course: Any, rows: int, keep: bool, tally: Any = None
) -> tuple[Array, Array, Array, Array]:
    """The last state, the sums, each step's first survivors if kept, and the tally by group."""
    steps, (n_cells, slots) = len(course.week), x.shape
    group, area, shares = tally or (jnp.zeros(0, jnp.int32), jnp.zeros(0), jnp.zeros(0))
    shapes = [(rows, n_cells), (steps * keep, *x.shape), (_threads(x), len(shares), slots)]
    exchange = matrices.exchange
    operands = [*_operands(matrices.rows, exchange, exchange and exchange.weight, course), x]
    end, sums, trail, tallied = _call("follow", x, steps > 1, shapes, *operands, group, area)
    return end, sums, trail, tallied.sum(axis=0)


def follow_back(
    matrices: Any, course: Any, trail: Array, of_end: Array, of_sums: Array, wanted: Sequence[bool]
) -> tuple[Array, list[Any]]:
    """The worth of the first state, of `joining`, and of each stage's first three arrays.

    Those seven are None unless `wanted`.
    """
    threads, exchange, shapes = _threads(of_end), matrices.exchange, [course.joining.shape]
    for factor, *by_slot, _ in (course.first, course.second):
        shapes += [factor.shape, *((threads * len(x), *x.shape[1:]) for x in by_slot)]
    shapes = [shape if want else (0,) for shape, want in zip(shapes, wanted, strict=True)]
    operands = _operands(matrices.transposed, exchange, exchange and exchange.back, course)
    of_x, *worth = _call("follow_back", of_end, True, shapes, *operands, of_end, of_sums, trail)
    for k in (k for k in (2, 3, 5, 6) if wanted[k]):  # each thread has summed its own cells
        worth[k] = worth[k].reshape(threads, len(course.week), *worth[k].shape[1:]).sum(axis=0)
    return of_x, [x if want else None for x, want in zip(worth, wanted, strict=True)]


def _operands(rows: Any, exchange: Any, taken: Any, course: Any) -> list[Array]:
    assert rows.column.shape[1] <= _MOST_WIDTH, "a table is never laid out wider"
    none = jnp.zeros((len(rows.column), 0))
    mixing = (exchange.partner, exchange.weight, taken) if exchange else (none, none, none)
    by_step = course.matrix_row, course.week, course.joining, course.joins, course.share
    return [*rows, *mixing, *by_step, *course.first, *course.second]


def _threads(x: Array) -> int:
    return max(1, min(workers(), math.prod(x.shape) // _WORTH_A_THREAD))


def _call(name: str, x: Array, spare: bool, shapes: list[Any], *operands: Array) -> list[Array]:
    shapes = [x.shape, x.shape if spare else (0,), (_threads(x),), *shapes]
    results = [jax.ShapeDtypeStruct(shape, jnp.float32) for shape in shapes]
    call = jax.ffi.ffi_call(f"krillpodym_{name}", results, vmap_method="sequential")
    end, _, _, *rest = call(*operands)
    return [end, *rest]
