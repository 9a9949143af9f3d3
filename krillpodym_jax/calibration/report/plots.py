"""The figures of a calibration's report."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator

from krillpodym_jax.calibration.report.findings import Findings
from krillpodym_jax.calibration.validation import IN_SAMPLE
from krillpodym_jax.display.charts import COLOURS, chart_axes
from krillpodym_jax.display.maps import DPI, ocean_colours
from krillpodym_jax.fit.uncertainty import Z_95

_MODELS = {"fitted": COLOURS[4], "paper": COLOURS[0], "regression": COLOURS[1]}
_GROUPS = 8


def plot_correlations(result: Findings) -> Figure:
    matrix, names = result.correlations.to_numpy(), list(result.correlations)
    side, margin = 0.42 * len(names), 2.0  # inches
    size = side + margin + 0.1
    figure = Figure(figsize=(size, size), dpi=DPI)
    axes = figure.add_axes((margin / size, margin / size, side / size, side / size), frameon=False)
    shown = np.where(np.tri(len(names), dtype=bool), matrix, np.nan)
    axes.imshow(shown, cmap=ocean_colours("balance"), vmin=-1.2, vmax=1.2)
    axes.set_xticks(range(len(names)), names, size=9, rotation=90)
    axes.set_yticks(range(len(names)), names, size=9)
    for row, column in zip(*np.tril_indices(len(names), -1), strict=True):
        value = matrix[row, column]
        text = f"{round(value, 2) + 0:.2f}".replace("-", "−")
        colour = "white" if abs(value) > 0.6 else "black"
        axes.text(int(column), int(row), text, size=7, ha="center", va="center", color=colour)
    return figure


def plot_skill(skill: pd.DataFrame) -> Figure:
    """The score and the gain in log-likelihood in each held-out fold."""
    skill = skill.drop(index=IN_SAMPLE, level="sector")
    sectors = [name.replace(" ", "\n", 1) for name in skill.index.unique("sector")]
    figure, place = Figure(figsize=(10.8, 3.8), dpi=DPI), np.arange(len(sectors))
    for left, column, label in (
        (0.065, "score", "KRILLBASE score"),
        (0.575, "gain", "Gain in log-likelihood a block"),
    ):
        axes = chart_axes(figure, (left, 0.14, 0.42, 0.75))
        for offset, (model, colour) in enumerate(_MODELS.items(), start=-1):
            rows = skill.xs(model, level="model")
            error = Z_95 * rows.gain_error if column == "gain" else None
            where, name = place + 0.27 * offset, model.capitalize()
            axes.bar(where, rows[column], 0.27, yerr=error, color=colour, label=name, ecolor="#555")
        axes.axhline(0, color="black", linewidth=0.6)
        axes.set_xticks(place, sectors, size=8)
        axes.set(ylabel=label, xlim=(-0.6, len(sectors) - 0.4))
    figure.axes[0].legend(loc=(0, 1.02), ncols=3, frameon=False, fontsize=9)
    return figure


def plot_means(result: Findings) -> Figure:
    """Observed against expected density, by block and by groups of blocks that expect alike."""
    blocks = result.blocks.sort_values("expected")
    figure = Figure(figsize=(6.4, 5.0), dpi=DPI)
    axes = chart_axes(figure, (0.13, 0.11, 0.84, 0.81))
    size = 4 * np.sqrt(blocks.n_hauls)
    label = "Blocks, larger with more hauls"
    axes.scatter(blocks.expected, blocks.observed, size, COLOURS[4], alpha=0.35, lw=0, label=label)
    means = blocks.groupby(np.arange(len(blocks)) * _GROUPS // len(blocks)).mean()
    axes.plot(means.expected, means.observed, "D", color=COLOURS[5], label="Means of groups")
    ends = np.array([blocks.expected.min() / 1.5, blocks.expected.max() * 1.5])
    axes.plot(*[np.geomspace(*ends)] * 2, color="black", linewidth=0.7)
    axes.set_xscale("log")
    axes.set_yscale("symlog", linthresh=0.01, linscale=0.5)
    for axis in axes.xaxis, axes.yaxis:
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,g}"))
        axis.set_minor_locator(NullLocator())
    axes.set(xlim=ends, ylim=(-0.004, 2 * max(blocks.observed.max(), ends[1])))
    axes.set(xlabel="Expected, krill per m²", ylabel="Mean of the hauls, krill per m²")
    axes.legend(loc=(0, 1.02), ncols=2, frameon=False, fontsize=9)
    return figure


def plot_descent(result: Findings) -> Figure:
    figure = Figure(figsize=(6.4, 3.0), dpi=DPI)
    axes = chart_axes(figure, (0.13, 0.17, 0.84, 0.79))
    axes.plot(np.subtract(result.history, min(result.history)), "o-", color=COLOURS[4], ms=3)
    axes.set_yscale("symlog", linthresh=1)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,g}"))
    axes.set(xlabel="Step", ylabel="Loss above the lowest", ylim=(-0.1, None))
    return figure
