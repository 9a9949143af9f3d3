import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from made_up_run import STAGES, made_up_run
from matplotlib.backends.backend_agg import FigureCanvasAgg

from krillpodym_jax._errors import InputError
from krillpodym_jax.biology.parameters import Parameters
from krillpodym_jax.core.grid import EARTH_RADIUS, Grid
from krillpodym_jax.display.maps import PolarView, colour_scale, map_panels, plot_map
from krillpodym_jax.results.page import Section, Table, number_text, write_page
from krillpodym_jax.run.report.figures import (
    headline_figures,
    peak_season_map,
    region_table,
    yearly_change,
)
from krillpodym_jax.run.report.plots import plot_habitats
from krillpodym_jax.simulation.report import write_report

GRID = Grid.circumpolar(10.0)
ACROSS_DATE_LINE = Grid(np.ones((4, 8), bool), -72.0, -64.0, 170.0, 194.0)
MARKUP = "<script>$\\bad{$ & {{ 7*7 }}"


def band(width, south, north):
    return EARTH_RADIUS**2 * np.radians(width) * np.ptp(np.sin(np.radians([south, north])))


def by_stage(stage, year, latitude, longitude):
    return STAGES.index(stage) + 1


def test_headline_figures_and_subareas_of_a_uniform_ocean():
    run = made_up_run(GRID, by_stage)
    expected = dict(zip(STAGES, range(1, 6), strict=True))
    expected |= {"postlarval_total": 9 * band(360, -80, -40) / 1e12, "atlantic_share": 135 / 360}
    assert headline_figures(run) == pytest.approx(expected)
    table = region_table(run)
    assert table.biomass["48.3"] == pytest.approx(9 * band(20, -57, -50) / 1e12)
    assert table.density.tolist() == pytest.approx([9] * 19)
    assert table.share.sum() == pytest.approx(1)


def test_the_share_is_of_the_atlantic_sector():
    run = made_up_run(GRID, lambda stage, year, y, x: (x > -100) & (x < 30), steps=1)
    assert headline_figures(run)["atlantic_share"] == pytest.approx(1)


def test_peak_season_is_of_the_last_year():
    def pulses(stage, year, latitude, longitude):
        return 50 * (1.25 < year < 1.35) + 7 * (2.4 < year < 2.68)

    season, field = peak_season_map(made_up_run(GRID, pulses), "adults")
    assert (season, field.mean()) == ("winter", 7)


def test_yearly_change_ignores_the_seasons():
    run = made_up_run(GRID, lambda s, year, y, x: 1.1**year * (2 + np.sin(2 * np.pi * year)), 120)
    assert yearly_change(run) == pytest.approx([0.1, 0.1], rel=1e-4)


@pytest.mark.parametrize("grid", [GRID, ACROSS_DATE_LINE])
def test_each_cell_is_painted_where_it_is_projected(grid):
    rng = np.random.default_rng(0)
    grid = Grid(rng.random(grid.shape) > 0.2, grid.south, grid.north, grid.west, grid.east)
    values = rng.random(grid.n_cells)
    scale = colour_scale(values)
    figure, (axes,), view = map_panels(grid, {"": grid.to_map(values)}, scale, inches=6.0)
    for artist in [*axes.texts, *axes.collections]:
        artist.remove()
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    points = np.column_stack(view.project(grid.cell_latitude, grid.cell_longitude))
    x, y = axes.transData.transform(points).astype(int).T
    painted = np.asarray(canvas.buffer_rgba())[::-1][y, x]
    np.testing.assert_array_equal(painted, scale.to_rgba(values, bytes=True))
    # Seen from above the South Pole, with north up, east is to the right.
    middle = (grid.west + grid.east) / 2
    assert view.project(-65, middle + 5)[0] > 0 and view.project(-65, middle)[1] > 0


def test_plot_map_keeps_a_title_as_text_and_refuses_what_is_no_map(tmp_path):
    run = made_up_run(GRID, by_stage, steps=8)
    figure = plot_map(run.krill_adults.isel(latitude=slice(None, None, -1)), title=MARKUP, log=True)
    figure.savefig(tmp_path / "map.png")
    assert figure.axes[0].get_title() == MARKUP
    with pytest.raises(InputError, match="Select one map"):
        plot_map(run.total_biomass)


@pytest.mark.parametrize("plot", [plot_map, lambda field: plot_habitats(field.to_dataset())])
@pytest.mark.parametrize("edges", [(-80, -40, -180, 180), (-80, -44, 260, 340)])
def test_sea_with_no_value_is_not_drawn_as_land(plot, edges):
    south, north, west, east = edges
    grid = Grid(np.ones(((north - south) // 2, (east - west) // 2), bool), *edges)
    places = {"latitude": grid.latitude, "longitude": grid.longitude}
    field = xr.DataArray(np.full(grid.shape, np.nan), places, name="habitat_adults")
    image = plot(field).axes[0].images[0]
    left, right, bottom, _ = image.get_extent()

    def is_painted(latitude, longitude):
        x, y = PolarView(grid).project(latitude, longitude)
        pixel = (right - left) / len(image.get_array())
        return image.get_array()[int((y - bottom) / pixel), int((x - left) / pixel), 3] > 0

    assert is_painted(-47, -71) and is_painted(-77, -91)  # Patagonia and Ellsworth Land
    assert not is_painted(-59, -65) and not is_painted(-69, -41)  # Drake Passage and Weddell Sea


def test_a_frame_is_printed_without_its_empty_columns_and_says_what_is_cut():
    regions = pd.Index(["48", "58.4"], name="in")
    frame = pd.DataFrame({"Mt": [1234.5, np.nan], "low": np.nan}, regions)
    assert Table.of(frame, "Krill:").titled() == "Krill:\nin       Mt\n48    1,234\n58.4      –"
    assert Table.of(frame[:0], "Krill:").titled() == ""
    long = Table.of(pd.DataFrame({"x": np.arange(43.0)}), decimals=2).titled()
    assert long.endswith("39  39.00\nand 3 more rows")


def test_report(tmp_path):
    parameters = Parameters().to_dict()
    changed, unchanged = list(parameters)[-2:]
    parameters[changed] += 0.125
    about = {"kind": "proxy", "source": MARKUP, "credit": "A credit", "terms": "CC0"}
    origin = {"source": MARKUP, "fields": {"u": about, "v": about}, "notes": ["A note."]}
    run = made_up_run(GRID, by_stage, parameters=parameters, forcing=origin)
    habitats = xr.Dataset({"habitat_adults": run.krill_adults[0].assign_attrs(date="1 May") / 5})
    path = tmp_path / "report.html"
    write_report(run, path, habitats=habitats, sections=[Section("Extra", ["More."])])
    page = path.read_text(encoding="utf-8")
    assert page.count("data:image/png") == 3
    assert all(link.startswith(("#", "data:")) for link in re.findall('(?:src|href)="(.*?)"', page))
    for text in ("<td>u, v", "A credit", "A note.", "More.", "58.4.3a", f"<td>{changed}<", "7*7"):
        assert text in page
    assert f"<td>{unchanged}<" not in page and "<script" not in page
    with pytest.raises(InputError, match="already exists"):
        write_report(run, path)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "grid, steps",
    [(ACROSS_DATE_LINE, 1), (Grid(np.ones((2, 2), bool), -44.0, -40.0, 0.0, 4.0), 60)],
)
def test_report_of_a_short_empty_regional_run(tmp_path, grid, steps):
    run = made_up_run(grid, lambda *_: 0, steps, first_step=2010 * 52 + 20)
    page = write_report(run, tmp_path / "report.html").read_text(encoding="utf-8")
    assert "regional grid" in page
    assert not re.search(r">[^<]*\b(nan|inf)\b", page)


def test_numbers_in_tables(tmp_path):
    texts = [number_text(value) for value in (0.0, 0.012345, 99.99, -12345.6, 7, np.nan)]
    assert texts == ["0", "0.0123", "100", "-12,346", "7", "–"]
    table = Table(["a", "b"], [(1.26, None)], decimals={"a": 1})
    page = write_page(tmp_path / "page.html", "T", [Section("S", [table])])
    assert '<td class="number">1.3</td><td>–</td>' in page.read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("biomass", "words"), [(1, "by 0.00200%"), (0, "The stock dies out")])
def test_report_of_a_year_at_equilibrium(tmp_path, biomass, words):
    run = made_up_run(GRID, lambda *_: biomass, 52)
    run = run.assign(equilibrium_residual=2e-5, equilibrium_sweeps=7.0)
    page = write_report(run, tmp_path / "report.html").read_text(encoding="utf-8")
    assert words in page and "7 generations" in page and "<h1>Krill at equilibrium" in page
    assert "too short" not in page


def test_a_region_across_the_date_line_is_mapped_alike_in_either_convention():
    field = made_up_run(ACROSS_DATE_LINE, lambda s, t, y, x: x + y, steps=1).krill_adults
    wrapped = field.assign_coords(longitude=(field.longitude + 180) % 360 - 180).sortby("longitude")
    images = (plot_map(x).axes[0].images[0].get_array() for x in (field, wrapped))
    np.testing.assert_array_equal(*images)
