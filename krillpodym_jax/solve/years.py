"""Weeks that hold their ocean, so that they serve any parameters and have a gradient by them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, Int

from krillpodym_jax._errors import InputError
from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.core.cores import worker_pool, workers
from krillpodym_jax.core.parameters import is_traced
from krillpodym_jax.engine.backends.compiling import quick_jit
from krillpodym_jax.engine.backends.xla import on_gradient, stored
from krillpodym_jax.engine.devices import Devices
from krillpodym_jax.engine.step import Week
from krillpodym_jax.solve.ocean import OceanReader
from krillpodym_jax.solve.weeks import Year, in_this_precision, stacked, weeks_of
from krillpodym_jax.transport.flow import Flow, TransportParameters
from krillpodym_jax.transport.schemes import Scheme

SURFACE, DEEP = tuple(TransportParameters.specs()), ("diffusivity", "eddy_scale")  # depend on
# What is added to each of a biology's inputs: one row for the whole year, or one for each week.
Anomalies = Mapping[str, Float[Array, "week cell"]]


class OceanInputs(NamedTuple):
    """A biology's inputs, which stand in a `Week` or a `Year` until it makes its conditions."""

    inputs: dict[str, Float[Array, "*step cell"]]
    week: Int[Array, "*step"]

    def changed(self, anomalies: Anomalies) -> "OceanInputs":
        sums = {name: self.inputs[name] + x[self.week % len(x)] for name, x in anomalies.items()}
        return self._replace(inputs=self.inputs | sums)


def open_weeks(
    reader: OceanReader, scheme: Scheme, transport: Any, steps: Sequence[int], flows: bool = True
) -> Iterator[Week]:
    """Weeks with `OceanInputs` for conditions, and if wanted a flow before each operator."""

    def fields(step: int) -> OceanInputs:
        return OceanInputs(reader.fields(step), np.int32(step % STEPS_PER_YEAR))  # type: ignore[arg-type]

    def operator(flow: Flow) -> Any:
        return (
            (flow, scheme.operator(flow, transport)) if flows else scheme.operator(flow, transport)
        )

    return weeks_of(reader, fields, operator, steps, devices=Devices())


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


def held_year(reader: OceanReader, scheme: Scheme, steps: range) -> Year:
    """A year of `OceanInputs` and of `Movement`, for `year_at`."""
    transport = reader.biology.parameters.transport_part()
    year = Year.of(open_weeks(reader, scheme, transport, steps), len(steps))

    def movement(pair: Any, names: Sequence[str]) -> Any:
        values = tuple((name, getattr(transport, name)) for name in names)
        return pair and Movement(scheme, pair[0], pair[1], values)

    return year._replace(surface=movement(year.surface, SURFACE), deep=movement(year.deep, DEEP))


def year_at(biology: Any, held: Year, anomalies: Anomalies) -> Year:
    """The conditions and operators of a held year for this biology, which may be traced."""
    surface, deep = (x and x.at(biology.parameters) for x in (held.surface, held.deep))
    conditions = _conditions(biology, held.conditions, anomalies)
    return held._replace(conditions=conditions, surface=surface, deep=deep)


@quick_jit
def _conditions(biology: Any, fields: OceanInputs, anomalies: Anomalies) -> Any:
    @jax.checkpoint
    def one_week(fields: OceanInputs) -> Any:
        return jax.tree.map(stored, biology.conditions(*fields))

    return jax.lax.map(one_week, fields.changed(anomalies))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Movement:
    """One kind of flow in a run of steps, and its operators for some values of the parameters."""

    scheme: Scheme
    flows: Flow  # stacked, for the steps that need an operator
    operators: Any  # stacked like `flows`
    built_for: tuple[tuple[str, float], ...] = field(metadata={"static": True})

    def at(self, parameters: TransportParameters) -> Any:
        """The operators under other parameters, which may be traced."""
        on_gradient(self.flows, _no_gradient_by_flows)
        values = {name: getattr(parameters, name) for name, _ in self.built_for}
        if traced := [name for name, x in values.items() if is_traced(x)]:
            return with_slopes(self.scheme, self.flows, self.operators, values, traced)
        if tuple(values.items()) == self.built_for:
            return self.operators
        # Runs often come several in a row with the same transport, so the last one is kept.
        last_values, operators = vars(self).get("_last", (None, None))
        if values != last_values:
            operators = self._rebuilt(values)
            if not is_traced(*jax.tree.leaves(operators)):
                vars(self)["_last"] = values, operators
        return operators

    def _rebuilt(self, values: dict[str, float]) -> Any:
        if is_traced(ice := self.flows.ice[0]) or len(ice.devices()) > 1:
            return _built_on_device(self.scheme.traceable(self.operators), self.flows, values)
        # With no spare tails, these run faster, and mostly need no compiling.
        flows, transport = jax.device_get(self.flows), TransportParameters(**values)
        each = [jax.tree.map(itemgetter(step), flows) for step in range(len(flows.ice))]
        build = in_this_precision(lambda flow: self.scheme.operator(flow, transport))
        with worker_pool(workers()) as pool:
            return stacked(pool.map(build, each), len(each))


@jax.jit
def _built_on_device(scheme: Scheme, flows: Flow, values: dict[str, Any]) -> Any:
    return jax.lax.map(lambda flow: scheme.operator(flow, TransportParameters(**values)), flows)


def with_slopes(
    scheme: Scheme, flows: Flow, like: Any, values: dict[str, Any], names: Sequence[str]
) -> Any:
    """Stacked operators like these, built again to have a gradient by the named values."""
    traced = {name: jnp.asarray(values[name], float) for name in names}
    fixed = {name: x for name, x in values.items() if name not in traced}
    scheme = scheme.traceable(like)
    operators, slopes = _rebuilt_with_slopes(scheme, flows, fixed, traced)
    return scheme.with_slopes(operators, list(traced.values()), [slopes[name] for name in traced])


# Tracking loops until it is done, which has no reverse mode. The parameters are few, so the
# operators' derivatives are found in forward mode. A run that needs none drops them.


@jax.custom_jvp
@jax.jit
def _rebuilt_with_slopes(
    scheme: Scheme, flows: Flow, fixed: dict[str, Any], traced: dict[str, Any]
) -> tuple[Any, dict[str, Any]]:
    """The operators, and the derivatives of their real arrays by each traced parameter."""

    def one_flow(flow: Flow) -> tuple[Any, dict[str, Any]]:
        def build(point: Array) -> Any:
            values = fixed | dict(zip(traced, point, strict=True))
            return scheme.operator(flow, TransportParameters(**values))

        def along(direction: Array) -> tuple[Any, Any]:
            operator, slope = jax.jvp(build, (point,), (direction,))
            return operator, jax.tree.map(lambda x: x if x.dtype == point.dtype else None, slope)

        operator, slopes = jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(traced)))
        return operator, {n: jax.tree.map(itemgetter(k), slopes) for k, n in enumerate(traced)}

    point = jnp.stack(list(traced.values()))
    return jax.lax.map(one_flow, flows)


@partial(_rebuilt_with_slopes.defjvp, symbolic_zeros=True)
def _tangent(primals: Any, tangents: Any) -> tuple[Any, Any]:
    operators, slopes = _rebuilt_with_slopes(*primals[:3], on_gradient(primals[3], _no_curvature))
    changes = {n: change for n, change in tangents[3].items() if type(change) is not SymbolicZero}

    def zero(leaf: Array) -> SymbolicZero:
        return SymbolicZero(jax.typeof(leaf).to_tangent_aval())

    def tangent(leaf: Array, *by_each: Any) -> Any:
        if not changes or by_each[0] is None:
            return zero(leaf)
        return sum(slope * change for slope, change in zip(by_each, changes.values(), strict=True))

    moved = jax.tree.map(tangent, operators, *(slopes[name] for name in changes))
    return (operators, slopes), (moved, jax.tree.map(zero, slopes))


def _no_gradient_by_flows() -> None:
    raise InputError(
        "There is no gradient by a Model itself, nor by its currents. Take it by parameters, or "
        "by the `anomalies` of its `run` or `settle`."
    )


def _no_curvature() -> None:
    raise InputError(
        "There is no second derivative by a parameter of transport. Take differences of "
        "gradients, as `uncertainty` does."
    )
