import json

import numpy as np
import pytest
from scipy.stats import norm

import krillpodym_jax as kp
from krillpodym_jax.surveys.frequency_table import read_length_frequencies
from krillpodym_jax.surveys.length_frequencies import Selection, log_shares, sample_frequencies

BY_AREA = """series,area,year,months,tows,length,proportion
a,bay,2001,Dec-Feb,50,30,0.25
a,bay,2001,Dec-Feb,50,41,0.75
a,bay,2001,Nov,10,30,1
b,48.2,2003,Aug,5,22,1
"""
BY_HAUL = """haul,stratum,season,latitude,longitude,date,raising factor,n30,n31,n32
1,north,2001,-61,-55,2001-01-10,1,2,0,0
2,north,2001,-61.5,-56,2001-02-10,3,0,0,2
3,north,2001,-61.5,-56,2001-02-10,3,0,0,2
4,north,2001,,,,1,0,2,0
5,south,2001,-66,-70,2001-02-10,1,0,5,0
6,east,2001,,,,1,0,2,0
"""


def polygon(path, name="bay"):
    ring = [[-58, -62], [-52, -62], [-52, -58], [-58, -58], [-58, -62]]
    shape = {"type": "Polygon", "coordinates": [ring]}
    feature = {"type": "Feature", "properties": {"name": name}, "geometry": shape}
    path.write_text(json.dumps({"type": "FeatureCollection", "features": [feature]}))
    return path


@pytest.fixture
def files(tmp_path):
    (tmp_path / "areas.csv").write_text(BY_AREA)
    (tmp_path / "hauls.csv").write_text(BY_HAUL)
    polygon(tmp_path / "bay.geojson")
    return tmp_path / "areas.csv", tmp_path / "hauls.csv"


def test_samples_by_area_have_their_seasons_and_the_polygons_beside_them(files):
    found = read_length_frequencies(files[0])
    rows = found.samples
    assert rows.season.tolist() == [2001, 2002, 2003]
    assert rows.months.tolist() == [(12, 1, 2), (11,), (8,)]
    assert rows.length.tolist() == pytest.approx([38.25, 30, 22])
    assert rows.effective_size[0] == 25
    assert rows.place[0].bounds == (-58, -62, -52, -58)
    assert "bay.geojson" in found.summary()


def test_polygons_that_are_in_doubt_must_be_named(files, tmp_path):
    other = polygon(tmp_path / "other.geojson")
    with pytest.raises(kp.InputError, match="each have them"):
        read_length_frequencies(files[0])
    assert len(read_length_frequencies(files[0], other)) == 3
    polygon(other, "gulf"), polygon(tmp_path / "bay.geojson", "gulf")
    with pytest.raises(kp.InputError, match="'bay', and no polygons"):
        read_length_frequencies(files[0])


def test_hauls_are_raised_to_their_catch_and_pooled_once(files):
    found = read_length_frequencies(files[1])
    assert found.samples.series.tolist() == ["hauls north", "hauls south"]
    assert found.samples.tows.tolist() == [3, 1]
    np.testing.assert_allclose(found.shares[0, 29:32], [0.2, 0.2, 0.6])
    assert "repeat an earlier one were left out: 1" in found.summary()
    assert "no place or time were left out: 1" in found.summary()


def test_wide_classes_are_spread_and_hauls_with_no_area_go_by_blocks(tmp_path):
    rows = [
        "lat,lon,date,16-20,21-25,26-30",
        "-61,-55,2001-01-10,1,0,0",
        "-61,-54,2001-08-01,0,0,1",
    ]
    (tmp_path / "wide.csv").write_text("\n".join([*rows, "-61,5,2001-01-10,0,1,0"]))
    found = read_length_frequencies(tmp_path / "wide.csv")
    names = ["wide 62°S 55°W summer", "wide 62°S 55°W winter", "wide 62°S 5°E"]
    assert found.samples.series.tolist() == names
    np.testing.assert_allclose(found.shares[0, 14:21], [0, *[0.2] * 5, 0])


def test_the_same_hauls_do_not_count_twice(files, tmp_path):
    assert read_length_frequencies(files).samples.series.tolist() == ["a", "a", "b", "hauls south"]
    assert read_length_frequencies(files[::-1]).samples.season.tolist() == [2001, 2001, 2002, 2003]
    rows = ["lat,lon,date,mean length,n", "-61,-55,2001-01-10,40,9", "-61,-55,2001-03-10,41,9"]
    (tmp_path / "means.csv").write_text("\n".join(rows))
    means = kp.read_length_hauls(tmp_path / "means.csv")
    assert read_length_frequencies(files[0]).apart_from(means).length.tolist() == [41]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("year,month,length,count\n2001,1,30,2", "where its krill"),
        ("area,year,length,count\n48.1,2001,30,2", "when its krill"),
        ("area,season,date,length,count\n48.1,2001,2001-12-01,30,2", "not the season of its date"),
        ("area,date,tows,length,count\n48.1,2001-12-01,3,30,2\n48.1,2001-12-01,4,31,1", "differs"),
    ],
)
def test_a_table_in_doubt_is_refused(tmp_path, text, words):
    (tmp_path / "table.csv").write_text(text)
    with pytest.raises(kp.InputError, match=words):
        read_length_frequencies(tmp_path / "table.csv")


def test_a_sample_is_the_mean_over_its_place_and_months(files):
    grid = kp.load_forcing(resolution=2).grid
    _, sampling = sample_frequencies(read_length_frequencies(files), grid)
    longitude = np.tile((grid.cell_longitude + 180) % 360 - 180, (52, 1))
    assert np.asarray(sampling(longitude))[[0, 3]] == pytest.approx([-55, -69], abs=0.1)
    weeks = np.tile(np.arange(1.0, 53)[:, None], grid.n_cells)
    assert sampling(weeks)[2] == pytest.approx(227.5 * 52 / 365, abs=0.05)


def test_shares_are_normal_cohorts_through_a_logistic_net():
    lengths, selection = np.arange(1, 81), Selection(25, 6, 0.02, -1, 3)
    there = 5 * norm.pdf(lengths, 23, 3) + norm.pdf(lengths, 39, 3)
    caught = there * np.exp(0.02 * lengths) / (1 + 9 ** ((25 - lengths) / 6))
    found = np.exp(log_shares(np.log([5.0, 1]), np.array([24.0, 40]), selection))
    np.testing.assert_allclose(found, caught / caught.sum(), atol=1e-6)


def test_amlrs_hauls_add_up_to_its_published_series(test_data):
    files = [
        test_data / "series" / f"{x}.csv" for x in ("net_length_frequencies", "amlr_haul_lengths")
    ]
    by_area, by_haul = map(read_length_frequencies, files)
    published = by_area.samples.query("series == 'amlr_summer'").set_index("season")
    assert by_area.samples.series.nunique() == 6
    assert by_haul.samples.tows.sum() > 2450
    means = by_haul.samples.groupby("season").length
    assert published.length[means.min().index].between(means.min() - 0.1, means.max() + 0.1).all()
    assert len(read_length_frequencies(files)) == len(by_area)
