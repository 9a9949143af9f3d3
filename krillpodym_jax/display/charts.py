"""The colours and axes that all charts share."""

from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from krillpodym_jax.display.maps import DPI

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#E69F00", "#009E73", "#56B4E9", "#CC79A7", "#0072B2", "#D55E00")
ORANGE, GREEN, SKY, PINK, BLUE, RED = COLOURS


def panels(rows: int, columns: int, height: float, **options: Any) -> tuple[Figure, Any]:
    """A figure `height` inches tall and its axes. `options` go to matplotlib's `subplots`."""
    figure = Figure(figsize=(10.8, height), dpi=DPI, layout="constrained")
    axes = figure.subplots(rows, columns, **options)
    for chart in figure.axes:
        chart.spines[["top", "right"]].set_visible(False)
        chart.tick_params(labelsize=9)
    return figure, axes


def chart_axes(figure: Figure, place: tuple[float, float, float, float]) -> Axes:
    """Axes in the reports' style, at (left, bottom, width, height) in shares of the figure."""
    axes = figure.add_axes(place, axisbelow=True)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", color="#e3e8ed")
    axes.tick_params(labelsize=9)
    return axes


def wide_chart(height: float, **labels: Any) -> tuple[Figure, Axes]:
    """One chart, with room for a legend above. Placing it by hand halves the time to draw it."""
    figure = Figure(figsize=(10.8, height), dpi=DPI)
    axes = chart_axes(figure, (0.075, 0.51 / height, 0.9, 1 - 0.92 / height))
    axes.set(**labels)
    return figure, axes


def regions_in_time(table: pd.DataFrame, label: str) -> Figure:
    """A line for each column against the years of the index. The last, the whole, is black."""
    figure, axes = wide_chart(3.4, xlabel="Year", ylabel=label)
    *regions, whole = table
    marker = "o" if len(table) == 1 else ""
    for name, colour in zip(regions, COLOURS, strict=False):
        axes.plot(table[name], color=colour, linewidth=1.3, marker=marker)
    axes.plot(table[whole], color="black", linewidth=1.8, marker=marker)
    axes.ticklabel_format(axis="x", useOffset=False)
    names = [name[:20] for name in table]
    key = axes.legend(axes.lines, names, loc=(0, 1.02), ncols=6, frameon=False, fontsize=9)
    for text in key.get_texts():
        text.set_parse_math(False)
    return figure


def legend(axes: Axes) -> None:
    """Draw the legend in one row above the chart."""
    axes.legend(loc=(0, 1.0), ncols=5, frameon=False, fontsize=9)
