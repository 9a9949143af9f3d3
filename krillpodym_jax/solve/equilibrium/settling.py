"""The population that repeats itself under a repeated year."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from krillpodym_jax._errors import InputError, RunError
from krillpodym_jax.biology.krillpodym import Krillpodym
from krillpodym_jax.biology.life_history import beverton_holt
from krillpodym_jax.biology.year_classes import in_the_average_year
from krillpodym_jax.core.clock import STEPS_PER_YEAR, date_text
from krillpodym_jax.core.parameters import is_traced
from krillpodym_jax.engine.backends.compiling import quick_jit
from krillpodym_jax.engine.backends.xla import dot
from krillpodym_jax.engine.devices import Devices
from krillpodym_jax.engine.reaction import replaced_methods
from krillpodym_jax.engine.slots import lasting_slots
from krillpodym_jax.engine.state import EMPTY, Cohorts, State
from krillpodym_jax.forcing.source import Forcing
from krillpodym_jax.solve.equilibrium.fixed_point import Rule, fixed_point
from krillpodym_jax.solve.equilibrium.year_class import Unknowns, YearClass
from krillpodym_jax.solve.scan import rollout
from krillpodym_jax.solve.weeks import Year

TOLERANCE = 1e-4
_DIED_OUT = 1e-7  # births per m², as a mean over the sea and the season
_SMALL = 0.01  # of its kind's mean: an unknown below this need not be exact in relative terms
# A cell whose births rise by this share has not settled, unless they are a trace of the mean.
_GROWING, _TRACE = 0.02, 1e-5
_MOST_WARM_SWEEPS = 15
_NUDGE, _TRIAL_SWEEPS, _TRIAL_YEARS = 1.05, 4, 30


class Search(NamedTuple):
    tolerance: float = TOLERANCE
    most_sweeps: int = 200
    damping: float = 0.9  # of the totals that processes look at, whose feedback overshoots


class Equilibrium(NamedTuple):
    """The repeating year.

    Attributes:
        weekly: Sums over the krill after each week of the run's year. NaN if it did not converge.
        residual: By how much the last generation's births, and the totals that processes look at,
            differed from those before it, as a share of their sum over the sea.
        sweeps: How many generations were followed.
        died_out: Whether the stock cannot replace itself. All sums are then zero.
    """

    weekly: Float[Array, "week column cell"]
    residual: Float[Array, ""]
    sweeps: Int[Array, ""]
    converged: Bool[Array, ""]
    died_out: Bool[Array, ""]
    unknowns: Unknowns

    def as_start(self) -> "Equilibrium":
        """Without its sums, so that one compiled search can start from answers of any shape."""
        return self._replace(weekly=self.weekly[:0, :0])


def settling_step(forcing: Forcing, first_step: int) -> int:
    """The start of the year whose equilibrium a run begins from.

    That is its own first year, unless anomalies or a ramp have begun. Then it is one before them.
    """
    years = (first_step - forcing.first_step) // STEPS_PER_YEAR + 2
    earlier = first_step - years * STEPS_PER_YEAR
    has_begun = forcing.repeat_key(first_step + STEPS_PER_YEAR - 1) is None
    return earlier if has_begun and forcing.repeat_key(earlier) is not None else first_step


def check_can_settle(forcing: Forcing, biology: Any, first_step: int) -> None:
    if any(forcing.repeat_key(first_step + week) is None for week in range(STEPS_PER_YEAR)):
        raise InputError(
            f"An equilibrium needs a year that repeats, and this forcing is dated after "
            f"{date_text(first_step)}. To start a dated run from the equilibrium of one of its "
            "years, add --spin-up-years 1, and choose that year with --spin-up-year. In Python, "
            "give `spin_up_years=1` to `load_forcing`, or to `with_fields` if that adds the dates."
        )
    if not isinstance(biology, Krillpodym) or set(replaced_methods(biology)) - {"account"}:
        raise InputError(
            "The equilibrium is KRILLPODYM's, with any added processes. Write your term as a "
            "process, or spin this biology up for some years."
        )


@partial(quick_jit, static_argnames=("weeks", "first_step", "devices", "relative"))
def settle(
    biology: Krillpodym,
    year: Year,
    area: Float[Array, " cell"],
    by_class: Float[Array, "classes column"],
    start: Equilibrium | None,
    search: Search,
    weeks: tuple[int, ...],
    first_step: int,
    devices: Devices,
    relative: bool = False,
) -> Equilibrium:
    """`weekly` has a row for each of `weeks`.

    If `relative`, the births of the start and of the answer are shares of the first guess. Those
    change less than the births do when the parameters of spawning change.
    """
    life = YearClass(_averaged(biology), year, by_class, weeks, first_step, devices)
    kinds, share = jnp.asarray(np.eye(life.kind.max() + 1)[life.kind]), area / area.sum()

    def means(x: Unknowns) -> Float[Array, " kind"]:
        return dot(dot(jnp.abs(x), share), kinds) / kinds.sum(axis=0)

    def scales(x: Unknowns) -> Float[Array, " kind"]:
        # The oldest are few, and matter only beside the adults: a thousandth of the births or so.
        return (found := means(x)).at[-1].add(1e-3 * found[0]) + 1e-20

    def misfit(before: Unknowns, after: Unknowns) -> tuple[Array, Array]:
        residual = jnp.max(means(after - before) / scales(after))
        earlier, later = (x[: np.sum(life.kind == 0)].mean(axis=0) for x in (before, after))
        growing = jnp.any(later - earlier > _GROWING * (earlier + _TRACE * scales(after)[0]))
        gone = has_died_out(after) & (means(after)[0] <= means(before)[0])
        return jnp.where(gone, 0, residual), growing & ~gone

    def has_died_out(x: Unknowns) -> Array:
        return means(x)[jnp.array([0, -1])].sum() < _DIED_OUT

    def size(x: Unknowns) -> Unknowns:
        return jnp.abs(x) + _SMALL * scales(x)[life.kind, None]

    guess, cold = life.first_guess(), jnp.bool_(True)
    unit = jax.lax.stop_gradient(jnp.where(relative & (life.kind == 0)[:, None], guess, 1))
    if start is not None:
        if start.unknowns.shape != guess.shape:
            raise InputError("`start` is from a Model with another grid or other processes.")
        cold = start.died_out | ~jnp.isfinite(start.residual)
        guess = jnp.where(cold, guess, start.unknowns * unit)
    looked_at = (life.kind > 0) & (life.kind < life.kind.max())
    damping = jnp.where(looked_at, search.damping, 1)[:, None]
    rule = Rule(damping, size, misfit, *map(jnp.asarray, search[:2]))
    weekly, found = fixed_point(life.sweep, guess, cold, rule)
    unknowns, residual, sweeps, converged = jax.lax.stop_gradient(found)
    died_out = converged & has_died_out(unknowns)
    weekly *= jnp.where(converged, ~died_out, jnp.nan)
    unknowns = jnp.where(unit > 0, unknowns / unit, 1)
    return Equilibrium(weekly, residual, sweeps, converged, died_out, unknowns)


def settled_state(
    biology: Krillpodym,
    year: Year,
    area: Array,
    first_step: int,
    devices: Devices,
    search_on: Devices,
    start: Unknowns | None = None,
) -> tuple[State, Equilibrium]:
    """The repeating state at `first_step`, or an error if a run would not settle there.

    `start` is the `unknowns` that this function found for other values of the parameters.
    """
    biology = _averaged(biology)
    in_slot = np.arange(biology.structure.classes)[:, None] == _live_ages(biology, first_step)
    table = jnp.asarray(in_slot.astype(area.dtype))
    fixed = (STEPS_PER_YEAR - 1,), first_step, search_on
    # Another curve may give next to no births at the first guess's density.
    relative = biology.parameters.recruitment is beverton_holt

    def search(unknowns: Any, how: Search) -> Equilibrium:
        """A cold one is given a start that it ignores, so that it is the same compiled program."""
        if cold := unknowns is None:
            rows = YearClass(biology, year, table, *fixed).rows
            unknowns = jnp.asarray(np.zeros((rows, len(area)), area.dtype))
        fields: Any = None, 0.0, None, None, cold, unknowns
        return settle(biology, year, area, table, Equilibrium(*fields), how, *fixed, relative)

    # From below, a sea that only just holds krill fills far more slowly than it empties from above.
    # So a start is held to a smaller residual, and is given up if it is slow.
    answer = None if start is None else search(start, Search(TOLERANCE / 2, _MOST_WARM_SWEEPS))
    answer = answer if answer and answer.converged else search(None, Search())
    state = _in_slots(biology, answer.weekly[0], first_step, devices)
    if not is_traced(*jax.tree.leaves((answer, state))):  # else no error can be raised
        _check_settled(biology, answer, search, state, year)
    return state, answer


def _averaged(biology: Krillpodym) -> Krillpodym:
    """One good or bad year class must not stand for all that came before a run."""
    return replace(biology, parameters=in_the_average_year(biology.parameters))


def _live_ages(biology: Krillpodym, first_step: int) -> Int[np.ndarray, " slot"]:
    """The class in each deep slot and then each surface slot of a settled run's first state."""
    classes, deep, _ = biology.structure
    ages = np.array(
        [a for a in range(classes) if a == classes - 1 or biology.spawns(first_step - 1 - a)]
    )
    young = ages[ages < deep]
    return np.concatenate(
        [np.pad(young, (0, deep - len(young)), constant_values=EMPTY), ages[ages >= deep]]
    )


@partial(quick_jit, static_argnames=("first_step", "devices"))
def _in_slots(
    biology: Krillpodym, sums: Float[Array, "slot cell"], first_step: int, devices: Devices
) -> State:
    age, deep = _live_ages(biology, first_step), biology.structure.deep_classes
    spare = deep + lasting_slots(biology, first_step, devices.count) - len(age)
    padded = jnp.asarray(np.pad(age, (0, spare), constant_values=EMPTY), jnp.int32)
    numbers = jnp.pad(sums.T, ((0, 0), (0, spare)))
    young, rest = (
        Cohorts(padded[part], {"numbers": numbers[:, part]})
        for part in (slice(deep), slice(deep, None))
    )
    return State(young, rest, None, jnp.int32(first_step))


def _check_settled(
    biology: Krillpodym, answer: Equilibrium, search: Any, state: State, year: Year
) -> None:
    """Refuse an answer that did not converge, or that a run would move away from."""
    remedy = "Run it for some decades without --equilibrium, and look at its totals."
    if not answer.converged:
        raise RunError(
            f"The population does not settle: after {answer.sweeps} generations it still changes "
            f"by {float(answer.residual):.2g} from one to the next. It may cycle, grow without "
            f"end, or be on the edge of dying out. {remedy}"
        )
    # Under Beverton–Holt spawning alone, more krill never lead to fewer, so nothing can cycle.
    p = biology.parameters
    if answer.died_out or (p.recruitment is beverton_holt and not p.processes):
        return
    trial, residuals = answer._replace(unknowns=_NUDGE * answer.unknowns), []
    for _ in range(_TRIAL_SWEEPS):
        trial = search(trial.unknowns, Search(0.0, 1, 0.5))
        residuals.append(trial.residual)
    if residuals[-1] < residuals[0] / 2:
        return
    # Generations that overlap can be steadier than those that take turns, so ask the run itself.
    distances = np.asarray(_distances(biology, state, year)).reshape(3, -1).max(axis=1)
    if not distances[-1] < distances[0]:
        raise RunError(
            "The population has a repeating year, but does not settle there: a small change to it "
            f"grows, as it does in a stock that cycles. {remedy}"
        )


@jax.jit
def _distances(biology: Krillpodym, state: State, year: Year) -> Array:
    """How far a nudged state's post-larval biomass is from this one's, as its year repeats."""

    def one_year(nudged: State, _: None) -> tuple[State, Array]:
        nudged, _ = rollout(biology, nudged._replace(step=state.step), year.weeks())
        return nudged, jnp.abs(biology.postlarval_biomass(nudged) - biomass).sum()

    biomass, nudged = biology.postlarval_biomass(state), state.surface.map(lambda x: _NUDGE * x)
    return jax.lax.scan(one_year, state._replace(surface=nudged), length=_TRIAL_YEARS)[1]
