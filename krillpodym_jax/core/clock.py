"""Model time. A year is 52 equal steps in any calendar, and step n begins at year n / 52."""

import datetime
import re
from typing import Any

import numpy as np

from krillpodym_jax._errors import InputError

STEPS_PER_YEAR = 52
DAYS_PER_YEAR = 365
DAYS_PER_STEP = DAYS_PER_YEAR / STEPS_PER_YEAR
SECONDS_PER_STEP = DAYS_PER_STEP * 86_400.0
MONTH_DAYS = (31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31)
DAYS_BEFORE = np.cumsum([0, *MONTH_DAYS])  # each month, and the next year
FIRST_WEEK_OF_SEASON = 39  # a season runs from October to September


def date_text(step: int) -> str:
    """The day on which an absolute step begins, such as '15 January of year 3'."""
    year, week = divmod(step, STEPS_PER_YEAR)
    day = datetime.date(2001, 1, 1) + datetime.timedelta(days=int(week * DAYS_PER_STEP))
    return f"{day.day} {day:%B} of year {year}"


def year_span(years: Any) -> tuple[int, int]:
    """The first and last of 2020, "2015-2024", (2015, 2024) or range(2015, 2025)."""
    ends = [years[0], years[-1]] if isinstance(years, range) and years else years
    text = "-".join(map(str, ends)) if isinstance(ends, list | tuple) else str(ends)
    found = re.fullmatch(r"\s*(\d{1,4})(?:\s*(?:-|–|:|to)\s*(\d{1,4}))?\s*", text)
    if not found or not 0 < int(found[1]) <= int(found[2] or found[1]):
        raise InputError(
            f"Cannot read {years!r:.60} as years. Write the first and last in full: 2015-2024."
        )
    return int(found[1]), int(found[2] or found[1])


def whole_years(steps: range) -> range:
    """The calendar years that lie within some steps."""
    return range(-(-steps.start // STEPS_PER_YEAR), steps.stop // STEPS_PER_YEAR)


def season_share(step: int, first_day: float, last_day: float) -> float:
    """The share of a step that lies in a yearly season, which may span the new year.

    The season runs from the start of `first_day` to the end of `last_day`; 1 January is day 1.
    """
    start = (first_day - 1) * STEPS_PER_YEAR / DAYS_PER_YEAR
    end = last_day * STEPS_PER_YEAR / DAYS_PER_YEAR
    spans = [(start, end)] if start < end else [(0.0, end), (start, float(STEPS_PER_YEAR))]
    week = step % STEPS_PER_YEAR
    return float(sum(max(0.0, min(week + 1, high) - max(week, low)) for low, high in spans))
