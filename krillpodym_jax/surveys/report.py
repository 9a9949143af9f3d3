"""The page of a comparison with surveys: a few sections for each kind, and the hauls' figures."""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from krillpodym_jax._files import PathLike
from krillpodym_jax.core.grid import Grid
from krillpodym_jax.display.charts import COLOURS, chart_axes
from krillpodym_jax.display.maps import DPI, colour_scale, map_panels, plain_numbers
from krillpodym_jax.results.page import Picture, Section, Table, number_text, write_page
from krillpodym_jax.run.report.about import about_section
from krillpodym_jax.run.report.figures import run_grid
from krillpodym_jax.surveys import residual_plots as plots
from krillpodym_jax.surveys.acoustic import LARGE_STRATA, AcousticSurveys
from krillpodym_jax.surveys.comparison import Comparison
from krillpodym_jax.surveys.hauls import Kept
from krillpodym_jax.surveys.residuals import (
    AcousticComparison,
    FrequencyComparison,
    LengthComparison,
)
from krillpodym_jax.surveys.score import NEIGHBOURHOOD
from krillpodym_jax.surveys.series import series_blocks

_SERIES = {
    "observed": ("Hauls", COLOURS[0]),
    "modelled": ("Model, whole subarea", COLOURS[4]),
    "modelled_at_hauls": ("Model, where sampled", COLOURS[2]),
}
_DOTS_ACROSS = 110
_FITTED = "These surveys were fitted, so this is no test of the model."
_CREDIT = (
    "KRILLBASE is by Atkinson et al. (2017), doi:10.5285/8b00a915-94e3-4a04-a903-dd4956346439. "
    "Cite it if these hauls come from it."
)

Blocks = list[str | Table | Picture]


def plot_hauls(comparison: Comparison) -> Figure:
    """Maps of modelled and observed post-larval numbers, side by side on one scale."""
    hauls, model = comparison.placed.hauls, comparison.maps.postlarval_density.values
    both = [colour_scale(values, log=True).get_clim()[1] for values in (model, hauls.density)]
    scale = colour_scale([], log=True, limits=(max(min(both) / 1e4, max(both) / 1e7), max(both)))
    fields = {f"Model, {comparison.date}": model, "Hauls": np.full_like(model, np.nan)}
    grid = run_grid(comparison.maps)
    figure, axes, view = map_panels(grid, fields, scale, "post-larval krill per m²", inches=5.4)
    # Hauls crowd together, and the one drawn last would hide the rest: show means instead.
    points = np.array(view.project(hauls.latitude, hauls.longitude))
    spacing = np.ptp(axes[1].get_xlim()) / _DOTS_ACROSS
    dot = np.unique(np.floor(points / spacing), axis=1, return_inverse=True)[1].ravel()
    x, y, density = (np.bincount(dot, v) / np.bincount(dot) for v in (*points, hauls.density))
    order = np.argsort(density)
    colours = scale.to_rgba(np.maximum(density[order], scale.get_clim()[0]))
    size = float(np.clip(6000 / len(x), 11, 50))
    axes[1].scatter(x[order], y[order], size, colours, edgecolors="#3d485466", linewidths=0.3)
    return figure


def plot_subareas(comparison: Comparison) -> Figure:
    """Relative density by CCAMLR subarea in the model and the hauls: Green et al.'s Figure 6."""
    table = comparison.subareas
    figure = Figure(figsize=(10.8, 3.8), dpi=DPI)
    axes, place = chart_axes(figure, (0.065, 0.2, 0.925, 0.69)), np.arange(len(table))
    for offset, (name, (label, colour)) in enumerate(_SERIES.items(), start=-1):
        axes.bar(place + 0.28 * offset, table[name], 0.28, color=colour, label=label)
    axes.set_xticks(place, [f"{name}\n{count:,}" for name, count in table.n_hauls.items()], size=8)
    axes.set(xlabel="Subarea or division, and its number of hauls", ylabel="Relative density")
    axes.set(xlim=(-0.6, max(len(table), 1) - 0.4), ylim=(0, 1.02))
    axes.legend(loc=(0, 1.02), ncols=3, frameon=False, fontsize=9)
    return figure


def plot_blocks(blocks: pd.DataFrame, column: str, label: str) -> Figure:
    """The hauls' mean in each block against another of its columns."""
    figure = Figure(figsize=(6.4, 4.8), dpi=DPI)
    axes = chart_axes(figure, (0.13, 0.12, 0.84, 0.81))
    size = 4 * np.sqrt(blocks.n_hauls)
    axes.scatter(blocks[column], blocks.observed, size, COLOURS[4], alpha=0.4, linewidths=0)
    for set_scale, axis in (axes.set_xscale, axes.xaxis), (axes.set_yscale, axes.yaxis):
        set_scale("symlog", linthresh=0.01, linscale=0.5)
        axis.set(major_formatter=plain_numbers(), minor_locator=NullLocator())
    axes.set_xlim(blocks[column].min() / 2 - 0.004, 2 * max(blocks[column].max(), 0.01))
    axes.set_ylim(-0.004, 2 * max(blocks.observed.max(), 0.01))
    axes.set(xlabel=label, ylabel="Mean of the hauls, krill per m²")
    return figure


def write_comparison(comparison: Comparison, path: PathLike, *, overwrite: bool = False) -> Path:
    """Write a comparison as one self-contained page."""
    sections = [*comparison_sections(comparison), about_section(comparison.maps, "The run")]
    title = f"Model against {'surveys' if comparison.others else 'net hauls'}"
    return write_page(path, title, sections, summary=comparison.headline(), overwrite=overwrite)


def comparison_sections(
    comparison: Comparison, *, is_fitted: bool = False, with_map: bool = True
) -> list[Section]:
    """Any series through time, each kind of survey, and then what became of their records."""
    grid, acoustic, lengths = run_grid(comparison.maps), comparison.acoustic, comparison.lengths
    found: dict[str, Blocks] = {}
    records: dict[str, Blocks] = {"Seasons": [*comparison.timing_notes]}
    if len(comparison.series):
        found["Through the seasons"] = series_blocks(comparison.by_season, comparison.series)
    if comparison.n_hauls:
        found["Net hauls"] = [hauls_map(comparison)] if with_map else []
        found["Net hauls"] += [*_subareas(comparison), *_score(comparison, grid)]
        records["Net records"] = [*_records(comparison.hauls), comparison.placing(), _CREDIT]
    if acoustic:
        found["Acoustic surveys"] = _acoustic(acoustic, grid)
        records["Acoustic records"] = _account(acoustic.surveys)
    if lengths:
        found["Mean lengths"], records["Length records"] = (
            _lengths(lengths, grid),
            _records(lengths.kept),
        )
    if frequencies := comparison.length_frequencies:
        found["Length frequencies"] = [*_frequencies(frequencies), *_records(frequencies.kept)]
    found = {title: [_FITTED] * is_fitted + blocks for title, blocks in found.items()}
    return [Section(*section) for section in (found | records).items()]


def hauls_map(comparison: Comparison) -> Picture:
    caption = (
        "Each dot is the mean of the hauls beneath it, which are of many years and standardised to "
        "1 January. The palest colour includes zero. Where there is no dot, no net has tested the "
        "model."
    )
    return Picture(plot_hauls(comparison), caption)


def _subareas(comparison: Comparison) -> Blocks:
    if not len(table := comparison.subareas):
        return []
    caption = (
        "Relative densities, as in Figure 6 of Green et al. (2023): hauls are averaged in 50 km "
        "squares, squares and model cells are capped at the 99th percentile, and each series is "
        "divided by its highest subarea. The model's series are of biomass."
    )
    decimals = {label: 3 for label, _ in _SERIES.values()}
    columns = ["Subarea or division", "Number of hauls", *decimals]
    numbers = Table(columns, list(table.itertuples()), caption, decimals)
    return [numbers, Picture(plot_subareas(comparison), "The same, as bars.")]


def _score(comparison: Comparison, grid: Grid) -> Blocks:
    about = (
        f"{comparison.scoring()}. It is the rank correlation between modelled post-larval biomass "
        "and the mean density of the hauls, over 2° blocks with enough hauls. It judges the "
        f"pattern, not the amount. Its interval resamples squares of {NEIGHBOURHOOD:g}°, since "
        "neighbouring blocks err alike. The run published by Green et al. (2023) scores 0.46 on "
        "all of KRILLBASE."
    )
    if not len(blocks := comparison.blocks):
        return [about, *comparison.notes]
    catchability, ratios = comparison.net_residuals()
    caption = (
        "Residuals in the blocks of the score. Nets do not tell the amount, so the model's numbers "
        f"are first multiplied by {number_text(catchability)}, the factor that fits them best. "
        "Then 1 krill per m² is added to both sides. Red is more krill in the model."
    )
    dots = plot_blocks(blocks, "modelled", "Modelled post-larval biomass, g m⁻²")
    return [
        about,
        *comparison.notes,
        Picture(dots, "One dot a block, larger with more hauls."),
        Picture(plots.plot_net_residuals(blocks, ratios, grid), caption),
    ]


def _acoustic(comparison: AcousticComparison, grid: Grid) -> Blocks:
    on_map = (
        "The model's mean over the surveys' mean. Red is more krill in the model. Each estimate is "
        "set against the model's post-larval biomass over the sea of its stratum, in the months of "
        "its survey."
    )
    columns = ["Stratum", "Estimates", "Surveys, g m⁻²", "Model, g m⁻²", "Model ÷ surveys"]
    of_means = (
        "Means over all estimates. Those that overlap in one season share their weight. Krill vary "
        "greatly between years, so a ratio from one or two estimates is rough."
    )
    of_each = (
        "Within a stratum, the estimates are in order of season. Anything under 0.01 g m⁻² is "
        "drawn at 0.01."
    )
    blocks: Blocks = [
        Picture(plots.plot_stratum_residuals(comparison, grid), on_map),
        Table(columns, list(comparison.strata.itertuples()), of_means),
        comparison.headline(),
        Picture(plots.plot_estimates(comparison), of_each),
    ]
    if total := comparison.large_total:
        rows = [(f"{LARGE_STRATA[n]} ({n})", *x) for n, *x in comparison.large_strata.itertuples()]
        seasons = sorted(set(comparison.table.season[comparison.table.large]))
        caption = (
            f"The seven large strata of Area 48, as means over the surveys of all seven "
            f"({' and '.join(map(str, seasons))}). Both sides use the surveys' stated areas."
        )
        columns = ["Stratum", "Surveys, Mt", "Model, Mt", "Model ÷ surveys"]
        blocks.append(Table(columns, [*rows, ("All seven", *total.values())], caption))
    return blocks


def _account(surveys: AcousticSurveys) -> Blocks:
    rows: list[tuple[str, int, str]] = [("In the file", surveys.n_records, "")]
    for reason, group in surveys.left_out.groupby("reason", sort=False):
        rows.append((f"Left out: {reason}", len(group), _spans(sorted(group.line))))
    rows.append(("Kept", len(surveys), ""))
    rows.append(("Of those, not independent", int((~surveys.table.independent).sum()), ""))
    records = Table(["Estimates", "Number", "Lines of the file"], rows)
    return [f"Source: {surveys.source}", records, *surveys.notes]


def _spans(lines: list[int]) -> str:
    """Such as '3, 5–9'."""
    groups = itertools.groupby(enumerate(lines), lambda pair: pair[1] - pair[0])
    runs = [[line for _, line in group] for _, group in groups]
    return ", ".join(f"{run[0]}–{run[-1]}" if run[1:] else str(run[0]) for run in runs)


def _lengths(comparison: LengthComparison, grid: Grid) -> Blocks:
    if comparison.table.empty:
        return [comparison.headline()]
    method = (
        "Each haul is set against the mean length of the post-larvae that a research net would "
        "keep in the model, in its cell and on its day of the year. A haul of n measured krill has "
        "the weight n/(n + 5)."
    )
    return [
        Picture(plots.plot_length_residuals(comparison, grid), "One dot for each 2° block."),
        _means(comparison.subareas, "Subarea or division", "hauls", method),
        comparison.headline(),
        Picture(plots.plot_lengths(comparison), "Both are for the same places and days."),
    ]


def _frequencies(comparison: FrequencyComparison) -> Blocks:
    method = (
        "Each sample's mean is set against the mean length of the post-larvae that one research "
        "net would keep in the model, over its area or hauls and its months. A run does not store "
        "the spread of lengths, or each series' own selection. Samples are weighted by their "
        "effective size."
    )
    return [_means(comparison.series, "Series", "samples", method), comparison.headline()]


def _means(means: pd.DataFrame, by: str, noun: str, caption: str) -> Table:
    lengths = [f"{noun.capitalize()}, mm", "Model, mm", f"Model − {noun}, mm"]
    columns = [by, noun.capitalize(), *lengths]
    return Table(columns, list(means.itertuples()), caption, dict.fromkeys(lengths, 1))


def _records(kept: Kept) -> Blocks:
    dropped = ((f"Dropped: {reason}", count) for reason, count in kept.dropped.items())
    rows = [("In the file", kept.n_records), *dropped, ("Kept", len(kept))]
    return [f"Source: {kept.source}", Table(["Records", "Number"], rows), *kept.notes]
