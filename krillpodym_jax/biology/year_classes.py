"""The strength of each year class: a factor on one season's spawning that is smooth in space."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from krillpodym_jax.biology.processes import Cell, Habitat, process
from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.core.parameters import parameter

# No fit moves the first season or the last, so that all before and after them are average.
AXES = {
    "season": np.arange(1970, 2052),
    "latitude": np.arange(-74, -50, 4),
    "longitude": np.arange(-175, 180, 10),
}
STRONGEST = 12.0
_AVERAGE = AXES | {"values": np.zeros([len(x) for x in AXES.values()])}


@process(
    year_class_strength=parameter(
        _AVERAGE, "1", -STRONGEST, STRONGEST, "ln of a season's larvae over the average year's"
    )
)
def year_classes(cell: Cell, p: Any) -> Habitat:
    """Good and bad years, as surveys show them. It stands for survival as well as for spawning."""
    return Habitat("spawning", jnp.exp(p.year_class_strength))


def in_the_average_year(p: Any) -> Any:
    """The parameters with no year classes of their own."""
    if year_classes not in p.processes:
        return p
    return p.replace(processes=[each for each in p.processes if each is not year_classes])


def missed_year_classes(p: Any, steps: range) -> str:
    """A warning for a run that ends before all of its parameters' year classes."""
    if year_classes not in getattr(p, "processes", ()):
        return ""
    seasons = AXES["season"][np.any(p.year_class_strength, axis=(1, 2))]
    if not len(seasons) or steps.stop > seasons[0] * STEPS_PER_YEAR:
        return ""
    return (
        f"These parameters have year classes from {seasons[0]}, and this run ends before them, so "
        f"it is of the average year. To replay them, add --start {seasons[0]}-01-01 and --years."
    )
