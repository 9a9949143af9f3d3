"""The output of either biology, krill.nc or cycles.nc, for code that takes both."""

from pathlib import Path

import xarray as xr

from krillpodym_jax._errors import InputError
from krillpodym_jax._files import PathLike
from krillpodym_jax._netcdf import netcdf_file
from krillpodym_jax.core.grid import Grid
from krillpodym_jax.run.files import netcdf

CYCLES_FILE = "cycles.nc"
CYCLES_VERSION = 1


def open_cycles(path: PathLike) -> xr.Dataset:
    """A run of `simulate_cycles`, from its folder or its cycles.nc."""
    path = Path(path, CYCLES_FILE) if Path(path).is_dir() else Path(path)
    if not path.is_file():
        raise InputError(f"There is no {path}. Name the folder that `krillpodym cycles` wrote.")
    with netcdf.open_output(path, "cycles", "cycle_period", CYCLES_VERSION) as run:
        return run.load()


def open_either(path: Path) -> xr.Dataset:
    files = [path / name for name in (netcdf.FILE_NAME, CYCLES_FILE)]
    if all(file.exists() for file in files):
        raise InputError(f"{path} holds two runs. Name {files[0]} or {files[1]}.")
    if files[1].exists() or (path.is_file() and _holds_cycles(path)):
        return open_cycles(path)
    return netcdf.open_run(path)


def _holds_cycles(path: Path) -> bool:
    try:
        with netcdf_file(path) as run:
            return "cycle_period" in run.variables
    except (OSError, ValueError):
        return False


def grid_of(run: xr.Dataset) -> Grid | None:
    return map_grid(run) if "ocean_mask" in run else None


def map_grid(maps: xr.Dataset) -> Grid:
    latitude, longitude = (maps[name].values.astype(float) for name in ("latitude", "longitude"))
    return Grid.from_centres(latitude, longitude, maps.ocean_mask.values == 1)
