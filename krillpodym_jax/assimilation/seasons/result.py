"""The fitted year classes and their forecast, with the folder and the report that hold them."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from krillpodym_jax._files import PathLike
from krillpodym_jax._netcdf import write_netcdf
from krillpodym_jax.assimilation.maps import FILE_NAMES, Assimilation
from krillpodym_jax.assimilation.report import write_assimilation
from krillpodym_jax.assimilation.seasons.terms import NAMED
from krillpodym_jax.calibration.report import descent
from krillpodym_jax.calibration.result import PARAMETERS, REPORT, Fitted, Total
from krillpodym_jax.core.summary import Summary
from krillpodym_jax.display.charts import BLUE, panels
from krillpodym_jax.display.maps import plain_numbers
from krillpodym_jax.display.tidy import write_csv
from krillpodym_jax.results.page import Picture, Section, Table, number_text, write_page
from krillpodym_jax.surveys.report import Blocks
from krillpodym_jax.surveys.residuals import as_json
from krillpodym_jax.surveys.series import plot_series

_MOST_PANELS = 12
_SELECTION = ["Series", "Half kept, mm", "Range, mm", "Tilt, mm⁻¹", "Shift, mm", "SD at age, mm"]
# As measured by experiments/year_classes_forecast.py.
_TESTED = (
    "Tested at the Peninsula, forecasts of length were no better than the past mean, and only 71% "
    "of their 95% intervals held what was found."
)


@dataclass(frozen=True, eq=False, repr=False)
class YearClassFit(Fitted):
    """What `assimilate` returns when it is given `seasons`. Intervals are of 95%.

    Attributes:
        series: Each survey's series by season: its `role` ("fitted" or "forecast"), what was
            `observed` and `modelled`, and the interval of what a survey would find.
        year_classes: Each one's `strength` by subarea, as a factor on the average year.
        selections: Of each series of length frequencies.
        prior: The `sd` of ln strength, its `range_km`, and its `autocorrelation` from lag 1.
        accounts: Of what was kept and left out of each survey.
        maps: The fit of the maps that came first, if there were surveys for it.
    """

    series: pd.DataFrame
    year_classes: pd.DataFrame
    selections: pd.DataFrame
    prior: dict[str, Any]
    accounts: dict[str, str]
    maps: Assimilation | None = None

    @property
    def skill(self) -> pd.DataFrame:
        """Of each series of length frequencies or acoustics, over the seasons that were fitted."""
        rows = []
        for (survey, name, unit), x in self._named("fitted").groupby(["survey", "series", "unit"]):
            if (seasons := x.season.nunique()) < 2:  # its own mean or selection fits it
                continue
            varies = len(x) > 2 and min(np.ptp(x.observed), np.ptp(x.modelled)) > 0
            correlation = x.observed.corr(x.modelled) if varies else np.nan
            error = np.sqrt(np.mean((x.modelled - x.observed) ** 2))
            rows.append((survey, name, seasons, correlation, error, unit))
        return pd.DataFrame(
            rows, columns=["survey", "series", "seasons", "correlation", "rmse", "unit"]
        )

    @property
    def forecast(self) -> pd.DataFrame:
        """The rows of `series` for length frequencies and acoustics after the last survey."""
        return self._named("forecast").drop(columns="role").reset_index(drop=True)

    def next_season(self) -> pd.DataFrame:
        """The first season of `forecast`."""
        return self.forecast[self.forecast.season == self.settings["last_survey"] + 1]

    def _named(self, role: str) -> pd.DataFrame:
        return self.series[self.series.survey.isin(NAMED) & (self.series.role == role)]

    def headline(self) -> str:
        if (rows := self.next_season()).empty:
            return self._fit_text()
        rows = rows[rows.survey == rows.survey.iloc[0]]  # the length frequencies, if there are any
        fitted = (
            self._named("fitted").groupby("survey").get_group(rows.survey.iloc[0]).groupby("series")
        )
        row = rows.iloc[rows.series.map(fitted.size()).fillna(0).argmax()]
        unit = row.unit.replace("m-2", "m⁻²")
        text = (
            f"The forecast for {row.season} is {'a mean length of ' * (unit == 'mm')}"
            f"{Total(row.modelled, row.low, row.high).text(unit)} in {row.series}"
            + f", which has the most seasons of the {rows.series.nunique()} series"
            * (rows.series.nunique() > 1)
        )
        tests = self.forecast[self.forecast.survey == row.survey]
        tests = tests.assign(past=tests.series.map(fitted["observed"].mean())).dropna()
        if tests.empty:
            return f"{text}. {_TESTED}"
        own, past = (
            np.sqrt(np.mean((tests[x] - tests.observed) ** 2)) for x in ("modelled", "past")
        )
        held = tests.observed.between(tests.low, tests.high).sum()
        return (
            f"{text}. On the surveys kept out, the forecasts err by {number_text(own)} {unit} and "
            f"the past mean by {number_text(past)}, and {held} of {len(tests)} intervals hold."
        )

    def _fit_text(self) -> str:
        first, last = self.settings["seasons"][0], self.settings["last_survey"]
        text = f"Year classes were fitted to the surveys of {first} to {last}."
        r = self.skill.correlation[self.skill.unit == "mm"].dropna()
        if len(r):
            span = f"{r.min():.2f}" + f" to {r.max():.2f} in {len(r)} series" * (len(r) > 1)
            text += f" The mean lengths correlate at {span}, which is no test of a forecast."
        return text

    def replay(self) -> str:
        """The command that runs the fit again."""
        s = self.settings
        own = "" if s["forcing"] == "bundled" else ", with this fit's options for the forcing"
        options = f"--parameters {PARAMETERS} --resolution {s['resolution']:g} {s['replay']}"
        return f"krillpodym run {options}{own}"

    def summary(self) -> str:
        parts = [self.maps.summary()] if self.maps else []
        parts.append(_table(self.skill.drop(columns="survey"), "The seasons fitted:").titled())
        title = f"The forecast for {self.settings['last_survey'] + 1}:"
        parts.append(_forecast_table(self.next_season(), title).titled())
        parts += ["\n".join([*self.notes, f"To replay it: {self.replay()}"]), self.headline()]
        return "\n\n".join(filter(None, parts))

    def _summary(self) -> Summary:
        return Summary(self.headline(), list(self.skill), list(self.skill.itertuples(index=False)))

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {
            "skill": as_json(self.skill, "records"),
            "forecast": as_json(self.forecast, "records"),
            "selections": as_json(self.selections.reset_index(), "records"),
            "prior": self.prior,
            "maps": self.maps and self.maps.to_dict(),
        }

    def save(self, folder: PathLike, *, overwrite: bool = False) -> Path:
        """Write parameters.toml, assimilation.json, report.html and the tables as CSV."""
        with self._saving(folder, FILE_NAMES, overwrite) as files:
            write_csv(self.series, files["series.csv"])
            write_csv(self.year_classes, files["year_classes.csv"])
            if len(self.forecast):
                write_csv(self.forecast, files["forecast.csv"])
            if self.maps:
                write_netcdf(self.maps.maps, files["maps.nc"])
                write_assimilation(self.maps, files["maps.html"])
            title = "Year classes" + ", and next season's forecast" * bool(len(self.next_season()))
            write_page(files[REPORT], title, _sections(self), summary=self.headline())
        return Path(folder)


def _sections(result: YearClassFit) -> list[Section]:
    s, prior = result.settings, result.prior
    lags = ", ".join(f"{x:.2f}" for x in prior["autocorrelation"])
    strengths: Blocks = [
        Picture(
            _plot_strengths(result.year_classes),
            "The subarea that the surveys moved most, and the least known, with 95% intervals. Far "
            "from the surveys, these are only the prior's. year_classes.csv has them all.",
        ),
        "A strength is a factor on the average year's larvae in the place of spawning, and stands "
        "for their survival too. A year class takes the year of its first January. Lengths tell "
        "only which classes were the stronger, so the surveyed ones are made to average 1.",
        f"The surveys fitted chose the prior: an SD of {prior['sd']:.2f} in ln, a range of "
        f"{prior['range_km']:,.0f} km, and autocorrelations of {lags} at lags of 1 to 5 seasons.",
    ]
    method: Blocks = [
        f"The set {s['start']} was run through the seasons on a grid of {s['resolution']:.3g}° "
        f"(forcing: {s['forcing']}), and each year class's strength was fitted to the surveys up "
        f"to {s['last_survey']}. To replay it: {result.replay()}. No survey sees the larvae, so "
        "their tonnes in that run are not to be quoted.",
        *(["The maps of corrections were fitted first: see maps.html."] if result.maps else []),
        descent(result.history, "The steps on the true run, by its adjoint."),
    ]
    sections = {"The series": _series(result), "Year classes": strengths}
    sections |= {"The surveys": _surveys(result), "How it was fitted": method}
    return [Section(*section) for section in sections.items()]


def _series(result: YearClassFit) -> Blocks:
    pictures, tables = list[Picture](), list[Table]()
    for _, rows in result.series[result.series.survey.isin(NAMED)].groupby("survey", sort=False):
        counts = rows.series.value_counts()
        caption = "The bars are 95% intervals of what a survey would find."
        if len(counts) > _MOST_PANELS:
            caption += f" These are the {_MOST_PANELS} longest series; series.csv has them all."
        shown = rows[rows.series.isin(counts.index[:_MOST_PANELS])].groupby("series")
        pictures.append(Picture(plot_series([(str(x)[:60], own) for x, own in shown]), caption))
    if len(rows := result.next_season()):
        caption = (
            f"The forecast for {rows.season.iloc[0]}: each series' mean length or density, if it "
            "is surveyed where and when it last was. The 95% interval includes the survey's own "
            "error. No survey has yet seen the youngest year class, which comes from its prior. "
            f"Any observed values were kept out of the fit. {_TESTED}"
        )
        tables.append(_forecast_table(rows, caption))
    if pictures:
        caption = (
            "These seasons were fitted, so this is no test of a forecast: --last-survey makes one."
        )
        tables.append(_table(result.skill, caption))
    blocks: Blocks = [*pictures[:1], *tables[:1], *result.notes, *pictures[1:], *tables[1:]]
    if set(result.accounts) - {NAMED[0]}:
        blocks.append(
            "Of acoustics, net hauls and hauls' mean lengths, only each stratum's or 2° block's "
            "departures from its own mean are fitted. Their modelled values are set to that mean."
        )
    return blocks


def _surveys(result: YearClassFit) -> Blocks:
    sources, accounts = result.settings["surveys"], result.accounts.items()
    blocks: Blocks = [
        f"{name.capitalize()}, from {sources[name]}: {text}" for name, text in accounts
    ]
    if len(result.selections):
        caption = (
            "How each series sees the krill. The tilt favours long or short ones, and the shift is "
            "added to the model's lengths. These describe the nets and places, and change no run."
        )
        blocks.append(Table(_SELECTION, list(result.selections.itertuples()), caption))
    return blocks


def _table(rows: pd.DataFrame, caption: str) -> Table:
    rows = rows.dropna(axis=1, how="all")
    columns = ["RMSE" if name == "rmse" else name.capitalize() for name in rows]
    return Table(columns, list(rows.itertuples(index=False)), caption)


def _forecast_table(rows: pd.DataFrame, caption: str) -> Table:
    shown = rows.drop(columns=["survey", "season"]).rename(columns={"modelled": "forecast"})
    return _table(shown, caption)


def _plot_strengths(table: pd.DataFrame) -> Figure:
    width = np.log(table.high / table.low).groupby(table.subarea).median()
    # A large subarea's mean has a narrow interval even where no survey has moved it.
    moved = np.log(table.strength).groupby(table.subarea).std()
    figure, axes = panels(1, 2, 3.0, sharey=True)
    for chart, name in zip(axes, (moved.idxmax(), width.idxmax()), strict=True):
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
