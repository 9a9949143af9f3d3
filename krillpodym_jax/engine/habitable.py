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

from krillpodym_jax._errors import InputError
from krillpodym_jax.biology.krillpodym import Krillpodym
from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.engine.backends.matrix import Matrix
from krillpodym_jax.engine.backends.xla import aligned_empty
from krillpodym_jax.engine.state import State
from krillpodym_jax.engine.step import Week
from krillpodym_jax.solve.conditions import ConditionsReader
from krillpodym_jax.transport.cells import Cells
from krillpodym_jax.transport.eddies import DISTANCES, Exchange
from krillpodym_jax.transport.remap import partners_on_host

_LEAST_SHARE = 0.1  # of the cells; fewer do not repay the search
# The search holds the conditions that it reads, so it is for a year that repeats or stands alone.
_MOST_WEEKS = STEPS_PER_YEAR

_lethal = jax.jit(Krillpodym.is_lethal)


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
        exchange = matrix.exchange
        if exchange:  # only lethal cells have partners that are left out, and any will do for those
            partner = self._rows(self._kept(exchange.partner))
            itself = np.arange(len(self.cells), dtype=np.int32)
            np.copyto(partner, itself, where=(partner == itself[-1]) | (itself == itself[-1]))
            exchange = Exchange(partner, self._kept(exchange.weight))
        return Matrix(rows, exchange=exchange)


def find_habitable(conditions: ConditionsReader, steps: range) -> Habitable | None:
    """The habitable cells, or None if the run should step all."""
    reader, biology = conditions.reader, conditions.biology
    keys = map(reader.forcing.repeat_key, reversed(steps))
    distinct = {
        (key, step if key is None else None): step
        for key, step in zip(keys, reversed(steps), strict=True)
    }
    if type(biology) is not Krillpodym or len(distinct) > _MOST_WEEKS:
        return None
    lethal = np.ones(reader.forcing.grid.n_cells, bool)
    for step in sorted(distinct.values()):
        try:
            of_step = conditions.look(step)
        except InputError:  # the run will go as far as it can, and report it there
            return None
        lethal &= np.asarray(_lethal(biology, of_step))
        if lethal.mean() < _LEAST_SHARE:
            return None
    if (flow := reader.surface_flow(steps.start)).eddies is not None:
        geometry, alive = Cells.of(reader.forcing.grid), ~lethal
        transport = biology.parameters.transport_part()
        for week in np.arange(DISTANCES, dtype=np.int32):
            partner = partners_on_host(geometry, flow._replace(week=week), transport)
            lethal[partner.compress(alive, axis=1)] = False
        if lethal.mean() < _LEAST_SHARE:
            return None
    cells = np.append(np.flatnonzero(~lethal), lethal.argmax())
    row_of_cell = np.where(lethal, len(cells), np.cumsum(~lethal)) - 1
    return Habitable(cells.astype(np.int32), row_of_cell.astype(np.int32))


def _with_rows(state: State, rows: Int[np.ndarray, " row"]) -> State:
    deep, surface = (cohorts.map(lambda x: x.take(rows, axis=0)) for cohorts in state.cohorts)
    return state._replace(deep=deep, surface=surface)
