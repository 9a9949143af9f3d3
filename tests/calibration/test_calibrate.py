"""One small twin experiment with the likelihood of hauls. All these tests share its compiling."""

import json
import runpy
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import krillpodym_jax as kp
from krillpodym_jax.calibration.choices import DEFAULT_FREE, choose, read_priors
from krillpodym_jax.calibration.data import Data
from krillpodym_jax.calibration.fitting import joint_loss, predictor
from krillpodym_jax.calibration.likelihood import HaulParameters
from krillpodym_jax.calibration.problem import SurveyProblem

TWIN = runpy.run_path(str(Path(__file__).parents[2] / "experiments" / "twin.py"))
# Krill that spawn within a year, so that one year's run depends on every parameter.
SMALL = {
    "young_larvae_last_class": 1,
    "free_larvae_last_class": 3,
    "late_larvae_last_class": 5,
    "juveniles_last_class": 8,
    "age_classes": 56,
    "mortality_intercept": 0.8,
    "initial_density": 0.05,
}
TRUTH = {
    "recruitment_saturation": 3.0,
    "mortality_scale": 1.3,
    "marginal_habitat": 0.42,
    "suitable_temperature": 2.0,
    "free_larvae_chlorophyll": 0.8,
}
START = kp.Parameters(**SMALL)
OPTIONS = {"free": list(TRUTH), "years": 1, "steps": 60, "loss": "hauls"}


@pytest.fixture(scope="module")
def forcing():
    return kp.load_forcing(resolution=8)


@pytest.fixture(scope="module")
def truth(forcing):
    soft = START.replace(TRUTH, temperature_softness=0.3, chlorophyll_softness=0.3)
    return kp.simulate(forcing, soft, years=1)


@pytest.fixture(scope="module")
def hauls(forcing, truth):
    density = forcing.grid.to_cells(truth.postlarval_density.values[-1])
    scatter = HaulParameters(block_spread=0.6, season_spread=0.5, haul_spread=1.05, half_density=1)
    return TWIN["made_up_hauls"](forcing.grid, density, np.random.default_rng(0), 1500, scatter)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("calibration")


@pytest.fixture(scope="module")
def fit(hauls, forcing, folder):
    named = replace(hauls, source="<b>my hauls.csv")
    return kp.calibrate(named, forcing, START, sectors=2, out=folder, **OPTIONS)


@pytest.fixture
def command(cli, hauls, tmp_path):
    """The fixture `fit` as a command, with any further options."""
    hauls.to_dataframe().to_csv(tmp_path / "hauls.csv", index=False, float_format="%.17g")
    words = [word for name in TRUTH for word in ("--free", name)]
    words += [word for name, value in SMALL.items() for word in ("--set", f"{name}={value}")]
    words += ["--krillbase", tmp_path / "hauls.csv", "--resolution", 8, "--years", 1]
    words += ["--loss", "hauls"]
    return lambda *more: cli("calibrate", *words, "--out", tmp_path / "out", *more)


@pytest.mark.slow
def test_recovers_known_parameters_and_total_within_their_errors(fit, truth):
    assert fit.converged
    for name, true in TRUTH.items():
        assert fit.estimates.low[name] < true < fit.estimates.high[name]
    # The hauls, not the priors, have spoken: the paper's values are ruled out.
    for name in ("recruitment_saturation", "suitable_temperature", "free_larvae_chlorophyll"):
        assert not fit.estimates.low[name] < fit.estimates.paper[name] < fit.estimates.high[name]
    assert fit.total.low < kp.headline_figures(truth)["postlarval_total"] < fit.total.high
    assert fit.total.high < 2.5 * fit.total.low
    np.testing.assert_allclose(fit.empty_hauls.expected, fit.empty_hauls.observed, atol=0.06)


@pytest.mark.slow
def test_the_true_model_beats_the_baselines_where_it_has_not_looked(fit):
    gain = fit.skill.gain["all held out"]
    assert gain["fitted"] > max(gain["paper"], gain["regression"]) > gain["constant"] == 0


@pytest.mark.slow
def test_the_written_parameters_run_the_model_that_was_fitted(fit, folder, forcing):
    written = kp.load_parameters(folder / "parameters.toml")
    assert written == fit.parameters
    assert (written.temperature_softness, written.ice_softness) == (0.3, 0)
    run = kp.simulate(forcing, written, years=1)
    assert kp.headline_figures(run)["postlarval_total"] == pytest.approx(fit.total.value, rel=1e-4)
    assert fit.score == pytest.approx(fit.skill.score["none held out", "fitted"], abs=1e-3)


@pytest.mark.slow
def test_the_files_hold_the_results_and_users_text_stays_text(fit, folder):
    saved = json.loads((folder / "calibration.json").read_text(), parse_constant=pytest.fail)
    assert saved["format_version"] == 1
    assert saved["total"]["high"] == fit.total.high
    assert saved["estimates"]["mortality_scale"]["prior"] == "1 ×/÷ 1.4"
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert fit.headline() in page
    assert "&lt;b&gt;my hauls" in page
    assert "<b>my" not in page


@pytest.fixture(scope="module")
def spin_up(forcing, hauls):
    data = Data.place(forcing.grid, hauls, None, None, 1, 50.0)
    start, free, *_ = choices = choose(START.replace(TRUTH), list(TRUTH), loss="hauls")
    predict = predictor(forcing, start, free, data, equilibrium=False, years=1)
    return SurveyProblem(predict, start, free, joint_loss(data, choices, "hauls"))


@pytest.mark.slow
def test_the_gradient_of_the_whole_misfit_matches_differences(spin_up):
    point = spin_up.space.read(spin_up.parameters.replace(suitable_temperature=2.6))
    steps = np.diag(0.02 * spin_up.space.typical)
    differences = [(spin_up(point + h)[0] - spin_up(point - h)[0]) / (2 * h.sum()) for h in steps]
    np.testing.assert_allclose(spin_up(point)[1], differences, rtol=0.02, atol=0.1)


@pytest.mark.slow
def test_beta_only_scales_the_density(spin_up):
    p = spin_up.parameters
    tenfold = p.replace(recruitment_saturation=0.3, initial_density=10 * p.initial_density)
    expected = 10 * spin_up.predict(p)["density"]
    np.testing.assert_allclose(spin_up.predict(tenfold)["density"], expected, rtol=1e-4, atol=1e-20)


@pytest.mark.slow
def test_a_parameter_without_effect_is_named(spin_up):
    idle = SurveyProblem(spin_up.predict, spin_up.parameters, ["egg_predation_mu"], spin_up.surveys)
    with pytest.raises(kp.InputError, match="egg_predation_mu does not change"):
        idle(idle.space.read(idle.parameters))


@pytest.mark.slow
def test_the_command_resumes_only_the_same_fit(command, fit, folder, tmp_path):
    shutil.copytree(folder, tmp_path / "out")
    status, _, error = command()
    assert status == 2
    assert "--resume" in error
    status, _, error = command("--resume", "--catchability", 0.5)
    assert status == 2
    assert "differs in its likelihood" in error
    status, output, _ = command("--resume", "--sectors", 0)
    assert status == 0
    assert f"has {fit.total.value:,.0f} Mt" in output.splitlines()[-1]
    assert kp.load_parameters(tmp_path / "out" / "parameters.toml") == fit.parameters


@pytest.mark.slow
def test_a_new_fit_keeps_nothing_of_the_old_but_its_start(command, tmp_path):
    out, quick = tmp_path / "out", ("--steps", 1, "--sectors", 0, "--quiet")
    assert command(*quick, "--starts", 2)[0] == 0
    status, _, error = command(*quick, "--starts", 2, "--resume", "--seed", 1)
    assert status == 2 and "differs in its seed" in error
    assert (out / "checkpoint-2.json").exists()

    def stop(*_, **__):
        raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("krillpodym_jax.calibration.calibrate.summarise_posterior", stop)
        assert command(*quick, "--overwrite", "--parameters", out / "parameters.toml")[0] == 130
    assert {path.name for path in out.iterdir()} == {"checkpoint.json", "parameters.toml"}


@pytest.mark.slow
def test_saving_over_another_fit_removes_its_checkpoints(fit, folder, tmp_path):
    out = shutil.copytree(folder, tmp_path / "out")
    (out / "checkpoint-2.json").write_text("damaged")
    fit.save(out, overwrite=True)
    assert [path.name for path in out.glob("checkpoint*")] == ["checkpoint.json"]  # its own

    other = replace(fit, starts=fit.starts.assign(loss=fit.starts.loss + 1))
    other.save(out, overwrite=True)
    assert not list(out.glob("checkpoint*"))

    (tmp_path / "stopped").mkdir()
    shutil.copy(folder / "checkpoint.json", tmp_path / "stopped")
    with pytest.raises(kp.InputError, match=r"checkpoint\.json already exists"):
        other.save(tmp_path / "stopped")


def test_a_start_that_is_moved_into_its_bounds_is_named():
    chosen = choose(START.replace(suitable_temperature=1.0), ["suitable_temperature"])
    assert chosen.parameters.suitable_temperature == 3
    assert any(note.startswith("suitable_temperature starts at 3") for note in chosen.notes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--also-free", "catchability"], "cannot both be free"),
        (["--also-free", "weight_exponent"], "size and not their number"),
        (["--also-free", "age_classes"], "whole number"),
        (["--fix", "mortality_scal"], "Did you mean 'mortality_scale'"),
        (["--catchability", 0], "out of range"),
        (["--method", "newton"], "Unknown method"),
        (["--steps", -1], "0 or more"),
        (["--years", 1.5], "ends on a 1 January"),
        (["--sectors", 1], "cannot be split"),
        (["--min-hauls", 9999], "--min-hauls must be"),
        (["--loss", "squares"], "Unknown loss"),
        (["--process", "crowds"], "'crowds' is missing"),
        (["--starts", 0], "--starts must be"),
        (["--seed", -1], "--seed must be"),
        (["--draws", 5], "Draws need --acoustic"),
        (["--draws", 10**9], "--draws must be"),
        (["--strata", "strata.json"], "--strata goes with"),
        (["--resume"], "no checkpoint.json"),
        (["--priors", "missing.toml"], "Cannot read"),
    ],
)
def test_mistakes_are_refused_before_any_work(command, tmp_path, options, message):
    status, _, error = command("--quiet", *options)
    assert status == 2
    assert message in error
    assert len(error.splitlines()) == 1
    assert not (tmp_path / "out").exists()


def test_hauls_without_krill_are_refused(hauls, forcing):
    with pytest.raises(kp.InputError, match="needs krill in 5 or more blocks"):
        kp.calibrate(replace(hauls, density=hauls.density * 0), forcing)


def test_a_catchability_may_be_free_once_beta_is_fixed():
    chosen = choose(START, None, "recruitment_saturation", also_free="catchability", loss="hauls")
    assert "catchability" in chosen.haul_free
    assert chosen.free.keys() == DEFAULT_FREE["hauls"].keys() - {"recruitment_saturation"}


def test_priors_are_read_however_the_file_was_saved(tmp_path):
    path = tmp_path / "priors.toml"
    path.write_text("[ice_weight]\r\nhigh = 0.5\r\nsd = 0.1\r\n[mortality_scale]\r\n", "utf-16")
    assert read_priors(path) == {
        "ice_weight": kp.Free(high=0.5, sd=0.1),
        "mortality_scale": kp.Free(),
    }
    path.write_text("ice_weight = 0.5")
    with pytest.raises(kp.InputError, match=r"priors\.toml: Give ice_weight a table"):
        read_priors(path)


@pytest.mark.slow
def test_adam_runs_to_the_end(hauls, forcing, fit):
    options = OPTIONS | {"method": "adam", "steps": 3, "sectors": 0, "refit": True}
    short = kp.calibrate(hauls, forcing, START, **options)
    assert fit.history[-1] < short.history[-1] < short.history[0]


@pytest.mark.slow
def test_a_fit_resumed_in_two_legs_is_the_fit_made_in_one(hauls, forcing, fit, tmp_path):
    options = OPTIONS | {"sectors": 0, "out": tmp_path}
    kp.calibrate(hauls, forcing, START, **options | {"steps": 1})
    again = kp.calibrate(hauls, forcing, START, **options | {"steps": 3, "loss": None}, resume=True)
    np.testing.assert_allclose(again.history, fit.history[:4], rtol=1e-10)


@pytest.mark.parametrize(
    "words, transport",
    [
        ([], (0.6, 0.9)),
        (["--process", "food", "--set", "ice_weight=0.25"], (0.25, 0.9)),
        (["--fix", "retention"], (0.6, 0)),
        (["--process", "none"], (0.25, 0)),
        (["--free", "mortality_scale"], (0.25, 0)),
    ],
)
def test_the_usual_fit_starts_with_the_transport_that_was_kept(
    cli, monkeypatch, tmp_path, words, transport
):
    def stop(_, start, *args, **options):
        raise kp.InputError(f"({start.ice_weight:g}, {start.retention:g})")

    monkeypatch.setattr("krillpodym_jax.calibration.calibrate.predictor", stop)
    grid, table = kp.Grid.circumpolar(10), tmp_path / "hauls.csv"
    made_up = TWIN["made_up_hauls"](grid, np.full(grid.n_cells, 50), np.random.default_rng(0), 99)
    made_up.to_dataframe().to_csv(table, index=False)
    options = ["--krillbase", table, "--resolution", 10, "--out", tmp_path / "out", "--quiet"]
    assert str(transport) in cli("calibrate", *options, *words)[2]
