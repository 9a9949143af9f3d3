"""A loss of some parameters, compiled once, with its priors."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from krillpodym_jax._errors import InputError
from krillpodym_jax.core.parameters import ParameterSet
from krillpodym_jax.fit.free import Choice, Matrix, Space, Vector


class Objective:
    """What `minimise` minimises: `loss(parameters, *args)` minus the log of the priors.

    Args:
        loss: A JAX function that gives one number. For priors and standard errors to mean
            anything, it is minus a log-likelihood.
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
        self.parameters, self.space, self.args = parameters, Space(parameters, free), tuple(args)
        self.evaluations = 0
        names = self.space.names

        def of_values(values: jax.Array, *args: Any) -> Any:
            return loss(parameters.replace(dict(zip(names, values, strict=True))), *args)

        self._value_and_gradient = jax.jit(jax.value_and_grad(of_values))

    def at(self, scaled: Vector) -> Any:
        """The whole parameter set at these scaled values of the free ones."""
        return self.parameters.replace(self.space.named(scaled))

    def loss(self, scaled: Vector) -> tuple[float, Vector]:
        """The loss alone and its gradient; infinite where either is undefined."""
        undefined = math.inf, np.zeros_like(scaled)
        try:
            self.at(scaled)
        except InputError:  # values within their bounds that do not go together
            return undefined
        values = self.space.values(scaled)
        loss, gradient = self._value_and_gradient(jnp.asarray(values, float), *self.args)
        self.evaluations += 1
        gradient = np.asarray(gradient, float) * np.where(self.space.log, values, 1)
        return (float(loss), gradient) if np.isfinite([loss, *gradient]).all() else undefined

    def __call__(self, scaled: Vector) -> tuple[float, Vector]:
        (loss, gradient), (penalty, pull) = self.loss(scaled), self.space.penalty(scaled)
        return loss + penalty, gradient + pull

    def curvature(self, scaled: Vector) -> Matrix:
        """The loss's second derivatives, from two gradients for each free parameter."""
        rows = []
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
