"""The words, tables and figures of a comparison."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from krillpodym_jax.display.charts import regions_in_time
from krillpodym_jax.display.maps import both_ways, map_panels
from krillpodym_jax.regions.named import WHOLE_GRID
from krillpodym_jax.results.page import (
    Picture,
    Section,
    Table,
    interval_cell,
    interval_text,
    number_text,
)
from krillpodym_jax.run.files.opening import map_grid

_SAME = "The runs record the same forcing, parameters, fishing and settings."
_NAMED = 3  # scenarios in the answer


def headline(changes: pd.DataFrame, draws: dict[str, int], baseline: str, end: str) -> str:
    """From each scenario's row for the whole grid. Of many, it names the two extremes."""
    rows, start = changes, f"In the year to {end},"
    if len(changes) > _NAMED:
        rows = changes.sort_values("change").iloc[[0, -1]]
        start = f"At the two ends of the {len(changes)} scenarios, in the year to {end},"

    def told(name: str, row: pd.Series) -> str:
        if not row.change:
            return f"“{name}” has the same post-larval biomass as “{baseline}”"
        ends = interval_text(*_ends(row), lambda x: f"{_signed(x)}%", f"{draws.get(name)} draws")
        return (
            f"“{name}” has {number_text(abs(row.change_percent))}% "
            f"{'less' if row.change < 0 else 'more'} post-larval krill than “{baseline}”"
            + (ends or " (no interval)")
        )

    return f"{start} {'; '.join(told(str(name), row) for name, row in rows.iterrows())}."


def largest_change(table: pd.DataFrame) -> str:
    most = table.change.drop(WHOLE_GRID).abs().idxmax()
    tonnes, percent = table.change[most], table.change_percent[most]
    if not tonnes:
        return "No region changes."
    return f"Most tonnes change in {most}: {_signed(tonnes)} t, or {_signed(percent)}%."


def _signed(value: float) -> str:
    return f"{'+' if value > 0 else ''}{number_text(value)}"


def _ends(row: pd.Series) -> tuple[float, float]:
    return row.get("change_percent_lower", np.nan), row.get("change_percent_upper", np.nan)


def settings_text(settings: pd.DataFrame) -> str:
    if settings.empty:
        return _SAME
    rows = [f"  {name}: {' | '.join(row)}" for name, row in settings.iterrows()]
    return "\n".join([f"What differs, in {' | '.join(settings.columns)}:", *rows])


def change_table(table: pd.DataFrame, trust: str = "") -> Table:
    """Of one scenario by region, or of the whole grid by scenario."""
    shown = pd.DataFrame({"Change, %": table.change_percent})  # first, for a narrow screen
    caption = f"The last year's mean post-larval biomass, and any catch where it was taken. {trust}"
    by_region = table.index.name != "scenario"
    size = table.change_percent[WHOLE_GRID] if by_region else table.change_percent.abs().min()
    places = 1 if abs(size) >= 5 else 3
    written = f"{{:z,.{places}f}}".format
    intervals = [interval_cell(*_ends(row), written) for _, row in table.iterrows()]
    if any(intervals):
        caption += (
            " The interval is from draws of the parameters, each run in both the baseline and the "
            "scenario. It leaves out any error in the forcing or in the model's form."
        )
        shown["95% interval, %"] = intervals
    shown["Change, t"] = table.change
    shown["Baseline, Mt"], shown["Scenario, Mt"] = table.baseline / 1e6, table.biomass / 1e6
    for name, title in (("baseline_catch", "Baseline's catch, t"), ("catch", "Catch, t")):
        if name in table and table[name].any():
            shown[title] = table[name]
    decimals = {name: 0 if name.endswith(" t") else 3 for name in shown}
    decimals["Change, %"] = places
    first = "Region" if by_region else "Scenario"
    return Table([first, *shown], list(shown.itertuples()), caption, decimals)


def _panels(maps: xr.Dataset, titles: dict[str, str], scales: list[ScalarMappable]) -> Figure:
    """A row of two maps for each scenario."""
    fields = {
        # The title must be unique, and a long name is cut.
        f"{name if len(name) < 30 else f'{n + 1}. {name[:26]}…'}: {title}": maps[x].values[n]
        for n, name in enumerate(maps.scenario.values)
        for x, title in titles.items()
    }
    scales = scales * maps.sizes["scenario"]
    return map_panels(map_grid(maps), fields, scales, columns=2, inches=5.4)[0]


def plot_change(maps: xr.Dataset) -> Figure:
    titles = {"change": "change, g m⁻²", "change_percent": "change, %"}
    return _panels(maps, titles, [both_ways(maps[name].values) for name in titles])


def runs_section(about: pd.DataFrame) -> Section:
    return Section("The runs", [Table(["Run", *about.index], list(about.T.itertuples()))])


def settings_section(settings: pd.DataFrame) -> Section:
    table = Table(["Setting", *settings], list(settings.itertuples()), "The baseline comes first.")
    return Section("What differs", [_SAME if settings.empty else table])


def change_picture(maps: xr.Dataset) -> Picture:
    caption = (
        "Juveniles and adults, as a mean of the last year's maps. Red is a loss and blue a gain. "
        "Each step of the scale is tenfold, and the scenarios share it. The percentage is left "
        "white where the baseline has next to no krill."
    )
    return Picture(plot_change(maps), caption)


def bounds_section(maps: xr.Dataset) -> Section:
    drawn = maps.dropna("scenario", how="all", subset=["change_lower"])
    titles = {"change_lower": "lower bound, g m⁻²", "change_upper": "upper bound, g m⁻²"}
    caption = "The middle 95% of the draws. Where both are red, the draws agree on a loss."
    figure = _panels(drawn, titles, [both_ways(maps.change.values)] * 2)
    return Section("How sure the maps are", [Picture(figure, caption)])


def time_picture(table: pd.DataFrame, in_time: pd.DataFrame) -> Picture:
    largest = table.change.drop(WHOLE_GRID).abs().nlargest(5).index
    chart = regions_in_time(in_time[[*largest, WHOLE_GRID]], "Change in post-larvae, %")
    return Picture(chart, "The regions are the five whose tonnes change most.")
