"""How many threads to work with."""

import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import psutil

MOST_WORKERS = 8


def workers() -> int:
    """One for each core that this process may use, or fewer if OMP_NUM_THREADS says so."""
    process = psutil.Process()
    cores = len(process.cpu_affinity()) if hasattr(process, "cpu_affinity") else psutil.cpu_count()
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(cores or 1, int(asked) if asked.isdigit() else MOST_WORKERS, MOST_WORKERS))


@contextmanager
def worker_pool(threads: int) -> Iterator[ThreadPoolExecutor]:
    """After an error or Ctrl-C, it drops the work that has not begun."""
    pool = ThreadPoolExecutor(threads)
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)
