"""The rim: the cells round a region from which krill can reach it within a week."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from krillpodym_jax.core.clock import SECONDS_PER_STEP, STEPS_PER_YEAR
from krillpodym_jax.core.grid import EARTH_RADIUS, Grid
from krillpodym_jax.forcing.source import Forcing
from krillpodym_jax.nesting.region import Block, block_of
from krillpodym_jax.nesting.window import Window
from krillpodym_jax.run.populations import Part
from krillpodym_jax.solve.ocean import OceanReader

INSIDE = -1
_WIDEST = 600e3  # m: a week at 1 m s⁻¹
_SAMPLED_EVERY = 4  # steps of the first year
_UNSAMPLED = 1.25  # how much faster than those a dated forcing's other weeks may be
_SPARE_CELLS = 3  # for the reach of the scheme itself, and to keep the rim's own walls away


def with_rim(
    forcing: Forcing, block: Block, parent: Grid, biology: Any, first_step: int
) -> tuple[Window, Part]:
    """The forcing on the region and its rim, and the region as a part of that."""
    grid, region = forcing.grid, forcing.grid.block(*block)
    height = EARTH_RADIUS * np.radians(grid.dlat)
    sizes = np.repeat([region.area.min() / height, height], 2)
    most = np.ceil(_WIDEST / sizes).astype(int) + _SPARE_CELLS
    # Where the parent's sea ends, so does the rim.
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
    if west + east >= spare:  # the rim closes round the pole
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
