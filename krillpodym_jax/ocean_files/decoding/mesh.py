"""Regridding from curvilinear and projected grids, and the direction of their x axis."""

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse
from scipy.spatial import KDTree

from krillpodym_jax.core.grid import Grid
from krillpodym_jax.forcing.regrid import Map, Regridder, unit_vectors, used_range

_ENOUGH_TO_AVERAGE = 4  # source points in a model cell; with fewer it is interpolated
_MARGIN = 6.0  # degrees of latitude to keep around the model grid

Mesh = Float[np.ndarray, "y x"]
Vectors = Float[np.ndarray, "y x 3"]
Entries = tuple[Int[np.ndarray, " n"], Int[np.ndarray, " n"], Float[np.ndarray, " n"]]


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
    behind, ahead = (
        np.where(np.isnan(behind), ahead, behind),
        np.where(np.isnan(ahead), behind, ahead),
    )
    return (behind + ahead) / 2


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
    nearest = np.flatnonzero(usable)[KDTree(points[usable]).query(targets)[1]]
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
