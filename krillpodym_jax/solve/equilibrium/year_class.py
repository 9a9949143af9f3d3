"""One year class, followed from birth to old age.

Under a repeated year, what it leaves in a given week at each of its ages adds up to the whole
population in that week. So its life turns a guess at the unknowns into a better one. They are
rows of one array: the births in each week of spawning; each week's totals that the processes look
at; and those who outlive the sweep, who begin the next one beside the newborn.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from krillpodym_jax.biology.krillpodym import Krillpodym
from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.engine.backends.propagator import propagate
from krillpodym_jax.engine.backends.schedule import Schedule, Sums
from krillpodym_jax.engine.backends.xla import VECTOR_LANES
from krillpodym_jax.engine.biology import Rates, rates_given
from krillpodym_jax.engine.devices import Devices
from krillpodym_jax.solve.weeks import Year

_WEEKS = np.arange(STEPS_PER_YEAR)
_NOWHERE = 2**30  # a row past the last
_MOST_TRAIL = 2.5e8  # numbers that a reverse pass keeps; a longer life is redone year by year

Unknowns = Float[Array, "row cell"]


def kept_by_sweep(biology: Krillpodym, n_cells: int) -> int:
    """About how many numbers per cell the reverse pass of a sweep keeps."""
    cohorts = sum(map(biology.spawns, range(STEPS_PER_YEAR)))
    slots = cohorts + 1 + -(cohorts + 1) % VECTOR_LANES
    years = -(-(cohorts + biology.structure.classes) // STEPS_PER_YEAR)
    whole = years * STEPS_PER_YEAR * slots
    return whole if whole * n_cells <= _MOST_TRAIL else (years + STEPS_PER_YEAR) * slots


class YearClass:
    """`by_class` is summed over the krill after each of `weeks`, which count from the first."""

    def __init__(
        self,
        biology: Krillpodym,
        year: Year,
        by_class: Float[Array, "classes column"],
        weeks: tuple[int, ...],
        first_step: int,
        devices: Devices,
    ) -> None:
        self._biology, self._year, self._by_class = biology, year, by_class
        self._steps, self._devices = first_step + _WEEKS, devices
        self._n_cells = year.conditions.spawning.shape[1]
        spawning = np.flatnonzero([biology.spawns(int(step)) for step in self._steps])
        gaps = np.diff(spawning, prepend=spawning[-1] - STEPS_PER_YEAR)
        self._spawning = np.roll(spawning, -gaps.argmax())  # from the season's start
        self._born = (self._spawning - self._spawning[0]) % STEPS_PER_YEAR
        self._looks = jax.eval_shape(lambda: self._rates(None)[1]).shape[1]

        # The sums' rows are the unknowns', but with adults for births. The wanted sums follow,
        # and then each cohort as it leaves the deep flow.
        cohorts, self._shape = len(spawning), (len(weeks), by_class.shape[1], self._n_cells)
        self.rows = cohorts + STEPS_PER_YEAR * self._looks + 1
        self._seen = slice(cohorts, self.rows - 1)
        self._risen = self.rows + len(weeks) * by_class.shape[1]
        self._into_seen = cohorts + _WEEKS[:, None] * self._looks + np.arange(self._looks)
        self._into = np.full((STEPS_PER_YEAR, 1 + by_class.shape[1]), _NOWHERE)
        self._into[self._spawning, 0] = np.arange(cohorts)
        self._into[list(weeks), 1:] = np.arange(self.rows, self._risen).reshape(len(weeks), -1)
        # The rows of one kind share a scale: births, each total, and the oldest.
        kinds = 1 + np.tile(np.arange(self._looks), STEPS_PER_YEAR)
        self.kind = np.concatenate([np.zeros(cohorts, int), kinds, [self._looks + 1]])

    def first_guess(self) -> Unknowns:
        """The births of the paper's start."""
        p = self._biology.parameters
        density = p.initial_density * (p.age_classes - p.juveniles_last_class)
        adults = jnp.full((len(self._born), self._n_cells), density, float)
        births = jax.vmap(self._biology.larvae)(adults, self._when_spawning(self._year.conditions))
        return jnp.pad(births, ((0, self.rows - len(births)), (0, 0)))

    def sweep(self, unknowns: Unknowns) -> tuple[Unknowns, Float[Array, "week column cell"]]:
        """The next generation's unknowns, and the wanted sums under these."""
        structure, cohorts = self._biology.structure, len(self._born)
        deep, classes = structure.deep_classes, structure.classes
        seen = unknowns[self._seen].reshape(STEPS_PER_YEAR, self._looks, self._n_cells)
        rates, census_tables = self._rates(seen)
        unit = np.lcm(VECTOR_LANES, self._devices.count)
        slots = cohorts + 1 + -(cohorts + 1) % unit

        schedule = partial(self._schedule, rates, census_tables, slots)
        young = schedule(self._born[-1] + deep + 1, unknowns[:cohorts], (-1, deep - 1))
        young = young._replace(operator_row=self._year.deep_row[young.week])
        _, sums = self._propagate(self._year.deep, jnp.zeros((self._n_cells, slots)), young)

        years = -(-(self._born[-1] + classes) // STEPS_PER_YEAR)
        grown = schedule(years * STEPS_PER_YEAR, sums[self._risen :], (deep - 1, _NOWHERE))
        oldest = unknowns[-1][:, None] * (np.arange(slots) == cohorts)
        end, later = self._propagate(self._year.surface, oldest, grown)
        sums += later
        conditions, in_season = self._when_spawning((self._year.conditions, rates))
        births = jax.vmap(self._biology.births)(conditions, in_season, sums[:cohorts])
        better = jnp.concatenate([births, sums[self._seen], end.sum(axis=1)[None]])
        return better, sums[self.rows : self._risen].reshape(self._shape)

    def _when_spawning(self, by_week: Any) -> Any:
        return jax.tree.map(lambda x: x[self._spawning], by_week)

    def _rates(self, seen: Any) -> tuple[Rates, Float[Array, "week look classes"]]:
        """Those of every week, given the totals that the processes look at; and which those are."""

        def one_week(*week: Any) -> Any:
            rates, tables = rates_given(self._biology, *week)
            return rates, jnp.array(tables).reshape(len(tables), len(self._by_class))

        return jax.vmap(one_week)(self._year.conditions, jnp.asarray(self._steps), seen)

    def _schedule(
        self,
        rates: Any,
        census_tables: Array,
        slots: int,
        steps: int,
        arrivals: Array,
        ages: tuple[int, int],
    ) -> Schedule:
        """The cohorts' part of the way, which they join at the first age and leave at the second.

        An age is a class during a step. It is −1 in the step of birth, in which none die.
        """
        cohorts, last = len(self._born), len(self._by_class) - 1
        time = np.arange(steps)
        week = (self._spawning[0] + time) % STEPS_PER_YEAR
        age = np.full((steps, slots), -2)
        age[:, :cohorts], age[:, cohorts] = time[:, None] - self._born - 1, last + 1
        there = (age >= ages[0]) & (age < ages[1])

        def by_slot(table: Array, age: np.ndarray = age) -> Float[Array, "step row slot"]:
            """From a table on (week, row, classes), or on (row, classes)."""
            classes = np.clip(age, 0, last)
            chosen = table[week[:, None], :, classes] if table.ndim == 3 else table.T[classes]
            return jnp.swapaxes(chosen * (there & (age >= 0))[..., None], 1, 2)

        # Those who leave are read off before any deaths, which they meet in the next part.
        joins, leaves = (age == ages[0]), (age == ages[1]) & (np.arange(slots) < cohorts)
        leaving = np.where(leaves.any(axis=1), self._risen + leaves.argmax(axis=1), _NOWHERE)
        census = jnp.concatenate([by_slot(census_tables), leaves[:, None]], axis=1)
        totals = [by_slot(rates.spawners[:, None]), by_slot(self._by_class.T, age + 1)]
        row = partial(jnp.asarray, dtype=jnp.int32)
        return Schedule(
            operator_row=row(week),
            week=row(week),
            arrivals=arrivals,
            arrival_row=row(np.minimum(joins.argmax(axis=1), cohorts - 1)),
            arrival_slot=jnp.asarray(joins, float),
            census=Sums(census, row(np.column_stack([self._into_seen[week], leaving]))),
            totals=Sums(jnp.concatenate(totals, axis=1), row(self._into[week])),
            **rates.hazards(by_slot),
        )

    def _propagate(self, operators: Any, x: Array, schedule: Schedule) -> tuple[Array, Array]:
        rows, steps = self._risen + len(self._born), len(schedule.week)
        if self._devices.count > 1:
            x = jax.lax.with_sharding_constraint(x, self._devices.sharding(None, "shard"))
        if steps * x.size <= _MOST_TRAIL or steps % STEPS_PER_YEAR:
            return propagate(operators, x, schedule, rows)

        @jax.checkpoint
        def one_year(carried: tuple[Array, Array], first: Array) -> Any:
            end, sums = propagate(operators, carried[0], schedule.part(first, STEPS_PER_YEAR), rows)
            return (end, carried[1] + sums), None

        start = x, jnp.zeros((rows, len(x)), x.dtype)
        return jax.lax.scan(one_year, start, np.arange(0, steps, STEPS_PER_YEAR))[0]
