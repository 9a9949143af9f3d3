"""Files as released versions wrote them. Later releases must open them: never regenerate these."""

import json
import shutil
import tomllib

import netCDF4
import numpy as np
import pytest
import xarray as xr
from promises.stored import V1, V2
from small_model import SHORT_LIFE, RandomOcean

from krillpodym_jax import (
    Parameters,
    load_forcing,
    load_parameters,
    open_cycles,
    open_run,
    simulate,
    write_sources,
)
from krillpodym_jax.simulation.experiment import read_experiment


def test_parameter_and_experiment_files():
    assert load_parameters(V1 / "parameters.toml") == Parameters(ice_weight=0.5)
    experiment = read_experiment(V1 / "run" / "run.toml")
    assert (experiment.settings["years"], experiment.settings["map_every"]) == (0.25, 13)
    assert Parameters(**experiment.parameters) == SHORT_LIFE


def test_a_forcing_file():
    forcing = load_forcing(V1 / "forcing.nc")
    assert (forcing.grid.n_cells, forcing.end_step) == (27, None)
    assert forcing.fields(62, ["temperature"])["temperature"].mean() == pytest.approx(5.587359)


def test_output():
    with open_run(V1 / "run") as run:
        assert run.total_biomass.sel(stage="adults")[-1] == pytest.approx(4.08301150e7)
        assert run.postlarval_density.max() == pytest.approx(27627.943)


@pytest.mark.slow
def test_a_restart_goes_on_as_an_unbroken_run_would(tmp_path):
    folder = shutil.copytree(V1 / "run", tmp_path / "run")
    unbroken = simulate(RandomOcean(), SHORT_LIFE, years=0.5)
    with simulate(RandomOcean(), SHORT_LIFE, years=0.5, out=folder, resume=True) as resumed:
        np.testing.assert_allclose(resumed.total_biomass, unbroken.total_biomass, rtol=1e-4)


@pytest.mark.parametrize(
    ("path", "opener"),
    [
        ("run/krill.nc", open_run),
        ("bundled/krill.nc", open_run),
        ("fished/krill.nc", open_run),
        ("cycles/cycles.nc", open_cycles),
        *((path, open_run) for path in sorted(V2.glob("*/krill.nc"))),
    ],
)
def test_output_opens_with_every_value_and_attribute(path, opener):
    with netCDF4.Dataset(V1 / path) as raw, opener((V1 / path).parent) as opened:
        assert set(raw.ncattrs()) <= set(opened.attrs)
        for name, variable in raw.variables.items():
            label = name.removesuffix("_name")  # labels open as their dimension's index
            if label != name:
                assert opened[label].values.tolist() == variable[:].tolist()
            elif name.endswith("time"):
                assert opened[name].shape == variable.shape
            else:
                np.testing.assert_array_equal(opened[name], np.ma.filled(variable[:], np.nan), name)


@pytest.mark.parametrize("path", ["experiment.toml", "bundled/run.toml", "fished/run.toml"])
def test_an_experiment_keeps_all_that_its_file_says(path):
    raw, experiment = tomllib.loads((V1 / path).read_text()), read_experiment(V1 / path)
    tables = {name: raw.pop(name, {}) for name in ("forcing", "parameters", "fishing")}
    for table, values in (tables | {"settings": raw}).items():
        for name in values.keys() - {"format_version", "parameter_file", "source", "catch"}:
            assert getattr(experiment, table)[name] == values[name]


def test_fitted_parameters():
    fitted = load_parameters(V1 / "fit" / "parameters.toml")
    result = json.loads((V1 / "fit" / "calibration.json").read_text())
    assert fitted.age_classes == 56
    for name, estimate in result["estimates"].items():
        assert getattr(fitted, name) == pytest.approx(estimate["value"])


@pytest.mark.slow
def test_stored_sources_can_be_written_up_again(tmp_path):
    stored = xr.load_dataset(V1 / "sources" / "sources.nc")
    assert write_sources(stored, tmp_path).stat().st_size
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "sources.nc"), stored)
