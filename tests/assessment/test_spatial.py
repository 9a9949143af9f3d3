"""The rules on the moving population, against the yield model and direct runs of the engine."""

import json

import box_model
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from answers import ends_with_the_answer_of
from small_model import RandomOcean

import krillpodym_jax as kp
from krillpodym_jax.assessment.recruits import infer_recruitment
from krillpodym_jax.assessment.spatial import limits
from krillpodym_jax.assessment.spatial.limits import spatial_catch_limit
from krillpodym_jax.assessment.spatial.population import BoxPopulation, held_ocean, measure_draws
from krillpodym_jax.assessment.spatial.regions import assessed_regions
from krillpodym_jax.assessment.spatial.report import spatial_summary, write_spatial_catch_limit
from krillpodym_jax.assessment.yield_model import lengths

GOOD = {
    "temperature": 0.0, "temperature_deep": 0.0, "ice_fraction": 0.2, "chlorophyll": 1.0,
    "primary_production": 500.0, "micronekton": 1.0,
}  # fmt: skip
EASTWARD = {"u": 0.05, "u_deep": 0.05, "u_ice": 0.05, "v": 0.0, "v_deep": 0.0, "v_ice": 0.0}


def open_sea(**fields):
    """Good habitat and an eastward current all round, with no land."""
    ocean = RandomOcean()
    ocean.grid = kp.Grid.circumpolar(10)
    values = GOOD | EASTWARD | fields
    ocean.data = {n: np.full((52, ocean.grid.n_cells), x, np.float32) for n, x in values.items()}
    return ocean


def sectors(path, **spans):
    def ring(west, east):
        return [[west, -85], [east, -85], [east, -30], [west, -30], [west, -85]]

    features = [
        {
            "type": "Feature",
            "properties": {"name": name},
            "geometry": {"type": "Polygon", "coordinates": [ring(*span)]},
        }
        for name, span in spans.items()
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return path


@pytest.fixture
def three(tmp_path):
    spans = {"up": (-90, -60), "fished": (-60, -30), "=<b>$down$": (-30, 0)}
    return sectors(tmp_path / "three.geojson", **spans)


def grym_length(age, p):
    """Born in the week before 1 October, a krill of age a is in the yield model's class a."""
    x = jnp.maximum(age - 21 / 365, 0)
    return 60 * -jnp.expm1(-0.48 * (jnp.floor(x) + jnp.minimum(x % 1 * 365 / 114, 1))) * (age > 1)


def grym_mortality(age, p):
    return jnp.where(age < 8, p.mortality_scale / 52, 20.0)


def even_effort():
    """The yield model's catch follows the selectable biomass through the year."""
    length, day = np.asarray(lengths(kp.YieldParameters()))[:, :365], np.arange(365)
    alive = np.exp(-0.85 * (np.arange(7)[:, None] + day / 365))
    stock = (alive * length**3.314 * np.clip((length - 32.5) / 11 + 0.5, 0, 1)).sum(axis=0)
    month = pd.date_range("2001-10-01", periods=365).month
    table = pd.DataFrame({"region": "all", "month": month, "tonnes": stock})
    return table.groupby(["region", "month"], as_index=False).sum()


def steady_births(adults, p):
    return 1e3 * jnp.minimum(adults * 1e3, 1)


@pytest.mark.slow
def test_one_well_mixed_region_gives_the_yield_models_rates(tmp_path):
    """The draws are the mortalities that the yield model infers, and the net is its mean ramp."""
    inferred = np.asarray(infer_recruitment(kp.YieldParameters(trials=2000), 0).mortality, float)
    p = kp.Parameters(
        length=grym_length, mortality=grym_mortality, recruitment=steady_births,
        age_classes=8 * 52 + 2, late_larvae_last_class=52, habitat_offset=30,
        spawning_first_day=268, spawning_last_day=273, young_larvae_last_class=1,
        draws={"mortality_scale": np.quantile(inferred, [0.125, 0.375, 0.625, 0.875]).tolist()},
    )  # fmt: skip
    everywhere = sectors(tmp_path / "all.geojson", all=(-180, 180))
    fishing = kp.Fishing(
        catch=even_effort(), catch_regions=everywhere, selection_length=32.5, selection_range=6
    )
    ocean, rules = open_sea(), kp.YieldParameters(trials=2000)
    assessed, _ = assessed_regions(fishing, everywhere, ocean, p)
    assessed.n_boxes = 8  # all are alike
    held = held_ocean(ocean, p.drawn(4), assessed)
    boxes = list(measure_draws(held, ocean.first_step, p.drawn(4), assessed, rules))
    population = BoxPopulation(rules, boxes, infer_recruitment(rules, 0), 0)
    row = limits._assessed(population, assessed, None, 0, lambda: None)[0].iloc[0]
    stored = 0.1291, 0.1102  # CCAMLR's own base case
    assert (row.gamma_depletion, row.gamma_escapement) == pytest.approx(stored, abs=0.01)


@pytest.mark.slow
def test_the_boxes_follow_a_fished_run_with_crowding_and_seasons(three):
    p = kp.load_parameters("krillbase").replace(processes=["crowding"], crowding_deaths=0.5)
    catch = pd.DataFrame({"region": ["fished", "up"], "month": [4, 12], "tonnes": [2.0, 1.0]})
    fishing = kp.Fishing(catch=catch, catch_regions=three, catch_total=1e6)
    ((boxes, engine),) = box_model.losses(open_sea(), p, fishing, three, [0.1])
    assert engine[-1].min() > 0.03
    np.testing.assert_allclose(boxes[[1, 4, -1]], engine[[1, 4, -1]], rtol=0.12, atol=0.003)


@pytest.mark.slow
def test_a_loss_goes_downstream_and_stays_put_with_the_currents_off(three, tmp_path, monkeypatch):
    monkeypatch.setattr("krillpodym_jax.assessment.spatial.regions._LEAST_BOXES", 32)
    fishing = kp.Fishing(catch_total=1e6, catch_area="fished", catch_regions=three)
    p = kp.load_parameters("krillbase")
    result = spatial_catch_limit(fishing, three, open_sea(), p, biomass=2e7, trials=100)
    on, off = (x.set_index("region") for _, x in result.regions.groupby("currents", sort=False))
    assert on.catch.tolist() == pytest.approx([0, 1e6, 0, 1e6], abs=10)
    assert on.biomass.tolist() == pytest.approx([2e7 / 3] * 3 + [2e7], rel=1e-3)
    assert on.escapement["=<b>$down$"] < 0.97 < on.escapement["up"]
    assert off.escapement["fished"] < on.escapement["fished"]
    assert off.escapement["=<b>$down$"] == 1 and off.limit["up"] == np.inf
    assert set(result.losses.caught_in) == {"fished"}
    assert result.to_dict()["tonnes"] == pytest.approx(2e7 * on.gamma.min())

    text = write_spatial_catch_limit(result, tmp_path / "out").read_text()
    assert "not CCAMLR&#39;s advice" in text and "<b>" not in text
    told = spatial_summary(result)
    assert ends_with_the_answer_of(tmp_path / "out/catch-limit.html", told)
    is_allowed = on.limit.drop("overall").min() >= 1e6
    assert f"1,000,000 t asked for {'meets' if is_allowed else 'breaks'} them" in told
    assert "'=<b>" in (tmp_path / "out/limits.csv").read_text()
    json.dumps(result.to_dict(), allow_nan=False)


def test_a_catch_is_credited_to_its_own_side_of_a_boundary_within_a_cell(tmp_path):
    regions = sectors(tmp_path / "two.geojson", west=(-60, -43), east=(-43, -20))
    catch = pd.DataFrame(
        {
            "region": ["east", None],
            "latitude": [None, -61],
            "longitude": [None, 100],
            "month": [3, 7],
            "tonnes": [9, 4],
        }
    )
    ocean, fishing = open_sea(), kp.Fishing(catch=catch, catch_regions=regions)
    assessed, _ = assessed_regions(fishing, regions, ocean, kp.Parameters())
    stock = np.random.default_rng(0).uniform(1, 9, ocean.grid.n_cells)
    tonnes = sum(assessed.rates(week, stock) for week in range(52)) @ stock
    assert dict(zip(assessed.sources, tonnes, strict=True)) == pytest.approx(
        {"west": 0, "east": 9, "elsewhere": 4}, abs=1e-4
    )


def test_the_regions_are_by_default_the_fished_subareas():
    fishing = kp.Fishing(catch_total=1e5, catch_area=["48.1", "48.3"])
    assert assessed_regions(fishing, (), open_sea(), kp.Parameters())[0].names == ("48.1", "48.3")


@pytest.mark.parametrize(
    ("fishing", "options", "message"),
    [
        ({"mortality": 0.1}, {}, "yearly catch in tonnes"),
        ({"catch_total": 0}, {}, "catch"),
        ({"closed": "48.1", "closed_catch": "lost"}, {}, "open sea"),
        ({}, {"regions": "47"}, "Unknown region"),
        ({}, {"draws": 5}, "draws"),
        ({}, {"growth_rate": 0.5}, "yield model of one area"),
        ({}, {"trails": 500}, "trials"),
    ],
)
def test_mistakes_are_named(fishing, options, message):
    fishing = {"catch_total": 1e5, "catch_area": "48.1"} | fishing
    with pytest.raises(kp.InputError, match=message):
        spatial_catch_limit(fishing, forcing=open_sea(), **options)
