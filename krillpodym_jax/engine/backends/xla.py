"""Helpers that keep the loop over (cell, cohort) vectorised, and the passes over it few."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

# Slots come in multiples of this, so that every cell's cohorts fill whole vector registers.
VECTOR_LANES = 16

# The `checkpoint_name` of a result that a reverse pass keeps, since it is dear to recompute.
WORTH_KEEPING = "worth keeping"

# (2^f − 1) / f from f = −½ to ½, interpolated at Chebyshev's points. The lowest power is first.
_POWER_SERIES = (0.69314718, 0.24022349, 0.05550381, 0.00966637, 0.00133813)


_SHORTCUTS: ContextVar[tuple[tuple[Any, Any], ...]] = ContextVar("shortcuts", default=())


@contextmanager
def shortcuts(*offers: tuple[Any, Any]) -> Iterator[None]:
    """While a step is traced, offer with each of these arrays a function that skips making it.

    Equations then read as one operation after another, and still run as one kernel. The compiler
    drops an array that nothing else uses.
    """
    token = _SHORTCUTS.set(offers)
    try:
        yield
    finally:
        _SHORTCUTS.reset(token)


def shortcut_from(x: Any) -> Any:
    return next((shortcut for array, shortcut in _SHORTCUTS.get() if array is x), None)


def platform() -> str:
    """The kind of device that new arrays go to, such as "cpu" or "gpu"."""
    chosen = jax.config.values["jax_default_device"]
    return jax.default_backend() if chosen is None else getattr(chosen, "platform", chosen)


def aligned_empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """A host array that starts at a multiple of 64 bytes, which a CPU device takes with no copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + 64, np.uint8)
    return memory[-memory.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def is_real(x: Any) -> bool:
    """Whether it holds floating numbers, and so can have a derivative."""
    return jnp.issubdtype(jnp.result_type(x), jnp.floating)


def dot(a: Array, b: Array) -> Array:
    """A product in full precision, which is not a GPU's default."""
    return jnp.dot(a, b, precision=jax.lax.Precision.HIGHEST)


def row_dots(a: Array, b: Array) -> Array:
    """The dot product of each row of `a` with the same row of `b`."""
    return jnp.einsum("rc,rc->r", a, b, precision=jax.lax.Precision.HIGHEST)


def stored(x: Array) -> Array:
    """`x` itself, written to memory here and not recomputed inside the loops that read it.

    XLA's CPU compiler folds even slices and transposes of a small table into the loop over the
    state, which then runs unvectorised and ten times slower. It drops optimisation barriers before
    it fuses, but it cannot see through a loop, so `x` is negated twice in one.
    """
    if platform() != "cpu":
        return x
    return jax.lax.fori_loop(0, 2, lambda _, y: -y, x)


def apart(compute: Callable[[], Array], always: Array) -> Array:
    """`stored` for an array as large as the state, which a gather would recompute for each entry.

    `always` is a condition that holds, but that the compiler cannot know to.
    """
    result = jax.eval_shape(compute)
    return jax.lax.cond(always, compute, lambda: jnp.full(result.shape, jnp.nan, result.dtype))


@jax.custom_jvp
def power_of_two(t: Array) -> Array:
    """2^t. In float32 on a CPU it takes half the instructions of XLA's, and is good to 3e-7."""
    if platform() != "cpu" or t.dtype != jnp.float32:
        return jnp.exp2(t)
    t = jnp.clip(t, -127, 128)  # which give 0 and infinity
    whole = jnp.round(t)
    fraction, series = t - whole, jnp.float32(_POWER_SERIES[-1])
    for coefficient in _POWER_SERIES[-2::-1]:
        series = series * fraction + coefficient
    # Adding 2²³ leaves a whole number in the lowest bits, from where it shifts into the exponent.
    bits = jax.lax.bitcast_convert_type(whole + (2**23 + 127), jnp.int32) << 23
    return (1 + series * fraction) * jax.lax.bitcast_convert_type(bits, jnp.float32)


power_of_two.defjvps(lambda dt, power, _: dt * power * math.log(2))


@jax.custom_jvp
def dot_when(needed: Array, x: Array, weights: Array) -> Array:
    """`x @ weights` if it is needed, else zeros, which saves a pass over the state."""
    return jax.lax.cond(needed, dot, lambda x, _: jnp.zeros(len(x), x.dtype), x, weights)


@dot_when.defjvp
def _dot_when_tangent(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # No branch here: transposed, this is an outer product that fuses with its neighbours.
    (needed, x, weights), (_, dx, d_weights) = primals, tangents
    return dot_when(*primals), dot(dx, stored(weights * needed)) + dot(x, d_weights * needed)
