"""Adam and L-BFGS, on optax, for any parameters and any JAX loss."""

import math
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax

from krillpodym_jax._errors import InputError, unknown_name
from krillpodym_jax._files import PathLike
from krillpodym_jax.core.parameters import ParameterSet
from krillpodym_jax.core.summary import Summarised, Summary
from krillpodym_jax.fit.checkpoint import VALUES, Descent, Point, load_descent, save_descent
from krillpodym_jax.fit.free import Matrix, Vector
from krillpodym_jax.fit.objective import Problem
from krillpodym_jax.results.writing import claim_files

METHODS = ("lbfgs", "adam")
_LONGEST = 1.5  # in any coordinate, so that no step strands a parameter on a bound
_PATIENCE = {"lbfgs": 3, "adam": 20}  # steps over which the loss must have settled
_REFRESH = 7  # steps between curvatures
_DECREASE, _FLATTENING = 1e-4, 0.9  # Wolfe's two constants


@dataclass(frozen=True, repr=False)
class Fit(Summarised):
    """The lowest point found. `history` has the loss, with priors, at the start and each step."""

    parameters: Any
    history: tuple[float, ...]
    converged: bool

    @property
    def loss(self) -> float:
        return min(self.history)

    @property
    def steps(self) -> int:
        return len(self.history) - 1

    def _summary(self) -> Summary:
        ended = "converged" if self.converged else "not converged"
        title = f"Fit: loss {self.loss:.6g} after {self.steps} steps, {ended}"
        return self.parameters._summary()._replace(title=title)


def minimise(
    objective: Problem,
    start: ParameterSet | Mapping[str, float] | None = None,
    *,
    method: str = "lbfgs",
    steps: int = 100,
    tolerance: float = 1e-3,
    learning_rate: float = 0.1,
    curvature: Callable[[Vector], Matrix] | None = None,
    progress: Callable[[Fit], None] | None = None,
    checkpoint: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    identity: Mapping[str, Any] | None = None,
) -> Fit:
    """Descend from a start. Further calls with the same objective compile nothing.

    Args:
        start: Values of the free parameters; by default the objective's own.
        method: "lbfgs" or "adam".
        steps: The most steps, including those made before a resume.
        tolerance: Stop once the last few steps have changed the loss by less than this.
        learning_rate: Adam's, in prior standard deviations or like steps without a prior.
        curvature: An estimate of the loss's second derivatives at given scaled values, with
            which L-BFGS is preconditioned every few steps.
        progress: Called at the start and after each step.
        checkpoint: A file to save the state to after each step.
        resume: Go on from that file.
        identity: JSON values that tell this loss from others; a resume must bring the same.
    """
    check_settings(method, steps, learning_rate)
    space = objective.space
    problem = {
        "method": [method, learning_rate],
        "free parameters, bounds or priors": [[n, vars(f)] for n, f in space.free.items()],
        VALUES: objective.parameters.to_dict(),
        **(identity or {}),
    }
    walker = _Walker(objective, method, learning_rate, curvature if method == "lbfgs" else None)
    with claim_files(checkpoint, overwrite=overwrite or resume):
        if resume:
            if checkpoint is None or not Path(checkpoint).exists():
                raise InputError(f"There is no checkpoint {checkpoint} to resume. Start afresh.")
            defaults = {name: spec.default for name, spec in objective.parameters.specs().items()}
            descent = load_descent(problem, checkpoint, defaults)
            if descent.remembered is not None:
                objective.recall(descent.remembered)
        else:
            descent = walker.begin(start)
        while True:
            if checkpoint is not None:
                descent.remembered = objective.remembered()
                save_descent(descent, problem, checkpoint)
            best = objective.at(space.from_coordinates(descent.best)[0])
            fit = Fit(best, tuple(descent.history), descent.converged)
            if progress:
                progress(fit)
            if fit.converged or fit.steps >= steps:
                return fit
            walker.step(descent)
            recent = descent.history[-_PATIENCE[method] - 1 :]
            descent.converged |= len(recent) > _PATIENCE[method] and bool(
                np.ptp(recent) < tolerance
            )


def check_settings(method: str, steps: int, learning_rate: float) -> None:
    if method not in METHODS:
        raise unknown_name("method", method, METHODS)
    if not isinstance(steps, numbers.Integral) or steps < 0:
        raise InputError(f"The number of steps must be a whole number, 0 or more, not {steps}.")
    if not 0 < learning_rate < math.inf:
        raise InputError(f"The learning rate must be above 0, such as 0.1, not {learning_rate}.")


@cache
def _transformation(method: str) -> tuple[Any, Any]:
    scaling = optax.scale_by_lbfgs(20) if method == "lbfgs" else optax.scale_by_adam(b2=0.99)
    return jax.jit(scaling.init), jax.jit(scaling.update)


@dataclass(frozen=True)
class _Walker:
    objective: Problem
    method: str
    learning_rate: float
    curvature: Callable[[Vector], Matrix] | None

    def begin(self, start: ParameterSet | Mapping[str, float] | None) -> Descent:
        space, given = self.objective.space, self.objective.parameters
        start = start if isinstance(start, ParameterSet) else given.replace(start)
        space.check_start(start)
        origin, basis = space.coordinates(space.read(start)), np.eye(len(space.names))
        point = self._evaluate(origin, basis, np.zeros_like(origin))
        if point.value == math.inf:
            raise InputError(
                "The loss or its gradient is not finite at the start. Start elsewhere."
            )
        return Descent(origin, basis, point, origin, [point.value])

    def step(self, descent: Descent) -> None:
        if not descent.memory or (self.curvature and descent.age >= _REFRESH):
            self._choose_basis(descent)
        point = self._next(descent)
        if point is None and descent.age:  # what L-BFGS remembers may have misled it
            self._choose_basis(descent)
            point = self._next(descent)
        if point is None:  # no lower point within the loss's rounding
            descent.converged = self.method == "lbfgs"
            point = descent.point
        descent.point, descent.age = point, descent.age + 1
        if point.value < min(descent.history):
            descent.best = descent.coordinates
        descent.history.append(point.value)

    def _next(self, descent: Descent) -> Point | None:
        here, (init, update) = descent.point, _transformation(self.method)
        with jax.enable_x64():
            fresh, structure = jax.tree.flatten(init(here.position))
            leaves = zip(descent.memory or fresh, fresh, strict=True)
            state = jax.tree.unflatten(structure, [np.asarray(x, y.dtype) for x, y in leaves])
            uphill, state = update(here.gradient, state, here.position)
        first, descent.memory = not descent.memory, list(map(np.asarray, jax.tree.leaves(state)))
        direction = -(here.gradient if first and self.curvature else np.asarray(uphill))

        def evaluate(position: Vector) -> Point:
            return self._evaluate(descent.origin, descent.basis, position)

        if self.method == "adam":
            lengths = self.learning_rate / 4.0 ** np.arange(4)  # shorter only if undefined
            points = (evaluate(here.position + length * direction) for length in lengths)
            return next((point for point in points if point.value < math.inf), None)
        reach = np.abs(descent.basis @ direction).max()
        longest = _LONGEST / max(reach, 1e-300)
        return _line_search(evaluate, here, direction, longest, self.objective.trials)

    def _choose_basis(self, descent: Descent) -> None:
        """Start again from here, on axes along which the loss is about equally curved."""
        space, origin, here = self.objective.space, descent.coordinates, descent.point
        gradient = np.linalg.solve(descent.basis.T, here.gradient)
        scaled, slope = space.from_coordinates(origin)
        if self.curvature is None:
            basis = np.diag(np.minimum(space.typical / slope, 1))
        else:
            matrix = self.curvature(scaled) + np.diag(space.typical**-2)
            # The stretching near a bound adds a curvature of its own.
            bend = np.abs(gradient * np.tanh(origin / 2))
            sizes, axes = np.linalg.eigh(matrix * np.outer(slope, slope) + np.diag(bend))
            basis = axes / np.sqrt(np.maximum(np.abs(sizes), 0.01))
        descent.origin, descent.basis, descent.memory, descent.age = origin, basis, [], 0
        descent.point = Point(np.zeros_like(origin), here.value, basis.T @ gradient)

    def _evaluate(self, origin: Vector, basis: Matrix, position: Vector) -> Point:
        scaled, slope = self.objective.space.from_coordinates(origin + basis @ position)
        value, gradient = self.objective(scaled)
        return Point(position, value, basis.T @ (gradient * slope))


def _line_search(
    evaluate: Callable[[Vector], Point],
    start: Point,
    direction: Vector,
    longest: float,
    trials: int,
) -> Point | None:
    """A point along `direction` that meets Wolfe's conditions, or failing that any lower one.

    optax's own would compile the loss again inside their loops, which for a spin-up takes longer
    than a dozen gradients.
    """
    slope = float(start.gradient @ direction)
    if not slope < 0:
        return None
    best, short, long, length = None, 0.0, math.inf, min(1.0, longest)
    for _ in range(trials):
        point = evaluate(start.position + length * direction)
        rise = point.value - start.value
        if rise < _DECREASE * length * slope and (best is None or point.value < best.value):
            best, short = point, length
            if point.gradient @ direction >= _FLATTENING * slope or length >= longest:
                break
            length = min(4 * length, (length + long) / 2, longest)
        elif short:
            break
        else:
            # The least of the parabola through what is known, kept well within the interval.
            least = -slope * length / (2 * (rise - slope * length))
            long, length = length, length * min(max(least, 0.1), 0.5)
    return best
