"""KRILLPODYM (Green et al. 2023) as a biology of the engine. Its cohorts carry numbers per m²."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from krillpodym_jax.biology.effects import (
    Effects,
    Surroundings,
    effects_of,
    process_inputs,
    scaled_habitats,
)
from krillpodym_jax.biology.habitats import HABITATS, Ocean, habitat, habitat_inputs
from krillpodym_jax.biology.life_history import habitat_multiplier
from krillpodym_jax.biology.parameters import STAGES, Parameters
from krillpodym_jax.biology.processes import Census, Process
from krillpodym_jax.core.clock import STEPS_PER_YEAR, season_share
from krillpodym_jax.engine.backends.schedule import Hazard
from krillpodym_jax.engine.biology import Input, Rates, Start
from krillpodym_jax.engine.reaction import Groups, Reacting
from krillpodym_jax.engine.state import AgeStructure, State

JUVENILES, ADULTS = STAGES.index("juveniles"), STAGES.index("adults")
_MARGIN = 0.01  # in a hazard, for its rounding


class Conditions(NamedTuple):
    """What one step's ocean means to krill."""

    multiplier: Float[Array, "stage cell"]  # f(H), on each stage's mortality
    spawning: Float[Array, " cell"]  # Hs
    season: Float[Array, ""]  # the share of the step within the spawning season
    seen: Surroundings | None = None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Krillpodym(Reacting):
    """Habitat-scaled mortality and Beverton–Holt spawning, and any added processes."""

    parameters: Parameters

    @property
    def structure(self) -> AgeStructure:
        p = self.parameters
        return AgeStructure(p.age_classes, p.young_larvae_last_class, keeps_oldest=True)

    def inputs(self, available: Collection[str]) -> dict[str, Input]:
        return habitat_inputs(available, self.parameters) | process_inputs(self.parameters)

    def live_at_start(self) -> np.ndarray:
        return np.ones(self.parameters.age_classes, bool)

    def spawns(self, step: int) -> bool:
        return self._season(step) > 0

    def start(self, n_cells: int) -> Start:
        p = self.parameters
        return Start({"numbers": jnp.full((n_cells, p.age_classes), p.initial_density, float)})

    def habitats(self, ocean: Ocean, week: Array) -> tuple[dict[str, Array], Surroundings | None]:
        """The six habitats, before the krill or the year scale them, and what processes keep."""
        paper = {name: habitat(name, ocean, self.parameters) for name in HABITATS}
        return scaled_habitats(self.parameters, paper, ocean, week)

    def conditions(self, ocean: Ocean, week: Array) -> Conditions:
        habitats, seen = self.habitats(ocean, week)
        multiplier = habitat_multiplier(jnp.stack([habitats[s] for s in STAGES]), self.parameters)
        for stage, factor in seen.mortality.items() if seen else ():
            multiplier = multiplier.at[STAGES.index(stage)].multiply(factor)
        season = jnp.array([self._season(n) for n in range(STEPS_PER_YEAR)])[week]
        return Conditions(multiplier, habitats["spawning"], season, seen)

    def rates(self, conditions: Conditions, step: Array, census: Census) -> Rates:
        """Each class dies at its mortality m times its stage's f(H). Then the processes act."""
        natural = Hazard(conditions.multiplier, self.mortality_table().T)
        return Rates(natural, self.effects(conditions, step, census), self._is_adult())

    def births(
        self, conditions: Conditions, rates: Any, adults: Float[Array, " cell"]
    ) -> Float[Array, " cell"]:
        """New larvae per m², from the adults that are left after those rates."""
        return rates.effects.spawning * self.larvae(adults, conditions)

    def processes(self, step: Array) -> tuple[Process, ...]:
        """Those that act in a step."""
        return tuple(self.parameters.processes)

    def repeats_from(self, step: int) -> bool:
        """Whether the year from this step can stand for all years, in an equilibrium.

        For a process that reads the year it does: the equilibrium is that of this first year.
        """
        return True

    def effects(self, conditions: Conditions, step: Array, census: Census) -> Effects:
        processes, n_cells = self.processes(step), len(conditions.spawning)
        return effects_of(processes, self.parameters, conditions.seen, step, census, n_cells)

    def record_week(
        self, moved: Census, survivors: Any, effects: Effects, left: Groups, births: Array
    ) -> Any:
        """The step's record. `survivors` of the paper's deaths are None if no process read them."""
        return None

    def mortality_table(self) -> Float[Array, "classes 5"]:
        """Each class's mortality m, in the column of its stage."""
        return self._in_stage() * self._class_mortality()[:, None]

    def is_lethal(self, conditions: Conditions) -> Bool[Array, " cell"]:
        """Where nothing is born, and every class's survival is below the least floating number."""
        mortality = self._class_mortality()[:, None]
        least = jnp.min(jnp.where(self._in_stage() > 0, mortality, jnp.inf), axis=0)
        hazard = jnp.min(conditions.multiplier * least[:, None], axis=0)
        born = self.parameters.recruitment(jnp.zeros_like(hazard), self.parameters)
        barren = (born == 0) & jnp.isfinite(conditions.spawning)
        return barren & (hazard > _MARGIN - np.log(jnp.finfo(hazard.dtype).tiny))

    def larvae(
        self, adults: Float[Array, " cell"], conditions: Conditions
    ) -> Float[Array, " cell"]:
        p = self.parameters
        return conditions.season * conditions.spawning * p.recruitment(adults, p)

    def class_lengths(self) -> Float[Array, " classes"]:
        """Each class's length in mm."""
        p = self.parameters
        return p.length(jnp.asarray(p.class_ages), p)

    def class_weights(self) -> Float[Array, " classes"]:
        """Each class's wet weight in g."""
        return self.parameters.weight(self.class_lengths(), self.parameters)

    def stage_table(self) -> Float[Array, "classes 10"]:
        """What one krill of each class adds to each stage's numbers, and then to its biomass."""
        stages = self._in_stage()
        return jnp.hstack([stages, stages * self.class_weights()[:, None]])

    def by_stage(self, state: State) -> tuple[Float[Array, "cell 5"], Float[Array, "cell 5"]]:
        """Each stage's numbers per m² and biomass in g m⁻², in the order of `STAGES`."""
        both = state.total("numbers", self.stage_table())
        return both[:, : len(STAGES)], both[:, len(STAGES) :]

    def postlarval_table(self) -> Float[Array, "classes 2"]:
        """What one krill of each class adds to the post-larval numbers, and to their biomass."""
        is_postlarval = self._in_stage()[:, JUVENILES:].sum(axis=1)
        return jnp.stack([is_postlarval, is_postlarval * self.class_weights()], axis=1)

    def postlarval_density(self, state: State) -> Float[Array, " cell"]:
        """Juveniles and adults per m²."""
        return state.total("numbers", self.postlarval_table()[:, 0])

    def postlarval_biomass(self, state: State) -> Float[Array, " cell"]:
        """Juveniles and adults in g m⁻²."""
        return state.total("numbers", self.postlarval_table()[:, 1])

    def _class_mortality(self) -> Float[Array, " classes"]:
        p = self.parameters
        return p.mortality(jnp.asarray(p.class_ages), p)

    def _is_adult(self) -> Float[Array, " classes"]:
        return self._in_stage()[:, ADULTS]

    def _in_stage(self) -> Float[Array, "classes 5"]:
        return jnp.asarray(np.eye(len(STAGES))[self.parameters.class_stages])

    def _season(self, step: int) -> float:
        p = self.parameters
        return season_share(step, p.spawning_first_day, p.spawning_last_day)
