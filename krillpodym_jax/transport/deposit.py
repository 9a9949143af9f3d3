"""Share each cell's content among the cells that its four tracked boxes come to overlap."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from krillpodym_jax.engine.backends.xla import take
from krillpodym_jax.transport.cells import EAST, NORTH, SOUTH, WEST, Cells
from krillpodym_jax.transport.tracking import Points


class Deposit(NamedTuple):
    """Where the pieces of each source cell land. A source's shares sum to 1."""

    destination: Int[Array, "cell 16"]  # -1 for an empty piece
    share: Float[Array, "cell 16"]
    expansion: Float[Array, " cell"]  # the area that the source has spread to, over its own
    spread: Float[Array, "2 cell"]  # the variance in cells² that the boxes add to the flow's own


def deposit(cells: Cells, ends: Points, diffusivity: Float[ArrayLike, ""]) -> Deposit:
    """Lay a box about each end point, and split it by overlap among the sea cells it can reach."""
    variance = diffusivity * cells.variance_per_diffusivity
    column = take(cells.position[0], ends.cell)
    # Count columns from the first box's, the short way round the pole.
    column = jnp.mod(column - column[0] + cells.period / 2, cells.period) - cells.period / 2
    row = take(cells.position[1], ends.cell)
    whole_x, whole_y = jnp.round(column), row - row[0]
    spill_x = _spill(ends.x, whole_x, variance[0])
    spill_y = _spill(ends.y, whole_y, variance[1])

    neighbours = cells.neighbour.reshape(-1)
    side_x = jnp.where(ends.x > 0.5, EAST, WEST)
    side_y = jnp.where(ends.y > 0.5, NORTH, SOUTH)

    def beyond(cell: Array, side: Array) -> Array:
        return jnp.where(cell >= 0, take(neighbours, 4 * jnp.maximum(cell, 0) + side), -1)

    # The corner cell is reached through a side, so no box slips between two land cells.
    along_x, along_y = beyond(ends.cell, side_x), beyond(ends.cell, side_y)
    corner = jnp.maximum(beyond(along_x, side_y), beyond(along_y, side_x))
    destinations = [ends.cell, along_x, along_y, corner]
    overlaps = [
        (1 - spill_x) * (1 - spill_y),
        jnp.where(along_x >= 0, spill_x * (1 - spill_y), 0),
        jnp.where(along_y >= 0, (1 - spill_x) * spill_y, 0),
        jnp.where(corner >= 0, spill_x * spill_y, 0),
    ]
    scale = 0.25 / sum(overlaps)
    share = jnp.concatenate([overlap * scale for overlap in overlaps])
    destination = jnp.where(share > 0, jnp.concatenate(destinations), -1)
    expansion = jnp.exp(jnp.clip(ends.expansion, -20, 3))
    across_x, across_y = (4 * scale * (overlaps[k] + overlaps[3]) for k in (1, 2))
    spread = [_spread(ends.x, whole_x, across_x), _spread(ends.y, whole_y, across_y)]
    return Deposit(destination.T, share.T, _mean(expansion), jnp.stack(spread))


def _spread(offset: Array, whole_cells: Array, across: Float[Array, "4 cell"]) -> Array:
    """The variance of where the pieces land, less what the flow has added to that of the points.

    Under a uniform shift by a fraction f of a cell, it is f (1 − f).
    """

    def variance(x: Array) -> Array:
        return _mean((x - _mean(x)) ** 2)

    landed = variance(whole_cells + jnp.where(offset > 0.5, across, -across))
    landed += _mean(across * (1 - across))
    return jnp.clip(landed - variance(whole_cells + offset) + 1 / 16, 0, 0.5)


def _mean(of_points: Float[Array, "4 cell"]) -> Float[Array, " cell"]:
    return sum(of_points[1:], of_points[0]) / 4


def _spill(
    offset: Float[Array, "4 cell"], whole_cells: Array, variance: Float[Array, " cell"]
) -> Float[Array, "4 cell"]:
    """The share of each box that lies past the nearer side of its cell, along one axis.

    A box starts half a cell wide and grows, up to a whole cell, as the flow pulls its siblings
    apart, which closes the gaps between them. Diffusion widens it by the amount that adds
    `variance` (in cells²) in still water.
    """
    sw, se, nw, ne = whole_cells + offset
    spacing_squared = ((se - sw + ne - nw) ** 2 + (nw - sw + ne - se) ** 2) / 4
    width = jnp.sqrt(jnp.maximum(spacing_squared, 0.25)) / (1 - 2 * variance)
    width = jnp.minimum(width, 1)
    return jnp.maximum(jnp.abs(offset - 0.5) - 0.5 + width / 2, 0) / width
