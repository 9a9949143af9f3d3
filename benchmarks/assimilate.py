"""The time and memory of `krillpodym assimilate` at 1°, as whole processes with empty caches.

python benchmarks/assimilate.py [--krillbase F --acoustic F --strata F --lengths F]

Neither job has folds or draws. One fits maps to the files, if any are given. The other updates the
atlas with a made-up survey of six transects off East Antarctica.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from measure import python, table


def made_up_survey(path):
    random = np.random.default_rng(0)
    rows = [
        f"{latitude:.3f},{longitude},2030-01-15,{random.lognormal(2, 1.5):.2f}"
        for longitude in range(60, 78, 3)
        for latitude in np.linspace(-66, -62, 400)
    ]
    path.write_text("\n".join(["latitude,longitude,date,density", *rows]))
    return path


if __name__ == "__main__":
    files = [x if x.startswith("--") else Path(x).resolve() for x in sys.argv[1:]]
    with tempfile.TemporaryDirectory() as scratch:
        update = ["--parameters", "atlas", "--acoustic", made_up_survey(Path(scratch, "mine.csv"))]
        jobs, rows = ({"Fit": files} if files else {}) | {"Update": update}, []
        for name, options in jobs.items():
            command = ["-m", "krillpodym_jax", "assimilate", "--draws", 0, "--quiet", *options]
            job = python([*command, "--out", Path(scratch, name)])
            rows.append([name, job.seconds, job.loops, job.gigabytes])
    table("An assimilation", ["Job", "Seconds", "Loops", "GB"], rows)
