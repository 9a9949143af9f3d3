"""Geostrophic streamfunctions from sea level and density."""

import gsw
import numpy as np
from scipy import sparse
from scipy.integrate import cumulative_trapezoid
from scipy.sparse.linalg import splu

from krillpodym_jax.core.grid import Grid
from krillpodym_jax.forcing.bundled import DEEP, EPIPELAGIC
from krillpodym_jax.forcing.streamfunction import CoastFollower, face_lengths

from .maps import Map
from .sources import Sources

GRAVITY = 9.81  # m s⁻²

EDDY_SMOOTHING = 80e3  # m: the sea level is one day's, and its eddies must not stand for ever
SHELF_DEPTH, SHELF_RISE, SLOPE_WIDTH = 1000.0, 0.06, 50e3  # m: the Antarctic Slope Current
COAST_RISE, COAST_WIDTH = 0.06, 70e3  # m: the Antarctic Coastal Current
# How far out the flow feels a coast. The northern edge must turn whole gyres, so it needs more.
COAST_REACH, EDGE_REACH = 150e3, 400e3  # m


def streamfunctions(sources: Sources, grid: Grid, depth: np.ndarray) -> np.ndarray:
    """ψ in m² s⁻¹ at the corners of `grid`, for the epipelagic and for the deep layer."""
    level = sources.sea_level().smoothed(EDDY_SMOOTHING).filled().corners(grid)
    level += _antarctic_rise(grid, depth)
    steric = _steric_height(sources)
    heads = np.stack([level + steric.layer_mean(z).corners(grid) for z in (EPIPELAGIC, DEEP)])
    reach = np.interp(grid.latitude_edges, [-55, -48], [COAST_REACH, EDGE_REACH])[:, None]
    follow = CoastFollower(grid, reach, band=max(grid.shape))
    return np.stack([follow(psi) for psi in _geostrophic(grid, heads)])


def _antarctic_rise(grid: Grid, depth: np.ndarray) -> np.ndarray:
    """Sea level in m for the two westward currents that ice hides from the altimeters."""
    south = (grid.latitude < -62)[:, None]
    shelf = Map.on(grid, 1.0 * (south & ((depth < SHELF_DEPTH) | ~grid.sea)))
    land = Map.on(grid, 1.0 * (south & ~grid.sea))
    # From the Amundsen Sea to the Peninsula's tip the circumpolar current runs along the slope.
    present = np.interp(grid.longitude_edges[:-1], [-140, -110, -62, -56], [1, 0, 0, 1])
    slope = SHELF_RISE * present * shelf.smoothed(SLOPE_WIDTH).corners(grid)
    return slope + 2 * COAST_RISE * land.smoothed(COAST_WIDTH).corners(grid)  # ½ at the coast


def _steric_height(sources: Sources) -> Map:
    """What each depth's pressure adds to the sea level's, in m of water: the thermal wind."""
    temperature, salinity = sources.annual("TEMP"), sources.annual("SALT")
    levels = temperature.depth <= DEEP
    depth = temperature.depth[levels]
    pressure = gsw.p_from_z(-depth, -60)[:, None, None]
    absolute = gsw.SR_from_SP(salinity.values[levels])
    density = gsw.rho_t_exact(absolute, temperature.values[levels], pressure)
    # Filling each level under the sea floor makes the shear there that of the water around.
    density = temperature.holding(density).filled().smoothed(EDDY_SMOOTHING).values
    excess = density / density.mean(axis=(1, 2), keepdims=True) - 1
    height = cumulative_trapezoid(excess, depth, axis=0, initial=0)
    return Map(height, temperature.latitude, temperature.longitude, depth)


def _geostrophic(grid: Grid, heads: np.ndarray) -> np.ndarray:
    """The ψ whose gradient is nearest (g / f) ∇η. Taking ψ = g η / f would add a false flow."""
    rows, columns = heads.shape[-2:]
    height, width = face_lengths(grid)
    along = sparse.diags_array([-1.0, 1, 1], offsets=[0, 1, 1 - columns], shape=(columns,) * 2)
    up = sparse.diags_array([-1.0, 1], offsets=[0, 1], shape=(rows - 1, rows))
    steps = sparse.vstack(
        [sparse.kron(sparse.eye_array(rows), along), sparse.kron(up, sparse.eye_array(columns))]
    )
    weight = np.r_[height / width[:, 0], grid.row_area / height**2].repeat(columns)
    coriolis = gsw.f(np.r_[grid.latitude_edges, grid.latitude]).repeat(columns)
    wanted = (weight * GRAVITY / coriolis)[:, None] * (steps @ heads.reshape(len(heads), -1).T)
    system = (steps.T @ sparse.diags_array(weight) @ steps).tocsc()[1:, 1:]  # ψ is 0 at corner 0
    psi = splu(system, permc_spec="MMD_AT_PLUS_A").solve((steps.T @ wanted)[1:])
    return np.pad(psi.T, ((0, 0), (1, 0))).reshape(heads.shape)
