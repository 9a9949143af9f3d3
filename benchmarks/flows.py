"""Flows with known properties, for the transport's benchmarks and tests."""

import numpy as np
from scipy.ndimage import gaussian_filter

from krillpodym_jax.core.clock import SECONDS_PER_STEP
from krillpodym_jax.core.grid import EARTH_RADIUS, Grid
from krillpodym_jax.transport.flow import Flow


def open_water(faces: np.ndarray) -> Flow:
    """The flow of these face velocities (2, cell), with no ice."""
    faces = np.asarray(faces, np.float32)
    return Flow(faces, faces, np.zeros(faces.shape[1], np.float32))


def from_streamfunction(grid: Grid, psi: np.ndarray) -> np.ndarray:
    """Non-divergent face velocities, from m² s⁻¹ at the cells' eastern corners (lat + 1, lon)."""
    width = EARTH_RADIUS * np.radians(grid.dlon) * np.cos(np.radians(grid.latitude_edges))
    u = -np.diff(psi, axis=0) / (EARTH_RADIUS * np.radians(grid.dlat))
    v = ((psi - np.roll(psi, 1, axis=1)) / width[:, None])[1:]
    return grid.to_cells(np.stack([u, v]))


def eddies(grid: Grid, speed: float, radius: float, seed: int = 0) -> np.ndarray:
    """Random non-divergent eddies with an rms `speed` in m s⁻¹ and a Gaussian `radius` in km."""
    rows, columns = grid.shape
    noise = np.random.default_rng(seed).standard_normal((rows + 1, columns), np.float32)
    cells = (radius / (111 * grid.dlat), radius / (55 * grid.dlon))  # at 60°S
    to_the_walls = np.sin(np.linspace(0, np.pi, rows + 1))[:, None]
    faces = from_streamfunction(grid, gaussian_filter(noise, cells, mode="wrap") * to_the_walls)
    return faces * speed / np.sqrt((faces**2).sum(axis=0).mean())


def solid_rotation(grid: Grid, steps_per_turn: float) -> np.ndarray:
    """Rotation about the pole, eastward if positive."""
    rate = 2 * np.pi / (steps_per_turn * SECONDS_PER_STEP)
    psi = -rate * EARTH_RADIUS**2 * np.sin(np.radians(grid.latitude_edges))
    return from_streamfunction(grid, np.repeat(psi[:, None], grid.shape[1], axis=1))


def blob(grid: Grid, latitude: float, longitude: float, width: float) -> np.ndarray:
    """A Gaussian, `width` degrees of longitude wide and as far from north to south."""
    east = (grid.cell_longitude - longitude + 180) % 360 - 180
    north = (grid.cell_latitude - latitude) / np.cos(np.radians(latitude))
    return np.exp(-(east**2 + north**2) / (2 * width**2))
