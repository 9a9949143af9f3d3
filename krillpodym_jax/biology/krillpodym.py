"""KRILLPODYM (Green et al. 2023) as a biology of the engine. Its cohorts carry numbers per m²."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float

from krillpodym_jax.biology.habitats import Ocean, habitat, habitat_inputs
from krillpodym_jax.biology.life_history import habitat_multiplier
from krillpodym_jax.biology.parameters import STAGES, Parameters
from krillpodym_jax.core.biology import Input, Reaction, Start
from krillpodym_jax.core.clock import STEPS_PER_YEAR, season_share
from krillpodym_jax.core.kernels import VECTOR_LANES, WORTH_KEEPING, dot, dot_when, stored
from krillpodym_jax.core.state import AgeStructure, Cohorts, State

JUVENILES, ADULTS = STAGES.index("juveniles"), STAGES.index("adults")


class Conditions(NamedTuple):
    """What one step's ocean means to krill."""

    multiplier: Float[Array, "stage cell"]  # f(H), on each stage's mortality
    spawning: Float[Array, " cell"]  # Hs
    season: Float[Array, ""]  # the share of the step within the spawning season


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Krillpodym:
    """Habitat-scaled mortality and Beverton–Holt spawning."""

    parameters: Parameters

    @property
    def structure(self) -> AgeStructure:
        p = self.parameters
        return AgeStructure(p.age_classes, p.young_larvae_last_class, keeps_oldest=True)

    def inputs(self, available: Collection[str]) -> dict[str, Input]:
        return habitat_inputs(available, self.parameters)

    def live_at_start(self) -> np.ndarray:
        return np.ones(self.parameters.age_classes, bool)

    def spawns(self, step: int) -> bool:
        return self._season(step) > 0

    def start(self, n_cells: int) -> Start:
        p = self.parameters
        return Start({"numbers": jnp.full((n_cells, p.age_classes), p.initial_density, float)})

    def conditions(self, ocean: Ocean, week: Array) -> Conditions:
        p = self.parameters
        habitats = jnp.stack([habitat(stage, ocean, p) for stage in STAGES])
        season = jnp.array([self._season(n) for n in range(STEPS_PER_YEAR)])[week]
        return Conditions(habitat_multiplier(habitats, p), habitat("spawning", ocean, p), season)

    def react(self, state: State, conditions: Conditions) -> Reaction:
        survivors = self.survive(state, conditions)
        return Reaction(survivors, {"numbers": self.spawn(survivors, conditions)})

    def survive(self, state: State, conditions: Conditions) -> tuple[Cohorts, ...]:
        """Each cohort times exp(−m f(H)), for its class's mortality and its stage's habitat."""
        p = self.parameters
        by_stage = self._stage_table() * p.mortality(jnp.asarray(p.class_ages), p)[:, None]

        def survivors(cohorts: Cohorts) -> Cohorts:
            mortality = cohorts.select(by_stage).T
            return cohorts.map(lambda x: _surviving(x, conditions.multiplier, mortality))

        return tuple(survivors(cohorts) for cohorts in state.cohorts)

    def spawn(self, groups: tuple[Cohorts, ...], conditions: Conditions) -> Float[Array, " cell"]:
        """New larvae per m², from the adults among these cohorts."""
        p, is_adult = self.parameters, self._stage_table()[:, ADULTS]
        _, surface = groups
        in_season = conditions.season > 0
        adults = dot_when(in_season, surface.amounts["numbers"], surface.select(is_adult))
        adults = checkpoint_name(adults, WORTH_KEEPING)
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
        stages = self._stage_table()
        return jnp.hstack([stages, stages * self.class_weights()[:, None]])

    def by_stage(self, state: State) -> tuple[Float[Array, "cell 5"], Float[Array, "cell 5"]]:
        """Each stage's numbers per m² and biomass in g m⁻², in the order of `STAGES`."""
        both = state.total("numbers", self.stage_table())
        return both[:, : len(STAGES)], both[:, len(STAGES) :]

    def postlarval_density(self, state: State) -> Float[Array, " cell"]:
        """Juveniles and adults per m²."""
        return state.total("numbers", self._stage_table()[:, JUVENILES:].sum(axis=1))

    def postlarval_biomass(self, state: State) -> Float[Array, " cell"]:
        """Juveniles and adults in g m⁻²."""
        is_postlarval = self._stage_table()[:, JUVENILES:].sum(axis=1)
        return state.total("numbers", is_postlarval * self.class_weights())

    def _stage_table(self) -> Float[Array, "classes 5"]:
        return jnp.asarray(np.eye(len(STAGES))[self.parameters.class_stages])

    def _season(self, step: int) -> float:
        p = self.parameters
        return season_share(step, p.spawning_first_day, p.spawning_last_day)


@jax.custom_jvp
def _surviving(x: Array, multiplier: Array, mortality: Array) -> Array:
    """x exp(−Σ over stages of f m), for x (cell, slot), f (stage, cell) and m (stage, slot)."""
    return x * _survival(multiplier, mortality)


def _survival(multiplier: Array, mortality: Array) -> Array:
    # The sum is written out term by term so that it fuses with the transport before it.
    if mortality.shape[1] > VECTOR_LANES:
        pairs = zip(multiplier, stored(-mortality), strict=True)
        return jnp.exp(sum(f[:, None] * m for f, m in pairs))
    # Too few slots to fill a vector: run along the cells instead.
    return stored(jnp.exp(dot(stored(-mortality.T), multiplier))).T


@_surviving.defjvp
def _surviving_tangent(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # As products, the reverse pass reads the state twice and not once for each stage.
    (x, multiplier, mortality), (dx, d_multiplier, d_mortality) = primals, tangents
    d_hazard = dot(stored(d_multiplier.T), mortality) + dot(multiplier.T, stored(d_mortality))
    return _surviving(*primals), (dx - x * d_hazard) * _survival(multiplier, mortality)
