"""Does a fit find year classes that are known?

The truth is a run with random year classes, which are smooth in space in another way than the
fit's prior is. Its samples have the places, seasons and sizes of a real table. Each is a random
draw of its effective size from all the weekly classes, through a net that the fit is not told of.
"""

from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
from _results import run
from scipy import ndimage, stats

import krillpodym_jax as kp
from krillpodym_jax.biology.year_classes import AXES
from krillpodym_jax.surveys.frequency_table import read_length_frequencies
from krillpodym_jax.surveys.length_frequencies import sample_frequencies
from krillpodym_jax.tables.lengths import LENGTHS

SD, SPIN_UP = 1.3, 12  # of ln strength; years


def true_strength(classes, random):
    shape = [len(x) for x in AXES.values()]
    field = ndimage.gaussian_filter(random.normal(size=shape), (0, 2, 3), mode="wrap")
    return (SD * field / field.std() - SD**2 / 2) * np.isin(AXES["season"], classes)[:, None, None]


def made_up(real, truth, forcing, first, last, random):
    real, sampling = sample_frequencies(real, forcing.grid)
    cells, place = np.unique(sampling.cell, return_inverse=True)
    forcing.first_step = 52 * (begun := first - SPIN_UP)

    def observe(biology, state, record):
        return state.surface.map(lambda x: x[cells]).total("numbers", jax.numpy.eye(291))

    model = kp.Model(forcing, truth, years=last + 1 - begun, reverse_mode=False)
    numbers = np.asarray(model.run(observe=observe).observed).clip(0) * (truth.class_stages >= 3)
    lengths = np.asarray(truth.length(truth.class_ages, truth))
    nets = {name: random.uniform(18, 32) for name in real.samples.series.unique()}
    shares = []
    for row, sample in enumerate(real.samples.itertuples()):
        week, own = np.arange(52), sampling.row == row
        year = numbers[52 * (sample.season - begun - (week >= 39)) + week][:, place[own]]
        there = np.einsum("w,c,wck->k", sampling.weeks[row], sampling.weight[own], year)
        caught = stats.norm.pdf(LENGTHS[:, None], lengths, 3) @ there
        caught *= stats.logistic.cdf(LENGTHS, nets[sample.series], 3)
        size = max(round(sample.effective_size), 1)
        shares.append(random.multinomial(size, caught / caught.sum()) / size)
    shares = np.array(shares)
    return replace(real, shares=shares, samples=real.samples.assign(length=shares @ LENGTHS))


def main(folder, frequencies, first, last, subarea, resolution, seed):
    random = np.random.default_rng(seed)
    truth = kp.load_parameters("surveys").replace(processes=["year_classes"], draws={})
    truth = truth.replace(year_class_strength=true_strength(range(first - 6, last + 1), random))
    real = read_length_frequencies(frequencies, seasons=(first, last))
    samples = made_up(real, truth, kp.load_forcing(resolution=resolution), first, last, random)
    forcing = kp.load_forcing(resolution=resolution)
    fit = kp.assimilate(forcing=forcing, length_frequencies=samples, seasons=(first, last), draws=0)

    grid = forcing.grid
    knots = np.interp(grid.cell_latitude, AXES["latitude"], np.arange(len(AXES["latitude"])))
    knots = [knots, (grid.cell_longitude - AXES["longitude"][0]) % 360 / 10]
    table = fit.year_classes.query("subarea == @subarea and @first <= year_class < @last")
    maps = truth.year_class_strength[np.isin(AXES["season"], table.year_class)]
    at_cells = [ndimage.map_coordinates(x, knots, order=1, mode="grid-wrap") for x in maps]
    sea = kp.ccamlr_regions(grid).share(subarea) * grid.area
    table = table.assign(truth=np.exp(np.average(at_cells, axis=1, weights=sea)))
    kp.write_csv(table, folder / "year_classes.csv")
    correlation = np.log(table.truth).corr(np.log(table.strength))
    held = table.truth.between(table.low, table.high).sum()
    print(f"In {subarea}, ln strength correlates with the truth at {correlation:.2f}.")
    print(f"The 95% intervals hold it for {held} of {len(table)} year classes. Prior: {fit.prior}")


if __name__ == "__main__":
    run(
        main,
        frequencies={"type": Path, "required": True, "help": "A table of length frequencies."},
        first={"type": int, "default": 1985},
        last={"type": int, "default": 2020},
        subarea={"default": "48.1", "help": "Where the year classes are scored."},
        resolution={"type": float, "default": 2.0},
        seed={"type": int, "default": 0},
    )
