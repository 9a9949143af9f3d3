"""A part of every year, as a user types it: dec-mar, 12-3, jan or 15nov-28feb."""

import datetime
import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from krillpodym_jax._errors import InputError
from krillpodym_jax.core.clock import DAYS_BEFORE, DAYS_PER_YEAR, STEPS_PER_YEAR
from krillpodym_jax.tables.values import MONTHS

_NEW_YEAR = datetime.date(2001, 1, 1)  # of a year with no leap day, like the model's


class Season(NamedTuple):
    """Its first and last days, counted from 0. It may span the new year."""

    first: int
    last: int

    @classmethod
    def read(cls, text: str, what: str, prefix: str = "") -> "Season":
        """`what` the season is, and the `prefix` typed before it, are for the refusal."""
        ends = re.split(r"\s*[-–]\s*|\s+to\s+", text.strip().lower())
        first, last = _days(ends[0]), _days(ends[-1])
        if len(ends) > 2 or not first or not last:
            raise InputError(
                f"Cannot read {text!r} as {what}. Write its first and last months or days, such "
                f"as {prefix}dec-mar or {prefix}15nov-28feb."
            )
        return cls(int(first[0]), int(last[-1]))

    def __str__(self) -> str:
        first, last = (_NEW_YEAR + datetime.timedelta(days=day) for day in self)
        return f"{first.day} {first:%B} to {last.day} {last:%B}"

    def days(self) -> Bool[np.ndarray, " day"]:
        since = (np.arange(DAYS_PER_YEAR) - self.first) % DAYS_PER_YEAR
        return since <= (self.last - self.first) % DAYS_PER_YEAR

    def weeks(self) -> Float[np.ndarray, " week"]:
        """The share of each week of the year that lies in it."""
        return np.repeat(self.days(), STEPS_PER_YEAR).reshape(STEPS_PER_YEAR, -1).mean(axis=1)


def _days(text: str) -> range | None:
    """The days of a month, by number or name, or the one day of `15 nov`."""
    found = re.fullmatch(r"(\d\d?)?\s*([a-z]{3,})|(0?[1-9]|1[0-2])", text)
    if not found:
        return None
    named = (n for n, name in enumerate(MONTHS, 1) if name.startswith(found[2]))
    month = int(found[3]) if found[3] else next(named, 0)
    days = range(DAYS_BEFORE[month - 1], DAYS_BEFORE[month]) if month else range(0)
    if not found[1]:
        return days
    day = 28 if (month, int(found[1])) == (2, 29) else int(found[1])
    return days[day - 1 : day] if day else None


WHOLE_YEAR = Season(0, DAYS_PER_YEAR - 1)
# As CCAMLR's overlap analysis has them.
HALF_YEARS = {"summer": Season.read("oct-mar", ""), "winter": Season.read("apr-sep", "")}
