"""Potential flow between sea cells, which moves a flow's divergence from place to place."""

import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse
from scipy.sparse.linalg import splu

from krillpodym_jax.core.grid import Grid
from krillpodym_jax.forcing.streamfunction import face_lengths

Faces = Float[np.ndarray, "2 cell"]  # velocities through east and north faces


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
