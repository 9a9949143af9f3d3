"""What `diff` finds, and the folder that holds it."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd
import xarray as xr

from krillpodym_jax._files import PathLike
from krillpodym_jax._netcdf import described, write_netcdf
from krillpodym_jax.display.tidy import write_csv
from krillpodym_jax.regions.named import WHOLE_GRID
from krillpodym_jax.results.page import Section, write_page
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
        trust: How far to trust the tonnes.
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
    trust: str = ""

    def _whole_grid(self) -> pd.DataFrame:
        return self.table[self.table.index.get_level_values("region") == WHOLE_GRID].droplevel(1)

    def _answer(self) -> str:
        if self.spread:
            return self.spread.headline()
        text = report.headline(self._whole_grid(), self.draws, self.baseline, self.end)
        if len(self.draws) > 1:
            return text
        return f"{text} {report.largest_change(self.table.droplevel(0))} {self.trust}"

    def __repr__(self) -> str:
        tables = (f"“{name}”:\n{report.change_table(self.table.loc[name])}" for name in self.draws)
        notes = self.notes if self.trust in self._answer() else [*self.notes, self.trust]
        return "\n\n".join([report.settings_text(self.settings), *tables, *notes, self._answer()])

    def plot(self) -> "Figure":
        """Maps of each scenario's change, in g m⁻² and in percent."""
        return report.plot_change(self.maps)

    def _sections(self) -> list[Section]:
        picture, several = report.change_picture(self.maps), len(self.draws) > 1
        table = report.change_table(
            self._whole_grid() if several else self.table.droplevel(0), self.trust
        )
        # Each scenario has a row of maps, and many would bury the table.
        opening = (table, picture) if several else (picture, table)
        sections = [self.spread.section()] if self.spread else []
        sections.append(Section("The change in the last year", [*opening, *self.notes]))
        if "change_lower" in self.maps:
            sections.append(report.bounds_section(self.maps))
        for name in self.draws:
            rows = self.table.loc[name]
            blocks = report.largest_change(rows), report.change_table(rows, self.trust)
            chart = report.time_picture(rows, self.in_time.loc[name])
            title = f"The change in “{name}”"
            sections.append(Section(title, [*blocks, chart] if several else [chart]))
        return [*sections, report.settings_section(self.settings), report.runs_section(self.about)]

    def write(self, folder: PathLike, *, overwrite: bool = False) -> Path:
        """Write the tables, the maps and the page, and return the page's path."""
        title = f"{', '.join(f'“{name}”' for name in self.draws)} against “{self.baseline}”"
        if self.spread:
            title = f"Krill in {len(self.spread.changes.columns)} changing oceans"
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
            write_page(page, title, self._sections(), summary=self._answer())
        return Path(folder, FILE_NAMES[-1])
