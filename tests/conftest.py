import os
from pathlib import Path

import jax
import pytest
import type_checks  # noqa: F401 (it hooks the imports that follow)

from krillpodym_jax import use_compile_cache
from krillpodym_jax.cli import main

# On small grids compiling takes most of the time, and this halves it. Child processes inherit it.
QUICK = os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1") == "1"
jax.config.update("jax_disable_most_optimizations", QUICK)

# Tests run on the CPU, unless JAX_PLATFORMS names a GPU. The C kernel's need the CPU even then.
_platforms = [*filter(None, os.environ.get("JAX_PLATFORMS", "").split(",")), "cpu"]
os.environ["JAX_PLATFORMS"] = ",".join(dict.fromkeys(_platforms))
jax.config.update("jax_platforms", os.environ["JAX_PLATFORMS"])
if _platforms[0] != "cpu":  # some tests compare two runs bit for bit
    os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} --xla_gpu_deterministic_ops=true"


@pytest.fixture
def on_cpu(monkeypatch):
    """For a test of the C kernel, and the processes that it starts."""
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    with jax.default_device("cpu"):
        yield


@pytest.fixture
def optimised():
    """Compile as for a user."""
    jax.config.update("jax_disable_most_optimizations", False)
    jax.clear_caches()
    yield
    jax.clear_caches()
    jax.config.update("jax_disable_most_optimizations", QUICK)


@pytest.fixture(scope="session")
def test_data():
    """The folder of third-party data, which the project does not ship."""
    folder = os.environ.get("KRILLPODYM_TEST_DATA")
    if not folder:
        pytest.skip("needs third-party data: KRILLPODYM_TEST_DATA is not set")
    return Path(folder).resolve()


@pytest.fixture
def cli(capsys):
    """Run a command in this process; returns its exit status, standard output and error."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return (stop.value.code or 0, *capsys.readouterr())

    return run


@pytest.fixture(scope="session", autouse=True)
def compile_cache(tmp_path_factory):
    """Tests share compiled kernels with each other, and leave the user's cache alone."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        use_compile_cache()
        yield
