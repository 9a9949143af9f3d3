"""A run's title and answer, against numbers that are known beforehand."""

import html
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from made_up_run import made_up_run

import krillpodym_jax as kp
from krillpodym_jax.core.grid import EARTH_RADIUS, Grid
from krillpodym_jax.run.report.about import title
from krillpodym_jax.simulation.report import answer

GRID = Grid.circumpolar(10.0)
SEA = 2 * np.pi * EARTH_RADIUS**2 * np.ptp(np.sin(np.radians([-80, -40])))  # m²
STORED = sorted(Path(__file__).parents[1].glob("promises/formats/*/*/krill.nc"))


def steady(name="surveys", steps=104, **attrs):
    """Each stage has 1 g m⁻², so post-larvae have 2."""
    return made_up_run(GRID, lambda *_: 1, steps, **attrs).assign_attrs(parameter_set=name)


def with_regions(run, **shares):
    shares = xr.DataArray([*shares.values()], {"region": [*shares]})
    area = xr.DataArray(GRID.to_map(GRID.area), dims=("latitude", "longitude"))
    biomass = (run.total_biomass * shares).transpose("step_time", "region", "stage")
    return run.assign(region_biomass=biomass, region_area=shares * SEA, cell_area=area)


def test_only_unfitted_tonnes_are_said_to_be():
    stock = f"Post-larval krill average {2 * SEA / 1e12:.0f} Mt over the last year. "
    paper, fitted = answer(steady("paper, with ice_weight changed")), answer(steady())
    assert paper.startswith(stock) and "unfitted" in paper and "--parameters atlas" in paper
    assert fitted.startswith(stock) and "unfitted" not in fitted and "--draws" in fitted
    assert "unfitted" in answer(steady("mine.toml", parameters=kp.Parameters().to_dict()))
    assert "not settled" in answer(steady(steps=30)) and "not settled" not in fitted


def test_less_ice_and_any_maps_of_corrections_on_wide_cells_are_cautioned():
    plain = steady()
    assert "Less ice" not in answer(plain) and "wider cells" not in answer(plain)
    for options in ({"ice_scale": 0.5}, {"anomaly": {"ice_fraction": {"file": "ice.nc"}}}):
        assert "Less ice" in answer(plain.assign_attrs(forcing=json.dumps({"options": options})))
    values = json.dumps({"processes": ["corrections"]})
    assert "wider cells" in answer(plain.assign_attrs(parameters=values, parameter_set="mine.toml"))


def test_an_interval_is_of_the_draws():
    run = steady()
    factors = xr.DataArray(np.linspace(1, 3, 41), {"draw": range(41)})
    said = answer(run.assign(draw_total_biomass=factors * run.total_biomass))
    low, high = 2 * SEA / 1e12 * np.array([1.05, 2.95])
    assert f"(95% interval {low:.0f} to {high:.0f})" in said and "too few" not in said


def test_a_catch_is_answered_with_its_depletion():
    run = with_regions(steady(fishing={"mortality": 0.1}), west=0.25, east=0.75)
    twin = run.region_biomass / xr.DataArray([0.5, 1], {"region": run.region})
    run = run.assign(unfished_region_biomass=twin, unfished_total_biomass=twin.sum("region"))
    said = answer(run.assign(depletion=run.krill_adults, total_catch=("step_time", [10.0] * 104)))
    assert said.startswith("With a catch of 520 t, the last year has 20.0% less post-larval krill")
    assert "west changes most, with 50.0% less" in said


def test_regions_are_answered_by_season():
    run = with_regions(steady(regions={"file": "/a/units.csv"}), west=0.1, east=0.3)
    amount = f"{0.4 * 2 * SEA / 1e12:.1f} Mt"
    assert f"{amount} in summer and {amount} in winter; east has most" in answer(run)
    assert title(run).startswith("Krill by season in units.csv")


def test_a_projection_is_titled_and_answered_by_its_years():
    forcing = {"options": {"warming": "2020:0,2023:2"}}
    run = made_up_run(GRID, lambda s, t, y, x: 1 + (t <= 2022), 208, 2020 * 52, forcing=forcing)
    run = with_regions(run, sea=1.0).assign_coords(year=range(2020, 2024))
    run = run.assign(equilibrium_residual=0.0).assign_attrs(settings="{}")
    assert title(run) == "Krill from 2020 to 2023: temperature +0 °C in 2020 to +2 °C in 2023"
    assert re.search(r"in 2022-2023, which is 50.0% less than the \d+ Mt of 2020-2021", answer(run))


@pytest.mark.slow
@pytest.mark.parametrize("file", STORED, ids=lambda x: "/".join(x.parts[-3:-1]))
def test_a_released_run_gets_its_whole_report(file, tmp_path):
    with kp.open_run(file) as run:
        page = kp.write_report(run, tmp_path / "report.html").read_text("utf-8")
        asked = {"fishing": "Depletion", "nesting": "Flux through the edges", "draws": "Intervals"}
        assert all(f"<h2>{asked[name]}" in page for name in asked.keys() & run.attrs.keys())
    assert not re.search(r">[^<]*\b(nan|inf)\b", page)


@pytest.mark.slow
def test_the_command_ends_with_the_page_s_answer_and_marks_larvae(cli, tmp_path):
    words = "run", "--resolution", 10, "--years", 1, "--out", tmp_path
    *_, last, timings = cli(*words, "--timings")[1].splitlines()
    page = html.unescape((tmp_path / "report.html").read_text("utf-8"))
    assert f'<p class="answer">{last}</p>' in page and "unfitted" in last
    assert "stepping" in json.loads(timings) and "Published run" in page
    table = pd.read_csv(tmp_path / "biomass_by_week.csv")
    assert (table.quotable != table.stage.str.endswith("larvae")).all()
    assert table.notna().all(axis=None)
    with kp.open_run(tmp_path) as run:
        assert "not to be quoted" in run.krill_free_larvae.comment == run.total_biomass.comment
        assert "comment" not in run.krill_adults.attrs
