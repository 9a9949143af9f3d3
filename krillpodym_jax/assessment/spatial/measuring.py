"""A box model of the unfished population, measured by stepping the engine through one year.

The year starts in October and has four quarters. Age 0 is born in it, and the last age keeps all
that are older. A week's catch is shared between the two ends of its quarter, by nearness.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import sparse

from krillpodym_jax.assessment.parameters import YieldParameters, ramp
from krillpodym_jax.assessment.spatial.regions import AssessedRegions
from krillpodym_jax.biology.krillpodym import ADULTS, JUVENILES, Krillpodym
from krillpodym_jax.core.clock import DAYS_PER_STEP, STEPS_PER_YEAR
from krillpodym_jax.engine.backends.compiling import quick_jit
from krillpodym_jax.engine.backends.propagator import propagate, propagate_step
from krillpodym_jax.engine.backends.schedule import Hazard, Schedule
from krillpodym_jax.engine.backends.xla import VECTOR_LANES, stored
from krillpodym_jax.engine.biology import census_of
from krillpodym_jax.engine.state import State, merge_oldest
from krillpodym_jax.engine.step import advance
from krillpodym_jax.fishing.harvest import GRAMS_PER_TONNE
from krillpodym_jax.solve.weeks import Year, rows_of

QUARTERS = 4
_WEEKS = STEPS_PER_YEAR // QUARTERS
FIRST_WEEK = 41  # 15 October, so that a quarter ends in the middle of the spawning period
_OCTOBER = 39  # the week from which the yield model counts its days
_THINNED = 0.75  # density dependence is measured between the whole population and this share


class Boxes(NamedTuple):
    """The unfished population. Regions end with all together; sources are `AssessedRegions`'."""

    # [.., i, j]: the share of j's krill that came from i. It is None if none move.
    exchange: Float[Array, "4 age box box"] | None
    spawning: Float[Array, "4 2 age box region"]  # tonnes towards the mean spawning stock
    surveyed: Float[Array, "age region"]  # post-larval tonnes
    caught: Float[Array, "4 2 age box source"]  # tonnes, under the catch that was asked for
    killed: Float[Array, "4 2 age box source"]  # the share of the box's numbers that those are
    effort: Float[Array, "4 2 source"]  # the share of the selectable stock, where it is fished
    born: Float[Array, "4 box"]  # new larvae, as a share of all at age 0
    parents: Float[Array, "age box"]  # each age's part in the births
    elasticity: Float[Array, " box"]  # of the births to the spawners
    crowd: Float[Array, "4 age box"]  # each age's part in the crowding
    relief: Float[Array, "4 age box"] | None  # the share of a small loss that it makes good
    last: Float[Array, "age box"]  # numbers at the year's end


class Counts(NamedTuple):
    """One week's krill per m², and their grams."""

    numbers: Any
    arrived: Any  # at the surface, in this week
    selected: Any
    selected_grams: Any
    mature_grams: Any
    postlarval_grams: Any
    adults: Any
    crowd: Any = None
    spared: Any = None  # the deaths that a thinned population would escape


def count_ages(classes: int) -> int:
    """The last age has every cohort that can reach the last weekly class within the year."""
    return max((classes - 1) // STEPS_PER_YEAR + 1, 2)


def _ages(classes: int, elapsed: int) -> Float[np.ndarray, "classes age"]:
    """Which age each weekly class is, when this many weeks of the year have passed."""
    age = (np.arange(classes) - elapsed) // STEPS_PER_YEAR + 1
    return np.eye(count_ages(classes))[np.minimum(age, count_ages(classes) - 1)]


def per_krill(biology: Krillpodym, assessed: AssessedRegions, rules: YieldParameters) -> Counts:
    """What one krill of each class counts for, just after a step."""
    p, length, weight = biology.parameters, *map(np.asarray, _sizes(biology))
    classes = np.arange(p.age_classes)
    caught_as = np.maximum(classes - 1, 0)  # the catch comes before a step's ageing
    selected = np.asarray(assessed.net.of(jnp.asarray(length)))[caught_as]
    middles = np.linspace(rules.maturity_low, rules.maturity_high, 41)[1::2, None]
    mature = np.asarray(ramp(length, middles, rules.maturity_range)).mean(axis=0)
    return Counts(
        np.ones(p.age_classes),
        classes == p.young_larvae_last_class,
        selected,
        selected * weight[caught_as],
        mature * weight,
        (p.class_stages >= JUVENILES) * weight,
        p.class_stages == ADULTS,
    )


@jax.jit
def _sizes(biology: Krillpodym) -> tuple[Array, Array]:
    return biology.class_lengths(), biology.class_weights()


@quick_jit
def _merged(biology: Krillpodym, state: State, ages: Array) -> tuple[State, Array]:
    """The state with room for a quarter's cohorts, and its numbers as (cell, age)."""
    return merge_oldest(state, biology.structure), state.surface.total("numbers", ages)


@quick_jit
def _week(
    biology: Krillpodym, state: State, year: Year, row: int, ages: Array, each: Counts
) -> tuple[State, Counts, Array, Array]:
    """The next state, its counts as (cell, age), and the births of it and of a thinned one."""
    week = year.week(row)
    after = advance(biology, state, week)[0]
    asked = [jnp.zeros(len(ages))]

    def thinned(by_class: Array) -> Array:
        asked.append(by_class / jnp.maximum(jnp.abs(by_class).max(), 1e-30))
        return _THINNED * census(by_class)

    census = census_of(after.cohorts)
    whole, thin = (biology.effects(week.conditions, state.step, x) for x in (census, thinned))
    tables = jnp.stack([*each._replace(crowd=sum(asked))[:-1], *whole.by_class], axis=1)
    by_age = (tables[..., None] * ages[:, None]).reshape(len(ages), -1)
    found = jnp.split(after.surface.total("numbers", by_age), tables.shape[1], axis=1)
    counts = Counts(*found[: len(each) - 1])
    eased = zip(whole.rate - thin.rate, found[len(each) - 1 :], strict=True)
    spared = sum((rate[:, None] * x for rate, x in eased), jnp.zeros_like(counts.numbers))
    adults = counts.adults.sum(axis=1)
    births = whole.spawning * biology.larvae(adults, week.conditions)
    fewer = thin.spawning * biology.larvae(_THINNED * adults, week.conditions)
    return after, counts._replace(spared=spared), births, fewer


@quick_jit
def _follow(
    year: Year,
    rows: Int[Array, " step"],
    first: Float[Array, "cell age"],
    counted: Float[Array, "step 2 cell age"],
    home: Float[Array, "cell box"],
) -> Float[Array, "age cell box"]:
    """Each age's krill a quarter on, tagged by the box that they began in.

    One column stands for all the weekly cohorts of an age, and dies as their sum does. `counted`
    has the numbers after each week, and those of them that arrived in it.
    """
    surface, every = rows_of(year.surface, rows), jnp.ones((1, home.shape[1]))

    def one_week(carried: tuple[Array, Array], week: Any) -> tuple[tuple[Array, Array], Array]:
        """The youngest are stepped here, since their arrivals each have the tag of their cell."""
        (before, tags), (matrix, (numbers, arrived)) = carried, week
        x = jnp.pad(before, ((0, 0), (0, -before.shape[1] % VECTOR_LANES)))
        moved = propagate_step(matrix, x, Schedule.of_one_step(x), 0)[0][:, : before.shape[1]]
        died = stored(1 - ((numbers - arrived) / jnp.maximum(moved, 1e-30)).clip(0, 2).T)
        schedule = Schedule.of_one_step(tags, removals=Hazard(died[:1], every))
        tags = propagate_step(matrix, tags, schedule, 0)[0] + home * stored(arrived[:, :1])
        return (numbers, tags), died

    def one_age(age: tuple[Array, Array]) -> Array:
        tags, steps = age[0][:, None] * home, jnp.arange(len(rows), dtype=jnp.int32)
        one = Schedule.of_one_step(tags, removals=Hazard(age[1][:1], every))
        all_steps = jax.tree.map(lambda x: jnp.repeat(x, len(rows), axis=0), one)
        removals = all_steps.removals._replace(by_cell=age[1][:, None])
        schedule = all_steps._replace(operator_row=steps, week=steps, removals=removals)
        return propagate(surface, tags, schedule, 0)[0]

    start = first, first[:, :1] * home
    (_, youngest), died = jax.lax.scan(one_week, start, (surface, counted))
    older = jax.lax.map(one_age, (first.T[1:], died.swapaxes(0, 1)[1:]))
    return jnp.concatenate([youngest[None], older])


def measure(
    biology: Krillpodym,
    state: State,
    year: Year,
    assessed: AssessedRegions,
    cells: Int[np.ndarray, " cell"],
    box: Int[np.ndarray, " cell"],
    rules: YieldParameters,
) -> Boxes:
    """`state` repeats under `year`, whose weeks start with the state's own. Both are on `cells`."""
    moves, classes = year.surface is not None, biology.structure.classes
    n_boxes = assessed.n_boxes if moves else box.max() + 1
    area, in_region = assessed.grid.area[cells], assessed.shares[:, cells]
    n_ages, n_regions, first = count_ages(classes), len(assessed.shares), int(state.step)
    each, home = per_krill(biology, assessed, rules), jnp.asarray(np.eye(n_boxes, dtype="f")[box])
    biology, each = jax.device_put((biology, jax.tree.map(lambda x: np.asarray(x, float), each)))
    in_box = sparse.csr_array((area, (box, np.arange(len(box)))), (n_boxes, len(box)))
    spawning_weeks = _period(rules.spawning_first_day, rules.spawning_last_day)
    survey_weeks = _period(rules.survey_first_day, rules.survey_last_day)

    def by_box(values: np.ndarray, shares: np.ndarray) -> Float[np.ndarray, "age box share"]:
        some = np.flatnonzero(shares.any(axis=0))
        parts = values[some][..., None] * (shares[:, some] * area[some]).T[:, None]
        return np.tensordot(np.asarray(home)[some], parts, (0, 0)).swapaxes(0, 1)

    exchange = np.zeros((QUARTERS, n_ages, n_boxes, n_boxes))
    spawning, caught, killed = np.zeros((3, QUARTERS, 2, n_ages, n_boxes, n_regions))
    effort, born = np.zeros((QUARTERS, 2, n_regions)), np.zeros((QUARTERS, n_boxes))
    crowd, easing = np.zeros((2, QUARTERS, n_ages, n_boxes))
    surveyed, parents = np.zeros((n_ages, n_regions)), np.zeros((n_ages, n_boxes))
    births, fewer = np.zeros((2, n_boxes))

    # The year repeats, so it can be measured from the start of any quarter.
    start = first + (FIRST_WEEK - first) % _WEEKS
    for now in range(first, start + STEPS_PER_YEAR):
        row, elapsed = (now - first) % STEPS_PER_YEAR, (now - FIRST_WEEK) % STEPS_PER_YEAR
        quarter, within = divmod(elapsed, _WEEKS)
        if within == 0 or now == first:
            state, before = _merged(biology, state, _ages(classes, elapsed))
            larvae, arrivals, counted = in_box @ np.asarray(before)[:, 0], 0.0, []
        state, counts, *new = _week(biology, state, year, row, _ages(classes, elapsed + 1), each)
        if now < start:
            continue
        counts, (many, few) = jax.device_get((counts, new))
        counted.append(counts[:2])
        ends, numbers = (
            np.array([_WEEKS - 1 - within, within + 1]) / _WEEKS,
            (in_box @ counts.numbers).T,
        )

        if weight := spawning_weeks[elapsed] / GRAMS_PER_TONNE:
            spawning[quarter, ends.argmax()] += weight * by_box(counts.mature_grams, in_region)
        if weight := survey_weeks[elapsed] / GRAMS_PER_TONNE:
            surveyed += weight * (in_region * area @ counts.postlarval_grams).T
        stock = counts.selected_grams.sum(axis=1) * area / GRAMS_PER_TONNE
        rates = assessed.rates(now, np.bincount(cells, stock, assessed.grid.n_cells))[:, cells]
        tonnes = by_box(counts.selected_grams, rates) / GRAMS_PER_TONNE
        caught[quarter] += np.multiply.outer(ends, tonnes)
        killed[quarter] += np.multiply.outer(
            ends, _ratio(by_box(counts.selected, rates), numbers[..., None])
        )
        effort[quarter] += np.outer(ends, _ratio(rates**2 @ stock, rates @ stock))

        births, fewer = births + in_box @ many, fewer + in_box @ few
        parents += (
            in_box @ (counts.adults * _ratio(many - few, counts.adults.sum(axis=1))[:, None])
        ).T
        crowd[quarter] += (in_box @ counts.crowd).T
        easing[quarter] += _ratio((in_box @ counts.spared).T, numbers) / (1 - _THINNED)
        arrivals += in_box @ counts.arrived[:, 0]
        if within == _WEEKS - 1:
            born[quarter] = _ratio(arrivals, larvae + arrivals)
        if within == _WEEKS - 1 and moves:
            rows = np.arange(row - within, row + 1) % STEPS_PER_YEAR
            tags = _follow(year, rows, before, np.array(counted), home)
            exchange[quarter] = [(in_box @ x).T.clip(0) for x in np.asarray(tags)]
        if elapsed == STEPS_PER_YEAR - 1:
            last = numbers

    # Beverton and Holt's curve through the two points: births = s / (s + elasticity (1 − s)).
    elasticity = _ratio(births - fewer, fewer).clip(0) * _THINNED / (1 - _THINNED)
    measured: Any = (
        _ratio(exchange, exchange.sum(axis=2, keepdims=True)) if moves else None,
        spawning,
        surveyed,
        caught,
        killed,
        effort,
        born,
        _ratio(parents.clip(0), parents.clip(0).sum(axis=0)),
        elasticity,
        _ratio(crowd, crowd.sum(axis=1, keepdims=True)),
        -np.expm1(-easing) if easing.any() else None,
        last,
    )
    return Boxes(*measured)


def _period(first_day: int, last_day: int) -> Float[np.ndarray, " week"]:
    """The weights, on the states that end each week, of a mean over these days."""
    nearest = np.round(np.arange(first_day, last_day + 1) / DAYS_PER_STEP).astype(int) - 1
    weeks = (nearest + _OCTOBER - FIRST_WEEK) % STEPS_PER_YEAR
    return np.bincount(weeks, minlength=STEPS_PER_YEAR) / len(weeks)


def _ratio(part: Any, whole: Any) -> np.ndarray:
    """The quotient, and 0 where there is nothing to divide by."""
    return np.asarray(part, float) / np.where(whole > 0, whole, np.inf)
