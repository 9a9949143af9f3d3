"""Reading and screening KRILLBASE (Atkinson et al. 2017), or a user's own table of hauls."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd

from krillpodym_jax._errors import InputError, unknown_name
from krillpodym_jax._files import PathLike
from krillpodym_jax.regions.areas import is_polygon_file, listed
from krillpodym_jax.regions.named import match_regions, region_at
from krillpodym_jax.regions.polygons import read_polygons
from krillpodym_jax.surveys.hauls import Hauls, season_of
from krillpodym_jax.tables import meanings, parts
from krillpodym_jax.tables.columns import month_numbers, season_ends
from krillpodym_jax.tables.reader import LATITUDE, LONGITUDE, Column, Table, key, read_table

MAX_TOP_DEPTH, MIN_BOTTOM_DEPTH = 20.0, 50.0  # m

# A "stratified haul" is one layer of a "stratified pooled haul", and would count twice.
_WHOLE_HAULS = ("haul", "stratifiedpooledhaul")
_METRES = ("m", "metres", "meters", "metre", "meter")
_PER_AREA = tuple(
    f"{count} {area}".strip()
    for count in ("", "1", "n", "no", "ind", "count", "number", "individuals")
    for area in ("per m2", "m-2", "per square meter", "per square metre")
)
_STANDARDISED = ("standardised krill under 1m2", "standardized krill under 1m2")
_MOUTH = ("mouth area of net", "net mouth area", "mouth area", "area of net", "net area")
_COLUMNS = {
    "latitude": LATITUDE,
    "longitude": LONGITUDE,
    "density": Column((*_STANDARDISED, "density", "krill density", "krill"), _PER_AREA),
    "record type": Column(required=False),
    "top depth": Column(
        ["top sampling depth", "top depth", "MinHaulDepth"], _METRES, required=False
    ),
    "bottom depth": Column(
        ["bottom sampling depth", "bottom depth", "MaxHaulDepth"], _METRES, required=False
    ),
    "season": Column(required=False),
    "date": meanings.DATE,
    "year": Column(required=False),
    "month": Column(required=False),
    "net": Column(["net type"], required=False),
    "mouth area": Column(_MOUTH, ("m2", "sq m"), required=False),
    "caveats": Column(["caveat"], required=False),
    "species": meanings.SPECIES,
    "unit": meanings.UNIT,
}
_TIMES = (("season",), ("date",), ("year", "month"))  # the first that a table has gives the season
_ONE_HAUL = ("latitude", "longitude", "season", "date", "year", "month", "net")
_MOST_CAVEATS = 10  # kinds that are listed
_ZEROS_APART = "zero and non zero catches"


def read_hauls(
    path: PathLike,
    *,
    seasons: tuple[float, float] | None = None,
    regions: str | Sequence[PathLike] = (),
    nets: str | Sequence[str] = (),
    mouth_area: tuple[float, float] | None = None,
    max_top_depth: float = MAX_TOP_DEPTH,
    min_bottom_depth: float = MIN_BOTTOM_DEPTH,
    date_order: Literal["dmy", "mdy"] | None = None,
    sheet: str | None = None,
    without_caveats: str | Sequence[str] = (),
) -> Hauls:
    """Screened hauls from KRILLBASE, or from a table of `latitude`, `longitude` and `density`.

    The screen keeps whole hauls that have a standardised density and fished the upper water.

    Args:
        path: A CSV file or workbook.
        seasons: The first and last season to keep; 2008 is October 2007 to September 2008.
        regions: CCAMLR areas, subareas or divisions, or GeoJSON files, to keep hauls from.
        nets: The net types to keep, such as "RMT8".
        mouth_area: The smallest and largest net mouth to keep, in m².
        max_top_depth: A haul must reach up to this depth, in m.
        min_bottom_depth: A haul must reach down to this depth, in m.
        date_order: For dates such as 01/02/2008, in a table that has no `season`.
        sheet: The sheet to read, in a workbook that has several such tables.
        without_caveats: Drop the hauls whose caveat has any of these phrases, such as "non zero".
    """
    table = read_table(path, _COLUMNS, sheet)
    hauls, caveats = _screened(table, max_top_depth, min_bottom_depth, date_order)

    def choose(keep: np.ndarray, reason: str) -> None:
        nonlocal hauls, caveats
        hauls, caveats = hauls.where(keep, reason), caveats[keep]

    if seasons is not None:
        choose(*_between(table, hauls.season, seasons, "season"))
    if regions:
        choose(_in_regions(hauls, listed(regions)), "outside the chosen regions")
    if nets:
        choose(_with_nets(table, hauls, [nets] if isinstance(nets, str) else nets), "another net")
    if mouth_area is not None:
        choose(*_between(table, hauls.mouth_area, mouth_area, "mouth area"))
    for phrase in [without_caveats] if isinstance(without_caveats, str) else without_caveats:
        if not _mentions(table.text("caveats"), phrase).any():
            raise InputError(f"No caveat in {path} has the words {phrase!r}. Check them.")
        choose(~_mentions(caveats, phrase), f"a caveat with {phrase!r}")
    if not len(hauls):
        raise InputError(
            f"No haul in {path} passes the screen ({hauls.reasons()}). Widen the screen."
        )
    return replace(hauls, notes=(*hauls.notes, *_caveat_notes(caveats)))


def _screened(
    table: Table, top: float, bottom: float, date_order: Literal["dmy", "mdy"] | None
) -> tuple[Hauls, np.ndarray]:
    """The hauls that pass, and their caveats."""
    notes, records = list(table.notes), len(table)
    table = meanings.krill_only(table, notes)
    dropped = Counter({"another species": records - len(table)})
    meanings.check_units(table, "density")
    meanings.check_positions(table)
    meanings.check_quantity(table, "density", "number")

    def keep(passes: np.ndarray, reason: str) -> Table:
        dropped[reason] += int(np.count_nonzero(~passes))
        return table.where(passes)

    if "record type" in table:
        kinds = table.keys("record type")
        labels = dict(zip(kinds, table.text("record type"), strict=True))
        whole = np.isin(kinds, _WHOLE_HAULS)
        dropped.update(
            f"record type {labels[kind][:40].lower()!r}" if kind else "no record type"
            for kind in kinds[~whole]
        )
        table = table.where(whole)
    else:
        parts.check_layers(table, _ONE_HAUL, "top depth", "bottom depth")
    parts.check_wholes(table, _ONE_HAUL, "haul")
    table = keep(table.given("density"), "no standardised density")
    for name, low, high, reason in (
        ("top depth", 0, top, f"top deeper than {top:g} m"),
        ("bottom depth", bottom, math.inf, f"bottom shallower than {bottom:g} m"),
    ):
        if name in table:
            table = keep(table.given(name), f"no {name}")
            depth = table.numbers(name, 0, 11_000)
            table = keep((low <= depth) & (depth <= high), reason)
    # A longitude of -99 is a real one.
    table = keep(table.given("latitude") & (table.text("longitude") != ""), "no position")
    times = next((names for names in _TIMES if all(name in table for name in names)), ())
    unused = {name for names in _TIMES for name in names} - set(times)
    hauls = Hauls(
        latitude=table.latitudes("latitude"),
        longitude=table.longitudes("longitude"),
        density=table.numbers("density", low=0),
        season=_seasons(table, times, date_order),
        mouth_area=table.numbers("mouth area", 0.001, 10_000, missing_ok=True),
        net=table.text("net"),
        source=table.source,
        dropped=dict(+dropped),
        notes=(*notes, *_assumptions(table), table.account(unused)),
    )
    return hauls, table.text("caveats")


def _mentions(caveats: np.ndarray, phrase: str) -> np.ndarray:
    return np.isin(caveats, [text for text in set(caveats) if text and key(phrase) in key(text)])


def _caveat_notes(caveats: np.ndarray) -> list[str]:
    if not (count := np.count_nonzero(caveats != "")):
        return []
    each_one = (part.strip(" .") for text in caveats for part in re.split("(?i)warning:", text))
    kinds = Counter(filter(None, each_one)).most_common(_MOST_CAVEATS)
    each = "; ".join(f"“{kind[:110]}” ({n:,})" for kind, n in kinds)
    notes = [f"Of the kept hauls, {count:,} have a caveat, and are used as they stand: {each}."]
    if apart := np.count_nonzero(_mentions(caveats, _ZEROS_APART)):
        notes.append(
            f"{apart:,} of those are the catches of a survey whose empty hauls were entered as one "
            "survey mean, which the screen drops, so they overstate its density. To drop them too, "
            "pass --without-caveat 'non zero' (without_caveats in Python)."
        )
    return notes


def _seasons(table: Table, times: Sequence[str], order: Literal["dmy", "mdy"] | None) -> np.ndarray:
    if "season" in times:
        return season_ends(table, "season", 1800, 2200)
    if "month" in times:
        dated, seasons = table.given("year") & table.given("month"), np.full(len(table), np.nan)
        table = table.where(dated)
        seasons[dated] = table.numbers("year", 1800, 2200) + (month_numbers(table, "month") >= 10)
        return seasons
    return season_of(pd.DatetimeIndex(table.dates("date", order, months_too=True, missing_ok=True)))


def _assumptions(table: Table) -> list[str]:
    if not key(table.header[table.places["density"]]).startswith("standardi"):
        return ["Densities are taken as given: post-larval krill per m² on 1 January."]
    return [
        f"The file has no column for {name}, so that part of the screen was not applied."
        for name in ("record type", "top depth", "bottom depth")
        if name not in table
    ]


def _between(
    table: Table, values: np.ndarray, limits: tuple[float, float], name: str
) -> tuple[np.ndarray, str]:
    if np.shape(limits) != (2,) or not limits[0] <= limits[1]:
        raise InputError(f"Give the {name} as a lowest and then a highest value, not {limits}.")
    if len(values) and np.isnan(values).all():
        column = "date" if name == "season" else name
        raise table.lacks(f"gives no {name} to choose by. Add a {column!r} column.")
    low, high = limits
    return (low <= values) & (values <= high), f"{name} not from {low:g} to {high:g}"


def _in_regions(hauls: Hauls, regions: Sequence[PathLike]) -> np.ndarray:
    inside, subarea = np.zeros(len(hauls), bool), region_at(hauls.latitude, hauls.longitude)
    for region in map(str, regions):
        if is_polygon_file(region):
            inside |= region_at(hauls.latitude, hauls.longitude, read_polygons(region)) != ""
        else:
            inside |= np.isin(subarea, match_regions(region))
    return inside


def _with_nets(table: Table, hauls: Hauls, nets: Sequence[str]) -> np.ndarray:
    known = {net: key(net) for net in set(hauls.net) if net}
    if len(hauls) and not known:
        raise table.lacks("gives no net to choose by. Add a 'net' column.")
    for net in nets:
        if known and key(net) not in known.values():
            raise unknown_name("net", net, [name.lower() for name in known])
    chosen = [net for net in known if known[net] in map(key, nets)]
    return np.isin(hauls.net, chosen)
