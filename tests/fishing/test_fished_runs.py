"""Fished runs: what is taken, the budget, the twin, restarts and the command."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from small_model import SHORT_LIFE, RandomOcean

from krillpodym_jax import Fishing, InputError, depletion_table, open_run, simulate
from krillpodym_jax.biology.krillpodym import Conditions, Krillpodym
from krillpodym_jax.engine.state import initial_state
from krillpodym_jax.fishing.harvest import Catches, Fished, Selection
from krillpodym_jax.model.parameter_files import save_parameters
from krillpodym_jax.ocean_files import load
from krillpodym_jax.run import results

OCEAN = RandomOcean(temperature=1.0)
NET = {"selection_length": 15, "selection_range": 3}
PLACE = {"lat": -65, "lon": 105}  # in 58.4.1
CATCH = pd.DataFrame(
    [
        {"region": "48.1", "month": 4, "catch": 20_000},
        {"region": "48", "month": 4, "catch": 90_000},
        {"region": "48.3", "month": 6, "catch": 1e11},
        {"region": "88.1", "month": 5, "catch": 700},
        {**PLACE, "month": 5, "catch": 300},
    ]
)
SCENARIO = {"catch": CATCH, "closed": ["88.1"], "first_year": 2, **NET}
SETTINGS = {"years": 3, "map_years": 3, "map_every": 13}


def run(**options):
    return simulate(OCEAN, SHORT_LIFE, **SETTINGS | options)


@pytest.fixture(scope="module")
def unfished():
    return run()


@pytest.fixture(scope="module")
def fished():
    return run(fishing=SCENARIO)


def test_selection_is_logistic_or_a_knife_edge():
    lengths = jnp.array([32.0, 35.0, 38.0])
    np.testing.assert_allclose(Selection(35.0, 6.0).of(lengths), [0.25, 0.5, 0.75], rtol=1e-6)
    np.testing.assert_array_equal(Selection(35.0, 0.0).of(lengths), [0, 1, 1])


def test_overlapping_catches_are_cut_alike():
    # Ground 0 wants half of cells 0 and 1. A point wants three quarters of cell 1, and another
    # wants krill from a cell that has none.
    grounds = jnp.array([[1.0, 1, 0], [0, 0, 0]])
    points = jnp.array([[30.0, 7]]), jnp.array([[1, 2]]), jnp.array([[1, 1]])
    catches = Catches(jnp.array(5), jnp.array(52), grounds, jnp.array([[50.0, 0]]), *points)
    harvest, stock = jax.jit(Catches.harvest), jnp.array([60.0, 40, 0])
    expected = [0.5, 1, 0], [30 + 16, 24], [4, 6 + 7]
    for found, wanted in zip(harvest(catches, jnp.array(57), stock)[:3], expected, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-6)
    assert not any(x.any() for x in harvest(catches, jnp.array(58), stock)[:3])


def test_fishing_mortality_is_exponential_and_comes_before_spawning():
    plain, yearly = Krillpodym(SHORT_LIFE), np.array([0.0, 5.2])
    state = initial_state(plain, 2, 0, 40)
    conditions = Conditions(jnp.ones((5, 2)), jnp.ones(2), jnp.array(1.0))
    fished = Fished(SHORT_LIFE, jnp.full(2, 1e6), Selection(20.0, 0.0), None, jnp.array([yearly]))
    before, after = (jax.jit(type(b).react)(b, state, conditions) for b in (plain, fished))
    ages = np.asarray(state.surface.age)[:36]
    large = np.asarray(plain.class_lengths())[ages] >= 20
    assert 0 < large.sum() < 36
    alive, left = (np.asarray(r.cohorts[1].amounts["numbers"])[:, :36] for r in (before, after))
    np.testing.assert_allclose(left, alive * np.exp(-np.outer(yearly, large) / 52), rtol=1e-6)
    grams = (alive - left) @ np.asarray(plain.class_weights())[ages]
    np.testing.assert_allclose(after.record["catch"], grams, rtol=1e-5)
    adults = left[:, ages >= 20].sum(axis=1)
    np.testing.assert_allclose(after.newborn["numbers"], 1400 * adults / (1 + 0.01 * adults), 1e-5)


def test_the_budget_of_numbers_closes(fished):
    numbers = fished.total_number.values.sum(axis=1)
    flows = np.array([fished[n].values[52:] for n in ("births", "natural_deaths", "catch_number")])
    residual = np.diff(numbers)[51:] - np.array([1, -1, -1]) @ flows
    assert np.abs(residual / flows.sum(axis=0)).max() < 1e-4
    assert (flows[2] / flows.sum(axis=0)).max() > 1e-2


def test_tonnes_are_landed_or_told_as_shortfall(fished):
    reported, landed, short = (
        fished[f"catch_{name}"].sum("step_time").to_series()
        for name in ("reported", "landed", "shortfall")
    )
    assert reported.sum() == pytest.approx(2 * CATCH.catch.sum())
    np.testing.assert_allclose(landed + short, reported, rtol=1e-6)
    expected = {"48.1": 40_000, "48": 180_000, "58.4.1": 600, "88.1": 0}
    np.testing.assert_allclose(landed[list(expected)], list(expected.values()), rtol=1e-5)
    assert set(short[short > 0].index) == {"48.3", "88.1"}
    assert landed["48.3"] > 0
    np.testing.assert_allclose(fished.catch_landed.sum("ground"), fished.total_catch, rtol=1e-5)
    assert fished.catch_map.sum() == pytest.approx(landed.sum(), rel=1e-5)
    at_point = fished.catch_map.sel(latitude=PLACE["lat"], longitude=PLACE["lon"])
    assert at_point == pytest.approx(600, rel=1e-5)
    assert not fished.total_catch[:52].any()
    assert fished.krill_adults.min() >= 0


def test_the_twin_is_the_unfished_run(fished, unfished):
    for name in ("total_biomass", "region_biomass"):
        np.testing.assert_array_equal(fished[f"unfished_{name}"], unfished[name])
    whole = unfished.krill_juveniles + unfished.krill_adults
    np.testing.assert_array_equal(fished.unfished_postlarval_biomass, whole)
    left = fished.krill_juveniles + fished.krill_adults
    np.testing.assert_allclose(whole * (1 - fished.depletion), left, rtol=1e-4, atol=1e-4)
    depletion = depletion_table(fished).depletion
    assert depletion.idxmax() == "48.3"
    assert fished.depletion.where(fished.catch_map == 0).max() > 0.001  # downstream


@pytest.mark.slow
def test_zero_catch_is_the_unfished_run_exactly(optimised):
    unfished = run()
    nothing = run(fishing=SCENARIO | {"catch_scale": 0, "first_year": None})
    for name in unfished.data_vars:
        np.testing.assert_array_equal(nothing[name], unfished[name])


@pytest.mark.slow
def test_a_resumed_run_and_its_twin_have_the_same_bits(fished, tmp_path, monkeypatch):
    monkeypatch.setattr(results, "write_run_report", lambda *_: None)
    run(fishing=SCENARIO, out=tmp_path, years=1.5).close()
    for other in (None, SCENARIO | {"catch_scale": 2}, SCENARIO | {"selection_length": 16}):
        with pytest.raises(InputError, match="fishing"):
            run(fishing=other, out=tmp_path, resume=True)
    with run(fishing=SCENARIO, out=tmp_path, resume=True) as resumed:
        xr.testing.assert_equal(resumed, fished)


@pytest.mark.slow
def test_the_command_with_an_experiment_file(cli, fished, tmp_path, monkeypatch):
    monkeypatch.setattr(load, "load_forcing", lambda **_: OCEAN)
    CATCH.to_csv(tmp_path / "catch <b>.csv", index=False)
    save_parameters(SHORT_LIFE, tmp_path / "short.toml")
    (tmp_path / "plan.toml").write_text(
        'parameter_file = "short.toml"\n[fishing]\ncatch = "catch <b>.csv"\nselection_length = 15'
    )
    options = ["--closed", "881", "--selection-range", 3, "--first-fished-year", 2, "--quiet"]
    out = tmp_path / "run"
    with monkeypatch.context() as patch:
        patch.setattr(results, "write_run_report", lambda *_: None)
        status, _, told = cli("run", tmp_path / "plan.toml", *options, "--years", 2, "--out", out)
    assert status == 0
    assert "Shortfall" in told and "700 t in 88.1" in told
    assert cli("run", "--resume", "--years", 3, "--out", out)[0] == 0
    with open_run(out) as saved:
        np.testing.assert_array_equal(saved.region_biomass, fished.region_biomass)
    page = (out / "report.html").read_text()
    assert "Shortfall" in page and "Depletion" in page and "catch &lt;b&gt;.csv" in page


def test_misplaced_options_are_explained(cli, tmp_path):
    (tmp_path / "plan.toml").write_text("catch_year = 2020")
    assert "[fishing]" in cli("run", tmp_path / "plan.toml", "--out", tmp_path / "run")[2]
    with pytest.raises(InputError, match="Did you mean 'catch_year'"):
        Fishing.of({"catchyear": 2020})
