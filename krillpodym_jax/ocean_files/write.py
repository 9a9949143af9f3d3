"""Writing a forcing file, a step at a time."""

import json
import shutil
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from krillpodym_jax._errors import InputError
from krillpodym_jax._files import PathLike
from krillpodym_jax._netcdf import NETCDF_LOCK, fill_value, filled
from krillpodym_jax._version import __version__
from krillpodym_jax.core.clock import DAYS_PER_STEP, STEPS_PER_YEAR
from krillpodym_jax.core.grid import Grid
from krillpodym_jax.forcing.source import Forcing
from krillpodym_jax.forcing.variables import TIMELESS, VARIABLES
from krillpodym_jax.ocean_files.fields.field import Field
from krillpodym_jax.ocean_files.fields.layered import checksum
from krillpodym_jax.ocean_files.stored import FORMAT_VERSION
from krillpodym_jax.results.writing import whole_file

_MAP = ("latitude", "longitude")
_PACKED_SHARE = 0.6  # about what is left of a field at sea after compression


@dataclass(frozen=True)
class Contents:
    """What goes into a file.

    Attributes:
        repeats: Whether the steps are one year that repeats.
        time_notes: How each variable's times were used.
        from_bundled: The variables that come from `bundled`.
        flows: The velocities among those whose values at the faces are kept too, so that the file
            moves krill exactly as `bundled` does.
    """

    grid: Grid
    fields: dict[str, Field]
    steps: range
    repeats: bool
    notes: list[str]
    time_notes: dict[str, str]
    from_bundled: list[str]
    bundled: Forcing
    flows: list[tuple[str, str]]


def write_forcing(
    path: PathLike, contents: Contents, progress: Callable[[int, int], None] | None = None
) -> None:
    """The file takes its name only when it is whole."""
    with whole_file(path) as scratch:
        _check_space(scratch.parent, contents)
        with NETCDF_LOCK:
            file = netCDF4.Dataset(scratch, "w")
        try:
            _fill(file, contents, progress or (lambda done, total: None))
        finally:
            with NETCDF_LOCK:
                file.close()


def _check_space(folder: Path, contents: Contents) -> None:
    maps = len(contents.steps) * (len(contents.fields) + 2 * len(contents.flows))
    needed, free = 4 * maps * contents.grid.n_cells * _PACKED_SHARE, shutil.disk_usage(folder).free
    if needed > free:
        raise InputError(
            f"The forcing needs about {needed / 1e9:,.1f} GB, and {folder} has {free / 1e9:,.1f} "
            "GB free. Choose another disk, a coarser --resolution or a shorter period."
        )


def _fill(file: netCDF4.Dataset, contents: Contents, progress: Callable[[int, int], None]) -> None:
    grid = contents.grid
    changing = {name: field for name, field in contents.fields.items() if name not in TIMELESS}
    fixed = {name: field.at(0) for name, field in contents.fields.items() if name in TIMELESS}
    with NETCDF_LOCK:
        _lay_out(file, contents)
        for name, values in fixed.items():
            file[name][:] = filled(grid.to_map(values))
    for record, step in enumerate(contents.steps):
        cells = {name: field.at(step) for name, field in changing.items()}
        sums = {}
        for flow in contents.flows:
            for name, faces in zip(flow, contents.bundled.faces(step, *flow), strict=True):
                cells[f"{name}_face"], sums[f"{name}_checksum"] = faces, checksum(cells[name])
        with NETCDF_LOCK:
            for name, values in cells.items():
                file[name][record] = filled(grid.to_map(values))
            for name, value in sums.items():
                file[name][record] = value
        progress(record + 1, len(contents.steps))
    with NETCDF_LOCK:
        for name, field in contents.fields.items():
            notes = filter(None, [contents.time_notes.get(name), *field.notes()])
            file[name].setncatts(field.origin | {"comment": "; ".join(notes)})
        file.delncattr("unfinished")


def _lay_out(file: netCDF4.Dataset, contents: Contents) -> None:
    grid, steps = contents.grid, contents.steps
    file.setncatts(
        {
            "Conventions": "CF-1.10",
            "title": "Forcing for krillpodym-jax",
            "history": f"Built by krillpodym-jax {__version__}",
            "format_version": np.int32(FORMAT_VERSION),
            "repeats": "yes" if contents.repeats else "no",
            "bundled_fields": " ".join(contents.from_bundled),
            "forcing_notes": json.dumps(contents.notes),
            "unfinished": "yes",
        }
    )
    for dim, size in zip(("time", "bounds", *_MAP), (None, 2, *grid.shape), strict=True):
        file.createDimension(dim, size)

    def add(name: str, kind: str, dims: tuple[str, ...], values: Any = None, **about: str) -> None:
        storage: dict[str, Any] = {}
        if dims[-2:] == _MAP:
            chunk = (1, *grid.shape)[-len(dims) :]
            storage = {"compression": "zlib", "complevel": 1, "chunksizes": chunk, "chunk_cache": 1}
            storage["fill_value"] = fill_value(kind) if kind == "f4" else None
        file.createVariable(name, kind, dims, **storage).setncatts(about)
        if values is not None:
            file[name][:] = values

    year, first = divmod(steps.start, STEPS_PER_YEAR)
    days = (first + np.arange(len(steps))[:, None] + [0, 1]) * DAYS_PER_STEP
    clock = {"units": f"days since {year:04}-01-01", "calendar": "noleap", "bounds": "time_bounds"}
    add("time", "f8", ("time",), days.mean(axis=1), standard_name="time", axis="T", **clock)
    add("time_bounds", "f8", ("time", "bounds"), days)
    for name, side, axis in (("latitude", "north", "Y"), ("longitude", "east", "X")):
        about = {"standard_name": name, "units": f"degrees_{side}", "axis": axis}
        add(name, "f8", (name,), getattr(grid, name), **about)
    add("ocean_mask", "i1", _MAP, grid.sea, **VARIABLES["ocean_mask"].attributes)
    for name in filter(contents.fields.__contains__, VARIABLES):
        dims = _MAP if name in TIMELESS else ("time", *_MAP)
        add(name, "f4", dims, **VARIABLES[name].attributes)
    for flow in contents.flows:
        for name, side in zip(flow, ("east", "north"), strict=True):
            meaning = f"{name} through each cell's {side} face"
            add(f"{name}_face", "f4", ("time", *_MAP), units="m s-1", long_name=meaning)
            meaning = f"checksum of {name}; {name}_face is used only while this holds"
            add(f"{name}_checksum", "i4", ("time",), long_name=meaning, cdi="ignore")
