"""The grid as the transport kernels see it: sea cells, their neighbours and their faces."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from krillpodym_jax.core.clock import SECONDS_PER_STEP
from krillpodym_jax.core.grid import EARTH_RADIUS, Grid
from krillpodym_jax.engine.backends.xla import platform

WEST, EAST, SOUTH, NORTH = range(4)

# On a CPU, cells are tracked in square tiles, so that slow water does not wait for a distant jet.
_TILE_SIDE = 32


class Cells(NamedTuple):
    """Geometry, in the order of the grid's sea cells. Sides run west, east, south, north."""

    neighbour: Int[Array, "cell 4"]  # -1 for land and closed edges
    area: Float[Array, " cell"]  # relative to the largest cell
    rate_per_speed: Float[Array, "cell 4"]  # cell volumes a step through each open side at 1 m/s
    spacing: Float[Array, "2 cell"]  # Δx and Δy, in m
    position: Int[Array, "2 cell"]  # column and row
    period: Float[Array, ""]  # columns round the pole
    tiles: Int[Array, "tile member"]
    place_in_tiles: Int[Array, " cell"]

    @classmethod
    def of(cls, grid: Grid) -> "Cells":
        offsets = ((-1, 0), (1, 0), (0, -1), (0, 1))
        neighbour = np.stack([grid.neighbour(*offset) for offset in offsets], axis=1)
        height = np.full(grid.n_cells, EARTH_RADIUS * np.radians(grid.dlat))
        widths = EARTH_RADIUS * np.radians(grid.dlon) * np.cos(np.radians(grid.latitude_edges))
        sides = np.stack([height, height, widths[grid.rows], widths[grid.rows + 1]], axis=1)

        order = np.lexsort((grid.columns // _TILE_SIDE, grid.rows // _TILE_SIDE))
        size = min(_TILE_SIDE**2, len(order)) if platform() == "cpu" else len(order)
        tiles = np.pad(order, (0, -len(order) % size), mode="edge").reshape(-1, size)

        real = jnp.result_type(float)
        on_host = (
            neighbour.astype(np.int32),
            (grid.area / grid.area.max()).astype(real),
            (SECONDS_PER_STEP * sides / grid.area[:, None] * (neighbour >= 0)).astype(real),
            np.stack([grid.area / height, height]).astype(real),
            np.stack([grid.columns, grid.rows]).astype(np.int32),
            np.asarray(360 / grid.dlon, real),
            tiles.astype(np.int32),
            np.argsort(order).astype(np.int32),
        )
        return cls(*jax.device_put(on_host))

    @property
    def variance_per_diffusivity(self) -> Float[Array, "2 cell"]:
        """The variance along each axis, in cells², that 1 m² s⁻¹ adds in a step."""
        return 2 * SECONDS_PER_STEP / self.spacing**2

    def rates(self, faces: Float[Array, "2 cell"]) -> Float[Array, "cell 4"]:
        """Eastward and northward flow through each side, in cell volumes a step.

        `faces` is the velocity through each cell's east and north face.
        """
        u, v = faces
        speeds = [u[self.neighbour[:, WEST]], u, v[self.neighbour[:, SOUTH]], v]
        return jnp.stack(speeds, axis=1) * self.rate_per_speed
