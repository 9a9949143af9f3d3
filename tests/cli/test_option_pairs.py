"""Each pair of `run`'s options is refused with its cause, or keeps a run's invariants.

A run takes seconds to compile, so the pairs that work are tried in groups. The first few groups
are run, and with KRILLPODYM_PAIRS=all enough of them to hold every pair.
"""

import itertools
import json
import os
import random

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from made_up_oceans import forcing_dataset
from small_model import SHORT_LIFE

import krillpodym_jax as kp
from krillpodym_jax.run import results

pytestmark = pytest.mark.slow

BASE = "--resolution 20 --parameters short.toml --quiet"
YEARS = 1.75
# Those that change the run. Some bring what they need, so as to meet all the others.
CHANGING = {
    "experiment": "trial.toml",
    "start": "--start 04-10",
    "equilibrium": "--equilibrium",
    "upwind": "--scheme upwind",
    "iterations": "--iterations 9",
    "precision": "--precision float64",
    "processes": "--parameters crowded.toml",
    "set": "--set mortality_scale=1.2",
    "dated": "--forcing dated.nc",
    "spin_up": "--spin-up-years {spin_up}",
    "warming": "--warming 0.5 --ice-scale 0.8 --chlorophyll-scale 1.2",
    "anomaly": "--anomaly temperature=warmth.nc --baseline 2010-2011",
    "ramp": "--warming 2010:0,2015:2",
    "pathway": "--anomaly ice_fraction=thaw.nc --pathway 2010:0,2015:1",
    "periods": "--periods 2011,2012",
    "eddies": "--eddy-diffusivity 0",
    "region": "--region=-80,0,-80,-40",
    "parent": "--parent bundled",
    "table": "--catch catch.csv --selection-length 15",
    "total": "--catch-total 2e5 --catch-area 48 --selection-length 15",
    "pattern": "--catch-total 2e5 --catch-pattern shares.csv --selection-length 15",
    "mortality": "--fishing-mortality 0.4 --selection-length 15",
    "closed": "--closed 48.6:dec-mar",
    "late": "--first-fished-year {second_year}",
    "whales": "--predators whales.csv --predator-scale 3",
}
REPORTING = {
    "regions": "--regions thirds.geojson",
    "map_every": "--map-every 5",
    "map_years": "--map-years 1.5",
    "habitats": "--habitats",
    "classes": "--class 2 --class 30",
    "draws": "--draws 1",
    "seasons": "--season breeding=15nov-feb",
    "colonies": "--colonies colonies.csv --foraging-range 900",
}
OPTIONS = CHANGING | REPORTING
FISHED = {"table", "total", "pattern", "mortality"}
DATED = {"dated", "anomaly", "ramp", "pathway"}
# An option, those of which it needs one, and words of the refusal.
NEEDS = [
    ("iterations", {"upwind"}, "--iterations has no effect"),
    ("spin_up", DATED, "dated forcing"),
    ("periods", DATED, "--periods has no effect"),
    ("parent", {"region"}, "Name one with --region"),
    ("closed", FISHED, "Fishing needs"),
    ("late", FISHED, "Fishing needs"),
]
CLASHES = {
    ("equilibrium", "region"): "--equilibrium is circumpolar",
    ("dated", "anomaly"): "this forcing has its own years",
    ("dated", "pathway"): "this forcing has its own years",
}


PAIRS = list(itertools.combinations(OPTIONS, 2))
GROUP_SIZE, USUAL_GROUPS = 9, 4


def causes(names):
    unmet = [cause for name, needs, cause in NEEDS if name in names and not needs & {*names}]
    if {"equilibrium", "dated"} <= {*names} and "spin_up" not in names:
        unmet.append("An equilibrium needs a year that repeats")
    return unmet + [cause for pair, cause in CLASHES.items() if {*pair} <= {*names}]


def groups():
    """Sets of options that go together, each with as many new pairs as a seeded search finds."""
    dice, unmet, found = random.Random(0), {*PAIRS} - CLASHES.keys(), []
    unmet -= {("equilibrium", "parent")}  # a parent needs a region
    while unmet:
        tries = (
            sorted(dice.sample([*OPTIONS], GROUP_SIZE), key=[*OPTIONS].index) for _ in range(300)
        )
        allowed = [names for names in tries if not causes(names)]
        best = max(allowed, key=lambda names: len(unmet & {*itertools.combinations(names, 2)}))
        if new := unmet & {*itertools.combinations(best, 2)}:
            unmet -= new
            found.append(best)
    return found if os.environ.get("KRILLPODYM_PAIRS") == "all" else found[:USUAL_GROUPS]


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    # The krill mature and spawn within a year, so that they last.
    lasting = SHORT_LIFE.replace(age_classes=60, draws={"ice_weight": [0.1, 0.6]})
    kp.save_parameters(lasting, folder / "short.toml")
    kp.save_parameters(lasting.replace(processes=["crowding"]), folder / "crowded.toml")
    (folder / "trial.toml").write_text(
        'map_every = 3\n[forcing]\nwarming = -0.3\n[parameters]\nprocesses = ["food"]\n'
    )
    (folder / "catch.csv").write_text("region,month,catch\n48,2,90000\n48,9,20000\n58,3,10000\n")
    (folder / "shares.csv").write_text("unit,month,share\n48.1,2,3\n48.6,2,1\n48.6,8,2\n")
    (folder / "whales.csv").write_text("predator,region,demand\nwhales,48,3e5\n")
    (folder / "colonies.csv").write_text("species,latitude,longitude\nGEPE,-61,-45\n")
    months = pd.date_range("2010-01-01", periods=72, freq="MS") + pd.Timedelta(days=14)
    ocean = forcing_dataset(10.0, months)
    ocean.assign(temperature=0.3 * ocean.temperature).to_netcdf(folder / "dated.nc")
    ocean.temperature.to_netcdf(folder / "warmth.nc")
    xr.full_like(ocean.ice_fraction[0], -0.2).drop_vars("time").to_netcdf(folder / "thaw.nc")
    features = [
        {
            "type": "Feature",
            "properties": {"name": name},
            "geometry": shapely.geometry.mapping(shapely.box(west, -85, east, -45)),
        }
        for name, west, east in [("west", -170, -33), ("48", -33, 105), ("east", 105, 175)]
    ]
    collection = {"type": "FeatureCollection", "features": features}
    (folder / "thirds.geojson").write_text(json.dumps(collection))
    return folder


def spin_up_years(names):
    """An equilibrium needs a whole year of the spin-up after the start."""
    return ("spin_up" in names) * (2 if {"start", "equilibrium"} <= {*names} else 1)


def lengthened(years, names):
    """A run must reach the end of its periods."""
    return years + (spin_up_years(names) + 3) * ("periods" in names)


@pytest.fixture
def run(cli, inputs, tmp_path, monkeypatch):
    monkeypatch.chdir(inputs)
    monkeypatch.setattr(results, "write_run_report", lambda *_: None)

    def run(out, names, years):
        words = " ".join([BASE, *(OPTIONS[name] for name in names)])
        spin_up = spin_up_years(names)
        second_year = 2011 - spin_up if DATED & {*names} else 2
        years = lengthened(years, names)
        words = words.format(spin_up=spin_up, second_year=second_year).split()
        status, _, error = cli("run", *words, "--years", years, "--out", tmp_path / out)
        return status, error

    return run


def loaded(folder):
    with kp.open_run(folder) as opened:
        return opened.load()


def assert_regions_add_up(folder):
    run = loaded(folder)
    totals = run.total_biomass.sum("stage").values
    assert totals[-1] > 0
    table = pd.read_csv(folder / "biomass_by_week.csv")
    np.testing.assert_allclose(table.groupby(["year", "week"]).biomass.sum(), totals, rtol=1e-4)
    maps = sum(run[f"krill_{stage}"] for stage in kp.STAGES) * run.cell_area / 1e6
    at_maps = run.total_biomass.sum("stage").sel(step_time=run.time)
    np.testing.assert_allclose(maps.sum(["latitude", "longitude"]), at_maps, rtol=1e-4)
    budget = pd.read_csv(folder / "budget_by_season.csv")
    gains = budget.recruits_t + budget.growth_t + budget.net_drift_t
    losses = budget.deaths_t + budget.predation_t + budget.catch_t
    np.testing.assert_allclose(budget.change_t + losses, gains, atol=1e-4 * losses.max())
    if "total_catch" in run:
        caught = pd.read_csv(folder / "catch_by_week.csv").groupby(["year", "week"]).catch.sum()
        np.testing.assert_allclose(caught, run.total_catch, rtol=1e-4, atol=1e-3)


def assert_same_files(folder, other):
    names = sorted(path.name for path in other.iterdir())
    assert sorted(path.name for path in folder.iterdir()) == names
    xr.testing.assert_identical(loaded(folder), loaded(other))
    for name in {*names} - {"krill.nc", "restart.npz"}:
        assert (folder / name).read_text() == (other / name).read_text(), name


@pytest.mark.parametrize("pair", [pair for pair in PAIRS if causes(pair)], ids="+".join)
def test_a_pair_that_cannot_work_is_refused_with_its_cause(pair, run, tmp_path):
    status, error = run("refused", pair, YEARS)
    assert status == 2 and any(cause in error for cause in causes(pair)), error
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("names", groups(), ids="+".join)
def test_the_other_pairs_keep_the_invariants(names, run, cli, tmp_path):
    status, error = run("unbroken", names, YEARS)
    assert status == 0, error
    assert_regions_add_up(tmp_path / "unbroken")

    changing = [name for name in names if name in CHANGING]
    assert (
        run("reported", [*changing, *REPORTING] if changing == names else changing, YEARS)[0] == 0
    )
    one, other = loaded(tmp_path / "unbroken"), loaded(tmp_path / "reported")
    for name in {"total_biomass", "total_catch", "unfished_total_biomass"} & {*one, *other}:
        np.testing.assert_allclose(other[name], one[name], rtol=1e-5, err_msg=name)

    breaks = [1.1, 1.5] if "late" in names else [0.3, 0.75, 1.1, 1.5]
    assert run("resumed", names, random.Random("+".join(names)).choice(breaks))[0] == 0
    years = lengthened(YEARS, names)
    status, _, error = cli("run", "--resume", "--years", years, "--out", tmp_path / "resumed")
    assert status == 0, error
    assert_same_files(tmp_path / "resumed", tmp_path / "unbroken")
