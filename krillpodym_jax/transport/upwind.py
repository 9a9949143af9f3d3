"""SEAPODYM's kind of scheme: implicit upwind fluxes, solved along each axis in turn (ADI).

Each inner iteration is a backward-Euler solve from west to east and another from south to north,
so it is conservative and positive at any Courant number. It adds a diffusivity of about
|u| Δx/2 + u² δt/2 for an iteration of length δt.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from krillpodym_jax.core.grid import Grid
from krillpodym_jax.engine.backends.xla import take
from krillpodym_jax.transport.cells import EAST, NORTH, SOUTH, WEST, Cells
from krillpodym_jax.transport.flow import Flow, TransportParameters


class Plan(NamedTuple):
    """Where the sea cells stand in the full rectangle that the solves sweep."""

    cell: Int[Array, "lat lon"]  # -1 on land

    @classmethod
    def of(cls, grid: Grid) -> "Plan":
        return cls(jnp.asarray(grid.cell_index.astype(np.int32)))


class Sweep(NamedTuple):
    """A factorised cyclic tridiagonal system along the first axis.

    The last unknown is eliminated through `wrap`, the response of the others to it. Every term
    is then non-negative, so no rounding can make a density negative.
    """

    from_before: Float[Array, "inner line"]
    inverse_pivot: Float[Array, "inner line"]
    from_after: Float[Array, "inner line"]
    wrap: Float[Array, "inner line"]
    last: Float[Array, "3 line"]  # the last unknown's shares of itself, its predecessor, the first

    def solve(self, x: Float[Array, "n line cohort"]) -> Float[Array, "n line cohort"]:
        inner = _substitute(self.from_before, self.inverse_pivot, self.from_after, x[:-1])
        own, before, first = self.last[..., None]
        last = own * x[-1] + before * inner[-1] + first * inner[0]
        return jnp.concatenate([inner + self.wrap[..., None] * last, last[None]])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Upwind:
    """One step's transport of densities."""

    zonal: Sweep
    meridional: Sweep
    plan: Plan
    place: Any  # (cell,): each sea cell's flat index in the plan
    area: Any  # (cell,)
    iterations: int = field(metadata={"static": True})

    def apply(self, x: Float[Array, "cell cohort"]) -> Float[Array, "cell cohort"]:
        @jax.checkpoint
        def iterate(field: Array, _: None) -> tuple[Array, None]:
            field = self.zonal.solve(field.swapaxes(0, 1)).swapaxes(0, 1)
            return self.meridional.solve(field), None

        cell = self.plan.cell
        mass = jnp.where(cell[..., None] >= 0, (x * self.area[:, None])[cell], 0)
        moved, _ = jax.lax.scan(iterate, mass, length=self.iterations)
        # The factors' rounding repeats in every solve, so it would add up to a drift in the total.
        before, after = jax.lax.stop_gradient((mass.sum(axis=(0, 1)), moved.sum(axis=(0, 1))))
        scale = jnp.where(after > 0, before / after, 1)
        return take(moved.reshape(cell.size, -1), self.place) * scale / self.area[:, None]


@partial(jax.jit, static_argnames="iterations")
def build_upwind(
    cells: Cells, plan: Plan, flow: Flow, parameters: TransportParameters, iterations: int
) -> Upwind:
    """Factorise one step's solves. The unknown is mass, so each column sums to 1."""
    rates = flow.rates(cells, parameters)
    outward = jnp.maximum(rates * jnp.array([-1, 1, -1, 1]), 0)
    # Diffusion through a side is a speed D/Δ in both directions.
    spacing = cells.spacing[jnp.array([0, 0, 1, 1])].T
    if flow.eddies is not None:
        # The scheme itself diffuses at half the flow through each side.
        eddies = parameters.eddy_scale * (flow.eddies[:, None] + flow.eddies[cells.neighbour]) / 2
        outward += jnp.maximum(eddies / spacing * cells.rate_per_speed - jnp.abs(rates) / 2, 0)
    outward = (outward + parameters.diffusivity / spacing * cells.rate_per_speed) / iterations
    outward = jnp.where(plan.cell[..., None] >= 0, outward[plan.cell], 0)
    column, row = cells.position
    return Upwind(
        _factorise(outward[..., WEST].T, outward[..., EAST].T),
        _factorise(outward[..., SOUTH], outward[..., NORTH]),
        plan,
        row * plan.cell.shape[1] + column,
        cells.area,
        iterations,
    )


def _factorise(backward: Float[Array, "n line"], forward: Float[Array, "n line"]) -> Sweep:
    """For (1 + backward + forward)ᵢ xᵢ − forwardᵢ₋₁ xᵢ₋₁ − backwardᵢ₊₁ xᵢ₊₁ = bᵢ, cyclic in i."""
    diagonal = 1 + backward + forward
    before, after = jnp.roll(forward, 1, axis=0), jnp.roll(backward, -1, axis=0)

    def eliminate(carried: Array, row: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        inverse = 1 / (row[0] - row[1] * carried)
        return row[2] * inverse, (inverse, row[2] * inverse)

    rows = (diagonal[:-1], before[:-1], after[:-1])
    inverse_pivot, from_after = jax.lax.scan(eliminate, jnp.zeros_like(diagonal[0]), rows)[1]
    ends = jnp.zeros_like(inverse_pivot).at[0].add(before[0]).at[-1].add(after[-2])
    wrap = _substitute(before[:-1], inverse_pivot, from_after, ends[..., None])[..., 0]
    pivot = diagonal[-1] - before[-1] * wrap[-1] - after[-1] * wrap[0]
    last = jnp.stack([jnp.ones_like(pivot), before[-1], after[-1]]) / pivot
    return Sweep(before[:-1], inverse_pivot, from_after, wrap, last)


def _substitute(from_before: Array, inverse_pivot: Array, from_after: Array, b: Array) -> Array:
    """The Thomas algorithm's two passes."""

    def down(previous: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        value = (row[0] + row[1][:, None] * previous) * row[2][:, None]
        return value, value

    def up(following: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        value = row[0] + row[1][:, None] * following
        return value, value

    zeros = jnp.zeros_like(b[0])
    partial_solution = jax.lax.scan(down, zeros, (b, from_before, inverse_pivot))[1]
    return jax.lax.scan(up, zeros, (partial_solution, from_after), reverse=True)[1]
