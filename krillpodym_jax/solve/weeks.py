"""The one builder of weeks: one after another on worker threads, and stacked into years."""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import Future
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int

from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.core.cores import worker_pool, workers
from krillpodym_jax.core.stopwatch import Stopwatch
from krillpodym_jax.engine.backends.matrix import Matrix
from krillpodym_jax.engine.backends.xla import aligned_empty
from krillpodym_jax.engine.devices import Devices
from krillpodym_jax.engine.habitable import Habitable
from krillpodym_jax.engine.step import Week
from krillpodym_jax.solve.ocean import OceanReader
from krillpodym_jax.transport.eddies import CYCLE
from krillpodym_jax.transport.flow import Flow

_FIRST_LEAD = 16


def weeks_of(
    reader: OceanReader,
    conditions: Callable[[int], Any],
    operator: Callable[[Flow], Any],
    steps: Sequence[int],
    *,
    devices: Devices,
    keep: int = 0,
    stopwatch: Stopwatch | None = None,
    habitable: Habitable | None = None,
    built: Sequence[Week] = (),
) -> Generator[Week, None, None]:
    """The `Week` of each step. Up to `keep` of those that come round again stay in memory.

    `built` has the first few on the host, if they are there already.
    """
    timed, alike = stopwatch or Stopwatch(), dict[Any, Any]()

    def shared(step: int, matrix: Any) -> Any:
        """With the one copy of what it has in common with other weeks."""
        if not isinstance(matrix, Matrix):
            return matrix
        if eddies := matrix.eddies:
            partner = alike.setdefault(step % STEPS_PER_YEAR % CYCLE, eddies.partner)
            eddies = eddies._replace(partner=partner)
        return matrix._replace(eddies=eddies, diffusion=alike.setdefault("all", matrix.diffusion))

    @in_this_precision
    def build(step: int, of_step: Any, flows: list[Flow]) -> Week:
        spawns = jax.device_put(np.bool_(reader.biology.spawns(step)))
        week = Week(of_step, spawns, *map(operator, flows))
        week = habitable.week(week) if habitable else week
        week = jax.block_until_ready(devices.replicate(week))
        return week._replace(surface=shared(step, week.surface), deep=shared(step, week.deep))

    kept: dict[Any, Future[Week]] = {}

    def begin(step: int) -> Future[Week]:
        key = reader.key(step)
        week = kept.pop(key, None)
        if step - steps[0] < len(built):
            week = Future[Week]()
            week.set_result(devices.replicate(built[step - steps[0]]))
        elif week is None:
            with timed("forcing"):
                flows = [reader.surface_flow(step)]
                if reader.needs_deep_flow(step):
                    flows.append(reader.deep_flow(step))
                week = pool.submit(build, step, conditions(step), flows)
        again = step + STEPS_PER_YEAR
        if key is not None and len(kept) < keep and again in steps and reader.key(again) == key:
            kept[key] = week
        return week

    upcoming: deque[Future[Week]] = deque()
    with worker_pool(threads := workers()) as pool:
        for place in range(len(steps)):
            # Where there is room, the workers get enough to do while the first step compiles.
            lead = threads + 1 + (0 if place else min(keep // 4, _FIRST_LEAD))
            ahead = steps[place + len(upcoming) : place + lead]
            upcoming.extend(begin(step) for step in ahead)
            with timed("matrices"):
                week = upcoming.popleft().result()
            yield week


def in_this_precision(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function with the caller's float64 switch and device, which a thread does not inherit."""
    device = jax.config.values["jax_default_device"]
    double = jnp.result_type(float) == np.float64

    def call(*arguments: Any) -> Any:
        with jax.enable_x64(double), jax.default_device(device):
            return function(*arguments)

    return call


class Year(NamedTuple):
    """Up to 52 weeks, stacked in the order in which a run meets them."""

    conditions: Any
    spawns: Bool[Array, " step"]
    surface: Any
    deep: Any  # for the steps that need it
    deep_row: Int[Array, " step"]  # each step's operator among those

    @classmethod
    def of(cls, weeks: Iterable[Week], count: int) -> "Year":
        deep: list[Any] = []
        row = []

        def large_parts(week: Week) -> Any:
            row.append(len(deep))
            deep.extend(filter(None, [week.deep]))
            return week[:3]

        conditions, spawns, surface = stacked(map(large_parts, weeks), count)
        rows = jnp.asarray(np.minimum(row, max(len(deep) - 1, 0)), jnp.int32)
        return cls(conditions, spawns, surface, stacked(deep, len(deep)) if deep else None, rows)

    def weeks(self) -> Week:
        """With a deep operator for every step."""
        return Week(*self[:3], rows_of(self.deep, self.deep_row))

    def week(self, step: ArrayLike) -> Week:
        conditions, spawns, surface, row = rows_of((*self[:3], self.deep_row), step)
        return Week(conditions, spawns, surface, rows_of(self.deep, row))

    def views(self) -> list[Week]:
        """Each week on the host, in the stack's own memory."""
        year = jax.device_get(self)
        return [
            Week._make(
                [
                    *jax.tree.map(itemgetter((step, ...)), year[:3]),
                    jax.tree.map(itemgetter((row, ...)), year.deep),
                ]
            )
            for step, row in enumerate(year.deep_row)
        ]


@jax.jit
def rows_of(stack: Any, rows: Int[ArrayLike, "*row"]) -> Any:
    return jax.tree.map(lambda x: x[rows], stack)


def stacked(trees: Iterable[Any], count: int) -> Any:
    """`count` trees as one, stacked as they are made, so that they are never in memory twice.

    Zeros pad last axes that differ, such as matrices' tails.
    """
    stacks: list[np.ndarray] = []
    for place, tree in enumerate(trees):
        leaves, structure = jax.tree.flatten(jax.device_get(tree))
        stacks = stacks or [aligned_empty((count, *x.shape), x.dtype) for x in leaves]
        for k, x in enumerate(leaves):
            if x.ndim and (more := x.shape[-1] - stacks[k].shape[-1]) > 0:
                stacks[k] = np.pad(stacks[k], [(0, 0)] * x.ndim + [(0, more)])
            if x.shape != stacks[k].shape[1:]:
                stacks[k][place] = 0
            stacks[k][place, ...][tuple(slice(size) for size in x.shape)] = x
    return jax.device_put(jax.tree.unflatten(structure, stacks))
