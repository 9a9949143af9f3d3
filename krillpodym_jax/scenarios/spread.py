"""The spread among runs on different changing oceans, such as several climate models'."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import pandas as pd
import xarray as xr

from krillpodym_jax._errors import first_few
from krillpodym_jax.display.maps import both_ways, map_panels
from krillpodym_jax.forcing.source import has_anomalies_or_ramps
from krillpodym_jax.regions.named import WHOLE_GRID
from krillpodym_jax.results.page import Picture, Section, Table
from krillpodym_jax.run.calendar_years import span_text
from krillpodym_jax.run.files.opening import map_grid
from krillpodym_jax.run.report.about import UNSETTLED, starts_settled, stored
from krillpodym_jax.run.report.by_year import plot_regions, shown_regions
from krillpodym_jax.run.report.years import percent_change, period_means, periods_of, years_of


class Spread(NamedTuple):
    """The `median`, `mean`, `lowest` and `highest` of some runs' post-larval krill.

    Attributes:
        periods: The earlier and the later years.
        changes: Each run's change between those in percent, by region.
        tonnes: By year and region.
        maps: Of the change between the periods, in g m⁻².
        unsettled: The runs that had no equilibrium or spin-up to start from.
    """

    periods: tuple[range, range]
    changes: pd.DataFrame
    tonnes: xr.Dataset
    maps: xr.Dataset
    unsettled: tuple[str, ...] = ()

    @property
    def table(self) -> pd.DataFrame:
        """The change in percent by region, and how many of the runs lose krill."""
        changes = xr.DataArray(self.changes, dims=("region", "run"))
        return _range(changes).assign(losses=(changes < 0).sum("run")).to_dataframe()

    def headline(self) -> str:
        whole, (before, after) = self.table.loc[WHOLE_GRID], map(span_text, self.periods)
        answer = (
            f"From {before} to {after}, post-larval krill change by {whole['median']:+z.1f}% as "
            f"the median of {len(self.changes.columns)} runs, which range from "
            f"{whole.lowest:+z.1f}% to {whole.highest:+z.1f}%. That range is no probability, and "
            "leaves out the errors that the runs share and those of the krill model."
        )
        if self.unsettled:
            names = first_few((f"“{name}”" for name in self.unsettled), 3)
            answer += f" {names} {UNSETTLED}"
        return answer

    def section(self) -> Section:
        names, grid = shown_regions(self.tonnes.highest), map_grid(self.maps)
        rows = list(pd.concat([self.table, self.changes], axis=1).loc[names].itertuples())
        columns = ["Region", "Median", "Mean", "Lowest", "Highest", "Runs that lose", *self.changes]
        decimals = dict.fromkeys(columns, 1) | {"Runs that lose": 0}
        chart = plot_regions(self.tonnes["median"], [self.tonnes.lowest, self.tonnes.highest])
        maps = {x.capitalize(): self.maps[x].values for x in ("lowest", "median", "highest")}
        figure = map_panels(grid, maps, both_ways(maps["Median"]), "Change, g m⁻²")[0]
        before, after = map(span_text, self.periods)
        blocks: list[Table | Picture] = [
            Picture(chart, "The runs' median, in a band from the lowest to the highest."),
            Table(
                columns, rows, f"Each run's change from {before} to {after}, in percent.", decimals
            ),
            Picture(
                figure, "Each cell has its own range. Where all three are red, every run loses."
            ),
        ]
        return Section("The spread among the oceans", blocks)


def spread_of(
    runs: Mapping[str, xr.Dataset], tonnes_of: Callable[[xr.Dataset], xr.DataArray]
) -> Spread | None:
    """That of the runs with anomalies or ramps, if there are several and no two share an ocean."""
    origins = {name: stored(run, "forcing") for name, run in runs.items()}
    members = {
        name: run
        for name, run in runs.items()
        if "year" in run.dims and has_anomalies_or_ramps(origins[name].get("options", {}))
    }
    if len({origins[name]["fingerprint"] for name in members}) < max(len(members), 2):
        return None
    latest = max(members.values(), key=lambda run: years_of(run).start)
    periods, along = periods_of(latest), pd.Index(members, name="run", dtype=object)
    tonnes = xr.concat([tonnes_of(run) for run in members.values()], along, join="inner")
    means = (period_means(run.yearly_postlarval_biomass, periods) for run in members.values())
    maps = xr.concat([after - before for before, after in means], along)
    changes = percent_change(*period_means(tonnes, periods)).transpose("region", "run").to_pandas()
    ranges = _range(tonnes), _range(maps).assign(ocean_mask=latest.ocean_mask.compute())
    unsettled = tuple(name for name, run in members.items() if not starts_settled(run))
    return Spread(periods, changes, *ranges, unsettled)  # type: ignore[arg-type]


def _range(runs: xr.DataArray) -> xr.Dataset:
    ways = {"median": runs.median, "mean": runs.mean, "lowest": runs.min, "highest": runs.max}
    return xr.Dataset({name: way("run", skipna=False) for name, way in ways.items()})
