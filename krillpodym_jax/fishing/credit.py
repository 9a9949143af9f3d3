"""A step's catch, credited to the regions in which it was taken.

A boundary can cross a cell whose catch all comes from one side, because the other is closed or is
another ground. So each catch is credited by its own open area, or by its own position.
"""

from collections.abc import Mapping
from functools import cache

import numpy as np
import shapely
from jaxtyping import Float
from scipy import sparse

from krillpodym_jax.fishing.closures import Closures
from krillpodym_jax.fishing.schedule import Schedule
from krillpodym_jax.regions.named import Regions, region_at
from krillpodym_jax.run.populations import Domain

Record = Mapping[str, np.ndarray]


class Credit:
    def __init__(self, domain: Domain, plan: Schedule | None, closures: Closures | None) -> None:
        """`closures` is None if there is no fishing mortality."""
        grid, shapes = domain.forcing.grid, domain.regions.shapes

        @cache
        def weights(area: shapely.Geometry, inside: bool) -> sparse.csr_array:
            """The share of each cell that is in each region, and inside or outside an area."""
            cut = shapely.intersection if inside else shapely.difference
            parts = Regions.on_grid({name: cut(x, area) for name, x in shapes.items()}, grid)
            return parts.weights.multiply(domain.counted).tocsr()

        self._plan, self._closures, self._n_regions = plan, closures, len(shapes)
        if closures:
            self._by_week, self._open = closures.by_week(), closures.open_shares(grid)
            self._seasons = [weights(area, False) for area in closures.areas]
        if plan:
            self._patches = sparse.vstack([weights(x.open, True) for x in plan.patches], "csr")
            self._points = _point_shares(plan, shapes)

    def by_region(self, step: int, record: Record) -> Float[np.ndarray, " region"]:
        tonnes = np.zeros(self._n_regions)
        if self._plan:
            stock = (self._patches @ record["served"]).reshape(-1, self._n_regions)
            tonnes += record["ground_rate"] @ stock
            slots = len(record["point_landed"])
            first = int(self._plan.row(step)) * slots
            if first < self._points.shape[0]:
                tonnes += record["point_landed"] @ self._points[first : first + slots]
        if self._closures:
            seasons = self._by_week[step % len(self._by_week)]
            is_open = seasons @ self._open
            rest = np.maximum(record["catch"] - record["harvested"], 0)
            rest = rest / np.where(is_open > 0, is_open, np.inf)
            tonnes += seasons @ np.array([weights @ rest for weights in self._seasons])
        return tonnes


def _point_shares(plan: Schedule, shapes: Mapping[str, shapely.Geometry]) -> sparse.csr_array:
    """The share of each step's slots that lies in each region, as (step × slot, region)."""
    points, of_slots = (
        plan.points[(plan.points.slot >= 0) & (plan.points.tonnes > 0)],
        plan.arrays[2],
    )
    place = np.ravel_multi_index((points.step, points.slot), of_slots.shape)
    share = points.tonnes.to_numpy() / of_slots.ravel()[place]
    found = [
        np.flatnonzero(region_at(points.latitude, points.longitude, {name: shape}) != "")
        for name, shape in shapes.items()
    ]
    point, region = np.concatenate(found), np.repeat(range(len(found)), list(map(len, found)))
    return sparse.csr_array((share[point], (place[point], region)), (of_slots.size, len(shapes)))
