"""A nested run's part of the report."""

import calendar

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from krillpodym_jax.biology.life_history import STAGES
from krillpodym_jax.display.charts import BLUE, ORANGE, chart_axes
from krillpodym_jax.display.maps import DPI, plain_numbers
from krillpodym_jax.nesting.figures import budget_table, flux_summary, flux_table
from krillpodym_jax.nesting.region import EDGES
from krillpodym_jax.results.page import Picture, Section, Table
from krillpodym_jax.run.files.variables import POSTLARVAL

_TERMS = {
    "start": "At the start",
    "births": "Born",
    "inflow": "Carried in",
    "outflow": "Carried out",
    "natural_deaths": "Died",
    "catch": "Caught",
    "end": "At the end",
}


def plot_flux(run: xr.Dataset) -> Figure:
    """The post-larvae and larvae that crossed each edge of a region, by month of the last year."""
    figure = Figure(figsize=(10.8, 5.0), dpi=DPI)
    groups = {"Post-larvae": POSTLARVAL, "Larvae": [x for x in STAGES if x not in POSTLARVAL]}
    for (name, stages), bottom in zip(groups.items(), (0.53, 0.07), strict=True):
        table = flux_table(run, stages) / 1e6
        top = 1.05 * table.to_numpy().max() or 1
        for place, edge in enumerate(EDGES):
            axes = chart_axes(figure, (0.08 + 0.23 * place, bottom, 0.21, 0.36))
            flux = table.xs(edge, level="edge")
            axes.bar(flux.index, flux.inflow, color=BLUE, label="In")
            axes.bar(flux.index, -flux.outflow, color=ORANGE, label="Out")
            axes.plot(flux.index, flux.net, "o", color="black", ms=3, label="Net")
            axes.set(xlim=(0.3, 12.7), ylim=(-top, top), ylabel="" if place else f"{name}, Mt")
            axes.set_xticks(range(1, 13), "JFMAMJJASOND")
            axes.yaxis.set_major_formatter(plain_numbers())
            axes.tick_params(labelleft=not place)
            axes.set_title(f"{edge.capitalize()} edge", size=10, y=1.0, pad=4)
    handles = axes.get_legend_handles_labels()
    figure.legend(*handles, loc="upper right", ncols=3, frameon=False, fontsize=9)
    return figure


def flux_section(run: xr.Dataset) -> Section:
    flux = flux_table(run).unstack("edge") / 1e6
    ways = [(way, edge) for edge in EDGES for way in ("inflow", "outflow")]
    columns = [f"{edge.capitalize()} {way.removesuffix('flow')}" for way, edge in ways]
    amounts = np.column_stack([flux[ways], flux["net"].sum(axis=1)])
    months = [calendar.month_name[month] for month in flux.index]
    rows = [(name, *row) for name, row in zip(months, amounts, strict=True)]
    rows.append(("All", *amounts.sum(axis=0)))
    caption = (
        "Post-larval krill in Mt, in the run's last year. Krill count as coming in when they begin "
        "a week outside the region and end it inside. Eddies carry them both ways, so the net "
        "flux is less than either."
    )
    blocks: list[str | Table | Picture] = [
        flux_summary(run),
        Picture(plot_flux(run), "What crossed each edge in each month of the run's last year."),
        Table(["Month", *columns, "Net in"], rows, caption),
    ]
    budget = budget_table(run) / 1e12
    if budget.max() > 0:
        caption = (
            "Krill of all stages in the last year. What these terms leave unexplained is "
            f"{abs(budget.unexplained) / budget.max():.0e} of the largest."
        )
        terms = [(words, budget[name]) for name, words in _TERMS.items()]
        blocks.append(Table(["The region's budget", "Million million krill"], terms, caption))
    return Section("Flux through the edges", blocks)
