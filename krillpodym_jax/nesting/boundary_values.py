"""Setting the rim's cohorts from the parent's."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.spatial import KDTree

from krillpodym_jax.core.grid import Grid
from krillpodym_jax.engine.backends.matrix import weighted_rows
from krillpodym_jax.engine.backends.xla import dot, take
from krillpodym_jax.engine.devices import Devices, shard_cohorts
from krillpodym_jax.engine.state import EMPTY, Cohorts, State
from krillpodym_jax.forcing.regrid import unit_vectors
from krillpodym_jax.run.populations import Domain


class Feed(NamedTuple):
    """Each rim cell as a weighted mean of four cells of the parent."""

    rim: Int[Array, " rim"]
    sources: Int[Array, " source"]  # the rows of the parent's state that are used
    corner: Int[Array, "4 rim"]  # among the sources
    weight: Float[Array, "4 rim"]

    @classmethod
    def between(cls, parent: Domain, fine: Domain) -> "Feed":
        grid, rim = fine.forcing.grid, np.flatnonzero(~fine.counted)
        cell, weight = bilinear(
            parent.forcing.grid, grid.cell_latitude[rim], grid.cell_longitude[rim]
        )
        row = parent.habitable.row_of_cell[cell] if parent.habitable else cell
        sources, corner = np.unique(row, return_inverse=True)
        arrays: list[Any] = [x.astype(np.int32) for x in (rim, sources, corner.reshape(row.shape))]
        arrays.append(weight.astype(jnp.result_type(float)))
        return cls(*arrays)


def bilinear(
    grid: Grid, latitude: Float[np.ndarray, " point"], longitude: Float[np.ndarray, " point"]
) -> tuple[Int[np.ndarray, "4 point"], Float[np.ndarray, "4 point"]]:
    """The sea cells round each point and their weights; or the nearest, if all four are land."""
    row, up = np.divmod((latitude - grid.south) / grid.dlat - 0.5, 1)
    column, along = np.divmod((longitude - grid.west) / grid.dlon - 0.5, 1)
    north, east = np.array([[0], [0], [1], [1]]), np.array([[0], [1], [0], [1]])
    rows = np.clip(row.astype(int) + north, 0, grid.shape[0] - 1)
    cell = grid.cell_index[rows, (column.astype(int) + east) % grid.shape[1]]
    weight = np.where(north, up, 1 - up) * np.where(east, along, 1 - along) * (cell >= 0)
    if (ashore := weight.sum(axis=0) < 1e-6).any():
        sea = KDTree(unit_vectors(grid.cell_latitude, grid.cell_longitude))
        cell[:, ashore] = sea.query(unit_vectors(latitude[ashore], longitude[ashore]))[1]
        weight[:, ashore] = 1
    return np.where(cell < 0, cell.max(axis=0), cell), weight / weight.sum(axis=0)


@partial(jax.jit, static_argnames="devices", donate_argnames="state")
def fed(state: State, parent: State, feed: Feed, devices: Devices) -> State:
    """`state` with the parent's densities in its rim. Both are at the same step."""

    def with_rim(own: Cohorts, theirs: Cohorts) -> Cohorts:
        # The two keep their cohorts in different slots, and the last class may have several.
        same_age = (theirs.age[:, None] == own.age) & (own.age != EMPTY)
        slots = (same_age & (jnp.cumsum(same_age, axis=1) == 1)).astype(float)

        def replaced(x: Array, coarse: Array) -> Array:
            rim = weighted_rows(feed.corner, feed.weight, dot(take(coarse, feed.sources), slots))
            return x.at[feed.rim].set(
                rim, indices_are_sorted=True, unique_indices=True, mode="promise_in_bounds"
            )

        return own._replace(amounts=jax.tree.map(replaced, own.amounts, theirs.amounts))

    deep, surface = map(with_rim, state.cohorts, parent.cohorts)
    return shard_cohorts(state._replace(deep=deep, surface=surface), devices)
