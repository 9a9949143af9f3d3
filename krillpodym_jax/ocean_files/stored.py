"""A forcing file in the project's own format, read a record at a time."""

import json
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from krillpodym_jax._errors import InputError, blaming
from krillpodym_jax._files import PathLike, check_format_version
from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.core.grid import NORTH, Grid
from krillpodym_jax.forcing.faces import centres_note
from krillpodym_jax.forcing.variables import TIMELESS, VARIABLES, VECTORS
from krillpodym_jax.ocean_files.decoding.naming import listed, maps_in
from krillpodym_jax.ocean_files.decoding.opening import (
    IN_MEMORY,
    Opened,
    find_paths,
    fingerprint,
    open_all,
)
from krillpodym_jax.ocean_files.decoding.recognise import unused_notes
from krillpodym_jax.ocean_files.decoding.series import Series
from krillpodym_jax.ocean_files.decoding.spec import FieldSpec
from krillpodym_jax.ocean_files.decoding.values import Decoder
from krillpodym_jax.ocean_files.fields import domain
from krillpodym_jax.ocean_files.fields.domain import Period, period_text, timeline_for
from krillpodym_jax.ocean_files.fields.field import Field, SeriesReader
from krillpodym_jax.ocean_files.fields.gaps import SHELVES_SOUTH_OF
from krillpodym_jax.ocean_files.fields.land import Survey, doubt_notes
from krillpodym_jax.ocean_files.fields.layered import LayeredForcing
from krillpodym_jax.ocean_files.fields.reading import constant, file_fields, fill_ice_drift

FORMAT_VERSION = 1
DEFAULT_RESOLUTION = 0.25


def read_forcing(source: PathLike | xr.Dataset, resolution: float | None) -> LayeredForcing:
    """The forcing that a file or a dataset holds."""
    if not isinstance(source, xr.Dataset):
        source = _one_file(source)
    (opened,) = open_all(source)
    series = _series(opened, source)
    grid, own_cells = _grid(series, resolution)
    surveys = {name: Survey(each, grid) for name, each in series.items()}
    lead = next(each for name, each in surveys.items() if name not in TIMELESS)
    grid = domain.sea_of(surveys.get("ocean_mask", lead), grid)
    if "ocean_mask" not in series:  # the first variable's missing values are the land of all
        sea = np.zeros(lead.series.points.shape, bool)
        sea[lead.window] = lead.wet(grid)
        for each in series.values():
            if each.points.matches(lead.series.points):
                each.masks["ocean_mask"] = sea
    period, notes = _period(opened, series)
    timelines = {
        n: timeline_for(each, period, part_year_repeats=True) for n, each in series.items()
    }
    fields = file_fields(surveys, grid, timelines, strict=True)
    fill_ice_drift(fields, fields.get)
    if "eddy_diffusivity" not in fields and "eddy_diffusivity" in opened.dataset.variables:
        fields["eddy_diffusivity"] = _one_diffusivity(opened, grid)
    _restore_origins(opened.dataset, fields)
    if not grid.periodic or grid.north < NORTH - grid.dlat or grid.south > SHELVES_SOUTH_OF:
        notes.append(f"A regional run, {domain.edges_text(grid)}: nothing crosses its edges.")
    notes = [*_built_notes(opened), *doubt_notes(surveys), *unused_notes(series.values()), *notes]
    origin = {
        "source": IN_MEMORY if isinstance(source, xr.Dataset) else str(source),
        "fingerprint": fingerprint(source),
        "notes": notes,
    }
    faces = _stored_faces(opened, series, grid, period) if own_cells else {}
    forcing = LayeredForcing(grid, fields, period, origin, stored_faces=faces)
    forcing.fields(forcing.first_step, forcing.names)  # most faults show in any one step
    # Faces are stored with the bundled currents, and hold only on the file's cells until edited.
    kept = [name for name in series if f"{name}_face" in opened.dataset.variables]
    forcing.origin["notes"] += centres_note(forcing.lost_faces() if own_cells else kept)
    return forcing


def _one_file(source: PathLike) -> Path:
    paths = find_paths(source)
    if len(paths) > 1 or paths[0].suffix in (".toml", ".dym"):
        raise InputError(
            f"{source} is not one forcing file. Make one from it with `krillpodym forcing build`."
        )
    return paths[0].resolve()


def _series(opened: Opened, source: Any) -> dict[str, Series]:
    dataset = opened.dataset
    check_format_version(opened.label, dataset.attrs.get("format_version", 1), FORMAT_VERSION)
    if "unfinished" in dataset.attrs:
        raise InputError(f"{opened.label} is from a build that was stopped. Build it again.")
    names = [name for name in VARIABLES if name in dataset.variables and dataset[name].ndim >= 2]
    if not set(names) - set(TIMELESS):
        raise InputError(
            f"{opened.label} is not a forcing file: it has none of temperature, u, v and the rest, "
            f"but {listed(maps_in(dataset))}. See what it holds with `krillpodym forcing inspect`, "
            "and make a forcing file from it with `krillpodym forcing build`."
        )
    for u, v in VECTORS.items():
        if (u in names) != (v in names):
            raise InputError(
                f"{opened.label} has only one of {u} and {v}, among {listed(names)}. Add the other."
            )
    series = {name: Series(name, FieldSpec(source, name), opened) for name in names}
    if "ocean_mask" in series:
        series["ocean_mask"].decoder.literal = True  # the format says 1 at sea
    if "depth" in series:  # its attributes may be those of what it was made from
        series["depth"].decoder.upward = None
    return series


def _one_diffusivity(opened: Opened, grid: Grid) -> Field:
    array = opened.dataset["eddy_diffusivity"]
    with blaming(f"{opened.label}, variable 'eddy_diffusivity'"):
        if array.size != 1 or array.dtype.kind not in "iuf" or array.isnull().any():
            raise InputError("it must be one number, or a map on latitude and longitude")
        decode = Decoder(array, "eddy_diffusivity", FieldSpec(), on_levels=False)
        value = decode(array.values.reshape(1, 1)).item()
    return constant("eddy_diffusivity", FieldSpec(value=value), grid)


def _grid(series: Mapping[str, Series], resolution: float | None) -> tuple[Grid, bool]:
    """The grid, all sea, and whether its cells are the file's."""
    first = next(iter(series.values()))
    own = domain.own_grid(first.points)
    if own is None:
        return domain.covered_grid([first], resolution or DEFAULT_RESOLUTION), False
    grid = domain.respaced(own, resolution) if resolution else own
    return grid, grid.shape == own.shape


def _period(opened: Opened, series: Mapping[str, Series]) -> tuple[Period | None, list[str]]:
    longest = max(series.values(), key=len)
    timeline = longest.timeline
    dated_only = opened.dataset.attrs.get("repeats") == "no"
    if timeline and (dated_only or (len(longest) > 1 and not timeline.fits_a_year)):
        period = timeline.first_step, timeline.end_step
        return period, [f"The forcing is dated, from {period_text(period)}."]
    if timeline is None or len(longest) == 1:
        return None, ["The forcing has one time, which is held constant."]
    if timeline.fills_a_year:
        return None, []
    return None, [
        f"The forcing covers only {longest.period}. It repeats, and the rest of each year is "
        "interpolated from its last time to its first."
    ]


def _built_notes(opened: Opened) -> list[str]:
    try:
        notes = json.loads(opened.dataset.attrs["forcing_notes"])
    except (KeyError, TypeError, ValueError):
        return []
    return notes if isinstance(notes, list) else []


def _restore_origins(dataset: xr.Dataset, fields: Mapping[str, Field]) -> None:
    """A built file says where each of its variables came from."""
    for name, field in fields.items():
        about = dataset[name].attrs
        field.origin = {key: str(about.get(key, text)) for key, text in field.origin.items()}
        if "comment" in about:
            field.origin["comment"] = str(about["comment"])


def _stored_faces(
    opened: Opened, series: Mapping[str, Series], grid: Grid, period: Period | None
) -> dict[str, tuple[Field, dict[int, int]]]:
    faces: dict[str, tuple[Field, dict[int, int]]] = {}
    for name, centres in series.items():
        if {f"{name}_face", f"{name}_checksum"} <= set(opened.dataset.variables):
            stored = Series(name, replace(centres.spec, variable=f"{name}_face"), opened)
            if stored.timeline is None:
                continue
            steps = (stored.timeline.starts * STEPS_PER_YEAR).round().astype(int)
            steps = steps if period else steps % STEPS_PER_YEAR
            sums = opened.dataset[f"{name}_checksum"].values.ravel().tolist()
            timeline = timeline_for(stored, period, part_year_repeats=True)
            field = SeriesReader(Survey(stored, grid), grid, timeline).field()
            faces[name] = field, dict(zip(steps.tolist(), sums, strict=False))
    return faces
