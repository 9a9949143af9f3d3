"""The propagator in JAX. It runs on any device, and the C kernel is tested against it."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float

from krillpodym_jax.engine.backends.schedule import Schedule, Sums
from krillpodym_jax.engine.backends.xla import (
    KEEP_SURVIVORS,
    SURVIVORS,
    VECTOR_LANES,
    dot,
    dot_when,
    power_of_two,
    stored,
)

Amount = Float[Array, "cell slot"]


def one_step(
    operator: Any, x: Amount, schedule: Schedule, rows: int
) -> tuple[Amount, Array, Array]:
    """Those who are left, their sums, and those who survived the natural hazard."""
    now = jax.tree.map(lambda part: part[0], schedule)
    if operator is not None:
        x = operator.apply(x)
    x = survivors = surviving(with_cohort(x, now.arrivals, now.arrival_slot), *now.natural)
    x = surviving(after_removals(x, *now.removals), *now.added)
    sums = _summed(survivors, now.census, rows) + _summed(x, now.totals, rows)
    return x, checkpoint_name(sums, SURVIVORS), survivors


def in_turn(
    step: Callable[..., Any], operators: Any, x: Amount, schedule: Schedule, rows: int
) -> tuple[Amount, Float[Array, "rows cell"], Float[Array, "step cell slot"] | None]:
    """`one_step`, or what stands in for it, through a whole schedule. `operators` are stacked."""
    if len(schedule.week) == 1:
        x, sums, survivors = step(jax.tree.map(lambda a: a[0], operators), x, schedule, rows)
        return x, sums, survivors[None]

    @partial(jax.checkpoint, policy=KEEP_SURVIVORS, prevent_cse=False)
    def next_step(carried: tuple[Array, Array], number: Array) -> Any:
        (x, sums), now = carried, schedule.step(number)
        operator = jax.tree.map(lambda a: a[schedule.operator_row[number]], operators)
        # A step has few columns and a schedule many rows, so the step sums into rows of its own.
        into = jnp.append(now.census.into, now.totals.into)
        first, last = jnp.split(jnp.arange(len(into))[None], [now.census.into.size], axis=1)
        now = now._replace(
            census=now.census._replace(into=first), totals=now.totals._replace(into=last)
        )
        x, columns, survivors = step(operator, x, now, len(into))
        return (x, sums.at[into].add(columns, mode="drop")), survivors

    start = x, jnp.zeros((rows, len(x)), x.dtype)
    (x, sums), trail = jax.lax.scan(next_step, start, jnp.arange(len(schedule.week)))
    return x, sums, trail


def _summed(x: Amount, sums: Sums, rows: int) -> Float[Array, "rows cell"]:
    zeros = jnp.zeros((rows, len(x)), x.dtype)
    if not sums.into.size:
        return zeros
    columns = dot_when(jnp.any(sums.into < rows), x, sums.weights.T)
    return zeros.at[sums.into].add(columns.T, mode="drop")


@jax.custom_jvp
def with_cohort(x: Amount, cohort: Float[Array, " cell"], slot: Float[Array, " slot"]) -> Amount:
    """By arithmetic and not by index, which fuses with the move and suits slots on many devices."""
    return x + stored(cohort)[:, None] * stored(slot)


@with_cohort.defjvp
def _with_cohort_tangent(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # One slot at most is taken. Written so, the adjoint reads that slot alone.
    slot, (dx, d_cohort, _) = primals[2], tangents
    place = jnp.argmax(slot)
    return with_cohort(*primals), dx.at[:, place].add(d_cohort * slot[place])


def after_removals(
    x: Amount, by_cell: Float[Array, "term cell"], by_slot: Float[Array, "term slot"]
) -> Amount:
    for share, selected in zip(by_cell, by_slot, strict=True):
        x *= 1 - stored(share)[:, None] * stored(selected)
    return x


def surviving(
    x: Amount, by_cell: Float[Array, "term cell"], by_slot: Float[Array, "term slot"]
) -> Amount:
    """x exp(−Σₖ by_cellₖ by_slotₖ)."""
    return _surviving(x, by_cell, by_slot) if len(by_cell) else x


def _survival(by_cell: Array, by_slot: Array) -> Amount:
    halvings = by_slot / -math.log(2)
    # The sum is written out term by term so that it fuses with the transport before it.
    if by_slot.shape[1] >= VECTOR_LANES:
        terms = [f[:, None] * m for f, m in zip(by_cell, stored(halvings), strict=True)]
        return power_of_two(sum(terms[1:], terms[0]))
    # Too few slots to fill a vector: run along the cells instead.
    return stored(power_of_two(dot(stored(halvings.T), by_cell))).T


@jax.custom_jvp
def _surviving(x: Array, by_cell: Array, by_slot: Array) -> Array:
    return x * _survival(by_cell, by_slot)


@_surviving.defjvp
def _surviving_tangent(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # As products, the adjoint reads the state twice and not once for each term. It needs the
    # survivors and not x, so the week's transport is not done again.
    (_, by_cell, by_slot), (dx, d_by_cell, d_by_slot) = primals, tangents
    left = checkpoint_name(_surviving(*primals), SURVIVORS)
    d_hazard = dot(stored(d_by_cell.T), by_slot) + dot(by_cell.T, stored(d_by_slot))
    return left, dx * _survival(by_cell, by_slot) - left * d_hazard
