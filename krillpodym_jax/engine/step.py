"""One week: the biology gives rates, the propagator applies them, and the cohorts age."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from krillpodym_jax.engine.backends.propagator import propagate_step
from krillpodym_jax.engine.backends.schedule import Schedule, Sums, Tally
from krillpodym_jax.engine.backends.xla import dot
from krillpodym_jax.engine.biology import Biology, Census, Rates, census_of, rates_given
from krillpodym_jax.engine.reaction import gives_rates
from krillpodym_jax.engine.state import EMPTY, Cohorts, State, aged, merge_oldest


class Week(NamedTuple):
    """What drives one step. An operator is a pytree with an `apply` method, or None for no move."""

    conditions: Any
    spawns: Bool[Array, "*step"]
    surface: Any = None
    deep: Any = None


def step(biology: Biology, state: State, week: Week, mixing: Any = None) -> tuple[State, Any]:
    """The state one week on, and the biology's record of that week.

    `mixing` is an operator of your own, to follow the week's. The model's mixing is inside those.
    """
    return advance(biology, merge_oldest(state, biology.structure), followed(week, mixing))[:2]


def advance(
    biology: Any, state: State, week: Week, tally: Tally | None = None
) -> tuple[State, Any, Any]:
    """The next state, its record, and the tally if the kernel could make it on the way."""
    if not gives_rates(biology):
        return *_reacted(biology, state, week), None

    rates, census_tables = rates_given(biology, week.conditions, state.step)
    if not census_tables:
        survivors = None
        left, spawners, tallied = _propagate(state, week, rates, tally)
    else:  # a process reads the krill that have moved and survived, so it needs a second pass
        # The tally chooses the kernel. With it here too, no catch has the bits of no fishing.
        midway, _, _ = _propagate(state, week, Rates(rates.natural), tally)
        survivors, still = midway.cohorts, week._replace(surface=None, deep=None)
        rates = biology.rates(week.conditions, state.step, census_of(survivors))
        left, spawners, tallied = _propagate(midway, still, rates._replace(natural=None), tally)

    births = biology.births(week.conditions, rates, spawners)
    moved = _census_if_moved(state, week)
    record = biology.record_week(moved, survivors, rates.effects, left.cohorts, births)
    return aged(left, biology.structure, {"numbers": births}, week.spawns), record, tallied


def _reacted(biology: Biology, state: State, week: Week) -> tuple[State, Any]:
    """The general, slower week, in which the biology does what it likes after the move."""
    reaction = biology.react(_propagate(state, week, Rates())[0], week.conditions)
    left = State(reaction.cohorts[0], reaction.cohorts[1], reaction.pools, state.step)
    return aged(left, biology.structure, reaction.newborn, week.spawns), reaction.record


def _propagate(
    state: State, week: Week, rates: Rates, tally: Tally | None = None
) -> tuple[State, Float[Array, " cell"], Any]:
    """The cohorts after the week's moves and these rates, their spawners, and their tally."""

    def in_the_deep(x: Array) -> Array:
        schedule = Schedule.of_one_step(x, **rates.hazards(staying.by_slot))
        # With a tally, which is not used here, the kernel takes even these few slots.
        return propagate_step(week.deep, x, schedule, 0, tally)[0]

    def at_the_surface(x: Array, moved_deep: Array) -> Any:
        parts: dict[str, Any] = rates.hazards(surface.by_slot)
        parts |= {"arrivals": dot(moved_deep, rising.astype(float)), "arrival_slot": slot}
        if rates.spawners is not None:  # summed only in a week of spawning
            into = jnp.where(week.spawns, 0, 1).astype(jnp.int32)
            parts["totals"] = Sums(surface.by_slot(rates.spawners[None]), into[None])
        return propagate_step(week.surface, x, Schedule.of_one_step(x, **parts), 1, tally)

    # The oldest deep cohort makes its last deep move, and meets its hazards at the surface.
    deep, last = state.deep, len(state.deep.age) - 1
    rising = deep.age == last
    staying = deep._replace(age=jnp.where(rising, EMPTY, deep.age))
    surface, slot = state.surface.with_room_for(jnp.where(rising.any(), last, EMPTY))

    deep = jax.lax.cond(jnp.any(deep.age != EMPTY), lambda: deep.map(in_the_deep), lambda: deep)
    found = {name: at_the_surface(x, deep.amounts[name]) for name, x in surface.amounts.items()}
    surface = Cohorts(surface.age, {name: left for name, (left, _, _) in found.items()})
    _, sums, tallied = next(iter(found.values()))
    return state._replace(deep=deep.without(rising), surface=surface), sums[0], tallied


def _census_if_moved(state: State, week: Week) -> Census:
    """Of the krill after the move alone. That is linear, so only their sum has to be moved."""

    def moved(cohorts: Cohorts, operator: Any, by_class: Array) -> Array:
        return _InTurn(operator, None).apply(cohorts.total("numbers", by_class[:, None]))[:, 0]

    return lambda x: moved(state.deep, week.deep, x) + moved(state.surface, week.surface, x)


def followed(week: Week, mixing: Any) -> Week:
    if mixing is None:
        return week
    return week._replace(surface=_InTurn(week.surface, mixing), deep=_InTurn(week.deep, mixing))


class _InTurn(NamedTuple):
    first: Any
    second: Any

    def apply(self, x: Array) -> Array:
        for operator in self:
            x = x if operator is None else operator.apply(x)
        return x
