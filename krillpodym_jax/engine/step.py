"""One week: transport, then the biology's local reaction, then ageing."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from krillpodym_jax.engine.backends.xla import dot, shortcuts, stored
from krillpodym_jax.engine.biology import Biology
from krillpodym_jax.engine.state import EMPTY, AgeStructure, Cohorts, State, merge_oldest


class Week(NamedTuple):
    """What drives one step.

    A transport is a pytree with an `apply` method, or None for none.

    If it has `carry` too, that does its move and the survival after it in one pass.
    """

    conditions: Any
    spawns: Bool[Array, "*step"]
    surface: Any = None
    deep: Any = None


def step(biology: Biology, state: State, week: Week, mixing: Any = None) -> tuple[State, Any]:
    """The state one week on, and the biology's record of that week.

    `mixing` is a transport that follows the week's own and is the same in every week.
    """
    return advance(biology, merge_oldest(state, biology.structure), week, mixing)


def advance(biology: Biology, state: State, week: Week, mixing: Any) -> tuple[State, Any]:
    """`step` for a caller that merges the oldest cohorts itself, and less often."""
    structure = biology.structure

    def move(cohorts: Cohorts, transport: Any) -> Cohorts:
        for operator in (transport, mixing):
            if operator is not None:
                cohorts = cohorts.map(operator.apply)
        return cohorts

    deep = state.deep
    deep = jax.lax.cond(jnp.any(deep.age != EMPTY), lambda: move(deep, week.deep), lambda: deep)
    # The cohort that has just made its last deep move goes to the surface slots.
    last = structure.deep_classes - 1
    rising = deep.age == last
    risen = {name: dot(x, rising.astype(float)) for name, x in deep.amounts.items()}
    surface, share = _with(
        move(state.surface, week.surface), risen, jnp.where(rising.any(), last, EMPTY)
    )

    carry = getattr(week.surface, "carry", None) if mixing is None else None
    offers = [
        (x, carry and partial(carry, state.surface.amounts[name], risen[name], share))
        for name, x in surface.amounts.items()
    ]
    with shortcuts(*offers):
        moved = State(_without(deep, rising), surface, state.pools, state.step)
        reaction = biology.react(moved, week.conditions)

    deep, surface = (_aged(cohorts, structure) for cohorts in reaction.cohorts)
    deep, _ = _with(deep, reaction.newborn, jnp.where(week.spawns, 0, EMPTY))
    return State(deep, surface, reaction.pools, state.step + 1), reaction.record


# Cohorts come and go by arithmetic, never by indexing: that fuses with the transport's loop,
# and it needs no communication when the slots are sharded across devices.


def _aged(cohorts: Cohorts, structure: AgeStructure) -> Cohorts:
    age = jnp.where(cohorts.age == EMPTY, EMPTY, cohorts.age + 1)
    if structure.keeps_oldest:
        return cohorts._replace(age=jnp.minimum(age, structure.classes - 1))
    return _without(cohorts._replace(age=age), age == structure.classes)


def _without(cohorts: Cohorts, leaving: Bool[Array, " slot"]) -> Cohorts:
    staying = stored((~leaving).astype(float))
    return cohorts.map(lambda x: x * staying)._replace(age=jnp.where(leaving, EMPTY, cohorts.age))


def _with(
    cohorts: Cohorts, amounts: dict[str, Float[Array, " cell"]], age: Array
) -> tuple[Cohorts, Float[Array, " slot"]]:
    """Put a cohort in the first empty slot, unless its age is EMPTY. Also, 1 for that slot."""
    empty, arriving = cohorts.age == EMPTY, age != EMPTY
    here = arriving & empty & (jnp.cumsum(empty) == 1)
    # With no room the cohort would vanish unseen, so spoil the state instead.
    share = stored(jnp.where(arriving & ~jnp.any(empty), jnp.nan, here.astype(float)))
    placed = jax.tree.map(lambda x, new: _plus_outer(x, new, share), cohorts.amounts, amounts)
    return Cohorts(jnp.where(here, age, cohorts.age).astype(cohorts.age.dtype), placed), share


@jax.custom_jvp
def _plus_outer(x: Array, column: Array, share: Array) -> Array:
    return x + stored(column)[:, None] * share


@_plus_outer.defjvp
def _plus_outer_tangent(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # `share` picks one slot at most. Written so, the reverse pass reads that slot alone.
    share, (dx, d_column, _) = primals[2], tangents
    slot = jnp.argmax(share)
    return _plus_outer(*primals), dx.at[:, slot].add(d_column * share[slot])
