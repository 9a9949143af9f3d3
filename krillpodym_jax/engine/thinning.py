"""A start that fills every class alike, in fewer cohorts. No total moves by more than 10⁻³.

The first cohorts are nearly half of a spin-up's work. The adults among them differ only in
mortality and weight, which are smooth in age, so the middle one of every few can stand for all.
"""

from dataclasses import dataclass, field

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.engine.biology import LifeCycle, Start
from krillpodym_jax.engine.state import EMPTY, AgeStructure

LEAST_CELLS = 30_000  # on a smaller grid there is little to gain
_TOGETHER = 5  # classes; odd, so that there is a middle one
_APART = 3  # classes, between the young ones that remain after the fold


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ThinnedStart:
    """For planning a run's slots and making its first state."""

    whole: LifeCycle
    first_adult: int = field(metadata={"static": True})

    @property
    def structure(self) -> AgeStructure:
        return self.whole.structure

    def spawns(self, step: int) -> bool:
        return self.whole.spawns(step)

    def live_at_start(self) -> np.ndarray:
        return self._stands_for() > 0

    def start(self, n_cells: int) -> Start:
        return Start({"numbers": self.whole.start(n_cells).amounts["numbers"] * self._stands_for()})

    def _stands_for(self) -> Float[np.ndarray, " classes"]:
        counts, first = np.ones(self.structure.classes), self.first_adult
        groups = (len(counts) - 1 - first) // _TOGETHER
        counts[first : first + groups * _TOGETHER] = np.tile(
            _TOGETHER * (np.arange(_TOGETHER) == _TOGETHER // 2), groups
        )
        return counts


class FoldedStart(ThinnedStart):
    """The young cohorts in fewer too, after the `years` in which they all become adults.

    They have met different waters by then, so none can stand for its neighbours. Each is shared
    between the two nearest that remain, in the proportions that keep its number and its mean age.
    """

    @property
    def years(self) -> int:
        return -(-self.first_adult // STEPS_PER_YEAR)

    def live_at_start(self) -> np.ndarray:
        live = super().live_at_start()
        live[: self._young] = self._remains()
        return live

    def fold(
        self, age: Int[np.ndarray, " slot"]
    ) -> tuple[Int[np.ndarray, " slot"], Float[np.ndarray, "slot slot"]]:
        """The slots' ages afterwards, and the share of each slot's krill that goes to each."""
        began_in = age - self.years * STEPS_PER_YEAR
        young = np.flatnonzero((began_in >= 0) & (began_in < self._young))
        young = young[np.argsort(age[young])]
        remain = young[self._remains()[began_in[young]]]
        shares = np.diag(~np.isin(np.arange(len(age)), young)).astype(float)
        for slot in remain:
            shares[young, slot] = np.interp(age[young], age[remain], remain == slot)
        return np.where(shares.any(axis=0), age, EMPTY).astype(age.dtype), shares

    @property
    def _young(self) -> int:
        """How many classes are folded. Any that have reached the last are merged there instead."""
        short_of_the_last = self.structure.classes - 1 - self.years * STEPS_PER_YEAR
        return max(0, min(self.first_adult, short_of_the_last))

    def _remains(self) -> Bool[np.ndarray, " young"]:
        classes = np.arange(self._young)
        return (classes % _APART == 0) | (classes == self._young - 1)
