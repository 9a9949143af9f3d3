"""The boundary values: the parent's densities, set in the buffer zone before each step."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # which loads `spatial` only when it is used
from jaxtyping import Array, Float, Int

from krillpodym_jax.core.grid import Grid
from krillpodym_jax.engine.backends.matrix import weighted_rows
from krillpodym_jax.engine.backends.xla import dot, take
from krillpodym_jax.engine.devices import Devices, shard_cohorts
from krillpodym_jax.engine.state import EMPTY, Cohorts, State
from krillpodym_jax.forcing.regrid import unit_vectors
from krillpodym_jax.run.populations import Domain


class Interpolation(NamedTuple):
    """Each cell of the buffer zone as a weighted mean of four cells of the parent."""

    cells: Int[Array, " cell"]
    sources: Int[Array, " source"]  # the rows of the parent's state that are used
    corner: Int[Array, "4 cell"]  # among the sources
    weight: Float[Array, "4 cell"]

    @classmethod
    def between(cls, parent: Domain, fine: Domain) -> "Interpolation":
        grid, zone = fine.forcing.grid, np.flatnonzero(~fine.counted)
        cell, weight = bilinear(
            parent.forcing.grid, grid.cell_latitude[zone], grid.cell_longitude[zone]
        )
        row = parent.habitable.row_of_cell[cell] if parent.habitable else cell
        sources, corner = np.unique(row, return_inverse=True)
        arrays: list[Any] = [x.astype(np.int32) for x in (zone, sources, corner.reshape(row.shape))]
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
        sea = scipy.spatial.KDTree(unit_vectors(grid.cell_latitude, grid.cell_longitude))
        cell[:, ashore] = sea.query(unit_vectors(latitude[ashore], longitude[ashore]))[1]
        weight[:, ashore] = 1
    return np.where(cell < 0, cell.max(axis=0), cell), weight / weight.sum(axis=0)


@partial(jax.jit, static_argnames="devices", donate_argnames="state")
def with_boundary_values(
    state: State, parent: State, zone: Interpolation, devices: Devices
) -> State:
    """`state` with the parent's densities in its buffer zone. Both are at the same step."""

    def of_layer(own: Cohorts, theirs: Cohorts) -> Cohorts:
        # The two keep their cohorts in different slots, and the last class may have several.
        same_age = (theirs.age[:, None] == own.age) & (own.age != EMPTY)
        slots = (same_age & (jnp.cumsum(same_age, axis=1) == 1)).astype(float)

        def replaced(x: Array, coarse: Array) -> Array:
            values = weighted_rows(zone.corner, zone.weight, dot(take(coarse, zone.sources), slots))
            return x.at[zone.cells].set(
                values, indices_are_sorted=True, unique_indices=True, mode="promise_in_bounds"
            )

        return own._replace(amounts=jax.tree.map(replaced, own.amounts, theirs.amounts))

    deep, surface = map(of_layer, state.cohorts, parent.cohorts)
    return shard_cohorts(state._replace(deep=deep, surface=surface), devices)
