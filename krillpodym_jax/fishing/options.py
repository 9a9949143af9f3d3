"""Checks of the values that a user gives to `Fishing`."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from krillpodym_jax._errors import InputError, unknown_name
from krillpodym_jax.fishing.catch import MOST_TONNES
from krillpodym_jax.fishing.closures import split_season
from krillpodym_jax.fishing.mortality import MOST_MORTALITY
from krillpodym_jax.fishing.schedule import CLOSED_CATCH
from krillpodym_jax.ocean_files.decoding.spec import is_number
from krillpodym_jax.regions.areas import is_polygon_file

IN_MEMORY = "data in memory"
_RANGES = {
    "catch_year": (1, 9999),
    "catch_total": (0, MOST_TONNES),
    "catch_scale": (0, 1e6),
    "mortality": (0, MOST_MORTALITY),
    "selection_length": (0, 100),
    "selection_range": (0, 100),
    "first_year": (0, 20_000),
}
AREAS = ("catch_area", "closed")
DATA: dict[str, tuple[type, ...]] = {
    "catch": (pd.DataFrame,),
    "catch_regions": (),
    "mortality": (xr.DataArray, xr.Dataset),
}


class FromFile:
    """Marks a value of an experiment file. Releases wrote files whose options have no effect."""


class _Text(FromFile, str): ...


class _Whole(FromFile, int): ...


def from_file(value: Any) -> Any:
    return {str: _Text, int: _Whole}.get(type(value), lambda x: x)(value)


def relocated(text: str, move: Callable[[Path], Path]) -> str:
    """An area, with its path changed if it is a file, and any season kept."""
    area = split_season(text)[0]
    return f"{move(Path(area))}{text[len(area) :]}" if is_polygon_file(area) else text


def year_span(years: Any) -> tuple[int, int]:
    """The first and last of 2020, "2015-2024", (2015, 2024) or range(2015, 2025)."""
    ends = [years[0], years[-1]] if isinstance(years, range) and years else years
    text = "-".join(map(str, ends)) if isinstance(ends, list | tuple) else str(ends)
    found = re.fullmatch(r"\s*(\d{1,4})(?:\s*(?:-|–|:|to)\s*(\d{1,4}))?\s*", text)
    if not found or not 0 < int(found[1]) <= int(found[2] or found[1]):
        raise InputError(
            f"Cannot read {years!r:.60} as years. Write the first and last in full: 2015-2024."
        )
    return int(found[1]), int(found[2] or found[1])


def checked(name: str, value: Any) -> Any:
    if name == "catch_years":
        return "{}-{}".format(*year_span(value))
    if name == "closed_catch":
        if value not in CLOSED_CATCH:
            raise unknown_name("choice for the closed catch", str(value), CLOSED_CATCH)
        return value
    if isinstance(value, str) and value == IN_MEMORY:
        raise InputError(f"This run's fishing {name} was {IN_MEMORY}, so run it from Python.")
    if name in DATA and isinstance(value, (str, os.PathLike, *DATA[name])):
        return value
    if name not in _RANGES:
        raise InputError(f"Fishing's {name} must be a file's path, not {value!r:.60}.")
    (low, high), whole = _RANGES[name], name.endswith("year")
    if not is_number(value) or not low <= value <= high or (whole and value % 1):
        kind = "a whole number" if whole else "a number"
        raise InputError(f"Fishing's {name} must be {kind} from {low} to {high:g}, not {value!r}.")
    if whole and isinstance(value, FromFile):
        return value
    return int(value) if whole else float(value)
