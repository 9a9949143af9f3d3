"""A year of transport, stacked for a scan, and rebuilt when its parameters change."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Int

from krillpodym_jax.core.parameters import is_traced
from krillpodym_jax.transport.flow import Flow, TransportParameters
from krillpodym_jax.transport.schemes import Scheme


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Movement:
    """The operators of one kind of flow for a run of steps."""

    scheme: Scheme
    flows: Flow  # stacked, for the steps that need an operator
    operators: Any  # stacked like `flows`
    of_step: Int[Array, " step"] | None  # each step's operator; None if each has its own
    built_for: tuple[tuple[str, float], ...] = field(metadata={"static": True})

    @classmethod
    def build(
        cls,
        scheme: Scheme,
        flows: Sequence[Flow],
        parameters: TransportParameters,
        depends_on: Sequence[str],
        of_step: np.ndarray | None = None,
    ) -> "Movement":
        return cls(
            scheme,
            jax.tree.map(lambda *leaves: jnp.asarray(np.stack(leaves)), *flows),
            scheme.stack([scheme.operator(flow, parameters) for flow in flows]),
            None if of_step is None else jnp.asarray(of_step, jnp.int32),
            tuple((name, getattr(parameters, name)) for name in depends_on),
        )

    def at(self, parameters: TransportParameters) -> "Movement":
        """The movement under other parameters, which may be traced."""
        values = {name: getattr(parameters, name) for name, _ in self.built_for}
        if not is_traced(*values.values()) and tuple(values.items()) == self.built_for:
            return self
        values = {name: jnp.asarray(value, float) for name, value in values.items()}
        operators = _rebuilt(self.scheme.traceable(self.operators), self.flows, values)
        return replace(self, operators=operators)

    def by_step(self) -> Any:
        """An operator for every step, stacked."""
        if self.of_step is None:
            return self.operators
        return jax.tree.map(lambda stacked: stacked[self.of_step], self.operators)


@jax.custom_jvp
@jax.jit
def _rebuilt(scheme: Scheme, flows: Flow, values: dict[str, Any]) -> Any:
    return jax.lax.map(lambda flow: scheme.operator(flow, TransportParameters(**values)), flows)


@partial(_rebuilt.defjvp, symbolic_zeros=True)
def _rebuilt_tangent(primals: Any, tangents: Any) -> tuple[Any, Any]:
    # Tracking loops until it is done, which has no reverse mode. The parameters are few, so the
    # operators' derivatives are found in forward mode, and the reverse pass only weighs them.
    changes = {n: change for n, change in tangents[2].items() if type(change) is not SymbolicZero}
    operators, slopes = _with_slopes(*primals, tuple(changes))

    def tangent(leaf: Array, slope: Array | None) -> Any:
        if slope is None:
            return np.zeros(leaf.shape, jax.dtypes.float0)
        return sum(slope[:, k] * change for k, change in enumerate(changes.values()))

    return operators, jax.tree.map(tangent, operators, slopes)


@partial(jax.jit, static_argnames="names")
def _with_slopes(
    scheme: Scheme, flows: Flow, values: dict[str, Any], names: tuple[str, ...]
) -> tuple[Any, Any]:
    """The operators, and their derivatives by the named parameters on a second axis."""

    def one_flow(flow: Flow) -> tuple[Any, Any]:
        def build(free: Array) -> Any:
            changed = values | dict(zip(names, free, strict=True))
            return scheme.operator(flow, TransportParameters(**changed))

        def along(direction: Array) -> tuple[Any, Any]:
            operator, slope = jax.jvp(build, (point,), (direction,))
            return operator, jax.tree.map(lambda x: x if x.dtype == point.dtype else None, slope)

        return jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(names)))

    point = jnp.stack([values[name] for name in names])
    return jax.lax.map(one_flow, flows)
