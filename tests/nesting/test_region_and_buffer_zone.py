"""Naming a region, and the grid, forcing and parent that are made for it."""

import numpy as np
import pytest
from made_up_oceans import forcing_dataset
from small_model import SHORT_LIFE, RandomOcean

from krillpodym_jax import Grid, InputError, Krillpodym, load_forcing, simulate, with_fields
from krillpodym_jax.engine.devices import Devices
from krillpodym_jax.engine.state import EMPTY, Cohorts, State
from krillpodym_jax.forcing.streamfunction import face_lengths, face_velocities
from krillpodym_jax.nesting.budget import by_month
from krillpodym_jax.nesting.buffer_zone import Interpolation, Window, bilinear, with_boundary_values
from krillpodym_jax.nesting.nest import Nest
from krillpodym_jax.nesting.parent import walls_warning
from krillpodym_jax.nesting.region import Box, block_in, region_box

YEAR = range(52, 104)


def nest_of(forcing, region, *parent):
    return Nest.of(forcing, Krillpodym(SHORT_LIFE), YEAR, region, *parent)


@pytest.mark.parametrize(
    ("typed", "box"),
    [
        ("-70,-30,-68,-50", (-70, -30, -68, -50)),
        ("−70, −30, −68, −50", (-70, -30, -68, -50)),
        (np.array([290, 330, -68, -50]), (-70, -30, -68, -50)),
        ((160, -150, -78, -60), (160, 210, -78, -60)),
        ("160,210,-78,-60", (160, 210, -78, -60)),
        ("0,360,-70,-50", (0, 360, -70, -50)),
        ("Subarea 48.3", (-50, -30, -57, -50)),
        (48.2, (-50, -30, -64, -57)),
        ("88.1", (150, 190, -90, -60)),
        (["88.1", "88.2"], (150, 255, -90, -60)),
        ("48.1,48.2,48.3,48.4", (-70, -20, -74.8, -50)),
    ],
)
def test_a_region_is_a_box_or_the_box_round_named_areas(typed, box):
    assert region_box(typed) == pytest.approx(box)


@pytest.mark.parametrize(
    ("region", "words"),
    [
        ("-70,-30,-50,-68", "south below north"),
        ("-70,-30,-68", "WEST,EAST,SOUTH,NORTH"),
        ("-70,nan,-68,-50", "WEST,EAST,SOUTH,NORTH"),
        ([], "WEST,EAST,SOUTH,NORTH"),
        ("", "WEST,EAST,SOUTH,NORTH"),
        ("48.9", "Did you mean"),
        ("-70,-30,50,68", "outside the forcing"),
        ("-70,-68,-68,-50", "less than two cells"),
        ("-180,180,-80,-40", "no open edge"),
    ],
)
def test_a_bad_region_is_refused_with_the_remedy(region, words, tmp_path):
    with pytest.raises(InputError, match=words):
        simulate(RandomOcean(), SHORT_LIFE, region=region, out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_a_box_finds_a_regional_grid_in_either_convention_and_is_cut_to_it():
    grid = Grid(np.ones((10, 30), bool), -70, -50, 160, 220)
    assert block_in(grid, region_box("-170,-150,-66,-60")) == ((range(2, 5), range(15, 25)), False)
    assert block_in(grid, region_box("88.1")) == ((range(5), range(15)), True)
    assert block_in(grid, region_box(str(Box.of(grid)))) == ((range(10), range(30)), False)
    assert "--region=160,220,-70,-50" in walls_warning(grid)
    assert walls_warning(Grid.circumpolar(10)) is None


def test_the_buffer_zone_is_as_wide_as_a_weeks_travel_upstream_only():
    still = dict.fromkeys(["v", "v_deep", "v_ice", "u_deep", "u_ice", "ice_fraction"], 0.0)
    data = forcing_dataset(spacing=2, time=None)
    forcing = load_forcing(
        data.assign({n: 0 * data.u + x for n, x in (still | {"u": 0.8}).items()})
    )
    part = nest_of(forcing, "0,20,-62,-58").part
    # 485 km in a week, on cells 108 km wide; downstream there are only the spare cells.
    assert (part.columns.start, part.rows.start) == (5 + 3 + 1, 1 + 3 + 1)


def test_past_its_data_a_window_carries_the_flow_on_with_no_divergence():
    whole = Grid.circumpolar(2)
    psi = np.random.default_rng(0).normal(0, 1e4, (21, 180))
    true = whole.to_map(face_velocities(whole, psi))

    class Regional(RandomOcean):
        def faces(self, step, u, v):
            return true[:, 5:15, 20:40].reshape(2, -1)

    base = Regional()
    base.grid = whole.block(range(5, 15), range(20, 40))
    grid = base.grid.block(range(-3, 13), range(-4, 24))
    u, v = grid.to_map(Window(base, grid, {}).faces(0, "u", "v"))
    np.testing.assert_allclose(u[4:12, 3:24], true[0, 6:14, 19:40], atol=1e-6)
    np.testing.assert_allclose(v[2:13, 5:23], true[1, 4:15, 21:39], atol=1e-6)
    height, widths = face_lengths(grid)
    outflow = np.diff(u * height, axis=1)[1:] + np.diff(v * widths[1:], axis=0)[:, 1:]
    assert np.abs(outflow).max() < 1e-5 * np.abs(u * height).max()


def test_the_bundled_forcing_for_a_block_is_that_of_the_whole_pole():
    forcing = load_forcing(resolution=2, warming=1)
    nest = nest_of(forcing, "88.1")
    window, whole = nest.window, Window(forcing, nest.window.grid, {})
    assert forcing.narrowed(range(10), range(165, 185)).grid.n_cells < forcing.grid.n_cells
    np.testing.assert_allclose(*(x.faces(80, "u_ice", "v_ice") for x in (window, whole)), atol=1e-4)
    np.testing.assert_allclose(
        *(x.fields(80, ["temperature"])["temperature"] for x in (window, whole))
    )
    np.testing.assert_array_equal(window.depth, whole.depth)
    assert window.eddy_diffusivity == 800
    assert nest.parent.origin["options"]["warming"] == 1


def test_a_forcing_changed_in_memory_is_never_swapped_for_its_source():
    forcing = with_fields(load_forcing(resolution=5), temperature=1.0)
    assert nest_of(forcing, "88.1").parent is forcing
    with pytest.raises(InputError, match="pass that as parent="):
        nest_of(forcing, "88.1", None, 10)
    with pytest.raises(InputError, match="Name one with --region"):
        simulate(forcing, parent="bundled")


def test_the_parent_is_interpolated_over_sea_alone_and_across_the_date_line():
    grid = RandomOcean().grid
    rng = np.random.default_rng(1)
    latitude, longitude = rng.uniform(-80, -40, 500), rng.uniform(100, 260, 500)
    cell, weight = bilinear(grid, latitude, longitude)
    assert cell.min() >= 0 and weight.min() >= 0
    np.testing.assert_allclose(weight.sum(axis=0), 1)
    grid = Grid.circumpolar(10)
    cell, weight = bilinear(grid, latitude, longitude)
    np.testing.assert_allclose((weight * (grid.cell_longitude[cell] % 360)).sum(axis=0), longitude)
    np.testing.assert_allclose((weight * grid.cell_latitude[cell]).sum(0), latitude.clip(-75, -45))


def test_boundary_values_go_by_age_whatever_their_slots():
    def state(age, numbers):
        cohorts = Cohorts(np.array(age, np.int32), {"numbers": np.array(numbers, np.float32)})
        return State(cohorts, cohorts, None, np.int32(0))

    parent = state([9, 3, EMPTY, 9, 5], [[1, 2, 0, 4, 8]])
    fine = state([5, EMPTY, 9, 3, 9, 9], [[7, 0, 7, 7, 7, 7]] * 2)
    zone = Interpolation(np.array([1]), np.array([0]), np.zeros((4, 1), int), np.full((4, 1), 0.25))
    found = with_boundary_values(fine, parent, zone, Devices()).surface.amounts["numbers"]
    np.testing.assert_array_equal(found, [[7, 0, 7, 7, 7, 7], [8, 0, 5, 2, 0, 0]])


def test_weeks_are_shared_among_calendar_months():
    days = np.array([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
    np.testing.assert_allclose(by_month(np.ones((80, 1, 1)), 140).ravel(), days * 52 / 365)
    july = by_month(np.ones((2, 1, 1)), 52 + 29).ravel()
    np.testing.assert_allclose(july, [np.nan] * 6 + [2] + [np.nan] * 5)
