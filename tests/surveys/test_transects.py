import json

import numpy as np
import pandas as pd
import pytest
import shapely

from krillpodym_jax import Grid, InputError, read_acoustic
from krillpodym_jax.calibration.losses.joint import AcousticLoss
from krillpodym_jax.surveys.sampling import sample_strata

# Three transects in one place. By distance, their means are 4, 10 and 40 over 4, 2 and 2 km.
THREE = """\
transect,date,latitude,longitude,distance (km),density
a,2019-12-30,-60.2,-45.8,1,10
a,2019-12-30,-60.8,-45.8,3,2
b,2019-12-31,-60.5,-45.0,2,10
c,2020-01-02,-60.5,-44.2,2,40
c,2020-01-02,-60.6,-44.2,2,
"""
HEAD = "date,latitude,longitude,density\n"


@pytest.fixture
def read(tmp_path):
    def read(*texts, **options):
        paths = [tmp_path / f"{number}.csv" for number in range(len(texts))]
        for path, text in zip(paths, texts, strict=True):
            path.write_text(text)
        return read_acoustic(paths, everywhere=True, **options)

    return read


@pytest.fixture
def strata(tmp_path):
    shapes = {
        "Orkneys": shapely.box(-47, -61, -44, -60),
        "Ross": shapely.box(178, -72, 180, -70) | shapely.box(-180, -72, -177, -70),
    }
    features = [
        {"properties": {"name": name}, "geometry": shapely.geometry.mapping(shape)}
        for name, shape in shapes.items()
    ]
    (tmp_path / "strata.json").write_text(json.dumps({"features": features}))
    return tmp_path / "strata.json"


def track(count, date="2020-01-10", seed=0):
    """Along 60.5°S for 1,100 km, through patches that do not depend on the count."""
    longitude = -60 + 20 * (np.arange(count) + 0.5) / count
    patches = np.random.default_rng(seed).lognormal(2, 1, 100)
    density = patches[((longitude + 60) * 5).astype(int)]
    rows = {"date": date, "latitude": -60.5, "longitude": longitude, "density": density}
    return pd.DataFrame(rows).to_csv(index=False)


def test_a_place_has_the_mean_by_distance_and_a_cv_from_its_transects(read):
    surveys = read(THREE)
    (row,) = surveys.estimates.itertuples()
    assert (row.stratum, row.season, row.months, row.n) == ("60.5°S 45°W", 2020, (12, 1), 4)
    share, means = np.array([0.5, 0.25, 0.25]), np.array([4, 10, 40])
    assert row.density == pytest.approx(14.5)
    jolly_hampton = 3 / 2 * np.sum(share**2 * (means - 14.5) ** 2) / 14.5**2
    assert row.cv**2 == pytest.approx((jolly_hampton + np.sum(share**2)) / 2)
    assert "no density were left out: 1" in surveys.summary()
    assert surveys.strata[row.stratum].contains(shapely.MultiPoint([(-45.8, -60.2), (-45, -60.5)]))


def test_a_place_is_one_stratum_in_all_seasons_and_a_clipped_corner_is_none(read):
    rows = "2019-01-05,-60.2,-45,1\n2019-01-05,-60.98,-45,2\n2019-01-05,-61.02,-45,6\n"
    estimates = read(HEAD + rows + "2019-04-05,-60.5,-45,7\n2021-01-05,-60.4,-44.5,8\n").estimates
    assert set(estimates.stratum) == {"60.5°S 45°W"}
    assert estimates.density.tolist() == [3, 7, 8] and estimates.cv.iloc[-1] == 1


def weight_of_level(surveys):
    """The loss of a model that has twice the krill everywhere."""
    loss = AcousticLoss(surveys)
    return loss.assess(2 * loss.known)[0] - loss.assess(loss.known)[0]


def test_ten_times_the_intervals_weigh_the_same_and_another_year_weighs_more(read):
    once = weight_of_level(read(track(200)))
    assert weight_of_level(read(track(2000))) == pytest.approx(once, rel=0.02)
    assert weight_of_level(read(track(200), track(200, "2021-01-10"))) > 1.1 * once


def test_places_share_their_season_by_distance_and_strata_are_as_before(read, strata):
    table = "stratum,date,density,cv\nOrkneys,2020-05-01,5,0.2\nOrkneys,2020-07-01,9,0.2\n"
    surveys = read(track(200), track(200, "2021-01-10"), table, strata=strata)
    correlation = surveys.correlation()
    np.testing.assert_allclose(np.diag(correlation), 1)
    np.testing.assert_allclose(correlation[:2, :2], 1)
    assert np.linalg.eigvalsh(correlation).min() > -1e-9
    assert correlation[2, 3] == pytest.approx(0.75 * np.exp(-109.5 / 600), abs=1e-3)
    assert (np.diff(correlation[2, 2:12]) < 0).all() and not correlation[:12, 12:].any()
    assert correlation[0, 2:12].max() > 0


def test_a_place_with_no_krill_pulls_the_model_down_but_does_not_rule_the_loss(read):
    surveys = read(HEAD + "2020-01-05,-65.2,100,0\n2020-01-05,-65.7,100.5,0\n")
    loss = AcousticLoss(surveys)
    assert "no krill: 1" in surveys.summary()
    none, little, much = (loss.assess(np.array([x]))[0] for x in (0.0, 0.1, 20.0))
    assert little - none < 0.01 and 1 < much - none < 10


def test_a_place_on_the_models_land_takes_the_sea_beside_it(read):
    sea = np.ones((4, 36), bool)
    sea[1, 14] = False  # 70°S to 60°S, and 40°W to 30°W
    grid, rows = Grid(sea), "2020-01-05,-60.4,-35,1\n2020-01-05,-65,-35,2\n"
    surveys, sampling = sample_strata(read(HEAD + rows), grid)
    assert surveys.dropped == {"on the model's land": 1} and "within 50 km" in surveys.summary()
    assert grid.cell_latitude[sampling.cell].tolist() == [-55]


def test_a_cruise_counts_once_across_files_and_the_date_line(read, strata):
    table = "stratum,year,month,density,cv\nRoss,2020,Dec-Jan,5,0.2\n"
    same = "2020-02-05,-71,179.5,1\n2019-11-05,-71,-178.5,2\n"
    others = "2020-03-15,-71,179.5,3\n2021-01-05,-71,179.5,4\n2020-01-05,-71,-170,6\n"
    surveys = read(HEAD + same + others, table, strata=strata)
    assert surveys.estimates.density.tolist() == [5, 3, 4, 6]
    assert surveys.footprints()[0].tolist() == [2020, 2, 3, 178, -72, 183, -70]
    assert surveys.left_out.line.tolist() == [2, 3] and "a survey in 1.csv" in surveys.reasons()
    assert surveys.covered_by(surveys.footprints().tolist()).all()
    assert not surveys.covered_by([]).any()
    assert len(read(THREE, THREE)) == 1


@pytest.mark.parametrize(
    "text, problem",
    [
        (HEAD + "2020-01-05,60,-45,1\n", "south as negative"),
        (HEAD + "2020-01-05,-60,-45,-3\n", "out of range"),
        (HEAD + "2020-01-05,-60,-45,\n", "has a density"),
        ("latitude,longitude,density\n-60,-45,1\n", "does not say when"),
        ("date,latitude,longitude,NASC\n2020-01-05,-60,-45,1\n", "no column for density"),
        ("stratum,date,density,cv\nA,2020-01-05,1,0.2\n", "--strata"),
        ("layer," + HEAD + "1,2020-01-05,-60,-45,1\n2,2020-01-05,-60,-45,2\n", "a layer"),
        ("distance," + HEAD + "".join(f"{n},2020-01-05,-60.{n},-45,1\n" for n in range(9)), "log"),
    ],
)
def test_bad_transects_are_refused(read, text, problem):
    with pytest.raises(InputError, match=problem):
        read(text)


def test_strata_are_refused_with_transects_alone(read, strata):
    with pytest.raises(InputError, match="no effect"):
        read(THREE, strata=strata)


@pytest.mark.slow
def test_the_south_georgia_cruises_are_read_as_published_and_count_once(test_data):
    folder = test_data / "acoustic"
    path, table = folder / "south_georgia_wcb_acoustic_500m.csv", folder / "asam_2021_surveys.csv"
    cruises = read_acoustic(path)
    rows, found = pd.read_csv(path), cruises.estimates
    assert found.n.sum() == len(rows) and "'asam' is used" in cruises.summary()
    west = rows[(rows.cruise == "DY098") & (rows.longitude < -38)]
    assert found.density[0] == pytest.approx(np.average(west.asam, weights=west.distance_m))
    strata = read_acoustic(table, folder / "survey_strata.geojson")
    assert strata.covered_by(strata.footprints()).all()
    # The table ends with the season of 2019.
    assert (cruises.covered_by(strata.footprints()) == (found.season <= 2019)).all()
    both = read_acoustic([path, table], folder / "survey_strata.geojson")
    assert len(both) == len(strata) + 2
