"""The page of a comparison with surveys: a few sections for each kind, and the hauls' figures."""

import itertools
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from krillpodym_jax._files import PathLike
from krillpodym_jax.core.grid import Grid
from krillpodym_jax.display.charts import COLOURS, chart_axes
from krillpodym_jax.display.maps import DPI, colour_scale, map_panels, plain_numbers
from krillpodym_jax.results.page import Picture, Section, Table, number_text, write_page
from krillpodym_jax.run.report.about import about_section
from krillpodym_jax.run.report.figures import run_grid
from krillpodym_jax.surveys.acoustic import LARGE_STRATA, AcousticSurveys
from krillpodym_jax.surveys.comparison import Comparison
from krillpodym_jax.surveys.hauls import Records
from krillpodym_jax.surveys.length_frequencies import LengthFrequencies
from krillpodym_jax.surveys.residual_plots import (
    plot_estimates,
    plot_length_residuals,
    plot_lengths,
    plot_net_residuals,
    plot_stratum_residuals,
)
from krillpodym_jax.surveys.residuals import (
    AcousticComparison,
    FrequencyComparison,
    LengthComparison,
)
from krillpodym_jax.surveys.series import series_blocks

_SERIES = {
    "observed": ("Hauls", COLOURS[0]),
    "modelled": ("Model, whole subarea", COLOURS[4]),
    "modelled_at_hauls": ("Model, where sampled", COLOURS[2]),
}
_DOTS_ACROSS = 110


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


def _plot_blocks(comparison: Comparison) -> Figure:
    blocks = comparison.blocks
    figure = Figure(figsize=(6.4, 4.6), dpi=DPI)
    axes = chart_axes(figure, (0.13, 0.12, 0.84, 0.85))
    size = 5 * np.sqrt(blocks.n_hauls)
    axes.scatter(blocks.modelled, blocks.observed, size, COLOURS[4], alpha=0.5, linewidths=0)
    for set_scale, axis in (axes.set_xscale, axes.xaxis), (axes.set_yscale, axes.yaxis):
        set_scale("symlog", linthresh=0.01, linscale=0.5)
        axis.set(major_formatter=plain_numbers(), minor_locator=NullLocator())
    axes.set_xlim(-0.004, 2 * max(blocks.modelled.max(), 0.01))
    axes.set_ylim(-0.004, 2 * max(blocks.observed.max(), 0.01))
    axes.set(xlabel="Modelled post-larval biomass, g m⁻²", ylabel="Mean of the hauls, krill per m²")
    return figure


def comparison_sections(comparison: Comparison) -> list[Section]:
    """The comparison as sections of a page."""
    grid, acoustic, lengths = run_grid(comparison.maps), comparison.acoustic, comparison.lengths
    series, frequencies = comparison.series, comparison.length_frequencies
    through_time = series_blocks(comparison.by_season, series) if len(series) else []
    return [
        Section("Seasons", [*comparison.timing_notes, *through_time]),
        *(_net_sections(comparison) if comparison.n_hauls else []),
        *(acoustic_sections(acoustic, grid) if acoustic else []),
        *(length_sections(lengths, grid) if lengths else []),
        *([_frequency_section(frequencies)] if frequencies else []),
    ]


def _residuals(comparison: Comparison) -> Picture:
    catchability, ratios = comparison.net_residuals()
    caption = (
        "Residuals in the blocks of the score. Nets do not tell the amount, so the model's numbers "
        f"are first multiplied by {number_text(catchability)}, the factor that fits them best. "
        "Then 1 krill per m² is added to both sides. Red is more krill in the model."
    )
    figure = plot_net_residuals(comparison.blocks, ratios, run_grid(comparison.maps))
    return Picture(figure, caption)


def _net_sections(comparison: Comparison) -> list[Section]:
    hauls, table = comparison.hauls, comparison.subareas
    score: list[str | Picture] = [
        "The score is the rank correlation between modelled post-larval biomass and the mean "
        "density of the hauls, over 2° blocks with enough hauls. It judges the pattern, not the "
        "amount. The run published by Green et al. (2023) scores 0.46 on all of KRILLBASE.",
        *comparison.notes,
    ]
    if len(comparison.blocks):
        score.append(Picture(_plot_blocks(comparison), "One dot a block, larger with more hauls."))
    on_map = (
        "Each dot is the mean of the hauls beneath it, which are of many years and standardised to "
        "1 January. The palest colour includes zero."
    )
    maps = [Picture(plot_hauls(comparison), on_map)]
    maps += [_residuals(comparison)] if len(comparison.blocks) else []
    sections = [Section("Maps of net hauls", maps), Section("Score", score)]
    if len(table):
        caption = (
            "As in Figure 6 of Green et al. (2023): hauls are averaged in 50 km squares, squares "
            "and model cells are capped at the 99th percentile, and each series is divided by its "
            "highest subarea. The model's series are of biomass."
        )
        decimals = {label: 3 for label, _ in _SERIES.values()}
        columns = ["Subarea or division", "Number of hauls", *decimals]
        numbers = Table(columns, list(table.itertuples()), decimals=decimals)
        sections.append(
            Section("Net hauls by subarea", [Picture(plot_subareas(comparison), caption), numbers])
        )
    credit = (
        "KRILLBASE is by Atkinson et al. (2017), doi:10.5285/8b00a915-94e3-4a04-a903-dd4956346439. "
        "Cite it if these hauls come from it."
    )
    records = records_table(hauls)
    source = f"Source: {hauls.source}"
    return [
        *sections,
        Section("Net records", [source, records, comparison.placing(), *hauls.notes, credit]),
    ]


def write_comparison(comparison: Comparison, path: PathLike, *, overwrite: bool = False) -> Path:
    """Write a comparison as one self-contained page."""
    sections = [about_section(comparison.maps, "The run"), *comparison_sections(comparison)]
    nets = [comparison.headline() + "." * bool(comparison.others)] if comparison.n_hauls else []
    summary = " ".join([*nets, *(part.headline() for part in comparison.others)])
    title = f"Model against {'surveys' if comparison.others else 'net hauls'}"
    return write_page(path, title, sections, summary=summary, overwrite=overwrite)


def acoustic_sections(comparison: AcousticComparison, grid: Grid) -> list[Section]:
    surveys = comparison.surveys
    blocks: list[str | Table | Picture] = [
        comparison.headline(),
        "Each estimate is set against the model's post-larval biomass over the sea of its "
        "stratum, in the months of its survey.",
        Picture(
            plot_stratum_residuals(comparison, grid),
            "The model's mean over the surveys' mean. Red is more krill in the model.",
        ),
        Picture(
            plot_estimates(comparison),
            "Within a stratum, the estimates are in order of season. Anything under 0.01 g m⁻² "
            "is drawn at 0.01.",
        ),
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
    columns = ["Stratum", "Estimates", "Surveys, g m⁻²", "Model, g m⁻²", "Model ÷ surveys"]
    caption = "Means over all estimates. Those that overlap in one season share their weight."
    blocks.append(Table(columns, list(comparison.strata.itertuples()), caption))
    return [Section("Acoustic surveys", blocks), Section("Acoustic records", _account(surveys))]


def _account(surveys: AcousticSurveys) -> list[str | Table | Picture]:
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


def length_sections(comparison: LengthComparison, grid: Grid) -> list[Section]:
    hauls = comparison.hauls
    blocks: list[str | Table | Picture] = [comparison.headline()]
    if len(hauls):
        columns = ["Subarea or division", "Hauls", "Hauls, mm", "Model, mm", "Model − hauls, mm"]
        decimals = dict.fromkeys(columns[2:], 1)
        blocks += [
            "Each haul is set against the mean length of the post-larvae that a research net "
            "would keep in the model, in its cell and on its day of the year. A haul of n measured "
            "krill has the weight n/(n + 5).",
            Picture(plot_length_residuals(comparison, grid), "One dot for each 2° block."),
            Picture(plot_lengths(comparison), "Both are for the same places and days."),
            Table(columns, list(comparison.subareas.itertuples()), decimals=decimals),
        ]
    account: list[str | Table | Picture] = [
        f"Source: {hauls.source}",
        records_table(hauls),
        *hauls.notes,
    ]
    return [Section("Mean lengths", blocks), Section("Length records", account)]


def _frequency_section(comparison: FrequencyComparison) -> Section:
    frequencies = comparison.frequencies
    method = (
        "Each sample's mean is set against the mean length of the post-larvae that one research "
        "net would keep in the model, over its area or hauls and its months. A run does not store "
        "the spread of lengths, or each series' own selection. Samples are weighted by their "
        "effective size."
    )
    columns = ["Series", "Samples", "Samples, mm", "Model, mm", "Model − samples, mm"]
    rows = list(comparison.series.itertuples())
    means = Table(columns, rows, decimals=dict.fromkeys(columns[2:], 1))
    blocks: list[str | Table | Picture] = [comparison.headline(), method, means]
    blocks += [f"Source: {frequencies.source}", records_table(frequencies), *frequencies.notes]
    return Section("Length frequencies", blocks)


def records_table(hauls: Records | LengthFrequencies) -> Table:
    """What became of a file's hauls."""
    dropped = ((f"Dropped: {reason}", count) for reason, count in hauls.dropped.items())
    rows = [("In the file", hauls.n_records), *dropped, ("Kept", len(hauls))]
    return Table(["Records", "Number"], rows)
