"""Food competition with transport, and the lengths sampled from runs of either biology."""

import jax.numpy as jnp
import numpy as np
import pytest
from polygon_files import box, write_shapefile
from scipy.special import expit
from scipy.stats import norm
from small_model import SHORT_LIFE, RandomOcean

import krillpodym_jax as kp
from krillpodym_jax.cycles.simulate import summers
from krillpodym_jax.model.differentiable import Result
from krillpodym_jax.run.files.restart import read_restart

STILL = dict.fromkeys(["u", "v", "u_deep", "v_deep", "u_ice", "v_ice"], 0.0)
PALMER = {"chlorophyll": 0.57, "ice_fraction": 0.6, "temperature": 0.0}


@pytest.fixture(scope="module")
def uniform(tmp_path_factory):
    folder = tmp_path_factory.mktemp("uniform")
    return folder, kp.simulate_cycles(forcing=RandomOcean(**STILL, **PALMER), years=7, out=folder)


@pytest.mark.slow
def test_still_uniform_water_is_the_one_cell_run_everywhere(uniform, century, tmp_path):
    run, cell = kp.open_cycles(uniform[0]), summers(century).isel(year=slice(7))
    sea = run.ocean_mask.values == 1
    for name in ("postlarval_biomass", "postlarval_density", "phytoplankton"):
        np.testing.assert_allclose(run[name].values[:, sea] / cell[name].values[:, None], 1, 2e-3)
        assert np.isnan(run[name].values[:, ~sea]).all()
    expected = kp.sample_lengths(century, year=8)
    np.testing.assert_allclose(kp.sample_lengths(uniform[0], region="48"), expected, atol=1e-4)
    zone = write_shapefile(tmp_path / "zone", [box(-60, -20, -70, -55)])
    np.testing.assert_allclose(kp.sample_lengths(uniform[0], region=zone), expected, atol=1e-4)
    page = (uniform[0] / "cycles.html").read_text("utf-8")
    assert "extension" in page and f"{RandomOcean().grid.dlat:.3g}° cells mix" in page


@pytest.mark.slow
def test_a_grids_period_is_that_of_the_yearly_means():
    # Under the first reading, 1 January alone gives twice this period.
    p = kp.CycleParameters(ice_algae_width=1, hatchability=1, maintenance_by_stage=1, substeps=2)
    cell = kp.simulate_cycles(p, years=25)
    run = kp.simulate_cycles(p, forcing=RandomOcean(**STILL, **PALMER), years=25)
    periods = run.cycle_period.values[run.ocean_mask.values == 1]
    np.testing.assert_allclose(periods, float(cell.cycle_period), atol=0.05)
    assert periods.max() < 3


@pytest.mark.slow
def test_currents_carry_numbers_and_biomass_and_warm_water_kills():
    # Unfed krill only shrink and die, at the same rate everywhere.
    p = kp.CycleParameters(ingestion_max=0, larval_maintenance=0.003, starvation_mortality=0)
    ocean = RandomOcean(temperature=6.0)
    run = kp.simulate_cycles(p.replace(warm_mortality=1), forcing=ocean, years=1).isel(time=0)
    biomass, number = (
        ocean.grid.to_cells(run[name].values)
        for name in ("postlarval_biomass", "postlarval_density")
    )
    assert biomass.max() > 3 * biomass.mean()
    assert np.average(biomass, weights=ocean.grid.area) == pytest.approx(10 * np.exp(-2.595), 1e-3)
    there = number > 1e-8
    np.testing.assert_allclose(biomass[there] / number[there], 115.3 * np.exp(-1.095), rtol=2e-3)


def test_the_reference_chlorophyll_is_the_climatologys_off_the_peninsula():
    forcing = kp.load_forcing(resolution=1)
    grid = forcing.grid
    palmer = (abs(grid.cell_latitude + 66) < 2) & (abs(grid.cell_longitude + 68) < 4)
    year = [forcing.fields(step, ["chlorophyll"])["chlorophyll"][palmer] for step in range(52)]
    assert np.mean(year) == pytest.approx(kp.CycleParameters().reference_chlorophyll, rel=0.05)


def test_capacities_follow_chlorophyll_and_ice():
    biology = kp.FoodCompetition(kp.CycleParameters())
    ocean = {"chlorophyll": [0.285, 1.14], "ice": [0.1, 0.9], "temperature": [5.0, 5.1]}
    ocean = {name: jnp.array(x) for name, x in ocean.items()}
    capacity, mortality = biology.conditions(ocean, jnp.array(0))
    np.testing.assert_allclose([*capacity, mortality], [[60, 240], [10, 50], [0, 5]], rtol=1e-6)


@pytest.mark.slow
def test_every_form_of_a_run_gives_the_same_lengths(tmp_path, cli):
    ocean = RandomOcean(temperature=1.0)
    run = kp.simulate(ocean, SHORT_LIFE, years=0.5, classes=range(13, 41), out=tmp_path).load()
    end, grid, lengths = run.isel(time=-1), ocean.grid, np.arange(1, 81)
    counts = grid.to_cells(end.class_density.values)
    cell = int(counts.sum(axis=0).argmax())
    place = float(grid.cell_latitude[cell]), float(grid.cell_longitude[cell])
    area = kp.ccamlr_regions(grid).share("48") * grid.area
    spread = norm.pdf(lengths[:, None], run.class_length.values, 3)
    predator = kp.LengthParameters(selection_length=20)
    for where, weights in (({"at": place}, counts[:, cell]), ({"region": "48"}, counts @ area)):
        expected = spread @ weights * expit(lengths - 20)
        # Without its classes, the run is read from its restart file.
        for form in (run, tmp_path, run.drop_vars("class_density")):
            found = kp.sample_lengths(form, predator, **where)
            np.testing.assert_allclose(found, expected / expected.sum(), atol=2e-4)

    result = Result(kp.Krillpodym(SHORT_LIFE), read_restart(tmp_path).state, None)
    found = kp.sample_lengths(result, predator, region="48", grid=grid)
    np.testing.assert_allclose(found, expected / expected.sum(), atol=2e-4)
    status, out, _ = cli("lengths", "--run", tmp_path, "--at", *place, "--net")
    assert status == 0 and out.startswith("length_mm,proportion\n1,")
    with pytest.raises(kp.InputError, match=r"classes=range\(13, 41\)"):
        kp.sample_lengths(run.drop_vars("class_density"), month=3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"at": (60, -60)}, "latitude first"),
        ({"at": (-60, np.nan)}, "latitude first"),
        ({"at": (-60, -60), "region": "48"}, "not both"),
        ({"region": "49"}, "Unknown region"),
        ({"year": 4}, "not kept its age classes"),
        ({"year": 40}, "no output near"),
    ],
)
@pytest.mark.slow
def test_what_a_run_cannot_give_is_refused(uniform, options, message):
    with pytest.raises(kp.InputError, match=message):
        kp.sample_lengths(uniform[1], **options)
