"""What the surveys have fixed of the maps, and draws that vary where they have not."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import linalg

from krillpodym_jax._errors import RunError
from krillpodym_jax.assimilation.fitting import MapProblem
from krillpodym_jax.assimilation.local import Response, standardised
from krillpodym_jax.assimilation.prior import Prior, Rows, corrected, principal_axes
from krillpodym_jax.biology.parameters import Parameters
from krillpodym_jax.calibration.data import Data
from krillpodym_jax.calibration.losses.joint import Joint, Predictions
from krillpodym_jax.fit.free import Vector

MOST_PATTERNS = 150  # of one fit, each of which costs a run of the adjoint
_MOST_KEPT = 600  # constraints, over all of a set's updates
_LEAST_SIGNAL = 0.05  # a pattern's variance over its noise
_ROUGH, _DRAWN = 1e-2, 2e-3  # the tolerances of those adjoints, and of the draws' equilibria
_RUNS, _TRIES = 5, 3  # of the model for one search, and of searches for one draw
_DONE, _CLOSE = 0.03, 0.2  # a search's next step, in squared standard errors for each pattern
_NO_DRAW = "A draw has no steady population. Try another --seed, or --draws 0."
_DECIMALS = 3


class Patterns(NamedTuple):
    """The combinations of the surveys that tell most, with errors that are independent and 1.

    What they leave out is ignored, so the intervals err on the wide side.

    Attributes:
        at: The predictions about which they are linear.
        slopes: By the fields' controls.
    """

    surveys: Joint
    at: Predictions
    weights: Float[np.ndarray, "pattern error"]
    slopes: Rows

    @classmethod
    def of(cls, problem: MapProblem, controls: Vector, surveys: Joint, data: Data) -> "Patterns":
        prior = problem.prior
        seen, adjoint = problem.linearised(controls, tolerance=_ROUGH)
        if not surveys.terms:
            return cls(surveys, seen, np.zeros((0, 0)), np.zeros((0, prior.count)))
        weights = Response.of(surveys, data, seen, prior.nearness).patterns(prior, _LEAST_SIGNAL)
        weights, terms = weights[:MOST_PATTERNS], surveys.terms.values()
        by_unit = surveys.each(lambda term, x: term.design(x, np.eye(len(x)))[0], seen).values()
        ends = np.cumsum([len(unit.T) for unit in by_unit])[:-1]
        slopes = np.zeros((len(weights), prior.count))
        for row, pulls in zip(slopes, weights @ linalg.block_diag(*by_unit), strict=True):
            by_prediction = {name: np.zeros_like(x) for name, x in seen.items()}
            for term, pull in zip(terms, np.split(pulls, ends), strict=True):
                by_prediction[term.reads] += term.units.T @ pull
            row[:] = adjoint(by_prediction)
        if not np.isfinite(slopes).all():
            raise RunError(
                "The fitted stock can barely replace itself, so its errors cannot be found. Start "
                "from a fitted set, such as --parameters surveys."
            )
        return cls(surveys, seen, weights, slopes)

    def change(self, seen: Predictions) -> Float[np.ndarray, " pattern"]:
        """From the predictions `at` to these."""
        after, before = (standardised(self.surveys, self.at, x) for x in (seen, self.at))
        return self.weights @ (after - before)

    def added_to(self, prior: Prior) -> Prior:
        """The prior of the next update."""
        earlier = [] if prior.constraints is None else [prior.constraints]
        rows = np.vstack([*earlier, self.slopes])
        if len(rows) > _MOST_KEPT:
            strengths, directions = principal_axes(rows)
            rows = (strengths[:, None] * directions)[:_MOST_KEPT]
        return replace(prior, constraints=rows.round(_DECIMALS))


class Draw(NamedTuple):
    """`before` is what it predicted before an update, and `is_close` whether its search ended."""

    parameters: Parameters
    seen: Predictions
    before: Predictions | None
    is_close: bool


@dataclass
class Drawing:
    """Draws by randomise-then-optimise, with the slopes of the fit throughout.

    Each is made from one of the start's, whose other parameters it keeps. It takes the fitted
    change, and random maps unless it has some. It is then moved as the fit would be if the surveys
    had other errors, which also undoes what its other parameters do to the places surveyed.
    """

    problem: MapProblem
    fitted: Vector
    patterns: Patterns
    random: np.random.Generator

    def __post_init__(self) -> None:
        self._slopes = slopes = self.problem.prior.narrowed(self.patterns.slopes)
        self._gain = np.linalg.solve(np.eye(len(slopes)) + slopes @ slopes.T, slopes).T

    def updated(self, base: Parameters) -> Draw:
        """From a draw that has maps. Its first run is of that draw as it was."""
        wanted = self.random.normal(size=len(self._slopes))
        if found := self._moved(base, wanted, is_update=True):
            return found
        raise RunError(_NO_DRAW)

    def fresh(self, base: Parameters) -> Draw:
        """From one that has none. Maps that cannot be brought to the surveys are drawn again."""
        prior, found = self.problem.prior, None
        for _ in range(_TRIES):
            free, errors = (self.random.normal(size=n) for n in self._slopes.shape[::-1])
            linear = free - self._gain @ (errors + self._slopes @ free)
            # The slopes hold for a factor of 1 + x, and not for the far larger exp(x).
            maps = {n: np.minimum(x, np.log1p(np.abs(x))) for n, x in prior.maps(linear).items()}
            found = self._moved(corrected(base, maps), self._slopes @ linear, False) or found
            if found and found.is_close:
                break
        if found is None:
            raise RunError(_NO_DRAW)
        return found

    def _moved(self, base: Parameters, wanted: Vector, is_update: bool) -> Draw | None:
        """The least further change with which the patterns differ from the fit's as `wanted`."""
        problem, slopes = self.problem, self._slopes
        here = np.zeros_like(self.fitted)
        trial, best, least, before = -self.fitted if is_update else here, None, np.inf, None
        for run in range(_RUNS):
            parameters = corrected(base, problem.prior.maps(self.fitted + trial), rounded=True)
            seen = problem.predict(parameters, tolerance=_DRAWN)
            is_old = is_update and not run
            before, short = seen if is_old else before, self.patterns.change(seen) - wanted
            if not (cost := trial @ trial + short @ short) < least:
                trial = (here + trial) / 2
                continue
            least, here, trial = cost, trial, self._gain @ (slopes @ trial - short)
            left = np.sum((trial - here) ** 2) + np.sum((slopes @ (trial - here)) ** 2)
            best = Draw(parameters, seen, before, left <= _CLOSE * len(slopes))
            if left <= _DONE * len(slopes) * (not is_old):
                break
        return best
