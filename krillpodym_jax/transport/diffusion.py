"""Diffusion too strong to ride in the weekly matrix.

Up to about 1 m² s⁻¹, which covers the paper's value, diffusion only widens the matrix's boxes.
The rest would fill its rows, so it follows as a cascade of three-point filters at strides of
1, 2, 4, ... cells along each axis. Their variances add up to 2 D Δt, coasts reflect, and the
cost grows with the logarithm of D.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from krillpodym_jax.engine.backends.compiling import quick_jit
from krillpodym_jax.engine.backends.matrix import Exchange
from krillpodym_jax.transport.cells import EAST, NORTH, SOUTH, WEST, Cells

WEAK_DIFFUSIVITY = 1.0  # m² s⁻¹
_WEAK_VARIANCE = 0.2  # cells²; a box at its widest adds 0.25


@partial(quick_jit, optimised=False)
def weak_diffusivity(cells: Cells, diffusivity: Float[ArrayLike, ""]) -> Float[Array, ""]:
    """The part of a diffusivity that goes into the matrix."""
    most = jnp.minimum(WEAK_DIFFUSIVITY, _WEAK_VARIANCE / cells.variance_per_diffusivity.max())
    return jnp.where(diffusivity <= most, diffusivity, most)


Partners = tuple[tuple[Int[Array, "2 cell"], ...], ...]


def find_partners(cells: Cells, max_diffusivity: float) -> Partners:
    """For each axis and stride, the cells that far to either side, reflected at coasts."""
    strong = max_diffusivity - float(weak_diffusivity(cells, max_diffusivity))
    if strong <= 1e-6 * max_diffusivity:
        return (), ()
    neighbour = np.asarray(cells.neighbour)
    n_cells, partners = len(neighbour), []
    for axis, sides in enumerate(((WEST, EAST), (SOUTH, NORTH))):
        # A walker is a cell and a heading. At a coast it spends its move turning round.
        walker = np.arange(2 * n_cells, dtype=np.int32).reshape(2, -1)
        ahead = neighbour[:, sides].T
        move = np.where(ahead >= 0, ahead + walker[:, :1], walker[::-1])
        variance = strong * float(np.max(cells.variance_per_diffusivity[axis]))
        strides: list[Array] = []
        while _variance_below(len(strides)) < variance:
            strides.append(jnp.asarray(move % n_cells))
            move = move.reshape(-1)[move]
        partners.append(tuple(strides))
    return tuple(partners)


@partial(jax.jit, static_argnames="transposed")
def strong_diffusion(
    cells: Cells, partners: Partners, diffusivity: Float[ArrayLike, ""], transposed: bool
) -> tuple[Exchange, ...]:
    strong, filters = diffusivity - weak_diffusivity(cells, diffusivity), []
    for strides, per_diffusivity in zip(partners, cells.variance_per_diffusivity, strict=True):
        for level, partner in enumerate(strides):
            left = (strong * per_diffusivity - _variance_below(level)) / 4**level
            # The harmonic mean of the two areas makes the exchange equal both ways.
            other = cells.area[partner]
            weight = jnp.clip(left, 0, 0.5) * other / (other + cells.area)
            back = weight * cells.area / other if transposed else None
            filters.append(Exchange(partner, weight, back))
    return tuple(filters)


def _variance_below(level: int) -> float:
    """What the filters before this one add at full strength (¼, ½, ¼), in cells²."""
    return (4**level - 1) / 6
