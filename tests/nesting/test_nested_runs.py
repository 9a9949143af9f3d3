"""Nested runs against circumpolar ones and exact fluxes; with fishing, restarts and the command."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from made_up_oceans import forcing_dataset
from small_model import SHORT_LIFE, RandomOcean

import krillpodym_jax as kp
from krillpodym_jax.core.clock import SECONDS_PER_STEP
from krillpodym_jax.core.grid import EARTH_RADIUS
from krillpodym_jax.nesting import buffer_zone
from krillpodym_jax.run import results

pytestmark = pytest.mark.slow

OCEAN = RandomOcean(temperature=1.0)
OCEAN.eddy_diffusivity = np.linspace(5e3, 2e4, OCEAN.grid.n_cells)
ACROSS = "150,-150,-70,-50"  # with part of 88.1 and of 88.2
CATCH = pd.DataFrame(
    [
        {"region": "88.2", "month": 1, "catch": 2e6},
        {"region": "58.4.1", "month": 1, "catch": 4e6},  # all of it lies outside
        {"lat": -55, "lon": 165, "month": 1, "catch": 300},
        {"lat": -55, "lon": 20, "month": 1, "catch": 500},
    ]
)
FISHING = {"catch": CATCH, "first_year": 2, "selection_length": 15}


@kp.process()
def crowding(cell, p):
    return kp.Deaths(0.01 * cell.density("adults"))


def run(**options):
    parameters = SHORT_LIFE.replace(processes=[crowding])
    # The balancing of a week's matrix feels a wall many cells off. With none, a region is exact.
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(buffer_zone, "_SPARE_CELLS", 18)
        return kp.simulate(OCEAN, parameters, **{"years": 1.5, "fishing": FISHING} | options)


def there(whole, nested):
    return whole.sel(
        latitude=nested.latitude, longitude=(nested.longitude.values + 180) % 360 - 180
    )


def imbalance(nested):
    """The worst step's, as a share of the krill that there are."""
    number = nested.total_number.sum("stage").values
    flux = (nested.inflow_number - nested.outflow_number).sum(["edge", "stage"])
    change = nested.births + flux - nested.natural_deaths - nested.catch_number
    return np.abs((np.diff(number) - change.values[1:]) / number[1:]).max()


@pytest.fixture(scope="module")
def nested():
    return run(region=ACROSS, parent=OCEAN)


def test_nested_in_its_own_grid_a_region_is_that_part_of_the_circumpolar_run(nested):
    whole = there(run(), nested)
    np.testing.assert_array_equal(nested.longitude, [155, 165, 175, 185, 195, 205])
    assert whole.catch_map.sum() > 1e4
    for name in ("krill_adults", "krill_late_larvae", "unfished_postlarval_biomass", "catch_map"):
        np.testing.assert_allclose(nested[name], whole[name], rtol=1e-4, err_msg=name)
    tonnes = (whole.krill_adults[-1] * whole.cell_area).sum() / 1e6
    np.testing.assert_allclose(nested.total_biomass[-1].sel(stage="adults"), tonnes, rtol=1e-4)
    reported = nested.catch_reported.sum("step_time")
    assert reported.sel(ground="58.4.1") == 0
    assert reported.sum() == pytest.approx(float(whole.catch_map.sum()), rel=1e-4)


def test_the_budget_closes_at_every_step(nested):
    assert imbalance(nested) < 1e-5
    budget = kp.budget_table(nested)
    assert abs(budget.unexplained) < 1e-4 * budget.end
    assert min(budget.inflow, budget.outflow, budget.catch) > 1e-3 * budget.end


def test_a_resumed_region_has_the_same_bits_and_another_parent_is_refused(
    nested, tmp_path, monkeypatch
):
    monkeypatch.setattr(results, "write_run_report", lambda *_: None)
    options = {"region": ACROSS, "parent": OCEAN, "out": tmp_path}
    run(**options, years=55 / 52, map_every=1).close()
    with pytest.raises(kp.InputError, match="parent's"):
        run(**options | {"parent": RandomOcean(temperature=1.0, u=0.1)}, resume=True)
    with run(**options, resume=True) as resumed:
        xr.testing.assert_equal(resumed, nested)


def test_a_regional_forcing_in_uniform_flow_has_the_exact_flux_and_deaths():
    flow = dict.fromkeys(["u", "u_deep", "u_ice"], 0.3) | dict.fromkeys(["v", "v_deep", "v_ice"], 0)
    ring = forcing_dataset(spacing=5, time=None)
    ring = ring.assign({name: 0 * ring.u + speed for name, speed in flow.items()})
    part = kp.load_forcing(ring.sel(longitude=slice(0, 40), latitude=slice(-70, -55)))
    # With no effect of habitat and one mortality, every cell keeps the same share each week.
    parameters = SHORT_LIFE.replace(
        habitat_slope=0,
        mortality_intercept=0.5,
        mortality_quadratic=0,
        mortality_linear=0,
        recruitment_rate=0,
    )
    found = kp.simulate(
        part, parameters, years=8 / 52, region=(0, 40, -70, -55), parent=kp.load_forcing(ring)
    )
    density = found.postlarval_density[-1]
    assert np.ptp(density.values) < 0.01 * density.mean()  # walls would empty its west

    p, before = parameters, found.total_number.sum("stage").values[:-1]
    swept = 0.3 * SECONDS_PER_STEP * EARTH_RADIUS * np.radians(15) / float(found.cell_area.sum())
    for name, edge in (("inflow_number", "west"), ("outflow_number", "east")):
        flux = found[name].sum("stage")[1:]
        np.testing.assert_allclose(flux.sel(edge=edge), swept * before, rtol=1e-2)
        assert (flux.drop_sel(edge=edge) < 1e-4 * flux.sel(edge=edge)).all()
    hazard = -p.mortality_scale * np.log(1 - p.mortality_intercept) / 52
    dying = -np.expm1(-hazard * (1 + np.exp(-p.habitat_offset)))
    np.testing.assert_allclose(found.natural_deaths[1:], dying * before, rtol=1e-3)


def test_the_command_warns_of_walls_and_its_remedy_runs_and_resumes(cli, tmp_path):
    file, out = tmp_path / "ross.nc", tmp_path / "run"
    kp.build_forcing(file, resolution=5, region=[160, -160, -75, -60])
    short = ("--forcing", file, "--years", 0.1)
    status, _, said = cli("run", *short, "--quiet", "--out", tmp_path / "walled")
    assert status == 0 and said.count("no krill flow in") == 1
    remedy = next(word for word in said.split() if word.startswith("--region="))

    status, _, said = cli("run", *short, remedy, "--parent-resolution", 10, "--out", out)
    assert status == 0 and "at 10° on the bundled climatology" in said and "edges" not in said
    assert cli("run", "--resume", "--years", 0.2, "--out", out)[0] == 0
    with kp.open_run(out) as found:
        assert found.krill_adults.shape[1:] == (3, 8) and found.sizes["step_time"] == 10
        flux = kp.flux_table(found, kp.STAGES)
        assert list(flux.index.unique("month")) == [1, 2, 3]
        assert flux.inflow.sum() == pytest.approx(float(found.inflow_biomass.sum()))
        assert flux.inflow.sum() > 0 and imbalance(found) < 1e-5
    weekly = pd.read_csv(out / "flux_by_week.csv")
    assert weekly.inflow.sum() == pytest.approx(flux.inflow.sum(), rel=1e-4)
    page = (out / "report.html").read_text()
    assert "Flux through the edges" in page and "nothing crosses" not in page
