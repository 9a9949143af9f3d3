"""Reporting never moves a catch, and an option with no effect is refused."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from polygon_files import write_boxes
from small_model import SHORT_LIFE, RandomOcean

import krillpodym_jax as kp
from krillpodym_jax.assessment.spatial.regions import assessed_regions
from krillpodym_jax.fishing.options import located_options
from krillpodym_jax.regions.polygons import PolygonWarning, read_polygons

pytestmark = pytest.mark.filterwarnings("ignore::krillpodym_jax.regions.polygons.PolygonWarning")

SEA = RandomOcean(temperature=1.0)
SEA.grid = kp.Grid.circumpolar(10)
TOTAL = {"catch_total": 1e5, "catch_area": "48"}
YEAR = range(260, 312)  # the fifth


def table(*regions):
    return pd.DataFrame({"region": regions, "month": 3, "catch": 100.0})


def prepared(options, reporting=None, began=None):
    shapes = reporting and read_polygons(reporting)
    return kp.Fishing(**options).prepare(SEA, SHORT_LIFE, YEAR, shapes, began)


def fished_longitudes(fishery):
    return set(SEA.grid.cell_longitude[np.asarray(fishery.biology.catches.grounds).any(axis=0)])


@pytest.fixture
def strips(tmp_path):
    names = ["12", "47", "48.0", "481", "Area 88", "48.2a"]
    boxes = {name: (100 + 10 * n, 110 + 10 * n) for n, name in enumerate(names)}
    return write_boxes(tmp_path / "strips.json", boxes | {"north": (-100, -90)})


@pytest.mark.parametrize(
    "options",
    [
        TOTAL,
        {"catch": table("481", "48", "47", "88", "48.2")},
        {"catch": pd.DataFrame({"lat": [-57, -62], "lon": [-95, -55], "month": 3, "catch": 9})},
        {"mortality": 0.1, "closed": ["481", "88:jan"]},
    ],
)
def test_reporting_polygons_leave_the_fishing_as_it_is(strips, options):
    plain, reported = prepared(options), prepared(options, strips)
    assert reported.identity() == plain.identity() and reported.notes == plain.notes


def test_nor_do_the_regions_of_a_catch_limit_move_its_catch(strips):
    fishery = assessed_regions(TOTAL, strips, SEA, kp.Parameters())[1]
    assert fished_longitudes(fishery) == set(range(-85, 30, 10))


@pytest.mark.parametrize("options", [TOTAL | {"catch_area": "12"}, {"catch": table("12")}])
def test_a_name_that_only_the_report_has_is_taken_from_it_and_said(strips, options):
    fishery = prepared(options, strips)
    assert fished_longitudes(fishery) == {105}
    assert "takes '12' from the polygons of --regions" in fishery.notes[0]
    with pytest.raises(kp.InputError, match="'12'"):
        prepared(options)


@pytest.mark.parametrize("options", [TOTAL | {"closed": "12"}, {"catch": table("12", "48")}])
def test_ccamlrs_names_are_then_in_doubt(strips, options):
    with pytest.raises(kp.InputError, match=r"could be one of those too.*--catch-regions"):
        prepared(options, strips)


def test_a_polygon_of_the_catch_regions_takes_an_areas_place_and_says_so(strips):
    with pytest.warns(PolygonWarning, match="48 is the polygon of strips.json"):
        assert fished_longitudes(prepared(TOTAL | {"catch_regions": strips})) == {125}
    whole = prepared({"catch": table("Area 48"), "catch_regions": strips, "closed": "12"})
    assert fished_longitudes(whole) == set(range(-85, 30, 10))


def test_a_run_that_began_by_fishing_in_a_reporting_polygon_goes_on_so(strips):
    began = prepared(TOTAL | {"catch_regions": strips}).identity()
    with warnings.catch_warnings(action="error"):  # none of the reading that was not taken
        fishery = prepared(TOTAL, strips, began)
    assert fishery.identity() == began and "goes on so" in fishery.notes[-1]


def test_an_unknown_name_is_refused_with_the_fields_that_might_hold_it(tmp_path):
    path = write_boxes(tmp_path / "a.json", {"Bank": (0, 20)}, "Zone")
    for options in ({"catch": table("Bank")}, TOTAL | {"closed": "Bank"}):
        with pytest.raises(kp.InputError, match=r"'Bank'.*a\.json#FIELD. Their fields: 'Zone'"):
            prepared(options | {"catch_regions": path})
    with pytest.raises(kp.InputError, match="Their fields: 'Zone'"):
        kp.sources("Bank", polygons=path)


def test_a_region_is_not_dropped_for_looking_like_an_fao_area(tmp_path):
    table("4.1", "47.0", "41").to_csv(tmp_path / "a.csv", index=False)
    assert list(kp.read_catch(tmp_path / "a.csv", ["4.1", "47.0"]).region) == ["4.1", "47.0"]


@pytest.mark.parametrize("option", ["closed", "catch_area", "catch_regions"])
def test_a_long_edge_is_among_the_notes(tmp_path, option):
    path = write_boxes(tmp_path / "a.json", {"Ross": (170, -170)})
    areas = {"catch_area": "Ross" if option == "catch_regions" else "88"} | {option: path}
    assert "spans over 180°" in prepared(TOTAL | areas).notes[0]


@pytest.mark.parametrize("option", ["closed_catch", "catch_regions", "first_year"])
def test_an_option_with_no_effect_is_refused_unless_it_was_stored(strips, option):
    value = {"closed_catch": "lost", "catch_regions": str(strips), "first_year": 4}[option]
    options = {"catch_total": 1e5, "catch_area": "48.3", option: value}
    with pytest.raises(kp.InputError, match="has no effect"):
        prepared(options)
    with pytest.warns(UserWarning, match="has no effect"):
        stored = prepared(located_options(options, Path()))
        resumed = prepared(options, began=stored.identity())
    assert "has no effect" in stored.notes[-1] and resumed.notes == stored.notes


def test_a_closure_that_meets_no_catch_says_so():
    assert "changes nothing" in prepared(TOTAL | {"closed": "88.1"}).notes[-1]
    assert "changes nothing" not in " ".join(prepared(TOTAL | {"closed": "48.1:jan"}).notes)
