"""The rows of a delimited text file or a workbook, before anything is known of their meaning."""

import csv
import datetime
import io
import itertools
import warnings
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from krillpodym_jax._errors import InputError
from krillpodym_jax._files import read_text
from krillpodym_jax.tables.values import StoredNumber

MAX_TABLE_BYTES = 200_000_000
MAX_CELLS = 20_000_000
SPACES = " "
_END = "\uffff"  # not a character, so in no file

Rows = Iterator[tuple[int, list[str]]]  # each row's line number and trimmed cells


class Reading(NamedTuple):
    """One way to read a file: text with one delimiter, or one sheet of a workbook."""

    delimiter: str
    sheet: str
    rows: Callable[[], Rows]
    text: str = ""


def readings(path: Path, sheet: str | None) -> list[Reading]:
    """The ways to read a file. Its first bytes, not its name, say whether it is a workbook."""
    try:
        with path.open("rb") as file:
            start = file.read(4)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if start == b"\xd0\xcf\x11\xe0":
        raise InputError(f"{path} is an old or locked Excel file. Save it as .xlsx or CSV.")
    if start == b"PK\x03\x04":
        return _sheets(path, sheet)
    text = read_text(path, MAX_TABLE_BYTES)
    return [
        Reading(mark, "", partial(_text_rows, path, text, mark), text) for mark in ",;\t|" + SPACES
    ]


def _text_rows(path: Path, text: str, delimiter: str) -> Rows:
    if delimiter == SPACES:
        text = "\n".join(line.rstrip() for line in text.replace("\t", SPACES).split("\n"))
    # A row can take in the extra line at the end only if its last quotation is never closed.
    lines = (line.strip(SPACES) for line in itertools.chain(io.StringIO(text), [_END]))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if cells == [_END]:
                return
            if reader.line_num > line and _swallows_rows(cells, delimiter):
                raise csv.Error
            yield line, [cell.strip() for cell in cells]
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f'{path}, line {line}: a quotation mark (") is not closed. Close or remove it.'
        ) from None


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    """Whether a cell's later lines look like whole rows of the table, rather than like prose."""
    later = (line for cell in cells for line in cell.split("\n")[1:])
    between_values = (line.count(delimiter) - line.count(delimiter + " ") for line in later)
    return cells[-1].endswith(_END) or any(n >= max(len(cells) - 1, 2) for n in between_values)


def _sheets(path: Path, sheet: str | None) -> list[Reading]:
    import openpyxl  # slow to import, and most tables are text

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(item.file_size for item in archive.infolist()) > MAX_TABLE_BYTES:
                raise InputError(
                    f"{path} unpacks to more than the limit of {MAX_TABLE_BYTES / 1e6:.0f} MB. "
                    "Save the table as CSV."
                )
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            pages = {page.title: page for page in book.worksheets}
            if sheet is not None and sheet not in pages:
                sheets = ", ".join(map(repr, pages))
                raise InputError(f"{path} has no sheet {sheet!r}. Choose from: {sheets}.")
            chosen = [sheet] if sheet else [n for n in pages if pages[n].sheet_state == "visible"]
            content = {name: _sheet_rows(path, pages[name]) for name in chosen}
    except InputError:
        raise
    except Exception:  # a damaged workbook fails in zipfile, the XML parser or openpyxl itself
        raise InputError(
            f"{path} is not a readable .xlsx workbook. Unpack it if it is a zip archive, "
            "or save it again as .xlsx or CSV."
        ) from None
    return [Reading("", name, rows.__iter__) for name, rows in content.items()]


def _sheet_rows(path: Path, page: Any) -> list[tuple[int, list[str]]]:
    page.reset_dimensions()  # some programs record the sheet's size wrongly
    rows, count = [], 0
    for line, values in zip(itertools.count(1), page.iter_rows(values_only=True)):
        count += len(values) + 1
        check_size(path, count)
        rows.append((line, [_cell_text(value) for value in values]))
    return rows


def check_size(path: Path, cells: int) -> None:
    if cells > MAX_CELLS:
        raise InputError(f"{path} has over {MAX_CELLS:,} cells. Delete what is not needed.")


def _cell_text(value: Any) -> str:
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, int | float) and not isinstance(value, bool):
        return StoredNumber(value)
    return "" if value is None else str(value).strip()
