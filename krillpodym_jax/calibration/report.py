"""A calibration's report.html, and its figures."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from krillpodym_jax._files import PathLike
from krillpodym_jax.calibration.choices import HAULS
from krillpodym_jax.calibration.data import surveys_text
from krillpodym_jax.calibration.findings import Findings
from krillpodym_jax.calibration.result import FittedMap
from krillpodym_jax.calibration.validation import ALL, IN_SAMPLE
from krillpodym_jax.display.charts import COLOURS, chart_axes
from krillpodym_jax.display.maps import DPI, ocean_colours, plain_numbers
from krillpodym_jax.fit.uncertainty import Z_95
from krillpodym_jax.results.page import (
    Picture,
    Section,
    Table,
    interval_cell,
    number_text,
    write_page,
)
from krillpodym_jax.run.report.about import about_section
from krillpodym_jax.run.report.page import forcing_section
from krillpodym_jax.run.report.plots import plot_spinup
from krillpodym_jax.surveys.report import Blocks, comparison_sections, hauls_map, plot_blocks

_VALIDATIONS = {
    "none": "Nothing was held out, so these figures flatter every model that was fitted.",
    "refitted": "Each fold was predicted by a fresh fit to the surveys outside it, which started "
    "from the priors' centres. Sectors test distant seas, and stripes of 12° test near ones.",
}
_TERMS = {
    "net_catchability": "A block's usual mean, over the model's density",
    "net_spread": "SD of ln density about the fit, in a block of many hauls",
    "net_design_effect": "Blocks of hauls that are worth one independent block",
    "acoustic_between_years": "Relative SD of a small stratum's density between years",
    "length_offset": "Added to the model's mean lengths in the fit, mm",
    "length_spread": "SD of mean length about the fit in a block of many hauls, mm",
    "length_design_effect": "Blocks of lengths that are worth one independent block",
}
_ESTIMATE = ("Fitted", "95% interval", "Standard error")
TO_RUN = (
    "To run the result, pass parameters.toml to krillpodym run --parameters. No survey sees the "
    "larvae, so their tonnes in such a run are not to be quoted."
)

_MODELS = {"fitted": 4, "start": 3, "kriging": 2, "paper": 0, "regression": 1}  # their COLOURS
_GROUPS = 8


def write_calibration(result: Findings, path: PathLike) -> Path:
    sections = [_answer(result), _fit(result), skill_section(result), *_strata(result)]
    sections += comparison_sections(result.comparison, is_fitted=True, with_map=False)
    sections += [_likelihood(result), _convergence(result)]
    sections += [about_section(result.run), forcing_section(result.run)]
    title = "The model, fitted to " + ("surveys" if result.comparison.others else "net hauls")
    return write_page(path, title, sections, summary=result.headline(), overwrite=True)


def _estimate(row: pd.Series) -> tuple[float, str | None, float]:
    return row.value, interval_cell(row.low, row.high), row.standard_error


def _answer(result: Findings) -> Section:
    specs, table = result.parameters.specs(), result.estimates
    rows = [
        (
            name,
            *_estimate(row),
            specs[str(name)].unit,
            row.paper,
            row.prior.replace(" ", "\u00a0"),
        )
        for name, row in table.iterrows()
    ]
    caption = (
        "No other parameter was fitted. Errors come from the curvature at the fit, with the "
        "priors. Variances from the hauls are multiplied by "
        f"{number_text(result.settings['variance_inflation'])}, as neighbouring blocks err alike."
    )
    if result.settings["loss"] != HAULS:
        caption += " With patchy hauls, these intervals hold the truth less often than the total's."
    blocks: Blocks = [
        hauls_map(result.comparison),
        Table(["Parameter", *_ESTIMATE, "Unit", "Paper", "Prior"], rows, caption),
        *(result.poorly_determined or ["No direction is poorly determined."]),
        _about_total(result),
        *result.notes,
    ]
    return Section("The fit", blocks)


def _fit(result: Findings) -> Section:
    s = result.settings
    state = "at its equilibrium" if s["equilibrium"] else f"after a run of {s['years']:g} years"
    added = ", ".join(process.name for process in result.parameters.processes)
    blocks: Blocks = [
        f"The model on a grid of {s['resolution']:.3g}°, {state}, was fitted to "
        f"{surveys_text(s)}, with {len(s['free'])} free parameters. {TO_RUN}",
        added and f"These processes are added to the paper's model: {added}.",
        result.stock_text(),
        "A fit to today's map does not test how krill respond to a change in the ocean.",
    ]
    if len(result.estimates) > 1:
        blocks.append(Picture(plot_correlations(result), "Correlations of the estimates."))
    return Section("How it was fitted", list(filter(None, blocks)))


def _about_total(result: Findings) -> str:
    if result.is_relative:
        return (
            "Nets tell where krill are, and not how many. The total is what it would be if they "
            f"found {result.haul_parameters.catchability:.3g} times the krill, and it has no "
            "interval. Add acoustic surveys to set the amount."
        )
    if result.settings["loss"] != HAULS:
        return (
            "Acoustics set the amount, and nets carry it to the rest of the ocean. The total's "
            "interval allows for the errors of the surveys and of the free parameters. It takes as "
            "exact the forcing, the equations, the fixed parameters and the krill's target "
            "strength, and it assumes that nets catch the same share everywhere."
        )
    fitted = "catchability" in result.haul_estimates.index
    return (
        "No estimate of the total went into the fit. Its interval allows for the errors of the "
        "free parameters. It takes as exact the forcing, the equations, the weights and "
        + ("β." if fitted else f"a catchability of {result.haul_parameters.catchability:g}.")
    )


def skill_section(result: FittedMap, *about: str) -> Section:
    columns = ["Fold", "Model", "Blocks", "Scored blocks", "Score", "Gain", "Its error", "Ratio"]
    blocks: Blocks = [
        _VALIDATIONS[result.settings["validation"]],
        *about,
        "The baselines are the paper's parameters with the density scaled to the hauls, a "
        "constant, and a regression of ln density on summer temperature, its square, ln depth and "
        "ln summer chlorophyll, as far as the forcing has them. Kriging has no model: it draws a "
        "smooth surface through the hauls.",
    ]
    caption = (
        "Score: the KRILLBASE score. Gain: log-likelihood a block, above the constant's. Ratio: "
        "the predicted mean density over the hauls', with every block counted once."
    )
    if result.settings.get("loss") != HAULS:
        caption += " A fit to logarithms leaves it far below 1, as a few swarms make the mean."
    decimals = dict.fromkeys(columns[4:], 2)
    for name, skill in (("Sectors", result.skill), ("Stripes", result.stripe_skill)):
        if ALL in skill.index:
            note = f"{name} held out. Higher is better, and lines span 95%."
            blocks.append(Picture(plot_skill(skill), note))
        if len(skill):
            blocks.append(Table(columns, _rows(skill), caption, decimals))
    return Section("Skill", blocks)


def _strata(result: Findings) -> list[Section]:
    if result.strata.empty or result.strata.left_out.isna().all():
        return []
    columns = ["Stratum", "Surveys", "Fitted", "Left out", "Mean of the others"]
    caption = (
        "In g m⁻², with each survey weighted as in the fit. A stratum was left out with all that "
        "overlap it. The geometric mean of the others is what a constant would predict."
    )
    return [Section("Acoustic strata left out", [Table(columns, _rows(result.strata), caption)])]


def _likelihood(result: Findings) -> Section:
    specs = result.haul_parameters.specs()
    rows = [
        (name, specs[str(name)].meaning, *_estimate(row))
        for name, row in result.haul_estimates.iterrows()
    ]
    empty = _rows(result.empty_hauls[["n_hauls", "observed", "expected"]])
    columns = ["Net mouth, m²", "Hauls", "Share empty", "Expected"]
    caption = (
        "The hauls' mean in each block against the fit's, larger with more hauls. If the fit is "
        "unbiased, the means of groups follow the line, though most single blocks lie below it."
    )
    blocks: Blocks = [
        Picture(plot_means(result), caption),
        Table(columns, empty, decimals=dict.fromkeys(columns[2:], 2)),
        Table(["Parameter", "Meaning", *_ESTIMATE], rows),
    ]
    if len(result.terms):
        terms = [(name, _TERMS[str(name)], value) for name, value in result.terms.items()]
        own = Table(["Name", "Meaning", "Value"], terms, "What the losses found of the surveys.")
        blocks = [own, "The rest describes single hauls, and took no part in the fit.", *blocks]
    return Section("The surveys' scatter", blocks)


def _convergence(result: Findings) -> Section:
    blocks: Blocks = [descent(result.history)]
    if len(result.starts) > 1:
        columns = ["Start", "Loss", "Steps", "Converged", "Total, Mt"]
        rows = [
            (n, x, steps, "yes" if done else "no", t)
            for n, x, steps, done, t in _rows(result.starts)
        ]
        blocks.append(Table(columns, rows, "The lowest is kept.", {"Loss": 1}))
    if not result.settings["equilibrium"]:
        blocks.append(Picture(plot_spinup(result.run), "The fitted run."))
    return Section("Convergence", blocks)


def _rows(table: pd.DataFrame) -> list[tuple[object, ...]]:
    return list(table.reset_index().itertuples(index=False))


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
    models = [model for model in _MODELS if model in skill.index.unique("model")]
    width = 0.82 / len(models)
    for left, column, label in (
        (0.065, "score", "KRILLBASE score"),
        (0.575, "gain", "Gain in log-likelihood a block"),
    ):
        axes = chart_axes(figure, (left, 0.14, 0.42, 0.75))
        for number, model in enumerate(models):
            rows = skill.xs(model, level="model")
            error = Z_95 * rows.gain_error if column == "gain" else None
            colour, name = COLOURS[_MODELS[model]], model.capitalize()
            where = place + width * (number + 0.5 - len(models) / 2)
            axes.bar(where, rows[column], width, yerr=error, color=colour, label=name, ecolor="0.3")
        axes.axhline(0, color="black", linewidth=0.6)
        axes.set_xticks(place, sectors, size=8)
        axes.set(ylabel=label, xlim=(-0.6, len(sectors) - 0.4))
    figure.axes[0].legend(loc=(0, 1.02), ncols=5, frameon=False, fontsize=9)
    return figure


def plot_means(result: Findings) -> Figure:
    """Observed against expected density, by block and by groups of blocks that expect alike."""
    blocks = result.blocks.sort_values("expected")
    figure = plot_blocks(blocks, "expected", "Expected, krill per m²")
    axes = figure.axes[0]
    means = blocks.groupby(np.arange(len(blocks)) * _GROUPS // len(blocks)).mean()
    axes.plot(means.expected, means.observed, "D", color=COLOURS[5], label="Means of groups")
    ends = np.array([blocks.expected.min() / 1.5, blocks.expected.max() * 1.5])
    axes.plot(*[np.geomspace(*ends)] * 2, color="black", linewidth=0.7)
    axes.set_ylim(top=2 * max(blocks.observed.max(), ends[1]))
    axes.legend(loc=(0, 1.02), ncols=2, frameon=False, fontsize=9)
    return figure


def descent(history: Sequence[float], caption: str = "The optimiser's progress.") -> Picture:
    figure = Figure(figsize=(6.4, 3.0), dpi=DPI)
    axes = chart_axes(figure, (0.13, 0.17, 0.84, 0.79))
    axes.plot(np.subtract(history, min(history)), "o-", color=COLOURS[4], ms=3)
    axes.set_yscale("symlog", linthresh=1)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.yaxis.set_major_formatter(plain_numbers())
    axes.set(xlabel="Step", ylabel="Loss above the lowest", ylim=(-0.1, None))
    return Picture(figure, caption)
