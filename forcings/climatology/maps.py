"""Circumpolar fields on their own coordinates: filling, smoothing and sampling them."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import ndimage, sparse
from scipy.interpolate import make_interp_spline
from scipy.sparse.linalg import splu

from krillpodym_jax.core.grid import EARTH_RADIUS, Grid


@dataclass(frozen=True)
class Map:
    """Values on (..., latitude, longitude), both ascending, with NaN where there are none."""

    values: np.ndarray
    latitude: np.ndarray
    longitude: np.ndarray
    depth: np.ndarray = field(default_factory=lambda: np.zeros(0))  # m, of the third-last axis

    @classmethod
    def on(cls, grid: Grid, values: np.ndarray) -> "Map":
        return cls(values, grid.latitude, grid.longitude)

    def holding(self, values: np.ndarray) -> "Map":
        return replace(self, values=values)

    def filled(self) -> "Map":
        """Each gap filled with the smoothest surface that meets its rim (Laplace's equation)."""
        rows, columns = self.values.shape[-2:]
        along = sparse.diags_array([-1.0, 1, 1], offsets=[0, 1, 1 - columns], shape=(columns,) * 2)
        up = sparse.diags_array([-1.0, 1], offsets=[0, 1], shape=(rows - 1, rows))
        stretch = sparse.diags_array(1 / np.cos(np.radians(self.latitude.clip(-80))))
        slopes = sparse.vstack(
            [sparse.kron(stretch, along), sparse.kron(up, sparse.eye_array(columns))]
        )
        laplacian = (slopes.T @ slopes).tocsr()
        layers = self.values.reshape(-1, rows * columns).copy()
        for layer in layers:
            gap = np.isnan(layer)
            if gap.any():
                layer[gap] = 0
                system = splu(laplacian[gap][:, gap].tocsc(), permc_spec="MMD_AT_PLUS_A")
                layer[gap] = system.solve(-(laplacian @ layer)[gap])
        return self.holding(layers.reshape(self.values.shape))

    def smoothed(self, width: float) -> "Map":
        """A Gaussian mean with a standard deviation of `width` metres, which skips the gaps."""
        known = ~np.isnan(self.values)
        both = np.stack([np.where(known, self.values, 0.0), known])
        degrees = np.degrees(width / EARTH_RADIUS)
        both = ndimage.gaussian_filter1d(both, degrees / np.diff(self.latitude).mean(), axis=-2)
        for row, latitude in enumerate(self.latitude.clip(-80)):
            columns = degrees * len(self.longitude) / 360 / np.cos(np.radians(latitude))
            both[..., row, :] = ndimage.gaussian_filter1d(both[..., row, :], columns, mode="wrap")
        return self.holding(np.where(known, both[0] / np.maximum(both[1], 1e-12), np.nan))

    def running_median(self, degrees: float, months: int) -> "Map":
        """Along each parallel and round the year, of monthly maps without gaps."""
        columns = 2 * round(degrees * len(self.longitude) / 720) + 1
        return self.holding(ndimage.median_filter(self.values, (months, 1, columns), mode="wrap"))

    def at(self, latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
        """Linear interpolation of a map without gaps to other coordinates."""
        inside = latitude.clip(self.latitude[0], self.latitude[-1])
        values = make_interp_spline(self.latitude, self.values, k=1, axis=-2)(inside)
        wrapped = np.concatenate([values[..., -1:], values, values[..., :1]], axis=-1)
        around = np.r_[self.longitude[-1] - 360, self.longitude, self.longitude[0] + 360]
        return make_interp_spline(around, wrapped, k=1, axis=-1)(longitude)

    def averaged(self, grid: Grid) -> "Map":
        """The mean of the known values in each cell of `grid`, which holds whole cells of these."""
        rows, columns = grid.shape
        blocks = self.values.reshape(
            *self.values.shape[:-2], rows, -1, columns, len(self.longitude) // columns
        )
        count = np.isfinite(blocks).sum(axis=(-3, -1))
        return Map.on(grid, np.nansum(blocks, axis=(-3, -1)) / np.where(count > 0, count, np.nan))

    def centres(self, grid: Grid) -> np.ndarray:
        return self.at(grid.latitude, grid.longitude)

    def corners(self, grid: Grid) -> np.ndarray:
        return self.at(grid.latitude_edges, grid.longitude_edges[:-1])

    def layer_mean(self, bottom: float) -> "Map":
        """The mean from the surface to `bottom` metres, or to the sea floor if that comes first."""
        edges = np.r_[0, (self.depth[1:] + self.depth[:-1]) / 2, self.depth[-1]]
        thickness = np.diff(edges.clip(max=bottom))[:, None, None] * ~np.isnan(self.values)
        total = thickness.sum(axis=-3)
        mean = np.nansum(self.values * thickness, axis=-3) / np.where(total > 0, total, np.nan)
        return Map(mean, self.latitude, self.longitude)
