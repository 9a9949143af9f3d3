"""Hauls gathered into the 2° blocks on which the model is compared with them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from krillpodym_jax.core.grid import Grid
from krillpodym_jax.observe.hauls import Placement
from krillpodym_jax.observe.score import BLOCK

REFERENCE_MOUTH = 4.0  # m²; also stands for a mouth that is not known


class Catches(NamedTuple):
    """All that the likelihood needs of the hauls: sums over those of one block and net size."""

    block: Int[np.ndarray, " group"]
    log_mouth: Float[np.ndarray, " group"]  # relative to REFERENCE_MOUTH
    empty: Float[np.ndarray, " group"]  # hauls without krill
    full: Float[np.ndarray, " group"]  # hauls with krill
    total: Float[np.ndarray, " group"]  # of their densities
    log_total: Float[np.ndarray, " group"]  # of the densities' logarithms


@dataclass(frozen=True, eq=False)
class HaulBlocks:
    """Every block that has a haul.

    Attributes:
        of_haul: Each placed haul's block.
        observed: The mean density of each block's hauls, per m².
        sampling: Averages the sea cells as each block's hauls sampled them, as (block, cell).
    """

    placed: Placement
    of_haul: Int[np.ndarray, " haul"]
    latitude: Float[np.ndarray, " block"]
    longitude: Float[np.ndarray, " block"]
    n_hauls: Int[np.ndarray, " block"]
    observed: Float[np.ndarray, " block"]
    sampling: sparse.csr_array

    @classmethod
    def gather(cls, placed: Placement, grid: Grid) -> "HaulBlocks":
        hauls = placed.hauls
        centres, block = squares(hauls.latitude, hauls.longitude, BLOCK)
        counts = np.bincount(block)
        shape = (len(counts), grid.n_cells)
        sampling = sparse.csr_array((1 / counts[block], (block, placed.cell)), shape)
        observed = np.bincount(block, hauls.density) / counts
        return cls(placed, block, centres[0], centres[1], counts, observed, sampling)

    def __len__(self) -> int:
        return len(self.n_hauls)

    @property
    def log_mouth(self) -> Float[np.ndarray, " haul"]:
        """Rounded to 2%, which keeps the groups few."""
        ratio = np.nan_to_num(self.placed.hauls.mouth_area / REFERENCE_MOUTH, nan=1.0)
        return np.round(np.log(ratio) * 50) / 50

    @property
    def seasons(self) -> Float[np.ndarray, " block"]:
        """How many equally sampled seasons each block's hauls are worth; unknown ones are one."""
        season = np.nan_to_num(self.placed.hauls.season)
        keys, counts = np.unique([self.of_haul, season], axis=1, return_counts=True)
        return self.n_hauls**2 / np.bincount(keys[0].astype(int), counts**2)

    def catches(self) -> Catches:
        density = self.placed.hauls.density
        keys, group = np.unique([self.of_haul, self.log_mouth], axis=1, return_inverse=True)
        full = density > 0
        terms = (~full, full, density, np.log(np.where(full, density, 1)))
        return Catches(keys[0].astype(int), keys[1], *(np.bincount(group, x) for x in terms))


def squares(
    latitude: Float[np.ndarray, " point"], longitude: Float[np.ndarray, " point"], size: float
) -> tuple[Float[np.ndarray, "2 square"], Int[np.ndarray, " point"]]:
    """The centres of the squares of `size` degrees that hold these points, and each point's."""
    corners = np.array([latitude, (longitude + 180) % 360 - 180]) // size
    distinct, square = np.unique(corners, axis=1, return_inverse=True)
    return (distinct + 0.5) * size, square
