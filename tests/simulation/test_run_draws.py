import threading

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from small_model import SHORT_LIFE, RandomOcean
from typer.testing import CliRunner

import krillpodym_jax as kp
from krillpodym_jax.cli.app import app
from krillpodym_jax.run import populations
from krillpodym_jax.simulation import draws as module
from krillpodym_jax.solve.equilibrium import settling
from krillpodym_jax.transport.schemes import RemapScheme

DRAWS = {"mortality_scale": [0.8, 1.3, 1.1], "ice_weight": [0.2, 0.9, 0.5]}
FITTED = SHORT_LIFE.replace(draws=DRAWS)


def test_a_set_without_draws_is_refused_before_anything_is_written(tmp_path):
    with pytest.raises(kp.InputError, match="no draws"):
        kp.simulate(RandomOcean(), SHORT_LIFE, years=1, draws=2, out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_too_many_draws_to_hold_are_refused(monkeypatch):
    monkeypatch.setattr(module, "MAX_BYTES", 60_000)
    with pytest.raises(kp.InputError, match="Ask for 2 or fewer"):
        kp.simulate(RandomOcean(), FITTED, years=1, draws=3)


@pytest.mark.slow
def test_each_draw_is_the_fished_run_with_its_values():
    options = {"years": 1, "fishing": {"mortality": 0.5, "selection_length": 5}}
    run = kp.simulate(RandomOcean(), FITTED, draws=3, **options)
    totals, missing, maps = [], [], []
    for n, (scale, ice) in enumerate(zip(*DRAWS.values(), strict=True)):
        values = SHORT_LIFE.replace(mortality_scale=scale, ice_weight=ice)
        alone = kp.simulate(RandomOcean(), values, **options)
        for name in ("region_biomass", "total_catch", "unfished_total_biomass"):
            np.testing.assert_allclose(run[f"draw_{name}"][n], alone[name], rtol=1e-6)
        totals.append(alone.total_biomass.values[:, 3:].sum(1).mean() / 1e6)
        twin = alone.unfished_total_biomass.values[:, 3:].sum(1).mean() / 1e6
        missing.append(100 * (1 - totals[-1] / twin))
        maps.append((alone.krill_juveniles + alone.krill_adults).values.mean(0))
    table = kp.interval_table(run).set_index(["region", "quantity"]).loc["whole grid"]
    for quantity, values in ("biomass", totals), ("depletion", missing):
        found = table.loc[quantity, ["lower", "median", "upper"]].astype(float)
        np.testing.assert_allclose(found, np.percentile(values, [2.5, 50, 97.5]), rtol=1e-4)
    np.testing.assert_allclose(run.postlarval_biomass_upper, np.percentile(maps, 97.5, 0), 1e-5)


@pytest.mark.slow
def test_draws_share_matrices_and_start_from_the_central_equilibrium(monkeypatch):
    heat = np.where(RandomOcean().grid.cell_longitude < -60, 9, 1)  # lethal, but for the last draw
    ocean = RandomOcean(temperature=heat, temperature_deep=heat, ice_fraction=0)
    draws = {"recruitment_saturation": [0.1, 0.3], "lethal_temperature": [5, 12]}
    p, built, warm = SHORT_LIFE, [], []
    operator, settled = RemapScheme.operator, populations.settled_state
    monkeypatch.setattr(
        RemapScheme, "operator", lambda *x, **y: built.append(1) or operator(*x, **y)
    )
    monkeypatch.setattr(
        populations, "settled_state", lambda *x: warm.append(x[-1] is not None) or settled(*x)
    )
    run = kp.simulate(ocean, p.replace(draws=draws), equilibrium=True, draws=2)
    assert warm == [False, True, True]
    with_draws = len(built)
    for n in range(2):
        alone = kp.simulate(ocean, p.replace({k: x[n] for k, x in draws.items()}), equilibrium=True)
        np.testing.assert_allclose(run.draw_total_biomass[n], alone.total_biomass, rtol=5e-4)
    # Once for the central run's habitable cells, and once for all cells.
    assert with_draws == len(built) - with_draws
    monkeypatch.setattr(settling, "_MOST_WARM_SWEEPS", 1)  # a start that fails is given up
    run = kp.simulate(ocean, p.replace(draws=draws), equilibrium=True, draws=2)
    np.testing.assert_allclose(run.draw_total_biomass[1], alone.total_biomass, rtol=1e-6)


@pytest.mark.slow
def test_draws_side_by_side_are_exactly_those_in_turn_and_read_no_forcing(monkeypatch):
    readers, runners, reduced = set(), set(), module._reduced

    class Watched(RandomOcean):
        def fields(self, step, names):
            readers.add(threading.current_thread())
            return super().fields(step, names)

    monkeypatch.setattr(
        module, "_reduced", lambda run: runners.add(threading.current_thread()) or reduced(run)
    )
    p, found = SHORT_LIFE.replace(draws={"mortality_scale": [0.8, 1.3, 1.1, 0.9, 1.2]}), []
    for cores in (1, 3):
        monkeypatch.setattr(module, "workers", lambda cores=cores: cores)
        found.append(kp.simulate(Watched(), p, equilibrium=True, draws=5).draw_total_biomass)
    assert len(runners) > 1 and readers == {threading.current_thread()}
    assert len(np.unique(found[0].sum(found[0].dims[1:]))) == 5
    xr.testing.assert_equal(*found)


@pytest.mark.slow
def test_draws_added_to_a_resumed_equilibrium_are_exactly_those_of_an_unbroken_run(tmp_path):
    p = SHORT_LIFE.replace(draws={"mortality_scale": [0.8]})
    options = {"equilibrium": True, "fishing": {"mortality": 0.5, "selection_length": 5}}
    whole = kp.simulate(RandomOcean(), p, draws=1, **options)
    kp.simulate(RandomOcean(), p, out=tmp_path, **options).close()
    with kp.simulate(RandomOcean(), p, draws=1, out=tmp_path, resume=True, **options) as run:
        assert run.draw_total_biomass.any()
        np.testing.assert_array_equal(run.draw_total_biomass, whole.draw_total_biomass)


@pytest.mark.slow
def test_a_resumed_run_repeats_no_draw(tmp_path, monkeypatch):
    whole = kp.simulate(RandomOcean(), FITTED, years=1, draws=3)
    done, reduced = [], module._reduced

    def counted(run):
        done.append(run)
        if len(done) == 2:
            raise KeyboardInterrupt
        return reduced(run)

    monkeypatch.setattr(module, "_reduced", counted)
    with pytest.raises(KeyboardInterrupt, match="Stopped in draw 2"):
        kp.simulate(RandomOcean(), FITTED, years=1, draws=2, out=tmp_path)
    kp.simulate(RandomOcean(), FITTED, years=1, draws=2, out=tmp_path, resume=True).close()
    with kp.simulate(RandomOcean(), FITTED, years=1, draws=3, out=tmp_path, resume=True) as run:
        xr.testing.assert_allclose(run.draw_region_biomass, whole.draw_region_biomass)
        xr.testing.assert_allclose(run.postlarval_biomass_lower, whole.postlarval_biomass_lower)
    assert len(done) == 4
    table = pd.read_csv(tmp_path / "biomass_intervals.csv")
    pd.testing.assert_frame_equal(table, kp.interval_table(whole), check_dtype=False)
    assert "Median of the draws" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_the_command_sets_a_value_in_every_draw_and_resumes_with_them(tmp_path):
    kp.save_parameters(FITTED, tmp_path / "fit.toml")
    folder = ["run", "--out", str(tmp_path / "run")]
    first = ["--parameters", str(tmp_path / "fit.toml"), "--set", "ice_weight=0.3", "--draws", "2"]
    for options in [*first, "--resolution", "10", "--years", "1"], ["--resume", "--years", "2"]:
        result = CliRunner().invoke(app, folder + options, catch_exceptions=False)
        assert "95% interval" in result.stdout
    with kp.open_run(tmp_path / "run") as run:
        assert run.draw_parameters.to_pandas().to_dict("list") == {"mortality_scale": [0.8, 1.3]}
        assert run.draw_total_biomass.shape == (2, 104, 5)
