"""The memory guard's estimates beside measured peaks: python benchmarks/memory.py [DEGREES ...]

An estimate is what the process holds when the guard is asked, plus what the guard expects it to
take. That of a run includes the repeating weeks that it keeps where there is room. The tasks
"yearly" and "dated" are gradients year by year, on a repeated year and on years that all differ.
"""

import argparse
import json
import sys

from measure import python, table

YEARS = 2


def estimate(task: str, resolution: float, years: int) -> float:
    import jax
    import jax.numpy as jnp
    import psutil

    import krillpodym_jax as krill
    from krillpodym_jax.model import memory

    estimates, check = [], memory._check

    def recorded(what, needed, devices, on_host, fewer):
        estimates.append(psutil.Process().memory_info().rss + needed + on_host)
        check(what, needed, devices, on_host, fewer)

    memory._check = recorded
    ocean = krill.load_forcing(resolution=resolution)
    if task == "dated":  # the climatology as if no year were like another
        ocean.repeat_key, ocean.end_step = lambda step: None, ocean.first_step + 52 * years
    if task == "run":
        krill.simulate(ocean, years=years, out="run")
        return estimates[0] + memory.week_bytes(ocean.grid.n_cells, 52 * (years > 1))

    soft = krill.Parameters(temperature_softness=0.3, chlorophyll_softness=0.3, ice_softness=0.05)
    settles, yearly = task == "equilibrium", task in ("yearly", "dated")
    model = krill.Model(
        ocean, soft, years=None if settles else years, equilibrium=settles, year_by_year=yearly
    )
    names = [name for name, spec in soft.specs().items() if not spec.whole]
    names = [name for name in names if name not in soft.transport_part().specs()]
    values = {name: getattr(soft, name) for name in names + ["ice_weight"] * (task == "transport")}

    def loss(values, model):
        p = soft.replace(values)
        return jnp.log(
            (model.settle(p).weekly if settles else model.run(p).postlarval_biomass).mean()
        )

    gradient = jax.grad(loss) if yearly else jax.jit(jax.grad(loss))
    jax.block_until_ready(gradient(values, model))
    return estimates[-1]


def rows(tasks, resolutions, years):
    for resolution in resolutions:
        for task in tasks:
            done = python([__file__, "--one", json.dumps([task, resolution, years])])
            expected = done.printed / 1e9
            yield (
                task,
                f"{resolution:g}°",
                expected,
                done.gigabytes,
                expected / done.gigabytes,
                done.seconds,
            )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        print(json.dumps(estimate(*json.loads(sys.argv[2]))))
        sys.exit()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("degrees", nargs="*", type=float, default=[1, 0.5])
    parser.add_argument("--years", type=int, default=YEARS)
    parser.add_argument(
        "--task",
        action="append",
        choices=["run", "gradient", "transport", "equilibrium", "yearly", "dated"],
    )
    options = parser.parse_args()
    measured = rows(options.task or ["run", "gradient"], options.degrees, options.years)
    table("Memory", ["Task", "Grid", "Estimate GB", "Peak GB", "Ratio", "Seconds"], measured)
