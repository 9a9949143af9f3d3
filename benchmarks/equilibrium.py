"""python benchmarks/equilibrium.py [DEGREES]: the equilibrium against a 100-year run at 1°."""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
from measure import table

import krillpodym_jax as kp

CASES = {
    "The paper's": kp.Parameters(),
    "`krillbase`": kp.load_parameters("krillbase"),
    "The paper's, with `mortality_scale=0.2`": kp.Parameters(mortality_scale=0.2),
    "`surveys`, with `crowding` added": kp.load_parameters("surveys").replace(processes="crowding"),
}


def rows(resolution: float = 1) -> Iterator[list[Any]]:
    forcing = kp.load_forcing(resolution=resolution)
    for name, p in CASES.items():
        found, long = kp.simulate(forcing, p, equilibrium=True), kp.simulate(forcing, p, years=100)
        a, b = (
            (x.krill_juveniles + x.krill_adults).values * x.cell_area.values for x in (found, long)
        )
        distance = np.nansum(np.abs(a - b)) / np.nansum(b)
        yield [name, int(found.equilibrium_sweeps), float(100 * distance)]


if __name__ == "__main__":
    kp.use_compile_cache()
    columns = ["Parameters", "Generations", "L1 distance, %"]
    table("Post-larval biomass", columns, rows(*map(float, sys.argv[1:])))
