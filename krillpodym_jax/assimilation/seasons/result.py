"""The fitted year classes and their forecast, and the folder that holds them."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from krillpodym_jax._files import PathLike
from krillpodym_jax._netcdf import write_netcdf
from krillpodym_jax._version import __version__
from krillpodym_jax.assimilation.findings import FORMAT_VERSION
from krillpodym_jax.assimilation.result import FILE_NAMES, Assimilation
from krillpodym_jax.assimilation.seasons.terms import NAMED
from krillpodym_jax.biology.parameters import Parameters
from krillpodym_jax.calibration.result import PARAMETERS, REPORT, other_checkpoints
from krillpodym_jax.core.summary import Summarised, Summary
from krillpodym_jax.display.tidy import write_csv
from krillpodym_jax.model.parameter_files import save_parameters
from krillpodym_jax.results.page import number_text, write_page
from krillpodym_jax.results.writing import whole_folder


@dataclass(frozen=True, eq=False, repr=False)
class YearClassFit(Summarised):
    """What `assimilate` returns when it is given `seasons`. Intervals are of 95%.

    Attributes:
        parameters: With the process `year_classes`, and draws.
        series: Each survey's series by season: its `role` ("fitted" or "forecast"), what was
            `observed` and `modelled`, and the interval of what a survey would find.
        year_classes: Each one's `strength` by subarea, as a factor on the average year.
        selections: Of each series of length frequencies.
        prior: The `sd` of ln strength, its `range_km`, and its `autocorrelation` from lag 1.
        accounts: Of what was kept and left out of each survey.
        maps: The fit of the maps that came first, if there were surveys for it.
    """

    parameters: Parameters
    series: pd.DataFrame
    year_classes: pd.DataFrame
    selections: pd.DataFrame
    prior: dict[str, Any]
    history: tuple[float, ...]
    converged: bool
    settings: dict[str, Any]
    notes: tuple[str, ...]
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
        first, last = self.settings["seasons"][0], self.settings["last_survey"]
        text = f"Year classes fitted to the surveys of {first} to {last}."
        r = self.skill.correlation[self.skill.unit == "mm"].dropna()
        if len(r):
            span = f"{r.min():.2f}" + f" to {r.max():.2f} in {len(r)} series" * (len(r) > 1)
            text += f" The fitted mean lengths correlate with the observed at {span}."
        return text

    def replay(self) -> str:
        """The command that runs the fit again."""
        s = self.settings
        own = "" if s["forcing"] == "bundled" else ", with this fit's options for the forcing"
        options = f"--parameters {PARAMETERS} --resolution {s['resolution']:g} {s['replay']}"
        return f"krillpodym run {options}{own}"

    def summary(self) -> str:
        parts = [self.maps.summary()] if self.maps else []
        for title, table in ("The seasons fitted", self.skill), ("Forecast", self.next_season()):
            if len(table):
                shown = table.drop(columns="survey").dropna(axis=1, how="all")
                text = shown.to_string(
                    index=False, float_format=number_text, na_rep="-", max_rows=40
                )
                parts.append(f"{title}:\n{text}")
        return "\n\n".join(
            [*parts, "\n".join([*self.notes, f"To replay it: {self.replay()}"]), self.headline()]
        )

    def _summary(self) -> Summary:
        return Summary(self.headline(), list(self.skill), list(self.skill.itertuples(index=False)))

    def to_dict(self) -> dict[str, Any]:
        """The results as JSON values, with None for what is undefined."""
        tables = {
            "skill": self.skill,
            "forecast": self.forecast,
            "selections": self.selections.reset_index(),
        }
        return {
            "format_version": FORMAT_VERSION,
            **{name: json.loads(x.to_json(orient="records")) for name, x in tables.items()},
            "prior": self.prior,
            "converged": self.converged,
            "settings": self.settings,
            "notes": list(self.notes),
            "history": list(self.history),
            "maps": self.maps and self.maps.to_dict(),
        }

    def save(self, folder: PathLike, *, overwrite: bool = False) -> Path:
        """Write parameters.toml, assimilation.json, report.html and the tables as CSV."""
        from krillpodym_jax.assimilation.report import write_assimilation  # matplotlib is slow
        from krillpodym_jax.assimilation.seasons import report

        about = {"result": self.headline(), "package_version": __version__, **self.settings}
        names = [*FILE_NAMES, *other_checkpoints(folder, {1: min(self.history)})]
        with whole_folder(folder, names, overwrite) as scratches:
            files = dict(zip(names, scratches, strict=True))
            save_parameters(self.parameters, files[PARAMETERS], about=about)
            text = json.dumps(self.to_dict(), indent=1) + "\n"
            files["assimilation.json"].write_text(text, encoding="utf-8")
            write_csv(self.series, files["series.csv"])
            write_csv(self.year_classes, files["year_classes.csv"])
            if len(self.forecast):
                write_csv(self.forecast, files["forecast.csv"])
            if self.maps:
                write_netcdf(self.maps.maps, files["maps.nc"])
                write_assimilation(self.maps, files["maps.html"])
            sections = report.sections(self)
            write_page(
                files[REPORT], "Year classes", sections, summary=self.headline(), overwrite=True
            )
        return Path(folder)
