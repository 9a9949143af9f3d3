"""Tables of measured lengths, from a net or a predator's diet."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from krillpodym_jax._errors import InputError
from krillpodym_jax._files import PathLike
from krillpodym_jax.lengths import layouts
from krillpodym_jax.lengths.year_classes import LENGTHS, checked_month
from krillpodym_jax.tables import meanings, parts
from krillpodym_jax.tables.months import month_numbers
from krillpodym_jax.tables.reader import Table, key

_WIDEST_CLASS = 5  # mm


@dataclass(frozen=True, eq=False)
class LengthSample:
    """Krill by length class.

    Attributes:
        counts: A row for each month or group, and a column for each class's middle in mm.
        width: Of the classes, in mm.
        counted: Whether these are numbers of krill measured, rather than proportions or densities.
    """

    counts: pd.DataFrame
    width: float
    counted: bool
    notes: tuple[str, ...] = ()


def read_lengths(
    path: PathLike,
    *,
    month: int | None = None,
    by: str | None = None,
    date_order: str | None = None,
    sheet: str | None = None,
) -> LengthSample:
    """Read a row for each krill, for each length class, or for each sample with lengths across.

    Args:
        month: When all were sampled, if the table has no month or date. By default January.
        by: The heading of a column to group by, in place of the month.
        date_order: "dmy" or "mdy", for dates such as 01/02/2008.
    """
    table = layouts.read_layout(path, sheet)
    notes = list(table.notes)
    # In a table of diets, the species may be the predator's.
    of_krill = "length" in table.places and "krill" in table.heading("length").lower()
    if of_krill and "species" in table.places and not meanings.is_krill(table, "species").any():
        table = replace(table, places={n: at for n, at in table.places.items() if n != "species"})
    else:
        table = meanings.krill_only(table, notes)
    found = (layouts.down if "length" in table.places else layouts.across)(table, notes)
    table, lengths, values = found.table, found.lengths, found.values
    # Single krill go to the nearest mm, and so do lengths that are not in classes.
    if not found.width and (found.singly or (2 * lengths % 1).any() or _spacing(lengths) < 1):
        lengths = np.floor(lengths + 0.5)

    groups, when = (table.text(by), by) if by else _months(table, month, date_order, notes)
    _check_parts(found, by, notes)
    counts = pd.Series(values).groupby([groups[found.rows], lengths]).sum().unstack(fill_value=0)
    counts = counts[counts.sum(axis=1) > 0].rename_axis(index=by or "month", columns="length_mm")
    if counts.empty:
        raise InputError(f"{table.source} holds no krill: every count is 0.")
    if counts.loc[:, counts.any()].columns.max() < 8:
        raise InputError(f"{table.source} has no length over 8. Convert the lengths to mm.")
    width = found.width or _spacing(lengths)
    # Classes that the table leaves out between its ends were empty.
    middles = np.arange(lengths.min(), lengths.max() + width / 2, width)
    middles = middles[(middles >= 0.5) & (middles < LENGTHS[-1] + 0.5)]
    counts = counts.reindex(columns=pd.Index(middles, name="length_mm"), fill_value=0).astype(float)
    also = [table.heading(when)] if when else []
    notes.append(table.account({"month", "date", *found.unused}, also))
    return LengthSample(counts, width, found.counted and not (values % 1).any(), tuple(notes))


def _check_parts(found: layouts.Found, by: str | None, notes: list[str]) -> None:
    """Rows by stage, sex or layer are added up, so they must be amounts that do add up."""
    table = found.table
    if by and by not in table.places:
        table = replace(table, places={**table.places, by: table.header.index(table.heading(by))})
    if not found.singly:
        parts.check_subtotals(table, ["length", "month", "date", by or ""])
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


def _months(
    table: Table, month: int | None, order: str | None, notes: list[str]
) -> tuple[np.ndarray, str]:
    """Each row's month, and the column that gave it."""
    names = [name for name in ("date", "month") if name in table]
    if names and month is not None:
        raise InputError(f"{table.source} has its own months. Leave out the month, or that column.")
    if not names and month is None:
        names = [heading for heading in table.unused() if "date" in meanings.words(heading)]
        if len(names) != 1:
            remedy = "Give the time in a column 'month' or 'date', or for all with --month"
            remedy += " (month in Python)"
            meanings.check_times(table, month=remedy)
            notes.append("The table has no month or date, so it is taken as January's.")
            names = []
    if not names:
        return np.full(len(table), checked_month(1 if month is None else month)), ""
    if "month" in table and not any(re.search(r"\d{4}", cell) for cell in table.text("month")):
        return month_numbers(table, "month"), "month"
    dates = table.dates(names[0], order, months_too=True, any_century=True)  # type: ignore[arg-type]
    return dates.astype("M8[M]").astype(int) % 12 + 1, names[0]
