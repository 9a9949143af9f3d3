"""The surveys' misfit as a function of the maps' controls, with its gradient by the adjoint."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from krillpodym_jax.assimilation.prior import MAPS, Maps, Prior
from krillpodym_jax.biology.corrections import LARGEST
from krillpodym_jax.biology.parameters import Parameters
from krillpodym_jax.calibration.losses.joint import Joint, Predictions
from krillpodym_jax.calibration.problem import Predictor
from krillpodym_jax.core.parameters import ParameterSet, parameter
from krillpodym_jax.fit.free import Free, Vector
from krillpodym_jax.fit.objective import Problem

_MOST = 20.0  # prior SDs in one control
_DECIMALS = 2  # of a stored map, so to 0.5% of a rate


@cache
def controls_of(count: int) -> Any:
    declared = parameter(np.zeros(count), "1", -_MOST, _MOST, "Standard normals behind a fit")
    fields = {"controls": declared, "__annotations__": {"controls": float}}
    return type("Controls", (ParameterSet,), fields)()


def corrected(start: Parameters, changes: Maps, *, rounded: bool = False) -> Parameters:
    """A set with these changes added to its maps."""
    maps = {n: np.clip(getattr(start, n) + x, -LARGEST, LARGEST) for n, x in changes.items()}
    return start.replace({n: x.round(_DECIMALS) + 0 for n, x in maps.items()} if rounded else maps)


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
        found, pull_back, answer = jax.vjp(
            lambda maps: self.predict.traced(parameters.replace(maps), **options),
            {name: jnp.asarray(getattr(parameters, name), float) for name in MAPS},
            has_aux=True,
        )

        def adjoint(slopes: Predictions) -> Vector:
            (by_map,) = pull_back({k: jnp.asarray(slopes[k], x.dtype) for k, x in found.items()})
            return self.prior.pulled_back(jax.device_get(by_map))

        return self.predict.accept(found, answer), adjoint

    def _with_gradient(self, scaled: Vector) -> tuple[float, Vector]:
        seen, adjoint = self.linearised(scaled)
        if not all(np.isfinite(values).all() for values in seen.values()):
            return math.inf, np.zeros_like(scaled)
        value, slopes = self.surveys.assess(seen)
        return value, self.prior.narrowed(adjoint(slopes))
