"""Mixing by the eddies that a forcing's currents lack, as part of each week's operator.

The forcing's diffusivity is a total, so only what the week's remapping has not already spread is
added, in each cell and direction. One exchange with four partners adds it: the partners lie far
enough to the west, east, south and north for any variance. Coasts reflect. Their distance changes
from week to week, since one distance alone would leave the cells in between unmixed.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from krillpodym_jax.core.clock import SECONDS_PER_STEP
from krillpodym_jax.core.grid import EARTH_RADIUS, Grid
from krillpodym_jax.engine.backends.matrix import Exchange
from krillpodym_jax.engine.backends.xla import take
from krillpodym_jax.transport.cells import Cells

DISTANCES = 3  # the most that take turns
CYCLE = math.lcm(*range(1, DISTANCES + 1))  # weeks, after which every cell has the same partners
_MOST_EXCHANGED = 0.45  # of a cell's krill, along one axis; so some always stay


@jax.jit
def eddy_strides(
    cells: Cells, diffusivity: Float[Array, " cell"], scale: ArrayLike, week: ArrayLike
) -> tuple[Int[Array, "2 cell"], Float[Array, "2 cell"]]:
    """Along each axis, how many cells off the partners lie, and the variance wanted, in cells²."""
    n_cells, row = len(cells.area), cells.position[1]
    # Below a scale of 1 the partners stay, so that a fit has no jumps there.
    most = jax.lax.stop_gradient(
        diffusivity * jnp.maximum(scale, 1) * cells.variance_per_diffusivity
    )
    along_row = take(jax.ops.segment_max(most[0], row - row.min(), n_cells), row - row.min())
    stride = jnp.ceil(
        jnp.sqrt(jnp.stack([along_row, jnp.full(n_cells, most[1].max())]) / _MOST_EXCHANGED)
    )
    stride = jnp.maximum(stride, 1).astype(jnp.int32)
    stride += jnp.remainder(week, jnp.minimum(stride, DISTANCES)).astype(jnp.int32)
    return stride, diffusivity * scale * cells.variance_per_diffusivity


@jax.jit
def eddy_partners(cells: Cells, stride: Int[Array, "2 cell"]) -> Int[Array, "4 cell"]:
    n_cells = len(cells.area)
    # A walker is a heading and a cell. At a coast it spends its move turning round.
    walker = jnp.arange(4 * n_cells, dtype=jnp.int32).reshape(4, -1)
    ahead, turned = cells.neighbour.T, walker.reshape(2, 2, -1)[:, ::-1].reshape(4, -1)
    move = jnp.where(ahead >= 0, ahead + walker[:, :1], turned).reshape(-1)
    moves = jnp.repeat(stride, 2, axis=0)

    def walk(done: Array, walker: Array) -> Array:
        return jnp.where(done < moves, take(move, walker), walker)

    return jax.lax.fori_loop(0, stride.max(), walk, walker) % n_cells


def build_exchange(
    cells: Cells,
    diffusivity: Float[Array, " cell"],
    scale: ArrayLike,
    week: ArrayLike,
    spread: Float[Array, "2 cell"],
    transposed: bool,
) -> Exchange:
    """`spread` is the variance, in cells², that the week's remapping has added already."""
    stride, wanted = eddy_strides(cells, diffusivity, scale, week)
    partner = eddy_partners(cells, stride)
    lacking = jnp.maximum(wanted - spread, 0)
    own = jnp.repeat(lacking / stride**2, 2, axis=0)
    shared = (own + jnp.take_along_axis(own, partner, axis=1, mode="promise_in_bounds")) / 2
    # The harmonic mean of the two areas makes the exchange equal both ways.
    other = take(cells.area, partner)
    weight = shared * other / (other + cells.area)
    return Exchange(partner, weight, shared - weight if transposed else None)


def coarseness_note(grid: Grid, diffusivity: Any) -> str | None:
    """Words for a grid on which remapping alone spreads more than the eddies should."""
    own = (EARTH_RADIUS * np.radians(grid.dlat)) ** 2 / (12 * SECONDS_PER_STEP)
    wanted = float(np.mean(diffusivity))
    if not 0 < wanted < own:
        return None
    enough = grid.dlat * np.sqrt(wanted / own)
    return (
        f"A {grid.dlat:.3g}° grid is too coarse for an eddy diffusivity of {wanted:,.0f} m² s⁻¹: "
        f"where water moves fast, transport itself spreads krill at up to about {own:,.0f}. "
        f"Cells of {enough:.2g}° or less get down to it."
    )
