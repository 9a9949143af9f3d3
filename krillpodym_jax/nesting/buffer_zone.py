"""The buffer zone: the cells round a region from which krill can reach it within a week.

Before each step it gets its boundary values, which are the parent's densities.
"""

from collections.abc import Collection
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # which loads `spatial` only when it is used
from jaxtyping import Array, Float, Int

from krillpodym_jax.core.clock import SECONDS_PER_STEP, STEPS_PER_YEAR
from krillpodym_jax.core.grid import EARTH_RADIUS, Grid
from krillpodym_jax.engine.backends.matrix import weighted_rows
from krillpodym_jax.engine.backends.xla import dot, take
from krillpodym_jax.engine.devices import Devices, shard_cohorts
from krillpodym_jax.engine.state import EMPTY, Cohorts, State
from krillpodym_jax.forcing.regrid import unit_vectors
from krillpodym_jax.forcing.source import Fields, Forcing
from krillpodym_jax.forcing.streamfunction import face_lengths
from krillpodym_jax.nesting.region import Block, block_of
from krillpodym_jax.run.populations import Domain, Part
from krillpodym_jax.solve.ocean import OceanReader

INSIDE = -1
_WIDEST = 600e3  # m: a week at 1 m s⁻¹
_SAMPLED_EVERY = 4  # steps of the first year
_UNSAMPLED = 1.25  # how much faster than those a dated forcing's other weeks may be
_SPARE_CELLS = 3  # for the reach of the scheme itself, and to keep the zone's own walls away


class Window(Forcing):
    """`base` on a block of its grid, which may go on past the edges of its data.

    There, the outermost cells repeat, and water flows straight in or out through them. Nothing
    else out there matters, since the buffer zone's krill are replaced before every step.
    """

    def __init__(self, base: Forcing, grid: Grid, origin: dict[str, Any]) -> None:
        self._base, self.grid, self.origin = base, grid, origin
        self.names, self.first_step, self.end_step = base.names, base.first_step, base.end_step
        self._block = rows, columns = block_of(base.grid, grid)
        self._cells = grid.to_cells(base.grid.crop(base.grid.cell_index, rows, columns))
        self.depth = None if base.depth is None else base.depth[self._cells]
        eddies = np.asarray(base.eddy_diffusivity)
        self.eddy_diffusivity = eddies[self._cells] if eddies.ndim else float(eddies)
        # The first row and column of the data, and those after their last, in this grid.
        n_rows, n_columns = base.grid.shape
        self._data = (
            max(-rows.start, 0),
            min(n_rows - rows.start, len(rows)),
            0 if base.grid.periodic else max(-columns.start, 0),
            len(columns) if base.grid.periodic else min(n_columns - columns.start, len(columns)),
        )

    def fields(self, step: int, names: Collection[str]) -> Fields:
        return {name: x[self._cells] for name, x in self._base.fields(step, names).items()}

    def faces(self, step: int, u: str, v: str) -> Float[np.ndarray, "2 cell"]:
        faces = self._base.faces(step, u, v)[:, self._cells]
        if self._data == (0, self.grid.shape[0], 0, self.grid.shape[1]):
            return faces
        return self._opened(faces)

    def repeat_key(self, step: int) -> int | None:
        return self._base.repeat_key(step)

    def _opened(self, faces: Float[np.ndarray, "2 cell"]) -> Float[np.ndarray, "2 cell"]:
        """Each outermost cell of the data passes on through its edge what its other faces give."""
        grid, (south, north, west, east) = self.grid, self._data
        height, widths = face_lengths(grid)
        at_sea = np.stack([grid.neighbour(1, 0), grid.neighbour(0, 1)]) >= 0
        u, v = grid.to_map(faces * at_sea, fill=0.0)
        u, v = u * height, v * widths[1:]  # fluxes
        for flux in (u, v):
            flux[:south] = flux[north:] = flux[:, :west] = flux[:, east:] = 0
        if east < grid.shape[1]:
            u[:, east - 1] = 0
        v[north - 1] = 0
        outflow = u - np.roll(u, 1, axis=1) + v - np.roll(v, 1, axis=0)
        # A corner cell has two open edges, and each takes the flow through the face opposite.
        sideways = np.zeros_like(outflow)
        sideways[:, [west, east - 1]] = [west > 0, east < grid.shape[1]]
        if south:
            v[:south] = through = np.where(sideways[south], v[south], outflow[south])
            outflow[south] -= through
        if north < grid.shape[0]:
            last = north - 1
            v[last:] = through = np.where(sideways[last], v[last - 1], -outflow[last])
            outflow[last] += through
        u[:, :west] = outflow[:, west, None]
        if east < grid.shape[1]:
            u[:, east - 1 :] = -outflow[:, east - 1, None]
        return grid.to_cells(np.stack([u / height, v / widths[1:]])).astype(np.float32)


def with_buffer_zone(
    forcing: Forcing, block: Block, parent: Grid, biology: Any, first_step: int
) -> tuple[Window, Part]:
    """The forcing on the region and its buffer zone, and the region as a part of that."""
    grid, region = forcing.grid, forcing.grid.block(*block)
    height = EARTH_RADIUS * np.radians(grid.dlat)
    sizes = np.repeat([region.area.min() / height, height], 2)
    most = np.ceil(_WIDEST / sizes).astype(int) + _SPARE_CELLS
    # Where the parent's sea ends, so does the buffer zone.
    room = np.array([region.south - parent.south, parent.north - region.north]) / grid.dlat
    most[2:] = np.clip(np.round(room), 0, most[2:])
    widest, part = _widened(grid, block, most)
    base = forcing.narrowed(*block_of(grid, widest))
    reader = OceanReader(Window(base, widest, forcing.origin), biology, first_step)

    p = biology.parameters
    diffusivity = np.max(forcing.eddy_diffusivity) * max(p.eddy_scale, 1) + p.diffusivity
    mixing = 2 * np.sqrt(2 * diffusivity * SECONDS_PER_STEP) / sizes
    needed = np.ceil(_travel(reader, part, p.ice_weight) + mixing).astype(int) + _SPARE_CELLS
    window, part = _widened(grid, block, np.minimum(needed, most))
    return Window(base, window, forcing.origin), part


def _widened(grid: Grid, block: Block, widths: Int[np.ndarray, " edge"]) -> tuple[Grid, Part]:
    (rows, columns), (west, east, south, north) = block, map(int, widths)
    spare = round(360 / grid.dlon) - len(columns)
    if west + east >= spare:  # the buffer zone closes round the pole
        west, east = spare // 2, spare - spare // 2
    window = grid.block(
        range(rows.start - south, rows.stop + north),
        range(columns.start - west, columns.stop + east),
    )
    inner = slice(south, south + len(rows)), slice(west, west + len(columns))
    return window, Part(grid.block(rows, columns), *inner)


def _travel(reader: OceanReader, part: Part, ice_weight: float) -> Float[np.ndarray, " edge"]:
    """How many cells off each edge a week's journey to it can begin."""
    forcing, first = reader.forcing, reader.first_step
    grid, end = forcing.grid, min(first + STEPS_PER_YEAR, forcing.end_step or np.inf)
    forward, backward = np.zeros((2, 2, grid.n_cells))
    for step in range(first, int(end), _SAMPLED_EVERY):
        surface = reader.surface_flow(step)
        under_ice = surface.current + ice_weight * (surface.drift - surface.current)
        for speed in (surface.current, under_ice, reader.deep_flow(step).current):
            forward, backward = np.maximum(forward, speed), np.maximum(backward, -speed)
    height = EARTH_RADIUS * np.radians(grid.dlat)
    sizes = np.stack([grid.area / height, np.full(grid.n_cells, height)])
    seconds = SECONDS_PER_STEP * (1 if forcing.end_step is None else _UNSAMPLED)
    (eastward, northward), (westward, southward) = (
        grid.to_map(speed * seconds / sizes, fill=0.0) for speed in (forward, backward)
    )
    rows, columns = part.rows, part.columns
    # The fastest flow towards each edge, in cells a week, at each distance from it.
    profiles = (
        eastward[rows].max(axis=0)[: columns.start][::-1],
        westward[rows].max(axis=0)[columns.stop - 1 :],
        northward[:, columns].max(axis=1)[: rows.start][::-1],
        southward[:, columns].max(axis=1)[rows.stop - 1 :],
    )
    return np.array([(np.cumsum(1 / np.maximum(x, 1e-3)) < 1).sum() + 1 for x in profiles])


def edge_of_cells(grid: Grid, part: Part) -> Int[np.ndarray, " cell"]:
    """The place in `EDGES` of the edge that each cell lies furthest beyond, or INSIDE."""
    width = grid.dlon * np.cos(np.radians(grid.cell_latitude))
    beyond = np.stack(
        [
            (part.columns.start - 0.5 - grid.columns) * width,
            (grid.columns + 0.5 - part.columns.stop) * width,
            (part.rows.start - 0.5 - grid.rows) * grid.dlat,
            (grid.rows + 0.5 - part.rows.stop) * grid.dlat,
        ]
    )
    return np.where(part.holds(grid), INSIDE, beyond.argmax(axis=0))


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
