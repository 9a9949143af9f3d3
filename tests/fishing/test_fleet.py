"""A catch placed by the fleet's own pattern, and the warning where it was spread by biomass."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from small_model import SHORT_LIFE, RandomOcean

import krillpodym_jax as kp
from krillpodym_jax.assessment.spatial.regions import assessed_regions
from krillpodym_jax.fishing.maps import opened_maps, read_map
from krillpodym_jax.run import results

SEA = RandomOcean(temperature=1.0)
SEA.grid = kp.Grid.circumpolar(10)
CATCH = pd.DataFrame(
    [("48.1", 1, 100), ("48.1", 4, 600), ("48.1", 9, 80), ("48.2", 4, 220)],
    columns=["region", "month", "catch"],
)
SHARES = pd.DataFrame(
    [("west", 1, 0.3), ("east", 1, 0.1), ("west", 4, 0.1), ("east", 4, 0.5)],
    columns=["unit", "month", "share"],
)
MONTHLY = SHARES.assign(share=[0.75, 0.25, 1 / 6, 5 / 6])


@pytest.fixture
def units(tmp_path):
    corners = [(0, -64), (6, -64), (6, -61), (0, -61)]
    rows = [(n, y, x + at) for n, at in [("west", -66), ("east", -60)] for x, y in corners]
    path = tmp_path / "units.csv"
    pd.DataFrame(rows, columns=["name", "lat", "lon"]).to_csv(path, index=False)
    return path


def effort(shares=SHARES):
    """The same pattern as a map, with one pixel in each unit."""
    axes = {"month": np.arange(1, 13), "lat": [-63.5, -62.5], "lon": np.arange(-65.5, -54)}
    field = xr.DataArray(np.nan, axes, list(axes), name="effort")
    for unit, month, share in shares.itertuples(index=False):
        field.loc[month, -62.5, {"west": -60.5, "east": -59.5}[unit]] = share
    return field


def taken(units, **options):
    """The tonnes that are to be taken in open water, and the share of them up to February."""
    fishery = kp.Fishing(catch_regions=units, **options).prepare(SEA, SHORT_LIFE, range(52, 104))
    plan = fishery.schedule
    tonnes = pd.DataFrame(plan.reported + plan.moved - plan.closed, columns=plan.names)
    return tonnes.sum().to_dict() | {"early": tonnes[:9].sum().sum()}, " ".join(fishery.notes)


@pytest.mark.parametrize("form", [pd.DataFrame, effort])
@pytest.mark.parametrize(
    ("shares", "options", "west", "east", "early", "words"),
    [
        (SHARES, {"catch_total": 1000}, 400, 600, 400, "months of the catch"),
        (MONTHLY, {"catch_total": 1200}, 550, 650, 600, "2 months are fished alike"),
        # September has no shares of its own, and takes the year's.
        (SHARES, {"catch": CATCH}, 75 + 100 + 32, 25 + 500 + 48, 100, "10.3% of the catch"),
        (SHARES, {"catch": CATCH, "catch_total": 1000}, 312, 468, 312, "months of the catch"),
        (MONTHLY, {"catch": CATCH[:2], "catch_total": 70}, 17.5, 52.5, 10, "its own months"),
        (SHARES, {"catch_total": 10, "catch_area": "west"}, 10, 0, 7.5, "60.0% of the pattern"),
        (SHARES, {"catch": CATCH[:2], "closed": "east"}, 700, 0, 100, "75% of the catch"),
        (SHARES, {"catch": CATCH[:2], "closed": "east:16apr-30apr"}, 425, 275, 100, "moves"),
        (SHARES, {"catch": CATCH[:2], "closed": "east", "closed_catch": "lost"}, 175, 0, 75, ""),
        (SHARES, {"catch_total": 1000, "closed": "48.1:jan"}, 1000 / 6, 5000 / 6, 0, ""),
    ],
)
def test_a_table_and_a_map_place_a_catch_alike(
    units, form, shares, options, west, east, early, words
):
    tonnes, notes = taken(units, catch_pattern=form(shares), **options)
    found = [tonnes["west"], tonnes.get("east", 0), tonnes["early"]]
    assert found == pytest.approx([west, east, early], abs=1e-6)
    assert tonnes.get("48.2", 220) == pytest.approx(220) and words in notes


@pytest.mark.parametrize(("longitude", "is_placed"), [(-49.9, False), (-45.1, True)])
def test_a_trace_of_effort_places_a_catch_unless_it_spilt_over_an_edge(units, longitude, is_placed):
    axes = {"lat": [-62.1, -61.9], "lon": np.arange(-599, -400, 2) / 10}
    field = xr.DataArray(0.0, axes, list(axes))
    field.loc[-62.1, [-58.1, longitude]] = [1000, 1]
    _, notes = taken(units, catch=CATCH, catch_pattern=field)
    assert ("48.1, 48.2 is placed" in notes) == is_placed


def test_a_dated_catch_keeps_its_years(units):
    dated = pd.DataFrame({"region": "48.1", "year": [1, 2], "catch": [10, 1000]})
    fishing = kp.Fishing(catch=dated, catch_pattern=SHARES, catch_regions=units)
    plan = fishing.prepare(SEA, SHORT_LIFE, range(52, 156)).schedule
    assert plan.names == ("east", "west")
    np.testing.assert_allclose(plan.reported[:52].sum(axis=0), [6, 4])
    np.testing.assert_allclose(plan.reported[52:].sum(axis=0), [600, 400])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"catch_pattern": SHARES, "catch_total": None}, "places a catch"),
        ({"catch_pattern": SHARES, "catch_area": "48.3"}, "has no effect"),
        ({"catch_pattern": SHARES.assign(unit="north")}, "line 2.*--catch-regions"),
        ({"catch_pattern": SHARES.assign(month=1)}, "line 4.*comes twice"),
        ({"catch_pattern": SHARES.assign(share=0)}, "all 0"),
        ({"catch_pattern": SHARES.rename(columns={"month": "quarter"})}, "time of year"),
        ({"catch_pattern": -effort()}, "nowhere below"),
        ({"catch_pattern": effort()[:5]}, "12 months"),
        ({"catch_pattern": effort().assign_coords(lat=[63.5, 62.5])}, "south of the equator"),
    ],
)
def test_a_pattern_that_cannot_place_the_catch_is_refused(units, options, message):
    with pytest.raises(kp.InputError, match=message):
        taken(units, **{"catch_total": 1} | options)


@pytest.mark.parametrize("resolution", [0.5, 4])
def test_a_projected_map_is_laid_on_cells_with_nothing_lost(resolution):
    # EPSG:6932 keeps areas. This map lies across the date line.
    axes = {"y": np.arange(-2400e3, -2000e3, 20e3), "x": np.arange(-300e3, 300e3, 20e3)}
    values = np.random.default_rng(0).random((20, 30))
    dataset = xr.Dataset({"whales_jan": (("y", "x"), values)}, axes, {"crs": "EPSG:6932"})
    with opened_maps(dataset, "Whales") as opened:
        whales = read_map(opened, ["whales"])
    grid = kp.Grid.circumpolar(resolution)
    amounts, means = (whales.on_cells(grid, amounts=x) for x in (True, False))
    assert amounts.sum(axis=1) == pytest.approx([values.sum()] + [0] * 11)
    assert means[0] @ grid.area == pytest.approx(values.sum() * 4e8, rel=0.01)
    to_degrees = pyproj.Transformer.from_crs(6932, 4326, always_xy=True)
    longitude, _ = to_degrees.transform(*np.meshgrid(axes["x"], axes["y"]))
    expected = (values * np.where(axes["x"] == 0, 0.5, longitude > 0)).sum()
    assert amounts[0, grid.cell_longitude > 0].sum() == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("pattern", [None, SHARES, effort()])
def test_a_catch_limit_has_the_pattern_or_the_warning(units, pattern):
    fishing = {"catch_total": 1000, "catch_area": "48.1", "catch_pattern": pattern}
    assessed, fishery = assessed_regions(fishing, [units, "48.1"], SEA, SHORT_LIFE)
    assert assessed.spread == (["west", "east"] if pattern is None else [])
    assert ("spread by biomass" in " ".join(fishery.notes)) == (pattern is None)
    if pattern is not None:
        stock = np.full(SEA.grid.n_cells, 1e5)
        tonnes = sum(assessed.rates(week, stock) @ stock for week in range(52))
        assert tonnes == pytest.approx([400, 600, 0, 0], abs=0.01)


@pytest.mark.slow
def test_a_catch_spread_by_biomass_is_said_to_be_everywhere(cli, units, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    kp.save_parameters(SHORT_LIFE, "short.toml")
    words = "run --resolution 5 --parameters short.toml --years 1 --out out --regions units.csv"
    status, _, told = cli(*words.split(), "--catch-total", 1000, "--catch-area", 48.1)
    assert status == 0 and "spread by biomass" in told
    assert (tmp_path / "out/report.html").read_text().count("spread by biomass") >= 3
    notes = pd.read_csv("out/catch_by_week.csv").groupby("region").note.first()
    assert notes.west == notes.east == "spread by biomass"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pattern", "nest"),
    [("shares.csv", ""), ("effort.nc", "--region=-80,-40,-70,-50 --parent-resolution 5")],
)
def test_a_run_lands_the_pattern_and_resumes(cli, units, tmp_path, monkeypatch, pattern, nest):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(results, "write_run_report", lambda *_: None)
    kp.save_parameters(SHORT_LIFE, "short.toml")
    SHARES.to_csv("shares.csv", index=False)
    effort().to_netcdf("effort.nc")
    words = f"run --resolution 2.5 --parameters short.toml --years 0.3 --out out {nest} "
    words += f"--regions units.csv --selection-length 0 --catch-total 10 --catch-pattern {pattern}"
    assert cli(*words.split())[0] == 0
    status, _, told = cli("run", "--resume", "--years", 1, "--out", "out")
    assert status == 0 and "spread by biomass" not in told
    with kp.open_run("out") as run:
        assert run.region_catch.sum("step_time").values == pytest.approx([4, 6], rel=1e-3)
        assert not run.region_catch_spread.any()
    SHARES[:3].to_csv("shares.csv", index=False)
    effort(SHARES[:3]).to_netcdf("effort.nc")
    status, _, told = cli("run", "--resume", "--years", 2, "--out", "out")
    assert status == 2 and "fishing" in told


def test_the_real_map_and_table_agree_on_each_units_catch(test_data):
    table = pd.read_csv(test_data / "predators/overlap_481_by_unit_month.csv")
    april = table[table.month == 4].set_index("unit").catch_share
    for name in "by_unit_month.csv", "layers_10km.nc":
        pattern = test_data / f"predators/overlap_481_{name}"
        units = test_data / "ccamlr/krill_units_2024_vertices.csv"
        tonnes, _ = taken(units, catch=CATCH[1:2], catch_pattern=pattern)
        found = pd.Series(tonnes).reindex(april.index, fill_value=0) / 600
        np.testing.assert_allclose(found, april, atol=0.02)
