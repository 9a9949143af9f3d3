"""A table of colonies, such as MAPPPD's: where they are, how many feed, how far and when."""

from collections.abc import Collection, Iterable, Mapping

import numpy as np
import pandas as pd

from krillpodym_jax._errors import InputError
from krillpodym_jax._files import PathLike
from krillpodym_jax.predators.groups import common_name, in_one_spelling, is_among, number
from krillpodym_jax.regions.corners import MOST_RADIUS
from krillpodym_jax.tables import meanings
from krillpodym_jax.tables.columns import listed, season_ends
from krillpodym_jax.tables.reader import LATITUDE, LONGITUDE, Column, Table, read_table
from krillpodym_jax.tables.seasons import HALF_YEARS, Season

MOST_COLONIES = 5_000
RANGE = Column(("foraging range", "radius"), ("km", "kilometres", "kilometers"), required=False)
_COLUMNS = {
    "colony": Column(("site name", "colony", "site", "name", "site id"), required=False),
    "species": Column(("species id", "common name", "species", "predator", "group")),
    "latitude": Column((*LATITUDE.spellings, "latitude epsg 4326"), LATITUDE.units),
    "longitude": Column((*LONGITUDE.spellings, "longitude epsg 4326"), LONGITUDE.units),
    "count": Column(("penguin count", "number", "abundance"), required=False),
    "type": Column(("count type",), required=False),
    "counted": Column(("season starting", "season", "year"), required=False),
    "range": RANGE,
    "months": Column(("breeding months",), required=False),
    "ration": Column((), ("kg/day", "kg a day", "kg d-1", "kg per day"), required=False),
}
_ADULTS_EACH = {"nests": 2, "pairs": 2, "adults": 1, "chicks": 2}
# The farthest that parents of small chicks were tracked, in km.
_RANGES = {
    "Adélie penguins": (120.0, "Australian Antarctic Division"),
    "gentoo penguins": (16.0, "Wilson et al. 1998, Polar Biology 19:407"),
}
_BREEDING = Season.read("dec-feb", "")
_RATION = 1.6  # kg a day


def read_colonies(path: PathLike) -> tuple[pd.DataFrame, list[str]]:
    """One row for each colony and species, with NaN or None for what it does not say; and notes."""
    table = read_table(path, _COLUMNS)
    meanings.check_positions(table)
    if "" in (species := table.text("species")):
        raise table.error(list(species).index(""), "species", "names no species. Fill it in.")
    notes = list(table.notes)
    columns = {
        "colony": [
            x or f"line {n}" for x, n in zip(table.text("colony"), table.lines, strict=True)
        ],
        "species": in_one_spelling(map(common_name, species)),
        "latitude": table.latitudes("latitude"),
        "longitude": table.longitudes("longitude"),
        "adults": _adults(table, notes),
        "range": table.numbers("range", 0.001, MOST_RADIUS, missing_ok=True),
        "season": seasons_in(table, "months"),
        "ration": table.numbers("ration", 0, 1e4, missing_ok=True),
    }
    colonies, same = pd.DataFrame(columns), ["species", "latitude", "longitude"]
    same += ["colony"] * ("colony" in table)  # MAPPPD has two sites at one position
    if (repeated := colonies.duplicated(same)).any():
        if "counted" not in table:
            problem = "is there already, at this position. Keep one count of each colony."
            raise table.error(int(repeated.argmax()), "species", problem)
        # Of one season's counts, that of nests says most.
        order = table.keys("type") == "nests", season_ends(table, "counted", 1, 9999)
        counted = np.lexsort((order[0], np.nan_to_num(order[1]), colonies.adults.notna()))
        colonies = colonies.iloc[counted].drop_duplicates(same, keep="last").sort_index()
        notes.append(f"Each colony has its latest count: {repeated.sum():,} others were left out.")
    if len(colonies) > MOST_COLONIES:
        raise InputError(f"{path} has over {MOST_COLONIES:,} colonies. Keep those that you need.")
    return colonies, [*notes, table.account(unused=() if repeated.any() else ["counted"])]


def _adults(table: Table, notes: list[str]) -> np.ndarray:
    counts = table.numbers("count", 0, 1e10, missing_ok=True)
    if "type" not in table:
        notes += ["With no column 'type', the counts were taken as adults."] * ("count" in table)
        return counts
    kinds = [kind.removesuffix("s") + "s" for kind in table.keys("type")]
    for row, kind in enumerate(kinds):
        if kind not in _ADULTS_EACH and counts[row] >= 0:
            raise table.error(row, "type", f"is not one of {listed(_ADULTS_EACH)}. Correct it.")
    notes.append("A nest or a chick was taken to stand for two adults.")
    return counts * [_ADULTS_EACH.get(kind, 0) for kind in kinds]


def seasons_in(table: Table, name: str) -> list[Season | None]:
    """Each row's part of the year, from such as "summer", "dec-feb" or a month."""
    cells, known = table.text(name), dict[str, Season | None]({"": None})
    for row, cell in enumerate(cells):
        try:
            if cell not in known:
                known[cell] = HALF_YEARS.get(cell.lower()) or Season.read(
                    cell.removesuffix(".0"), ""
                )
        except InputError:
            problem = "is no part of the year. Write summer, winter, a month, or such as dec-feb."
            raise table.error(row, name, problem) from None
    return [known[cell] for cell in cells]


def foraging(colonies: pd.DataFrame, given: Mapping[str, str], notes: list[str]) -> pd.DataFrame:
    """Those that have a range, each with its season and its `demand` then, in tonnes.

    Args:
        given: By species, what --foraging-range says: km, and any months after a colon. It
            overrides the table.
    """
    kept, left = [], []
    for species, rows in colonies.groupby("species", sort=False):
        km, _, months = given.get(str(species), "").partition(":")
        if km:
            rows = rows.assign(range=number("--foraging-range", km, 0.001, MOST_RADIUS))
        if months:
            rows["season"] = [Season.read(months, "breeding months", f"{km}:")] * len(rows)
        if rows.range.isna().any() and species in _RANGES:
            default, source = _RANGES[str(species)]
            rows = rows.fillna({"range": default})
            notes.append(f"The {species} range {default:g} km, as with small chicks ({source}).")
        # Emperors breed in winter, so the usual months would be no fair guess.
        known = rows.range.notna() & (rows.season.notna() | (species != "emperor penguins"))
        kept.append(rows[known])
        left += [] if known.all() else [f"{(~known).sum():,} of {species}"]
    colonies, remedy = pd.concat(kept).sort_index(), _remedy(left)
    if colonies.empty:
        raise InputError(f"No colony has a foraging range. {remedy}")
    notes += [f"Colonies with no range were left out: {', '.join(left)}. {remedy}"] * bool(left)
    if colonies.season.isna().any():
        notes.append(f"Where no months were given, the colonies breed from {_BREEDING}.")
    seasons = [x if isinstance(x, Season) else _BREEDING for x in colonies.season]
    usual = colonies.ration.isna() & _penguins(colonies.species)
    if (usual & colonies.adults.notna()).any():
        notes.append(
            f"A penguin with no ration eats at most {_RATION} kg a day, the middle of the 1.2 to "
            "2.0 of Watters et al. (2013)."
        )
    days = np.array([season.days().sum() for season in seasons])
    tonnes = colonies.adults * colonies.ration.mask(usual, _RATION) * days / 1000
    return colonies.assign(season=seasons, demand=tonnes)


def _penguins(species: Iterable[str]) -> np.ndarray:
    return np.array([is_among(name, "penguins") for name in species])


def _remedy(left: Collection[str]) -> str:
    months = ", and emperors their months too, as in emperor=100:jul-dec"
    return (
        "Give a species its km in a column 'range', or as in --foraging-range chinstrap=60"
        f"{months * any('emperor' in x for x in left)}."
    )
