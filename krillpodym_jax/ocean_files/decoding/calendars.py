"""Files' times, in any calendar: the span of each record, and where two files hold the same."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool, Float, Int

from krillpodym_jax._errors import InputError
from krillpodym_jax.forcing.timing import STEP, Timeline

_EPOCH = "days since 2000-01-01"
_CALENDARS = {
    "standard": "standard", "gregorian": "standard", "proleptic_gregorian": "proleptic_gregorian",
    "noleap": "noleap", "no_leap": "noleap", "365_day": "noleap", "365": "noleap",
    "360_day": "360_day", "360": "360_day", "all_leap": "all_leap", "366_day": "all_leap",
    "julian": "julian",
}  # fmt: skip
_SINCE = re.compile(r"\s*([a-z_]+?)s?\s+since\s+(\d{1,4})(?:-(\d+))?(?:-(\d+))?(.*)", re.I)
_YEAR_DAYS = {"noleap": 365, "360_day": 360, "all_leap": 366, "julian": 365.25}
_SECONDS = {
    "week": 604_800, "day": 86_400, "d": 86_400, "hour": 3600, "hr": 3600, "h": 3600, "minute": 60,
    "min": 60, "second": 1, "sec": 1, "s": 1, "millisecond": 1e-3, "microsecond": 1e-6,
    "nanosecond": 1e-9,
}  # fmt: skip
_FIRST_REAL_YEAR = 100  # climatologies are stamped with year 0 or 1
_MOST_SHARED = 0.6  # of a span; a guess at where a stamp lies in its mean can be half a span out
_SHORTEST_RUN = 6  # records; shorter ones are those of a file in no order
_MINUTE = 1 / (365 * 1440)  # in years

Days = Float[np.ndarray, "..."]


@dataclass(frozen=True, eq=False)
class Stamps:
    """Times and their bounds, in days since 2000 of their own calendar."""

    days: Float[np.ndarray, " record"]
    calendar: str
    bounds: Float[np.ndarray, "record 2"] | None = None
    climatology: bool = False


def read_stamps(dataset: xr.Dataset, name: str) -> Stamps:
    """The times of a coordinate, whether xarray has decoded them or not."""
    time = dataset[name]
    values = np.atleast_1d(time.values)
    about = time.encoding | time.attrs
    if values.dtype.kind in "iuf" and not _SINCE.match(str(about.get("units", ""))):
        return _undated(name, values)
    days, calendar = _to_days(values, about)
    year = float(to_years(days[0], calendar))
    climatology = "climatology" in about or year < _FIRST_REAL_YEAR
    for bounds_name in (about.get("bounds"), f"{name}_bnds", f"{name}_bounds"):
        if bounds_name in dataset.variables and dataset[bounds_name].size == 2 * len(days):
            given = dataset[bounds_name].transpose(*time.dims, ...)
            bounds = np.sort(_to_days(given.values, about | given.attrs)[0].reshape(-1, 2))
            lengths = np.diff(bounds).ravel()
            # Each month of a climatology is bounded by its first and last year.
            climatology |= len(days) > 1 and bool(lengths.min() > 367 + np.ptp(days))
            around = (bounds[:, 0] - 1 <= days) & (days <= bounds[:, 1] + 1) & (lengths > 0)
            if around.all() and not climatology:
                return Stamps(days, calendar, bounds)
    return Stamps(days, calendar, climatology=climatology)


def coverage_stamps(about: Mapping[Any, Any]) -> Stamps | None:
    """The one time of a file that is dated by its attributes alone, as NASA's level 3 is."""
    try:
        first, last = (
            pd.to_datetime(str(about[f"time_coverage_{end}"]), utc=True).tz_localize(None)
            for end in ("start", "end")
        )
        # The stamps are those of the first and last overpass, some hours from midnight.
        start, end = first.round("D"), last.round("D")
        if last == last.normalize() and (last == first or last.is_month_end):
            end += pd.Timedelta(days=1)  # a bare date names the last day
        if end <= start:
            start, end = first.floor("D"), first.floor("D") + pd.Timedelta(days=1)
        years = end.year - start.year - (end.day_of_year <= start.day_of_year)
    except (KeyError, ValueError, OverflowError, AttributeError):
        return None
    if years > 0 and (days := (end - pd.DateOffset(years=years) - start).days) < 100:
        # One month or season, averaged over many years.
        begins = _from_months(np.array([12.0 + start.month - 1]), "noleap")[0] + start.day - 1
        bounds = np.array([[begins, begins + days]])
        return Stamps(bounds.mean(axis=1), "noleap", bounds, climatology=True)
    if str(about.get("temporal_range", "")).lower() == "month":  # even if days at its ends are lost
        month = (start + (end - start) / 2).to_period("M")
        start, end = month.start_time, (month + 1).start_time
    bounds = _to_days(np.array([[start.to_datetime64(), end.to_datetime64()]]), {})[0]
    return Stamps(bounds.mean(axis=1), "standard", bounds)


def _written_out(name: str, values: Float[np.ndarray, " record"]) -> Stamps | None:
    """Times that are numbers such as 20100315.5, 201003 or 2010, or the number of a month."""
    whole, rest = np.divmod(values.astype(float), 1)
    if ((whole > 1500_00_00) & (whole < 2500_00_00)).all():
        dates = [f"{n // 10_000}-{n // 100 % 100:02}-{n % 100:02}" for n in whole.astype(int)]
        return Stamps(_to_days(np.array(dates), {})[0] + rest, "standard")
    if rest.any():
        return None
    year, month = np.divmod(whole, 100)
    if ((year > 1500) & (year < 2500) & (month >= 1) & (month <= 12)).all():
        first, length = 12 * year + month - 1, 1
    elif ((whole > 1500) & (whole < 2500)).all():
        first, length = 12 * whole, 12
    elif name.lower() == "month" and ((whole >= 1) & (whole <= 12)).all():
        first, length = whole - 1, 1
    else:
        return None
    bounds = _from_months(np.stack([first, first + length], axis=1), "noleap")
    return Stamps(bounds.mean(axis=1), "noleap", bounds, climatology=bool(first.max() < 12))


def _undated(name: str, values: Float[np.ndarray, " record"]) -> Stamps:
    count = len(values)
    if written := _written_out(name, values):
        return written
    if 1500 < values.min() <= values.max() < 2500 and (values % 1).any():  # decimal years
        return Stamps((values.astype(float) - 2000) * 365, "noleap")
    if count not in (1, 12, 52, 53, 365, 366) or not (np.diff(values) == 1).all():
        raise InputError(
            f"its coordinate {name!r} has no dates. Give it units such as 'days since 2010-01-01'"
        )
    edges = _from_months(np.arange(13), "noleap")
    if count != 12:
        edges = np.linspace(edges[0], edges[-1], count + 1)
    bounds = np.stack([edges[:-1], edges[1:]], axis=1)
    return Stamps(bounds.mean(axis=1), "noleap", bounds, climatology=True)


def _to_days(values: np.ndarray, about: dict[Any, Any]) -> tuple[Days, str]:
    try:
        if values.dtype.kind in "MUS":
            since = values.astype("datetime64[s]") - np.datetime64("2000-01-01")
            days, calendar = since / np.timedelta64(1, "D"), "standard"
        elif values.dtype.kind == "O":
            calendar = _CALENDARS[getattr(values.flat[0], "calendar", "") or "standard"]
            days = np.asarray(cftime.date2num(values, _EPOCH, calendar), float)
        else:
            days, calendar = _decode(values.astype(float), about)
    except (ValueError, KeyError, TypeError, AttributeError, OverflowError):
        raise InputError(
            f"its times cannot be read (units {about.get('units')!r}, calendar "
            f"{about.get('calendar')!r}). Give them CF units such as 'days since 2010-01-01'"
        ) from None
    if not (np.abs(days) < 4e6).all():
        raise InputError("its time coordinate has missing or impossible values. Drop those times")
    return np.round(days * 1440) / 1440, calendar


def _decode(values: Days, about: dict[Any, Any]) -> tuple[Days, str]:
    calendar = _CALENDARS[str(about.get("calendar", "standard")).strip().lower()]
    unit, year, month, day, clock = _SINCE.findall(str(about["units"]))[0]
    unit, year, month, day = unit.lower(), int(year), int(month or 1), int(day or 1)
    if year == 0 and calendar in ("standard", "julian"):  # which have no year 0
        calendar = "proleptic_gregorian"
    if unit in ("month", "year", "common_year"):  # calendar months, whatever UDUNITS says
        months = 12 * year + month - 1 + values * (1 if unit == "month" else 12)
        if not (np.abs(months) < 2e5).all():
            raise ValueError(months)
        return _from_months(months, calendar) + day - 1, calendar
    zero = cftime.num2date(0, f"days since {year:04}-{month:02}-{day:02}{clock}", calendar)
    return cftime.date2num(zero, _EPOCH, calendar) + values * (_SECONDS[unit] / 86_400), calendar


def _month_table(years: Sequence[float], calendar: str) -> tuple[Days, Days]:
    """Months counted from year 0, and the days on which they begin, around a span of years."""
    first, last = int(min(years)) - 1, int(max(years)) + 2
    if calendar in ("standard", "julian"):
        first = max(first, 1)
    months = np.arange(12 * first, 12 * last + 1)
    starts = [cftime.datetime(m // 12, m % 12 + 1, 1, calendar=calendar) for m in months.tolist()]
    return months, np.asarray(cftime.date2num(starts, _EPOCH, calendar), float)


def _table_for_days(days: Days, calendar: str) -> tuple[Days, Days]:
    years = 2000 + np.array([np.min(days), np.max(days)]) / _YEAR_DAYS.get(calendar, 365.2425)
    return _month_table(years.tolist(), calendar)


def _from_months(months: Days, calendar: str) -> Days:
    return np.interp(months, *_month_table([months.min() / 12, months.max() / 12], calendar))


def to_months(days: Days, calendar: str) -> Days:
    months, starts = _table_for_days(days, calendar)
    return np.interp(days, starts, months)


def to_years(days: Days, calendar: str) -> Days:
    months, starts = _table_for_days(days, calendar)
    return np.interp(days, starts[::12], months[::12] / 12)


def date_of(years: float, calendar: str = "noleap") -> str:
    """The date of a time in years, such as 2010-07-02."""
    months, starts = _month_table([years], calendar)
    day = np.interp(years, months[::12] / 12, starts[::12])
    return str(cftime.num2date(day + 1e-3, _EPOCH, calendar).strftime("%Y-%m-%d"))


def timeline(stamps: Stamps, stamp: str | None = None) -> Timeline:
    """The spans of ascending records: their bounds, or else what their spacing implies."""
    days, calendar = stamps.days, stamps.calendar
    if stamps.bounds is not None and stamp is None:
        return Timeline(*to_years(stamps.bounds.T, calendar))
    if len(days) == 1:
        return Timeline(*to_years(np.stack([days, days + 1]), calendar))
    spacing = np.diff(days)
    usual = float(np.sort(spacing)[(len(spacing) - 1) // 2])
    months = to_months(days, calendar)
    month = np.floor(months + 1e-6 if stamp != "end" else months - 1e-3)
    if 27.9 < usual < 31.6 and (np.diff(month) > 0).all():  # each stands for its calendar month
        return Timeline(*to_years(_from_months(np.stack([month, month + 1]), calendar), calendar))
    if 359 < usual < 367 and (np.diff(month // 12) > 0).all():  # or for its calendar year
        return Timeline(month // 12, month // 12 + 1)
    even = np.abs(spacing - usual) < 0.15 * usual
    if even.mean() < 0.6 or (len(days) == 2 and usual > 31):
        edges = np.r_[days[0], (days[1:] + days[:-1]) / 2, days[-1]]  # snapshots
        starts, ends, middles = to_years(np.stack([edges[:-1], edges[1:], days]), calendar)
        return Timeline(starts, ends, middles=middles)
    if stamp is None:
        daily_at_midnight = usual <= 1 and days[0] % 1 == 0
        from_first_of_month = abs(months[0] - round(months[0])) < 1e-4
        stamp = "start" if daily_at_midnight or from_first_of_month else "middle"
    starts = days - usual * {"start": 0, "middle": 0.5, "end": 1}[stamp]
    ends = np.r_[np.where(spacing < 1.5 * usual, starts[1:], starts[:-1] + usual), 0]
    ends[-1] = starts[-1] + usual
    return Timeline(*to_years(np.stack([starts, ends]), calendar))


def first_overlap(files: Sequence[Stamps], stamp: str | None) -> tuple[int, int, float] | None:
    """Two of the files that overlap, and the time in years at which they begin to."""
    runs = [(number, run) for number, file in enumerate(files) for run in _runs(file)]
    found = _first_overlap([run for _, run in runs], stamp) if len(runs) > 1 else None
    return found and (runs[found[0]][0], runs[found[1]][0], found[2])


def _runs(file: Stamps) -> list[Stamps]:
    """The files that this one was put together from, where its time steps back between them."""
    pieces = np.split(np.arange(len(file.days)), np.flatnonzero(np.diff(file.days) < 0) + 1)
    if min(map(len, pieces)) < _SHORTEST_RUN:
        return [file]
    return [
        Stamps(file.days[piece], file.calendar, None if file.bounds is None else file.bounds[piece])
        for piece in pieces
    ]


def _first_overlap(files: Sequence[Stamps], stamp: str | None) -> tuple[int, int, float] | None:
    owner = np.repeat(np.arange(len(files)), [len(each.days) for each in files])
    days = np.concatenate([np.sort(each.days) for each in files])
    # A file may hold every January, and its records do not then stand for whole years.
    by_season = len(files) >= 4 and np.median(np.diff(np.sort(days))) < 100
    spans = [_spans(each, stamp, bool(by_season)) for each in files]
    starts, ends = np.concatenate(spans, axis=1)
    bounded = np.array([each.bounds is not None for each in files])[owner]
    order = np.lexsort((ends, starts))
    starts, ends, owner, bounded = starts[order], ends[order], owner[order], bounded[order]
    if bounded.all() and _are_running_means(starts, ends, owner):
        return None
    # For each record, the first that reaches it, and the first that begins after it.
    firsts = np.asarray(np.searchsorted(np.maximum.accumulate(ends), starts, side="right"))
    lasts = np.asarray(np.searchsorted(starts, ends - _MINUTE))
    for record in np.flatnonzero((ends > starts) & (lasts - firsts > 1)).tolist():
        near = np.arange(firsts[record], lasts[record])
        near = near[(owner[near] != owner[record]) & (ends[near] > starts[record] + _MINUTE)]
        shared = np.minimum(ends[near], ends[record]) - np.maximum(starts[near], starts[record])
        surely = bounded[record] & bounded[near] & (shared > STEP)
        most = shared.sum() > _MOST_SHARED * (ends[record] - starts[record])
        if most or surely.any() or (starts[near] == ends[near]).any():
            other = near[shared.argmax()]
            return int(owner[record]), int(owner[other]), max(starts[record], starts[other])
    if bounded.all():
        return None
    order = np.argsort(days, kind="stable")
    days, owner = days[order], np.sort(owner)[order]
    twice = _in_one_period(days, files[0].calendar, stamp) & (np.diff(owner) != 0)
    for index in np.flatnonzero(twice):
        return int(owner[index]), int(owner[index + 1]), to_years(days, files[0].calendar)[index]
    return None


def _spans(file: Stamps, stamp: str | None, by_season: bool) -> Float[np.ndarray, "2 record"]:
    """Each record's start and end in years, which are the same where only its stamp is known."""
    if file.bounds is not None:
        return to_years(file.bounds.T, file.calendar)
    days = np.unique(file.days)
    if len(days) == len(file.days) > 2 and not (by_season and np.diff(days).min() > 350):
        implied = timeline(Stamps(days, file.calendar), stamp)
        if implied.middles is None:
            return np.stack([implied.starts, implied.ends])
    return np.tile(to_years(np.sort(file.days), file.calendar), (2, 1))


def _are_running_means(
    starts: Float[np.ndarray, " record"],
    ends: Float[np.ndarray, " record"],
    owner: Int[np.ndarray, " record"],
) -> bool:
    """Whether means overlap by design, as daily drifts over two days do, file after file."""
    steps = np.diff(starts)
    usual = np.median(steps)
    even = np.isclose(steps, usual, rtol=0.11).mean() > 0.8 and steps.min() > 0.8 * usual > 0
    in_turn = np.count_nonzero(np.diff(owner)) == owner.max()
    return bool(even and in_turn and np.mean(ends[:-1] > starts[1:] + usual / 2) > 0.8)


def _in_one_period(
    days: Float[np.ndarray, " record"], calendar: str, stamp: str | None
) -> Bool[np.ndarray, " pair"]:
    """Which neighbours share a day, month or year, where that is what most records stand for."""
    spacing = np.diff(days)
    usual = np.quantile(spacing, 0.75, method="higher")
    days = days + (-1e-3 if stamp == "end" else 1e-4)
    months = np.floor(to_months(days, calendar))
    for low, high, periods in (
        (0.99, 1.01, days // 1),
        (27.9, 31.6, months),
        (359, 367, months // 12),
    ):
        if low < usual < high:
            return (np.diff(periods) == 0) & (spacing < low)
    return np.zeros(len(spacing), bool)
