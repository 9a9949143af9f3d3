"""One small twin experiment with all three kinds of survey, at the equilibrium."""

import json
import runpy
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from calibration.test_calibrate import START

import krillpodym_jax as kp
from krillpodym_jax.calibration.choices import choose
from krillpodym_jax.calibration.data import Data
from krillpodym_jax.calibration.fitting import Fitting, joint_loss, predictor
from krillpodym_jax.calibration.posterior_summary import summarise_posterior
from krillpodym_jax.calibration.problem import SurveyProblem

pytestmark = pytest.mark.slow

TWIN = runpy.run_path(str(Path(__file__).parents[2] / "experiments" / "twin.py"))
TRUTH = {"recruitment_saturation": 0.3, "offshore_spawning": 1.8}
OPTIONS = {"processes": ["depth"], "free": list(TRUTH)}
MILD = kp.HaulParameters(block_spread=0.3, season_spread=0.3, haul_spread=0.5)


@pytest.fixture(scope="module")
def forcing():
    return kp.load_forcing(resolution=8)


@pytest.fixture(scope="module")
def problem(forcing):
    grid, random = forcing.grid, np.random.default_rng(0)
    hauls = TWIN["made_up_hauls"](grid, np.ones(grid.n_cells), random, 3000)
    lengths = TWIN["made_up_lengths"](hauls, random)
    data = Data.place(grid, hauls, TWIN["made_up_acoustics"](), lengths, 1, 50.0)
    start, free, *_ = choices = choose(START.replace(TRUTH, processes=["depth"]), list(TRUTH))
    predict = predictor(forcing, start, free, data, equilibrium=True)
    return SurveyProblem(predict, start, free, joint_loss(data, choices, "log")), data


@pytest.fixture(scope="module")
def truth(problem):
    return problem[0].predict(problem[0].parameters)


@pytest.fixture(scope="module")
def surveys(problem, truth):
    return TWIN["surveyed"](problem[1], truth, np.random.default_rng(1), MILD)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("joint")


@pytest.fixture(scope="module")
def fit(surveys, forcing, folder):
    more = {"sectors": 2, "starts": 2, "draws": 40, "out": folder}
    return kp.calibrate(**surveys, forcing=forcing, parameters=START, **OPTIONS, **more)


def test_over_many_surveys_estimates_scatter_about_the_truth_as_their_errors_say(problem, truth):
    (given, data), misses = problem, []
    choices, space = choose(given.parameters, list(TRUTH)), given.space
    true = space.read(given.parameters)
    for seed in range(12):
        random = np.random.default_rng(seed)
        found = Data.place(
            data.grid, *TWIN["surveyed"](data, truth, random, MILD).values(), 1, 50.0
        )
        each = given.against(joint_loss(found, choices, "log"))
        best = Fitting(each, {"steps": 30}).descend(each, each.prior_start()).parameters
        covariance = summarise_posterior(each, best, choices, 0, random).errors.model.covariance
        expected = true - covariance @ space.penalty(true)[1]  # drawn towards the priors
        misses.append((space.read(best) - expected) / np.sqrt(np.diag(covariance)))
    assert (np.abs(np.mean(misses, axis=0)) < 2.5 / np.sqrt(len(misses))).all()
    np.testing.assert_allclose(np.std(misses, axis=0), 1, atol=0.45)


def test_the_totals_interval_holds_the_truth(fit, problem, truth):
    assert fit.converged and fit.settings["equilibrium"]
    assert fit.estimates.low["offshore_spawning"] > 0  # its prior's centre is ruled out
    assert fit.total.low < problem[0].predict.total(truth) < fit.total.high < 4 * fit.total.low
    assert np.ptp(fit.starts.loss) < 0.3


def test_the_fit_sees_what_compare_sees_in_its_run(fit):
    total = kp.headline_figures(fit.run)["postlarval_total"]
    assert total == pytest.approx(fit.total.value, rel=2e-3)
    compared = fit.comparison.acoustic.strata.modelled
    np.testing.assert_allclose(fit.strata.fitted, compared[fit.strata.index], rtol=0.05)


def test_a_long_spin_up_predicts_what_the_equilibrium_does(problem, truth, forcing):
    (start, data) = problem[0].parameters, problem[1]
    seen = predictor(forcing, start, {}, data, equilibrium=False, years=20)(start)
    for name in ("acoustic", "lengths"):
        np.testing.assert_allclose(seen[name], truth[name], rtol=0.01)


def test_the_draws_are_stored_and_spread_as_the_errors_say(fit, folder, problem):
    drawn = kp.load_parameters(folder / "parameters.toml").drawn(None)
    assert len(drawn) == 40
    spread = np.std([p.offshore_spawning for p in drawn])
    assert spread == pytest.approx(fit.estimates.standard_error["offshore_spawning"], rel=0.35)
    predict = problem[0].predict
    assert predict.total(predict(drawn[7])) == pytest.approx(fit.drawn_totals[7], rel=0.01)


def test_every_kind_of_fold_is_reported(fit, folder):
    for skill in fit.skill, fit.stripe_skill:
        assert skill.gain["all held out", "fitted"] > 0
    assert (fit.strata.left_out != fit.strata.fitted).all() and fit.strata.left_out.notna().all()
    saved = json.loads((folder / "calibration.json").read_text(), parse_constant=pytest.fail)
    assert saved["strata"].keys() == TWIN["STRATA"].keys()
    assert set(pd.read_csv(folder / "residuals.csv").survey) == {"nets", "acoustic", "lengths"}
    assert "Acoustic strata left out" in (folder / "report.html").read_text(encoding="utf-8")
    said = fit.summary()
    assert f"{fit.skill.gain['all held out', 'fitted']:.2f}" in said and "Mt (95% interval" in said


def test_nets_alone_give_a_relative_total_with_no_interval(surveys, forcing, tmp_path):
    options = OPTIONS | {"sectors": 0, "catchability": 0.5, "out": tmp_path}
    fit = kp.calibrate(surveys["hauls"], forcing, START, **options)
    assert fit.is_relative and "relative to the nets" in fit.headline()
    assert not fit.parameters.draws
    assert json.loads((tmp_path / "calibration.json").read_text())["total"]["low"] is None
    assert fit.blocks.expected.mean() == pytest.approx(fit.blocks.observed.mean(), rel=0.05)
    with pytest.raises(kp.InputError, match="differs in its lengths"):
        kp.calibrate(
            surveys["hauls"], forcing, START, lengths=surveys["lengths"], **options, resume=True
        )


def test_a_start_at_which_the_stock_dies_out_is_revived(problem):
    given = problem[0]
    start = given.parameters.replace(recruitment_rate=1e-3)
    by_rate = SurveyProblem(given.predict, start, ["recruitment_rate"], given.surveys)
    assert not given.predict(start)["density"].any()
    assert given.predict(by_rate.levelled(start))["acoustic"].mean() > 1


def test_a_second_fold_compiles_nothing(problem, caplog):
    given, data = problem
    fitting, sectors = Fitting(given, {"steps": 2}), kp.calibration.split_sectors(data.blocks, 2)

    def fold(n):
        return fitting.afresh(kp.calibration.without(given.surveys, data, sectors[n]), sectors[n])

    fold(0)
    with jax.log_compiles():
        fold(1)
    assert "Compiling" not in caplog.text
