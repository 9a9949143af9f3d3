"""Reading length frequencies: by area and season, or by haul."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
import shapely
from jaxtyping import Float

from krillpodym_jax._errors import InputError
from krillpodym_jax._files import PathLike
from krillpodym_jax.regions import areas
from krillpodym_jax.regions.named import ccamlr_shapes
from krillpodym_jax.regions.names import name_key
from krillpodym_jax.surveys.acoustic import match_stratum, read_strata
from krillpodym_jax.surveys.hauls import chosen, place_name, season_of
from krillpodym_jax.surveys.length_frequencies import NEAR, LengthFrequencies, effective_size
from krillpodym_jax.tables import meanings
from krillpodym_jax.tables.columns import listed, month_spans, names_seasons, season_ends
from krillpodym_jax.tables.lengths import LENGTHS, Found, check_parts, find_lengths
from krillpodym_jax.tables.reader import LATITUDE, LONGITUDE, Column, Table

MAX_SAMPLES = 2_000
_BLOCK = (4, 10)  # degrees of latitude and longitude, in which hauls with no area are pooled
_WINTER = range(5, 10)  # May to September
_USUAL_TOWS = 20
_MOST_BESIDE = 20  # files of polygons that are tried
_KEYS = {
    "series": Column(["programme", "program"], required=False),
    "net": Column(["gear"], required=False),
    "area": Column(["stratum", "region", "subarea", "polygon"], required=False),
    "haul": Column(["station", "haul id", "tow", "tow id", "event"], required=False),
    "latitude": Column(LATITUDE.spellings, LATITUDE.units, required=False),
    "longitude": Column(LONGITUDE.spellings, LONGITUDE.units, required=False),
    "season": Column(required=False),
    "year": Column(required=False),
    "month": Column(["months"], required=False),
    "date": meanings.DATE,
}
_COLUMNS = _KEYS | {
    "tows": Column(["hauls", "n tows", "n hauls", "number of tows"], required=False),
    "effective size": Column(["effective sample size", "ESS", "n eff"], required=False),
    "raising factor": Column(["scale to catch"], required=False),
    "krill per m2": Column(["number per m2", "no per m2"], required=False),
}


def read_length_frequencies(
    path: PathLike | Sequence[PathLike],
    strata: PathLike | None = None,
    *,
    seasons: tuple[float, float] | None = None,
    regions: str | Sequence[PathLike] = (),
    date_order: Literal["dmy", "mdy"] | None = None,
    sheet: str | None = None,
) -> LengthFrequencies:
    """Length frequencies, pooled into one sample for each series, area and season.

    Args:
        path: One table or several, with lengths as for `read_lengths`. Each has an `area`, or
            its hauls' `latitude` and `longitude`; and a `date`, or `months` with a `season` or
            `year`. It may have `series`, `net`, `haul`, `tows`, `effective size`, and a haul's
            `raising factor` or `krill per m2`. A sample that an earlier table has is left out.
        strata: The areas' polygons. Areas that it lacks are looked for among CCAMLR's, and then
            in the GeoJSON files beside the table.
        seasons: The first and last season to keep; 2008 is October 2007 to September 2008.
        regions: CCAMLR areas, subareas or divisions, or files of polygons, to keep samples from.
        date_order: For dates such as 01/02/2008.
        sheet: The sheet to read, in a workbook that has several such tables.
    """
    first, *others = areas.listed(path)
    whole = _read_one(first, strata, date_order, sheet)
    for other in others:
        more = _read_one(other, strata, date_order, sheet)
        twice = _repeats(more.samples, whole)
        reason = "in the place and months of an earlier table's sample"
        whole = LengthFrequencies(
            pd.concat([whole.samples, more.samples], ignore_index=True),
            np.vstack([whole.shares, more.shares]),
            f"{whole.source}, {more.source}",
            whole.dropped,
            (*whole.notes, *more.notes),
        ).where(np.r_[np.ones(len(whole), bool), ~twice], reason)
    middles = shapely.point_on_surface(whole.samples.place.to_numpy())
    whole = chosen(whole, whole.samples.season.to_numpy(), middles, seasons, regions)
    if not len(whole):
        raise InputError(f"No sample in {whole.source} is left ({whole.reasons()}). Keep more.")
    return whole


def _repeats(samples: pd.DataFrame, earlier: LengthFrequencies) -> np.ndarray:
    """Which samples share their season, a month, and half the smaller's hauls or area with one."""

    def inside(small: shapely.Geometry, large: shapely.Geometry) -> bool:
        if small.area:
            return small.intersection(large).area > small.area / 2
        return shapely.dwithin(large, shapely.get_parts(small), NEAR).mean() > 0.5

    return np.array(
        [
            any(
                set(one.months) & set(other.months)
                and (inside(one.place, other.place) or inside(other.place, one.place))
                for other in earlier.samples[earlier.samples.season == one.season].itertuples()
            )
            for one in samples.itertuples()
        ]
    )


def _read_one(
    path: PathLike, strata: PathLike | None, order: Literal["dmy", "mdy"] | None, sheet: str | None
) -> LengthFrequencies:
    found, notes = find_lengths(path, _COLUMNS, sheet)
    table = found.table
    by_haul = "latitude" in table and "longitude" in table
    if not by_haul and "area" not in table:
        raise table.lacks(
            "does not say where its krill were caught. Add the column 'area', or 'latitude' and "
            "'longitude'."
        )
    check_parts(found, list(_KEYS), None, notes)
    rows, unused = _rows(table, by_haul, order)
    rows["series"] = rows.series.replace("", Path(path).stem)
    catches, counts = _catches(found, rows, by_haul, notes)
    catches = _named(catches, by_haul, notes)
    groups = catches.groupby(["series", "season"])
    if not 0 < groups.ngroups <= MAX_SAMPLES:
        raise InputError(
            f"{table.source} has {groups.ngroups:,} samples with a place and a date, and may have "
            f"1 to {MAX_SAMPLES:,}. Fill in places and dates, or join areas."
        )
    shapes = {} if by_haul else _polygons(table, Path(path), strata, notes)
    samples = pd.DataFrame(
        {
            "series": series,
            "season": int(season),
            "months": tuple(
                sorted({m for x in group.months for m in x}, key=lambda m: (m + 2) % 12)
            ),
            "tows": group.tows.sum(skipna=False),
            "effective_size": group.effective_size.sum(skipna=False),
            "place": shapes.get(group.area.iloc[0])
            or shapely.multipoints(group[["longitude", "latitude"]].dropna().to_numpy()),
        }
        for (series, season), group in groups
    )
    if unknown := int((samples.tows.isna() & samples.effective_size.isna()).sum()):
        notes.append(f"Samples with no number of tows count as {_USUAL_TOWS} tows: {unknown:,}.")
    from_tows = effective_size(samples.tows.fillna(_USUAL_TOWS).to_numpy())
    samples["effective_size"] = samples.effective_size.fillna(pd.Series(from_tows))
    shares = np.array([counts[group.index].sum(axis=0) for _, group in groups])
    shares /= shares.sum(axis=1, keepdims=True)
    unused += ["krill per m2"] if "raising factor" in table else []
    notes.append(table.account([*unused, *found.unused]))
    return LengthFrequencies(
        samples.assign(length=shares @ LENGTHS), shares, table.source, {}, tuple(notes)
    )


def _rows(
    table: Table, by_haul: bool, order: Literal["dmy", "mdy"] | None
) -> tuple[pd.DataFrame, list[str]]:
    """What each row says of its catch, and the columns of time that were not needed."""
    meanings.check_positions(table)
    rows = pd.DataFrame({name: _labels(table, name) for name in ("series", "net", "area", "haul")})
    rows["when"] = table.text("date") + table.text("month")
    rows["latitude"] = table.latitudes("latitude", missing_ok=True)
    rows["longitude"] = table.longitudes("longitude", missing_ok=True)
    for name in "tows", "effective size", "raising factor", "krill per m2":
        low = 0 if name == "krill per m2" else 0.01
        rows[name.replace(" ", "_")] = table.numbers(name, low, 1e9, missing_ok=True)
    if "tows" not in table and (by_haul or "haul" in table):
        rows["tows"] = 1.0
    year = "season" if "season" in table else "year"
    if "date" not in table and not ("month" in table and year in table):
        raise table.lacks(
            "does not say when its krill were caught. Add the column 'date', or 'months' with "
            "'season' or 'year'."
        )
    is_season = year == "season" or names_seasons(table, year)
    stated = season_ends(table, year, 1900, 2200)
    if "date" not in table:
        months = month_spans(table, "month")
        season = stated + [not is_season and of_row[-1] >= 10 for of_row in months]
        return rows.assign(months=months, season=season), ["year"] if year == "season" else []
    dates = pd.DatetimeIndex(table.dates("date", order, months_too=True, missing_ok=True))
    season = season_of(dates)
    if is_season and (other := np.abs(stated - season) > 0).any():
        problem = "is not the season of its date. Give the year in which October to September ends."
        raise table.error(int(other.argmax()), year, problem)
    months = [() if np.isnan(month) else (int(month),) for month in dates.month]
    season = np.where(np.isnan(season) & is_season, stated, season)
    return rows.assign(months=months, season=season), ["month"] + ["year"] * (not is_season)


def _labels(table: Table, name: str) -> pd.Series:
    """Names that differ only in case or punctuation are spelt as the first of them."""
    cells = pd.Series(table.text(name), dtype=object)
    return cells.groupby(cells.map(name_key)).transform("first")


def _catches(
    found: Found, rows: pd.DataFrame, by_haul: bool, notes: list[str]
) -> tuple[pd.DataFrame, Float[np.ndarray, "catch length"]]:
    """Each haul or stated sample once, and its krill in 1 mm classes, raised to the whole catch."""
    keys = ["series", "net", "area", "haul", "latitude", "longitude", "season", "when"]
    catch = rows.groupby(keys, dropna=False, sort=False).ngroup().to_numpy()
    if "length" not in found.table.places and by_haul:
        catch = np.arange(len(rows))  # with the classes across, each row is a haul
    first = np.unique(catch, return_index=True)[1]
    for name in "tows", "effective size", "raising factor", "krill per m2":
        given = rows[column := name.replace(" ", "_")]
        rows = rows.assign(**{column: given.groupby(catch).transform("first")})
        if (other := (given - rows[column]).abs() > 0).any():
            problem = "differs from an earlier row of the same catch. If they are two catches, "
            raise found.table.error(int(other.argmax()), name, problem + "name each under 'haul'.")
    catches = rows.iloc[first].reset_index(drop=True)
    middles, place = np.unique(found.lengths, return_inverse=True)
    counts = np.zeros((len(catches), len(middles)))
    np.add.at(counts, (catch[found.rows], place), found.values)
    overlap = np.clip((found.width + 1) / 2 - np.abs(middles[:, None] - LENGTHS), 0, 1)
    counts = counts @ (overlap / np.maximum(overlap.sum(axis=1, keepdims=True), 1e-9))
    total = counts.sum(axis=1)
    again = pd.concat([catches[keys].drop(columns="haul"), pd.DataFrame(counts)], axis=1)
    again = again.duplicated() & catches.latitude.notna() & (total > 0)
    if again.any():
        notes.append(f"Hauls that repeat an earlier one were left out: {again.sum():,}.")
    factor = pd.Series(1.0, catches.index)
    if "raising factor" in found.table:
        factor = catches.raising_factor
    elif "krill per m2" in found.table:
        factor = catches.krill_per_m2 / np.maximum(total, 1e-30)
    elif not found.counted and np.ptp(total[total > 0]) < 0.05 * total.max():
        factor = catches.tows.fillna(_USUAL_TOWS)  # shares do not tell how many were caught
    if unknown := int((~(factor > 0) & (total > 0)).sum()):
        notes.append(f"Hauls whose whole catch is not given were left out: {unknown:,}.")
    return catches[(total > 0) & (factor > 0) & ~again], counts * factor.to_numpy()[:, None]


def _named(catches: pd.DataFrame, by_haul: bool, notes: list[str]) -> pd.DataFrame:
    """The catches that can be put in a sample, each with the whole name of its series."""
    count, placed = len(catches), catches.latitude.notna() & catches.longitude.notna()
    if by_haul and (pooled := placed & (catches.area == "")).any():
        size = np.array(_BLOCK)
        centres = (catches.loc[pooled, ["latitude", "longitude"]] // size + 0.5) * size
        names = pd.Series([place_name(*x) for x in centres.to_numpy()], centres.index)
        catches = catches.assign(area=catches.area.mask(pooled, names))
        notes.append(f"Hauls with no area are pooled in blocks of {_BLOCK[0]}° × {_BLOCK[1]}°.")
    part = [
        ("winter" if set(x) <= set(_WINTER) else "summer") if x else None for x in catches.months
    ]
    catches = catches.assign(
        part=pd.Series(part, catches.index, object).where(placed | (not by_haul))
    )
    # A haul with no position or date still belongs to its area's sample of that season.
    alike = catches.groupby(["series", "net", "area", "season"]).part
    only = alike.transform("first").where(alike.transform("nunique") == 1)
    catches = catches.assign(part=catches.part.where(catches.part.notna(), only))
    catches = catches[catches.part.notna() & catches.season.notna() & (catches.area != "")]
    if count > len(catches):
        notes.append(f"Catches with no place or time were left out: {count - len(catches):,}.")
    name = catches.series
    for column in "net", "area", "part":
        varies = catches.groupby(name)[column].transform("nunique") > 1
        name = name.mask(varies, name + " " + catches[column].astype(str))
    return catches.assign(series=name)


def _polygons(
    table: Table, path: Path, strata: PathLike | None, notes: list[str]
) -> dict[str, shapely.Geometry]:
    names = sorted(set(table.text("area")) - {""})
    given, about = ({}, []) if strata is None else read_strata(strata)
    shapes = {name: given[match] for name in names if (match := match_stratum(name, given))}
    notes += about if shapes else []
    for name in filter(areas.is_known, names):
        shapes.setdefault(name, areas.region_shape(name, ccamlr_shapes()))
    if not (missing := [name for name in names if name not in shapes]):
        return shapes
    beside = {}
    for file in sorted(path.parent.glob("*.geojson"))[:_MOST_BESIDE]:
        try:
            with warnings.catch_warnings(action="ignore"):
                own, about = read_strata(file)
        except InputError:  # it may have nothing to do with this table
            continue
        if all(match_stratum(name, own) for name in missing):
            beside[file.name] = own, about
    if len(beside) != 1:
        found = f"{listed(beside)} beside it each have them" if beside else "no polygons for them"
        raise InputError(
            f"{table.source} has the areas {listed(missing, 8)}, and {found}. Give the file of "
            "their polygons as --strata (strata in Python)."
        )
    ((name, (own, about)),) = beside.items()
    notes += [f"The areas' polygons are those of {name}, beside the table.", *about]
    return shapes | {name: own[match_stratum(name, own)] for name in missing}
