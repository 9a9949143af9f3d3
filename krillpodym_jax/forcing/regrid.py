"""Maps from a latitude-longitude grid to the model's: finer data averaged, coarser interpolated."""

from abc import ABC, abstractmethod

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse
from scipy.spatial import KDTree

from krillpodym_jax.core.grid import EARTH_RADIUS, Grid

Map = Float[np.ndarray, "lat lon"]


class Regridder(ABC):
    """A linear map from a source grid to a model grid that ignores missing values.

    Attributes:
        window: The source's rows and columns that matter, so that no others need be read.
        covered: The model cells whose centres lie within the source grid.
    """

    window: tuple[slice, slice]
    covered: Bool[np.ndarray, "lat lon"]

    @abstractmethod
    def mean(self, values: Float[np.ndarray, "y x"]) -> Map:
        """The weighted mean of a window of finite values, and 0 where none is near."""

    def from_window(self, values: Float[np.ndarray, "y x"]) -> Map:
        """The mean of the finite values of a window, and NaN where none is near."""
        valid = np.isfinite(values)
        share = self.mean(valid.astype(np.float32))
        total = self.mean(np.where(valid, values, 0))
        return np.divide(total, share, out=np.full_like(total, np.nan), where=share > 1e-4)

    def __call__(self, values: Float[np.ndarray, "y x"]) -> Map:
        """The same for a whole source map."""
        return self.from_window(values[self.window])


class AxesRegridder(Regridder):
    """For a source with one axis of latitude and one of longitude, in any order and spacing."""

    def __init__(
        self, latitude: Float[np.ndarray, " y"], longitude: Float[np.ndarray, " x"], grid: Grid
    ) -> None:
        rows, rows_covered = _axis_weights(*sorted_latitudes(latitude), grid.latitude_edges, True)
        order, centres, periodic = sorted_longitudes(longitude)
        turns = np.array([-720, -360, 0, 360, 720])
        if periodic:
            order, centres = np.tile(order, len(turns)), np.add.outer(turns, centres).ravel()
            turns = turns[2:3]
        parts = [_axis_weights(order, centres + turn, grid.longitude_edges) for turn in turns]
        columns = sum((part[0] for part in parts[1:]), parts[0][0])
        self.covered = np.outer(rows_covered, np.any([part[1] for part in parts], axis=0))
        self.window = used_range(rows.indices), used_range(columns.indices)
        self._rows = rows[:, self.window[0]].astype(np.float32)
        self._columns = columns[:, self.window[1]].astype(np.float32)

    def mean(self, values: Float[np.ndarray, "y x"]) -> Map:
        return np.ascontiguousarray((self._columns @ (self._rows @ values).T).T)


def sorted_latitudes(
    latitude: Float[np.ndarray, " y"],
) -> tuple[Int[np.ndarray, " row"], Float[np.ndarray, " row"]]:
    """Which rows to take, from south to north, and their latitudes. Missing ones are left out."""
    centres, order = np.unique(np.asarray(latitude, float), return_index=True)
    return order[np.isfinite(centres)], centres[np.isfinite(centres)]


def sorted_longitudes(
    longitude: Float[np.ndarray, " x"],
) -> tuple[Int[np.ndarray, " column"], Float[np.ndarray, " column"], bool]:
    """Which columns to take, from west to east, their longitudes, and whether they ring the globe.

    A repeated seam column is left out. A region that spans 180° goes on past it.
    """
    wrapped = (np.asarray(longitude, float) + 180 + 1e-3) % 360 - 180 - 1e-3
    order = np.argsort(wrapped)[: np.isfinite(wrapped).sum()]
    order = order[np.diff(wrapped[order], prepend=-np.inf) > 1e-3]
    centres = wrapped[order]
    spacing = np.diff(centres, append=centres[0] + 360)
    widest = int(spacing.argmax())
    if len(order) > 1 and spacing[widest] < 1.6 * np.delete(spacing, widest).max():
        return order, centres, True
    order = np.roll(order, -widest - 1)
    return order, wrapped[order[0]] + (wrapped[order] - wrapped[order[0]]) % 360, False


def cell_edges(centres: Float[np.ndarray, " n"]) -> Float[np.ndarray, " edge"]:
    """Edges half-way between two or more centres, and as far again beyond the outer ones."""
    padded = np.r_[2 * centres[0] - centres[1], centres, 2 * centres[-1] - centres[-2]]
    return (padded[1:] + padded[:-1]) / 2


def used_range(indices: Int[np.ndarray, " n"]) -> slice:
    return slice(int(indices.min()), int(indices.max()) + 1) if len(indices) else slice(0, 1)


def _axis_weights(
    order: Int[np.ndarray, " n"],
    centres: Float[np.ndarray, " n"],
    edges: Float[np.ndarray, " edge"],
    by_area: bool = False,
) -> tuple[sparse.csr_array, Bool[np.ndarray, " target"]]:
    """The source points' shares in each target cell, and whether the cell's centre is covered."""
    own = cell_edges(centres)
    rows, columns, weights = [], [], []
    middles, width = (edges[1:] + edges[:-1]) / 2, edges[1] - edges[0]
    covered = (middles > own[0] - 1e-3 * width) & (middles < own[-1] + 1e-3 * width)
    places = np.interp(middles, centres, np.arange(len(centres)))
    for row in np.flatnonzero((edges[1:] > own[0]) & (edges[:-1] < own[-1])):
        before = min(int(places[row]), len(centres) - 2)
        if centres[before + 1] - centres[before] > 1.001 * width:
            near = np.array([before, before + 1])
            share = np.array([before + 1 - places[row], places[row] - before])
        else:
            first, last = np.searchsorted(own, edges[row : row + 2])
            near = np.arange(max(first - 1, 0), min(last, len(centres)))
            limits = np.clip(own[near[0] : near[-1] + 2], edges[row], edges[row + 1])
            share = np.diff(np.sin(np.radians(limits)) if by_area else limits)
        # Slivers come from coordinates stored in single precision.
        kept = share > 1e-3 * share.max()
        rows += [row] * int(kept.sum())
        columns += list(order[near[kept]])
        weights += list(share[kept] / share[kept].sum())
    shape = len(middles), int(order.max()) + 1
    return sparse.csr_array((weights, (rows, columns)), shape=shape), covered


def unit_vectors(
    latitude: Float[np.ndarray, "..."], longitude: Float[np.ndarray, "..."]
) -> Float[np.ndarray, "... 3"]:
    """Points on the unit sphere."""
    lat, lon = np.broadcast_arrays(np.radians(latitude), np.radians(longitude))
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def nearest_valid(
    grid: Grid, valid: Bool[np.ndarray, "lat lon"], wanted: Bool[np.ndarray, "lat lon"]
) -> tuple[Int[np.ndarray, " wanted"], Float[np.ndarray, " wanted"]]:
    """For each wanted cell, the flat index of the nearest valid cell and its distance in m."""
    # The nearest valid cell always borders an invalid one, and those are few.
    padded = np.pad(valid, 1)
    inner = padded[2:, 1:-1] & padded[:-2, 1:-1] & padded[1:-1, 2:] & padded[1:-1, :-2]
    rim = np.flatnonzero(valid & ~inner)

    def points(flat: Int[np.ndarray, " n"]) -> Float[np.ndarray, "n 3"]:
        rows, columns = np.divmod(flat, grid.shape[1])
        return unit_vectors(grid.latitude[rows], grid.longitude[columns])

    chord, found = KDTree(points(rim)).query(points(np.flatnonzero(wanted)))
    return rim[found], chord * EARTH_RADIUS


def fill_nearest(values: Map, grid: Grid) -> Map:
    """A map whose missing sea cells take the nearest finite value."""
    valid = np.isfinite(values)
    wanted = grid.sea & ~valid
    if not wanted.any():
        return values
    filled = values.copy()
    filled[wanted] = values.ravel()[nearest_valid(grid, valid, wanted)[0]]
    return filled
