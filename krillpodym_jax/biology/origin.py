"""The named set or file that parameters came from, and whether they are still its values."""

from collections.abc import Mapping
from typing import Any

from krillpodym_jax._errors import InputError

PAPER = "paper"
_MOST_NAMED = 3  # changes; more are only counted

# `name`, and the set's `values` where they are not the defaults. A run is named by comparing its
# values with these, so that no later change, even by hand in run.toml, can make the name untrue.
# A set from a fit's file also has the `resolution` of that fit, in degrees.
Origin = Mapping[str, Any]


def checked_origin(given: Any) -> Origin:
    if not (
        isinstance(given, Mapping)
        and isinstance(given.get("name"), str)
        and isinstance(given.get("values", {}), Mapping)
    ):
        raise InputError("origin records the name and values of a parameter set. Delete it.")
    return {"name": given["name"], "values": dict(given.get("values", {})), **grid_of_fit(given)}


def grid_of_fit(table: Any) -> dict[str, float]:
    """The `resolution` in an origin, or in a file's [about], where people may write anything."""
    resolution = table.get("resolution") if isinstance(table, Mapping) else None
    return {"resolution": resolution} if isinstance(resolution, int | float) else {}


def was_fitted_on(origin: Origin, spacing: float) -> bool:
    return abs(origin.get("resolution", 0) / spacing - 1) < 0.01


def with_changes(name: str, changed: list[str]) -> str:
    """Such as 'surveys, with ice_weight changed'."""
    if not changed:
        return name
    *others, last = changed if len(changed) <= _MOST_NAMED else [f"{len(changed)} parameters"]
    return f"{name}, with {', '.join(others)}{' and ' if others else ''}{last} changed"
