"""A sparse matrix whose product, and its transpose's, is a gather that fuses with what follows."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from krillpodym_jax.engine.backends.propagator import carry
from krillpodym_jax.engine.backends.xla import apart, row_dots
from krillpodym_jax.transport.cells import take
from krillpodym_jax.transport.eddies import Exchange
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
    def of(cls, pattern: Any, values: Any) -> "Rows":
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

    @classmethod
    def identity(cls, n_cells: int) -> "Rows":
        column, none = (
            jnp.arange(n_cells, dtype=jnp.int32)[None],
            jnp.zeros((TAIL_WIDTH, 1), jnp.int32),
        )
        return cls(column, jnp.ones(column.shape), none, none.astype(float), none[0], 0 * column[0])

    def times(self, x: Float[Array, "cell cohort"]) -> Float[Array, "cell cohort"]:
        segments = weighted_rows(self.tail_column, self.tail_weight, x)
        tails = sums_by(self.tail_of_segment, segments, len(segments) + 1, self.tail_of_segment > 0)
        return weighted_rows(self.column, self.weight, x) + take(tails, self.tail_of_row)

    def row_of_segment(self) -> Int[Array, " segment"]:
        rows = jnp.arange(len(self.tail_of_row), dtype=jnp.int32)
        tails = len(self.tail_of_segment) + 1
        row_of_tail = sums_by(self.tail_of_row, rows, tails, self.tail_of_row > 0)
        return take(row_of_tail, self.tail_of_segment)


def sums_by(
    place: Int[Array, " item"], values: Array, places: int, is_used: Bool[Array, " item"]
) -> Array:
    """The sum of the values that go to each place.

    Unused items are dropped. They are padding that all goes to one place, and a GPU would add
    them there one at a time.
    """
    return jax.ops.segment_sum(values, jnp.where(is_used, place, places), places, mode="drop")


def weighted_rows(
    column: Int[Array, "width row"], weight: Float[Array, "width row"], x: Array
) -> Float[Array, "row cohort"]:
    """Σₖ weight[k] x[column[k]], written out term by term so that it compiles to one loop."""
    terms = [w[:, None] * take(x, c) for c, w in zip(column, weight, strict=True)]
    return sum(terms[1:], terms[0])


class Slope(NamedTuple):
    """A parameter that a matrix was built from, and the derivative of its weights by it."""

    value: Float[Array, ""]
    weight: Float[Array, "width cell"]
    tail_weight: Float[Array, "lane segment"]


class Matrix(NamedTuple):
    """One step's transport of densities.

    With `transposed`, reverse-mode derivatives are gathers too, which is several times faster
    than the scatter that autodiff would derive. Without it, forward mode works as well.

    With `slopes`, the reverse pass goes straight to those parameters, for one more product each.
    Going through the weights takes two passes for every column of the table.
    """

    rows: Rows
    transposed: Rows | None = None
    slopes: tuple[Slope, ...] = ()
    exchange: Exchange | None = None  # the eddies' mixing, which follows the rows

    def apply(self, x: Float[Array, "cell cohort"]) -> Float[Array, "cell cohort"]:
        return self.times(x) if self.transposed is None else _product(self, x)

    def times(self, x: Float[Array, "cell cohort"]) -> Float[Array, "cell cohort"]:
        """`apply`, with no reverse rule of its own."""
        if self.exchange is None:
            return self.rows.times(x)
        return self.exchange.times(self.apart(lambda: self.rows.times(x)))

    def apart(self, compute: Callable[[], Array]) -> Array:
        return apart(compute, self.rows.tail_of_row[0] >= 0)

    def transposed_times(self, x: Float[Array, "cell cohort"]) -> Float[Array, "cell cohort"]:
        assert self.transposed
        return self.transposed.times(self._unmixed(x))

    def worth(self, x: Array, cotangent: Array) -> "Matrix":
        """That of the weights or the slopes' parameters, from what moved and its later worth."""
        rows, _, slopes, exchange = self
        of_exchange = exchange and exchange.worth(self.apart(lambda: rows.times(x)), cotangent)
        cotangent = self._unmixed(cotangent)
        unused: Any = None

        def of_value(slope: Slope) -> Slope:
            change = rows._replace(weight=slope.weight, tail_weight=slope.tail_weight).times(x)
            return Slope(row_dots(change, cotangent).sum(), unused, unused)

        of_rows = unused if slopes else _of_weights(rows, x, cotangent)
        return Matrix(of_rows, None, tuple(map(of_value, slopes)), of_exchange)

    def forward_only(self) -> "Matrix":
        return Matrix(self.rows, exchange=self.exchange)

    def carry(self, *step: Array) -> Float[Array, "cell slot"]:
        """The move and the survival after it in one pass: see `course.carry`."""
        return carry(self, *step)

    def _unmixed(self, worth: Array) -> Array:
        return (
            self.apart(partial(self.exchange.transposed_times, worth)) if self.exchange else worth
        )


@jax.custom_vjp
def _product(matrix: Matrix, x: Array) -> Array:
    return matrix.times(x)


def _product_forward(matrix: Matrix, x: Array) -> tuple[Array, Any]:
    return matrix.times(x), (matrix, x)


def _product_backward(saved: Any, cotangent: Array) -> tuple[Matrix, Array]:
    matrix, x = saved
    return matrix.worth(x, cotangent), matrix.transposed_times(cotangent)


def _of_weights(rows: Rows, x: Array, cotangent: Array) -> Rows:
    """The compiler drops this unless the weights themselves are being differentiated."""
    of_segments = take(cotangent, rows.row_of_segment()) * (rows.tail_of_segment[:, None] > 0)
    weight = jnp.stack([row_dots(take(x, column), cotangent) for column in rows.column])
    tail_weight = jnp.stack([row_dots(take(x, column), of_segments) for column in rows.tail_column])
    unused: Any = None
    return Rows(unused, weight, unused, tail_weight, unused, unused)


_product.defvjp(_product_forward, _product_backward)
