"""Year classes, on made-up surveys of two strong ones."""

import json
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import krillpodym_jax as kp
from krillpodym_jax.assimilation.seasons.fitting import YearClassProblem
from krillpodym_jax.assimilation.seasons.hindcast import Hindcast, age_table
from krillpodym_jax.assimilation.seasons.misfit import Misfit
from krillpodym_jax.assimilation.seasons.prior import Prior, knot_weights
from krillpodym_jax.assimilation.seasons.surrogate import Surrogate, on_all_seasons
from krillpodym_jax.assimilation.seasons.terms import terms_of
from krillpodym_jax.biology.year_classes import AXES
from krillpodym_jax.core.arrays import interpolated
from krillpodym_jax.surveys.frequency_table import read_length_frequencies
from krillpodym_jax.surveys.length_hauls import LengthHauls

STRONG, SEASONS = (2002, 2005), range(2001, 2009)


@pytest.fixture(scope="module")
def frequencies(tmp_path_factory):
    lengths, ages, rows = np.arange(15, 61), np.arange(1, 6), []
    for season in SEASONS:
        numbers = np.where(np.isin(season - ages, STRONG), 12, 1) * np.exp(-0.8 * ages)
        shares = stats.norm.pdf(lengths[:, None], [25, 38, 46, 51, 54], 4) @ numbers
        rows += [("48.1", season, "Jan-Feb", 60, *x) for x in zip(lengths, shares, strict=True)]
    path = tmp_path_factory.mktemp("surveys") / "lengths.csv"
    table = pd.DataFrame(rows, columns=["area", "season", "months", "tows", "length", "share"])
    table.to_csv(path, index=False)
    return path


@pytest.fixture(scope="module")
def ocean():
    return kp.load_forcing(resolution=6)


def fitted(ocean, samples, **options):
    options |= {"seasons": (2000, 2008), "last_survey": 2006, "steps": 2, "draws": 10}
    return kp.assimilate(forcing=ocean, length_frequencies=samples, **options)


@pytest.fixture(scope="module")
def fit(ocean, frequencies, tmp_path_factory):
    folder = tmp_path_factory.mktemp("fit")
    return fitted(ocean, frequencies, out=folder), folder


def test_the_priors_partial_autocorrelations_are_those_asked_for():
    shape = np.random.default_rng(0).normal(size=6)
    found = Prior(tuple(shape)).autocorrelation(9)
    partial = [linalg.solve_toeplitz(found[:n], found[1 : n + 1])[-1] for n in range(1, 9)]
    np.testing.assert_allclose(partial, [*np.tanh(0.4 * shape[1:]), 0, 0, 0], atol=1e-12)


def test_the_knots_weights_are_the_processes():
    random, grid = np.random.default_rng(1), kp.Grid.circumpolar(3.0)
    at = {"latitude": grid.cell_latitude, "longitude": grid.cell_longitude}
    axes = {name: AXES[name].astype(float).tolist() for name in at}
    values = random.normal(size=[len(x) for x in axes.values()])
    expected = interpolated(jnp.asarray(values), axes, at)
    np.testing.assert_allclose(knot_weights(grid) @ values.ravel(), expected, atol=1e-4)


def test_krill_of_december_and_of_february_are_of_one_age():
    ages = age_table(kp.Parameters())
    assert ages[4, [50, 60, 102, 112]].argmax(axis=1).tolist() == [1, 1, 2, 2]
    assert ages[[38, 39], 40].argmax(axis=1).tolist() == [0, 1]
    assert not ages[:, :35].any()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ([], "Add its seasons"),
        (["--seasons", "2001-"], "first season and a later one"),
        (["--seasons", "1900-2008"], "from 1972"),
        (["--seasons", "2001-2008", "--last-survey", 2009], "one of the seasons"),
        (["--seasons", "2001-2008", "--last-survey", 2002], "3 or more"),
        (["--seasons", "2001-2008", "--draws", 500], "--draws"),
        (["--seasons", "2001-2008", "--sectors", 3], "--sectors"),
    ],
)
def test_mistakes_are_refused_before_any_work(cli, frequencies, tmp_path, options, words):
    given = "--length-frequencies", frequencies, "--resolution", 6, "--out", tmp_path / "fit"
    status, _, error = cli("assimilate", *given, *options)
    assert status == 2
    assert words in error


@pytest.mark.slow
def test_the_strong_classes_are_found_and_far_seas_stay_average(fit):
    table = fit[0].year_classes.query("2000 <= year_class < 2006").set_index("year_class")
    near, far = (table[table.subarea == name] for name in ("48.1", "58.4.1"))
    assert set(near.strength.nlargest(2).index) == set(STRONG)
    np.testing.assert_allclose(far.strength, 1)
    assert (far.high / far.low).median() > 3 * (near.high / near.low).median()
    assert fit[0].skill.correlation.item() > 0.9


@pytest.mark.slow
def test_the_forecast_follows_the_last_strong_class(fit):
    rows = fit[0].series.set_index("season")
    assert rows.role.loc[2006:].tolist() == ["fitted", "forecast", "forecast"]
    assert rows.modelled[2007] > rows.modelled[2006] + 2
    assert rows.low[2007] < rows.observed[2007] < rows.high[2007]
    error = np.sqrt(np.mean((rows.modelled - rows.observed).loc[2007:] ** 2))
    assert f"for 2007 is a mean length of {rows.modelled[2007]:.1f} mm" in fit[0].headline()
    assert f"forecasts err by {error:#.3g} mm" in fit[0].summary().splitlines()[-1]
    assert "The forecast for 2007:" in fit[0].summary() and "2,007" not in fit[0].summary()
    assert json.loads((fit[1] / "assimilation.json").read_text())["forecast"][0]["season"] == 2007


@pytest.mark.slow
def test_later_surveys_change_nothing(fit, ocean, frequencies):
    samples = read_length_frequencies(frequencies)
    later = samples.samples.season.to_numpy()[:, None] > 2006
    other = fitted(ocean, replace(samples, shares=np.where(later, 1 / 80, samples.shares)))
    assert other.parameters == fit[0].parameters
    pd.testing.assert_frame_equal(other.forecast, fit[0].forecast)


def in_the_area(grid):
    """A cell that the length frequencies sample too, so that one compiled run serves both."""
    cell = kp.ccamlr_regions(grid).share("48.1").argmax()
    return {"latitude": grid.cell_latitude[cell], "longitude": grid.cell_longitude[cell]}


@pytest.fixture(scope="module")
def surrogate(ocean, frequencies):
    random, season = np.random.default_rng(2), np.arange(2001.0, 2009)
    place = [np.full(8, x) for x in in_the_area(ocean.grid).values()]
    surveys = {
        "length_frequencies": read_length_frequencies(frequencies),
        "hauls": kp.Hauls(*place, random.lognormal(2, 1, 8), season, season, np.full(8, "")),
        "lengths": LengthHauls(*place, np.full(8, 320.0), season, random.normal(40, 4, 8), season),
    }
    terms, _ = terms_of(surveys, ocean.grid, 50.0, 2008, range(0))
    plain, classes = (
        kp.load_parameters("surveys").replace(processes=["year_classes"]),
        range(1999, 2009),
    )
    misfit = Misfit(terms, plain, free_growth=True)
    hindcast = Hindcast(plain, ocean, classes, [x.sampling for x in terms], misfit.seasons)
    return Surrogate(hindcast, misfit, classes, 2008)


@pytest.mark.slow
def test_a_run_of_the_saved_file_has_the_krill_that_were_fitted(fit, ocean, surrogate):
    saved = kp.load_parameters(fit[1] / "parameters.toml")
    assert len(saved.drawn()) == 10
    run = kp.simulate(ocean, saved, equilibrium=True, start="1999-01-01", years=9, map_years=9)
    maps = run.postlarval_density.sel(time=[t for t in run.time.values if t.dayofyr == 1])
    found = maps.sel(in_the_area(ocean.grid), method="nearest").values[-8:]
    nets = surrogate.misfit.by_term(surrogate.hindcast.log_numbers(saved.year_class_strength))[1]
    np.testing.assert_allclose(np.exp(nets).sum(axis=1), found, rtol=0.03)
    assert found.max() > 1.5 * found.min()


@pytest.mark.slow
def test_the_adjoint_gives_the_losss_slope_and_the_surrogate_is_near_the_run(surrogate):
    problem = YearClassProblem(surrogate)
    here, way = np.random.default_rng(3).normal(0, 0.3, (2, len(surrogate.x)))
    ends = [problem(here + step * way)[0] for step in (-0.02, 0.02)]
    assert problem(here)[1] @ way == pytest.approx((ends[1] - ends[0]) / 0.04, rel=0.02)
    maps = surrogate.at(3 * here)[0]
    true, average = (
        surrogate.hindcast.log_numbers(on_all_seasons(x, 1999)) for x in (maps, 0 * maps)
    )
    assert np.std(surrogate.log_numbers(maps) - true) < 0.35 * np.std(true - average)


@pytest.mark.slow
def test_the_maps_come_first_and_the_ocean_may_have_years(frequencies, tmp_path):
    rows = [f"-61,{-55 + n / 20},{y}-01-15,{5 + y % 3 * 40}" for y in SEASONS for n in range(20)]
    (path := tmp_path / "mine.csv").write_text(
        "\n".join(["latitude,longitude,date,density", *rows])
    )
    ocean = kp.load_forcing(resolution=6, warming="1999:0,2009:0.5")
    result = fitted(ocean, frequencies, acoustic=path, out=tmp_path / "fit")
    assert [x.name for x in result.parameters.processes] == ["corrections", "year_classes"]
    assert result.maps.settings["n_acoustic"] == 6  # none after the last survey
    assert np.any(result.parameters.spawning_correction) and (tmp_path / "fit/maps.html").exists()
    assert set(result.next_season().unit) == {"mm", "g m-2"}
