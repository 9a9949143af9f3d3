"""A run's Dataset with fields of a known form, for testing what reads one."""

import datetime
import json

import cftime
import numpy as np
import xarray as xr

STAGES = ["young_larvae", "free_larvae", "late_larvae", "juveniles", "adults"]


def made_up_run(grid, biomass, steps=104, first_step=52, map_years=1, **attrs):
    """`biomass(stage, year, latitude, longitude)` gives g m⁻²; every krill weighs half a gram."""
    ends = first_step + 1 + np.arange(steps)
    times = np.array(
        [
            cftime.DatetimeNoLeap(end // 52, 1, 1) + datetime.timedelta(days=end % 52 * 365 / 52)
            for end in ends.tolist()
        ]
    )
    saved = np.arange(steps)[-52 * map_years :][::-4][::-1]

    def cells(stage, end):
        values = biomass(stage, end / 52, grid.cell_latitude, grid.cell_longitude)
        return np.broadcast_to(values, grid.n_cells).astype(np.float32)

    dims = ("time", "latitude", "longitude")
    maps = {s: grid.to_map(np.array([cells(s, end) for end in ends[saved]])) for s in STAGES}
    grams = np.array([[cells(stage, end) @ grid.area for stage in STAGES] for end in ends])
    return xr.Dataset(
        {f"krill_{stage}": (dims, values, {"units": "g m-2"}) for stage, values in maps.items()}
        | {
            "postlarval_density": (dims, 2 * (maps["juveniles"] + maps["adults"])),
            "ocean_mask": (dims[1:], grid.sea.astype(np.int8)),
            "total_biomass": (("step_time", "stage"), grams / 1e6),
            "total_number": (("step_time", "stage"), 2 * grams),
        },
        {
            "time": times[saved],
            "step_time": times,
            "stage": STAGES,
            "latitude": grid.latitude,
            "longitude": grid.longitude,
        },
        {name: json.dumps(value) for name, value in attrs.items()},
    )
