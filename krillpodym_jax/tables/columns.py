"""A table's cells as typed columns, with errors that name the line, the value and the fix."""

import math
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np
from jaxtyping import Bool, Float, Int

from krillpodym_jax._errors import InputError, first_few
from krillpodym_jax.tables.values import (
    FILL_VALUES,
    MISSING,
    MONTHS,
    angle,
    date_readings,
    key,
    label,
    number_readings,
)

_NAMED = {name[:end]: n for n, name in enumerate(MONTHS, 1) for end in range(3, 10)}
_TWO_YEARS = re.compile(r"(\d{4}) ?[/_–-] ?(\d\d|\d{4})")


@dataclass(frozen=True)
class Column:
    """A column to look for. Case, spacing and punctuation never matter.

    Attributes:
        spellings: Its headings, best first, besides the name that it is asked for by.
        units: Spellings of its one unit, allowed in the heading, under it and beside numbers.
        required: Whether the table must have it.
    """

    spellings: Sequence[str] = ()
    units: Sequence[str] = ()
    required: bool = True


@dataclass(frozen=True)
class Table:
    """What `read_table` found. Ask for a column by its name in `columns`, or by its heading.

    Attributes:
        header: Every heading, as written.
        lines: Each row's line in the file.
        notes: What was left out that the user may want to know of, such as a row of totals.
        units: What a row of units gives for each column, by its name.
    """

    source: str
    delimiter: str
    header: Sequence[str]
    columns: Mapping[str, Column]
    places: Mapping[str, int]
    rows: Sequence[Sequence[str]]
    lines: Sequence[int]
    notes: Sequence[str] = ()
    units: Mapping[str, str] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, name: str) -> bool:
        return name in self.places or name in self.header

    def where(self, keep: Bool[np.ndarray, " row"]) -> "Table":
        """Some of the rows, so that faults in the others do not matter."""
        kept = np.flatnonzero(keep).tolist()
        return replace(self, rows=[self.rows[i] for i in kept], lines=[self.lines[i] for i in kept])

    def heading(self, name: str) -> str:
        return self.header[self._place(name)]

    def unused(self, unused: Collection[str] = ()) -> list[str]:
        """The headings that were not asked for, with those of the columns named in `unused`."""
        used = {at for name, at in self.places.items() if name not in unused}
        return [cell for at, cell in enumerate(self.header) if cell and at not in used]

    def account(self, unused: Collection[str] = (), also: Collection[str] = ()) -> str:
        """A note of the columns used and left. `also` are headings that were used as they stand."""
        left = [cell for cell in self.unused(unused) if cell not in also]
        used = f"Columns used: {listed([cell for cell in self.header if cell not in left], 15)}."
        return f"{used} Not used: {listed(left)}." if left else used

    def lacks(self, problem: str) -> InputError:
        """The error for a column that is not there; `problem` goes on from the table's name."""
        return InputError(f"{self.source} {problem} Its headings are: {listed(self.header)}.")

    def error(self, row: int, name: str, problem: str) -> InputError:
        """The error for one cell; `problem` goes on from its value: 'is too big. Write ...'."""
        place = self._place(name)
        value = repr(self.rows[row][place][:60]) if self.rows[row][place] else "an empty cell"
        return InputError(
            f"{self.source}, line {self.lines[row]}, column {self.header[place]!r}: "
            f"{value} {problem}"
        )

    def text(self, name: str) -> np.ndarray:
        """The cells on one line each; "" for NULL, NaN and the like, or an absent column."""
        return np.array([label(cell) for cell in self._cells(name)], object)

    def keys(self, name: str) -> np.ndarray:
        """The cells as lower-case letters and digits alone, to compare with keywords."""
        cells = self._cells(name)
        known = {cell: key(cell) for cell in set(cells)}
        return np.array([known[cell] for cell in cells], object)

    def given(self, name: str) -> Bool[np.ndarray, " row"]:
        """Which rows have a value, in a column where one such as -999 can only mean none."""
        cells = self.text(name)
        blank = [c for c in set(cells) if not c or number_readings(c).get(".") in FILL_VALUES]
        return ~np.isin(cells, blank)

    def numbers(
        self,
        name: str,
        low: float = -math.inf,
        high: float = math.inf,
        *,
        whole: bool = False,
        missing_ok: bool = False,
        hemispheres: str = "",
    ) -> Float[np.ndarray, " row"]:
        """Finite numbers in a range, and NaN for missing ones if those are allowed."""
        units = {key(unit) for unit in self.columns.get(name, Column()).units}
        # Keyed by type too: a workbook's 1.234 is certain, where a typed one may not be.
        cells = [(type(cell), cell) for cell in self._cells(name, missing_ok)]
        read = {item: number_readings(item[1], units) for item in dict.fromkeys(cells) if item[1]}
        marks = {next(iter(found)) for found in read.values() if len(found) == 1}
        values = {}
        for item, found in read.items():
            fits = set(found.values())
            if not fits and hemispheres and (degrees := angle(item[1], hemispheres)) is not None:
                fits = {degrees}
            if len(fits) == 2:  # such as 1,234
                mark = self._decimal_mark(item[1], marks or self._marks)
                in_range = {value for value in fits if not _problem({value}, low, high, whole)}
                fits = {found[mark]} if mark else in_range or {found["."]}
            if problem := _problem(fits, low, high, whole):
                raise self.error(cells.index(item), name, problem)
            values[item] = fits.pop()
        return np.array([values.get(item, math.nan) for item in cells], float)

    def latitudes(self, name: str, *, missing_ok: bool = False) -> Float[np.ndarray, " row"]:
        """Degrees north, from decimal degrees or such as 61°30'S."""
        return self.numbers(name, -90, 90, missing_ok=missing_ok, hemispheres="ns")

    def longitudes(self, name: str, *, missing_ok: bool = False) -> Float[np.ndarray, " row"]:
        """Degrees east from -180 up to 180, whether given so, on 0 to 360, or such as 58.5 W."""
        values = self.numbers(name, -180, 360, missing_ok=missing_ok, hemispheres="ew")
        return np.where(values >= 180, values - 360, values)

    def dates(
        self,
        name: str,
        order: Literal["dmy", "mdy"] | None = None,
        *,
        months_too: bool = False,
        any_century: bool = False,
        missing_ok: bool = False,
    ) -> np.ndarray:
        """Days as datetime64. Without `order`, some date must show whether day or month leads.

        With `months_too`, a month such as 2020-03 is taken as its first day. With `any_century`,
        a year may have two digits, and is then put after 2000.
        """
        if order not in (None, "dmy", "mdy"):
            raise InputError(f"Unknown order of dates {order!r}. Choose dmy or mdy.")
        cells = self._cells(name, missing_ok)
        read = {cell: date_readings(cell, months_too, any_century) for cell in set(cells)}
        orders = {order} if order else {next(iter(f)) for f in read.values() if len(f) == 1}
        days = np.full(len(cells), "NaT", "datetime64[D]")
        for row, cell in enumerate(cells):
            if not cell:
                continue
            fits = {day for kind, day in read[cell].items() if kind in orders or len(orders) != 1}
            if len(fits) != 1:
                problem = "could have the day or the month first" if fits else "is not a date"
                raise self.error(row, name, f"{problem}. Write dates as 2008-01-15.")
            days[row] = fits.pop()
        return days

    def _place(self, name: str) -> int:
        if name not in self:
            raise self.lacks(f"has no column {name!r}.")
        return self.places[name] if name in self.places else self.header.index(name)

    def _cells(self, name: str, missing_ok: bool = True) -> list[str]:
        if name in self.columns and name not in self and missing_ok:
            return [""] * len(self)
        place = self._place(name)
        cells = ["" if row[place].lower() in MISSING else row[place] for row in self.rows]
        if not missing_ok and "" in cells:
            raise self.error(cells.index(""), name, "gives no value. Fill it in or delete the row.")
        return cells

    @cached_property
    def _marks(self) -> set[str]:
        """The decimal marks that the table's first rows show beyond doubt."""
        cells = {cell for row in self.rows[:500] for cell in row if len(cell) < 25}
        return {next(iter(found)) for found in map(number_readings, cells) if len(found) == 1}

    def _decimal_mark(self, cell: str, marks: set[str]) -> str | None:
        """That of a cell which could have either, if the delimiter or the others' `marks` tell."""
        if "." in cell and self.delimiter in (",", "") and "," not in marks:
            return "."
        if len(marks) == 1 and not ("." in cell and self.delimiter == ","):
            return next(iter(marks))
        return None


def listed(names: Iterable[str], most: int = 40) -> str:
    return first_few((repr(name[:40]) for name in names if name), most)


def _problem(fits: set[float], low: float, high: float, whole: bool) -> str:
    if len(fits) == 2:
        small, large = sorted(fits, key=abs)
        return f"could be {small:g} or {large:g}. Write it as {small:.4f} or {large:.0f}."
    value = next(iter(fits), math.nan)
    if not math.isfinite(value):
        return "is not a number. Write it plainly, such as -12.5."
    if not low <= value <= high:
        span = f"{low:g} or more" if high == math.inf else f"from {low:g} to {high:g}"
        return f"is out of range. It must be {span}."
    return "is not a whole number. Correct it." if whole and value % 1 else ""


def month_numbers(table: Table, name: str) -> Int[np.ndarray, " row"]:
    """From 1 for January to 12."""
    months = np.array([_NAMED.get(cell, 0) for cell in table.keys(name)])
    months[months == 0] = table.where(months == 0).numbers(name, 1, 12, whole=True)
    return months


def month_spans(table: Table, name: str) -> list[tuple[int, ...]]:
    """Each row's months, from such as 1, 'Jan', 'Dec,Jan,Feb' or 'Dec-Feb'."""
    at, known = table.places[name], dict[str, tuple[int, ...]]()
    cells = [row[at] for row in table.rows]
    for line, cell in zip(table.lines, cells, strict=True):
        if cell in known:
            continue
        months = list[int]()
        parts = [cell] if re.fullmatch(r"\d+[.,]0+", cell) else re.split("[,;/&+]| and ", cell)
        for part in parts:
            ends = [[end.strip()] for end in re.split("[-–—]| to ", part, maxsplit=1)]
            one = replace(table, header=[table.header[at]], places={name: 0}, rows=ends)
            first, last = month_numbers(replace(one, lines=[line] * len(ends)), name)[[0, -1]]
            months += [int((first + n - 1) % 12 + 1) for n in range((last - first) % 12 + 1)]
        known[cell] = tuple(dict.fromkeys(months))
    return [known[cell] for cell in cells]


def season_ends(table: Table, name: str, low: int, high: int) -> Float[np.ndarray, " row"]:
    """The year in which each season ends, from 2020 or 2019/20; NaN for a missing one."""
    years = np.full(len(table), np.nan)
    for row, cell in enumerate(table.text(name)):
        if both := _TWO_YEARS.fullmatch(cell):
            years[row] = int(both[1]) + 1
            if not f"{years[row]:.0f}".endswith(both[2]):
                raise table.error(row, name, "is not one season. Write such as 2019/20.")
    single = np.isnan(years)
    years[single] = table.where(single).numbers(name, low, high, whole=True, missing_ok=True)
    return years


def names_seasons(table: Table, name: str) -> bool:
    """Whether a column is written as 2019/20."""
    return any(map(_TWO_YEARS.fullmatch, set(table.text(name))))
