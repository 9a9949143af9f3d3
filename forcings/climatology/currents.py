"""Geostrophic streamfunctions from sea level and density, and the flows that the wind drives."""

import gsw
import numpy as np
from scipy import sparse
from scipy.integrate import cumulative_trapezoid
from scipy.sparse.linalg import splu

from krillpodym_jax.core.grid import Grid
from krillpodym_jax.forcing.bundled import DEEP, EPIPELAGIC
from krillpodym_jax.forcing.streamfunction import face_lengths, follow_coasts

from .maps import Map
from .sources import Sources

GRAVITY = 9.81  # m s⁻²
WATER_DENSITY, AIR_DENSITY = 1027.0, 1.25  # kg m⁻³
DRAG = 1.3e-3
GUSTS = 7.0  # m s⁻¹: the storms that a monthly mean wind hides, which add to its stress
ICE_WIND_FACTOR, ICE_TURN = 0.02, np.radians(20)  # free drift, to the left of the wind

EDDY_SMOOTHING = 80e3  # m: the sea level is one day's, and its eddies must not stand for ever
SHELF_DEPTH, SHELF_RISE, SLOPE_WIDTH = 1000.0, 0.08, 50e3  # m: the Antarctic Slope Current
# How far out the flow feels a coast. The northern edge must turn whole gyres, so it needs more.
COAST_REACH, EDGE_REACH = 150e3, 400e3  # m


def streamfunctions(sources: Sources, grid: Grid, depth: np.ndarray) -> np.ndarray:
    """ψ in m² s⁻¹ at the corners of `grid`, for the epipelagic and for the deep layer."""
    level = sources.sea_level().smoothed(EDDY_SMOOTHING).filled().corners(grid)
    # Altimeters see little of the slope current, which is narrow and mostly under ice.
    shelf = ((depth < SHELF_DEPTH) | ~grid.sea) & (grid.latitude < -62)[:, None]
    level += SHELF_RISE * Map.on(grid, shelf.astype(float)).smoothed(SLOPE_WIDTH).corners(grid)
    steric = _steric_height(sources)
    heads = np.stack([level + steric.layer_mean(z).corners(grid) for z in (EPIPELAGIC, DEEP)])
    reach = np.interp(grid.latitude_edges, [-55, -48], [COAST_REACH, EDGE_REACH])[:, None]
    return follow_coasts(grid, _geostrophic(grid, heads), reach, band=max(grid.shape))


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


def wind_driven(sources: Sources, grid: Grid) -> dict[str, np.ndarray]:
    """Monthly Ekman transport in m² s⁻¹, and the drift of ice over the water in m s⁻¹."""
    wind = sources.wind()
    east, north = wind.centres(grid)
    vector = east + 1j * north
    stress = (AIR_DENSITY * DRAG * np.hypot(abs(vector), GUSTS) * vector).mean(axis=0)
    ekman = -1j * stress / (WATER_DENSITY * gsw.f(grid.latitude)[:, None])
    drift = ICE_WIND_FACTOR * np.exp(1j * ICE_TURN) * vector.mean(axis=0)
    return {
        "ekman_u": ekman.real,
        "ekman_v": ekman.imag,
        "drift_u": drift.real,
        "drift_v": drift.imag,
    }
