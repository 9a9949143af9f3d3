"""What the surveys have fixed of the maps, and draws that vary where they have not."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import linalg

from krillpodym_jax._errors import RunError
from krillpodym_jax.assimilation.local import Response, standardised
from krillpodym_jax.assimilation.prior import Prior, Rows, principal_axes
from krillpodym_jax.assimilation.problem import MapProblem, corrected
from krillpodym_jax.biology.parameters import Parameters
from krillpodym_jax.calibration.data import Data
from krillpodym_jax.calibration.losses.joint import Joint, Predictions
from krillpodym_jax.fit.free import Vector

MOST_PATTERNS = 150  # of one fit, each of which costs a run of the adjoint
_MOST_KEPT = 600  # constraints, over all of a set's updates
_LEAST_SIGNAL = 0.05  # a pattern's variance over its noise
_ROUGH = 1e-2  # the tolerance of those adjoints, and of the equilibria of the draws
_RUNS, _CLOSE = 4, 0.1  # for one draw; in squared standard errors for each pattern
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
    """`before` is what it predicted before an update."""

    parameters: Parameters
    seen: Predictions
    before: Predictions | None


def drawn(
    problem: MapProblem,
    fitted: Vector,
    patterns: Patterns,
    bases: Iterable[Parameters],
    random: np.random.Generator,
    *,
    have_maps: bool,
) -> Iterator[Draw]:
    """A draw from each base, by randomise-then-optimise with the slopes of the fit throughout.

    A base takes the fitted change, and a random map unless it has one. It is then moved as the fit
    would be if the surveys had other errors. It keeps its other parameters, so the maps also undo
    what those do to the places surveyed.
    """
    prior = problem.prior
    slopes = prior.narrowed(patterns.slopes)
    gain = np.linalg.solve(np.eye(len(slopes)) + slopes @ slopes.T, slopes).T

    def one(base: Parameters) -> Draw:
        wanted = np.zeros(prior.count) if have_maps else random.normal(size=prior.count)
        errors = random.normal(size=len(slopes))

        def better(controls: Vector, change: Vector) -> Vector:
            return wanted - gain @ (errors + change - slopes @ (controls - wanted))

        trial = -fitted if have_maps else better(0 * wanted, 0 * errors)
        best, least, before, here = None, np.inf, None, 0 * wanted
        for run in range(_RUNS):
            parameters = corrected(base, prior.maps(fitted + trial), rounded=True)
            seen = problem.predict(parameters, tolerance=_ROUGH / 5)
            before, change = seen if have_maps and not run else before, patterns.change(seen)
            cost = np.sum((trial - wanted) ** 2) + np.sum((change + errors) ** 2)
            if not cost < least:
                trial = (here + trial) / 2
                continue
            best, least, here = Draw(parameters, seen, before), cost, trial
            step = (trial := better(here, change)) - here
            is_moved = run or not have_maps or not len(slopes)
            if is_moved and step @ step + np.sum((slopes @ step) ** 2) <= _CLOSE * len(slopes):
                break
        if best is None:
            raise RunError("A draw has no steady population. Try another --seed, or --draws 0.")
        return best

    return map(one, bases)


def counted(draws: Iterator[Draw], count: int, say: Callable[[str], None]) -> list[Draw]:
    found = []
    for number, draw in enumerate(draws, start=1):
        found.append(draw)
        if number % 10 == 0:
            say(f"Draw {number} of {count}")
    return found
