"""One small twin experiment, and updates of its result. They share one compiled model."""

import json
import runpy
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from calibration.test_calibrate import START as YOUNG

import krillpodym_jax as kp
from krillpodym_jax.assimilation.fitting import MapFitting, survey_loss
from krillpodym_jax.assimilation.prior import Prior, places_of
from krillpodym_jax.biology.corrections import BROAD
from krillpodym_jax.calibration.data import Data
from krillpodym_jax.calibration.fitting import predictor
from krillpodym_jax.calibration.validation import Sector

pytestmark = pytest.mark.slow

TWIN = runpy.run_path(str(Path(__file__).parents[2] / "experiments" / "twin.py"))
START = YOUNG.replace(recruitment_saturation=0.3, processes=["corrections"])
MILD = kp.HaulParameters(block_spread=0.3, season_spread=0.3, haul_spread=0.5)
UNVISITED = "88.2"


@pytest.fixture(scope="module")
def forcing():
    return kp.load_forcing(resolution=8)


@pytest.fixture(scope="module")
def twin(forcing):
    """A truth with more spawning in the Atlantic, its surveys, and its Mt by subarea."""
    grid, random = forcing.grid, np.random.default_rng(0)
    hauls = TWIN["made_up_hauls"](grid, np.ones(grid.n_cells), random, 3000)
    hauls = hauls.where((hauls.longitude > -100) & (hauls.longitude < 150))
    places = hauls, TWIN["made_up_acoustics"](), TWIN["made_up_lengths"](hauls, random)
    data = Data.place(grid, *places, 1, 50.0)
    wave = 1.5 * np.cos(np.radians(2 * (places_of(BROAD)[1] + 40))).reshape(16, -1)
    seen = predictor(forcing, START, {}, data, equilibrium=True)(
        START.replace(spawning_correction=wave)
    )
    regions = kp.ccamlr_regions(grid)
    truth = pd.Series(regions.weights @ (grid.area * seen["biomass"]) / 1e12, regions.names)
    return TWIN["surveyed"](data, seen, random, MILD, (0, 0.15, 0)), truth


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("assimilation")


@pytest.fixture(scope="module")
def fit(twin, forcing, folder):
    return kp.assimilate(**twin[0], forcing=forcing, parameters=START, draws=40, out=folder)


def transect(folder, latitude, longitude, density, season=2030):
    rows = [f"{latitude},{longitude + n / 20},{season}-01-15,{density}" for n in range(400)]
    (path := folder / "mine.csv").write_text("\n".join(["latitude,longitude,date,density", *rows]))
    return path


def test_the_gradient_by_the_controls_agrees_with_differences(twin, forcing):
    data, random = Data.place(forcing.grid, *twin[0].values(), 1, 50.0), np.random.default_rng(1)
    plain = Prior(np.full(5, 0.5), np.array([700.0, 300, 150]))
    prior = Prior(plain.sizes, plain.ranges, constraints=random.normal(size=(3, plain.count)))
    with jax.enable_x64():
        predict = predictor(forcing, START, {}, data, equilibrium=True)
        problem = MapFitting(predict, data, START, prior, 0, print).problem(
            survey_loss(data), START
        )
        here = 0.3 * random.normal(size=prior.count)
        gradient = problem.loss(here)[1]
        step = 0.02 * gradient / np.linalg.norm(gradient)
        high, low = (
            problem.surveys.assess(predict(problem.corrected(x), tolerance=1e-7))[0]
            for x in (here + step, here - step)
        )
    assert (high - low) / 2 == pytest.approx(gradient @ step, rel=0.01)


def test_the_maps_find_the_truth_and_their_intervals_hold_it(fit, twin):
    table = fit.regions.assign(truth=twin[1]).query("truth > 0.01")
    errors = np.log(table[["before", "value"]].div(table.truth, axis=0)).drop(UNVISITED)
    assert fit.converged and errors.value.abs().mean() < errors.before.abs().mean() / 2
    assert table.truth.between(table.low, table.high).mean() >= 0.8


def test_the_draws_know_where_the_surveys_were(fit):
    widths = np.log(fit.regions.high / fit.regions.low)
    assert widths[UNVISITED] > 1.5 * widths["48.1"]
    factor = fit.maps.uncertainty.sel(latitude=-62, longitude=[-140, -55], method="nearest")
    assert np.log(factor[0]) > 1.5 * np.log(factor[1])


def test_the_folder_holds_a_set_that_runs_as_it_was_fitted(fit, folder, cli):
    saved = json.loads((folder / "assimilation.json").read_text())
    assert {row["model"] for row in saved["skill"]} >= {"fitted", "start", "kriging"}
    assert "not measured births or deaths" in (folder / "report.html").read_text("utf-8")
    assert all(name in fit.summary() for name in [*fit.regions.index, *fit.strata.index])
    run = ["run", "--resolution", 8, "--equilibrium", "--parameters", folder / "parameters.toml"]
    assert cli(*run, "--draws", 3, "--out", folder / "today")[0] == 0
    with kp.open_run(folder / "today") as today:
        total = kp.headline_figures(today)["postlarval_total"]
    assert total == pytest.approx(saved["total"]["value"], rel=5e-3)
    assert cli("run", "--resume", "--out", folder / "today")[0] == 0  # its draws are packed
    said = cli(*run, "--warming", 1, "--out", folder / "warmer")[2]
    assert "holds them fixed" in said and "too coarse" not in said  # these cells are its own
    assert "holds them fixed" in str(kp.diff(folder / "today", folder / "warmer"))


def test_an_update_moves_the_map_as_far_as_the_two_errors_warrant(fit, forcing, tmp_path):
    """Kalman's formula, for one stratum where there were no surveys."""
    (tmp_path / "box.geojson").write_text(
        json.dumps(
            {
                "type": "Feature",
                "properties": {"name": "box"},
                "geometry": {
                    "type": "Polygon",
                    "coordinates": [
                        [[-160, -70], [-130, -70], [-130, -64], [-160, -64], [-160, -70]]
                    ],
                },
            }
        )
    )

    def update(density):
        rows = [f"box,{year},1,{density},0.2" for year in (2030, 2031)]
        (tmp_path / "box.csv").write_text("\n".join(["stratum,year,month,density,cv", *rows]))
        files = {"acoustic": tmp_path / "box.csv", "strata": tmp_path / "box.geojson"}
        return kp.assimilate(forcing=forcing, parameters=fit.parameters, **files)

    result = update(2.5 * update(1.0).strata.before["box"])
    row, loss = (
        result.strata.loc["box"],
        survey_loss(
            Data.place(forcing.grid, None, result.comparison.acoustic.surveys, None, 1, 50.0)
        ).acoustic,
    )
    before, after = np.log([row.before_high / row.before_low, row.high / row.low]) / 3.7
    gain = before**2 / (before**2 + loss.variance.item())
    moved = np.log(row.value / row.before) / np.log(loss.known.item() / row.before)
    assert moved == pytest.approx(gain, abs=0.15) and 0.2 < gain < 0.9
    assert after == pytest.approx(before * np.sqrt(1 - gain), rel=0.3)
    far = result.regions.loc["48.1"]
    assert abs(np.log(far.value / far.before)) < np.log(row.value / row.before) / 4
    assert result.settings["update"] and len(result.parameters.drawn()) == 40


def test_a_survey_counts_once(fit, forcing, tmp_path):
    options = {"forcing": forcing, "acoustic": transect(tmp_path, -66, -150, 0.0), "draws": 2}
    once = kp.assimilate(parameters=fit.parameters, **options)
    assert once.strata.value.iloc[-1] < 0.9 * once.strata.before.iloc[-1]
    with pytest.warns(UserWarning, match="already seen"):
        twice = kp.assimilate(parameters=once.parameters, **options)
    assert twice.parameters == once.parameters
    assert twice.parameters.drawn() == once.parameters.drawn()
    np.testing.assert_equal(twice.parameters.assimilated, once.parameters.assimilated)


def test_a_resumed_fit_goes_on_and_refuses_other_surveys(twin, forcing, tmp_path):
    options = {"forcing": forcing, "parameters": START, "draws": 0, "out": tmp_path}
    first = kp.assimilate(acoustic=twin[0]["acoustic"], steps=2, **options)
    assert not first.converged and np.isnan(first.total.low)
    later = kp.assimilate(acoustic=twin[0]["acoustic"], resume=True, **options)
    assert later.converged and later.history[:3] == first.history
    with pytest.raises(kp.InputError, match="differs in its"):
        kp.assimilate(lengths=twin[0]["lengths"], resume=True, **options)


def test_a_fold_has_seen_nothing_of_its_own_hauls(twin, forcing):
    """Spoiling a sector's hauls changes nothing in the fit that holds it out."""
    hauls, sector = twin[0]["hauls"], Sector(0.0, 90.0)
    inside, found = sector.holds(hauls.longitude), []
    for factor in (1, 50):
        spoilt = kp.Hauls(**vars(hauls) | {"density": hauls.density * np.where(inside, factor, 1)})
        data = Data.place(forcing.grid, spoilt, None, None, 1, 50.0)
        predict = predictor(forcing, START, {}, data, equilibrium=True)
        trained = kp.calibration.without(survey_loss(data), data, sector)
        fitting = MapFitting(predict, data, START, None, 3, print)
        found.append(fitting.afresh(trained, sector)["biomass"])
    np.testing.assert_array_equal(*found)
