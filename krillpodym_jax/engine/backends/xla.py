"""Ways round XLA's habits, which keep the loop over (cell, cohort) vectorised, and JAX helpers."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from krillpodym_jax.core.parameters import is_traced

# Slots come in multiples of this, so that every cell's cohorts fill whole vector registers.
VECTOR_LANES = 16

# The adjoint needs a step's survivors and their sums. It keeps those, and moves nothing again.
SURVIVORS = "survivors"
KEEP_SURVIVORS = jax.checkpoint_policies.save_only_these_names(SURVIVORS)

# (2^f − 1) / f from f = −½ to ½, interpolated at Chebyshev's points. The lowest power is first.
_POWER_SERIES = (0.69314718, 0.24022349, 0.05550381, 0.00966637, 0.00133813)


def platform() -> str:
    """The kind of device that new arrays go to, such as "cpu" or "gpu"."""
    chosen = jax.config.values["jax_default_device"]
    return jax.default_backend() if chosen is None else getattr(chosen, "platform", chosen)


def aligned_empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """A host array that starts at a multiple of 64 bytes, which a CPU device takes with no copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + 64, np.uint8)
    return memory[-memory.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def in_whole_vectors(x: Array) -> Array:
    """With zeros after its last axis's end, up to a multiple of `VECTOR_LANES`."""
    extra = -x.shape[-1] % VECTOR_LANES
    return jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, extra)]) if extra else x


def is_real(x: Any) -> bool:
    """Whether it holds floating numbers, and so can have a derivative."""
    return jnp.issubdtype(jnp.result_type(x), jnp.floating)


def dot(a: Array, b: Array) -> Array:
    """A product in full precision, which is not a GPU's default."""
    return jnp.dot(a, b, precision=jax.lax.Precision.HIGHEST)


def take(table: Array, index: Int[Array, "..."]) -> Array:
    """`table[index]` for indices known to be valid, without the checks that slow a fused loop."""
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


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
    zeros = jnp.zeros((len(x), *weights.shape[1:]), x.dtype)
    return jax.lax.cond(needed, lambda: dot(x, weights), lambda: zeros)


@dot_when.defjvp
def _dot_when_tangent(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # No branch here: transposed, this is an outer product that fuses with its neighbours.
    (needed, x, weights), (_, dx, d_weights) = primals, tangents
    return dot_when(*primals), dot(dx, stored(weights * needed)) + dot(x, d_weights * needed)


def on_gradient(tree: Any, action: Callable[[], None]) -> Any:
    """The same pytree. Differentiating by any of its leaves first calls `action`."""

    def tangent(primals: Any, tangents: Any) -> tuple[Any, Any]:
        action()
        return primals[0], tangents[0]

    identity = jax.custom_jvp(lambda x: x)
    identity.defjvp(tangent)
    return filled(identity(jax.tree.map(lambda x: x if is_traced(x) else None, tree)), tree)


def real_part(tree: Any) -> Any:
    """With None for the leaves that can have no derivative."""
    return jax.tree.map(lambda x: x if is_real(x) else None, tree)


def filled(part: Any, whole: Any) -> Any:
    """`part`, with the leaves of `whole` where it has None."""
    return jax.tree.map(
        lambda a, b: b if a is None else a, part, whole, is_leaf=lambda a: a is None
    )
