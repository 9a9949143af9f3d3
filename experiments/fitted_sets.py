"""What each named set says of the total, of warming, and of where Subarea 48.3's krill come from.

    python experiments/fitted_sets.py [--sets NAME ...] [--resolution DEG] [--draws N]
        [--source-draws N]

Every figure is at the equilibrium, or for the sources after 12 years. Warming raises both
temperatures, and leaves the ice, the currents and the food as they are today.
"""

import numpy as np
import pandas as pd
from _results import run

import krillpodym_jax as kp

SETS = ("paper", "krillbase", "surveys", "atlas")
WARMINGS = (0, 1, 2)  # °C
REGION, LEAST_SHARE = "48.3", 3  # %


def with_draws(name, count):
    parameters = kp.load_parameters(name)
    return [parameters, *(parameters.drawn(count) if parameters.draws and count else [])]


def totals(forcing, sets):
    """Post-larval Mt on 1 January."""
    model, answer, found = kp.Model(forcing, sets[0], equilibrium=True), None, []
    for parameters in sets:
        answer = model.settle(parameters, start=answer, tolerance=1e-3)
        found.append(np.asarray(answer.weekly[-1, 1]) @ forcing.grid.area / 1e12)
    return np.array(found)


def source_shares(forcing, parameters):
    result = kp.sources(REGION, forcing, parameters, later_years=0)
    return 100 * (result.region_biomass_by_source / result.region_biomass).to_series()


def text(values):
    """A set's own value, and the middle 95% of any draws'."""
    ends = np.quantile(values[1:], [0.025, 0.975]) if len(values) > 1 else []
    return f"{values[0]:,.0f}" + (f" ({ends[0]:,.0f} to {ends[1]:,.0f})" if len(ends) else "")


def main(folder, sets, resolution, draws, source_draws):
    oceans = [kp.load_forcing(resolution=resolution, warming=each) for each in WARMINGS]
    table = {}
    for name in sets:
        today, *warmer = (totals(ocean, with_draws(name, draws)) for ocean in oceans)
        column = {"Total, Mt": text(today)}
        for warming, total in zip(WARMINGS[1:], warmer, strict=True):
            column[f"Left at +{warming} °C, %"] = text(100 * total / today)
        print(name, column, flush=True)  # the sources take much longer
        shares = pd.concat(
            [source_shares(oceans[0], p) for p in with_draws(name, source_draws)], axis=1
        )
        for source, row in shares[shares.max(axis=1) > LEAST_SHARE].iterrows():
            column[f"{REGION}'s krill from {source}, %"] = text(row.to_numpy())
        table[name] = column
        print(pd.Series(column, name=name).to_string(), flush=True)
    pd.DataFrame(table).to_csv(folder / "fitted_sets.csv")


if __name__ == "__main__":
    run(
        main,
        sets={"nargs": "+", "default": SETS},
        resolution={"type": float, "default": 1.0},
        draws={"type": int, "default": 40},
        source_draws={"type": int, "default": 20},
    )
