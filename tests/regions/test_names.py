import pytest
import shapely

from krillpodym_jax import InputError
from krillpodym_jax.regions.areas import area_of, subareas_first
from krillpodym_jax.regions.named import CCAMLR_NAMES, ccamlr_shapes, match_regions
from krillpodym_jax.regions.polygons import PolygonWarning

AREA_48 = [f"48.{n}" for n in range(1, 7)]


@pytest.mark.parametrize(
    ("name", "own", "expected"),
    [
        ("10", ["1.0", "10.0"], ["10.0"]),
        ("1.00", ["1", "10", "100"], ["1"]),
        ("1", ["01", "10"], ["01"]),
        ("zone_1,1", ["Zone 1.1", "Zone 11"], ["Zone 1.1"]),
        ("> 200 m", ["<200 m", ">200 m"], [">200 m"]),
        ("Area 7", ["7"], ["7"]),
        ("Area 48", ["48", "481"], AREA_48),
        ("48", ["Buffer 48.1"], AREA_48),
        ("Subarea 48.1", ["481"], ["48.1"]),
        ("12", ["12.1", "12.2"], ["12.1", "12.2"]),
    ],
)
def test_what_a_name_means_beside_a_users_polygons(name, own, expected):
    assert list(match_regions(name, [*own, *CCAMLR_NAMES])) == expected


@pytest.mark.parametrize(
    ("name", "own"),
    [
        *[("10", "1.0"), ("11", "1.1"), ("1.1", "1.10"), ("1", "-1"), ("12", "1-2")],
        *[("121", "12.1"), ("4.8", "a"), ("4.81", "a"), ("5.8.4", "a"), ("58.41", "a")],
        *[("A-", "A+"), ("?", "*"), ("Area 1", "Division 1"), ("12", "Zone 12.5")],
    ],
)
def test_a_name_that_only_looks_like_another_is_unknown(name, own):
    with pytest.raises(InputError, match="Unknown region"):
        match_regions(name, [own, *CCAMLR_NAMES])


def test_a_name_that_fits_two_polygons_is_refused():
    with pytest.raises(InputError, match="could be 'Bank' or 'BANK'"):
        match_regions("bank", ["Bank", "BANK"])


def test_polygons_to_report_by_leave_ccamlrs_names_alone():
    own, notes = {"47": shapely.box(0, -60, 1, -59), "48": shapely.box(1, -60, 2, -59)}, []
    with pytest.warns(PolygonWarning, match="write 'polygon 48'"):
        shapes = subareas_first(["48"], own, notes)
    assert area_of(["48"], shapes).equals(area_of(AREA_48, ccamlr_shapes())) and len(notes) == 1
    assert area_of(["47", "polygon 48"], shapes).equals(shapely.box(0, -60, 2, -59))
