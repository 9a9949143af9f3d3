import json
from functools import cache

import netCDF4
import numpy as np
import pytest

from krillpodym_jax._errors import InputError
from krillpodym_jax.core.grid import EARTH_RADIUS
from krillpodym_jax.forcing.bundled import CLIMATOLOGY, BundledForcing, bundled_mask
from krillpodym_jax.forcing.regrid import AxesRegridder
from krillpodym_jax.forcing.variables import VARIABLES

bundled = cache(BundledForcing)
RESOLUTIONS = [20, 13, 5, 2.5, 1, 0.7, 0.25, 0.2]
FEBRUARY, SEPTEMBER = 6, 37


def field(name, step, resolution=1):
    return bundled(resolution).fields(step, [name])[name]


def cell(grid, latitude, longitude):
    row, column = (latitude - grid.south) / grid.dlat, (longitude - grid.west) / grid.dlon
    return grid.cell_index[int(row), int(column)]


def outflow(grid, faces):
    """The net flux out of each cell, in m² s⁻¹."""
    east, north = grid.to_map(faces.astype(float), fill=0)
    east *= EARTH_RADIUS * np.radians(grid.dlat)
    north *= EARTH_RADIUS * np.radians(grid.dlon)
    north *= np.cos(np.radians(grid.latitude_edges[1:]))[:, None]
    south = np.vstack([np.zeros(grid.shape[1]), north[:-1]])
    return grid.to_cells(east - np.roll(east, 1, axis=1) + north - south)


@pytest.mark.parametrize("resolution", RESOLUTIONS)
def test_every_field_is_possible(resolution):
    forcing = bundled(resolution)
    for step in (-3, 0, 20, 90):
        for name, values in forcing.fields(step, forcing.names).items():
            assert values.dtype == np.float32 and values.shape == (forcing.grid.n_cells,)
            assert VARIABLES[name].low <= values.min() <= values.max() <= VARIABLES[name].high, name
    assert forcing.depth.min() > 0


@pytest.mark.parametrize("resolution", RESOLUTIONS)
def test_nothing_flows_into_land_and_there_are_no_jets(resolution):
    forcing = bundled(resolution)
    closed = np.stack([forcing.grid.neighbour(1, 0), forcing.grid.neighbour(0, 1)]) < 0
    for flow in ("", "_deep", "_ice"):
        faces = forcing.faces(SEPTEMBER, f"u{flow}", f"v{flow}")
        assert faces.dtype == np.float32
        assert not faces[closed].any()
        assert 0.03 < abs(faces).max() < 0.8


@pytest.mark.parametrize("resolution", RESOLUTIONS)
def test_only_the_wind_makes_the_currents_diverge(resolution):
    """Ekman transport is the same in both layers, so 1000 m × deep − 100 m × upper has none."""
    forcing = bundled(resolution)
    upper, deep = forcing.faces(9, "u", "v"), forcing.faces(9, "u_deep", "v_deep")
    face = EARTH_RADIUS * np.radians(forcing.grid.dlat)
    assert abs(outflow(forcing.grid, deep - upper / 10)).max() < 2e-7 * face
    assert abs(outflow(forcing.grid, upper)).max() > 1e-3 * face


def test_centres_agree_with_faces():
    forcing = bundled(0.25)
    for flow in ("", "_deep", "_ice"):
        names = f"u{flow}", f"v{flow}"
        centres = np.stack(list(forcing.fields(30, names).values()))
        assert np.std(centres - forcing.faces(30, *names)) < 0.15 * np.std(centres)


def test_the_year_repeats():
    forcing = bundled(5)
    assert (forcing.first_step, forcing.end_step) == (52, None)
    assert forcing.repeat_key(-1) == forcing.repeat_key(103) == 51
    np.testing.assert_array_equal(field("temperature", -1, 5), field("temperature", 103, 5))
    np.testing.assert_array_equal(forcing.faces(3, "u", "v"), forcing.faces(55, "u", "v"))


def test_the_coast_is_where_the_atlas_has_it():
    grid = bundled(0.25).grid
    land = {"South Georgia": (-54.4, -36.7), "Kerguelen": (-49.3, 69.3), "Ronne": (-78, -60)}
    sea = {"Bransfield": (-62.9, -59), "Ross Sea": (-76, 179.9), "Prydz Bay": (-68, 75)}
    assert [name for name, place in land.items() if cell(grid, *place) >= 0] == []
    assert [name for name, place in sea.items() if cell(grid, *place) < 0] == []
    latitude, longitude, fine = bundled_mask()
    assert fine.shape == (len(latitude), len(longitude))
    assert grid.sea.mean() == pytest.approx(fine.mean(), abs=0.003)


@pytest.mark.parametrize("resolution", [2, 1, 0.7, 0.25])
def test_the_peninsula_is_a_barrier(resolution):
    grid = bundled(resolution).grid
    south = np.append(grid.cell_latitude < -64, False)
    steps = [grid.neighbour(*offset) for offset in ((1, 0), (-1, 0), (0, 1), (0, -1))]
    south[:-1] &= abs(grid.cell_longitude + 60) < 30
    reached, count = np.arange(grid.n_cells + 1) == cell(grid, -67, -50), 0
    while reached.sum() > count:
        count = reached.sum()
        reached[:-1] |= south[:-1] & np.any([reached[step] for step in steps], axis=0)
    assert reached[cell(grid, -72, -45)] and not reached[cell(grid, -66, -75)]


def test_known_features_of_the_southern_ocean():
    forcing = bundled(1)
    grid = forcing.grid
    # Sea ice covers about 2 million km² in February and 15 in September.
    assert 1.5e12 < field("ice_fraction", FEBRUARY) @ grid.area < 3e12
    assert 14e12 < field("ice_fraction", SEPTEMBER) @ grid.area < 17.5e12
    # The 0-1000 m share of the 130-170 Sv that pass through Drake Passage.
    drake = (grid.cell_longitude == -66.5) & (grid.cell_latitude < -55)
    transport = forcing.faces(0, "u_deep", "v_deep")[0, drake].sum() * 111.2e3 * 1000
    assert 70e6 < transport < 130e6
    assert field("u", 0)[cell(grid, -69.5, 0.5)] < -0.03  # the slope current runs west
    assert field("v", 0)[cell(grid, -68, -55)] > 0  # the Weddell Gyre turns clockwise
    south_georgia, open_pacific = cell(grid, -53.5, -38), cell(grid, -58, -100)
    assert 2 < field("temperature", FEBRUARY)[south_georgia] < 4
    assert field("chlorophyll", 0)[south_georgia] > 0.5 > field("chlorophyll", 0)[open_pacific]
    assert 4000 < forcing.depth[open_pacific] < 5200
    assert not field("primary_production", 25)[grid.cell_latitude < -70].any()  # polar night


def test_wind_turns_water_and_ice_to_the_left():
    belt = abs(bundled(1).grid.cell_latitude + 52) < 4  # westerlies
    assert 0.005 < (field("v", 30) - field("v_deep", 30))[belt].mean() < 0.02
    belt &= field("temperature", 30) < 2
    east, north = ((field(f"{u}_ice", 30) - field(u, 30))[belt].mean() for u in "uv")
    assert 0.1 < east < 0.25 and 0 < np.degrees(np.arctan2(north, east)) < 30


def test_the_wind_heaps_nothing_against_the_coast():
    """Closing the faces alone would give e-folding times of days in the cells of a lee shore."""
    for resolution in (1, 0.25):
        forcing = bundled(resolution)
        grid, icy = forcing.grid, field("ice_fraction", SEPTEMBER, resolution) > 0.15
        drift = np.mean([forcing.faces(step, "u_ice", "v_ice") for step in range(0, 52, 4)], axis=0)
        assert (-outflow(grid, drift) / grid.area)[icy].max() < 1 / (20 * 86_400)


def test_origin_credits_every_field_and_the_data_are_small():
    origin = json.loads(json.dumps(bundled(5).origin))
    assert set(origin["fields"]) == {*BundledForcing.names, "depth", "ocean_mask"}
    for entry in origin["fields"].values():
        assert entry["kind"] in {"observed", "derived", "proxy"}
        assert entry["source"] and entry["credit"] and entry["terms"]
    assert origin["fields"]["chlorophyll"]["kind"] == "proxy"
    assert "Copernicus Marine" in origin["fields"]["u"]["credit"]
    assert "2010" in " ".join(origin["notes"])
    assert sum(path.stat().st_size for path in CLIMATOLOGY.parent.iterdir()) < 5e6


def test_mistakes_are_named():
    with pytest.raises(InputError, match="out of range"):
        BundledForcing(0.001)
    with pytest.raises(InputError, match="'chlorophyll'"):
        field("chlorophyl", 0, 5)
    with pytest.raises(InputError, match="eastward"):
        bundled(5).faces(0, "v", "u")
    with pytest.raises(InputError, match="v_deep"):
        bundled(5).faces(0, "u_deep", "v")


@pytest.mark.parametrize("name", ["bsose_surface_samples_so.nc", "hycom_surface_2023-01_so.nc"])
def test_currents_resemble_ocean_models(test_data, name):
    """Run with -s to see the correlations that docs/climatology.md quotes."""
    grid = bundled(1).grid
    with netCDF4.Dataset(test_data / "ocean" / name) as file:
        regrid = AxesRegridder(file["lat"][:].data, file["lon"][:].data, grid)
        maps = [np.ma.filled(file[u][:], np.nan) for u in "uv"]
    for u, values, least in zip("uv", maps, (0.55, 0.25), strict=True):
        theirs = grid.to_cells(regrid(values.reshape(-1, *values.shape[-2:]).mean(axis=0)))
        ours = np.mean([field(u, step) for step in range(52)], axis=0)
        for north in (-40, -60):
            used = np.isfinite(theirs) & (grid.cell_latitude < north)
            r = np.corrcoef(ours[used], theirs[used])[0, 1]
            print(f"{name}: {u} south of {-north}°S, r = {r:.2f}")
            assert r > least
