"""Series of surveys through time, and the model's skill beside that of two plain forecasts."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from krillpodym_jax.display.charts import BLUE, ORANGE, panels
from krillpodym_jax.regions.named import OUTSIDE
from krillpodym_jax.results.page import Picture, Table
from krillpodym_jax.surveys.residuals import weighted_means
from krillpodym_jax.surveys.score import MIN_HAULS, best_catchability
from krillpodym_jax.surveys.seasons import OWN

MIN_SEASONS = 3  # that are scored
_UNITS = {"nets": "krill per m²", "acoustic": "g m⁻²", "lengths": "mm", "length_frequencies": "mm"}
_OF_HAULS = ("nets", "lengths")
_PREFIXES = {"modelled": "", "past_mean": "past_mean_", "last_season": "last_season_"}
_FIGURES = [prefix + name for prefix in _PREFIXES.values() for name in ("correlation", "rmse")]
_MOST_SHOWN = 24
_ROLES = {"model": BLUE, "fitted": BLUE, "forecast": ORANGE}


def by_season(surveys: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Each series' `observed` mean in each season, and the `modelled` where that is its own.

    Each kind of survey has the columns `series`, `season`, `timing`, `weight` and those two.
    """
    parts = []
    for kind, rows in surveys.items():
        means = weighted_means(rows, ["series", "season"])
        # A season that the run holds only in part is not its own.
        is_own = (rows.timing == OWN).groupby([rows.series, rows.season]).all()
        means["modelled"] = means.modelled.where(is_own)
        if kind in _OF_HAULS:
            means = means[(means.n >= MIN_HAULS) & ~means.index.isin([OUTSIDE], "series")]
        if kind == "nets" and len(own := means.dropna()):
            means["modelled"] *= best_catchability(own.modelled, own.observed, np.ones(len(own)))
        parts.append(means.reset_index().assign(survey=kind))
    columns = ["survey", "series", "season", "n", "observed", "modelled"]
    return pd.concat(parts, ignore_index=True)[columns].astype({"season": int})


def skill(seasons: pd.DataFrame) -> pd.DataFrame:
    """For each series, the correlation and error of the model, the past mean and the last value.

    All three are scored on the same seasons: the run's own, if one was surveyed before them.
    """
    rows = []
    for (kind, name), series in seasons.groupby(["survey", "series"], sort=False):
        values = series[["observed", "modelled"]]
        values = values if _UNITS[kind] == "mm" else np.log1p(values)
        before = values.observed.shift()
        values = values.assign(past_mean=before.expanding().mean(), last_season=before).dropna()
        if len(values) >= MIN_SEASONS:
            figures = [x for guess in _PREFIXES for x in _scored(values[guess], values.observed)]
            rows.append((kind, name, len(values), *figures))
    return pd.DataFrame(rows, columns=["survey", "series", "n_seasons", *_FIGURES])


def _scored(guess: pd.Series, observed: pd.Series) -> tuple[float, float]:
    varies = min(guess.std(), observed.std()) > 1e-4
    return guess.corr(observed) if varies else np.nan, np.sqrt(((guess - observed) ** 2).mean())


def skill_table(series: pd.DataFrame) -> Table:
    names = [f"{who} {x}" for who in ("Model", "Past mean", "Last season") for x in ("r", "error")]
    caption = (
        "The correlation r and the root-mean-square error through the seasons. Lengths are in mm, "
        "and densities in ln(1 + density)."
    )
    rows = list(series.itertuples(index=False))
    return Table(["Survey", "Series", "Seasons", *names], rows, caption, dict.fromkeys(names, 2))


def series_blocks(seasons: pd.DataFrame, series: pd.DataFrame) -> list[str | Table | Picture]:
    """For a page."""
    method = (
        "The past mean is that of a series' earlier seasons, and last season's value is the latest "
        "of them. A useful model has a smaller error than both. A subarea's season needs "
        f"{MIN_HAULS} hauls, and the model's numbers in the nets are multiplied by the one factor "
        "that fits best. Ships change their places and months, which gives some correlation even "
        "to a model whose years are alike."
    )
    longest = series.nlargest(_MOST_SHOWN, "n_seasons").sort_index()
    caption = "Each series is drawn from the first of its seasons that the run has."
    caption += f" These are the {_MOST_SHOWN} longest series." * (len(series) > _MOST_SHOWN)
    groups, charts = seasons.groupby(["survey", "series"]), []
    for kind, name in zip(longest.survey, longest.series, strict=True):
        rows = groups.get_group((kind, name)).assign(role="model", unit=_UNITS[kind])
        title = f"{name[:26]}: {kind.replace('_', ' ')}"
        charts.append((title, rows[rows.modelled.notna().cummax()]))
    return [Picture(plot_series(charts), caption), skill_table(series), method]


def plot_series(series: Sequence[tuple[str, pd.DataFrame]]) -> Figure:
    """A chart for each title, of rows with a `season`, `observed`, `modelled`, `role` and `unit`.

    An interval from `low` to `high` is drawn if they have one.
    """
    columns = min(len(series), 2 if len(series) <= _MOST_SHOWN / 2 else 3)
    height = -(-len(series) // columns)
    figure, charts = panels(height, columns, 0.6 + 2.1 * height, squeeze=False)
    for axes, (title, rows) in zip(charts.flat, series, strict=False):
        seasons = range(rows.season.min(), rows.season.max() + 1)
        for role, part in rows.groupby("role"):
            colour, line = (
                _ROLES[str(role)],
                part.groupby("season").modelled.mean().reindex(seasons),
            )
            axes.plot(line, "_-", color=colour, label=str(role).capitalize())
            if "low" in part:
                axes.vlines(part.season, part.low, part.high, color=colour, alpha=0.3, lw=4)
        axes.plot(rows.season, rows.observed, "o", color="black", ms=3.5, label="Surveys")
        axes.set_title(title, size=10, loc="left", parse_math=False)
        axes.set_ylabel(unit := rows.unit.iloc[0].replace("m-2", "m⁻²"), size=9)
        axes.xaxis.set(major_locator=MaxNLocator(5, integer=True), major_formatter="{x:.0f}")
        if unit != "mm":
            axes.set_yscale("symlog", linthresh=1, linscale=0.5)
            axes.set_ylim(0, 2 * max(rows.filter(["observed", "modelled", "high"]).max().max(), 1))
            axes.yaxis.set_major_formatter("{x:,g}")
    for axes in charts.flat[len(series) :]:
        axes.set_visible(False)
    lines = {line.get_label(): line for axes in charts.flat for line in axes.lines}
    figure.legend(handles=list(lines.values()), loc="outside upper left", ncols=3, frameon=False)
    return figure
