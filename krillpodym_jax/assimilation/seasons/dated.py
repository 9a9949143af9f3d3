"""The surveys of a fit of year classes: read, cut to its seasons, and made into terms."""

import numbers
from typing import Any

import numpy as np

from krillpodym_jax._errors import InputError
from krillpodym_jax.assimilation.seasons.terms import (
    Acoustics,
    Frequencies,
    MeanLengths,
    Nets,
    Term,
)
from krillpodym_jax.biology.year_classes import AXES
from krillpodym_jax.core.grid import Grid
from krillpodym_jax.surveys.comparison import acoustic_surveys
from krillpodym_jax.surveys.frequency_table import read_length_frequencies
from krillpodym_jax.surveys.hauls import Hauls
from krillpodym_jax.surveys.krillbase import read_hauls
from krillpodym_jax.surveys.length_frequencies import LengthFrequencies
from krillpodym_jax.surveys.length_hauls import LengthHauls, read_length_hauls

_TERMS: dict[str, Any] = {
    "length_frequencies": Frequencies,
    "acoustic": Acoustics,
    "hauls": Nets,
    "lengths": MeanLengths,
}
_FEWEST_SEASONS = 3


def check_seasons(seasons: Any, last_survey: Any, has_others: bool) -> None:
    """`has_others` is whether another option that needs the seasons was given."""
    if seasons is None:
        if has_others or last_survey is not None:
            raise InputError(
                "--length-frequencies, --last-survey and --free-growth are for a fit of year "
                "classes. Add its seasons, such as --seasons 1985-2020."
            )
        return
    earliest, latest = AXES["season"][2], AXES["season"][-3]
    is_pair = np.shape(seasons) == (2,) and all(isinstance(x, numbers.Real) for x in seasons)
    if not is_pair or not earliest <= seasons[0] < seasons[1] <= latest or np.mod(seasons, 1).any():
        raise InputError(
            f"Give the first season and a later one, from {earliest} to {latest}: "
            "--seasons 1985-2020, or seasons=(1985, 2020) in Python."
        )
    if last_survey is not None and last_survey not in range(int(seasons[0]), int(seasons[1]) + 1):
        raise InputError(
            f"--last-survey must be one of the seasons, {seasons[0]:g} to {seasons[1]:g}, not "
            f"{last_survey!r}."
        )


def read_dated(
    hauls: Any, acoustic: Any, strata: Any, lengths: Any, frequencies: Any, everywhere: bool
) -> dict[str, Any]:
    """Each kind of survey by its argument's name, or None."""
    if has_areas := not isinstance(frequencies, LengthFrequencies | None):
        frequencies = read_length_frequencies(frequencies, strata)
    return {
        "length_frequencies": frequencies,
        "acoustic": acoustic_surveys(acoustic, strata, has_areas, everywhere=everywhere),
        "hauls": hauls if isinstance(hauls, Hauls | None) else read_hauls(hauls),
        "lengths": lengths
        if isinstance(lengths, LengthHauls | None)
        else read_length_hauls(lengths),
    }


def between(survey: Any, first: float, last: float) -> Any:
    """The part of any kind of survey that was made in these seasons, or None if there is none."""
    if survey is None:
        return None
    season = _seasons(survey)
    keep = (first <= season) & (season <= last)
    return survey.where(keep, f"season not from {first:g} to {last:g}") if keep.any() else None


def _seasons(survey: Any) -> np.ndarray:
    rows = getattr(survey, "samples", getattr(survey, "estimates", survey))
    return np.asarray(rows.season, float)


def latest_season(surveys: dict[str, Any], first: int, last: int) -> int:
    seasons = {int(x) for survey in surveys.values() for x in _seasons(survey) if x <= last}
    if len(seasons) < _FEWEST_SEASONS:
        raise InputError(
            f"Year classes need surveys in {_FEWEST_SEASONS} or more of the seasons {first} to "
            f"{last}, and these have {len(seasons)}. Widen --seasons, or add surveys such as "
            "--length-frequencies."
        )
    return max(seasons)


def terms_of(
    surveys: dict[str, Any], grid: Grid, max_distance: float, last_survey: int, ahead: range
) -> tuple[list[Term], list[str]]:
    terms, notes = [], []
    if {"length_frequencies", "lengths"} <= surveys.keys():
        surveys = surveys | {
            "lengths": surveys["length_frequencies"].apart_from(surveys["lengths"])
        }
    for name, survey in surveys.items():
        kind = _TERMS[name]
        term = between(survey, 0, last_survey) and kind(
            survey, grid, max_distance, last_survey, ahead
        )
        if term and term.count:
            terms.append(term)
        else:
            notes.append(
                f"The {kind.name} tell nothing of year classes: up to {last_survey}, they have no "
                "place of their own with two seasons."
            )
    if not terms:
        raise InputError(f"{' '.join(notes)} Add --length-frequencies, or leave out --seasons.")
    return terms, notes
