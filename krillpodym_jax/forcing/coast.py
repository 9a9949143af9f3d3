"""The coastline of a circumpolar grid: which cells are sea, and which land hangs together."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Int
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components

from krillpodym_jax.core.grid import Grid

# The crest of the Antarctic Peninsula (latitude, longitude). It is narrower than a 1° cell, and
# without it Weddell Sea water would leak into the Bellingshausen Sea.
_PENINSULA = np.array(
    [(-73.0, -65.0), (-69.3, -65.5), (-68.0, -66.2), (-66.9, -65.6), (-66.0, -63.6),
     (-65.0, -62.2), (-64.4, -60.6), (-63.9, -59.0), (-63.5, -57.6)]
)  # fmt: skip
_COARSEST_WITH_CREST = 2.5  # degrees; larger cells would put the krill's main grounds on land


def with_coast(grid: Grid, fine: Bool[np.ndarray, "fine_lat fine_lon"]) -> Grid:
    """`grid` with sea where `fine`, a mask of the same region, is at least half sea.

    Lakes become land. So do inlets one cell wide, whose four corners touch the same land: no
    current can flush them, so krill would heap up there.
    """
    share = _means(_means(fine, grid.shape[0]).T, grid.shape[1]).T
    sea = share > 0.499
    if grid.dlat <= _COARSEST_WITH_CREST:
        along = np.linspace(0, len(_PENINSULA) - 1, 4000)
        latitude, longitude = (np.interp(along, range(len(c)), c) for c in _PENINSULA.T)
        rows = ((latitude - grid.south) / grid.dlat).astype(int)
        sea[rows, ((longitude - grid.west) / grid.dlon).astype(int)] = False
    shore = shores(replace(grid, sea=sea))
    west, east = shore, np.roll(shore, -1, axis=1)
    corners = np.stack([west[:-1], west[1:], east[:-1], east[1:]])
    sea &= ~((corners > 0) & (corners == corners[0])).all(axis=0)
    basin = label_periodic(sea, diagonal=False)
    return replace(grid, sea=basin == np.bincount(basin[sea]).argmax())


def _means(values: np.ndarray, count: int) -> np.ndarray:
    """Means over `count` equal parts of the first axis."""
    cuts = np.union1d(np.arange(count + 1) * len(values), np.arange(len(values) + 1) * count)
    parts = (cuts[:-1] // len(values), cuts[:-1] // count)
    return sparse.csr_array((np.diff(cuts).astype(np.float32) / len(values), parts)) @ values


def label_periodic(mask: Bool[np.ndarray, "lat lon"], diagonal: bool) -> Int[np.ndarray, "lat lon"]:
    """A positive number for each connected part of `mask`, joined across the seam; 0 elsewhere."""
    wrapped = np.hstack([mask, mask[:, :1]])
    labels, count = ndimage.label(wrapped, np.ones((3, 3)) if diagonal else None)
    seam = sparse.coo_array((np.ones(len(mask)), (labels[:, 0], labels[:, -1])), (count + 1,) * 2)
    return connected_components(seam, directed=False)[1][labels[:, :-1]]


def shores(grid: Grid) -> Int[np.ndarray, "corner_lat lon"]:
    """The land mass that each corner touches, counting the closed edges as land; 0 at sea."""
    land = label_periodic(np.pad(~grid.sea, ((1, 1), (0, 0)), constant_values=True), diagonal=True)
    either_row = np.maximum(land[:-1], land[1:])
    return np.maximum(either_row, np.roll(either_row, 1, axis=1))


def near(land: Bool[np.ndarray, "lat lon"], band: int) -> Bool[np.ndarray, "lat lon"]:
    """What lies within `band` rows and columns of `land`."""
    return ndimage.maximum_filter(land, 2 * band + 1, mode=("nearest", "wrap"))
