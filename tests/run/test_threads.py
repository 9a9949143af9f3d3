import threading

import pytest

import krillpodym_jax as kp
from krillpodym_jax.forcing.bundled import BundledForcing


@pytest.mark.parametrize("equilibrium", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_run_reads_its_forcing_on_its_own_thread(tmp_path, equilibrium):
    """A worker that reads a NetCDF file while the run opens its output crashes the process."""
    readers = set()

    class Watched(BundledForcing):
        def fields(self, step, names):
            readers.add(threading.current_thread())
            return super().fields(step, names)

        def faces(self, step, u, v):
            readers.add(threading.current_thread())
            return super().faces(step, u, v)

    kp.simulate(Watched(10), years=1, equilibrium=equilibrium, out=tmp_path / "run")
    assert readers == {threading.current_thread()}
