"""The likelihood of net hauls, given the model's density where they were made.

The pattern. A block's true density is the model's times a log-normal factor, which all its hauls
share: a thousand hauls in one block say little more than fifty. Each season multiplies that by a
factor of its own, which the hauls of that visit share. A haul is empty with a chance that falls
with the visit's density and the size of the net. Otherwise it is log-normal, with the mean that
makes all hauls average that density. Both factors are integrated out.

The level. A log-normal's mean lies in its far tail, and is wrong if that tail is. So the mean of
the blocks' factor is left free, and the model's level rests on a quasi-likelihood of the plain mean
of the blocks, whose score is unbiased however the hauls are distributed.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, ArrayLike, Float
from scipy.special import ndtri

from krillpodym_jax._errors import InputError
from krillpodym_jax.calibration.data import Catches, HaulBlocks
from krillpodym_jax.core.grid import Grid
from krillpodym_jax.core.parameters import ParameterSet, parameter
from krillpodym_jax.engine.backends.xla import dot
from krillpodym_jax.surveys.hauls import Hauls, place_hauls

# The integrals are sums over even steps in ln density. No spread may be finer than a step.
_STEP, _LOWEST, _HEADROOM = 0.2, -15.0, 4.0
_FINEST_LEVEL = 0.02  # no mean of hauls is trusted to a smaller relative error
_DRAWS = 100


class HaulParameters(ParameterSet):
    """How hauls scatter about the model. None of these changes a run."""

    catchability: float = parameter(1.0, "1", 1e-4, 1e4, "Hauls' mean over the model's density")
    background: float = parameter(
        0.1, "m-2", 1e-4, 100, "Density that hauls find where the model has none"
    )
    block_spread: float = parameter(1.0, "1", _STEP, 5, "Lasting SD of a block's ln density")
    season_spread: float = parameter(1.0, "1", _STEP, 5, "Its SD from season to season")
    block_mean: float = parameter(1.0, "1", 1e-4, 1e4, "Mean of the blocks' log-normal factor")
    haul_spread: float = parameter(2.0, "1", _STEP, 5, "SD of ln density among hauls with krill")
    encounters: float = parameter(2.0, "1", 1e-2, 1e3, "Swarms that a 4 m² net meets, at most")
    half_density: float = parameter(5.0, "m-2", 1e-4, 1e4, "Density at which it meets half as many")
    mouth_exponent: float = parameter(0.5, "1", -1, 3, "Their rise with its mouth, as a power")


class Evidence(NamedTuple):
    """The catches, their means by block, and the ln densities that the integrals are taken over.

    `least_error` is the smallest relative error with which the mean of the blocks is credited.
    """

    catches: Catches
    observed: Float[np.ndarray, " block"]
    nodes: Float[np.ndarray, " node"]
    least_error: float = _FINEST_LEVEL

    @classmethod
    def of(cls, blocks: HaulBlocks) -> "Evidence":
        highest = np.log(max(blocks.placed.hauls.density.max(), 1e4)) + _HEADROOM
        return cls(blocks.catches(), blocks.observed, np.arange(_LOWEST, np.ceil(highest), _STEP))


def expected_density(modelled: Float[ArrayLike, " block"], p: HaulParameters) -> Array:
    """The mean of hauls, per m², where the model has this density."""
    return p.catchability * jnp.asarray(modelled) + p.background


def swarms_met(log_density: ArrayLike, log_mouth: ArrayLike, p: HaulParameters) -> Array:
    """The mean of a Poisson number: a haul is empty with the chance exp(−this)."""
    # Few krill mean few swarms; beyond that, more krill mean larger swarms.
    share = jax.nn.sigmoid(log_density - jnp.log(p.half_density))
    return p.encounters * share * jnp.exp(p.mouth_exponent * log_mouth)


def log_likelihoods(
    p: HaulParameters, modelled: Float[ArrayLike, " block"], evidence: Evidence
) -> Float[Array, " block"]:
    """Each block's log-likelihood, for the model's post-larval krill per m² at its hauls."""
    nodes, visits = jnp.asarray(evidence.nodes), _visits(p, evidence)
    top = jax.lax.stop_gradient(visits.max(axis=1, keepdims=True))
    seasons = jax.nn.softmax(_log_normal(nodes[:, None], nodes, p.season_spread), axis=0)
    # Each visit's chance, given its block's lasting density. The floor is for underflow.
    chance = dot(jnp.exp(visits - top), seasons) + jnp.finfo(nodes.dtype).tiny ** 0.5
    blocks = jax.ops.segment_sum(
        jnp.log(chance) + top, evidence.catches.block_of_visit, len(evidence.observed)
    )
    log_mean = jnp.log(p.block_mean * expected_density(modelled, p))
    factor = _log_normal(nodes, log_mean[:, None], p.block_spread) + np.log(_STEP)
    return jax.nn.logsumexp(blocks + factor, axis=1)


def _visits(p: HaulParameters, evidence: Evidence) -> Float[Array, "visit node"]:
    """The log-likelihood of each visit's hauls, if its ln density were each of the nodes."""
    catches, nodes = evidence.catches, jnp.asarray(evidence.nodes)
    swarms = swarms_met(nodes, catches.log_mouths[:, None], p)
    log_full = jnp.log(-jnp.expm1(-swarms))
    swarms, log_full = swarms[catches.net], log_full[catches.net]
    empty, full, log_mean, scatter = (x[:, None] for x in catches.sums)
    caught = _log_normal(log_mean, nodes - log_full, p.haul_spread) - log_mean
    hauls = full * (log_full + caught) - scatter / (2 * p.haul_spread**2) - empty * swarms
    return jax.ops.segment_sum(hauls, catches.visit, len(catches.block_of_visit))


def _log_normal(log_x: ArrayLike, log_mean: ArrayLike, spread: float) -> Array:
    """The log density of ln x, for a log-normal x whose mean is exp(`log_mean`)."""
    return norm.logpdf(log_x, jnp.asarray(log_mean) - spread**2 / 2, spread)


def level_precision(evidence: Evidence, counted: Array | np.ndarray) -> Array:
    """One over the squared relative standard error of the mean of the counted blocks."""
    total = counted @ evidence.observed
    scatter = counted @ (evidence.observed - total / counted.sum()) ** 2
    return 1 / jnp.maximum(scatter / total**2, evidence.least_error**2)


def level_loss(
    p: HaulParameters, modelled: Array, evidence: Evidence, counted: Array
) -> Float[Array, ""]:
    """Minus the gamma quasi-likelihood of the counted blocks' mean; 0 where the model has it."""
    ratio = (counted @ evidence.observed) / (counted @ expected_density(modelled, p))
    return level_precision(evidence, counted) * (ratio - 1 - jnp.log(ratio))


def factor_quantiles(shares: np.ndarray, p: HaulParameters) -> np.ndarray:
    """The ratios of a visit's density to the expected one that these shares of visits lie below."""
    spread = np.hypot(p.block_spread, p.season_spread)
    return p.block_mean * np.exp(spread * ndtri(shares) - spread**2 / 2)


def draw_hauls(
    modelled: Float[np.ndarray, " block"],
    blocks: HaulBlocks,
    p: HaulParameters,
    random: np.random.Generator,
) -> Float[np.ndarray, " haul"]:
    """Densities for the same hauls, drawn at random from this likelihood."""

    def factors(spread: float, count: int) -> np.ndarray:
        return random.lognormal(-(spread**2) / 2, spread, count)

    block_of_visit, visit = blocks.visits()
    lasting = p.block_mean * np.asarray(expected_density(modelled, p))
    lasting *= factors(p.block_spread, len(blocks))
    density = (lasting[block_of_visit] * factors(p.season_spread, len(block_of_visit)))[visit]
    full = -np.expm1(-np.asarray(swarms_met(np.log(density), blocks.log_mouth, p)))
    caught = density / full * factors(p.haul_spread, len(full))
    return np.where(random.random(len(full)) < full, caught, 0.0)


def simulate_hauls(
    hauls: Hauls,
    grid: Grid,
    density: Float[np.ndarray, " cell"],
    scatter: HaulParameters | None = None,
    seed: int | np.random.Generator | None = None,
) -> Hauls:
    """The same hauls with made-up catches, to try whether `calibrate` finds known parameters.

    Args:
        hauls: Their places, seasons and nets are kept. Those off the grid's sea are refused.
        density: Post-larvae per m² in each sea cell of `grid`.
        scatter: How catches vary about that density.
        seed: Of the random draws, or a NumPy generator.
    """
    if np.shape(density) != (grid.n_cells,):
        raise InputError(
            f"density has the shape {np.shape(density)}, but the grid has {grid.n_cells} sea "
            "cells. Turn a map into cells with grid.to_cells."
        )
    blocks = HaulBlocks.gather(place_hauls(hauls, grid), grid)
    random = np.random.default_rng(seed)
    drawn = draw_hauls(blocks.sampling @ density, blocks, scatter or HaulParameters(), random)
    if len(drawn) != len(hauls):
        raise InputError(
            f"{len(hauls) - len(drawn)} of the hauls are not on the grid's sea. Leave them out."
        )
    return replace(hauls, density=drawn)


def drawn_level_error(
    modelled: Float[np.ndarray, " block"], blocks: HaulBlocks, p: HaulParameters
) -> float:
    """The SD of the logarithm of the blocks' mean, among surveys drawn from this likelihood.

    A survey that missed the largest swarms has both a low mean and a small scatter, so its own
    scatter understates its error just when that is greatest.
    """
    random, weights = np.random.default_rng(0), 1 / blocks.n_hauls[blocks.of_haul]
    sums = np.array([draw_hauls(modelled, blocks, p, random) @ weights for _ in range(_DRAWS)])
    caught = sums[sums > 0]
    return max(float(np.log(caught).std()) if caught.size else 0, _FINEST_LEVEL)
