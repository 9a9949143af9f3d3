"""Velocities through cell faces, from those at the centres, turned to follow the coast.

A current sampled near the model's coast runs into it, because the two coastlines differ. Closing
the face would then pile krill into that cell. So a potential flow is added that carries off what
converges near the coast. It dies away offshore, and is zero where there is no land.
"""

import threading
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage, sparse
from scipy.sparse.linalg import SuperLU, splu

from krillpodym_jax.core.grid import EARTH_RADIUS, Grid
from krillpodym_jax.forcing.streamfunction import face_lengths

# Flow that is onshore over a longer stretch than this is real, and converges over this width.
REACH = 300e3  # m
# Cells. Averaging to the faces moves a coastal cell's flow into its neighbours, so false
# convergence and divergence come in pairs, and both must go.
_BAND = 3
_ALIKE = 0.01  # of a flow's root mean square, which allows for packing into integers

Faces = Float[np.ndarray, "2 cell"]  # velocities through east and north faces


def centres_note(names: Sequence[str], how: str = "Known") -> list[str]:
    """What it costs to know these velocities only at the cells' centres."""
    return [
        f"{how} at the cells' centres only: {', '.join(names)}. The bundled currents are known at "
        "the faces too, and losing those alone raises their krill by 11% at 2° and 4% at 1°. Allow "
        "for that when you compare the two, or use a finer grid."
    ] * bool(names)


def multiple_of(
    centres: Float[np.ndarray, "2 cell"], known: Float[np.ndarray, "2 cell"]
) -> float | None:
    """The factor by which one flow is another, if it is a multiple of it."""
    centres, known = centres.astype(float), known.astype(float)
    factor = np.sum(centres * known) / max(np.sum(known**2), 1e-30)
    is_alike = np.sum((centres - factor * known) ** 2) <= _ALIKE**2 * np.sum(centres**2)
    return float(factor) if is_alike else None


class CoastalFlow:
    """Turns centre velocities into face velocities on one grid."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._ahead = np.stack([grid.neighbour(1, 0), grid.neighbour(0, 1)])
        self._open = self._ahead >= 0
        height = EARTH_RADIUS * np.radians(grid.dlat)
        width = EARTH_RADIUS * np.radians(grid.dlon)
        north_edges = np.cos(np.radians(grid.latitude_edges[1:]))[grid.rows]
        self._length = np.stack([np.full(grid.n_cells, height), width * north_edges])
        self._distance = np.stack([grid.area / height, np.full(grid.n_cells, height)])
        edges = "constant", "wrap" if grid.periodic else "constant"
        self._coastal = grid.to_cells(ndimage.maximum_filter(~grid.sea, 2 * _BAND + 1, mode=edges))
        self._lock = threading.Lock()
        self._solver: SuperLU | None = None
        # Each open face takes from the cell behind it and gives to the one ahead.
        faces = np.flatnonzero(self._open)
        cells = np.r_[faces % grid.n_cells, self._ahead[self._open]]
        signs = np.repeat([1.0, -1.0], len(faces))
        self._outflow = sparse.csr_array(
            (signs, (cells, np.tile(faces, 2))), shape=(grid.n_cells, self._open.size)
        )

    def __call__(self, centres: Float[np.ndarray, "2 cell"]) -> Float[np.ndarray, "2 cell"]:
        ahead = np.take_along_axis(centres, self._ahead, axis=1)
        faces = np.where(self._open, (centres + ahead) / 2, 0)
        excess = (self._outflow @ (faces * self._length).ravel()) * self._coastal
        if excess.any():
            with self._lock:
                potential = self._factors().solve(excess)
            faces = faces - (self._outflow.T @ potential).reshape(2, -1) / self._distance
        return faces.astype(np.float32)

    def _factors(self) -> SuperLU:
        if self._solver is None:
            grid = self._grid
            conductance = sparse.diags_array((self._length / self._distance).ravel())
            reach = max(REACH, 3 * EARTH_RADIUS * np.radians(grid.dlat))
            matrix = self._outflow @ conductance @ self._outflow.T
            matrix = matrix + sparse.diags_array(grid.area / reach**2)
            self._solver = splu(
                matrix.tocsc(),
                "MMD_AT_PLUS_A",
                diag_pivot_thresh=0,
                options={"SymmetricMode": True},
            )
        return self._solver


class PotentialFlow:
    """Flows through the faces between the cells of `within`, which fade over `reach` metres."""

    def __init__(self, grid: Grid, within: Bool[np.ndarray, " cell"], reach: float) -> None:
        height, width = face_lengths(grid)
        length = np.concatenate([np.full(grid.n_cells, height), width[grid.rows + 1, 0]])
        beyond = np.concatenate([grid.neighbour(1, 0), grid.neighbour(0, 1)])
        here = np.tile(np.arange(grid.n_cells), 2)
        self.open = (beyond >= 0).reshape(2, -1)
        self._faces = faces = np.flatnonzero((beyond >= 0) & (within[here] | within[beyond]))
        here, beyond, length = here[faces], beyond[faces], length[faces]

        cells = sparse.eye_array(grid.n_cells, format="csr")[:, np.flatnonzero(within)]
        rise = cells[beyond] - cells[here]
        self._outflow = (-rise.T @ sparse.diags_array(length)).tocsr()
        inner = within[here] & within[beyond]
        self._gradient = sparse.diags_array(inner * length / grid.area[here]) @ rise
        system = sparse.diags_array(grid.area[within] / reach**2) - self._outflow @ self._gradient
        self._factors = splu(system.tocsc(), permc_spec="MMD_AT_PLUS_A")

    def outflow(self, faces: Faces) -> Float[np.ndarray, " within"]:
        """The net flux out of each cell through its open faces, in m² s⁻¹."""
        return self._outflow @ faces.ravel()[self._faces]

    def with_outflow(self, outflow: Float[np.ndarray, " within"]) -> Faces:
        """The flow with this outflow, less the same outflow smoothed over the reach."""
        faces = np.zeros(self.open.size, np.float32)
        faces[self._faces] = -self._gradient @ self._factors.solve(outflow)
        return faces.reshape(2, -1)

    def smoothed(self, faces: Faces) -> Faces:
        """`faces` closed at the coast, with the divergence smoothed over the reach."""
        return faces * self.open - self.with_outflow(self.outflow(faces))
