"""What the surveys would find in the model: at its equilibrium, or at the end of a spin-up."""

import copy
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from krillpodym_jax.biology.krillpodym import JUVENILES, Krillpodym
from krillpodym_jax.biology.parameters import Parameters
from krillpodym_jax.calibration.losses.joint import ACOUSTIC, LENGTHS, MORTALITY, RESILIENCE, Seen
from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.engine.state import State
from krillpodym_jax.model.differentiable import Model, Result
from krillpodym_jax.run.report.figures import GRAMS_PER_MEGATONNE
from krillpodym_jax.surveys.sampling import BIOMASS, Sampling, mean_lengths, survey_columns

# On 1 January, in the middle of the spawning season, ages are close to whole years.
TWO_YEARS_OLD = 1.5
_DENSITY, _OLDER = 3, 4  # the columns that follow those of `survey_columns`
_TOLERANCE = 1e-3  # of an equilibrium; far below what the surveys can tell
_TINY = 1e-15  # per m²; a gradient divides by its square, which float32 must hold


class Predictor:
    """Gives `density` (m⁻²) and `biomass` (g m⁻²) of post-larvae by cell on 1 January, their
    `mortality` a year and `resilience`, and a value for each of the `acoustic` estimates and hauls'
    `lengths`.

    Each search for an equilibrium starts from the last one that was kept.
    """

    def __init__(self, model: Model, samplings: dict[str, Sampling], equilibrium: bool) -> None:
        self.model, self.equilibrium = model, equilibrium
        self._samplings, self._start = (
            jax.device_put(samplings),
            _cold(model) if equilibrium else None,
        )
        self._area = jnp.asarray(model.grid.area / model.grid.area.sum(), float)

    def __call__(self, parameters: Parameters, *, keep: bool = True, **options: float) -> Seen:
        seen, answer = self.traced(parameters, **options)
        return self.accept(seen, answer, keep=keep)

    def unaided(self, parameters: Parameters) -> Seen:
        """The predictions for values that may lack the model's processes."""
        if parameters.processes == self.model.biology.parameters.processes:
            return self(parameters, keep=False)
        other = copy.copy(self)
        other._start = None
        return other(parameters)

    def traced(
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

    def accept(self, seen: dict[str, Array], answer: Any, *, keep: bool = True) -> Seen:
        """The predictions on the host. They are NaN if no equilibrium was found."""
        found = {name: np.asarray(values, float) for name, values in seen.items()}
        if answer is not None and keep and answer.converged and not answer.died_out:
            self._start = answer
        return found

    def total(self, seen: Seen) -> Any:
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
