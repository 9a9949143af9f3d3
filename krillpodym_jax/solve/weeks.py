"""A run's weeks one after another: built ahead by worker threads, and kept if they repeat."""

from collections import deque
from collections.abc import Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.core.cores import workers
from krillpodym_jax.core.stopwatch import Stopwatch
from krillpodym_jax.engine.devices import Devices
from krillpodym_jax.engine.habitable import Habitable
from krillpodym_jax.engine.step import Week
from krillpodym_jax.solve.conditions import ConditionsReader
from krillpodym_jax.solve.workers import in_this_precision
from krillpodym_jax.transport.eddies import CYCLE
from krillpodym_jax.transport.flow import Flow
from krillpodym_jax.transport.schemes import Scheme

_FIRST_LEAD = 16


def weeks_of(
    conditions: ConditionsReader,
    scheme: Scheme,
    steps: range,
    *,
    keep: int,
    devices: Devices,
    stopwatch: Stopwatch,
    habitable: Habitable | None = None,
    built: Sequence[Week] = (),
) -> Generator[Week, None, None]:
    """The `Week` of each step. Up to `keep` of those that come round again stay in memory.

    `built` has the first few on the host, if they are there already.
    """
    reader, biology = conditions.reader, conditions.biology
    transport = biology.parameters.transport_part()

    partners: dict[int, Any] = {}

    def shared(step: int, operator: Any) -> Any:
        """With the one copy of its eddies' partners."""
        if not (exchange := getattr(operator, "exchange", None)):
            return operator
        partner = partners.setdefault(step % STEPS_PER_YEAR % CYCLE, exchange.partner)
        return operator._replace(exchange=exchange._replace(partner=partner))

    @in_this_precision
    def build(step: int, of_step: Any, flows: list[Flow]) -> Week:
        operators = [scheme.operator(flow, transport) for flow in flows]
        week = Week(of_step, jax.device_put(np.bool_(biology.spawns(step))), *operators)
        week = habitable.week(week) if habitable else week
        week = jax.block_until_ready(devices.replicate(week))
        return week._replace(surface=shared(step, week.surface), deep=shared(step, week.deep))

    kept: dict[Any, Future[Week]] = {}

    def begin(step: int) -> Future[Week]:
        key = reader.key(step)
        week = kept.pop(key, None)
        if step - steps.start < len(built):
            week = Future[Week]()
            week.set_result(devices.replicate(built[step - steps.start]))
        elif week is None:
            with stopwatch("forcing"):
                flows = [reader.surface_flow(step)]
                if reader.needs_deep_flow(step):
                    flows.append(reader.deep_flow(step))
                week = pool.submit(build, step, conditions.take(step), flows)
        again = step + STEPS_PER_YEAR
        if key is not None and len(kept) < keep and again in steps and reader.key(again) == key:
            kept[key] = week
        return week

    pool = ThreadPoolExecutor(threads := workers())
    upcoming: deque[Future[Week]] = deque()
    try:
        for place in range(len(steps)):
            # Where there is room, the workers get enough to do while the first step compiles.
            lead = threads + 1 + (0 if place else min(keep // 4, _FIRST_LEAD))
            ahead = steps[place + len(upcoming) : place + lead]
            upcoming.extend(begin(step) for step in ahead)
            with stopwatch("matrices"):
                week = upcoming.popleft().result()
            yield week
    finally:
        pool.shutdown(cancel_futures=True)
