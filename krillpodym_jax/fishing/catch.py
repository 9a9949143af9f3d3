"""Catch tables: CCAMLR's Statistical Bulletin as published, or tonnes by place and date."""

import calendar
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd

from krillpodym_jax._errors import InputError
from krillpodym_jax._files import PathLike
from krillpodym_jax.regions.named import CCAMLR_NAMES, match_regions
from krillpodym_jax.regions.names import UnknownRegion, code_of, name_key
from krillpodym_jax.run.options import MOST_TONNES
from krillpodym_jax.tables import meanings
from krillpodym_jax.tables.columns import listed, month_numbers, names_seasons, season_ends
from krillpodym_jax.tables.meanings import check_quantity
from krillpodym_jax.tables.parts import check_subtotals
from krillpodym_jax.tables.reader import LATITUDE, LONGITUDE, Column, Table, key, read_table
from krillpodym_jax.tables.values import date_readings

_BEYOND_CCAMLR = {"41", "47", "51", "57", "81", "87"}  # FAO areas that the Bulletin also lists
_OF_THE_BULLETIN = {"greenweightcaughttonne", "catchtxncode"}  # headings, new and old
_LAST_SPLIT_YEAR = 1982
# The first month of each kind of year. Each is named for the year in which it ends.
_FIRST_MONTH = {"season": 12, "split year": 7}
_WEIGHTS = (
    "catch",
    "greenweight_caught_tonne",
    "green weight",
    "krill green weight",
    "krill catch",
)
_PLACES = ("region", "asd_code", "GAR_Code", "asd", "subarea", "division", "area")
_COLUMNS = {
    "tonnes": Column(
        (*_WEIGHTS, "tonnes", "weight", "landings"),
        ("t", "tonne", "tonnes", "metric tons", "metric tonnes", "tons"),
    ),
    "region": Column((*_PLACES, "SSMU_Code", "ssmu"), required=False),
    "latitude": Column(LATITUDE.spellings, LATITUDE.units, required=False),
    "longitude": Column(LONGITUDE.spellings, LONGITUDE.units, required=False),
    "date": Column(("date", "catch date", *meanings.DATES), required=False),
    "year": Column(("year", "calendar year", "yr"), required=False),
    "season": Column(("season_ccamlr", "ccamlr season", "fishing season"), required=False),
    "split year": Column(required=False),
    "month": Column(required=False),
    "day": Column(required=False),
    "species": meanings.SPECIES,
    "unit": meanings.UNIT,
}
_TIMES = ("date", "year", *_FIRST_MONTH, "month", "day")


def read_catch(
    path: PathLike, regions: Iterable[str] = (), *, split_years: bool = True
) -> pd.DataFrame:
    """The krill catch in a CSV file or workbook.

    Args:
        path: CCAMLR's Statistical Bulletin, or a table of catch by region or position, and date.
        regions: Names that the table may use besides CCAMLR's.
        split_years: Take the Bulletin's early catches with no month as of July to June.

    Returns:
        Columns `region`, `latitude`, `longitude`, `year`, `month`, `day` and `tonnes`, with "" or
        NaN for what a row does not say. Years are calendar years, so the catch of a whole season or
        split-year has a row for each month. `attrs["notes"]` tells what was used, left or assumed.
    """
    table = read_table(path, _COLUMNS)
    notes = list(table.notes)
    table = _with_tonnes(meanings.krill_only(table, notes), notes)
    latitude, longitude = _positions(table)
    regions = tuple(regions)
    north = _BEYOND_CCAMLR - set(map(name_key, regions))
    beyond = np.array([name_key(name) in north for name in table.text("region")], bool)
    beyond &= np.isnan(latitude)
    if beyond.any() and not beyond.all():
        left_out = table.where(beyond).numbers("tonnes", 0, MOST_TONNES).sum()
        notes.append(f"{left_out:,.0f} t from FAO areas north of CCAMLR's were left out.")
        table, latitude, longitude = table.where(~beyond), latitude[~beyond], longitude[~beyond]
    times = _time_columns(table)
    year, month, day = _dates(table, times, notes)
    columns = {
        "region": _regions(table, np.isnan(latitude), regions),
        "latitude": latitude,
        "longitude": longitude,
        "year": year,
        "month": month,
        "day": day,
        "tonnes": table.numbers("tonnes", 0, MOST_TONNES),
    }
    catch = _in_calendar_years(pd.DataFrame(columns), table, times, split_years, notes)
    catch.attrs["notes"] = [*notes, table.account(unused=set(_TIMES) - set(times))]
    return catch


@contextmanager
def as_file(table: PathLike | pd.DataFrame, called: str) -> Iterator[Path]:
    """A DataFrame goes by way of a file, for the same checks."""
    if not isinstance(table, pd.DataFrame):
        yield Path(table)
        return
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(path := Path(folder, "table.csv"), index=False)
        try:
            yield path
        except InputError as error:
            raise type(error)(str(error).replace(str(path), called)) from None


def _with_tonnes(table: Table, notes: list[str]) -> Table:
    given = table.given("tonnes")
    if not given.any():
        raise table.error(0, "tonnes", "gives no catch, and nor does any other row. Fill them in.")
    if not given.all():
        first = table.lines[int(given.argmin())]
        notes.append(
            f"Rows that give no catch were left out: {(~given).sum():,}, from line {first}."
        )
    table = table.where(given)
    meanings.check_units(table, "tonnes")
    check_quantity(table, "tonnes", "wet weight")
    check_subtotals(table, ["region", "latitude", "longitude", *_TIMES])
    return table


def _positions(table: Table) -> tuple[np.ndarray, np.ndarray]:
    if "region" not in table and not ("latitude" in table and "longitude" in table):
        raise InputError(
            f"{table.source} does not say where the catch was taken. Give it a 'region' column, "
            f"or 'latitude' and 'longitude'. Its headings are: {listed(table.header)}."
        )
    meanings.check_positions(table)
    latitude = table.latitudes("latitude", missing_ok="region" in table)
    longitude = table.longitudes("longitude", missing_ok="region" in table)
    for row in np.flatnonzero(np.isnan(latitude) != np.isnan(longitude)).tolist():
        given = "longitude" if np.isnan(latitude[row]) else "latitude"
        raise table.error(row, given, "is half a position. Give both latitude and longitude.")
    return latitude, longitude


def _regions(table: Table, needed: np.ndarray, own: tuple[str, ...]) -> np.ndarray:
    """Each row's region in one spelling, such as 48.1 for 481, or 58.4 for all its divisions."""
    typed, known = np.where(needed, table.text("region"), ""), {}
    names = dict.fromkeys([*own, *CCAMLR_NAMES])
    for row in np.flatnonzero(needed).tolist():
        if (name := typed[row]) in known:
            continue
        try:
            parts = match_regions(name, names)
        except UnknownRegion:
            problem = "is not a region that is known. Write a CCAMLR code such as 48.1, give "
            problem += "a position, or bring its polygon with --catch-regions."
            raise UnknownRegion(str(table.error(row, "region", problem))) from None
        code = code_of(name, CCAMLR_NAMES)
        whole = code if len(parts) > 1 and match_regions(code, names) == parts else name
        known[name] = parts[0] if len(parts) == 1 else whole
    return np.array([known.get(name, "") for name in typed], object)


def _time_columns(table: Table) -> list[str]:
    """The columns that date the catch, with any that gives the year first."""
    if "date" in table:
        return ["date"]
    if "month" in table and date_readings(table.text("month")[0], months_too=True):
        return ["month"]
    # A season may be such as "summer", and then gives no year.
    years = [n for n in ("year", *_FIRST_MONTH) if any(c[:1].isdigit() for c in table.text(n))]
    meanings.check_times(
        table,
        year="" if years else "Head it 'year', 'season' (December to November) or 'date'",
        month="" if "month" in table else "Give the time in a column 'month' or 'date'",
    )
    if not years and "month" not in table:
        raise InputError(
            f"{table.source} does not say when the catch was taken. Give it a 'date' column, or "
            f"'year', 'month' or both. Its headings are: {listed(table.header)}."
        )
    return [*years[:1], "month", "day"]


def _dates(table: Table, times: list[str], notes: list[str]) -> tuple[np.ndarray, ...]:
    if len(times) == 1:
        return _from_dates(table, times[0], notes)
    year = np.full(len(table), np.nan)
    if times[0] != "month":
        year = season_ends(table, times[0], 1, 9999)
        for row in np.flatnonzero(np.isnan(year)).tolist():
            raise table.error(row, times[0], "gives no value. Fill it in or delete the row.")
    month, given = np.full(len(table), np.nan), table.text("month") != ""
    if given.any():
        month[given] = month_numbers(table.where(given), "month")
    day = table.numbers("day", 1, 31, whole=True, missing_ok=True)
    for row in np.flatnonzero(~np.isnan(day)).tolist():
        if np.isnan(month[row]):
            raise table.error(row, "day", "has no month. Give it one.")
        if day[row] > calendar.monthrange(int(np.nan_to_num(year[row], nan=1)), int(month[row]))[1]:
            raise table.error(row, "day", "is not a day of its month. Correct it.")
    for row in np.flatnonzero(np.isnan(year) & np.isnan(month)).tolist():
        raise table.error(row, "month", "gives no time. Fill it in or delete the row.")
    return year, month, day


def _from_dates(table: Table, name: str, notes: list[str]) -> tuple[np.ndarray, ...]:
    days = table.dates(name, months_too=True)
    months = days.astype("datetime64[M]")
    day = (days - months).astype(float) + 1
    cells = table.text(name)
    has_day = {cell: bool(date_readings(cell)) for cell in set(cells)}
    day[[not has_day[cell] for cell in cells]] = np.nan
    # A spreadsheet turns 2020-03 into 2020-03-01.
    if (day == 1).all() and len(set(days)) > 1:
        notes.append("Every date is the first of a month, so each was read as the whole month.")
        day[:] = np.nan
    year, month = np.divmod(months.astype(int), 12)
    return year + 1970.0, month + 1.0, day


def _in_calendar_years(
    catch: pd.DataFrame, table: Table, times: list[str], split_years: bool, notes: list[str]
) -> pd.DataFrame:
    kind = "season" if times[0] == "year" and names_seasons(table, "year") else times[0]
    if first := _FIRST_MONTH.get(kind):
        months = f"{calendar.month_name[first]} to {calendar.month_name[first - 1]}"
        notes.append(
            f"Each {kind} in column {table.heading(times[0])!r} was taken to run from {months}, as "
            "CCAMLR's do, and to be named for the year in which it ends."
        )
        catch.loc[catch.month >= first, "year"] -= 1
        return _by_month(catch, catch.month.isna(), first)
    early = catch.month.isna() & (catch.year <= _LAST_SPLIT_YEAR)
    is_bulletin = "month" in table and _OF_THE_BULLETIN & set(map(key, table.header))
    if not (split_years and is_bulletin and early.any()):
        return catch
    notes.append(
        f"The Bulletin's {catch.tonnes[early].sum():,.0f} t with no month, up to "
        f"{_LAST_SPLIT_YEAR}, were taken as split-years, and spread evenly from the July before "
        "their year to its June."
    )
    return _by_month(catch, early, _FIRST_MONTH["split year"])


def _by_month(catch: pd.DataFrame, whole: pd.Series, first: int) -> pd.DataFrame:
    """The catch, with each `whole` year's shared by days among its twelve months."""
    catch = catch.loc[catch.index.repeat(np.where(whole, 12, 1))]
    rows, count = whole[catch.index].to_numpy(), int(whole.sum())
    months = 12 * (catch.year[rows].to_numpy(int) - 1) + first - 1 + np.tile(np.arange(12), count)
    year, month = np.divmod(months, 12)
    days = [calendar.monthrange(y, m + 1)[1] for y, m in zip(year, month, strict=True)]
    shares = np.reshape(days, (count, 12)) / np.reshape(days, (count, 12)).sum(1, keepdims=True)
    catch = catch.reset_index(drop=True)
    catch.loc[rows, "year"], catch.loc[rows, "month"] = year, month + 1
    catch.loc[rows, "tonnes"] *= shares.ravel()
    return catch
