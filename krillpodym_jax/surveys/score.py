"""Modelled against observed krill, on plain arrays over a grid's sea cells."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.optimize import minimize_scalar

from krillpodym_jax._errors import InputError
from krillpodym_jax.core.grid import EARTH_RADIUS, Grid
from krillpodym_jax.regions.named import ccamlr_regions
from krillpodym_jax.run.report.figures import capped
from krillpodym_jax.surveys.hauls import MAX_DISTANCE, Hauls, Placement, place_hauls, within_grid

BLOCK = 2.0  # degrees, with edges at even latitudes and longitudes
MIN_HAULS = 5
MIN_BLOCKS = 3
NEIGHBOURHOOD = 10.0  # degrees, within which blocks may err alike
FEWEST_NEIGHBOURHOODS = 5  # for their scatter to tell anything
_RESAMPLES = 400
_BLOCKS_AROUND = round(360 / BLOCK)
_FIGURE_CELL = 50_000.0  # m


@dataclass(frozen=True, eq=False)
class Blocks:
    """The 2° blocks that the KRILLBASE score is taken over.

    Attributes:
        latitude, longitude: Their centres.
        observed: The mean density of their hauls, per m².
        weights: Averages sea cells over blocks by area, as (block, cell).
    """

    latitude: Float[np.ndarray, " block"]
    longitude: Float[np.ndarray, " block"]
    n_hauls: Int[np.ndarray, " block"]
    observed: Float[np.ndarray, " block"]
    weights: sparse.csr_array

    def __len__(self) -> int:
        return len(self.observed)

    def modelled(self, biomass: ArrayLike) -> Float[np.ndarray, " block"]:
        values = np.asarray(biomass, float)
        if values.shape != self.weights.shape[1:] or not np.isfinite(values).all():
            raise InputError(
                f"The biomass must be one finite value for each of {self.weights.shape[1]:,} sea "
                f"cells; its shape is {values.shape}. Convert a map with grid.to_cells."
            )
        return self.weights @ values

    def score(self, biomass: ArrayLike, among: Bool[np.ndarray, " block"] | None = None) -> float:
        """The rank correlation over all blocks or some; NaN if there are too few or none differ."""
        some = slice(None) if among is None else among
        return rank_score(self.modelled(biomass)[some], self.observed[some])

    def count(self, hauls: Hauls) -> Int[np.ndarray, " block"]:
        """How many of these hauls lie in each block."""
        return np.bincount(_block_of(hauls), minlength=_BLOCKS_AROUND**2)[_block_of(self)]


def rank_score(modelled: ArrayLike, observed: ArrayLike) -> float:
    """The score, given both values in each block."""
    # Single precision, so that rounding in the averages does not rank equal values.
    ranks = pd.DataFrame(np.array([modelled, observed], np.float32).T).rank().to_numpy()
    if len(ranks) < MIN_BLOCKS or not np.ptp(ranks, axis=0).all():
        return np.nan
    return float(np.corrcoef(ranks.T)[0, 1])


def score_interval(blocks: pd.DataFrame) -> Float[np.ndarray, " 2"]:
    """The score's 95% interval, by a bootstrap of whole neighbourhoods; NaN with too few."""
    square = squares(blocks.latitude.to_numpy(), blocks.longitude.to_numpy(), NEIGHBOURHOOD)[1]
    if (count := len(set(square))) < FEWEST_NEIGHBOURHOODS:
        return np.full(2, np.nan)
    pairs = blocks[["modelled", "observed"]].to_numpy().T
    drawn = np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), _RESAMPLES)
    scores = pd.Series([rank_score(*pairs.repeat(times[square], axis=1)) for times in drawn])
    return scores.quantile([0.025, 0.975]).to_numpy()


def squares(
    latitude: Float[np.ndarray, " point"], longitude: Float[np.ndarray, " point"], size: float
) -> tuple[Float[np.ndarray, "2 square"], Int[np.ndarray, " point"]]:
    """The centres of the squares of `size` degrees that hold these points, and each point's."""
    corners = np.array([latitude, (longitude + 180) % 360 - 180]) // size
    distinct, square = np.unique(corners, axis=1, return_inverse=True)
    return (distinct + 0.5) * size, square


def score_blocks(
    hauls: Hauls, grid: Grid, min_hauls: int = MIN_HAULS, max_distance: float = MAX_DISTANCE
) -> Blocks:
    """The blocks with enough hauls. Hauls count where they were made, whatever the land mask.

    A block in which the model has no sea takes the cells that its hauls were moved to.
    """
    if min_hauls < 1:
        raise InputError(f"A block needs 1 haul or more to count, not {min_hauls}.")
    hauls = within_grid(hauls, grid)
    ids, member, counts = np.unique(_block_of(hauls), return_inverse=True, return_counts=True)
    rows = _overlaps(_sine(np.arange(-90, 90.1, BLOCK)), _sine(grid.latitude_edges))
    around = np.arange(-180, 180.1, BLOCK)
    columns = sum(_overlaps(around + turn, grid.longitude_edges) for turn in (-360, 0, 360))
    area = sparse.kron(sparse.csr_array(rows), sparse.csr_array(columns), format="csr")
    area = area[ids][:, np.flatnonzero(grid.sea)]
    if (dry := (area.sum(axis=1) == 0) & (counts >= min_hauls)).any():
        placed = place_hauls(hauls, grid, max_distance)
        block = np.searchsorted(ids, _block_of(placed.hauls))
        area = area + sparse.csr_array((dry[block] * 1.0, (block, placed.cell)), area.shape)
    total = area.sum(axis=1)
    keep = np.flatnonzero((counts >= min_hauls) & (total > 0))
    return Blocks(
        latitude=(ids[keep] // _BLOCKS_AROUND + 0.5) * BLOCK - 90,
        longitude=(ids[keep] % _BLOCKS_AROUND + 0.5) * BLOCK - 180,
        n_hauls=counts[keep],
        observed=(np.bincount(member, hauls.density) / counts)[keep],
        weights=sparse.csr_array(area[keep].multiply(1 / total[keep, None])),
    )


def krillbase_score(biomass: ArrayLike, grid: Grid, hauls: Hauls) -> float:
    """The KRILLBASE score of post-larval biomass on 1 January, given for each sea cell.

    It is Spearman's correlation with the hauls' mean, over 2° blocks of five or more hauls.
    """
    return score_blocks(hauls, grid).score(biomass)


def best_catchability(modelled: ArrayLike, observed: ArrayLike, weights: np.ndarray) -> float:
    """The q that brings ln(1 + q × modelled) nearest to ln(1 + observed), in krill per m²."""

    def loss(log_q: float) -> float:
        ratios = (1 + np.exp(log_q) * np.asarray(modelled)) / (1 + np.asarray(observed))
        return float(weights @ np.log(ratios) ** 2)

    coarse = min(range(-20, 21), key=loss)  # far from its least, the loss is flat
    return float(np.exp(minimize_scalar(loss, bounds=(coarse - 1, coarse + 1)).x))


def _block_of(hauls: Hauls | Blocks) -> Int[np.ndarray, " haul"]:
    row, column = (
        np.minimum(hauls.latitude + 90, 179) // BLOCK,
        (hauls.longitude + 180) % 360 // BLOCK,
    )
    return (row * _BLOCKS_AROUND + column).astype(int)


def _sine(latitude: np.ndarray) -> np.ndarray:
    return np.sin(np.radians(latitude))


def _overlaps(edges: np.ndarray, other: np.ndarray) -> np.ndarray:
    shared = np.minimum.outer(edges[1:], other[1:]) - np.maximum.outer(edges[:-1], other[:-1])
    return np.where(shared > 1e-9, shared, 0)


def relative_densities(
    biomass: Float[np.ndarray, " cell"],
    grid: Grid,
    placed: Placement,
    at_hauls: Float[np.ndarray, " haul"] | None = None,
) -> pd.DataFrame:
    """Mean density by CCAMLR subarea as a share of the highest, as in Green et al.'s Figure 6.

    Hauls are first averaged in 50 km squares; squares and cells are capped at the 99th
    percentile. Columns: `n_hauls`, `observed`, `modelled` over the whole subarea, and
    `modelled_at_hauls` over the squares that were sampled. `at_hauls` is the biomass at each
    haul in its own season, where that differs.
    """
    hauls, regions = placed.hauls, ccamlr_regions(grid)
    # Lambert's azimuthal projection, in which all squares have the same area.
    radius = 2 * EARTH_RADIUS * _sine((hauls.latitude + 90) / 2) / _FIGURE_CELL
    each = pd.DataFrame(
        {
            "region": regions.at(hauls.latitude, hauls.longitude),
            "x": np.floor(radius * _sine(hauls.longitude)),
            "y": np.floor(radius * _sine(90 - hauls.longitude)),
            "observed": hauls.density,
            "modelled_at_hauls": biomass[placed.cell] if at_hauls is None else at_hauls,
        }
    )
    squares = each.groupby(["region", "x", "y"]).mean().apply(capped)
    area = pd.Series(regions.weights @ grid.area, pd.Index(regions.names, name="region"))
    table = squares.groupby("region").mean().reindex(area.index)
    table.insert(1, "modelled", regions.weights @ (capped(biomass) * grid.area) / area)
    table = table[area > 0]
    table = table / table.max().replace(0, 1)
    table.insert(0, "n_hauls", each.region.value_counts().reindex(table.index, fill_value=0))
    return table
