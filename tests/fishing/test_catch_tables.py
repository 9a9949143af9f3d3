"""Catch tables and maps of fishing mortality, from the file to the model's steps and cells."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from small_model import RandomOcean

from krillpodym_jax import Fishing, Grid, InputError, Parameters, read_catch
from krillpodym_jax.fishing.maps import read_mortality

OCEAN = RandomOcean()
OCEAN.grid = Grid.circumpolar(10)
BULLETIN = """\ufeffeffort_id,target_species_code,asd_code,season_ccamlr,year,month,taxon_code,\
greenweight_caught_tonne
1,KRI,481,2021,2020,12,KRI,310
2,KRI,481,2020,2020,3,ANI,7
3,TOA,881,2020,2020,1,NAN,NULL
4,KRI,5843a,2020,2020,2,KRI,2.5
5,KRI,48,NULL,1983,NULL,KRI,5200
6,KRI,584,1983,1983,1,KRI,9
7,KRI,41,1981,1981,1,KRI,4
"""


@pytest.fixture
def saved(tmp_path):
    def save(text, name="catch.csv", encoding="utf-8"):
        (tmp_path / name).write_text(text, encoding=encoding)
        return tmp_path / name

    return save


def prepared(steps=range(52, 156), **options):
    return Fishing(**options).prepare(OCEAN, Parameters(), steps)


def test_the_bulletins_layout(saved):
    catch = read_catch(saved(BULLETIN))
    assert list(catch.region) == ["48.1", "58.4.3a", "48", "58.4"]
    assert list(catch.tonnes) == [310, 2.5, 5200, 9]
    np.testing.assert_array_equal(catch.month, [12, 2, np.nan, 1])
    assert "4 t from FAO areas" in catch.attrs["notes"][1]


def test_the_published_catch(test_data):
    path = test_data / "ccamlr" / "Catch.csv"
    catch = read_catch(path)
    assert catch.tonnes.sum() == pytest.approx(11.78e6, abs=5e3)
    plan = prepared(catch=catch, catch_year=2020).schedule
    assert plan.names == ("48.1", "48.2", "48.3")
    np.testing.assert_allclose(plan.reported.sum(axis=0), [160_705, 184_409, 115_318], atol=0.5)


@pytest.mark.parametrize(
    "text",
    [
        "region,date,catch\n48.1,2020-03,1500.5\n48.2,2020-04,20",
        "Subarea;Year;Month;Catch (t)\n48.1;2020;March;1500,5\n482;2020;4;20\nTotal;;;1520,5",
        "area\tmonth\ttonnes\nSubarea 48.1\tMar 2020\t1,500.5\n48.2\tApr 2020\t20",
        "region,date,catch\n48.1,2020-03-01,1500.5\n48.2,2020-04-01,20",
    ],
)
def test_ways_to_write_one_table(saved, text):
    catch = read_catch(saved(text, encoding="utf-16"))
    rows = catch[["region", "year", "month", "tonnes"]].values.tolist()
    assert rows == [["48.1", 2020, 3, 1500.5], ["48.2", 2020, 4, 20]]
    assert catch.day.isna().all()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("region,year,catch\n48.9,2020,1", "line 2.*'48.9' is not a region"),
        ("region,year,catch\n,2020,1", "an empty cell is not a region"),
        ("region,year,catch\n48.1,2020,-1", "out of range"),
        ("region,year,catch (kg)\n48.1,2020,1", "must be in t"),
        ("region,year,month,day,catch\n48.1,2021,2,29,1", "not a day of its month"),
        ("region,year,month,catch\n48.1,2021,13,1", "from 1 to 12"),
        ("region,catch\n48.1,1", "does not say when"),
        ("year,catch\n2020,1", "does not say where"),
        ("region,lat,lon,year,catch\n48.1,-61,,2020,1", "half a position"),
        ("region,year,species,catch\n48.1,2020,TOA,1", "has no krill"),
        ("region,date,catch\n48.1,03/04/2020,1", "day or the month first"),
    ],
)
def test_a_bad_table_is_explained(saved, text, message):
    with pytest.raises(InputError, match=message):
        read_catch(saved(text))


def test_a_month_is_shared_among_its_steps_and_a_year_among_all(saved):
    december = prepared(catch=saved(BULLETIN), catch_year=2020).schedule.reported[:, 0]
    days_in_step = 366 / 52
    expected = [0] * 47 + [10 * (31 - 4 * days_in_step)] + [10 * days_in_step] * 4
    np.testing.assert_allclose(december, expected)
    fishery = prepared(catch=saved(BULLETIN), catch_year=1983, catch_scale=2)
    np.testing.assert_allclose(fishery.schedule.reported[:, 0], 200)
    assert any("10,400 t have no month" in note for note in fishery.notes)


def test_a_run_with_the_catchs_dates_takes_each_catch_once(saved):
    fishery = prepared(range(1980 * 52, 1990 * 52), catch=saved(BULLETIN))
    plan = fishery.schedule
    steps = np.arange(1980 * 52, 1990 * 52).reshape(10, 52)
    yearly = [sum(plan.during(plan.reported, step).sum() for step in year) for year in steps]
    np.testing.assert_allclose(yearly, [0, 0, 0, 5209] + [0] * 6)
    assert any("312 t of the table lie outside" in note for note in fishery.notes)


def test_random_tables_keep_their_tonnes():
    rng = np.random.default_rng(3)
    days = np.datetime64("1999-01-01") + rng.integers(0, 1500, 300)
    columns = {"lat": rng.uniform(-85, -45, 300), "lon": rng.uniform(0, 360, 300), "date": days}
    table = pd.DataFrame(columns | {"catch": rng.uniform(0, 900, 300)})
    plan = prepared(range(1999 * 52, 2005 * 52), catch=table).schedule
    beyond = table.catch[table.lat < -80].sum()
    assert plan.reported.sum() == pytest.approx(table.catch.sum())
    assert plan.unreachable.sum() == pytest.approx(beyond)
    tonnes, cell = plan.arrays[2:4]
    by_row = np.bincount(OCEAN.grid.rows[cell].ravel(), tonnes.ravel())
    np.testing.assert_allclose(
        by_row, np.histogram(table.lat, OCEAN.grid.latitude_edges, weights=table.catch)[0]
    )


def test_own_polygons_name_grounds_and_closures(saved):
    def feature(name, west, east):
        ring = [[west, -70], [east, -70], [east, -60], [west, -60]]
        return {
            "properties": {"name": name},
            "geometry": {"type": "Polygon", "coordinates": [ring]},
        }

    polygons = saved(json.dumps([feature("Bank", 0, 20), feature("Reserve", 15, 40)]), "a.geojson")
    table = saved("region,month,catch\nbank,1,5")
    fished = prepared(catch=table, catch_regions=polygons, closed="Reserve", mortality=2).biology
    ground, mortality = (
        OCEAN.grid.to_map(np.asarray(x[0]))[1, 17:23]
        for x in (fished.catches.grounds, fished.mortality)
    )
    np.testing.assert_allclose(ground, [0, 1, 0.5, 0, 0, 0], atol=1e-6)
    np.testing.assert_allclose(mortality, [2, 2, 1, 0, 0, 2], atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "1983 to 2020.*--catch-year"),
        ({"catch_year": 1990}, "no krill catch in 1990"),
        ({"catch_year": 2020.5}, "whole number"),
        ({"catch_year": 2020, "first_year": 3}, "more years"),
        ({"catch_year": 2020, "closed": ["48.7"]}, "Unknown region"),
        ({"catch": None, "closed": ["48.1"]}, "needs a catch table"),
        ({"catch": None, "mortality": float("nan")}, "from 0 to 1000"),
        (
            {"catch": pd.DataFrame({"lat": [61], "lon": [58], "year": [1], "catch": [1]})},
            "negative",
        ),
    ],
)
def test_a_scenario_that_cannot_be_is_refused(saved, options, message):
    with pytest.raises(InputError, match=message):
        prepared(**{"catch": saved(BULLETIN)} | options)


def test_a_regional_map_of_mortality_is_averaged_and_zero_elsewhere(tmp_path):
    coords = {"lon": np.arange(300.5, 315), "lat": np.arange(-60.5, -70, -1)}
    field = xr.DataArray(np.full((15, 10), 0.01), coords, name="F", attrs={"units": "1/month"})
    field[:2] = np.nan
    field.to_netcdf(tmp_path / "f.nc")
    expected = np.zeros(OCEAN.grid.shape)
    expected[1, 12:14] = 0.12 * 0.8, 0.12 * 0.5
    rates = read_mortality(tmp_path / "f.nc", OCEAN.grid)
    np.testing.assert_allclose(OCEAN.grid.to_map(rates[0]), expected, atol=1e-12)
    with pytest.raises(InputError, match="must be from 0"):
        read_mortality(field.copy(data=-field.values), OCEAN.grid)


def test_monthly_mortality_follows_its_dates(tmp_path):
    time = pd.date_range("2019-12-01", periods=12, freq="MS")
    coords = {"time": time, "latitude": OCEAN.grid.latitude, "longitude": OCEAN.grid.longitude}
    field = xr.DataArray(np.ones((12, 4, 36)) * time.month.values[:, None, None], coords, name="F")
    field.to_netcdf(tmp_path / "f.nc")
    for source in (field, tmp_path / "f.nc"):
        np.testing.assert_allclose(read_mortality(source, OCEAN.grid)[[0, 10, 51], 0], [1, 3, 12])
    with pytest.raises(InputError, match="12 months or 52 weeks"):
        read_mortality(field[:5], OCEAN.grid)
