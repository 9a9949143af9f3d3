"""Our NetCDF files, as NCO and CDO read them, and replaced under the rule of Windows."""

import copy
import pickle
import shutil
import subprocess
from pathlib import Path

import netCDF4
import numpy as np
import psutil
import pytest
import xarray as xr
from promises.stored import V1
from small_model import SHORT_LIFE, RandomOcean

import krillpodym_jax as kp
from krillpodym_jax._errors import RunError
from krillpodym_jax._netcdf import write_netcdf
from krillpodym_jax.cycles.simulate import write_cycles

PLACE = ("latitude", "longitude")


def simulate(out, years=0.25, **options):
    return kp.simulate(RandomOcean(), SHORT_LIFE, years=years, out=out, **options)


@pytest.fixture(autouse=True)
def no_pages(monkeypatch):
    monkeypatch.setattr("krillpodym_jax.run.results.write_run_report", lambda *_, **__: None)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("files")


@pytest.fixture
def krill(folder):
    if not (folder / "krill.nc").exists():
        simulate(folder, classes=[1, 40]).close()
    return folder / "krill.nc"


@pytest.fixture
def sources(tmp_path):
    write_netcdf(xr.load_dataset(V1 / "sources" / "sources.nc"), tmp_path / "sources.nc")
    return tmp_path / "sources.nc"


@pytest.fixture
def cycles(tmp_path):
    write_cycles(kp.open_cycles(V1 / "cycles"), tmp_path / "cycles.nc")
    return tmp_path / "cycles.nc"


@pytest.fixture
def tool(tmp_path):
    def run(command, path):
        if not shutil.which(command.split()[0]):
            pytest.skip(f"needs {command.split()[0]}")
        out = tmp_path / "out.nc"
        done = subprocess.run([*command.split(), path, out], capture_output=True, text=True)
        assert done.returncode == 0 and "skipped" not in done.stderr, done.stderr
        return (xr.load_dataset(file, decode_times=False) for file in (out, path))

    return run


def assert_means_agree(got, wanted):
    names = [name for name, x in wanted.items() if name not in ("ocean_mask", "cell_area")]
    assert names
    for name in names:
        np.testing.assert_allclose(got[name].squeeze(), wanted[name].squeeze(), 2e-5, err_msg=name)


@pytest.mark.parametrize("file", ["krill", "sources"])
def test_nco_averages_over_the_sea_alone(file, tool, request):
    path = request.getfixturevalue(file)
    got, whole = tool("ncwa -O -a latitude,longitude -w cell_area", path)
    maps = whole[[name for name, x in whole.items() if "latitude" in x.dims]]
    assert any(x.isnull().any() for x in maps.values())
    assert_means_agree(got, maps.weighted(whole.cell_area).mean(PLACE))
    got, whole = tool("ncwa -O", path)
    assert_means_agree(got, whole.mean())


@pytest.mark.parametrize("command", ["ncra -O", "ncwa -O -a time", "cdo timmean"])
@pytest.mark.parametrize("file", ["krill", "cycles"])
def test_means_over_time(file, command, tool, request):
    got, whole = tool(command, request.getfixturevalue(file))
    assert_means_agree(got, whole[[n for n, x in whole.items() if "time" in x.dims]].mean("time"))


@pytest.mark.parametrize(
    ("file", "name"), [("krill", "postlarval_density"), ("sources", "postlarval_biomass")]
)
def test_cdo_regrids_and_averages_the_whole_file(file, name, tool, request):
    path = request.getfixturevalue(file)
    got, whole = tool("cdo remapcon,r36x18", path)
    assert 0 < got[name].max() <= whole[name].max() * 1.0001
    got, whole = tool("cdo fldmean", path)
    wanted = whole[name].weighted(whole.cell_area).mean(PLACE)
    np.testing.assert_allclose(got[name].squeeze(), wanted, rtol=0.01)


def test_labels_are_read_as_in_the_release(krill, sources):
    with netCDF4.Dataset(krill) as file:
        assert file["stage_name"][-1] == "adults" and file["krill_adults"][:].mask.any()
    stored = xr.load_dataset(V1 / "sources" / "sources.nc")
    xr.testing.assert_equal(xr.load_dataset(sources), stored)
    with xr.open_dataset(sources) as file:
        assert file.present_biomass.sel(present_region="48.3") > 0


@pytest.fixture
def windows(monkeypatch):
    """A file that this process has open can be neither replaced nor deleted."""

    def guard(name, victim):
        original = getattr(Path, name)

        def guarded(*paths, **options):
            if str(paths[victim]) in [file.path for file in psutil.Process().open_files()]:
                raise PermissionError(13, "Access is denied")
            return original(*paths, **options)

        monkeypatch.setattr(Path, name, guarded)

    guard("replace", 1)
    guard("unlink", 0)


@pytest.mark.parametrize("how", ["resume", "overwrite"])
def test_a_run_that_is_still_in_use_is_replaced_and_stays_readable(how, windows, krill, tmp_path):
    first = simulate(tmp_path)
    views = [first.isel(time=-1), copy.deepcopy(first), pickle.loads(pickle.dumps(first))]
    for view in views[1:]:
        view.krill_juveniles.load()
    second = simulate(tmp_path, 0.5, **{how: True})
    assert second.sizes["step_time"] == 26
    wanted = xr.load_dataset(krill).postlarval_density[-1]
    for view in (views[0], *(run.isel(time=-1) for run in (first, *views[1:]))):
        np.testing.assert_array_equal(view.postlarval_density, wanted)


@pytest.mark.parametrize("how", ["resume", "overwrite"])
def test_a_file_that_another_has_open_is_named_and_the_advice_works(how, windows, tmp_path):
    simulate(tmp_path).close()
    with (tmp_path / "krill.nc").open("rb"), pytest.raises(RunError, match="open elsewhere"):
        simulate(tmp_path, 0.5, **{how: True})
    assert (tmp_path / "restart.npz").exists()
    with simulate(tmp_path, 0.5, **{how: True}) as run:
        assert run.sizes["step_time"] == 26
