"""Building the kernel, keeping it, and saying why there is none."""

import ctypes
import os
import shutil
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

from krillpodym_jax import InputError, _cache
from krillpodym_jax.engine.backends import compilers, library

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no kernel")
needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
opened = library._opened.__wrapped__


@pytest.fixture(autouse=True)
def cache(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("CC", raising=False)
    return tmp_path / "krillpodym-jax"


@pytest.fixture
def without_zig(monkeypatch):
    monkeypatch.setattr(compilers, "find_spec", lambda x: None if x == "ziglang" else find_spec(x))


class Loaded(ctypes.CDLL):
    def __init__(self, path):
        self.code = Path(path).read_bytes()


@pytest.fixture
def builds(monkeypatch):
    """A compiler that takes no time, and a loader that keeps the bytes that it would have run."""
    made = []

    def build(self, path):
        made.append(path)
        path.write_bytes(b"a whole kernel")
        path.chmod(0o777)  # as under a lax umask

    monkeypatch.setattr(compilers.Compiler, "build", build)
    monkeypatch.setattr(ctypes, "CDLL", Loaded)
    return made


@needs_compiler
def test_the_systems_compiler_builds_it_against_this_jax():
    kernel = opened()
    assert (kernel.compiler, kernel.trouble) == ("cc", "")
    assert kernel.library.propagate and kernel.library.find_entries


@pytest.mark.skipif(not find_spec("ziglang"), reason="needs the extra `compiler`")
def test_the_extra_builds_it_where_there_is_no_other_compiler(monkeypatch, cache):
    monkeypatch.setenv("PATH", "")
    kernel = opened()
    assert kernel.compiler == "zig" and kernel.library.propagate
    assert sorted(x.suffix for x in cache.parent.rglob("*.*")) == [".sha256", ".so"]


@pytest.mark.parametrize(
    "damage",
    [
        lambda path: os.truncate(path, 5),
        lambda path: os.truncate(path, 0),
        lambda path: path.write_bytes(b"another kernel"),
        lambda path: path.chmod(0o775),
        lambda path: path.chmod(0o757),
        lambda path: path.with_suffix(".sha256").unlink(),
        lambda path: path.with_suffix(".sha256").chmod(0o666),
    ],
)
def test_a_kept_kernel_is_built_again_only_if_it_may_have_changed(cache, builds, damage):
    assert opened().library.code == opened().library.code == b"a whole kernel"
    assert len(builds) == 1
    damage(*cache.glob("*.so"))
    assert opened().library.code == opened().library.code == b"a whole kernel"
    assert len(builds) == 2


def test_a_cache_that_others_can_write_is_closed_to_them_or_else_not_used(
    monkeypatch, cache, builds
):
    cache.mkdir()
    cache.chmod(0o777)
    assert _cache.cache_folder() == cache and cache.stat().st_mode & 0o777 == 0o700
    cache.chmod(0o777)
    monkeypatch.setattr(os, "geteuid", lambda: cache.stat().st_uid + 1)  # it is someone else's
    assert _cache.cache_folder() is None
    assert opened().library.code == b"a whole kernel" and not any(cache.iterdir())


def test_a_machine_with_no_place_for_a_cache_has_the_kernel_all_the_same(cache, builds):
    cache.write_text("a file in the way")
    assert opened().library.code == b"a whole kernel"


@pytest.mark.parametrize(
    "variables, cause",
    [
        ({"PATH": ""}, "the C compiler cc was not found"),
        ({"CC": "no-such-compiler"}, "CC=no-such-compiler was not found"),
        ({"CC": "it's"}, "CC=it's was not found"),
        ({"CC": "false"}, "CC=false could not build it (exit status 1)"),
        pytest.param({"CC": "cc -Dwhole=0"}, "error: ", marks=needs_compiler),
    ],
)
def test_with_no_working_compiler_one_line_has_the_cause_and_remedy(
    monkeypatch, without_zig, variables, cause
):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    kernel = opened()
    assert kernel.library is None and "\n" not in kernel.trouble
    assert cause in kernel.trouble and '".[compiler]"' in kernel.trouble


def test_windows_is_told_of_wsl(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    assert opened().library is None and "WSL" in opened().trouble


def test_a_misspelt_switch_is_refused(monkeypatch):
    monkeypatch.setenv("KRILLPODYM_KERNEL", "jaxx")
    with pytest.raises(InputError, match="'jaxx'"):
        library.is_wanted()
