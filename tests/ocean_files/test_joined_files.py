"""Files of one field join if they are of one grid and of different times, and never blend."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from made_up_oceans import field, flat

from krillpodym_jax import InputError
from krillpodym_jax.ocean_files.decoding.series import Series
from krillpodym_jax.ocean_files.decoding.spec import FieldSpec

DAY = pd.Timedelta(days=1)


def records(first, count, every="MS", late=0.0, length=None):
    """Stamps `late` days after each start, with bounds if they have a `length`."""
    starts = pd.date_range(first, periods=count, freq=every)
    data = flat(3, "degC", "thetao", starts + late * DAY, spacing=20).to_dataset()
    if length is not None:
        ends = starts + pd.tseries.frequencies.to_offset(length)
        data["time_bnds"] = ("time", "side"), np.column_stack([starts, ends])
    data.time.encoding = {"units": "days since 2000-01-01", "dtype": "f8"}
    return data


def singly(data):
    return [data.isel(time=[n]) for n in range(data.sizes["time"])]


@pytest.fixture
def join(save):
    def series(*files):
        paths = [save(data, f"part{n}.nc") for n, data in enumerate(files)]
        return Series("temperature", FieldSpec(paths))

    return series


OVERLAPS = {
    "same bounds": lambda: [records("2014", 24, length="MS"), records("2015", 24, "MS", 14, "MS")],
    "no bounds": lambda: [records("2014", 24), records("2015", 24, late=14)],
    "bounds in one": lambda: [records("2014", 24, length="MS"), records("2015", 24, late=14)],
    "one month": lambda: [records("2014", 13), records("2015", 12, late=14)],
    "two members": lambda: [records("2015", 12), records("2015", 12, late=15)],
    "one day": lambda: [records("2014-12-20", 13, "D"), records("2015", 9, "D", 0.5)],
    "other weekdays": lambda: [records("2014-12-01", 20, "7D"), records("2015", 20, "7D")],
    "shifted bounds": lambda: [
        records("2014-12-04", 9, "10D", length="10D"),
        records("2015-01-08", 9, "10D", length="10D"),
    ],
    "days in months": lambda: [records("2014", 24, late=14.5), records("2015", 40, "D")],
    "years": lambda: [records("2010", 6, "YS"), records("2015", 5, "YS", 181)],
    "a file a month": lambda: singly(records("2014-07", 7)) + singly(records("2015", 6, late=14)),
}


@pytest.mark.parametrize("files", OVERLAPS)
def test_files_that_overlap_in_time_are_refused(join, files):
    with pytest.raises(
        InputError, match=r"part\d.nc.* and .*part\d.nc.*(overlap|twice)"
    ) as refusal:
        join(*OVERLAPS[files]())
    assert "2015-01" in str(refusal.value) or "2014-12" in str(refusal.value)


def test_an_overlap_is_seen_in_one_file_made_from_two(join):
    with pytest.raises(InputError, match="overlap in time, from 2015-01"):
        join(xr.concat(OVERLAPS["no bounds"](), "time"))
    assert len(join(xr.concat([records("2015", 12), records("2014", 12)], "time"))) == 24


JOINS = {
    "middles, then starts": lambda: [records("2014", 12, late=15), records("2015", 12)],
    "starts, then middles": lambda: [records("2014", 12), records("2015", 12, late=15)],
    "ends, then starts": lambda: [
        records("2014-07", 1, late=31, length="MS"),
        records("2014-08", 12, length="MS"),
    ],
    "noon, then midnight": lambda: [records("2014-12-20", 12, "D", 0.5), records("2015", 9, "D")],
    "five days": lambda: [records("2015", 9, "5D"), records("2015-02-15", 9, "5D")],
    "a file for each month of the year": lambda: [
        records("2014", 36).isel(time=slice(month, None, 12)) for month in range(12)
    ],
    "a gap filled later": lambda: [
        records("2015", 30, "D").drop_isel(time=[7, 19]),
        records("2015", 30, "D").isel(time=[7, 19]),
    ],
    "running means": lambda: singly(records("2015", 6, "D", 1, "2D")),
    "a year's last 8 days": lambda: [
        records("2014-12-03", 4, "8D", length="8D"),
        records("2015", 4, "8D", length="8D"),
    ],
}


@pytest.mark.parametrize("files", JOINS)
def test_files_of_different_times_join(join, files):
    parts = JOINS[files]()
    series = join(*parts[::-1])
    assert len(series) == sum(part.sizes["time"] for part in parts)
    assert not series.timeline.gaps() and (np.diff(series.timeline.starts) > 0).all()


def uneven(year, curved=False):
    data = field(time=pd.date_range(year, periods=12, freq="MS"), season=0).to_dataset()
    data = data.assign_coords(latitude=data.latitude + 0.1234567, longitude=data.longitude + 1 / 3)
    if not curved:
        return data
    data = data.rename(latitude="y", longitude="x")
    latitude, longitude = xr.broadcast(data.y + np.sin(np.radians(data.x)) / 3, data.x)
    return data.assign_coords(latitude=latitude, longitude=longitude).drop_vars(["x", "y"])


def moved(data, change):
    return data.assign_coords({n: change(data[n].variable) for n in ("latitude", "longitude")})


@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize(
    "change", [lambda x: x.round(5), lambda x: x.round(2), lambda x: x.astype("f4")]
)
def test_grids_that_differ_by_rounding_join(read, save, change, curved):
    first, later = uneven("2014", curved), uneven("2015", curved)
    later["thetao"] = later.thetao + 1
    paths = [save(first, "a.nc"), save(moved(later, change), "b.nc")]
    before, after = (read("temperature", paths, 52 * year + 26) for year in (2014, 2015))
    np.testing.assert_allclose(after, before + 1, atol=1e-5)
    assert "rounding" in " ".join(Series("temperature", FieldSpec(paths)).notes)


def test_axes_may_change_their_names(join):
    assert len(join(uneven("2014"), uneven("2015").rename(latitude="lat", longitude="lon"))) == 24


@pytest.mark.parametrize("curved", [False, True])
def test_a_shifted_grid_is_another(join, curved):
    with pytest.raises(InputError, match=r"another grid.*8 × 72 points from -77\.3"):
        join(uneven("2014", curved), moved(uneven("2015", curved), lambda x: x + 0.05))
