"""Predators' names, and options that give a value for each, such as `whales=2`."""

import unicodedata
from collections.abc import Collection, Iterable

from krillpodym_jax._errors import InputError
from krillpodym_jax.tables.columns import listed
from krillpodym_jax.tables.meanings import words
from krillpodym_jax.tables.values import key

# MAPPPD's codes, and the species' Latin names.
_PENGUINS = {
    "Adélie": ("adpe", "adeliae"),
    "chinstrap": ("chpe", "antarcticus", "antarctica"),
    "gentoo": ("gepe", "papua"),
    "macaroni": ("mcpe", "chrysolophus"),
    "emperor": ("empe", "forsteri"),
    "king": ("kipe", "patagonicus"),
}


def _stems(name: str) -> set[str]:
    plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    return {word.removesuffix("s") for word in words(plain) or [name]}


def common_name(name: str) -> str:
    """Such as "gentoo penguins" for GEPE or Pygoscelis papua. Other names stay as they are."""
    for species, others in _PENGUINS.items():
        if _stems(name) - {"penguin", "pygosceli", "eudypte", "aptenodyte"} in map(
            _stems, (species, *others)
        ):
            return f"{species} penguins"
    return name


def in_one_spelling(names: Iterable[str]) -> list[str]:
    """Those that differ only in case, spacing or punctuation take the first one's."""
    first = dict[str, str]()
    return [first.setdefault(key(name), name) for name in names]


def is_among(name: str, group: str) -> bool:
    """Whether "fin whales" are among "whales"."""
    return _stems(common_name(group)) <= _stems(name)


def by_name(flag: str, texts: Iterable[str], names: Collection[str]) -> dict[str, str]:
    """What NAME=VALUE gives each of the names that it means. A bare value is for all the rest."""
    values, for_all = dict[str, str](), list[str]()
    for text in texts:
        group, _, value = (part.strip() for part in text.rpartition("="))
        meant = [group] if group in names else [x for x in names if group and is_among(x, group)]
        if group and not meant:
            raise InputError(f"{flag} names {group!r}, which is not among {listed(names)}.")
        if values.keys() & meant or (for_all and not group):
            raise InputError(f"{flag} gives {listed(meant or names, 1)} two values. Keep one.")
        values |= dict.fromkeys(meant, value)
        for_all += [] if group else [value]
    return (dict.fromkeys(names, *for_all) if for_all else {}) | values


def number(flag: str, text: str, low: float, high: float) -> float:
    try:
        if low <= float(text) <= high:
            return float(text)
    except ValueError:
        pass
    raise InputError(f"{flag} must be a number from {low:g} to {high:g}, not {text!r}.")
