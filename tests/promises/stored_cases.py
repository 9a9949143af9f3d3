"""The cases that the release stored, in its own public names so that any release can run them."""

import json

import jax
import numpy as np
from small_model import SHORT_LIFE, RandomOcean

import krillpodym_jax as kp

RESOLUTION = 20
STOPPED, EXTENDED = 1.5, 2.5  # years
CATCH = "region,month,catch\n48,4,90000\n48,9,20000\n"
FISHING = {"mortality": 0.3, "selection_length": 15, "selection_range": 3, "first_year": 2}
EXPERIMENT = """\
years = 1
scheme = "upwind"
iterations = 10
parameter_file = "parameters.toml"

[forcing]
source = "forcing.nc"
warming = -4

[parameters]
free_larvae_last_class = 8
late_larvae_last_class = 12
juveniles_last_class = 20
age_classes = 40

[fishing]
mortality = 0.3
selection_length = 15
"""

# Krill that spawn within a year, so that a year's run depends on the free parameters.
FIT_START = {
    "young_larvae_last_class": 1,
    "free_larvae_last_class": 3,
    "late_larvae_last_class": 5,
    "juveniles_last_class": 8,
    "age_classes": 56,
    "mortality_intercept": 0.8,
    "initial_density": 0.05,
}
FIT_FREE = ["recruitment_saturation", "mortality_scale"]
FIT_RESOLUTION, FIT_STOPPED, FIT_EXTENDED = 10, 1, 3  # degrees, steps, steps
GRADIENT_BY = ["mortality_scale", "recruitment_rate", "recruitment_saturation", "ice_weight"]

# The second release's runs: the options that begin each, beside `SHORT_RUN`. Each is then extended.
SHORT_RUN = ["--map-every", 26, "--quiet", "--resolution", RESOLUTION]
SHORT_RUN += [f"--set={name}={getattr(SHORT_LIFE, name)}" for name in SHORT_LIFE._differing({})]
SECOND_RUNS = {
    "drawn": "--parameters surveys --equilibrium --draws 2",
    "crowded": "crowded.toml --habitats --class 30 --precision float64",
    "closed": "--regions boxes.geojson --catch-total 2e5 --catch-area west --catch-area 48.3 "
    "--closed 48.3:dec-mar --selection-length 15",
    "nested": "--region=-70,-30,-70,-50 --resolution 5 --parent-resolution 10",
}
SECOND_INPUTS = {
    "crowded.toml": '[parameters]\nprocesses = ["crowding"]\ncrowding_deaths = 1.0\n',
    "boxes.geojson": json.dumps(
        {
            "type": "FeatureCollection",
            "features": [
                {
                    "type": "Feature",
                    "properties": {"name": name},
                    "geometry": {
                        "type": "Polygon",
                        "coordinates": [[[x, -70], [x + 40, -70], [x + 40, -55], [x, -55]]],
                    },
                }
                for name, x in (("west", -100), ("east", 20))
            ],
        }
    ),
}


def fit_command(hauls, out, steps):
    words = ["calibrate", "--krillbase", hauls, "--out", out, "--steps", steps, "--quiet"]
    words += ["--resolution", FIT_RESOLUTION, "--years", 1, "--sectors", 0]
    words += [word for name in FIT_FREE for word in ("--free", name)]
    return words + [word for n, x in FIT_START.items() for word in ("--set", f"{n}={x}")]


def totals(run):
    """Each series of a run, summed over its regions: at the last step, and over all steps."""
    found = {}
    for name, series in run.data_vars.items():
        if "step_time" in series.dims:
            others = set(series.dims) - {"step_time", "stage"}
            series = series.astype(float).sum(list(others))
            both = series.isel(step_time=-1), series.sum("step_time")
            found[name] = np.ravel(both).tolist()
    return found


def plain_run():
    return totals(kp.simulate(RandomOcean(temperature=1.0), SHORT_LIFE, years=3))


def fished_run(catch):
    fishing = kp.Fishing(catch=catch, **FISHING)
    return totals(kp.simulate(RandomOcean(temperature=1.0), SHORT_LIFE, years=3, fishing=fishing))


def gradient():
    ocean = RandomOcean(temperature=1.0)

    def tonnes(values, model):
        return model.run(SHORT_LIFE.replace(values)).postlarval_biomass @ (ocean.grid.area / 1e6)

    values = {name: float(getattr(SHORT_LIFE, name)) for name in GRADIENT_BY}
    model = kp.Model(ocean, SHORT_LIFE, years=2)
    value, slopes = jax.jit(jax.value_and_grad(tonnes))(values, model)
    return {"tonnes": float(value)} | {name: float(slope) for name, slope in slopes.items()}
