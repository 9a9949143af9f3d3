"""Estimates of a run's memory, so that one too large is refused before it starts."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from krillpodym_jax._errors import InputError
from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.core.grid import Grid
from krillpodym_jax.engine.backends.xla import on_gradient
from krillpodym_jax.engine.devices import Devices
from krillpodym_jax.engine.slots import BLOCK_STEPS
from krillpodym_jax.model.free_memory import available_bytes

# Numbers per sea cell: in one step's operators and conditions, and while one matrix is built.
_PER_WEEK = 28
_WHILE_BUILDING = 300
# Arrays the size of the state that a scheme holds at once.
_STATES = {"remap": 2.4, "upwind": 8}
# Numbers per sea cell and week that the reverse pass makes, and its copies of a block's states.
# With the compiler's share, they are fitted to the gradient at 1° of benchmarks/memory.py.
_PER_WEEK_REVERSED = 60
_BLOCK_COPIES = 1.5
_STATES_IN_HAND = 10  # of the year-by-year adjoint
_BESIDE_STATES = 1.5e9  # its bytes of compiled steps, and of small states that it keeps all of
# The compiler's bytes, which are always the host's.
_COMPILING = 0.3e9
_COMPILING_REVERSED = 0.4e9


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


def kept_by_rollout(slots: Sequence[int]) -> int:
    """Numbers per cell for a reverse pass through years with these slots on one device.

    It keeps a state for each block of steps, and one for each step of the block in hand.
    """
    return STEPS_PER_YEAR // BLOCK_STEPS * sum(slots) + int(_BLOCK_COPIES * BLOCK_STEPS) * max(
        slots
    )


def reverse_bytes(n_cells: int, weeks: int, kept: int, rebuilds: bool) -> float:
    """What a gradient needs beside its `Model`, if it keeps so many numbers of states per cell.

    One that `rebuilds` the transport also holds new matrices, and their slopes.
    """
    per_cell = kept + weeks * (_PER_WEEK_REVERSED + rebuilds * 3 * _PER_WEEK)
    return jnp.result_type(float).itemsize * n_cells * per_cell


def year_by_year_bytes(n_cells: int, slots: Sequence[int]) -> float:
    """For a gradient: one year's weeks, the first states of earlier years, and a few of its own."""
    per_cell = max(sum(slots), _STATES_IN_HAND * max(slots))
    states = jnp.result_type(float).itemsize * n_cells * per_cell
    return states + 2 * week_bytes(n_cells, STEPS_PER_YEAR) + _BESIDE_STATES


def filter_bytes(n_cells: int, weeks: int, filters: int) -> float:
    """For a `Model`'s strong diffusion, whose passes each have two partners and their weights."""
    return week_bytes(n_cells, weeks) * filters * 6 / _PER_WEEK


def guard_gradient(tree: Any, needed: float, devices: Devices) -> Any:
    """The same pytree. Differentiating by any of its leaves first checks for `needed` bytes."""
    remedy = "fewer years (or Model(..., year_by_year=True))"
    return on_gradient(
        tree, partial(_check, "gradient", needed, devices, _COMPILING_REVERSED, remedy)
    )


def device_bytes(devices: Devices) -> float:
    """The memory that each device of the run can use."""
    own = _accelerator_bytes()
    return (available_bytes() - _COMPILING) / _sharing(devices) if own is None else own


def check_memory(needed: float, devices: Devices, on_host: float = 0.0) -> None:
    """Refuse a run that needs more on each device, or for its output, than there is."""
    _check("run", needed, devices, on_host + _COMPILING, "fewer maps" if on_host else "fewer years")


def _check(what: str, needed: float, devices: Devices, on_host: float, fewer: str) -> None:
    own = _accelerator_bytes()
    if own is None:  # the devices are the host's own cores, so more of them bring no memory
        on_host += needed * _sharing(devices)
    elif needed > own:
        raise InputError(
            f"This {what} needs about {needed / 1e9:,.1f} GB of memory on each device, and "
            f"{own / 1e9:,.1f} GB is free. Use a coarser resolution, or more devices."
        )
    if on_host > (have := available_bytes()):
        raise InputError(
            f"This {what} needs about {on_host / 1e9:,.1f} GB of memory, and {have / 1e9:,.1f} GB "
            f"is free. Use a coarser resolution or {fewer}, or give the job more memory."
        )


def _accelerator_bytes() -> float | None:
    statistics = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" not in statistics:
        return None
    return float(statistics["bytes_limit"] - statistics.get("bytes_in_use", 0))


def _sharing(devices: Devices) -> int:
    return min(devices.count, jax.local_device_count())
