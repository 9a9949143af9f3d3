"""Model time. A year is 52 equal steps in any calendar, and step n begins at year n / 52."""

import datetime

STEPS_PER_YEAR = 52
DAYS_PER_YEAR = 365
DAYS_PER_STEP = DAYS_PER_YEAR / STEPS_PER_YEAR
SECONDS_PER_STEP = DAYS_PER_STEP * 86_400.0


def date_text(step: int) -> str:
    """The day on which an absolute step begins, such as '15 January of year 3'."""
    year, week = divmod(step, STEPS_PER_YEAR)
    day = datetime.date(2001, 1, 1) + datetime.timedelta(days=int(week * DAYS_PER_STEP))
    return f"{day.day} {day:%B} of year {year}"


def season_share(step: int, first_day: float, last_day: float) -> float:
    """The share of a step that lies in a yearly season, which may span the new year.

    The season runs from the start of `first_day` to the end of `last_day`; 1 January is day 1.
    """
    start = (first_day - 1) * STEPS_PER_YEAR / DAYS_PER_YEAR
    end = last_day * STEPS_PER_YEAR / DAYS_PER_YEAR
    spans = [(start, end)] if start < end else [(0.0, end), (start, float(STEPS_PER_YEAR))]
    week = step % STEPS_PER_YEAR
    return float(sum(max(0.0, min(week + 1, high) - max(week, low)) for low, high in spans))
