"""cycles.nc: a run of food competition, on one cell or on a grid."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from krillpodym_jax._netcdf import described, write_netcdf
from krillpodym_jax.cycles.competition import STAGES
from krillpodym_jax.results.writing import whole_file
from krillpodym_jax.run.files.netcdf import steps_of
from krillpodym_jax.run.files.opening import CYCLES_VERSION
from krillpodym_jax.run.files.variables import OUTPUT_VARIABLES

_BORROWED = ("latitude", "longitude", "age_class", "ocean_mask")
_VARIABLES = {
    "postlarval_biomass": ("mg m-3", "Dry biomass of juveniles and adults"),
    "postlarval_density": ("m-3", "Number of juveniles and adults"),
    "recruitment_index": ("1", "Share of juveniles in that number"),
    **{f"biomass_{stage}": ("mg m-3", f"Dry biomass of {stage}") for stage in STAGES},
    **{f"density_{stage}": ("m-3", f"Number of {stage}") for stage in STAGES},
    "phytoplankton": ("mg m-3", "Phytoplankton carbon"),
    "ice_algae": ("mg m-3", "Ice algal carbon"),
    "phytoplankton_capacity": ("mg m-3", "Carrying capacity of phytoplankton, as carbon"),
    "larval_starvation": ("year-1", "Starvation mortality of larvae, over the step"),
    "juvenile_starvation": ("year-1", "Starvation mortality of juveniles, over the step"),
    "grazing": ("mg m-3 day-1", "Phytoplankton carbon grazed by krill, over the step"),
    "class_density": ("m-3", "Number in one age class"),
    "class_length": ("mm", "Length at the class's mean weight"),
    "mean_biomass": ("mg m-3", "Post-larval dry biomass: mean of the settled years"),
    "cycle_swing": ("1", "Its highest year over its lowest, less any trend"),
    "cycle_period": ("year", "Main period of its yearly means"),
}


def cycles_dataset(variables: Mapping[str, Any], **about: Any) -> xr.Dataset:
    """Variables as xarray takes them, described. `about` is stored as JSON."""
    run = xr.Dataset(
        variables,
        attrs={
            **described("Antarctic krill competing for food"),
            "references": "Ryabov et al. (2017), Nat. Ecol. Evol. 1:0177",
            "format_version": CYCLES_VERSION,
            **{name: json.dumps(value, ensure_ascii=False) for name, value in about.items()},
        },
    )
    for name, variable in run.variables.items():
        if name == "time":
            variable.attrs = {"long_name": "End of the step", "standard_name": "time"}
        elif name in _BORROWED:
            variable.attrs = OUTPUT_VARIABLES[name].attributes
        else:
            variable.attrs = dict(zip(("units", "long_name"), _VARIABLES[str(name)], strict=True))
    return run


def write_cycles(run: xr.Dataset, path: Path) -> None:
    with whole_file(path) as scratch:
        write_netcdf(run, scratch)


def summers(run: xr.Dataset, week: int = 0) -> xr.Dataset:
    """A one-cell run once a year, so many weeks after 1 January, on a dimension `year`."""
    places = [at for at, step in enumerate(steps_of(run.time.values)) if step % 52 == week]
    yearly = run.isel(time=places)
    years = [time.year for time in yearly.time.values]
    return yearly.assign_coords(year=("time", years)).swap_dims(time="year")
