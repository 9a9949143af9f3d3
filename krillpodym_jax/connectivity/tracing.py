"""The forward and reverse passes behind `sources`.

The whole population is stepped from the host, so a run of any length compiles two widths of state.
The reverse pass holds the first state of each year that it covers, and all of one year's.
"""

from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from krillpodym_jax.biology.effects import Effects
from krillpodym_jax.biology.krillpodym import Krillpodym
from krillpodym_jax.connectivity.tagged import KnownYear, Tagged
from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.engine.backends.compiling import quick_jit
from krillpodym_jax.engine.backends.schedule import Hazard
from krillpodym_jax.engine.backends.xla import filled, real_part
from krillpodym_jax.engine.biology import Census, Rates
from krillpodym_jax.engine.reaction import Groups
from krillpodym_jax.engine.slots import slots_by_year
from krillpodym_jax.engine.state import State, initial_state, merge_oldest, with_slots
from krillpodym_jax.engine.step import Week, step
from krillpodym_jax.fishing.harvest import GRAMS_PER_TONNE, CellCatches, Fished, Selection
from krillpodym_jax.model.differentiable import Model
from krillpodym_jax.solve.weeks import rows_of, stacked

Cells = Float[np.ndarray, " cell"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Counted(Krillpodym):
    """The whole population, whose record is each step's new larvae per m² and added deaths."""

    def record_week(
        self, moved: Census, survivors: Any, effects: Effects, left: Groups, births: Array
    ) -> tuple[Array, Effects]:
        return births, effects._replace(spawning=None)


@quick_jit
def _week(biology: Krillpodym, state: State, weeks: Week, row: int) -> tuple[State, Any]:
    return step(biology, state, rows_of(weeks, row))


@quick_jit
def _biomass(biology: Krillpodym, state: State) -> Float[Array, " cell"]:
    """A week's part in the year's mean of the post-larval g m⁻²."""
    return state.surface.total("numbers", biology.postlarval_table()[:, 1]) / STEPS_PER_YEAR


@quick_jit
def _week_back(
    fished: Fished, state: State, weeks: Week, row: int, of_end: Any, of_biomass: Array
) -> tuple[Any, Array, Array]:
    """One step of the adjoint, from the cotangents of its last state and of its biomass.

    Returns those of its first state and of each cell's catch, and the selectable stock.
    """
    catches: Any = fished.catches

    def week(amounts: Any, tonnes: Array) -> Any:
        biology = replace(fished, catches=catches._replace(tonnes=tonnes))
        end, record = _week(biology, filled(amounts, state), weeks, row)
        return (real_part(end), _biomass(fished, end)), record["stock"]

    _, pull_back, stock = jax.vjp(week, real_part(state), catches.tonnes, has_aux=True)
    earlier, of_tonnes = pull_back((of_end, of_biomass))
    return earlier, of_tonnes, stock


@partial(quick_jit, static_argnames="slots")
def _narrowed(biology: Krillpodym, state: State, slots: int) -> State:
    return with_slots(merge_oldest(state, biology.structure), slots)


_start = jax.jit(initial_state, static_argnames=("n_cells", "step", "slots"))
_mortality_table = jax.jit(Krillpodym.mortality_table)


class Tracing:
    """One run of whole years, and passes over it. Biomass is post-larval, in its last year.

    Args:
        followed: How many of the last years `catch_effect` covers.
        repeats: Whether the forcing is one year that repeats.
    """

    def __init__(self, model: Model, followed: int, repeats: bool) -> None:
        self._grid, self._first, self._p = model.grid, model.first_step, model.biology.parameters
        self._years = range(model.steps // STEPS_PER_YEAR)
        self._followed = self._years[-followed:]
        needed = slots_by_year(model.biology, self._first, model.steps)
        narrow = max(needed[-followed:])
        slots = [narrow if max(needed[year:]) <= narrow else max(needed) for year in self._years]
        weeks = cache(lambda year: model.weeks(year=year)[0])
        self._weeks = [weeks(0 if repeats else year) for year in self._years]

        self._known: list[KnownYear] = []
        self._starts: dict[int, State] = {}
        self._biology = Counted(self._p)
        self._counted = counted = jax.device_put(self._biology)
        state = _start(counted, self._grid.n_cells, self._first, slots[0])
        by_stage = np.asarray(_mortality_table(counted)).T
        mortality = jnp.asarray(np.tile(by_stage, (STEPS_PER_YEAR, 1, 1)))
        self.biomass: Cells = np.zeros(self._grid.n_cells)
        for year, weekly in enumerate(self._weeks):
            if slots[year] != len(state.surface.age):
                state = _narrowed(counted, state, slots[year])
            if year in self._followed:
                self._starts[year] = state
            records = []
            for row in range(STEPS_PER_YEAR):
                state, record = _week(counted, state, weekly, row)
                records.append(jax.device_get(record))
                if year == self._years[-1]:
                    self.biomass += np.asarray(_biomass(counted, state))
            births, effects = stacked(records, STEPS_PER_YEAR)
            natural = Hazard(weekly.conditions.multiplier, mortality)
            self._known.append(KnownYear(weekly, Rates(natural, effects), births))
        spawning = [self._biology.spawns(self._first + n) for n in range(model.steps)]
        self._spawned = Tagged(self._biology, self._known, np.flatnonzero(spawning))

    def spawned_in(self, share: Cells) -> Cells:
        """The g m⁻² in each cell that were spawned in this share of each cell. A forward pass."""
        return self._spawned.biomass(jnp.asarray(share))

    def from_the_start(self) -> Cells:
        """The g m⁻² in each cell that have lived since the run's start."""
        first = Tagged(self._biology, self._known, -1 - np.arange(self._p.age_classes))
        return first.biomass(jnp.asarray(np.zeros(self._grid.n_cells)))

    def origins(self, region: Cells) -> Cells:
        """The tonnes in a region that were spawned in each cell. A reverse pass."""
        return self._spawned.origins(self._in(region))

    def catch_effect(
        self, region: Cells, selection: Selection, season: Float[np.ndarray, " week"]
    ) -> Float[np.ndarray, "earlier cell"]:
        """The change in a region's tonnes for a tonne caught in each cell, 0, 1, ... years earlier.

        A reverse pass through spawning too. It is NaN where there is not a tonne to catch.
        """
        catches = CellCatches(jnp.asarray(np.zeros(self._grid.n_cells)), jnp.asarray(season))
        fished = jax.device_put(Fished(self._p, self._grid.area, selection, catches))
        of_end = jax.tree.map(np.zeros_like, real_part(self._starts[self._years[-1]]))
        in_season = np.roll(season, -self._first) > 0
        effects = np.zeros((len(self._followed), self._grid.n_cells))
        for effect, year in zip(effects, reversed(self._followed), strict=True):
            weeks, states = self._weeks[year], [self._starts[year]]
            for row in range(STEPS_PER_YEAR - 1):
                states.append(_week(self._counted, states[-1], weeks, row)[0])
            of_biomass = self._in(region * (year == self._years[-1]))
            for row in reversed(range(STEPS_PER_YEAR)):
                of_end, part, stock = _week_back(
                    fished, states.pop(), weeks, row, of_end, of_biomass
                )
                effect += np.where(in_season[row] & (np.asarray(stock) < 1), np.nan, part)
        return effects

    def _in(self, region: Cells) -> Array:
        return jnp.asarray(region * self._grid.area / GRAMS_PER_TONNE)
