"""The mean length of the krill in net hauls: KRILLBASE's table of them, or a user's own."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import pandas as pd
import shapely
from jaxtyping import Float

from krillpodym_jax._errors import InputError
from krillpodym_jax._files import PathLike
from krillpodym_jax.core.clock import DAYS_PER_YEAR
from krillpodym_jax.surveys.hauls import Records, chosen, season_of
from krillpodym_jax.tables import meanings, parts
from krillpodym_jax.tables.columns import month_numbers
from krillpodym_jax.tables.reader import LATITUDE, LONGITUDE, MILLIMETRES, Column, Table, read_table

MAX_MESH = 6.0  # mm; a coarser trawl loses the small krill that research nets keep
HALF_WEIGHT = 5  # krill measured
_CLASSES = 4  # rows at one place and day
_ONE_HAUL = ("latitude", "longitude", "date", "year", "month", "day")
_MEASURED = ("total krill in sample", "measured", "n measured", "sample size", "n", "count")
_COLUMNS = {
    "latitude": Column(LATITUDE.spellings, (*LATITUDE.units, "dec degrees")),
    "longitude": Column(LONGITUDE.spellings, (*LONGITUDE.units, "dec degrees")),
    "length": Column(["mean length"], MILLIMETRES),
    "number measured": Column(_MEASURED),
    **{name: Column(required=False) for name in ("year", "month", "day")},
    "date": meanings.DATE,
    "mesh": Column(["net mesh"], MILLIMETRES, required=False),
    "tow": Column(["trajectory code", "haul type", "tow type"], required=False),
    "species": meanings.SPECIES,
    "unit": meanings.UNIT,
}


@dataclass(frozen=True, eq=False, repr=False)
class LengthHauls(Records):
    """The hauls of measured krill that were kept from a file, and an account of the rest.

    Attributes:
        day: Days since the start of 1 January, in a year of 365.
        season: The year in which the season from October to September ends.
        length: The mean, in mm.
        measured: How many krill that is the mean of.
        dropped: How many records were left out, by the first reason that applied.
    """

    latitude: Float[np.ndarray, " haul"]
    longitude: Float[np.ndarray, " haul"]
    day: Float[np.ndarray, " haul"]
    season: Float[np.ndarray, " haul"]
    length: Float[np.ndarray, " haul"]
    measured: Float[np.ndarray, " haul"]
    source: str = ""
    dropped: Mapping[str, int] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @property
    def weight(self) -> Float[np.ndarray, " haul"]:
        """n/(n + 5) for n measured. It levels off because the krill of one swarm are alike."""
        return self.measured / (self.measured + HALF_WEIGHT)


def read_length_hauls(
    path: PathLike,
    *,
    seasons: tuple[float, float] | None = None,
    regions: str | Sequence[PathLike] = (),
    date_order: Literal["dmy", "mdy"] | None = None,
    sheet: str | None = None,
) -> LengthHauls:
    """Hauls' mean lengths, less those aimed at swarms, those of coarse trawls, and repeats.

    Args:
        path: KRILLBASE's table of length-frequency hauls, or one with `latitude`, `longitude`,
            `mean length` (mm), `number measured`, and either `date` or `year`, `month` and
            perhaps `day`. A CSV file or workbook.
        seasons: The first and last season to keep; 2008 is October 2007 to September 2008.
        regions: CCAMLR areas, subareas or divisions, or files of polygons, to keep hauls from.
        date_order: For dates such as 01/02/2008.
        sheet: The sheet to read, in a workbook that has several such tables.
    """
    table = read_table(path, _COLUMNS, sheet)
    # KRILLBASE has both, and the two-digit years of its dates span 1926 to 2015.
    in_parts = "year" in table and "month" in table and ("day" in table or "date" not in table)
    if not in_parts and "date" not in table:
        raise table.lacks(
            "does not say when its hauls were made. Add the column 'date', or 'year' and 'month'."
        )
    notes, records = list(table.notes), len(table)
    table = meanings.krill_only(table, notes)
    meanings.check_units(table, "length")
    meanings.check_positions(table)
    meanings.check_quantity(table, "length", "total length")
    parts.check_wholes(table, _ONE_HAUL, "haul")
    dropped = {"another species": records - len(table)}
    for reason, names in {
        "no mean length": ["length"],
        "no number measured": ["number measured"],
        "no position": ["latitude"],
        "no date": ["year", "month"] if in_parts else ["date"],
    }.items():
        given = np.all([table.given(name) for name in names], axis=0)
        if "latitude" in names:
            given &= table.text("longitude") != ""  # where -99 is a real value
        dropped[reason], table = int(np.count_nonzero(~given)), table.where(given)
    measured = table.numbers("number measured", 0, 1e9, whole=True)
    dropped["none measured"], table = int(np.sum(measured == 0)), table.where(measured > 0)
    dates = pd.DatetimeIndex(
        dates_from_parts(table) if in_parts else table.dates("date", date_order)
    )
    hauls = LengthHauls(
        latitude=table.latitudes("latitude"),
        longitude=table.longitudes("longitude"),
        day=np.asarray((dates.day_of_year - 0.5) * DAYS_PER_YEAR / (365 + dates.is_leap_year)),
        season=season_of(dates),
        length=table.numbers("length", 8, 80),
        measured=measured[measured > 0],
        source=table.source,
        dropped={reason: count for reason, count in dropped.items() if count},
        notes=(*notes, *_assumptions(table, in_parts)),
    )
    _check_means(table, hauls)
    aimed = np.array([tow.startswith(("target", "aimed")) for tow in table.keys("tow")], bool)
    coarse = table.numbers("mesh", 0, 1000, missing_ok=True) > MAX_MESH
    hauls = hauls.where(~aimed, "aimed at a swarm")
    hauls = hauls.where(~coarse[~aimed], f"mesh over {MAX_MESH:g} mm")
    again = hauls.to_dataframe().duplicated().to_numpy()
    hauls = hauls.where(~again, "the place, day, length and number of an earlier row")
    points = shapely.points(hauls.longitude, hauls.latitude)
    hauls = chosen(hauls, hauls.season, np.asarray(points), seasons, regions)
    if not len(hauls):
        raise InputError(f"No haul in {path} can be used ({hauls.reasons()}). Add others.")
    return hauls


def dates_from_parts(table: Table) -> np.ndarray:
    years = table.numbers("year", 1800, 2200, whole=True).astype(int)
    count = (years - 1970) * 12 + month_numbers(table, "month").astype(int) - 1
    months = count.astype("datetime64[M]")
    day = np.nan_to_num(table.numbers("day", 1, 31, whole=True, missing_ok=True), nan=15)
    dates = months + (day - 1).astype(int).astype("timedelta64[D]")
    if (wrong := dates.astype("datetime64[M]") != months).any():
        raise table.error(int(wrong.argmax()), "day", "is past the end of its month. Correct it.")
    return dates


def _assumptions(table: Table, in_parts: bool) -> list[str]:
    count = int(np.sum(table.text("day") == "")) if in_parts else 0
    days = [f"Hauls with no day are put on the 15th: {count:,}."] if count else []
    return [*days, table.account(["date"] if in_parts else ["year", "month", "day"])]


def _check_means(table: Table, hauls: LengthHauls) -> None:
    """A row for each class of length would pass for many hauls."""
    heading, places = table.heading("length"), ["latitude", "longitude", "day", "season"]
    rows = hauls.to_dataframe().groupby(places).length.transform("size")
    haul = parts.wholes(table, _ONE_HAUL, by_haul=True)
    in_classes = 0 < len(set(haul)) <= len(haul) / 2 and not (2 * hauls.length % 1).any()
    if not re.search("(?i)mean|av", heading) and (in_classes or rows.median() >= _CLASSES):
        raise InputError(
            f"{table.source} has several rows for each place and day, so {heading!r} seems to be a "
            "class of length. Give one row for each haul, and head its column 'mean length'."
        )
