"""The values that a user gives to `Fishing`: their checks, and their form in a file."""

import os
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from krillpodym_jax._errors import InputError, unknown_name
from krillpodym_jax.core.clock import STEPS_PER_YEAR, date_text, year_span
from krillpodym_jax.fishing.account import Fishery
from krillpodym_jax.fishing.closures import split_season
from krillpodym_jax.fishing.places import Places
from krillpodym_jax.fishing.schedule import CLOSED_CATCH
from krillpodym_jax.ocean_files.decoding.opening import IN_MEMORY
from krillpodym_jax.ocean_files.decoding.spec import is_number
from krillpodym_jax.regions.areas import is_polygon_file
from krillpodym_jax.run.options import FISHING, Option

# What Python may give in place of a file.
_MAPS = (xr.DataArray, xr.Dataset)
_DATA = {"catch": (pd.DataFrame,), "catch_pattern": (pd.DataFrame, *_MAPS), "mortality": _MAPS}


class FromFile:
    """Marks a value of an experiment file. Releases wrote files whose options have no effect."""


class _Text(FromFile, str): ...


class _Whole(FromFile, int): ...


def located_options(options: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """An experiment file's [fishing] table, with its paths counted from `folder`."""

    def located(row: Option, value: Any) -> Any:
        if isinstance(value, list):
            return [located(row, item) for item in value]
        if not isinstance(value, str) or value == IN_MEMORY:
            return _Whole(value) if type(value) is int else value
        if row.metavar == "AREA":
            return _relocated(value, lambda path: folder / path.expanduser())
        return _Text(folder / Path(value).expanduser() if "FILE" in row.metavar else value)

    for name in options.keys() - FISHING:
        raise unknown_name("fishing option", name, FISHING)
    return {name: located(FISHING[name], value) for name, value in options.items()}


def stored(row: Option, value: Any) -> Any:
    """A checked value as an experiment file has it, with whole paths."""
    if row.metavar == "AREA":
        return [_relocated(area, Path.resolve) for area in value]
    if "FILE" not in row.metavar or is_number(value):
        return value
    return str(Path(value).resolve()) if isinstance(value, str | os.PathLike) else IN_MEMORY


def _relocated(text: str, move: Callable[[Path], Path]) -> str:
    """An area, with its path changed if it is a file, and any season kept."""
    area = split_season(text)[0]
    return f"{move(Path(area))}{text[len(area) :]}" if is_polygon_file(area) else text


def checked(row: Option, value: Any) -> Any:
    name = row.name
    if row.metavar == "AREA":
        areas = value if isinstance(value, list | tuple) else [value]
        return tuple(str(area) for area in areas if area is not None)
    if value is None:
        return None
    if name == "catch_years":
        return "{}-{}".format(*year_span(value))
    if name == "closed_catch":
        if value not in CLOSED_CATCH:
            raise unknown_name("choice for the closed catch", str(value), CLOSED_CATCH)
        return value
    if isinstance(value, str) and value == IN_MEMORY:
        raise InputError(f"This run's fishing {name} was {IN_MEMORY}, so run it from Python.")
    if "FILE" in row.metavar and isinstance(value, (str, os.PathLike, *_DATA.get(name, ()))):
        return value
    if not row.limits:
        raise InputError(f"Fishing's {name} must be a file's path, not {value!r:.60}.")
    (low, high), whole = row.limits, row.kind is int
    if not is_number(value) or not low <= value <= high or (whole and value % 1):
        kind = "a whole number" if whole else "a number"
        raise InputError(f"Fishing's {name} must be {kind} from {low} to {high:g}, not {value!r}.")
    if whole and isinstance(value, FromFile):
        return value
    return int(value) if whole else float(value)


def idle_options(fishing: Any, places: Places, fishery: Fishery, is_resumed: bool) -> list[str]:
    """Refuse options with no effect. In a stored file or a resumed run, they only get a note."""
    idle, start = {}, fishery.steps.start
    if fishing.closed_catch and not fishing.closed:
        idle["closed_catch"] = (
            "--closed-catch has no effect, since nothing is closed. Close an area with --closed, "
            "or leave it out."
        )
    if places.own and not places.uses_own(fishery.schedule.names if fishery.schedule else ()):
        idle["catch_regions"] = (
            "--catch-regions has no effect, since no catch or closure names its polygons. To fish "
            "only in them, give the file as --catch-region, and to report by them, as --regions."
        )
    if fishing.first_year and fishing.first_year < start // STEPS_PER_YEAR:
        idle["first_year"] = (
            f"--first-fished-year {fishing.first_year} has no effect, since the run begins on "
            f"{date_text(start)}. Give one of the run's years, or leave it out."
        )
    for name, message in idle.items():
        if not (is_resumed or isinstance(getattr(fishing, name), FromFile)):
            raise InputError(message)
        warnings.warn(message, stacklevel=1)
    return list(idle.values())
