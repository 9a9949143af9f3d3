"""Files in the project's own format, and the options of `load_forcing`."""

import gc
import json
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from made_up_oceans import MONTHS, field, forcing_dataset, warmth, year_of

from krillpodym_jax._errors import InputError
from krillpodym_jax._netcdf import open_netcdf, write_netcdf
from krillpodym_jax.ocean_files.load import load_forcing
from krillpodym_jax.ocean_files.overlay import with_fields

THREE_YEARS = pd.date_range("2010-01-01", periods=36, freq="MS")


@pytest.fixture
def dated(tmp_path):
    forcing_dataset(time=THREE_YEARS).to_netcdf(tmp_path / "dated.nc")
    return tmp_path / "dated.nc"


def warming_of(forcing, step):
    """How far the temperature has risen above the first record's."""
    grid = forcing.grid
    values = forcing.fields(step, ["temperature"])["temperature"]
    return float(np.mean(values - warmth(grid.cell_latitude, grid.cell_longitude)))


def test_a_hand_written_year_repeats_on_its_own_grid(tmp_path):
    forcing_dataset().to_netcdf(tmp_path / "year.nc")
    forcing = load_forcing(tmp_path / "year.nc")
    assert forcing.grid.shape == (8, 72) and forcing.grid.periodic and forcing.grid.sea.all()
    assert forcing.end_step is None and forcing.first_step % 52 == 0
    assert forcing.repeat_key(60) == forcing.repeat_key(8) != forcing.repeat_key(9)
    # Step 4 is centred on day 31.59, between the middles of January and February.
    assert warming_of(forcing, 4) == pytest.approx(0.1 * (31.587 - 15.5) / 29.5, abs=1e-4)
    assert warming_of(forcing, 0) == pytest.approx(1.1 * (15.5 - 3.51) / 31, abs=1e-3)
    assert forcing.fields(3, ["u"])["u"].dtype == np.float32
    json.dumps(forcing.origin)


@pytest.mark.parametrize("resolution", [None, 2, 10])
def test_uniform_flow_in_an_all_sea_file_is_used_as_given(resolution):
    forcing = load_forcing(forcing_dataset(), resolution=resolution)
    east, north = forcing.faces(70, "u", "v")
    np.testing.assert_allclose(east, 0.1, rtol=1e-6)
    np.testing.assert_allclose(north[forcing.grid.neighbour(0, 1) >= 0], -0.02, rtol=1e-6)
    assert not forcing.faces(70, "u_ice", "v_ice").any()


@pytest.mark.parametrize(
    "time",
    [None, MONTHS[:1], MONTHS[:3], MONTHS[[0, 1, 5, 10]],
     pd.to_datetime(["2010-01-01", "2010-12-31"]),
     pd.date_range("2012-01-01", "2013-01-01"), pd.date_range("2010-01-01", periods=52, freq="7D"),
     np.arange(12), np.arange(52),
     xr.date_range("0001-01-01", periods=12, freq="MS", calendar="360_day")],
)  # fmt: skip
def test_any_times_within_a_year_repeat(time):
    dataset = forcing_dataset(10, time)
    forcing = load_forcing(dataset.assign(temperature=dataset.temperature_deep))
    assert forcing.end_step is None
    np.testing.assert_allclose(year_of(forcing, "temperature"), 1, rtol=1e-6)


def test_part_of_a_year_says_that_the_rest_is_made_up():
    (note,) = load_forcing(forcing_dataset(time=MONTHS[:3])).origin["notes"]
    assert "2010-01-01 to 2010-03-31" in note and "interpolated" in note


def test_many_years_are_dated(dated):
    forcing = load_forcing(dated)
    assert (forcing.first_step, forcing.end_step) == (2010 * 52, 2013 * 52)
    assert forcing.repeat_key(2011 * 52) is None
    assert warming_of(forcing, 2011 * 52 + 20) - warming_of(
        forcing, 2010 * 52 + 20
    ) == pytest.approx(1.2, abs=1e-4)
    assert warming_of(forcing, 2010 * 52 - 3) == warming_of(forcing, 2011 * 52 - 3)


@pytest.mark.parametrize("day", ["01-01", "07-01", "12-31"])
def test_two_yearly_means_are_two_years(day):
    forcing = load_forcing(forcing_dataset(time=pd.to_datetime([f"2010-{day}", f"2011-{day}"])))
    assert (forcing.first_step, forcing.end_step) == (2010 * 52, 2012 * 52)


def test_a_regional_file_keeps_its_edges_even_across_the_date_line():
    dataset = forcing_dataset()
    dataset["longitude"] = dataset.longitude % 360
    part = dataset.sortby("longitude").sel(longitude=slice(160, 210), latitude=slice(-70, -55))
    forcing = load_forcing(part)
    grid = forcing.grid
    assert (grid.west, grid.east, grid.south, grid.north) == (160, 210, -70, -55)
    assert not grid.periodic and "regional" in forcing.origin["notes"][0]
    assert warming_of(forcing, 2) == pytest.approx(0.1 * (17.55 - 15.5) / 29.5, abs=1e-4)


def test_land_is_the_masks_or_else_where_values_are_missing():
    dataset = forcing_dataset()
    sea = (abs(dataset.longitude) > 20) | (dataset.latitude > -60)
    zeroed = dataset.where(sea, 0)
    for given in (zeroed, dataset.drop_vars("ocean_mask").where(sea)):
        assert (load_forcing(given).grid.sea == sea.T.values).all()
        finer = load_forcing(given, resolution=2)
        np.testing.assert_allclose(finer.fields(0, ["u"])["u"], 0.1, rtol=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign(temperature=d.temperature + 273.15), "'temperature'.*impossible"),
        (lambda d: d.assign(ice_fraction=d.ice_fraction * 100), "'ice_fraction'.*such as 50"),
        (lambda d: d.assign(chlorophyll=-d.chlorophyll), "'chlorophyll'.*impossible"),
        (lambda d: d.assign(u=d.u.where(d.longitude != 2.5)), "'u'.*8 sea cells.*77.5°S 2.5°E"),
        (lambda d: d.assign(u=d.u.where(d.longitude != 2.5, np.inf)), "'u'.*8 sea cells"),
        (lambda d: d.drop_vars("v"), "only one of u and v"),
        (lambda d: d.drop_isel(time=5), "no data from 2010-06-01 to 2010-06-30"),
        (lambda d: d.assign(ocean_mask=0 * d.ocean_mask), "no sea"),
        (lambda d: d.assign_attrs(format_version=2), "Upgrade"),
        (lambda d: d[["temperature"]].rename(temperature="thetao"), "forcing build"),
        (lambda d: d.isel(time=slice(0)), "no times"),
    ],
)
def test_bad_files_are_refused_by_name(change, message):
    with pytest.raises(InputError, match=message):
        load_forcing(change(forcing_dataset()))


@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_a_file_that_was_cut_short_is_refused(tmp_path, format):
    path = tmp_path / "cut.nc"
    forcing_dataset().to_netcdf(path, format=format)
    path.write_bytes(path.read_bytes()[:-20_000])
    with pytest.raises(InputError, match=r"cut\.nc"):
        load_forcing(path)


def test_threads_read_what_one_thread_reads_while_another_writes_and_opens(dated, tmp_path):
    gc.collect()  # xarray closes earlier tests' files without its lock
    forcing, other = load_forcing(dated), field(time=None).to_dataset()
    steps = np.random.default_rng(0).integers(2010 * 52, 2013 * 52, 200).tolist()
    with ThreadPoolExecutor(4) as pool:
        found = pool.map(lambda step: warming_of(forcing, step), steps)
        for turn in range(10):
            write_netcdf(other, tmp_path / f"{turn}.nc")
            with open_netcdf(tmp_path / f"{turn}.nc") as written:
                xr.testing.assert_equal(written, other)
        load_forcing(dated)
    assert list(found) == [warming_of(forcing, step) for step in steps]


def test_memory_does_not_grow_with_the_files_length(tmp_path):
    peaks = []
    for years in (2, 20):
        path = tmp_path / f"{years}.nc"
        time = pd.date_range("2000-01-01", periods=12 * years, freq="MS")
        field("temperature", spacing=1, time=time, season=0).astype("f4").to_netcdf(path)
        tracemalloc.start()
        forcing = load_forcing(path)
        for step in range(forcing.first_step, forcing.end_step, 26):
            forcing.fields(step, ["temperature"])
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < peaks[0] + 1e6  # the longer file is 12 MB larger


def test_a_spin_up_repeats_one_year_before_the_dated_ones(dated):
    plain, spun = load_forcing(dated), load_forcing(dated, spin_up_years=4, spin_up_year=2011)
    assert (spun.first_step, spun.end_step) == (2006 * 52, 2013 * 52)
    assert warming_of(spun, 2007 * 52 + 9) == warming_of(plain, 2011 * 52 + 9)
    assert warming_of(spun, 2010 * 52) == warming_of(plain, 2010 * 52)
    assert spun.repeat_key(2006 * 52 + 9) == spun.repeat_key(2009 * 52 + 9) is not None
    assert spun.repeat_key(2010 * 52) is None


def test_scenarios_change_their_fields_and_can_be_rebuilt_from_their_origin(dated):
    options = {"resolution": 10, "warming": 1.5, "ice_scale": 3, "chlorophyll_scale": 0.5}
    first = load_forcing(dated, spin_up_years=1, production_scale=2, **options)
    origin = json.loads(json.dumps(first.origin))
    again = load_forcing(origin["source"], **origin["options"])
    assert again.origin == origin and again.first_step == first.first_step
    assert origin["fingerprint"] != load_forcing(dated, resolution=10).origin["fingerprint"]
    wanted = {
        "temperature_deep": 2.5,
        "ice_fraction": 1,
        "chlorophyll": 0.35,
        "primary_production": 600,
        "u": 0.1,
    }
    for name, values in again.fields(again.first_step, wanted).items():
        assert values.dtype == np.float32
        np.testing.assert_allclose(values, wanted[name], rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"warmng": 1}, "Did you mean 'warming'"),
        ({"ice_scale": -1}, "from 0 to 10"),
        ({"warming": "2"}, "must be a number"),
        ({"warming": float("nan")}, "must be a number"),
        ({"spin_up_years": 1.5}, "whole number"),
        ({"spin_up_years": 2, "spin_up_year": 2013}, "2010-01-01 to 2012-12-31"),
        ({"spin_up_year": 2010}, "needs `spin_up_years`"),
        ({"resolution": 0}, "out of range"),
    ],
)
def test_bad_options_are_refused(dated, options, message):
    with pytest.raises(InputError, match=message):
        load_forcing(dated, **options)


def test_the_bundled_climatology_is_the_default():
    plain, warm = load_forcing(resolution=5), load_forcing("bundled", resolution=5, warming=2)
    assert plain.origin["source"] == "bundled" and plain.origin["options"] == {"resolution": 5}
    np.testing.assert_allclose(year_of(warm, "temperature"), year_of(plain, "temperature") + 2)
    with pytest.raises(InputError, match="one year that repeats"):
        load_forcing(resolution=5, spin_up_years=3)


def test_the_fingerprint_follows_the_data_and_not_the_file(tmp_path):
    prints = []
    for name, u in (("a.nc", 0.1), ("b.nc", 0.1), ("a.nc", 0.2)):
        dataset = forcing_dataset(10)
        dataset["u"][5, 2, 3] = u
        dataset.to_netcdf(tmp_path / "new.nc")
        path = (tmp_path / "new.nc").replace(tmp_path / name)
        prints.append([load_forcing(given).origin["fingerprint"] for given in (path, dataset)])
    assert prints[0] == prints[1] and not set(prints[0]) & set(prints[2])


def test_fields_lie_over_any_forcing():
    base = load_forcing(resolution=5)
    habitat = field("mine", "1", time=None, pattern=lambda lat, lon: 1.0 * (lat < -60))
    forcing = with_fields(base, habitat_adults=habitat, u_krill=0.0, v_krill=0)
    assert forcing.names == base.names | {"habitat_adults", "u_krill", "v_krill"}
    found = forcing.fields(60, ["habitat_adults", "temperature"])
    np.testing.assert_array_equal(found["habitat_adults"], base.grid.cell_latitude < -60)
    np.testing.assert_array_equal(
        found["temperature"], base.fields(60, ["temperature"])["temperature"]
    )
    np.testing.assert_array_equal(forcing.faces(60, "u", "v"), base.faces(60, "u", "v"))
    assert not forcing.faces(60, "u_krill", "v_krill").any()
    assert forcing.repeat_key(60) == base.repeat_key(60)
    other = with_fields(base, habitat_adults=habitat / 2, u_krill=0.0, v_krill=0)
    assert len({each.origin["fingerprint"] for each in (base, forcing, other)}) == 3
    with pytest.raises(InputError, match="habitat_adults lies between 0 and 1"):
        with_fields(base, habitat_adults=habitat * 2)
    with pytest.raises(InputError, match="Did you mean 'habitat_adults'"):
        with_fields(base, habitat_adult=habitat)
    with pytest.raises(InputError, match=r"lacks .* sea cells"):
        with_fields(base, habitat_adults=habitat.sel(longitude=slice(0, 90)))


def test_a_dated_field_dates_a_repeating_forcing_and_joins_a_spin_up(dated):
    temperature = field(time=THREE_YEARS, season=0.2)
    forcing = with_fields(load_forcing(resolution=5), temperature=temperature)
    assert (forcing.first_step, forcing.end_step) == (2010 * 52, 2013 * 52)
    assert forcing.repeat_key(2010 * 52) is None
    spun = with_fields(
        load_forcing(dated, spin_up_years=2, spin_up_year=2011), temperature=temperature
    )
    assert spun.first_step == 2008 * 52 and spun.repeat_key(2008 * 52) == 0
    assert warming_of(spun, 2008 * 52 + 9) == pytest.approx(warming_of(forcing, 2011 * 52 + 9))
    with pytest.raises(InputError, match="covers 2010-01-01 to 2011-12-31"):
        with_fields(load_forcing(dated), temperature=temperature[:24])
