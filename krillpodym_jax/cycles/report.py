"""What a run of food competition did: its figures, and cycles.html."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from krillpodym_jax._files import PathLike
from krillpodym_jax.cycles.parameters import CycleParameters
from krillpodym_jax.cycles.statistics import FEWEST_YEARS, settled
from krillpodym_jax.display.charts import BLUE, GREEN, ORANGE, RED, SKY, legend, panels
from krillpodym_jax.display.maps import colour_scale, map_panels, ocean_colours
from krillpodym_jax.forcing.source import forcing_changes, forcing_name
from krillpodym_jax.lengths.samples import sample_lengths
from krillpodym_jax.results.page import Picture, Section, number_text, parameter_table, write_page
from krillpodym_jax.run.files.opening import map_grid
from krillpodym_jax.run.report.about import stored
from krillpodym_jax.run.report.figures import in_years

CYCLING_SWING = 2.0  # the least that a map counts as a cycle


def draw_lengths(axes: Axes, shares: pd.DataFrame) -> None:
    """Length frequencies as colour, from a row for each year and a column for each length."""
    colours = ocean_colours("tempo")
    axes.pcolormesh(shares.index, shares.columns, shares.T, cmap=colours, vmin=0, vmax=0.08)
    axes.set(ylim=(5, 65), ylabel="Length, mm")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))


def summer_lengths(run: xr.Dataset, years: Any) -> pd.DataFrame:
    """What a net would take from one cell on 1 January of these years; NaN without krill."""
    alive = {time.year for time in run.time.values[51::52][run.postlarval_density[51::52] > 0]}
    shares = {y: sample_lengths(run, year=y, selection=False) for y in years if y in alive}
    return pd.DataFrame(shares).T.reindex(index=years, columns=range(1, 81)).astype(float)


def plot_cycles(run: xr.Dataset, years: int = 24) -> Figure:
    """A one-cell run's last years; or, for a grid, maps of the cycle."""
    if "ocean_mask" in run:
        return cycle_maps({"": run})
    last = run.isel(time=slice(-52 * years, None))
    time, yearly = in_years(last.time), last.isel(time=slice(51, None, 52))
    dates = [date.year for date in yearly.time.values]
    figure, (biomass, recruits, lengths, food, hunger) = panels(5, 1, 9.5, sharex=True)

    biomass.plot(time, last.postlarval_biomass, color=RED, lw=1, label="Juveniles and adults")
    biomass.plot(dates, yearly.postlarval_biomass, "o", color=RED, ms=4, label="On 1 January")
    biomass.plot(time, last.biomass_larvae, color=ORANGE, lw=1, label="Larvae")
    biomass.set(ylabel="Biomass, mg dry m⁻³", ylim=(0, None))
    recruits.bar(dates, yearly.recruitment_index, 0.6, color=BLUE)
    recruits.set(ylabel="Recruitment index", ylim=(0, 1))
    draw_lengths(lengths, summer_lengths(last, dates))
    food.plot(time, last.phytoplankton, color=GREEN, lw=1, label="Phytoplankton")
    food.plot(time, last.phytoplankton_capacity, ":", color=GREEN, label="Its capacity")
    food.plot(time, last.ice_algae, color=SKY, lw=1, label="Ice algae")
    food.set(ylabel="Food, mg C m⁻³", ylim=(0, None))
    hunger.plot(time, last.larval_starvation, color=ORANGE, lw=1, label="Larvae")
    hunger.plot(time, last.juvenile_starvation, color=GREEN, lw=1, label="Juveniles")
    hunger.set(ylabel="Starvation, year⁻¹", xlabel="Year", xlim=(time[0], time[-1] + 0.5))
    hunger.ticklabel_format(axis="x", useOffset=False)
    for axes in (biomass, food, hunger):
        legend(axes)
    return figure


def cycle_maps(runs: dict[str, xr.Dataset]) -> Figure:
    """A row of maps for each run on one grid, with its name before their titles."""
    fields, scales = {}, []
    for name, run in runs.items():
        period = run.cycle_period.where(run.cycle_swing >= CYCLING_SWING)
        fields[f"{name}Mean, mg dry m⁻³"] = run.mean_biomass.values
        fields[f"{name}Highest year over lowest"] = run.cycle_swing.values
        fields[f"{name}Period if over twofold, years"] = period.values
        scales += [
            colour_scale([], log=True, limits=(0.1, 100)),
            colour_scale([], limits=(1, 10), cmap=ocean_colours("tempo")),
            colour_scale([], limits=(2, 9), cmap=ocean_colours("thermal")),
        ]
    return map_panels(map_grid(run), fields, scales)[0]


def cycle_summary(run: xr.Dataset) -> str:
    """The cycle in a sentence or two."""
    on_grid = "ocean_mask" in run
    yearly = settled(run.postlarval_biomass if on_grid else run.postlarval_biomass[51::52])
    span = f"Over the last {len(yearly)} years" if len(yearly) > 1 else "At the end"
    if on_grid:
        grid = map_grid(run)
        mean = np.average(grid.to_cells(run.mean_biomass.values), weights=grid.area)
        size = f"averaged {number_text(mean)}"
    else:
        size = f"on 1 January was {_extent(yearly)}"
    if len(yearly) < FEWEST_YEARS:
        cycle = "The run is too short to measure a cycle"
    elif run.cycle_swing.isnull().all():
        cycle = "The population has died out"
    elif on_grid:
        cycle = _cycles_on_grid(run)
    elif np.isnan(run.cycle_period):
        cycle = "The population has no cycle"
    else:
        cycle = f"The population cycles, with a main period of {run.cycle_period:.1f} years"
    return f"{cycle}. {span}, post-larval biomass {size} mg dry m⁻³."


def _extent(values: np.ndarray) -> str:
    low, high = number_text(values.min()), number_text(values.max())
    return low if low == high else f"{low} to {high}"


def _cycles_on_grid(run: xr.Dataset) -> str:
    grid = map_grid(run)
    swing, period = (grid.to_cells(run[name].values) for name in ("cycle_swing", "cycle_period"))
    occupied = grid.area @ np.isfinite(swing)
    cycling = (swing >= CYCLING_SWING) & np.isfinite(period)
    text = f"Krill occupy {occupied / grid.area.sum():.0%} of the sea, and cycle twofold or more "
    text += f"in {grid.area @ cycling / occupied:.1%} of that range"
    if cycling.any():
        text += f", with a median period of {np.median(period[cycling]):.1f} years"
    return text


def cycle_answer(run: xr.Dataset) -> str:
    """The summary, and how far to trust it."""
    trust = "This is one run of Ryabov's model, and not an estimate of any year's stock."
    if "ocean_mask" in run:
        trust = (
            "This extends Ryabov's model to a grid, which no paper or survey has tested. Where the "
            f"water moves, its {map_grid(run).dlat:.3g}° cells mix neighbouring populations, so a "
            "finer grid may show more of a cycle."
        )
    return f"{cycle_summary(run)} {trust}"


def _inputs(run: xr.Dataset) -> str:
    if "ocean_mask" not in run:
        span = _extent(run.phytoplankton_capacity.values)
        return (
            "In the model of Ryabov et al. (2017), one population grazes its own food down. In "
            f"this run, the phytoplankton's carrying capacity was {span} mg C m⁻³."
        )
    origin = stored(run, "forcing")
    text = (
        "The food competition of Ryabov et al. (2017) runs in every cell, and the currents carry "
        "the krill. In this extension the food's capacities follow the forcing's chlorophyll and "
        "ice, and warm water kills. The forcing is "
        f"{'; '.join([forcing_name(origin), *forcing_changes(origin)])}."
    )
    if origin.get("source") == "bundled":
        text += " Its chlorophyll is a proxy, and its currents are derived."
    return text


def write_cycles_report(run: xr.Dataset, path: PathLike, *, overwrite: bool = False) -> Path:
    caption = (
        "The run's last years. The recruitment index is the juveniles' share of the post-larvae on "
        "1 January. The lengths are those that a net would take on that day, darker for more krill."
    )
    if "ocean_mask" in run:
        caption = "Post-larvae at the end of each year, after the transient. White has no value."
    p = CycleParameters.from_stored(stored(run, "parameters"))
    changed = [name for name, spec in p.specs().items() if getattr(p, name) != spec.default]
    table = parameter_table(p, changed, "Default") if changed else "No parameter was changed."
    sections = [
        Section("The cycle", [Picture(plot_cycles(run), caption)]),
        Section("The model", [_inputs(run), table]),
    ]
    title = "Krill population cycles"
    return write_page(path, title, sections, summary=cycle_answer(run), overwrite=overwrite)
