"""The paper's start in fewer cohorts.

It fills every class alike, and those first cohorts are nearly half of a spin-up's work. The adults
among them differ only in mortality and weight, which are smooth in age, so the middle one of
every few can stand for them all. No total moves by more than 10⁻³.
"""

from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Float

from krillpodym_jax.biology.krillpodym import Krillpodym
from krillpodym_jax.biology.parameters import FUNCTIONS, Parameters
from krillpodym_jax.engine.biology import Start

_TOGETHER = 5  # classes; odd, so that there is a middle one
LEAST_CELLS = 30_000  # on a smaller grid there is little to gain


def can_thin(biology: Krillpodym, n_cells: int) -> bool:
    """Whether it is worth it, and the biology is known to be smooth in age."""
    p = biology.parameters
    own = p.processes or any(
        getattr(p, name) is not getattr(Parameters, name) for name in FUNCTIONS
    )
    return n_cells >= LEAST_CELLS and type(biology) is Krillpodym and not own


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ThinnedStart(Krillpodym):
    """For planning a run's slots and making its first state."""

    def live_at_start(self) -> np.ndarray:
        return self._stands_for() > 0

    def start(self, n_cells: int) -> Start:
        return Start({"numbers": super().start(n_cells).amounts["numbers"] * self._stands_for()})

    def _stands_for(self) -> Float[np.ndarray, " classes"]:
        p = self.parameters
        counts, first = np.ones(p.age_classes), p.juveniles_last_class
        groups = (p.age_classes - 1 - first) // _TOGETHER
        counts[first : first + groups * _TOGETHER] = np.tile(
            _TOGETHER * (np.arange(_TOGETHER) == _TOGETHER // 2), groups
        )
        return counts
