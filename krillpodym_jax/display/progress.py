"""Progress, with an estimate of the time left."""

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from krillpodym_jax.core.clock import STEPS_PER_YEAR, date_text

_SECONDS_BETWEEN_LINES = 60


@contextmanager
def progress_bar(total: float, first: str, shown: bool) -> Iterator[Callable[..., None]]:
    """A function to call with each piece of work once it is done, and a few words.

    A terminal gets a bar. A log gets a line each minute, and whenever the call has `log=True`.
    """
    is_terminal = shown and sys.stderr.isatty()
    done = 0.0
    began = last_line = time.monotonic()

    def report(work: float, words: str, log: bool = False) -> None:
        nonlocal done, last_line
        done += work
        now = time.monotonic()
        minutes, seconds = divmod(round((now - began) * max(total / done - 1, 0)), 60)
        left = f"{done / total:4.0%}  ETA {minutes // 60}:{minutes % 60:02}:{seconds:02}"
        if is_terminal:
            bar.update(task, completed=done, description=words, left=left)
        elif shown and (log or now - last_line > _SECONDS_BETWEEN_LINES):
            print(words, left, file=sys.stderr, flush=True)
            last_line = now

    if not is_terminal:
        yield report
        return
    from rich.console import Console  # slow to import
    from rich.progress import BarColumn, Progress

    columns = "{task.description}", BarColumn(), "{task.fields[left]}"
    bar = Progress(*columns, console=Console(file=sys.stderr))
    task = bar.add_task(first, total=total, left="")
    with bar:
        yield report


@contextmanager
def run_progress(
    steps: range, work: Sequence[float], shown: bool
) -> Iterator[Callable[[int], None]]:
    """A function to call with each step once it is done. `work` is the relative cost of each."""
    with progress_bar(float(sum(work)), "Building the first week", shown) as report:
        yield lambda step: report(
            work[step - steps.start],
            f"{date_text(step + 1):>24}",
            log=(step + 1) % STEPS_PER_YEAR == 0,
        )
