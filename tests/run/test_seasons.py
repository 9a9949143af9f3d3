"""The table by region and season, and the budget behind it."""

import numpy as np
import pandas as pd
import pytest
from model.test_against_numpy import plain_run
from plain_budget import BOXES, GRAMS, IS_POSTLARVAL, LIFE, box_shares, boxes_file, residuals
from small_model import RandomOcean

import krillpodym_jax as kp

OCEAN = RandomOcean()
WEEKS = 70


@pytest.fixture(scope="module")
def boxes(tmp_path_factory):
    return boxes_file(tmp_path_factory.mktemp("boxes"))


@pytest.fixture(scope="module")
def run(boxes):
    return kp.simulate(OCEAN, LIFE, years=WEEKS / 52, regions=boxes)


def assert_as_plain_numpy(run, life, ocean=OCEAN):
    """Each term is worked out from its own equation, so the budget has to close."""
    shares = np.array([box_shares(ocean.grid, *x) for x in BOXES.values()])
    tonnes, weeks = ocean.grid.area / 1e6, {}
    gain = np.append(GRAMS[1:], GRAMS[-1]) - GRAMS

    def note(week, matrix, before, survival, left):
        flow = tonnes[:, None] * matrix * (before @ GRAMS)
        inward = shares[:, :, None] - shares[:, None, :]
        by_cell = {
            "start": before @ GRAMS,
            "deaths": (matrix @ before * (1 - survival)) @ GRAMS,
            "growth": left @ (gain * IS_POSTLARVAL),
            "recruits": left @ (gain * ~IS_POSTLARVAL),
        }
        weeks[week] = {name: shares @ (x * tonnes) for name, x in by_cell.items()} | {
            "inflow": (flow * inward.clip(0)).sum(axis=(1, 2)),
            "outflow": (flow * (-inward).clip(0)).sum(axis=(1, 2)),
        }

    plain_run(ocean, life, WEEKS, each_week=note)
    for name in weeks[0]:
        expected = np.array([weeks[n][name] for n in range(52)])
        found = run.region_budget.sel(term=name, region=list(BOXES))
        np.testing.assert_allclose(found, expected, 1e-3, 1e-6 * expected.max(), err_msg=name)
    assert residuals(run).max() < 1e-4


def test_every_term_is_that_of_plain_numpy(run):
    assert_as_plain_numpy(run, LIFE)


@pytest.mark.slow
def test_so_it_is_with_strong_diffusion(boxes):
    life = LIFE.replace(diffusivity=2e4)
    assert_as_plain_numpy(kp.simulate(OCEAN, life, years=WEEKS / 52, regions=boxes), life)


def test_the_table_is_the_weeks_by_hand(run):
    table = kp.season_table(run).set_index(["region", "season"])
    weekly = run.region_biomass.sel(region="west")[-52:]
    weekly = weekly.roll(step_time=WEEKS % 52).to_pandas()  # from January on
    # 1 April is 90 days into the year, and 1 October 273.
    edges = np.arange(53) * 365 / 52
    winter = np.diff(edges.clip(90, 273)) / (365 / 52)
    for season, share in {"winter": winter, "summer": 1 - winter, "year": np.ones(52)}.items():
        row, mean = table.loc["west", season], share @ weekly / share.sum()
        assert row.biomass_t == pytest.approx(mean.juveniles + mean.adults, rel=1e-6)
        assert row.juvenile_share == pytest.approx(mean.juveniles / row.biomass_t, rel=1e-6)
        assert row.density_g_m2 == pytest.approx(row.biomass_t / row.area_km2)
        inflow = run.region_budget.sel(region="west", term="inflow").values
        assert row.inflow_t == pytest.approx(share @ inflow)
    assert row.cells == pytest.approx(box_shares(OCEAN.grid, *BOXES["west"]).sum())
    assert (table.note.str.contains("few cells") == (table.cells < 10)).all()
    assert table.note.str.contains("few cells").any() and (table.note == "").any()
    assert table.loc["Whole grid", "inflow_t"].max() == table.catch_t.max() == 0


def test_a_user_s_seasons(run):
    table = kp.season_table(run, ["breeding = Dec-Feb", "jan"])
    assert list(table.season[:3]) == ["breeding", "jan", "year"]
    assert list(table.weeks[:3]) == pytest.approx(np.array([90, 31, 365]) * 52 / 365)
    assert table.dates[0] == "1 December to 28 February"
    for seasons, cause in [("a=wet", "Cannot read 'wet' as a season"), (["a=1", "a=2"], "already")]:
        with pytest.raises(kp.InputError, match=cause):
            kp.simulate(OCEAN, seasons=seasons)


def test_a_run_with_no_budget_has_a_table_that_says_so(run):
    older = run.drop_vars(["region_budget", "total_budget", "region_cells", "week", "term"])
    table = kp.season_table(older)
    assert table.inflow_t.isna().all() and table.note.str.contains("not recorded").all()
    assert list(table.biomass_t) == list(kp.season_table(run).biomass_t)


@pytest.mark.slow
def test_nothing_crosses_a_boundary_in_still_water(boxes):
    still = RandomOcean(**dict.fromkeys(["u", "v", "u_deep", "v_deep", "u_ice", "v_ice"], 0.0))
    table = kp.season_table(kp.simulate(still, LIFE, years=0.2, regions=boxes))
    assert list(table.season.unique()) == ["summer", "year"]  # it has no winter
    assert (table.inflow_t + table.outflow_t <= 1e-5 * table.biomass_t).all()


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["remap", "upwind"])
def test_a_fished_run_s_table_files_and_page(boxes, tmp_path, scheme):
    life = LIFE.replace(draws={"mortality_scale": [0.8, 1.0, 1.3]})
    fishing = kp.Fishing(catch_total=5e4, catch_area="west", selection_length=15, mortality=0.2)
    options = {"regions": boxes, "fishing": fishing, "draws": 3, "scheme": scheme, "out": tmp_path}
    with kp.simulate(OCEAN, life, years=WEEKS / 52, **options) as run:
        assert residuals(run).max() < 1e-4
        depletion = kp.depletion_table(run)
    table = pd.read_csv(tmp_path / "summary_by_season.csv").set_index(["season", "region"])
    year = table.loc["year"].loc[list(BOXES)]
    np.testing.assert_allclose(year.catch_t, depletion.catch[year.index], rtol=1e-6)
    np.testing.assert_allclose(year.depletion, depletion.depletion[year.index], rtol=1e-4)
    np.testing.assert_allclose(year.harvest_rate, year.catch_t / year.biomass_t, rtol=1e-6)
    halves = table.loc["summer"].catch_t + table.loc["winter"].catch_t
    np.testing.assert_allclose(halves, table.loc["year"].catch_t, rtol=1e-6)
    assert (year.biomass_lower_t < year.biomass_t).all() and (
        year.biomass_t < year.biomass_upper_t
    ).all()
    assert year.inflow_t.isna().all() == ("upwind" in str(year.note.values)) == (scheme == "upwind")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert page.index("By season") < page.index("Headline figures")
    assert "not CCAMLR" in page and "fewer than 10 cells" in page


@pytest.mark.slow
def test_leaving_out_the_lethal_cells_hardly_changes_the_budget():
    ocean = kp.load_forcing(resolution=5)
    run = kp.simulate(ocean, years=1)
    whole = kp.simulate(ocean, years=1, fishing=kp.Fishing(mortality=0))  # it steps every cell
    ours, theirs = (x.region_budget[1:].sum("week") for x in (run, whole))
    assert (abs(ours - theirs) <= 1e-3 * abs(theirs).drop_sel(term="start").max("term")).all()
    start = run.region_budget.sel(term="start")[1:]
    before = run.region_biomass.sel(stage=["juveniles", "adults"]).sum("stage")[:-1]
    np.testing.assert_allclose(start, before, rtol=1e-4, atol=1)


@pytest.mark.slow
def test_a_nested_region_s_drift_is_the_flux_through_its_edges():
    run = kp.simulate(
        kp.load_forcing(resolution=2), years=0.2, region="-70,-30,-66,-52", parent_resolution=4
    )
    for way in ("inflow", "outflow"):
        edges = run[f"{way}_biomass"].sel(stage=["juveniles", "adults"]).sum(["stage", "edge"])
        np.testing.assert_allclose(run.total_budget.sel(term=way)[:10], edges, rtol=1e-3)
    assert residuals(run).max() < 1e-3
