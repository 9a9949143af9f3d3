"""Ryabov's model on one cell, against the paper, exact solutions and an independent version."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from daily_cohorts import yearly_biomass
from scipy.integrate import solve_ivp

import krillpodym_jax as kp
from krillpodym_jax.cycles import energetics
from krillpodym_jax.cycles.palmer import CRUISE_WEEK
from krillpodym_jax.cycles.simulate import summers
from krillpodym_jax.cycles.statistics import correlation, describe, period, settled, swing
from krillpodym_jax.cycles.synchrony import SETTLING_YEARS, simulate_pairs

PAPER = kp.CycleParameters()


def yearly(run):
    return summers(run).postlarval_biomass.values


def test_weight_and_length_are_inverse():
    lengths = jnp.array([2.0, 7, 35, 60])
    for p in (PAPER, PAPER.replace(weight_curvature=0)):
        found = energetics.body_length(energetics.dry_weight(lengths, p), p)
        np.testing.assert_allclose(found, lengths, rtol=1e-5)
    assert energetics.dry_weight(40.0, PAPER) == pytest.approx(115.3, abs=0.1)


@pytest.mark.parametrize(("growth", "loss", "inflow"), [(1, 0.2, 0), (0.2, 0.2, 0), (0, 9, 0.01)])
def test_food_follows_its_equation(growth, loss, inflow):
    exact = solve_ivp(
        lambda _, x: growth * x * (1 - x / 50) - loss * x + inflow, (0, 2), [7.0], rtol=1e-9, atol=0
    )
    found = energetics.food_after(jnp.array(7.0), growth, 50.0, loss, inflow, 2.0)
    assert found == pytest.approx(exact.y[0, -1], rel=1e-5)


@pytest.mark.parametrize("days", [0.0, 180.0, 363.0, 365.0])
def test_the_growing_season_has_its_length(days):
    middles = (jnp.arange(52) + 0.5) * 365 / 52
    growth = energetics.phytoplankton_growth(
        middles, 365 / 52, PAPER.replace(phytoplankton_days=days)
    )
    assert growth.sum() * 365 / 52 == pytest.approx(0.07 * days, abs=1e-3)


def test_unfed_adults_shrink_and_die_exponentially():
    p = PAPER.replace(ingestion_max=0, larval_maintenance=0.003, starvation_mortality=0)
    run = kp.simulate_cycles(p, years=4)
    np.testing.assert_allclose(yearly(run)[:3], 10 * np.exp(-1.595 * np.arange(1, 4)), rtol=1e-3)
    alive = run.postlarval_density.values > 0
    assert 2 + alive.sum() / 52 == pytest.approx(5.9, abs=0.04)


def test_ice_algae_outgrow_their_loss_for_the_printed_length_of_their_season():
    growing = energetics.ice_algae_growth(jnp.arange(365) + 0.5, PAPER) > PAPER.ice_algae_loss
    assert growing.sum() == pytest.approx(140, rel=0.1)


def test_the_cycle_is_tenfold_and_five_to_six_years_long_in_every_week(century):
    weeks = settled(century.postlarval_biomass.values.reshape(-1, 52))
    periods = np.array([century.cycle_period, period(weeks.mean(axis=1)), *period(weeks)])
    assert ((periods > 5) & (periods < 6)).all()
    assert century.cycle_swing > 10


@pytest.mark.slow
def test_the_first_reading_gives_the_released_run_and_a_period_of_the_yearly_means():
    run = kp.simulate_cycles(PAPER.replace(ice_algae_width=1, hatchability=1))
    assert run.cycle_swing == pytest.approx(9.3, abs=0.1)
    assert period(settled(yearly(run))) == pytest.approx(5.5, abs=0.1)
    assert run.cycle_period == pytest.approx(2.8, abs=0.1)


@pytest.mark.slow
def test_shared_food_brings_pairs_into_step():
    pairs = simulate_pairs([0, 300], pairs=4, seed=7).isel(year=slice(-20, None))
    apart, together = correlation(*pairs.postlarval_biomass.transpose("population", "year", ...))
    assert apart.mean() < 0.5 and together.mean() > 0.9


@pytest.mark.slow
def test_the_cycle_fades_as_mortality_rises(century):
    low, high, higher = (
        kp.simulate_cycles(PAPER.replace(adult_mortality=m, juvenile_mortality=2 * m))
        for m in (0.3, 0.65, 0.9)
    )
    assert low.cycle_swing > 2 * century.cycle_swing > 4 * high.cycle_swing > 6
    assert higher.cycle_swing < 1.01 and np.isnan(higher.cycle_period) and higher.mean_biomass > 10


@pytest.mark.slow
def test_half_the_substep_gives_the_same_cycle(century):
    finer = kp.simulate_cycles(PAPER.replace(substeps=14))
    assert finer.cycle_period == pytest.approx(float(century.cycle_period), abs=0.03)
    assert finer.cycle_swing == pytest.approx(float(century.cycle_swing), rel=0.03)
    np.testing.assert_allclose(yearly(finer)[:12], yearly(century)[:12], rtol=0.03)


@pytest.mark.slow
def test_daily_cohorts_give_the_same_cycle(century):
    # A century, since the deepest trough falls on 1 January only once in several cycles.
    theirs, ours = yearly_biomass(100), yearly(century)
    np.testing.assert_allclose(ours[:10], theirs[:10], rtol=0.1)
    expected, found = describe(theirs), describe(ours)
    assert 5 < expected["cycle_period"] < 6
    assert found["cycle_period"] == pytest.approx(expected["cycle_period"], abs=0.1)
    assert found["mean_biomass"] == pytest.approx(expected["mean_biomass"], rel=0.03)
    assert found["cycle_swing"] == pytest.approx(expected["cycle_swing"], rel=0.15)


@pytest.mark.slow
def test_any_parameters_in_range_give_no_negative_or_undefined_amounts():
    rng, specs = np.random.default_rng(0), PAPER.specs()
    # Without grazing nothing limits the population, which `simulate_cycles` reports.
    names = [n for n in specs if not specs[n].whole and not n.endswith(("_grazing", "_age"))]
    for _ in range(25):
        ends = {n: rng.choice([specs[n].low, specs[n].high]) for n in rng.choice(names, 5)}
        run = kp.simulate_cycles(PAPER.replace(ends), years=4)
        for name in ("class_density", "class_length", "phytoplankton", "ice_algae"):
            assert (np.isfinite(run[name]) & (run[name] >= 0)).all(), ends


@pytest.mark.slow
def test_derivatives_match_finite_differences():
    names = ["adult_mortality", "half_saturation", "phytoplankton_days", "spawning_length"]

    def end(values):
        p = PAPER.replace(dict(zip(names, values[:-1], strict=True)), substeps=2)
        return jnp.log(kp.run_cell(p, jnp.full(5, values[-1]))[1][-1, -1])

    with jax.enable_x64():
        point = np.array([0.5, 25, 180, 35, 120])
        along = jax.jit(lambda point, step: jnp.array(jax.jvp(end, (point,), (step,))))
        for step in np.diag(1e-7 * point):
            change = float(along(point + step, step)[0] - along(point - step, step)[0]) / 2
            assert change != 0 and float(along(point, step)[1]) / change == pytest.approx(1, 1e-4)


@pytest.mark.slow
def test_each_of_a_batch_of_pairs_is_its_own_run():
    pairs = simulate_pairs([0, 300], pairs=2, years=6).isel(pair=1)
    capacity = kp.random_capacity(300, (2, 7))[1]
    assert 48 <= capacity.min() < capacity.max() <= 420
    for shift, found in zip(pairs["shift"].values, pairs.postlarval_biomass[1], strict=True):
        alone = kp.simulate_cycles(capacity=capacity, spin_up_years=SETTLING_YEARS + shift)
        np.testing.assert_allclose(found, yearly(alone), rtol=0.02)


@pytest.mark.slow
def test_a_fit_finds_the_phase_and_capacity_of_a_made_up_series():
    # Six years lead up to a fit's first, and its second start is a year further into the cycle.
    truth = kp.simulate_cycles(capacity=np.full(14, 140), spin_up_years=SETTLING_YEARS + 1)
    cruises = summers(truth, CRUISE_WEEK)[["postlarval_biomass", "postlarval_density"]]
    noise = np.random.default_rng(1).lognormal(0, 0.02, (7, 2))
    series = 0.1 * noise * cruises.drop_vars("time").to_dataframe().iloc[6:]
    series.iloc[4] = np.nan
    fit = kp.fit_cycles(series, free=["phytoplankton_capacity"], starts=2, steps=3)
    assert fit.starts.loss.idxmin() == 1 and (fit.starts.loss < fit.starts.before).all()
    assert fit.parameters.phytoplankton_capacity == pytest.approx(140, abs=4)
    assert fit.catchability == pytest.approx(0.1, rel=0.05) and fit.explained.min() > 0.95


@pytest.mark.parametrize("values", [[1, 2, 3], [1, 2, 0, 4, 5], [1, 2, "x", 4, 5]])
def test_a_series_that_cannot_be_fitted_is_refused(values):
    with pytest.raises(kp.InputError, match="postlarval_biomass"):
        kp.fit_cycles(pd.DataFrame({"postlarval_biomass": values}))


def test_the_palmer_series_gives_the_papers_statistics():
    field = kp.palmer_series()
    juveniles = (field.recruitment_index * field.postlarval_density).shift(-1)
    high = field.postlarval_biomass > 3
    assert juveniles[high].mean() == pytest.approx(0.006, abs=5e-4)
    assert juveniles[~high].mean() == pytest.approx(0.1, abs=5e-3)


def test_statistics_of_known_series():
    years = np.arange(60)
    wave = np.exp(np.sin(2 * np.pi * years / 5.7))
    assert period(wave * 0.9**years) == pytest.approx(5.7, abs=0.02)
    assert swing(wave * 0.9**years) == pytest.approx(np.e**2, rel=0.15)
    assert np.isnan([period(0.9**years), period(wave[:11]), period(0 * wave)]).all()
    assert np.isnan(describe(1e-3 * wave)["cycle_period"])
    assert correlation(wave, years) == pytest.approx(np.corrcoef(wave, years)[0, 1])
