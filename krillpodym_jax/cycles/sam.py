"""The Southern Annular Mode, as a driver of phytoplankton's carrying capacity."""

import numpy as np
import pandas as pd

from krillpodym_jax._errors import InputError
from krillpodym_jax._files import PathLike
from krillpodym_jax.tables import meanings
from krillpodym_jax.tables.columns import listed, month_numbers, names_seasons, season_ends
from krillpodym_jax.tables.reader import Column, Table, key, read_table
from krillpodym_jax.tables.values import FILL_VALUES, MONTHS

SAM_EFFECT = -0.35  # on ln K_ph (Ryabov et al. 2017)
_SEASON = range(-5, 1)  # August to January, when phytoplankton grow, in months from January
_LARGEST = 10.0
_ENOUGH = 2 / 3  # of the values that a month usually has

_NAMES = ("sam", "sam index", "aao", "aao index", "aao_index_cdas", "value", "index")
_COLUMNS = {
    "year": Column(["year", "yr", "season", "summer"], required=False),
    "month": Column(["month", "mon", "mo"], required=False),
    "day": Column(required=False),
    "date": meanings.DATE,
    "sam": Column(_NAMES, required=False),
    **{name: Column([name[:3], name[:4]], required=False) for name in MONTHS},
}
_HEADLESS = (("year", "month", "sam"), ("year", *MONTHS))


def sam_capacity(path: PathLike, capacity: float = 120.0) -> pd.Series:
    """K_ph = `capacity` × exp(−0.35 SAM) for each summer that a file covers, by January's year.

    SAM is the mean from August to January. The file has a row of twelve months for each year, as
    Marshall's has; or a column `sam` by year and month, by date, or by year alone. Daily values are
    averaged by month. `attrs["notes"]` tells what was used, left or assumed.
    """
    table = read_table(path, _COLUMNS, unheaded="year", headless=_HEADLESS)
    notes, used = list(table.notes), _layout(table)
    if used == ["year", "sam"]:
        meanings.check_times(table, month="Give the time in a column 'month' or 'date'")
        years = _years(table)
        _refuse_repeats(table, "year", years)
        sam = pd.Series(_index(table, "sam"), years).dropna().sort_index()
        notes.append("Each value was taken as the mean from August to the January of its year.")
    else:
        sam = _summer_means(_monthly(table, used, notes))
    if len(sam) < 2:
        raise InputError(f"{path} covers fewer than two summers, August to January. Add years.")
    if gaps := sorted(set(range(sam.index[0], sam.index[-1])) - set(sam.index)):
        raise InputError(
            f"{path} lacks a value for the summer of {gaps[0] - 1}/{gaps[0]}. Fill it in, or "
            "delete the years before or after it."
        )
    result = (capacity * np.exp(SAM_EFFECT * sam)).rename_axis("year").rename("capacity")
    result.attrs["notes"] = [*notes, table.account(unused=_COLUMNS.keys() - set(used))]
    return result


def _layout(table: Table) -> list[str]:
    """The columns to read."""
    layouts = [["year", *MONTHS], ["date", "sam"], ["year", "month", "day", "sam"]]
    layouts += [["year", "month", "sam"], ["year", "sam"]]
    # A first column with no heading may be no more than the rows' numbers.
    counts_rows = (
        table.header[0] == "year" and len(table.unused()) and table.rows[0][0] in ("0", "1")
    )
    for names in layouts:
        if all(name in table for name in names) and not (counts_rows and "year" in names):
            return names
    raise InputError(
        f"{table.source} is not a table of the Southern Annular Mode. Head its columns year, Jan "
        "... Dec; or year, month, sam; or date, sam; or year, sam. Its headings are: "
        f"{listed(table.header[bool(counts_rows) :])}."
    )


def _monthly(table: Table, used: list[str], notes: list[str]) -> pd.Series:
    """The index by months since year 0."""
    if "date" in used:
        days = table.dates("date", months_too=True)
        _refuse_repeats(table, "date", days)
        months = days.astype("M8[M]").astype(int) + 12 * 1970
        return _month_means(pd.Series(_index(table, "sam"), months), notes)
    years = _years(table)
    if "month" in used:
        month, values = month_numbers(table, "month") - 1, _index(table, "sam")
        day = table.numbers("day", 1, 31, whole=True) if "day" in used else 0
        _refuse_repeats(table, "year", (12 * years + month) * 32 + day)
    else:
        _refuse_repeats(table, "year", years)
        years, month = np.tile(years, 12), np.repeat(np.arange(12), len(table))
        values = np.concatenate([_index(table, name) for name in MONTHS])
    if key(table.heading("year")) in ("season", "summer") or names_seasons(table, "year"):
        notes.append("Each season was taken to run from July to June, and to be named for its end.")
        years = years - (month >= 6)
    return _month_means(pd.Series(values, 12 * years + month), notes)


def _month_means(values: pd.Series, notes: list[str]) -> pd.Series:
    months = values.groupby(level=0)
    if (usual := months.size().median()) > 1:
        notes.append("Values were averaged by month, in months that have two thirds of theirs.")
    return months.mean()[months.count() >= _ENOUGH * usual]


def _years(table: Table) -> np.ndarray:
    years = season_ends(table, "year", 1, 9999)
    for row in np.flatnonzero(np.isnan(years)).tolist():
        raise table.error(row, "year", "gives no value. Fill it in or delete the row.")
    return years.astype(int)


def _refuse_repeats(table: Table, name: str, times: np.ndarray) -> None:
    if (repeated := pd.Index(times).duplicated()).any():
        problem = "repeats an earlier time. If a column tells the two apart, head it 'month' or "
        problem += f"'day'. Otherwise keep one. The headings are: {listed(table.header)}."
        raise table.error(int(repeated.argmax()), name, problem)


def _index(table: Table, name: str) -> np.ndarray:
    values = table.numbers(name, missing_ok=True)
    values[np.isin(values, FILL_VALUES)] = np.nan
    if (wild := np.abs(values) > _LARGEST).any():
        raise table.error(int(wild.argmax()), name, f"is not an index within ±{_LARGEST:g}.")
    return values


def _summer_means(monthly: pd.Series) -> pd.Series:
    years = np.unique(monthly.index // 12)
    seasons = [monthly.reindex(12 * years + month).to_numpy() for month in _SEASON]
    return pd.Series(np.mean(seasons, axis=0), years).dropna()
