"""Food competition (Ryabov et al. 2017) as a biology of the engine.

Its cohorts carry numbers and mg of dry biomass per m³, and they graze two local pools.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from krillpodym_jax.core.clock import DAYS_PER_STEP, DAYS_PER_YEAR, STEPS_PER_YEAR
from krillpodym_jax.cycles import energetics
from krillpodym_jax.cycles.parameters import CycleParameters
from krillpodym_jax.engine.backends.xla import dot
from krillpodym_jax.engine.biology import Input, Reaction, Start
from krillpodym_jax.engine.state import AgeStructure, State

STAGES = ("embryos", "larvae", "juveniles", "adults")
FOUNDERS_CLASS, FOUNDERS_LENGTH = 2 * STEPS_PER_YEAR, 40.0  # mm
_TRACE = 1e-15  # krill per m³; far fewer than these count as eggs, so that none weighs 0/0
_LEAST_CAPACITY = 1e-3  # mg C m⁻³


class Food(NamedTuple):
    """The two pools, or their carrying capacities, in mg C m⁻³."""

    phytoplankton: Float[Array, "*cell"]
    ice_algae: Float[Array, "*cell"]


class Conditions(NamedTuple):
    """What one step's ocean means to krill."""

    capacity: Food
    mortality: Float[Array, "*cell"]  # per year, on top of the paper's


class Record(NamedTuple):
    """Means over one step."""

    larval_starvation: Float[Array, "*cell"]  # mortality per year
    juvenile_starvation: Float[Array, "*cell"]
    grazing: Float[Array, "*cell"]  # of phytoplankton by krill, mg C m⁻³ day⁻¹


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FoodCompetition:
    """Growth, spawning and starvation that all follow from the food which krill leave."""

    parameters: CycleParameters

    @property
    def structure(self) -> AgeStructure:
        p = self.parameters
        return AgeStructure(p.age_classes, int(p.embryo_days / DAYS_PER_STEP), keeps_oldest=False)

    def inputs(self, available: Collection[str]) -> dict[str, Input]:
        return {
            "chlorophyll": Input("chlorophyll", STEPS_PER_YEAR),
            "ice": Input("ice_fraction"),
            "temperature": Input("temperature"),
        }

    def live_at_start(self) -> np.ndarray:
        return np.ones(self.parameters.age_classes, bool)

    def spawns(self, step: int) -> bool:
        return True  # food alone decides

    def start(self, n_cells: int) -> Start:
        p = self.parameters
        biomass = jnp.zeros((n_cells, p.age_classes)).at[:, FOUNDERS_CLASS].set(p.initial_biomass)
        numbers = biomass / energetics.dry_weight(FOUNDERS_LENGTH, p)
        food = Food(*jnp.full((2, n_cells), p.half_saturation, float))
        return Start({"numbers": numbers, "biomass": biomass}, food)

    def conditions(self, ocean: dict[str, Array], week: Array) -> Conditions:
        """These ties to an ocean are our own: the paper has one place, with constant capacities."""
        p = self.parameters
        capacity = Food(
            p.phytoplankton_capacity * ocean["chlorophyll"] / p.reference_chlorophyll,
            p.ice_algae_capacity * jnp.minimum(ocean["ice"] / p.reference_ice, 1),
        )
        return Conditions(capacity, p.warm_mortality * (ocean["temperature"] > p.warm_temperature))

    def react(self, state: State, conditions: Conditions) -> Reaction:
        p = self.parameters
        days, middles = DAYS_PER_STEP / p.substeps, (jnp.arange(p.substeps) + 0.5) / p.substeps
        capacity = jax.tree.map(lambda x: jnp.maximum(x, _LEAST_CAPACITY), conditions.capacity)
        hatching = jnp.exp(-p.embryo_mortality * days / DAYS_PER_YEAR)

        # The stages ride in the carry: sliced from a stack, they would stop the loops vectorising.
        def substep(carry: Any, gone: Array) -> tuple[Any, Record]:
            amounts, food, eggs, stages = carry
            day = (state.step % STEPS_PER_YEAR + gone) * DAYS_PER_STEP
            left, grazing = self.graze(amounts["biomass"], stages, food, capacity, day, days)
            seen = jax.tree.map(lambda before, after: (before + after) / 2, food, left)
            amounts, laid, starving = self.live(amounts, stages, seen, day, days)
            eggs = eggs * hatching + laid * jnp.sqrt(hatching)
            stages = self.stage_shares(age + gone + 1 / p.substeps)
            return (amounts, left, eggs, stages), Record(starving[0], starving[1], grazing)

        age, no_eggs = state.surface.age + 0.5, jnp.zeros_like(state.pools.phytoplankton)
        spared = jnp.exp(-conditions.mortality / STEPS_PER_YEAR)[:, None]
        deep, surface = (group.map(lambda x: x * spared) for group in state.cohorts)
        first = surface.amounts, state.pools, no_eggs, self.stage_shares(age + middles[0])
        (amounts, food, eggs, _), records = jax.lax.scan(substep, first, middles)
        # The deep classes hold nothing but embryos, which live on their yolk.
        deep = deep.map(lambda x: x * hatching**p.substeps)
        return Reaction(
            (deep, surface._replace(amounts=amounts)),
            {"numbers": eggs, "biomass": eggs * p.egg_weight},
            food,
            jax.tree.map(lambda x: x.mean(axis=0), records),
        )

    def graze(
        self, biomass: Array, stages: Any, food: Food, capacity: Food, day: Array, days: float
    ) -> tuple[Food, Float[Array, " cell"]]:
        """The food after one sub-step, and the rate at which krill took phytoplankton."""
        p, (_, larva, juvenile, adult) = self.parameters, stages
        larvae, postlarvae = dot(biomass, larva), dot(biomass, juvenile + adult)
        in_water, on_ice = energetics.larval_clearance(*food, p)
        older = energetics.postlarval_clearance(food.phytoplankton, day, p)
        cleared = p.larval_grazing * in_water * larvae + p.postlarval_grazing * older * postlarvae
        phytoplankton = energetics.food_after(
            food.phytoplankton,
            energetics.phytoplankton_growth(day, days, p),
            capacity.phytoplankton,
            p.phytoplankton_loss + cleared,
            p.phytoplankton_inflow,
            days,
        )
        ice_algae = energetics.food_after(
            food.ice_algae,
            energetics.ice_algae_growth(day, p),
            capacity.ice_algae,
            p.ice_algae_loss + p.ice_crowding * on_ice * larvae,
            p.ice_algae_inflow,
            days,
        )
        return Food(phytoplankton, ice_algae), cleared * (food.phytoplankton + phytoplankton) / 2

    def live(
        self, amounts: dict[str, Array], stages: Any, food: Food, day: Array, days: float
    ) -> tuple[dict[str, Array], Float[Array, " cell"], list[Array]]:
        """The cohorts after one sub-step, their eggs, and the larvae's and juveniles' starving."""
        p, (embryo, larva, juvenile, adult) = self.parameters, stages
        numbers, biomass = amounts["numbers"], amounts["biomass"]
        in_water, on_ice = energetics.larval_clearance(*food, p)
        larval_meal = in_water * food.phytoplankton + on_ice * food.ice_algae
        meal = energetics.postlarval_clearance(food.phytoplankton, day, p) * food.phytoplankton
        young, feeding = embryo + larva, 1 - embryo
        ingestion = larval_meal[:, None] * young + meal[:, None] * (1 - young)

        length = self.lengths(numbers, biomass)
        budget = energetics.energy_budget(length, ingestion, young, p)
        background = (
            p.embryo_mortality * embryo
            + p.larval_mortality * larva
            + p.juvenile_mortality * juvenile
            + p.adult_mortality * adult
        ) / DAYS_PER_YEAR
        mortality = background + feeding * budget.starvation
        after = {
            "numbers": numbers * jnp.exp(-days * mortality),
            "biomass": biomass * jnp.exp(days * (feeding * budget.growth - mortality)),
        }
        eggs = dot(biomass * budget.gonads * energetics.eggs_per_gonad(length, p), days * adult)
        starvation = [
            DAYS_PER_YEAR * dot(numbers * budget.starvation, stage) / (dot(numbers, stage) + _TRACE)
            for stage in (larva, juvenile)
        ]
        return after, eggs, starvation

    def stage_shares(self, weeks: Float[Array, " cohort"]) -> list[Float[Array, " cohort"]]:
        """The share in each of `STAGES` of cohorts of a mean age in weeks.

        A cohort was born over a week, so it takes a week to pass from one stage to the next.
        """
        p = self.parameters
        ends = p.embryo_days / DAYS_PER_YEAR, p.juvenile_age, p.adult_age
        fed, grown, adult = (jnp.clip(weeks + 0.5 - end * STEPS_PER_YEAR, 0, 1) for end in ends)
        return [1 - fed, fed - grown, grown - adult, adult]

    def lengths(self, numbers: Any, biomass: Any) -> Array:
        """The length in mm of a krill of each cohort's mean weight."""
        p = self.parameters
        weight = jnp.divide(biomass + _TRACE * p.egg_weight, numbers + _TRACE)
        return energetics.body_length(weight, p)

    def stage_table(self) -> Float[Array, "classes 4"]:
        """Each class's share in each of `STAGES`, between steps."""
        return jnp.stack(self.stage_shares(jnp.arange(self.parameters.age_classes) + 0.5), axis=1)

    def by_stage(self, state: State) -> tuple[Float[Array, "cell 4"], Float[Array, "cell 4"]]:
        """Each stage's numbers per m³ and dry biomass in mg m⁻³, in the order of `STAGES`."""
        table = self.stage_table()
        return state.total("numbers", table), state.total("biomass", table)

    def postlarval_density(self, state: State) -> Float[Array, " cell"]:
        """Juveniles and adults per m³."""
        return state.total("numbers", self.stage_table()[:, 2:].sum(axis=1))

    def postlarval_biomass(self, state: State) -> Float[Array, " cell"]:
        """Juveniles and adults in mg dry m⁻³."""
        return state.total("biomass", self.stage_table()[:, 2:].sum(axis=1))
