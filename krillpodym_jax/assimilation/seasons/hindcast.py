"""The model's run through the seasons, as the numbers at each age that every survey would meet."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import sparse

from krillpodym_jax.biology.krillpodym import JUVENILES, Krillpodym
from krillpodym_jax.biology.parameters import Parameters
from krillpodym_jax.core.clock import FIRST_WEEK_OF_SEASON, STEPS_PER_YEAR, season_share
from krillpodym_jax.engine.backends.xla import VECTOR_LANES
from krillpodym_jax.engine.devices import Devices
from krillpodym_jax.engine.state import Cohorts, State
from krillpodym_jax.engine.step import Week
from krillpodym_jax.forcing.source import Forcing
from krillpodym_jax.model.memory import check_memory
from krillpodym_jax.solve.equilibrium.settling import (
    check_can_settle,
    settled_state,
    settling_step,
)
from krillpodym_jax.solve.ocean import OceanReader, count_steps
from krillpodym_jax.solve.scan import rollout
from krillpodym_jax.solve.years import distinct_years, held_year, year_at
from krillpodym_jax.surveys.sampling import Sampling
from krillpodym_jax.transport.schemes import make_scheme

Strength = Float[np.ndarray, "season lat lon"]
ByAge = Float[np.ndarray, "unit age"]  # an age is the seasons since a year class's own

NO_KRILL = 1e-9  # per m²
_RELEASES = 3  # weeks of spawning that stand for all of them


def season_of(step: Any) -> Any:
    return (step + STEPS_PER_YEAR - FIRST_WEEK_OF_SEASON) // STEPS_PER_YEAR


def age_table(p: Parameters) -> Float[np.ndarray, "week classes age"]:
    """1 for the age of each post-larval class, after each week. The last class is the oldest."""
    week = np.arange(STEPS_PER_YEAR)[:, None]
    age = season_of(week) - season_of(week - np.arange(p.age_classes))
    age[:, -1] = age.max()
    return np.eye(age.max() + 1)[age] * (p.class_stages >= JUVENILES)[:, None]


def cohort_table(p: Parameters) -> Float[np.ndarray, "week classes age"]:
    """`age_table`, with each weekly class at its share of a week's spawning."""
    born = np.arange(STEPS_PER_YEAR)[:, None] - np.arange(p.age_classes)
    share = _spawning(p)[born % STEPS_PER_YEAR]
    share[:, -1] = 1
    return age_table(p) * share[..., None]


def _spawning(p: Parameters) -> Float[np.ndarray, " week"]:
    days = p.spawning_first_day, p.spawning_last_day
    return np.array([season_share(week, *days) for week in range(STEPS_PER_YEAR)])


class Hindcast:
    """A run from the average year's equilibrium, on 1 January of the first of `years`.

    The weeks do not depend on the year classes, so they are built once and held.

    Args:
        samplings: Of the units, such as samples or strata, one kind of survey after another.
        seasons: Each unit's season.
    """

    def __init__(
        self,
        parameters: Parameters,
        forcing: Forcing,
        years: range,
        samplings: list[Sampling],
        seasons: Int[np.ndarray, " unit"],
    ) -> None:
        self._biology = biology = Krillpodym(parameters)
        self.grid = forcing.grid
        spawning = _spawning(parameters)
        self.after_new_year = spawning[:FIRST_WEEK_OF_SEASON].sum() / spawning.sum()
        first, area = years.start * STEPS_PER_YEAR, forcing.grid.area
        steps, settling = count_steps(forcing, len(years), first), settling_step(forcing, first)
        check_can_settle(forcing, biology, settling)
        reader, before = (OceanReader(forcing, biology, step) for step in (first, settling))
        flow, transport = reader.surface_flow(first), parameters.transport_part()
        scheme = make_scheme("remap", forcing.grid, flow, transport, reverse_mode=True)

        def year_of(reader: OceanReader, span: range) -> Any:
            return year_at(biology, held_year(reader, scheme, span), {})

        average = year_of(before, range(settling, settling + STEPS_PER_YEAR))
        weights, alone = jnp.asarray(area / area.max()), Devices()
        self._start, _ = settled_state(biology, average, weights, first, alone, alone)
        spans, order = distinct_years(reader, steps)
        self._average = weeks = average.weeks()
        check_memory((len(spans) + 3) * sum(x.nbytes for x in jax.tree.leaves(weeks)), alone)
        distinct = [weeks if x.start == settling else year_of(reader, x).weeks() for x in spans]
        self._weeks = [distinct[which] for which in order]
        self._ages = jnp.asarray(age_table(parameters), float)
        self._cells = np.unique(np.concatenate([x.cell for x in samplings]))
        starts = np.cumsum([len(x.weeks) for x in samplings])[:-1]
        parts = zip(samplings, np.split(seasons, starts), strict=True)
        self._sampling = sparse.vstack([self._dated(*part, years) for part in parts], "csr")

    def log_numbers(self, strength: Strength) -> ByAge:
        """ln of the post-larvae per m²."""
        return np.log(self._sampled(self._run(jnp.asarray(strength, float))))

    def with_adjoint(self, strength: Strength) -> tuple[ByAge, Callable[[ByAge], Strength]]:
        """`log_numbers`, and what turns a loss's slopes by those into its slopes by strength."""
        seen, pull_back = jax.vjp(self._run, jnp.asarray(strength, float))
        numbers = self._sampled(seen)

        def adjoint(slopes: ByAge) -> Strength:
            of_seen = (self._sampling.T @ (slopes / numbers)).reshape(seen.shape)
            return np.asarray(pull_back(jnp.asarray(of_seen, seen.dtype))[0], float)

        return np.log(numbers), adjoint

    def birthplaces(self, tags: Float[np.ndarray, "cell tag"]) -> Float[np.ndarray, "unit age tag"]:
        """The share of each unit's krill of each age that had each tag as larvae.

        It follows the larvae of a few weeks of the average year from their rise to the surface.
        """
        biology, (classes, deep, _) = self._biology, self._biology.structure
        risen = np.asarray(_just_risen(self._start, biology, self._average))
        entries, per_year = self._sampling.tocoo(), STEPS_PER_YEAR * len(self._cells)
        week = entries.col % per_year // len(self._cells)
        found = np.zeros((entries.shape[0], self._ages.shape[-1], tags.shape[1]))
        season = range(FIRST_WEEK_OF_SEASON - STEPS_PER_YEAR, FIRST_WEEK_OF_SEASON)
        births = np.array([step for step in season if biology.spawns(step)])
        for born in np.array_split(births, min(_RELEASES, len(births))):
            first = born[len(born) // 2] + deep + 1
            larvae = risen[(born + deep) % STEPS_PER_YEAR].sum(axis=0)
            numbers = np.pad(larvae[:, None] * tags, ((0, 0), (0, -tags.shape[1] % VECTOR_LANES)))
            ages = jnp.full(numbers.shape[1], deep, jnp.int32)
            state = self._start._replace(
                deep=self._start.deep.without(jnp.ones(deep, bool)),
                surface=Cohorts(ages, {"numbers": jnp.asarray(numbers, float)}),
            )
            lived = (week - first) % STEPS_PER_YEAR
            columns = lived * len(self._cells) + entries.col % len(self._cells)
            for since in range(0, classes - deep, STEPS_PER_YEAR):
                state, seen = _followed(state, biology, self._average, np.int32(first), self._cells)
                age = season_of(first + since + lived).clip(max=found.shape[1] - 1)
                apart = deep + since + lived < classes - 2  # the oldest are merged
                places = entries.row * found.shape[1] + age, columns
                shape = found[..., 0].size, per_year
                weights = sparse.csr_array((entries.data * apart, places), shape)
                seen = np.reshape(seen, (per_year, -1))[:, : tags.shape[1]]
                found += (weights @ seen).reshape(found.shape)
        for age in range(1, found.shape[1]):
            unseen = found[:, age].sum(axis=1) <= 0
            found[unseen, age] = found[unseen, age - 1]
        found = np.maximum(found, 0) + 1e-60
        return found / found.sum(axis=2, keepdims=True)

    def _run(self, strength: Array) -> Float[Array, "step cell age"]:
        state, seen = self._start, []
        for weeks in self._weeks:
            state, part = _one_year(strength, state, self._biology, weeks, self._ages, self._cells)
            seen.append(part)
        return jnp.concatenate(seen)

    def _sampled(self, seen: Array) -> ByAge:
        return np.maximum(self._sampling @ np.reshape(seen, (-1, seen.shape[-1])), 0) + NO_KRILL

    def _dated(self, sampling: Sampling, seasons: np.ndarray, years: range) -> sparse.coo_array:
        """A sampling of one year's weeks, as weights on the run's steps and sampled cells."""
        weeks, turn = sampling.weeks.copy(), FIRST_WEEK_OF_SEASON
        # Early October leans on September's last states, which would be looked for a year later.
        early = (weeks[:, turn] > 0) & (weeks[:, turn - 3] == 0)
        weeks[early, turn] += weeks[early, turn - 2 : turn].sum(axis=1)
        weeks[early, turn - 2 : turn] = 0
        entry, week = np.nonzero(weeks[sampling.row])
        row, cell = sampling.row[entry], np.searchsorted(self._cells, sampling.cell[entry])
        step = (seasons[row] - season_of(week) - years.start) * STEPS_PER_YEAR + week
        shape = len(weeks), len(years) * STEPS_PER_YEAR * len(self._cells)
        weights = weeks[row, week] * sampling.weight[entry]
        return sparse.coo_array((weights, (row, step * len(self._cells) + cell)), shape)


@jax.jit
def _one_year(
    strength: Array, state: State, biology: Krillpodym, weeks: Week, ages: Array, cells: Array
) -> tuple[State, Array]:
    def observe(_: Any, state: State, record: Any) -> Array:
        surface = state.surface.map(lambda x: x[cells])
        return surface.total("numbers", ages[(state.step - 1) % STEPS_PER_YEAR])

    parameters = biology.parameters.replace(year_class_strength=strength)
    return rollout(Krillpodym(parameters), state, weeks, observe=observe)


@jax.jit
def _just_risen(state: State, biology: Krillpodym, weeks: Week) -> Float[Array, "week cell"]:
    classes, deep, _ = biology.structure

    def observe(_: Any, state: State, record: Any) -> Array:
        return state.surface.total("numbers", jax.nn.one_hot(deep, classes))

    return rollout(biology, state, weeks, observe=observe)[1]


@jax.jit
def _followed(
    state: State, biology: Krillpodym, weeks: Week, first: Array, cells: Array
) -> tuple[State, Float[Array, "week cell slot"]]:
    """A year from the week `first`, with no spawning."""

    def observe(_: Any, state: State, record: Any) -> Array:
        return state.surface.amounts["numbers"][cells]

    weeks = jax.tree.map(lambda x: jnp.roll(x, -first, axis=0), weeks)
    weeks = weeks._replace(spawns=jnp.zeros_like(weeks.spawns))
    return rollout(biology, state._replace(step=first), weeks, observe=observe)
