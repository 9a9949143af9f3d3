"""A polygon's area does not hang on its start, winding, order of parts, rounding or projection."""

import json

import numpy as np
import pyproj
import pytest
import shapely
from polygon_files import box, write_geojson, write_shapefile

from krillpodym_jax import Grid, InputError, read_regions
from krillpodym_jax.regions.polygons import PolygonWarning, read_polygon_file

pytestmark = pytest.mark.filterwarnings("ignore::krillpodym_jax.regions.polygons.PolygonWarning")

GRID = Grid(np.ones((8, 18), bool), -90.0, -50.0, -180.0, 180.0)
SYSTEMS = [None, "EPSG:4326", "EPSG:4269", "EPSG:6932", "EPSG:3031", "+proj=aeqd +lat_0=-80"]


def band(width, south, north):
    """In the unit sphere's area."""
    return np.radians(width) * np.diff(np.sin(np.radians([south, north])))[0]


def area(path):
    return read_regions(path, GRID).weights @ GRID.area / GRID.area.sum() * band(360, -90, -50)


def random_cells(rng):
    """Patches, or bands with lobes, holes and islands. The row at the pole is all in or all out."""
    cells = rng.random(GRID.shape) < rng.choice([0.3, 0.6, 0.85])
    cells[rng.integers(1, 8)] |= rng.random() < 0.5
    cells[0] = rng.random() < 0.5
    return cells


def cut_at_the_seam(cells):
    row, column = np.nonzero(cells)
    west, south = 20 * column - 180, 5 * row - 90
    whole = shapely.union_all(shapely.box(west, south, west + 20, south + 5))
    return [
        list(map(shapely.get_coordinates, shapely.get_rings(x))) for x in shapely.get_parts(whole)
    ]


def uncut(cells):
    """The outlines, found on a polar map where the cells are quadrilaterals."""
    spokes = np.exp(1j * np.radians(20 * np.arange(18)))
    corners = [
        np.array([r, r + 1, r + 1, r]) * spokes[np.array([c, c, c + 1, c + 1]) % 18]
        for r, c in zip(*np.nonzero(cells), strict=True)
    ]
    whole = shapely.union_all([shapely.Polygon(np.c_[x.real, x.imag]) for x in corners])

    def in_degrees(ring):
        points = shapely.get_coordinates(ring) @ [1, 1j]
        return np.c_[np.angle(points, deg=True).round() % 360 - 180, 5 * abs(points).round() - 90]

    return [list(map(in_degrees, shapely.get_rings(x))) for x in shapely.get_parts(whole)]


def written_anyhow(ring, rng, system):
    ring = np.roll(ring[:-1], rng.integers(len(ring)), axis=0)[:: rng.choice([1, -1])]
    ring = np.vstack([ring, ring[:1]])
    if system and pyproj.CRS(system).is_projected:
        ring[:, 0] = np.unwrap(ring[:, 0], period=360)
        dense = shapely.get_coordinates(shapely.segmentize(shapely.LineString(ring), 0.5))
        ring = np.c_[pyproj.Proj(system)(*dense.T)]
    elif rng.random() < 0.3:
        ring[:, 0] %= 360
    ring = ring + rng.choice([0, 1e-13, 1e-6]) * rng.uniform(-1, 1, ring.shape)
    return [*ring[:-1].tolist(), ring[0].tolist()]


@pytest.mark.parametrize("seed", range(18))
def test_each_cell_is_in_or_out_however_the_polygon_is_written(tmp_path, seed):
    rng, system = np.random.default_rng(seed), SYSTEMS[seed % len(SYSTEMS)]
    cells = random_cells(rng)
    for outlines in (uncut, cut_at_the_seam):
        parts = [[written_anyhow(ring, rng, system) for ring in x] for x in outlines(cells)]
        parts = [[x[n] for n in rng.permutation(len(x))] for x in parts]
        rings = [ring for part in parts for ring in part]
        rings = [rings[n] for n in rng.permutation(len(rings))]
        prj = system and pyproj.CRS(system).to_wkt("WKT1_ESRI")
        geojson = tmp_path / "a.json"
        geojson.write_text(
            json.dumps({"type": "MultiPolygon", "coordinates": parts, "crs": system})
        )
        for path in (geojson, write_shapefile(tmp_path / outlines.__name__, rings, prj)):
            shares = GRID.to_map(read_regions(path, GRID).weights.toarray()[0])
            np.testing.assert_allclose(shares, cells, atol=1e-3)


NORTH = [[x, -55] for x in range(-180, 181, 30)]
HOOK = [
    [-60, -55],
    [-20, -55],
    *([x, -70] for x in (-20, 90, 170, -130, -30)),
    [-30, -60],
    [-60, -60],
]


@pytest.mark.parametrize("error", [0, 3e-14, -3e-14, 2e-5, -2e-5])
@pytest.mark.parametrize(
    ("corners", "expected"),
    [
        (box(-180, 180, -70, -60)[:-1], band(360, -70, -60)),
        (box(0, 360, -90, -60)[:-1], band(360, -90, -60)),
        (box(-90, 90, -70, -60)[:-1], band(180, -70, -60)),
        ([*NORTH, [180, -65], [180, -65], [-180, -65]], band(360, -65, -55)),
        ([*NORTH, [180, -90], [-180, -90]], band(360, -90, -55)),
        ([*NORTH[:9], [60, -90], [-180, -90]], band(240, -90, -55)),
        (HOOK, band(360, -90, -70) + band(10, -70, -55) + band(30, -60, -55)),
        (  # It runs on along the seam, where a band's side would turn back.
            [[170, -55], [180, -55], [180, -60], [-180, -60], [-180, -65], [170, -65]],
            band(10, -65, -55),
        ),
    ],
)
def test_no_start_and_no_rounded_corner_changes_an_area(tmp_path, corners, expected, error):
    rings = {}
    for start in range(len(corners)):
        ring = np.roll(np.array(corners, float), start, axis=0)
        ring[0] += error
        rings |= {f"{start} on": [ring.tolist()], f"{start} back": [ring[::-1].tolist()]}
    np.testing.assert_allclose(area(write_geojson(tmp_path / "a.json", rings)), expected, 1e-4)


def test_rings_that_cross_are_joined_unless_the_file_says_that_one_is_a_hole(tmp_path):
    rings = [box(0, 40, -70, -60), box(10, 50, -68, -62)]
    bitten = band(40, -70, -60) - band(30, -68, -62)
    assert area(write_geojson(tmp_path / "a.json", {"a": rings})) == pytest.approx(bitten)
    with pytest.warns(PolygonWarning, match="two rings cross"):
        joined = area(write_shapefile(tmp_path / "a.shp", [*rings, rings[0]]))
    assert joined == pytest.approx(band(40, -70, -60) + band(10, -68, -62))


@pytest.mark.parametrize(
    ("ring", "note"),
    [
        (box(-170, 170, -70, -60), "-170 to 170 spans over 180°.*short way round, 20° west"),
        (box(-180, 180, -70, -60), "side of a band"),
        (NORTH, "encloses the South Pole"),
    ],
)
@pytest.mark.parametrize("system", [None, "EPSG:4269"])
def test_a_long_edge_is_told_with_how_it_was_read(tmp_path, ring, note, system):
    path = write_shapefile(tmp_path / "a.shp", [ring], system)
    with pytest.warns(PolygonWarning, match=f"'Zone' of a.shp.*{note}") as caught:
        assert read_polygon_file(path).notes == [str(caught[0].message)]


def test_an_edge_along_the_pole_needs_no_note(tmp_path):
    path = write_shapefile(tmp_path / "a.shp", [[*NORTH, [180, -90], [-180, -90]]])
    assert read_polygon_file(path).notes == []


def test_a_ring_that_goes_round_twice_is_refused(tmp_path):
    with pytest.raises(InputError, match="2 times round the pole"):
        area(write_geojson(tmp_path / "a.json", {"a": [NORTH[:-1] * 2]}))
