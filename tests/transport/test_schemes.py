"""Both schemes against exact solutions and conservation laws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from flows import blob, eddies, open_water, solid_rotation

from krillpodym_jax import Grid
from krillpodym_jax.core.clock import SECONDS_PER_STEP
from krillpodym_jax.core.grid import EARTH_RADIUS
from krillpodym_jax.transport.flow import Flow, TransportParameters
from krillpodym_jax.transport.schemes import make_scheme

both_schemes = pytest.mark.parametrize("scheme", ["remap", "upwind"])
COARSE = Grid.circumpolar(2)
PATCH = Grid(np.ones((64, 128), bool), -68.0, -52.0, 0.0, 32.0)  # 0.25°


@jax.jit
def _repeat(operator, x, steps):
    return jax.lax.fori_loop(0, steps, lambda _, x: operator.apply(x), x)


def moved(grid, flow, density, steps=1, scheme="remap", **values):
    flow = flow if isinstance(flow, Flow) else open_water(flow)
    parameters = TransportParameters(**values)
    built = make_scheme(scheme, grid, flow, parameters)
    x = jnp.asarray(density, jnp.float32).reshape(grid.n_cells, -1)
    x = _repeat(built.operator(flow, parameters), x, steps)
    return np.asarray(x, float).reshape(np.shape(density))


def spread(grid, density, along):
    mass = density * grid.area / (density @ grid.area)
    return mass @ along, mass @ (along - mass @ along) ** 2


@both_schemes
@pytest.mark.parametrize("diffusivity", [0.1, 15_000])
def test_any_flow_keeps_the_total_and_the_sign_for_a_year(scheme, diffusivity):
    rng = np.random.default_rng(1)
    grid = Grid(rng.random((10, 90)) > 0.25)
    for speed in (0.01, 0.5, 3.0):
        start = rng.random(grid.n_cells) ** 8
        faces = rng.normal(0, speed, (2, grid.n_cells))
        end = moved(grid, faces, start, 52, scheme, diffusivity=diffusivity)
        assert end.min() >= 0
        assert end @ grid.area == pytest.approx(start @ grid.area, rel=1e-5)


@pytest.mark.slow
def test_real_eddies_keep_the_total_and_the_sign_for_a_year(test_data, optimised):
    with xr.open_dataset(test_data / "ocean" / "hycom_surface_2023-01_so.nc") as file:
        whole = Grid.circumpolar(0.25)
        near = file.sel(lat=whole.latitude, lon=whole.longitude, method="nearest")
        currents = np.stack([near.u.values, near.v.values])
    grid = Grid(np.isfinite(currents).all(axis=0))
    assert np.nanmax(np.abs(currents)) > 1
    end = moved(grid, grid.to_cells(currents), np.ones(grid.n_cells), 52)
    assert end.min() >= 0
    assert end @ grid.area == pytest.approx(grid.area.sum(), rel=1e-5)


@both_schemes
def test_still_water_changes_nothing(scheme):
    start = np.random.default_rng(2).random(COARSE.n_cells).astype(np.float32)
    end = moved(COARSE, np.zeros((2, COARSE.n_cells)), start, 5, scheme, diffusivity=0)
    np.testing.assert_allclose(end, start, rtol=0 if scheme == "remap" else 2e-6)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_blob_comes_back_across_the_seam_sharper_than_upwinding_leaves_it(sign):
    start, faces = blob(COARSE, -60, 176, 10), solid_rotation(COARSE, sign * 40)
    remap, upwind = (moved(COARSE, faces, start, 40, scheme) for scheme in ("remap", "upwind"))
    assert remap.argmax() in np.flatnonzero(start == start.max())
    # Half a cell's offset adds a variance of ¼ cell² a step, the most that any offset does.
    assert remap.max() == pytest.approx(start.max() * 10 / np.sqrt(100 + 40 * 0.25 * 4), rel=0.01)
    assert np.abs(remap - start).sum() < 0.25 * np.abs(upwind - start).sum()


@both_schemes
def test_the_error_falls_as_the_grid_is_refined(scheme):
    errors = []
    for grid in (Grid.circumpolar(4), COARSE):
        end = moved(grid, solid_rotation(grid, 200), blob(grid, -60, 170, 15), 10, scheme)
        errors.append(np.abs(end - blob(grid, -60, 188, 15)) @ grid.area)
    assert errors[1] < 0.6 * errors[0]


def test_upwinding_adds_the_diffusion_of_its_theory():
    longitude = COARSE.cell_longitude
    start = blob(COARSE, -60, -60, 6)
    end = moved(COARSE, solid_rotation(COARSE, 60), start, 10, "upwind", diffusivity=0)
    courant = 3 / 28
    added = 280 * courant * (1 + courant) * COARSE.dlon**2
    assert spread(COARSE, end, longitude) == pytest.approx((0, 36 + added), abs=0.05)


@pytest.mark.parametrize("speed, radius", [(0.1, 150), (0.2, 60), (0.3, 30), (0.5, 60)])
@pytest.mark.slow
def test_a_uniform_field_stays_uniform_in_non_divergent_eddies(speed, radius):
    grid = Grid(np.ones((80, 1440), bool), -70.0, -50.0)
    end = moved(grid, eddies(grid, speed, radius), np.ones(grid.n_cells))
    assert np.sqrt(np.mean((end - 1) ** 2)) < 0.02


@pytest.mark.parametrize("rate", [0.7, -0.7])
def test_real_convergence_is_not_balanced_away(rate):
    """u = a x thins a uniform field by exp(−a t)."""
    east_face = np.radians(PATCH.cell_longitude + PATCH.dlon / 2 - 16)
    u = rate / SECONDS_PER_STEP * EARTH_RADIUS * np.cos(np.radians(PATCH.cell_latitude)) * east_face
    end = moved(PATCH, np.stack([u, 0 * u]), np.ones(PATCH.n_cells))
    middle = end[np.abs(PATCH.cell_longitude - 16) < 5]
    assert middle.mean() == pytest.approx(np.exp(-rate), rel=0.01)
    np.testing.assert_allclose(middle, np.exp(-rate), rtol=0.05)


@both_schemes
@pytest.mark.parametrize("diffusivity", [0.1, 1.5, 100, 500, 2000])
def test_variance_grows_as_2_d_t(scheme, diffusivity):
    start = np.zeros(PATCH.n_cells)
    start[PATCH.cell_index[32, 64]] = 1
    end = moved(PATCH, np.zeros((2, PATCH.n_cells)), start, 4, scheme, diffusivity=diffusivity)
    y = EARTH_RADIUS * np.radians(PATCH.cell_latitude)
    x = EARTH_RADIUS * np.radians(PATCH.cell_longitude - 16) * np.cos(y / EARTH_RADIUS)
    for along in (x, y):
        expected = 2 * diffusivity * 4 * SECONDS_PER_STEP
        assert spread(PATCH, end, along)[1] == pytest.approx(expected, rel=0.02)


@both_schemes
def test_diffusion_keeps_a_uniform_field_uniform_beside_coasts(scheme):
    grid = Grid(np.random.default_rng(1).random((10, 90)) > 0.25)
    still = np.zeros((2, grid.n_cells))
    end = moved(grid, still, np.ones(grid.n_cells), 1, scheme, diffusivity=15_000)
    np.testing.assert_allclose(end, 1, rtol=1e-3)


@both_schemes
@pytest.mark.parametrize("slope", [0, 1], ids=["straight", "diagonal"])
def test_nothing_crosses_a_barrier_one_cell_thick(scheme, slope):
    rows, columns = np.indices((24, 48))
    wall = 10 + slope * rows
    grid = Grid(columns != wall, -66.0, -60.0, 0.0, 12.0)
    behind = grid.to_cells(columns > wall)
    faces = np.random.default_rng(3).normal([[1.0], [-0.3]], 0.5, (2, grid.n_cells))
    end = moved(grid, faces, ~behind * 1.0, 6, scheme, diffusivity=2000)
    assert not end[behind].any()
    assert end @ grid.area == pytest.approx(~behind @ grid.area, rel=1e-5)


@pytest.mark.parametrize("ice, share", [(0.1, 0), (0.15, 0), (0.16, 0.25)])
def test_a_quarter_of_the_ice_drift_counts_where_ice_exceeds_15_percent(ice, share):
    current, drift = (solid_rotation(COARSE, turn).astype(np.float32) for turn in (120, -30))
    flow = Flow(current, drift, np.full(COARSE.n_cells, ice, np.float32))
    end = moved(COARSE, flow, blob(COARSE, -60, 0, 6))
    expected = (1 - share) * 3 - share * 12
    assert spread(COARSE, end, COARSE.cell_longitude)[0] == pytest.approx(expected, abs=1e-3)


@both_schemes
def test_the_reverse_pass_is_the_transpose(scheme):
    rng = np.random.default_rng(4)
    grid = Grid(rng.random((4, 36)) > 0.2)
    flow = open_water(rng.normal(0, 3, (2, grid.n_cells)))
    parameters = TransportParameters(diffusivity=20_000)
    built = make_scheme(scheme, grid, flow, parameters, reverse_mode=True)
    identity = jnp.eye(grid.n_cells)
    both = jax.jit(lambda op: (op.apply(identity), jax.vjp(op.apply, identity)[1](identity)))
    matrix, (transposed,) = both(built.operator(flow, parameters))
    np.testing.assert_allclose(transposed, matrix.T, rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize("chlorophyll, share", [(0, 1), (0.5, 0.6), (1, 0.36)])
def test_retention_slows_the_flow_by_its_equation(chlorophyll, share):
    current, start = solid_rotation(COARSE, 40), blob(COARSE, -60, 30, 10)
    flow = open_water(current)._replace(chlorophyll=np.full(COARSE.n_cells, chlorophyll, "f4"))
    found = moved(COARSE, flow, start, retention=0.8)
    np.testing.assert_allclose(found, moved(COARSE, share * current, start), atol=1e-4)


@both_schemes
@pytest.mark.parametrize("turn", [30, -30])
def test_krill_gather_in_a_bloom_until_as_many_leave_it_as_come(scheme, turn):
    grid = Grid(np.ones((2, 90), bool), -62.0, -58.0)
    chlorophyll = (1 + np.cos(np.radians(grid.cell_longitude))).astype("f4") / 2
    flow = open_water(solid_rotation(grid, turn))._replace(chlorophyll=chlorophyll)
    steady = 1 / (1 - 0.8 * chlorophyll**2 / (0.25 + chlorophyll**2))
    found = moved(grid, flow, steady, 20, scheme, retention=0.8)
    np.testing.assert_allclose(found, steady, rtol=0.04)
    assert found @ grid.area == pytest.approx(steady @ grid.area, rel=1e-5)
