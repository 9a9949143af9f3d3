"""The one propagator, and its adjoint: the C kernel where it can do the work, and else JAX.

An operator is any pytree whose `apply` moves an array (cell, slot), or None for no move.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jax.custom_derivatives import SymbolicZero, custom_vjp_primal_tree_values
from jaxtyping import Array, Float

from krillpodym_jax.engine.backends import compiled, reference
from krillpodym_jax.engine.backends.reference import Amount
from krillpodym_jax.engine.backends.schedule import Schedule, Tally
from krillpodym_jax.engine.backends.stand_in import standing_in
from krillpodym_jax.engine.backends.xla import SURVIVORS, filled, in_whole_vectors

Summed = Float[Array, "rows cell"]
_in_jax = partial(reference.in_turn, reference.one_step)


def propagate(operators: Any, x: Amount, schedule: Schedule, rows: int) -> tuple[Amount, Summed]:
    """The amounts after the last step, and the sums. `operators` are stacked."""
    if not compiled.suits(operators, x, schedule):
        return _in_jax(operators, x, schedule, rows)[:2]
    if operators is None or operators.transposed is None:
        return _forward(operators, x, schedule, rows, keep=False)
    if operators.slopes and len(schedule.week) > 1:  # the adjoint needs each step's first state

        def one_step(*step: Any) -> Any:
            return *propagate_step(*step)[:2], None

        return reference.in_turn(one_step, operators, x, schedule, rows)[:2]
    return _with_adjoint(operators, x, schedule, rows)


def propagate_step(
    operator: Any, x: Amount, schedule: Schedule, rows: int, tally: Tally | None = None
) -> tuple[Amount, Summed, Float[Array, "group slot"] | None]:
    """One step. The kernel can tally those who are left on its way, but then has no derivative.

    It then takes any number of slots, since padding a few costs less than compiling their step.
    """
    operators, slots = jax.tree.map(lambda part: part[None], operator), x.shape[1]
    if tally:
        padded = in_whole_vectors(x), schedule.map_slots(in_whole_vectors)
        if compiled.suits(operators, *padded):
            left, sums, _, tallied = compiled.forward(operators, *padded, rows, False, tally)
            return left[:, :slots], sums, tallied[:, :slots]
    return *propagate(operators, x, schedule, rows), None


def _forward(operators: Any, x: Amount, schedule: Schedule, rows: int, keep: bool) -> Any:
    """With `keep`, also each step's survivors of the natural hazard."""
    found = 3 if keep else 2
    return standing_in(
        lambda operators, x, schedule: compiled.forward(operators, x, schedule, rows, keep)[:found],
        lambda operators, x, schedule: _in_jax(operators, x, schedule, rows)[:found],
        operators and operators._replace(transposed=None, slopes=()),
        x,
        schedule,
    )


@partial(jax.custom_vjp, nondiff_argnums=(3,))
def _with_adjoint(operators: Any, x: Amount, schedule: Schedule, rows: int) -> Any:
    return _forward(operators, x, schedule, rows, keep=False)


def _forward_keeping(operators: Any, x: Any, schedule: Any, rows: int) -> Any:
    # Told by lengths. JAX keeps one structure of what is saved for all the ways of differentiating
    # a traced call, so the structure must not depend on which arguments are perturbed.
    wanted = jax.tree.map(lambda given: jnp.zeros(int(given.perturbed)), (operators, schedule))
    operators, x, schedule = custom_vjp_primal_tree_values((operators, x, schedule))
    keep = len(schedule.week) + schedule.removals.terms + schedule.added.terms > 1
    found = checkpoint_name(_forward(operators, x, schedule, rows, keep), SURVIVORS)
    return found[:2], (wanted, operators, x, schedule, found[2] if keep else found[0][None])


def _backward(rows: int, saved: Any, of_results: Any) -> Any:
    told, operators, x, schedule, trail = saved
    by_operators, wanted = jax.tree.map(lambda length: len(length) > 0, told)
    of_results = tuple(
        jnp.zeros(y.shape, y.dtype) if type(y) is SymbolicZero else y for y in of_results
    )

    def back(operators: Any, wanted: Schedule) -> tuple[Amount, Schedule]:
        def in_c(_: Amount, *given: Any) -> Any:
            return compiled.adjoint(*given, wanted=wanted)  # type: ignore[misc]

        def in_jax(x: Amount, operators: Any, schedule: Schedule, _: Array, of_results: Any) -> Any:
            def run(x: Amount, varied: Schedule) -> Any:
                return _in_jax(operators, x, filled(varied, schedule), rows)[:2]

            varied = jax.tree.map(lambda part, want: part if want else None, schedule, wanted)
            return jax.vjp(run, x, varied)[1](of_results)

        return standing_in(in_c, in_jax, x, operators, schedule, trail, of_results)

    of_operators = None
    # Several steps come here only if they have no slopes, and so depend on no parameter.
    if any(jax.tree.leaves(by_operators)) and len(trail) == 1:
        of_moved, _ = back(None, jax.tree.map(lambda _: False, wanted))
        of_operator, _ = jax.tree.map(lambda part: part[0], operators).adjoint(x, of_moved)
        of_operators = jax.tree.map(lambda part: part[None], of_operator)
    return of_operators, *back(operators, wanted)


_with_adjoint.defvjp(_forward_keeping, _backward, symbolic_zeros=True)
