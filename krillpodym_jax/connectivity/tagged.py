"""Krill followed from their births. Given those and the added deaths, sources add up."""

from dataclasses import dataclass
from typing import Any

import jax
from jaxtyping import Array, Float

from krillpodym_jax.biology.effects import Effects
from krillpodym_jax.biology.krillpodym import Conditions, Groups, Krillpodym
from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.engine.biology import Reaction
from krillpodym_jax.engine.state import State


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Counted(Krillpodym):
    """The whole population, whose record is each step's new larvae per m² and added deaths."""

    def account(
        self, state: State, survivors: Groups, effects: Effects, left: Groups, births: Array
    ) -> tuple[Array, Effects]:
        return births, effects._replace(spawning=None)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Tagged(Krillpodym):
    """The tagged part of a population. It drifts and dies like the rest, and spawns nothing."""

    whole: Any  # the whole population's record, by week of year
    tag: Float[Array, " cell"]  # the share of each cell's larvae that are tagged

    def react(self, state: State, conditions: Conditions) -> Reaction:
        births, effects = jax.tree.map(lambda x: x[state.step % STEPS_PER_YEAR], self.whole)
        left = tuple(map(effects.survivors, self.survive(state, conditions)))
        return Reaction(left, {"numbers": births * self.tag})
