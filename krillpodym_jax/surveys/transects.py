"""Acoustic transects: a table of intervals, gathered into one estimate for each survey of a place.

Neighbouring intervals are alike, so nothing here depends on how finely a track was cut.
"""

from typing import Literal

import numpy as np
import pandas as pd
import shapely
from jaxtyping import Float

from krillpodym_jax._errors import InputError
from krillpodym_jax._files import PathLike
from krillpodym_jax.surveys.acoustic import MAX_ESTIMATES, PLACE_FLOOR, AcousticSurveys, area_km2
from krillpodym_jax.surveys.hauls import place_name, season_of
from krillpodym_jax.surveys.length_hauls import dates_from_parts
from krillpodym_jax.tables import meanings, parts
from krillpodym_jax.tables.reader import LATITUDE, LONGITUDE, Column, Table, key, read_table

GRAMS = ("g m-2", "g per m2", "grams m-2", "gram meter-2", "grams per square meter", "t km-2")
DENSITIES = ("density estimate", "density", "biomass density", "krill density")

_PLACE = np.array([2.0, 1.0])  # degrees of longitude and latitude; about 110 km each way at 60°S
_STRETCHES = 4  # each way in a place, where no transects are named
_MARGIN = 0.1  # of a place's size, round the track
_GAP = pd.Timedelta(days=30)  # a ship that is back after this long makes another survey
_LEAST_CV = 0.2
_GUESS_CV, _GUESS_WEIGHT = 1.0, 2  # of one stretch, and how many stretches that guess counts as
_TARGET_STRENGTHS = ("asam", "sdwba", "greene")  # a density's heading, best first
_LENGTHS = ("m", "metres", "meters", "km", "nmi", "nm")  # any will do, for a weight
_COLUMNS = {
    "latitude": Column((*LATITUDE.spellings, "Lat_M"), LATITUDE.units),  # as Echoview has it
    "longitude": Column((*LONGITUDE.spellings, "Lon_M"), LONGITUDE.units),
    "density": Column((*DENSITIES, "areal density", *_TARGET_STRENGTHS[:2]), GRAMS),
    "date": Column((*meanings.DATES, "Date_M"), required=False),
    **{name: Column(required=False) for name in ("year", "month", "day")},
    "cruise": Column(["cruise", "survey", "voyage"], required=False),
    "transect": Column(["transect", "transect id", "transect number"], required=False),
    "distance": Column(["interval length", "distance"], _LENGTHS, required=False),
    "species": meanings.SPECIES,
    "unit": meanings.UNIT,
}


def read_transects(
    path: PathLike, date_order: Literal["dmy", "mdy"] | None, sheet: str | None
) -> AcousticSurveys:
    """Each survey's mean in each place, whose stratum is a polygon about all its tracks."""
    table = read_table(path, _COLUMNS, sheet)
    notes = list(table.notes)
    intervals = _intervals(table, date_order, notes)
    surveys = intervals.groupby("survey")
    if surveys.ngroups > MAX_ESTIMATES:
        raise InputError(
            f"{table.source} makes {surveys.ngroups:,} surveys of a place, and the limit is "
            f"{MAX_ESTIMATES:,}. Keep fewer cruises."
        )
    strata = {str(name): _about(track) for name, track in intervals.groupby("stratum")}
    estimates = surveys.agg(
        line=("line", "min"),
        stratum=("stratum", "first"),
        season=("season", "first"),
        months=("month", lambda months: tuple(dict.fromkeys(months))),
        n=("line", "size"),
        latitude=("latitude", "mean"),
        longitude=("longitude", "mean"),
        west=("longitude", "min"),
        south=("latitude", "min"),
        east=("longitude", "max"),
        north=("latitude", "max"),
    )
    estimates["density"], estimates["cv"] = _means(intervals)
    estimates["area"] = estimates.stratum.map({n: area_km2(s) for n, s in strata.items()})
    estimates = estimates.sort_values("line", ignore_index=True)
    notes.append(
        f"Intervals: {len(intervals):,}, in {len(strata):,} of the places of 1° by 2°. An estimate "
        "is one survey's mean in one place. Its CV is from the scatter between "
        f"{'transects' if 'transect' in table else 'stretches of about 25 km'}, and is at least "
        f"{_LEAST_CV:.0%}, or {_GUESS_CV:.0%} if there is only one."
    )
    if empty := int((estimates.density == 0).sum()):
        notes.append(
            f"Estimates with no krill: {empty:,}. A fit adds {PLACE_FLOOR:g} g m⁻² to both sides "
            "at every place, before it takes logarithms."
        )
    none = estimates[["line", "stratum"]][:0].assign(reason="")
    return AcousticSurveys(estimates, strata, none, table.source, tuple(notes))


def _intervals(table: Table, order: Literal["dmy", "mdy"] | None, notes: list[str]) -> pd.DataFrame:
    """The usable rows in order of date, each with its place, its survey there, and its stretch."""
    in_parts = "date" not in table
    if in_parts and not ("year" in table and "month" in table):
        raise table.lacks(
            "does not say when its transects were run. Add the column 'date', or 'year' and "
            "'month'."
        )
    table = _usable(meanings.krill_only(table, notes), in_parts, notes)
    latitude, longitude = table.latitudes("latitude"), table.longitudes("longitude")
    if (latitude >= 0).any():
        raise table.error(int(latitude.argmax()), "latitude", "is north. Write south as negative.")
    dates = dates_from_parts(table) if in_parts else table.dates("date", order, months_too=True)
    dates = pd.DatetimeIndex(dates)
    position = np.column_stack([longitude, latitude]) / _PLACE
    boxes = [f"{x:g} {y:g}" for x, y in np.floor(position * _STRETCHES)]
    rows = pd.DataFrame(
        {
            "line": table.lines,
            "latitude": latitude,
            "longitude": longitude,
            "date": dates,
            "month": dates.month,
            "season": season_of(dates).astype(int),
            "density": table.numbers("density", 0, 1e6),
            "distance": _distances(table, notes),
            "cruise": table.text("cruise"),
            "stratum": _places(position),
            "stretch": np.where(table.text("transect") == "", boxes, table.text("transect")),
        }
    ).sort_values("date", kind="stable")
    same = ["stratum", "season", "cruise"]
    rows["visit"] = rows.groupby(same).date.transform(lambda days: (days.diff() > _GAP).cumsum())
    if len(strengths := [h for h in table.header if key(h) in _TARGET_STRENGTHS]) > 1:
        notes.append(
            f"The file has densities under {len(strengths)} target strengths, and "
            f"{table.heading('density')!r} is used. To use another, head it 'density'."
        )
    notes.append(table.account([] if in_parts else ["year", "month", "day"]))
    return rows.assign(survey=rows.groupby([*same, "visit"]).ngroup())


def _usable(table: Table, in_parts: bool, notes: list[str]) -> Table:
    meanings.check_units(table, "density")
    meanings.check_positions(table)
    meanings.check_quantity(table, "density", "wet weight")
    same = ["latitude", "longitude", "date", "year", "month", "day", "cruise", "transect"]
    parts.check_wholes(table, same, "interval")
    for name in "density", "latitude", "longitude", *(["year", "month"] if in_parts else ["date"]):
        # A longitude of -99 is a real one.
        given = table.text(name) != "" if name == "longitude" else table.given(name)
        if not given.any():
            raise InputError(f"No interval in {table.source} has a {name}. Fill that column in.")
        if not given.all():
            notes.append(f"Intervals with no {name} were left out: {(~given).sum():,}.")
        table = table.where(given)
    return table


def _distances(table: Table, notes: list[str]) -> np.ndarray:
    """Each interval's weight in its survey's mean."""
    if "distance" not in table:
        notes.append("No column gives the intervals' distance, so they are taken as equal.")
        return np.ones(len(table))
    distance = table.numbers("distance", 0)
    if len(table) > 5 and np.mean(np.diff(distance) > 0) > 0.8:
        raise InputError(
            f"{table.source}: column {table.heading('distance')!r} rises from row to row, as a "
            "ship's log does. Give each interval's own length, or delete the column."
        )
    return np.maximum(distance, 1e-9)  # a ship that lay still has a mean too


def _places(position: Float[np.ndarray, "interval 2"]) -> np.ndarray:
    """The name of each interval's place, from its position in units of `_PLACE`.

    A track that only clips a place stays with its neighbour, or a few km would be a stratum.
    """
    corners, place = np.unique(np.floor(position), axis=0, return_inverse=True)
    order = np.argsort(place.ravel(), kind="stable")
    tracks = shapely.convex_hull(shapely.multipoints(position[order], indices=place.ravel()[order]))
    about = shapely.buffer(tracks, _MARGIN)
    tree, home = shapely.STRtree(tracks), np.full(len(corners), -1)
    for large in np.argsort(-shapely.area(about).round(9), kind="stable"):
        if home[large] < 0:
            within = tree.query(about[large], "contains")
            home[within[home[within] < 0]] = large
    names = [place_name(north, east) for east, north in (corners + 0.5) * _PLACE]
    return np.array(names)[home[place.ravel()]]


def _about(track: pd.DataFrame) -> shapely.Geometry:
    """The hull of a place's intervals with a margin, cut where the next place begins."""
    points = track[["longitude", "latitude"]].to_numpy() / _PLACE
    corners = np.unique(np.floor(points), axis=0).T
    hull = shapely.multipoints(points).convex_hull.buffer(_MARGIN, quad_segs=3)
    inside = hull.intersection(shapely.union_all(shapely.box(*corners, *corners + 1)))
    return shapely.transform(inside, lambda points: points * _PLACE)


def _means(intervals: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    """Each survey's mean by distance, and its CV with stretches as the sampling units.

    The variance is Jolly and Hampton's, n/(n - 1) Σ share² (stretch - mean)². A few stretches say
    little of their own scatter, so it is blended with a guess.
    """
    sums = intervals.assign(krill=intervals.density * intervals.distance)
    sums = sums.groupby(["survey", "stretch"])[["krill", "distance"]].sum()
    surveys = sums.groupby("survey")
    totals, count = surveys.sum(), surveys.size()
    shares = sums / surveys.transform("sum")
    scatter = count * ((shares.krill - shares.distance) ** 2).groupby("survey").sum()
    guess = _GUESS_CV**2 * (shares.distance**2).groupby("survey").sum()
    blend = (scatter + _GUESS_WEIGHT * guess) / (count - 1 + _GUESS_WEIGHT)
    cv = blend.where(totals.krill > 0, guess) ** 0.5
    return totals.krill / totals.distance, cv.clip(_LEAST_CV)
