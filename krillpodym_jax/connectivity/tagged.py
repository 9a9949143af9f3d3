"""Krill followed from their births. Given those and the added deaths, sources add up."""

from dataclasses import dataclass
from typing import Any

import jax
from jaxtyping import Array, Float

from krillpodym_jax.biology.effects import Effects
from krillpodym_jax.biology.krillpodym import Conditions, Krillpodym
from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.engine.biology import Census, Rates
from krillpodym_jax.engine.reaction import Groups


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Counted(Krillpodym):
    """The whole population, whose record is each step's new larvae per m² and added deaths."""

    def record_week(
        self, moved: Census, survivors: Any, effects: Effects, left: Groups, births: Array
    ) -> tuple[Array, Effects]:
        return births, effects._replace(spawning=None)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Tagged(Krillpodym):
    """The tagged part of a population. It drifts and dies like the rest, and spawns nothing."""

    whole: Any  # the whole population's record, by week of year
    tag: Float[Array, " cell"]  # the share of each cell's larvae that are tagged

    def effects(self, conditions: Conditions, step: Array, census: Census) -> Effects:
        """The whole population's, with its tagged births as the factor on spawning."""
        births, effects = jax.tree.map(lambda x: x[step % STEPS_PER_YEAR], self.whole)
        return effects._replace(spawning=births * self.tag)

    def rates(self, conditions: Conditions, step: Array, census: Census) -> Rates:
        return super().rates(conditions, step, census)._replace(spawners=None)

    def births(self, conditions: Conditions, rates: Any, adults: Array) -> Float[Array, " cell"]:
        return rates.effects.spawning
