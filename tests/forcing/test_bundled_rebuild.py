"""The parts of the rebuild program that need none of its source data."""

import subprocess
import sys
from pathlib import Path

import netCDF4
import numpy as np
import pytest

from krillpodym_jax.core.clock import SECONDS_PER_STEP
from krillpodym_jax.core.grid import EARTH_RADIUS, Grid
from krillpodym_jax.forcing.bundled import CLIMATOLOGY
from krillpodym_jax.forcing.streamfunction import at_centres, face_velocities

ROOT = Path(__file__).parents[2]
sys.path.append(str(ROOT))

from forcings.climatology import chlorophyll, iron, refit, wind  # noqa: E402
from forcings.climatology.maps import Map  # noqa: E402


def test_a_gap_on_the_seam_is_filled_by_the_plane_around_it():
    grid = Grid.circumpolar(5.0)
    plane = np.tile(grid.latitude[:, None], grid.shape[1])
    holed = plane.copy()
    holed[2:5, :3] = holed[2:5, -3:] = np.nan
    np.testing.assert_allclose(Map.on(grid, holed).filled().values, plane)


def test_a_layer_mean_weights_by_thickness_and_stops_at_the_floor():
    values = np.array([[1.0, 1.0], [2.0, 2.0], [4.0, np.nan]])[:, None]
    column = Map(values, np.zeros(1), np.zeros(2), depth=np.array([0.0, 20.0, 100.0]))
    expected = [(10 + 2 * 50 + 4 * 40) / 100, (10 + 2 * 50) / 60]
    np.testing.assert_allclose(column.layer_mean(100).values[0], expected)


def test_a_median_takes_off_narrow_or_brief_blots_and_keeps_a_front():
    grid = Grid.circumpolar(2.0)
    front = np.tile(grid.latitude[:, None] > -60, (12, 1, grid.shape[1])) * 1.0
    blotted = front + 9 * (abs(grid.longitude) > 168)
    blotted[0, :, 60:120] -= 5
    np.testing.assert_array_equal(Map.on(grid, blotted).running_median(60, 3).values, front)


def test_the_stored_temperatures_have_no_blot_of_a_single_month():
    """The atlas has such blots, of up to 9 °C."""
    with netCDF4.Dataset(CLIMATOLOGY) as file:
        sea = file["sea"][6::12, 6::12] > 0
        for name, most in (("temperature", 1.3), ("temperature_deep", 0.3)):
            months = file[name][:].data[:, sea]
            between = (np.roll(months, 1, axis=0) + np.roll(months, -1, axis=0)) / 2
            assert abs(months - between).max() < most, name


def test_iron_fades_downstream_as_the_exact_solution_does():
    grid = Grid(np.ones((1, 3600), bool), south=-0.05, north=0.05)
    speed, mixing, life = 0.1, iron.EDDY_DIFFUSIVITY, iron.LIFETIME * SECONDS_PER_STEP
    faces = np.stack([np.full(3600, speed), np.zeros(3600)])
    point, everywhere = iron.plumes(grid, faces, np.stack([np.arange(3600) == 3550, np.ones(3600)]))
    root, cell = np.sqrt(speed**2 + 4 * mixing / life), EARTH_RADIUS * np.radians(0.1)
    exact = cell / life / root * np.exp(-(root - speed) / (2 * mixing) * 100 * cell)
    assert point[50] == pytest.approx(exact, rel=0.01)
    np.testing.assert_allclose(everywhere, 1)


def test_every_cell_belongs_to_one_shelf():
    grid = Grid.circumpolar(2.0)
    shelves = iron.shelves(grid)
    assert (shelves.sum(axis=0) == 1).all()
    places = {"ross": [(-77, 179), (-77, -179)], "scotia_arc": [(-55, -37)], "prydz": [(-67, 75)]}
    for name, points in places.items():
        mine = grid.to_map(shelves[iron.SHELVES.index(name)] * 1.0)
        assert all(mine[(lat + 80) // 2, (lon + 180) // 2] for lat, lon in points), name


def test_splitting_a_flow_that_follows_the_coast_loses_none_of_it():
    grid = Grid.circumpolar(2.0)
    u = np.tile(0.1 + np.sin(np.radians(grid.latitude))[:, None] / 20, grid.shape[1])
    v = np.tile(0.02 * np.cos(np.radians(grid.latitude + 60) * 4.5)[:, None] ** 3, grid.shape[1])
    psi, divergent = wind.Splitter(grid)(u, v)
    whole = at_centres(grid, face_velocities(grid, psi)) + divergent
    np.testing.assert_allclose(whole, grid.to_cells(np.stack([u, v])), atol=5e-4)
    assert abs(divergent[0]).max() < 1e-6


@pytest.fixture
def samples():
    random = np.random.default_rng(0)
    plumes = random.random((3000, len(iron.SHELVES))) ** 30 / 10
    at = chlorophyll.Setting(*random.random((5, 3000)), plumes)
    return at, chlorophyll.proxy(at, chlorophyll.Coefficients.stored()), random


def test_the_fit_finds_the_shelves_that_made_the_data(samples):
    at, exact, _ = samples
    truth, found = chlorophyll.Coefficients.stored(), refit.fit(at, exact)
    assert found.shelves == pytest.approx(truth.shelves, rel=0.1)
    assert found.terms == pytest.approx(truth.terms, abs=0.02)


def test_the_fit_keeps_the_observed_mean_and_variance(samples):
    at, exact, random = samples
    observed = exact * random.lognormal(0, 0.7, len(exact))
    proxy = chlorophyll.proxy(at, refit.fit(at, observed))
    for moment in (np.mean, np.std):
        assert moment(np.log(proxy)) == pytest.approx(moment(np.log(observed)), abs=0.002)


def test_the_stored_proxy_resembles_satellite_chlorophyll(test_data):
    grid = Grid.circumpolar(1.0)
    observed = refit.read_chlorophyll(test_data / "ocean" / "Sweeney_2005.nc", grid)
    with netCDF4.Dataset(CLIMATOLOGY) as file:
        proxy, ice, sea = (file[name][:].data for name in ("chlorophyll", "ice_fraction", "sea"))
    used = chlorophyll.visible(grid, ice) & (sea[6::12, 6::12] > 0) & (observed > 0.01)
    assert np.corrcoef(np.log(proxy[used]), np.log(observed[used]))[0, 1] > 0.75
    assert np.mean(proxy[used] > 0.5) == pytest.approx(np.mean(observed[used] > 0.5), rel=0.2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [([], "--overwrite"), (["--out", "new.nc", "--ferret", "nowhere"], "ferret-datasets")],
)
def test_the_program_stops_before_any_work(arguments, message):
    command = [sys.executable, "-m", "forcings.climatology", *arguments]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    assert result.returncode == 2 and message in result.stderr
