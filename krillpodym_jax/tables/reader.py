"""The one reader of tables that people save or type: delimited text, or an .xlsx workbook."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from krillpodym_jax._errors import InputError
from krillpodym_jax._files import PathLike
from krillpodym_jax.tables.columns import Column, Table
from krillpodym_jax.tables.files import SPACES, check_size, readings
from krillpodym_jax.tables.headings import Header, find_header, has_row_names, quoted, with_first
from krillpodym_jax.tables.values import MISSING, NUMERIC, date_readings, key

__all__ = ["LATITUDE", "LONGITUDE", "MILLIMETRES", "Column", "Table", "key", "read_table"]

MILLIMETRES = ("mm", "millimetres", "millimeters", "millimetre", "millimeter")
_DEGREES = ("deg", "degree", "degrees", "dd", "decimal", "decimal degrees", "dec deg", "WGS84")
LATITUDE = Column(
    ("latitude", "lat", "decimal latitude"),
    (*_DEGREES, "°N", "deg N", "degrees north", "degree north", "degrees N"),
)
LONGITUDE = Column(
    ("longitude", "lon", "long", "lng", "decimal longitude"),
    (*_DEGREES, "°E", "deg E", "degrees east", "degree east", "degrees E"),
)

_TOTALS = {"total", "totals", "sum", "grandtotal"}
_BRACKETED = re.compile(r"(.*?)[(\[](.*)[)\]]", re.DOTALL)
_UNIT_LIKE = re.compile(r"[^\W\d]{2}|[gntm]\b|[#%]|1 ?/")  # as no number or angle begins


def read_table(
    path: PathLike,
    columns: Mapping[str, Column],
    sheet: str | None = None,
    *,
    unheaded: str = "",
    headless: Sequence[Sequence[str]] = (),
) -> Table:
    """Find a table in a file by its headings, whatever the encoding, delimiter or title above it.

    Blank rows, comments, repeated headings, R's row names, a row of units and a last row of totals
    are left out. `unheaded` names an optional column that may come first with no heading.
    `headless` gives headings for each width that a table of numbers alone may have.

    Example:
        table = read_table(path, {"lat": LATITUDE, "catch": Column(["weight"], units=["t"])})
        latitude, tonnes = table.latitudes("lat"), table.numbers("catch", low=0)
    """
    path = Path(path)
    header, notes = find_header(path, readings(path, sheet), columns, headless), []
    if unheaded and unheaded not in header.places:
        header = with_first(header, unheaded)
    elif has_row_names(header):
        header = with_first(header, "")
        notes.append("The first value of each row has no heading, and was taken for its name.")
    source = f"{path}, sheet {header.reading.sheet!r}" if header.reading.sheet else str(path)
    typed = _body(path, source, header)
    lines, rows = list(typed), [x + [""] * (len(header.cells) - len(x)) for x in typed.values()]
    place = _places(source, header, rows)
    for name, at in place.items():
        if unit := _BRACKETED.match(header.cells[at]):
            _check_unit(source, header.cells[at], unit[2], name, columns[name])
    units = {}
    if rows and _is_units(rows[0], place, columns):
        units = {name: rows[0][at] for name, at in place.items()}
        for name, at in place.items():
            _check_unit(source, header.cells[at], rows[0][at], name, columns[name])
        lines, rows = lines[1:], rows[1:]
    if rows and key(next(cell for cell in rows[-1] if cell)) in _TOTALS:
        notes.append(f"Line {lines[-1]} holds totals and was left out.")
        lines, rows = lines[:-1], rows[:-1]
    if not rows:
        raise InputError(f"{source} has headings but no rows under them. Export it again.")
    if (delimiter := header.reading.delimiter) == SPACES:
        widths = {line: len(typed[line]) for line in lines}
        _check_short_rows(source, rows, widths, ends_early=bool(unheaded))
    return Table(source, delimiter, header.cells, columns, place, rows, lines, notes, units)


def _places(source: str, header: Header, rows: list[list[str]]) -> dict[str, int]:
    """Each column's one place. A column `time` gives the date only if it holds dates."""
    found = dict(header.places)
    if "date" in found and key(header.cells[found["date"][0]]).startswith("time"):
        cells = {row[at] for row in rows for at in found["date"]}
        if not any(date_readings(cell, months_too=True, any_century=True) for cell in cells):
            del found["date"]
    for name, places in found.items():
        if len(places) > 1:
            raise InputError(
                f"{source} has {len(places)} columns for {name}. Keep one of them. {quoted(header)}"
            )
    return {name: places[0] for name, places in found.items()}


def _check_unit(source: str, heading: str, unit: str, name: str, column: Column) -> None:
    known = {"", *map(key, column.units)}
    spelt_so = key(heading) in map(key, column.spellings) and unit in heading
    if column.units and key(unit) not in known and not spelt_so:
        raise InputError(
            f"{source}: column {heading!r} is in {unit!r}, and {name} must be in "
            f"{column.units[0]}. Convert the values if need be, and correct the unit."
        )


def _is_units(row: Sequence[str], places: Mapping[str, int], columns: Mapping[str, Column]) -> bool:
    """Whether a row names a unit, and has no number where a measured column has them."""
    measured = [row[at] for name, at in places.items() if columns[name].units]
    units = {key(unit) for column in columns.values() for unit in column.units}
    if "date" in places and key(row[places["date"]]) == "utc":  # as ERDDAP writes it
        return True
    numbers = [cell for cell in row if NUMERIC.match(cell) and not _UNIT_LIKE.match(cell)]
    if any(key(cell) in units or _BRACKETED.fullmatch(cell) for cell in row if cell):
        return not set(numbers) & set(measured or row)
    # A row of units that are all wrong must not be left out as a row with no values.
    words = [cell for cell in measured if _UNIT_LIKE.match(cell) and cell.lower() not in MISSING]
    return bool(words) and set(numbers) <= {"1"}


def _body(path: Path, source: str, header: Header) -> dict[int, list[str]]:
    """The cells that each row really has, by its line."""
    width = max(at for at, cell in enumerate(header.cells) if cell) + 1
    rows = {}
    for line, cells in header.below():
        # In text, cells past the header mean that the row's values have slipped along.
        if header.reading.delimiter and any(cells[len(header.cells) :]):
            raise InputError(
                f"{source}, line {line} has {len(cells)} values under {width} headings. Put "
                f"quotation marks round any value that holds {header.reading.delimiter!r}."
            )
        rows[line] = cells
        check_size(path, len(rows) * len(header.cells))
    return rows


def _check_short_rows(
    source: str, rows: list[list[str]], widths: dict[int, int], ends_early: bool
) -> None:
    """Between spaces an empty cell leaves no trace, and the values after it slip to the left."""
    most = max(widths.values())
    if not any(NUMERIC.match(row[most - 1]) for row in rows):
        return
    for line, width in list(widths.items())[: -1 if ends_early else None]:
        if width < most:
            raise InputError(
                f"{source}, line {line} has {width} values where others have {most}. Write NA "
                "for each that is missing."
            )
