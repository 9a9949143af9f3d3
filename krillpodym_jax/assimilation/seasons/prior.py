"""The prior of the year classes: normal in ln, alike between neighbours and between seasons."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy import linalg
from scipy.spatial.distance import cdist

from krillpodym_jax.assimilation.prior import interpolation
from krillpodym_jax.biology.year_classes import AXES
from krillpodym_jax.calibration.kriging import matern_at
from krillpodym_jax.core.grid import EARTH_RADIUS, Grid
from krillpodym_jax.forcing.regrid import unit_vectors

LATITUDE, LONGITUDE = np.meshgrid(AXES["latitude"], AXES["longitude"], indexing="ij")
KNOTS = unit_vectors(LATITUDE.ravel(), LONGITUDE.ravel())
RANGES = (500.0, 1000.0, 2000.0)  # km, among which the surveys choose
LAGS = 5  # seasons over which one year class tells of another

_USUAL_SD, _SD_OF_LN_SD, _SD_OF_MEMORY = 1.0, 0.5, 0.4
# Lengths cannot tell a weak year class from one that failed, which would draw the SD up for ever.
LARGEST_SD = 2.0
BOUNDS = [(-4, np.log(LARGEST_SD / _USUAL_SD) / _SD_OF_LN_SD), *[(-4, 4)] * LAGS]  # of `shape`
_NEAR_AND_FAR = 1000.0, 2500.0  # km; our assumption
_MOST_MODES, _UNSEEN = 32, 0.002  # the share of the variance at the surveys that may be left out


@dataclass(frozen=True)
class Prior:
    """`shape` is ln of the SD and then the partial autocorrelations' atanh, each in prior SDs."""

    shape: tuple[float, ...] = (0.0,) * (1 + LAGS)
    range: float = RANGES[1]

    @property
    def sd(self) -> float:
        return _USUAL_SD * float(np.exp(_SD_OF_LN_SD * self.shape[0]))

    def autocorrelation(self, count: int) -> Float[np.ndarray, " lag"]:
        """From lag 0, by Durbin and Levinson's recursion, which keeps the series stationary."""
        found, weights, left = [1.0], np.zeros(0), 1.0
        for partial in np.tanh(_SD_OF_MEMORY * np.array(self.shape[1:])):
            found.append(np.dot(weights, found[:0:-1]) + partial * left)
            weights = np.append(weights - partial * weights[::-1], partial)
            left *= 1 - partial**2
        while len(found) < count:
            found.append(np.dot(weights, found[: -len(weights) - 1 : -1]))
        return np.array(found[:count])

    def in_time(self, seasons: int) -> Float[np.ndarray, "season season"]:
        """The covariance at one place."""
        return self.sd**2 * linalg.toeplitz(self.autocorrelation(seasons))

    def modes(
        self, seen: Float[np.ndarray, "knot knot"], near: Float[np.ndarray, " knot"]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Independent maps that add up to a Matérn 3/2 field: those that surveys see, and the rest.

        Args:
            seen: The sum of the products of the surveys' weights on the knots.
            near: From `nearness`. The share of the field that it leaves is never fitted.
        """
        away = cdist(KNOTS, KNOTS) * EARTH_RADIUS / 1000 / self.range
        root = np.linalg.cholesky(matern_at(away))
        root, far = near[:, None] * root, np.sqrt(1 - near[:, None] ** 2) * root
        sizes, axes = np.linalg.eigh(root.T @ seen @ root)
        count = min(np.sum(np.cumsum(sizes) > _UNSEEN * sizes.sum()), _MOST_MODES)
        maps = root @ axes[:, ::-1]
        return maps[:, :count], np.hstack([maps[:, count:], far])


def nearness(latitude: np.ndarray, longitude: np.ndarray) -> Float[np.ndarray, " knot"]:
    """1 near any of these surveyed places, and 0 far from them all.

    A few of the model's old krill come from across the pole. Left free, a fit would use them to
    mend its errors, and claim good years for seas that nobody sampled.
    """
    km = cdist(KNOTS, unit_vectors(latitude, longitude)).min(axis=1) * EARTH_RADIUS / 1000
    return np.interp(km, _NEAR_AND_FAR, (1, 0))


def knot_weights(grid: Grid) -> Float[np.ndarray, "cell knot"]:
    knots = {name: list(map(float, AXES[name])) for name in ("latitude", "longitude")}
    return interpolation(knots, grid).toarray()
