"""Which regions have a catch that nobody gave for them, but that was spread by biomass."""

from collections.abc import Iterable, Mapping

import numpy as np
import shapely
from jaxtyping import Bool

from krillpodym_jax.core.grid import Grid
from krillpodym_jax.fishing.pattern import LEAST_OVERLAP
from krillpodym_jax.fishing.schedule import Schedule
from krillpodym_jax.regions.polygons import coverage, extent

# A region with this share of a ground's sea is that ground, with its coast drawn otherwise.
_ALL_OF_IT = 0.9


def spread_regions(
    plan: Schedule,
    steps: range,
    shapes: Mapping[str, shapely.Geometry],
    grid: Grid,
    is_part: bool = False,
) -> Bool[np.ndarray, " region"]:
    """Whether each region holds just a part of a ground that is fished in these steps.

    Args:
        is_part: Whether the grounds go on beyond the grid, as for a nested region.
    """

    def sea(shape: shapely.Geometry, cells: Grid = grid) -> float:
        return float(cells.to_cells(coverage(shape, cells)) @ cells.area)

    spread, fished = np.zeros(len(shapes), bool), plan.during(plan.arrays[1], np.array(steps))
    regions, areas = list(shapes.values()), list(map(sea, shapes.values()))
    for ground in {plan.patches[n].open for n in np.flatnonzero(fished.any(axis=0))}:
        whole = sea(ground)
        if is_part:
            whole += sea(ground - extent(grid), Grid.circumpolar(10))
        for n in np.flatnonzero(shapely.intersects(regions, ground) & ~spread):
            least = LEAST_OVERLAP * min(whole, areas[n])
            spread[n] = least < sea(ground.intersection(regions[n])) < _ALL_OF_IT * whole
    return spread


def spread_text(names: Iterable[str]) -> str:
    """A warning about these regions, if there are any."""
    names = list(names)
    more = f" and {len(names) - 12:,} more" if len(names) > 12 else ""
    text = (
        f"The catch in {', '.join(names[:12])}{more} was given for a larger ground and spread by "
        "biomass, which is not how a fleet fishes. Place it with --catch-pattern."
    )
    return text if names else ""
