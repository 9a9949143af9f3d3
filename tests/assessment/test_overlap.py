"""The overlap analysis, against its equations in NumPy and against the real layers."""

from html import unescape

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from small_model import SHORT_LIFE, RandomOcean

import krillpodym_jax as kp
from krillpodym_jax.assessment.overlap.risk import DESIRABILITY, PRESSURE
from krillpodym_jax.assessment.spatial.regions import assessed_regions
from krillpodym_jax.run.files.netcdf import step_times

DAYS = np.array([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
BOX = 6371**2 * np.radians(4) * (np.sin(np.radians(-61)) - np.sin(np.radians(-63)))  # km²


def made_up():
    random = np.random.default_rng(0)
    table = pd.DataFrame({"unit": np.repeat(["west", "east"], 12), "month": [*range(1, 13)] * 2})
    highest = {"krill_g_m2": 80, "cpf_t_day": 900, "pelagic_t_day": 3000, "juvenile_share": 0.6}
    values = {name: random.uniform(0.2, 1, 24) * x for name, x in highest.items()}
    return table.assign(area_km2=BOX, **values, catch_share=[0.07] * 12 + [0.93] * 12)


TABLE = made_up()


def plain(table, liking=1):
    def scaled(x):
        low, value, high = ((1 + np.exp(-3 * (v - 0.5))) ** (-1 / 3) for v in (0, x, 4))
        return np.minimum((value - low) / (high - low), 1)

    krill, safe = table.krill_g_m2 * table.area_km2 / 6, 1 - table.juvenile_share
    for eaten in table.cpf_t_day, table.pelagic_t_day:
        safe = safe * (1 - scaled(eaten * DAYS[table.month - 1] / krill))
    weight = safe * krill * liking
    return np.column_stack([1 - safe, weight / weight.sum()])


def assert_gives(result, expected, tolerance=1e-9):
    np.testing.assert_allclose(result.shares[["risk", "share"]], expected, atol=tolerance)


def corners(path, **spans):
    rows = [
        (name, y, x)
        for name, (west, east) in spans.items()
        for x, y in [(west, -63), (east, -63), (east, -61), (west, -61)]
    ]
    pd.DataFrame(rows, columns=["name", "lat", "lon"]).to_csv(path, index=False)
    return path


@pytest.fixture
def units(tmp_path):
    return corners(tmp_path / "units.csv", west=(-64, -60), east=(-60, -56))


def layers():
    """The table as maps, in which all of a unit's central-place foragers are in its west."""
    axes = {"month": np.arange(1, 13), "lat": [-62.5, -61.5], "lon": [-63, -61, -59, -57]}

    def laid(column, unit, halves=(1, 1)):
        values = np.kron(TABLE[column].to_numpy().reshape(2, 12).T, halves)
        return list(axes), values[:, None].repeat(2, axis=1), {"units": unit}

    maps = {
        "krill": laid("krill_g_m2", "g m-2"),
        "juvenile": laid("juvenile_share", "%", (100, 100)),
        "cpf": laid("cpf_t_day", "kg of krill a day in the cell", (500, 0)),
        "pelagic": laid("pelagic_t_day", "t km-2 day-1", (1 / BOX, 1 / BOX)),
    }
    return xr.Dataset(maps, axes)


def test_the_curves_have_their_stated_values():
    pressure = PRESSURE.of(xr.DataArray([0, 0.1, 0.5, 1, 2, 50]))
    np.testing.assert_allclose(pressure, [0, 0.1082, 0.5234, 0.85, 0.9915, 1], atol=1e-4)
    liking = DESIRABILITY.of(xr.DataArray([0.02, 0.08]))
    np.testing.assert_allclose(liking, [0.0186, 0.4959], atol=1e-4)


def test_a_table_gives_the_equations_shares():
    assert_gives(kp.overlap(table=TABLE), plain(TABLE))
    curve = 1 / (1 + np.exp(-60 * (np.array([0, 0.07]) - 0.08)))
    liking = np.repeat([(curve[1] - curve[0]) / (1 - curve[0]), 1], 12)
    assert_gives(kp.overlap(table=TABLE, desirability=True), plain(TABLE, liking))
    summer = TABLE[TABLE.month < 4]
    assert_gives(kp.overlap(table=summer), plain(summer))


def test_a_closure_cuts_a_unit_to_its_open_days_and_part(units, tmp_path):
    is_open = np.r_[0, 0, 0, 0.5, np.ones(20)]
    assert_gives(kp.overlap(table=TABLE, closed="west:1jan-15apr"), plain(TABLE, is_open))
    half = corners(tmp_path / "reserve.csv", reserve=(-70, -62))
    result = kp.overlap(table=TABLE, regions=units, closed=half)
    assert_gives(result, plain(TABLE, np.repeat([0.5, 1], 12)))
    assert "cut by area" in str(result)


def test_maps_give_their_tables_shares_and_know_what_a_closure_holds(units, tmp_path):
    assert_gives(kp.overlap(maps=layers(), regions=units), plain(TABLE), 2e-3)
    half = corners(tmp_path / "reserve.csv", reserve=(-70, -62))
    left = TABLE.copy()
    left.loc[:11, ["area_km2", "pelagic_t_day", "cpf_t_day"]] *= [0.5, 0.5, 0]
    assert_gives(kp.overlap(maps=layers(), regions=units, closed=half), plain(left), 2e-3)


def made_up_run():
    """It ends in July. Its last year has twice the krill in the west from July to December."""
    steps = np.arange(52, 130)
    tonnes = np.ones((78, 3, 3)) * [9e9, 1e5, 3e5]
    tonnes[:26] = 0
    tonnes[steps % 52 >= 26, 1] *= 2
    axes = {"step_time": step_times(range(53, 131)), "region": ["East", "West", "other"]}
    biomass = xr.DataArray(tonnes, axes | {"stage": ["late_larvae", "juveniles", "adults"]})
    draws = xr.DataArray([0.5, 1, 2], dims="draw") * biomass
    areas = ("region", [2e10, 1e10, 1e10])
    return xr.Dataset(
        {"region_biomass": biomass, "draw_region_biomass": draws, "region_area": areas}
    )


def test_a_run_gives_the_krill_and_its_draws_the_intervals():
    tonnes = 4e5 * np.r_[[1] * 6, 2 - 1.5 / 31, [2] * 5, [1] * 12]  # week 27 begins on 2 July
    expected = TABLE.assign(area_km2=1, krill_g_m2=tonnes)
    result = kp.overlap(made_up_run(), table=TABLE)
    assert_gives(result, plain(expected))
    assert "share is the input's" in str(result) and "95% interval" in str(result)
    assert f"it is {1e4 / BOX:.0%} for west, {2e4 / BOX:.0%} for east" in str(result)
    drawn = [plain(expected.assign(area_km2=x))[:, 1] for x in (0.5, 1, 2)]
    bounds = result.shares[["share_lower", "share_upper"]].T
    np.testing.assert_allclose(bounds, np.quantile(drawn, [0.025, 0.975], axis=0))

    result = kp.overlap(made_up_run(), table=TABLE[["unit", "month", "cpf_t_day", "pelagic_t_day"]])
    assert_gives(result, plain(expected.assign(juvenile_share=0.25)))
    assert "share is the run's" in str(result)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"table": None}, "needs the predators' consumption"),
        ({"table": TABLE[1:]}, "no row for west in month 1"),
        ({"table": TABLE.assign(unit="a")}, "line 14.*comes twice"),
        ({"table": TABLE.assign(juvenile_share=30)}, "from 0 to 1"),
        ({"table": TABLE.drop(columns="catch_share"), "desirability": True}, "for catch_share"),
        ({"table": TABLE.assign(cpf_t_day=1e8)}, "No unit can take any catch"),
        ({"closed": ["west", "east"]}, "No unit can take any catch"),
        ({"closed": "reserve.shp"}, "needs the units' polygons"),
        ({"closed": "48.3", "regions": True}, "covers none of the units"),
        ({"regions": True}, "has no effect"),
        ({"run": made_up_run().isel(region=[0, 2])}, "no region 'west'"),
        ({"run": made_up_run().isel(step_time=slice(30))}, "shorter than a year"),
        ({"table": None, "maps": layers().drop_vars("cpf"), "regions": True}, "right one cpf"),
        ({"table": None, "maps": layers().drop_attrs(), "regions": True}, "Check its unit"),
    ],
)
def test_what_cannot_be_shared_is_refused(units, options, message):
    options = {"table": TABLE} | options | ({"regions": units} if "regions" in options else {})
    with pytest.raises(kp.InputError, match=message):
        kp.overlap(**options)


def test_the_command_ends_with_its_answer_and_its_shares_place_a_catch(cli, units, tmp_path):
    TABLE.to_csv(tmp_path / "table.csv", index=False)
    status, printed, _ = cli("overlap", "--table", tmp_path / "table.csv", "--out", tmp_path)
    page = unescape((tmp_path / "overlap.html").read_text("utf-8"))
    answer = printed.splitlines()[-1]
    risk, share = plain(TABLE).T
    assert status == 0 and f"The regional risk is {risk @ share:.3f}," in answer
    assert f"gets {100 * share[TABLE.month.between(4, 9)].sum():.0f}% of the limit" in answer
    assert page.index(answer) < page.index("<img") < page.index("do not move inshore")

    sea = RandomOcean(temperature=1.0)
    sea.grid = kp.Grid.circumpolar(10)
    fishing = {"catch_total": 1000, "catch_pattern": tmp_path / "shares.csv"}
    plan = assessed_regions(fishing, units, sea, SHORT_LIFE)[1].schedule
    assert plan.names == ("east", "west")
    assert plan.reported.sum(axis=0) == pytest.approx(1000 * share.reshape(2, 12).sum(1)[::-1])
    assert_gives(kp.overlap(table=tmp_path / "shares.csv"), plain(TABLE), 1e-7)


CASES = [(False, "alpha_baseline", 0.491), (True, "alpha_desirability", 0.516)]


def differences(result, test_data, column):
    own = pd.read_csv(test_data / "predators/overlap_481_by_unit_month.csv", index_col=[1, 0])
    return result.shares.set_index(["unit", "month"]).share - own[column]


@pytest.mark.parametrize(("desirability", "column", "risk"), CASES)
def test_the_real_table_gives_its_own_results(test_data, desirability, column, risk):
    table = test_data / "predators/overlap_481_by_unit_month.csv"
    result = kp.overlap(table=table, desirability=desirability)
    assert differences(result, test_data, column).abs().sum(skipna=False) < 0.005
    assert round(result.regional_risk, 3) == risk


@pytest.mark.slow
@pytest.mark.parametrize(("desirability", "column"), [case[:2] for case in CASES])
def test_the_real_layers_give_each_units_yearly_share(test_data, desirability, column):
    maps = test_data / "predators/overlap_481_layers_10km.nc"
    units = test_data / "ccamlr/krill_units_2024_vertices.csv"
    found = differences(
        kp.overlap(maps=maps, regions=units, desirability=desirability), test_data, column
    )
    assert found.notna().all() and found.groupby("unit").sum().abs().max() < 0.01


@pytest.mark.slow
def test_a_runs_shares_go_back_into_run_and_catch_limit(cli, test_data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    kp.save_parameters(SHORT_LIFE.replace(age_classes=60), "short.toml")
    units = test_data / "ccamlr/krill_units_2024_vertices.csv"
    table = test_data / "predators/overlap_481_by_unit_month.csv"
    assert cli("overlap", "--table", table)[0] == 0
    fished = [
        "--catch-total",
        100,
        "--catch-pattern",
        "krill-overlap/shares.csv",
        "--regions",
        units,
    ]
    fished += ["--resolution", 2, "--selection-length", 0]
    assert cli("run", *fished, "--parameters", "short.toml", "--years", 1, "--out", "run")[0] == 0
    wanted = 100 * pd.read_csv("krill-overlap/shares.csv").groupby("unit").share.sum()
    with kp.open_run("run") as run:
        caught = run.region_catch.sum("step_time").to_series()
        assert not run.region_catch_spread.any()
    np.testing.assert_allclose(caught[wanted.index], wanted, rtol=1e-3)
    assert cli("overlap", "run", "--table", table, "--out", "again")[0] == 0
    status, _, error = cli("catch-limit", *fished, "--resolution", 4, "--set", "trials=100")
    assert status == 0, error
    limits = pd.read_csv("krill-catch-limit/limits.csv").groupby("region").catch.first()
    np.testing.assert_allclose(limits[wanted.index], wanted, rtol=1e-3)
