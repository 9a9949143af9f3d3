"""From users' ocean files to one forcing file, with the bundled climatology for the rest."""

import json
import shutil
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from krillpodym_jax._errors import InputError
from krillpodym_jax._files import PathLike
from krillpodym_jax._netcdf import NETCDF_LOCK, fill_value, filled
from krillpodym_jax._version import __version__
from krillpodym_jax.core.clock import DAYS_PER_STEP, STEPS_PER_YEAR
from krillpodym_jax.core.grid import NORTH, SOUTH, Grid
from krillpodym_jax.forcing.bundled import BundledForcing
from krillpodym_jax.forcing.faces import centres_note
from krillpodym_jax.forcing.regrid import fill_nearest
from krillpodym_jax.forcing.source import Forcing
from krillpodym_jax.forcing.variables import TIMELESS, VARIABLES, VECTORS, variable
from krillpodym_jax.ocean_files.decoding.opening import find_paths
from krillpodym_jax.ocean_files.decoding.recognise import recognised_tables, unused_notes
from krillpodym_jax.ocean_files.decoding.series import Series
from krillpodym_jax.ocean_files.decoding.spec import FieldSpec, field_table
from krillpodym_jax.ocean_files.fields import domain, reading
from krillpodym_jax.ocean_files.fields.eddies import resolves_eddies
from krillpodym_jax.ocean_files.fields.field import Cells, Field
from krillpodym_jax.ocean_files.fields.land import Survey
from krillpodym_jax.ocean_files.fields.layered import checksum
from krillpodym_jax.ocean_files.recipe import Recipe, read_recipe
from krillpodym_jax.ocean_files.stored import DEFAULT_RESOLUTION, FORMAT_VERSION, read_forcing
from krillpodym_jax.results.writing import claim_files, whole_file

_FINE = 0.5  # degrees; on such cells, the lack of currents at the faces changes the total by 2%
_MAP = ("latitude", "longitude")
_PACKED_SHARE = 0.6  # about what is left of a field at sea after compression


@dataclass(frozen=True)
class _Contents:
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


def build_forcing(
    out: PathLike,
    recipe: PathLike | None = None,
    *,
    fields: Mapping[str, Any] | None = None,
    files: Any = None,
    data: PathLike | None = None,
    resolution: float | None = None,
    region: tuple[float, float, float, float] | None = None,
    start: Any = None,
    end: Any = None,
    overwrite: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> Forcing:
    """Write a forcing file, one step at a time, and open it.

    Args:
        out: The file to write.
        recipe: A TOML file, or the name of an installed recipe. The other arguments override it.
        fields: For a variable's name, an xarray object, a number, a path or pattern,
            "FILE:VARIABLE", or a table as in a recipe.
        files: Paths, patterns or a Dataset from which to take every variable that is recognised.
            By default the recipe's; () is none.
        data: The folder at which the recipe's paths start.
        resolution: In degrees; 0.25 by default.
        region: West, east, south and north. By default all of 80°S to 40°S that the data cover.
        start, end: A year, month or day, such as 2010 or "2010-03". By default all of the data.
        progress: Called with the number of steps written and their total.
    """
    read = Recipe() if recipe is None else read_recipe(recipe, data)
    given = {"resolution": resolution, "region": region, "start": start, "end": end}
    settings = read.settings | {key: value for key, value in given.items() if value is not None}
    named = {**read.fields, **(fields or {})}
    tables = {name: field_table(name, each) for name, each in named.items() if variable(name)}
    files = read.files if files is None else files
    if files is not None and not (isinstance(files, tuple) and not files):
        tables = recognised_tables({"file": files}, tables) | tables
    specs = {name: FieldSpec(**table) for name, table in tables.items()}
    _refuse_own_input(Path(out), specs)
    with claim_files(out, overwrite=overwrite):
        _write(out, _assemble(specs, settings), progress or (lambda done, total: None))
        return read_forcing(out, None)


def _refuse_own_input(out: Path, specs: Mapping[str, FieldSpec]) -> None:
    if out.is_dir():
        raise InputError(f"{out} is a folder. Name a file, such as {out / 'forcing.nc'}.")
    for spec in specs.values():
        on_disk = spec.file is not None and not spec.in_memory
        if on_disk and out.exists() and any(map(out.samefile, find_paths(spec.file))):
            raise InputError(f"{out} is one of the inputs. Write the forcing to another file.")


def _assemble(specs: Mapping[str, FieldSpec], settings: Mapping[str, Any]) -> _Contents:
    resolution = domain.checked_resolution(settings.get("resolution", DEFAULT_RESOLUTION))
    limits = [
        domain.step_of(settings[key], key) if key in settings else None for key in ("start", "end")
    ]
    series = reading.open_series(specs)
    period = domain.choose_period(series.values(), *limits)
    timelines = {name: domain.timeline_for(each, period) for name, each in series.items()}
    if "region" in settings:
        grid = domain.region_grid(settings["region"], resolution)
    else:
        grid = domain.covered_grid(series.values(), resolution)
    real = domain.bundled_sea(grid)
    for each in series.values():
        domain.require_coverage(each, real)
    surveys = {name: Survey(each, grid) for name, each in series.items()}
    grid, mask_source = _with_mask(grid, specs, surveys)

    bundled = BundledForcing(resolution)
    same_cells = domain.is_circumpolar(grid) and np.array_equal(grid.sea, bundled.grid.sea)
    spare = _from_bundled(bundled, grid)
    given = {name: spec for name, spec in specs.items() if name != "ocean_mask"}
    own = reading.complete(reading.file_fields(surveys, grid, timelines), given, grid, spare)
    spare = {name: field for name, field in spare.items() if name not in own}
    if grid.south < SOUTH or grid.north > NORTH:
        spare.pop("depth", None)
        if spare:
            raise InputError(
                f"The bundled climatology covers only 80°S to 40°S, so {domain.edges_text(grid)} "
                f"needs its own {', '.join(spare)}. Name a file or a constant value for each."
            )
    if ("u_krill" in own) != ("v_krill" in own):
        raise InputError("A ready flow needs both u_krill and v_krill. Name the other.")

    steps, repeats = _steps(series, period)
    notes = [f"The land mask is {mask_source}"]
    notes += [f"From the bundled climatology: {', '.join(spare)}."] * bool(spare)
    halves = [f"{u} and {v}" for u, v in VECTORS.items() if (u in spare) != (v in spare)]
    notes += [f"Only one of {pair} is from the bundled climatology." for pair in halves]
    notes += unused_notes(series.values())
    if resolution > _FINE:
        given_flows = [name for pair in VECTORS.items() for name in pair if name in series]
        notes += centres_note([name for name in given_flows if name in VARIABLES])
    resolved, verdict = resolves_eddies(own, grid, steps)
    notes.append(verdict)
    if "eddy_diffusivity" not in own:
        usual = FieldSpec(value=0.0 if resolved else float(np.mean(bundled.eddy_diffusivity)))
        own["eddy_diffusivity"] = reading.constant("eddy_diffusivity", usual, grid)
    flows = [pair for pair in VECTORS.items() if same_cells and set(pair) <= spare.keys()]
    time_notes = {name: domain.time_note(each, period) for name, each in series.items()}
    return _Contents(
        grid, own | spare, steps, repeats, notes, time_notes, list(spare), bundled, flows
    )


def _with_mask(
    grid: Grid, specs: Mapping[str, FieldSpec], surveys: Mapping[str, Survey]
) -> tuple[Grid, str]:
    """The grid with its one land mask, and whose that is. The coast goes with the currents."""

    def masked_by(survey: Survey) -> tuple[Grid, str]:
        remark = domain.check_coast(survey, grid)
        return domain.sea_of(survey, grid), f"that of {survey.series.where}.{remark}"

    if "ocean_mask" in surveys:
        return masked_by(surveys["ocean_mask"])
    if "ocean_mask" in specs:
        if specs["ocean_mask"].value != 1:
            raise InputError("ocean_mask must be a file, or 1 for sea everywhere.")
        return grid, "sea everywhere."
    # On a staggered grid, temperature is at the centres of the cells.
    for name in ("temperature", "u") if "u" in surveys else ():
        if name in surveys and not (masked := masked_by(surveys[name]))[0].sea.all():
            return masked
    grid = domain.bundled_sea(grid)
    if not grid.sea.any():
        raise InputError(f"There is no sea from {domain.edges_text(grid)}. Choose another region.")
    return grid, "the bundled one."


def _from_bundled(bundled: Forcing, grid: Grid) -> dict[str, Field]:
    """The bundled variables on cells aligned with their own, which may have another coast."""
    source = bundled.grid
    everywhere = replace(source, sea=np.ones(source.shape, bool))
    nearest = fill_nearest(source.to_map(np.arange(source.n_cells, dtype=float)), everywhere)
    rows = ((grid.cell_latitude - SOUTH) // source.dlat).astype(int).clip(0, source.shape[0] - 1)
    columns = ((grid.cell_longitude + 180) % 360 // source.dlon).astype(int)
    index = nearest[rows, columns].astype(int)

    def values(name: str, step: int) -> Cells:
        cells = bundled.depth if name == "depth" else bundled.fields(step, [name])[name]
        return np.asarray(cells, np.float32)[index]

    fields: dict[str, Field] = {}
    for name in filter({*bundled.names, "depth"}.__contains__, VARIABLES):
        origin = bundled.origin["fields"][name]
        origin = origin | {"source": f"bundled climatology: {origin['source']}"}
        fields[name] = Field(partial(values, name), origin)
    return fields


def _steps(series: Mapping[str, Series], period: domain.Period | None) -> tuple[range, bool]:
    """The steps to write, and whether they are a year that repeats."""
    if period:
        return range(*period), period[1] - period[0] == STEPS_PER_YEAR
    dated = [timeline for each in series.values() if (timeline := domain.dated_timeline(each))]
    year = int((dated[0].starts[0] + dated[0].ends[-1]) / 2) if dated else 1
    return range(year * STEPS_PER_YEAR, (year + 1) * STEPS_PER_YEAR), True


def _write(path: PathLike, contents: _Contents, progress: Callable[[int, int], None]) -> None:
    """The file takes its name only when it is whole."""
    with whole_file(path) as scratch:
        _check_space(scratch.parent, contents)
        with NETCDF_LOCK:
            file = netCDF4.Dataset(scratch, "w")
        try:
            _fill(file, contents, progress)
        finally:
            with NETCDF_LOCK:
                file.close()


def _check_space(folder: Path, contents: _Contents) -> None:
    maps = len(contents.steps) * (len(contents.fields) + 2 * len(contents.flows))
    needed, free = 4 * maps * contents.grid.n_cells * _PACKED_SHARE, shutil.disk_usage(folder).free
    if needed > free:
        raise InputError(
            f"The forcing needs about {needed / 1e9:,.1f} GB, and {folder} has {free / 1e9:,.1f} "
            "GB free. Choose another disk, a coarser --resolution or a shorter period."
        )


def _fill(file: netCDF4.Dataset, contents: _Contents, progress: Callable[[int, int], None]) -> None:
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


def _lay_out(file: netCDF4.Dataset, contents: _Contents) -> None:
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
