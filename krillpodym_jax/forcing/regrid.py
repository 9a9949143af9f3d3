"""Maps from axes or a mesh to the model's grid: finer data averaged, coarser interpolated."""

from abc import ABC, abstractmethod

import numpy as np
import scipy  # which loads `spatial` only when it is used
from jaxtyping import Bool, Float, Int
from scipy import sparse

from krillpodym_jax.core.grid import EARTH_RADIUS, Grid

_ENOUGH_TO_AVERAGE = 4  # source points in a model cell; with fewer it is interpolated
_MARGIN = 6.0  # degrees of latitude to keep around the model grid

Map = Float[np.ndarray, "lat lon"]
Mesh = Float[np.ndarray, "y x"]
Vectors = Float[np.ndarray, "y x 3"]
Entries = tuple[Int[np.ndarray, " n"], Int[np.ndarray, " n"], Float[np.ndarray, " n"]]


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


def shape_of(window: tuple[slice, ...]) -> list[int]:
    return [part.stop - part.start for part in window]


def used_range(indices: Int[np.ndarray, " n"]) -> slice:
    return slice(int(indices.min()), int(indices.max()) + 1) if len(indices) else slice(0, 1)


def _axis_weights(
    order: Int[np.ndarray, " n"],
    centres: Float[np.ndarray, " n"],
    edges: Float[np.ndarray, " edge"],
    by_area: bool = False,
) -> tuple[sparse.csr_array, Bool[np.ndarray, " target"]]:
    """The source points' shares in each target cell, and whether the cell's centre is covered."""
    own, size = cell_edges(centres), len(centres)
    middles, width = (edges[1:] + edges[:-1]) / 2, edges[1] - edges[0]
    covered = (middles > own[0] - 1e-3 * width) & (middles < own[-1] + 1e-3 * width)
    rows = np.flatnonzero((edges[1:] > own[0]) & (edges[:-1] < own[-1]))[:, None]
    low, high, place = edges[rows], edges[rows + 1], np.interp(middles[rows], centres, range(size))
    # A cell takes the two points around it if they are coarser, and else those that it overlaps.
    before = np.minimum(place.astype(int), size - 2)
    coarser = np.diff(centres)[before] > 1.001 * width
    first = np.where(coarser, before, np.maximum(np.searchsorted(own, low) - 1, 0))
    end = np.where(coarser, before + 2, np.minimum(np.searchsorted(own, high), size))
    near = first + np.arange(np.max(end - first, initial=1))
    limits = np.clip(own.take([near, near + 1], mode="clip"), low, high)
    overlap = np.diff(np.sin(np.radians(limits)) if by_area else limits, axis=0)[0]
    share = np.where(coarser, 1 - np.abs(near - place), overlap) * (near < end)
    # Slivers come from coordinates stored in single precision.
    kept = share > 1e-3 * share.max(axis=1, keepdims=True)
    weights = (share / share.sum(axis=1, where=kept, keepdims=True))[kept]
    places = np.broadcast_to(rows, near.shape)[kept], order[near[kept]]
    return sparse.csr_array((weights, places), (len(middles), int(order.max()) + 1)), covered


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

    chord, found = scipy.spatial.KDTree(points(rim)).query(points(np.flatnonzero(wanted)))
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


class MeshRegridder(Regridder):
    """The area-weighted mean of the points in a cell, or bilinear where there are few."""

    def __init__(self, latitude: Mesh, longitude: Mesh, grid: Grid) -> None:
        near = (latitude > grid.south - _MARGIN) & (latitude < grid.north + _MARGIN)
        self.window = used_range(np.nonzero(near)[0]), used_range(np.nonzero(near)[1])
        latitude, longitude = latitude[self.window], longitude[self.window]
        self._shape = grid.shape
        shape = grid.sea.size, latitude.size
        if min(latitude.shape) < 2:
            self.covered = np.zeros(grid.shape, bool)
            self._matrix = sparse.csr_array(shape, dtype=np.float32)
            return
        points = unit_vectors(latitude, longitude)
        along_y, along_x = tangent(points, 0), tangent(points, 1)
        area = np.linalg.norm(np.cross(along_x, along_y), axis=-1)
        usable = area > 0
        averaged = _average(latitude, longitude, np.where(usable, area, 0), grid)
        few = np.flatnonzero(np.bincount(averaged[0], minlength=shape[0]) == 0)
        cells, sources, weights = _interpolate(points, along_y, along_x, usable, grid, few)
        cells, sources, weights = map(np.append, (cells, sources, weights), averaged)
        total = np.bincount(cells, weights, minlength=shape[0])
        self.covered = total.reshape(grid.shape) > 0
        shares = (weights / total[cells]).astype(np.float32)
        self._matrix = sparse.csr_array((shares, (cells, sources)), shape=shape)

    def mean(self, values: Mesh) -> Map:
        return (self._matrix @ values.ravel()).reshape(self._shape)


def tangent(points: Vectors, axis: int) -> Vectors:
    """The step from one point to the next, from whichever neighbours have a position."""
    gap = np.full_like(points.take([0], axis), np.nan)
    steps = np.diff(points, axis=axis, prepend=gap, append=gap)
    behind, ahead = np.delete(steps, -1, axis), np.delete(steps, 0, axis)
    either = np.fmax(behind, ahead)  # the one that is known, if only one is
    return np.where(np.isnan(behind + ahead), either, (behind + ahead) / 2)


def _average(latitude: Mesh, longitude: Mesh, area: Mesh, grid: Grid) -> Entries:
    rows = np.floor((latitude - grid.south) / grid.dlat)
    columns = np.floor((longitude - grid.west) % 360 / grid.dlon)
    inside = (rows >= 0) & (rows < grid.shape[0]) & (columns < grid.shape[1]) & (area > 0)
    cells = (rows * grid.shape[1] + columns)[inside].astype(int)
    enough = np.bincount(cells, minlength=1)[cells] >= _ENOUGH_TO_AVERAGE
    return cells[enough], np.flatnonzero(inside)[enough], area[inside][enough]


def _interpolate(
    points: Vectors,
    along_y: Vectors,
    along_x: Vectors,
    usable: np.ndarray,
    grid: Grid,
    cells: Int[np.ndarray, " cell"],
) -> Entries:
    rows, columns = np.divmod(cells, grid.shape[1])
    targets = unit_vectors(grid.latitude[rows], grid.longitude[columns])
    nearest = np.flatnonzero(usable)[scipy.spatial.KDTree(points[usable]).query(targets)[1]]
    j, i = np.divmod(nearest, usable.shape[1])
    # Each target's offset from its nearest point, in rows and columns of the mesh.
    axes = np.stack([along_y[j, i], along_x[j, i]], axis=1)
    offset = targets - points[j, i]
    dj, di = np.linalg.solve(axes @ axes.mT, axes @ offset[..., None])[..., 0].T
    inside = (np.abs(dj) < 0.75) & (np.abs(di) < 0.75) & (np.linalg.norm(offset, axis=-1) < 0.2)
    seam = np.linalg.norm(points[:, 0] - points[:, -1], axis=-1)
    wraps = seam < 1.5 * np.linalg.norm(along_x[:, 0], axis=-1)
    other_j = np.clip(j + np.sign(dj).astype(int), 0, usable.shape[0] - 1)
    other_i, width = i + np.sign(di).astype(int), usable.shape[1]
    other_i = np.where(wraps[j], other_i % width, np.clip(other_i, 0, width - 1))
    corners = [
        (row * width + column, row_share * column_share * usable[row, column] * inside)
        for row, row_share in ((j, 1 - np.abs(dj)), (other_j, np.abs(dj)))
        for column, column_share in ((i, 1 - np.abs(di)), (other_i, np.abs(di)))
    ]
    sources, weights = map(np.concatenate, zip(*corners, strict=True))
    kept = weights > 0
    return np.tile(cells, 4)[kept], sources[kept], weights[kept]


def x_direction(latitude: Mesh, longitude: Mesh) -> tuple[Mesh, Mesh]:
    """The eastward and northward parts of a unit step along the mesh's x dimension."""
    points = unit_vectors(latitude, longitude)
    # Second order at the edges, where a chord would turn the flow along the seam.
    along = np.gradient(points, axis=1, edge_order=min(2, points.shape[1] - 1))
    along = np.where(np.isnan(along), tangent(points, 1), along)
    east = (along * unit_vectors(np.zeros(()), longitude + 90)).sum(axis=-1)
    north = (along * unit_vectors(latitude + 90, longitude)).sum(axis=-1)
    angle = np.arctan2(north, east)
    return np.cos(angle), np.sin(angle)
