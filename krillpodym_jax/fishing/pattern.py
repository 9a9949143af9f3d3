"""The rows of a catch table that a scenario takes, and their shares of the model's steps."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import shapely
from jaxtyping import Float

from krillpodym_jax._errors import InputError
from krillpodym_jax.core.clock import STEPS_PER_YEAR, date_text
from krillpodym_jax.regions.areas import region_shape
from krillpodym_jax.regions.named import region_at

# Two outlines of one boundary never quite agree. Less of an overlap than this share is none.
LEAST_OVERLAP = 0.01
MOST_ENTRIES = 100_000_000  # steps × positions in the busiest step, or grounds × cells
_A_DAY, _A_MONTH = np.timedelta64(1, "D"), np.timedelta64(1, "M")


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
        if overlap > LEAST_OVERLAP * min(shape.area, area.area):
            kept |= ((table.region == region) & table.latitude.isna()).to_numpy()
            if overlap < (1 - LEAST_OVERLAP) * shape.area:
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


def summed_over_years(table: pd.DataFrame) -> pd.DataFrame:
    """A catch that repeats, with one row for each place and time of year."""
    keys = ["region", "latitude", "longitude", "month", "day"]
    return table.groupby(keys, dropna=False).tonnes.sum().reset_index().assign(year=np.nan)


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


def spans(catch: pd.DataFrame) -> tuple[Float[np.ndarray, " row"], Float[np.ndarray, " row"]]:
    """When each row's day, month or year begins and ends, in absolute steps."""
    year = catch.year.fillna(1).to_numpy(int)
    new_year = (year - 1970).astype("datetime64[Y]")
    days = ((new_year + 12 * _A_MONTH).astype("datetime64[D]") - new_year).astype(float)
    first, last = ((year + (x - new_year).astype(float) / days) for x in _dates(catch))
    return np.round(first * STEPS_PER_YEAR, 8), np.round(last * STEPS_PER_YEAR, 8)


def by_day(catch: pd.DataFrame) -> pd.DataFrame:
    """The same catch, with a row for each day."""
    start, end = _dates(catch)
    counts = (end - start).astype(int)
    row, later = _repeated(counts)
    date = start[row] + later * _A_DAY
    months = date.astype("datetime64[M]")
    year, month = np.divmod(months.astype(int), 12)
    return catch.iloc[row].assign(
        year=year + 1970,
        month=month + 1,
        day=(date - months).astype(int) + 1,
        tonnes=(catch.tonnes.to_numpy() / counts)[row],
    )


def by_step(catch: pd.DataFrame) -> pd.DataFrame:
    """The same catch, with a row for each absolute `step` that a row overlaps."""
    start, end = spans(catch)
    first = np.floor(start).astype(int)
    row, later = _repeated(np.ceil(end).astype(int) - first)
    step = first[row] + later
    overlap = np.minimum(end[row], step + 1) - np.maximum(start[row], step)
    tonnes = catch.tonnes.to_numpy()[row] * (overlap / (end - start)[row])
    return catch.iloc[row].assign(step=step, tonnes=tonnes).reset_index(drop=True)


def check_size(entries: int) -> None:
    if entries > MOST_ENTRIES:
        raise InputError(
            f"The catch needs a table of {entries:,} entries on this grid, and the limit is "
            f"{MOST_ENTRIES:,}. Use fewer years or regions, or sum the positions by region."
        )


def _dates(catch: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Each row's first day, and the day after its last."""
    new_year = (catch.year.fillna(1).to_numpy(int) - 1970).astype("datetime64[Y]")
    month = new_year + (catch.month.fillna(1).to_numpy(int) - 1) * _A_MONTH
    start = month.astype("datetime64[D]") + (catch.day.fillna(1).to_numpy(int) - 1) * _A_DAY
    months = np.where(catch.month.isna(), 12, 1) * _A_MONTH
    return start, np.where(catch.day.notna(), start + _A_DAY, month + months)


def _repeated(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's number, `counts` times, and beside it 0, 1, 2 and so on."""
    check_size(10 * int(counts.sum()))  # a row has about ten columns
    row = np.repeat(np.arange(len(counts)), counts)
    return row, np.arange(len(row)) - (np.cumsum(counts) - counts)[row]
