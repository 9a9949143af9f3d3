import json

import numpy as np
import pandas as pd
import pytest

from krillpodym_jax import InputError
from krillpodym_jax.surveys.acoustic import area_km2
from krillpodym_jax.surveys.acoustic_table import read_acoustic

BOXES = {  # west, east, south, north
    "AP": (-66, -54, -64, -60),
    "SSI": (-62, -60, -63, -61),
    "Elephant": (-56, -54, -62, -60),
    "Prydz": (70, 80, -67, -64),
}
PUBLISHED = """\
Year (yyyy),Month (MON),Vessel,Density estimate (g m-2),CV of density estimate (%),\
Survey area (km2),TS model used,Stratum name
2019,"Dec,Jan",several,40,11,0,full SDWBA,AP
2019,"Dec,Jan",several,60,24,,full SDWBA,South Shetlands (SSI)
2019,Jan,Alpha,55,30,,full SDWBA,SSI
2019,Feb,Alpha,12,20,24000*,full SDWBA,Elephant Island
2019,Feb,Alpha,5,21,24000,Greene et al. 1991,Elephant Island
2019,Feb,Beta,12,20,24000,full SDWBA,Elephant Island
2019,Feb,Alpha,14,25,24000,full SDWBA,Elephant Island
2019,Nov,Alpha,0,25,24000,full SDWBA,Elephant Island
2011,Feb,Alpha,*,,24000,full SDWBA,Elephant Island
2012,Feb-Mar,Alpha,3,95%CI 0-6,24000,full SDWBA,Elephant Island
2013,Feb,Alpha,30,20,4000,full SDWBA,Elephant Island
2014,Feb,Alpha,30,20,4000,full SDWBA,Nowhere
2006,Jan-Mar,Gamma,7,17,,full SDWBA,Prydz
"""


def box_km2(name):
    west, east, south, north = np.radians(BOXES[name])
    return 6371**2 * (east - west) * (np.sin(north) - np.sin(south))


@pytest.fixture
def read(tmp_path):
    features = [
        {
            "properties": {"id": 0, "stratum": name},
            "geometry": {"type": "Polygon", "coordinates": [[[w, s], [e, s], [e, n], [w, n]]]},
        }
        for name, (w, e, s, n) in BOXES.items()
    ]
    (tmp_path / "strata.json").write_text(json.dumps({"features": features}))

    def read(text, **options):
        (tmp_path / "surveys.csv").write_text(text)
        return read_acoustic(tmp_path / "surveys.csv", tmp_path / "strata.json", **options)

    return read


def test_each_survey_counts_once_and_the_rest_are_listed(read):
    surveys = read(PUBLISHED)
    assert surveys.table[
        ["line", "stratum", "season", "months", "density", "cv"]
    ].values.tolist() == [
        [2, "AP", 2019, (12, 1), 40, 0.11],
        [3, "SSI", 2019, (12, 1), 60, 0.24],
        [5, "Elephant", 2019, (2,), 12, 0.2],
        [9, "Elephant", 2020, (11,), 0, 0.25],
    ]
    words = {4: "joint", 6: "Greene", 7: "repeated", 8: "same ship", 10: "no density"}
    words |= {11: "no CV", 12: "under half", 13: "'Nowhere'", 14: "outside Area 48"}
    reasons = surveys.left_out.set_index("line").reason
    assert len(reasons) == len(words) and all(word in reasons[n] for n, word in words.items())


def test_strata_that_overlap_in_one_season_share_their_weight(read):
    surveys = read(PUBLISHED)
    peninsula = box_km2("AP") - box_km2("SSI")
    assert area_km2(surveys.strata["AP"]) == pytest.approx(peninsula, 1e-5)
    shared = 1 / (1 + np.sqrt(box_km2("Elephant") / peninsula))
    np.testing.assert_allclose(surveys.table.weight, [shared, 1, shared, 1], 1e-5)
    assert surveys.table.independent.tolist() == [False, True, False, True]
    assert surveys.where(surveys.table.stratum != "AP").table.independent.all()


@pytest.mark.parametrize(
    "options, lines",
    [
        ({"everywhere": True}, [2, 3, 5, 9, 14]),
        ({"everywhere": True, "regions": "58"}, [14]),
        ({"seasons": (2020, 2030)}, [9]),
    ],
)
def test_choices(read, options, lines):
    assert read(PUBLISHED, **options).table.line.tolist() == lines


@pytest.mark.parametrize(
    "text",
    [
        "stratum,date,density,cv\nssi,2019-12-20,8.5,0.3",
        "stratum;year;month;density (g/m2);cv\nSSI;2019;12;8,5;30 %",
        "polygon,stratum,year,month,density_g_m2,cv_percent\nSSI,Mine,2019,December,8.5,30",
    ],
)
def test_plain_tables(read, text):
    row = read(text).table.iloc[0]
    assert (row.stratum, row.season, row.months, row.density, row.cv) == (
        "SSI",
        2020,
        (12,),
        8.5,
        0.3,
    )
    assert row.area == pytest.approx(box_km2("SSI"), 1e-5)


@pytest.mark.parametrize(
    "text, message",
    [
        ("stratum,date,density,cv (%)\nSSI,2019-12,8,0.3", "fraction or a percentage"),
        ("stratum,date,density,cv\nSSI,2019-12,8,0.3\nAP,2019-12,8,30", "line 2.*fraction or"),
        ("stratum,date,density (kg/m2),cv\nSSI,2019-12,8,0.3", "must be in g m-2"),
        ("stratum,date,density,cv\nSSI,2019-12,-8,0.3", "out of range"),
        ("stratum,date,density,cv,unit\nSSI,2019-12,8,0.3,ind/m2", "not the unit"),
        ("stratum,date,density,cv,species\nSSI,2019-12,8,0.3,salps", "has no krill"),
        ("stratum,year,density,cv\nSSI,2019,8,0.3", "does not say when"),
        ("stratum,year,month,density,cv\nSSI,2019,Jan-Foo,8,0.3", "line 2.*'Foo'"),
        ("stratum,date,density,cv\nMine,2019-12,8,0.3", "strata in .* are 'AP'"),
        ("stratum,date,density,cv\nPrydz,2019-12,8,0.3", "outside Area 48"),
    ],
)
def test_mistakes(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_ccamlrs_table_gives_its_published_totals(test_data):
    folder = test_data / "acoustic"
    surveys = read_acoustic(folder / "asam_2021_surveys.csv", folder / "survey_strata.geojson")
    large = surveys.table[surveys.table.large]
    totals = (large.density * large.area / 1e6).groupby(large.season).sum()
    assert totals.round(1).to_dict() == {2000: 60.3, 2019: 62.6}
    assert (surveys.n_records, len(surveys)) == (286, 161)
    rows = pd.read_csv(folder / "asam_2021_surveys.csv", encoding="cp1252")
    assert rows["TS model used"][surveys.table.line - 2].str.contains("SDWBA").all()
    assert np.linalg.eigvalsh(surveys.correlation()).min() > -1e-9
