"""Mixing by eddies, against the diffusion equation and conservation laws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flows import open_water

from krillpodym_jax import Grid
from krillpodym_jax.core.clock import SECONDS_PER_STEP
from krillpodym_jax.core.grid import EARTH_RADIUS
from krillpodym_jax.forcing.bundled import bundled_mask
from krillpodym_jax.forcing.coast import near, with_coast
from krillpodym_jax.forcing.faces import CoastalFlow
from krillpodym_jax.forcing.streamfunction import CoastFollower, at_centres, face_velocities
from krillpodym_jax.transport.eddies import coarseness_note
from krillpodym_jax.transport.flow import TransportParameters
from krillpodym_jax.transport.schemes import make_scheme

P = TransportParameters()


def operators(grid, faces, diffusivity, scheme="remap", **options):
    """Those of six weeks, and their scheme and flow."""
    eddies = np.full(grid.n_cells, diffusivity, np.float32)
    flow = open_water(faces.astype(np.float32))._replace(eddies=eddies, week=np.int32(0))
    built = make_scheme(scheme, grid, flow, P, **options)
    return [built.operator(flow._replace(week=np.int32(k)), P) for k in range(6)], built, flow


def mixed(grid, faces, diffusivity, density, steps, scheme="remap"):
    x, weeks = (
        jnp.asarray(density, jnp.float32)[:, None],
        operators(grid, faces, diffusivity, scheme)[0],
    )
    apply = jax.jit(lambda operator, x: operator.apply(x))
    for step in range(steps):
        x = apply(weeks[step % 6], x)
    return np.asarray(x[:, 0], float)


@pytest.mark.parametrize("speed", [0, 0.011, 0.04])
@pytest.mark.parametrize(
    "spacing, scheme",
    [
        (0.5, "remap"),
        *(pytest.param(x, "remap", marks=pytest.mark.slow) for x in (0.25, 1 / 12)),
        pytest.param(0.25, "upwind", marks=pytest.mark.slow),
    ],
)
def test_a_points_variance_grows_as_2_d_t(spacing, scheme, speed):
    grid = Grid(np.ones((round(10 / spacing), round(20 / spacing)), bool), -65.0, -55.0, 0.0, 20.0)
    north = EARTH_RADIUS * np.radians(grid.cell_latitude + 60.5)
    east = EARTH_RADIUS * np.radians(grid.cell_longitude - 9) * np.cos(np.radians(60))
    start = np.arange(grid.n_cells) == np.argmin(east**2 + north**2)
    faces = np.outer([speed, speed / 2], np.ones(grid.n_cells))
    mass = mixed(grid, faces, 800, start, 8, scheme) * grid.area
    for along in (east, north):
        variance = np.cov(along, aweights=mass, ddof=0)
        assert variance == pytest.approx(2 * 800 * 8 * SECONDS_PER_STEP, rel=0.05)


def test_a_point_in_still_water_fills_the_cells_between_its_partners():
    grid = Grid(np.ones((41, 81), bool), -65.125, -54.875, 0.0, 20.25)
    start = np.arange(grid.n_cells) == grid.cell_index[20, 40]
    end = grid.to_map(mixed(grid, np.zeros((2, grid.n_cells)), 800, start, 26))
    assert end[17:24, 35:46].min() > 0.5 * end.max()


@pytest.mark.parametrize("seed", range(3))
def test_any_field_keeps_the_total_and_the_sign_and_crosses_no_land(seed):
    rng = np.random.default_rng(seed)
    sea = np.random.default_rng(0).random((24, 48)) > 0.2
    sea[:, 20] = sea[11] = False
    grid = Grid(sea, -70.0, -64.0, 0.0, 12.0)
    inside = (grid.columns < 20) & (grid.rows < 11)
    start, field = (
        inside * rng.random(grid.n_cells) ** 8,
        rng.uniform(0, 10 ** (2 + seed), grid.n_cells),
    )
    end = mixed(grid, rng.normal(0, 0.1, (2, grid.n_cells)), field, start, 52)
    assert end.min() >= 0 and not end[~inside].any()
    assert end @ grid.area == pytest.approx(start @ grid.area, rel=1e-5)
    even = mixed(grid, np.zeros((2, grid.n_cells)), field, np.ones(grid.n_cells), 4)
    np.testing.assert_allclose(even, 1, rtol=1e-3)


@pytest.mark.slow
def test_the_reverse_pass_is_the_transpose_and_a_traced_matrix_is_the_same():
    rng = np.random.default_rng(0)
    grid = Grid(rng.random((24, 48)) > 0.2, -70.0, -64.0, 0.0, 12.0)
    faces = rng.normal(0, 0.1, (2, grid.n_cells))
    (matrix, *_), scheme, flow = operators(grid, faces, 800, reverse_mode=True)
    x, worth = jnp.asarray(rng.random((2, grid.n_cells, 3)), jnp.float32)

    def both_ways(apply):
        moved, pull_back = jax.vjp(apply, x)
        return moved, *pull_back(worth)

    roomy = scheme.traceable(jax.tree.map(lambda leaf: leaf[None], matrix))
    traced = jax.jit(lambda flow: roomy.operator(flow, P))(flow)
    for found in (matrix, traced):
        np.testing.assert_allclose(
            both_ways(found.apply), both_ways(matrix._replace(transposed=None).apply), 1e-4, 1e-6
        )


def test_a_grid_that_is_too_coarse_is_named():
    assert "0.69° or less" in coarseness_note(Grid.circumpolar(1), 800)
    assert not coarseness_note(Grid.circumpolar(0.5), 800)
    assert not coarseness_note(Grid.circumpolar(1), 0)


def test_a_current_given_at_the_centres_piles_nothing_on_the_coast():
    grid = with_coast(Grid.circumpolar(1), bundled_mask()[2])
    rise = 4e4 * np.sin(np.radians(12 * grid.latitude_edges))[:, None] * np.ones(grid.shape[1])
    faces = face_velocities(grid, CoastFollower(grid, 5e5, 5)(rise))  # with no divergence
    again = CoastalFlow(grid)(np.stack(at_centres(grid, faces)))
    end = mixed(grid, again, 800, np.ones(grid.n_cells), 52)
    assert end[grid.to_cells(near(~grid.sea, 2))].std() < 0.05
