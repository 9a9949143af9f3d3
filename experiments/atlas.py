"""Two tests of `assimilate`: on made-up surveys of a known truth, and on later real hauls.

    python experiments/atlas.py [--resolution DEG] [--repeats N] [--draws N]
    python experiments/atlas.py --krillbase F [--lengths F] [--acoustic F --strata F] [--year 1996]

The first needs no download. Each repeat takes one of the atlas's draws as the truth, makes up
surveys of it that leave some subareas unvisited, and fits maps to them from the `surveys` set.
The second fits parameters and maps to the seasons before a year, and scores the hauls since.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import twin
from _results import run

import krillpodym_jax as kp

UNVISITED = ("48.5", "58.4.2", "88.2", "88.3")
LEAST = 0.01  # Mt; a subarea with less has next to no krill, and no interval of any use


def twins(forcing, repeats, draws, first):
    grid, random = forcing.grid, np.random.default_rng(0)
    regions, truths = kp.ccamlr_regions(grid), kp.load_parameters("atlas").drawn(first + repeats)
    hauls = twin.made_up_hauls(grid, np.ones(grid.n_cells), random)
    hauls = hauls.where(~np.isin(regions.at(hauls.latitude, hauls.longitude), UNVISITED))
    visited = set(regions.at(hauls.latitude, hauls.longitude))
    places = hauls, twin.made_up_acoustics(), twin.made_up_lengths(hauls, random)
    data = kp.calibration.Data.place(grid, *places, 1, 50.0)
    predict = kp.calibration.predictor(forcing, truths[0], {}, data, equilibrium=True)
    for seed in range(first, first + repeats):
        seen = predict(truths[seed])
        # The truth's own maps stand for the errors that the other twin experiment adds by place.
        surveys = twin.surveyed(
            data, seen, np.random.default_rng([2, seed]), errors=(0, 0.15, 0.35)
        )
        table = kp.assimilate(**surveys, forcing=forcing, draws=draws, seed=seed).regions
        truth = pd.Series(regions.weights @ (grid.area * seen["biomass"]) / 1e12, regions.names)
        table = table[["value", "low", "high"]].assign(truth=truth, repeat=seed)
        table = table[table.truth >= LEAST]
        table["surveyed"] = table.index.isin(visited)
        table["held"] = table.truth.between(table.low, table.high)
        print(table.to_string(float_format="{:.3g}".format), flush=True)
        yield table


def later_hauls(forcing, year, krillbase, acoustic, strata, lengths):
    before = {"seasons": (0, year - 1)}
    surveys = {
        "hauls": kp.read_hauls(krillbase, **before),
        "acoustic": acoustic and kp.read_acoustic(acoustic, strata, **before),
        "lengths": lengths and kp.read_length_hauls(lengths, **before),
    }
    start = kp.calibrate(**surveys, forcing=forcing, draws=0, sectors=0)
    maps = kp.assimilate(**surveys, forcing=forcing, parameters=start.parameters, draws=0)
    later = kp.read_hauls(krillbase, seasons=(year, np.inf))
    fits = {"start": start, "with maps": maps}
    scores = {name: (fit.score, kp.compare(fit.run, later).score) for name, fit in fits.items()}
    return pd.DataFrame(scores, ["earlier hauls", "later hauls"])


def main(folder, resolution, repeats, draws, first, year, **files):
    forcing = kp.load_forcing(resolution=resolution)
    if files["krillbase"]:
        table = later_hauls(forcing, year, **files)
        print(table.round(3))
    else:
        table = pd.concat(twins(forcing, repeats, draws, first))
        print(table.groupby("surveyed").held.agg(["sum", "size", "mean"]))
    table.to_csv(folder / "atlas.csv")


if __name__ == "__main__":
    run(
        main,
        resolution={"type": float, "default": 1.0},
        repeats={"type": int, "default": 3},
        draws={"type": int, "default": 60},
        first={"type": int, "default": 0, "help": "the first truth, counted from 0"},
        year={"type": int, "default": 1996},
        **{name: {"type": Path} for name in ("krillbase", "acoustic", "strata", "lengths")},
    )
