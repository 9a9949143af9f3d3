"""KRILLPODYM with a fishery: catches in tonnes, fishing mortality, and selection by length."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from krillpodym_jax.biology.effects import Effects
from krillpodym_jax.biology.krillpodym import Krillpodym
from krillpodym_jax.biology.processes import Cell, Deaths, Process, Removal
from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.core.thresholds import at_least
from krillpodym_jax.engine.backends.xla import dot, stored
from krillpodym_jax.engine.biology import Census, census_of
from krillpodym_jax.engine.reaction import Groups
from krillpodym_jax.engine.state import Cohorts

GRAMS_PER_TONNE = 1e6
# Less than this many tonnes is no stock at all, which keeps catch / stock and its gradient finite.
_LEAST_STOCK = 1e-6


class Selection(NamedTuple):
    """The share of each length that a net keeps: a logistic curve, or a knife edge at range 0."""

    length: ArrayLike = 35.0  # mm; half are kept
    range: ArrayLike = 5.0  # mm, between the lengths at which a quarter and three quarters are

    def of(self, lengths: Float[Array, " classes"]) -> Float[Array, " classes"]:
        return at_least(lengths, self.length, self.range / jnp.log(9.0))


class Harvest(NamedTuple):
    """One step's catches."""

    rate: Float[Array, " cell"]  # the share of the selectable biomass that is taken
    landed: Any = None  # tonnes, by ground
    shortfall: Any = None
    closed: Any = None  # the part of the shortfall that lay in a ground's closed part
    # These tell where the tonnes came from: a ground's are its rate × its share × `served`.
    ground_rate: Any = None
    served: Any = None  # the stock of each cell, scaled down where more than all of it is wanted
    point_landed: Any = None


class Catches(NamedTuple):
    """Tonnes to take in each step: from whole grounds, and at points, which count towards one.

    Row 0 is `first_step`. The rows come round every `period` steps, and there is no catch in a
    step that has none.
    """

    first_step: Int[Array, ""]
    period: Int[Array, ""]
    grounds: Float[Array, "ground cell"]  # the share of each cell that is in a ground, and open
    tonnes: Float[Array, "step ground"]
    point_tonnes: Float[Array, "step point"]
    point_cell: Int[Array, "step point"]
    point_ground: Int[Array, "step point"]
    # The share of each cell that is in a ground and closed, if the catch of that part is lost.
    shut: Float[Array, "ground cell"] | None = None

    def harvest(self, step: Int[Array, ""], stock: Float[Array, " cell"]) -> Harvest:
        """A ground is fished at one rate throughout, so its catch follows its selectable stock."""
        row = (step - self.first_step) % self.period
        within, row = row < len(self.tonnes), jnp.minimum(row, len(self.tonnes) - 1)
        wanted, at_points = self.tonnes[row] * within, self.point_tonnes[row] * within
        cell, ground = self.point_cell[row], self.point_ground[row]

        on_grounds, closed = dot(self.grounds, stock), jnp.zeros_like(wanted)
        if self.shut is not None:
            beyond_reach = dot(self.shut, stock)
            closed = wanted * _rate(beyond_reach, beyond_reach + on_grounds)
            wanted -= closed
        rate, point_rate = _rate(wanted, on_grounds), _rate(at_points, stock[cell])
        demand = dot(rate, self.grounds).at[cell].add(point_rate)
        # Where catches overlap and together want more than there is, all are cut alike.
        unmet = stock * (1 - 1 / jnp.maximum(demand, 1))
        cut, point_cut = rate * dot(self.grounds, unmet), point_rate * unmet[cell]
        point_landed = point_rate * stock[cell] - point_cut
        landed = (rate * on_grounds - cut).at[ground].add(point_landed)
        shortfall = _beyond(wanted, on_grounds) + cut + closed
        shortfall = shortfall.at[ground].add(_beyond(at_points, stock[cell]) + point_cut)
        taken = jnp.minimum(demand, 1)
        return Harvest(taken, landed, shortfall, closed, rate, stock - unmet, point_landed)


class CellCatches(NamedTuple):
    """A year's catch in every cell. At zero, its gradient is the effect of a tonne."""

    tonnes: Float[Array, " cell"]
    season: Float[Array, " week"]  # each week's share of the catch

    def harvest(self, step: Int[Array, ""], stock: Float[Array, " cell"]) -> Harvest:
        return Harvest(_rate(self.tonnes * self.season[step % STEPS_PER_YEAR], stock))


def _rate(tonnes: Array, stock: Array) -> Array:
    present = stock > _LEAST_STOCK
    return jnp.where(present, jnp.minimum(tonnes / jnp.where(present, stock, 1), 1), 0)


def _beyond(tonnes: Array, stock: Array) -> Array:
    return jnp.where(stock > _LEAST_STOCK, jnp.maximum(tonnes - stock, 0), tonnes)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Fished(Krillpodym):
    """KRILLPODYM with one more process, whose data are arrays: the catches and fishing mortality.

    Its record has, for each cell, `births`, `natural_deaths` and `caught` per m², and `catch` and
    the selectable `stock` before it in tonnes; and the fields of `Harvest`.
    """

    # JAX rebuilds a pytree around placeholders too, which shaped annotations would reject.
    area: Any  # (cell,), in m²
    selection: Selection
    catches: Catches | CellCatches | None = None
    mortality: Any = None  # (week, cell), in year⁻¹; one row if it has no seasons
    first_step: Any = 0  # nothing is taken before it

    def repeats_from(self, step: int) -> bool:
        period = getattr(self.catches, "period", STEPS_PER_YEAR)
        return bool(self.first_step <= step and period == STEPS_PER_YEAR)

    def processes(self, step: Array) -> tuple[Process, ...]:
        def fishing(cell: Cell, p: Any) -> list[Removal | Deaths]:
            selected, begun = self.selection.of(cell.length), step >= self.first_step
            stock = cell.total(selected * cell.weight) * self.area / GRAMS_PER_TONNE
            harvest = Harvest(jnp.zeros_like(stock))
            if self.catches is not None:
                harvest = jax.tree.map(lambda x: x * begun, self.catches.harvest(step, stock))
            record = harvest._asdict() | {"stock": stock}
            record["harvested"] = record.pop("rate") * stock  # the catch but for that of mortality
            taken = Removal(harvest.rate, selected, record)
            if self.mortality is None:
                return [taken]
            return [taken, Deaths(self.mortality[step % len(self.mortality)] * begun, selected)]

        return Process(fishing, {}), *super().processes(step)

    def record_week(
        self, moved: Census, survivors: Any, effects: Effects, left: Groups, births: Array
    ) -> Any:
        rate, selected, record = effects.removals[0]

        def caught(cohorts: Cohorts) -> Cohorts:  # fishing comes first among the processes
            by_slot = stored(cohorts.select(selected))
            share = stored(rate)[:, None] * by_slot
            if self.mortality is not None:
                share += (share - 1) * jnp.expm1(stored(-effects.rate[0])[:, None] * by_slot)
            return cohorts.map(lambda x: x * share)

        taken, weights = census_of(tuple(map(caught, survivors))), self.class_weights()
        each = jnp.ones_like(weights)
        return record | {
            "births": births,
            "natural_deaths": moved(each) - census_of(left)(each) - taken(each),
            "caught": taken(each),
            "catch": taken(weights) * self.area / GRAMS_PER_TONNE,
            "postlarval_catch": taken(self.postlarval_table()[:, 1]) * self.area / GRAMS_PER_TONNE,
        }
