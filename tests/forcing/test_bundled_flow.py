"""The coast and streamfunction tools, on made-up islands."""

from dataclasses import replace

import numpy as np
import pytest

from krillpodym_jax.core.grid import EARTH_RADIUS, Grid
from krillpodym_jax.forcing.coast import label_periodic, near, with_coast
from krillpodym_jax.forcing.faces import PotentialFlow
from krillpodym_jax.forcing.streamfunction import CoastFollower, at_corners, face_velocities


def eastward(grid, speed):
    rise = -speed * EARTH_RADIUS * np.radians(grid.latitude_edges)
    return np.tile(rise[:, None], grid.shape[1])


def test_flow_round_an_island_is_potential_flow():
    """Abeam of a cylinder of radius a the speed is U (1 + a²/r²). This one lies on the seam."""
    grid = Grid(np.ones((120, 240), bool), south=-3.0, north=3.0, west=-6.0, east=6.0)
    distance = np.hypot(grid.latitude[:, None], 6 - abs(grid.longitude))
    grid = replace(grid, sea=distance > 0.5)
    psi = CoastFollower(grid, 1e12, band=120)(eastward(grid, 0.1))
    u = grid.to_map(face_velocities(grid, psi)[0])
    abeam = (abs(grid.latitude) > 0.6) & (abs(grid.latitude) < 1.5)
    exact = 0.1 * (1 + 0.5**2 / grid.latitude[abeam] ** 2)
    np.testing.assert_allclose(u[abeam, -1], exact, rtol=0.06)


def test_a_flow_that_follows_the_coast_is_left_alone():
    grid = Grid.circumpolar(4.0)
    psi = CoastFollower(grid, 1e6, band=3)(eastward(grid, 0.1))
    np.testing.assert_allclose(face_velocities(grid, psi)[0], 0.1, rtol=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_no_flow_enters_random_land(seed):
    random = np.random.default_rng(seed)
    grid = Grid(random.random((9, 14)) > 0.3)
    psi = CoastFollower(grid, 1e6, band=2)(1e5 * random.normal(size=(10, 14)))
    faces = face_velocities(grid, psi)
    is_open = np.stack([grid.neighbour(1, 0), grid.neighbour(0, 1)]) >= 0
    assert not faces[~is_open].any() and faces[is_open].any()


def test_corners_interpolate_across_the_seam():
    def wave(grid):
        return grid.latitude_edges[:, None] * np.sin(np.radians(grid.longitude_edges[:-1]))

    target = Grid.circumpolar(0.7)
    np.testing.assert_allclose(
        at_corners(target, wave(Grid.circumpolar(1.0))), wave(target), atol=0.01
    )


def test_lakes_and_inlets_are_dropped_but_a_bay_across_the_seam_is_kept():
    sea = np.zeros((8, 72), bool)
    sea[5:] = sea[1:, :2] = sea[1:3, -3:] = True
    expected = sea.copy()
    sea[1:3, 10:12] = sea[3:5, 20] = True
    np.testing.assert_array_equal(with_coast(Grid.circumpolar(5.0), sea).sea, expected)


def test_land_touching_at_a_corner_of_the_seam_is_one_mass():
    land = np.zeros((3, 6), bool)
    land[0, 0] = land[1, -1] = True
    assert label_periodic(land, diagonal=True).max() == 1
    assert label_periodic(land, diagonal=False).max() == 2


def test_a_wind_onto_an_island_is_taken_round_it():
    grid = Grid(np.ones((40, 40), bool), south=-2.0, north=2.0, west=-2.0, east=2.0)
    grid = replace(grid, sea=np.hypot(grid.latitude[:, None], grid.longitude) > 0.3)
    flow = PotentialFlow(grid, grid.to_cells(near(~grid.sea, 5)), reach=100e3)
    wind = np.stack([np.full(grid.n_cells, 0.1), np.zeros(grid.n_cells)])
    assert abs(flow.outflow(flow.smoothed(wind))).max() < 0.1 * abs(flow.outflow(wind)).max()
    assert not flow.smoothed(wind)[~flow.open].any()
