"""The coastline of a circumpolar grid: which cells are sea, and which land hangs together."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components

from krillpodym_jax.core.grid import EARTH_RADIUS, Grid

# The crest of the Antarctic Peninsula (latitude, longitude). It is narrower than a 1° cell, and
# without it Weddell Sea water would leak into the Bellingshausen Sea.
_PENINSULA = np.array(
    [(-73.0, -65.0), (-69.3, -65.5), (-68.0, -66.2), (-66.9, -65.6), (-66.0, -63.6),
     (-65.0, -62.2), (-64.4, -60.6), (-63.9, -59.0), (-63.5, -57.6)]
)  # fmt: skip
_COARSEST_WITH_CREST = 2.5  # degrees; larger cells would put the krill's main grounds on land


def with_coast(grid: Grid, fine: Bool[np.ndarray, "fine_lat fine_lon"]) -> Grid:
    """`grid` with sea where `fine`, a mask of the same region, is at least half sea.

    Water that the open ocean cannot reach through a cell face becomes land.
    """
    share = _means(_means(fine, grid.shape[0]).T, grid.shape[1]).T
    sea = share > 0.499
    if grid.dlat <= _COARSEST_WITH_CREST:
        along = np.linspace(0, len(_PENINSULA) - 1, 4000)
        latitude, longitude = (np.interp(along, range(len(c)), c) for c in _PENINSULA.T)
        rows = ((latitude - grid.south) / grid.dlat).astype(int)
        sea[rows, ((longitude - grid.west) / grid.dlon).astype(int)] = False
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


def openness(grid: Grid, reach: float) -> Float[np.ndarray, "lat lon"]:
    """1 at sea, falling to 0 within `reach` metres of a straight coast or a closed edge.

    An island much smaller than `reach` hardly lowers it.
    """
    height = EARTH_RADIUS * np.radians(grid.dlat)
    widths = grid.row_area / height
    share = grid.sea.astype(np.float32)
    for _ in range(2):  # two running means make a tent
        share = ndimage.uniform_filter1d(share, _odd(reach / height), axis=0, mode="constant")
        for row, width in zip(share, widths, strict=True):
            row[:] = ndimage.uniform_filter1d(row, _odd(reach / width), mode="wrap")
    return np.clip(2 * share - 1, 0, 1) * grid.sea


def _odd(cells: float) -> int:
    return 2 * int(cells / 2) + 1
