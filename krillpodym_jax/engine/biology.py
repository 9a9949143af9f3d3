"""What the engine asks of a biology."""

from collections.abc import Collection
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from jaxtyping import Array, Float

from krillpodym_jax.engine.state import AgeStructure, Cohorts, State


class Input(NamedTuple):
    """A forcing variable, as a mean over the steps that end with the current one."""

    variable: str
    steps: int = 1


class Start(NamedTuple):
    """The population at the start of a run."""

    amounts: dict[str, Float[Array, "cell classes"]]
    pools: Any = None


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
