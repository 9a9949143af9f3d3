"""The posterior about a fit: the errors of its parameters and of its total, and draws from it."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import stats

from krillpodym_jax._errors import InputError
from krillpodym_jax.biology.parameters import Parameters
from krillpodym_jax.calibration.choices import CATCHABILITY, Choices
from krillpodym_jax.calibration.data import HaulBlocks
from krillpodym_jax.calibration.likelihood import HaulParameters, drawn_level_error
from krillpodym_jax.calibration.losses.joint import ACOUSTIC, LENGTHS, NETS, Joint, Predictions
from krillpodym_jax.calibration.losses.misfit import Blockwise, Misfit
from krillpodym_jax.calibration.problem import SurveyProblem
from krillpodym_jax.calibration.result import Total
from krillpodym_jax.fit.free import Free, Matrix, Vector
from krillpodym_jax.fit.uncertainty import Z_95, Uncertainty, from_information
from krillpodym_jax.surveys.score import FEWEST_NEIGHBOURHOODS, NEIGHBOURHOOD, squares

MOST_DRAWS = 1000
_RUNS, _CLOSE, _TOLERANCE = 5, 0.5, 2e-3  # for one draw; in standard errors squared; equilibrium's
_RARE, _TRIES = 1e-3, 4  # the chance of a loss at which a sound draw is refused; for one draw


class Errors(NamedTuple):
    """`inflation` is each survey's factor on its variances, for the likeness of neighbours."""

    model: Uncertainty
    likelihood: pd.DataFrame
    haul_parameters: HaulParameters
    inflation: dict[str, float]


def errors_of_hauls(
    problem: SurveyProblem, scaled: Vector, seen: Predictions, slopes: Predictions
) -> Errors:
    """The curvature at a fit, with the model's and the likelihood's parameters free together."""
    misfit, blocks, space = problem.surveys.nets, problem.surveys.blocks, problem.space
    modelled = blocks.sampling @ seen["density"]
    p = misfit.assess(modelled).parameters
    inflation = design_effect(misfit.residuals(modelled), blocks)
    misfit = misfit.with_level_error(drawn_level_error(modelled, blocks, p))
    information = misfit.information(modelled, blocks.sampling @ slopes["density"])
    model = from_information(space, scaled, misfit.profile(information) / inflation)

    n = len(scaled)
    own = information[:n, :n] + np.diag(space.precision * inflation)
    theirs = information[n:, n:] - information[n:, :n] @ np.linalg.pinv(own) @ information[:n, n:]
    likelihood = from_information(misfit.space, misfit.space.read(p), theirs / inflation).table
    return Errors(model, likelihood, p, {NETS: inflation})


def errors_of_squares(
    problem: SurveyProblem, scaled: Vector, seen: Predictions, slopes: Predictions, scatter: Misfit
) -> Errors:
    """The errors of a fit whose tempering was a guess, given the likeness that its residuals show.

    `scatter` takes no part in them. It describes how single hauls lie about the fit.
    """
    surveys = problem.surveys
    curvatures, terms = surveys.curvatures(seen, slopes), surveys.terms
    model = from_information(problem.space, scaled, np.sum(list(curvatures.values()), axis=0))
    residuals = surveys.standardised(seen, surveys.own(seen))
    places: dict[str, Any] = {NETS: surveys.blocks, LENGTHS: surveys.lengths}
    inflation = {n: design_effect(residuals[n], at) for n, at in places.items() if n in terms}
    more = sum((x / terms[name].tempering - 1) * curvatures[name] for name, x in inflation.items())
    model = replace(model, covariance=model.covariance + model.covariance @ more @ model.covariance)

    p = scatter.assess(surveys.blocks.sampling @ seen["density"]).parameters
    at = scatter.space.read(p)
    likelihood = from_information(scatter.space, at, scatter.curvature(at) / inflation[NETS]).table
    return Errors(model, likelihood, p, inflation)


def total_with_interval(value: float, slopes: Vector, errors: Uncertainty, drawn: Vector) -> Total:
    """The interval is normal in the logarithm, and widened to hold 95% of any draws' totals."""
    factor = math.exp(min(Z_95 * errors.error_of(slopes / (value or 1)), 50))
    low, high = np.quantile(drawn, [0.025, 0.975]) if len(drawn) else (value, value)
    return Total(value, float(min(value / factor, low)), float(max(value * factor, high)))


def design_effect(residuals: Blockwise, blocks: HaulBlocks) -> float:
    """The variance of the residuals' sum, over what it would be if blocks were independent."""
    square = squares(blocks.latitude, blocks.longitude, NEIGHBOURHOOD)[1]
    if square.max() + 1 < FEWEST_NEIGHBOURHOODS or not np.ptp(residuals):
        return 1.0
    residuals = residuals - residuals.mean()
    return max(float(np.sum(np.bincount(square, residuals) ** 2) / np.sum(residuals**2)), 1.0)


class PosteriorDraws(NamedTuple):
    """Their values by name, their totals in Mt, and how far each fell short in standard errors."""

    values: dict[str, list[float]]
    totals: Float[np.ndarray, " draw"]
    shortfalls: Float[np.ndarray, " draw"]


class _Draw(NamedTuple):
    scaled: Vector
    total: float
    shortfall: float
    loss: float


def check_draws(count: int, most: int = MOST_DRAWS) -> None:
    if not isinstance(count, int | np.integer) or not 0 <= count <= most:
        raise InputError(f"--draws must be a whole number from 0 to {most:,}, not {count}.")


def draw(
    problem: SurveyProblem,
    errors: Uncertainty,
    seen: Predictions,
    slopes: Predictions,
    count: int,
    random: np.random.Generator,
) -> PosteriorDraws:
    """Draws of the parameters that fit the surveys about as well as the best ones.

    The loss has curved valleys, and a draw from the normal approximation can lie far up their
    sides. So each is moved until the model itself, and not its tangent, has changed by what was
    drawn. This is randomise-then-optimise, with the slopes of the fit throughout. A draw that
    still fits the surveys far worse than chance allows is made again.
    """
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
    return PosteriorDraws(named, np.array(totals), np.array(shortfalls))


def _within_bounds(errors: Uncertainty, peak: Vector, random: np.random.Generator) -> Vector:
    space = errors.space
    sizes, axes = np.linalg.eigh(errors.covariance)
    root: Matrix = axes * np.sqrt(np.maximum(sizes, 0))
    tries = peak + random.normal(size=(2000, len(sizes))) @ root.T
    inside = ((space.low <= tries) & (tries <= space.high)).all(axis=1)
    return np.clip(tries[inside.argmax()], space.low, space.high)


def _pull(
    problem: SurveyProblem, seen: Predictions, slopes: Predictions
) -> Callable[[Predictions], Vector]:
    """The change in the loss's gradient that other predictions make, if the slopes stay."""
    surveys = problem.surveys
    own = surveys.own(seen)
    designs = surveys.each(lambda term, x, jacobian: term.design(x, jacobian)[0], seen, slopes)

    def gradient(seen: Predictions) -> Vector:
        refitted = {n: x._replace(spread=own[n].spread) for n, x in surveys.own(seen).items()}
        errors = surveys.standardised(seen, refitted)
        return np.sum([errors[name] @ design for name, design in designs.items()], axis=0)

    at_fit = gradient(seen)
    return lambda there: gradient(there) - at_fit


class PosteriorSummary(NamedTuple):
    """`stock` has the figures with a prior, and `terms` what each survey's loss estimated."""

    seen: Predictions
    errors: Errors
    total: Total
    stock: dict[str, Total]
    draws: PosteriorDraws
    terms: pd.Series


def summarise_posterior(
    problem: SurveyProblem,
    best: Parameters,
    choices: Choices,
    count: int,
    random: np.random.Generator,
) -> PosteriorSummary:
    scaled, surveys, total_of = problem.space.read(best), problem.surveys, problem.predict.total
    seen, slopes = problem.slopes(scaled)
    of_hauls, none = isinstance(surveys.nets, Misfit), np.zeros(0)
    if of_hauls:
        errors, terms = errors_of_hauls(problem, scaled, seen, slopes), {}
    else:
        errors = errors_of_squares(problem, scaled, seen, slopes, _scatter(surveys, choices))
        terms = _own_estimates(surveys, seen, errors)
    draws = PosteriorDraws({}, none, none)
    if count:
        draws = draw(problem, errors.model, seen, slopes, count, random)
    total = total_with_interval(float(total_of(seen)), total_of(slopes), errors.model, draws.totals)
    if not of_hauls and surveys.acoustic is None:
        total = Total(total.value, math.nan, math.nan)
    stock = {
        name: total_with_interval(seen[name].item(), slopes[name][0], errors.model, none)
        for name in choices.stock_priors
    }
    return PosteriorSummary(seen, errors, total, stock, draws, pd.Series(terms, dtype=float))


def _scatter(surveys: Joint, choices: Choices) -> Misfit:
    """The likelihood of single hauls. Its catchability is free unless the nets set the level."""
    free = choices.haul_free
    if choices.free_catchability and surveys.catchability is None:
        free = {CATCHABILITY: Free(factor=10)} | free
    return Misfit(surveys.blocks, choices.haul_parameters, free)


def _own_estimates(surveys: Joint, seen: Predictions, errors: Errors) -> dict[str, float]:
    own = surveys.own(seen)
    found = {
        "net_catchability": surveys.nets.catchability(own[NETS]),
        "net_spread": own[NETS].spread,
        "net_design_effect": errors.inflation[NETS],
    }
    if ACOUSTIC in own:
        found["acoustic_between_years"] = surveys.given[ACOUSTIC].between_years
    if LENGTHS in own:
        found["length_offset"], found["length_spread"] = own[LENGTHS].values[0], own[LENGTHS].spread
        found["length_design_effect"] = errors.inflation[LENGTHS]
    return found
