"""Units as ocean files spell them, converted to those of the forcing table."""

import re
import unicodedata
from functools import cache
from typing import Any

from krillpodym_jax._errors import InputError

CARBON_GRAMS_PER_MOLE = 12.011

_NO_LABEL = {"", "-", "1", "none", "nounits", "unitless", "dimensionless", "unknown", "n/a", "na"}
_CELSIUS = re.compile(r"(deg(rees?)?|°|o)?(c|cel[sc]ius|centigrade)")
_KELVIN = re.compile(r"(deg(rees?)?|°)?(k|kelvins?)")
_FAHRENHEIT = re.compile(r"(deg(rees?)?|°)?(f|fahrenheit)")
_FRACTION = re.compile(r"(area|ice)?(frac(tion)?(\(.*)?|proportion|[(\[]?0(-|to|\.\.)1[)\]]?|1\.0)")
_PERCENT = re.compile(r"%|percent(age)?|pct|1e-2|0\.01|[(\[]?0-100[)\]]?")
_SUBSTANCE = r"(?:chl(?:orophyll)?(?:[ -]?a)?|carbon|c|ww|wet weight|wwt)"
_AMOUNT = r"(?:[kmuμn]?g|[muμn]?mol(?:es?)?|(?:milli|micro|kilo)?(?:gram|mole)s?)"


def is_unlabelled(label: str) -> bool:
    return label.strip().lower() in _NO_LABEL


def conversion(label: str, unit: str, *, carbon: bool = False) -> tuple[float, float]:
    """The factor and offset that take values labelled `label` to `unit`.

    Where the quantity is `carbon`, moles convert to mass.
    """
    if unit in (label, "") or is_unlabelled(label):
        return 1.0, 0.0
    text = unicodedata.normalize("NFKC", label).replace("−", "-").strip().lower()
    word = re.sub(r"[\s_]|(?<=deg)\.", "", text)
    if unit == "degC":
        for pattern, answer in (
            (_CELSIUS, (1.0, 0.0)),
            (_KELVIN, (1.0, -273.15)),
            (_FAHRENHEIT, (5 / 9, -160 / 9)),
        ):
            if pattern.fullmatch(word):
                return answer
    elif unit == "1":
        for pattern, factor in ((_FRACTION, 1.0), (_PERCENT, 0.01), (re.compile("tenths"), 0.1)):
            if pattern.fullmatch(word):
                return factor, 0.0
    elif (ratio := _ratio(text, unit, carbon)) is not None:
        return ratio, 0.0
    raise InputError(f"its unit {label!r} does not convert to {unit}")


def _ratio(text: str, unit: str, carbon: bool) -> float | None:
    text = text.replace("_", " ").strip("[]")
    if not carbon and re.search(rf"\b{_AMOUNT}[ -]?\(?(c|carbon)\b", text):
        return None  # carbon is neither wet weight nor chlorophyll
    text = re.sub(rf"\b({_AMOUNT})(?: of |[ .-])?\(?{_SUBSTANCE}\b\)?", r"\1 ", text)
    text = re.sub(rf" \(?{_SUBSTANCE}\)?$", "", text)
    try:
        ratio = _quantity(text) / _quantity(unit)
        if carbon and "[substance]" in ratio.dimensionality:
            ratio = ratio * _quantity("g mol-1") * CARBON_GRAMS_PER_MOLE
        return float(ratio.to("").magnitude)
    except Exception:  # pint's parser raises errors of many kinds
        return None


def _quantity(text: str) -> Any:
    text = re.sub(r"(?<=[a-z\d])\.(?=[a-z])", " ", text)
    text = re.sub(r"(\^|\*\*)[{(]?(-?\d)[})]?", r"\2", text)
    text = re.sub(r"(?<=[a-z])(?<!\de)(-?\d)(?!\d)", r"**\1 ", text)
    if len(text) > 80 or re.search(r"[\d)]\s*(\*\*|\^)", text):
        raise ValueError(text)  # no unit is a tower of powers, which would take for ever
    return _registry().Quantity(1.0 * _registry().parse_expression(text))


@cache
def _registry() -> Any:
    import pint  # slow to start, and files in the table's units never need it

    return pint.UnitRegistry()
