"""Krill to 2100 under SSP5-8.5, from six climate models' changes in temperature and chlorophyll.

The file has yearly means of `sst` and `chl` by `model`, for an `experiment` of 1965-2014
(historical) and one of 2051-2100 (ssp585), and `global_sst_anomaly` by `scenario` and `year`.
It has no sea ice.
"""

import argparse
from pathlib import Path

import xarray as xr

import krillpodym_jax as kp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file", type=Path)
parser.add_argument("--resolution", type=float, default=2.0)
parser.add_argument("--out", type=Path, default=Path("results/projection"))
options = parser.parse_args()

kp.use_compile_cache()
climate = xr.load_dataset(options.file)
past, future = (climate.sel(experiment=name, drop=True) for name in ("historical", "ssp585"))
# Each model's map of change is scaled by how far the global warming between its periods has gone.
rise = climate.global_sst_anomaly.sel(scenario="ssp585").to_series()
pathway = rise / (rise.loc[2051:2100].mean() - rise.loc[1965:2014].mean())

folders = []
for model in climate.model.values:
    before, after = (x.sel(model=model, drop=True).drop_attrs() for x in (past, future))
    anomaly = {
        "temperature": (after.sst - before.sst).assign_attrs(units="K"),
        "chlorophyll": (100 * (after.chl / before.chl - 1)).assign_attrs(units="%"),
    }
    forcing = kp.load_forcing(
        resolution=options.resolution, anomaly=anomaly, pathway=pathway, baseline="1991-2020"
    )
    folders.append(options.out / str(model))
    settings = {"start": "1991-01-01", "equilibrium": True, "out": folders[-1], "resume": True}
    kp.simulate(forcing, kp.load_parameters("surveys"), **settings, progress=True)

spread = kp.diff(*folders, out=options.out / "spread", overwrite=True).spread
print(spread.headline(), spread.table.join(spread.changes).round(1).to_string(), sep="\n")
