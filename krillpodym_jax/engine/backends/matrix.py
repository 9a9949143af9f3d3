"""A sparse matrix whose product, and its transpose's, is a gather that fuses with what follows."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from krillpodym_jax.engine.backends.xla import apart, row_dots, take

TAIL_WIDTH = 4
_UNUSED: Any = None  # the cotangent of what has none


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

    def times(self, x: Float[Array, "cell cohort"]) -> Float[Array, "cell cohort"]:
        segments = weighted_rows(self.tail_column, self.tail_weight, x)
        tails = sums_by(self.tail_of_segment, segments, len(segments) + 1, self.tail_of_segment > 0)
        return weighted_rows(self.column, self.weight, x) + take(tails, self.tail_of_row)

    def cotangent(self, x: Array, of_result: Array) -> "Rows":
        of_segments = take(of_result, self.row_of_segment()) * (self.tail_of_segment[:, None] > 0)
        weight = jnp.stack([row_dots(take(x, column), of_result) for column in self.column])
        tail = jnp.stack([row_dots(take(x, column), of_segments) for column in self.tail_column])
        return Rows(_UNUSED, weight, _UNUSED, tail, _UNUSED, _UNUSED)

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


class Exchange(NamedTuple):
    """Each cell takes these shares of its partners' densities, in place of its own."""

    partner: Int[Array, "partners cell"]
    weight: Float[Array, "partners cell"]
    back: Float[Array, "partners cell"] | None = None  # the transpose's weights

    def times(self, x: Float[Array, "cell cohort"]) -> Float[Array, "cell cohort"]:
        return self._mixed(self.weight, x)

    def transposed_times(self, x: Float[Array, "cell cohort"]) -> Float[Array, "cell cohort"]:
        return self._mixed(self.back, x)

    def cotangent(self, x: Array, of_result: Array) -> "Exchange":
        of_weight = jnp.stack([row_dots(take(x, c) - x, of_result) for c in self.partner])
        return Exchange(_UNUSED, of_weight)

    def _mixed(self, weights: Any, x: Array) -> Array:
        terms = (w[:, None] * take(x, c) for c, w in zip(self.partner, weights, strict=True))
        return sum(terms, (1 - sum(self.weight[1:], self.weight[0]))[:, None] * x)


class Slope(NamedTuple):
    """A parameter that a matrix was built from, and the derivative of its weights by it."""

    value: Float[Array, ""]
    weight: Float[Array, "width cell"]
    tail_weight: Float[Array, "lane segment"]


class Matrix(NamedTuple):
    """One step's transport of densities: the rows, then the eddies, then any strong diffusion.

    With `transposed`, reverse-mode derivatives are gathers too, which is several times faster
    than the scatter that autodiff would derive. Without it, forward mode works as well.

    With `slopes`, the adjoint goes straight to those parameters, for one more product each.
    Going through the weights takes two passes for every column of the table.
    """

    rows: Rows
    transposed: Rows | None = None
    slopes: tuple[Slope, ...] = ()
    eddies: Exchange | None = None
    diffusion: tuple[Exchange, ...] = ()

    def apply(self, x: Float[Array, "cell cohort"]) -> Float[Array, "cell cohort"]:
        return self._stages(x)[-1] if self.transposed is None else _product(self, x)

    def adjoint(self, x: Array, of_result: Array) -> tuple["Matrix", Array]:
        """The cotangents of the matrix and of x. The compiler drops either if it is not used."""
        assert self.transposed
        of_exchanges: list[Any] = []
        of_result = self._apart(jnp.asarray, of_result)
        for exchange, mixed in list(zip(self.exchanges, self._stages(x), strict=False))[::-1]:
            of_exchanges.insert(0, exchange.cotangent(mixed, of_result))
            of_result = self._apart(exchange.transposed_times, of_result)
        of_eddies = of_exchanges.pop(0) if self.eddies else None

        def of_slope(slope: Slope) -> Slope:
            change = self.rows._replace(weight=slope.weight, tail_weight=slope.tail_weight)
            return Slope(row_dots(change.times(x), of_result).sum(), _UNUSED, _UNUSED)

        of_rows = _UNUSED if self.slopes else self.rows.cotangent(x, of_result)
        of_self = Matrix(
            of_rows, None, tuple(map(of_slope, self.slopes)), of_eddies, (*of_exchanges,)
        )
        return of_self, self.transposed.times(of_result)

    @property
    def exchanges(self) -> list[Exchange]:
        """In the order in which they follow the rows."""
        return [*filter(None, [self.eddies]), *self.diffusion]

    def _stages(self, x: Array) -> list[Array]:
        """x after the rows, and after each exchange."""
        *earlier, last = self.rows, *self.exchanges
        stages = [x]
        for stage in earlier:
            stages.append(self._apart(stage.times, stages[-1]))
        return [*stages[1:], last.times(stages[-1])]

    def _apart(self, function: Callable[[Array], Array], x: Array) -> Array:
        return apart(partial(function, x), always=self.rows.tail_of_row[0] >= 0)


@jax.custom_vjp
def _product(matrix: Matrix, x: Array) -> Array:
    return matrix._stages(x)[-1]


_product.defvjp(
    lambda matrix, x: (matrix._stages(x)[-1], (matrix, x)),
    lambda saved, of_result: saved[0].adjoint(saved[1], of_result),
)
