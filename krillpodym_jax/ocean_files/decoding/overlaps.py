"""Files that hold the same time, whose records would be blended if they were merged by date."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from krillpodym_jax.forcing.timing import STEP
from krillpodym_jax.ocean_files.decoding.calendars import Stamps, timeline, to_months, to_years

_MOST_SHARED = 0.6  # of a span; a guess at where a stamp lies in its mean can be half a span out
_SHORTEST_RUN = 6  # records; shorter ones are those of a file in no order
_MINUTE = 1 / (365 * 1440)  # in years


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
