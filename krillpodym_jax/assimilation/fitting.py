"""The surveys' misfit as a function of the maps, and its fits: to all of them, and to each fold."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np

from krillpodym_jax.assimilation.local import choose_prior
from krillpodym_jax.assimilation.prior import MAPS, Prior, corrected
from krillpodym_jax.biology.parameters import Parameters
from krillpodym_jax.calibration.calibrate import STEPS
from krillpodym_jax.calibration.choices import LOG, choose
from krillpodym_jax.calibration.data import Data
from krillpodym_jax.calibration.fitting import TOLERANCE, Fitting, Say, joint_loss
from krillpodym_jax.calibration.losses import joint
from krillpodym_jax.calibration.losses.joint import ACOUSTIC, LENGTHS, MORTALITY, Joint, Predictions
from krillpodym_jax.calibration.problem import Predictor, SurveyProblem
from krillpodym_jax.calibration.validation import Fold
from krillpodym_jax.core.parameters import ParameterSet, parameter
from krillpodym_jax.fit.free import Free, Vector
from krillpodym_jax.fit.objective import Problem
from krillpodym_jax.fit.optimiser import Fit, minimise

_MOST = 20.0  # prior SDs in one control
# The maps take most of what `calibrate` must count as a stratum's lasting error, and half of that
# which small strata share. These SDs are left for what is finer than the maps.
_LASTING, _HOT_SPOTS = 0.15, 0.35
_LENGTH_OFFSET = 10.0  # mm; so wide that the maps do not make up for the growth curve
# One SD of the stock's mortality about the start's: in the fit, and as far as it is known.
_HELD, KNOWN = 1.03, 1.1


def survey_loss(data: Data) -> Joint:
    """`calibrate`'s losses, less the allowances for errors that the maps now stand for."""
    terms = joint.survey_terms(data, 1.0, True, _LASTING, _HOT_SPOTS)
    if LENGTHS in terms:
        terms[LENGTHS].sd = np.array([_LENGTH_OFFSET])
    return Joint(data.blocks, terms)


def holding_mortality(surveys: Joint, seen: Predictions, factor: float) -> Joint:
    """The maps may move the deaths about, but must keep the stock's rate near this one.

    Left to itself, a fit would sharpen the map with a mortality far above any published.
    """
    held = joint.stock_prior(MORTALITY, seen[MORTALITY].item(), factor)
    return Joint(surveys.blocks, surveys.given | {MORTALITY: held})


@cache
def controls_of(count: int) -> Any:
    declared = parameter(np.zeros(count), "1", -_MOST, _MOST, "Standard normals behind a fit")
    fields = {"controls": declared, "__annotations__": {"controls": float}}
    return type("Controls", (ParameterSet,), fields)()


class MapProblem(Problem):
    """Its only parameter is the array of `controls`, which are 0 at the `start`."""

    def __init__(self, predict: Predictor, start: Parameters, prior: Prior, surveys: Joint) -> None:
        super().__init__(controls_of(prior.count), {"controls": Free(sd=1)})
        self.predict, self.start, self.prior, self.surveys = predict, start, prior, surveys

    def corrected(self, controls: Vector) -> Parameters:
        return corrected(self.start, self.prior.maps(controls))

    def linearised(
        self, controls: Vector, **options: float
    ) -> tuple[Predictions, Callable[[Predictions], Vector]]:
        """The predictions, and the adjoint from a slope by them to one by the fields' controls."""
        parameters = self.corrected(controls)
        maps = {name: jnp.asarray(getattr(parameters, name), float) for name in MAPS}
        seen, adjoint = self.predict.linearised(parameters, maps, **options)
        return seen, lambda slopes: self.prior.pulled_back(adjoint(slopes))

    def _with_gradient(self, scaled: Vector) -> tuple[float, Vector]:
        seen, adjoint = self.linearised(scaled)
        if not all(np.isfinite(values).all() for values in seen.values()):
            return math.inf, np.zeros_like(scaled)
        value, slopes = self.surveys.assess(seen)
        return value, self.prior.narrowed(adjoint(slopes))


@dataclass
class MapFitting:
    """`earlier` is the prior that an update starts from. Any other fit chooses its own."""

    predict: Predictor
    data: Data
    start: Parameters
    earlier: Prior | None
    steps: int
    say: Say
    unconverged: int = 0  # of the fits with something held out
    _starts: dict[Fold, Parameters] = field(default_factory=dict)

    def problem(self, surveys: Joint, start: Parameters, prior: Prior | None = None) -> MapProblem:
        prior = prior or self.earlier or choose_prior(self.predict, start, self.data, surveys)
        held = holding_mortality(surveys, self.predict(start), _HELD)
        return MapProblem(self.predict, start, prior, held)

    def descend(self, problem: MapProblem, start: Any = None, **more: Any) -> Fit:
        return minimise(problem, start, steps=self.steps, tolerance=TOLERANCE, **more)

    def start_without(self, surveys: Joint, fold: Fold | None) -> Predictions:
        """What the start predicts, once its own parameters are fitted afresh without the fold."""
        return self.predict(self._unaware(surveys, fold) if fold else self.start)

    def afresh(self, surveys: Joint, fold: Fold) -> Predictions:
        """What a fit to some surveys predicts, from a start and a prior that have seen no more."""
        return self._predicted(self.problem(surveys, self._unaware(surveys, fold)))

    def with_strata(self, surveys: Joint, stratum: str) -> Predictions:
        """The same for some acoustic strata, from a fit that has seen all but the acoustics."""
        problem, fit = self._without_acoustics
        self.say(f"Holding out the stratum {stratum}")
        some = self.problem(surveys, problem.start, problem.prior)
        return self._predicted(some, fit.parameters)

    @cached_property
    def _without_acoustics(self) -> tuple[MapProblem, Fit]:
        start = self.start if self.earlier else self._calibration.without_acoustics
        whole = survey_loss(self.data)
        others = {name: term for name, term in whole.given.items() if name != ACOUSTIC}
        problem = self.problem(Joint(whole.blocks, others), start)
        return problem, self.descend(problem)

    @cached_property
    def _calibration(self) -> Fitting:
        choices = choose(self.start, sizes_seen=bool(self.data.samplings))
        surveys = joint_loss(self.data, choices, LOG)
        problem = SurveyProblem(self.predict, choices.parameters, choices.free, surveys)
        return Fitting(problem, {"steps": STEPS}, self.say)

    def _unaware(self, surveys: Joint, fold: Fold) -> Parameters:
        if fold not in self._starts:
            self.say(f"Holding out {fold}")
            counted = {name: term.counted > 0 for name, term in surveys.given.items()}
            self._starts[fold] = self.start  # an update's set has seen none of its surveys
            if not self.earlier:
                some = self._calibration.problem.surveys.among(**counted)
                self._starts[fold] = self._calibration.from_priors(some)
        return self._starts[fold]

    def _predicted(self, problem: MapProblem, start: Any = None) -> Predictions:
        fit = self.descend(problem, start)
        self.unconverged += not fit.converged
        return self.predict(problem.corrected(fit.parameters.controls))
