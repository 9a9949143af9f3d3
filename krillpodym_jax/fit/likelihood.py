"""The likelihood of net hauls, given the model's density where they were made.

The pattern. A block's true density is the model's times a log-normal factor, which all its hauls
share: a thousand hauls in one block say little more than fifty. The factor is nearer 1 if they are
from many seasons. A haul is empty with a chance that falls with that density and the size of the
net. Otherwise it is gamma-distributed, with the mean that makes all hauls average that density.

The level. A log-normal's mean lies in its far tail, and is wrong if that tail is. So the factor's
mean is left free, and the model's level rests on a quasi-likelihood of the plain mean of the
blocks, whose score is unbiased however the hauls are distributed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jax.scipy.stats import norm
from jaxtyping import Array, ArrayLike, Float
from scipy.special import ndtri

from krillpodym_jax.core.parameters import ParameterSet, parameter
from krillpodym_jax.fit.blocks import Catches, HaulBlocks

_NODES = 96
_REACH = 12.0  # of the quadrature, in ln density on either side of the hauls' mean
_FINEST_LEVEL = 0.02  # no mean of hauls is trusted to a smaller relative error


class HaulParameters(ParameterSet):
    """How hauls scatter about the model. None of these changes a run."""

    catchability: float = parameter(1.0, "1", 1e-4, 1e4, "Hauls' mean over the model's density")
    background: float = parameter(
        0.1, "m-2", 1e-4, 100, "Density that hauls find where the model has none"
    )
    block_spread: float = parameter(1.5, "1", 0.3, 5, "Lasting SD of a block's ln density")
    season_spread: float = parameter(1.0, "1", 0, 5, "Its SD from season to season")
    block_mean: float = parameter(1.0, "1", 1e-4, 1e4, "Mean of the blocks' log-normal factor")
    haul_shape: float = parameter(0.5, "1", 0.02, 50, "Gamma shape of the hauls with krill")
    encounters: float = parameter(2.0, "1", 1e-2, 1e3, "Swarms that a 4 m² net meets, at most")
    half_density: float = parameter(1.0, "m-2", 1e-4, 1e4, "Density at which it meets half as many")
    mouth_exponent: float = parameter(0.5, "1", -1, 3, "Their rise with its mouth, as a power")


class Evidence(NamedTuple):
    """The catches, their means by block, and a quadrature over each block's true density."""

    catches: Catches
    observed: Float[np.ndarray, " block"]
    seasons: Float[np.ndarray, " block"]
    nodes: Float[np.ndarray, "block node"]  # ln density
    log_widths: Float[np.ndarray, "block node"]

    @classmethod
    def of(cls, blocks: HaulBlocks) -> "Evidence":
        # Nodes crowd about the hauls' mean, as closely as their number pins the density down.
        finest = 2 / np.sqrt(blocks.n_hauls[:, None])
        spacing = 2 * np.arcsinh(_REACH / finest) / (_NODES - 1)
        even = spacing * (np.arange(_NODES) - (_NODES - 1) / 2)
        centre = np.log(np.where(blocks.observed > 0, blocks.observed, 0.02))[:, None]
        nodes, widths = centre + finest * np.sinh(even), finest * np.cosh(even) * spacing
        return cls(blocks.catches(), blocks.observed, blocks.seasons, nodes, np.log(widths))


def expected_density(modelled: Float[ArrayLike, " block"], p: HaulParameters) -> Array:
    """The mean of hauls, per m², where the model has this density."""
    return p.catchability * jnp.asarray(modelled) + p.background


def swarms_met(log_density: ArrayLike, log_mouth: ArrayLike, p: HaulParameters) -> Array:
    """The mean of a Poisson number: a haul is empty with the chance exp(−this)."""
    # Few krill mean few swarms; beyond that, more krill mean larger swarms.
    share = jax.nn.sigmoid(log_density - jnp.log(p.half_density))
    return p.encounters * share * jnp.exp(p.mouth_exponent * log_mouth)


def _log_factor(seasons: Float[ArrayLike, "*shape"], p: HaulParameters) -> tuple[Array, Array]:
    """The mean and SD of the logarithm of the factor of a block sampled in so many seasons."""
    variance = p.block_spread**2 + p.season_spread**2 / jnp.asarray(seasons)
    return jnp.log(p.block_mean) - variance / 2, jnp.sqrt(variance)


def log_likelihoods(
    p: HaulParameters, modelled: Float[ArrayLike, " block"], evidence: Evidence
) -> Float[Array, " block"]:
    """Each block's log-likelihood, for the model's post-larval krill per m² at its hauls."""
    block, nodes = evidence.catches.block, jnp.asarray(evidence.nodes)
    log_mouth, empty, full, total, log_total = (x[:, None] for x in evidence.catches[1:])
    swarms = swarms_met(nodes[block], log_mouth, p)
    log_full = jnp.log(-jnp.expm1(-swarms))
    shape = p.haul_shape
    log_rate = jnp.log(shape) + log_full - nodes[block]
    gamma = full * (shape * log_rate - gammaln(shape)) + (shape - 1) * log_total
    hauls = full * log_full - empty * swarms + gamma - total * jnp.exp(log_rate)
    centre, spread = _log_factor(evidence.seasons, p)
    median = jnp.log(expected_density(modelled, p)) + centre
    factor = norm.logpdf(nodes, median[:, None], spread[:, None]) + evidence.log_widths
    return jax.nn.logsumexp(jax.ops.segment_sum(hauls, block, len(nodes)) + factor, axis=1)


def level_precision(observed: Float[ArrayLike, " block"], counted: Array | np.ndarray) -> Array:
    """One over the squared relative standard error of the mean of the counted blocks."""
    total = counted @ observed
    scatter = counted @ (observed - total / counted.sum()) ** 2
    return 1 / jnp.maximum(scatter / total**2, _FINEST_LEVEL**2)


def level_loss(
    p: HaulParameters, modelled: Array, observed: Float[ArrayLike, " block"], counted: Array
) -> Float[Array, ""]:
    """Minus the gamma quasi-likelihood of the counted blocks' mean; 0 where the model has it."""
    ratio = (counted @ observed) / (counted @ expected_density(modelled, p))
    return level_precision(observed, counted) * (ratio - 1 - jnp.log(ratio))


def factor_quantiles(shares: np.ndarray, seasons: np.ndarray, p: HaulParameters) -> np.ndarray:
    """The factors that these shares of blocks, sampled in so many seasons, lie below."""
    centre, spread = map(np.asarray, _log_factor(seasons, p))
    return np.exp(centre + spread * ndtri(shares))


def draw_hauls(
    modelled: Float[np.ndarray, " block"],
    blocks: HaulBlocks,
    p: HaulParameters,
    random: np.random.Generator,
) -> Float[np.ndarray, " haul"]:
    """Densities for the same hauls, drawn at random from this likelihood."""
    factor = factor_quantiles(random.random(len(blocks)), blocks.seasons, p)
    density = (np.asarray(expected_density(modelled, p)) * factor)[blocks.of_haul]
    full = -np.expm1(-np.asarray(swarms_met(np.log(density), blocks.log_mouth, p)))
    caught = random.gamma(p.haul_shape, density / full / p.haul_shape)
    return np.where(random.random(len(full)) < full, caught, 0.0)
