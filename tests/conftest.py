import os
from pathlib import Path

import jax
import pytest

from krillpodym_jax import use_compile_cache
from krillpodym_jax.cli import main

# On small grids compiling takes most of the time, and this halves it. Child processes inherit it.
QUICK = os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1") == "1"
jax.config.update("jax_disable_most_optimizations", QUICK)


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
