"""Figures of a run, which open no window, and its maps as an animated GIF."""

import numpy as np
import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator
from PIL import Image

from krillpodym_jax._errors import InputError
from krillpodym_jax._files import PathLike
from krillpodym_jax.biology.parameters import STAGES
from krillpodym_jax.display.charts import COLOURS, chart_axes
from krillpodym_jax.display.maps import (
    DPI,
    colour_scale,
    grid_without_mask,
    map_panels,
    ocean_colours,
    plain_numbers,
)
from krillpodym_jax.results.writing import refuse_overwrite, whole_file
from krillpodym_jax.run.files.opening import grid_of
from krillpodym_jax.run.files.variables import LARVAL, POSTLARVAL
from krillpodym_jax.run.report.figures import (
    date_label,
    in_years,
    mean_postlarval_map,
    peak_season_map,
    postlarval_biomass,
    run_grid,
    yearly_change,
)

_FRAME_MILLISECONDS = 120


def stage_label(stage: str) -> str:
    return stage.replace("_", " ").capitalize()


def plot_stages(run: xr.Dataset) -> Figure:
    """Maps of post-larvae all year, and of each stage in the season when it is most numerous."""
    grid, fields = run_grid(run), {"Post-larvae, all seasons": mean_postlarval_map(run)}
    for stage in (*POSTLARVAL, *LARVAL):
        season, field = peak_season_map(run, stage)
        mark = " (not to be quoted)" if stage in LARVAL else ""
        fields[f"{stage_label(stage)}, {season}{mark}"] = field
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
    latitude, longitude = (habitats[x].values.astype(float) for x in ("latitude", "longitude"))
    has_value = np.isfinite(list(fields.values())).sum(axis=0) > 0
    grid = grid_of(habitats) or grid_without_mask(latitude, longitude, has_value)
    scale = colour_scale([], limits=(0, 1), cmap=ocean_colours("tempo"))
    return map_panels(grid, fields, scale, "habitat quality")[0]


def plot_spinup(run: xr.Dataset) -> Figure:
    """Each stage's total biomass through the run, and how much post-larvae change each year."""
    change = 100 * np.abs(yearly_change(run))
    settles = bool((change > 0).any())
    figure = Figure(figsize=(10.8, 4.8), dpi=DPI)
    years, width = in_years(run.step_time), 0.58 if settles else 0.89
    colours = dict(zip(STAGES, COLOURS, strict=False))
    for stages, bottom, height in (POSTLARVAL, 0.53, 0.4), (LARVAL, 0.11, 0.27):
        axes = chart_axes(figure, (0.085, bottom, width, height))
        for stage in stages:
            megatonnes = run.total_biomass.sel(stage=stage).values / 1e6
            marker = "o" if len(years) == 1 else ""
            axes.plot(
                years, megatonnes, marker=marker, color=colours[stage], label=stage_label(stage)
            )
        axes.set(ylabel="Biomass, Mt", ylim=(0, None))
        axes.yaxis.set_major_formatter(plain_numbers())
        axes.ticklabel_format(axis="x", useOffset=False)
        axes.legend(loc=(0, 1.01), ncols=3, frameon=False, fontsize=9)
    axes.set_xlabel("Year")
    axes.set_title("Not to be quoted", loc="right", size=9, y=1.0, pad=9)
    if settles:
        axes = chart_axes(figure, (0.76, 0.11, 0.22, 0.82))
        shown = np.where(change > 0, change, np.nan)
        axes.plot(years[-1] - np.arange(len(change))[::-1], shown, "o-", color=COLOURS[5], ms=4)
        axes.set(ylim=(np.nanmin(shown) / 4, np.nanmax(shown) * 4), yscale="log")
        axes.yaxis.set(major_formatter=plain_numbers(), minor_locator=NullLocator())
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
        axes.ticklabel_format(axis="x", useOffset=False)
        axes.set(xlabel="Year", ylabel="Post-larval change in a year, %")
    return figure


def write_animation(run: xr.Dataset, path: PathLike, *, overwrite: bool = False) -> None:
    """Larval and post-larval biomass, with a frame for each of the run's maps."""
    refuse_overwrite(path, overwrite=overwrite)
    larvae = run.krill_young_larvae + run.krill_free_larvae + run.krill_late_larvae
    stacks = {"Larvae (not to be quoted)": larvae.values}
    stacks["Juveniles and adults"] = postlarval_biomass(run).values
    scale = colour_scale(stacks["Juveniles and adults"][-1], log=True)
    first = {name: stack[0] for name, stack in stacks.items()}
    figure, maps, view = map_panels(run_grid(run), first, scale, "g m⁻²", inches=4.2)
    canvas, date = FigureCanvasAgg(figure), figure.text(0.02, 0.03, "", size=11)
    frames = []
    for place, time in enumerate(run.time.values):
        for axes, (name, stack) in zip(maps, stacks.items(), strict=True):
            axes.clear()
            view.draw(axes, stack[place], scale)
            axes.set_title(name, size=11, y=1.0, pad=4)
        date.set_text(date_label(time))
        canvas.draw()
        frame = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
        frames.append(frame.quantize(dither=Image.Dither.NONE))
    with whole_file(path, overwrite) as scratch:
        timing = {"duration": _FRAME_MILLISECONDS, "loop": 0}
        frames[0].save(scratch, "GIF", save_all=True, append_images=frames[1:], **timing)


def plot_stills(run: xr.Dataset) -> Figure:
    """Post-larval biomass at the run's first map, at its last, and on some new years between."""
    biomass, times = postlarval_biomass(run).values, run.time.values
    new_years = [place for place, time in enumerate(times) if time.dayofyr == 1]
    places = sorted({0, *new_years[:3], *new_years[5:6], len(times) - 1})
    fields = {date_label(times[place]): biomass[place] for place in places}
    scale = colour_scale(biomass[-1], log=True)
    return map_panels(run_grid(run), fields, scale, "Post-larval biomass, g m⁻²")[0]
