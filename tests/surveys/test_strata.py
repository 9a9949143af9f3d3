"""Which polygon a stratum's name means, and how far strata overlap."""

import numpy as np
import pandas as pd
import pytest
import shapely
from polygon_files import write_boxes

from krillpodym_jax import InputError, read_acoustic
from krillpodym_jax.surveys import acoustic
from krillpodym_jax.surveys.acoustic import match_stratum, read_strata

STRATA = dict.fromkeys(["1.0", "10.0", "1.1", "SG", "Sand", "West", "Elephant"])


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        *[("1", "1.0"), ("10", "10.0"), ("1,1", "1.1"), ("11", ""), ("100", "")],
        *[("South Georgia (SG)", "SG"), ("South Sandwich (Sand)", "Sand")],
        *[("Elephant Island (EL)", "Elephant"), ("South Georgia (West)", "")],
    ],
)
def test_a_name_means_its_own_stratum(name, expected):
    assert match_stratum(name, STRATA) == expected


def test_a_name_of_two_strata_is_refused():
    with pytest.raises(InputError, match="could be 'West' or 'SG'"):
        match_stratum("West (SG)", STRATA)


@pytest.mark.parametrize("field", ["Stratum", "StratumName", "StratumNam", "polygonName", "name"])
def test_the_usual_fields_name_strata(tmp_path, field):
    strata, notes = read_strata(write_boxes(tmp_path / "a.json", {"Inner": (0, 9)}, field))
    assert list(strata) == ["Inner"] and not notes


def test_a_refusal_lists_the_fields_that_could_name_the_strata(tmp_path):
    (tmp_path / "a.csv").write_text("stratum,year,month,density,cv\nInner,2020,1,40,20%\n")
    with pytest.raises(InputError, match=r"a\.json#FIELD. Their fields: 'Zone'"):
        read_acoustic(
            tmp_path / "a.csv", write_boxes(tmp_path / "a.json", {"Inner": (0, 9)}, "Zone")
        )


def test_only_strata_that_meet_are_measured(monkeypatch):
    count, measured, measure = 300, [], acoustic.area_km2
    monkeypatch.setattr(acoustic, "area_km2", lambda x: measured.append(x) or measure(x))
    # Each shares half of its area with the next.
    strata = {str(n): shapely.box(n / 2, -61, n / 2 + 1, -60) for n in range(count)}
    estimates = pd.DataFrame({"stratum": [*strata, "0", "1"], "season": [1] * (count + 1) + [2]})
    surveys = acoustic.AcousticSurveys(estimates, strata, pd.DataFrame())
    expected = np.eye(count) + (np.eye(count, k=1) + np.eye(count, k=-1)) / 2
    np.testing.assert_allclose(surveys.overlap(), expected, atol=1e-9)
    shared = [2.5, 2.5, *[2] * (count - 3), 1.5, 2.5, 1]
    np.testing.assert_allclose(surveys.table.weight, 1 / np.array(shared))
    np.testing.assert_allclose(surveys.correlation().sum(axis=1), shared)
    assert len(measured) <= 3 * count
