"""Reading acoustic surveys: CCAMLR's table as published, a user's own, or transects."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd

from krillpodym_jax._errors import InputError
from krillpodym_jax._files import PathLike
from krillpodym_jax.regions.areas import listed
from krillpodym_jax.surveys.acoustic import (
    LARGE_STRATA,
    MAX_ESTIMATES,
    AcousticSurveys,
    Strata,
    area_km2,
    joined,
    match_stratum,
    middles_of,
    read_strata,
    subareas_of,
)
from krillpodym_jax.surveys.hauls import chosen
from krillpodym_jax.surveys.transects import DENSITIES, GRAMS, read_transects
from krillpodym_jax.tables import meanings, parts
from krillpodym_jax.tables.columns import month_spans
from krillpodym_jax.tables.headings import MissingColumn
from krillpodym_jax.tables.reader import Column, Table, key, read_table

_AREA_FACTOR = 2.0  # a survey further than this from its polygon's area covered other water
_PERCENT = ("cv percent", "cv pct", "cv of density estimate", "cv of density perc")
_COLUMNS = {
    "stratum": Column(["polygon", "stratum name", "stratum", "strata"]),
    "density": Column(DENSITIES, GRAMS),
    "cv": Column((*_PERCENT, "cv", "coefficient of variation")),
    "year": Column(["year", "year (yyyy)"], required=False),
    "month": Column(["month", "months", "month (MON)"], required=False),
    "date": meanings.DATE,
    "area": Column(["survey area", "stratum area"], ("km2", "sq km"), required=False),
    "vessel": Column(["ship"], required=False),
    "target strength": Column(["TS model used", "TS model"], required=False),
    "ASAM notes": Column(required=False),
    "species": meanings.SPECIES,
    "unit": meanings.UNIT,
}


def read_acoustic(
    path: PathLike | Sequence[PathLike],
    strata: PathLike | None = None,
    *,
    seasons: tuple[float, float] | None = None,
    regions: str | Sequence[PathLike] = (),
    everywhere: bool = False,
    date_order: Literal["dmy", "mdy"] | None = None,
    sheet: str | None = None,
) -> AcousticSurveys:
    """Acoustic estimates of krill density, each counted once, with the polygons of their strata.

    Args:
        path: CCAMLR's table of surveys, or one with `stratum`, `density` (g m⁻²), `cv`, and
            either `year` and `month` or `date`. Or transects, with `latitude`, `longitude`,
            `date` and `density`. A CSV file or workbook, or a list of them.
        strata: GeoJSON or a shapefile whose polygons have a `stratum` or a `name`. Transects
            need none.
        seasons: The first and last season to keep; 2008 is October 2007 to September 2008.
        regions: CCAMLR areas, subareas or divisions, or files of polygons, to keep strata from.
        everywhere: Keep surveys outside Area 48 too. A fit leaves them out, so that they can
            test it.
        date_order: For dates such as 01/02/2008.
        sheet: The sheet to read, in a workbook that has several such tables.
    """
    if not (paths := listed(path)):
        raise InputError("The list of acoustic surveys is empty. Give a file.")
    tables = [table_of_strata(one, sheet) if strata else None for one in paths]
    if strata and not any(tables):
        raise InputError("--strata has no effect on transects, which have positions. Leave it out.")
    files = [
        _of_strata(table, strata, date_order)
        if table and strata
        else _of_transects(one, date_order, sheet)
        for one, table in zip(paths, tables, strict=True)
    ]
    surveys = joined([_screened(one, seasons, regions, everywhere) for one in files])
    if not len(surveys):
        raise InputError(
            f"No survey in {surveys.source} can be used ({surveys.reasons()}). Check their seasons "
            "and places. To fit those outside Area 48, pass --acoustic-everywhere (in Python, "
            "everywhere=True to read_acoustic)."
        )
    return surveys


def table_of_strata(path: PathLike, sheet: str | None) -> Table | None:
    """None for a table that has positions in place of strata and their CVs."""
    try:
        return read_table(path, _COLUMNS, sheet)
    except MissingColumn as error:
        if any("lat" in word[:3] for x in error.header.cells for word in meanings.words(x)):
            return None
        raise


def _of_transects(
    path: PathLike, date_order: Literal["dmy", "mdy"] | None, sheet: str | None
) -> AcousticSurveys:
    try:
        return read_transects(path, date_order, sheet)
    except MissingColumn as error:
        if error.name != "latitude":
            raise
        raise InputError(
            "--acoustic needs the polygons of its strata, given as --strata, or else the positions "
            f"of transects. {error}"
        ) from None


def _screened(
    surveys: AcousticSurveys,
    seasons: tuple[float, float] | None,
    regions: str | Sequence[PathLike],
    everywhere: bool,
) -> AcousticSurveys:
    season = surveys.estimates.season.to_numpy()
    surveys = chosen(surveys, season, middles_of(surveys), seasons, regions)
    if not everywhere:
        inside = [name.startswith("48") for name in subareas_of(surveys)]
        surveys = surveys.where(inside, "outside Area 48, and kept to test the fit")
    rows = surveys.estimates
    return replace(surveys, estimates=rows.assign(large=_synoptic(rows)))


def _of_strata(
    table: Table, strata: PathLike, date_order: Literal["dmy", "mdy"] | None
) -> AcousticSurveys:
    if len(table) > MAX_ESTIMATES:
        raise InputError(
            f"{table.source} has {len(table):,} rows, and the limit is {MAX_ESTIMATES:,}. "
            "Give one row for each survey of a stratum, or give transects with no --strata."
        )
    shapes, notes = read_strata(strata)
    krill = meanings.krill_only(table, [])
    meanings.check_units(krill, "density")
    meanings.check_quantity(krill, "density", "wet weight")
    names = table.text("stratum")
    matches = {name: match_stratum(name, shapes) for name in dict.fromkeys(names)}
    reason = np.where(
        np.isin(table.lines, krill.lines), _reasons(table, matches), "another species"
    )
    left_out = pd.DataFrame({"line": table.lines, "stratum": names, "reason": reason})[reason != ""]
    table = table.where(reason == "")
    if not len(table):
        counts = left_out.reason.value_counts(sort=False)
        raise InputError(
            f"No survey in {table.source} can be used "
            f"({'; '.join(f'{why}: {count:,}' for why, count in counts.items())}). "
            f"The strata in {strata} are {', '.join(map(repr, list(shapes)[:20]))}."
            + "".join(f" {note}" for note in notes)
        )
    parts.check_wholes(table, ["stratum", "year", "month", "date", "vessel"], "survey")
    if other := [f"{n!r} as {m}" for n, m in matches.items() if m and key(n) != key(m)]:
        notes.append(f"Names were matched to polygons (model-labelled): {', '.join(other)}.")
    notes.append(table.account(["date"] if _in_parts(table) else ["year", "month"]))
    estimates = _estimates(table, matches, shapes, date_order)
    surveys = AcousticSurveys(estimates, shapes, left_out, table.source, (*table.notes, *notes))
    surveys = _counted_once(_of_whole_strata(surveys))
    return replace(surveys, estimates=surveys.estimates.drop(columns="vessel"))


def _reasons(table: Table, matches: dict[str, str]) -> np.ndarray:
    """Why each row cannot be used, or ""."""
    model, names = table.keys("target strength"), table.text("stratum")
    greene = np.array(["greene" in name and "sdwba" not in name for name in model])
    density, cv = (
        np.array([cell.strip("* ") for cell in table.text(name)]) for name in ("density", "cv")
    )
    tests = [
        (greene, "Greene's target strength, which SDWBA has replaced"),
        ((density == "") | ~table.given("density"), "no density"),
        (~table.given("cv") | [not cell or "ci" in key(cell) for cell in cv], "no CV"),
        (table.text("ASAM notes") != "", "a remark in ASAM_NOTES, for which WG-ASAM drops it too"),
        (names == "", "no stratum named"),
    ]
    unmatched = ["" if matches[name] else f"no polygon for {name[:40]!r}" for name in names]
    reasons = np.array(unmatched, object)
    for applies, reason in reversed(tests):
        reasons[np.asarray(applies, bool)] = reason
    return reasons


def _estimates(
    table: Table, matches: dict[str, str], shapes: Strata, order: Literal["dmy", "mdy"] | None
) -> pd.DataFrame:
    stratum = [matches[name] for name in table.text("stratum")]
    areas = {name: area_km2(shapes[name]) for name in set(stratum)}
    # CCAMLR's table marks footnotes with stars, and an unknown area with 0.
    stated = _without(table, "area", "*").numbers("area", 0, 1e8, missing_ok=True)
    year, months = _dates(table, order)
    columns = {
        "line": table.lines,
        "stratum": stratum,
        "season": year + np.array([of_row[-1] >= 10 for of_row in months]),
        "months": months,
        "density": _without(table, "density", "*").numbers("density", 0, 100_000),
        "cv": _cvs(table),
        "area": np.where(stated > 0, stated, [areas[name] for name in stratum]),
        "vessel": table.keys("vessel"),
    }
    return pd.DataFrame(columns)


def _without(table: Table, name: str, marks: str) -> Table:
    """The table less these marks at the end of a column's cells."""
    if name not in table:
        return table
    at, rows = table.places[name], [list(row) for row in table.rows]
    for row in rows:
        if row[at].endswith(tuple(marks)):
            row[at] = row[at].rstrip(marks + " ")
    return replace(table, rows=rows)


def _cvs(table: Table) -> np.ndarray:
    """As fractions. Where the file does not say which they are, the values must leave no doubt."""
    heading = table.heading("cv") + table.units.get("cv", "")
    values = _without(table, "cv", "%*").numbers("cv", 0.001, 1000)
    signed = np.array(["%" in cell for cell in table.text("cv")])
    said = bool(re.search("%|per ?c|pct", heading, re.IGNORECASE))
    # A workbook shows 0.26 as 26%, so even under "%" the small values are in doubt.
    if signed.all() or values.min() >= 2 or (said and values.max() >= 2):
        return values / 100
    if values.max() < 2 and not said and not signed.any():
        return values
    raise table.error(
        int(values.argmin()),
        "cv",
        "could be a fraction or a percentage. Write every CV with its sign, as 25%, or every one "
        "as a fraction under the heading 'cv'.",
    )


def _in_parts(table: Table) -> bool:
    return "year" in table and "month" in table


def _dates(
    table: Table, order: Literal["dmy", "mdy"] | None
) -> tuple[np.ndarray, list[tuple[int, ...]]]:
    """Each survey's months, and the year of the last of them."""
    if _in_parts(table):
        years = table.numbers("year", 1900, 2200, whole=True).astype(int)
        return years, month_spans(table, "month")
    if "date" not in table:
        raise table.lacks(
            "does not say when its surveys were made. Add the columns 'year' and 'month', or "
            "'date'."
        )
    count = table.dates("date", order, months_too=True).astype("datetime64[M]").astype(int)
    return count // 12 + 1970, [(int(n % 12 + 1),) for n in count]


def _of_whole_strata(surveys: AcousticSurveys) -> AcousticSurveys:
    rows = surveys.estimates
    ratio = rows.area / rows.stratum.map({n: area_km2(s) for n, s in surveys.strata.items()})
    return surveys.where(
        ratio.between(1 / _AREA_FACTOR, _AREA_FACTOR),
        "its area is under half, or over twice, its polygon's",
    )


def _counted_once(surveys: AcousticSurveys) -> AcousticSurveys:
    same = ["stratum", "season", "months"]
    surveys = surveys.where(~surveys.estimates.duplicated([*same, "density"]), "a repeated row")
    rows = surveys.estimates
    again = rows.duplicated([*same, "vessel"]) & (rows.vessel != "")
    surveys = surveys.where(~again, "a second estimate from the same ship, stratum and month")
    rows = surveys.estimates
    joint = rows.vessel == "several"
    covered = [
        {(stratum, season, month) for month in months}
        for stratum, season, months in zip(rows.stratum, rows.season, rows.months, strict=True)
    ]
    jointly = set().union(*(covered[row] for row in np.flatnonzero(joint)))
    part = ~joint & np.array([one <= jointly for one in covered], bool)
    return surveys.where(~part, "one ship's part of a joint survey that is counted")


def _synoptic(rows: pd.DataFrame) -> np.ndarray:
    """Whether each estimate is one of seven that cover all the large strata in the same months."""
    named = rows.stratum.isin(list(LARGE_STRATA))
    counts = rows.stratum.where(named).groupby([rows.season, rows.months]).transform("nunique")
    return (named & (counts == len(LARGE_STRATA))).to_numpy()
