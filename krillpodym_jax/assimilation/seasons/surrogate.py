"""A cheap stand-in for the run: a year class's numbers follow its strength where it was spawned.

It is tied to the last true run, and finds what would take the model hundreds of gradients: the
prior, the sizes of the errors, a first answer, and the curvature about it.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Float
from scipy import linalg, optimize, special

from krillpodym_jax.assimilation.seasons.hindcast import NO_KRILL, ByAge, Hindcast, Strength
from krillpodym_jax.assimilation.seasons.misfit import Misfit
from krillpodym_jax.assimilation.seasons.prior import (
    BOUNDS,
    KNOTS,
    LATITUDE,
    RANGES,
    Prior,
    knot_weights,
    nearness,
)
from krillpodym_jax.biology.year_classes import AXES, STRONGEST
from krillpodym_jax.fit.free import Matrix, Vector

Maps = Float[np.ndarray, "year_class knot"]

_TRACE = np.log(100 * NO_KRILL)
_MOST_STEPS, _SETTLED = 12, 0.05  # of Gauss and Newton's method, and a gain at which it stops


def on_all_seasons(maps: Maps, first: int) -> Strength:
    """The process's array, with these maps from the season `first` and average years elsewhere."""
    strength, start = np.zeros((len(AXES["season"]), len(KNOTS))), first - AXES["season"][0]
    strength[start : start + len(maps)] = np.clip(maps, -STRONGEST, STRONGEST)
    return strength.reshape(-1, *LATITUDE.shape)


class Surrogate:
    """Its unknowns, `x`, are each year class's weights on the modes, and then the misfit's `own`.

    Attributes:
        surveyed: Which year classes were old enough to be caught by the last survey.
        root: Times standard normal numbers, it gives the errors of `x`.
    """

    def __init__(
        self, hindcast: Hindcast, misfit: Misfit, classes: range, last_survey: int
    ) -> None:
        self.hindcast, self.misfit, self.classes, self.prior = hindcast, misfit, classes, Prior()
        self.surveyed = np.array(classes) < last_survey
        grid, average = hindcast.grid, self.run(np.zeros((len(classes), len(KNOTS))))
        self.is_empty = average.max(axis=1) < _TRACE
        born = misfit.seasons[:, None] - np.arange(average.shape[1]) - classes.start
        self._born, self._follows = born.clip(0), (born >= 0) & (average > _TRACE)
        self._places = hindcast.birthplaces(knot_weights(grid))
        self._tied = average
        # The first year class was partly spawned before the run began.
        self._in_run = np.r_[hindcast.after_new_year, np.ones(len(classes) - 1)][:, None]
        # Every kind of survey has the same say in the choice of modes.
        say = np.concatenate(
            [x.fitted * x.precision / x.precision[x.fitted].sum() for x in misfit.terms]
        )
        weighed = self._places * (say[:, None] * special.softmax(average / 2, axis=1))[..., None]
        cells = np.hstack([x.sampling.cell[x.fitted[x.sampling.row]] for x in misfit.terms])
        near = nearness(grid.cell_latitude[cells], grid.cell_longitude[cells])
        self._seen = np.tensordot(weighed, self._places, ((0, 1), (0, 1))), near
        self.modes, self.unseen = self.prior.modes(*self._seen)
        self.x = np.zeros(len(classes) * self.modes.shape[1] + misfit.n_own)
        self.root = np.eye(len(self.x))

    def run(self, maps: Maps) -> ByAge:
        return self.hindcast.log_numbers(on_all_seasons(maps, self.classes.start))

    def split(self, x: Vector) -> tuple[Maps, Vector]:
        """The sum of the modes, and `own`."""
        weights, own = np.split(x, [len(x) - self.misfit.n_own])
        return weights.reshape(len(self.classes), -1) @ self.modes.T, own

    def level(self, sums: Maps) -> Float[np.ndarray, " knot"]:
        """ln of the mean factor of the surveyed year classes."""
        surveyed = sums[: self.surveyed.sum()]
        return special.logsumexp(surveyed, axis=0) - np.log(len(surveyed))

    def at(self, x: Vector) -> tuple[Maps, Vector]:
        """The strengths, and `own`. The surveyed year classes average to the average year's.

        Lengths tell only which were the stronger, and must not change the amount of krill.
        """
        sums, own = self.split(x)
        return sums - np.outer(self.surveyed, self.level(sums)), own

    def pulled_back(self, x: Vector, by_strength: Maps) -> Vector:
        """A loss's slopes by the modes' weights."""
        by_level = self.surveyed @ by_strength
        return np.ravel((by_strength - self._in_level(x) * by_level) @ self.modes)

    def _in_level(self, x: Vector) -> Maps:
        return special.softmax(np.where(self.surveyed[:, None], self.split(x)[0], -np.inf), axis=0)

    def log_numbers(self, maps: Maps) -> ByAge:
        factors = (self._in_run * np.expm1(maps.clip(-STRONGEST, STRONGEST)) + 1)[self._born]
        return self._tied + self._follows * np.log(np.einsum("uak,uak->ua", self._places, factors))

    def tie(self, maps: Maps) -> None:
        """Make it exact for these strengths."""
        self._tied = self._tied + self.run(maps) - self.log_numbers(maps)

    def precision(self, prior: Prior | None = None, modes: int | None = None) -> Matrix:
        """That of the prior of `x`, or of another with so many modes."""
        in_time = np.linalg.inv((prior or self.prior).in_time(len(self.classes)))
        modes = self.modes.shape[1] if modes is None else modes
        return linalg.block_diag(np.kron(in_time, np.eye(modes)), np.eye(self.misfit.n_own))

    def descend(self) -> None:
        """Move `x` to the least loss, by Gauss and Newton's method."""
        precision = self.precision()

        def loss(x: Vector) -> float:
            maps, own = self.at(x)
            errors = self.misfit.errors(self.log_numbers(maps), own)
            return self.misfit.loss(errors) + x @ precision @ x / 2

        least = loss(self.x)
        for _ in range(_MOST_STEPS):
            errors, slopes = map(self.misfit.whitened, self._linearised(self.modes))
            downhill = -slopes.T @ errors - precision @ self.x
            step = linalg.cho_solve(linalg.cho_factor(slopes.T @ slopes + precision), downhill)
            trials = ((loss(x), x) for x in self.x + step * 0.5 ** np.arange(8)[:, None])
            before = least
            least, self.x = next((t for t in trials if t[0] < before), (before, self.x))
            if before - least < _SETTLED:
                break

    def find_errors(self) -> None:
        """Set `root`, from the curvature at `x`."""
        slopes = self.misfit.whitened(self._linearised(self.modes)[1])
        curvature = slopes.T @ slopes + self.precision()
        self.root = linalg.solve_triangular(linalg.cholesky(curvature), np.eye(len(curvature)))

    def weigh_surveys(self) -> None:
        """Estimate each term's covariance, allowing for what the fit has taken from its errors."""
        self.find_errors()
        found = []
        for term, errors, slopes in zip(
            self.misfit.terms, *self._linearised(self.modes), strict=True
        ):
            doubts = (slopes.reshape(-1, len(self.x)) @ self.root).reshape(slopes.shape)
            both = np.dstack([errors, doubts])
            weighed = (term.weighing @ both.reshape(len(both), -1)).reshape(-1, *both.shape[1:])
            found.append(term.covariance(np.tensordot(weighed, weighed, ((0, 2), (0, 2)))))
        self.misfit.covariances = found

    def choose_prior(self) -> None:
        """Take the prior under which the surveys are likeliest."""
        errors, slopes = map(self.misfit.whitened, self._linearised(self.modes))
        at_zero = errors - slopes @ self.x
        tried = [self._likeliest(replace(self.prior, range=km), at_zero) for km in RANGES]
        _, prior, x = min(tried, key=lambda each: each[0])
        if prior.range != self.prior.range:
            self.x, (self.modes, self.unseen) = x, prior.modes(*self._seen)
        self.prior = prior

    def _likeliest(self, start: Prior, at_zero: Vector) -> tuple[float, Prior, Vector]:
        """Minus ln of the marginal likelihood, the prior of this range that has it, and its `x`.

        The errors are taken as linear in the unknowns, whose integral is then exact.
        """
        modes = start.modes(*self._seen)[0]
        slopes = self.misfit.whitened(self._linearised(modes)[1])
        curvature, downhill = slopes.T @ slopes, -slopes.T @ at_zero

        def solved(shape: Vector) -> tuple[float, Prior, Vector]:
            prior = replace(start, shape=tuple(shape))
            factor = linalg.cho_factor(curvature + self.precision(prior, modes.shape[1]))
            x = linalg.cho_solve(factor, downhill)
            volume = modes.shape[1] * np.linalg.slogdet(prior.in_time(len(self.classes)))[1]
            squares = at_zero @ at_zero - downhill @ x + shape @ shape
            return (squares + volume) / 2 + np.log(np.diag(factor[0])).sum(), prior, x

        options = {"ftol": 1e-5, "eps": 1e-5, "maxiter": 10}
        best = optimize.minimize(
            lambda x: solved(x)[0], start.shape, bounds=BOUNDS, options=options
        )
        return solved(best.x)

    def _linearised(self, modes: np.ndarray) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Each term's errors at `x`, and their derivatives by the unknowns of these modes."""
        maps, own = self.at(self.x)
        log_numbers = self.log_numbers(maps)
        found = self.misfit.slopes(log_numbers, own)
        shares = self._places * (self._in_run * np.exp(maps))[self._born]
        shares *= (self._follows * np.exp(self._tied - log_numbers))[..., None]
        level = (self._in_level(self.x).T[..., None] * modes[:, None]).reshape(len(modes), -1)
        slopes = []
        for (_, by_age, by_own), share, born in zip(
            found, self.misfit.by_term(shares), self.misfit.by_term(self._born), strict=True
        ):
            by_class = np.einsum("upa,uac->upca", by_age, np.eye(len(self.classes))[born])
            by_x = (by_class @ (share @ modes)[:, None]).reshape(*by_age.shape[:2], -1)
            by_level = (by_age * self.surveyed[born][:, None]) @ share
            slopes.append(np.dstack([by_x - np.tensordot(by_level, level, 1), by_own]))
        return [x.errors for x in found], slopes
