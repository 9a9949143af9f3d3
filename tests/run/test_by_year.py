"""Runs through real years: their start, their tables by year, and the spread among several."""

import json

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from made_up_oceans import flat
from small_model import SHORT_LIFE

import krillpodym_jax as kp
from krillpodym_jax.run.calendar_years import two_periods

LASTING = SHORT_LIFE.replace(age_classes=60, draws={"mortality_scale": [0.9, 1.0, 1.2]})
TIME = pd.date_range("2000-01-01", "2011-12-01", freq="MS")
YEAR = xr.DataArray(TIME.year, {"time": TIME})


def climate_model(rise):
    """It is 3 K too warm, and warms from 2003."""
    seasons = np.cos(YEAR.time.dt.month)
    sea = flat(3, "degC", "tos", spacing=10.0) + seasons + rise * (YEAR >= 2003)
    return sea.rename("tos").assign_attrs(units="degC")


def ocean(rise):
    anomaly = {"temperature": climate_model(rise)}
    return kp.load_forcing(resolution=10, anomaly=anomaly, baseline="2000-2001")


def postlarval(run):
    return run.total_biomass.sel(stage=["juveniles", "adults"]).sum("stage").values


@pytest.mark.parametrize(
    ("years", "chosen", "baseline", "expected"),
    [
        (range(1980, 2020), None, "1981-2010", (range(1980, 2000), range(2000, 2020))),
        (range(1980, 2101), None, "1981-2010", (range(1981, 2011), range(2081, 2101))),
        (range(2020, 2023), None, None, (range(2020, 2021), range(2022, 2023))),
        (range(2020, 2030), "2021,2025-2029", None, (range(2021, 2022), range(2025, 2030))),
    ],
)
def test_the_periods(years, chosen, baseline, expected):
    assert two_periods(years, chosen, baseline) == expected


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"periods": "1-2,3-4"}, "--periods has no effect"),
        ({"start": "2000-03-01", "periods": "2000-2003,2005"}, "whole years, 2001-2011"),
        ({"start": "2000-01-01", "periods": "2000-2003"}, "two spans"),
    ],
)
def test_periods_outside_the_run_are_refused(options, message):
    with pytest.raises(kp.InputError, match=message):
        kp.simulate(kp.load_forcing(resolution=20), LASTING, **options)


@pytest.mark.slow
def test_no_change_is_the_climatology_and_a_rise_is_a_warming():
    def settled(forcing, **options):
        return postlarval(kp.simulate(forcing, LASTING, equilibrium=True, **options))

    plain, warm = (settled(kp.load_forcing(resolution=10, warming=x), years=2) for x in (0, 1))
    assert abs(warm[-1] / plain[-1] - 1) > 0.05
    np.testing.assert_allclose(settled(ocean(0), years=2), plain, rtol=1e-4)
    np.testing.assert_allclose(settled(ocean(1))[-52:], warm[-52:], rtol=0.01)
    # A late start is still from the average year, and a run may go beyond a ramp's years.
    late = settled(ocean(1), start="2008-01-01", years=2)
    assert abs(late[0] - plain[0]) < abs(late[0] - warm[0])
    ramp = kp.load_forcing(resolution=10, warming="2001:0,2002:1")
    ramped = settled(ramp, start="2000-01-01", years=12)
    np.testing.assert_allclose(ramped[:52], plain[:52], rtol=1e-4)
    np.testing.assert_allclose(ramped[-52:], warm[-52:], rtol=0.01)


@pytest.mark.slow
def test_the_years_of_a_resumed_run_with_draws_and_a_catch(tmp_path):
    options = {"start": "1999-10-01", "map_years": 4, "map_every": 1, "out": tmp_path}
    options["fishing"] = {"mortality": 0.4, "selection_length": 15}
    forcing = kp.load_forcing(resolution=10)
    kp.simulate(forcing, LASTING, years=0.75, **options).close()
    with kp.simulate(forcing, LASTING, years=3.5, draws=3, resume=True, **options) as run:
        assert list(run.year) == [2000, 2001, 2002]
        maps = (run.krill_juveniles + run.krill_adults).isel(time=slice(14 + 52, 14 + 104))
        np.testing.assert_allclose(run.yearly_postlarval_biomass[1], maps[1::4].mean("time"), 1e-4)
        drawn = run.draw_total_biomass.values[:, 14 + 52 : 14 + 104, 3:].sum(2).mean(1)

    def read(name):
        return pd.read_csv(tmp_path / name, dtype={"region": str})

    yearly = read("biomass_by_year.csv").set_index(["region", "year"])
    weekly = read("biomass_by_week.csv").query("stage in ['juveniles', 'adults']")
    means = weekly.groupby(["region", "year"])[["biomass", "unfished"]].sum() / 52
    means["catch"] = read("catch_by_week.csv").groupby(["region", "year"]).catch.sum()
    regions = yearly.drop("Whole grid")
    np.testing.assert_allclose(regions[means.columns], means.loc[regions.index], rtol=1e-6)
    ends = yearly.loc["Whole grid", 2001][["biomass_lower", "biomass_upper"]].astype(float)
    np.testing.assert_allclose(ends, np.percentile(drawn, [2.5, 97.5]), rtol=1e-5)
    report = (tmp_path / "report.html").read_text("utf-8")
    assert all(x in report for x in ("By year", "2002, Mt", "95% interval, %", "krill everywhere"))


@pytest.mark.slow
def test_several_models_have_a_spread(tmp_path, cli):
    kp.save_parameters(LASTING, tmp_path / "short.toml")
    runs = {}
    for name, rise in {"a": 0.5, "b": 1.0, "c": -0.3}.items():
        climate_model(rise).to_netcdf(tmp_path / f"{name}.nc")
        (tmp_path / f"{name}.toml").write_text(
            'years = 6\nequilibrium = true\nparameter_file = "short.toml"\n[forcing]\n'
            f'resolution = 10\nbaseline = "2000-2001"\nanomaly.temperature = "{name}.nc:tos"'
        )
        status, _, error = cli("run", tmp_path / f"{name}.toml", "--out", tmp_path / name)
        assert status == 0 and "as in the average year: u, v" in error
        with kp.open_run(tmp_path / name) as run:
            runs[name] = postlarval(run).reshape(6, 52).mean(axis=1)
    found = kp.diff(*(tmp_path / name for name in runs), out=tmp_path / "diff")
    changes = np.array([100 * (x[3:].mean() / x[:2].mean() - 1) for x in runs.values()])
    expected = [np.median(changes), changes.mean(), min(changes), max(changes), sum(changes < 0)]
    np.testing.assert_allclose(found.spread.table.loc["Whole grid"], expected, rtol=1e-4)
    table = pd.read_csv(tmp_path / "diff/spread_by_year.csv").query("region == 'Whole grid'")
    np.testing.assert_allclose(table.highest, np.max([*runs.values()], axis=0), rtol=1e-5)
    assert "From 2000-2001 to 2003-2005" in (tmp_path / "diff/diff.html").read_text("utf-8")
    assert kp.diff(tmp_path / "a", tmp_path / "a").spread is None
    with kp.open_run(tmp_path / "b") as run:
        cold = kp.diff(tmp_path / "a", {"cold": run.drop_vars("equilibrium_residual")})
    assert "“cold” began with krill everywhere" in str(cold) and "began" not in str(found)
    box = shapely.geometry.mapping(shapely.box(-60, -80, 0, -50))
    (tmp_path / "box.geojson").write_text(json.dumps(box))
    mapped = kp.diff(*(tmp_path / name for name in runs), regions=tmp_path / "box.geojson").spread
    np.testing.assert_allclose(mapped.table.loc["Whole grid"], expected, atol=0.5)
