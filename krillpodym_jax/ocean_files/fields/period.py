"""Which steps a set of series covers, and which of the series repeat."""

import datetime
import re
from collections.abc import Collection
from typing import Any

from krillpodym_jax._errors import InputError
from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.forcing.timing import MONTH_EDGES, Timeline
from krillpodym_jax.forcing.variables import TIMELESS
from krillpodym_jax.ocean_files.decoding.calendars import date_of
from krillpodym_jax.ocean_files.decoding.series import Series

Period = tuple[int, int]  # the first step, and the one after the last


def period_text(period: Period) -> str:
    first, end = (step / STEPS_PER_YEAR for step in period)
    return f"{date_of(first)} to {date_of(end - 1e-3)}"


def step_of(date: Any, option: str) -> int:
    """The step at the start of a year, month or day; at its end if `option` is "end"."""
    text = date.isoformat()[:10] if isinstance(date, datetime.date) else str(date).strip()
    found = re.fullmatch(r"(\d{1,4})(?:-(\d\d?)(?:-(\d\d?))?)?", text)
    year, month, day = (int(part or 0) for part in found.groups()) if found else (0, 99, 0)
    if month > 12 or day > 31:
        raise InputError(f"`{option}` must be like 2010, 2010-03 or 2010-03-15, not {text!r}.")
    begins = MONTH_EDGES[max(month - 1, 0)] + max(day - 1, 0) / 365
    ends = begins + 1 / 365 if day else MONTH_EDGES[month or 12]
    return round(float(year + (ends if option == "end" else begins)) * STEPS_PER_YEAR)


def dated_timeline(series: Series) -> Timeline | None:
    """The series' timeline if its records belong to particular years."""
    undated = len(series) == 1 or series.climatology or series.spec.repeat
    return None if undated else series.timeline


def choose_period(
    series: Collection[Series], start: int | None = None, end: int | None = None
) -> Period | None:
    """From `start` to `end`, or else all that any dated series covers. None if they all repeat."""
    dated = [timeline for each in series if (timeline := dated_timeline(each))]
    if start is None and end is None and all(timeline.fills_a_year for timeline in dated):
        return None
    if not dated:
        if start is None or end is None:
            raise InputError("No field is dated, so give both `start` and `end`, or neither.")
    else:
        start = min(timeline.first_step for timeline in dated) if start is None else start
        end = max(timeline.end_step for timeline in dated) if end is None else end
    if end <= start:
        covered = "; ".join(f"{each.where} covers {each.period}" for each in series)
        raise InputError(f"The period holds no whole step of a week: {covered}.")
    return start, end


def timeline_for(
    series: Series, period: Period | None, *, part_year_repeats: bool = False
) -> Timeline:
    """How to read a series over a period, which it must cover."""
    timeline = series.timeline
    if timeline is None or len(series) == 1:
        return Timeline.constant()
    repeats = period is None or dated_timeline(series) is None
    for first, last in timeline.gaps():
        if repeats or (
            period and period[0] < last * STEPS_PER_YEAR and first * STEPS_PER_YEAR < period[1]
        ):
            shorter = ", or build a period without them with --start and --end"
            raise InputError(
                f"{series.where} has no data from {series.date(first)} to "
                f"{series.date(last - 1e-3)}. Add the missing times"
                f"{shorter * (dated_timeline(series) is not None)}."
            )
    if repeats:
        if not (timeline.fills_a_year or (part_year_repeats and timeline.fits_a_year)):
            raise InputError(
                f"{series.where} covers {series.period}, and only one whole year can repeat. "
                "Give it one year of data."
            )
        return timeline.repeating()
    if period and (timeline.first_step > period[0] or timeline.end_step < period[1]):
        repeat = (
            f", or repeat it with --repeat {series.name} (`repeat` in a recipe)"
            if timeline.fills_a_year
            else ""
        )
        raise InputError(
            f"{series.where} covers {series.period}, but {period_text(period)} is needed. "
            f"Add the missing times, or shorten the period with --start and --end{repeat}."
        )
    return timeline


def time_note(series: Series, period: Period | None) -> str:
    """How the series is used in time, where that is not simply by its dates."""
    if series.name in TIMELESS:
        return ""
    if len(series) == 1:
        held = "it has no time" if series.timeline is None else f"it has one time, {series.period}"
        return f"{held}, and is held constant"
    if series.climatology:
        return "a climatology, repeated every year"
    return f"{series.period} repeats" if period is None or series.spec.repeat else ""
