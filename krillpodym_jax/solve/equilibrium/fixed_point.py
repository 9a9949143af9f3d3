"""A fixed point by Anderson's acceleration, and its gradient by implicit differentiation.

The unknowns are densities that span many orders of magnitude. Library solvers weigh all alike and
let them turn negative, so this one weighs each by its size and bounds its steps. They also find
any fixed point, and a sea that could hold krill but has none is one. This one is driven from those.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from krillpodym_jax._errors import InputError
from krillpodym_jax.engine.backends.xla import dot, filled, on_gradient, real_part

_MEMORY = 5
_RIDGE = 1e-5
_MOST_CHANGE = 0.75  # of a plain step's value, by the acceleration
_MOST_ADJOINT_SWEEPS = 300

Vector = Float[Array, "row cell"]


class Rule(NamedTuple):
    """How to iterate. `size` gives each unknown's scale.

    `misfit` gives the residual to stop at, and whether a part too small to show in it grows.
    """

    damping: Float[Array, "row 1"]  # the share of each change that a plain step takes
    size: Callable[[Vector], Vector]
    misfit: Callable[[Vector, Vector], tuple[Array, Array]]  # of the unknowns, and what they led to
    tolerance: Array
    most_sweeps: Array


class Found(NamedTuple):
    unknowns: Vector
    residual: Array
    sweeps: Array
    converged: Array


def fixed_point(
    sweep: Callable[[Vector], tuple[Vector, Array]], start: Vector, cold: Array, rule: Rule
) -> tuple[Array, Found]:
    """The second result of `sweep` where its first equals its argument. Only that has a gradient.

    The first step from a `cold` start is not damped.
    """
    rule = rule._replace(
        size=_unclosed(rule.size, start), misfit=_unclosed(rule.misfit, start, start)
    )
    return _solve(_unclosed(sweep, start), *jax.lax.stop_gradient((start, cold, rule)))


@jax.custom_vjp
def _solve(sweep: Any, start: Vector, cold: Array, rule: Rule) -> tuple[Array, Found]:
    return _iterate(sweep, start, cold, rule, bounded=True)


def _solve_forward(sweep: Any, start: Vector, cold: Array, rule: Rule) -> Any:
    sweep = on_gradient(sweep, _no_curvature)
    wanted, found = _iterate(sweep, start, cold, rule, bounded=True)
    return (wanted, found), (sweep, found.unknowns, rule)


def _no_curvature() -> None:
    # The search stops when its values have settled, whether or not their derivatives have.
    raise InputError(
        "An equilibrium has no second derivative by jax.hessian. Take differences of its "
        "gradients, as `uncertainty` does."
    )


def _solve_backward(saved: Any, of_results: Any) -> Any:
    # The unknowns' adjoint λ is itself a fixed point: λ = (∂sweep/∂unknowns)ᵀ (λ, of_wanted).
    (sweep, unknowns, rule), of_wanted = saved, of_results[0]
    pull_back, size = jax.vjp(sweep, unknowns)[1], rule.size(unknowns)

    def back(scaled: Vector) -> tuple[Vector, None]:
        return pull_back((scaled / size, of_wanted))[0] * size, None

    def misfit(before: Vector, after: Vector) -> tuple[Array, Array]:
        whole = jnp.maximum(jnp.abs(after).sum(), 1e-30)
        return jnp.abs(after - before).sum() / whole, jnp.bool_(False)

    rule = rule._replace(
        size=jnp.ones_like, misfit=misfit, most_sweeps=jnp.int32(_MOST_ADJOINT_SWEEPS)
    )
    _, found = _iterate(back, jnp.zeros_like(size), jnp.bool_(True), rule, bounded=False)
    of_unknowns = jnp.where(found.converged, found.unknowns / size, jnp.nan)
    # Only now, so that the two passes' trails are not in memory together.
    unknowns = jnp.where(found.sweeps > 0, unknowns, 0)
    _, pull_back = jax.vjp(lambda real: filled(real, sweep)(unknowns), real_part(sweep))
    return pull_back((of_unknowns, of_wanted))[0], None, None, None


_solve.defvjp(_solve_forward, _solve_backward)


def _iterate(
    sweep: Any, start: Vector, cold: Array, rule: Rule, bounded: bool
) -> tuple[Any, Found]:
    def unfinished(carry: Any) -> Array:
        found = carry[0]
        return ~found.converged & ~jnp.isnan(found.residual) & (found.sweeps < rule.most_sweeps)

    def one_sweep(carry: Any) -> Any:
        (unknowns, earlier, sweeps, _), _, plains, changes, known = carry
        after, wanted = sweep(unknowns)
        (residual, growing), rough = rule.misfit(unknowns, after), cold & (sweeps == 0)
        change = jnp.where(rough, 1, rule.damping) * (after - unknowns)
        plain, place = unknowns + change, sweeps % len(plains)
        plains, changes = plains.at[place].set(plain), changes.at[place].set(change)
        # Far from the answer, the past misleads: forget it when a step has made things worse.
        known = jnp.where(residual > 2 * earlier, False, known).at[place].set(~rough)
        others = known.at[place].set(False)

        weight = 1 / rule.size(plain)
        gaps = ((change - changes) * weight).reshape(len(plains), -1)
        gram = dot(gaps, gaps.T) * jnp.outer(others, others)
        length = jnp.sqrt(jnp.where(jnp.diag(gram) > 0, jnp.diag(gram), 1))
        system = gram / jnp.outer(length, length) + _RIDGE * jnp.eye(len(gram))
        mix = _solved(system, dot(gaps, (change * weight).reshape(-1)) * others / length) / length
        step = sum(share * (past - plain) for share, past in zip(mix, plains, strict=True))
        if bounded:
            # A step against the population's own change leads to a state that it would leave.
            step *= jnp.where(jnp.sum((step + change) * weight * (change * weight)) < 0, -1, 1)
            step = jnp.clip(step, -_MOST_CHANGE * jnp.abs(plain), _MOST_CHANGE * jnp.abs(plain))
        converged = (residual <= rule.tolerance) & ~growing
        return Found(plain + step, residual, sweeps + 1, converged), wanted, plains, changes, known

    wanted = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(sweep, start)[1])
    past, first = (
        jnp.zeros((_MEMORY + 1, *start.shape), start.dtype),
        Found(start, jnp.full((), jnp.inf, start.dtype), jnp.int32(0), jnp.bool_(False)),
    )
    carry = first, wanted, past, past, jnp.zeros(len(past), bool)
    found, wanted, *_ = jax.lax.while_loop(unfinished, one_sweep, carry)
    return wanted, found


def _solved(system: Float[Array, "n n"], right: Float[Array, " n"]) -> Float[Array, " n"]:
    """Gauss–Jordan for a small positive definite system, which needs no library on any device."""

    def eliminate(k: Array, rows: Array) -> Array:
        pivot = rows[k] / rows[k, k]
        return (rows - rows[:, k, None] * pivot).at[k].set(pivot)

    return jax.lax.fori_loop(0, len(right), eliminate, jnp.column_stack([system, right]))[:, -1]


def _unclosed(function: Any, *examples: Array) -> Any:
    """The function as a pytree that holds the arrays it had closed over, which may be traced."""
    closed, shape = jax.make_jaxpr(function, return_shape=True)(*examples)
    run = partial(_evaluate, closed.jaxpr, jax.tree.structure(shape))
    return jax.tree_util.Partial(run, [jnp.asarray(x) for x in closed.consts])


def _evaluate(jaxpr: Any, structure: Any, arrays: Any, *arguments: Array) -> Any:
    return jax.tree.unflatten(structure, jax.core.eval_jaxpr(jaxpr, arrays, *arguments))
