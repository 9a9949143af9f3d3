"""Three nested regions against a circumpolar run.

python benchmarks/region.py [--years N] [--resolution DEG]
"""

import argparse
from collections.abc import Iterator
from typing import Any

import xarray as xr
from measure import table

import krillpodym_jax as kp

REGIONS = {
    "Peninsula and Scotia Sea": "-70,-30,-68,-50",
    "Ross Sea (88.1)": "88.1",
    "Prydz Bay": "60,90,-70,-60",
}


def postlarvae(run: xr.Dataset) -> xr.DataArray:
    """Mt in each cell, as a mean of the last year's maps."""
    return (run.krill_juveniles + run.krill_adults).mean("time") * run.cell_area / 1e12


def agreement(years: float, resolution: float) -> None:
    kp.use_compile_cache()
    forcing = kp.load_forcing(resolution=resolution)
    whole = postlarvae(kp.simulate(forcing, years=years))

    def rows() -> Iterator[list[Any]]:
        for name, region in REGIONS.items():
            run = kp.simulate(forcing, years=years, region=region)
            place = {"latitude": run.latitude, "longitude": (run.longitude + 180) % 360 - 180}
            nested, there = float(postlarvae(run).sum()), float(whole.sel(place, "nearest").sum())
            budget = kp.budget_table(run)
            error = abs(budget.unexplained) / budget.end
            yield [name, nested, there, f"{nested / there - 1:+.1%}", f"{error:.0e}"]

    columns = ["Region", "Nested, Mt", "Circumpolar, Mt", "Difference", "Budget's error"]
    table(f"Post-larvae in the last of {years:g} years at {resolution:g}°", columns, rows())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--years", type=float, default=12)
    parser.add_argument("--resolution", type=float, default=0.5)
    agreement(**vars(parser.parse_args()))
