"""Thresholds that can be softened, since a hard one has no gradient."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float


def at_least(
    value: Float[ArrayLike, "..."], threshold: Float[ArrayLike, "..."], softness: ArrayLike
) -> Float[Array, "..."]:
    """1 where `value` ≥ `threshold`, else 0; or a logistic step of width `softness`, if not 0."""
    excess = jnp.subtract(value, threshold)
    soft = jnp.greater(softness, 0)
    return jnp.where(soft, jax.nn.sigmoid(excess / jnp.where(soft, softness, 1)), excess >= 0)


def at_most(
    value: Float[ArrayLike, "..."], threshold: Float[ArrayLike, "..."], softness: ArrayLike
) -> Float[Array, "..."]:
    """1 where `value` ≤ `threshold`, else 0, softened like `at_least`."""
    return at_least(threshold, value, softness)
