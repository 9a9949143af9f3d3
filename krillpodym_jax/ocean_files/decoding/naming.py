"""Which of a file's variables is which. What the file says of one outranks its short name."""

import re
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import xarray as xr

from krillpodym_jax._errors import first_few
from krillpodym_jax.forcing.variables import READABLE, VECTORS

Rank = tuple[int, ...]  # the lowest is the best


class _Sense(NamedTuple):
    """Patterns of the words in standard and long names.

    Attributes:
        needed: What any standard name of the quantity has.
        barred: What shows it to be another quantity.
        whole: A long name that is enough to know it by.
    """

    needed: str
    barred: str
    whole: str


_DIFFERENCE = (
    r"anomal|\banom\b|difference|departure|\b(bias(?! corr| adj)|trend|minus|change (in|of))\b"
)
_SHORT_DIFFERENCE = re.compile(r".*anom(al(y|ies))?(_.*)?|(.*_)?(bias|trend)|delta_.*|ssta")
# CF's cell methods whose result is not the quantity's usual value.
_OTHER_METHOD = re.compile(
    r": *(standard_deviation|variance|range|root_mean_square|sum_of_squares|m(ax|in)imum\w*"
    r"|mean_absolute_value|mean_of_upper_decile)\b"
)
_STATISTIC = (
    r"\berrors?\b|uncertaint|\bstd|standard dev|variance|tendency|increment|\bflags?\b"
    r"|number of|squared|(?<!not )\blog(10|arithm)?\b"
)
_AT_THE_FLOOR = r"\b(bottom|floor) (\w+ )?(temp|vel|curr)"
_TEMPERATURE = _Sense(
    "temperature",
    r"\bair\b|atmospher|bottom|sea floor"
    r"|(ice|snow|soil|land|brightness|dew ?point) (surface )?temp",
    r"((sea )?(water|surface) |ocean |(sea water )?potential )temperature",
)
_SENSES = {
    "temperature": _TEMPERATURE,
    "temperature_deep": _TEMPERATURE,
    "ice_fraction": _Sense(
        "fraction|concentration|cover|area",
        "thickness|volume|ice mass|snow|land ice|ice (shelf|sheet)"
        "|(open water|lead) (area )?fraction",
        r"(sea )?ice (area fraction|concentration|fraction|cover)",
    ),
    "chlorophyll": _Sense(
        "chlorophyll", r"\bratio|integrated", r"(total |surface )?chlorophyll( a)?( concentration)?"
    ),
    "primary_production": _Sense(
        "producti", "precipitation|pressure|period|gross|export", r"net primary producti(on|vity)"
    ),
    "depth": _Sense(
        "depth|height|altitude|bathymetry|topography|elevation",
        r"surface (height|elevation|altitude)|free surface|layer|euphotic|cline|snow",
        r"bathymetry|(sea ?floor|bottom|ocean) depth",
    ),
}
_FLOW = _Sense(
    "velocity|wind|current|drift|displacement",
    "stress|transport|flux|stokes|barotropic|bolus|eddy induced|bottom|sea floor"
    "|^(westward|southward|upward)",
    r"(?!)",
)
_MEDIA = {"water": r"current|water", "wind": r"\bwinds?\b|\bair\b", "ice": r"\b(sea)?ice\b"}
_MEDIUM_OF = {"u": "water", "u_deep": "water", "u_ice": "ice", "u_wind": "wind"}
_FLOWS = {u: (medium, 0) for u, medium in _MEDIUM_OF.items()}
_FLOWS |= {VECTORS[u]: (medium, 1) for u, medium in _MEDIUM_OF.items()}
_DIRECTIONS = (r"eastward|zonal|\b[xui]\b", r"northward|meridional|\b[yvj]\b")
_SURFACE_NAMES = ("tos", "sst", "analysed_sst", "sosstsst", "uos", "vos", "ugos", "vgos")
_COMMON_NAMES = ("u", "v", "temperature")  # the project's other names mean only themselves


def words(about: Mapping[Any, Any], *keys: str) -> str:
    """Some attributes as lower-case words with single spaces between them."""
    text = " ".join(str(about.get(key, "")) for key in keys or ("standard_name", "long_name"))
    return " ".join(re.findall(r"[a-z\d]+", text.lower()))


def listed(names: Iterable[Hashable]) -> str:
    """Variables' names, for a message."""
    return first_few(dict.fromkeys(map(str, names)), 40) or "no maps"


def maps_in(dataset: xr.Dataset) -> list[Hashable]:
    """The variables that could be fields."""
    return [
        name
        for name, array in dataset.data_vars.variables.items()
        if array.ndim >= 2
        and array.dtype.kind in "biuf"
        and not str(name).endswith(("_bnds", "_bounds", "_bound"))
        and not str(name).startswith(("vertices", "bounds"))
        and not str(array.attrs.get("units", "")).lower().startswith(("degrees_e", "degrees_n"))
    ]


def candidates(dataset: xr.Dataset, name: str) -> list[Hashable]:
    """The variables with the best claim to be the forcing variable `name`."""
    ranks = {key: found for key in maps_in(dataset) if (found := rank(dataset, key, name))}
    return [key for key, found in ranks.items() if found == min(ranks.values())]


def rank(dataset: xr.Dataset, key: Hashable, name: str) -> Rank | None:
    """How good a claim the variable `key` has to be `name`, if it has any."""
    row, about, short = READABLE[name], dataset.variables[key].attrs, str(key).lower()
    if key != name and key in READABLE and key not in (*_COMMON_NAMES, *row.aliases):
        return None
    standard = _standard_name(about)
    usual = _place(short, row.aliases)
    if key != name and standard not in row.standard_names and usual == len(row.aliases):
        if not _described_as(dataset, key, name):
            return None
        usual += 1
    if objection(dataset, key, name):
        return None
    surface = row.layer in ("epipelagic", "deep") and (
        short in _SURFACE_NAMES or "surface" in words(about)
    )
    by_standard = _place(standard, row.standard_names)
    # Two usual names for one standard name are rivals, and the user must choose.
    return key != name, surface, by_standard, usual if not standard else usual >= len(row.aliases)


def objection(dataset: xr.Dataset, key: Hashable, name: str) -> str | None:
    """What the file calls the variable `key`, if by that it is not `name`."""
    if called := called_a_difference(dataset, key, name):
        return called
    sense = _FLOW if name in _FLOWS else _SENSES.get(name)
    if sense is None:
        return None
    about = dataset.variables[key].attrs
    if name != "depth" and _OTHER_METHOD.search(_methods(about)):
        return f"a statistic, by cell_methods {_methods(about)!r}"
    standard, said = _standard_name(about), words(about)
    if standard in READABLE[name].standard_names:
        other = bool(re.search(f"{_STATISTIC}|{_AT_THE_FLOOR}", words(about, "long_name")))
    else:
        other = bool(
            re.search(f"{_STATISTIC}|{sense.barred}", said)
            or (standard and not re.search(sense.needed, standard))
            or any(standard in row.standard_names for row in READABLE.values())
            or (name in _FLOWS and _medium(dataset, key) not in (None, _FLOWS[name][0]))
        )
    if not other:
        return None
    names = [about[part] for part in ("standard_name", "long_name") if about.get(part)]
    return ", ".join(repr(str(text)) for text in names or [dataset.attrs.get("title")])


def called_a_difference(dataset: xr.Dataset, key: Hashable, name: str) -> str | None:
    """What the file calls the variable `key`, if by that it is an anomaly or another difference."""
    if name == "ocean_mask" or name.startswith("habitat") or name not in READABLE:
        return None
    about = dataset.variables[key].attrs
    if "difference" in words(about, "units_metadata"):
        return f"a difference, by units_metadata {about['units_metadata']!r}"
    if "anomal" in _methods(about):
        return f"an anomaly, by cell_methods {_methods(about)!r}"
    for part in ("standard_name", "long_name"):
        if re.search(_DIFFERENCE, words(about, part)):
            return f"an anomaly or difference, by {part} {about[part]!r}"
    if _SHORT_DIFFERENCE.fullmatch(str(key).lower()):
        return "an anomaly or difference, by its name"
    return None


def _methods(about: Mapping[Any, Any]) -> str:
    """The cell methods, less their comments."""
    return re.sub(r" ?\(.*?\)", "", str(about.get("cell_methods", "")))


def _standard_name(about: Mapping[Any, Any]) -> str:
    """Only what has the form of a CF name: files also hold "unknown" or a title there."""
    text = str(about.get("standard_name", "")).strip()
    real = re.fullmatch(r"[a-z\d]+(_\w+)+( \w+)?|height|altitude|geopotential|time", text)
    return text if real else ""


def _place(name: str, names: tuple[str, ...]) -> int:
    return names.index(name) if name in names else len(names)


def _medium(dataset: xr.Dataset, key: Hashable) -> str | None:
    """What moves, by the variable's names or else by the file's title."""
    about = dataset.variables[key].attrs
    for said in (words(about, "standard_name"), words(about, "long_name")):
        for medium, pattern in _MEDIA.items():
            if re.search(pattern, said):
                return medium
    title = words(dataset.attrs, "title")
    of_ice = re.search("ice (motion|drift|velocit)", title) and not re.search("current", title)
    return "ice" if of_ice and str(key).lower() in ("u", "v") else None


def _described_as(dataset: xr.Dataset, key: Hashable, name: str) -> bool:
    """Whether a variable with neither a usual nor a listed standard name says that it is `name`."""
    about = dataset.variables[key].attrs
    if name not in _FLOWS:
        plain = name in _SENSES and not _standard_name(about)
        return plain and bool(re.fullmatch(_SENSES[name].whole, words(about, "long_name")))
    medium, direction = _FLOWS[name]
    if _medium(dataset, key) != medium:
        return False
    alike = [READABLE[other].aliases for other, flow in _FLOWS.items() if flow[1] == direction]
    if any(str(key).lower() in aliases for aliases in alike):
        return True
    said = words(about, "long_name")
    ways = [bool(re.search(pattern, said)) for pattern in _DIRECTIONS]
    moves = re.search("velocity|current|drift|motion", said)
    return bool(moves and ways[direction] and not ways[1 - direction] and not _standard_name(about))
