"""The fit, first of the surrogate and then of the true run through its adjoint; and its draws."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from krillpodym_jax.assimilation.fitting import controls_of
from krillpodym_jax.assimilation.seasons.prior import KNOTS, knot_weights
from krillpodym_jax.assimilation.seasons.surrogate import Maps, Surrogate, on_all_seasons
from krillpodym_jax.biology.year_classes import AXES
from krillpodym_jax.calibration.fitting import Say
from krillpodym_jax.fit.free import Vector
from krillpodym_jax.fit.objective import Problem
from krillpodym_jax.fit.optimiser import Fit, minimise
from krillpodym_jax.regions.named import ccamlr_regions
from krillpodym_jax.run.files.tables import INTERVAL

_ROUNDS = 3
_TOLERANCE = 0.3  # in the loss; one standard error in one unknown is worth 0.5
_ENDS = dict(zip(("low", "high"), INTERVAL.values(), strict=True))


class YearClassProblem(Problem):
    """Its `controls` are steps from the surrogate's answer, in that answer's standard errors.

    So the loss is about equally curved along them all, and a few gradients are enough.
    """

    def __init__(self, surrogate: Surrogate) -> None:
        super().__init__(controls_of(len(surrogate.x)), "controls")
        self._surrogate, self._start, self._root = surrogate, surrogate.x, surrogate.root
        self._precision = surrogate.precision()

    def unknowns(self, controls: Vector) -> Vector:
        return self._start + self._root @ controls

    def _with_gradient(self, scaled: Vector) -> tuple[float, Vector]:
        s, x = self._surrogate, self.unknowns(scaled)
        maps, own = s.at(x)
        log_numbers, adjoint = s.hindcast.with_adjoint(on_all_seasons(maps, s.classes.start))
        loss, by_numbers, by_own = s.misfit.with_gradient(log_numbers, own)
        is_fitted = np.isin(AXES["season"], s.classes)
        by_strength = adjoint(by_numbers).reshape(-1, len(KNOTS))[is_fitted]
        gradient = np.r_[s.pulled_back(x, by_strength), by_own] + self._precision @ x
        return loss + float(x @ self._precision @ x) / 2, gradient @ self._root


def fit(surrogate: Surrogate, say: Say, **options: Any) -> Fit:
    """Leaves the answer, its prior and its errors in the surrogate. `options` go to `minimise`."""
    for number in range(_ROUNDS):
        say(f"Choosing the prior and weighing the surveys: round {number + 1} of {_ROUNDS}")
        surrogate.descend()
        surrogate.tie(surrogate.at(surrogate.x)[0])
        surrogate.descend()
        surrogate.weigh_surveys()
        surrogate.choose_prior()
    surrogate.descend()
    surrogate.find_errors()
    problem = YearClassProblem(surrogate)
    found = minimise(problem, tolerance=_TOLERANCE, **options)
    surrogate.x = problem.unknowns(found.parameters.controls)
    surrogate.tie(surrogate.at(surrogate.x)[0])
    surrogate.find_errors()
    return found


class Draw(NamedTuple):
    maps: Maps  # from the first year class to the last that the process can hold
    own: Vector


def draw(s: Surrogate, random: np.random.Generator) -> Draw:
    """Equally likely year classes. Where the surveys tell nothing, they are the prior's."""
    count, seasons = len(s.classes), AXES["season"][-1] - s.classes.start
    in_time = np.linalg.cholesky(s.prior.in_time(seasons))
    sums, own = s.split(s.x + s.root @ random.standard_normal(len(s.x)))
    # The surprises that make up the fitted year classes, and then new ones for those to come.
    surprises = random.standard_normal((seasons, s.unseen.shape[1])) @ s.unseen.T
    surprises[:count] += np.linalg.solve(in_time[:count, :count], sums)
    surprises[count:] += random.standard_normal((seasons - count, s.modes.shape[1])) @ s.modes.T
    sums = in_time @ surprises
    return Draw(sums - s.level(sums), own)


def survey_table(s: Surrogate, draws: list[Draw], random: np.random.Generator) -> pd.DataFrame:
    """Each series by season. The interval is of what a survey would find, with its own error."""
    misfit = s.misfit

    def found(maps: Maps, own: Vector) -> list[tuple[np.ndarray, np.ndarray]]:
        given = s.log_numbers(maps[: len(s.classes)]), own
        return list(zip(misfit.modelled(*given), misfit.errors(*given), strict=True))

    best, drawn, parts = found(*s.at(s.x)), [found(*each) for each in draws], []
    for place, (term, covariance) in enumerate(zip(misfit.terms, misfit.covariances, strict=True)):
        modelled, errors = map(np.array, zip(*(each[place] for each in drawn), strict=True))
        scatter = np.array([term.scatter(x, covariance) for x in errors])
        surveys = list(map(term.shown, random.normal(modelled, scatter), errors))
        forecast = term.shown(modelled.mean(axis=0), errors.mean(axis=0))
        table = term.table.assign(
            survey=term.name,
            role=np.where(term.fitted, "fitted", "forecast"),
            modelled=np.where(term.fitted, term.shown(*best[place]), forecast),
            **{end: np.quantile(surveys, share, axis=0) for end, share in _ENDS.items()},
            unit=term.unit,
        )
        parts.append(table.sort_values(["series", "season"]))
    columns = ["survey", "series", "season", "role", "observed", "modelled", *_ENDS, "unit"]
    return pd.concat(parts, ignore_index=True)[columns]


def strength_table(s: Surrogate, draws: list[Draw]) -> pd.DataFrame:
    """Each year class's factor, as a geometric mean over the sea of each subarea."""
    grid = s.hindcast.grid
    regions = ccamlr_regions(grid)
    sea = regions.weights.multiply(grid.area).toarray()
    names, sea = np.array(regions.names)[sea.any(axis=1)], sea[sea.any(axis=1)]
    means = sea / sea.sum(axis=1)[:, None] @ knot_weights(grid)
    drawn = np.exp([means @ each.maps[: len(s.classes)].T for each in draws])
    columns = {"strength": np.exp(means @ s.at(s.x)[0].T)}
    columns |= {end: np.quantile(drawn, share, axis=0) for end, share in _ENDS.items()}
    index = pd.MultiIndex.from_product([names, s.classes], names=["subarea", "year_class"])
    return pd.DataFrame({name: x.ravel() for name, x in columns.items()}, index).reset_index()
