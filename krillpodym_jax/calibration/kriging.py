"""Smooth random fields on the Southern Ocean: their covariance, its likeliest form, and kriging."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import linalg, optimize
from scipy.spatial.distance import cdist

from krillpodym_jax.calibration.losses.joint import Joint, Predictions
from krillpodym_jax.core.grid import EARTH_RADIUS, Grid
from krillpodym_jax.fit.free import Matrix, Vector

Places = Float[np.ndarray, "2 place"]  # latitudes and longitudes

_KM = EARTH_RADIUS / 1000
_PARALLEL = 62.0  # °S, where an east–west range is true; elsewhere it is as many degrees
_GUESS_FACTOR = 2.0  # one SD of the priors about the guesses, which matter only with few surveys
_AT_ONCE = 5_000  # cells
GUESSED_RANGES = 1000.0, 500.0  # km east–west and north–south


def matern_at(ranges: Float[np.ndarray, "a b"]) -> Float[np.ndarray, "a b"]:
    """Matérn's correlation of order 3/2, which is 0.48 at a distance of one range."""
    away = np.sqrt(3) * ranges
    return (1 + away) * np.exp(-away)


def matern(a: Places, b: Places, east: float, north: float) -> Float[np.ndarray, "a b"]:
    """That between places, with these ranges in km."""

    def on_cylinder(places: Places) -> Float[np.ndarray, "place 3"]:
        latitude, longitude = np.radians(places)
        radius = _KM * np.cos(np.radians(_PARALLEL)) / east
        return np.column_stack(
            [radius * np.cos(longitude), radius * np.sin(longitude), _KM * latitude / north]
        )

    return matern_at(cdist(on_cylinder(a), on_cylinder(b)))


def likeliest(covariance: Callable[[Vector], Matrix], values: Vector, guesses: Vector) -> Vector:
    """The positive arguments of a covariance under which normal values about 0 are likeliest."""

    def loss(away: Vector) -> float:
        root = linalg.cholesky(covariance(guesses * _GUESS_FACTOR**away), lower=True)
        whitened = linalg.solve_triangular(root, values, lower=True)
        return float(whitened @ whitened + away @ away) / 2 + np.log(np.diag(root)).sum()

    bounds, options = [(-3, 3)] * len(guesses), {"ftol": 1e-4, "eps": 1e-4}
    best = optimize.minimize(loss, 0 * guesses, method="L-BFGS-B", bounds=bounds, options=options)
    return guesses * _GUESS_FACTOR**best.x


class Kriging(NamedTuple):
    """A baseline with no model: one Matérn field through ln(1 + each block's mean per m²).

    Its size, its two ranges and the noise are the likeliest for the blocks that it is fitted to.
    Far from them all it returns to their mean.
    """

    grid: Grid

    def fitted(self, surveys: Joint, _: Any = None) -> Predictions:
        blocks, counted = surveys.blocks, surveys.nets.counted > 0
        places = np.array([blocks.latitude, blocks.longitude])[:, counted]
        logarithms = np.log1p(blocks.observed[counted])
        mean, noise = logarithms.mean(), np.eye(len(logarithms))

        def signal(at: Places, x: Vector) -> Matrix:
            return x[0] ** 2 * matern(at, places, *x[1:3])

        def covariance(x: Vector) -> Matrix:
            return signal(places, x) + x[3] ** 2 * noise

        best = likeliest(covariance, logarithms - mean, np.array([1.0, *GUESSED_RANGES, 0.7]))
        weights = linalg.solve(covariance(best), logarithms - mean, assume_a="pos")
        cells = np.array([self.grid.cell_latitude, self.grid.cell_longitude])
        parts = np.array_split(cells, -(-self.grid.n_cells // _AT_ONCE), axis=1)
        raised = np.exp(mean + np.hstack([signal(x, best) @ weights for x in parts]))
        # Less the 1, but smoothly, so that the emptiest cells stay above 0 and keep their order.
        return dict.fromkeys(("density", "biomass"), raised + np.expm1(-raised))
