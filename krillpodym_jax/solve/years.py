"""A run's inputs as stacked years, and the scans through them."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.engine.backends.xla import stored
from krillpodym_jax.engine.biology import Biology
from krillpodym_jax.engine.devices import Devices, shard_cohorts
from krillpodym_jax.engine.state import State, initial_state, merge_oldest, with_slots
from krillpodym_jax.engine.step import Week
from krillpodym_jax.solve.equilibrium.settling import Equilibrium, settle, with_mixing
from krillpodym_jax.solve.equilibrium.year_class import RepeatedYear
from krillpodym_jax.solve.movement import Movement
from krillpodym_jax.solve.ocean import OceanReader
from krillpodym_jax.solve.scan import Observer, rollout
from krillpodym_jax.solve.stacking import stacked
from krillpodym_jax.transport.flow import TransportParameters
from krillpodym_jax.transport.schemes import Scheme


class Year(NamedTuple):
    """The inputs of up to 52 steps, stacked."""

    ocean: dict[str, Array]
    week: Int[Array, " step"]
    spawns: Bool[Array, " step"]
    surface: Movement
    deep: Movement  # for the steps that need it
    deep_row: Int[Array, " step"]  # each step's operator among those


class Stretch(NamedTuple):
    """Successive years with the same inputs and the same number of slots."""

    year: int
    slots: int
    repeats: int


def distinct_years(reader: OceanReader, steps: int) -> tuple[list[range], list[int]]:
    """The spans of steps that differ, and which of them each year of the run is."""
    first: dict[Any, range] = {}
    order = []
    end = reader.first_step + steps
    for start in range(reader.first_step, end, STEPS_PER_YEAR):
        span = range(start, min(start + STEPS_PER_YEAR, end))
        keys = tuple(reader.key(step) for step in span)
        identity = start if None in keys else keys
        first.setdefault(identity, span)
        order.append(list(first).index(identity))
    return list(first.values()), order


def read_year(reader: OceanReader, biology: Biology, scheme: Scheme, span: range) -> Year:
    transport = biology.parameters.transport_part()
    deep_steps = [step for step in span if reader.needs_deep_flow(step)] or [span[0]]
    deep_of_step = np.minimum(np.searchsorted(deep_steps, span), len(deep_steps) - 1)
    surface_flows = stacked(map(reader.surface_flow, span), len(span))
    deep_flows = stacked(map(reader.deep_flow, deep_steps), len(deep_steps))
    return Year(
        stacked(map(reader.fields, span), len(span)),
        jnp.asarray(np.array(span) % STEPS_PER_YEAR, jnp.int32),
        jnp.asarray([biology.spawns(step) for step in span]),
        Movement.build(scheme, surface_flows, transport, list(TransportParameters.specs())),
        Movement.build(scheme, deep_flows, transport, ["diffusivity", "eddy_scale"]),
        jnp.asarray(deep_of_step, jnp.int32),
    )


def stacked_weeks(biology: Biology, year: Year) -> Week:
    """A `Week` for every step, stacked."""
    deep = jax.tree.map(lambda x: x[year.deep_row], year.deep.operators)
    return Week(_conditions(biology, year), year.spawns, year.surface.operators, deep)


def _conditions(biology: Biology, year: Year) -> Any:
    @jax.checkpoint
    def one_week(inputs: Any) -> Any:
        return jax.tree.map(stored, biology.conditions(*inputs))

    return jax.lax.map(one_week, (year.ocean, year.week))


@partial(jax.jit, static_argnames=("weeks", "first_step", "devices"))
def settle_year(biology: Any, year: Year, mixing: Any, *problem: Any, **fixed: Any) -> Equilibrium:
    """`settle`, under this year."""
    operators = year.surface.operators, year.deep.operators
    repeated = RepeatedYear(_conditions(biology, year), *operators, year.deep_row)
    return settle(biology, with_mixing(repeated, mixing), *problem, **fixed)


@partial(jax.jit, static_argnames="plan")
def run_years(
    biology: Any,
    years: tuple[Year, ...],
    mixing: Any,
    observe: Observer | None,
    plan: tuple[tuple[Stretch, ...], int, Devices],
    start: State | None = None,
) -> tuple[State, Any]:
    stretches, first_step, devices = plan
    inputs = [stacked_weeks(biology, year) for year in years]
    n_cells = years[0].surface.flows.ice.shape[1]
    state = start or initial_state(biology, n_cells, first_step, stretches[0].slots)
    parts = []
    for year, slots, repeats in stretches:
        if slots != len(state.surface.age):
            state = with_slots(merge_oldest(state, biology.structure), slots)
        state, weeks = shard_cohorts(state, devices), inputs[year]
        state, part = rollout(biology, state, weeks, mixing, repeats=repeats, observe=observe)
        parts.append(part)
    return state, jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)
