"""A run's maps as an animated GIF, and as a row of stills."""

import numpy as np
import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from krillpodym_jax._files import PathLike
from krillpodym_jax.display.maps import colour_scale, map_panels
from krillpodym_jax.results.writing import refuse_overwrite, whole_file
from krillpodym_jax.run.report.figures import date_label, postlarval_biomass, run_grid

_FRAME_MILLISECONDS = 120


def write_animation(run: xr.Dataset, path: PathLike, *, overwrite: bool = False) -> None:
    """Larval and post-larval biomass, with a frame for each of the run's maps."""
    refuse_overwrite(path, overwrite=overwrite)
    larvae = run.krill_young_larvae + run.krill_free_larvae + run.krill_late_larvae
    stacks = {"Larvae": larvae.values, "Juveniles and adults": postlarval_biomass(run).values}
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
