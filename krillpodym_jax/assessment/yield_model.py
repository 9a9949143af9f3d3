"""The Grym (Constable and de la Mare 1996): one area's year classes under a constant catch.

Within a year, N(t) = N(0) exp(−M t − F Φ(t)), where Φ is the integral of effort times selectivity.
A class's yield, spawning stock and survival are smooth in F, so each trial holds them as
polynomials, and the daily integrals are done once and not for every year and catch.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev, polynomial

from krillpodym_jax._errors import InputError
from krillpodym_jax.assessment.parameters import YieldParameters, ramp
from krillpodym_jax.assessment.recruits import Recruitment, log_recruits, polynomial_at
from krillpodym_jax.core.clock import DAYS_PER_YEAR
from krillpodym_jax.engine.backends.xla import dot, stored

UNFISHED_STATES = 1000  # whose median spawning stock is a trial's SSB0
_BATCH = 250  # trials
_DAYS = np.arange(DAYS_PER_YEAR + 1)
_NODES = chebyshev.chebpts1(8)  # of 2 F / (largest F) − 1
_NEWTON_STEPS = 6


class Year(NamedTuple):
    """What one krill of each class on 1 October gives, as polynomials, the highest power first."""

    catch: Float[Array, "power age trial"]  # g, over F
    spawning: Float[Array, "power age trial"]  # g
    survival: Float[Array, "power age trial"]
    surveyed: Float[Array, "age trial"]  # g, with no fishing


class Trials(NamedTuple):
    """All that is drawn. Every harvest rate meets the same draws."""

    year: Year
    start: Float[Array, "age trial"]  # numbers in year 0
    recruits: Float[Array, "year trial"]
    surveyed: Float[Array, " trial"]  # B0, with the survey's error
    unfished: Float[Array, " trial"]  # SSB0


def lengths(p: YieldParameters) -> Float[Array, "age day"]:
    """Each class's length in mm on each day from 1 October."""
    age = np.arange(1, p.age_classes + 1)[:, None] + (_DAYS - p.growth_first_day) / DAYS_PER_YEAR
    season = (p.growth_last_day - p.growth_first_day) / DAYS_PER_YEAR
    summers = np.floor(age) + np.minimum(age % 1 / season, 1)
    return p.length_max * jnp.maximum(-jnp.expm1(-p.growth_rate * (summers - p.growth_origin)), 0)


def _mean_over(first: int, last: int) -> Float[np.ndarray, " day"]:
    """The trapezium rule's weights for a mean over these days."""
    return (np.clip(_DAYS + 0.5, first, last) - np.clip(_DAYS - 0.5, first, last)) / (last - first)


def year_of(
    p: YieldParameters,
    mortality: Float[Array, " trial"],
    maturity_length: Float[Array, " trial"],
    selected_length: Float[Array, " trial"],
) -> Year:
    length = lengths(p)[:, None]
    natural = jnp.exp(-mortality[:, None] * (_DAYS / DAYS_PER_YEAR))
    biomass = p.weight_coefficient * length**p.weight_exponent * natural  # (age, trial, day)
    mature = biomass * ramp(length, maturity_length[:, None], p.maturity_range)
    effort = (p.fishing_first_day <= _DAYS) & (p.fishing_last_day >= _DAYS)
    fished = effort / effort.mean() * ramp(length, selected_length[:, None], p.selectivity_range)
    exposure = (jnp.cumsum(fished, axis=-1) - (fished + fished[..., :1]) / 2) / DAYS_PER_YEAR

    def at(node: Array) -> Array:
        left = jnp.exp(-p.max_fishing_mortality * (node + 1) / 2 * exposure)
        catch = dot(fished * biomass * left, jnp.asarray(_mean_over(0, DAYS_PER_YEAR)))
        season = jnp.asarray(_mean_over(p.spawning_first_day, p.spawning_last_day))
        return jnp.stack([catch, dot(mature * left, season), natural[:, -1] * left[..., -1]])

    fit = np.linalg.inv(polynomial.polyvander(_NODES, len(_NODES) - 1))[::-1]
    values = jax.lax.map(at, jnp.asarray(_NODES))
    catch, spawning, survival = jnp.einsum("pn,nqat->qpat", fit, values, precision="highest")
    survey = jnp.asarray(_mean_over(p.survey_first_day, p.survey_last_day))
    return Year(catch, spawning, survival, dot(biomass, survey))


def survey_errors(p: YieldParameters, scores: Array) -> Array:
    """Lognormal factors with a mean of 1, from standard normal scores."""
    return jnp.exp(p.survey_error * scores - p.survey_error**2 / 2)


def draw_trials(p: YieldParameters, recruitment: Recruitment, seed: int) -> Trials:
    random, batches = np.random.default_rng([seed, 1]), []
    draws = p.age_classes * (UNFISHED_STATES + 1) + p.years + 1
    for first in range(0, p.trials, _BATCH):
        pairs = Recruitment(*np.take(recruitment, first + np.arange(_BATCH), axis=1, mode="wrap"))
        scores = random.standard_normal((draws, _BATCH), np.float32)
        batch = jax.device_get(_batch(p, pairs, random.random((2, _BATCH)), scores))
        # NumPy finds a median without sorting, and so many times faster than XLA.
        batches.append(batch._replace(unfished=np.median(batch.unfished, axis=0)))
    trials = jax.tree.map(lambda *x: np.concatenate(x, axis=-1)[..., : p.trials], *batches)
    if not (trials.unfished > 0).all():
        raise InputError(
            f"In some trials no krill is mature: the oldest reach {lengths(p).max():.1f} mm. "
            "Lower maturity_high, or check the growth."
        )
    return jax.tree.map(jnp.asarray, trials)


@jax.jit
def _batch(
    p: YieldParameters,
    recruitment: Recruitment,
    uniform: Float[Array, "2 trial"],
    scores: Float[Array, "draw trial"],
) -> Trials:
    """Trials whose `unfished` is still the spawning stock of every unfished state."""
    ages = p.age_classes
    year = year_of(
        p,
        recruitment.mortality,
        p.maturity_low + (p.maturity_high - p.maturity_low) * uniform[0],
        p.selectivity_low + (p.selectivity_high - p.selectivity_low) * uniform[1],
    )
    recruits = stored(jnp.exp(log_recruits(recruitment, scores, ages)))
    error, first, later = survey_errors(p, scores[0]), *jnp.split(recruits[1:], [ages])
    alive = jnp.exp(-jnp.arange(ages)[:, None] * recruitment.mortality)
    states = later[p.years :].reshape(ages, UNFISHED_STATES, -1)
    unfished: Any = sum(states * stored(alive * polynomial_at(year.spawning, -1.0))[:, None])
    surveyed = (first * alive * year.surveyed).sum(axis=0) * error
    return Trials(year, first * alive, later[: p.years], surveyed, unfished)


@jax.jit
def project(p: YieldParameters, trials: Trials, gamma: float) -> Float[Array, "year trial"]:
    """The spawning stock from year 0, which is unfished, under a yearly catch of γ B0."""
    year, threshold = trials.year, p.recruitment_threshold * trials.unfished

    def through(numbers: Array, x: Array | float) -> tuple[Array, Array]:
        spawning = (numbers * polynomial_at(year.spawning, x)).sum(axis=0)
        return numbers * polynomial_at(year.survival, x), spawning

    def one_year(last: tuple[Array, Array], draw: Array) -> tuple[tuple[Array, Array], Array]:
        survivors, spawning = last
        recruits = draw * jnp.where(spawning < threshold, spawning / threshold, 1)
        numbers = jnp.concatenate([recruits[None], survivors[:-1]])
        per_effort = (year.catch * numbers).sum(axis=1) * p.max_fishing_mortality
        end = through(numbers, 2 * _effort(per_effort, gamma * trials.surveyed) - 1)
        return end, end[1]

    first = through(trials.start, -1.0)
    return jnp.vstack([first[1], jax.lax.scan(one_year, first, trials.recruits)[1]])


def _effort(per_effort: Float[Array, "power trial"], wanted: Array) -> Float[Array, " trial"]:
    """The share of the largest F that yields the wanted catch, or 1 if that yields too little.

    The yield is concave in F, so Newton's method climbs to it from 0 without overshooting.
    """

    def improve(_: int, share: Array) -> Array:
        catch = partial(jax.jvp, lambda share: share * polynomial_at(per_effort, 2 * share - 1))
        landed, slope = catch((share,), (jnp.ones_like(share),))
        return jnp.clip(share + (wanted - landed) / jnp.maximum(slope, 1e-30), 0, 1)

    return jax.lax.fori_loop(0, _NEWTON_STEPS, improve, jnp.zeros_like(wanted))
