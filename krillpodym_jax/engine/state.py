"""The population: cohorts that keep their place in memory while their age counts up."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from krillpodym_jax.engine.backends.reference import with_cohort
from krillpodym_jax.engine.backends.xla import dot, stored

EMPTY = -1

Amounts = dict[str, Float[Array, "cell slot"]]


class AgeStructure(NamedTuple):
    """How a biology's weekly classes are arranged."""

    classes: int
    deep_classes: int  # the first few, which move with the deep flow
    keeps_oldest: bool  # whether the last class keeps everything older, or it dies


class Cohorts(NamedTuple):
    """Cohorts in slots, in no particular order.

    An empty slot holds zeros. Several slots may be in the last class until they are merged.
    """

    age: Int[Array, " slot"]  # the class, counted from 0, or EMPTY
    amounts: Amounts  # what each carries, as densities

    def map(self, function: Callable[[Array], Array]) -> "Cohorts":
        """The same cohorts with a function applied to each amount."""
        return Cohorts(self.age, jax.tree.map(function, self.amounts))

    def select(self, table: Float[Array, "classes *columns"]) -> Float[Array, "slot *columns"]:
        """Each slot's row of a table by class; zeros for an empty slot."""
        live = (self.age != EMPTY).reshape(-1, *(1,) * (table.ndim - 1))
        return jnp.where(live, table[jnp.maximum(self.age, 0)], 0)

    def by_slot(self, table: Float[Array, "row classes"]) -> Float[Array, "row slot"]:
        return self.select(table.T).T

    def without(self, leaving: Bool[Array, " slot"]) -> "Cohorts":
        staying = stored((~leaving).astype(float))
        return self.map(lambda x: x * staying)._replace(age=jnp.where(leaving, EMPTY, self.age))

    def with_room_for(self, age: Int[Array, ""]) -> tuple["Cohorts", Float[Array, " slot"]]:
        """With this age in the first empty slot, unless it is EMPTY itself; and 1 for that slot."""
        empty, arriving = self.age == EMPTY, age != EMPTY
        here = arriving & empty & (jnp.cumsum(empty) == 1)
        # With no room the cohort would vanish unseen, so spoil the state instead.
        slot = jnp.where(arriving & ~jnp.any(empty), jnp.nan, here.astype(float))
        return self._replace(age=jnp.where(here, age, self.age).astype(self.age.dtype)), slot

    def total(self, name: str, table: Float[Array, "classes *columns"]) -> Array:
        """Σ over cohorts of an amount times its class's row of `table`, for each cell."""
        return dot(self.amounts[name], self.select(table))


class State(NamedTuple):
    """Everything that one step hands to the next."""

    deep: Cohorts  # the first classes
    surface: Cohorts  # the bulk, with as many slots as are needed for a while
    pools: Any  # local quantities that do not move, such as food
    step: Int[Array, ""]  # the absolute step that comes next

    @property
    def cohorts(self) -> tuple[Cohorts, Cohorts]:
        return self.deep, self.surface

    def total(self, name: str, table: Float[Array, "classes *columns"]) -> Array:
        """Σ over classes of an amount times that class's row of `table`, for each cell."""
        return self.deep.total(name, table) + self.surface.total(name, table)

    def by_class(self, name: str, classes: int) -> Float[Array, "cell classes"]:
        """An amount for every class in order of age, empty ones too."""
        return self.total(name, jnp.eye(classes))


def state_from_classes(
    amounts: dict[str, Array],
    pools: Any,
    live: np.ndarray,
    structure: AgeStructure,
    step: int,
    slots: int,
) -> State:
    """A state from amounts of shape (cell, class), of which only the `live` classes hold krill."""
    ages = np.flatnonzero(live)
    deep = structure.deep_classes

    def group(members: np.ndarray, size: int) -> Cohorts:
        age = np.pad(members, (0, size - len(members)), constant_values=EMPTY).astype(np.int32)
        return Cohorts(jnp.asarray(age), _columns(amounts, age))

    young = group(ages[ages < deep], deep)
    return State(young, group(ages[ages >= deep], slots), pools, jnp.int32(step))


def initial_state(biology: Any, n_cells: int, step: int, slots: int) -> State:
    """A biology's own starting population."""
    amounts, pools = biology.start(n_cells)
    return state_from_classes(
        amounts, pools, biology.live_at_start(), biology.structure, step, slots
    )


def aged(
    state: State, structure: AgeStructure, newborn: dict[str, Array], spawns: Bool[Array, ""]
) -> State:
    """The state a step older, with the newborn in the first class if it is a step of spawning."""

    def older(cohorts: Cohorts) -> Cohorts:
        age = jnp.where(cohorts.age == EMPTY, EMPTY, cohorts.age + 1)
        if structure.keeps_oldest:
            return cohorts._replace(age=jnp.minimum(age, structure.classes - 1))
        return cohorts._replace(age=age).without(age == structure.classes)

    deep, slot = older(state.deep).with_room_for(jnp.where(spawns, 0, EMPTY))
    amounts = jax.tree.map(lambda x, born: with_cohort(x, born, slot), deep.amounts, newborn)
    return State(Cohorts(deep.age, amounts), older(state.surface), state.pools, state.step + 1)


def merge_oldest(state: State, structure: AgeStructure) -> State:
    """Join the cohorts of the last class in one slot, which frees the others.

    They share every rate, so it changes no result when this is done.
    """
    if not structure.keeps_oldest:
        return state
    age = state.surface.age
    old = age == structure.classes - 1
    first = old & (jnp.cumsum(old) == 1)
    keep, into = stored((~old).astype(float)), stored(first.astype(float))
    merged = state.surface.map(lambda x: x * keep + dot(x, 1 - keep)[:, None] * into)
    return state._replace(surface=merged._replace(age=jnp.where(old & ~first, EMPTY, age)))


def with_slots(state: State, slots: int) -> State:
    """The same population in another number of surface slots, which must hold all its cohorts."""
    age = state.surface.age
    order = jnp.argsort(age == EMPTY, stable=True)[:slots]
    order = jnp.pad(order, (0, slots - len(order)), constant_values=EMPTY)
    order = jnp.where(age[order] == EMPTY, EMPTY, order)
    kept = jnp.where(order == EMPTY, EMPTY, age[order])
    return state._replace(surface=Cohorts(kept, _columns(state.surface.amounts, order)))


def _columns(amounts: dict[str, Array], index: Any) -> dict[str, Array]:
    """These columns of each amount, or zeros for EMPTY. A product is quicker than indexing."""
    return {name: dot(x, jax.nn.one_hot(index, x.shape[1], axis=0)) for name, x in amounts.items()}
