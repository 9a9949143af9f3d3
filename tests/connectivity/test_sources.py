"""Sources and the effect of a catch, against whole runs of the model."""

import json
from dataclasses import dataclass

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from answers import ends_with_the_answer_of
from small_model import SHORT_LIFE, RandomOcean

import krillpodym_jax as kp
from krillpodym_jax._netcdf import open_netcdf
from krillpodym_jax.connectivity.file import source_shares
from krillpodym_jax.connectivity.report import sources_summary
from krillpodym_jax.engine.biology import Reaction, Start

# Low mortality keeps krill of the run's start alive in the class that holds the oldest.
OCEAN, PARAMETERS = RandomOcean(temperature=1.0), SHORT_LIFE.replace(mortality_scale=0.5)
GRID, YEARS, NET = OCEAN.grid, 3, {"selection_length": 15, "selection_range": 3}
BOXES = {"=West": (-90, -15), "<b>Bank $x$": (-25, 40), "East": (100, 200)}


@pytest.fixture(scope="module")
def polygons(tmp_path_factory):
    def feature(name, west, east):
        ring = [[west, -75], [east, -75], [east, -50], [west, -50]]
        return {
            "properties": {"name": name},
            "geometry": {"type": "Polygon", "coordinates": [ring]},
        }

    path = tmp_path_factory.mktemp("polygons") / "boxes.geojson"
    path.write_text(json.dumps([feature(name, *box) for name, box in BOXES.items()]))
    return path


@pytest.fixture(scope="module")
def result(polygons):
    options = {"years": YEARS, "later_years": 1, "months": [5, 6], "polygons": polygons}
    return kp.sources("48.6", OCEAN, PARAMETERS, **options, **NET)


def test_shares_by_source_sum_to_one(result):
    shares = source_shares(result)
    assert list(shares.columns) == [*BOXES, "elsewhere", "start of run"]
    assert shares["start of run"].min() > 1e-6
    np.testing.assert_allclose(shares.sum(axis=1), 1, atol=2e-6)
    start = result.region_biomass_by_source.sel(spawning_region="start of run")
    assert result.origin.sum() + start == pytest.approx(float(result.region_biomass), rel=2e-6)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class WithTags(kp.Krillpodym):
    """The whole model, whose cohorts also carry how many of them were born in one area."""

    share: jax.Array

    def start(self, n_cells):
        numbers = super().start(n_cells).amounts["numbers"]
        return Start({"numbers": numbers, "tagged": 0 * numbers})

    def react(self, state, conditions):
        survivors = self.survive(state, conditions)
        births = self.spawn(survivors, conditions)
        return Reaction(survivors, {"numbers": births, "tagged": births * self.share})


@pytest.mark.slow
def test_the_map_and_the_matrix_agree_with_tagged_cohorts(result, polygons):
    boxes, region = kp.read_regions(polygons, GRID), kp.ccamlr_regions(GRID).share("48.6")
    west = boxes.share("=West")
    model = kp.Model(OCEAN, WithTags(PARAMETERS, west), years=YEARS)
    weights = model.biology.class_weights() * (PARAMETERS.class_stages >= 3)

    def observe(biology, state, record):
        return state.total("tagged", weights)

    def tagged(share):
        weekly = model.run(WithTags(PARAMETERS, share), observe=observe).observed
        return np.asarray(weekly[-52:], float).mean(axis=0)

    tonnes = tagged(west) * GRID.area / 1e6
    assert GRID.to_cells(result.origin.values) @ west == pytest.approx(tonnes @ region, rel=1e-5)
    in_east = result.biomass_by_source.sel(spawning_region="=West", present_region="East")
    assert in_east == pytest.approx(tonnes @ boxes.share("East"), rel=1e-4)
    np.testing.assert_allclose(GRID.to_cells(result.destination.values), tagged(region), 1e-4, 1e-9)


@pytest.mark.slow
def test_the_effect_of_a_tonne_agrees_with_real_catches(result):
    def tonnes_lost(cell, year, tonnes):
        place = {"lat": GRID.cell_latitude[cell], "lon": GRID.cell_longitude[cell], "year": year}
        catch = pd.DataFrame(place | {"month": [5, 6], "catch": tonnes * np.array([31, 30]) / 61})
        fishing = kp.Fishing(catch=catch, first_year=year, **NET)
        run = kp.simulate(OCEAN, PARAMETERS, years=YEARS, fishing=fishing)
        row = kp.depletion_table(run).loc["48.6"]
        return row.unfished - row.fished

    stock = GRID.to_cells(result.postlarval_biomass.values) * GRID.area / 1e6
    for later in (0, 1):
        effect = GRID.to_cells(result.catch_effect.values[later])
        for cell in np.argsort(np.nan_to_num(effect * stock))[[0, 4]]:
            catch = 0.01 * stock[cell]
            lost = tonnes_lost(cell, YEARS - later, catch)
            assert lost > 0
            assert -effect[cell] * catch == pytest.approx(lost, rel=0.01)


def test_the_files_keep_names_as_text(result, cli, tmp_path):
    page = kp.write_sources(result, tmp_path).read_text()
    assert "&lt;b&gt;Bank" in page and "<b>Bank" not in page
    assert "overlaps an earlier polygon" in page
    matrix = pd.read_csv(tmp_path / "matrix.csv", index_col=0)
    assert matrix.index[0] == matrix.columns[0] == "'=West"
    np.testing.assert_allclose(matrix.iloc[:, :-1], source_shares(result), rtol=1e-6)
    xr.testing.assert_identical(open_netcdf(tmp_path / "sources.nc").load(), result)
    status, _, told = cli("sources", "--region", "48.3", "--out", tmp_path)
    assert status == 2 and "--overwrite" in told


def test_the_answer_warns_of_corrections_on_coarse_cells(result):
    corrected = result.assign_attrs(parameters='{"processes": ["corrections"]}')
    plain, warned = (sources_summary(x).splitlines()[-1] for x in (result, corrected))
    assert "too many krill" in warned and "too many krill" not in plain


def test_the_command(result, polygons, cli, tmp_path, monkeypatch):
    monkeypatch.setattr("krillpodym_jax.ocean_files.load.load_forcing", lambda *_, **__: OCEAN)
    monkeypatch.setattr("krillpodym_jax.connectivity.report._sections", lambda _: [])
    kp.save_parameters(PARAMETERS, tmp_path / "p.toml")
    options = ["--years", YEARS, "--later-years", 1, "--month", 5, "--month", 6, "--out", tmp_path]
    options += ["--selection-length", 15, "--selection-range", 3, "--polygons", polygons]
    status, told, _ = cli(
        "sources", "--region", "486", "--parameters", tmp_path / "p.toml", *options
    )
    assert status == 0 and ends_with_the_answer_of(tmp_path / "sources.html", told)
    largest = result.region_biomass_by_source.max() / result.region_biomass
    assert f"in 48.6, {largest:.0%} were spawned" in told.splitlines()[-1]
    assert result.Conventions == "CF-1.11"
    named = result.assign_attrs(parameter_set=str(tmp_path / "p.toml"))
    xr.testing.assert_identical(open_netcdf(tmp_path / "sources.nc").load(), named)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"region": "48.9"}, "Unknown region"),
        ({"region": []}, "none of the model's sea"),
        ({"years": 1.5}, "whole number"),
        ({"months": [13]}, "from 1 to 12"),
        ({"selection_range": -1}, "selection_range"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(kp.InputError, match=message):
        kp.sources(**{"region": "48.3", "forcing": OCEAN} | options)
