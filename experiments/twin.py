"""Do a calibration's intervals hold a known truth as often as they claim? It needs no download.

Each repeat takes one of the draws of the `surveys` set as the truth, and makes up nets, acoustics
and lengths from its equilibrium. The hauls are as patchy as KRILLBASE's, which the fit's loss is
not told. The fit starts from the paper's values.

    python experiments/twin.py [--resolution DEG] [--repeats N] [--out DIR]
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import shapely

import krillpodym_jax as kp

# West, south, east and north, and the number of seasons with a survey.
STRATA = {
    "peninsula": ((-70, -66, -52, -60), 2),
    "scotia": ((-52, -62, -32, -53), 2),
    "east": ((-32, -61, -22, -53), 2),
    "elephant": ((-57.5, -62, -54, -60), 25),
    "west": ((-64, -62.5, -60, -61), 25),
    "orkney": ((-48, -61, -44, -60), 8),
    "georgia": ((-40, -54.5, -38, -53.5), 25),
}
SCATTER = kp.HaulParameters(
    block_spread=0.8, season_spread=1.1, haul_spread=2.2, encounters=4.4, half_density=18.0
)


def made_up_hauls(grid, density, random, count=10_000, scatter=SCATTER):
    """Hauls south of 54°S with nets of three sizes, where a run has this density by cell."""
    latitude, longitude = grid.cell_latitude, grid.cell_longitude
    south = latitude < -54
    peninsula = south & (latitude > -68) & (np.abs(longitude + 60) < 12)
    chance = (south / south.sum() + peninsula / peninsula.sum()) / 2
    cell = random.choice(grid.n_cells, count, p=chance)
    hauls = kp.Hauls(
        latitude=latitude[cell] + grid.dlat * random.uniform(-0.49, 0.49, count),
        longitude=longitude[cell] + grid.dlon * random.uniform(-0.49, 0.49, count),
        density=np.zeros(count),
        season=random.integers(1980, 2010, count).astype(float),
        mouth_area=random.choice([0.8, 4.0, 8.0], count),
        net=np.full(count, ""),
        source="twin experiment",
    )
    return kp.simulate_hauls(hauls, grid, density, scatter, random)


def area_km2(west, south, east, north):
    return 6371.0**2 * np.radians(east - west) * np.ptp(np.sin(np.radians([south, north])))


def made_up_acoustics():
    """Where and when the surveys are made, with densities still to be drawn."""
    shapes = {name: shapely.box(*box) for name, (box, _) in STRATA.items()}
    rows = [
        {"stratum": name, "season": 2000 + n, "months": (1,), "area": area_km2(*box)}
        for name, (box, seasons) in STRATA.items()
        for n in range(seasons)
    ]
    table = pd.DataFrame(rows).assign(line=range(len(rows)), density=30.0, cv=0.3, large=False)
    return kp.AcousticSurveys(table, shapes, pd.DataFrame(columns=["line", "stratum", "reason"]))


def made_up_lengths(hauls, random):
    """Half of the hauls, on days of the summer, with lengths still to be drawn."""
    some = hauls.where(np.arange(len(hauls)) % 2 == 0)
    day = random.uniform(-45, 90, len(some)) % 365
    measured = np.ceil(random.lognormal(3.3, 1.6, len(some)))
    return kp.LengthHauls(some.latitude, some.longitude, day, some.season, 0 * day + 40, measured)


def alike_nearby(latitude, longitude, size, spread, random):
    """A normal error that all the points in a square of `size` degrees share."""
    square = kp.calibration.squares(latitude, longitude, size)[1]
    return random.normal(0, spread, square.max() + 1)[square]


def surveyed(data, seen, random, scatter=SCATTER, errors=(0.5, 0.5, 0.7)):
    """The three kinds of survey, as `calibrate` takes them, of a model that predicts `seen`.

    `errors` are the SDs of the nets' error by region, a stratum's, and that of all small strata.
    """
    grid, rows, lengths = data.grid, data.acoustic.estimates, data.lengths
    # The nets' catchability is unknown, and so is how it differs from one sea to the next.
    regional = alike_nearby(grid.cell_latitude, grid.cell_longitude, 10, errors[0], random)
    found = seen["density"] * np.exp(random.normal(0, 0.7) + regional)
    hauls = kp.simulate_hauls(data.blocks.placed.hauls, grid, found, scatter, random)

    smallness = (1 + rows.area / 300_000) ** -0.5
    lasting = random.normal(0, errors[1], len(STRATA))[pd.factorize(rows.stratum)[0]] * smallness
    lasting += random.normal(0, errors[2]) / (1 + rows.area / 100_000)
    variance = (0.9 * smallness) ** 2 + rows.cv**2
    density = seen["acoustic"] * np.exp(lasting) * random.gamma(1 / variance, variance)

    places = lengths.latitude, lengths.longitude
    error = alike_nearby(*places, 10, 2, random) + alike_nearby(*places, 2, 2, random)
    error += random.normal(0, 2) + random.normal(0, np.sqrt(36 + 25 / lengths.measured))
    return {
        "hauls": hauls,
        "acoustic": replace(data.acoustic, estimates=rows.assign(density=density)),
        "lengths": replace(lengths, length=seen["lengths"] + error),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--resolution", type=float, default=4.0)
    parser.add_argument("--repeats", type=int, default=1, help="truths to draw and fit")
    parser.add_argument("--draws", type=int, default=0, help="which may widen the intervals")
    parser.add_argument("--out", type=Path, help="a folder for the first fit's report")
    options = parser.parse_args()
    kp.use_compile_cache()
    forcing, random = kp.load_forcing(resolution=options.resolution), np.random.default_rng(0)
    grid, truths = forcing.grid, kp.load_parameters("surveys").drawn(options.repeats)
    places = made_up_hauls(grid, np.ones(grid.n_cells), random)
    data = kp.calibration.Data.place(
        grid, places, made_up_acoustics(), made_up_lengths(places, random), 1, 50.0
    )
    predict = kp.calibration.predictor(forcing, truths[0], {}, data, equilibrium=True)

    inside, ratios = [], []
    for seed, truth in enumerate(truths):
        random, seen = np.random.default_rng([1, seed]), predict(truth)
        fit = kp.calibrate(
            **surveyed(data, seen, random),
            forcing=forcing,
            draws=options.draws,
            sectors=0,
            out=None if seed else options.out,
        )
        table = fit.estimates[["value", "low", "high"]].copy()
        table.loc["total, Mt"] = fit.total
        table["truth"] = pd.Series(truth.to_dict() | {"total, Mt": predict.total(seen)})
        inside.append(table.truth.between(table.low, table.high))
        ratios.append(fit.total.value / predict.total(seen))
        shown = table.assign(inside=inside[-1]).to_string(float_format="{:.4g}".format)
        print(f"\nSeed {seed}\n{shown}", flush=True)
    held = pd.concat(inside, axis=1)
    print(f"\nOf {options.repeats} 95% intervals, these many hold the truth:")
    print(held.sum(axis=1).to_string(), f"In all: {held.to_numpy().mean():.0%}", sep="\n")
    print(f"The fitted total is {np.exp(np.log(ratios).mean()):.2f} of the truth on average.")


if __name__ == "__main__":
    main()
