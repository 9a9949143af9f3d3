"""The managers' table, in a run's report."""

from functools import partial
from itertools import cycle

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from krillpodym_jax.display.charts import COLOURS, chart_axes, legend
from krillpodym_jax.display.maps import DPI, plain_numbers
from krillpodym_jax.regions.named import OUTSIDE, WHOLE_GRID
from krillpodym_jax.results.page import Picture, Section, Table, number_text
from krillpodym_jax.run.files.tables import SPREAD
from krillpodym_jax.run.report.about import is_by_season, stored
from krillpodym_jax.run.report.answers import stated
from krillpodym_jax.run.seasons import FEW_CELLS, YEAR, LastYear, season_table, seasons_of

LIMITS = (
    "These are a model's figures, and not CCAMLR's advice. The model says nothing of predators' "
    "numbers. Its winter krill do not move inshore as real ones do, and no survey in the fit "
    "tests them."
)
_MOST_BARS = 24  # regions
_LEAST_SHOWN = 1e-3  # less is mostly rounding
_LEAST_TONNES = 500  # of a year's mean biomass, for a region with no catch to be listed
# Each column's heading, the name and unit that it has in the file, and its factor.
_COLUMNS = (
    ("Biomass, kt", "biomass", "_t", 1e-3),
    ("Density, g m⁻²", "density", "_g_m2", 1),
    ("Juveniles, %", "juvenile_share", "", 100),
    ("Drift in, kt", "inflow", "_t", 1e-3),
    ("Drift out, kt", "outflow", "_t", 1e-3),
    ("Catch, kt", "catch", "_t", 1e-3),
    ("Harvest rate, %", "harvest_rate", "", 100),
    ("Depletion, %", "depletion", "", 100),
)
_MARKS = {"few cells": "*", SPREAD: "†"}


def with_interval(table: pd.DataFrame, name: str, unit: str, factor: float) -> list[str | float]:
    """A column's values, each with its interval if the table has them."""

    def scaled(end: str) -> pd.Series:
        values = factor * table[f"{name}{end}{unit}"]
        return values.mask(values.abs() < _LEAST_SHOWN, 0)

    values = scaled("")
    if f"{name}_lower{unit}" not in table:
        return list(values)
    lower, upper = (scaled(end).map(number_text) for end in ("_lower", "_upper"))
    return [
        number_text(x) + (f" ({a}\xa0to\xa0{b})" if a != b else "")
        for x, a, b in zip(values, lower, upper, strict=True)
    ]


def seasons_answer(run: xr.Dataset) -> str:
    year = LastYear(run)
    regions = [x for x in year.area.region.values if x not in (OUTSIDE, WHOLE_GRID)]

    def megatonnes(prefix: str, season: str) -> xr.DataArray:
        tonnes = year.postlarvae(prefix).sel(season=season)
        if OUTSIDE in tonnes.region:  # the regions overlap
            return (tonnes.sel(region=WHOLE_GRID) - tonnes.sel(region=OUTSIDE)) / 1e6
        return tonnes.sel(region=regions).sum("region") / 1e6

    seasons = [x for x in year.weeks.season.values if x != YEAR] or [YEAR]
    amounts = " and ".join(
        f"{stated(run, partial(megatonnes, season=x), ' Mt')} in {x}" for x in seasons
    )
    if len(regions) < 2:
        return f"Post-larval krill in {''.join(regions) or 'the regions'} average {amounts}."
    most = year.postlarvae().sel(season=YEAR, region=regions).idxmax("region").item()
    return f"Post-larval krill in the {len(regions)} regions total {amounts}; {most} has most."


def _plot_seasons(table: pd.DataFrame) -> Figure:
    """A bar for each season's biomass in the largest regions, with any interval."""
    largest = table[table.season == YEAR].nlargest(_MOST_BARS, "biomass_t").region
    table = table[table.region.isin(largest)]
    names, seasons = table.region.unique(), [x for x in table.season.unique() if x != YEAR]
    seasons = seasons or [YEAR]
    height = 0.9 + len(names) * (0.1 + 0.13 * len(seasons))
    figure = Figure(figsize=(10.8, height), dpi=DPI)
    labels = [name[:28] for name in names]
    left = 0.03 + 0.008 * max(map(len, labels))
    axes = chart_axes(figure, (left, 0.5 / height, 0.97 - left, 1 - 0.9 / height))
    for number, (season, colour) in enumerate(zip(seasons, cycle(COLOURS), strict=False)):
        rows, width = table[table.season == season], 0.8 / len(seasons)
        places = np.arange(len(names)) + (number + 0.5) * width - 0.4
        label = season.replace("$", r"\$")
        axes.barh(places, rows.biomass_t / 1e3, width, color=colour, label=label)
        if "biomass_lower_t" in rows:
            ends = rows.biomass_lower_t / 1e3, rows.biomass_upper_t / 1e3
            axes.hlines(places, *ends, color="black", linewidth=1)
    axes.set_yticks(range(len(names)), labels, parse_math=False)
    axes.set(xlabel="Post-larval krill, kt", ylim=(len(names) - 0.5, -0.5))
    axes.xaxis.set_major_formatter(plain_numbers())
    axes.grid(visible=False, axis="y")
    legend(axes)
    return figure


def seasons_section(run: xr.Dataset) -> Section:
    table = season_table(run)
    by_region = table.groupby("region")[["biomass_t", "catch_t"]].transform("max")
    table = table[(by_region.biomass_t >= _LEAST_TONNES) | (by_region.catch_t > 0)]
    shown = [x for x in _COLUMNS if table[x[1] + x[2]].fillna(0).any()]
    if table.inflow_t.isna().any():
        shown.append(("Net drift in, kt", "net_drift", "_t", 1e-3))
    marks = ["".join(mark for words, mark in _MARKS.items() if words in x) for x in table.note]
    names = [f"{name} {mark}".strip() for name, mark in zip(table.region, marks, strict=True)]
    columns = [names, table.season, *(with_interval(table, *x[1:]) for x in shown)]
    dates = [f"{name} is {x}" for name, x in seasons_of(run).items() if name != YEAR]
    caption = [
        f"Juveniles and adults in the run's last 52 weeks, where {' and '.join(dates)}. Biomass is "
        "a season's mean. Drift adds up, week by week, the krill that currents and eddies carried "
        "across the boundary, so krill that go back and forth count each time.",
        "The harvest rate is the catch over that biomass." * bool(table.catch_t.any()),
        "Depletion is the share of the twin's biomass that is missing." * ("depletion" in run),
        "Brackets hold the middle 95% of the draws." * ("draw" in run.dims),
        "A cell that a boundary crosses is shared by area. Where polygons stop at a coast that "
        "runs through one of the model's sea cells, the rest of that cell is outside the regions."
        * ("regions" in run.attrs),
        f"Regions with under {_LEAST_TONNES} t are only in summary_by_season.csv.",
    ]
    notes = {
        "*": f"* This region has fewer than {FEW_CELLS} cells, so its figures are rough. Use a "
        "finer --resolution, or run it at fine scale with --region.",
        "†": "† This region's catch was given for a larger area and spread by biomass, which is "
        "not where the fleet fishes. Place it with --catch-pattern.",
    }
    headings = ["Region", "Season", *(x[0] for x in shown)]
    rows = list(zip(*columns, strict=True))
    used = [note for mark, note in notes.items() if mark in "".join(marks)]
    blocks: list[str | Table | Picture] = [Table(headings, rows, " ".join(filter(None, caption)))]
    parts = table[~table.region.isin([OUTSIDE, WHOLE_GRID])]
    if is_by_season(run) and len(parts):
        about = (
            f"Each season's mean in the last year, for up to {_MOST_BARS} of the largest regions."
        )
        about += " Lines span the middle 95% of the draws." * ("draw" in run.dims)
        blocks.insert(0, Picture(_plot_seasons(parts), about))
    return Section("By season", [*blocks, *used, *stored(run, "regions").get("notes", []), LIMITS])
