"""Totals spread as a fishery was, closed seasons, and what becomes of a closed area's catch."""

import json
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import shapely
from small_model import SHORT_LIFE, RandomOcean

from krillpodym_jax import Fishing, Grid, InputError, ccamlr_regions, depletion_table, simulate
from krillpodym_jax.fishing.account import Credit
from krillpodym_jax.fishing.closures import Closures
from krillpodym_jax.fishing.options import located_options
from krillpodym_jax.fishing.report import catch_table, fishing_summary
from krillpodym_jax.regions.named import ccamlr_shapes

SEA = RandomOcean(temperature=1.0)
SEA.grid = Grid.circumpolar(10)
HISTORY = pd.DataFrame(
    [
        ("48.1", 2019, 3, 100),
        ("48.2", 2019, 1, 300),
        ("48.1", 2020, 4, 500),
        ("48.3", 2020, 7, 100),
        ("58.4.2", 2020, 2, 250),
    ],
    columns=["region", "year", "month", "catch"],
)
RECENT = {"catch": HISTORY, "catch_years": "2019-2020", "catch_area": "48", "catch_total": 1e4}


def prepared(steps=range(52, 104), ocean=SEA, **options):
    return Fishing(**options).prepare(ocean, SHORT_LIFE, steps)


def by_ground(plan, table):
    return dict(zip(plan.names, table.sum(axis=0), strict=True))


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, {"48.1": 6000, "48.2": 3000, "48.3": 1000}),
        (
            {"catch_years": (2019, 2020), "catch_total": None},
            {"48.1": 300, "48.2": 150, "48.3": 50},
        ),
        ({"catch_years": None, "catch_year": 2019}, {"48.1": 2500, "48.2": 7500}),
        ({"catch_years": range(2019, 2021), "catch_area": "481"}, {"48.1": 1e4}),
        ({"catch": None, "catch_years": None}, {"48": 1e4}),
    ],
)
def test_a_total_is_spread_as_the_fishery_was(options, expected):
    fishery = prepared(**RECENT | options)
    assert by_ground(fishery.schedule, fishery.schedule.reported) == pytest.approx(expected)
    assert ("by selectable biomass" in " ".join(fishery.notes)) == ("48" in expected)


def test_a_row_for_a_whole_area_is_told_to_follow_biomass():
    table = pd.DataFrame({"region": ["48"], "month": [3], "catch": [620_000]})
    assert "48 is spread over all of that sea by selectable" in prepared(catch=table).notes[-1]


@pytest.mark.parametrize(
    ("closed", "fate", "moved", "lost"),
    [
        ("48.1", None, [-6000, 4500, 1500], [0, 0, 0]),
        ("48.1", "lost", [0, 0, 0], [6000, 0, 0]),
        ("48.1", "within", [0, 0, 0], [6000, 0, 0]),
        ("48.1:apr", "lost", [0, 0, 0], [5000, 0, 0]),
        ("48.1:4-6", "moved", [-4000, 3000, 1000], [0, 0, 0]),
        ("48:16 December to 15 April", "lost", [0, 0, 0], [3500, 3000, 0]),
        ("48:jan-jul", "moved", [0, 0, 0], [6000, 3000, 1000]),  # nowhere to go
    ],
)
def test_a_closed_areas_catch_is_moved_or_lost(closed, fate, moved, lost):
    plan = prepared(**RECENT, closed=closed, closed_catch=fate).schedule
    np.testing.assert_allclose(plan.moved.sum(axis=0), moved, atol=1e-6)
    np.testing.assert_allclose(plan.closed.sum(axis=0), lost, atol=1e-6)
    assert plan.arrays[1].sum() == pytest.approx(1e4)


def test_a_dated_catch_moves_within_its_own_year_and_to_positions_too():
    at_points = {"lat": [-61, -55], "lon": [-58, -37], "year": 2019, "month": 5, "catch": [60, 100]}
    table = pd.concat([HISTORY, pd.DataFrame(at_points)])
    steps = np.arange(2019 * 52, 2021 * 52)
    options = {"catch": table, "closed": "48.1", "closed_catch": "moved"}
    plan = prepared(range(steps[0], steps[-1] + 1), **options).schedule
    taken = plan.during(plan.reported + plan.moved, steps).reshape(2, 52, -1).sum(axis=1)
    expected = [[0, 420, 140, 0], [0, 0, 850 * 2 / 7, 850 * 5 / 7]]
    np.testing.assert_allclose(taken, expected, atol=1e-9)
    assert plan.arrays[2].sum() == pytest.approx(140)


def test_fishing_mortality_stops_for_the_days_of_a_season():
    biology = prepared(mortality=365.0, closed=["48.3:dec-mar", "48.3:1 jul"]).biology
    open_days = np.asarray(biology.mortality).mean(axis=0)
    share = ccamlr_regions(SEA.grid).share("48.3")
    np.testing.assert_allclose(open_days, 365 - 122 * share, rtol=1e-5)
    assert biology.mortality[20].min() == 365


def test_a_file_keeps_its_season_when_its_path_is_made_whole(tmp_path):
    closed = ["a.shp#NAME:dec-mar", "48.1:1-2"]
    found = located_options({"closed": closed}, tmp_path)["closed"]
    assert found == [f"{tmp_path}/a.shp#NAME:dec-mar", "48.1:1-2"]
    assert Fishing(mortality=1, closed=found).to_dict()["closed"] == found
    assert Closures.read(["a:1"], {"a:1": shapely.box(0, -70, 5, -60)}).text == "a:1 all year"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"catch_years": None}, "--catch-years 2019-2020"),
        ({"catch_years": "2019-20"}, "in full"),
        ({"catch_years": "2019-2024"}, "does not cover 2019 to 2024"),
        ({"catch_year": 2019}, "Choose one"),
        ({"catch_area": "88"}, "no catch in 88"),
        ({"catch": None, "catch_years": None, "catch_area": ()}, "needs a place"),
        ({"catch_total": -1}, "from 0"),
        ({"closed": "48.1:winter"}, "48.1:dec-mar"),
        ({"closed": "48.1:31apr-may"}, "as the season"),
        ({"closed": "48.1:13"}, "as the season"),
        ({"closed_catch": "move"}, "Did you mean 'moved'"),
    ],
)
def test_mistakes_are_explained(options, message):
    with pytest.raises(InputError, match=message):
        prepared(**RECENT | options)


@pytest.mark.parametrize("fate", ["within", "lost"])
def test_catch_is_credited_to_its_own_side_of_a_boundary(fate):
    # On these cells 48.1 shares one with 48.5 and 88.3, and 48.2 shares some with 48.3.
    rows = {"region": ["48", "48.2", ""], "lat": [None, None, -56], "lon": [None, None, -45]}
    table = pd.DataFrame(rows | {"year": 1, "catch": [52e3, 5200, 520]})
    fishery = prepared(catch=table, closed="48.1", closed_catch=fate)
    regions, stock = ccamlr_regions(SEA.grid), np.random.default_rng(0).uniform(1e4, 1e5, 144)
    domain = SimpleNamespace(forcing=SEA, regions=regions, counted=np.ones(144, bool))
    harvest = fishery.biology.catches.harvest(jnp.array(60), jnp.asarray(stock))
    record = jax.tree.map(np.asarray, harvest._asdict())
    found = pd.Series(Credit(domain, fishery.schedule, None).by_region(60, record), regions.names)
    held = pd.Series(regions.weights @ stock, regions.names) * found.index.str.startswith("48")
    expected = 1000 * held / (held.sum() - held["48.1"] * (fate == "within"))
    assert harvest.closed.sum() == pytest.approx(expected["48.1"] * (fate == "lost"), rel=1e-5)
    expected["48.1"] = 0
    expected[["48.2", "48.3"]] += np.array([100, 10])
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_a_lost_catch_has_the_gradient_of_finite_differences():
    with jax.enable_x64(True):
        catches = prepared(catch_total=52e3, catch_area="48", closed="48.1", closed_catch="lost")
        stock = jnp.asarray(np.random.default_rng(1).uniform(1e4, 1e5, 144))

        @jax.jit
        def landed(power):
            return catches.biology.catches.harvest(jnp.array(60), stock**power).landed.sum()

        slope = float(landed(1 + 1e-5) - landed(1 - 1e-5)) / 2e-5
        assert abs(slope) > 1
        assert float(jax.grad(landed)(1.0)) == pytest.approx(slope, rel=1e-6)


@pytest.mark.slow
def test_a_run_accounts_for_every_tonne():
    ocean = RandomOcean(temperature=1.0)
    rows = [("48", 4, 620_000), ("48.1", 4, 500), ("48.3", 6, 1e11), ("88.1", 5, 700)]
    table = pd.DataFrame(rows, columns=["region", "month", "catch"])
    table = pd.concat([table, pd.DataFrame([{"lat": -20, "lon": 0, "month": 1, "catch": 30}])])
    table = pd.concat([table, pd.DataFrame([{"lat": -65, "lon": 105, "month": 1, "catch": 9}])])
    fishing = {"catch": table, "closed": ["48.1", "88:may"], "selection_length": 15}
    run = simulate(ocean, SHORT_LIFE, years=2, fishing=fishing | {"first_year": 2})
    fates, caught = catch_table(run), depletion_table(run)
    assert fates.landed["48"] == pytest.approx(620_000, rel=1e-5)
    assert fates.closed[fates.closed > 0].to_dict() == pytest.approx({"48.1": 500, "88.1": 700})
    assert fates.off_grid.sum() == fates.off_grid["elsewhere"] == pytest.approx(30)
    assert list(fates.index[fates.scarce > 0]) == ["48.3"]
    assert caught.catch["48.1"] == caught.catch["Outside the regions"] == 0
    assert caught.catch["58.4.1"] == pytest.approx(9)
    parts = caught.drop(columns="depletion")
    np.testing.assert_allclose(parts[:-1].sum(), parts.loc["Whole grid"], rtol=1e-5)
    assert "1,200 t lay in closed water (700 t in 88.1, 500 t in 48.1)" in fishing_summary(run)

    run = simulate(ocean, SHORT_LIFE, years=2, fishing={"mortality": 1, "closed": ["48.2", "88:5"]})
    assert json.loads(run.attrs["fishing"])["notes"][0].startswith("Closed: 48.2 all year; 88 from")
    assert not run.region_catch.sel(region="48.2").any()
    ross = run.region_catch.sel(region="88.1").values[52:]
    assert list(np.flatnonzero(ross == 0)) == [18, 19, 20]
    assert (run.region_catch.sum("region") <= run.total_catch).all()


def test_the_trigger_level_follows_the_bulletin(test_data):
    path = test_data / "ccamlr/Catch.csv"
    raw = pd.read_csv(path, dtype={"asd_code": str}, low_memory=False)
    raw = raw.query("taxon_code == 'KRI' and 2015 <= year <= 2024 and asd_code < '5'")
    tonnes = raw.groupby("asd_code").greenweight_caught_tonne.sum().to_numpy()
    options = {"catch": path, "catch_years": "2015-2024", "catch_area": "48", "catch_total": 62e4}
    plan = prepared(**options, closed="48.1").schedule
    np.testing.assert_allclose(plan.reported.sum(axis=0), 62e4 * tonnes / tonnes.sum())
    taken = (plan.reported + plan.moved).sum(axis=0)
    np.testing.assert_allclose(taken, [0, *62e4 * tonnes[1:] / tonnes[1:].sum()], atol=1e-6)
    assert plan.patches[1].open.equals(ccamlr_shapes()["48.2"])
