"""Measured lengths by month, or by any other group."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from krillpodym_jax._errors import InputError
from krillpodym_jax._files import PathLike
from krillpodym_jax.lengths.year_classes import checked_month
from krillpodym_jax.tables import meanings
from krillpodym_jax.tables.columns import month_numbers
from krillpodym_jax.tables.lengths import LENGTHS, check_parts, find_lengths
from krillpodym_jax.tables.reader import Column, Table

_COLUMNS = {
    "month": Column(required=False),
    "date": Column(["sample date", *meanings.DATES], required=False),
}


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
    found, notes = find_lengths(path, _COLUMNS, sheet)
    table, lengths, values, width = found.table, found.lengths, found.values, found.width
    groups, when = (table.text(by), by) if by else _months(table, month, date_order, notes)
    check_parts(found, ["month", "date"], by, notes)
    counts = pd.Series(values).groupby([groups[found.rows], lengths]).sum().unstack(fill_value=0)
    counts = counts[counts.sum(axis=1) > 0].rename_axis(index=by or "month", columns="length_mm")
    # Classes that the table leaves out between its ends were empty.
    middles = np.arange(lengths.min(), lengths.max() + width / 2, width)
    middles = middles[(middles >= 0.5) & (middles < LENGTHS[-1] + 0.5)]
    counts = counts.reindex(columns=pd.Index(middles, name="length_mm"), fill_value=0).astype(float)
    also = [table.heading(when)] if when else []
    notes.append(table.account({"month", "date", *found.unused}, also))
    return LengthSample(counts, width, found.counted and not (values % 1).any(), tuple(notes))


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
