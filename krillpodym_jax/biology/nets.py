"""What a research net keeps of each class."""

import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from krillpodym_jax.biology.krillpodym import JUVENILES, Krillpodym
from krillpodym_jax.core.thresholds import at_least

NET_LENGTH, NET_RANGE = 20.0, 5.0  # mm; our assumption


def netted(
    biology: Krillpodym, net_length: ArrayLike = NET_LENGTH, net_range: ArrayLike = NET_RANGE
) -> Float[Array, "classes 2"]:
    """What one krill of each class adds to a net's count, and to the sum of its lengths in mm.

    The net keeps half the post-larvae of `net_length`, and a quarter to three quarters over
    `net_range`.
    """
    lengths, postlarval = biology.class_lengths(), biology.parameters.class_stages >= JUVENILES
    kept = postlarval * at_least(lengths, net_length, net_range / jnp.log(9.0))
    return jnp.stack([kept, kept * lengths], axis=1)


def spread_over(
    lengths: Float[Array, " length"],
    log_numbers: Float[ArrayLike, " cohort"],
    means: Float[ArrayLike, " cohort"],
    sd: ArrayLike,
) -> Float[Array, " length"]:
    """ln of the numbers at each length, up to a constant, if a cohort's lengths are normal."""
    return logsumexp(log_numbers - ((lengths[:, None] - means) / sd) ** 2 / 2, axis=1)
