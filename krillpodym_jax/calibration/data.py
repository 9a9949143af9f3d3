"""The surveys of a calibration on its grid, with the hauls gathered into 2° blocks."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from krillpodym_jax._errors import InputError
from krillpodym_jax._files import PathLike
from krillpodym_jax.core.grid import Grid
from krillpodym_jax.surveys.acoustic import AcousticSurveys, floors
from krillpodym_jax.surveys.hauls import Hauls, Placement, no_hauls, place_hauls
from krillpodym_jax.surveys.length_hauls import LengthHauls
from krillpodym_jax.surveys.sampling import Sampling, sample_lengths_at, sample_strata
from krillpodym_jax.surveys.score import BLOCK, Blocks, score_blocks, squares

REFERENCE_MOUTH = 4.0  # m²; also stands for a mouth that is not known

_FEWEST_BLOCKS = 5


class Sums(NamedTuple):
    """Of the hauls of one visit and net size."""

    empty: Float[np.ndarray, " group"]  # hauls without krill
    full: Float[np.ndarray, " group"]  # hauls with krill
    log_mean: Float[np.ndarray, " group"]  # the mean of their ln densities
    scatter: Float[np.ndarray, " group"]  # the sum of squares about that


class Catches(NamedTuple):
    """All that the likelihood needs of the hauls. A visit is one block in one season."""

    sums: Sums
    visit: Int[np.ndarray, " group"]
    net: Int[np.ndarray, " group"]
    block_of_visit: Int[np.ndarray, " visit"]
    log_mouths: Float[np.ndarray, " net"]  # relative to REFERENCE_MOUTH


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

    def visits(self) -> tuple[Int[np.ndarray, " visit"], Int[np.ndarray, " haul"]]:
        """Each visit's block, and each haul's visit. Unknown seasons count as one."""
        season = np.nan_to_num(self.placed.hauls.season)
        keys, visit = np.unique([self.of_haul, season], axis=1, return_inverse=True)
        return keys[0].astype(int), visit

    def catches(self) -> Catches:
        (block_of_visit, visit), density = self.visits(), self.placed.hauls.density
        log_mouths, net = np.unique(self.log_mouth, return_inverse=True)
        keys, group = np.unique([visit, net], axis=1, return_inverse=True)
        caught, log_density = density > 0, np.log(np.where(density > 0, density, 1))
        empty, full = np.bincount(group, ~caught), np.bincount(group, caught)
        log_mean = np.bincount(group, log_density) / np.maximum(full, 1)
        scatter = np.bincount(group, caught * (log_density - log_mean[group]) ** 2)
        sums = Sums(empty, full, log_mean, scatter)
        return Catches(sums, keys[0], keys[1], block_of_visit, log_mouths)


@dataclass(frozen=True, eq=False)
class Data:
    """What is fitted.

    Attributes:
        blocks: The hauls that count in the fit.
        scored: The blocks of the KRILLBASE score.
        samplings: How "acoustic" and "lengths" sample the model, for those that are given.
    """

    grid: Grid
    blocks: HaulBlocks
    scored: Blocks
    acoustic: AcousticSurveys | None
    lengths: LengthHauls | None
    samplings: dict[str, Sampling]

    @classmethod
    def place(
        cls,
        grid: Grid,
        hauls: Hauls | None,
        acoustic: AcousticSurveys | None,
        lengths: LengthHauls | None,
        min_hauls: int,
        max_distance: float,
    ) -> "Data":
        samplings = {}
        if hauls is None:
            blocks = HaulBlocks.gather(no_hauls(), grid)
            hauls = blocks.placed.hauls
        else:
            blocks = _gather(hauls, grid, min_hauls, max_distance)
        if acoustic is not None:
            acoustic, samplings["acoustic"] = sample_strata(acoustic, grid)
            if not (acoustic.estimates.density + floors(acoustic)).any():
                raise InputError("Every acoustic density is 0, so they cannot set an amount.")
        if lengths is not None:
            lengths, samplings["lengths"] = sample_lengths_at(lengths, grid, max_distance)
        scored = score_blocks(hauls, grid, max_distance=max_distance)
        return cls(grid, blocks, scored, acoustic, lengths, samplings)

    def describe(self) -> dict[str, Any]:
        hauls = self.blocks.placed.hauls
        about: dict[str, Any] = {}
        if len(hauls):
            about |= {"hauls": file_name(hauls.source), "n_hauls": len(hauls)}
            about["n_blocks"] = len(self.blocks)
        for name, given in (("acoustic", self.acoustic), ("lengths", self.lengths)):
            if given is not None:
                about |= {name: file_name(given.source), f"n_{name}": len(given)}
        return about

    def fingerprints(self) -> dict[str, str | None]:
        """They change whenever the data do, so that a fit is not resumed on others."""
        blocks, acoustic, lengths = self.blocks, self.acoustic, self.lengths
        placed = blocks.placed
        found: dict[str, str | None] = {"acoustic surveys": None, "lengths": None}
        if acoustic is not None:
            rows = acoustic.estimates[["season", "density", "cv", "area"]].to_numpy(float)
            found["acoustic surveys"] = _digest(rows, *self.samplings["acoustic"])
        if lengths is not None:
            found["lengths"] = _digest(lengths.length, lengths.measured, *self.samplings["lengths"])
        hauls = _digest(placed.cell, blocks.of_haul, placed.hauls.density, blocks.log_mouth)
        return {"hauls": hauls} | found


def surveys_text(about: Mapping[str, Any]) -> str:
    """What `Data.describe` tells of, in words."""
    words = {
        "n_hauls": "{n_hauls:,} hauls in {n_blocks:,} blocks of 2°",
        "n_acoustic": "{n_acoustic:,} acoustic estimates",
        "n_lengths": "the mean lengths of {n_lengths:,} hauls",
    }
    return " and ".join(text.format_map(about) for name, text in words.items() if name in about)


def file_name(path: PathLike) -> str:
    return Path(path).name.encode(errors="replace").decode()


def _digest(*arrays: np.ndarray) -> str:
    content = b"".join(np.asarray(array, float).tobytes() for array in arrays)
    return hashlib.sha256(content).hexdigest()[:16]


def _gather(hauls: Hauls, grid: Grid, min_hauls: int, max_distance: float) -> HaulBlocks:
    block = squares(hauls.latitude, hauls.longitude, BLOCK)[1]
    if not 1 <= min_hauls <= (most := np.bincount(block).max()):
        raise InputError(f"--min-hauls must be from 1 to {most}, the most that a block has.")
    hauls = hauls.where(np.bincount(block)[block] >= min_hauls, "in a block with too few hauls")
    blocks = HaulBlocks.gather(place_hauls(hauls, grid, max_distance), grid)
    if (count := np.count_nonzero(blocks.observed)) < _FEWEST_BLOCKS:
        raise InputError(
            f"A fit needs krill in {_FEWEST_BLOCKS} or more blocks of 2°, and these hauls have "
            f"them in {count}. Widen the screen, or add hauls."
        )
    return blocks
