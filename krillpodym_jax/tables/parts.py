"""Rows that are parts of a survey or a haul, which would pass for several, each with too little."""

import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Int

from krillpodym_jax._errors import InputError
from krillpodym_jax.tables.columns import Table
from krillpodym_jax.tables.meanings import unused_columns, unused_error, words
from krillpodym_jax.tables.values import key, number_readings


def _set(text: str) -> frozenset[str]:
    return frozenset(text.split())


KIND_OF_KRILL = "the kind of krill"
_LAYER = "a layer of the water"
# Headings, less their case and punctuation, that can only name a part.
_PARTS = {
    KIND_OF_KRILL: re.compile(
        r"(individual|krill)?((life(history)?|development(al)?|maturity)?stage|maturity|sex|age"
        r"|cohort|yearclass)(class|group|code|name|category)?"
    ),
    "a class of length": re.compile(
        r"((total|krill)?length|size)(class|group|bin|category|interval)(mm|cm)?"
        r"|individualtotallength.*"
    ),
    _LAYER: re.compile(
        r"(depth)?(layer|channel)(id|no|number|name|m)?|depth(bin|band|stratum|interval)m?"
    ),
    "a part of a stratum": re.compile(r"(transect|psu|edsu|interval)(id|no|number|name)?"),
}
_MAYBE_PARTS = _set("length len tl size depth layer stage sex age frequency beam fraction class")
_OF_THE_SAMPLING = _set("mean median sd tow transect wire mesh sample vessel water floor swarm")
_WHOLE = re.compile(
    r"all(krill|(stage|sexe|age|length|size|layer|depth|vessel|ship|gear|flag|countrie|member)s)?"
    r"|(sub|grand)?totals?|sum|both|combined|pooled|overall"
)
_POST_LARVAL = re.compile(r"postlarva.*|adults?|mixed|unsexed|unknown|undetermined|u")
LARVAL = re.compile(r"(larva|furcilia|calyptop|naupli|metanaupli|egg).*")
_STAGE_OR_SEX = re.compile(rf"{LARVAL.pattern}|(adult|sub|gravid)?(adult|(fe)?male|juvenile)s?")
_CLOCK = re.compile(r"(^|[T ])\d\d?:\d\d.*")

# Words in the headings of columns that tell whole surveys or hauls apart.
_OF_A_HAUL = _set("haul tow trawl cast event station stn")
_OF_A_WHOLE = _OF_A_HAUL | _set(
    "survey cruise voyage leg replicate rep vessel ship gear contributor source reference "
    "stratum strata date time datetime year season month day night hour start end"
)
# And of those that differ from row to row, whatever a row is.
_OF_A_ROW = _set(
    "id row line index note notes comment comments remarks biomass tonnes abundance se sd ci "
    "error variance lower upper n transects distance volume"
)


def check_wholes(table: Table, same: Sequence[str], whole: str) -> None:
    """Refuse an unused column that splits each `whole`, a "survey" or a "haul", into rows.

    `same` names the columns in which the rows of one would agree.
    """
    remedy = f"Give one row for each {whole}, with all its post-larval krill"
    for heading, meaning, values in named_parts(table):
        if meaning == "a part of a stratum" and whole != "survey":
            continue
        is_one_of_many = meaning in (_LAYER, "a part of a stratum") and len(values) == 1
        if not is_one_of_many and not (len(values) == 1 and _is_everything(*values)):
            raise unused_error(table, heading, meaning, remedy)

    group = wholes(table, same, by_haul=whole == "haul")
    shared = np.bincount(group)[group] > 1
    # Two hauls at one place and time are common, and two surveys are not.
    if not shared.any() or (whole == "haul" and shared.mean() < 0.5):
        return
    table, group = table.where(shared), group[shared]
    for heading, cells in sorted(unused_columns(table), key=lambda c: not _hints(*c)):
        counts = pd.Series(table.keys(heading)).groupby(group).nunique()
        if counts.max() < 2:
            continue
        is_label = not words(heading) & (_OF_A_ROW | _OF_THE_SAMPLING) and _are_labels(cells)
        recurs = len(counts) > 1 and counts.min() > 1 and len(cells) == counts.max()
        if _hints(heading, cells) or (is_label and (recurs or whole == "survey")):
            first, second = np.array(table.lines)[group == counts.idxmax()][:2]
            raise InputError(
                f"{table.source}: lines {first} and {second} seem to be parts of one {whole}, "
                f"split by column {heading!r}. {remedy}. If they are whole {whole}s, name each "
                f"in a column {whole!r}."
            )


def named_parts(table: Table) -> Iterator[tuple[str, str, set[str]]]:
    """Each unused column that names parts: its heading, what it gives, and its values' keys."""
    for heading, cells in unused_columns(table):
        values = set(map(key, cells))
        meanings = [meaning for meaning, form in _PARTS.items() if form.fullmatch(key(heading))]
        if len(values) > 1 and all(map(_STAGE_OR_SEX.fullmatch, values)):
            meanings.append(KIND_OF_KRILL)
        if meanings:
            yield heading, meanings[0], values


def check_layers(table: Table, same: Sequence[str], top: str, bottom: str) -> None:
    """Refuse rows of one haul of which one begins at the depth at which another ends."""
    if top not in table or bottom not in table:
        return
    table = table.where(table.given(top) & table.given(bottom))
    group = wholes(table, same, by_haul=True)
    tops, bottoms = (table.numbers(name, 0, 11_000) for name in (top, bottom))
    layers = np.flatnonzero(tops < bottoms).tolist()
    ends = {(group[row], bottoms[row]): row for row in layers}
    for row in layers:
        if (above := ends.get((group[row], tops[row]))) is not None:
            raise InputError(
                f"{table.source}: by {table.heading(top)!r} and {table.heading(bottom)!r}, lines "
                f"{table.lines[above]} and {table.lines[row]} seem to be layers of one haul. Add "
                "up each haul's layers. If they are whole hauls, name each in a column 'haul'."
            )


def check_subtotals(table: Table, same: Sequence[str]) -> None:
    """Where rows are added up, refuse a total that stands beside its own parts."""
    for heading, cells in unused_columns(table):
        if not (totals := [name for name in map(key, cells) if _WHOLE.fullmatch(name)]):
            continue
        is_total = np.isin(table.keys(heading), totals)
        group = _numbered(len(table), [table.text(name) for name in same if name in table])
        if (twice := is_total & np.isin(group, group[~is_total])).any():
            problem = "seems to mark the total of other rows, which would count twice. Delete "
            problem += "those totals, or the column if it means something else."
            raise table.error(int(twice.argmax()), heading, problem)


def wholes(table: Table, same: Sequence[str], by_haul: bool) -> Int[np.ndarray, " row"]:
    """A number for each row, which rows share if nothing says that they are of different wholes."""
    naming = [heading for heading in table.unused() if _names_a_whole(heading)]
    columns = {name: table.text(name) for name in (*same, *naming) if name in table}
    if by_haul and any(words(heading) <= _OF_A_HAUL | {"id", "no"} for heading in naming):
        # The ship moves and time passes between the layers of a haul that has a name.
        for name in "latitude", "longitude":
            columns.pop(name, None)
        for name in columns:
            columns[name] = np.array([_CLOCK.sub("", cell) for cell in columns[name]], object)
    return _numbered(len(table), columns.values())


def _numbered(count: int, columns: Iterable[np.ndarray]) -> Int[np.ndarray, " row"]:
    numbers: dict[tuple[str, ...], int] = {}
    rows = zip([""] * count, *columns, strict=True)
    return np.array([numbers.setdefault(row, len(numbers)) for row in rows], int)


def _names_a_whole(heading: str) -> bool:
    return bool(words(heading) & _OF_A_WHOLE) and not words(heading) & (_MAYBE_PARTS | {"volume"})


def _is_everything(value: str) -> bool:
    return bool(_WHOLE.fullmatch(value) or _POST_LARVAL.fullmatch(value))


def _hints(heading: str, cells: set[str]) -> bool:
    """Whether the heading is such as 'depth', or the values are such as 0-50 and 50-100."""
    if words(heading) & _OF_THE_SAMPLING:
        return False
    ranges = all(re.fullmatch(r"[<>]=? ?\d+.*|\d+ ?(\+|[-–] ?\d+) ?[cm]?m?", c) for c in cells)
    return ranges or bool(words(heading) & _MAYBE_PARTS)


def _are_labels(cells: set[str]) -> bool:
    """Words or whole numbers, where a measurement has decimals."""
    readings = [number_readings(cell).values() for cell in cells]
    return not any(values and all(value % 1 for value in values) for values in readings)
