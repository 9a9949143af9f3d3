"""The report of a fit of year classes."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from krillpodym_jax.assimilation.seasons.terms import NAMED
from krillpodym_jax.calibration.report.page import plot_descent
from krillpodym_jax.display.charts import BLUE, ORANGE, panels
from krillpodym_jax.display.maps import plain_numbers
from krillpodym_jax.results.page import Picture, Section, Table

_MOST_PANELS = 12
_SELECTION = ["Series", "Half kept, mm", "Range, mm", "Tilt, mm⁻¹", "Shift, mm", "SD at age, mm"]


def sections(result: Any) -> list[Section]:
    """Of a `YearClassFit`."""
    s, prior = result.settings, result.prior
    about = [
        f"The set {s['start']} was run through the seasons on a grid of {s['resolution']:.3g}° "
        f"(forcing: {s['forcing']}), and each year class's strength was fitted to the surveys up "
        f"to {s['last_survey']}. To replay it: {result.replay()}.",
        *(["The maps of corrections were fitted first: see maps.html."] if result.maps else []),
        *result.notes,
    ]
    found = [Section("The fit", about), *_forecast(result), *_series(result)]
    lags = ", ".join(f"{x:.2f}" for x in prior["autocorrelation"])
    strengths: list[str | Picture] = [
        "A strength is a factor on the average year's larvae in the place of spawning, and stands "
        "for their survival too. A year class takes the year of its first January. Lengths tell "
        "only which classes were the stronger, so the surveyed ones are made to average 1.",
        Picture(
            _plot_strengths(result.year_classes),
            "The best known subarea and the least known, with 95% intervals. year_classes.csv has "
            "them all.",
        ),
        f"The surveys fitted chose the prior: an SD of {prior['sd']:.2f} in ln, a range of "
        f"{prior['range_km']:,.0f} km, and autocorrelations of {lags} at lags of 1 to 5 seasons.",
    ]
    found.append(Section("Year classes", strengths))
    used: list[str | Table | Picture] = [
        f"{name.capitalize()}, from {s['surveys'][name]}: {text}"
        for name, text in result.accounts.items()
    ]
    if len(result.selections):
        caption = (
            "How each series sees the krill. The tilt favours long or short ones, and the shift is "
            "added to the model's lengths. These describe the nets and places, and change no run."
        )
        used.append(Table(_SELECTION, list(result.selections.itertuples()), caption))
    descent = Picture(plot_descent(result.history), "The steps on the true run, by its adjoint.")
    return [*found, Section("The surveys", used), Section("Convergence", [descent])]


def _forecast(result: Any) -> list[Section]:
    if not len(rows := result.next_season()):
        return []
    caption = (
        "Each series' mean length or density, if it is surveyed where and when it last was. The "
        "95% interval includes the survey's own error. No survey has yet seen the youngest year "
        "class, which comes from its prior. Any observed values were kept out of the fit. "
        "Tested at the Peninsula, such forecasts were no better than the past mean, and their "
        "intervals were too narrow."
    )
    rows = rows.drop(columns=["survey", "season"]).rename(columns={"modelled": "forecast"})
    return [Section(f"Forecast for {result.forecast.season.min()}", [_table(rows, caption)])]


def _series(result: Any) -> list[Section]:
    blocks: list[str | Table | Picture] = []
    for survey, rows in result.series[result.series.survey.isin(NAMED)].groupby(
        "survey", sort=False
    ):
        caption = (
            f"{'Mean length, mm' if survey == NAMED[0] else 'Acoustic density, g m⁻²'}. Dots are "
            "the surveys, blue is the fit and orange the forecast, with 95% intervals of what a "
            "survey would find."
        )
        if rows.series.nunique() > _MOST_PANELS:
            caption += f" These are the {_MOST_PANELS} longest series; series.csv has them all."
        blocks.append(Picture(_plot_series(rows), caption))
    if blocks:
        caption = (
            "These seasons were fitted, so this is no test of a forecast: --last-survey makes one."
        )
        blocks.append(_table(result.skill, caption))
    if set(result.accounts) - {NAMED[0]}:
        blocks.append(
            "Of acoustics, net hauls and hauls' mean lengths, only each stratum's or 2° block's "
            "departures from its own mean are fitted. Their modelled values are set to that mean."
        )
    return [Section("The series", blocks)]


def _table(rows: pd.DataFrame, caption: str) -> Table:
    rows = rows.dropna(axis=1, how="all")
    columns = ["RMSE" if name == "rmse" else name.capitalize() for name in rows]
    return Table(columns, list(rows.itertuples(index=False)), caption)


def _plot_series(table: pd.DataFrame) -> Figure:
    names = sorted(table.series.value_counts().index[:_MOST_PANELS])
    rows = -(-len(names) // 2)
    figure, axes = panels(rows, min(len(names), 2), 2.3 * rows + 0.2, sharex=True, squeeze=False)
    for chart, name in zip(axes.flat, names, strict=False):
        own = table[table.series == name].set_index("season")
        for role, colour in ("fitted", BLUE), ("forecast", ORANGE):
            part = own[own.role == role]
            chart.vlines(part.index, part.low, part.high, color=colour, alpha=0.3, linewidth=4)
            line = (
                part.modelled.groupby(level=0)
                .mean()
                .reindex(range(own.index.min(), own.index.max() + 1))
            )
            chart.plot(line, "_-", color=colour)
        chart.plot(own.observed, "o", color="black", markersize=3.5)
        chart.set_title(name[:60], size=10, loc="left", parse_math=False)
        chart.xaxis.set_major_locator(MaxNLocator(8, integer=True))
        if own.unit.iloc[0] != "mm":
            chart.set_yscale("symlog", linthresh=1)
            chart.yaxis.set_major_formatter(plain_numbers())
    for spare in axes.flat[len(names) :]:
        spare.set_visible(False)
    return figure


def _plot_strengths(table: pd.DataFrame) -> Figure:
    width = np.log(table.high / table.low).groupby(table.subarea).median()
    figure, axes = panels(1, 2, 3.0, sharey=True)
    for chart, name in zip(axes, (width.idxmin(), width.idxmax()), strict=True):
        own = table[table.subarea == name]
        chart.fill_between(own.year_class, own.low, own.high, color=BLUE, alpha=0.2, linewidth=0)
        chart.plot(own.year_class, own.strength, ".-", color=BLUE)
        chart.axhline(1, color="grey", linewidth=0.8)
        chart.set(yscale="log", xlabel="Year class")
        chart.set_title(name, size=10, loc="left")
        chart.xaxis.set_major_locator(MaxNLocator(8, integer=True))
        chart.yaxis.set_major_formatter(plain_numbers())
    axes[0].set_ylabel("Times the average year")
    return figure
