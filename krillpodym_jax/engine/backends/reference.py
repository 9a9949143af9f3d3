"""Survival through one step, exp(−Σₖ fₖ mₖ), arranged for speed.

Each term of the hazard is a factor f by cell times a factor m by slot. KRILLPODYM has one for
each stage: the habitat multiplier, and a mortality that is 0 but for that stage's slots.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float

from krillpodym_jax.engine.backends.xla import (
    VECTOR_LANES,
    WORTH_KEEPING,
    dot,
    platform,
    power_of_two,
    shortcut_from,
    stored,
)

# The hazard's worth is summed twice, so a CPU makes it in tiles of cells that stay in its cache.
_TILE = 4096


def survival(
    multiplier: Float[Array, "term cell"], mortality: Float[Array, "term slot"]
) -> Float[Array, "cell slot"]:
    halvings = mortality / -math.log(2)
    # The sum is written out term by term so that it fuses with the transport before it.
    if mortality.shape[1] >= VECTOR_LANES:
        terms = [f[:, None] * m for f, m in zip(multiplier, stored(halvings), strict=True)]
        return power_of_two(sum(terms[1:], terms[0]))
    # Too few slots to fill a vector: run along the cells instead.
    return stored(power_of_two(dot(stored(halvings.T), multiplier))).T


def surviving(
    x: Float[Array, "cell slot"],
    multiplier: Float[Array, "term cell"],
    mortality: Float[Array, "term slot"],
) -> Float[Array, "cell slot"]:
    """What is left of amounts x. If they have just been moved, the two are done in one pass."""
    with_transport = shortcut_from(x)
    if with_transport:
        return with_transport(multiplier, mortality)
    return _surviving(x, multiplier, mortality)


@jax.custom_jvp
def _surviving(x: Array, multiplier: Array, mortality: Array) -> Array:
    return x * survival(multiplier, mortality)


@_surviving.defjvp
def _surviving_tangent(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # As products, the reverse pass reads the state twice and not once for each term. It needs
    # the survivors and not x, so the week's transport is not done again.
    (_, multiplier, mortality), (dx, d_multiplier, d_mortality) = primals, tangents
    left = checkpoint_name(_surviving(*primals), WORTH_KEEPING)
    d_hazard = dot(stored(d_multiplier.T), mortality) + dot(multiplier.T, stored(d_mortality))
    return left, dx * survival(multiplier, mortality) - left * d_hazard


def hazard_worth(
    left: Float[Array, "cell slot"],
    worth: Float[Array, "cell slot"],
    multiplier: Float[Array, "term cell"],
    mortality: Float[Array, "term slot"],
) -> tuple[Float[Array, "term cell"], Float[Array, "term slot"]]:
    """The worth of the hazard's two factors, from the survivors and their own worth."""
    n_cells, by_slot = len(left), stored(mortality.T)
    tiles = -(-n_cells // _TILE) if platform() == "cpu" else 1
    size = -(-n_cells // tiles)

    def one_tile(sums: tuple[Array, Array], tile: Array) -> tuple[tuple[Array, Array], None]:
        # The last tile reaches back into the one before it, whose cells must not count twice.
        start = jnp.minimum(tile * size, n_cells - size)
        is_new = start + jnp.arange(size) >= tile * size

        def part(array: Array, axis: int = 0) -> Array:
            return jax.lax.dynamic_slice_in_dim(array, start, size, axis)

        product = part(left) * part(worth)
        by_cell = jax.lax.dynamic_update_slice_in_dim(sums[0], dot(product, by_slot), start, 0)
        return (by_cell, sums[1] + dot(part(multiplier, 1) * is_new, product)), None

    zeros = jnp.zeros_like(multiplier.T), jnp.zeros_like(mortality)
    (by_cell, by_term), _ = jax.lax.scan(one_tile, zeros, jnp.arange(tiles))
    return -by_cell.T, -by_term
