"""Estimates of a run's memory, so that one too large is refused before it starts."""

from pathlib import Path

import jax
import jax.numpy as jnp
import psutil

from krillpodym_jax._errors import InputError
from krillpodym_jax.core.grid import Grid
from krillpodym_jax.model.devices import Devices

# Numbers per sea cell: in one step's operators and conditions, and while one matrix is built.
_PER_WEEK = 28
_WHILE_BUILDING = 300
# Arrays the size of the state that a scheme holds at once.
_STATES = {"remap": 2.4, "upwind": 8}

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def week_bytes(n_cells: int, weeks: int) -> float:
    return jnp.result_type(float).itemsize * n_cells * weeks * _PER_WEEK


def stream_bytes(n_cells: int, slots: int, scheme: str, workers: int = 1) -> float:
    """For stepping this many slots on one device, with no week kept."""
    per_cell = _STATES[scheme] * slots + workers * _WHILE_BUILDING
    return jnp.result_type(float).itemsize * n_cells * per_cell + week_bytes(n_cells, workers + 3)


def weeks_that_fit(
    grid: Grid, slots: int, scheme: str, devices: Devices, workers: int, maps: int
) -> int:
    """How many repeating weeks a streamed run can keep. It is refused if it cannot even step.

    `maps` is the number of two-dimensional fields that it returns in memory.
    """
    needed = stream_bytes(grid.n_cells, slots // devices.count, scheme, workers)
    check_memory(needed, devices, 3.0 * jnp.result_type(float).itemsize * grid.sea.size * maps)
    spare = 0.8 * (device_bytes(devices) - needed)
    return int(spare / week_bytes(grid.n_cells, 1))


def model_bytes(n_cells: int, weeks: int, slots: int, scheme: str) -> float:
    """For a `Model` that holds this many distinct weeks, with their flows and transposes."""
    return stream_bytes(n_cells, slots, scheme) + 3 * week_bytes(n_cells, weeks)


def available_bytes() -> float:
    """The free memory of the machine, or a container's or batch job's limit if that is less."""
    limits = [float(psutil.virtual_memory().available)]
    files = [Path(name) for name in _CGROUP_LIMITS]
    membership = Path("/proc/self/cgroup")
    if membership.exists():
        group = Path(membership.read_text().strip().rpartition(":")[2].lstrip("/"))
        files += [files[0].parent / level / files[0].name for level in (group, *group.parents)]
    for file in files:
        if file.exists() and (limit := file.read_text().strip()).isdigit():
            limits.append(float(limit) - psutil.Process().memory_info().rss)
    return min(limits)


def device_bytes(devices: Devices) -> float:
    """The memory that each device of the run can use."""
    statistics = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in statistics:
        return float(statistics["bytes_limit"] - statistics.get("bytes_in_use", 0))
    return available_bytes() / min(devices.count, jax.local_device_count())


def check_memory(needed: float, devices: Devices, on_host: float = 0.0) -> None:
    """Refuse a run that needs more on each device, or for its output, than there is."""
    for want, have in ((needed, device_bytes(devices)), (needed + on_host, available_bytes())):
        if want > have:
            raise InputError(
                f"This run needs about {want / 1e9:,.1f} GB of memory, and {have / 1e9:,.1f} GB "
                "is free. Use a coarser resolution, fewer maps, or more devices."
            )
