"""The time and memory of `krillpodym calibrate`, as a whole process with empty caches.

python benchmarks/calibrate.py krillbase.csv [--out DIR]
"""

import argparse
from pathlib import Path

from measure import python, table

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("krillbase", type=Path)
    parser.add_argument("--out", type=Path, help="a folder in which to keep the results")
    options = parser.parse_args()
    out = options.out.resolve() if options.out else "calibration"
    command = ["calibrate", "--krillbase", options.krillbase.resolve(), "--out", out]
    job = python(["-m", "krillpodym_jax", *command])
    table("The default calibration", ["Minutes", "GB"], [[job.seconds / 60, job.gigabytes]])
