"""Does a fit find year classes that are known? It needs no download.

The truth is a run with random year classes, which are smooth in space in another way than the
fit's prior is. Three series sample it off the Peninsula. Each sample is a few krill drawn from all
the weekly classes, through a net that the fit is not told of.
"""

import json

import jax.numpy as jnp
import numpy as np
import pandas as pd
import shapely
from _results import run
from scipy import ndimage, stats

import krillpodym_jax as kp

FIRST, LAST, SPIN_UP = 1985, 2020, 12
SD = 1.3  # of ln strength
# West, south, east and north; the seasons; the krill in a sample; the length that is half kept.
SERIES = {
    "shetlands": ((-62, -64, -54, -60), range(1991, 2012), 35, 30),
    "north": ((-70, -66, -64, -64), range(1993, 2021), 15, 24),
    "south": ((-74, -68, -68, -66), range(1993, 2021), 12, 20),
}
LENGTHS = np.arange(8, 71)


def true_parameters(random):
    plain = kp.load_parameters("surveys").replace(processes=["year_classes"], draws={})
    spec = plain.specs()["year_class_strength"]
    field = ndimage.gaussian_filter(random.normal(size=spec.shape), (0, 2, 3), mode="wrap")
    varied = np.isin(spec.axes["season"], range(FIRST - 6, LAST + 1))[:, None, None]
    return plain.replace(year_class_strength=(SD * field / field.std() - SD**2 / 2) * varied)


def made_up_samples(truth, resolution, random):
    forcing = kp.load_forcing(resolution=resolution)
    grid, begun = forcing.grid, FIRST - SPIN_UP
    forcing.first_step = 52 * begun
    places = (grid.cell_longitude + 180) % 360 - 180, grid.cell_latitude
    boxes = [shapely.box(*box) for box, *_ in SERIES.values()]
    weights = jnp.array([shapely.intersects_xy(box, *places) * grid.area for box in boxes])

    def by_class(biology, state, record):
        return state.surface.map(lambda x: weights @ x).total("numbers", jnp.eye(truth.age_classes))

    model = kp.Model(forcing, truth, years=LAST + 1 - begun, reverse_mode=False)
    numbers = np.asarray(model.run(observe=by_class).observed).clip(0)
    numbers[..., : truth.late_larvae_last_class] = 0
    spread = stats.norm.pdf(LENGTHS[:, None], truth.length(truth.class_ages, truth), 3)
    for place, (name, (_, seasons, size, half_kept)) in enumerate(SERIES.items()):
        for season in seasons:
            there = numbers[52 * (season - begun) :][:8, place].mean(axis=0)
            caught = spread @ there * stats.logistic.cdf(LENGTHS, half_kept, 3)
            counts = random.multinomial(size, caught / caught.sum())
            columns = {"series": name, "area": name, "season": season, "months": "Jan-Feb"}
            columns |= {"effective size": size, "length": LENGTHS, "count": counts}
            yield pd.DataFrame(columns)


def write_areas(path):
    features = [
        {
            "type": "Feature",
            "properties": {"name": name},
            "geometry": shapely.box(*box).__geo_interface__,
        }
        for name, (box, *_) in SERIES.items()
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))


def true_strengths(truth, grid, subarea, classes):
    """Geometric means over the subarea's sea."""
    season, latitude, longitude = truth.specs()["year_class_strength"].axes.values()
    north = np.interp(grid.cell_latitude, latitude, range(len(latitude)))
    east = (grid.cell_longitude - longitude[0]) % 360 / (longitude[1] - longitude[0])
    maps = truth.year_class_strength[np.isin(season, classes)]
    at_cells = [ndimage.map_coordinates(x, [north, east], order=1, mode="grid-wrap") for x in maps]
    sea = kp.ccamlr_regions(grid).share(subarea) * grid.area
    return np.exp(np.average(at_cells, axis=1, weights=sea))


def main(folder, resolution, steps, seed):
    random = np.random.default_rng(seed)
    truth, samples = true_parameters(random), folder / "samples.csv"
    kp.write_csv(pd.concat(made_up_samples(truth, resolution, random)), samples)
    write_areas(folder / "areas.geojson")
    forcing = kp.load_forcing(resolution=resolution)
    options = {"seasons": (FIRST, LAST), "steps": steps, "draws": 0}
    fit = kp.assimilate(forcing=forcing, length_frequencies=samples, **options)

    # Those that a sample met at one or two years old.
    table = fit.year_classes.query("subarea == '48.1' and 1989 <= year_class < 2020")
    table = table.assign(truth=true_strengths(truth, forcing.grid, "48.1", table.year_class))
    kp.write_csv(table, folder / "year_classes.csv")
    correlation = np.log(table.truth).corr(np.log(table.strength))
    held = table.truth.between(table.low, table.high).sum()
    print(f"In Subarea 48.1, ln strength correlates with the truth at {correlation:.2f}.")
    print(f"The 95% intervals hold it for {held} of {len(table)} year classes. Prior: {fit.prior}")


if __name__ == "__main__":
    run(
        main,
        resolution={"type": float, "default": 2.0},
        steps={"type": int, "default": 60, "help": "The optimiser's most steps."},
        seed={"type": int, "default": 0},
    )
