"""krill.nc, and the same content as an xarray Dataset."""

import datetime
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import cftime
import netCDF4
import numpy as np
import xarray as xr

from krillpodym_jax._errors import InputError
from krillpodym_jax._files import PathLike, check_format_version
from krillpodym_jax._netcdf import (
    COMPRESSION,
    described,
    fill_value,
    filled,
    netcdf_file,
    open_netcdf,
    write_netcdf,
)
from krillpodym_jax.core.clock import DAYS_PER_YEAR, STEPS_PER_YEAR
from krillpodym_jax.core.grid import Grid
from krillpodym_jax.results.writing import whole_file
from krillpodym_jax.run.files.variables import OUTPUT_VARIABLES

FORMAT_VERSION = 2  # which has arrays among its parameters, and `provenance` then says so
FILE_NAME = "krill.nc"

Maps = Mapping[int, dict[str, np.ndarray]]

_SECONDS_PER_YEAR = DAYS_PER_YEAR * 86_400


def step_times(steps: Iterable[int]) -> np.ndarray:
    """When each absolute step begins, to the second."""
    times = []
    for step in steps:
        year, week = divmod(step, STEPS_PER_YEAR)
        into_year = datetime.timedelta(seconds=week * _SECONDS_PER_YEAR // STEPS_PER_YEAR)
        times.append(cftime.DatetimeNoLeap(year, 1, 1) + into_year)
    return np.array(times)


def steps_of(times: Iterable[Any]) -> list[int]:
    """The inverse of `step_times`."""
    return [
        time.year * STEPS_PER_YEAR + round((time.dayofyr - 0.5) * STEPS_PER_YEAR / DAYS_PER_YEAR)
        for time in times
    ]


def outline(
    grid: Grid, values: Mapping[str, Any], map_steps: Sequence[int], attrs: Mapping[str, str]
) -> xr.Dataset:
    """All of a run but its maps. `values` are arrays named as in `OUTPUT_VARIABLES`."""
    geometry = {
        "time": step_times(map_steps),
        "latitude": grid.latitude,
        "longitude": grid.longitude,
        "ocean_mask": grid.sea.astype(np.int8),
        "cell_area": np.repeat(grid.row_area[:, None], grid.shape[1], axis=1),
    }
    about = {
        **described("Antarctic krill simulated by KRILLPODYM"),
        "references": "Green et al. (2023), Front. Mar. Sci. 10:1218003",
        "format_version": 1,
    }
    variables = {name: _variable(name, data) for name, data in (geometry | dict(values)).items()}
    return xr.Dataset(variables, attrs=about | dict(attrs))


def with_maps(run: xr.Dataset, grid: Grid, maps: Maps) -> xr.Dataset:
    """A run's outline with its maps, in memory."""
    fields = [maps[step] for step in steps_of(run.time.values)]
    stacked = {name: np.stack([field[name] for field in fields]) for name in fields[0]}
    return run.assign({name: _variable(name, grid.to_map(x)) for name, x in stacked.items()})


def write_run(path: Path, run: xr.Dataset, grid: Grid, maps: Maps) -> None:
    """Write a run's outline, and then its maps one time after another."""
    # CF keeps text out of coordinate variables: labels go beside the dimension.
    labelled = [name for name in run.indexes if run[name].dtype.kind == "U"]
    run = run.drop_indexes(labelled).rename_vars({name: f"{name}_name" for name in labelled})
    with whole_file(path) as scratch:
        write_netcdf(run, scratch)
        with netcdf_file(scratch, "a") as file:
            for place, step in enumerate(steps_of(run.time.values)):
                for name, values in maps[step].items():
                    if name not in file.variables:
                        _create_map(file, name, values.dtype, grid)
                    file[name][place] = filled(grid.to_map(values))


def open_run(path: PathLike) -> xr.Dataset:
    """A run's output, from its folder or its krill.nc. Maps are read when they are used."""
    path = Path(path, FILE_NAME) if Path(path).is_dir() else Path(path)
    if not path.is_file():
        raise InputError(f"There is no {path}. Name a run's folder; finish the run with --resume.")
    run = open_output(path, "run", "postlarval_density", FORMAT_VERSION)
    names = {name: f"{name}_name" for name in run.dims if f"{name}_name" in run.variables}
    labels = {
        name: _variable(str(name), run[label].values.astype(str)) for name, label in names.items()
    }
    opened = run.drop_vars(names.values()).assign_coords(labels)
    for variable in opened.variables.values():
        variable.encoding.pop("coordinates", None)
    opened.set_close(run.close)
    return opened


def open_output(path: Path, command: str, telltale: str, newest_version: int) -> xr.Dataset:
    """The NetCDF file that a command wrote, known by a variable that it always has."""
    try:
        run = open_netcdf(path)
    except (OSError, ValueError) as error:
        raise InputError(f"{path} is not a readable NetCDF file ({error}).") from None
    if telltale not in run:
        raise InputError(f"{path} is not the output of `krillpodym {command}`.")
    check_format_version(path, run.attrs.get("format_version"), newest_version)
    return run


def _variable(name: str, data: Any) -> xr.Variable:
    row = OUTPUT_VARIABLES[name]
    return xr.Variable(row.dims, data, row.attributes)


def _create_map(file: netCDF4.Dataset, name: str, dtype: np.dtype, grid: Grid) -> None:
    row = OUTPUT_VARIABLES[name]
    chunk = (1,) * (len(row.dims) - 2) + grid.shape
    variable = file.createVariable(
        name, dtype, row.dims, fill_value=fill_value(dtype), chunksizes=chunk, **COMPRESSION
    )
    variable.set_var_chunk_cache(size=0)
    variable.setncatts(row.attributes | {"cell_measures": "area: cell_area"})
