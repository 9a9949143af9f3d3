"""One run on several processes, which may be on several machines. The first one writes."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import jax
import numpy as np
from jax.experimental import multihost_utils

from krillpodym_jax._errors import InputError, RunError

_VARIABLES = ("KRILLPODYM_COORDINATOR", "KRILLPODYM_PROCESSES", "KRILLPODYM_PROCESS_ID")


def join_cluster() -> None:
    """Connect this process to the run's others. Call it before any other use of JAX.

    Under SLURM or Open MPI, JAX finds them itself. Elsewhere set KRILLPODYM_COORDINATOR (the first
    process's HOST:PORT), KRILLPODYM_PROCESSES and KRILLPODYM_PROCESS_ID (from 0).
    """
    address, count, rank = (os.environ.get(name) for name in _VARIABLES)
    remedy = f"Start them with srun or mpirun, or set {', '.join(_VARIABLES)}."
    # JAX's own handler would swallow the SIGTERM on which the run saves its restart.
    jax.config.update("jax_enable_preemption_service", False)
    try:
        jax.distributed.initialize(
            address,
            None if count is None else int(count),
            None if rank is None else int(rank),
            coordinator_bind_address=address,
        )
    except ValueError as error:
        raise InputError(f"Cannot find the run's other processes ({error}). {remedy}") from None


def is_writer() -> bool:
    return jax.process_index() == 0


def largest_of_all(value: int) -> int:
    """The largest value that any process holds. It returns once all have called it."""
    if jax.process_count() == 1:
        return value
    return int(multihost_utils.process_allgather(np.int32(value)).max())


@contextmanager
def losing_a_process_explained() -> Iterator[None]:
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if jax.process_count() == 1 or isinstance(error, InputError):
            raise
        raise RunError(
            "Lost contact with another process of this run, which has probably ended. The last "
            f"restart is kept: run again with --resume. ({str(error).splitlines()[0][-200:]})"
        ) from None
