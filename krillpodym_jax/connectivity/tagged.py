"""Krill followed from their births. Given those and the added deaths, sources add up.

Every rate is known from the whole population's run, so a year in one flow is one schedule.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from krillpodym_jax.biology.krillpodym import Krillpodym
from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.engine.backends.compiling import quick_jit
from krillpodym_jax.engine.backends.propagator import propagate
from krillpodym_jax.engine.backends.reference import Amount
from krillpodym_jax.engine.backends.schedule import Schedule, Sums
from krillpodym_jax.engine.backends.xla import VECTOR_LANES, dot
from krillpodym_jax.engine.biology import Rates
from krillpodym_jax.engine.step import Week

_SLOTS = 2 * VECTOR_LANES  # they come in multiples of this, since each width is compiled anew

_postlarval_table = jax.jit(Krillpodym.postlarval_table)

Weekly = Float[Array, "week cell"]
Earlier = Float[Array, "cell earlier"]  # in last year's slots


class KnownYear(NamedTuple):
    """One year of the whole population's run, stacked by week."""

    weeks: Week
    rates: Rates
    births: Weekly


class _Leg(NamedTuple):
    """One year in one flow. Its weekly sums are those who leave, or else the post-larval g m⁻²."""

    operators: Any
    carried: Float[Array, "earlier slot"]  # 1 for the slot that each of last year's goes into
    schedule: Schedule


@quick_jit
def _forward(leg: _Leg, x: Earlier, arrivals: Weekly) -> tuple[Amount, Weekly]:
    schedule = leg.schedule._replace(arrivals=arrivals)
    return propagate(leg.operators, dot(x, leg.carried), schedule, STEPS_PER_YEAR)


@quick_jit
def _backward(leg: _Leg, of_end: Amount, of_sums: Weekly) -> tuple[Earlier, Weekly]:
    """`_forward` is linear, so its adjoint needs no krill."""
    none = jnp.zeros((len(of_end), len(leg.carried))), jnp.zeros_like(of_sums)
    return jax.vjp(lambda *krill: _forward(leg, *krill), *none)[1]((of_end, of_sums))


class Tagged:
    """The cohorts of the steps `born`, which count from the run's first. They spawn nothing.

    Those that the run starts with were born in the steps −1, −2 and so on.
    """

    def __init__(
        self, biology: Krillpodym, years: Sequence[KnownYear], born: Int[np.ndarray, " cohort"]
    ) -> None:
        self._biology, self._years, self._born = biology, years, born
        self._n_cells = years[0].births.shape[1]
        self._legs = list(zip(self._in_flow(deep=True), self._in_flow(deep=False), strict=True))

    def biomass(self, tag: Float[Array, " cell"]) -> Float[np.ndarray, " cell"]:
        """Their post-larval g m⁻² in the last year, with this share of each cell's larvae."""
        first: Any = self._n_cells, np.count_nonzero(self._born < 0)
        young = grown = np.full(first, self._biology.parameters.initial_density, tag.dtype)
        for year, (deep, surface) in zip(self._years, self._legs, strict=True):
            young, risen = _forward(deep, young, year.births * tag)
            grown, biomass = _forward(surface, grown, risen)
        return np.asarray(biomass, float).mean(axis=0)

    def origins(self, weights: Float[Array, " cell"]) -> Float[np.ndarray, " cell"]:
        """How much of the weighted sum of `biomass` was spawned in each cell. A reverse pass."""
        of_young, of_grown = (
            np.zeros((self._n_cells, leg.carried.shape[1]), weights.dtype) for leg in self._legs[-1]
        )
        of_biomass = np.tile(np.asarray(weights) / STEPS_PER_YEAR, (STEPS_PER_YEAR, 1))
        origins = np.zeros(self._n_cells)
        for year, (deep, surface) in zip(self._years[::-1], self._legs[::-1], strict=True):
            of_grown, of_risen = _backward(surface, of_grown, of_biomass)
            of_young, of_births = _backward(deep, of_young, of_risen)
            origins += np.einsum("wc,wc->c", of_births, year.births, dtype=float)
        return origins

    def _in_flow(self, deep: bool) -> Iterator[_Leg]:
        """An age is a class during a step. It is −1 in the step of birth, in which none die."""
        last, rising = self._biology.structure.classes - 1, self._biology.structure.deep_classes - 1
        joins, leaves = (-1, rising) if deep else (rising, np.inf)
        grams = np.asarray(_postlarval_table(self._biology))[:, 1]
        earlier = self._born[self._born < 0]
        for number, year in enumerate(self._years):
            start, week = number * STEPS_PER_YEAR, np.arange(STEPS_PER_YEAR)
            # Those in the last class share every rate, and so one slot.
            cohorts = np.unique(np.maximum(self._born, start - 1 - last))
            earlier = np.maximum(earlier, start - 1 - last)
            age = (start + week)[:, None] - cohorts - 1
            there = (age >= joins) & (age <= leaves)
            present, week = there.any(axis=0), week[there.any(axis=1) | (week == 0)]
            # A spare slot's cohort is not yet born.
            spare = (0, -present.sum() % _SLOTS if present.any() else _SLOTS)
            cohorts = np.pad(cohorts[present], spare, constant_values=start + 2 * STEPS_PER_YEAR)
            age = (start + week)[:, None] - cohorts - 1
            carried, earlier = (earlier[:, None] == cohorts) & (age[0] > joins), cohorts

            # Those who leave are read off before any deaths, which they meet at the surface.
            living = (age >= max(joins, 0)) & (age < leaves)
            counted = not deep and year is self._years[-1]
            summed = grams[np.clip(age + 1, 0, last)] * living if counted else age == leaves
            operators = year.weeks.deep if deep else year.weeks.surface
            schedule = _schedule(year.rates, week, age.clip(0, last), living, age == joins, summed)
            yield _Leg(operators, jnp.asarray(carried, float), schedule)


def _schedule(
    rates: Rates,
    week: Int[np.ndarray, " step"],
    classes: Int[np.ndarray, "step slot"],
    living: Bool[np.ndarray, "step slot"],
    joining: Bool[np.ndarray, "step slot"],
    summed: Shaped[np.ndarray, "step slot"],
) -> Schedule:
    """With no arrivals yet."""

    def by_slot(table: Array) -> Any:
        """From a table on (week, row, classes)."""
        return np.swapaxes(np.asarray(table)[week[:, None], :, classes] * living[..., None], 1, 2)

    row, into = week.astype(np.int32), np.where(summed.any(axis=1), week, STEPS_PER_YEAR)
    totals: Any = summed[:, None].astype(float), into[:, None].astype(np.int32)
    rows: dict[str, Any] = dict.fromkeys(("operator_row", "week", "arrival_row"), row)
    rows |= {"arrivals": None, "arrival_slot": joining.astype(float), **rates.hazards(by_slot)}
    none = Sums(*(x[:, :0] for x in totals))
    return jax.device_put(Schedule(census=none, totals=Sums(*totals), **rows))
