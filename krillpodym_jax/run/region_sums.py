"""Sums over the whole sea and over each region, for the price of one reading of the state.

The device adds up small groups of cells that lie in the same regions, in the run's precision. The
host adds up the groups, in float64.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float, Int

from krillpodym_jax.core.grid import Grid
from krillpodym_jax.engine.backends.schedule import Tally
from krillpodym_jax.engine.habitable import Habitable
from krillpodym_jax.regions.named import Regions

_GROUP = 8
# A group's members are spread over a run of this many cells, so that memory is read in 8 streams.
_RUN = 256


class Groups(NamedTuple):
    """Groups that are not full are padded with members of no area."""

    row: Int[np.ndarray, "member group"]  # in the state
    area: Float[np.ndarray, "member group"]  # m²
    shares: scipy.sparse.csr_array  # (1 + region, group): the whole sea, and then each region
    tally: Tally  # whole kinds of cell as groups, for a kernel that sums as it steps


def group_cells(
    grid: Grid, regions: Regions, habitable: Habitable | None, counted: Bool[np.ndarray, " cell"]
) -> Groups:
    shares = scipy.sparse.vstack([counted[None].astype(float), regions.weights], format="csc")
    # Cells with the same shares have the same projection on a direction in general position.
    direction = np.random.default_rng(0).random(shares.shape[0])
    _, kind, counts = np.unique(direction @ shares, return_inverse=True, return_counts=True)
    kinds = np.split(np.argsort(kind, kind="stable"), np.cumsum(counts)[:-1])
    runs = (run for cells in kinds for run in np.split(cells, range(_RUN, len(cells), _RUN)))
    cell = np.hstack(
        [np.append(run, [-1] * (-len(run) % _GROUP)).reshape(_GROUP, -1) for run in runs]
    )
    cell = cell.astype(int)
    area, cell = np.where(cell < 0, 0, grid.area[cell]), np.where(cell < 0, cell[0], cell)
    row = habitable.row_of_cell[cell] if habitable else cell
    used = (row != (len(habitable.cells) - 1 if habitable else -1)).any(axis=0)
    used[0] = True
    rows = habitable.cells if habitable else slice(None)
    of_kinds = shares[:, [cells[0] for cells in kinds]].toarray().T
    tally = Tally(kind[rows].astype(np.int32), grid.area[rows].astype(np.float32), of_kinds)
    groups = row[:, used].astype(np.int32), area[:, used], shares[:, cell[0, used]].tocsr()
    return Groups(*groups, tally)
