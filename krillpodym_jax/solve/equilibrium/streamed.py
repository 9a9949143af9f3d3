"""The equilibrium under weeks that a streamed run has built."""

from collections.abc import Iterable
from functools import partial
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from krillpodym_jax.biology.krillpodym import Krillpodym
from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.engine.devices import Devices
from krillpodym_jax.engine.state import State
from krillpodym_jax.engine.step import Week
from krillpodym_jax.solve.equilibrium.settling import (
    Equilibrium,
    settle,
    settled_state,
    with_mixing,
)
from krillpodym_jax.solve.equilibrium.year_class import RepeatedYear
from krillpodym_jax.solve.stacking import stacked

_settle = jax.jit(settle, static_argnames=("weeks", "first_step", "devices"))


def stacked_year(weeks: Iterable[Week]) -> tuple[RepeatedYear, list[Week]]:
    """A year's weeks as one stack, and again as views of it on the host, so as to be held once."""
    rest: list[Week] = []

    def large_parts(week: Week) -> Any:
        rest.append(Week(None, jax.device_get(week.spawns), None, week.deep))
        return week.conditions, week.surface

    large = stacked(map(large_parts, weeks), STEPS_PER_YEAR)
    deep = [week.deep for week in rest if week.deep is not None]
    deep_row = np.maximum(np.cumsum([week.deep is not None for week in rest]) - 1, 0)
    year = RepeatedYear(
        large[0], large[1], stacked(deep, len(deep)), jnp.asarray(deep_row, jnp.int32)
    )
    on_host, views = jax.device_get(year), []
    for place, (week, row) in enumerate(zip(rest, deep_row, strict=True)):
        conditions, surface = jax.tree.map(itemgetter((place, ...)), on_host[:2])
        own_deep = week.deep and jax.tree.map(itemgetter((row, ...)), on_host.deep)
        views.append(Week(conditions, week.spawns, surface, own_deep))
    return year, views


def settle_weeks(
    biology: Krillpodym,
    year: RepeatedYear,
    mixing: Any,
    area: Float[np.ndarray, " cell"],
    first_step: int,
    devices: Devices,
) -> tuple[State, Equilibrium]:
    """The repeating state at `first_step`, on the host. Every process finds it for itself."""

    def for_rollout() -> tuple[Week, Any]:
        spawns = jnp.array([biology.spawns(first_step + week) for week in range(STEPS_PER_YEAR)])
        deep = jax.tree.map(lambda x: x[year.deep_row], year.deep)
        return Week(year.conditions, spawns, year.surface, deep), mixing

    mixing = jax.device_get(mixing)
    problem = biology, with_mixing(year, mixing), jnp.asarray(area / area.max())
    solve = partial(_settle, *problem, first_step=first_step, devices=Devices())
    state, answer = settled_state(biology, solve, for_rollout, first_step, devices)
    return jax.device_get(state), answer
