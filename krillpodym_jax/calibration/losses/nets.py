"""Net hauls tell where krill are. Their loss is on the logarithm, with a free catchability."""

import numpy as np
from jaxtyping import Bool, Float
from scipy import optimize, sparse

from krillpodym_jax.calibration.blocks import HaulBlocks
from krillpodym_jax.calibration.losses.squares import Errors, Known, Own, Squares, Units
from krillpodym_jax.fit.free import Vector

HALF_WEIGHT = 5  # hauls
NEIGHBOURS = 2.0  # blocks that are worth one independent block; KRILLBASE's residuals give 2
_FLOOR = 1 / 30  # of the blocks' mean; about 1 krill per m² in KRILLBASE
_BEST_SAMPLED, _MOST_SHORTFALL = 0.9, 10.0  # a quantile of the blocks' hauls; in ln density
_LEVEL_ERROR = 0.05
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(21)


class NetLoss(Squares):
    """ln(floor + a block's mean) against what it would be on average, were the model right.

    The mean of n hauls usually misses the swarms. It is taken as log-normal about q × the model's
    density, with a median that is lower by exp(−b/√n). q is the catchability. Without the
    `shortfall` b, the krill would be thinned in seas that were seldom visited. It is measured
    from the counted hauls alone, without the model.
    """

    reads, guess, tempering = "density", 0.7, NEIGHBOURS

    def __init__(self, blocks: HaulBlocks, catchability: float, is_free: bool = True) -> None:
        self._blocks, self.given_catchability = blocks, catchability
        super().__init__(blocks.sampling, 1 + HALF_WEIGHT / blocks.n_hauls)
        self.centre, self.sd = np.log([catchability]), np.log([10 if is_free else 1])

    def catchability(self, own: Own) -> float:
        return float(np.exp(own.values[0]))

    def expected(self, modelled: Units, own: Own) -> Units:
        """The usual mean of each block's hauls, per m²."""
        return modelled * self.catchability(own) * np.exp(-self._short)

    def errors(self, modelled: Units, own: Vector) -> Errors:
        share = np.exp(min(own[0], 50))
        found = np.maximum(modelled, 0) * share
        usual, slope = _mean_logarithm(self._floor, found, self._scatter)
        error = usual - np.log(self._floor + self._blocks.observed)
        return Errors(error, share * slope, (found * slope)[:, None])

    def _count(self, counted: Bool[np.ndarray, " block"]) -> None:
        super()._count(counted)
        self._floor = _FLOOR * self._blocks.observed[counted].mean() or 1.0
        self.shortfall = _shortfall(self._blocks, counted, self._floor)
        self._short = self.shortfall / np.sqrt(self._blocks.n_hauls)
        self._scatter = _scatter(self._short)


def _scatter(shortfall: Units) -> Float[np.ndarray, "unit node"]:
    """Quadrature nodes of a log-normal factor with a mean of 1 and a median of exp(−shortfall)."""
    return np.exp(np.sqrt(2 * shortfall[:, None]) * _NODES - shortfall[:, None])


def _mean_logarithm(
    floor: float, density: Units, scatter: Float[np.ndarray, "#unit node"]
) -> tuple[Units, Units]:
    """The mean of ln(floor + density × scatter), and its slope by the density."""
    raised, weights = floor + density[:, None] * scatter, _WEIGHTS / _WEIGHTS.sum()
    return np.log(raised) @ weights, scatter / raised @ weights


def _shortfall(blocks: HaulBlocks, counted: Bool[np.ndarray, " block"], floor: float) -> float:
    """How far single hauls fall short of their block's mean, in the best-sampled blocks."""
    n, density = blocks.n_hauls, blocks.placed.hauls.density
    best = counted & (n >= max(np.quantile(n[counted], _BEST_SAMPLED), 2))
    if not blocks.observed[best].any():
        return 0.0
    singly = (np.bincount(blocks.of_haul, np.log(floor + density)) / n)[best]

    def misfit(b: float) -> float:
        usual, _ = _mean_logarithm(floor, blocks.observed[best], _scatter(np.array([b])))
        return float(np.sum((usual - singly) ** 2))

    return float(optimize.minimize_scalar(misfit, bounds=(0, _MOST_SHORTFALL)).x)


def level_of_nets(blocks: HaulBlocks, counted: Units, catchability: float) -> Known:
    """Without acoustics, the model takes the plain mean of the blocks as its level."""
    mean = counted[None] / counted.sum()
    units = sparse.csr_array(mean @ blocks.sampling)
    return Known(
        "density", units, mean @ blocks.observed / catchability, np.array([_LEVEL_ERROR**2])
    )
