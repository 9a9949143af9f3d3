"""Cohorts followed through steps whose deaths are known beforehand, which is a linear problem.

In each step they move, a cohort may join them, and they pass two stages of deaths, after each of
which sums of them are taken. A week of a run is such a course, and so is a year class's life.
The JAX functions here are the reference. On a CPU, the compiled kernel stands in for them.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jax.custom_derivatives import SymbolicZero, custom_vjp_primal_tree_values
from jaxtyping import Array, ArrayLike, Float, Int

from krillpodym_jax.engine.backends import compiled as calls
from krillpodym_jax.engine.backends.reference import hazard_worth, survival, surviving
from krillpodym_jax.engine.backends.xla import WORTH_KEEPING, dot, stored

_KEEP = jax.checkpoint_policies.save_only_these_names(WORTH_KEEPING)


class Stage(NamedTuple):
    """Deaths with the hazard Σ factor × mortality, and then each column's sum over the slots."""

    factor: Float[Array, "week term cell"]
    mortality: Float[Array, "step term slot"]
    table: Float[Array, "step column slot"]
    into: Int[Array, "step column"]  # the row of the sums that it adds to; past the last is none


class Course(NamedTuple):
    matrix_row: Int[Array, " step"]
    week: Int[Array, " step"]  # each step's row of the factors
    joining: Float[Array, "cohort cell"]
    joins: Int[Array, " step"]  # each step's row of those
    share: Float[Array, "step slot"]  # 1 for the slot that it joins, if any
    first: Stage
    second: Stage
    removal: Any = None  # shares (week, k, cell) × (step, k, slot), taken between the stages

    def part(self, first: Array, steps: int) -> "Course":
        """These steps alone."""

        def cut(x: Array) -> Array:
            return jax.lax.dynamic_slice_in_dim(x, first, steps)

        rows, week, joining, joins, share, *stages, removal = self
        stages = [Stage(stage.factor, *map(cut, stage[1:])) for stage in stages]
        removal = removal and (removal[0], cut(removal[1]))
        return Course(
            cut(rows), cut(week), joining, cut(joins), cut(share), stages[0], stages[1], removal
        )


class Tally(NamedTuple):
    """Groups of cells, over each of which the amounts times the cells' areas are summed."""

    group: Int[ArrayLike, " cell"]
    area: Float[ArrayLike, " cell"]
    shares: Float[ArrayLike, "group region"]  # of each group that is in each region


def follow(
    matrices: Any, x: Float[Array, "cell slot"], course: Course, rows: int
) -> tuple[Float[Array, "cell slot"], Float[Array, "rows cell"]]:
    """The amounts after the last step, and the sums. `matrices` are any stacked operators."""
    if not (hasattr(matrices, "carry") and not matrices.slopes and calls.suits(x, course)):
        return _follow_in_jax(matrices, x, course, rows)
    if matrices.transposed is None:
        return _follow_kept(matrices, x, course, rows, False)[:2]
    return _follow_with_reverse(matrices, x, course, rows)


def _follow_in_jax(matrices: Any, x: Array, course: Course, rows: int, keep: bool = False) -> Any:
    def summed(stage: Stage, step: Array, y: Array, sums: Array) -> Array:
        return sums.at[stage.into[step]].add(dot(y, stage.table[step].T).T, mode="drop")

    @partial(jax.checkpoint, policy=_KEEP, prevent_cse=False)
    def one_step(carried: tuple[Array, Array], step: Array) -> Any:
        (x, sums), week = carried, course.week[step]
        matrix = jax.tree.map(lambda stacked: stacked[course.matrix_row[step]], matrices)
        joining = course.joining[course.joins[step]], course.share[step]
        hazard = course.first.factor[week], course.first.mortality[step]
        y = kept = _carry_in_jax(matrix, x, *joining, *hazard)
        sums = summed(course.first, step, y, sums)
        if course.removal is not None:
            for share, by_slot in zip(
                course.removal[0][week], course.removal[1][step], strict=True
            ):
                y *= 1 - stored(share)[:, None] * stored(by_slot)
        if course.second.factor.shape[1]:
            y = surviving(y, course.second.factor[week], course.second.mortality[step])
        return (y, summed(course.second, step, y, sums)), kept if keep else None

    start = x, jnp.zeros((rows, len(x)), x.dtype)
    ended, trail = jax.lax.scan(one_step, start, jnp.arange(len(course.week)))
    return (*ended, trail) if keep else ended


def _standing_in(native: Callable[..., Any], reference: Callable[..., Any]) -> Callable[..., Any]:
    """`native` on a CPU. Other devices, and derivatives in forward mode, get `reference`."""

    @jax.custom_jvp
    def either(*arguments: Any) -> Any:
        return jax.lax.platform_dependent(*arguments, cpu=native, default=reference)

    either.defjvp(partial(jax.jvp, reference))
    return either


def _follow_kept(matrices: Any, x: Array, course: Course, rows: int, keep: bool) -> Any:
    def native(matrices: Any, x: Array, course: Course) -> Any:
        return calls.follow(matrices, x, course, rows, keep)[: 2 + keep]

    reference = partial(_follow_in_jax, rows=rows, keep=keep)
    return _standing_in(native, reference)(matrices.forward_only(), x, course)


@partial(jax.custom_vjp, nondiff_argnums=(3,))
def _follow_with_reverse(matrices: Any, x: Array, course: Course, rows: int) -> Any:
    return _follow_kept(matrices, x, course, rows, False)


def _follow_forward(matrices: Any, x: Any, course: Course, rows: int) -> Any:
    # Told by lengths. JAX keeps one structure of what is saved for all the ways of differentiating
    # a traced call, so the structure must not depend on which arguments are perturbed.
    wanted = [jnp.zeros(int(given.perturbed)) for given in _values(course)]
    matrices, x, course = custom_vjp_primal_tree_values((matrices, x, course))
    end, sums, trail = _follow_kept(matrices, x, course, rows, True)
    return (end, sums), (wanted, matrices, x, course, trail)


def _values(course: Course) -> list[Any]:
    return [course.joining, *course.first[:3], *course.second[:3]]


def _follow_backward(rows: int, saved: Any, worth: Any) -> Any:
    wanted, saved = [len(x) > 0 for x in saved[0]], saved[1:]
    worth = tuple(jnp.zeros(x.shape, x.dtype) if type(x) is SymbolicZero else x for x in worth)

    def with_values(course: Course, values: list[Any]) -> Course:
        first, second = (
            Stage._make([*values[1:4], course.first.into]),
            Stage._make([*values[4:], course.second.into]),
        )
        return course._replace(joining=values[0], first=first, second=second)

    def native(matrices: Any, x: Array, course: Course, trail: Array, worth: Any) -> Any:
        return calls.follow_back(matrices, course, trail, worth[0], worth[1], wanted)

    def reference(matrices: Any, x: Array, course: Course, trail: Array, worth: Any) -> Any:
        def run(x: Array, values: list[Array]) -> Any:
            return _follow_in_jax(matrices, x, with_values(course, values), rows)

        of_x, values = jax.vjp(run, x, _values(course))[1](worth)
        return of_x, [value if want else None for value, want in zip(values, wanted, strict=True)]

    of_x, values = _standing_in(native, reference)(*saved, worth)
    return None, of_x, with_values(jax.tree.map(lambda _: None, saved[2]), values)


_follow_with_reverse.defvjp(_follow_forward, _follow_backward, symbolic_zeros=True)


# One step, which also gives the worth of the matrix.


def carry(
    matrix: Any,
    x: Float[Array, "cell slot"],
    joining: Float[Array, " cell"],
    share: Float[Array, " slot"],
    factor: Float[Array, "term cell"],
    mortality: Float[Array, "term slot"],
) -> Float[Array, "cell slot"]:
    """The survivors of x once it has moved, and of a cohort that joins it in one slot."""
    step = x, joining, share, factor, mortality
    if not calls.suits(x, _one_step(*step[1:])):
        return _carry_in_jax(matrix, *step)
    return (_carry if matrix.transposed is None else _carry_with_reverse)(matrix, *step)


def carry_and_tally(
    matrix: Any, tally: Tally, x: Array, *rest: Array
) -> tuple[Array, Array | None]:
    """`carry`, and its tally by group and slot if that can be had on the way. No derivatives."""
    course = _one_step(*rest)
    if not calls.suits(x, course):
        return carry(matrix, x, *rest), None
    left, _, _, tallied = calls.follow(_stack_of_one(matrix), x, course, 0, False, tally)
    return left, tallied


def _one_step(joining: Array, share: Array, factor: Array, mortality: Array) -> Course:
    row, nothing = jnp.zeros(1, jnp.int32), mortality[None, :0]
    first = Stage(factor[None], mortality[None], nothing, row[None, :0])
    second = first._replace(factor=factor[None, :0], mortality=nothing)
    return Course(row, row, joining[None], row, share[None], first, second)


def _stack_of_one(matrix: Any) -> Any:
    return jax.tree.map(lambda x: x[None], matrix)


def _survivors(matrix: Any, x: Array, joining: Array, share: Array, *hazard: Array) -> Array:
    moved = matrix.times(x) if hasattr(matrix, "carry") else matrix.apply(x)
    moved += stored(joining)[:, None] * share
    return surviving(moved, *hazard)


def _worth(matrix: Any, left: Array, worth: Array, share: Array, *hazard: Array) -> Any:
    """That of the amounts, the joining cohort and the hazard."""
    of_moved, slot = matrix.apart(lambda: worth * survival(*hazard)), jnp.argmax(share)
    of_joining = of_moved[:, slot] * share[slot]
    return matrix.transposed_times(of_moved), of_joining, *hazard_worth(left, worth, *hazard)


def _native_survivors(matrix: Any, x: Array, *rest: Array) -> Array:
    return calls.follow(_stack_of_one(matrix), x, _one_step(*rest), 0, False)[0]


def _native_worth(matrix: Any, left: Array, worth: Array, share: Array, *hazard: Array) -> Any:
    course, no_sums = _one_step(left[:, 0] * 0, share, *hazard), jnp.zeros((0, len(left)))
    of_x, of_course = calls.follow_back(
        _stack_of_one(matrix), course, left[None], worth, no_sums, [True] * 3 + [False] * 4
    )
    return of_x, *(x[0] for x in of_course[:3])


def _with_reverse(survivors: Callable[..., Array], worth_of: Callable[..., Any]) -> Any:
    """The way back needs only the survivors, so a rollout keeps those and moves nothing again."""

    def forward(matrix: Any, x: Array, joining: Array, *rest: Array) -> tuple[Array, Any]:
        left = checkpoint_name(survivors(matrix, x, joining, *rest), WORTH_KEEPING)
        return left, (matrix, x, left, *rest)

    def backward(saved: Any, worth: Array) -> tuple[Any, ...]:
        matrix, x, left, share, *hazard = saved
        of_x, of_joining, *of_hazard = worth_of(matrix, left, worth, share, *hazard)
        # The compiler drops this unless a parameter of transport is traced.
        of_matrix = matrix.worth(x, matrix.apart(lambda: worth * survival(*hazard)))
        return of_matrix, of_x, of_joining, None, *of_hazard

    function = jax.custom_vjp(survivors)
    function.defvjp(forward, backward)
    return function


def _carry_in_jax(matrix: Any, *step: Array) -> Array:
    has_transpose = getattr(matrix, "transposed", None) is not None
    return (_jax_with_reverse if has_transpose else _survivors)(matrix, *step)


_carry = _standing_in(_native_survivors, _survivors)
_carry_with_reverse = _with_reverse(_carry, _standing_in(_native_worth, _worth))
_jax_with_reverse = _with_reverse(_survivors, _worth)
