"""Our own additions to the paper's model. Parameter files name them, and none is on by default."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from krillpodym_jax.biology.corrections import corrections
from krillpodym_jax.biology.processes import Cell, Deaths, Habitat, Process, process
from krillpodym_jax.biology.year_classes import year_classes
from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.core.parameters import parameter

_SHELF, _ABYSS = 500.0, 4000.0  # m; the usual depths of the Antarctic shelf and of the open ocean
_POSTLARVAE = ("juveniles", "adults")


def _depth(cell: Cell) -> Float[Array, " cell"]:
    return jnp.fmin(jnp.fmax(cell.depth, _SHELF), _ABYSS)


@process(
    offshore_spawning=parameter(0.0, "1", -4, 6, "Power of depth by which spawning rises offshore"),
    offshore_deaths=parameter(1.0, "year-1", 0, 50, "Late larvae's deaths for an e-fold of depth"),
)
def depth(cell: Cell, p: Any) -> list[Deaths | Habitat]:
    """Sinking eggs need deep water, and larvae winter best over the shelf."""
    depth = _depth(cell)
    return [
        Habitat("spawning", (depth / _ABYSS) ** p.offshore_spawning),
        Deaths(p.offshore_deaths * jnp.log(depth / _SHELF), cell.stage("late_larvae")),
    ]


@process(
    crowding_deaths=parameter(0.2, "year-1", 0, 10, "Post-larval deaths for an e-fold of density"),
    crowding_density=parameter(30.0, "m-2", 1e-3, 1e5, "Density above which post-larvae crowd"),
)
def crowding(cell: Cell, p: Any) -> Deaths:
    """Competition, or predators that gather where krill are dense."""
    crowd = jnp.log1p(jnp.maximum(cell.density(*_POSTLARVAE), 0) / p.crowding_density)
    return Deaths(p.crowding_deaths * crowd, cell.stage(*_POSTLARVAE))


@process(
    hunger_deaths=parameter(0.3, "year-1", 0, 20, "Post-larval deaths in water with no food"),
    hunger_chlorophyll=parameter(0.2, "mg m-3", 1e-3, 20, "Yearly mean that halves those deaths"),
)
def food(cell: Cell, p: Any) -> Deaths:
    """Post-larvae die faster in water that is poor in chlorophyll over the year."""
    chlorophyll = jnp.maximum(cell.recent("chlorophyll", STEPS_PER_YEAR), 1e-6)
    hunger = jax.nn.sigmoid(2 * jnp.log(p.hunger_chlorophyll / chlorophyll))
    return Deaths(p.hunger_deaths * hunger, cell.stage(*_POSTLARVAE))


@process(
    exposed_deaths=parameter(1.0, "year-1", 0, 50, "Post-larval deaths in deep, ice-free water"),
    sheltering_ice=parameter(0.3, "1", 0.01, 10, "Yearly mean ice that cuts them by an e-fold"),
)
def shelter(cell: Cell, p: Any) -> Deaths:
    """Post-larvae die fastest in the open ocean, far from both the sea floor and the ice."""
    open_sky = jnp.exp(-cell.recent("ice_fraction", STEPS_PER_YEAR) / p.sheltering_ice)
    exposure = open_sky * _depth(cell) / _ABYSS
    return Deaths(p.exposed_deaths * exposure, cell.stage(*_POSTLARVAE))


ADDED: dict[str, Process] = {
    each.name: each for each in (depth, crowding, food, shelter, corrections, year_classes)
}
