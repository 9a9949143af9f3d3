"""Real years over a repeating forcing: anomalies, pathways and ramps."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from made_up_oceans import field, flat, forcing_dataset

from krillpodym_jax import InputError, load_forcing, with_fields

TIME = pd.date_range("2000-01-01", "2007-12-01", freq="MS")
YEAR, MONTH = (xr.DataArray(x, {"time": TIME}) for x in (TIME.year, TIME.month))
BASELINE = "2000-2003"


def series(values, name="tos", units="degC", **attrs):
    data = flat(0, units, name, spacing=10.0) + values
    return data.rename(name).drop_attrs(deep=False).assign_attrs(units=units, **attrs)


def loaded(baseline=BASELINE, **options):
    anomaly = {name: options.pop(name) for name in [*options] if name in PLAIN.names}
    return load_forcing(resolution=10, anomaly=anomaly, baseline=baseline, **options)


def weeks(forcing, name, first, last=None):
    steps = range(52 * first, 52 * ((last or first) + 1))
    return np.array([forcing.fields(step, [name])[name] for step in steps])


def change(forcing, name, year):
    return weeks(forcing, name, year) - weeks(PLAIN, name, year)


PLAIN = load_forcing(resolution=10)
SEASONS = 2 * np.cos(MONTH)
WARMING = series(3 + SEASONS + (YEAR >= 2004))


def test_years_that_are_all_alike_give_the_climatology():
    ice, green = series(0.5 + SEASONS / 4, "siconc", "1"), series(3 + SEASONS, "chl", "mg m-3")
    forcing = loaded(temperature=series(SEASONS), ice_fraction=ice, chlorophyll=green)
    assert (forcing.first_step, forcing.end_step) == (2000 * 52, 2008 * 52)
    for name in ("temperature", "temperature_deep", "ice_fraction", "chlorophyll", "u"):
        np.testing.assert_array_equal(weeks(forcing, name, 2000, 2001), weeks(PLAIN, name, 0, 1))
    np.testing.assert_array_equal(forcing.faces(2003 * 52 + 5, "u", "v"), PLAIN.faces(5, "u", "v"))


@pytest.mark.parametrize(
    "source",
    [
        WARMING,
        (WARMING + 273.15).assign_attrs(units="K"),
        WARMING.groupby("time.year").mean(keep_attrs=True),
        series(3.0 + (YEAR >= 2004)).resample(time="D").ffill(),
        series(0.4 + (YEAR >= 2004), "sst_anomaly", "K"),
    ],
    ids=["monthly", "kelvin", "yearly", "daily", "ready"],
)
def test_a_models_bias_goes_and_its_rise_stays(source):
    forcing = loaded(temperature=source)
    for name in ("temperature", "temperature_deep"):
        np.testing.assert_allclose(change(forcing, name, 2006), 1, atol=1e-4)
        np.testing.assert_allclose(change(forcing, name, 2001), 0, atol=1e-4)


def test_before_its_years_it_is_the_average_year():
    forcing = loaded(temperature=series(YEAR - 2000.0), temperature_deep=0, spin_up_years=2)
    assert forcing.first_step == 1998 * 52 and forcing.repeat_key(2000 * 52) is None
    assert forcing.repeat_key(1999 * 52 + 3) == forcing.repeat_key(1998 * 52 + 3) is not None
    assert not change(forcing, "temperature", 1999).any()
    np.testing.assert_allclose(change(forcing, "temperature", 2000)[26], -1.5, atol=1e-5)
    assert not change(forcing, "temperature_deep", 2000).any()
    laid_over = with_fields(forcing, chlorophyll=1)
    np.testing.assert_allclose(change(laid_over, "temperature", 2000)[26], -1.5, atol=1e-5)


def test_chlorophyll_changes_by_a_ratio_and_a_ready_anomaly_by_its_unit():
    usual = weeks(PLAIN, "chlorophyll", 0)
    ratio = loaded(chlorophyll=series((3 + SEASONS) * (1 + (YEAR >= 2004)), "chl", "mg m-3"))
    np.testing.assert_allclose(weeks(ratio, "chlorophyll", 2006), 2 * usual, rtol=1e-5)
    for value, unit, expected in ((-25, "%", 0.75 * usual), (1e-7, "kg m-3", usual + 0.1)):
        ready = loaded(None, chlorophyll=series(value + 0 * YEAR, "chl_anom", unit))
        np.testing.assert_allclose(weeks(ready, "chlorophyll", 2006), expected, rtol=1e-5)


def test_ice_stays_in_bounds_and_keeps_the_baselines_mean():
    ice = series(0 * YEAR, "siconc", "1")
    ice = ice.copy(data=np.random.default_rng(0).uniform(-0.3, 1.3, ice.shape).clip(0, 1))
    found = weeks(loaded(ice_fraction=ice), "ice_fraction", 2000, 2003).reshape(4, 52, -1)
    usual = weeks(PLAIN, "ice_fraction", 0)
    assert found.min() >= 0 and found.max() <= 1 and found.std(axis=0).max() > 0.2
    np.testing.assert_allclose(found.mean(axis=0), usual, atol=1e-5)
    assert (usual == 0).any() and found[:, usual == 0].max() < 1e-5


def test_files_like_noaas_oisst(tmp_path):
    """Its ice is a fraction that is labelled percent, and is missing over open water."""
    share = xr.where(YEAR >= 2004, 0.5, 0.75)
    ice = series(share, "icec", "percent", valid_range=np.float32([0, 1]))
    ice = ice.where(ice.latitude < -60).assign_coords(longitude=ice.longitude % 360)
    ice.sortby("longitude").to_netcdf(
        tmp_path / "icec.nc", encoding={"icec": {"_FillValue": -9e36}}
    )
    forcing = loaded(ice_fraction=tmp_path / "icec.nc")
    usual, south = weeks(PLAIN, "ice_fraction", 0), PLAIN.grid.cell_latitude < -60
    expected = np.maximum(usual - 0.25 * south, 0)
    found = weeks(forcing, "ice_fraction", 2006)  # the baseline's last weeks lean on January 2004
    np.testing.assert_allclose(found[:50], expected[:50], atol=1e-6)
    assert "read as a fraction" in " ".join(forcing.origin["notes"])


def test_a_month_that_the_satellite_missed_is_not_free_of_ice():
    ice = series(0.75 + 0 * YEAR, "icec", "1")
    ice = ice.where((ice.latitude < -60) & (ice.time != np.datetime64("2001-12-01")))
    with pytest.warns(UserWarning, match="2001-12-01: it is empty"):
        found = weeks(loaded(ice_fraction=ice), "ice_fraction", 2001, 2002)
    np.testing.assert_array_equal(found, weeks(PLAIN, "ice_fraction", 0, 1))


def test_files_in_a_row_are_recorded_and_loaded_again(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    WARMING.sel(time=slice("2004")).to_netcdf("historical.nc")
    WARMING.sel(time=slice("2005", None)).to_netcdf("ssp.nc")
    given = ["temperature=ssp.nc:tos", "temperature=historical.nc:tos"]
    forcing = load_forcing(resolution=10, anomaly=given, baseline=(2000, 2003), warming=0.5)
    np.testing.assert_allclose(change(forcing, "temperature", 2006), 1.5, atol=1e-5)
    monkeypatch.chdir(tmp_path.parent)
    origin = json.loads(json.dumps(forcing.origin))
    assert load_forcing(**origin["options"]).origin == origin
    other = load_forcing(**origin["options"] | {"baseline": "2001-2003"})
    assert other.origin["fingerprint"] != origin["fingerprint"]


def test_a_map_times_a_pathway(tmp_path):
    pattern = (field("per_kelvin", "1", 10.0, None) / 8).assign_attrs(units="1")
    cells = PLAIN.grid.to_cells(pattern.values)
    years = {"scenario": ["low", "high"], "year": np.arange(2000, 2011)}
    rise = xr.DataArray(np.outer([0.1, 0.3], np.arange(11)), years, name="rise")
    rise.to_netcdf(tmp_path / "paths.nc")
    forcing = loaded(None, temperature=pattern, pathway={2000: 0, 2010: 2})
    assert (forcing.first_step, forcing.end_step) == (2000 * 52, 2011 * 52)
    np.testing.assert_allclose(change(forcing, "temperature", 2005).mean(0), 1.1 * cells, atol=1e-5)
    forcing = loaded("2001-2003", temperature=pattern, pathway=f"{tmp_path}/paths.nc:rise:high")
    assert (forcing.first_step, forcing.end_step) == (2000 * 52, 2011 * 52)
    np.testing.assert_allclose(change(forcing, "temperature", 2008).mean(0), 1.8 * cells, atol=1e-5)
    with pytest.raises(InputError, match="one of low, high"):
        loaded(temperature=pattern, pathway=f"{tmp_path}/paths.nc:rise")


def test_ramps_give_their_years_and_hold_beyond_them():
    forcing = load_forcing(resolution=10, warming="2020:0.5,2100:2.5", ice_scale={2030: 1, 2040: 0})
    assert (forcing.first_step, forcing.end_step) == (2020 * 52, 2101 * 52)
    for year, warming in ((1990, 0.5), (2060, 1.5125), (2150, 2.5)):
        np.testing.assert_allclose(change(forcing, "temperature", year).mean(), warming, atol=1e-5)
    assert not weeks(forcing, "ice_fraction", 2040).any()
    assert forcing.repeat_key(2020 * 52 - 1) == 51 and forcing.repeat_key(2020 * 52) is None
    assert "temperature +0.5 °C in 2020 to +2.5 °C in 2100" in repr(forcing)
    assert load_forcing(**forcing.origin["options"]).origin == forcing.origin


MAP = flat(9, "K", "change", spacing=10.0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"baseline": None}, "whole years 2000-2007.*--baseline"),
        ({"baseline": "1981-2010"}, "whole years 2000-2007"),
        ({"baseline": "last"}, "as years"),
        ({"anomaly": None}, "--baseline has no effect"),
        ({"anomaly": ["sst.nc"]}, "NAME=FILE"),
        ({"anomaly": {"temprature": WARMING}}, "Did you mean 'temperature'"),
        ({"anomaly": {"u": WARMING}}, "none of u"),
        ({"anomaly": {"micronekton": WARMING}}, "the forcing has none"),
        ({"anomaly": {"temperature": 1}}, "needs a file"),
        ({"anomaly": {"ice_fraction": WARMING}}, "does not convert"),
        ({"anomaly": {"temperature": WARMING - 20}}, "ice's own temperature"),
        ({"anomaly": {"temperature": WARMING.drop_isel(time=50)}}, "no data from 2004-03-01"),
        ({"anomaly": {"temperature": WARMING[..., :9, :]}}, "lacks"),
        ({"anomaly": {"temperature": MAP}}, "--pathway"),
        ({"anomaly": {"temperature": MAP}, "pathway": "2000:5,2001:0,2009:0"}, "would change"),
        ({"anomaly": {"temperature": MAP}, "pathway": "2020:0,2100:1"}, "--baseline has no effect"),
        ({"pathway": "2000:0,2010:1"}, "--pathway has no effect"),
        ({"source": forcing_dataset(10.0, TIME)}, "its own years"),
        ({"warming": "2020:0,2100:2"}, "would change nothing from 2000"),
        ({"warming": "2100:0,2020:2"}, "in order"),
        ({"warming": "2020:1"}, "two or more"),
        ({"ice_scale": "2000:1,2010:-1"}, "from 0 to 10"),
    ],
)
def test_mistakes_are_refused_with_their_cause(options, message):
    usual = {"resolution": 10, "anomaly": {"temperature": WARMING}, "baseline": BASELINE}
    with pytest.raises(InputError, match=message):
        load_forcing(**usual | options)
