"""The dialects of a projection's text, and the remedies for files that are not read."""

import re
import sqlite3
import zipfile
from contextlib import closing

import numpy as np
import pyproj
import pytest
import shapefile
from polygon_files import box, write_boxes, write_shapefile

from krillpodym_jax import Grid, InputError, read_regions
from krillpodym_jax.regions.areas import area_of
from krillpodym_jax.regions.polygons import read_polygon_file, read_polygons

POLAR_AXES = 'AXIS["Easting", "North along 90 deg East"], AXIS["Northing", "North along 0 deg"]'


def as_geotools(code, *changes):
    text = re.sub(r",AXIS\[[^]]*\]", "", pyproj.CRS(code).to_wkt("WKT1_GDAL"))
    for old, new in changes:
        assert old in text
        text = text.replace(old, new)
    head, _, authority = text.rpartition(",AUTHORITY")
    return f"{head}, {POLAR_AXES}, AUTHORITY{authority}"


VARIANT_B = as_geotools(
    3031,
    ('"Polar_Stereographic"', '"Polar Stereographic (variant B)", AUTHORITY["EPSG","9829"]'),
    ("latitude_of_origin", "Standard_Parallel_1"),
)


@pytest.mark.parametrize(
    ("code", "prj"),
    [
        (6932, as_geotools(6932)),
        (6932, as_geotools(6932).rpartition(", AUTHORITY")[0] + "]"),
        (6932, as_geotools(6932, ("Lambert_Azimuthal_Equal_Area", "A method of our own"))),
        (3976, as_geotools(3976)),
        (32761, as_geotools(32761)),
        (3031, VARIANT_B),
        (3031, VARIANT_B.rpartition(", AUTHORITY")[0] + "]"),
        (3031, pyproj.CRS(3031).to_wkt("WKT1_ESRI") + "\r\n\0"),
        (3031, pyproj.CRS(3031).to_wkt("WKT1_GDAL", pretty=True).encode("utf-16")),
        (3031, pyproj.CRS(3031).to_wkt("WKT2_2019")),
        (3031, "+proj=stere +lat_0=-90 +lat_ts=-71 +datum=WGS84"),
        (6932, "EPSG:6932"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_each_dialect_puts_a_polygon_in_its_place(tmp_path, code, prj):
    ring = np.c_[pyproj.Proj(code)(*np.array(box(-60, -59, -63, -62)).T)]
    shape = read_polygons(write_shapefile(tmp_path / "a.shp", [ring], prj))["Zone"]
    np.testing.assert_allclose(shape.bounds, [-60, -63, -59, -62], atol=2e-3)


def test_a_projection_at_odds_with_its_own_code_is_refused(tmp_path):
    path = write_shapefile(
        tmp_path / "a.shp", [box(0, 1e5, 2e6, 3e6)], as_geotools(3031, ("-71", "-60"))
    )
    with pytest.raises(InputError, match="calls itself EPSG:3031, but spells out another"):
        read_polygons(path)


def test_the_small_scale_units_of_ccamlrs_two_shapefiles(test_data, tmp_path):
    grid = Grid(np.ones((20, 50), bool), -70.0, -50.0, -70.0, -20.0)
    paths = [test_data / f"ccamlr/CCAMLR_SSMU_EPSG{code}.shp" for code in (4326, 6932)]
    degrees, polar = (read_regions(path, grid) for path in paths)
    assert degrees.names == polar.names and len(polar.names) == 17
    ratio = (polar.weights @ grid.area) / (degrees.weights @ grid.area)
    apart = {name: x for name, x in zip(polar.names, ratio, strict=True) if abs(x - 1) > 0.01}
    assert apart == pytest.approx({"APDPE": 1.0146}, abs=2e-4)
    # The files have the same corners, and that unit has an edge of 3° that each draws straight on
    # its own map. Joined on the polar map, the corners in degrees give the polar file's area.
    with shapefile.Reader(paths[0], encoding="latin-1") as file:
        corners = np.array(file.shape(polar.names.index("APDPE")).points)
    path = write_shapefile(tmp_path / "a.shp", [np.c_[pyproj.Proj(6932)(*corners.T)]], "EPSG:6932")
    again = read_regions(path, grid).weights @ grid.area
    assert again == pytest.approx(polar.share("APDPE") @ grid.area, rel=1e-6)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.gpkg", None, "is a GeoPackage.*as GeoJSON or a shapefile"),
        ("a.gpkg#name", None, "is a GeoPackage"),
        ("a.json", None, "neither GeoJSON nor a shapefile. Export"),
        ("a.KML", b"<?xml version='1.0'?><kml/>", "is KML.*as GeoJSON or a shapefile"),
        ("a.dbf", b"\x03", r"Name a\.shp"),
        ("a.json", b'{"type": "Topology", "arcs": []}', "is TopoJSON"),
        ("a.json", b'{"geometryType": "esriGeometryPolygon", "features": []}', "is Esri JSON"),
    ],
)
def test_another_format_gets_its_remedy_wherever_an_area_is_named(tmp_path, name, content, message):
    path = tmp_path / name.partition("#")[0]
    if content is None:
        with closing(sqlite3.connect(path)) as base:
            base.execute("CREATE TABLE gpkg_contents (table_name)")
    else:
        path.write_bytes(content)
    with pytest.raises(InputError, match=message):
        area_of([tmp_path / name], {})


def test_an_archive_with_no_shapefile_is_refused_with_what_it_holds(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("doc.kml", "<kml/>")
    with pytest.raises(InputError, match=r"holds doc\.kml.*Export"):
        read_polygons(tmp_path / "a.zip")


def test_the_fields_of_a_file_are_listed_when_none_names_its_polygons(tmp_path):
    path = write_boxes(tmp_path / "a.json", {"north": (0, 9)}, field="Zone_ID")
    with pytest.raises(InputError, match="its fields: 'Zone_ID'"):
        read_polygons(f"{path}#stratum")
    assert "Their fields: 'Zone_ID'" in read_polygon_file(path).naming[0]
