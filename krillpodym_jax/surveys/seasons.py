"""Which of a run's maps a survey meets: those of its own season, or else the last year's."""

import json
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike
from scipy import sparse

from krillpodym_jax._errors import InputError
from krillpodym_jax.core.clock import DAYS_PER_YEAR, STEPS_PER_YEAR, date_text
from krillpodym_jax.run.files.netcdf import steps_of
from krillpodym_jax.run.report.figures import date_label, last_year
from krillpodym_jax.surveys.sampling import Sampling

# What a survey met, and why. All but the first met the last year.
OWN, OUTSIDE, UNMAPPED = TIMINGS = "own_season", "outside_the_run", "not_mapped"

_NEAR = 4  # weeks to the nearest map
_NEAR_NEW_YEAR = 15  # days; maps of every fourth step always have one so near
_FIRST_CALENDAR_YEAR = 1800  # a repeated year is counted from 1
_LIFE = 6  # years for which a run still holds krill that it began with

# From one or several times of a run to a list of fields, each as ([time,] cell).
_ReadMaps = Callable[[xr.Dataset], list[np.ndarray]]


@dataclass(frozen=True, eq=False)
class RunSeasons:
    """A run's place in time, in absolute steps.

    Attributes:
        mapped: The steps of its maps.
        first: The step at which its own years begin, after any spin-up.
        settled: The step from which it no longer depends much on how it began.
    """

    run: xr.Dataset
    mapped: Int[np.ndarray, " map"]
    first: int
    settled: int

    @classmethod
    def of(cls, run: xr.Dataset) -> "RunSeasons":
        start = steps_of(run.get("step_time", run.time).values[:1])[0] - 1
        options = json.loads(run.attrs.get("forcing", "{}")).get("options", {})
        first = start + options.get("spin_up_years", 0) * STEPS_PER_YEAR
        settled = 0 if "equilibrium_residual" in run else start + _LIFE * STEPS_PER_YEAR
        return cls(run, np.array(steps_of(run.time.values)), first, settled)

    @property
    def is_dated(self) -> bool:
        return int(self.mapped[-1]) >= _FIRST_CALENDAR_YEAR * STEPS_PER_YEAR

    def last_new_year(self) -> int:
        """The map nearest the last 1 January that the run has a map near."""
        times = self.run.time.values
        day = np.array([time.dayofyr - 1 for time in times])
        away = np.minimum(day, DAYS_PER_YEAR - day)
        near = np.flatnonzero(away <= _NEAR_NEW_YEAR)
        if not near.size:
            raise InputError(
                f"The hauls are standardised to 1 January, and this run, which ends on "
                f"{date_label(times[-1])}, has no map within {_NEAR_NEW_YEAR} days of "
                "that date. Run it for whole years."
            )
        near = near[[(times[near[-1]] - times[i]).days <= 2 * _NEAR_NEW_YEAR + 1 for i in near]]
        return int(near[away[near].argmin()])

    def new_years(
        self, season: Float[np.ndarray, " haul"]
    ) -> tuple[Int[np.ndarray, " haul"], np.ndarray]:
        """The map that each net haul meets, and its timing. Season 2008 has 1 January 2008."""
        steps = np.nan_to_num(season).astype(int) * STEPS_PER_YEAR
        nearest, away = self._nearest(steps)
        is_mapped = away <= _NEAR_NEW_YEAR * STEPS_PER_YEAR / DAYS_PER_YEAR
        # The state at the very start is never mapped.
        timing = _timing(self._holds(steps) & (steps > self.first), is_mapped)
        return np.where(timing == OWN, nearest, self.last_new_year()), timing

    def sample(
        self, sampling: Sampling, season: ArrayLike, last_month: ArrayLike, read: _ReadMaps
    ) -> tuple[Float[np.ndarray, "field observation"], np.ndarray]:
        """What each observation finds, linear between maps, and its timing."""
        count, month = len(sampling.weeks), np.asarray(last_month)
        year = np.asarray(season).astype(int) - (month >= 10)
        # Its weeks are the 52 that end just after its last month.
        end = year * STEPS_PER_YEAR + month * STEPS_PER_YEAR // 12 + 2
        row, week = np.nonzero(sampling.weeks)
        steps = end[row] - (end[row] - week - 1) % STEPS_PER_YEAR

        def throughout(holds: np.ndarray) -> np.ndarray:
            return np.bincount(row, ~holds, count) == 0

        is_mapped = self._nearest(steps)[1] <= _NEAR
        timing = _timing(throughout(self._holds(steps)), throughout(is_mapped))
        is_own = timing == OWN
        in_last_year = sampling._replace(weeks=sampling.weeks * ~is_own[:, None])
        maps = last_year(self.run)
        found = np.array([_on_maps(in_last_year, maps)(x) for x in read(maps)])

        place = np.interp(steps, self.mapped, np.arange(len(self.mapped)))
        share, later = sampling.weeks[row, week] * is_own[row], place % 1
        entries = np.r_[share * (1 - later), share * later]
        columns = np.r_[np.floor(place), np.ceil(place)].astype(int)
        in_time = sparse.csc_array((entries, (np.r_[row, row], columns)), (count, len(self.mapped)))
        for index in np.unique(columns[entries > 0]):  # one at a time, as there may be thousands
            for total, cells in zip(found, read(self.run.isel(time=index)), strict=True):
                there = np.bincount(sampling.row, sampling.weight * cells[sampling.cell], count)
                total += in_time[:, [index]].toarray()[:, 0] * there
        return found, timing

    def account(self, surveys: Mapping[str, pd.DataFrame]) -> list[str]:
        """Which year each kind of survey met. Each has the columns `season` and `timing`."""
        if not self.is_dated:
            counts = ", ".join(f"{kind}: {len(rows):,}" for kind, rows in surveys.items())
            return [f"The run has no calendar years, so every survey met its last year ({counts})."]
        lines = []
        for kind, rows in surveys.items():
            own, outside, unmapped = (int((rows.timing == name).sum()) for name in TIMINGS)
            parts = [f"{kind.capitalize()}: {own:,} met the run in their own season"]
            parts += [f"{outside:,} met its last year, as it lacks theirs"] if outside else []
            parts += [f"{unmapped:,} met its last year, as theirs has no maps"] if unmapped else []
            lines.append("; ".join(parts) + ".")
        rows = pd.concat([rows[["season", "timing"]] for rows in surveys.values()])
        if (rows.timing == UNMAPPED).any():
            years = math.ceil((self.mapped[-1] - self.first) / STEPS_PER_YEAR)
            lines.append(
                f"The run's {len(self.mapped):,} maps begin on {date_text(int(self.mapped[0]))}. "
                f"For each survey to meet its own season, run it again with --map-years {years}, "
                f"and --map-every {_NEAR} or less (map_years and map_every in Python)."
            )
        if early := (rows.season[rows.timing == OWN] * STEPS_PER_YEAR < self.settled).sum():
            lines.append(
                f"{early:,} met the run's first {_LIFE} years, which still depend on how it began. "
                "Run it with --equilibrium or --spin-up-years."
            )
        return lines

    def _holds(self, steps: Int[np.ndarray, " step"]) -> Bool[np.ndarray, " step"]:
        return self.is_dated & (self.first <= steps) & (steps <= self.mapped[-1])

    def _nearest(self, steps: Int[np.ndarray, " step"]) -> tuple[np.ndarray, np.ndarray]:
        """The nearest map to each step, and the steps to it."""
        nearest = np.interp(steps, self.mapped, np.arange(len(self.mapped))).round().astype(int)
        return nearest, np.abs(self.mapped[nearest] - steps)


def _timing(is_run: np.ndarray, is_mapped: np.ndarray) -> np.ndarray:
    return np.where(is_run, np.where(is_mapped, OWN, UNMAPPED), OUTSIDE)


def _on_maps(sampling: Sampling, year: xr.Dataset) -> Sampling:
    """The same sampling of a year's maps in place of its weeks, linear between them."""
    weeks, mapped = np.arange(STEPS_PER_YEAR), np.array(steps_of(year.time.values)) - 1
    away = (weeks[:, None] - mapped) % STEPS_PER_YEAR
    far = np.minimum(away, STEPS_PER_YEAR - away).min(axis=1) > _NEAR
    if (missed := far & sampling.weeks.any(axis=0)).any():
        date = date_text(int(missed.argmax()) + 1).partition(" of ")[0]
        raise InputError(
            f"Surveys were made near {date}, and this run's last year has no map within {_NEAR} "
            f"weeks of that. Run a whole year or more, with --map-every {2 * _NEAR} or less "
            "(map_every in Python)."
        )
    shares = [np.interp(weeks, mapped, one, period=STEPS_PER_YEAR) for one in np.eye(len(mapped))]
    return sampling._replace(weeks=sampling.weeks @ np.transpose(shares))
