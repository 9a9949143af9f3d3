"""The rows of a catch table that a scenario takes: its years, its area and its total."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import shapely

from krillpodym_jax._errors import InputError
from krillpodym_jax.core.clock import STEPS_PER_YEAR, date_text
from krillpodym_jax.fishing.timing import spans
from krillpodym_jax.regions.areas import region_shape
from krillpodym_jax.regions.named import region_at

# Two outlines of one boundary never quite agree. Less of an overlap than this share is none.
_LEAST_OVERLAP = 0.01


def of_years(table: pd.DataFrame, first: int, last: int, notes: list[str]) -> pd.DataFrame:
    """The mean of these calendar years' catches, as the catch of one year."""
    chosen, named = table.year.between(first, last), " to ".join(map(str, sorted({first, last})))
    if table.year.isna().all():
        raise InputError(
            f"The table has no krill catch in {named}. It has no years: leave that out."
        )
    if not chosen.any() or first < table.year.min() or last > table.year.max():
        fault = "does not cover" if chosen.any() else "has no krill catch in"
        raise InputError(f"The table {fault} {named}. Its years are {_years(table)}.")
    if last > first:
        notes.append(f"The catch has the places and months of {named}, as a mean of those years.")
    return table[chosen].assign(tonnes=table.tonnes[chosen] / (last - first + 1))


def repeats_yearly(
    table: pd.DataFrame, fished: range, is_dated_forcing: bool, notes: list[str]
) -> bool:
    """Whether a table of no chosen year is taken every year, or once and on its own dates."""
    if table.year.isna().any():
        return True
    start, end = spans(table)
    if (during := (start < fished.stop) & (end > fished.start)).any():
        if outside := table.tonnes[~during].sum():
            notes.append(f"{outside:,.0f} t of the table lie outside the run's fished years.")
        return False
    if is_dated_forcing or not is_one_year(table):
        raise InputError(
            f"The catch is of {_years(table)}, and the run is fished from "
            f"{date_text(fished.start)} to {date_text(fished.stop)}. Choose a year to take every "
            "year with --catch-year, or give the run the catch's dates with --start."
        )
    return True


def of_its_one_year(table: pd.DataFrame) -> pd.DataFrame:
    """A table that is to spread a total, with no years chosen."""
    if not is_one_year(table):
        years = f"{table.year.min():.0f}-{table.year.max():.0f}"
        raise InputError(
            "A total is spread as the catch was in one year or a span of years. Choose them "
            f"from the table's, as in --catch-years {years}."
        )
    return table


def is_one_year(table: pd.DataFrame) -> bool:
    start, end = spans(table)
    return bool(end.max() - start.min() <= STEPS_PER_YEAR + 0.2)


def within(
    table: pd.DataFrame,
    area: shapely.Geometry,
    name: str,
    shapes: Mapping[str, shapely.Geometry],
    notes: list[str],
) -> pd.DataFrame:
    """The rows whose position is in an area, or whose region overlaps it."""
    kept = region_at(table.latitude, table.longitude, {name: area}) != ""
    for region in table.region[table.latitude.isna()].unique():
        shape = region_shape(region, shapes)
        overlap = shape.intersection(area).area
        if overlap > _LEAST_OVERLAP * min(shape.area, area.area):
            kept |= ((table.region == region) & table.latitude.isna()).to_numpy()
            if overlap < (1 - _LEAST_OVERLAP) * shape.area:
                notes.append(f"All of the catch of {region} is taken in its part of {name}.")
    if not table.tonnes[kept].any():
        raise InputError(
            f"The table has no catch in {name} in those years. Choose others, or leave out --catch "
            "to spread a total over that area by biomass."
        )
    if left_out := table.tonnes[~kept].sum():
        share = 100 * left_out / table.tonnes.sum()
        notes.append(f"The table's catch outside {name}, {share:.3g}% of it, is left out.")
    return table[kept]


def with_total(table: pd.DataFrame, tonnes: float) -> pd.DataFrame:
    if not table.tonnes.any():
        raise InputError("The table's catches are all 0, so they cannot share out a total.")
    return table.assign(tonnes=table.tonnes * (tonnes / table.tonnes.sum()))


def whole_year_in(region: str) -> pd.DataFrame:
    """A table of one row: a tonne a year, with no season."""
    unsaid = dict.fromkeys(("latitude", "longitude", "year", "month", "day"), np.nan)
    return pd.DataFrame([{"region": region, **unsaid, "tonnes": 1.0}])


def spread_by_biomass(tonnes: Mapping[str, float], total: float) -> str:
    """A warning about the catch that was given for whole areas."""
    return (
        f"The catch given for {', '.join(tonnes)} is spread over all of that sea by selectable "
        f"biomass, so much of it may be taken where nobody fishes. It is "
        f"{100 * sum(tonnes.values()) / total:.3g}% of the run's. To spread a total as the fishery "
        "was, give it with --catch-total, and CCAMLR's Catch.csv with --catch and --catch-years."
    )


def _years(table: pd.DataFrame) -> str:
    return f"{table.year.min():.0f} to {table.year.max():.0f}"
