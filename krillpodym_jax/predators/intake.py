"""What predators eat, and KRILLPODYM under a change in their demand.

A ground is where one predator feeds. As a fleet does, it takes the same share of the post-larvae
throughout. Its intake is its demand × D/(D + k), where D is the ground's mean density.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from krillpodym_jax.biology.krillpodym import JUVENILES, Conditions, Krillpodym
from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.engine.biology import Census, Effects, Removal
from krillpodym_jax.engine.reaction import Groups
from krillpodym_jax.fishing.harvest import GRAMS_PER_TONNE, Fished, Selection

ByGround = Float[Array, " ground"]


class Demand(NamedTuple):
    """Tonnes that would be eaten of unlimited krill, with straight lines between the years."""

    years: Float[Array, " year"]
    tonnes: Float[Array, "year week ground"]
    today: Float[Array, "week ground"]
    scale_years: Float[Array, " knot"]
    scale: Float[Array, "predator knot"]  # a factor on the tonnes, but not on today's
    predator: Int[Array, " ground"]
    half_stock: ByGround  # the tonnes of krill at which half of the demand is met: k × sea area
    # Each entry is the share of a cell that is in a ground.
    ground: Int[Array, " entry"]
    cell: Int[Array, " entry"]
    share: Float[Array, " entry"]

    def at(self, step: Any) -> tuple[ByGround, ByGround]:
        """A step's demand, and what today's would be."""
        year, week = divmod(step, STEPS_PER_YEAR)
        scale = _between(self.scale.T, self.scale_years, (step + 0.5) / STEPS_PER_YEAR)
        tonnes = _between(self.tonnes[:, week], self.years, year)
        return scale[self.predator] * tonnes, self.today[week]

    def stock(self, by_cell: Float[Array, " cell"]) -> ByGround:
        return jax.ops.segment_sum(self.share * by_cell[self.cell], self.ground, len(self.predator))

    def change(self, step: Any, stock: Float[Array, " cell"]) -> Float[Array, " cell"]:
        """The share of each cell's tonnes that is eaten beyond what today's predators eat."""
        now, today = self.at(step)
        rate = (now - today) / (self.stock(stock) + self.half_stock)
        return jax.ops.segment_sum(rate[self.ground] * self.share, self.cell, len(stock))


def _between(rows: Array, years: Float[Array, " year"], year: Any) -> Array:
    if len(years) == 1:
        return rows[0]
    place = jnp.interp(year, years, jnp.arange(len(years), dtype=years.dtype))
    before = jnp.floor(place).astype(jnp.int32)
    after = jnp.minimum(before + 1, len(years) - 1)
    return rows[before] + (place - before) * (rows[after] - rows[before])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Preyed(Fished):
    """Today's predators are in the natural mortality, so only the change from them is removed.

    It is taken from what any fishing leaves. The record has, in each cell's tonnes, the `prey`
    before that, the `predation`, and the prey that was `within_reach` of the change.
    """

    predators: Any = None  # a `Demand`

    @classmethod
    def of(cls, biology: Krillpodym, area: Any, predators: Demand) -> "Preyed":
        if not isinstance(biology, Fished):
            biology = Fished(biology.parameters, jnp.asarray(area), Selection())
        fields: dict[str, Any] = vars(biology) | {"predators": predators}
        return cls(**fields)

    def effects(self, conditions: Conditions, step: Array, census: Census) -> Effects:
        effects, (is_prey, grams) = (
            super().effects(conditions, step, census),
            self.postlarval_table().T,
        )
        prey = census(grams) * self.area / GRAMS_PER_TONNE
        wanted = self.predators.change(step, prey)
        # Fewer predators can spare no more than would have died in the hardiest class.
        mortality = jnp.where(self._in_stage() > 0, self.mortality_table(), jnp.inf).min(axis=0)
        hazard = (conditions.multiplier * mortality[:, None])[JUVENILES:].min(axis=0)
        share = jnp.clip(wanted, -hazard, 1)
        met = jnp.where(share == wanted, 1, share / jnp.where(share == wanted, 1, wanted))
        removal = Removal(share, is_prey, {"prey": prey, "met": met})
        return effects._replace(removals=(*effects.removals, removal))

    def record_week(
        self, moved: Census, survivors: Any, effects: Effects, left: Groups, births: Array
    ) -> Any:
        record = super().record_week(moved, survivors, effects, left, births)
        share, _, seen = effects.removals[-1]
        uncaught = seen["prey"] - record["postlarval_catch"]
        own = {"predation": share * uncaught, "within_reach": seen["met"] * uncaught}
        return record | own | {"prey": seen["prey"]}
