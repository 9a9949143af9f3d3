"""Leaving out the cells that are lethal all year changes no result."""

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from small_model import SHORT_LIFE, RandomOcean

from krillpodym_jax import Krillpodym, Parameters, load_forcing, simulate
from krillpodym_jax.run import populations
from krillpodym_jax.run.files.restart import read_restart
from krillpodym_jax.solve.conditions import ConditionsReader, find_habitable
from krillpodym_jax.solve.ocean import OceanReader

YEAR = range(52, 104)


def half_warm():
    """Every other cell is too warm for any stage, but cell 1 is cold for one week."""
    ocean = RandomOcean(ice_fraction=0)
    ocean.data["temperature"][:, 1::2] = ocean.data["temperature_deep"][:, 1::2] = 9
    ocean.data["temperature"][40, 1] = 0
    return ocean


def habitable(ocean, parameters=SHORT_LIFE, steps=YEAR):
    biology = Krillpodym(parameters)
    return find_habitable(ConditionsReader(OceanReader(ocean, biology, steps.start)), steps)


def test_a_cell_is_kept_if_any_krill_can_survive_any_week_there():
    ocean = half_warm()
    kept = set(habitable(ocean).cells[:-1])
    assert 1 in kept and not kept & set(range(3, ocean.grid.n_cells, 2))
    assert kept >= set(np.flatnonzero(ocean.data["temperature"].min(axis=0) < 5))


@pytest.mark.parametrize(
    "change", [{"habitat_slope": 11}, {"recruitment": lambda adults, p: jnp.ones_like(adults)}]
)
def test_all_are_kept_if_warm_water_spares_some_or_breeds_some(change):
    assert habitable(half_warm(), SHORT_LIFE.replace(change)) is None


def test_all_are_kept_if_a_repeated_year_leads_into_other_years():
    ocean = half_warm()
    ocean.repeat_key = lambda step: step % 52 if step < 156 else None
    assert habitable(ocean, steps=range(52, 156)) is not None
    assert habitable(ocean, steps=range(52, 160)) is None


@pytest.mark.slow
def test_scenarios_step_as_many_cells_and_so_share_their_programs():
    oceans = [load_forcing(resolution=1, warming=degrees) for degrees in (0.5, 2)]
    cool, warm = (habitable(ocean, Parameters()).cells for ocean in oceans)
    assert len(cool) == len(warm) < oceans[0].grid.n_cells
    assert set(cool) != set(warm)


@pytest.mark.slow
def test_the_output_and_restart_are_those_of_stepping_every_cell(tmp_path, monkeypatch):
    def mixed():
        ocean = half_warm()
        for name in ("temperature", "temperature_deep"):  # wider than the eddies reach
            ocean.data[name][:, ocean.grid.columns > 20] = 9
        ocean.eddy_diffusivity = 15_000.0
        return ocean

    assert habitable(mixed()) is not None
    options = {"map_every": 1, "classes": [1, 30], "resume": True}
    for years in (0.1, 1):  # the first part has other habitable cells than the whole year
        simulate(mixed(), SHORT_LIFE, years=years, out=tmp_path / "few", **options).close()
    monkeypatch.setattr(populations, "find_habitable", lambda *_: None)
    simulate(mixed(), SHORT_LIFE, years=1, out=tmp_path / "all", **options).close()

    few, every = (xr.load_dataset(tmp_path / name / "krill.nc") for name in ("few", "all"))
    assert every.total_biomass[-1].sum() > 0
    # In the budget, drift into a cell that is left out counts as deaths. test_seasons bounds that.
    same = ~few.term_name.isin(["inflow", "outflow", "net_drift", "deaths"]).values
    xr.testing.assert_allclose(few.isel(term=same), every.isel(term=same), rtol=1e-6, atol=0)
    few, every = (read_restart(tmp_path / name).state for name in ("few", "all"))
    for a, b in zip(few.cohorts, every.cohorts, strict=True):
        np.testing.assert_allclose(a.amounts["numbers"], b.amounts["numbers"], rtol=1e-6)
