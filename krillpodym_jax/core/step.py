"""One week: transport, then the biology's local reaction, then ageing."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from krillpodym_jax.core.biology import Biology
from krillpodym_jax.core.state import EMPTY, AgeStructure, Cohorts, State, dot


class Week(NamedTuple):
    """What drives one step. A transport is a pytree with an `apply` method, or None for none."""

    conditions: Any
    spawns: Bool[Array, ""]
    surface: Any = None
    deep: Any = None


def step(biology: Biology, state: State, week: Week, mixing: Any = None) -> tuple[State, Any]:
    """The state one week on, and the biology's record of that week.

    `mixing` is a transport that follows the week's own and is the same in every week.
    """
    structure = biology.structure
    surface, oldest = _retire(state.surface, state.oldest, structure)

    def move(cohorts: Cohorts, transport: Any) -> Cohorts:
        for operator in (transport, mixing):
            if operator is not None and len(cohorts.age):
                cohorts = cohorts.map(operator.apply)
        return cohorts

    deep = state.deep
    deep = jax.lax.cond(jnp.any(deep.age != EMPTY), lambda: move(deep, week.deep), lambda: deep)
    deep, surface = _ascend(deep, move(surface, week.surface), structure)
    moved = State(deep, surface, move(oldest, week.surface), state.pools, state.step)

    reaction = biology.react(moved, week.conditions)
    deep, surface, oldest = reaction.cohorts
    deep, surface = _aged(deep), _aged(surface)
    if not structure.keeps_oldest:
        surface = _without(surface, surface.age == structure.classes)
    deep = _with(deep, reaction.newborn, jnp.where(week.spawns, 0, EMPTY))
    return State(deep, surface, oldest, reaction.pools, state.step + 1), reaction.record


# Cohorts come and go through `where`, never by indexing: it fuses with the transport's loop,
# and it needs no communication when the slots are sharded across devices.


def _aged(cohorts: Cohorts) -> Cohorts:
    return cohorts._replace(age=jnp.where(cohorts.age == EMPTY, EMPTY, cohorts.age + 1))


def _without(cohorts: Cohorts, leaving: Bool[Array, " slot"]) -> Cohorts:
    emptied = cohorts.map(lambda x: jnp.where(leaving, 0, x))
    return emptied._replace(age=jnp.where(leaving, EMPTY, cohorts.age))


def _with(cohorts: Cohorts, amounts: dict[str, Float[Array, " cell"]], age: Array) -> Cohorts:
    """Put a cohort in the first empty slot, and clear the other empty ones."""
    empty = cohorts.age == EMPTY
    here = empty & (jnp.cumsum(empty) == 1) & (age != EMPTY)
    # With no room the cohort would vanish unseen, so spoil the state instead.
    blank = jnp.where((age != EMPTY) & ~jnp.any(empty), jnp.nan, 0)
    replaced = empty | jnp.isnan(blank)

    def placed(x: Array, new: Array) -> Array:
        return jnp.where(replaced, jnp.where(here, new[:, None], blank), x)

    ages = jnp.where(here, age, cohorts.age).astype(cohorts.age.dtype)
    return Cohorts(ages, jax.tree.map(placed, cohorts.amounts, amounts))


def _ascend(deep: Cohorts, surface: Cohorts, structure: AgeStructure) -> tuple[Cohorts, Cohorts]:
    """Hand the cohort that has just made its last deep move to the surface slots."""
    last = structure.deep_classes - 1
    rising = deep.age == last
    amounts = {name: sum(jnp.where(rising, x, 0).T) for name, x in deep.amounts.items()}
    return _without(deep, rising), _with(surface, amounts, jnp.where(rising.any(), last, EMPTY))


def _retire(surface: Cohorts, oldest: Cohorts, structure: AgeStructure) -> tuple[Cohorts, Cohorts]:
    """Merge the cohort that has reached the last class into those already there.

    Its slot is only marked empty here. `_with` clears it, in the same pass as the transport.
    """
    if not structure.keeps_oldest:
        return surface, oldest
    retiring = surface.age == structure.classes - 1

    def merged(kept: Array, x: Array) -> Array:
        return kept + dot_when(retiring.any(), x, retiring.astype(x.dtype))[:, None]

    amounts = jax.tree.map(merged, oldest.amounts, surface.amounts)
    freed = surface._replace(age=jnp.where(retiring, EMPTY, surface.age))
    return freed, oldest._replace(amounts=amounts)


@jax.custom_jvp
def dot_when(needed: Array, x: Array, weights: Array) -> Array:
    """`x @ weights` if it is needed, else zeros, which saves a pass over the state."""
    return jax.lax.cond(needed, dot, lambda x, _: jnp.zeros(len(x), x.dtype), x, weights)


@dot_when.defjvp
def _dot_when_tangent(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # No branch here: transposed, this is an outer product that fuses with its neighbours.
    (needed, x, weights), (_, dx, d_weights) = primals, tangents
    return dot_when(*primals), dot(dx, weights * needed) + dot(x, d_weights * needed)
