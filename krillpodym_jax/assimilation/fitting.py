"""The fits of one assimilation: to all the surveys, and with each part of them held out."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from krillpodym_jax.assimilation.local import choose_prior
from krillpodym_jax.assimilation.prior import Prior
from krillpodym_jax.assimilation.problem import MapProblem
from krillpodym_jax.biology.parameters import Parameters
from krillpodym_jax.calibration.calibrate import STEPS
from krillpodym_jax.calibration.choices import LOG, choose
from krillpodym_jax.calibration.data import Data
from krillpodym_jax.calibration.fitting import TOLERANCE, Fitting, Say, joint_loss
from krillpodym_jax.calibration.losses.joint import (
    ACOUSTIC,
    LENGTHS,
    MORTALITY,
    NETS,
    AcousticLoss,
    Joint,
    LengthLoss,
    NetLoss,
    Predictions,
)
from krillpodym_jax.calibration.losses.squares import Known
from krillpodym_jax.calibration.problem import Predictor, SurveyProblem
from krillpodym_jax.calibration.validation import Fold
from krillpodym_jax.fit.optimiser import Fit, minimise

# The maps take most of what `calibrate` must count as a stratum's lasting error, and half of that
# which small strata share. These SDs are left for what is finer than the maps.
_LASTING, _HOT_SPOTS = 0.15, 0.35
_LENGTH_OFFSET = 10.0  # mm; so wide that the maps do not make up for the growth curve
# One SD of the stock's mortality about the start's: in the fit, and as far as it is known.
_HELD, KNOWN = 1.03, 1.1


def survey_loss(data: Data) -> Joint:
    """`calibrate`'s losses, less the allowances for errors that the maps now stand for."""
    terms: dict[str, Any] = {}
    if len(data.blocks):
        terms[NETS] = NetLoss(data.blocks, 1.0)
    if data.acoustic is not None:
        terms[ACOUSTIC] = AcousticLoss(data.acoustic, _LASTING, _HOT_SPOTS)
    if data.lengths is not None:
        terms[LENGTHS] = LengthLoss(data.lengths)
        terms[LENGTHS].sd = np.array([_LENGTH_OFFSET])
    return Joint(data.blocks, terms)


def holding_mortality(surveys: Joint, seen: Predictions, factor: float) -> Joint:
    """The maps may move the deaths about, but must keep the stock's rate near this one.

    Left to itself, a fit would sharpen the map with a mortality far above any published.
    """
    held = Known(MORTALITY, sparse.csr_array([[1.0]]), seen[MORTALITY], np.log([factor]) ** 2)
    return Joint(surveys.blocks, surveys.given | {MORTALITY: held})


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

    def without(self, surveys: Joint, fold: Fold) -> Predictions:
        """What a fit to some surveys predicts, from a start and a prior that have seen no more."""
        problem = self.problem(surveys, self._unaware(surveys, fold))
        return self._predicted(problem)

    def with_strata(self, surveys: Joint, stratum: str) -> Predictions:
        """The same for some acoustic strata, from a fit that has seen all but the acoustics."""
        problem, fit = self._without_acoustics
        self.say(f"Holding out the stratum {stratum}")
        return self._predicted(self.problem(surveys, problem.start, problem.prior), fit.parameters)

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
