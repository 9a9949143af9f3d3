"""A sparse matrix whose product, and its transpose's, is a gather that fuses with what follows."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from krillpodym_jax.transport.cells import take
from krillpodym_jax.transport.pattern import TAIL_WIDTH


class Rows(NamedTuple):
    """A square matrix stored by row: a dense table, and tails for the few longer rows."""

    column: Int[Array, "width cell"]
    weight: Float[Array, "width cell"]
    tail_column: Int[Array, "lane segment"]
    tail_weight: Float[Array, "lane segment"]
    tail_of_segment: Int[Array, " segment"]
    tail_of_row: Int[Array, " cell"]

    @classmethod
    def of(cls, pattern: Any, values: Float[Array, " entry"]) -> "Rows":
        """From a `Pattern` and the flat array of its values."""
        n_cells, split = len(pattern.tail_of_row), -TAIL_WIDTH * len(pattern.tail_of_segment)
        return cls(
            pattern.column[:split].reshape(-1, n_cells),
            values[:split].reshape(-1, n_cells),
            pattern.column[split:].reshape(TAIL_WIDTH, -1),
            values[split:].reshape(TAIL_WIDTH, -1),
            pattern.tail_of_segment,
            pattern.tail_of_row,
        )

    def times(self, x: Float[Array, "cell cohort"]) -> Float[Array, "cell cohort"]:
        segments = weighted_rows(self.tail_column, self.tail_weight, x)
        tails = jax.ops.segment_sum(
            segments, self.tail_of_segment, len(segments) + 1, mode="promise_in_bounds"
        )
        return weighted_rows(self.column, self.weight, x) + take(tails, self.tail_of_row)

    def with_segments(self, segments: int) -> "Rows":
        """The same matrix with room for more tail segments, so that matrices can be stacked."""
        extra = (0, segments - len(self.tail_of_segment))
        if not extra[1]:
            return self
        return self._replace(
            tail_column=jnp.pad(self.tail_column, ((0, 0), extra)),
            tail_weight=jnp.pad(self.tail_weight, ((0, 0), extra)),
            tail_of_segment=jnp.pad(self.tail_of_segment, extra),
        )


def weighted_rows(
    column: Int[Array, "width row"], weight: Float[Array, "width row"], x: Array
) -> Float[Array, "row cohort"]:
    """Σₖ weight[k] x[column[k]], written out term by term so that it compiles to one loop."""
    terms = [w[:, None] * take(x, c) for c, w in zip(column, weight, strict=True)]
    return sum(terms[1:], terms[0])


class Matrix(NamedTuple):
    """One step's transport of densities.

    With `transposed`, reverse-mode derivatives are gathers too, which is several times faster
    than the scatter that autodiff would derive. Without it, forward mode works as well.
    """

    rows: Rows
    transposed: Rows | None = None

    def apply(self, x: Float[Array, "cell cohort"]) -> Float[Array, "cell cohort"]:
        if self.transposed is None:
            return self.rows.times(x)
        return _product(self.rows, self.transposed, x)


def alike(matrices: Sequence[Matrix]) -> list[Matrix]:
    """The matrices padded to one shape."""

    def padded(group: Sequence[Rows | None]) -> list[Rows | None]:
        most = max((len(rows.tail_of_segment) for rows in group if rows), default=0)
        return [rows and rows.with_segments(most) for rows in group]

    halves = (padded(group) for group in zip(*matrices, strict=True))
    return [Matrix._make(pair) for pair in zip(*halves, strict=True)]


@jax.custom_vjp
def _product(rows: Rows, transposed: Rows, x: Array) -> Array:
    return rows.times(x)


def _product_forward(rows: Rows, transposed: Rows, x: Array) -> tuple[Array, Any]:
    return rows.times(x), (rows, transposed, x)


def _product_backward(saved: Any, cotangent: Array) -> tuple[Rows, None, Array]:
    rows, transposed, x = saved

    def weight_cotangent(column: Array, of_rows: Array) -> Array:
        return jnp.stack([jnp.einsum("rc,rc->r", take(x, c), of_rows) for c in column])

    # The compiler drops all of this unless a transport parameter is being differentiated.
    row_of_tail = jnp.zeros(len(rows.tail_of_segment) + 1, jnp.int32)
    row_of_tail = row_of_tail.at[rows.tail_of_row].max(jnp.arange(len(x), dtype=jnp.int32))
    of_segments = take(cotangent, take(row_of_tail, rows.tail_of_segment))
    of_segments = jnp.where(rows.tail_of_segment[:, None] > 0, of_segments, 0)
    unused: Any = None
    of_weights = Rows(
        unused,
        weight_cotangent(rows.column, cotangent),
        unused,
        weight_cotangent(rows.tail_column, of_segments),
        unused,
        unused,
    )
    return of_weights, None, transposed.times(cotangent)


_product.defvjp(_product_forward, _product_backward)
