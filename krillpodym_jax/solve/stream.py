"""Drive the compiled step from the host, between two buffers that take turns.

One call for each step beats a scan on a CPU: nothing is copied or allocated, the weeks need not
be stacked or alike, and the last good state is still there when a step goes wrong.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.core.stopwatch import Stopwatch
from krillpodym_jax.engine.backends.compiling import compiler_options
from krillpodym_jax.engine.backends.schedule import Tally
from krillpodym_jax.engine.backends.xla import dot
from krillpodym_jax.engine.biology import Biology
from krillpodym_jax.engine.devices import Devices, shard_cohorts
from krillpodym_jax.engine.habitable import Habitable
from krillpodym_jax.engine.slots import BLOCK_STEPS, lasting_slots, live_classes, plan_slots
from krillpodym_jax.engine.state import (
    EMPTY,
    Amounts,
    Cohorts,
    State,
    initial_state,
    merge_oldest,
    with_slots,
)
from krillpodym_jax.engine.step import Week, advance
from krillpodym_jax.engine.thinning import FoldedStart, ThinnedStart

# Compiling the step takes about as long as stepping this many slots of one cell for a year.
_COMPILING_IN_SLOTS = 13e6

# `spare` is never read. Donating it lets the new state take its memory.
_into_spare = partial(jax.jit, donate_argnames="spare", keep_unused=True)


@_into_spare(static_argnames="devices")
def _advance(
    biology: Biology, state: State, spare: Amounts, week: Week, tally: Any, devices: Devices
) -> tuple[State, Any, Any]:
    state, record, tallied = advance(biology, state, week, tally)
    return shard_cohorts(state, devices), devices.whole(record), tallied


@_into_spare(static_argnames="devices")
def _merge(biology: Biology, state: State, spare: Amounts, devices: Devices) -> State:
    return shard_cohorts(merge_oldest(state, biology.structure), devices)


@partial(jax.jit, static_argnames=("slots", "devices"))
def _resize(state: State, slots: int, devices: Devices) -> State:
    return shard_cohorts(with_slots(state, slots), devices)


@partial(jax.jit, static_argnames=("slots", "devices"))
def _fold(state: State, age: Any, shares: Any, slots: int, devices: Devices) -> State:
    # Resizing the shares first spares a copy of the state.
    kept = with_slots(state._replace(surface=Cohorts(age, {"shares": shares})), slots).surface
    folded = state.surface.map(lambda x: dot(x, kept.amounts["shares"]))._replace(age=kept.age)
    return shard_cohorts(state._replace(surface=folded), devices)


@partial(jax.jit, static_argnames=("n_cells", "step", "slots", "devices"))
def _begin(biology: Any, n_cells: int, step: int, slots: int, devices: Devices) -> State:
    return shard_cohorts(initial_state(biology, n_cells, step, slots), devices)


@partial(jax.jit, static_argnames="devices")
def _gather(state: State, devices: Devices) -> State:
    return devices.whole(state)


def _fits(state: State, start: Any, first_step: int) -> bool:
    """Whether a run from this start would have every class that the state has."""
    live = live_classes(start, first_step, int(state.step) - first_step)[-1]
    return all(age in (EMPTY, len(live) - 1) or live[age] for age in state.surface.age)


class Stepper:
    """A run's state. `propose` computes the next one, and `accept` moves on to it.

    With `habitable`, weeks and states are on those cells, but for `saved` and `on_host`. A
    `settled` run began at its equilibrium, and so has no first cohorts, and a `thin` one has few.
    Steppers on the same devices may share their compiled `programs`.
    """

    def __init__(
        self,
        biology: Any,
        n_cells: int,
        steps: range,
        devices: Devices,
        stopwatch: Stopwatch,
        saved: State | None = None,
        habitable: Habitable | None = None,
        tally: Tally | None = None,
        settled: bool = False,
        thin: bool = False,
        programs: dict[Any, Callable[..., Any]] | None = None,
    ) -> None:
        self._habitable = habitable
        if habitable:
            n_cells, saved = len(habitable.cells), saved and habitable.narrowed(saved)
        self.biology, self._tally = devices.replicate((biology, tally))
        self._first, self._devices, self._stopwatch = steps.start, devices, stopwatch
        least_saving = _COMPILING_IN_SLOTS / n_cells
        plan = partial(
            plan_slots,
            first_step=steps.start,
            steps=len(steps),
            devices=devices.count,
            least_saving=least_saving,
        )
        thinned = (biology, biology.parameters.juveniles_last_class) if thin else None
        start: Any = ThinnedStart(*thinned) if thinned else biology
        self.slots = plan(start)
        self._folded = FoldedStart(*thinned) if thinned and not settled else None
        if self._folded and saved and not _fits(saved, self._folded, steps.start):
            is_due = int(saved.step) - steps.start <= self._folded.years * STEPS_PER_YEAR
            if not _fits(saved, start, steps.start):  # it began with every class
                self.slots, self._folded = plan(biology), None
            elif not is_due:
                self._folded = None
        if self._folded:
            self.slots[self._folded.years :] = plan(self._folded)[self._folded.years :]
        if settled:
            self.slots = [lasting_slots(biology, steps.start, devices.count)] * len(self.slots)
        self._deep: Any = None
        self._compiled = {} if programs is None else programs
        self._spare: Amounts | None = None
        self.proposed: State | None = None
        self.week: Any = None  # that of the proposed step
        self.record: Any = None
        self.tallied: Any = None
        if saved is None:
            self.step = steps.start
            sizes = {"n_cells": n_cells, "step": self.step, "slots": self.slots[0]}
            self.state: State = self.call(_begin, devices.replicate(start), **sizes)
        else:
            self.step = int(saved.step)
            self.state = self._placed(saved)

    def call(self, function: Any, *arguments: Any, **static: Any) -> Any:
        """Call a jitted function that takes `devices`, timing its compilation apart."""
        leaves, structure = jax.tree.flatten(arguments)
        key = (function, structure, *((x.shape, x.dtype) for x in leaves), *static.values())
        if key not in self._compiled:
            with self._stopwatch("compiling"):
                lowered = function.lower(*arguments, **static, devices=self._devices)
                self._compiled[key] = lowered.compile(compiler_options())
        return self._compiled[key](*arguments)

    def measure(self, function: Any, *arguments: Any) -> Any:
        """`call` a function of the biology and the proposed state."""
        return self.call(function, self.biology, self.proposed, *arguments)

    def placed(self, arrays: Any) -> Any:
        """Arrays on every device, for `measure`."""
        there = isinstance(jax.tree.leaves(arrays)[0], jax.Array)
        return arrays if there else self._devices.replicate(arrays)

    def propose(self, week: Week) -> None:
        """Start on `proposed` and the biology's `record`, without waiting for them."""
        since = self.step - self._first
        if since and since % BLOCK_STEPS == 0:
            self._take(self.call(_merge, self.biology, self.state, self._take_spare()))
        slots = self.slots[since // STEPS_PER_YEAR]
        if self._folded and since == self._folded.years * STEPS_PER_YEAR:
            self._spare = None
            fold = self._devices.replicate(self._folded.fold(np.asarray(self.state.surface.age)))
            self.state = self.call(_fold, self.state, *fold, slots=slots)
        elif slots != len(self.state.surface.age):
            self._spare = None
            self.state = self.call(_resize, self.state, slots=slots)
        # A week with no deep cohorts ignores its deep operator. Lending it one saves compiling.
        self._deep = self._deep if week.deep is None else week.deep
        self.week = week = week._replace(deep=self._deep)
        arguments = (self.biology, self.state, self._take_spare(), week, self._tally)
        self.proposed, self.record, self.tallied = self.call(_advance, *arguments)

    def accept(self) -> None:
        assert self.proposed is not None
        self._take(self.proposed)
        self.proposed, self.step = None, self.step + 1

    def on_host(self) -> State:
        """The accepted state, whole. Every process of a run must call this together."""
        whole = self.state if self._devices.count == 1 else self.call(_gather, self.state)
        whole = jax.tree.map(np.asarray, whole)
        return self._habitable.widened(whole) if self._habitable else whole

    def _take(self, state: State) -> None:
        self._spare, self.state = self.state.surface.amounts, state

    def _take_spare(self) -> Amounts:
        spare, self._spare = self._spare, None
        return spare or jax.tree.map(self._room_for, self.state.surface.amounts)

    def _room_for(self, x: jax.Array) -> jax.Array:
        """From the host, since `jnp.zeros` would compile a program for each shape."""
        return self._devices.put(np.zeros(x.shape, x.dtype), None, "shard")

    def _placed(self, saved: State) -> State:
        """A restart's state on this run's devices, however many wrote it."""
        extra = -len(saved.surface.age) % self._devices.count
        age = np.pad(saved.surface.age, (0, extra), constant_values=EMPTY)
        amounts = {
            name: self._devices.put(np.pad(x, ((0, 0), (0, extra))), None, "shard")
            for name, x in saved.surface.amounts.items()
        }
        rest = self._devices.replicate(saved._replace(surface=Cohorts(jnp.asarray(age), {})))
        return rest._replace(surface=rest.surface._replace(amounts=amounts))
