"""Tables of measured lengths: down the rows, or across them with a column for each class."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from krillpodym_jax._errors import InputError
from krillpodym_jax._files import PathLike
from krillpodym_jax.tables import meanings, parts
from krillpodym_jax.tables.columns import listed
from krillpodym_jax.tables.headings import MissingColumn, quoted
from krillpodym_jax.tables.reader import MILLIMETRES, Column, Table, key, read_table

LENGTHS = np.arange(1, 81)  # the middles of the 1 mm classes
_LONGEST = LENGTHS[-1] + 0.49
_NAMES = ("length mm", "total length", "krill length", "length", "length class", "TL", "len", "SL")
_COUNTS = ("count", "counts", "frequency", "freq", "n", "number", "numbers", "abundance")
_SHARES = ("proportion", "prop", "share", "fraction", "fr", "percent", "percentage", "density")
_COUNT_WORDS = {*_COUNTS, "no", "num", "total", "krill", "individuals", "measured", "qty"}
_STOX = ("IndividualTotalLength", "IndividualTotalLengthCentimeter")
_RAISED = ("WeightedNumber", "WeightedCount")  # StoX's, which are not the numbers measured
_DOWN = {
    "length": Column((*_NAMES, *_STOX, "size", "L"), MILLIMETRES),
    "count": Column(_COUNTS, required=False),
    "proportion": Column((*_SHARES, *_RAISED), required=False),
    "resolution": Column(["LengthResolution", "LengthResolutionCentimeter"], required=False),
    "unit": meanings.UNIT,
}
# R puts X before a heading that begins with a digit, and DensES is Palmer LTER's.
_CLASS = re.compile(
    r"(?:l|n|x|tl|len|length|dens[ _]?es)?[ _]?(?P<open>[<>≤≥]=? ?)?(\d+(?:[.,]\d+)?)"
    r"(?: ?(?:[-–_ ]|to) ?(\d+))?(?P<plus>\+)?[ _.]?(?:mm|\(mm\))?",
    re.IGNORECASE,
)

_WIDEST_CLASS = 5  # mm


class Found(NamedTuple):
    """An amount at a length, for each of some of a table's rows."""

    table: Table
    rows: np.ndarray
    lengths: np.ndarray
    values: np.ndarray
    counted: bool
    singly: bool = False
    width: float = 0.0  # of the classes, where the table gives their ends
    unused: Sequence[str] = ()


def find_lengths(
    path: PathLike, others: Mapping[str, Column], sheet: str | None
) -> tuple[Found, list[str]]:
    """A table's krill by class, and notes. `others` are the columns that tell its samples apart."""
    table = _read_layout(path, {**others, "species": meanings.SPECIES}, sheet)
    notes = list(table.notes)
    # In a table of diets, the species may be the predator's.
    of_krill = "length" in table.places and "krill" in table.heading("length").lower()
    if of_krill and "species" in table.places and not meanings.is_krill(table, "species").any():
        table = replace(table, places={n: at for n, at in table.places.items() if n != "species"})
    else:
        table = meanings.krill_only(table, notes)
    found = (_down if "length" in table.places else _across)(table, notes)
    table, lengths, values = found.table, found.lengths, found.values
    # Single krill go to the nearest mm, and so do lengths that are not in classes.
    if not found.width and (found.singly or (2 * lengths % 1).any() or _spacing(lengths) < 1):
        lengths = np.floor(lengths + 0.5)
    if not values.any():
        raise InputError(f"{table.source} holds no krill: every count is 0.")
    if lengths[values > 0].max() < 8:
        raise InputError(f"{table.source} has no length over 8. Convert the lengths to mm.")
    return found._replace(lengths=lengths, width=found.width or _spacing(lengths)), notes


def _read_layout(path: PathLike, others: Mapping[str, Column], sheet: str | None) -> Table:
    try:
        return read_table(path, {**_DOWN, **others}, sheet)
    except MissingColumn as error:
        header = error.header
    classes = [cell for cell in header.cells if _CLASS.fullmatch(cell)]
    middles = [np.mean(_ends(cell)) for cell in classes if not _is_open(cell)]
    # Bare numbers in no order are a row of values, unless they make up a run of classes.
    is_run = len(middles) >= 5 and np.ptp(np.diff(np.sort(middles))) <= 2
    are_classes = is_run or (np.diff(middles) > 0).all() or not any(map(str.isdigit, classes))
    if len(middles) < 3 or not are_classes or any(2 * x % 1 for x in middles):
        raise InputError(
            f"{path} has no column of lengths. Head the total lengths, in mm, 'length'; or head a "
            f"column for each class, such as 40 or 36-40, in rising order. {quoted(header)}"
        )
    return read_table(path, {**dict.fromkeys(classes, Column()), **others}, sheet)


def _down(table: Table, notes: list[str]) -> Found:
    """A row for each krill, or for each class."""
    amount = next((name for name in ("count", "proportion") if name in table), None)
    if amount:
        table = _keep(table, table.given(amount), f"Rows with no {amount}", notes)
    # A length of 0 stands for krill that could not be measured, but may also be an empty class.
    measured = table.given("length") & ~np.isin(table.text("length"), ["0", "0.0", "0,0"])
    if amount:
        empty = table.numbers(amount, 0, 1e15) == 0
        table, measured = table.where(measured | ~empty), measured[measured | ~empty]
    table = _keep(table, measured, "Rows with no length, or one of 0,", notes)
    meanings.check_units(table, "length")
    meanings.check_quantity(table, "length", "total length")
    cells, width = table.text("length"), 0.0
    from_stox = _is_from_stox(table)
    if from_stox:
        lengths, width = _stox_classes(table, notes)
    elif all(_CLASS.fullmatch(cell) and len(_ends(cell)) == 2 for cell in set(cells)):
        lengths, width = np.array([np.mean(_ends(cell)) for cell in cells]), _width(table, cells)
    else:
        lengths = table.numbers("length")
    if amount == "count" and _is_sample_size(table, lengths):
        amount = "proportion"
    values = table.numbers(amount, 0, 1e15) if amount else np.ones(len(table))
    if not amount:
        _check_one_row_each(table, lengths, bool(width))
    for row in np.flatnonzero((values > 0) & ((lengths < 0.5) | (lengths > _LONGEST))).tolist():
        raise table.error(row, "length", f"is out of range. It must be up to {LENGTHS[-1]} mm.")
    rows = np.flatnonzero((lengths > 0) & (lengths < 1000))
    unused = [name for name in ("count", "proportion") if name != amount]
    unused += [] if from_stox else ["resolution"]
    counted = amount != "proportion"
    return Found(table, rows, lengths[rows], values[rows], counted, not amount, width, unused)


def _across(table: Table, notes: list[str]) -> Found:
    """A row for each sample."""
    amounts = {}
    for name in filter(_CLASS.fullmatch, table.places):
        given, values = table.given(name), np.zeros(len(table))
        values[given] = table.where(given).numbers(name, 0, 1e15)
        if not _is_open(name) and 0.5 <= np.mean(_ends(name)) <= _LONGEST:
            amounts[name] = values
        elif values.any():
            raise InputError(
                f"{table.source} has no column of lengths, and its class {name!r} holds krill. "
                f"Classes must have two ends, and lie from 1 to {LENGTHS[-1]} mm."
            )
    if not amounts:
        raise InputError(f"{table.source} holds no krill: every count is 0.")
    counts = np.transpose(list(amounts.values()))
    unnamed = not table.rows[-1][0 if table.header[0] else 1]
    if len(counts) > 2 and unnamed and np.allclose(counts[-1], counts[:-1].sum(0), 1e-3, 0.01):
        notes.append(f"Line {table.lines[-1]} holds totals and was left out.")
        table, counts = table.where(np.arange(len(table)) < len(table) - 1), counts[:-1]
    middles = [np.mean(_ends(name)) for name in amounts]
    rows, lengths = np.meshgrid(np.arange(len(table)), middles, indexing="ij")
    width = _width(table, list(amounts)) if any(len(_ends(name)) == 2 for name in amounts) else 0.0
    return Found(table, rows.ravel(), lengths.ravel(), counts.ravel(), True, width=width)


def _keep(table: Table, keep: np.ndarray, what: str, notes: list[str]) -> Table:
    if not keep.any():
        raise InputError(f"{table.source} holds no krill. {what} are all that it has.")
    if not keep.all():
        notes.append(f"{what} were left out: {np.count_nonzero(~keep):,}.")
    return table.where(keep)


def _is_from_stox(table: Table) -> bool:
    """Whether the lengths have StoX's heading, and nothing says that they are in mm."""
    has_unit = table.units.get("length") or "unit" in table.places
    return key(table.heading("length")) in map(key, _STOX) and not has_unit


def _stox_classes(table: Table, notes: list[str]) -> tuple[np.ndarray, float]:
    """The middles of the classes and their width, in mm. StoX gives each one's start, in cm."""
    starts = table.numbers("length")
    if (long := 10 * starts > _LONGEST).any():
        problem = f"is over {LENGTHS[-1] / 10:g} cm, which is StoX's unit. Head the column "
        raise table.error(int(long.argmax()), "length", problem + "'length' if it is in mm.")
    widths = np.round(10 * table.numbers("resolution", 0, 10, missing_ok=True))
    widths = np.fmax(widths, 1)
    if (other := widths != widths[0]).any():
        raise table.error(int(other.argmax()), "resolution", "differs from the first. Use one.")
    notes.append(
        f"{table.heading('length')!r} was read as StoX writes it: in cm, at the start of each "
        f"class of {widths[0]:g} mm."
    )
    lengths = np.round(10 * starts, 6) + (widths[0] - 1) / 2
    return lengths, float(widths[0]) if widths[0] > 1 else 0.0


def _is_open(text: str) -> bool:
    parts = _CLASS.fullmatch(text)
    return bool(parts and (parts["open"] or parts["plus"]))


def _ends(text: str) -> list[float]:
    """A class's middle, or its two ends. R turns the heading 16-20 into X16.20."""
    numbers = re.findall(r"\d+(?:[.,]\d+)?", text)
    if text[0] == "X" and re.fullmatch(r"\d+\.\d\d", numbers[0]):
        numbers = numbers[0].split(".")
    return [float(number.replace(",", ".")) for number in numbers]


def _width(table: Table, classes: Sequence[str] | np.ndarray) -> float:
    """5 for 16-20 and 21-25, and also for 15-20 and 20-25."""
    ends = np.array(sorted((_ends(text)[0], _ends(text)[-1]) for text in set(classes)))
    spans = np.unique(ends[:, 1] - ends[:, 0])
    for width in (spans[0] + 1, spans[0]) if len(spans) == 1 and spans[0] > 0 else ():
        if not (np.diff(ends[:, 0]) % width).any():
            return float(width)
    raise InputError(
        f"{table.source} has classes of unequal width: {listed(dict.fromkeys(classes))}. Join "
        "them into classes of one width."
    )


def _in_classes(lengths: np.ndarray) -> bool:
    steps = np.diff(lengths)
    usual = np.median(steps) if len(steps) >= 5 else 0
    return bool(usual and np.mean(steps == usual) > 0.7)


def _is_sample_size(table: Table, lengths: np.ndarray) -> bool:
    """Whether a column such as `n` is the same for all a sample's classes, and so is no count."""
    counts = table.numbers("count", 0, 1e15)
    within = np.diff(lengths) > 0
    if not _in_classes(lengths) or within.sum() < 9 or np.diff(counts)[within].any():
        return False
    if "proportion" not in table and table.unused():
        raise InputError(
            f"{table.source}: column {table.heading('count')!r} is the same for every length, so "
            "it does not count each class's krill. Delete it, and head the right column 'count' or "
            f"'proportion'. The headings are: {listed(table.header)}."
        )
    return "proportion" in table


def _check_one_row_each(table: Table, lengths: np.ndarray, in_ranges: bool) -> None:
    """Classes beside counts under an unknown heading must not pass for one krill each."""
    others = [heading for heading in table.unused() if table.given(heading).any()]
    rising = len(lengths) > 1 and np.mean(np.diff(lengths) > 0) > 0.7
    hinted = any(set() < meanings.words(heading) <= _COUNT_WORDS | {"of"} for heading in others)
    if others and (_in_classes(lengths) or (rising and (hinted or in_ranges))):
        raise InputError(
            f"{table.source} lists length classes, but has no column of counts. Head it 'count' or "
            "'proportion', or add a 'count' of 1 if each row is one krill. Its headings are: "
            f"{listed(table.header)}."
        )


def check_parts(found: Found, same: Sequence[str], by: str | None, notes: list[str]) -> None:
    """Rows by stage, sex or layer are added up, so they must be amounts that do add up."""
    table = found.table
    if by and by not in table.places:
        table = replace(table, places={**table.places, by: table.header.index(table.heading(by))})
    if not found.singly:
        parts.check_subtotals(table, ["length", *same, by or ""])
    in_shares = not found.counted and not re.match(
        "density|weighted", key(table.heading("proportion" if "proportion" in table else "count"))
    )
    for heading, meaning, kinds in parts.named_parts(table):
        if meaning != parts.KIND_OF_KRILL:
            continue
        if any(map(parts.LARVAL.fullmatch, kinds)):
            raise meanings.unused_error(table, heading, meaning, "Leave out the rows of larvae")
        sums = pd.Series(found.values).groupby(table.keys(heading)[found.rows]).sum()
        if in_shares and len(kinds) > 1 and np.allclose(sums, sums.round().clip(1), 0.02):
            remedy = "Give counts, or each class's share of all the krill and not of its own kind"
            raise meanings.unused_error(table, heading, meaning, remedy)
        which = "of every kind were added up" if len(kinds) > 1 else "are all of one kind"
        notes.append(f"By column {heading!r}, the krill {which}.")


def _spacing(lengths: np.ndarray) -> float:
    """The classes' width. Under five distinct lengths may be evenly spaced by chance."""
    halves = np.unique(np.round(2 * lengths).astype(int))
    width = float(np.gcd.reduce(np.diff(halves))) / 2
    if width < 1:
        return width or 1.0
    return width if (len(halves) >= 5 and width <= _WIDEST_CLASS) or width % 1 else 1.0
