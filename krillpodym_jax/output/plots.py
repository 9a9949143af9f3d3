"""Figures of a run. Each function returns a matplotlib `Figure`, and opens no window."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator

from krillpodym_jax._errors import InputError
from krillpodym_jax.core.grid import Grid
from krillpodym_jax.output.maps import DPI, colour_scale, map_panels, ocean_colours, plot_map
from krillpodym_jax.output.report_figures import (
    POSTLARVAL,
    STAGES,
    in_years,
    last_year,
    peak_season_map,
    postlarval_biomass,
    run_grid,
    yearly_change,
)

__all__ = ["plot_habitats", "plot_map", "plot_spinup", "plot_stages"]

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#E69F00", "#009E73", "#56B4E9", "#CC79A7", "#0072B2", "#D55E00")


def stage_label(stage: str) -> str:
    return stage.replace("_", " ").capitalize()


def plot_stages(run: xr.Dataset) -> Figure:
    """Maps of each stage in the season when it is most numerous, and of post-larvae all year."""
    grid, fields = run_grid(run), {}
    for stage in STAGES:
        season, field = peak_season_map(run, stage)
        fields[f"{stage_label(stage)}, {season}"] = field
    fields["Post-larvae, all seasons"] = postlarval_biomass(last_year(run)).values.mean(axis=0)
    scales = [colour_scale(field, log=True) for field in fields.values()]
    return map_panels(grid, fields, scales, "g m⁻²")[0]


def plot_habitats(habitats: xr.Dataset) -> Figure:
    """Maps of every `habitat_*` variable, from 0 (deadly) to 1; at the last time if it has any."""
    if "time" in habitats.dims:
        habitats = habitats.isel(time=-1)
    fields = {}
    for name, habitat in habitats.data_vars.items():
        if str(name).startswith("habitat_"):
            date = f", {habitat.attrs['date']}" if "date" in habitat.attrs else ""
            fields[stage_label(str(name).removeprefix("habitat_")) + date] = habitat.values
    if not fields:
        raise InputError("There is no habitat_* variable to draw. Ask the run for its habitats.")
    sea = np.isfinite(list(fields.values())).sum(axis=0) > 0
    if "ocean_mask" in habitats:
        sea = habitats.ocean_mask.values == 1
    latitude, longitude = (
        habitats[name].values.astype(float) for name in ("latitude", "longitude")
    )
    scale = colour_scale([], limits=(0, 1), cmap=ocean_colours("tempo"))
    grid = Grid.from_centres(latitude, longitude, sea)
    return map_panels(grid, fields, scale, "habitat quality")[0]


def plot_spinup(run: xr.Dataset) -> Figure:
    """Each stage's total biomass through the run, and how much post-larvae change each year."""
    change = 100 * np.abs(yearly_change(run))
    settles = bool((change > 0).any())
    figure = Figure(figsize=(10.8, 3.8), dpi=DPI)
    totals = chart_axes(figure, (0.075, 0.13, 0.59 if settles else 0.9, 0.76))
    years, megatonnes = in_years(run.step_time), run.total_biomass / 1e6
    for stage, colour in zip(STAGES, COLOURS, strict=False):
        totals.plot(
            years,
            megatonnes.sel(stage=stage).values,
            color=colour,
            linewidth=1.8 if stage in POSTLARVAL else 1.0,
            marker="o" if len(years) == 1 else "",
            label=stage_label(stage),
        )
    peak = float(megatonnes.max())
    if peak > 0:
        _log_axis(totals, peak / 2e4, peak * 2)
    totals.set(xlabel="Year", ylabel="Biomass, Mt")
    totals.ticklabel_format(axis="x", useOffset=False)
    totals.legend(loc=(0, 1.02), ncols=5, frameon=False, fontsize=9, columnspacing=1.2)
    if settles:
        steps = chart_axes(figure, (0.76, 0.13, 0.22, 0.76))
        shown = np.where(change > 0, change, np.nan)
        steps.plot(years[-1] - np.arange(len(change))[::-1], shown, "o-", color=COLOURS[4], ms=4)
        _log_axis(steps, np.nanmin(shown) / 4, np.nanmax(shown) * 4)
        steps.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        steps.set(xlabel="Year", ylabel="Post-larval change in a year, %")
    return figure


def chart_axes(figure: Figure, place: tuple[float, float, float, float]) -> Axes:
    """Axes in the reports' style, at (left, bottom, width, height) in shares of the figure."""
    axes = figure.add_axes(place, axisbelow=True)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", color="#e3e8ed")
    axes.tick_params(labelsize=9)
    return axes


def _log_axis(axes: Axes, low: float, high: float) -> None:
    axes.set(ylim=(low, high), yscale="log")
    # Plain labels: the default's mathematical typesetting takes long to start.
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,g}"))
    axes.yaxis.set_minor_locator(NullLocator())
