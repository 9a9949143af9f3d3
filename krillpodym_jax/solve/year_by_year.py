"""A run and its adjoint from the host, with one year's weeks in memory at a time.

The forward pass keeps the state at the start of each year. The adjoint takes the years last to
first: it builds a year's weeks again, steps through them again, and goes back over each step.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from krillpodym_jax._errors import InputError
from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.core.parameters import is_traced
from krillpodym_jax.engine.backends.xla import filled, real_part
from krillpodym_jax.engine.slots import BLOCK_STEPS
from krillpodym_jax.engine.state import State, initial_state, merge_oldest, with_slots
from krillpodym_jax.engine.step import Week, advance
from krillpodym_jax.solve.ocean import OceanReader
from krillpodym_jax.solve.years import DEEP, SURFACE, Anomalies, open_weeks, with_slopes
from krillpodym_jax.transport.schemes import Scheme

# States of more bytes than this in all are not kept, but found again from the middle one.
MOST_KEPT = 5e8


class Inputs(NamedTuple):
    """All that a run has a gradient by."""

    biology: Any
    anomalies: Anomalies
    observe: Any


class Operation(NamedTuple):
    """`function(*static, inputs, state, data)` gives the next state, and what was observed."""

    function: Callable[..., tuple[State, Any]]
    static: tuple[Any, ...]
    data: Any = None
    step: int | None = None  # counted from the run's first, if it is one


def run_year_by_year(
    inputs: Inputs, reader: OceanReader, scheme: Scheme, steps: range, slots: Sequence[int]
) -> tuple[State, Any]:
    """The last state, and what was observed after each step."""
    transport = inputs.biology.parameters
    varied = tuple(name for name in SURFACE if is_traced(getattr(transport, name)))
    passes = _Passes(reader, scheme, steps, slots, varied)
    run = jax.custom_vjp(lambda inputs: passes.forward(inputs, keep=False)[0])
    run.defvjp(partial(passes.forward, keep=True), passes.backward)
    return run(inputs)


class _Passes:
    def __init__(
        self,
        reader: OceanReader,
        scheme: Scheme,
        steps: range,
        slots: Sequence[int],
        varied: tuple[str, ...],
    ) -> None:
        self._reader, self._scheme, self._steps = reader, scheme, steps
        self._slots, self._varied = slots, varied
        self._weeks: dict[Any, Week] = {}
        # JAX would hold these to the end. Here each is let go once its year is done.
        self._starts: list[State | None] = []

    def forward(self, inputs: Inputs, keep: bool) -> Any:
        state, observed = None, []
        for year in range(len(self._slots)):
            self._starts += [state] if keep else []
            for operation in self._year(inputs, year):
                state, seen = _apply(*operation[:2], inputs, state, operation.data)
                _check_on_host(state, seen)
                observed += [] if operation.step is None else [jax.device_get(seen)]
        stacked = jax.tree.map(lambda *steps: jnp.asarray(np.stack(steps)), *observed)
        return (state, stacked), inputs

    def backward(self, inputs: Inputs, of_results: Any) -> tuple[Inputs]:
        of_state, of_observed = real_part(of_results)
        _check_on_host(of_state, of_observed)
        if not self._starts:  # this is not the first pull back
            self.forward(inputs, keep=True)
        starts, self._starts, of_observed = self._starts, [], jax.device_get(of_observed)
        of_inputs = jax.tree.map(jnp.zeros_like, real_part(inputs))

        def back(operations: Sequence[Operation], state: State | None) -> None:
            nonlocal of_state, of_inputs
            if len(operations) == 1:
                function, static, data, step = operations[0]
                of_seen = None if step is None else jax.tree.map(lambda x: x[step], of_observed)
                given = inputs, state, data, (of_state, of_seen), of_inputs
                of_inputs, of_state = jax.block_until_ready(_adjoint(function, static, *given))
                return
            # The cotangent is as wide as the states that it is about to go back through.
            all_fit = len(operations) * _bytes(of_state) <= MOST_KEPT
            length = 1 if all_fit else len(operations) // 2 + len(operations) % 2
            parts = [operations[k : k + length] for k in range(0, len(operations), length)]
            states = [state]
            for part in parts[:-1]:
                for function, static, data, _ in part:
                    state, _ = jax.block_until_ready(_apply(function, static, inputs, state, data))
                states.append(state)
            for part in reversed(parts):
                back(part, state := states.pop())

        for year in reversed(range(len(self._slots))):
            back(self._year(inputs, year), starts.pop())
        self._weeks = {}
        return (of_inputs,)

    def _year(self, inputs: Inputs, year: int) -> list[Operation]:
        """The weeks that it shares with the year before it are kept, and the rest are built."""
        _check_on_host(inputs)
        reader, steps = self._reader, self._steps[year * STEPS_PER_YEAR :][:STEPS_PER_YEAR]
        keys = {step: (reader.key(step) or step, step % STEPS_PER_YEAR) for step in steps}
        self._weeks = {key: self._weeks[key] for key in keys.values() if key in self._weeks}
        new = [step for step in steps if keys[step] not in self._weeks]
        transport = inputs.biology.parameters.transport_part()
        built = open_weeks(reader, self._scheme, transport, new, flows=bool(self._varied))
        self._weeks |= dict(zip(map(keys.get, new), built, strict=True))

        weeks = [self._weeks[key] for key in keys.values()]
        # A week with no deep cohorts ignores its deep operator. Lending it one saves compiling.
        lent = next((week.deep for week in weeks if week.deep), None)
        first = reader.forcing.grid.n_cells, self._steps.start, self._slots[0]
        operations = [] if year else [Operation(_begin, first)]
        for step, week in zip(steps, weeks, strict=True):
            since = step - self._steps.start
            if since % BLOCK_STEPS == 0:
                operations.append(Operation(_regroup, (self._slots[year],)))
            data = week._replace(deep=week.deep or lent), self._scheme
            operations.append(Operation(_step, (self._varied,), data, since))
        return operations


def _begin(n_cells: int, step: int, slots: int, inputs: Inputs, *_: Any) -> tuple[State, None]:
    return initial_state(inputs.biology, n_cells, step, slots), None


def _regroup(slots: int, inputs: Inputs, state: State, *_: Any) -> tuple[State, None]:
    state = merge_oldest(state, inputs.biology.structure)
    return state if slots == len(state.surface.age) else with_slots(state, slots), None


def _step(
    varied: tuple[str, ...], inputs: Inputs, state: State, data: Any, is_adjoint: bool
) -> tuple[State, Any]:
    (biology, anomalies, observe), ((fields, spawns, surface, deep), scheme) = inputs, data

    def operator(pair: Any, depends_on: Sequence[str]) -> Any:
        if not (names := [name for name in varied if name in depends_on and is_adjoint]):
            return pair[1]
        values = {name: getattr(biology.parameters, name) for name in depends_on}
        flows, like = jax.tree.map(lambda x: x[None], pair)
        return jax.tree.map(lambda x: x[0], with_slopes(scheme, flows, like, values, names))

    if varied:
        surface, deep = operator(surface, SURFACE), deep and operator(deep, DEEP)
    week = Week(biology.conditions(*fields.changed(anomalies)), spawns, surface, deep)
    state, record, _ = advance(biology, state, week)
    return state, observe(biology, state, record) if observe else None


@partial(jax.jit, static_argnums=(0, 1))
def _apply(function: Any, static: Any, inputs: Inputs, state: State | None, data: Any) -> Any:
    return function(*static, inputs, state, data, False)


@partial(jax.jit, static_argnums=(0, 1))
def _adjoint(
    function: Any, static: Any, inputs: Inputs, state: Any, data: Any, of_results: Any, sums: Any
) -> tuple[Any, Any]:
    """`sums` plus the cotangent of the inputs, and the cotangent of the state before."""

    def real_results(*varied: Any) -> Any:
        return real_part(function(*static, *filled(varied, (inputs, state)), data, True))

    of_inputs, of_state = jax.vjp(real_results, *real_part((inputs, state)))[1](of_results)
    return jax.tree.map(jnp.add, sums, of_inputs), of_state


def _bytes(tree: Any) -> int:
    return sum(x.nbytes for x in jax.tree.leaves(tree))


def _check_on_host(*trees: Any) -> None:
    if is_traced(*jax.tree.leaves(trees)):
        raise InputError(
            "A Model that goes year by year compiles its own steps, and has first derivatives by "
            "its parameters and anomalies alone. Use jax.grad with no jit or vmap around it."
        )
