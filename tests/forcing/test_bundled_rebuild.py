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


def test_iron_fades_downstream_as_the_exact_solution_does():
    grid = Grid(np.ones((1, 3600), bool), south=-0.05, north=0.05)
    speed, weeks, mixing = 0.1, 20, iron.EDDY_DIFFUSIVITY
    faces = np.stack([np.full(3600, speed), np.zeros(3600)])
    amount = iron.tracer(grid, faces, np.arange(3600)[None] == 3550, weeks)
    rate = (np.sqrt(speed**2 + 4 * mixing / (weeks * SECONDS_PER_STEP)) - speed) / (2 * mixing)
    assert amount[0, 50] == pytest.approx(np.exp(-rate * EARTH_RADIUS * np.radians(10)), rel=0.01)


def test_splitting_a_flow_that_follows_the_coast_loses_none_of_it():
    grid = Grid.circumpolar(2.0)
    u = np.tile(0.1 + np.sin(np.radians(grid.latitude))[:, None] / 20, grid.shape[1])
    v = np.tile(0.02 * np.cos(np.radians(grid.latitude + 60) * 4.5)[:, None] ** 3, grid.shape[1])
    psi, divergent = wind.Splitter(grid)(u, v)
    whole = at_centres(grid, face_velocities(grid, psi)) + divergent
    np.testing.assert_allclose(whole, grid.to_cells(np.stack([u, v])), atol=5e-4)
    assert abs(divergent[0]).max() < 1e-6


def test_the_fit_keeps_the_observed_mean_and_variance():
    random = np.random.default_rng(0)
    terms = dict(zip(("light", "iron", "noise"), random.random((3, 5000)), strict=True))
    observed = np.exp(terms["light"] + 2 * terms["iron"] + 2 * terms.pop("noise"))
    terms["constant"] = np.ones(5000)
    proxy = chlorophyll.proxy(terms, chlorophyll.fit(terms, observed, observed > 0))
    for moment in (np.mean, np.std):
        assert moment(np.log(proxy)) == pytest.approx(moment(np.log(observed)), rel=0.002)


def test_the_stored_proxy_resembles_satellite_chlorophyll(test_data):
    grid = Grid.circumpolar(1.0)
    observed = refit.read_chlorophyll(test_data / "ocean" / "Sweeney_2005.nc", grid)
    with netCDF4.Dataset(CLIMATOLOGY) as file:
        proxy, ice, sea = (file[name][:].data for name in ("chlorophyll", "ice_fraction", "sea"))
    used = chlorophyll.visible(grid, ice) & (sea[6::12, 6::12] > 0) & (observed > 0.01)
    assert np.corrcoef(np.log(proxy[used]), np.log(observed[used]))[0, 1] > 0.68
    assert np.mean(proxy[used] > 0.5) == pytest.approx(np.mean(observed[used] > 0.5), rel=0.2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [([], "--overwrite"), (["--out", "new.nc", "--ferret", "nowhere"], "ferret-datasets")],
)
def test_the_program_stops_before_any_work(arguments, message):
    command = [sys.executable, "-m", "forcings.climatology", *arguments]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    assert result.returncode == 2 and message in result.stderr
