import pytest

import krillpodym_jax as kp


@pytest.fixture(scope="session")
def century():
    """The paper's run."""
    return kp.simulate_cycles()
