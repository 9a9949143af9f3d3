"""One command at a time writes in a folder, and leaves all of its results or none."""

import errno
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from krillpodym_jax import InputError, RunError
from krillpodym_jax.results.writing import claim_files, claim_folder, whole_file, whole_folder

NAMES = ("a.csv", "b.csv", "page.html")
HOLDER = """
import sys
from krillpodym_jax.results.writing import whole_folder
with whole_folder(sys.argv[1], ["a.csv", "b.csv"], True) as files:
    files[1].write_text("half")
    print(flush=True)
    input()
"""


def content(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


def write(folder, text, count=3, overwrite=True):
    with whole_folder(folder, NAMES, overwrite) as files:
        for file in files[:count]:
            file.write_text(text)


def elsewhere(function, *arguments):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function, *arguments).result()


def test_old_results_go_and_other_files_stay(tmp_path):
    (tmp_path / "notes.csv").write_text("mine")
    write(tmp_path, "old", overwrite=False)
    with pytest.raises(InputError, match="--overwrite"):
        write(tmp_path, "new", overwrite=False)
    write(tmp_path, "new", count=1)
    assert content(tmp_path) == {"a.csv": "new", "notes.csv": "mine"}


@pytest.mark.parametrize(
    "error", [OSError(errno.ENOSPC, "No space left on device"), RuntimeError("NetCDF: HDF error")]
)
def test_a_full_disk_leaves_the_old_results_whole(tmp_path, error):
    write(tmp_path, "old")
    with (
        pytest.raises(RunError, match="Free some space"),
        whole_folder(tmp_path, NAMES, True) as files,
    ):
        with whole_file(files[0]) as scratch:
            scratch.write_text("new")
        raise error
    assert content(tmp_path) == dict.fromkeys(NAMES, "old")


def test_the_lock_holds_off_another_process_and_dies_with_its_own(tmp_path):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLDER, tmp_path], **pipes) as holder:
        holder.stdout.readline()
        with pytest.raises(InputError, match="in use"):
            write(tmp_path, "second")
        holder.kill()
    write(tmp_path, "third", count=1)
    assert content(tmp_path) == {"a.csv": "third"}


def test_the_lock_holds_off_another_thread_under_any_name(tmp_path):
    with claim_folder(tmp_path / "out", NAMES, False):
        with pytest.raises(InputError, match="in use"):
            elsewhere(write, tmp_path / "out" / ".." / "out", "theirs")
        write(tmp_path / "out", "mine")
    assert content(tmp_path / "out") == dict.fromkeys(NAMES, "mine")


def test_single_files_are_locked_one_by_one(tmp_path):
    def write_one(name):
        with whole_file(tmp_path / name) as scratch:
            scratch.write_text("theirs")

    with claim_files(tmp_path / "a.csv", overwrite=False):
        elsewhere(write_one, "b.csv")
        with pytest.raises(InputError, match="in use"):
            elsewhere(write_one, "a.csv")
    assert content(tmp_path) == {"b.csv": "theirs"}


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK])
def test_a_file_system_with_no_locks_is_named_and_used(tmp_path, monkeypatch, number):
    def refuse(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    with pytest.warns(UserWarning, match="cannot lock") as told:
        write(tmp_path, "new")
    assert len(told) == 1
    assert content(tmp_path) == dict.fromkeys(NAMES, "new")


def test_work_that_fails_leaves_no_new_folder(tmp_path):
    with pytest.raises(KeyError), claim_folder(tmp_path / "runs" / "first", NAMES, False):
        raise KeyError
    assert not list(tmp_path.iterdir())


def test_a_file_or_a_folder_in_the_way_is_named(tmp_path):
    (tmp_path / "file").write_text("mine")
    (tmp_path / "b.csv").mkdir()
    for folder, message in [("file", "is a file"), ("file/in", "is a file"), ("", "is a folder")]:
        with pytest.raises(InputError, match=message):
            write(tmp_path / folder, "new")


def test_released_scripts_find_the_names_where_they_were():
    from krillpodym_jax import _files
    from krillpodym_jax.results import writing

    assert _files.whole_file is writing.whole_file
    assert _files.refuse_overwrite is writing.refuse_overwrite
