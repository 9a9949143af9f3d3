"""A tracer of the iron that the currents carry off the shelves."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from krillpodym_jax.core.clock import SECONDS_PER_STEP
from krillpodym_jax.core.grid import Grid
from krillpodym_jax.forcing.streamfunction import face_lengths

EDDY_DIFFUSIVITY = 500.0  # m² s⁻¹


def tracer(grid: Grid, faces: np.ndarray, source: np.ndarray, weeks: float) -> np.ndarray:
    """The steady state of a tracer that is 1 in `source` and fades with an e-folding of `weeks`.

    `faces` is the velocity through each sea cell's east and north face. Land counts as source.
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
    loss = inflow.sum(axis=1) + grid.area / (weeks * SECONDS_PER_STEP)
    balance = (sparse.diags_array(loss) - inflow).tocsr()
    amount = grid.to_cells(source).astype(float)
    free = amount == 0
    system = splu(balance[free][:, free].tocsc(), permc_spec="MMD_AT_PLUS_A")
    amount[free] = system.solve(-(balance @ amount)[free])
    return grid.to_map(amount, fill=1.0)
