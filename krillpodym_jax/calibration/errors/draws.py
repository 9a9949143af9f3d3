"""Draws of the parameters that fit the surveys about as well as the best ones.

The loss has curved valleys, and a draw from the normal approximation can lie far up their sides.
So each is moved until the model itself, and not its tangent, has changed by what was drawn. This
is the method known as randomise-then-optimise, with the slopes of the fit throughout. A draw
that still fits the surveys far worse than chance allows is made again.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import stats

from krillpodym_jax._errors import InputError
from krillpodym_jax.calibration.losses.joint import Seen
from krillpodym_jax.calibration.problem import SurveyProblem
from krillpodym_jax.fit.free import Matrix, Vector
from krillpodym_jax.fit.uncertainty import Uncertainty, from_information

MOST_DRAWS = 1000
_RUNS, _CLOSE, _TOLERANCE = 5, 0.5, 2e-3  # for one draw; in standard errors squared; equilibrium's
_RARE, _TRIES = 1e-3, 4  # the chance of a loss at which a sound draw is refused; for one draw


class Draws(NamedTuple):
    """Their values by name, their totals in Mt, and how far each fell short in standard errors."""

    values: dict[str, list[float]]
    totals: Float[np.ndarray, " draw"]
    shortfalls: Float[np.ndarray, " draw"]


class _Draw(NamedTuple):
    scaled: Vector
    total: float
    shortfall: float
    loss: float


def check_draws(count: int) -> None:
    if not isinstance(count, int | np.integer) or not 0 <= count <= MOST_DRAWS:
        raise InputError(f"--draws must be a whole number from 0 to {MOST_DRAWS:,}, not {count}.")


def draw(
    problem: SurveyProblem,
    errors: Uncertainty,
    seen: Seen,
    slopes: Seen,
    count: int,
    random: np.random.Generator,
) -> Draws:
    space, best = problem.space, errors.scaled
    inverse = from_information(space, best, errors.information).covariance
    curvature, pull = np.linalg.inv(inverse), _pull(problem, seen, slopes)
    # A parameter that presses on its bound has the peak of its normal beyond it.
    least, gradient = problem(best)
    peak = best - inverse @ (gradient * np.isin(space.names, space.at_bounds(best)))
    widening = np.trace(curvature @ errors.covariance) / len(best)
    worst = least + widening * stats.chi2.isf(_RARE, len(best)) / 2

    def moved(wanted: Vector) -> _Draw:
        here, found, step = best, seen, wanted
        short, length = step @ curvature @ step, 1.0
        for _ in range(_RUNS):
            trial = np.clip(here + length * step, space.low, space.high)
            length /= 2
            if not problem.allows(trial):
                continue
            there = problem.predict(problem.at(trial), tolerance=_TOLERANCE)
            if not np.isfinite(there["density"]).all():
                continue
            left = wanted - inverse @ (pull(there) + space.precision * (trial - best))
            # The first is always taken, so that no draw is the fit itself.
            if left @ curvature @ left < short or here is best:
                here, found, step = trial, there, left
                short, length = left @ curvature @ left, min(4 * length, 1.0)
            if short < _CLOSE:
                break
        loss = problem.surveys.assess(found)[0] + space.penalty(here)[0]
        return _Draw(here, problem.predict.total(found), short**0.5, loss)

    def one_that_fits() -> _Draw:
        for _ in range(_TRIES):
            if (last := moved(_within_bounds(errors, peak, random) - best)).loss <= worst:
                break
        return last

    scaled, totals, shortfalls, _ = zip(*(one_that_fits() for _ in range(count)), strict=True)
    named = dict(zip(space.names, space.values(np.array(scaled)).T.tolist(), strict=True))
    return Draws(named, np.array(totals), np.array(shortfalls))


def _within_bounds(errors: Uncertainty, peak: Vector, random: np.random.Generator) -> Vector:
    space = errors.space
    sizes, axes = np.linalg.eigh(errors.covariance)
    root: Matrix = axes * np.sqrt(np.maximum(sizes, 0))
    tries = peak + random.normal(size=(2000, len(sizes))) @ root.T
    inside = ((space.low <= tries) & (tries <= space.high)).all(axis=1)
    return np.clip(tries[inside.argmax()], space.low, space.high)


def _pull(problem: SurveyProblem, seen: Seen, slopes: Seen) -> Callable[[Seen], Vector]:
    """The change in the loss's gradient that other predictions make, if the slopes stay."""
    surveys = problem.surveys
    own = surveys.each(lambda term, x: term.assess(x).parameters, seen)
    designs = surveys.each(lambda term, x, jacobian: term.design(x, jacobian)[0], seen, slopes)
    terms = surveys.terms

    def gradient(seen: Seen) -> Vector:
        parts = []
        for name, term in terms.items():
            x = term.units @ seen[term.reads]
            refitted = term.assess(x).parameters._replace(spread=own[name].spread)
            parts.append(term.standardised(x, refitted) @ designs[name])
        return np.sum(parts, axis=0)

    at_fit = gradient(seen)
    return lambda there: gradient(there) - at_fit
