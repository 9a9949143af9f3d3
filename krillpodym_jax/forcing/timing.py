"""From records at any spacing to means over the model's steps. Time is counted in years."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from jaxtyping import Float

from krillpodym_jax.core.clock import DAYS_BEFORE, DAYS_PER_YEAR, STEPS_PER_YEAR

STEP = 1 / STEPS_PER_YEAR
MONTH_EDGES = DAYS_BEFORE / DAYS_PER_YEAR

_LONGEST_AVERAGED = 1.2 * STEP  # so that 8-day composites are averaged too
_LONGEST_BRIDGED = 0.5 * STEP  # a shorter hole leaves every step half of its data


@dataclass(frozen=True, eq=False)
class Timeline:
    """The span of each record, ascending, in years: 2010.5 is half-way through 2010.

    `middles` are the times to interpolate between, where they are not those of the spans.
    """

    starts: Float[np.ndarray, " record"]
    ends: Float[np.ndarray, " record"]
    repeats: bool = False
    middles: Float[np.ndarray, " record"] | None = None

    @classmethod
    def monthly(cls) -> Self:
        """Twelve monthly means that repeat."""
        return cls(MONTH_EDGES[:-1], MONTH_EDGES[1:], repeats=True)

    @classmethod
    def constant(cls) -> Self:
        """One record that holds for ever."""
        return cls(np.zeros(1), np.ones(1), repeats=True)

    def __len__(self) -> int:
        return len(self.starts)

    def repeating(self) -> Self:
        return replace(self, repeats=True)

    @property
    def first_step(self) -> int:
        """The first step that is at least half covered."""
        return round(float(self.starts[0]) * STEPS_PER_YEAR)

    @property
    def end_step(self) -> int:
        return round(float(self.ends[-1]) * STEPS_PER_YEAR)

    @property
    def fits_a_year(self) -> bool:
        """Whether all the records are of different times of year."""
        middles = self._middles
        span = self.ends[-1] - self.starts[0]
        return bool(middles[-1] - middles[0] < 0.999 or span < 1 + 1.5 * STEP)

    @property
    def fills_a_year(self) -> bool:
        if self.middles is not None:  # snapshots: the turn of the year is one more interval
            whole = 1 - np.ptp(self.middles) < 1.5 * np.diff(self.middles).max()
        else:
            whole = self.ends[-1] - self.starts[0] > 1 - STEP
        return self.fits_a_year and bool(whole)

    @cached_property
    def averaged(self) -> bool:
        """Whether records are short enough to average over a step. Others are interpolated."""
        return bool(np.median(self.ends - self.starts) <= _LONGEST_AVERAGED)

    def gaps(self) -> list[tuple[float, float]]:
        """The holes between records that are too long to pass over."""
        holes = np.flatnonzero(self.starts[1:] - self.ends[:-1] > _LONGEST_BRIDGED)
        return [(float(self.ends[i]), float(self.starts[i + 1])) for i in holes]

    @property
    def _middles(self) -> Float[np.ndarray, " record"]:
        return (self.starts + self.ends) / 2 if self.middles is None else self.middles

    @cached_property
    def _spans(self) -> Float[np.ndarray, "3 span"]:
        spans = np.stack([self.starts, self.ends, self._middles])
        if not self.repeats:
            return spans
        spans = spans - np.floor(spans[0, 0])
        return np.concatenate([spans + year for year in (-2, -1, 0, 1)], axis=1)

    def weights(self, step: int) -> list[tuple[int, float]]:
        """The records that make up a step, and their shares. The end records hold beyond them."""
        if len(self) == 1:
            return [(0, 1.0)]
        start = (step % STEPS_PER_YEAR if self.repeats else step) * STEP
        starts, ends, middles = self._spans
        if self.averaged:
            shares = (np.minimum(ends, start + STEP) - np.maximum(starts, start)) / STEP
            used = np.flatnonzero(shares > 1e-3)  # less is the rounding of a time stamp
            if len(used):
                total = shares[used].sum()
                return [(int(i) % len(self), float(shares[i] / total)) for i in used]
        centres = np.maximum.accumulate(middles)
        place = float(np.interp(start + STEP / 2, centres, np.arange(len(centres))))
        before, share = int(place), place % 1
        pairs = [(before, 1 - share), (before + 1, share)]
        return [(i % len(self), weight) for i, weight in pairs if weight > 0]
