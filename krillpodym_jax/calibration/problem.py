"""The problem of a calibration: what the surveys would find in the model, and its misfit."""

import copy
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from krillpodym_jax._errors import InputError, RunError
from krillpodym_jax.biology.krillpodym import JUVENILES, Krillpodym
from krillpodym_jax.biology.parameters import Parameters
from krillpodym_jax.calibration.choices import RATE, SATURATION
from krillpodym_jax.calibration.losses.joint import (
    ACOUSTIC,
    LENGTHS,
    MORTALITY,
    RESILIENCE,
    Joint,
    Predictions,
)
from krillpodym_jax.calibration.losses.misfit import Misfit
from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.engine.state import State
from krillpodym_jax.fit.free import Choice, Matrix, Vector
from krillpodym_jax.fit.objective import Problem
from krillpodym_jax.model.differentiable import Model, Result
from krillpodym_jax.run.report.figures import GRAMS_PER_MEGATONNE
from krillpodym_jax.surveys.sampling import BIOMASS, Sampling, mean_lengths, survey_columns
from krillpodym_jax.transport.flow import TransportParameters

# On 1 January, in the middle of the spawning season, ages are close to whole years.
TWO_YEARS_OLD = 1.5
_DENSITY, _OLDER = 3, 4  # the columns that follow those of `survey_columns`
_TOLERANCE = 1e-3  # of an equilibrium; far below what the surveys can tell
_TINY = 1e-15  # per m²; a gradient divides by its square, which float32 must hold

# Of a parameter's typical step: well above the error of a run or an equilibrium, and still linear.
_NUDGE = {False: 0.005, True: 0.05}
_FINE, _ROUGH = 3e-4, 4e-3  # an equilibrium's tolerance: for errors, and to steer the search
_WIDEST = 1.0  # of a typical step, however vague the prior
_LEVELLINGS = 4  # crowding makes the density less than proportional to 1/β


class Predictor:
    """Gives `density` (m⁻²) and `biomass` (g m⁻²) of post-larvae by cell on 1 January, their
    `mortality` a year and `resilience`, and a value for each of the `acoustic` estimates and hauls'
    `lengths`.

    Each search for an equilibrium starts from the last one that was kept. A fold's parameters
    start from the priors, so the central fit's equilibrium would be no nearer.
    """

    def __init__(self, model: Model, samplings: dict[str, Sampling], equilibrium: bool) -> None:
        self.model, self.equilibrium = model, equilibrium
        self._samplings = jax.device_put(samplings)
        self._start = _cold(model) if equilibrium else None
        self._area = jnp.asarray(model.grid.area / model.grid.area.sum(), float)

    def __call__(
        self, parameters: Parameters, *, keep: bool = True, **options: float
    ) -> Predictions:
        return self._accept(*self._traced(parameters, **options), keep)

    def linearised(
        self, parameters: Parameters, values: dict[str, Any], **options: float
    ) -> tuple[Predictions, Callable[[Predictions], dict[str, Any]]]:
        """The predictions with these values, and the adjoint from slopes by them to the values'."""
        # No `jit` around this: the engine's own then serves every fit of the same shape.
        found, pull_back, answer = jax.vjp(
            lambda x: self._traced(parameters.replace(x), **options), values, has_aux=True
        )

        def adjoint(slopes: Predictions) -> dict[str, Any]:
            (by_value,) = pull_back({k: jnp.asarray(slopes[k], x.dtype) for k, x in found.items()})
            return jax.device_get(by_value)

        return self._accept(found, answer, True), adjoint

    def unaided(self, parameters: Parameters) -> Predictions:
        """The predictions for values that may lack the model's processes."""
        if parameters.processes == self.model.biology.parameters.processes:
            return self(parameters, keep=False)
        other = copy.copy(self)
        other._start = None
        return other(parameters)

    def _traced(
        self, parameters: Parameters, tolerance: float = _TOLERANCE
    ) -> tuple[dict[str, Array], Any]:
        """The predictions as JAX arrays, and the equilibrium that they come from."""
        if self.equilibrium:
            by_class = _columns(Krillpodym(parameters))
            answer = self.model.settle(parameters, by_class, start=self._start, tolerance=tolerance)
            beta = parameters.recruitment_saturation
            return _of_equilibrium(answer.weekly, beta, self._samplings, self._area), answer
        result = self.model.run(parameters, observe=_observe if self._samplings else None)
        return _of_spin_up(result, self._samplings, self._area), None

    def _accept(self, seen: dict[str, Array], answer: Any, keep: bool) -> Predictions:
        """The predictions on the host. They are NaN if no equilibrium was found."""
        found = {name: np.asarray(values, float) for name, values in seen.items()}
        if answer is not None and keep and answer.converged and not answer.died_out:
            self._start = answer
        return found

    def total(self, seen: Predictions) -> Any:
        """Post-larval biomass in Mt; or its derivatives, given theirs."""
        return self.model.grid.area @ seen["biomass"] / GRAMS_PER_MEGATONNE


def _cold(model: Model) -> Any:
    """A start that is ignored. Unlike None, it is compiled together with the warm ones."""
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(model.settle))
    return blank._replace(died_out=jnp.bool_(True))


@jax.jit
def _columns(biology: Krillpodym) -> Float[Array, "classes 5"]:
    p = biology.parameters
    counted = np.column_stack([p.class_stages >= JUVENILES, p.class_ages > TWO_YEARS_OLD])
    return jnp.hstack([survey_columns(biology), jnp.asarray(counted, float)])


def _observe(biology: Any, state: State, _: Any) -> Float[Array, "3 cell"]:
    return state.total("numbers", survey_columns(biology)).T


@jax.jit
def _of_equilibrium(
    weekly: Array, beta: Array, samplings: dict[str, Sampling], area: Array
) -> dict[str, Array]:
    last = weekly[-1]
    new_year = _on_new_year(last[_DENSITY], last[BIOMASS], last[_OLDER], beta, area)
    return new_year | _sampled(weekly, samplings)


@jax.jit
def _of_spin_up(result: Result, samplings: dict[str, Sampling], area: Array) -> dict[str, Array]:
    older = result.state.total("numbers", _columns(result.biology)[:, _OLDER])
    beta = result.biology.parameters.recruitment_saturation
    new_year = _on_new_year(result.postlarval_density, result.postlarval_biomass, older, beta, area)
    return new_year | (_sampled(result.observed[-STEPS_PER_YEAR:], samplings) if samplings else {})


def _on_new_year(
    density: Array, biomass: Array, older: Array, beta: Array, area: Array
) -> dict[str, Array]:
    # In a steady population, those of two years and over are last year's post-larvae.
    mortality = jnp.log(density @ area + _TINY) - jnp.log(older @ area + _TINY)
    about_an_adult = older @ (older * area / (older @ area + _TINY))  # the density that it meets
    whole = {MORTALITY: mortality[None], RESILIENCE: (beta * about_an_adult)[None]}
    return {"density": density, "biomass": biomass} | whole


def _sampled(weekly: Array, samplings: dict[str, Sampling]) -> dict[str, Array]:
    seen = {}
    if ACOUSTIC in samplings:
        seen[ACOUSTIC] = samplings[ACOUSTIC](weekly[:, BIOMASS])
    if LENGTHS in samplings:
        seen[LENGTHS] = mean_lengths(samplings[LENGTHS], weekly)
    return seen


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

    def slopes(self, scaled: Vector, tolerance: float = _FINE) -> tuple[Predictions, Predictions]:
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

    def _levels(self, seen: Predictions) -> tuple[float, float]:
        """The modelled and observed sums over the strata, or else over the blocks."""
        if ACOUSTIC in (terms := self.surveys.terms):
            strata = terms[ACOUSTIC]
            return strata.units @ seen[ACOUSTIC] @ strata.counted, strata.observed @ strata.counted
        nets, blocks = self.surveys.nets, self.surveys.blocks
        modelled = blocks.sampling @ seen["density"] @ nets.counted
        return modelled * nets.given_catchability, blocks.observed @ nets.counted

    def _slope(
        self, scaled: Vector, name: str, here: Predictions, tolerance: float = _FINE
    ) -> Predictions:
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
        seen, adjoint = self.predict.linearised(parameters, traced)
        if not all(np.isfinite(values).all() for values in seen.values()):
            return math.inf, np.zeros_like(scaled)
        value, slopes = self.surveys.assess(seen)
        by_value = adjoint(slopes)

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
