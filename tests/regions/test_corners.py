"""Regions from tables of corners, and of points with a radius."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely

from krillpodym_jax import InputError
from krillpodym_jax.regions.areas import area_of
from krillpodym_jax.regions.corners import disc
from krillpodym_jax.regions.named import region_at
from krillpodym_jax.regions.polygons import PolygonWarning, read_polygons

SPHERE = pyproj.Geod(a=6.371e6, f=0)


def written(tmp_path, text):
    (path := tmp_path / "units.csv").write_text(text)
    return path


def square_km(shape):
    fine = shapely.orient_polygons(shapely.segmentize(shape, 0.02))
    return pyproj.Geod(ellps="WGS84").geometry_area_perimeter(fine)[0] / 1e6


@pytest.mark.parametrize(
    ("latitude", "longitude", "radius"),
    [(-62, -58, 40), (-77.5, 179.5, 300), (-70, -180, 120), (-85, 20, 1000), (-90, 0, 2500)],
)
def test_a_disc_holds_the_positions_within_its_radius(latitude, longitude, radius):
    random = np.random.default_rng(0)
    bearing, share = random.uniform(0, 360, 500), random.uniform(0, 2, 500)
    centre = np.full(500, longitude), np.full(500, latitude)
    x, y, _ = SPHERE.fwd(*centre, bearing, share * radius * 1000)
    found = region_at(y, x, {"disc": disc(latitude, longitude, radius)}) == "disc"
    clear = np.abs(share - 1) > 0.005
    assert (found == (share < 1))[clear].all()


def test_corners_make_the_polygons_that_they_list(tmp_path):
    rows = "A;60°S;60 W\na.;-60;-50\nA;-64,5;-50\nB;-70;170\nB;-70;-170\nB;-75;-170\nB;-75;170\n"
    with pytest.warns(PolygonWarning, match="short way round"):
        shapes = read_polygons(written(tmp_path, "Stratum;Lat;Lon\n" + rows))
    assert shapes["A"].equals(shapely.Polygon([(-60, -60), (-50, -60), (-50, -64.5)]))
    halves = shapely.box(170, -75, 180, -70) | shapely.box(-180, -75, -170, -70)
    assert shapes["B"].equals(halves)


def test_a_second_ring_of_one_name_is_a_hole_or_an_island(tmp_path):
    boxes = shapely.box(0, -70, 10, -60), shapely.box(2, -66, 4, -64), shapely.box(20, -61, 21, -60)
    rows = "".join(f"{y},{x}\n" for x, y in shapely.get_coordinates(boxes))
    assert area_of([written(tmp_path, "lat,lon\n" + rows)], {}).area == pytest.approx(97)


def test_points_with_a_radius_are_discs_and_those_of_one_name_are_joined(tmp_path):
    text = "site,kind,lat,lon,radius (km)\na,near,-60,0,50\nb,near,-60,9,50\nc,far,-65,180,200\n"
    with pytest.warns(PolygonWarning, match="Not used: 'site'"):
        shapes = read_polygons(f"{written(tmp_path, text)}#kind")
    areas = {name: square_km(shape) for name, shape in shapes.items()}
    assert areas == pytest.approx({"near": 2 * np.pi * 50**2, "far": np.pi * 200**2}, rel=0.01)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,lat,lon\na,-60,0\nb,-61,5\n", "line 2.*column 'radius'"),
        ("name,lat,lon\na,-60,0\na,-65,5\na,-60,6\na,-65,0\n", "crosses itself"),
        ("name,lat,lon\na,-60,0\n,-65,5\n,-60,5\n", "line 3.*names no region"),
        ("name,lat,lon,radius (nm)\na,-60,0,5\n", "must be in km"),
        ("name,lat,lon,radius_m\na,-60,0,5\n", "seems to give a radius"),
        ("name,lat,lon,radius\na,-60,0,50000\n", "out of range"),
        ("name,x,y\na,1,2\n", "no column for latitude"),
    ],
)
def test_a_table_that_outlines_nothing_clear_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_polygons(written(tmp_path, text))


@pytest.mark.slow
def test_ccamlrs_corners_give_its_published_units(test_data):
    folder = test_data / "ccamlr"
    corners = read_polygons(folder / "krill_units_2024_vertices.csv")
    drawn = read_polygons(folder / "krill_units_2024.geojson")
    published = pd.read_csv(folder / "krill_units_2024_areas.csv", index_col=0).iloc[:, 0]
    assert list(corners) == list(published.index)
    sea = shapely.union_all(list(drawn.values()))
    for name, shape in corners.items():
        assert square_km(shape & sea) == pytest.approx(published[name], rel=0.002)
        assert (drawn[name] - shape).area < 0.002 * drawn[name].area
