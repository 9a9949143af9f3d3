"""The fit itself: first of the surrogate, and then of the true run through its adjoint."""

from typing import Any

import numpy as np

from krillpodym_jax.assimilation.problem import controls_of
from krillpodym_jax.assimilation.seasons.prior import KNOTS
from krillpodym_jax.assimilation.seasons.surrogate import Surrogate, on_all_seasons
from krillpodym_jax.biology.year_classes import AXES
from krillpodym_jax.calibration.fitting import Say
from krillpodym_jax.fit.free import Vector
from krillpodym_jax.fit.objective import Problem
from krillpodym_jax.fit.optimiser import Fit, minimise

_ROUNDS = 3
_TOLERANCE = 0.3  # in the loss; one standard error in one unknown is worth 0.5


class YearClassProblem(Problem):
    """Its `controls` are steps from the surrogate's answer, in that answer's standard errors.

    So the loss is about equally curved along them all, and a few gradients are enough.
    """

    def __init__(self, surrogate: Surrogate) -> None:
        super().__init__(controls_of(len(surrogate.x)), "controls")
        self._surrogate, self._start, self._root = surrogate, surrogate.x, surrogate.root
        self._precision = surrogate.precision(surrogate.prior, surrogate.modes.shape[1])

    def unknowns(self, controls: Vector) -> Vector:
        return self._start + self._root @ controls

    def _with_gradient(self, scaled: Vector) -> tuple[float, Vector]:
        s, x = self._surrogate, self.unknowns(scaled)
        maps, own = s.at(x)
        log_numbers, adjoint = s.hindcast.with_adjoint(on_all_seasons(maps, s.classes.start))
        loss, by_numbers, by_own = s.misfit.with_gradient(log_numbers, own)
        by_strength = adjoint(by_numbers).reshape(-1, len(KNOTS))[
            np.isin(AXES["season"], s.classes)
        ]
        gradient = np.r_[s.pulled_back(x, by_strength), by_own] + self._precision @ x
        return loss + float(x @ self._precision @ x) / 2, gradient @ self._root


def fit(surrogate: Surrogate, steps: int, say: Say, **saving: Any) -> Fit:
    """Leaves the answer, its prior and its errors in the surrogate. `saving` is for `minimise`."""
    for number in range(_ROUNDS):
        say(f"Choosing the prior and weighing the surveys: round {number + 1} of {_ROUNDS}")
        surrogate.descend()
        surrogate.tie(surrogate.at(surrogate.x)[0])
        surrogate.descend()
        surrogate.weigh_surveys()
        surrogate.choose_prior()
    surrogate.descend()
    surrogate.find_errors()

    def tell(found: Fit) -> None:
        say(f"Year classes, step {found.steps} of at most {steps}: loss {found.loss:,.2f}")

    problem = YearClassProblem(surrogate)
    found = minimise(problem, steps=steps, tolerance=_TOLERANCE, progress=tell, **saving)
    surrogate.x = problem.unknowns(found.parameters.controls)
    surrogate.tie(surrogate.at(surrogate.x)[0])
    surrogate.find_errors()
    return found
