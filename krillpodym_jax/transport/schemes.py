"""The transport schemes behind one interface: a flow goes in, and an operator comes out.

An operator is a pytree whose `apply` moves an array of densities (cell, cohort) one step on.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, runtime_checkable

import jax
import jax.numpy as jnp

from krillpodym_jax._errors import InputError, unknown_name
from krillpodym_jax.core.grid import Grid
from krillpodym_jax.engine.backends.matrix import Matrix, Rows, Slope
from krillpodym_jax.transport.cells import Cells
from krillpodym_jax.transport.diffusion import find_partners, strong_diffusion
from krillpodym_jax.transport.flow import Flow, TransportParameters
from krillpodym_jax.transport.pattern import Layout
from krillpodym_jax.transport.remap import Shape, build_matrix, choose_shape
from krillpodym_jax.transport.upwind import Plan, build_upwind

SCHEMES = ("remap", "upwind")
UPWIND_ITERATIONS = 28
MAX_UPWIND_ITERATIONS = 10_000


@runtime_checkable
class Scheme(Protocol):
    def operator(self, flow: Flow, parameters: TransportParameters) -> Any:
        """One step's transport."""

    @property
    def filters(self) -> int:
        """How many passes of strong diffusion each operator ends with."""

    def traceable(self, stacked: Any) -> "Scheme":
        """The scheme in a form that builds operators like these under `jit`."""

    def with_slopes(self, stacked: Any, values: Sequence[Any], slopes: Sequence[Any]) -> Any:
        """Stacked operators that may use their derivatives by these parameters, in reverse mode."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RemapScheme:
    cells: Cells
    partners: Any  # `Partners`
    shape: Shape = field(metadata={"static": True})

    def operator(self, flow: Flow, parameters: TransportParameters) -> Matrix:
        matrix = build_matrix(self.cells, flow, parameters, self.shape)
        if not self.filters:
            return matrix
        given = self.cells, self.partners, parameters.diffusivity, bool(self.shape.transposed)
        return matrix._replace(diffusion=strong_diffusion(*given))

    @property
    def filters(self) -> int:
        return sum(map(len, self.partners))

    def traceable(self, stacked: Matrix) -> "RemapScheme":
        def roomy(rows: Rows) -> Layout:
            _, width, n_cells = rows.column.shape
            return Layout(width, rows.tail_of_segment.shape[1] + n_cells // 4 + 16)

        transposed = roomy(stacked.transposed) if stacked.transposed else None
        return replace(self, shape=Shape(roomy(stacked.rows), transposed))

    def with_slopes(self, stacked: Matrix, values: Sequence[Any], slopes: Sequence[Any]) -> Matrix:
        steps = len(stacked.rows.column)
        return stacked._replace(
            slopes=tuple(
                Slope(jnp.full(steps, value), slope.rows.weight, slope.rows.tail_weight)
                for value, slope in zip(values, slopes, strict=True)
            )
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class UpwindScheme:
    cells: Cells
    plan: Plan
    iterations: int = field(metadata={"static": True})
    filters = 0

    def operator(self, flow: Flow, parameters: TransportParameters) -> Any:
        return build_upwind(self.cells, self.plan, flow, parameters, self.iterations)

    def traceable(self, stacked: Any) -> "UpwindScheme":
        return self

    def with_slopes(self, stacked: Any, values: Sequence[Any], slopes: Sequence[Any]) -> Any:
        return stacked


def check_scheme(name: str, iterations: int) -> None:
    if name not in SCHEMES:
        raise unknown_name("scheme", name, SCHEMES)
    if not isinstance(iterations, int) or not 1 <= iterations <= MAX_UPWIND_ITERATIONS:
        raise InputError(
            f"iterations must be a whole number from 1 to {MAX_UPWIND_ITERATIONS}: {iterations!r}."
        )


def make_scheme(
    name: str,
    grid: Grid,
    sample: Flow,
    parameters: TransportParameters,
    *,
    iterations: int = UPWIND_ITERATIONS,
    reverse_mode: bool = False,
    max_diffusivity: float | None = None,
) -> Scheme:
    """A scheme on this grid, sized for flows like `sample`. `iterations` is upwind's."""
    check_scheme(name, iterations)
    cells = Cells.of(grid)
    if name == "upwind":
        return UpwindScheme(cells, Plan.of(grid), iterations)
    partners = find_partners(cells, float(max(parameters.diffusivity, max_diffusivity or 0)))
    shape = choose_shape(cells, sample, parameters, transposed=reverse_mode)
    return RemapScheme(cells, partners, shape)
