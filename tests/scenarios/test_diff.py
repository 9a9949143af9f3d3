"""Comparisons of runs whose fields have a known form, and of real ones by the command."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from answers import ends_with_the_answer_of
from made_up_run import STAGES, made_up_run
from small_model import SHORT_LIFE, RandomOcean

import krillpodym_jax as kp
from krillpodym_jax._netcdf import open_netcdf
from krillpodym_jax.run import results
from krillpodym_jax.run.reporting import Reporting

GRID = kp.Grid.circumpolar(10)
SOUTH_GEORGIA = kp.ccamlr_regions(GRID).share("48.3") @ GRID.area / 1e6  # t for 1 g m⁻²


def run_of(density, grid=GRID, draws=(), steps=104, **attrs):
    """Each stage has this many g m⁻² everywhere. Draw n has `draws[n]` times as many."""
    run, regions = made_up_run(grid, lambda *_: density, steps, **attrs), kp.ccamlr_regions(grid)
    area = xr.DataArray(regions.weights @ grid.area, {"region": list(regions.names)})
    run["region_area"], run["cell_area"] = area, (run.ocean_mask.dims, grid.to_map(grid.area))
    tonnes = run.total_biomass * area / grid.area.sum()
    run["region_biomass"] = tonnes.transpose("step_time", "region", "stage")
    if len(draws):
        factor = xr.DataArray(draws, {"draw": np.arange(len(draws)) + 1})
        run["draw_parameters"] = (factor * 0 + factor.draw).expand_dims(parameter=["a"], axis=1)
        run["draw_postlarval_biomass"] = factor * 2 * run.krill_adults.mean("time")
        for name in ("region_biomass", "total_biomass"):
            run[f"draw_{name}"] = factor * run[name]
    return run


def polygons(path, **boxes):
    def feature(name, west, east):
        ring = [[west, -70], [east, -70], [east, -55], [west, -55]]
        return {"id": name, "geometry": {"type": "Polygon", "coordinates": [ring]}}

    path.write_text(json.dumps([feature(name, *box) for name, box in boxes.items()]))
    return path


BASE = run_of(4.0, forcing={"source": "bundled", "fingerprint": "a"})
WARM = run_of(3.0, forcing={"source": "bundled", "fingerprint": "b", "options": {"warming": 1.0}})


def test_the_change_by_region_week_and_cell():
    found = kp.diff(BASE, {"warm": WARM})
    assert found.settings.to_dict("index") == {"forcing warming": {"baseline": "none", "warm": "1"}}
    table = found.table.loc["warm"]
    expected = [8 * SOUTH_GEORGIA, 6 * SOUTH_GEORGIA, -2 * SOUTH_GEORGIA, -25]
    np.testing.assert_allclose(table.loc["48.3"], expected)
    assert table.change[:-1].sum() == pytest.approx(table.change["Whole grid"])
    assert len(found.weekly) == 20 * len(STAGES) * 104
    last = found.weekly.query("region == '48.3' and stage == 'adults'").iloc[-1]
    assert list(last[["year", "week", "date", "unit"]]) == [2, 52, "0003-01-01", "t"]
    assert last.change == pytest.approx(-SOUTH_GEORGIA)
    np.testing.assert_allclose(found.maps.change, -2)
    assert "“warm” has 25.0% less post-larval krill than “baseline”" in str(found)


def test_the_answer_for_many_scenarios_names_the_extremes():
    answer = str(kp.diff(BASE, {"a": BASE, "warm": WARM, "b": BASE, "c": BASE})).splitlines()[-1]
    assert "4 scenarios" in answer and "“warm” has 25.0% less" in answer
    assert answer.count("the same post-larval biomass") == 1


def test_other_regions_are_summed_from_the_maps(tmp_path):
    file = polygons(tmp_path / "a.json", west=(0, 12), east=(10, 34))
    found = kp.diff(BASE, WARM, regions=file)
    change = found.table.change.loc["scenario 1"]
    degree = 6371**2 * np.radians(1) * np.diff(np.sin(np.radians([-70, -55])))[0]  # km²
    np.testing.assert_allclose(change[["west", "east"]], -2 * degree * np.array([12, 24]))
    assert change["Whole grid"] - change["Outside the regions"] == pytest.approx(-2 * degree * 34)
    assert "overlap" in found.notes[1]


@pytest.mark.parametrize("own_regions", [False, True])
def test_an_interval_comes_from_paired_draws(own_regions, tmp_path):
    size, effect = np.random.default_rng(0).lognormal(0, 1, 41), np.linspace(0.6, 1, 41)
    base, run = run_of(4.0, draws=size), run_of(3.0, draws=size * effect / 0.75)
    regions = polygons(tmp_path / "a.json", a=(0, 9)) if own_regions else None
    found = kp.diff(base, run, regions=regions)
    np.testing.assert_allclose(
        found.table[["change_percent_lower", "change_percent_upper"]].T[:1], -39
    )
    np.testing.assert_allclose(found.table.change_percent_upper, -1)
    np.testing.assert_allclose(found.maps.change_lower, np.quantile(8 * size * (effect - 1), 0.025))
    unpaired = kp.diff(base, run.assign(draw_parameters=2 * run.draw_parameters), regions=regions)
    assert "change_lower" not in unpaired.table and "no interval" in unpaired.notes[-1]


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (run_of(1.0, kp.Grid.circumpolar(20)), "10° × 10°.*20° × 20°.*--resolution"),
        (run_of(1.0, RandomOcean().grid), "sea in one and land in the other"),
        (run_of(1.0, steps=52), "year 3 and 1 January of year 2.*--resume"),
        (BASE.isel(region=slice(5)), "different regions.*--regions"),
        ("nowhere", "There is no nowhere"),
        (BASE.krill_adults, "A run is a folder"),
    ],
)
def test_runs_that_cannot_be_compared_are_refused(other, message):
    with pytest.raises(kp.InputError, match=message):
        kp.diff(BASE, other)


@pytest.mark.slow
def test_the_command_on_runs_by_a_users_regions(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(results, "write_run_report", lambda *_: None)
    file = polygons(tmp_path / "a.json", **{"=A1<b>$^$": (-65, -52), "bank": (-52, -33)})
    fishing = {"catch_total": 9e4, "catch_area": "bank", "selection_length": 15}
    options = {"forcing": RandomOcean(temperature=1.0), "parameters": SHORT_LIFE, "years": 2}
    kp.simulate(**options, regions=file, out="base").close()
    with kp.simulate(**options, regions=file, fishing=fishing, out="fished") as run:
        depletion, whole = kp.depletion_table(run), float(run.total_biomass[-1].sum())
    with pytest.raises(kp.InputError, match="regions"):
        kp.simulate(**options, out="base", resume=True)
    weekly = pd.read_csv("fished/biomass_by_week.csv")
    assert list(weekly.region.unique()) == ["'=A1<b>$^$", "bank", "Outside the regions"]
    assert weekly.query("year == 2 and week == 52").biomass.sum() == pytest.approx(whole)
    caught = (
        pd.read_csv("fished/catch_by_week.csv").query("year == 2").groupby("region").catch.sum()
    )
    assert caught[caught > 0].to_dict() == pytest.approx({"bank": 9e4}, rel=1e-5)

    status, told, error = cli("diff", "base", "fished", "base/krill.nc")
    assert status == 0, error
    assert "fishing catch_total: none | 90000 | none" in told
    table = pd.read_csv("krill-diff/change_by_region.csv").query("scenario == 'fished'")
    np.testing.assert_allclose(table.change_percent, -100 * depletion.depletion, atol=1e-4)
    with open_netcdf("krill-diff/change.nc") as maps:
        assert not maps.change.sel(scenario="base/krill.nc").fillna(0).any()
    page = (tmp_path / "krill-diff/diff.html").read_text()
    assert "=A1&lt;b&gt;" in page and "<b>" not in page
    assert ends_with_the_answer_of(tmp_path / "krill-diff/diff.html", told)
    status, _, error = cli("diff", "base", "fished")
    assert status == 2 and "--overwrite" in error


def reported_by(path, **boxes):
    """`BASE`, as if its totals were for these polygons."""
    reporting = Reporting.read(polygons(path, **boxes), GRID)
    area = xr.DataArray(reporting.regions.weights @ GRID.area, {"region": list(boxes)})
    run = BASE.drop_dims("region").assign(region_area=area).assign_attrs(reporting.describe()[1])
    tonnes = run.total_biomass * area / GRID.area.sum()
    return run.assign(region_biomass=tonnes.transpose("step_time", "region", "stage"))


@pytest.mark.parametrize("shift", [140, 10, 0.05])
def test_a_polygon_that_has_moved_is_refused(tmp_path, shift):
    base = reported_by(tmp_path / "a.json", a=(-90, -80), mpa=(0, 20))
    moved = reported_by(tmp_path / "a.json", a=(-90, -80), mpa=(shift, 20 + shift))
    with pytest.raises(kp.InputError, match=r"polygons of 'mpa' differ.*--regions"):
        kp.diff(base, moved)
    older = moved.assign_attrs(regions=json.dumps({"file": "a.json", "notes": []}))
    assert "“old”, and did not record its polygons" in kp.diff(base, {"old": older}).notes[0]


def test_the_same_polygons_written_in_another_way_are_compared(tmp_path):
    base = reported_by(tmp_path / "a.json", z=(-90, -80), mpa=(0, 20))
    again = reported_by(tmp_path / "b.json", mpa=(20 + 1e-6, 0), z=(270, 280))
    found = kp.diff(base, again)
    assert not found.notes and list(found.table.loc["scenario 1"].index[:2]) == ["z", "mpa"]
    np.testing.assert_allclose(found.table.change_percent, 0, atol=1e-4)


def test_a_note_on_a_long_edge_goes_from_the_run_to_the_comparison(tmp_path):
    with pytest.warns(UserWarning, match="spans over 180°"):
        run = reported_by(tmp_path / "a.json", ross=(170, -170))
    assert "20° east" in kp.diff(run, run).notes[0]


def test_a_closure_that_moved_under_one_name_is_told(tmp_path):
    def closed(west):
        fishing = kp.Fishing(mortality=1, closed=polygons(tmp_path / "a.json", a=(west, west + 20)))
        return BASE.assign_attrs(
            fishing.prepare(RandomOcean(), SHORT_LIFE, range(52)).describe()[1]
        )

    told = kp.diff(closed(0), closed(40), closed(0)).settings
    assert list(told.loc["fishing polygons"]) == ["version 1", "version 2", "version 1"]


def test_a_parameter_that_is_set_in_one_run_gives_no_interval():
    run = run_of(4.0, draws=[1, 2, 3])
    both = xr.concat([run.draw_parameters] * 2, "parameter").assign_coords(parameter=["a", "b"])
    base = run.drop_dims("parameter").assign(draw_parameters=both)
    edited = base.assign_attrs(parameters=json.dumps({"b": 9}))  # in a file that keeps its draws
    for other in (run, edited):
        found = kp.diff(base, other)
        assert "change_lower" not in found.table and "do not draw b alike" in found.notes[0]
    assert "change_lower" in kp.diff(run, run.assign_attrs(edited.attrs)).table


def test_overwriting_nothing_is_refused(cli):
    with pytest.raises(kp.InputError, match="no effect"):
        kp.diff(BASE, WARM, overwrite=True)
    status, _, error = cli("catch-limit", "--json", "--overwrite")
    assert status == 2 and "no effect" in error
