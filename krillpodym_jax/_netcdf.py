"""NetCDF files that NCO, CDO and R read as xarray does, and that can be replaced while in use."""

import shutil
import tempfile
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr
from xarray.backends import CachingFileManager, NetCDF4DataStore
from xarray.backends.file_manager import FILE_CACHE
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from krillpodym_jax._files import PathLike
from krillpodym_jax._version import __version__
from krillpodym_jax.results.writing import OPEN_FILES

COMPRESSION: dict[str, Any] = {"zlib": True, "complevel": 1, "shuffle": True}

_TIME_ENCODING = {"units": "days since 0001-01-01", "calendar": "noleap", "dtype": "float64"}
_MAP = {"latitude", "longitude"}
_HIDDEN_FROM_CDO = {"cdi": "ignore"}


class _LibraryLock:
    """xarray's lock on the NetCDF library, which the thread that holds it may take again.

    The library crashes if two threads call it at once. xarray takes the lock for values, but not
    to lay out a file or to list its contents, so we hold it around those too.
    """

    def __init__(self) -> None:
        self._turn, self._depth = threading.RLock(), 0

    def acquire(self, blocking: bool = True) -> bool:
        if not self._turn.acquire(blocking):
            return False
        if not (self._depth or NETCDF4_PYTHON_LOCK.acquire(blocking)):
            self._turn.release()
            return False
        self._depth += 1
        return True

    def release(self, *error: object) -> None:
        self._depth -= 1
        if not self._depth:
            NETCDF4_PYTHON_LOCK.release()
        self._turn.release()

    __enter__, __exit__ = acquire, release

    def __reduce__(self) -> str:
        return "NETCDF_LOCK"


NETCDF_LOCK: Any = _LibraryLock()


@contextmanager
def netcdf_file(path: PathLike, mode: Any = "r", **options: Any) -> Iterator[netCDF4.Dataset]:
    """A file as netCDF4 gives it. Other threads wait until it is closed."""
    with NETCDF_LOCK, netCDF4.Dataset(path, mode, **options) as file:
        yield file


def reading_store(opener: Any, *arguments: Any) -> NetCDF4DataStore:
    """For `xr.open_dataset`, which the caller calls under the same hold of the lock."""
    manager = CachingFileManager(opener, *arguments, lock=NETCDF_LOCK)
    return NetCDF4DataStore(manager, mode="r", lock=NETCDF_LOCK)


def described(title: str) -> dict[str, str]:
    """The attributes that every file of results has."""
    return {
        "Conventions": "CF-1.11",
        "title": title,
        "source": f"krillpodym-jax {__version__}",
        "history": "Written by krillpodym-jax",
        "package_version": __version__,
    }


def fill_value(dtype: Any) -> Any:
    """NetCDF's own. NCO finds missing values by equality, which no NaN satisfies."""
    return np.dtype(dtype).type(netCDF4.default_fillvals[np.dtype(dtype).str[1:]])


def filled(values: np.ndarray) -> np.ndarray:
    """Floats as they are stored, for a writer that adds them through netCDF4."""
    return np.where(np.isnan(values), fill_value(values.dtype), values)


def write_netcdf(dataset: xr.Dataset, path: PathLike) -> None:
    """Write every variable under its own name, with `time` as the record dimension for `ncra`.

    In a file with maps, CDO is told to pass over the tables. It would take them for grids of an
    unknown kind, and refuse to regrid the whole file.
    """
    dataset, encoding = dataset.drop_encoding().load(), {}
    for name, variable in dataset.variables.items():
        encoding[name] = _encoding(variable, name in dataset.coords)
        is_axis = name == "time" or (name in dataset.dims and variable.dtype.kind in "iuf")
        if set(dataset.dims) >= _MAP and not (set(variable.dims) >= _MAP or is_axis):
            variable.attrs = variable.attrs | _HIDDEN_FROM_CDO
    records = ["time"] if "time" in dataset.dims else []
    with NETCDF_LOCK, NetCDF4DataStore.open(str(path), "w", lock=NETCDF_LOCK) as store:
        dataset.dump_to_store(store, encoding=encoding, unlimited_dims=records)


def _encoding(variable: xr.Variable, is_coordinate: bool) -> dict[str, Any]:
    first = variable.values.flat[0] if variable.dtype == object and variable.size else None
    if variable.dtype.kind == "U" or isinstance(first, str):
        return {"dtype": "S1"}  # `ncwa` crashes on strings of varying length
    if is_coordinate:
        is_time = getattr(first, "calendar", "") == "noleap"
        return {"_FillValue": None, **(_TIME_ENCODING if is_time else {})}
    fill = {"_FillValue": fill_value(variable.dtype)} if variable.dtype.kind == "f" else {}
    return fill | (COMPRESSION if variable.ndim else {})


def open_netcdf(path: PathLike) -> xr.Dataset:
    """What `write_netcdf` wrote. Values are read when they are used."""
    dates = xr.coders.CFDatetimeCoder(use_cftime=True)
    with NETCDF_LOCK:
        store = reading_store(_OpenFile(path))
        dataset = xr.open_dataset(store, engine="store", decode_times=dates, decode_timedelta=False)
    for variable in dataset.variables.values():
        variable.attrs = {k: v for k, v in variable.attrs.items() if k not in _HIDDEN_FROM_CDO}
    dataset.encoding["source"] = str(Path(path).absolute())
    return dataset


class _OpenFile:
    """The file behind a Dataset. When it is in the way, the Dataset goes on with a private copy."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path).resolve()
        OPEN_FILES.add(self)

    def __call__(self, mode: Any = None) -> netCDF4.Dataset:
        return netCDF4.Dataset(self.path)

    def __reduce__(self) -> tuple[Any, ...]:
        return _OpenFile, (self.path,)

    def let_go(self) -> None:
        # xarray keeps each handle under a key that holds its opener, and reopens any that is gone.
        with NETCDF_LOCK:
            for key in [key for key in FILE_CACHE if any(part is self for part in key)]:
                FILE_CACHE.pop(key).close()
        folder = tempfile.mkdtemp(prefix="krillpodym-")
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        self.path = Path(shutil.copy(self.path, folder))
