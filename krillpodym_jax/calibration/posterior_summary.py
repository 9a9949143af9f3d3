"""All that is learnt from the neighbourhood of a fit."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from krillpodym_jax.biology.parameters import Parameters
from krillpodym_jax.calibration.choices import CATCHABILITY, Choices
from krillpodym_jax.calibration.errors.curvature import (
    Errors,
    Total,
    errors_of_hauls,
    errors_of_squares,
    total_with_interval,
)
from krillpodym_jax.calibration.errors.draws import Draws, draw
from krillpodym_jax.calibration.losses.joint import ACOUSTIC, LENGTHS, NETS, Joint, Seen
from krillpodym_jax.calibration.losses.misfit import Misfit
from krillpodym_jax.calibration.problem import SurveyProblem
from krillpodym_jax.fit.free import Free


class Appraisal(NamedTuple):
    """`stock` has the figures with a prior, and `terms` what each survey's loss estimated."""

    seen: Seen
    errors: Errors
    total: Total
    stock: dict[str, Total]
    draws: Draws
    terms: pd.Series


def appraise(
    problem: SurveyProblem,
    best: Parameters,
    choices: Choices,
    count: int,
    random: np.random.Generator,
) -> Appraisal:
    scaled, surveys, total_of = problem.space.read(best), problem.surveys, problem.predict.total
    seen, slopes = problem.slopes(scaled)
    of_hauls, none = isinstance(surveys.nets, Misfit), np.zeros(0)
    if of_hauls:
        errors, terms = errors_of_hauls(problem, scaled, seen, slopes), {}
    else:
        errors = errors_of_squares(problem, scaled, seen, slopes, _scatter(surveys, choices))
        terms = _own_estimates(surveys, seen, errors)
    draws = Draws({}, none, none)
    if count:
        draws = draw(problem, errors.model, seen, slopes, count, random)
    total = total_with_interval(float(total_of(seen)), total_of(slopes), errors.model, draws.totals)
    if not of_hauls and surveys.acoustic is None:
        total = Total(total.value, math.nan, math.nan)
    stock = {
        name: total_with_interval(seen[name].item(), slopes[name][0], errors.model, none)
        for name in choices.stock_priors
    }
    return Appraisal(seen, errors, total, stock, draws, pd.Series(terms, dtype=float))


def _scatter(surveys: Joint, choices: Choices) -> Misfit:
    """The likelihood of single hauls. Its catchability is free unless the nets set the level."""
    free = choices.haul_free
    if choices.free_catchability and surveys.catchability is None:
        free = {CATCHABILITY: Free(factor=10)} | free
    return Misfit(surveys.blocks, choices.haul_parameters, free)


def _own_estimates(surveys: Joint, seen: Seen, errors: Errors) -> dict[str, float]:
    own = surveys.each(lambda term, x: term.assess(x).parameters, seen)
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
