"""The managers' table, in a run's report."""

import pandas as pd
import xarray as xr

from krillpodym_jax.results.page import Section, Table, number_text
from krillpodym_jax.run.files.tables import SPREAD
from krillpodym_jax.run.seasons import FEW_CELLS, YEAR, season_table, seasons_of

LIMITS = (
    "These are a model's figures, and not CCAMLR's advice. The model says nothing of predators' "
    "numbers. Its winter krill do not move inshore as real ones do, and no survey in the fit "
    "tests them."
)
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
        "Brackets hold the middle 95% of the draws."
        if "draw" in run.dims
        else "For intervals, run a fitted set with --draws.",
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
    return Section(
        "By season", [Table(headings, rows, " ".join(filter(None, caption))), *used, LIMITS]
    )
