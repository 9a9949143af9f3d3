"""However a run is cut short, resuming it ends with the same bits."""

import errno
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from small_model import SHORT_LIFE, RandomOcean

from krillpodym_jax import InputError, RunError, open_run, simulate
from krillpodym_jax._errors import Interrupted
from krillpodym_jax.model import memory
from krillpodym_jax.run import results, run, totals
from krillpodym_jax.run.files.folder import RunFolder
from krillpodym_jax.run.files.restart import read_restart, write_restart

SETTINGS = {"years": 2, "map_years": 2, "map_every": 13, "habitats": True, "classes": [2, 40]}


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    monkeypatch.setattr(results, "write_run_report", lambda *_: None)


@pytest.fixture(scope="module")
def unbroken():
    return simulate(RandomOcean(), SHORT_LIFE, **SETTINGS)


def finish(folder, **changes):
    with simulate(RandomOcean(), SHORT_LIFE, out=folder, **SETTINGS | changes) as result:
        return result.load()


def assert_same(result, unbroken):
    for variable in result.variables.values():
        variable.attrs.pop("cell_measures", None)
    xr.testing.assert_identical(result, unbroken)


def at_step(patch, step, action):
    add_rows = totals.Totals.add_rows

    def recording(self, steppers, rows):
        if steppers["krill"].step == 52 + step:
            action()
        return add_rows(self, steppers, rows)

    patch.setattr(totals.Totals, "add_rows", recording)


@pytest.mark.parametrize("number, step", [(signal.SIGINT, 25), (signal.SIGTERM, 77)])
def test_a_signal_saves_the_step_in_hand(tmp_path, unbroken, monkeypatch, number, step):
    handler = signal.getsignal(number)
    with monkeypatch.context() as patch, pytest.raises(Interrupted, match="--resume"):
        at_step(patch, step, lambda: signal.raise_signal(number))
        finish(tmp_path)
    assert signal.getsignal(number) == handler
    assert read_restart(tmp_path).state.step == 53 + step
    assert not (tmp_path / "krill.nc").exists()
    assert_same(finish(tmp_path, resume=True), unbroken)


@pytest.mark.parametrize("victim", ["restart.npz", "130.npz", "krill.nc"])
def test_a_full_disk_leaves_only_whole_files(tmp_path, unbroken, monkeypatch, victim):
    monkeypatch.setattr(run, "RESTART_SECONDS", 0)
    monkeypatch.setattr(run, "_RUNNING_PER_WRITING", 1)
    opened, full = Path.open, []

    def failing(path, *arguments, **options):
        if full and path.name == f".{victim}.partial":
            os.close(os.open(path, os.O_CREAT))
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return opened(path, *arguments, **options)

    with monkeypatch.context() as patch, pytest.raises(RunError, match=r"No space left.*--resume"):
        patch.setattr(Path, "open", failing)
        at_step(patch, 60, lambda: full.append(True))
        finish(tmp_path)
    assert not list(tmp_path.rglob("*.partial")) and not (tmp_path / "krill.nc").exists()
    assert read_restart(tmp_path).state.step > 52
    assert_same(finish(tmp_path, resume=True), unbroken)


def test_a_finished_run_can_be_extended_or_finished_again(tmp_path, unbroken):
    finish(tmp_path, years=0.75)
    assert_same(finish(tmp_path, resume=True), unbroken)
    assert_same(finish(tmp_path, resume=True), unbroken)
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        "biomass_by_week.csv",
        "budget_by_season.csv",
        "krill.nc",
        "restart.npz",
        "run.toml",
        "summary_by_season.csv",
    ]


@pytest.mark.slow
@pytest.mark.parametrize("earlier", [{"years": 1.4}, {"map_years": 0.25}])
def test_maps_that_were_not_kept_are_made_again(tmp_path, unbroken, earlier):
    finish(tmp_path, **earlier)
    assert_same(finish(tmp_path, resume=True), unbroken)


def test_maps_that_disagree_with_the_saved_totals_are_named(tmp_path):
    finish(tmp_path, years=0.4)
    saved = read_restart(tmp_path)
    saved.series["total_biomass"] *= 1.1
    write_restart(tmp_path / "restart.npz", saved)
    with pytest.warns(UserWarning, match="made again"):
        finish(tmp_path, resume=True, years=0.5)


@pytest.mark.slow
def test_an_extension_that_stops_leaves_the_earlier_results(tmp_path, unbroken, monkeypatch):
    finish(tmp_path, years=0.5)
    names = ("krill.nc", "run.toml", "biomass_by_week.csv")
    before = [(tmp_path / name).read_bytes() for name in names]
    with monkeypatch.context() as patch, pytest.raises(Interrupted, match="the earlier run's"):
        at_step(patch, 70, lambda: signal.raise_signal(signal.SIGINT))
        finish(tmp_path, resume=True)
    assert [(tmp_path / name).read_bytes() for name in names] == before
    assert "years = 2" in RunFolder(tmp_path).settings_to_resume().read_text()
    shutil.rmtree(tmp_path / ".maps")  # as a copy that passes over hidden files would
    assert_same(finish(tmp_path, resume=True), unbroken)
    assert "years = 2" in (tmp_path / "run.toml").read_text()


@pytest.mark.parametrize("how", ["resume", "overwrite"])
def test_old_tables_go_and_old_comparisons_are_named(tmp_path, how):
    finish(tmp_path, years=0.25)
    for name in ("biomass_intervals.csv", "compare-2.html", "notes.csv"):
        (tmp_path / name).write_text("old")
    with pytest.warns(UserWarning, match=r"still holds compare-2\.html,"):
        finish(tmp_path, years=0.5, **{how: True})
    old = {path.name for path in tmp_path.iterdir() if path.read_bytes() == b"old"}
    assert old == {"compare-2.html", "notes.csv"}


@pytest.mark.slow
def test_a_killed_process_resumes_from_its_folder_alone(tmp_path, cli):
    options = ["--resolution", "10", "--years", "6", "--quiet"]
    options += [f"--set={name}={value}" for name, value in SHORT_LIFE.to_dict().items()]
    program = "from krillpodym_jax.run import run; run.RESTART_SECONDS = 0\n"
    program += "from krillpodym_jax.cli import main; main()"
    folder = tmp_path / "killed"
    with subprocess.Popen([sys.executable, "-c", program, "run", *options, "--out", folder]) as job:
        while job.poll() is None and not (folder / "restart.npz").exists():
            time.sleep(0.005)
        job.kill()
    assert 52 < read_restart(folder).state.step < 7 * 52
    assert cli("run", "--resume", "--out", folder)[0] == 0
    assert cli("run", *options, "--out", tmp_path / "whole")[0] == 0
    with open_run(folder) as resumed, open_run(tmp_path / "whole") as whole:
        xr.testing.assert_identical(resumed, whole)


def test_a_state_that_is_not_finite_is_placed_dated_and_not_saved(tmp_path):
    ocean = RandomOcean()
    (cell,) = np.flatnonzero((ocean.grid.cell_latitude == -65) & (ocean.grid.cell_longitude == -45))
    ocean.data["primary_production"][30, cell] = np.nan
    with pytest.raises(RunError, match=r"30 July of year 1, at 65\.00°S, 45\.00°W"):
        simulate(ocean, SHORT_LIFE, years=2, out=tmp_path)
    state = read_restart(tmp_path).state
    assert state.step == 52 + 30
    assert all(np.isfinite(cohorts.amounts["numbers"]).all() for cohorts in state.cohorts)


def test_nothing_is_replaced_or_mixed_up_unasked(tmp_path):
    finish(tmp_path, years=0.25)
    files = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for changes, message in [
        ({}, "already holds"),
        ({"resume": True, "years": 0.1}, "past this run's end"),
        ({"resume": True, "scheme": "upwind"}, "scheme was remap"),
        ({"overwrite": True, "classes": [41]}, "from 1 to 40"),
    ]:
        with pytest.raises(InputError, match=message):
            finish(tmp_path, **changes)
    with pytest.raises(InputError, match=r"ice_weight was 0\.25, and is now 0\.5"):
        simulate(RandomOcean(), SHORT_LIFE.replace(ice_weight=0.5), out=tmp_path, resume=True)
    with pytest.raises(InputError, match="forcing was"):
        simulate(RandomOcean(micronekton=0), SHORT_LIFE, out=tmp_path, resume=True, **SETTINGS)
    assert files == {path: path.read_bytes() for path in tmp_path.iterdir()}

    whole = files[tmp_path / "restart.npz"]
    flipped = whole[:5000] + bytes([whole[5000] ^ 1]) + whole[5001:]
    for damaged in (b"", whole[:-100], flipped):
        (tmp_path / "restart.npz").write_bytes(damaged)
        with pytest.raises(InputError, match="not a whole restart"):
            finish(tmp_path, resume=True)


def test_a_run_too_large_is_refused_and_one_that_just_fits_keeps_no_weeks(
    tmp_path, unbroken, monkeypatch
):
    monkeypatch.setattr(memory, "available_bytes", lambda: 1e5)
    with pytest.raises(InputError, match="GB of memory"):
        finish(tmp_path / "run")
    assert not (tmp_path / "run").exists()
    monkeypatch.setattr(run, "weeks_that_fit", lambda *_: 3)
    assert_same(finish(tmp_path / "run"), unbroken)
