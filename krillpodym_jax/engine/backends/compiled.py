"""The kernel's two handlers as JAX calls. `propagator.py` says what they compute."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from krillpodym_jax.core.cores import workers
from krillpodym_jax.engine.backends.choice import has_kernel
from krillpodym_jax.engine.backends.matrix import Matrix
from krillpodym_jax.engine.backends.schedule import Hazard, Schedule, Sums
from krillpodym_jax.engine.backends.xla import VECTOR_LANES

_MOST_SLOTS, _MOST_TERMS, _MOST_WIDTH = 4096, 32, 16  # as in the kernel
_WORTH_A_THREAD = 80_000  # cells × slots


def suits(matrices: Any, x: Array, schedule: Schedule) -> bool:
    """Whether the kernel can do this work."""
    slots, hazards = x.shape[1], (schedule.natural, schedule.removals, schedule.added)
    return (
        (
            any(hazard.terms for hazard in hazards)
            if matrices is None
            else isinstance(matrices, Matrix) and not matrices.diffusion
        )
        and x.dtype == jnp.float32
        and slots % VECTOR_LANES == 0
        and slots <= _MOST_SLOTS
        and all(hazard.terms <= _MOST_TERMS for hazard in hazards)
        and has_kernel()
        and jax.device_count("cpu") == 1
    )


def forward(
    matrices: Matrix | None, x: Array, schedule: Schedule, rows: int, keep: bool, tally: Any = None
) -> tuple[Array, Array, Array, Array]:
    """The last state, the sums, each step's natural survivors if kept, and the tally by group."""
    steps, (n_cells, slots) = len(schedule.week), x.shape
    group, area, shares = tally or (jnp.zeros(0, jnp.int32), jnp.zeros(0), jnp.zeros(0))
    shapes = [(rows, n_cells), (steps * keep, *x.shape), (_threads(x), len(shares), slots)]
    operands = [*_operands(matrices, schedule, back=False), x]
    end, sums, trail, tallied = _call("follow", x, steps > 1, shapes, *operands, group, area)
    return end, sums, trail, tallied.sum(axis=0)


def adjoint(
    matrices: Matrix | None, schedule: Schedule, trail: Array, of_results: Any, wanted: Any
) -> tuple[Array, Any]:
    """The cotangents of the first state and of the schedule, from those of the last and the sums.

    `wanted` is a schedule of booleans. The cotangent of an array that is not wanted is None.
    """

    def floats(s: Any, none: Any) -> list[Any]:
        first = s.arrivals, *s.natural, s.census.weights
        return [*first, *s.removals, none, *s.added, s.totals.weights]

    (of_end, of_sums), want = of_results, floats(wanted, False)
    threads = _threads(of_end)
    shapes = [
        x.shape if k in (0, 1, 4, 7) else (threads * len(x), *x.shape[1:])
        for k, x in enumerate(floats(schedule, jnp.zeros(0)))
    ]
    shapes = [shape if w else (0,) for shape, w in zip(shapes, want, strict=True)]
    operands = _operands(matrices, schedule, back=True)
    of_x, *of = _call("follow_back", of_end, True, shapes, *operands, of_end, of_sums, trail)
    for k in (k for k in (2, 3, 5, 8, 9) if want[k]):  # each thread has summed its own cells
        of[k] = of[k].reshape(threads, len(schedule.week), *of[k].shape[1:]).sum(axis=0)
    zeros = jax.tree.map(lambda x, w: jnp.zeros_like(x) if w else None, schedule, wanted)
    of = [x if w else None for x, w in zip(of, want, strict=True)]
    return of_x, zeros._replace(
        arrivals=of[0],
        natural=Hazard(*of[1:3]),
        census=Sums(of[3], None),
        removals=Hazard(*of[4:6]),
        added=Hazard(*of[7:9]),
        totals=Sums(of[9], None),
    )


def _operands(matrices: Any, s: Schedule, back: bool) -> list[Array]:
    none = jnp.zeros((1, 0))
    rows, mixing = [none] * 6, [none] * 3
    if matrices is not None:
        rows = matrices.transposed if back else matrices.rows
        if eddies := matrices.eddies:
            mixing = [eddies.partner, eddies.weight, eddies.back if back else eddies.weight]
    assert rows[0].shape[1] <= _MOST_WIDTH, "a table is never laid out wider"
    hazards = *s.natural, *s.census, *s.removals, none, none, *s.added, *s.totals
    return [*rows, *mixing, *s[:5], *hazards]


def _threads(x: Array) -> int:
    return max(1, min(workers(), math.prod(x.shape) // _WORTH_A_THREAD))


def _call(name: str, x: Array, spare: bool, shapes: list[Any], *operands: Array) -> list[Array]:
    shapes = [x.shape, x.shape if spare else (0,), (_threads(x),), *shapes]
    results = [jax.ShapeDtypeStruct(shape, jnp.float32) for shape in shapes]
    call = jax.ffi.ffi_call(f"krillpodym_{name}", results, vmap_method="sequential")
    end, _, _, *rest = call(*operands)
    return [end, *rest]
