"""Each step's conditions for a streamed run, and the look ahead that finds its lethal cells."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool

from krillpodym_jax._errors import InputError
from krillpodym_jax.biology.krillpodym import Conditions, Krillpodym
from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.engine.backends.compiling import quick_jit
from krillpodym_jax.engine.biology import Biology
from krillpodym_jax.engine.habitable import Habitable
from krillpodym_jax.solve.ocean import OceanReader
from krillpodym_jax.transport.cells import Cells
from krillpodym_jax.transport.eddies import DISTANCES
from krillpodym_jax.transport.remap import partners_on_host

_LEAST_SHARE = 0.1  # of the cells; fewer do not repay the search
# The search holds the conditions that it reads, so it is for a year that repeats or stands alone.
_MOST_WEEKS = STEPS_PER_YEAR
# A few lethal cells are stepped to make a multiple of this, so that scenarios share their programs.
_ROUND_ROWS = 2000

_is_lethal = quick_jit(Krillpodym.is_lethal, optimised=False)


@quick_jit
def conditions_of(biology: Biology, ocean: dict[str, Any], week: Any) -> Any:
    return biology.conditions(ocean, week)


class ConditionsReader:
    """For one thread only. Conditions that are looked at ahead wait here for their turn."""

    def __init__(self, reader: OceanReader) -> None:
        self.reader, self.biology = reader, reader.biology
        self._waiting: dict[Any, Any] = {}

    def look(self, step: int) -> Any:
        """A step's conditions, which are kept until it, or a step like it, takes them."""
        found = self._waiting[self._key(step)] = self.take(step)
        return found

    def take(self, step: int) -> Any:
        if (found := self._waiting.pop(self._key(step), None)) is not None:
            return found
        week = np.int32(step % STEPS_PER_YEAR)
        return conditions_of(self.biology, self.reader.fields(step), week)

    def _key(self, step: int) -> Any:
        key = self.reader.key(step)
        return step if key is None else (*key, step % STEPS_PER_YEAR)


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
    try:
        lethal = _always_lethal(biology, map(conditions.look, sorted(distinct.values())))
    except InputError:  # the run will go as far as it can, and report it there
        return None
    if lethal.mean() < _LEAST_SHARE:
        return None
    if (flow := reader.surface_flow(steps.start)).eddies is not None:
        geometry, alive = Cells.of(reader.forcing.grid), ~lethal
        transport = biology.parameters.transport_part()
        for week in np.arange(DISTANCES, dtype=np.int32):
            partner = partners_on_host(geometry, flow._replace(week=week), transport)
            lethal[partner.compress(alive, axis=1)] = False
    if len(lethal) >= 5 * _ROUND_ROWS:
        rows = np.count_nonzero(~lethal) + 1
        lethal[np.flatnonzero(lethal)[: -rows % _ROUND_ROWS]] = False
    if lethal.mean() < _LEAST_SHARE:
        return None
    cells = np.append(np.flatnonzero(~lethal), lethal.argmax())
    row_of_cell = np.where(lethal, len(cells), np.cumsum(~lethal)) - 1
    return Habitable(cells.astype(np.int32), row_of_cell.astype(np.int32))


def _always_lethal(biology: Krillpodym, weeks: Iterator[Conditions]) -> Bool[np.ndarray, " cell"]:
    """A cell is lethal all year if it is so with each stage's mildest week."""
    mildest = jax.device_get(next(weeks)._replace(seen=None))
    for week in weeks:  # a NaN stays one, and is not lethal
        multiplier = np.minimum(mildest.multiplier, np.asarray(week.multiplier))
        spawning = np.maximum(mildest.spawning, np.asarray(week.spawning))
        mildest = mildest._replace(multiplier=multiplier, spawning=spawning)
    return np.array(_is_lethal(biology, mildest))
