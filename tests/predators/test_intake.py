"""Predators in a run, against the same predators in plain NumPy."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from model.test_against_numpy import plain_run
from plain_budget import BOXES, GRAMS, IS_POSTLARVAL, LIFE, box_shares, boxes_file, residuals
from small_model import RandomOcean

import krillpodym_jax as kp

pytestmark = pytest.mark.slow

OCEAN = RandomOcean()
WEEKS = 70
TONNES = OCEAN.grid.area / 1e6
# Each predator's box, tonnes a year and half saturation.
DEMAND = {"fin whales": ("west", 4e5, 15), "fish": ("middle", 1e5, 0.5)}


@pytest.fixture(scope="module")
def options(tmp_path_factory):
    folder = tmp_path_factory.mktemp("predators")
    rows = [(name, *row) for name, row in DEMAND.items()]
    table = pd.DataFrame(rows, columns=["predator", "region", "demand", "half saturation"])
    table.to_csv(folder / "demand.csv", index=False)
    return {"years": WEEKS / 52, "regions": boxes_file(folder), "predators": folder / "demand.csv"}


def plain_predators(scale):
    """The post-larval tonnes at the end, and each week's intake by predator and natural deaths."""
    eaten, deaths = [], []

    def eat(week, matrix, before, survival, left):
        stock, extra = left @ GRAMS * TONNES, np.zeros(len(left))
        eaten.append([])
        deaths.append((matrix @ before * (1 - survival)) @ GRAMS @ TONNES)
        for name, (box, tonnes, k) in DEMAND.items():
            share = box_shares(OCEAN.grid, *BOXES[box])
            density = share @ stock / (share @ TONNES)
            intake = tonnes / 52 * density / (density + k)
            eaten[-1].append(scale.get(name, 1) * intake)
            extra += share * (scale.get(name, 1) - 1) * intake / (share @ stock)
        left *= 1 - extra[:, None] * IS_POSTLARVAL

    numbers = plain_run(OCEAN, LIFE, WEEKS, each_week=eat)[0]
    return numbers @ GRAMS @ TONNES, np.array(eaten), deaths


def postlarvae(run, name="total_biomass"):
    return float(run[name][-1].sel(stage=["juveniles", "adults"]).sum())


def test_unchanged_predators_change_nothing(options):
    run = kp.simulate(OCEAN, LIFE, **options, predator_scale=1)
    plain = kp.simulate(OCEAN, LIFE, **options | {"predators": ()})
    xr.testing.assert_equal(run[list(plain.data_vars)], plain)
    np.testing.assert_allclose(run.total_eaten, plain_predators({})[1], rtol=1e-3)
    assert not run.total_predation.any() and "depletion" not in run
    # Though boundaries cross cells, each box has all of its own predator's demand.
    demand = run.region_demand[-52:].sum("step_time")
    for name, (box, tonnes, _) in DEMAND.items():
        assert demand.sel(region=box, predator=name) == pytest.approx(tonnes, rel=1e-5)
    assert demand.sel(region="east", predator="fin whales") == pytest.approx(0, abs=1e-3)
    year = kp.season_table(run).set_index(["season", "region"]).loc["year", "Whole grid"]
    deaths = float(run.total_budget.sel(term="deaths").sum())
    assert year.demand_share_of_deaths == pytest.approx(5e5 / deaths, rel=1e-5)
    assert year.unmet_t == pytest.approx(5e5 - float(run.total_eaten[-52:].sum()), rel=1e-5)


def test_a_change_is_that_of_plain_numpy_and_the_budget_closes(options, tmp_path):
    scale = {"fin whales": 30, "fish": 0.5}
    with kp.simulate(
        OCEAN, LIFE, **options, predator_scale=["whale=30", "0.5"], out=tmp_path
    ) as run:
        (left, eaten, deaths), twin = plain_predators(scale), plain_predators({})[0]
        assert postlarvae(run, "unfished_total_biomass") == pytest.approx(twin, rel=1e-4)
        lost = postlarvae(run, "unfished_total_biomass") - postlarvae(run)
        assert lost == pytest.approx(twin - left, rel=1e-2) and lost > 1e-4 * twin
        np.testing.assert_allclose(run.total_eaten, eaten, rtol=1e-3)
        change = eaten @ (1 - 1 / np.array([*scale.values()]))
        np.testing.assert_allclose(run.total_predation, change, rtol=1e-3)
        dead = run.total_budget.sel(term="deaths")
        np.testing.assert_allclose(dead, np.roll(deaths[-52:], WEEKS % 52), rtol=1e-4)
        assert residuals(run).max() < 1e-4
        with pytest.raises(kp.InputError, match="not fished"):
            kp.depletion_table(run)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "fin whales × 30; fish × 0.5; no fishing" in page and "not CCAMLR" in page
    weekly = pd.read_csv(tmp_path / "predators_by_week.csv").query("region == 'Whole grid'")
    assert weekly.eaten.sum() == pytest.approx(eaten.sum(), rel=1e-3)


def test_with_a_fishery_that_begins_later(options):
    fishing = kp.Fishing(catch_total=5e4, catch_area="east", selection_length=15, first_year=2)
    run = kp.simulate(OCEAN, LIFE, **options, predator_scale=30, fishing=fishing)
    assert not run.catch_reported[:52].any() and run.total_predation[:52].all()
    assert float(run.total_catch.sum()) == pytest.approx(5e4 * (WEEKS - 52) / 52, rel=1e-4)
    assert residuals(run).max() < 1e-4
    assert "today's predators too" in kp.fishing_summary(run)


def test_fewer_predators_spare_no_more_than_would_have_died(options, tmp_path):
    (tmp_path / "vast.csv").write_text("predator,region,demand\nfish,west,1e12\n")
    run = kp.simulate(
        OCEAN, LIFE, **options | {"predators": tmp_path / "vast.csv"}, predator_scale=0
    )
    spared, deaths = -run.total_budget.sel(term="predation"), run.total_budget.sel(term="deaths")
    assert run.total_demand_today.min() > 2 * deaths.max()
    assert (spared > 0).all() and (spared < deaths).all()


def test_the_gradient_through_an_equilibrium_is_that_of_finite_differences(options):
    with jax.enable_x64(True):
        base = kp.with_predators(
            LIFE, OCEAN, options["predators"], predator_regions=options["regions"]
        )
        model = kp.Model(OCEAN, base, equilibrium=True)

        @jax.jit
        def biomass(scale):
            biology = replace(base, predators=base.predators._replace(scale=scale))
            return model.settle(biology).weekly[:, 1].mean(axis=0) @ TONNES

        today, nudge = base.predators.scale, np.array([[1e-2], [0.0]])
        slope = jax.grad(biomass)(today)
        assert slope[0, 0] < 0
        expected = (biomass(today + nudge) - biomass(today - nudge)) / 2e-2
        assert slope[0, 0] == pytest.approx(float(expected), rel=1e-2)


def test_a_nested_region_has_its_share_of_a_larger_ground(tmp_path):
    (tmp_path / "whales.csv").write_text("predator,region,demand\nwhales,48.3,5.2e6\n")
    # With next to no krill, the demand is shared by area.
    ocean, sparse = kp.load_forcing(resolution=2), kp.Parameters(initial_density=1e-4)
    options = {"predators": tmp_path / "whales.csv", "predator_scale": 2, "years": 0.1}
    run = kp.simulate(ocean, sparse, region="-70,-40,-66,-46", parent_resolution=4, **options)
    # Half of 48.3, from 50°W to 30°W, is in the region.
    np.testing.assert_allclose(run.total_demand_today, 5e4, rtol=0.03)
    assert residuals(run).max() < 1e-3 and (run.total_predation > 0).all()
