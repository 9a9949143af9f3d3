"""Recruitment that varies between years, and what surveys' proportions of recruits say of it.

With m = 1 / Σ exp(−iM) over the older classes and κ = (1 + m) / (CV² m), a year's recruits are
X / ((1 − X) m) for X from Beta(m (κ + 1), κ + 2). Their mean is 1.
"""

from functools import cache, lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.polynomial import chebyshev, polynomial
from scipy import special

from krillpodym_jax._errors import InputError
from krillpodym_jax.assessment.parameters import YieldParameters
from krillpodym_jax.engine.backends.compiling import quick_jit
from krillpodym_jax.engine.backends.xla import dot, stored

_LARGEST = 10.0  # of M and of CV
_TOLERANCE = 1e-6  # in the sum of the squared misfits of the mean and the standard deviation
# Shares of the tables drawn and of those solved. With fewer kept, no such surveys could be seen.
_LEAST_KEPT, _LEAST_SOLVED = 5e-4, 0.02
_POOL = 2**18  # simulated surveys, from which the tables take their rows
_SCREENED = (0.0, 0.1, 0.2, 0.35, 0.5, 0.7, 1.0, 1.4, 2.0, 3.0, 5.0, _LARGEST)  # values of M
_MARGIN = 0.003  # in the standard deviation, for the screen's interpolation
_BATCH, _ITERATIONS = 1024, 8
_WIDEST_SCORE = 5.0  # standard deviations; one draw in two million is clipped
_TERMS = (14, 12, 16)  # of the quantile function's series: in spread, in lean and in the score


class Recruitment(NamedTuple):
    """Natural mortality per year and the recruits' coefficient of variation, for each trial."""

    mortality: Float[Array, "*trial"]
    variation: Float[Array, "*trial"]


def log_recruits(
    recruitment: Recruitment, scores: Float[Array, "draw #trial"], classes: int
) -> Float[Array, "draw trial"]:
    """The logarithm of the recruits at the quantiles of these standard normal scores."""
    m = 1 / jnp.exp(-jnp.arange(1, classes)[:, None] * recruitment.mortality).sum(axis=0)
    kappa = (1 + m) / (recruitment.variation**2 * m)
    a, b = m * (kappa + 1), kappa + 2
    spread, lean = jnp.sqrt(1 / a + 1 / b), a / (a + b)
    by_spread = _polynomials(2 * spread / _widest_spread(classes) - 1, _TERMS[0])
    both = by_spread[:, None] * _polynomials(2 * lean - 1, _TERMS[1])
    series = dot(jnp.asarray(_quantile_series(classes)), both.reshape(-1, len(m)))
    powers = (series * spread).at[0].add(jnp.log1p(-1 / b))
    return polynomial_at(stored(powers[::-1]), jnp.clip(scores / _WIDEST_SCORE, -1, 1))


def polynomial_at(powers: Array, x: Array | float) -> Array:
    """Horner's sum over the first axis, which has the highest power first."""
    total = powers[0]
    for power in powers[1:]:
        total = total * x + power
    return total


def _polynomials(x: Float[Array, " trial"], count: int) -> Float[Array, "count trial"]:
    """Chebyshev's first few."""
    pairs = jax.lax.scan(lambda t, _: ((t[1], 2 * x * t[1] - t[0]), t[0]), (x**0, x), length=count)
    return pairs[1]


def _widest_spread(classes: int) -> float:
    return (classes - 0.5) ** 0.5  # a is over 1 / (classes − 1), and b is over 2


@cache
def _quantile_series(classes: int) -> Float[np.ndarray, "score both"]:
    """A series for (logit X − ln(a / b)) / spread, for X from Beta(a, b).

    It tends to the normal score as the spread √(1/a + 1/b) goes to 0, and is smooth in the spread,
    the lean a / (a + b) and the score. An exact quantile costs a few hundred times as much.
    """
    nodes = [chebyshev.chebpts1(count) for count in _TERMS]
    spread, lean, score = np.meshgrid(*nodes, indexing="ij")
    spread, lean = (spread + 1) / 2 * _widest_spread(classes), (lean + 1) / 2
    a, b = 1 / (spread**2 * (1 - lean)), 1 / (spread**2 * lean)
    below, above = special.ndtr(score * _WIDEST_SCORE), special.ndtr(-score * _WIDEST_SCORE)
    odds = special.betaincinv(a, b, below) / special.betaincinv(b, a, above)
    bases = (chebyshev.chebvander, chebyshev.chebvander, polynomial.polyvander)
    fits = [np.linalg.inv(basis(x, len(x) - 1)) for basis, x in zip(bases, nodes, strict=True)]
    series = np.einsum("ai,bj,ck,ijk->cab", *fits, np.log(odds * b / a) / spread, optimize=True)
    return series.reshape(_TERMS[2], -1)


def infer_recruitment(p: YieldParameters, seed: int) -> Recruitment:
    """For each trial, the M and CV with which one table of chance gives the surveys' figures."""
    observed = p.recruit_proportion, p.recruit_proportion_sd
    return _inferred(observed, p.recruit_surveys, p.age_classes, p.trials, seed)


@lru_cache(maxsize=8)  # scenarios often share their surveys
def _inferred(
    observed: tuple[float, float], surveys: int, classes: int, trials: int, seed: int
) -> Recruitment:
    random = np.random.default_rng([seed, 0])
    pool = random.standard_normal((classes - 1, _POOL), np.float32)
    widest = np.asarray(_at_largest_variation(pool))
    kept, waiting, tried, solved = np.empty((2, 0)), np.empty((surveys, 0), int), 0, 0
    while kept.shape[1] < trials:
        if len(waiting.T) < _BATCH:
            tables = random.integers(_POOL, size=(surveys, 2 * _BATCH))
            waiting = np.hstack([waiting, tables[:, _within_reach(widest, tables, observed)]])
            tried += len(tables.T)
        else:
            tables, waiting = np.hsplit(waiting, [_BATCH])
            pairs, good = jax.device_get(match_surveys(pool[:, tables], np.array(observed)))
            kept, solved = np.hstack([kept, np.array(pairs)[:, good]]), solved + _BATCH
        too_rare = len(kept.T) + len(waiting.T) < _LEAST_KEPT * tried - 50
        if too_rare or len(kept.T) < _LEAST_SOLVED * solved - 50:
            raise InputError(
                f"Only {len(kept.T)} of {tried:,} simulated series of {surveys} surveys gave a "
                f"recruit proportion of {observed[0]:g} with a standard deviation of "
                f"{observed[1]:g}, at any mortality and variation from 0 to {_LARGEST:g}. "
                "Check recruit_proportion and recruit_proportion_sd."
            )
    return Recruitment(*jnp.asarray(kept[:, :trials]))


def _proportions(
    recruitment: Recruitment, scores: Float[Array, "age survey #trial"]
) -> Float[Array, "survey trial"]:
    """The share of class 2 among classes 2 and older that each survey sees."""
    older, surveys, _ = scores.shape
    logs = log_recruits(recruitment, scores.reshape(older * surveys, -1), older + 1)
    deaths = jnp.arange(older)[:, None, None] * recruitment.mortality
    numbers = stored(jnp.exp(logs.reshape(older, surveys, -1) - deaths))
    return numbers[0] / sum(numbers)


@quick_jit
def _at_largest_variation(pool: Float[Array, "age survey"]) -> Float[Array, "survey mortality"]:
    mortality = jnp.asarray(_SCREENED)
    return _proportions(Recruitment(mortality, jnp.full_like(mortality, _LARGEST)), pool[..., None])


def _within_reach(
    widest: Float[np.ndarray, "survey mortality"],
    tables: Int[np.ndarray, "survey table"],
    observed: tuple[float, float],
) -> Bool[np.ndarray, " table"]:
    """Whether, at the largest CV and the M that gives the mean, a table's SD is nearly enough.

    Where recruitment is erratic, over 99% of tables fail, and this finds them cheaply.
    """
    seen = widest.take(tables, axis=0)
    mean, squares = seen.mean(axis=0), np.einsum("stm,stm->tm", seen, seen)
    sd = np.sqrt(np.maximum(squares - len(seen) * mean**2, 0) / (len(seen) - 1))
    passed = ((observed[0] - mean[:, :-1]) / np.maximum(np.diff(mean), 1e-9)).clip(0, 1)
    return sd[:, 0] + (passed * np.diff(sd)).sum(axis=1) > observed[1] - _MARGIN


@quick_jit
def match_surveys(
    scores: Float[Array, "age survey trial"], observed: Float[Array, "2"]
) -> tuple[Recruitment, Bool[Array, " trial"]]:
    """The pairs that come nearest to the observed mean and SD, and which are near enough.

    Newton's method works on M and on CV / √(1 + CV²), in which the SD does not level off.
    """
    low = jnp.array([0, 1e-3])[:, None]
    high = jnp.array([_LARGEST, _LARGEST / np.hypot(1, _LARGEST)])[:, None]

    def pairs(x: Array) -> Recruitment:
        return Recruitment(x[0], x[1] / jnp.sqrt(1 - x[1] ** 2))

    def misfit(x: Array) -> Array:
        seen = _proportions(pairs(x), scores)
        return jnp.stack([seen.mean(axis=0), seen.std(axis=0, ddof=1)]) - observed[:, None]

    def improve(_: int, x: Array) -> Array:
        along = partial(jax.jvp, misfit, (x,))
        unit = jnp.broadcast_to(jnp.eye(2)[:, :, None], (2, *x.shape))
        r, slopes = jax.vmap(lambda d: along((d,)), out_axes=(None, 0))(unit)
        (a, c), (b, d) = slopes
        step = jnp.stack([b * r[1] - d * r[0], c * r[0] - a * r[1]]) / (a * d - b * c)
        # With one unknown held at its bound, the other does what it can alone.
        held = ((x <= low) & (step < 0)) | ((x >= high) & (step > 0))
        alone = -(slopes * r).sum(axis=1) / (slopes**2).sum(axis=1)
        step = jnp.nan_to_num(jnp.where(held.any(axis=0), alone, step))
        reach = jnp.maximum(jnp.abs(step[0]) / 0.7, jnp.abs(step[1]) / 0.25)
        return jnp.clip(x + step / jnp.maximum(reach, 1), low, high)

    guess = observed[1] / (observed[0] * (1 - observed[0]))
    start = jnp.stack([-jnp.log1p(-observed[0]), guess / jnp.hypot(1, guess)])[:, None]
    start = jnp.tile(start.clip(low, high), scores.shape[-1])
    x = jax.lax.fori_loop(0, _ITERATIONS, improve, start)
    return pairs(x), ((misfit(x) ** 2).sum(axis=0) < _TOLERANCE) & (x < high).all(axis=0)
