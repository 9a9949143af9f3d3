"""What the propagator is asked to do: steps whose rates are known beforehand.

In each step the cohorts move, one may arrive, and they meet the natural hazard, the removals and
the added hazard in turn. A week of a run is such a schedule, and so is a year class's whole life.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int


class Hazard(NamedTuple):
    """Terms that are each a factor by cell times one by cohort. Survival is exp(−Σ terms).

    For removals, each term is a share that is taken, and survival is Π (1 − term).
    """

    by_cell: Float[Array, "*week term cell"]
    by_cohort: Float[Array, "*step term cohort"]  # by class in a biology, and by slot here

    @property
    def terms(self) -> int:
        return self.by_cell.shape[-2]


class Sums(NamedTuple):
    """Weighted sums over the slots, for each cell."""

    weights: Float[Array, "step column slot"]
    into: Int[Array, "step column"]  # the result's row that each adds to; past the last is none


class Schedule(NamedTuple):
    operator_row: Int[Array, " step"]
    week: Int[Array, " step"]  # each step's row of the hazards' factors by cell
    arrivals: Float[Array, "cohort cell"]
    arrival_row: Int[Array, " step"]
    arrival_slot: Float[Array, "step slot"]  # 1 for the slot that it takes, if any
    natural: Hazard
    census: Sums  # of those who survive the natural hazard
    removals: Hazard
    added: Hazard
    totals: Sums  # of those who are left

    @classmethod
    def of_one_step(
        cls, x: Float[Array, "cell slot"], **parts: Array | Hazard | Sums
    ) -> "Schedule":
        """From arrays with no axis of steps. What is not named does not happen."""
        (n_cells, slots), row = x.shape, jnp.zeros((), jnp.int32)
        none = Hazard(jnp.zeros((0, n_cells), x.dtype), jnp.zeros((0, slots), x.dtype))
        no_sums = Sums(none.by_cohort, jnp.zeros(0, jnp.int32))
        arrival = jnp.zeros(n_cells, x.dtype), row, jnp.zeros(slots, x.dtype)
        idle = cls(row, row, *arrival, none, no_sums, none, none, no_sums)
        return jax.tree.map(lambda part: part[None], idle._replace(**parts))  # type: ignore[arg-type]

    def part(self, first: ArrayLike, steps: int) -> "Schedule":
        """These steps alone."""
        return self._map(lambda x: jax.lax.dynamic_slice_in_dim(x, first, steps))

    def step(self, step: Int[Array, ""]) -> "Schedule":
        """One step, with only its own row of every array."""
        week, row = self.week[step], jnp.zeros(1, jnp.int32)
        one = self._map(lambda x: x[step][None], lambda x: x[week][None])
        arrivals = self.arrivals[self.arrival_row[step]][None]
        return one._replace(operator_row=row, week=row, arrivals=arrivals, arrival_row=row)

    def map_slots(self, function: Callable[[Array], Array]) -> "Schedule":
        """With a function applied to each array whose last axis is the slots."""

        def mapped(part: Any) -> Any:
            if isinstance(part, Hazard):
                return part._replace(by_cohort=function(part.by_cohort))
            if isinstance(part, Sums):
                return part._replace(weights=function(part.weights))
            return part

        return Schedule(*map(mapped, self))._replace(arrival_slot=function(self.arrival_slot))

    def _map(self, by_step: Callable, by_week: Callable = lambda x: x) -> "Schedule":
        def mapped(part: Any) -> Any:
            if isinstance(part, Hazard):
                return Hazard(by_week(part.by_cell), by_step(part.by_cohort))
            return jax.tree.map(by_step, part)

        rest = self._replace(arrivals=None)  # type: ignore[arg-type]
        return Schedule(*map(mapped, rest))._replace(arrivals=self.arrivals)


class Tally(NamedTuple):
    """Groups of cells, over each of which the amounts times the cells' areas are summed."""

    group: Int[ArrayLike, " cell"]
    area: Float[ArrayLike, " cell"]
    shares: Float[ArrayLike, "group region"]  # of each group that is in each region
