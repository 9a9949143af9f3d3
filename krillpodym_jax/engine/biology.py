"""What the engine asks of a biology."""

from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from krillpodym_jax.engine.backends.reference import after_removals, surviving
from krillpodym_jax.engine.backends.schedule import Hazard
from krillpodym_jax.engine.state import AgeStructure, Cohorts, State

# Σ over classes of the krill per m² times a value for each class.
Census = Callable[[Float[Array, " classes"]], Float[Array, " cell"]]


def census_of(groups: Sequence[Cohorts]) -> Census:
    return lambda x: groups[0].total("numbers", x) + groups[1].total("numbers", x)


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

    def hazards(self) -> dict[str, Hazard]:
        added = Hazard(self.rate, self.by_class)
        if not self.removals:
            return {"removals": Hazard(*(x[..., :0, :] for x in added)), "added": added}
        removals = Hazard(*(jnp.stack([x[k] for x in self.removals], axis=-2) for k in (0, 1)))
        return {"removals": removals, "added": added}

    def survivors(self, cohorts: Cohorts) -> Cohorts:
        removals, added = Rates(effects=self).hazards(cohorts.by_slot).values()
        return cohorts.map(lambda x: surviving(after_removals(x, *removals), *added))


class Rates(NamedTuple):
    """What happens to each cell's krill in one step once they have moved, in this order."""

    natural: Hazard | None = None
    effects: Effects | None = None
    spawners: Float[Array, " classes"] | None = None  # what each that is left counts for

    def hazards(self, by_slot: Callable[[Array], Array]) -> dict[str, Hazard]:
        """Those of a `Schedule`, given a function from a table by class to one by slot."""
        hazards = {"natural": self.natural} if self.natural else {}
        hazards |= self.effects.hazards() if self.effects else {}
        return {name: Hazard(x.by_cell, by_slot(x.by_cohort)) for name, x in hazards.items()}


def rates_given(
    biology: Any, conditions: Any, step: Array, totals: Float[Array, "look cell"] | None = None
) -> tuple[Rates, list[Float[Array, " classes"]]]:
    """The rates if each census finds these totals, and the table by class that each asks for.

    With no totals, only the rates that depend on no census are right.
    """
    tables: list[Array] = []

    def census(by_class: Array) -> Array:
        tables.append(by_class)
        return conditions.spawning if totals is None else totals[len(tables) - 1]

    return biology.rates(conditions, step, census), tables


class Reaction(NamedTuple):
    """What became of each cell's krill in one step, before they age."""

    cohorts: tuple[Cohorts, ...]  # as in `State.cohorts`, with the same ages
    newborn: dict[str, Float[Array, " cell"]]
    pools: Any = None
    record: Any = None  # anything for an observer, such as the catch


@runtime_checkable
class LifeCycle(Protocol):
    """Which cohorts there are. That fixes shapes, so only `start` may depend on traced values."""

    @property
    def structure(self) -> AgeStructure: ...

    def live_at_start(self) -> np.ndarray:
        """Which classes hold krill in `start`."""

    def spawns(self, step: int) -> bool:
        """Whether any can be born in this step. Cohorts that cannot exist are never stepped."""

    def start(self, n_cells: int) -> Start: ...


@runtime_checkable
class Biology(LifeCycle, Protocol):
    """A pytree with a population's local dynamics. Its `parameters` include those of transport.

    `Krillpodym` gives `rates` and `births` too, which the step uses in place of `react`.
    """

    @property
    def parameters(self) -> Any: ...

    def inputs(self, available: Collection[str]) -> dict[str, Input]:
        """What `conditions` needs, given the forcing's variables. It is not traced."""

    def conditions(self, ocean: dict[str, Array], week: Array) -> Any:
        """All that a step needs from its ocean. A repeated year computes it once."""

    def react(self, state: State, conditions: Any) -> Reaction:
        """Mortality, growth and birth in one step, after transport."""
