"""A run's real years: which they are, the two periods that it compares, and a map of each."""

from typing import Any

import numpy as np

from krillpodym_jax._errors import InputError
from krillpodym_jax.core.clock import STEPS_PER_YEAR, whole_years, year_span
from krillpodym_jax.forcing.source import Forcing

MAP_WEEKS = range(1, STEPS_PER_YEAR, 4)  # those whose maps make a year's mean
_FIRST_REAL_YEAR = 1000  # a repeating forcing counts its years from 1, unless `start` names one
_LONGEST_PERIOD = 20  # years, by default
_SUM = "maps of "  # before the year, in the name of the sum of its maps


def dated_steps(forcing: Forcing, steps: range) -> range:
    """Those of a run that have real dates, and are past any spin-up."""
    if forcing.end_step is None and steps.start < _FIRST_REAL_YEAR * STEPS_PER_YEAR:
        return range(0)
    spin_up = forcing.origin.get("options", {}).get("spin_up_years", 0) * STEPS_PER_YEAR
    return range(max(steps.start, forcing.first_step + spin_up), steps.stop) if spin_up else steps


def two_periods(years: range, chosen: str | None, baseline: str | None) -> tuple[range, range]:
    """Those chosen; or else the first and last years, with the baseline first if it is apart."""

    def period(text: str) -> range:
        first, last = year_span(text)
        return range(first, last + 1)

    def is_within(part: range, whole: range) -> bool:
        return part[0] in whole and part[-1] in whole

    if chosen is None:
        length = min(len(years) // 2, _LONGEST_PERIOD)
        if baseline and is_within(period(baseline), years[:-length]):
            return period(baseline), years[-length:]
        return years[:length], years[-length:]
    if len(years) < 2:
        raise InputError(
            "--periods has no effect: the run has under two whole calendar years. Give it those "
            "with --start YYYY-MM-DD and --years."
        )
    periods = list(dict.fromkeys(map(period, chosen.split(","))))
    if len(periods) != 2 or not all(is_within(each, years) for each in periods):
        raise InputError(
            f"--periods must be two spans of the run's whole years, {span_text(years)}, such as "
            f"{','.join(map(span_text, two_periods(years, None, None)))}; not {chosen!r:.60}."
        )
    return periods[0], periods[1]


def span_text(years: range) -> str:
    return f"{years[0]}-{years[-1]}" if len(years) > 1 else str(years[0])


def map_row(step: int, cells: np.ndarray) -> dict[str, np.ndarray]:
    """One of a year's maps, for a ledger to add up. Its last element counts them."""
    return {f"{_SUM}{step // STEPS_PER_YEAR}": np.append(cells, np.float32(1))}


def is_map_sum(name: str) -> bool:
    return name.startswith(_SUM)


def with_yearly_maps(series: dict[str, Any], forcing: Forcing, steps: range) -> dict[str, Any]:
    """A finished run's series, with each whole year's mean map in place of the sums.

    A year has none if an earlier release stepped any of it.
    """
    values = {name: x for name, x in series.items() if not is_map_sum(name)}
    if len(years := whole_years(dated_steps(forcing, steps))) < 2:
        return values
    means = np.full((len(years), forcing.grid.n_cells), np.nan, np.float32)
    for mean, year in zip(means, years, strict=True):
        if (total := series.get(f"{_SUM}{year}", [0]))[-1] == len(MAP_WEEKS):
            mean[:] = total[:-1] / total[-1]
    maps = forcing.grid.to_map(means)
    return values | {"year": np.array(years, np.int32), "yearly_postlarval_biomass": maps}
