"""The catch and the depletion, in a fished run's report."""

import json

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.display.charts import regions_in_time
from krillpodym_jax.display.maps import colour_scale, map_panels, ocean_colours
from krillpodym_jax.fishing.figures import (
    LEAST_DENSITY,
    catch_table,
    depletion_table,
    moved_text,
    postlarval_series,
    shortfall_text,
)
from krillpodym_jax.fishing.spread import spread_text
from krillpodym_jax.regions.named import WHOLE_GRID
from krillpodym_jax.results.page import Picture, Section, Table
from krillpodym_jax.run.files.tables import catch_notes
from krillpodym_jax.run.report.figures import in_years, last_year, mean_postlarval_map, run_grid

_FATES = {
    "reported": "Reported, t",
    "moved": "Moved here, t",
    "landed": "Landed, t",
    "closed": "Lost to closures, t",
    "off_grid": "Off the grid, t",
    "scarce": "Too few krill, t",
    "shortfall": "Shortfall, t",
}


def plot_depletion(run: xr.Dataset) -> Figure:
    """Maps of a fished run's catch, and of the post-larvae that are missing in its last year."""
    depletion_table(run)
    grid, end = run_grid(run), last_year(run)
    whole = end.unfished_postlarval_biomass.values.mean(axis=0, dtype=float)
    missing = whole - mean_postlarval_map(run)
    years = max(int(run.births.notnull().sum()) / STEPS_PER_YEAR, 1)
    fields = {
        "Catch, g m⁻² a year": run.catch_map.values * 1e6 / run.cell_area.values / years,
        "Biomass missing, g m⁻²": missing,
        "Depletion, %": 100 * missing / np.where(whole > LEAST_DENSITY, whole, np.nan),
    }
    colours = (ocean_colours(name) for name in ("tempo", "matter", "amp"))
    scales = [
        colour_scale(np.maximum(field, 0), log=True, cmap=cmap)
        for field, cmap in zip(fields.values(), colours, strict=True)
    ]
    return map_panels(grid, fields, scales)[0]


def plot_depletion_in_time(run: xr.Dataset) -> Figure:
    """Depletion since fishing began: over the whole grid, and in the five regions hit hardest."""
    unfished, fished = postlarval_series(run)
    depletion = (100 * (unfished - fished) / unfished.where(unfished > 0))[
        run.births.notnull().values
    ]
    table = depletion_table(run).drop(WHOLE_GRID)
    hardest = (table.unfished - table.fished).nlargest(5).index
    depletion.index = in_years(run.step_time)[depletion.index]
    return regions_in_time(depletion[[*hardest, WHOLE_GRID]], "Depletion, %")


def fishing_sections(run: xr.Dataset) -> list[Section]:
    """The report's sections on fishing; none for a run that had none."""
    return [_catch(run), depletion_section(run)] if "fishing" in run.attrs else []


def _catch(run: xr.Dataset) -> Section:
    options, table = json.loads(run.attrs["fishing"]), catch_table(run)
    blocks: list[str | Table] = options.pop("notes")
    if not table.empty:
        outcome = [shortfall_text(run) or "All of the reported catch was taken.", moved_text(run)]
        blocks[:0] = filter(None, [*outcome, spread_text(catch_notes(run))])
        always = ("reported", "landed", "shortfall")
        shown = [name for name in _FATES if name in always or np.any(table.get(name))]
        table, columns = table[shown], [_FATES[name] for name in shown]
        rows = [*table.itertuples(), *([("All", *table.sum())] if len(table) > 1 else [])]
        caption = "Totals over the run, by the region for which the catch was given."
        blocks.append(Table(["Region", *columns], rows, caption, dict.fromkeys(columns, 0)))
    texts = {name: ", ".join(x) if isinstance(x, list) else str(x) for name, x in options.items()}
    blocks.append(Table(["Option", "Value"], [(name, x) for name, x in texts.items() if x]))
    return Section("Catch", blocks)


def depletion_section(run: xr.Dataset, title: str = "Depletion") -> Section:
    maps = (
        "Juveniles and adults, against a twin run with no fishing, as a mean of the last year's "
        "maps. What is missing away from the catch would have drifted there, or been spawned by "
        "krill that were caught. The catch is a mean of the fished years. The palest colour "
        "includes zero and any gain, and white is where there are next to no krill."
    )
    columns = ["Region", "Catch, t", "Unfished, Mt", "Missing, t", "Depletion, %"]
    rows: list[tuple] = [
        (name, catch, unfished / 1e6, round(unfished - fished), round(100 * depletion, 3) + 0.0)
        for name, catch, unfished, fished, depletion in depletion_table(run).itertuples()
    ]
    caption = (
        "The last year's catch, where it was taken, and its mean post-larval biomass. The biomass "
        "of a cell that a boundary crosses is shared by area."
    )
    decimals = dict(zip(columns[1:], (0, 2, 0, 3), strict=True))
    if spread := catch_notes(run):
        columns, rows = [*columns, "Its catch"], [(*x, spread.get(x[0], "")) for x in rows]
    blocks: list[Picture | Table] = [
        Picture(plot_depletion(run), maps),
        Picture(plot_depletion_in_time(run), "The regions are the five that lose most tonnes."),
        Table(columns, rows, caption, decimals),
    ]
    return Section(title, blocks)
