"""What `diff` finds, and the folder that holds it."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd
import xarray as xr

from krillpodym_jax._files import PathLike
from krillpodym_jax._netcdf import described, write_netcdf
from krillpodym_jax.display.tidy import write_csv
from krillpodym_jax.results.page import write_page
from krillpodym_jax.results.writing import whole_folder
from krillpodym_jax.scenarios import report
from krillpodym_jax.scenarios.spread import Spread

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = 1
_SPREAD_FILES = ("spread_by_region.csv", "spread_by_year.csv")
FILE_NAMES = (
    *_SPREAD_FILES,
    "change_by_region.csv",
    "change_by_week.csv",
    "change.nc",
    "diff.html",
)


@dataclass(frozen=True, eq=False, repr=False)
class Difference:
    """Scenarios against a baseline. A change is the scenario less the baseline.

    Attributes:
        baseline: Its name.
        end: The day on which the runs end.
        settings: What differs between the runs, with a column for each.
        table: The last year's mean tonnes of post-larvae and its catch, by scenario and region.
        weekly: Tonnes in a row for each scenario, region, stage and week.
        in_time: The post-larvae's change in percent, by scenario and year, for each region.
        maps: The last year's mean post-larval biomass and its `change`, by `scenario`.
        draws: For each scenario, the number of paired draws behind its 95% intervals.
        notes: What to bear in mind.
        about: Each run's scenario, forcing, parameter set and version, with a column for each.
        spread: Of runs with different anomalies or ramps, as under several climate models. Its
            `table` has the median and range of their change between two periods, in percent.
    """

    baseline: str
    end: str
    settings: pd.DataFrame
    table: pd.DataFrame
    weekly: pd.DataFrame
    in_time: pd.DataFrame
    maps: xr.Dataset
    draws: dict[str, int]
    notes: list[str]
    about: pd.DataFrame
    spread: Spread | None = None

    def __repr__(self) -> str:
        parts = [
            report.settings_text(self.settings),
            *(
                f"{report.headline(name, self.table.loc[name], self.baseline, self.end)}\n"
                + report.table_text(self.table.loc[name])
                for name in self.draws
            ),
            *self.notes,
            *([self.spread.headline()] if self.spread else []),
        ]
        return "\n\n".join(parts)

    def plot(self) -> "Figure":
        """Maps of each scenario's change, in g m⁻² and in percent."""
        return report.plot_change(self.maps)

    def write(self, folder: PathLike, *, overwrite: bool = False) -> Path:
        """Write the tables, the maps and the page, and return the page's path."""
        tables = {name: self.table.loc[name] for name in self.draws}
        sections = [
            *([self.spread.section()] if self.spread else []),
            report.runs_section(self.about),
            report.settings_section(self.settings, self.notes),
            report.maps_section(self.maps),
            *(
                report.scenario_section(name, table, self.in_time.loc[name], self.draws[name])
                for name, table in tables.items()
            ),
        ]
        summary = " ".join(
            report.headline(n, x, self.baseline, self.end) for n, x in tables.items()
        )
        summary = self.spread.headline() if self.spread else summary
        title = f"{', '.join(f'“{name}”' for name in tables)} against “{self.baseline}”"
        about = {
            **described("What scenarios change in KRILLPODYM's post-larval krill"),
            "format_version": FORMAT_VERSION,
        }
        with whole_folder(folder, FILE_NAMES, overwrite) as files:
            spread_by_region, spread_by_year, by_region, by_week, maps, page = files
            if self.spread:
                write_csv(self.spread.table.assign(unit="%"), spread_by_region)
                tonnes = self.spread.tonnes.to_dataframe(["region", "year"])
                write_csv(tonnes.assign(unit="t"), spread_by_year)
            write_csv(self.table.assign(unit="t"), by_region)
            write_csv(self.weekly, by_week)
            write_netcdf(self.maps.assign_attrs(about), maps)
            write_page(page, title, sections, summary=summary)
        return Path(folder, FILE_NAMES[-1])
