"""The cells that a run has to step. In the rest, no krill survives a week at any time of year.

All lethal cells hold the same: the initial density at the start, and zero after any step. So one
of them stands for all, and the results are those of stepping every cell. With the paper's
parameters, that spares the third of the sea that is always too warm. The lethal cells with which
eddies exchange krill within the week are stepped too.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from krillpodym_jax.engine.backends.matrix import Exchange, Matrix
from krillpodym_jax.engine.backends.xla import aligned_empty
from krillpodym_jax.engine.state import State
from krillpodym_jax.engine.step import Week


class Habitable(NamedTuple):
    cells: Int[np.ndarray, " row"]  # in their own order, and then one lethal cell
    row_of_cell: Int[np.ndarray, " cell"]

    def narrowed(self, state: State) -> State:
        """A state on the host, from all cells to these."""
        return _with_rows(state, self.cells)

    def widened(self, state: State) -> State:
        return _with_rows(state, self.row_of_cell)

    def week(self, week: Week) -> Week:
        """A week of matrices, from all cells to these, on the host."""
        week = jax.device_get(week)
        conditions = jax.tree.map(lambda x: self._kept(x) if x.ndim else x, week.conditions)
        surface, deep = (m and self._matrix(m) for m in (week.surface, week.deep))
        return Week(conditions, week.spawns, surface, deep)

    def _kept(self, by_cell: Any) -> Any:
        kept = aligned_empty((*by_cell.shape[:-1], len(self.cells)), by_cell.dtype)
        return by_cell.take(self.cells, axis=-1, out=kept, mode="clip")

    def _rows(self, cells: Any) -> Any:
        return self.row_of_cell.take(cells, out=aligned_empty(cells.shape, np.int32), mode="clip")

    def _matrix(self, matrix: Matrix) -> Matrix:
        rows = matrix.rows._replace(
            column=self._rows(self._kept(matrix.rows.column)),
            weight=self._kept(matrix.rows.weight),
            tail_column=self._rows(matrix.rows.tail_column),
            tail_of_row=self._kept(matrix.rows.tail_of_row),
        )
        exchange = matrix.eddies
        if exchange:  # only lethal cells have partners that are left out, and any will do for those
            partner = self._rows(self._kept(exchange.partner))
            itself = np.arange(len(self.cells), dtype=np.int32)
            np.copyto(partner, itself, where=(partner == itself[-1]) | (itself == itself[-1]))
            exchange = Exchange(partner, self._kept(exchange.weight))
        return Matrix(rows, eddies=exchange)


def _with_rows(state: State, rows: Int[np.ndarray, " row"]) -> State:
    deep, surface = (cohorts.map(lambda x: x.take(rows, axis=0)) for cohorts in state.cohorts)
    return state._replace(deep=deep, surface=surface)
