"""The fits of one calibration: from several starts, and with each part of the surveys held out."""

import sys
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from krillpodym_jax.biology.parameters import Parameters
from krillpodym_jax.calibration.choices import HAULS, RATE, SATURATION, Choices
from krillpodym_jax.calibration.data import Data
from krillpodym_jax.calibration.losses import joint
from krillpodym_jax.calibration.losses.joint import ACOUSTIC, NETS, Joint, Predictions
from krillpodym_jax.calibration.losses.misfit import Misfit
from krillpodym_jax.calibration.problem import Predictor, SurveyProblem
from krillpodym_jax.calibration.result import checkpoint_of
from krillpodym_jax.calibration.validation import Fold
from krillpodym_jax.fit.checkpoint import read_checkpoint
from krillpodym_jax.fit.free import Free, Space
from krillpodym_jax.fit.optimiser import Fit, minimise
from krillpodym_jax.forcing.source import Forcing
from krillpodym_jax.model.differentiable import Model

TOLERANCE = 0.2  # in log-likelihood; a standard error in one parameter costs 0.5

Say = Callable[[str], None]
_SEED = "seed"


def speaker(wanted: bool) -> Say:
    began = time.monotonic()

    def say(text: str) -> None:
        if wanted:
            minutes, seconds = divmod(round(time.monotonic() - began), 60)
            print(f"{minutes:3}:{seconds:02}  {text}", file=sys.stderr, flush=True)

    return say


def step_teller(say: Say, label: str, most: int) -> Callable[[Fit], None]:
    """The `progress` of `minimise`."""
    return lambda fit: say(f"{label} {fit.steps} of at most {most}: loss {fit.loss:,.2f}")


def joint_loss(data: Data, choices: Choices, loss: str) -> Joint:
    blocks, catchability = data.blocks, choices.haul_parameters.catchability
    if loss == HAULS:
        return Joint(blocks, {NETS: Misfit(blocks, choices.haul_parameters, choices.haul_free)})
    terms = joint.survey_terms(data, catchability, choices.free_catchability)
    terms |= {
        name: joint.stock_prior(name, *joint.STOCK_PRIORS[name]) for name in choices.stock_priors
    }
    can_scale = bool(choices.free.keys() & {RATE, SATURATION})
    needs_level = ACOUSTIC not in terms and choices.free_catchability and can_scale
    return Joint(blocks, terms, catchability if needs_level else None)


def predictor(
    forcing: Forcing,
    parameters: Parameters,
    free: Mapping[str, Free],
    data: Data,
    *,
    equilibrium: bool,
    **options: Any,
) -> Predictor:
    """`options` go to `Model`."""
    most = Space(parameters, free).free["diffusivity"].high if "diffusivity" in free else None
    model = Model(forcing, parameters, max_diffusivity=most, equilibrium=equilibrium, **options)
    return Predictor(model, data.samplings, equilibrium)


@dataclass
class Fitting:
    """A problem and the optimiser's settings. `options` go to `minimise`."""

    problem: SurveyProblem
    options: dict[str, Any]
    say: Say = lambda _: None
    unconverged: int = 0  # of the fits with something held out

    def descend(
        self, problem: SurveyProblem, start: Parameters | None, label: str = "", **more: Any
    ) -> Fit:
        """From `start`, brought to the surveys' level; or with None, from a checkpoint."""
        options: dict[str, Any] = {"tolerance": TOLERANCE} | self.options | more
        tell = step_teller(self.say, label, options["steps"]) if label else None
        start = start and problem.levelled(start)
        return minimise(problem, start, curvature=problem.curvature, progress=tell, **options)

    def from_starts(
        self, count: int, seed: int, checkpoint: Path | None, resume: bool, **more: Any
    ) -> tuple[Fit, pd.DataFrame]:
        """The best fit, and what became of each start: the given one, and others drawn."""
        problem, fits, rows = self.problem, [], []
        for n in range(count):
            path = checkpoint and checkpoint_of(n + 1, checkpoint)
            again = bool(resume and path and path.exists())
            start = (
                problem.prior_start(np.random.default_rng([seed, n])) if n else problem.parameters
            )
            label = f"Start {n + 1}, step" if count > 1 else "Step"
            options = more | {"checkpoint": path, "resume": again}
            # A drawn start is known by its seed, which the releases' checkpoints do not record.
            if n and not (again and path and _SEED not in read_checkpoint(path)[0]):
                options["identity"] = {**more.get("identity", {}), _SEED: int(seed)}
            fit = self.descend(problem, None if again else start, label, **options)
            fits.append(fit)
            total = problem.predict.total(problem.predict(fit.parameters))
            rows.append((fit.loss, fit.steps, fit.converged, total))
        index = pd.RangeIndex(1, count + 1, name="start")
        table = pd.DataFrame(rows, index, ["loss", "steps", "converged", "total"])
        return min(fits, key=lambda fit: fit.loss), table

    def from_priors(self, surveys: Joint) -> Parameters:
        """A fit to some surveys, from a start that has seen none."""
        return self._fit(surveys, self.problem.prior_start())

    def afresh(self, surveys: Joint, fold: Fold) -> Predictions:
        self.say(f"Holding out {fold}")
        return self.problem.predict(self.from_priors(surveys))

    @cached_property
    def without_acoustics(self) -> Parameters:
        self.say("Holding out all the acoustic surveys")
        surveys = self.problem.surveys
        none = np.zeros(len(surveys.given[ACOUSTIC].counted), bool)
        # With nothing to hold the level, the fit would wander.
        level = surveys.nets.given_catchability
        return self.from_priors(replace(surveys.among(**{ACOUSTIC: none}), catchability=level))

    def with_strata(self, surveys: Joint, stratum: str) -> Predictions:
        """What a fit to some strata predicts, from one that has seen all but the acoustics."""
        start = self.without_acoustics
        self.say(f"Holding out the stratum {stratum}")
        return self.problem.predict(self._fit(surveys, start))

    def _fit(self, surveys: Joint, start: Parameters) -> Parameters:
        fit = self.descend(self.problem.against(surveys), start)
        self.unconverged += not fit.converged
        return fit.parameters
