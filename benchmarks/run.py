"""The model's speed and memory on this machine, as the Markdown tables of docs/performance.md.

Name jobs or sections to run fewer. Every measurement is a new process with empty caches. It uses
a GPU where JAX sees one; memory is always the host's. A loop is a run of loop.c.
"""

import argparse
import os
from pathlib import Path
from typing import Any

import measure
from jobs import EVERYDAY, FILES, JOBS, OTHERS, phase_table, time_jobs
from measure import probe, table

PAPER, QUICK = 0.25, 2.5  # degrees


def equilibrium(paper: float) -> None:
    def row(size: float, rounds: int) -> list[Any]:
        job = probe("settling", size, rounds)
        cold, warm, both = (job.printed[name] for name in ("cold", "warm", "gradient"))
        return [f"{size:g}°", cold, warm, both, both * job.loops / job.seconds, job.gigabytes]

    columns = ["Grid", "Cold s", "Warm s", "Warm, with gradient s", "The same in loops", "GB"]
    table("The equilibrium", columns, (row(*case) for case in ((4 * paper, 5), (paper, 1))))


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
    phase_table({f"One year of new eddies each week, {paper:g}°": probe("eddying_year", paper)})


def growth(paper: float) -> None:
    """Ten times the cells and ten times the weeks, each alone and then both."""

    def row(size: float, years: int) -> list[Any]:
        options = ["--resolution", size, "--years", years, "--quiet"]
        job = measure.python(["-m", "krillpodym_jax", "run", *options])
        cells = probe("cells", size).printed
        each = 1e6 * job.seconds / (cells * years)
        return [f"{size:.3g}°", cells, years, job.seconds, job.gigabytes, each]

    spin_up = 12 if paper == PAPER else 1
    cases = [(size, years) for size in (3.2 * paper, paper) for years in (spin_up, 10 * spin_up)]
    columns = ["Grid", "Sea cells", "Years", "Seconds", "GB", "µs per cell and year"]
    table("Growth with cells and with years", columns, (row(*case) for case in cases))


GROUPS = {"everyday": EVERYDAY, "others": OTHERS}
SECTIONS = {part.__name__: part for part in (growth, error, equilibrium, gradient, step, eddies)}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    known = [*GROUPS, *JOBS, *SECTIONS]
    parser.add_argument("names", nargs="*", help=f"by default all: {', '.join(known)}")
    parser.add_argument("--against", type=Path, help="another checkout, to run the jobs by turns")
    parser.add_argument("--rounds", type=int, default=1, help="of a job; the middle one is shown")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that all runs")
    for name in FILES:
        parser.add_argument(f"--{name}", type=Path, metavar="FILE", help="for jobs that read it")
    given = parser.parse_args(arguments)
    if unknown := set(given.names) - set(known):
        parser.error(f"{unknown.pop()} is not one of {', '.join(known)}")
    if given.against and not (given.against / "krillpodym_jax").is_dir():
        parser.error(f"{given.against} has no folder krillpodym_jax")
    if given.rounds < 1:
        parser.error("--rounds must be at least 1")
    files = {name: path.resolve() for name in FILES if (path := getattr(given, name))}
    names = [x for name in given.names or [*GROUPS, *SECTIONS] for x in GROUPS.get(name, [name])]
    print(f"{probe('hardware').printed}, with {os.cpu_count()} cores")
    if jobs := [name for name in names if name in JOBS]:
        time_jobs(jobs, files, given.against and given.against.resolve(), given.rounds, given.quick)
    for name in names:
        if name in SECTIONS:
            SECTIONS[name](QUICK if given.quick else PAPER)


if __name__ == "__main__":
    main()
