"""cycles.html: what a run of food competition did."""

import json
from pathlib import Path

import numpy as np
import xarray as xr

from krillpodym_jax._files import PathLike
from krillpodym_jax.cycles.parameters import CycleParameters
from krillpodym_jax.cycles.plots import CYCLING_SWING, plot_cycles
from krillpodym_jax.cycles.statistics import FEWEST_YEARS, settled
from krillpodym_jax.results.page import Picture, Section, Table, number_text, write_page
from krillpodym_jax.run.files.opening import grid_of


def cycle_summary(run: xr.Dataset) -> str:
    """The cycle in a sentence or two."""
    grid = grid_of(run)
    yearly = settled(
        run.postlarval_biomass.values[51::52] if grid is None else run.postlarval_biomass
    )
    span = f"Over the last {len(yearly)} years" if len(yearly) > 1 else "At the end"
    too_short = " The run is too short to measure a cycle." if len(yearly) < FEWEST_YEARS else ""
    if grid is None:
        low, high = number_text(yearly.min()), number_text(yearly.max())
        sizes = low if low == high else f"{low} to {high}"
        text = f"{span}, post-larval biomass on 1 January was {sizes} mg dry m⁻³."
        if np.isnan(run.cycle_swing):
            return text + (too_short or " The population has died out.")
        if np.isnan(run.cycle_period):
            return f"{text} It has no cycle."
        return f"{text} Its period is {float(run.cycle_period):.1f} years."
    mean, swing, period = (
        grid.to_cells(run[name].values) for name in ("mean_biomass", "cycle_swing", "cycle_period")
    )
    text = f"{span}, post-larval biomass averaged {number_text(mean @ grid.area / grid.area.sum())}"
    text += " mg dry m⁻³."
    present, cycling = np.isfinite(swing), (swing >= CYCLING_SWING) & np.isfinite(period)
    if not present.any():
        return text + (too_short or " The population has died out.")
    text += f" Krill occupy {grid.area @ present / grid.area.sum():.0%} of the sea, and cycle "
    text += f"twofold or more in {grid.area @ cycling / (grid.area @ present):.1%} of that range"
    if cycling.any():
        text += f", with a median period of {np.median(period[cycling]):.1f} years"
    return text + "."


def write_cycles_report(run: xr.Dataset, path: PathLike, *, overwrite: bool = False) -> Path:
    if "ocean_mask" in run:
        about = (
            "The food competition of Ryabov et al. (2017) runs in every cell, and the currents "
            "carry the krill. This is an extension, which no paper or survey has tested: the "
            "food's capacities follow the forcing's chlorophyll and ice, and warm water kills."
        )
        caption = "Post-larvae at the end of each year, after the transient. White has no value."
        if json.loads(run.attrs["forcing"]).get("source") == "bundled":
            about += (
                " The bundled climatology's chlorophyll is a proxy, and its currents are derived."
            )
    else:
        about = "The model of Ryabov et al. (2017): one population that grazes its own food down."
        caption = (
            "The recruitment index is the juveniles' share of the post-larvae on 1 January. "
            "The lengths are those that a net would take on that day."
        )
    specs = CycleParameters.specs()
    values = CycleParameters.from_stored(json.loads(run.attrs["parameters"])).to_dict()
    changed = [
        (name, f"{values[name]:g}", f"{spec.default:g}", spec.unit, spec.meaning)
        for name, spec in specs.items()
        if values[name] != spec.default
    ]
    table = Table(("Parameter", "Value", "Default", "Unit", "Meaning"), changed)
    sections = [
        Section("The cycle", [about, Picture(plot_cycles(run), caption)]),
        Section("Parameters", [table if changed else "All have their default values."]),
    ]
    title = "Krill population cycles"
    return write_page(path, title, sections, summary=cycle_summary(run), overwrite=overwrite)
