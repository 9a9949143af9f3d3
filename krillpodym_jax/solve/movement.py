"""A year of transport, stacked for a scan, and rebuilt when its parameters change."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from krillpodym_jax.core.parameters import is_traced
from krillpodym_jax.solve.stacking import stacked
from krillpodym_jax.solve.workers import side_by_side
from krillpodym_jax.transport.flow import Flow, TransportParameters
from krillpodym_jax.transport.schemes import Scheme


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Movement:
    """The operators of one kind of flow for a run of steps."""

    scheme: Scheme
    flows: Flow  # stacked, for the steps that need an operator
    operators: Any  # stacked like `flows`
    built_for: tuple[tuple[str, float], ...] = field(metadata={"static": True})

    @classmethod
    def build(
        cls,
        scheme: Scheme,
        flows: Flow,
        parameters: TransportParameters,
        depends_on: Sequence[str],
    ) -> "Movement":
        return cls(
            scheme,
            flows,
            _built(scheme, flows, parameters),
            tuple((name, getattr(parameters, name)) for name in depends_on),
        )

    def at(self, parameters: TransportParameters) -> "Movement":
        """The movement under other parameters, which may be traced."""
        values = {name: getattr(parameters, name) for name, _ in self.built_for}
        if not is_traced(*values.values()) and tuple(values.items()) == self.built_for:
            return self
        traced = {name: jnp.asarray(x, float) for name, x in values.items() if is_traced(x)}
        fixed = {name: x for name, x in values.items() if name not in traced}
        if not traced:
            return self._remembered(fixed)
        scheme = self.scheme.traceable(self.operators)
        operators, slopes = _rebuilt_with_slopes(scheme, self.flows, fixed, traced)
        in_order = list(traced.values()), [slopes[name] for name in traced]
        return replace(self, operators=scheme.with_slopes(operators, *in_order))

    def _remembered(self, values: dict[str, float]) -> "Movement":
        """Runs often come several in a row with the same transport, so the last one is kept."""
        last_values, last = vars(self).get("_last", (None, None))
        if values != last_values:
            if is_traced(ice := self.flows.ice[0]) or len(ice.devices()) > 1:
                operators = _rebuilt(self.scheme.traceable(self.operators), self.flows, values)
            else:  # with no spare tails, these run faster, and mostly need no compiling
                operators = _built(self.scheme, self.flows, TransportParameters(**values))
            last = replace(self, operators=operators)
            if not is_traced(*jax.tree.leaves(last)):
                vars(self)["_last"] = values, last
        return last


def _built(scheme: Scheme, flows: Flow, parameters: TransportParameters) -> Any:
    flows = jax.device_get(flows)
    each = [jax.tree.map(itemgetter(step), flows) for step in range(len(flows.ice))]
    return stacked(side_by_side(lambda flow: scheme.operator(flow, parameters), each), len(each))


@jax.jit
def _rebuilt(scheme: Scheme, flows: Flow, values: dict[str, Any]) -> Any:
    """`_built`, inside a compiled program."""
    return jax.lax.map(lambda flow: scheme.operator(flow, TransportParameters(**values)), flows)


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
    # The slopes count as constant: a second derivative leaves out the curvature of the weights.
    operators, slopes = _rebuilt_with_slopes(*primals)
    changes = {n: change for n, change in tangents[3].items() if type(change) is not SymbolicZero}

    def zero(leaf: Array) -> SymbolicZero:
        return SymbolicZero(jax.typeof(leaf).to_tangent_aval())

    def tangent(leaf: Array, *by_each: Any) -> Any:
        if not changes or by_each[0] is None:
            return zero(leaf)
        return sum(slope * change for slope, change in zip(by_each, changes.values(), strict=True))

    moved = jax.tree.map(tangent, operators, *(slopes[name] for name in changes))
    return (operators, slopes), (moved, jax.tree.map(zero, slopes))
