"""Where a week's flow takes four points in each cell.

Within a cell each velocity component is linear between the two faces that it crosses, so a
path is known in closed form from face to face (Pollock's method). It has no Courant limit, keeps
a non-divergent flow non-divergent, and cannot enter land, since coastal faces carry no flow.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from krillpodym_jax.engine.backends.xla import stored, take
from krillpodym_jax.transport.cells import EAST, NORTH, SOUTH, WEST, Cells

_STILL = 1e-9  # cells a step; slower flow reaches no face
_STAYS = 4  # in place of a side
_NEVER = 2.0  # steps; any time beyond the end of the week


class Points(NamedTuple):
    """Points started at the centres of each cell's quarters: SW, SE, NW and NE."""

    cell: Int[Array, "*point"]
    x: Float[Array, "*point"]  # 0 to 1 across the cell
    y: Float[Array, "*point"]
    expansion: Float[Array, "*point"]  # the divergence integrated along the path
    time_left: Float[Array, "*point"]  # steps


def most_crossings(rates: Float[Array, "cell 4"]) -> Float[Array, ""]:
    """A point caught circling a cell corner would cross faces without end; it stops after these."""
    return 16 + 4 * jnp.max(jnp.abs(jax.lax.stop_gradient(rates)))


def track(cells: Cells, rates: Float[Array, "cell 4"]) -> Points:
    """The ends of the paths, as arrays of shape (4, cell)."""
    sides = rates.reshape(-1)
    itself = jnp.arange(len(rates), dtype=jnp.int32)[:, None]
    beyond = jnp.concatenate([cells.neighbour, itself], axis=1).reshape(-1)
    most = most_crossings(rates)

    # Look-ups do not vectorise, so they are carried round the loop, apart from the arithmetic.
    def flow_about(points: Points) -> list[Array]:
        return [take(sides, 4 * points.cell + side) for side in range(4)]

    def unfinished(carry: Any) -> Array:
        crossings, points, _ = carry
        return (crossings < most) & (jnp.dot(points.time_left, points.time_left) > 0)

    def advance(carry: Any) -> Any:
        crossings, points, flow = carry
        points, side = _to_next_face(points, *flow)
        points = points._replace(cell=take(beyond, stored(5 * points.cell + side)))
        return crossings + 1, points, flow_about(points)

    def track_tile(members: Int[Array, " member"]) -> Points:
        ones = jnp.ones(4 * len(members), rates.dtype)
        x = ones * jnp.repeat(jnp.array([0.25, 0.75, 0.25, 0.75]), len(members))
        y = ones * jnp.repeat(jnp.array([0.25, 0.25, 0.75, 0.75]), len(members))
        start = Points(jnp.tile(members, 4), x, y, 0 * ones, ones)
        return jax.lax.while_loop(unfinished, advance, (jnp.int32(0), start, flow_about(start)))[1]

    size = cells.tiles.shape[1]
    tile, member = jnp.divmod(cells.place_in_tiles, size)
    place = (4 * tile + jnp.arange(4)[:, None]) * size + member
    ends = jax.lax.map(track_tile, cells.tiles)
    return jax.tree.map(lambda values: take(values.reshape(-1), place), ends)


def _to_next_face(
    points: Points, west: Array, east: Array, south: Array, north: Array
) -> tuple[Points, Array]:
    """Move each point until it leaves its cell or the week ends, and say by which side."""
    u, v = west + (east - west) * points.x, south + (north - south) * points.y
    time_x = _time_to_face(points.x, u, west, east)
    time_y = _time_to_face(points.y, v, south, north)
    time = jnp.minimum(jnp.minimum(time_x, time_y), points.time_left)

    crosses = time < points.time_left
    crosses_x = crosses & (time_x <= time_y)
    crosses_y = crosses & ~crosses_x
    side = jnp.where(crosses_x, jnp.where(u > 0, EAST, WEST), jnp.where(v > 0, NORTH, SOUTH))
    moved = Points(
        points.cell,
        jnp.where(crosses_x, u < 0, _moved(points.x, u, east - west, time)),
        jnp.where(crosses_y, v < 0, _moved(points.y, v, north - south, time)),
        points.expansion + time * (east - west + north - south),
        jnp.where(crosses, points.time_left - time, 0),
    )
    return moved, jnp.where(crosses, side, _STAYS).astype(jnp.int32)


def _time_to_face(x: Array, speed: Array, low: Array, high: Array) -> Array:
    """ln(exit speed / speed) / slope, or never where the flow stops short of the face."""
    forward = speed > 0
    exit_speed = jnp.where(forward, high, low)
    leaves = (jnp.abs(speed) > _STILL) & (jnp.where(forward, high, -low) > _STILL)
    speed = jnp.where(leaves, speed, 1)
    ratio = jnp.where(leaves, exit_speed, 1) / speed
    z = ratio - 1
    near = jnp.abs(z) < 0.02
    series = 1 - z * (1 / 2 - z * (1 / 3 - z * (1 / 4 - z / 5)))
    slowing = jnp.where(near, series, jnp.log(ratio) / jnp.where(near, 1, z))
    return jnp.where(leaves, (forward - x) / speed * slowing, _NEVER)


def _moved(x: Array, speed: Array, slope: Array, time: Array) -> Array:
    """x + speed (exp(slope t) − 1) / slope."""
    z = jnp.minimum(slope * time, 30)
    near = jnp.abs(z) < 0.05
    series = 1 + z * (1 / 2 + z * (1 / 6 + z * (1 / 24 + z / 120)))
    growth = jnp.where(near, series, (jnp.exp(z) - 1) / jnp.where(near, 1, z))
    return jnp.clip(x + speed * time * growth, 0, 1)
