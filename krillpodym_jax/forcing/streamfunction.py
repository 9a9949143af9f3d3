"""Flow without divergence on a circumpolar grid, from a streamfunction at the cells' corners.

Corner (j, i) is the south-west corner of cell (j, i), so there is one more row of corners than
of cells. The flux through a face is the difference of the streamfunction ψ between its ends
(u = −∂ψ/∂y, v = ∂ψ/∂x). Whatever ψ is, a cell's four fluxes then sum to zero, and where ψ is
constant along a coast nothing flows into it.
"""

import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.sparse.linalg import splu

from krillpodym_jax.core.grid import EARTH_RADIUS, Grid
from krillpodym_jax.forcing.coast import near, shores

Corners = Float[np.ndarray, "corner_lat lon"]


def at_corners(grid: Grid, psi: Float[np.ndarray, "y x"]) -> Corners:
    """ψ at the corners of `grid`, interpolated from those of another grid of the same region."""
    rows = _interpolation(psi.shape[0] - 1, grid.shape[0])
    columns = _interpolation(psi.shape[1], grid.shape[1])[:-1]
    return rows @ (columns @ np.vstack([psi.T, psi.T[:1]])).T


def _interpolation(old: int, new: int) -> sparse.csr_array:
    """From the ends of `old` equal intervals to the ends of `new` ones."""
    places = np.linspace(0, old, new + 1)
    before = np.minimum(places.astype(int), old - 1)
    shares = np.column_stack([before + 1 - places, places - before]).ravel()
    ends = np.column_stack([before, before + 1]).ravel()
    matrix = (shares, ends, 2 * np.arange(new + 2))
    return sparse.csr_array(matrix, (new + 1, old + 1))


def face_lengths(grid: Grid) -> tuple[float, Float[np.ndarray, "corner_lat 1"]]:
    """The length in m of an east face, and of the faces along each row of corners."""
    circle = EARTH_RADIUS * np.cos(np.radians(grid.latitude_edges))[:, None]
    return EARTH_RADIUS * float(np.radians(grid.dlat)), circle * np.radians(grid.dlon)


def face_velocities(grid: Grid, psi: Corners) -> Float[np.ndarray, "2 cell"]:
    """The velocity through each sea cell's east and north face in m s⁻¹, for ψ in m² s⁻¹."""
    height, width = face_lengths(grid)
    east = np.roll(psi, -1, axis=1)
    maps = (east[:-1] - east[1:]) / height, (east - psi)[1:] / width[1:]
    return np.stack([grid.to_cells(velocity) for velocity in maps], dtype=np.float32)


def at_centres(grid: Grid, faces: Float[np.ndarray, "2 cell"]) -> Float[np.ndarray, "2 cell"]:
    """The mean of each cell's two opposite faces, of a flow that is closed at the coast."""
    u, v = grid.to_map(faces, fill=0.0)
    # Rolling brings the closed northern edge round to the southern one, and both hold 0.
    return (faces + grid.to_cells(np.stack([np.roll(u, 1, axis=1), np.roll(v, 1, axis=0)]))) / 2


class CoastFollower:
    """Turns a streamfunction into the nearest one that is constant on each land mass.

    The correction c minimises ∫ |∇c|² + (c / reach)² over the sea. Water therefore parts round
    an island as potential flow does, with no jet, and the correction fades over `reach` metres.
    Only corners within `band` cells of land change, which keeps the system small.
    """

    def __init__(
        self, grid: Grid, reach: float | Float[np.ndarray, "corner_lat 1"], band: int
    ) -> None:
        shore = shores(grid)
        moves = near(shore > 0, band)
        free = moves & (shore == 0)
        # The unknowns are each land mass's value of ψ, then each free corner's correction.
        numbers = np.where(free, shore.max() + np.cumsum(free).reshape(free.shape), shore) - 1
        self._moved, self._ashore = np.flatnonzero(moves), np.flatnonzero(shore)
        self._unknown = numbers[moves]
        cost = _cost(grid, moves, reach)
        weighted = cost @ sparse.csr_array(
            (np.ones(len(self._moved)), (self._moved, self._unknown)),
            (shore.size, numbers.max() + 1),
        )
        self._factors = splu(
            (weighted.T @ weighted).tocsc(),
            permc_spec="MMD_AT_PLUS_A",
            options={"SymmetricMode": True},
        )
        self._pull = (weighted.T @ cost)[:, self._ashore].tocsr()

    def __call__(self, psi: Corners) -> Corners:
        flat = psi.flatten()
        solution = self._factors.solve(self._pull @ flat[self._ashore])
        flat[self._ashore] = 0
        flat[self._moved] += solution[self._unknown]
        return flat.reshape(psi.shape)


def _cost(grid: Grid, moves: np.ndarray, reach: float | np.ndarray) -> sparse.csr_array:
    """The matrix A for which |A c|² is the integral, summed over the sea cells that c reaches."""
    height, _ = face_lengths(grid)
    either_row = moves[:-1] | moves[1:]
    rows, columns = np.nonzero(grid.sea & (either_row | np.roll(either_row, -1, axis=1)))
    count = grid.shape[1]
    south_west, south_east = rows * count + columns, rows * count + (columns + 1) % count
    north_west, north_east = south_west + count, south_east + count
    area = grid.row_area[rows]
    across, up = height / np.sqrt(2 * area), np.sqrt(area / 2) / height
    level = np.sqrt(area) / 2 / np.broadcast_to(reach, (len(moves), 1))[rows, 0]

    def pick(corner: np.ndarray, weight: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array((weight, corner, np.arange(len(rows) + 1)), (len(rows), moves.size))

    sides = [
        (south_west, south_east, across),
        (north_west, north_east, across),
        (south_west, north_west, up),
        (south_east, north_east, up),
    ]
    slopes = [pick(end, weight) - pick(start, weight) for start, end, weight in sides]
    levels = [pick(corner, level) for corner in (south_west, south_east, north_west, north_east)]
    return sparse.vstack(slopes + levels, format="csr")
