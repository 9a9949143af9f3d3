"""The model's speed and memory on this machine, as Markdown tables.

    python benchmarks/run.py [SECTION ...] [--quick]

It uses a GPU where JAX sees one; memory is always the host's. Every measurement is a new process
with empty caches. Times are also given in loops, which are runs of loop.c.
 `--quick` uses grids eight times coarser.
"""

import argparse
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from measure import Process, probe, python, table

PHASES = ("forcing", "matrices", "compiling", "stepping", "output", "report")


def command(resolution: float, years: int, cache: Path | None = None, *more: str) -> Process:
    options = ["--resolution", resolution, "--years", years, "--quiet", "--timings", *more]
    return python(["-m", "krillpodym_jax", "run", *options], cache)


def by_phase(label: str, job: Process) -> list[Any]:
    phases = [job.printed[phase] for phase in PHASES]
    phases[PHASES.index("stepping")] += job.printed.get("equilibrium", 0)
    return [label, job.loops, job.seconds, job.gigabytes, *phases, job.seconds - sum(phases)]


def middle(jobs: list[Process]) -> Process:
    return sorted(jobs, key=lambda job: job.loops)[len(jobs) // 2]


def tell_all(jobs: list[Process]) -> None:
    seconds = ", ".join(f"{job.seconds:.1f} s ({job.loops:.1f} loops)" for job in jobs)
    print(f"\nThe first row is the middle one of {seconds}.")


def phase_table(title: str, rows: Iterator[list[Any]]) -> None:
    table(
        f"{title}, in seconds", ["Run", "Loops", "Whole process", "GB", *PHASES, "start-up"], rows
    )


def spinup(paper: float) -> None:
    def rows() -> Iterator[list[Any]]:
        with tempfile.TemporaryDirectory() as cache:
            jobs.extend(command(paper, 12, folder) for folder in (None, None, Path(cache)))
            yield by_phase(f"{paper:g}°", middle(jobs))
            yield by_phase(f"{paper:g}°, second run", command(paper, 12, Path(cache)))
        for label, *more in (
            ("no mixing", "--eddy-diffusivity", "0"),
            ("equilibrium", "--equilibrium", "--years", "1"),
        ):
            yield by_phase(f"{paper:g}°, {label}", command(paper, 12, None, *more))
        yield by_phase(f"{4 * paper:g}°", command(4 * paper, 12))

    jobs: list[Process] = []
    phase_table("The 12-year spin-up", rows())
    tell_all(jobs)
    cells, cohort_weeks = probe("work", paper, 12).printed
    cost = 1e9 * middle(jobs).printed["stepping"] / (cells * cohort_weeks)
    print(f"\nStepping: {cost:.2f} ns for each sea cell, live cohort and week.")


def equilibrium(paper: float) -> None:
    def row(size: float, rounds: int) -> list[Any]:
        job = probe("settling", size, rounds)
        cold, warm, both = (job.printed[name] for name in ("cold", "warm", "gradient"))
        return [f"{size:g}°", cold, warm, both, both * job.loops / job.seconds, job.gigabytes]

    columns = ["Grid", "Cold s", "Warm s", "Warm, with gradient s", "The same in loops", "GB"]
    table("The equilibrium", columns, (row(*case) for case in ((4 * paper, 5), (paper, 1))))


def fished(paper: float) -> None:
    catch = "--catch-total", "620000", "--catch-area", "48"
    with tempfile.TemporaryDirectory() as cache:
        rounds = [
            [command(4 * paper, 1, Path(cache), "--equilibrium", *more) for more in ((), catch)]
            for _ in range(4)
        ]
    # The first round fills the caches.
    unfished, both = (middle(list(jobs)) for jobs in zip(*rounds[1:], strict=True))
    rows = [by_phase("Unfished", unfished), by_phase("Fished, with its twin", both)]
    phase_table(f"The equilibrium at {4 * paper:g}° with full caches", iter(rows))


def step(paper: float) -> None:
    found = probe("step", paper).printed
    labels = {
        "remap": "The whole step, `remap`",
        "upwind": "The whole step, `upwind` with 28 iterations",
        "csr": "SciPy's CSR product with the same matrix",
        "pass": "One pass over the same memory",
    }
    rows = ([label, found[name], found[name] / found["remap"]] for name, label in labels.items())
    table(f"One step at {paper:g}°", ["", "ns per cell and live cohort", "Relative"], rows)


def error(paper: float) -> None:
    rows = (
        [
            f"{size:g}°",
            *probe("error", size, "remap").printed,
            *probe("error", size, "upwind").printed,
        ]
        for size in (4 * paper, 2 * paper, paper)
    )
    columns = [f"`{scheme}` {what}" for scheme in ("remap", "upwind") for what in ("error", "ms")]
    table("Error against cost in solid rotation", ["Grid", *columns], rows)


def gradient(paper: float) -> None:
    def row(size: float, transport: bool, rounds: int) -> list[Any]:
        job = probe("gradient", size, transport, rounds)
        forward, both = job.printed["forward"], job.printed["gradient"]
        free = f"{job.printed['parameters']}" + (", with the ice weight" if transport else "")
        return [
            f"{size:g}°",
            free,
            forward,
            both,
            both / forward,
            job.printed["compiling"],
            job.gigabytes,
        ]

    cases = [(4 * paper, False, 5), (4 * paper, True, 3)]
    columns = ["Grid", "Parameters", "Forward s", "With gradient s", "Ratio", "Compiling s", "GB"]
    table("The gradient of the 12-year run", columns, (row(*case) for case in cases))


def eddies(paper: float) -> None:
    jobs = [probe("eddying_year", paper) for _ in range(3)]
    title = "One year of eddies that change every week"
    phase_table(title, iter([by_phase(f"{paper:g}°", middle(jobs))]))
    tell_all(jobs)


def growth(paper: float) -> None:
    def row(size: float, years: int) -> list[Any]:
        job, (cells, _) = command(size, years), probe("work", size, 1).printed
        each = 1e6 * job.seconds / (cells * years)
        return [f"{size:.3g}°", cells, years, job.loops, job.gigabytes, each]

    cases = [(size, 1) for size in (4 * paper, 2 * paper, paper, paper / 3)]
    cases += [(4 * paper, years) for years in (12, 96)]
    columns = ["Grid", "Sea cells", "Years", "Loops", "GB", "µs per cell and year"]
    table("Growth with cells and with years", columns, (row(*case) for case in cases))


if __name__ == "__main__":
    parts = spinup, equilibrium, fished, step, error, gradient, eddies, growth
    sections = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("sections", nargs="*", help=f"by default all: {', '.join(sections)}")
    parser.add_argument("--quick", action="store_true")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - sections.keys():
        parser.error(f"{unknown.pop()} is not one of {', '.join(sections)}")
    print(f"{probe('hardware').printed}, with {os.cpu_count()} cores")
    for name in arguments.sections or sections:
        sections[name](2.0 if arguments.quick else 0.25)
