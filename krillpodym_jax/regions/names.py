"""When two spellings are one name, and which regions a name means."""

import re
import unicodedata
from collections.abc import Collection, Iterable
from functools import lru_cache

from krillpodym_jax._errors import InputError, unknown_name

_PREFIX = re.compile(r"(ccamlr|fao|statistical|sub|area|division|div)+(?=\d)")


class UnknownRegion(InputError):
    """A name that means none of the regions."""


@lru_cache(maxsize=1 << 14)
def name_key(name: str) -> str:
    """A name less its case, spacing and punctuation, but with its numbers and signs whole.

    So 1.0 and 01 are 1, while 1.1 is not 11, and '<200 m' is not '>200 m'.
    """
    text = unicodedata.normalize("NFKC", name).casefold().strip().replace("−", "-")
    text = re.sub(r"(?<=\d)(\.0+|,00?)$", "", text)
    text = re.sub(r"^0+(?=\d+$)", "", text)
    sign = "-" if re.match(r"-\d", text) else ""
    words = re.findall(r"[^\W_]+|[<>≤≥+]", text)
    return sign + re.sub(r"(?<=\d) (?=\d)", ".", " ".join(words)).replace(" ", "")


def spelt_alike(name: str, names: Iterable[str]) -> list[str]:
    wanted = name_key(name)
    return [known for known in names if wanted and name_key(known) == wanted]


def only_one(kind: str, name: str, found: list[str]) -> str:
    if len(found) > 1:
        raise InputError(
            f"The {kind} {name!r} could be {found[0]!r} or {found[1]!r}. Spell it as one."
        )
    return found[0]


def meant(name: str, names: Collection[str], subareas: Collection[str]) -> list[str]:
    """The regions that a name means, by the strictest rule that finds any.

    Args:
        subareas: CCAMLR's codes. Only these may lose their points, as 48.1 does in 481.
    """
    if name in names:
        return [name]
    if found := spelt_alike(name, names):
        return [only_one("region", name, found)]
    wanted, codes = code_of(name, subareas), {x: code_of(x, subareas) for x in names}
    if "." in wanted and (found := [x for x in names if codes[x] == wanted]):
        return [only_one("region", name, [x for x in found if x in subareas] or found)]
    # A polygon that is merely numbered 48 is not 'Area 48', so the subareas come before it.
    parts = [x for x in names if wanted in _parents(codes[x])]
    if found := [x for x in parts if x in subareas]:
        return found
    if found := [x for x in names if _differ_by_a_prefix(name_key(name), name_key(x))]:
        return [only_one("region", name, found)]
    if not parts:
        raise UnknownRegion(str(unknown_name("region", name, names)))
    return parts


def code_of(name: str, subareas: Collection[str]) -> str:
    """Such as 48.1 for 'Subarea 48.1' or '481'; "" for a name that is no code."""
    code = _without_prefix(name_key(name))
    if re.fullmatch(r"\d\d(\.\d)*[a-z]?", code):
        return code
    digits = re.fullmatch(r"(\d\d)(\d\d?)([a-z]?)", code)
    dotted = ".".join([digits[1], *digits[2]]) if digits else ""
    is_ccamlrs = digits and any(dotted in _parents(x) for x in subareas)
    return dotted + digits[3] if digits and is_ccamlrs else ""


def _without_prefix(key: str) -> str:
    prefix = _PREFIX.match(key)
    return key[prefix.end() :] if prefix else key


def _differ_by_a_prefix(wanted: str, known: str) -> bool:
    return wanted != "" and (known == _without_prefix(wanted) or wanted == _without_prefix(known))


@lru_cache(maxsize=1 << 14)
def _parents(code: str) -> frozenset[str]:
    """For 58.4.3a: 58, 58.4 and 58.4.3."""
    parts = code.rstrip("abcdefghijklmnopqrstuvwxyz").split(".")
    return frozenset(".".join(parts[: n + 1]) for n in range(len(parts)) if len(parts) > 1)
