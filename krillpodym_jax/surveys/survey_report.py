"""Acoustic surveys and mean lengths against the model, as sections of any page."""

import itertools

from krillpodym_jax.core.grid import Grid
from krillpodym_jax.results.page import Picture, Section, Table
from krillpodym_jax.surveys.acoustic import LARGE_STRATA, AcousticSurveys
from krillpodym_jax.surveys.hauls import Records
from krillpodym_jax.surveys.residual_plots import (
    plot_estimates,
    plot_length_residuals,
    plot_lengths,
    plot_stratum_residuals,
)
from krillpodym_jax.surveys.residuals import AcousticComparison, LengthComparison

_Blocks = list[str | Table | Picture]
_ONE_YEAR = "The model has one year, which stands for the year of every survey."


def acoustic_sections(comparison: AcousticComparison, grid: Grid) -> list[Section]:
    surveys = comparison.surveys
    blocks: _Blocks = [
        comparison.headline(),
        "Each estimate is set against the model's post-larval biomass over the sea of its "
        f"stratum, in the months of its survey. {_ONE_YEAR}",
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


def _account(surveys: AcousticSurveys) -> _Blocks:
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
    blocks: _Blocks = [comparison.headline()]
    if len(hauls):
        columns = ["Subarea or division", "Hauls", "Hauls, mm", "Model, mm", "Model − hauls, mm"]
        decimals = dict.fromkeys(columns[2:], 1)
        blocks += [
            "Each haul is set against the mean length of the post-larvae that a research net "
            "would keep in the model, in its cell and on its day of the year. A haul of n measured "
            f"krill has the weight n/(n + 5). {_ONE_YEAR}",
            Picture(plot_length_residuals(comparison, grid), "One dot for each 2° block."),
            Picture(plot_lengths(comparison), "Both are for the same places and days."),
            Table(columns, list(comparison.subareas.itertuples()), decimals=decimals),
        ]
    account: _Blocks = [f"Source: {hauls.source}", records_table(hauls), *hauls.notes]
    return [Section("Mean lengths", blocks), Section("Length records", account)]


def records_table(hauls: Records) -> Table:
    """What became of a file's hauls."""
    dropped = ((f"Dropped: {reason}", count) for reason, count in hauls.dropped.items())
    rows = [("In the file", hauls.n_records), *dropped, ("Kept", len(hauls))]
    return Table(["Records", "Number"], rows)
