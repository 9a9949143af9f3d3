"""Maps of corrections to spawning and mortality, which `assimilate` fits to surveys.

They stand for whatever the model and its ocean get wrong in a place, and are not measured rates.
"""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from krillpodym_jax.biology.processes import Cell, Habitat, Mortality, process
from krillpodym_jax.core.arrays import Axes, stored
from krillpodym_jax.core.parameters import parameter

_HELD_FIXED = (
    "The set's maps of corrections were fitted to today's krill, and every scenario holds them "
    "fixed."
)
_ATLAS_SPACING = 1.0  # degrees
_TOO_COARSE = (
    "On wider cells than those of their fit, which are 1° for the atlas, the set's maps of "
    "corrections can give several times too many krill."
)
LARGEST = 10.0  # in the logarithm
# Of mortality, the share that no correction removes. Published rates are seldom under 0.5 a year,
# and with no such floor a fit piles up old krill upstream of the surveys.
_LEAST_MORTALITY = 0.5


def _knots(south: float, north: float, dlat: float, dlon: float) -> Axes:
    latitude, longitude = np.arange(south, north + dlat / 2, dlat), np.arange(-180, 180, dlon)
    return {"latitude": latitude.tolist(), "longitude": longitude.tolist()}


BROAD, SHELF = _knots(-78, -48, 2.0, 6.0), _knots(-79, -51, 1.0, 2.0)


def _map(knots: Axes, meaning: str) -> Any:
    zeros = np.zeros([len(x) for x in knots.values()])
    return parameter(stored(zeros, knots), "1", -LARGEST, LARGEST, meaning)


@process(
    spawning_correction=_map(BROAD, "ln of a factor on spawning"),
    mortality_correction=_map(BROAD, "ln of a factor on half of post-larval mortality"),
    shelf_spawning_correction=_map(SHELF, "ln of a further factor on spawning, near shelves"),
    shelf_mortality_correction=_map(SHELF, "ln of a further factor on that half, near shelves"),
)
def corrections(cell: Cell, p: Any) -> list[Habitat | Mortality]:
    """Factors by place, which are the same in every week, year and scenario."""
    spawning, deaths = factors(p)
    return [Habitat("spawning", spawning), Mortality(("juveniles", "adults"), deaths)]


def notes_on(values: Mapping[str, Any]) -> list[str]:
    """What a result must say if its parameters, as `to_dict` gives them, have these maps."""
    return [_HELD_FIXED] * (corrections.name in values.get("processes", ()))


def notes_on_grid(values: Mapping[str, Any], spacing: float) -> list[str]:
    """What it must also say on cells wider than the atlas's, whose maps most sets build on."""
    return [_TOO_COARSE] * (bool(notes_on(values)) and spacing > _ATLAS_SPACING * 1.01)


def factors(p: Any) -> tuple[Float[Array, " cell"], Float[Array, " cell"]]:
    """On spawning and on post-larval mortality, given the four maps at some cells."""
    spawning = jnp.exp(p.spawning_correction + p.shelf_spawning_correction)
    deaths = jnp.exp(p.mortality_correction + p.shelf_mortality_correction)
    return spawning, _LEAST_MORTALITY + (1 - _LEAST_MORTALITY) * deaths
