"""Each step's conditions. Those that are looked at ahead of the run wait here for their turn."""

from typing import Any

import jax
import numpy as np

from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.engine.biology import Biology
from krillpodym_jax.solve.ocean import OceanReader


@jax.jit
def _conditions(biology: Biology, ocean: dict[str, Any], week: Any) -> Any:
    return biology.conditions(ocean, week)


class ConditionsReader:
    """For one thread only."""

    def __init__(self, reader: OceanReader, biology: Biology) -> None:
        self.reader, self.biology = reader, biology
        self._waiting: dict[Any, Any] = {}

    def look(self, step: int) -> Any:
        """A step's conditions, which are kept until it, or a step like it, takes them."""
        found = self._waiting[self._key(step)] = self.take(step)
        return found

    def take(self, step: int) -> Any:
        if (found := self._waiting.pop(self._key(step), None)) is not None:
            return found
        return _conditions(self.biology, self.reader.fields(step), np.int32(step % STEPS_PER_YEAR))

    def _key(self, step: int) -> Any:
        key = self.reader.key(step)
        return step if key is None else (*key, step % STEPS_PER_YEAR)
