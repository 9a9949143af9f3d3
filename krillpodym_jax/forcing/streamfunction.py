"""Flow without divergence on a circumpolar grid, from a streamfunction at the cells' corners.

Corner (j, i) is the south-west corner of cell (j, i), so there is one more row of corners than
of cells. The flux through a face is the difference of the streamfunction ψ between its ends
(u = −∂ψ/∂y, v = ∂ψ/∂x). Whatever ψ is, a cell's four fluxes then sum to zero, and where ψ is
constant along a coast nothing flows into it.
"""

import numpy as np
from jaxtyping import Float, Int
from scipy import ndimage, sparse
from scipy.sparse.linalg import splu

from krillpodym_jax.core.grid import EARTH_RADIUS, Grid
from krillpodym_jax.forcing.coast import label_periodic

Corners = Float[np.ndarray, "layer corner_lat lon"]


def at_corners(grid: Grid, psi: Float[np.ndarray, "layer y x"]) -> Corners:
    """ψ at the corners of `grid`, interpolated from those of another grid of the same region."""
    values = np.concatenate([psi, psi[..., :1]], axis=-1, dtype=float)
    for axis, count in zip((1, 2), grid.shape, strict=True):
        last = values.shape[axis] - 1
        places = np.linspace(0, last, count + 1)
        before = np.minimum(places.astype(int), last - 1)
        share = np.expand_dims(places - before, tuple(range(1, 3 - axis)))
        values = values.take(before, axis) + share * np.diff(values, axis=axis).take(before, axis)
    return values[..., :-1]


def face_lengths(grid: Grid) -> tuple[float, Float[np.ndarray, "corner_lat 1"]]:
    """The length in m of an east face, and of the faces along each row of corners."""
    circle = EARTH_RADIUS * np.cos(np.radians(grid.latitude_edges))[:, None]
    return EARTH_RADIUS * float(np.radians(grid.dlat)), circle * np.radians(grid.dlon)


def face_velocities(grid: Grid, psi: Corners) -> Float[np.ndarray, "layer 2 lat lon"]:
    """The velocity through each cell's east and north face in m s⁻¹, for ψ in m² s⁻¹."""
    height, width = face_lengths(grid)
    east = np.roll(psi, -1, axis=-1)
    return np.stack([(east[:, :-1] - east[:, 1:]) / height, (east - psi)[:, 1:] / width[1:]], 1)


def shores(grid: Grid) -> Int[np.ndarray, "corner_lat lon"]:
    """The land mass that each corner touches, counting the closed edges as land; 0 at sea."""
    land = label_periodic(np.pad(~grid.sea, ((1, 1), (0, 0)), constant_values=True), diagonal=True)
    either_row = np.maximum(land[:-1], land[1:])
    return np.maximum(either_row, np.roll(either_row, 1, axis=1))


def follow_coasts(
    grid: Grid, psi: Corners, reach: float | Float[np.ndarray, "corner_lat 1"], band: int
) -> Corners:
    """The streamfunction nearest `psi` that is constant on each land mass.

    The correction c minimises ∫ |∇c|² + (c / reach)² over the sea. Water therefore parts round
    an island as potential flow does, with no jet, and the correction fades over `reach` metres.
    Only corners within `band` cells of land change, which keeps the system small.
    """
    shore = shores(grid)
    near = ndimage.maximum_filter(shore > 0, 2 * band + 1, mode=("nearest", "wrap"))
    free = near & (shore == 0)
    # One unknown for each land mass, its value of ψ, and one for each free corner, its correction.
    unknown = np.where(free, shore.max() + np.cumsum(free).reshape(free.shape), shore).ravel() - 1
    moved = np.flatnonzero(near)
    spread = sparse.csr_array(
        (np.ones(len(moved)), (moved, unknown[moved])), (shore.size, unknown.max() + 1)
    )
    flat = psi.reshape(len(psi), -1).T
    on_land = np.where(shore.reshape(-1, 1) > 0, flat, 0.0)

    cost = _cost(grid, near, reach)
    weighted = cost @ spread
    factors = splu(
        (weighted.T @ weighted).tocsc(),
        permc_spec="MMD_AT_PLUS_A",
        options={"SymmetricMode": True},
    )
    solution = factors.solve(weighted.T @ (cost @ on_land))
    return (flat - on_land + spread @ solution).T.reshape(psi.shape)


def _cost(grid: Grid, near: np.ndarray, reach: float | np.ndarray) -> sparse.csr_array:
    """The matrix A for which |A c|² is the integral, summed over the sea cells that c reaches."""
    height, _ = face_lengths(grid)
    either_row = near[:-1] | near[1:]
    rows, columns = np.nonzero(grid.sea & (either_row | np.roll(either_row, -1, axis=1)))
    count = grid.shape[1]
    south_west, south_east = rows * count + columns, rows * count + (columns + 1) % count
    north_west, north_east = south_west + count, south_east + count
    area = grid.row_area[rows]
    across, up = height / np.sqrt(2 * area), np.sqrt(area / 2) / height
    level = np.sqrt(area) / 2 / np.broadcast_to(reach, (len(near), 1))[rows, 0]

    def pick(corner: np.ndarray, weight: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array((weight, corner, np.arange(len(rows) + 1)), (len(rows), near.size))

    sides = [
        (south_west, south_east, across),
        (north_west, north_east, across),
        (south_west, north_west, up),
        (south_east, north_east, up),
    ]
    slopes = [pick(end, weight) - pick(start, weight) for start, end, weight in sides]
    levels = [pick(corner, level) for corner in (south_west, south_east, north_west, north_east)]
    return sparse.vstack(slopes + levels, format="csr")
