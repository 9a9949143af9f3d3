"""What the engine asks of a biology."""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from jaxtyping import Array, Float

from krillpodym_jax.engine.backends.reference import surviving
from krillpodym_jax.engine.backends.xla import stored
from krillpodym_jax.engine.state import AgeStructure, Cohorts, State

# Σ over classes of the krill per m² times a value for each class.
Census = Callable[[Float[Array, " classes"]], Float[Array, " cell"]]


class Input(NamedTuple):
    """A forcing variable, as a mean over the steps that end with the current one."""

    variable: str
    steps: int = 1


class Start(NamedTuple):
    """The population at the start of a run."""

    amounts: dict[str, Float[Array, "cell classes"]]
    pools: Any = None


class Removal(NamedTuple):
    """A share of each cell's krill that is taken in this week, times `by_class` in each class."""

    share: Float[Array, " cell"]
    by_class: Float[Array, " classes"]
    record: Any = None


class Effects(NamedTuple):
    """The processes' work in one week. Their hazard is Σ over terms of rate × by_class."""

    rate: Float[Array, "term cell"]  # per step
    by_class: Float[Array, "term classes"]
    removals: tuple[Removal, ...]
    spawning: Any  # a factor on Hs, by cell

    def survivors(self, cohorts: Cohorts) -> Cohorts:
        for share, by_class, _ in self.removals:
            kept = 1 - stored(share)[:, None] * stored(cohorts.select(by_class))
            cohorts = cohorts.map(kept.__mul__)
        if not len(self.rate):
            return cohorts
        by_slot = cohorts.select(self.by_class.T).T
        return cohorts.map(lambda x: surviving(x, self.rate, by_slot))


class Reaction(NamedTuple):
    """What became of each cell's krill in one step, before they age."""

    cohorts: tuple[Cohorts, ...]  # as in `State.cohorts`, with the same ages
    newborn: dict[str, Float[Array, " cell"]]
    pools: Any = None
    record: Any = None  # anything for an observer, such as the catch


@runtime_checkable
class Biology(Protocol):
    """A pytree with a population's local dynamics. Its `parameters` include those of transport.

    `structure`, `inputs`, `live_at_start` and `spawns` fix shapes, so they may depend only on
    whole-number parameters. The rest is traced.
    """

    @property
    def parameters(self) -> Any: ...

    @property
    def structure(self) -> AgeStructure: ...

    def inputs(self, available: Collection[str]) -> dict[str, Input]:
        """What `conditions` needs, given the forcing's variables."""

    def live_at_start(self) -> np.ndarray:
        """Which classes hold krill in `start`."""

    def spawns(self, step: int) -> bool:
        """Whether any can be born in this step. Cohorts that cannot exist are never stepped."""

    def start(self, n_cells: int) -> Start: ...

    def conditions(self, ocean: dict[str, Array], week: Array) -> Any:
        """All that `react` needs from one step's ocean. A repeated year computes it once."""

    def react(self, state: State, conditions: Any) -> Reaction:
        """Mortality, growth and birth in one step, after transport."""
