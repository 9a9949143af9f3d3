"""The thinned start's young cohorts in fewer, once they too are adults.

They have met different waters by then, so none can stand for its neighbours. Each is shared between
the two nearest that remain, in the proportions that keep its number and its mean age.
"""

from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.engine.state import EMPTY
from krillpodym_jax.engine.thinning import ThinnedStart

_APART = 3  # classes, between those that remain


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FoldedStart(ThinnedStart):
    """For planning the slots of a thinned run after its first `years`, and for the fold itself."""

    @property
    def years(self) -> int:
        return -(-self.parameters.juveniles_last_class // STEPS_PER_YEAR)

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
        p = self.parameters
        return max(0, min(p.juveniles_last_class, p.age_classes - 1 - self.years * STEPS_PER_YEAR))

    def _remains(self) -> Bool[np.ndarray, " young"]:
        classes = np.arange(self._young)
        return (classes % _APART == 0) | (classes == self._young - 1)
