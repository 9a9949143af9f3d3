"""The ways in which one typed cell can be read as a name, number, angle or date."""

import contextlib
import datetime
import re
import unicodedata
from collections.abc import Collection

MISSING = frozenset({"", "nan", "na", "n/a", "#n/a", "<na>", "null", "none", "-", "–", "—"})
FILL_VALUES = (-9999, -999.9, -999, -99.99, -99.9, -99)
NUMERIC = re.compile(r"[-+−(]?\d")  # how a number begins
MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(([1-9]\d{{0,2}}([{group} '’]\d{{3}})+|\d+)([{mark}]\d*)?|[{mark}]\d+)(e[+-]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
_ANGLE = re.compile(
    r"([nsew]?) ?(-?)([\d.,]+) ?[°od: ]? ?(?:(?<![\d.,])([\d.,]+) ?['′’: ]? ?)?"
    r"(?:(?<![\d.,])([\d.,]+) ?(?:\"|”|′′|'')? ?)?([nsew]?)"
)
_TIME_OF_DAY = re.compile(r"[t ]\d\d?:\d\d.*$")


class StoredNumber(str):
    """A workbook's number, whose decimal mark is a point whatever the typed cells use."""


def key(text: str) -> str:
    """A name less its case, spacing and punctuation: 'Top depth (m)' gives 'topdepthm'."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", text).casefold())


def label(text: str) -> str:
    """A name with one form for each accent and single plain spaces, so that equals compare so."""
    return " ".join(unicodedata.normalize("NFC", text).split())


def _tidy(text: str) -> str:
    text = unicodedata.normalize("NFKC", text).casefold()
    return " ".join(re.sub("[−–—]", "-", text).split())


def number_readings(text: str, unit_keys: Collection[str] = ()) -> dict[str, float]:
    """The value under each decimal mark that fits: '1,234' gives both 1.234 and 1234."""
    if isinstance(text, StoredNumber):
        return dict.fromkeys(".,", float(text))
    parts = re.fullmatch(r"([-+\d.,'’ ]+(?:e[+-]?\d+)?)([^%]*)", _tidy(text))
    if not parts or (key(parts[2]) not in unit_keys and parts[2] not in ("", "°")):
        return {}
    digits = parts[1].strip()
    return {
        mark: float(re.sub(rf"[^-+\de{mark}]", "", digits).replace(",", "."))
        for mark, pattern in _NUMBER.items()
        if pattern.fullmatch(digits)
    }


def angle(text: str, hemispheres: str) -> float | None:
    """Degrees from such as 61°30'S or 58.5 W; `hemispheres` is "ns" or "ew"."""
    parts = _ANGLE.fullmatch(_tidy(text))
    if not parts:
        return None
    before, minus, *fields, after = parts.groups()
    side = before + after
    try:
        values = [float(field.replace(",", ".")) for field in fields if field]
    except ValueError:
        return None
    if side not in ("", *hemispheres) or (minus and side == hemispheres[0]):
        return None
    if any(value >= 60 for value in values[1:]) or any(value % 1 for value in values[:-1]):
        return None
    size = sum(value / 60**place for place, value in enumerate(values))
    return -size if minus or side == hemispheres[1] else size


def date_readings(
    text: str, months_too: bool = False, any_century: bool = False
) -> dict[str, datetime.date]:
    """The date under each order, "dmy" or "mdy", that fits.

    Years must have four digits, unless the century does not matter.
    """
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", _TIME_OF_DAY.sub("", _tidy(text)))
    if any_century:
        text = re.sub(r"^(\w{1,2}([-/. ])\w+\2)(\d\d)$", r"\g<1>20\3", text)
    if re.fullmatch(r"\d{8}", text):
        text = f"{text[:4]}-{text[4:6]}-{text[6:]}"
    words, digits = re.findall(r"[^\W\d_]+", text), re.findall(r"\d+", text)
    years = [field for field in digits if len(field) == 4]
    rest = [int(field) for field in digits if len(field) < 3]
    named = [n for n, month in enumerate(MONTHS, 1) for w in words if month.startswith(w)]
    if len(years) != 1 or len(rest) + 1 != len(digits) or len(named) != len(words):
        return {}
    fields = named + rest
    if months_too and len(fields) == 1:
        fields.append(1)
    if len(fields) != 2 or len(named) > 1:
        return {}
    month_leads = bool(named) or digits[0] == years[0] or len(rest) == 1
    found = {}
    for order, (month, day) in ("mdy", fields), ("dmy", fields if month_leads else fields[::-1]):
        with contextlib.suppress(ValueError):
            found[order] = datetime.date(int(years[0]), month, day)
    return found
