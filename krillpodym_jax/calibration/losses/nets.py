"""Net hauls tell where krill are. Their loss is on the logarithm, with a free catchability."""

import numpy as np
from jaxtyping import Bool
from scipy import sparse

from krillpodym_jax.calibration.blocks import HaulBlocks
from krillpodym_jax.calibration.losses.squares import Errors, Known, Own, Squares, Units
from krillpodym_jax.fit.free import Vector

HALF_WEIGHT = 5  # hauls
NEIGHBOURS = 2.0  # blocks that are worth one independent block; KRILLBASE's residuals give 2
_FLOOR = 1 / 30  # of the blocks' mean; about 1 krill per m² in KRILLBASE
_LEVEL_ERROR = 0.05


class NetLoss(Squares):
    """ln(floor + q × the model's density) against ln(floor + a block's mean).

    q is the catchability. A few hauls usually miss the swarms, so q is below the ratio of the
    plain means, and seas that were seldom visited look somewhat emptier than they are.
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
        return modelled * self.catchability(own)

    def errors(self, modelled: Units, own: Vector) -> Errors:
        share = np.exp(min(own[0], 50))
        found = np.maximum(modelled, 0) * share
        raised = self._floor + found
        error = np.log(raised / (self._floor + self._blocks.observed))
        return Errors(error, share / raised, (found / raised)[:, None])

    def _count(self, counted: Bool[np.ndarray, " block"]) -> None:
        super()._count(counted)
        self._floor = _FLOOR * self._blocks.observed[counted].mean() or 1.0


def level_of_nets(blocks: HaulBlocks, counted: Units, catchability: float) -> Known:
    """Without acoustics, the model takes the plain mean of the blocks as its level."""
    mean = counted[None] / counted.sum()
    units = sparse.csr_array(mean @ blocks.sampling)
    return Known(
        "density", units, mean @ blocks.observed / catchability, np.array([_LEVEL_ERROR**2])
    )
