"""A week of rates taken a method at a time, so that a subclass can replace any of them.

The step comes here only for such a subclass. Its deaths then run in JAX, and it has no equilibrium.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from krillpodym_jax.engine.backends.choice import Backend
from krillpodym_jax.engine.backends.reference import surviving
from krillpodym_jax.engine.backends.xla import dot_when
from krillpodym_jax.engine.biology import Effects, Reaction, census_of
from krillpodym_jax.engine.state import EMPTY, Cohorts, State

Groups = tuple[Cohorts, ...]  # the deep cohorts, and the surface ones


class Reacting:
    """The base of `Krillpodym`, which has the equations."""

    def react(self: Any, state: State, conditions: Any) -> Reaction:
        survivors = self.survive(state, conditions)
        effects = self.effects(conditions, state.step, census_of(survivors))
        left = tuple(map(effects.survivors, survivors))
        births = effects.spawning * self.spawn(left, conditions)
        record = self.account(state, survivors, effects, left, births)
        return Reaction(left, {"numbers": births}, record=record)

    def account(
        self: Any, state: State, survivors: Groups, effects: Effects, left: Groups, births: Array
    ) -> Any:
        """The step's record, from the krill before and after the paper's deaths and the rest."""
        return self.record_week(census_of(state.cohorts), survivors, effects, left, births)

    def survive(self, state: State, conditions: Any) -> Groups:
        deep = self.deep_survivors(state.deep, conditions)
        return deep, self.survivors(state.surface, conditions)

    def deep_survivors(self, deep: Cohorts, conditions: Any) -> Cohorts:
        """`survivors`, for slots that stand empty for most of the year."""
        in_use = jnp.any(deep.age != EMPTY)
        return jax.lax.cond(in_use, lambda: self.survivors(deep, conditions), lambda: deep)

    def survivors(self, cohorts: Cohorts, conditions: Any) -> Cohorts:
        """Each cohort times exp(−m f(H)), for its class's mortality and its stage's habitat."""
        mortality = self.slot_mortality(cohorts)
        return cohorts.map(lambda x: surviving(x, conditions.multiplier, mortality))

    def slot_mortality(self: Any, cohorts: Cohorts) -> Float[Array, "stage slot"]:
        """Each cohort's mortality m, in the row of its stage."""
        return cohorts.select(self.mortality_table()).T

    def spawn(self: Any, groups: Groups, conditions: Any) -> Float[Array, " cell"]:
        """New larvae per m², from the adults among these cohorts."""
        return self.larvae(self.spawners(groups[1], conditions), conditions)

    def spawners(self, cohorts: Cohorts, conditions: Any) -> Float[Array, " cell"]:
        """Adults per m², or zeros outside the spawning season."""
        in_season = conditions.season > 0
        return dot_when(in_season, cohorts.amounts["numbers"], self.adult_slots(cohorts))

    def adult_slots(self: Any, cohorts: Cohorts) -> Float[Array, " slot"]:
        return cohorts.select(self._is_adult())


def replaced_methods(biology: Any) -> list[str]:
    """Those of `Reacting` that a biology has its own of."""
    names = [name for name in vars(Reacting) if not name.startswith("_")]
    return [
        name for name in names if getattr(type(biology), name, None) is not vars(Reacting)[name]
    ]


def slowness_of(biology: Any) -> Backend | None:
    """Words for a subclass whose deaths the kernel would have applied, but for its own methods."""
    if not isinstance(biology, Reacting) or gives_rates(biology):
        return None
    own = f"{type(biology).__name__}'s own {' and '.join(replaced_methods(biology))}"
    return Backend.slow(f"it cannot apply {own}. Write your term as a process to have it")


def gives_rates(biology: Any) -> bool:
    return not replaced_methods(biology)
