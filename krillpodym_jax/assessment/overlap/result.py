"""The answer of `overlap`, in words, as a table and as a page."""

import calendar
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd
import xarray as xr

from krillpodym_jax._files import PathLike
from krillpodym_jax.display.tidy import write_csv
from krillpodym_jax.fishing.maps import SUMMER
from krillpodym_jax.results.page import (
    Picture,
    Section,
    Table,
    interval_cell,
    interval_text,
    write_page,
)
from krillpodym_jax.results.writing import whole_folder
from krillpodym_jax.run.files.tables import interval

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FILE_NAMES = ("shares.csv", "overlap.html")
CAUTIONS = (
    "This is not a model of predators' numbers.",
    "The method is our reading of the overlap analysis's public code. It was checked against a "
    "separate calculation of ours, and not against the published tables.",
    "No krill move between its units. To see what the shares do once they move, give shares.csv "
    "to run or catch-limit as --catch-pattern. The model's winter krill do not move inshore, and "
    "no survey in its fit tests them.",
)
_NAMED = 3  # units in the answer


@dataclass(frozen=True, eq=False)
class Overlap:
    """The answer of `overlap`.

    Attributes:
        shares: The `risk` and the `share` of the limit for each `unit` and `month`, with any 95%
            intervals, and then the whole unit's inputs. `Fishing` takes it as a `catch_pattern`.
        draws: The `risk` and `share` for each of a run's draws, if it has any.
        desirability: Whether the shares favour the fleet's grounds.
        notes: What was read, left out or assumed.
        closed: The closures, in words.
        trust: How far to trust the krill, if they are a run's.
    """

    shares: pd.DataFrame
    draws: xr.Dataset | None
    desirability: bool
    notes: list[str]
    closed: str = ""
    trust: str = ""

    @property
    def regional_risk(self) -> float:
        """The mean of the risks, weighted by the shares."""
        return float((self.shares.risk * self.shares.share).sum())

    def _by_unit(self) -> pd.DataFrame:
        rows = self.shares.set_index("unit")
        percent, is_summer = 100 * rows.share, rows.month.isin(SUMMER)
        seasons = {"summer": percent * is_summer, "winter": percent * ~is_summer, "year": percent}
        table = pd.DataFrame({f"Share, {name}, %": x for name, x in seasons.items()})
        table = table.groupby("unit", sort=False).sum()
        if self.draws is not None:
            low, high = interval(100 * self.draws.share.sum("month"), "").values()
            table["95% interval"] = [
                interval_cell(a, b, "{:.1f}".format)
                for a, b in zip(low.values, high.values, strict=True)
            ]
        for name, months in ("summer", is_summer), ("winter", ~is_summer):
            table[f"Risk, {name}"] = rows.risk[months].groupby("unit").mean()
        return table

    def _table(self) -> Table:
        table = self._by_unit()
        caption = "Summer is October to March. A season's risk is the mean of its months'."
        decimals = {name: 2 if name.startswith("Risk") else 1 for name in table}
        return Table(["Unit", *table], [*table.itertuples()], caption, decimals)

    def _answer(self) -> str:
        table, span = self._by_unit(), ""
        largest = table["Share, year, %"].nlargest(_NAMED)
        units = ", ".join(f"{unit} ({x:.0f}%)" for unit, x in largest.items() if x)
        if self.draws is not None:
            regional = (self.draws.risk * self.draws.share).sum(["unit", "month"])
            low, high = map(float, interval(regional, "").values())
            span = interval_text(low, high, "{:.3f}".format, f"{regional.size} draws")
        case = "With desirability" if self.desirability else "In the baseline"
        case += f", and closing {self.closed}" if self.closed else ""
        return (
            f"{case}, the largest shares of the limit go to {units}. Winter, from April to "
            f"September, gets {table['Share, winter, %'].sum():.0f}% of the limit. "
            f"The regional risk is {self.regional_risk:.3f}{span}, on a scale from 0 to 1. This is "
            f"our reading of CCAMLR's method, and not its advice. {self.trust}"
        ).rstrip()

    def __repr__(self) -> str:
        return "\n".join([*self.notes, " ".join(CAUTIONS), str(self._table()), "", self._answer()])

    def plot(self) -> "Figure":
        """The risk and the share of each unit in each month."""
        from krillpodym_jax.display.charts import panels  # matplotlib is slow to import
        from krillpodym_jax.display.maps import ocean_colours

        units, months = self.shares.unit.unique(), [(n + 9) % 12 + 1 for n in range(12)]
        figure, charts = panels(1, 2, 1.4 + min(0.3 * len(units), 28), sharey=True)
        kinds = (
            ("risk", "Risk", 1, "matter", 1),
            ("share", "Share of the limit, %", 100, "tempo", None),
        )
        for axes, (column, title, scale, colours, top) in zip(charts, kinds, strict=True):
            cells = self.shares.pivot(index="unit", columns="month", values=column)
            values = scale * cells.reindex(units, columns=months)
            image = axes.imshow(values, ocean_colours(colours), aspect="auto", vmin=0, vmax=top)
            axes.set_xticks(range(12), [calendar.month_abbr[month] for month in months])
            axes.set_yticks(range(len(units)), [unit[:24] for unit in units], parse_math=False)
            axes.set_title(title, fontsize=10)
            figure.colorbar(image)
        return figure

    def write(self, folder: PathLike, *, overwrite: bool = False) -> Path:
        """Write shares.csv and the page, and return the page's path."""
        figure = (
            "Risk runs from 0 to 1, and rises with the predators' consumption of a unit's krill "
            "and with its share of juveniles. Shares are largest where krill are many and risk "
            "is low."
        )
        sections = [
            Section("Shares of the limit", [Picture(self.plot(), figure), self._table()]),
            Section("What this is not", CAUTIONS),
            Section("Inputs", self.notes),
        ]
        with whole_folder(folder, FILE_NAMES, overwrite) as (shares, page):
            write_csv(self.shares, shares)
            write_page(page, "Spatial overlap analysis", sections, summary=self._answer())
        return Path(folder, FILE_NAMES[-1])
