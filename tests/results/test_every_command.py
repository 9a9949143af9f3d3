"""Every command respects a lock, explains a full disk, and writes NetCDF that names its rules."""

import errno
import os
import shutil
import threading
from contextlib import contextmanager

import netCDF4
import pytest
from promises.stored import V1
from small_model import SHORT_LIFE

import krillpodym_jax as kp
from krillpodym_jax.results.lock import locked

pytestmark = pytest.mark.slow

SMALL = "--resolution 20 --parameters short.toml --years 1"
# Each command, and the folder or file that it writes.
COMMANDS = {
    f"run {SMALL} --out out": "out",
    "diff run run-2 --out out": "out",
    "compare run --krillbase hauls.csv --min-hauls 1 --out out": "out/compare.html",
    "cycles --years 3 --set age_classes=110 --out out": "out",
    "lengths --plot out/a.png --out out/a.csv": "out/a.csv",
    "catch-limit --set trials=100 --out out": "out",
    "overlap --table units.csv --out out": "out",
    "forcing build --resolution 20 --field temperature=1 --out out/a.nc": "out/a.nc",
    "export run --out out": "out",
}
LONG = ["calibrate --krillbase hauls.csv --out out", f"sources --region 48 {SMALL} --out out"]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    kp.save_parameters(SHORT_LIFE, "short.toml")
    shutil.copy(V1 / "made_up_hauls.csv", "hauls.csv")
    units = "unit,month,area,krill,cpf,pelagic,juveniles\nA,1,100,50,1,1,0.2\n"
    (tmp_path / "units.csv").write_text(units)
    for name in ("run", "run-2"):
        shutil.copytree(V1 / "bundled", name)
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "notes.txt").write_text("mine")
    return tmp_path / "out"


@contextmanager
def held_by_another(path):
    is_held, is_done = threading.Event(), threading.Event()

    def hold():
        with locked(path, is_folder=path.is_dir()):
            is_held.set()
            is_done.wait()

    (holder := threading.Thread(target=hold)).start()
    assert is_held.wait(60)
    try:
        yield
    finally:
        is_done.set()
        holder.join()


def content(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("command", [*COMMANDS, *LONG])
def test_a_place_in_use_is_refused(cli, folder, command):
    with held_by_another(folder.parent / COMMANDS.get(command, "out")):
        status, _, error = cli(*command.split(), "--overwrite")
    assert status == 2 and "is in use" in error
    assert content(folder) == {"notes.txt": b"mine"}


@pytest.mark.parametrize("command", COMMANDS)
def test_a_full_disk_is_explained_and_mixes_nothing(cli, folder, command, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    status, _, error = cli(*command.split())
    assert status == 0, error
    before = content(folder)
    assert not [name for name in before if name.startswith(".")]
    for path in folder.glob("*.nc"):
        with netCDF4.Dataset(path) as file:
            assert file.Conventions.startswith("CF-1.") and file.title and file.history

    monkeypatch.setattr(os, "fsync", full)
    status, _, error = cli(*command.split(), "--overwrite")
    assert status == 1 and "No space left on device" in error and "Free some space" in error
    # A run makes room before it starts.
    assert content(folder) == ({"notes.txt": b"mine"} if command.startswith("run") else before)
