"""Fetching a recipe's data from Copernicus Marine, a month at a time, and checking each file."""

import calendar
import itertools
import json
import logging
import os
import re
import shutil
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from krillpodym_jax._errors import InputError, RunError, unknown_name
from krillpodym_jax._files import PathLike
from krillpodym_jax._netcdf import NETCDF_LOCK, netcdf_file, reading_store
from krillpodym_jax.core.grid import NORTH, SOUTH
from krillpodym_jax.ocean_files.decoding.opening import open_all
from krillpodym_jax.ocean_files.decoding.spec import is_number
from krillpodym_jax.ocean_files.recipe import read_recipe
from krillpodym_jax.results.writing import claim_folder, explained

_SCRATCH = ".downloading"
_LOG_IN = "Log in once with `copernicusmarine login`."
_LATER = "Run the same command later, or choose other years."
_DAMAGED = "it does not open"
_REQUEST = "krillpodym_request"  # the attribute in which a file keeps it
_READ_AT_ONCE = 20_000_000  # values
_MARGIN = 0.5  # degrees north of the model's edge, for interpolation
_KEYS: dict[str, Callable[[Any], bool]] = {
    "dataset": lambda value: isinstance(value, str),
    "variables": lambda value: isinstance(value, list) and {type(v) for v in value} == {str},
    "maximum_depth": lambda value: value is None or is_number(value),
}


class _Unavailable(Exception):
    """The service cannot give a month, or with `every_month` any of its dataset. Others go on."""

    def __init__(self, reason: str, every_month: bool = False) -> None:
        super().__init__(reason)
        self.every_month = every_month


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
            with (
                NETCDF_LOCK,
                xr.open_dataset(reading_store(netCDF4.Dataset, str(path)), cache=False) as file,
            ):
                return self._other_request(file.attrs) or self._lacks(file, values_too)
        except (InputError, OSError, RuntimeError, ValueError):
            return _DAMAGED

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


def download_forcing(
    years: int | Iterable[int],
    out: PathLike,
    recipe: PathLike = "paper",
    *,
    confirm: Callable[[], bool] = lambda: True,
    say: Callable[[str], None] = print,
) -> list[Path]:
    """Download what a recipe needs into a folder, and return the whole files that are there.

    It states the size, then asks `confirm`. Files that hold what the recipe asks for are kept, so
    the same call resumes. Months that the service cannot give whole are named in an InputError,
    once all the others are fetched.
    """
    out = Path(out).expanduser()
    pieces = _pieces([years] if isinstance(years, int) else list(years), out, recipe)
    whole = _already_there(pieces, out, say)
    lacking = [piece for piece in pieces if piece not in whole]
    missed: dict[Piece, str] = {}
    if lacking:
        toolbox = _toolbox()
        _check_login(toolbox)
        _state_size(toolbox, lacking, missed, out, say)
        lacking = [piece for piece in lacking if piece not in missed]
    if lacking and confirm():
        with claim_folder(out, (), overwrite=True), explained(out):
            for number, piece in enumerate(lacking, 1):
                say(f"{piece.path.name} ({number} of {len(lacking)})")
                try:
                    _fetch(toolbox, piece)
                    whole.add(piece)
                except _Unavailable as reason:
                    missed[piece] = str(reason)
                    say(f"  Not kept: {reason}")
    if missed:
        raise InputError(_missed(missed, len(whole), len(pieces)))
    return [piece.path for piece in pieces if piece in whole]


def _already_there(pieces: list[Piece], out: Path, say: Callable[[str], None]) -> set[Piece]:
    faults = {piece: piece.fault(piece.path) for piece in pieces if piece.path.exists()}
    whole = {piece for piece, fault in faults.items() if not fault}
    say(f"{len(whole)} of {len(pieces)} files are already in {out}.")
    if unnamed := [
        piece.path.name for piece in faults if piece in whole and not piece.names_its_dataset()
    ]:
        say(
            f"  {len(unnamed)} of them, from {unnamed[0]}, do not record their dataset. Delete any "
            "that is not of the recipe's."
        )
    for piece in (piece for piece in faults if piece not in whole):
        say(f"  {piece.path.name} will be set aside and fetched again: {faults[piece]}.")
    return whole


def _toolbox() -> Any:
    try:
        import copernicusmarine
    except ImportError:
        raise InputError(
            "Downloading needs the Copernicus Marine toolbox. Install krillpodym-jax's "
            "`copernicus` extra, or run: pip install copernicusmarine"
        ) from None
    logging.getLogger("copernicusmarine").setLevel(logging.WARNING)
    return copernicusmarine


def _check_login(toolbox: Any) -> None:
    """Without a stored account, the toolbox would ask for one at every call."""
    if "COPERNICUSMARINE_MYOCEAN_AUTH" in os.environ:  # a token, which `login` does not know of
        return
    try:
        is_valid = toolbox.login(check_credentials_valid=True)
    except Exception as error:
        raise RunError(
            f"Could not check your Copernicus Marine account: {_one_line(error)} Check the "
            "connection, and run the same command again."
        ) from None
    if not is_valid:
        raise InputError(f"No valid Copernicus Marine account is stored here. {_LOG_IN}")


def _subset(toolbox: Any, piece: Piece, **options: Any) -> Any:
    try:
        response = toolbox.subset(**piece.request, raise_if_updating=True, **options)
    except (toolbox.InvalidUsernameOrPassword, toolbox.CredentialsCannotBeNone):
        raise InputError(f"Copernicus Marine did not accept your account. {_LOG_IN}") from None
    except (toolbox.DatasetNotFound, toolbox.VariableDoesNotExistInTheDataset) as error:
        remedy = (
            f"Check [downloads.{piece.name}] in a copy of the recipe (`krillpodym forcing recipe`)."
        )
        raise _Unavailable(f"{_one_line(error)} {remedy}", every_month=True) from None
    except toolbox.CoordinatesOutOfDatasetBounds:
        raise _Unavailable(f"The dataset does not cover that time or place. {_LATER}") from None
    except toolbox.DatasetUpdating:
        raise _Unavailable(f"The data are still being updated. {_LATER}") from None
    except Exception as error:  # the toolbox passes on those of boto, zarr and requests
        raise RunError(
            f"Fetching {piece.path.name} failed: {_one_line(error)} Whole files are kept: run the "
            "same command again to resume."
        ) from None
    if response is None:  # its prompt for an account was cut short
        raise InputError(f"Copernicus Marine needs an account. {_LOG_IN}")
    return response


def _one_line(error: Exception) -> str:
    return (" ".join(str(error).split()) or type(error).__name__).rstrip(".") + "."


def _state_size(
    toolbox: Any,
    pieces: list[Piece],
    missed: dict[Piece, str],
    out: Path,
    say: Callable[[str], None],
) -> None:
    """Ask the size of one month of each dataset, and scale it by the days that are lacking."""
    total = 0.0
    for name in dict.fromkeys(piece.name for piece in pieces):
        own, estimate = [piece for piece in pieces if piece.name == name], None
        while own and estimate is None:
            try:
                estimate = _subset(toolbox, own[0], dry_run=True)
            except _Unavailable as reason:
                count = len(own) if reason.every_month else 1
                missed |= dict.fromkeys(own[:count], str(reason))
                own = own[count:]
        if estimate is None:
            say(f"  {name}: the service has none of the files")
            continue
        if estimate.file_size is None:
            say(f"  {name}: {len(own)} files, of a size that the service does not state")
            continue
        scale = sum(piece.days for piece in own) / own[0].days / 1e3  # a month's MB to GB in all
        size = estimate.file_size * scale
        total += size
        transfer = (estimate.data_transfer_size or estimate.file_size) * scale
        say(f"  {name}: {len(own)} files, {size:,.1f} GB; at most {transfer:,.1f} GB to transfer")
    folder = next(folder for folder in (out, *out.resolve().parents) if folder.exists())
    free = shutil.disk_usage(folder).free / 1e9
    say(f"In all about {total:,.1f} GB, and {free:,.1f} GB are free.")
    if total > free:
        raise InputError(f"{out} has too little room for {total:,.1f} GB. Choose another --out.")


def _fetch(toolbox: Any, piece: Piece) -> None:
    # A file takes its place only once it is checked: for part of a month, the toolbox just warns.
    scratch = piece.path.parent / _SCRATCH
    shutil.rmtree(scratch, ignore_errors=True)
    scratch.mkdir(parents=True)
    try:
        _subset(toolbox, piece, output_directory=scratch, output_filename=piece.path.name)
        fault = piece.fault(new := scratch / piece.path.name, values_too=True)
        if fault == _DAMAGED:
            raise RunError(
                f"{piece.path.name} arrived damaged. Run the same command again to resume."
            )
        if fault:
            raise _Unavailable(f"The file arrived, but {fault}. {_LATER}")
        piece.record_request(new)
        if piece.path.exists():
            names = (piece.path.with_suffix(f".old{n or ''}") for n in itertools.count())
            piece.path.rename(next(name for name in names if not name.exists()))
        new.replace(piece.path)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _missed(missed: dict[Piece, str], n_whole: int, n_all: int) -> str:
    months = defaultdict(list)
    for piece, reason in missed.items():
        months[piece.name, reason].append(piece.month)
    lines = [f"  {name}, {', '.join(when)}: {reason}" for (name, reason), when in months.items()]
    first = f"{n_whole} of {n_all} files are whole. Copernicus Marine cannot give these:"
    return "\n".join([first, *lines])


def _empty_records(values: xr.Variable) -> np.ndarray:
    count = values.sizes["time"]
    at_once = max(1, _READ_AT_ONCE * count // max(values.size, 1))
    parts = (values.isel(time=slice(n, n + at_once)) for n in range(0, count, at_once))
    missing = (np.moveaxis(np.isnan(part.values), values.dims.index("time"), 0) for part in parts)
    return np.concatenate([part.reshape(len(part), -1).all(axis=1) for part in missing])


def _pieces(years: list[int], out: Path, recipe: PathLike) -> list[Piece]:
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
