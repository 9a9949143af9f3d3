"""Time and peak memory of `krillpodym catch-limit` as whole processes, compiling all they need.

python benchmarks/catch_limit.py [Catch.csv] [--parameters SET]

With no Catch.csv, the spatial assessment's catch is spread over 48.1 to 48.3 by biomass.
"""

import argparse
from pathlib import Path

from measure import python, table


def main() -> None:
    parser = argparse.ArgumentParser(description="Benchmark of the catch limits.")
    parser.add_argument("catch", nargs="?", type=Path)
    parser.add_argument("--parameters", default="surveys")
    given = parser.parse_args()
    pattern = [x for n in (1, 2, 3) for x in ("--catch-area", f"48.{n}")]
    if given.catch:
        pattern = ["--catch", given.catch.resolve(), "--catch-years", "2015-2024"]
    spatial = ["--catch-total", 620_000, "--regions", 48, "--parameters", given.parameters]
    cases = {"One area, 10,000 trials": [], "Area 48 at 1°": [*pattern, *spatial]}

    def row(name: str) -> list[object]:
        job = python(["-m", "krillpodym_jax", "catch-limit", *cases[name]])
        return [name, job.seconds, job.loops, job.gigabytes]

    table("Catch limits", ["Case", "Seconds", "Loops", "Peak memory (GB)"], map(row, cases))


if __name__ == "__main__":
    main()
