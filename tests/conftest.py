import os
from pathlib import Path

import pytest

from krillpodym_jax.cli import main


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
