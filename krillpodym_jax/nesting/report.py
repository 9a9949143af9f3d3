"""What crossed a nested region's edges: tables, words, a figure and its part of the report."""

import calendar
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from krillpodym_jax._errors import InputError, unknown_name
from krillpodym_jax.biology.life_history import STAGES
from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.display.charts import BLUE, ORANGE, chart_axes
from krillpodym_jax.display.maps import DPI, plain_numbers
from krillpodym_jax.nesting.region import EDGES
from krillpodym_jax.ocean_files.fields.domain import edges_text
from krillpodym_jax.results.page import Picture, Section, Table, number_text
from krillpodym_jax.run.files.variables import LARVAL, LARVAL_CAUTION, POSTLARVAL
from krillpodym_jax.run.report.about import stored
from krillpodym_jax.run.report.answers import last_span, mean_stock
from krillpodym_jax.run.report.figures import run_grid

_TERMS = {
    "start": "At the start",
    "births": "Born",
    "inflow": "Carried in",
    "outflow": "Carried out",
    "natural_deaths": "Died",
    "catch": "Caught",
    "end": "At the end",
}


def _nested(run: xr.Dataset) -> xr.Dataset:
    if "monthly_inflow" not in run:
        raise InputError("This run has no open edges. Run it with --region, or region=.")
    return run


def flux_table(run: xr.Dataset, stages: Sequence[str] = tuple(POSTLARVAL)) -> pd.DataFrame:
    """The tonnes that crossed each edge of a region, in each month of the run's last year.

    Columns: `inflow`, `outflow` and `net` inflow, of these stages together.
    """
    stages = [stages] if isinstance(stages, str) else list(stages)
    for name in set(stages) - set(STAGES):
        raise unknown_name("stage", name, STAGES)
    chosen = _nested(run)[["monthly_inflow", "monthly_outflow"]].sel(stage=stages)
    table = chosen.sum("stage", skipna=False).to_dataframe(["month", "edge"]).dropna()
    table = table.rename(columns=lambda name: name.removeprefix("monthly_"))
    return table.assign(net=table.inflow - table.outflow)


def budget_table(run: xr.Dataset) -> pd.Series:
    """The number of krill of all stages in a region, and what changed it, in the run's last year.

    `start` + `births` + `inflow` − `outflow` − `natural_deaths` − `catch` + `unexplained` = `end`.
    """
    number = _nested(run).total_number.values.sum(axis=1)[-STEPS_PER_YEAR - 1 :]
    since = run.isel(step_time=slice(run.sizes["step_time"] - len(number) + 1, None))
    names = ("births", "inflow_number", "outflow_number", "natural_deaths", "catch_number")
    terms = pd.Series({name.removesuffix("_number"): since[name].values.sum() for name in names})
    unexplained = number[-1] - number[0] - terms @ np.array([1, 1, -1, -1, -1])
    return pd.Series({"start": number[0], **terms, "unexplained": unexplained, "end": number[-1]})


def flux_answer(run: xr.Dataset) -> str:
    flux = flux_table(run).sum() / 1e6
    return (
        f"The region holds {mean_stock(run)} of post-larval krill on average over "
        f"{last_span(run)}, while {number_text(flux.inflow)} Mt come in and "
        f"{number_text(flux.outflow)} Mt go out."
    )


def parent_text(run: xr.Dataset) -> str:
    about = stored(run, "nesting")
    parent = "the bundled climatology" if about["parent"] == "bundled" else about["parent"]
    return (
        f"The region, {edges_text(run_grid(run))}, takes its boundary values from a circumpolar "
        f"run at {about['parent_resolution']:.3g}° on {parent}."
    )


def plot_flux(run: xr.Dataset) -> Figure:
    """The post-larvae and larvae that crossed each edge of a region, by month of the last year."""
    figure = Figure(figsize=(10.8, 5.0), dpi=DPI)
    groups = {"Post-larvae, Mt": POSTLARVAL, "Larvae, Mt\n(not to be quoted)": LARVAL}
    for (name, stages), bottom in zip(groups.items(), (0.53, 0.07), strict=True):
        table = flux_table(run, stages) / 1e6
        top = 1.05 * table.to_numpy().max() or 1
        for place, edge in enumerate(EDGES):
            axes = chart_axes(figure, (0.08 + 0.23 * place, bottom, 0.21, 0.36))
            flux = table.xs(edge, level="edge")
            axes.bar(flux.index, flux.inflow, color=BLUE, label="In")
            axes.bar(flux.index, -flux.outflow, color=ORANGE, label="Out")
            axes.plot(flux.index, flux.net, "o", color="black", ms=3, label="Net")
            axes.set(xlim=(0.3, 12.7), ylim=(-top, top), ylabel="" if place else name)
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
        Picture(plot_flux(run), f"What crossed each edge in the run's last year. {LARVAL_CAUTION}"),
        Table(["Month", *columns, "Net in"], rows, caption),
        parent_text(run),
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
