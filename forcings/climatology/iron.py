"""Tracers of the iron that the currents carry off the shelves."""

import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse
from scipy.sparse.linalg import splu

from krillpodym_jax.core.clock import SECONDS_PER_STEP
from krillpodym_jax.core.grid import Grid
from krillpodym_jax.forcing.streamfunction import face_lengths

EDDY_DIFFUSIVITY = 500.0  # m² s⁻¹
SOURCE_DEPTH = 600.0  # m: the e-folding of the sea floor's supply to the surface
LIFETIME = 60.0  # weeks

# Each shelf by its western edge in °E; it reaches to the next one's.
_DIVIDE = -60.0  # °N, between the two sets
_ANTARCTIC = {
    "amundsen": -150,
    "bellingshausen": -100,
    "weddell": -60,
    "dronning_maud": -30,
    "enderby": 30,
    "prydz": 60,
    "wilkes": 90,
    "ross": 160,
}
_NORTHERN = {"patagonia": -150, "scotia_arc": -50, "kerguelen": -20, "tasman": 100}
SHELVES = (*_ANTARCTIC, *_NORTHERN)


def supply(depth: Float[np.ndarray, "lat lon"]) -> Float[np.ndarray, "lat lon"]:
    """What the sea floor gives the surface, as a share of what the shallowest does."""
    return np.exp(-depth / SOURCE_DEPTH)


def shelves(grid: Grid) -> Bool[np.ndarray, "shelf cell"]:
    """Which of `SHELVES` each sea cell's supply counts towards."""
    south, north = (
        (np.digitize(grid.cell_longitude, list(edges.values())) - 1) % len(edges)
        for edges in (_ANTARCTIC, _NORTHERN)
    )
    shelf = np.where(grid.cell_latitude < _DIVIDE, south, len(_ANTARCTIC) + north)
    return shelf == np.arange(len(SHELVES))[:, None]


def plumes(
    grid: Grid, faces: Float[np.ndarray, "2 cell"], sources: Float[np.ndarray, "source cell"]
) -> Float[np.ndarray, "source cell"]:
    """Steady states of tracers that fade in `LIFETIME`; in still water each would be its source.

    The source is a flux, so that a wide shelf loads the water more than a narrow one in a swift
    current. `faces` is the velocity through each sea cell's east and north face.
    """
    height, width = face_lengths(grid)
    widths = grid.area / height, np.full(grid.n_cells, height)
    lengths = np.full(grid.n_cells, height), width[grid.rows + 1, 0]
    inflow = sparse.csr_array((grid.n_cells,) * 2)
    for axis, offset in enumerate([(1, 0), (0, 1)]):
        beyond = grid.neighbour(*offset)
        here = np.flatnonzero(beyond >= 0)
        flux = (faces[axis] * lengths[axis])[here]
        mixing = (EDDY_DIFFUSIVITY * lengths[axis] / widths[axis])[here]
        for into, out_of, sign in ((beyond[here], here, 1), (here, beyond[here], -1)):
            rate = mixing + (sign * flux).clip(min=0)
            inflow += sparse.csr_array((rate, (into, out_of)), inflow.shape)
    fading = grid.area / (LIFETIME * SECONDS_PER_STEP)
    balance = (sparse.diags_array(inflow.sum(axis=1) + fading) - inflow).tocsc()
    return splu(balance, permc_spec="MMD_AT_PLUS_A").solve((fading * sources).T).T
