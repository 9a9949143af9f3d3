"""Have a release write the files that later releases must open, and its own results from them.

    JAX_DISABLE_MOST_OPTIMIZATIONS=1 python tests/promises/write_stored.py CHECKOUT NEW_FOLDER v1|v2

v1/ came from commit 5204906. Its forcing.nc, parameters.toml and run/ are older than this script,
which copies the first two. v2/ came from commit be3345d, whose restarts are of version 2.
Never write a version's files again: give a new version a new folder.
"""

import json
import os
import shutil
import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).resolve().parent
CHECKOUT, OUT = (Path(word).resolve() for word in sys.argv[1:3])
sys.path[:0] = [str(CHECKOUT), str(CHECKOUT / "tests")]

import numpy as np  # noqa: E402
import pandas as pd  # noqa: E402
import stored_cases as cases  # noqa: E402
from small_model import SHORT_LIFE  # noqa: E402

import krillpodym_jax as kp  # noqa: E402
from krillpodym_jax.cli import main  # noqa: E402


def command(*words):
    try:
        main([str(word) for word in words])
    except SystemExit as stop:
        if stop.code:
            raise


def keep(*names):
    for name in names:
        (OUT / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(name, OUT / name)


def write_run(name, fishing=None):
    ocean = kp.load_forcing(resolution=cases.RESOLUTION)
    options = {"years": cases.STOPPED, "map_every": 26, "fishing": fishing, "out": name}
    kp.simulate(ocean, SHORT_LIFE, **options).close()
    keep(*(f"{name}/{file}" for file in ("krill.nc", "restart.npz", "run.toml")))
    command("run", "--resume", "--out", name, "--years", cases.EXTENDED, "--quiet")
    with kp.open_run(name) as run:
        return cases.totals(run)


def write_experiment():
    for name in ("forcing.nc", "parameters.toml"):
        shutil.copy(HERE / "formats" / "v1" / name, name)
    Path("experiment.toml").write_text(cases.EXPERIMENT)
    keep("experiment.toml", "forcing.nc", "parameters.toml")
    command("run", "experiment.toml", "--out", "experiment", "--quiet")
    with kp.open_run("experiment") as run:
        return cases.totals(run)


def write_fit():
    ocean, rng = kp.load_forcing(resolution=cases.FIT_RESOLUTION), np.random.default_rng(0)
    truth = kp.Parameters(**cases.FIT_START, recruitment_saturation=3.0, mortality_scale=1.3)
    density = ocean.grid.to_cells(kp.simulate(ocean, truth, years=1).postlarval_density.values[-1])
    cells = np.repeat(rng.choice(np.flatnonzero(density > 1e-3), 30), 4)
    found = density[cells] * rng.lognormal(0, 1, cells.size) * (rng.random(cells.size) > 0.2)
    hauls = {
        "latitude": ocean.grid.cell_latitude[cells],
        "longitude": ocean.grid.cell_longitude[cells],
        "date": [f"{year}-01-01" for year in rng.integers(1990, 1995, cells.size)],
        "density": found,
    }
    pd.DataFrame(hauls).to_csv("made_up_hauls.csv", index=False, float_format="%.5g")
    command(*cases.fit_command("made_up_hauls.csv", "fit", cases.FIT_STOPPED))
    keep("made_up_hauls.csv", "fit/checkpoint.json", "fit/calibration.json", "fit/parameters.toml")
    command(*cases.fit_command("made_up_hauls.csv", "fit", cases.FIT_EXTENDED), "--resume")
    result = json.loads(Path("fit/calibration.json").read_text())
    values = {name: row["value"] for name, row in result["estimates"].items()}
    return {"history": result["history"], "total": result["total"]["value"], **values}


def write_v1():
    Path("catch.csv").write_text(cases.CATCH)
    keep("catch.csv")
    yield "bundled", write_run("bundled")
    yield "fished", write_run("fished", kp.Fishing(catch="catch.csv", **cases.FISHING))
    yield "fit", write_fit()
    yield "experiment", write_experiment()
    yield "plain_run", cases.plain_run()
    yield "fished_run", cases.fished_run("catch.csv")
    yield "gradient", cases.gradient()
    command("cycles", "--years", 2, "--out", "cycles")
    ocean = kp.load_forcing(resolution=cases.RESOLUTION)
    kp.write_sources(kp.sources("48", ocean, SHORT_LIFE, years=2, later_years=1), "sources")
    keep("cycles/cycles.nc", "sources/sources.nc")


def write_v2():
    for name, text in cases.SECOND_INPUTS.items():
        Path(name).write_text(text)
        keep(name)
    for name, options in cases.SECOND_RUNS.items():
        command("run", *cases.SHORT_RUN, *options.split(), "--years", cases.STOPPED, "--out", name)
        keep(*(f"{name}/{file}" for file in ("krill.nc", "restart.npz", "run.toml")))
        command("run", "--resume", "--out", name, "--years", cases.EXTENDED, "--quiet")
        with kp.open_run(name) as run:
            yield name, cases.totals(run)


if __name__ == "__main__":
    assert Path(kp.__file__).is_relative_to(CHECKOUT)
    (OUT / "expected").mkdir(parents=True)
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        for case, numbers in {"v1": write_v1, "v2": write_v2}[sys.argv[3]]():
            lines = ",\n".join(f"{json.dumps(n)}: {json.dumps(x)}" for n, x in numbers.items())
            (OUT / "expected" / f"{case}.json").write_text(f"{{\n{lines}\n}}\n")
