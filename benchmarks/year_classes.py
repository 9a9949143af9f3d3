"""The time and memory of a fit of year classes at 2°, as a whole process with empty caches.

python benchmarks/year_classes.py net_length_frequencies.csv [--seasons 1985-2020]
"""

import argparse
import json
import tempfile
from pathlib import Path

from measure import python, table

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("frequencies", type=Path)
    parser.add_argument("--seasons", default="1985-2020")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as out:
        options = ["--seasons", given.seasons, "--length-frequencies", given.frequencies.resolve()]
        job = python(["-m", "krillpodym_jax", "assimilate", *options, "--out", out])
        fit = json.loads(Path(out, "assimilation.json").read_text(encoding="utf-8"))
    row = [job.seconds, job.loops, job.gigabytes, fit["settings"]["steps"], str(fit["converged"])]
    table("Year classes", ["Seconds", "Loops", "GB", "Steps", "Converged"], [row])
