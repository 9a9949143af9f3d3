"""The commands that are timed as whole processes, and the comparison with another checkout."""

import compileall
import shlex
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import measure
import numpy as np
import pandas as pd
import xarray as xr

PHASES = ("forcing", "matrices", "compiling", "stepping", "output", "report")
FILES = ("catch", "krillbase", "acoustic", "strata", "lengths", "frequencies", "sst", "ice")
# These describe the search for an equilibrium, and not what it found.
_NOT_RESULTS = ("equilibrium_residual", "equilibrium_sweeps")


class Job(NamedTuple):
    command: str  # with the names of the files that it needs in braces
    quick: str = "--resolution 10"  # what --quick adds
    environment: Mapping[str, str] = {}


_SETTLED = "run --parameters surveys --resolution 1 --equilibrium"
_SHORT = "--resolution 10 --years 1"
_SURVEYS = "--krillbase {krillbase} --acoustic {acoustic} --strata {strata} --lengths {lengths}"
_FEW_STEPS = "--resolution 6 --steps 1 --draws 0"
EVERYDAY = {
    "default": Job("run", _SHORT),
    "jax": Job("run", _SHORT, {"KRILLPODYM_KERNEL": "jax"}),
    "settled": Job(_SETTLED),
    "draws": Job(f"{_SETTLED} --draws 20", "--resolution 10 --draws 2"),
    "sources": Job(
        "sources --region 48.3 --parameters surveys --resolution 1",
        "--resolution 6 --years 2 --later-years 1",
    ),
    "catch-limit": Job(  # in the spellings that earlier releases have too
        "catch-limit --catch {catch} --catch-years 2015-2024 --catch-area 48 --catch-total 620000"
        " --regions 48.1 --regions 48.2 --regions 48.3 --regions 48.4 --parameters surveys"
        " --biomass 60.3e6",
        "--resolution 6 --draws 0 --set trials=100",
    ),
}
OTHERS = {
    "settled-fine": Job("run --equilibrium"),
    "fished": Job(f"{_SETTLED} --catch-total 620000 --catch-area 48"),
    "region": Job(
        f"run --region -70,-30,-68,-50 --resolution {1 / 12}", "--resolution 2 --years 1"
    ),
    "hindcast": Job(
        f"{_SETTLED} --baseline 1981-2010 --start 1980-01-01 --years 40"
        " --anomaly temperature={sst} --anomaly ice_fraction={ice}",
        _SHORT,
    ),
    "one-area": Job("catch-limit", "--set trials=100"),
    "calibrate": Job(f"calibrate {_SURVEYS} --sectors 0", _FEW_STEPS),
    "assimilate": Job(f"assimilate {_SURVEYS} --draws 0", _FEW_STEPS),
    "update": Job("assimilate --parameters atlas --acoustic {made_up} --draws 0", _FEW_STEPS),
    "year-classes": Job(
        "assimilate --seasons 1985-2020 --length-frequencies {frequencies}",
        f"{_FEW_STEPS} --seasons 2000-2003",
    ),
}
JOBS = EVERYDAY | OTHERS


def made_up_survey(path: Path) -> Path:
    """Six acoustic transects off East Antarctica, with which to update the atlas."""
    random = np.random.default_rng(0)
    rows = [
        f"{latitude:.3f},{longitude},2030-01-15,{random.lognormal(2, 1.5):.2f}"
        for longitude in range(60, 78, 3)
        for latitude in np.linspace(-66, -62, 400)
    ]
    path.write_text("\n".join(["latitude,longitude,date,density", *rows]))
    return path


def results(folder: Path) -> Iterator[tuple[str, np.ndarray]]:
    """Each variable and column of numbers that a command wrote."""
    for file in sorted(folder.glob("*.nc")):
        with xr.open_dataset(file, decode_times=False, cache=False) as data:
            for name, x in data.data_vars.items():
                if x.dtype.kind in "fi" and name not in _NOT_RESULTS:
                    yield f"{file.name}: {name}", x.values
    for file in sorted(folder.glob("*.csv")):
        for name, x in pd.read_csv(file).select_dtypes("number").items():
            yield f"{file.name}: {name}", x.to_numpy()


def largest_change(new: Path, old: Path) -> tuple[float, str]:
    """As a share of that result's largest value, with its name. It is infinite for one lost."""
    now, changes = dict(results(new)), []
    for name, before in results(old):
        after, known = now.get(name), np.isfinite(before)
        if after is None or not np.array_equal(np.isfinite(after), known):
            return np.inf, name
        difference = np.abs(after[known] - before[known]).max(initial=0)
        changes.append((float(difference and difference / np.abs(before[known]).max()), name))
    return max(changes)


def by_phase(label: str, job: measure.Process) -> list[Any]:
    phases = [job.printed.get(phase, 0.0) for phase in PHASES]
    phases[PHASES.index("stepping")] += job.printed.get("equilibrium", 0)
    return [label, job.seconds, *phases, job.seconds - sum(phases)]


def phase_table(runs: Mapping[str, measure.Process]) -> None:
    rows = (by_phase(*run) for run in runs.items())
    measure.table("Seconds by phase", ["Job", "Whole", *PHASES, "the rest"], rows)


def time_jobs(
    names: list[str], files: Mapping[str, Path], against: Path | None, rounds: int, quick: bool
) -> None:
    """Print each job's middle round. The two checkouts take turns, so that noise hits both."""
    trees = [measure.CHECKOUT, *filter(None, [against])]
    for tree in trees:
        compileall.compile_dir(tree / "krillpodym_jax", quiet=1)  # as installing does
    runs, lacking = {}, []

    def row(name: str, words: list[str], scratch: Path) -> list[Any]:
        def once(place: int) -> measure.Process:
            out = ["--out", scratch / f"{name}-{place}", "--overwrite", "--quiet"]
            environment = {**JOBS[name].environment, "PYTHONPATH": str(trees[place])}
            return measure.python(["-m", "krillpodym_jax", *words, *out], environment)

        turns = [[once(place) for place in range(len(trees))] for _ in range(rounds)]
        new, *old = (sorted(each)[rounds // 2] for each in zip(*turns, strict=True))
        if "--timings" in words:
            runs[f"`{name}`"] = new
        cells = [f"`{name}`", new.seconds, new.loops, new.gigabytes]
        for other in old:
            change, where = largest_change(scratch / f"{name}-0", scratch / f"{name}-1")
            cells += [other.seconds, other.gigabytes, new.seconds / other.seconds]
            cells += [f"{change:.0e}" + f" ({where})" * bool(change)]
        return cells

    def rows(scratch: Path) -> Iterator[list[Any]]:
        paths = {**files, "made_up": made_up_survey(scratch / "survey.csv")}
        for name in names:
            job = JOBS[name]
            words = shlex.split(f"{job.command} {job.quick * quick}")
            try:
                words = [word.format_map(paths) for word in words]
            except KeyError as file:
                lacking.append(f"`{name}` was left out, since it needs --{file.args[0]}.")
            else:
                yield row(name, words + ["--timings"] * (words[0] == "run"), scratch)

    columns = ["Job", "Seconds", "Loops", "GB"]
    columns += ["Other's seconds", "Other's GB", "Share", "Largest change"] * bool(against)
    with tempfile.TemporaryDirectory() as scratch:
        measure.table("Whole processes, with empty caches", columns, rows(Path(scratch)))
    for note in lacking:
        print(f"\n{note}")
    if runs:
        phase_table(runs)
