"""Maps of corrections to spawning and mortality, which `assimilate` fits to surveys.

They stand for whatever the model and its ocean get wrong in a place, and are not measured rates.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

from krillpodym_jax.biology.processes import Cell, Habitat, Mortality, process
from krillpodym_jax.core.arrays import Axes, stored
from krillpodym_jax.core.parameters import parameter

LARGEST = 10.0  # in the logarithm


def _knots(south: float, north: float, dlat: float, dlon: float) -> Axes:
    latitude, longitude = np.arange(south, north + dlat / 2, dlat), np.arange(-180, 180, dlon)
    return {"latitude": latitude.tolist(), "longitude": longitude.tolist()}


BROAD, SHELF = _knots(-78, -48, 2.0, 6.0), _knots(-79, -51, 1.0, 2.0)


def _map(knots: Axes, meaning: str) -> Any:
    zeros = np.zeros([len(x) for x in knots.values()])
    return parameter(stored(zeros, knots), "1", -LARGEST, LARGEST, meaning)


@process(
    spawning_correction=_map(BROAD, "ln of a factor on spawning"),
    mortality_correction=_map(BROAD, "ln of a factor on post-larval mortality"),
    shelf_spawning_correction=_map(SHELF, "ln of a further factor on spawning, near shelves"),
    shelf_mortality_correction=_map(SHELF, "ln of a further factor on mortality, near shelves"),
)
def corrections(cell: Cell, p: Any) -> list[Habitat | Mortality]:
    """Factors by place, which are the same in every week, year and scenario."""
    spawning = jnp.exp(p.spawning_correction + p.shelf_spawning_correction)
    deaths = jnp.exp(p.mortality_correction + p.shelf_mortality_correction)
    return [Habitat("spawning", spawning), Mortality(("juveniles", "adults"), deaths)]
