"""The hauls' misfit to given densities, with the likelihood's own parameters at their best.

This costs little beside a run, so it is done in float64 and the optimiser never sees them.
"""

import copy
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from krillpodym_jax.calibration.data import HaulBlocks
from krillpodym_jax.calibration.likelihood import (
    Evidence,
    HaulParameters,
    expected_density,
    level_loss,
    level_precision,
    log_likelihoods,
)
from krillpodym_jax.calibration.losses.squares import Assessment
from krillpodym_jax.fit.free import Free, Matrix, Vector
from krillpodym_jax.fit.objective import Problem
from krillpodym_jax.fit.optimiser import minimise

Blockwise = Float[np.ndarray, " block"]

# Vague, and felt only by hauls that cannot tell: all from one net, say, or none empty.
HAUL_PRIORS = {
    "background": Free(factor=10),
    "block_spread": Free(factor=2),
    "season_spread": Free(factor=2),
    "block_mean": Free(factor=30),
    "haul_spread": Free(factor=2),
    "encounters": Free(factor=10),
    "half_density": Free(factor=10),
    "mouth_exponent": Free(sd=0.5),
}


class _Terms(NamedTuple):
    by_block: Blockwise  # log-likelihoods, of the blocks not counted too
    gradient: HaulParameters
    pattern_slopes: Blockwise
    level_slopes: Blockwise


class Misfit(Problem):
    """A problem in the likelihood's parameters, which `assess` solves for given densities."""

    reads = "density"

    def __init__(
        self,
        blocks: HaulBlocks,
        parameters: HaulParameters | None = None,
        free: Mapping[str, Free] = HAUL_PRIORS,
    ) -> None:
        super().__init__(parameters or HaulParameters(), free)
        self.units, self.given_catchability = blocks.sampling, self.parameters.catchability
        self._evidence, self.counted = Evidence.of(blocks), np.ones(len(blocks))
        self._modelled, self._last = blocks.observed, self.parameters
        self._rough: tuple[Vector, Matrix] | None = None

    def among(self, counted: Bool[np.ndarray, " block"]) -> "Misfit":
        """The misfit of some blocks only."""
        other = copy.copy(self)
        other.counted = counted * 1.0
        return other

    def with_level_error(self, least: float) -> "Misfit":
        """The misfit that credits the mean of the blocks with no smaller a relative error."""
        other = copy.copy(self)
        other._evidence = self._evidence._replace(least_error=least)
        return other

    def assess(self, modelled: Blockwise) -> Assessment:
        """The misfit of the model's density at each block's hauls."""
        self._modelled = modelled
        fit = minimise(self, self._last, tolerance=1e-3, curvature=self._rough_curvature)
        self._last, terms = fit.parameters, self._terms(fit.parameters, modelled)[1]
        return Assessment(fit.loss, terms.pattern_slopes + terms.level_slopes, fit.parameters)

    def remembered(self) -> Any:
        """Where the next assessment begins. Its result depends on that, within its tolerance."""
        return [self._last.to_dict(), self._rough]

    def recall(self, remembered: Any) -> None:
        last, rough = remembered
        self._last, self._rough = HaulParameters(**last), rough and tuple(map(np.array, rough))

    def catchability(self, parameters: HaulParameters) -> float:
        return parameters.catchability

    def expected(self, modelled: Blockwise, parameters: HaulParameters) -> Blockwise:
        return np.asarray(expected_density(modelled, parameters), float)

    def by_block(self, modelled: Blockwise, parameters: HaulParameters) -> Blockwise:
        """The log-likelihood of every block, counted or not."""
        return self._terms(parameters, modelled)[1].by_block

    def residuals(self, modelled: Blockwise) -> Blockwise:
        """How hard each block pulls the logarithm of its density down."""
        best = self.assess(modelled).parameters
        return self._terms(best, modelled)[1].pattern_slopes * _with_background(modelled, best)

    def information(self, modelled: Blockwise, jacobian: Float[np.ndarray, "block n"]) -> Matrix:
        """Gauss and Newton's curvature, by the Jacobian's parameters and then the likelihood's.

        It leaves out the model's own second derivatives, whose terms have a mean of zero.
        """
        best = self.assess(modelled).parameters
        space, scaled, level = self.space, self.space.read(best), _with_background(modelled, best)

        def slopes_by(change: Vector) -> Blockwise:
            ends = np.clip([scaled + change, scaled - change], space.low, space.high)
            high, low = (sum(self._terms(self.at(end), modelled)[1][2:]) for end in ends)
            return np.subtract(high, low) / (ends[0] - ends[1]).sum()

        # The curvature is taken in ln density, in which the misfit is nearly a parabola.
        high, low = (
            r * self._terms(best, modelled + (r - 1) * level)[1].pattern_slopes
            for r in (1.001, 0.999)
        )
        pattern = jacobian.T * np.maximum((high - low) / 0.002 / level, 0) @ jacobian
        mean = self.counted @ jacobian / (self.counted @ level)
        precision = float(level_precision(self._evidence, self.counted))
        cross = np.array([slopes_by(change) for change in np.diag(1e-3 * space.typical)]) @ jacobian
        own = pattern + precision * np.outer(mean, mean)
        return np.block([[own, cross.T], [cross, self.curvature(scaled)]])

    def gauss_newton(self, modelled: Blockwise, jacobian: Float[np.ndarray, "block n"]) -> Matrix:
        return self.profile(self.information(modelled, jacobian))

    def profile(self, information: Matrix) -> Matrix:
        """What is left of `information` once the likelihood's parameters are free to follow."""
        n = len(information) - len(self.space.names)
        sizes, axes = np.linalg.eigh(information[n:, n:] + np.diag(self.space.precision))
        explained = information[:n, n:] @ axes / np.sqrt(np.maximum(sizes, 1e-6))
        return information[:n, :n] - explained @ explained.T

    def _with_gradient(self, scaled: Vector) -> tuple[float, Vector]:
        value, terms = self._terms(self.at(scaled), self._modelled)
        gradient = np.array([getattr(terms.gradient, name) for name in self.space.names])
        return float(value), gradient * self.space.value_slopes(scaled)

    def _terms(self, p: HaulParameters, modelled: Blockwise) -> tuple[float, _Terms]:
        with jax.enable_x64():
            return jax.device_get(_terms(p, modelled, self._evidence, self.counted))

    def _rough_curvature(self, scaled: Vector) -> Matrix:
        # It changes little from one assessment to the next, and only steers the search.
        if (
            self._rough is None
            or np.abs((scaled - self._rough[0]) / self.space.typical).max() > 0.3
        ):
            self._rough = scaled, self.curvature(scaled)
        return self._rough[1]


def _with_background(modelled: Blockwise, p: HaulParameters) -> Blockwise:
    return modelled + p.background / p.catchability


@jax.jit
def _terms(
    p: HaulParameters, modelled: Array, evidence: Evidence, counted: Array
) -> tuple[Array, _Terms]:
    def loss(p: HaulParameters, for_pattern: Array, for_level: Array) -> tuple[Array, Array]:
        by_block = log_likelihoods(p, for_pattern, evidence)
        return level_loss(p, for_level, evidence, counted) - counted @ by_block, by_block

    both = jax.value_and_grad(loss, argnums=(0, 1, 2), has_aux=True)
    (value, by_block), gradients = both(p, modelled, modelled)
    return value, _Terms(by_block, *gradients)
