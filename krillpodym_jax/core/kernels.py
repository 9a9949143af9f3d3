"""Helpers that keep the loop over (cell, cohort) vectorised, and the passes over it few."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

# Slots come in multiples of this, so that every cell's cohorts fill whole vector registers.
VECTOR_LANES = 8

# The `checkpoint_name` of a small result that would cost a pass over the state to recompute.
WORTH_KEEPING = "worth keeping"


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
    if jax.default_backend() != "cpu":
        return x
    return jax.lax.fori_loop(0, 2, lambda _, y: -y, x)


@jax.custom_jvp
def dot_when(needed: Array, x: Array, weights: Array) -> Array:
    """`x @ weights` if it is needed, else zeros, which saves a pass over the state."""
    return jax.lax.cond(needed, dot, lambda x, _: jnp.zeros(len(x), x.dtype), x, weights)


@dot_when.defjvp
def _dot_when_tangent(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # No branch here: transposed, this is an outer product that fuses with its neighbours.
    (needed, x, weights), (_, dx, d_weights) = primals, tangents
    return dot_when(*primals), dot(dx, stored(weights * needed)) + dot(x, d_weights * needed)
