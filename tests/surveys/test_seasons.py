import json

import numpy as np
import pandas as pd
import pytest
import shapely
from made_up_run import made_up_run

import krillpodym_jax as kp
from krillpodym_jax.surveys.hauls import Hauls
from krillpodym_jax.surveys.length_hauls import LengthHauls

GRID = kp.Grid.circumpolar(10.0)


@pytest.fixture(scope="module")
def run():
    """Ten years in which the biomass is the years since 2000, and the length 30 mm more."""
    run = made_up_run(GRID, lambda stage, year, y, x: (year - 2000) / 2, 520, 2000 * 52, 10)
    return run.assign(mean_length=30 + 2 * run.krill_adults)


def acoustic(seasons, months, density=10.0):
    rows = pd.DataFrame({"season": seasons, "months": months, "density": density})
    rows = rows.assign(line=2, stratum="box", cv=0.2, area=1e5, large=False)
    none = pd.DataFrame(columns=["line", "stratum", "reason"])
    return kp.AcousticSurveys(rows, {"box": shapely.box(-55, -68, -35, -62)}, none)


def test_a_survey_meets_its_own_season_or_else_the_last_year(run):
    surveys = acoustic([2003, 2003, 2003, 2003, 1990], [(10,), (12, 1), (3,), (9,), (3,)])
    result = kp.compare(run, acoustic=surveys)
    days = np.array([288.5 - 365, 0, 74.5, 258, 74.5])  # the middles, from 1 January of the season
    expected = np.array([3, 3, 3, 3, 9]) + days / 365
    np.testing.assert_allclose(result.acoustic.table.modelled, expected, atol=1e-3)
    assert result.timing == {"acoustic": {"own_season": 4, "outside_the_run": 1, "not_mapped": 0}}
    assert result.to_dataframe().own_season.tolist() == [1, 1, 1, 1, 0]
    assert "4 met the run in their own season; 1 met its last year" in result.summary()
    assert "4 met the run's first 6 years" in result.summary()


def test_lengths_either_side_of_the_seasons_end_are_a_year_apart(run):
    columns = np.broadcast_arrays(-62, -55, [272.5, 273.5], 2005, 40, 5)
    result = kp.compare(run, lengths=LengthHauls(*np.array(columns, float)))
    expected = [35 + 272.5 / 365, 34 + 273.5 / 365]
    np.testing.assert_allclose(result.lengths.table.modelled, expected, atol=1e-3)


def test_a_block_is_the_mean_over_its_hauls_seasons(run):
    season = np.array([2002, 2002, 2007, 1930, np.nan])
    hauls = Hauls(np.full(5, -65.0), np.full(5, -55.0), np.ones(5), season, season, season)
    result = kp.compare(run, hauls)
    assert result.blocks.modelled.item() == pytest.approx((2 + 2 + 7 + 10 + 10) / 5)
    assert result.blocks.own_season.item() == 0.6
    assert "each haul's season, or else on 1 January of year 2010" in result.summary()
    assert result.to_dict()["by_season"] == [] and "No series is scored" in result.summary()


def with_one_year_of_maps(run):
    return run.isel(time=slice(-13, None))


def with_a_spin_up(run):
    return run.assign_attrs(forcing=json.dumps({"options": {"spin_up_years": 6}}))


def from_year_1(run):
    times = {name: run[name].values for name in ("time", "step_time")}
    return run.assign_coords({n: [t.replace(year=t.year - 1999) for t in times[n]] for n in times})


@pytest.mark.parametrize(
    "change, timing, words",
    [
        (with_one_year_of_maps, "not_mapped", "--map-years 10"),
        (with_a_spin_up, "outside_the_run", "lacks theirs"),
        (from_year_1, "outside_the_run", "no calendar years"),
    ],
)
def test_a_season_that_is_unmapped_or_a_spin_up_is_not_met(run, change, timing, words):
    result = kp.compare(change(run), acoustic=acoustic([2003], [(3,)]))
    assert result.acoustic.table.modelled[0] == pytest.approx(9 + 74.5 / 365, abs=1e-3)
    assert result.timing["acoustic"][timing] == 1 and words in result.summary()
    assert result.to_dict()["series"] == []


def test_a_series_skill_against_numpy(run):
    seasons = np.array([1995, 2001, 2002, 2004, 2005, 2008])
    density = np.random.default_rng(0).lognormal(2, 1, 6)
    result = kp.compare(run, acoustic=acoustic(seasons, [(12, 1)] * 6, density))
    seen = np.log1p(density)
    guesses = {
        "": np.log1p(seasons[1:] - 2000),
        "past_mean_": np.cumsum(seen)[:-1] / np.arange(1, 6),
        "last_season_": seen[:-1],
    }
    (found,) = result.to_dict()["series"]
    assert found["n_seasons"] == 5
    for name, guess in guesses.items():
        error = np.sqrt(np.mean((guess - seen[1:]) ** 2))
        assert found[f"{name}rmse"] == pytest.approx(error, abs=1e-3)
        correlation = np.corrcoef(guess, seen[1:])[0, 1]
        assert found[f"{name}correlation"] == pytest.approx(correlation, abs=1e-3)


@pytest.mark.slow
def test_length_frequencies_and_transects_on_the_command_line(run, tmp_path, cli):
    run.assign_attrs(format_version=1).to_netcdf(tmp_path / "krill.nc")
    rows = [f"<b>,box,{2000 + n},Dec-Jan,{n + mm},9" for n in range(1, 7) for mm in (31, 32, 33)]
    (tmp_path / "f.csv").write_text("\n".join(["series,area,season,months,length,count", *rows]))
    (tmp_path / "t.csv").write_text("latitude,longitude,date,density\n-62,-55,2004-03-01,3\n")
    feature = {
        "properties": {"name": "box"},
        "geometry": shapely.box(0, -68, 9, -62).__geo_interface__,
    }
    (tmp_path / "areas.json").write_text(json.dumps({"features": [feature]}))
    frequencies = "--length-frequencies", tmp_path / "f.csv", "--strata", tmp_path / "areas.json"
    transects = "--acoustic", tmp_path / "t.csv"
    code, out, error = cli(
        "compare", tmp_path, *frequencies, *transects, "--seasons", "2002-", "--json"
    )
    assert code == 0, error
    found = json.loads(out)
    assert found["length_frequencies"]["n_samples"] == 5
    assert found["length_frequencies"]["bias"] == pytest.approx(-2, abs=1e-2)
    assert found["series"][0]["correlation"] == pytest.approx(1)
    page = (tmp_path / "compare.html").read_text()
    assert "5 met the run in their own season" in page and "<b>" not in page
    assert pd.read_csv(found["csv"]).own_season.tolist() == [1] * 6
