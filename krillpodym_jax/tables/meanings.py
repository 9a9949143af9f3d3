"""Columns that change what a table's values mean. Each is used, or named in a refusal."""

import re
from collections.abc import Iterator
from typing import Literal

import numpy as np

from krillpodym_jax._errors import InputError
from krillpodym_jax.tables.columns import Column, Table, listed
from krillpodym_jax.tables.values import MISSING, date_readings, key

_TAXA = ("taxon_code", "Catch_TXN_Code", "taxon", "species code", "species", "scientific name")
SPECIES = Column((*_TAXA, "SpeciesCategory"), required=False)
# ERDDAP has `time`, StoX `DateTime`, and Darwin Core `eventDate`.
DATES = ("date", "date time", "event date", "date UTC", "date time UTC", "time", "time UTC")
DATE = Column(DATES, required=False)
UNIT = Column(("unit", "units", "measure", "unit of measure", "uom"), required=False)

# Words in a heading that tell the year, and the time within it.
YEAR_WORDS = frozenset({"year", "years", "yr", "yyyy", "season", "date", "datetime"})
MONTH_WORDS = frozenset(
    {"month", "months", "mon", "mth", "date", "datetime", "week", "quarter", "doy", "julian"}
)

_SPECIES_WORDS = frozenset({"species", "taxon", "taxa", "txn", "sp", "spp", "scientific"})
_KRILL = re.compile(r"kri|(antarctic)?krill|es|e(up)?sup|(antarctickrill)?(e|euphausia)?superba.*")
_APHIA_ID = "236217"  # of Antarctic krill in the World Register of Marine Species

Quantity = Literal["wet weight", "number", "total length"]

# In a long table, such a column names each row's quantity.
_NAMING = frozenset({"variable", "quantity", "parameter", "metric", "statistic", "measurement"})
_DESCRIBING = _NAMING | {"type", "kind", "basis", "measure", "scale", "transform", "transformation"}
_OF_VALUES = frozenset(
    {"of", "name", "data", "value", "estimate", "density", "biomass", "weight", "mass", "length"}
)
_STATISTIC = r"anomal\w*|log|ln|sd|se|variance|cumulative|relative|index"
_OTHERS = {
    "wet weight": r"numbers?|numeric(al)?|abundance|counts?|individuals?|ind|n|nasc|sa|sv|dry|dw"
    r"|carbon|volum\w*|limit|quota|tac|cpue|effort|product|meal",
    "number": r"weight|(bio)?mass|grams?|g|mg|kg|ww|dw|carbon|nasc|sa|sv|volum\w*|presence",
    "total length": r"carapace|cl|rcl|telson|uropod|eye|weight|(bio)?mass",
}
_SQUARE_MILE = 1852.0**2  # m²
# StoX's `DensityType`: what it means, the quantity, and the divisor that gives that per m².
_STOX = {
    "areanumberdensity": ("numbers per square nautical mile", "number", _SQUARE_MILE),
    "areaweightdensity": ("kg per square nautical mile", "wet weight", _SQUARE_MILE / 1000),
}


def words(heading: str) -> set[str]:
    """'CatchYear_2' gives catch and year."""
    return set(re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).casefold()))


def is_krill(table: Table, name: str) -> np.ndarray:
    cells = table.text(name)
    return np.isin(cells, [cell for cell in set(cells) if _names_krill(cell)])


def _names_krill(cell: str) -> bool:
    fields = cell.split("/")  # StoX has common name/category/AphiaID/Latin name
    if len(fields) == 4:
        return _APHIA_ID in fields or bool(_KRILL.fullmatch(key(fields[-1])))
    return cell == _APHIA_ID or bool(_KRILL.fullmatch(key(cell)))


def krill_only(table: Table, notes: list[str]) -> Table:
    """The rows of Antarctic krill, by the column `species`."""
    if "species" not in table.places:
        for heading, cells in unused_columns(table):
            found = [bool(_KRILL.fullmatch(key(cell))) for cell in cells]
            is_mixed = any(found) and not {"es"} & set(map(key, cells))  # Spain's code too
            if not all(found) and (is_mixed or words(heading) & _SPECIES_WORDS):
                raise unused_error(table, heading, "the species", "Head it 'species'")
        return table
    at = table.places["species"]
    typed = [row[at] for row in table.rows]  # as typed: NAN is a taxon's code
    if "" in typed:
        raise table.error(typed.index(""), "species", "names no species. Write KRI for krill.")
    krill = is_krill(table, "species")
    others = listed(sorted(set(np.array(typed, object)[~krill])), 5)
    if not krill.any():
        raise InputError(
            f"{table.source} has no krill: column {table.header[at]!r} holds {others}. Write KRI "
            "for Antarctic krill, or head the column otherwise if it names a predator."
        )
    if not krill.all():
        notes.append(
            f"Rows of other species than krill (KRI) were left out: {(~krill).sum():,}, "
            f"of {others}."
        )
    return table.where(krill)


def check_units(table: Table, name: str) -> None:
    """Refuse a column of units that gives another one than `name` must be in."""
    units = table.columns[name].units
    for heading in [table.heading("unit")] if "unit" in table.places else []:
        for row in np.flatnonzero(~np.isin(table.keys(heading), ["", *map(key, units)])).tolist():
            problem = f"is not the unit of {name}, which is {units[0]}. Convert the values and "
            raise table.error(row, heading, problem + "correct it, or head this column otherwise.")
    for heading, cells in unused_columns(table):
        about = words(heading) - {"unit", "units"}
        own = words(table.heading(name)) | {name}
        if about < words(heading) and about & own and set(map(key, cells)) - set(map(key, units)):
            remedy = f"Convert the values to {units[0]} and correct it"
            raise unused_error(table, heading, f"the unit of {name}", remedy)


def check_times(table: Table, *, year: str = "", month: str = "") -> None:
    """Refuse an unused column that seems to give a time that the reader lacks.

    `year` and `month` are the remedies for those that it lacks.
    """
    for heading, cells in unused_columns(table):
        said = words(heading) if len(words(heading)) > 1 else {key(heading)}
        dated = all(re.search(r"\D", c) and date_readings(c, True, True) for c in cells)
        dated = dated and not all(re.fullmatch(r"\d+[.,]\d+|\d{4}.\d\d", c) for c in cells)
        years = all(re.fullmatch(r"(19|20)\d\d([/-]\d+)?", cell) for cell in cells)
        numbered = any(re.search(r"\d", cell) for cell in cells)
        if year and (dated or (said & YEAR_WORDS and numbered) or (years and len(cells) > 1)):
            raise unused_error(table, heading, "the year", year)
        initial = key(heading) in ("m", "mo", "mm") and cells <= set(map(str, range(1, 13)))
        if month and (dated or initial or said & MONTH_WORDS):
            raise unused_error(table, heading, "the time of year", month)


def check_positions(table: Table) -> None:
    """Refuse positions whose minutes or hemispheres stand in columns of their own."""
    for name, side in ("latitude", "s"), ("longitude", "w"):
        degrees = set(table.text(name)) - {""}
        whole = all(re.fullmatch(r"[-−]?\d+", cell) for cell in degrees)
        signless = all(re.fullmatch(r"[\d.,]+", cell) for cell in degrees)
        for heading, cells in unused_columns(table) if degrees and (whole or signless) else ():
            minutes = re.fullmatch(rf"({name[:3]}[a-z]*?)?min(s|utes)?", key(heading))
            sides = set(map(key, cells))
            if (whole and minutes) or (signless and side in sides and sides <= set("nsew")):
                remedy = "Write each angle in one cell, as -61.5 or 61°30'S"
                raise unused_error(table, heading, f"part of the {name}", remedy + ", and drop it")


def unused_error(table: Table, heading: str, meaning: str, remedy: str) -> InputError:
    return InputError(
        f"{table.source}: column {heading!r} seems to give {meaning}, and was not understood. "
        f"{remedy}, or delete the column if it means something else."
    )


def unused_columns(table: Table) -> Iterator[tuple[str, set[str]]]:
    """Each unused column that holds anything: its heading, and its different values."""
    for heading in table.unused():
        at = table.header.index(heading)
        typed = {row[at] for row in table.rows}
        if cells := {cell for cell in typed if cell.lower() not in MISSING}:
            yield heading, cells


def check_quantity(table: Table, name: str, quantity: Quantity) -> None:
    """Refuse an unused column by which some of the values under `name` are not of `quantity`."""
    own = words(table.heading(name)) | {name, "catch", "krill"}
    wanted = f"{table.heading(name)!r} must be the krill's {quantity}"
    for heading, cells in unused_columns(table):
        said = words(heading)
        if not (said & _DESCRIBING and said <= _DESCRIBING | _OF_VALUES | own):
            continue
        for cell in sorted(cells):
            if key(cell) in _STOX and name == "density":
                unit, given, divisor = _STOX[key(cell)]
                remedy = f"Divide by {divisor:,.0f}" if given == quantity else "Give that instead"
                problem = f"means {unit}, and {wanted} per m². {remedy}, and delete this column."
            elif any(re.fullmatch(f"{_OTHERS[quantity]}|{_STATISTIC}", w) for w in words(cell)):
                problem = f"seems to name another quantity, and {wanted}. Delete such rows, or "
                problem += "this column if it means something else."
            else:
                continue
            raise table.error(int(np.argmax(table.keys(heading) == key(cell))), heading, problem)
        if said & _NAMING and len(set(map(key, cells))) > 1:
            remedy = f"Keep only the rows of the krill's {quantity}"
            raise unused_error(table, heading, "each row's quantity", remedy)
