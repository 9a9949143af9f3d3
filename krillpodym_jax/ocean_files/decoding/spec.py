"""Where one variable is to come from, and what the user says about it that its file does not."""

import dataclasses
import numbers
import os
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import xarray as xr

from krillpodym_jax._errors import InputError, unknown_name


@dataclass(frozen=True, eq=False)
class FieldSpec:
    """One table of a recipe. The page on forcing describes each key."""

    file: Any = None  # a path or pattern, a list of them, or an xarray object
    variable: str | None = None
    value: float | None = None
    derive: str | None = None
    units: str | None = None
    missing: float | None = None
    sea: tuple[float, ...] | None = None
    positive: str | None = None
    depths: tuple[float, float] | None = None
    select: Mapping[str, int] = field(default_factory=dict)
    stamp: str | None = None
    repeat: bool = False
    vectors: str | None = None
    crs: str | None = None
    kind: str | None = None
    credit: str | None = None
    terms: str | None = None

    @property
    def in_memory(self) -> bool:
        return isinstance(self.file, xr.DataArray | xr.Dataset)


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike) and value != ""


def _is_list(value: Any, each: Callable[[Any], bool] = is_number) -> bool:
    return isinstance(value, list | tuple) and len(value) > 0 and all(map(each, value))


def _is_source(value: Any) -> bool:
    in_memory = isinstance(value, xr.DataArray | xr.Dataset)
    return in_memory or _is_path(value) or _is_list(value, _is_path)


def _is_depth_range(value: Any) -> bool:
    return _is_list(value) and len(value) == 2 and 0 <= value[0] < value[1]


def _is_selection(value: Any) -> bool:
    return isinstance(value, Mapping) and all(type(index) is int for index in value.values())


_NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*")
_TEXT = (lambda value: isinstance(value, str), "text in quotes")
_RULES = {
    "file": (_is_source, "a path, a list of paths or an xarray object"),
    "value": (is_number, "a number"),
    "missing": (is_number, "a number"),
    "sea": (_is_list, "a list of the mask's values that mean sea, such as [0]"),
    "positive": (lambda value: value in ("up", "down"), '"up" or "down"'),
    "depths": (_is_depth_range, "a top and a bottom in m, such as [0, 150]"),
    "select": (_is_selection, "a table of positions, such as { member = 0 }"),
    "stamp": (lambda value: value in ("start", "middle", "end"), '"start", "middle" or "end"'),
    "repeat": (lambda value: isinstance(value, bool), "true or false"),
    "vectors": (lambda value: value in ("earth", "grid"), '"earth" or "grid"'),
}


def field_spec(name: str, given: Any) -> FieldSpec:
    return FieldSpec(**field_table(name, given))


def field_table(name: str, given: Any) -> dict[str, Any]:
    """A checked table from a table, a number, an xarray object, paths or "FILE:VARIABLE"."""
    if is_number(given) or (isinstance(given, str) and _NUMBER.fullmatch(given)):
        given = {"value": float(given)}
    elif isinstance(given, str):
        file, colon, variable = given.rpartition(":")
        # A colon may also follow a drive letter, or be part of a file's name.
        named = colon and len(file) > 1 and not any(mark in variable for mark in "/\\.")
        given = {"file": file, "variable": variable} if named else {"file": given}
    elif not isinstance(given, Mapping) or isinstance(given, xr.Dataset):
        given = {"file": given}
    keys = [key.name for key in dataclasses.fields(FieldSpec)]
    for key, value in given.items():
        if key not in keys:
            raise unknown_name(f"key for {name}:", key, keys)
        check, wanted = _RULES.get(key, _TEXT)
        if not check(value):
            raise InputError(f"{name}: `{key}` must be {wanted}, not {value!r:.80}.")
    if sum(key in given for key in ("file", "value", "derive")) != 1:
        raise InputError(f"{name} needs one of `file`, `value` and `derive`, and only one.")
    for key, owner in (("sea", "ocean_mask"), ("positive", "depth")):
        if key in given and name != owner:
            raise InputError(f"{name}: `{key}` is only for {owner}. Remove it.")
    return dict(given)


_OF_A_FIELD = r"--(units|select|derive|repeat|vectors)\b|in a recipe"
_OF_THE_WHOLE = r"--(start|end|region)\b"

# Refusals advise the options of a build, which other callers lack. For each of those: what a
# message may mention, and the sentence to add if it does.
FOR_WITH_FIELDS = {
    _OF_A_FIELD: 'In `with_fields`, give the field as a table: {"file": ..., "KEY": ...}.',
    _OF_THE_WHOLE: "For other limits, use `build_forcing`'s `start`, `end` or `region`.",
    "--field": 'In `with_fields`, that is NAME="FILE:VARIABLE".',
}
FOR_AN_ANOMALY = {
    _OF_A_FIELD: "For an anomaly, set such a key beside `file` in an experiment's table "
    "[forcing.anomaly.NAME], or in a dict in Python.",
    "--field": "For an anomaly, that is --anomaly NAME=FILE:VARIABLE.",
    "--(start|end)": "An anomaly's files can have no gap, whichever years are run.",
    "temperature lies between": "Some products give the ice's own temperature where the sea is "
    "frozen: use one of the water's.",
}
FOR_A_FORCING_FILE = {
    f"{_OF_A_FIELD}|{_OF_THE_WHOLE}": "Those are options of `krillpodym forcing build` "
    "(`build_forcing` in Python), which can take this file as a source."
}


@contextmanager
def advising(sentences: dict[str, str]) -> Iterator[None]:
    """Add to a refusal how this caller's user can follow its advice."""
    try:
        yield
    except InputError as error:
        added = [text for mention, text in sentences.items() if re.search(mention, str(error))]
        error.args = (" ".join([str(error), *added]),)
        raise
