"""Timing and memory, of whole processes and of calls."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

CHECKOUT = Path(__file__).resolve().parents[1]


class Process(NamedTuple):
    seconds: float
    gigabytes: float  # peak resident memory
    last_line: str
    loops: float  # its time over the mean of loop.c's just before and after

    @property
    def printed(self) -> Any:
        return json.loads(self.last_line)


def python(arguments: Sequence[Any], environment: Mapping[str, str] = {}) -> Process:
    """Run Python in a process of its own, with empty caches. By default it has this checkout."""
    with tempfile.TemporaryDirectory() as scratch, tempfile.TemporaryFile("w+") as output:
        ours = {"XDG_CACHE_HOME": scratch, "PYTHONPATH": str(CHECKOUT)}
        variables = os.environ | ours | dict(environment)
        for name in ("JAX_COMPILATION_CACHE_DIR", "MPLCONFIGDIR"):
            variables.pop(name, None)
        loop, began = loop_seconds(), time.perf_counter()
        job = subprocess.Popen(
            [sys.executable, *map(str, arguments)], env=variables, stdout=output, cwd=scratch
        )
        _, status, usage = os.wait4(job.pid, 0)
        seconds = time.perf_counter() - began
        job.returncode = os.waitstatus_to_exitcode(status)
        if job.returncode:
            raise SystemExit(f"{job.args} ended with status {job.returncode}.")
        output.seek(0)
        gigabytes = usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
        return Process(seconds, gigabytes, ["", *output][-1], 2 * seconds / (loop + loop_seconds()))


def loop_seconds() -> float:
    """The time now of loop.c, the unit of the other times. It needs gcc, or CC, with OpenMP."""
    with tempfile.TemporaryDirectory() as scratch:
        source, program = Path(__file__).with_name("loop.c"), Path(scratch, "loop")
        flags = ["-Ofast", "-march=native", "-fopenmp", source, "-lm", "-o", program]
        subprocess.run([os.environ.get("CC", "gcc"), *flags], check=True)
        return float(subprocess.check_output(program).split()[0])


def probe(name: str, *arguments: Any) -> Process:
    """Call a function of probes.py in a process of its own."""
    return python([CHECKOUT / "benchmarks/probes.py", name, json.dumps(arguments)])


def median_seconds(calls: dict[str, Callable[[], Any]], rounds: int) -> dict[str, float]:
    """Each call's median time. They take turns, so that noise hits all alike."""
    times: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(rounds):
        for name, call in calls.items():
            began = time.perf_counter()
            call()
            times[name].append(time.perf_counter() - began)
    return {name: sorted(spent)[rounds // 2] for name, spent in times.items()}


def table(title: str, columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, each row as soon as it is measured."""

    def cell(value: Any) -> str:
        if isinstance(value, float):
            return f"{value:,.0f}" if value >= 100 else f"{value:#.3g}"
        return f"{value:,}" if isinstance(value, int) else value

    print(f"\n## {title}\n\n| {' | '.join(columns)} |\n{'|---' * len(columns)}|", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(cell, row))} |", flush=True)
