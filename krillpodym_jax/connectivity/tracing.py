"""The forward and reverse passes behind `sources`.

Each is one compiled year, called from the host for year after year. So a run of any length
compiles two widths of state, and a reverse pass holds one state for each year that it covers.
"""

from dataclasses import replace
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from krillpodym_jax.biology.krillpodym import JUVENILES, Krillpodym
from krillpodym_jax.biology.parameters import STAGES
from krillpodym_jax.connectivity.tagged import Counted, Tagged
from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.engine.backends.xla import dot_when, filled, real_part
from krillpodym_jax.engine.slots import slots_by_year
from krillpodym_jax.engine.state import (
    State,
    initial_state,
    merge_oldest,
    state_from_classes,
    with_slots,
)
from krillpodym_jax.fishing.harvest import GRAMS_PER_TONNE, CellCatches, Fished, Selection
from krillpodym_jax.model.differentiable import Model
from krillpodym_jax.solve.scan import rollout

Cells = Float[np.ndarray, " cell"]


@jax.jit
def _year(biology: Krillpodym, state: State, weeks: Any, last: Array) -> tuple[State, Array, Any]:
    """The state a year on, the year's mean post-larval g m⁻² if it is the last, and its records."""
    postlarval = biology.stage_table()[:, len(STAGES) + JUVENILES :].sum(axis=1)

    def observe(_: Any, state: State, record: Any) -> Any:
        surface = state.surface
        return dot_when(last, surface.amounts["numbers"], surface.select(postlarval)), record

    state, (biomass, records) = rollout(biology, state, weeks, observe=observe)
    return state, biomass.mean(axis=0), records


@jax.jit
def _year_back(
    biology: Tagged | Fished, state: State, weeks: Any, last: Array, of_end: Any, of_biomass: Array
) -> tuple[Any, Array, Array | None]:
    """One year of the adjoint, from the cotangents of its last state and of its biomass.

    Returns those of its first state and of each cell's tag or catch, and a fished year's
    selectable stock in each step.
    """
    catches: Any = getattr(biology, "catches", None)

    def year(amounts: Any, value: Array) -> Any:
        change = {"catches": catches._replace(tonnes=value)} if catches else {"tag": value}
        end, biomass, records = _year(
            replace(biology, **change), filled(amounts, state), weeks, last
        )
        return (real_part(end), biomass), records["stock"] if catches else None

    value = biology.tag if isinstance(biology, Tagged) else catches.tonnes
    _, pull_back, stock = jax.vjp(year, real_part(state), value, has_aux=True)
    earlier, of_value = pull_back((of_end, of_biomass))
    return earlier, of_value, stock


@partial(jax.jit, static_argnames="slots")
def _narrowed(biology: Krillpodym, state: State, slots: int) -> State:
    return with_slots(merge_oldest(state, biology.structure), slots)


@partial(jax.jit, static_argnames=("n_cells", "step", "slots", "empty"))
def _start(biology: Krillpodym, n_cells: int, step: int, slots: int, empty: bool) -> State:
    if not empty:
        return initial_state(biology, n_cells, step, slots)
    none = np.zeros(biology.structure.classes, bool)
    amounts = biology.start(n_cells).amounts
    return state_from_classes(amounts, None, none, biology.structure, step, slots)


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
        self._narrow = max(needed[-followed:])
        self._slots = [
            self._narrow if max(needed[year:]) <= self._narrow else max(needed)
            for year in self._years
        ]
        # A repeated year has the same inputs from its second time on.
        weeks = cache(lambda year: model.weeks(year=year)[0])
        self._weeks = [weeks(min(year, 1) if repeats else year) for year in self._years]

        self._whole: list[Any] = []
        self._starts: dict[int, State] = {}
        state, counted = self._start(empty=False), Counted(self._p)
        for year in self._years:
            state = self._fitted(state, self._slots[year])
            if year in self._followed:
                self._starts[year] = state
            state, biomass, record = _year(counted, state, *self._inputs(year))
            self._whole.append(jax.tree.map(partial(jnp.roll, shift=self._first, axis=0), record))
        self.biomass: Cells = np.asarray(biomass, float)

    def spawned_in(self, share: Cells) -> Cells:
        """The g m⁻² in each cell that were spawned in this share of each cell. A forward pass."""
        state, tag = self._start(empty=True), jnp.asarray(share)
        for year in self._years:
            state, biomass, _ = _year(self._tagged(year, tag), state, *self._inputs(year))
        return np.asarray(biomass, float)

    def from_the_start(self) -> Cells:
        """The g m⁻² in each cell that have lived since the run's start."""
        state, tag = self._start(empty=False), jnp.asarray(np.zeros(self._grid.n_cells))
        for year in self._years:
            state = self._fitted(state, self._slots[year])
            state, biomass, _ = _year(self._tagged(year, tag), state, *self._inputs(year))
        return np.asarray(biomass, float)

    def origins(self, region: Cells) -> Cells:
        """The tonnes in a region that were spawned in each cell. A reverse pass."""
        tag = jnp.asarray(np.zeros(self._grid.n_cells))
        starts = [self._start(empty=True)]
        nothing = real_part(starts[0])  # the pass is linear, so it needs only the cohorts' ages
        for year in self._years[:-1]:
            state = _year(self._tagged(year, tag), starts[-1], *self._inputs(year))[0]
            starts.append(filled(nothing, state))
        of_end, tonnes = nothing, np.zeros(self._grid.n_cells)
        for year in reversed(self._years):
            of_end, part, _ = _year_back(
                self._tagged(year, tag), starts[year], *self._inputs(year), of_end, self._in(region)
            )
            tonnes += np.asarray(part)
        return tonnes

    def catch_effect(
        self, region: Cells, selection: Selection, season: Float[np.ndarray, " week"]
    ) -> Float[np.ndarray, "earlier cell"]:
        """The change in a region's tonnes for a tonne caught in each cell, 0, 1, ... years earlier.

        A reverse pass through spawning too. It is NaN where there is not a tonne to catch.
        """
        catches = CellCatches(jnp.asarray(np.zeros(self._grid.n_cells)), jnp.asarray(season))
        fished = Fished(self._p, jnp.asarray(self._grid.area), selection, catches)
        of_end, effects = jax.tree.map(jnp.zeros_like, real_part(self._starts[self._years[-1]])), []
        in_season = np.roll(season, -self._first) > 0
        for year in reversed(self._followed):
            of_end, effect, stock = _year_back(
                fished, self._starts[year], *self._inputs(year), of_end, self._in(region)
            )
            enough = np.asarray(stock)[in_season].min(axis=0) >= 1
            effects.append(np.where(enough, np.asarray(effect, float), np.nan))
        return np.array(effects)

    def _in(self, region: Cells) -> Array:
        return jnp.asarray(region * self._grid.area / GRAMS_PER_TONNE)

    def _inputs(self, year: int) -> tuple[Any, Any]:
        return self._weeks[year], np.asarray(year == self._years[-1])

    def _tagged(self, year: int, tag: Array) -> Tagged:
        return Tagged(self._p, self._whole[year], tag)

    def _start(self, empty: bool) -> State:
        slots = self._narrow if empty else self._slots[0]
        return _start(Krillpodym(self._p), self._grid.n_cells, self._first, slots, empty)

    def _fitted(self, state: State, slots: int) -> State:
        fits = slots == len(state.surface.age)
        return state if fits else _narrowed(Krillpodym(self._p), state, slots)
