"""The spatial catch limit's box model beside direct fished runs of the engine.

python benchmarks/box_model.py Catch.csv [--resolution 1] [--parameters surveys]

Recruitment is steady in both. The catch is spread over Area 48 as it was from 2015 to 2024.
"""

import argparse
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from measure import table

import krillpodym_jax as kp
from krillpodym_jax.assessment.spatial import measuring, population, projection
from krillpodym_jax.assessment.spatial.regions import assessed_regions

RULES = kp.YieldParameters(max_fishing_mortality=5)  # the engine has no largest F


def losses(forcing, p, fishing, regions, rates, rules=RULES):
    """At each rate, each region's loss of spawners in each year: boxes, then engine."""
    assessed, fishery = assessed_regions(fishing, regions, forcing, p)
    ocean = population.held_ocean(forcing, [p], assessed)
    (boxes,) = population.measure_draws(ocean, forcing.first_step, [p], assessed, rules)
    steady = projection.Trials(
        boxes, np.ones((rules.years + 1, len(boxes.last), 1)), np.ones(1), None
    )

    model = kp.Model(forcing, p, equilibrium=True, reverse_mode=False)
    biology, start, *_ = model.run()
    year = model.weeks()
    mature = jnp.asarray(measuring.per_krill(biology, assessed, rules).mature_grams)
    regional = jnp.asarray(assessed.shares * forcing.grid.area)
    wait = (measuring.FIRST_WEEK - int(start.step)) % 52

    @jax.jit
    def spawners(scale, fished, year):
        catches = fished.catches
        catches = catches._replace(
            tonnes=scale * catches.tonnes, point_tonnes=scale * catches.point_tonnes
        )
        fished = replace(fished, catches=catches, first_step=start.step + wait)
        _, weekly = kp.rollout(
            fished,
            start,
            *year,
            repeats=rules.years + 1,
            observe=lambda _, state, __: regional @ state.surface.total("numbers", mature),
        )
        # The states of 17 December to 11 February in each year.
        return weekly[wait + 52 * np.arange(rules.years)[:, None] + np.arange(8, 17)].mean(axis=1)

    unfished = spawners(0.0, fishery.biology, year)
    for rate in rates:
        scale = rate * boxes.surveyed[:, -1].sum() / assessed.tonnes
        scales = np.full(len(assessed.sources), scale)
        whole, lost, _ = projection.project(steady, scales, rules.max_fishing_mortality)
        direct = 1 - spawners(float(scale), fishery.biology, year) / unfished
        yield np.asarray(lost / whole)[1:, 0], np.asarray(direct)


def main() -> None:
    parser = argparse.ArgumentParser(description="Check of the box model against the engine.")
    parser.add_argument("catch")
    parser.add_argument("--resolution", type=float, default=1.0)
    parser.add_argument("--parameters", default="surveys")
    parser.add_argument("--processes", nargs="*", default=[])
    parser.add_argument("--rates", type=float, nargs="+", default=[0.01, 0.03])
    given = parser.parse_args()
    kp.use_compile_cache()
    p = kp.load_parameters(given.parameters)
    p = p.replace(processes=[*p.processes, *given.processes])
    fishing = kp.Fishing(catch=given.catch, catch_years="2015-2024", catch_area="48")
    found = losses(kp.load_forcing(resolution=given.resolution), p, fishing, "48", given.rates)
    rows = (
        [f"{rate:g}", method, *(f"{100 * x:.2f}" for x in loss[-1])]
        for rate, both in zip(given.rates, found, strict=True)
        for method, loss in zip(("boxes", "engine"), both, strict=True)
    )
    names = [f"48.{n}" for n in range(1, 7)]
    table("Loss of spawning stock in year 20 (%)", ["γ", "By", *names, "Overall"], rows)


if __name__ == "__main__":
    main()
