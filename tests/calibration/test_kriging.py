from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import krillpodym_jax as kp
from krillpodym_jax.assimilation.fitting import survey_loss
from krillpodym_jax.calibration import validation
from krillpodym_jax.calibration.data import Data
from krillpodym_jax.calibration.kriging import Kriging, likeliest, matern
from krillpodym_jax.calibration.losses.joint import Joint


def scattered(random, count):
    return np.array([random.uniform(-72, -52, count), random.uniform(-180, 180, count)])


def test_the_correlation_at_each_range_and_across_the_date_line():
    here = np.array([[-62.0], [179.0]])
    there = np.array([[-62, -62 + 300 / 111.19], [179 + 500 / 52.2 - 360, 179]])
    at_range = (1 + 3**0.5) * np.exp(-(3**0.5))
    np.testing.assert_allclose(matern(here, there, 500, 300), [[at_range] * 2], rtol=5e-3)


def test_a_known_field_has_its_size_range_and_noise_found():
    random, truth = np.random.default_rng(0), np.array([1.5, 600, 0.4])
    places = scattered(random, 400)

    def covariance(x):
        return x[0] ** 2 * matern(places, places, x[1], x[1]) + x[2] ** 2 * np.eye(400)

    values = np.linalg.cholesky(covariance(truth)) @ random.normal(size=400)
    assert likeliest(covariance, values, np.array([1, 1000, 0.7])) == pytest.approx(truth, rel=0.2)


def test_kriging_finds_a_smooth_map_and_ignores_the_blocks_held_out():
    def true(longitude):
        return 10 * np.exp(2 * np.sin(np.radians(2 * longitude)))

    grid, (latitude, longitude) = (
        kp.load_forcing(resolution=8).grid,
        scattered(np.random.default_rng(1), 200),
    )
    counted = np.arange(200) % 4 > 0
    observed = np.where(counted, true(longitude), 1e6)
    blocks = SimpleNamespace(
        latitude=latitude, longitude=longitude, observed=observed, n_hauls=np.full(200, 50)
    )
    surveys = Joint.__new__(Joint)
    vars(surveys).update(blocks=blocks, given={"nets": SimpleNamespace(counted=counted * 1.0)})
    inside = np.abs(grid.cell_latitude + 62) < 8
    found = Kriging(grid).fitted(surveys)["density"]
    assert np.median(np.abs(np.log(found / true(grid.cell_longitude)))[inside]) < 0.05


@pytest.mark.slow
def test_it_scores_on_krillbase_what_the_manual_says(test_data):
    grid = kp.load_forcing(resolution=1).grid
    data = Data.place(grid, kp.read_hauls(test_data / "krillbase/krillbase.csv"), None, None, 1, 50)
    even = dict.fromkeys(("density", "biomass"), np.ones(grid.n_cells))
    fitters = {"constant": lambda *_: even, "kriging": Kriging(grid).fitted}
    stripes, sectors = (
        validation.cross_validate(fitters, folds(data.blocks, 5), data, survey_loss(data)).score
        for folds in (validation.deal_stripes, validation.split_sectors)
    )
    page = (Path(__file__).parents[2] / "docs/comparison.md").read_text("utf-8")
    stated = page.partition("| Kriging |")[2].split("|")[:3]
    found = stripes[validation.ALL], sectors[validation.ALL], sectors[validation.IN_SAMPLE]
    assert [x["kriging"] for x in found] == pytest.approx(list(map(float, stated)), abs=0.006)
