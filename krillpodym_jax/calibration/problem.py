"""The problem of a calibration: the model's misfit to the surveys."""

import copy
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from krillpodym_jax._errors import InputError, RunError
from krillpodym_jax.biology.parameters import Parameters
from krillpodym_jax.calibration.choices import RATE, SATURATION
from krillpodym_jax.calibration.losses.joint import ACOUSTIC, RESILIENCE, Joint, Seen
from krillpodym_jax.calibration.losses.misfit import Misfit
from krillpodym_jax.calibration.predictions import Predictor
from krillpodym_jax.fit.free import Choice, Matrix, Vector
from krillpodym_jax.fit.objective import Problem
from krillpodym_jax.transport.flow import TransportParameters

# Of a parameter's typical step: well above the error of a run or an equilibrium, and still linear.
_NUDGE = {False: 0.005, True: 0.05}
_FINE, _ROUGH = 3e-4, 4e-3  # an equilibrium's tolerance: for errors, and to steer the search
_WIDEST = 1.0  # of a typical step, however vague the prior
_LEVELLINGS = 4  # crowding makes the density less than proportional to 1/β


class SurveyProblem(Problem):
    """Its gradient by the biology is exact, in reverse mode.

    A transport parameter takes one more run and a difference, since the derivatives of the
    matrices' weights would cost several.
    """

    def __init__(
        self, predict: Predictor, parameters: Parameters, free: Choice, surveys: Joint
    ) -> None:
        super().__init__(parameters, free)
        self.predict, self.surveys = predict, surveys

    def against(self, surveys: Joint) -> "SurveyProblem":
        """The same compiled model, against other surveys in the same places."""
        other = copy.copy(self)
        other.surveys = surveys
        return other

    def prior_start(self, random: np.random.Generator | None = None) -> Parameters:
        """A start that has seen no survey: the priors' centres, or a point drawn about them."""
        space, specs = self.space, self.parameters.specs()
        usual = space.scaled(np.array([specs[name].default for name in space.names], float))
        centre = np.where(space.precision > 0, space.centre, usual)
        for _ in range(100):
            away = random.normal(size=len(centre)) * space.typical if random else 0
            if self.allows(scaled := np.clip(centre + away, space.low, space.high)):
                return self.at(scaled)
        raise InputError(
            "The priors' centres do not go together, so a fit cannot start from them. Move them, "
            "or pass --sectors 0 and --starts 1."
        )

    def levelled(self, p: Parameters) -> Parameters:
        """These values, with R and β moved so that the model's mean is about the surveys'.

        The density is in inverse proportion to β. R sets the resilience, if that has a prior.
        """
        free, prior = self.space.free, self.surveys.given.get(RESILIENCE)
        by_rate = RATE in free and (prior is not None or SATURATION not in free)
        if by_rate:
            p = self._viable(p)
        living = None
        for _ in range(_LEVELLINGS if p.processes or by_rate else 1):
            seen = self.predict(p, tolerance=_ROUGH)
            modelled, observed = self._levels(seen)
            if not 0 < modelled < math.inf:
                if living:
                    return living
                raise InputError(
                    "With the starting values, the model has no krill at any survey, or no steady "
                    "number of them, so there is no gradient to follow. Start from other values."
                )
            living, wanted, factors = p, observed / modelled or 1.0, {}
            if by_rate:
                short = (prior.known / seen[RESILIENCE]).item() if prior else wanted
                # By little at a time, since too low a rate kills the stock.
                factors[RATE] = np.clip(short, 0.1, 10) ** 0.8
            factors[SATURATION] = factors.get(RATE, 1) / wanted
            moved = {n: getattr(p, n) * x for n, x in factors.items() if n in free}
            p = p.replace({n: np.clip(x, free[n].low, free[n].high) for n, x in moved.items()})
        # A new R has not been tried, and might kill the stock. A new β cannot.
        return living if by_rate and living else p

    def slopes(self, scaled: Vector, tolerance: float = _FINE) -> tuple[Seen, Seen]:
        """The predictions, and their derivatives by the scaled parameters on a last axis.

        They are differences: one run for each parameter is cheaper than compiling a forward mode.
        """
        here = self.predict(self.at(scaled), tolerance=max(tolerance / 10, 1e-4))
        if not np.isfinite(here["density"]).all():
            raise RunError(
                "The fit has come to values with no steady population, where the stock can barely "
                "replace itself. Narrow the priors of recruitment, or fit a spin-up with --years."
            )
        if self.predict.equilibrium:  # from the same start as the rest, so that its error cancels
            here = self.predict(self.at(scaled), keep=False, tolerance=tolerance)
        columns = [self._slope(scaled, name, here, tolerance) for name in self.space.names]
        return here, {key: np.array([column[key] for column in columns]).T for key in here}

    def curvature(self, scaled: Vector) -> Matrix:
        return np.sum(list(self.surveys.curvatures(*self.slopes(scaled, _ROUGH)).values()), axis=0)

    def remembered(self) -> Any:
        nets = self.surveys.nets
        return nets.remembered() if isinstance(nets, Misfit) else None

    def recall(self, remembered: Any) -> None:
        self.surveys.nets.recall(remembered)

    def _viable(self, p: Parameters) -> Parameters:
        """These values, with R raised for as long as the stock dies out or barely lives."""
        most = self.space.free[RATE].high or math.inf
        while 0 < p.recruitment_rate < most:
            modelled, observed = self._levels(self.predict(p, tolerance=_ROUGH))
            if modelled > observed / 100:
                break
            p = p.replace({RATE: min(10 * p.recruitment_rate, most)})
        return p

    def _levels(self, seen: Seen) -> tuple[float, float]:
        """The modelled and observed sums over the strata, or else over the blocks."""
        if ACOUSTIC in (terms := self.surveys.terms):
            strata = terms[ACOUSTIC]
            return strata.units @ seen[ACOUSTIC] @ strata.counted, strata.observed @ strata.counted
        nets, blocks = self.surveys.nets, self.surveys.blocks
        modelled = blocks.sampling @ seen["density"] @ nets.counted
        return modelled * nets.given_catchability, blocks.observed @ nets.counted

    def _slope(self, scaled: Vector, name: str, here: Seen, tolerance: float = _FINE) -> Seen:
        space, nudge = self.space, _NUDGE[self.predict.equilibrium]
        typical = np.minimum(space.typical, _WIDEST) if self.predict.equilibrium else space.typical
        change = nudge * typical * (np.array(space.names) == name)
        if not self.allows(scaled + change) or (scaled + change > space.high).any():
            change = -change
        there = self.predict(self.at(scaled + change), keep=False, tolerance=tolerance)
        return {key: np.nan_to_num(there[key] - here[key]) / change.sum() for key in here}

    def _with_gradient(self, scaled: Vector) -> tuple[float, Vector]:
        parameters, space = self.at(scaled), self.space
        of_transport = TransportParameters.specs()
        traced = {n: getattr(parameters, n) for n in space.names if n not in of_transport}

        # No `jit` around this: the engine's own then serves every fit of the same shape.
        def run(values: dict[str, Array]) -> Any:
            return self.predict.traced(parameters.replace(values))

        found, pull_back, answer = jax.vjp(run, traced, has_aux=True)
        seen = self.predict.accept(found, answer)
        if not all(np.isfinite(values).all() for values in seen.values()):
            return math.inf, np.zeros_like(scaled)
        value, slopes = self.surveys.assess(seen)
        (by_value,) = pull_back({k: jnp.asarray(slopes[k], x.dtype) for k, x in found.items()})

        def slope(name: str, stretch: float) -> float:
            if name in traced:
                return float(by_value[name]) * stretch
            return sum(float(slopes[k] @ x) for k, x in self._slope(scaled, name, seen).items())

        gradient = np.array(list(map(slope, space.names, space.value_slopes(scaled))))
        if not self.evaluations and not gradient.all():
            raise InputError(
                f"{space.names[np.argmax(gradient == 0)]} does not change the post-larval krill in "
                "this run, so these surveys cannot determine it. Fix it, or start it where it has "
                "an effect."
            )
        return value, gradient
