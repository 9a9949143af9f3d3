"""A recipe's downloads as monthly files, and whether a file holds what was asked for."""

import calendar
import json
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from krillpodym_jax._errors import InputError, unknown_name
from krillpodym_jax._files import PathLike
from krillpodym_jax._netcdf import netcdf_file
from krillpodym_jax.core.grid import NORTH, SOUTH
from krillpodym_jax.ocean_files.decoding.opening import open_all
from krillpodym_jax.ocean_files.decoding.spec import is_number
from krillpodym_jax.ocean_files.recipe import read_recipe

DAMAGED = "it does not open"

_REQUEST = "krillpodym_request"  # the attribute in which a file keeps it
_READ_AT_ONCE = 20_000_000  # values
_MARGIN = 0.5  # degrees north of the model's edge, for interpolation
_KEYS: dict[str, Callable[[Any], bool]] = {
    "dataset": lambda value: isinstance(value, str),
    "variables": lambda value: isinstance(value, list) and {type(v) for v in value} == {str},
    "maximum_depth": lambda value: value is None or is_number(value),
}


@dataclass(frozen=True, eq=False)
class Piece:
    """One dataset's month: its file, and the toolbox's arguments for it."""

    path: Path
    name: str
    days: int
    request: dict[str, Any]

    @property
    def month(self) -> str:
        return self.request["start_datetime"][:7]

    def fault(self, path: Path, *, values_too: bool = False) -> str:
        """How a file falls short of the request, or "" if it does not."""
        try:
            list(open_all(path))  # which also finds a file that is cut short
            with xr.open_dataset(path, engine="netcdf4", cache=False) as file:
                return self._other_request(file.attrs) or self._lacks(file, values_too)
        except (InputError, OSError, RuntimeError, ValueError):
            return DAMAGED

    def record_request(self, path: Path) -> None:
        """The toolbox does not write the dataset's id in its files."""
        with netcdf_file(path, "a") as file:
            file.setncattr(_REQUEST, json.dumps(self.request))

    def names_its_dataset(self) -> bool:
        with netcdf_file(self.path) as file:
            return bool({_REQUEST, "subset:datasetId"} & set(file.ncattrs()))

    def _other_request(self, attrs: dict[str, Any]) -> str:
        asked = json.loads(attrs.get(_REQUEST, "{}"))
        # The portal names the dataset with its version, which the toolbox ignores.
        wanted = self.request["dataset_id"]
        found = asked.get("dataset_id") or attrs.get("subset:datasetId") or wanted
        if len({re.sub(r"_\d{6}$", "", name) for name in (found, wanted)}) > 1:
            return f"it is of the dataset {found}"
        depth, needed = (
            request.get("maximum_depth") or np.inf for request in (asked, self.request)
        )
        return f"it stops at {depth:g} m" if depth < needed else ""

    def _lacks(self, file: xr.Dataset, values_too: bool) -> str:
        names = self.request["variables"]
        if absent := [name for name in names if name not in file.variables]:
            return f"it lacks {', '.join(absent)}"
        # An id gives the interval of its records: P1D is daily, PT1H hourly and P1M monthly.
        interval = re.search(r"_P(1D|T\d+[HM]|1M)(?![A-Za-z0-9])", self.request["dataset_id"])
        if "time" not in file.variables:
            return "it has no times" if interval else ""
        if file.time.dtype.kind not in "MO":
            return "its times are not dates"
        dates = [str(time)[:10] for time in file.time.values.ravel()]
        held = sum(day.startswith(self.month) for day in set(dates))
        is_daily = interval[1] != "1M" if interval else held > self.days / 2
        if held < (self.days if is_daily else 1):
            return f"it has {held} of the month's {self.days} days"
        for name in (name for name in names if values_too and "time" in file[name].dims):
            if (empty := _empty_records(file[name].variable)).any():
                return f"its {name} is empty on {dates[empty.argmax()]}"
        return ""


def _empty_records(values: xr.Variable) -> np.ndarray:
    count = values.sizes["time"]
    at_once = max(1, _READ_AT_ONCE * count // max(values.size, 1))
    parts = (values.isel(time=slice(n, n + at_once)) for n in range(0, count, at_once))
    missing = (np.moveaxis(np.isnan(part.values), values.dims.index("time"), 0) for part in parts)
    return np.concatenate([part.reshape(len(part), -1).all(axis=1) for part in missing])


def pieces_of(years: list[int], out: Path, recipe: PathLike) -> list[Piece]:
    downloads = read_recipe(recipe).downloads
    if not downloads:
        raise InputError(f"The recipe {recipe} has no [downloads]. Fetch its files yourself.")
    if not years or not all(type(year) is int and 1900 <= year <= 2100 for year in years):
        raise InputError(f"Give one or more years from 1900 to 2100, such as 2010, not {years}.")
    pieces = []
    for name, table in downloads.items():
        _check_table(recipe, name, table)
        for year, month in ((year, month) for year in sorted(set(years)) for month in range(1, 13)):
            days = calendar.monthrange(year, month)[1]
            request = {
                "dataset_id": table["dataset"],
                "variables": table["variables"],
                "minimum_latitude": SOUTH,
                "maximum_latitude": NORTH + _MARGIN,
                "maximum_depth": table.get("maximum_depth"),
                "start_datetime": f"{year}-{month:02}-01T00:00:00",
                "end_datetime": f"{year}-{month:02}-{days}T23:59:59",
            }
            pieces.append(Piece(out / f"{name}_{year}-{month:02}.nc", name, days, request))
    return pieces


def _check_table(recipe: PathLike, name: str, table: Any) -> None:
    table = table if isinstance(table, dict) else {}
    for key in table.keys() - _KEYS.keys():
        raise InputError(f"{recipe}: {unknown_name('key', key, _KEYS)}")
    if not re.fullmatch(r"[\w-]+", name) or not all(ok(table.get(k)) for k, ok in _KEYS.items()):
        raise InputError(
            f'{recipe}: [downloads.{name}] needs a plain name, dataset = "ID" and '
            'variables = ["NAME", ...], and may have a maximum_depth in m.'
        )
