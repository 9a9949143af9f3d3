"""The words, tables and figures of a comparison."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from krillpodym_jax.display.charts import regions_in_time
from krillpodym_jax.display.maps import both_ways, map_panels
from krillpodym_jax.regions.named import WHOLE_GRID
from krillpodym_jax.results.page import Picture, Section, Table, number_text
from krillpodym_jax.run.files.opening import grid_of

_SAME = "The runs record the same forcing, parameters, fishing and settings."


def headline(name: str, table: pd.DataFrame, baseline: str, end: str) -> str:
    whole, name, baseline = table.loc[WHOLE_GRID], f"“{name}”", f"“{baseline}”"
    if not table.change.any():
        return f"In the year to {end}, {name} has the same post-larval biomass as {baseline}."
    bounds = _bounds(whole, "change_percent")
    text = (
        f"In the year to {end}, {name} has {number_text(abs(whole.change_percent))}% "
        f"{'less' if whole.change < 0 else 'more'} post-larval krill than {baseline}"
        + (f" (95% interval of the change: {bounds}%)." if bounds else ".")
    )
    most = table.change.drop(WHOLE_GRID).abs().idxmax()
    tonnes, percent = table.change[most], table.change_percent[most]
    return f"{text} Most tonnes change in {most}: {_signed(tonnes)} t, or {_signed(percent)}%."


def _signed(value: float) -> str:
    return f"{'+' if value > 0 else ''}{number_text(value)}"


def _bounds(row: pd.Series, name: str, written: Callable[[float], str] = _signed) -> str | None:
    low, high = (row.get(f"{name}_{end}", np.nan) for end in ("lower", "upper"))
    return None if np.isnan(low) else f"{written(low)}\u00a0to\u00a0{written(high)}"


def settings_text(settings: pd.DataFrame) -> str:
    if settings.empty:
        return _SAME
    rows = [f"  {name}: {' | '.join(row)}" for name, row in settings.iterrows()]
    return "\n".join([f"What differs, in {' | '.join(settings.columns)}:", *rows])


def _region_table(table: pd.DataFrame, caption: str = "") -> Table:
    shown = pd.DataFrame(
        {
            "Baseline, Mt": table.baseline / 1e6,
            "Scenario, Mt": table.biomass / 1e6,
            "Change, t": table.change,
            "Change, %": table.change_percent,
        }
    )
    places = 1 if abs(table.change_percent[WHOLE_GRID]) >= 5 else 3
    if _bounds(table.loc[WHOLE_GRID], "change_percent"):
        shown["95% interval, %"] = [
            _bounds(row, "change_percent", lambda x: f"{x:z,.{places}f}")
            for _, row in table.iterrows()
        ]
    for name, title in (("baseline_catch", "Baseline's catch, t"), ("catch", "Catch, t")):
        if name in table and table[name].any():
            shown[title] = table[name]
    decimals = {name: 0 if name.endswith(" t") else 3 for name in shown}
    decimals["Change, %"] = places
    return Table(["Region", *shown], list(shown.itertuples()), caption, decimals)


def table_text(table: pd.DataFrame) -> str:
    shown = _region_table(table)
    rows = [shown.columns, *([shown.text(x, n) for n, x in enumerate(row)] for row in shown.rows)]
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return "\n".join(
        "  ".join([name.ljust(first), *map(str.rjust, cells, widths)]) for name, *cells in rows
    )


def _panels(maps: xr.Dataset, titles: dict[str, str], scales: list[ScalarMappable]) -> Figure:
    """A row of two maps for each scenario."""
    grid = grid_of(maps)
    assert grid is not None
    fields = {
        # The title must be unique, and a long name is cut.
        f"{name if len(name) < 30 else f'{n + 1}. {name[:26]}…'}: {title}": maps[x].values[n]
        for n, name in enumerate(maps.scenario.values)
        for x, title in titles.items()
    }
    return map_panels(grid, fields, scales * maps.sizes["scenario"], columns=2, inches=5.4)[0]


def plot_change(maps: xr.Dataset) -> Figure:
    titles = {"change": "change, g m⁻²", "change_percent": "change, %"}
    return _panels(maps, titles, [both_ways(maps[name].values) for name in titles])


def runs_section(about: pd.DataFrame) -> Section:
    return Section("The runs", [Table(["Run", *about.index], list(about.T.itertuples()))])


def settings_section(settings: pd.DataFrame, notes: list[str]) -> Section:
    table = Table(["Setting", *settings], list(settings.itertuples()), "The baseline comes first.")
    return Section("What differs", [_SAME if settings.empty else table, *notes])


def maps_section(maps: xr.Dataset) -> Section:
    caption = (
        "Juveniles and adults, as a mean of the last year's maps. Red is a loss and blue a gain. "
        "Each step of the scale is tenfold, and the scenarios share it. The percentage is left "
        "white where the baseline has next to no krill."
    )
    pictures = [Picture(plot_change(maps), caption)]
    if "change_lower" in maps:
        drawn = maps.dropna("scenario", how="all", subset=["change_lower"])
        titles = {"change_lower": "lower bound, g m⁻²", "change_upper": "upper bound, g m⁻²"}
        caption = "The middle 95% of the draws. Where both are red, the draws agree on a loss."
        pictures.append(
            Picture(_panels(drawn, titles, [both_ways(maps.change.values)] * 2), caption)
        )
    return Section("Maps of the change", pictures)


def scenario_section(name: str, table: pd.DataFrame, in_time: pd.DataFrame, draws: int) -> Section:
    caption = "The last year's mean post-larval biomass, and any catch where it was taken."
    if draws:
        caption += (
            f" The interval is from {draws} draws of the parameters, each run in both the baseline "
            "and the scenario. It leaves out any error in the forcing or in the model's form."
        )
    largest = table.change.drop(WHOLE_GRID).abs().nlargest(5).index
    chart = regions_in_time(in_time[[*largest, WHOLE_GRID]], "Change in post-larvae, %")
    about = "The regions are the five whose tonnes change most."
    return Section(
        f"The change in “{name}”", [_region_table(table, caption), Picture(chart, about)]
    )
