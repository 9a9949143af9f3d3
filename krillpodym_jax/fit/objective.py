"""A loss of some parameters, with its priors."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from krillpodym_jax._errors import InputError
from krillpodym_jax.core.parameters import ParameterSet
from krillpodym_jax.fit.free import Choice, Matrix, Space, Vector


class Problem(ABC):
    """What `minimise` minimises: a loss of the free parameters, scaled, minus the log priors."""

    trials = 8  # the most evaluations in one line search

    def __init__(self, parameters: ParameterSet, free: Choice) -> None:
        self.parameters: Any = parameters
        self.space, self.evaluations = Space(parameters, free), 0

    @abstractmethod
    def _with_gradient(self, scaled: Vector) -> tuple[float, Vector]: ...

    def remembered(self) -> Any:
        """Any JSON values on which the next evaluation depends, for a checkpoint."""
        return None

    def recall(self, remembered: Any) -> None:
        """Take those back from a checkpoint."""
        raise NotImplementedError

    def at(self, scaled: Vector) -> Any:
        """The whole parameter set at these scaled values of the free ones."""
        return self.parameters.replace(self.space.named(scaled))

    def allows(self, scaled: Vector) -> bool:
        """Whether these values are each valid, and go together."""
        try:
            self.at(scaled)
        except InputError:
            return False
        return True

    def loss(self, scaled: Vector) -> tuple[float, Vector]:
        """The loss alone and its gradient; infinite where either is undefined."""
        if self.allows(scaled):
            loss, gradient = self._with_gradient(scaled)
            self.evaluations += 1
            if np.isfinite([loss, *gradient]).all():
                return loss, gradient
        return math.inf, np.zeros_like(scaled)

    def __call__(self, scaled: Vector) -> tuple[float, Vector]:
        (loss, gradient), (penalty, pull) = self.loss(scaled), self.space.penalty(scaled)
        return loss + penalty, gradient + pull

    def curvature(self, scaled: Vector) -> Matrix:
        """The loss's second derivatives, from two gradients for each free value."""
        rows: list[Vector] = []
        for change in np.diag(0.01 * self.space.typical):
            ends = np.clip([scaled - change, scaled + change], self.space.low, self.space.high)
            (low, before), (high, after) = self.loss(ends[0]), self.loss(ends[1])
            if math.inf in (low, high):
                raise InputError(
                    "The loss is undefined right beside these values, so it has no curvature. "
                    f"Narrow the bounds of {self.space.names[len(rows)]}, or fix it."
                )
            rows.append((after - before) / (ends[1] - ends[0]).sum())
        return (np.array(rows) + np.array(rows).T) / 2


class Objective(Problem):
    """Any JAX loss, `loss(parameters, *args)`, compiled once with its gradient.

    Args:
        loss: Gives one number. For priors and standard errors to mean anything, it is minus a
            log-likelihood.
        parameters: The fixed values, and the default start of the free ones.
        free: Names, or names with a `Free` each. Only these are traced.
        args: Pytrees of arrays, such as a `Model` and data. Others of the same shapes may be
            assigned to `.args` without compiling again.
    """

    def __init__(
        self,
        loss: Callable[..., Any],
        parameters: ParameterSet,
        free: Choice,
        args: Sequence[Any] = (),
    ) -> None:
        super().__init__(parameters, free)
        self.args = tuple(args)

        def of_values(values: jax.Array, *args: Any) -> Any:
            return loss(parameters.replace(self.space.split(values)), *args)

        both = jax.value_and_grad(of_values)
        compiles_itself = any(getattr(x, "year_by_year", False) for x in self.args)
        self._compiled = both if compiles_itself else jax.jit(both)

    def _with_gradient(self, scaled: Vector) -> tuple[float, Vector]:
        loss, gradient = self._compiled(jnp.asarray(self.space.values(scaled), float), *self.args)
        return float(loss), np.asarray(gradient, float) * self.space.value_slopes(scaled)
