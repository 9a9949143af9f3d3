"""A run's maps, or a forcing's, as DYM2 files for SEAPODYM's tools."""

import itertools
import re
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr

from krillpodym_jax._errors import InputError, blaming
from krillpodym_jax._files import PathLike, check_format_version
from krillpodym_jax.ocean_files.decoding.calendars import read_stamps, to_years
from krillpodym_jax.ocean_files.decoding.dym import HEADER
from krillpodym_jax.ocean_files.decoding.opening import open_all
from krillpodym_jax.results.writing import whole_folder
from krillpodym_jax.run.files.netcdf import FORMAT_VERSION
from krillpodym_jax.run.files.variables import OUTPUT_VARIABLES

_DIMS = ("time", "latitude", "longitude")
_MASK = "mask.txt"
_ALL_LAYERS = 3  # a DYM mask counts the layers of each cell


def export_dym(
    source: PathLike | xr.Dataset, out: PathLike, *, overwrite: bool = False
) -> list[Path]:
    """Write each map that has times to `out`/NAME.dym, and the land mask to mask.txt.

    Args:
        source: A run's folder, its krill.nc, its Dataset, or a forcing file.
    """
    if not isinstance(source, xr.Dataset) and Path(source).is_dir():
        source = Path(source) / "krill.nc"
    opened = next(open_all(source))
    dataset, out = opened.dataset, Path(out)
    check_format_version(opened.label, dataset.attrs.get("format_version", 1), FORMAT_VERSION)
    maps = {f"{name}.dym": array for name, array in _maps(dataset)}
    if not maps or not set(_DIMS) <= set(dataset.coords):
        raise InputError(
            f"{opened.label} has no maps on time, latitude and longitude. Give a run's folder or "
            "a forcing file."
        )
    with blaming(opened.label):
        stamps = read_stamps(dataset, "time")
    years = to_years(stamps.days, stamps.calendar)
    rows = np.argsort(-dataset["latitude"].values)
    sea = dataset.get("ocean_mask", next(iter(maps.values()))[0].notnull())
    mask = _ALL_LAYERS * (sea.transpose(*_DIMS[1:]).values[rows] > 0)
    names = [*maps, _MASK]
    # An earlier run's maps go too. A forcing's may be the user's own inputs to SEAPODYM.
    is_run = "postlarval_density" in dataset
    others = sorted({path.name for path in out.glob("*.dym")} - maps.keys())
    stale = [name for name in others if is_run and _is_of_a_run(name)]
    with whole_folder(out, names + stale, overwrite) as files:
        for file, array in zip(files, maps.values(), strict=False):
            _write(file, array, years, rows, mask)
        np.savetxt(files[len(maps)], mask, "%d", "\t")
    opened.release()
    if left := [name for name in others if name not in stale]:
        warnings.warn(f"{out} also holds {', '.join(left)}, from before this export.", stacklevel=2)
    return [out / name for name in names]


def _is_of_a_run(file_name: str) -> bool:
    variable = OUTPUT_VARIABLES.get(re.sub(r"(_\d+)?\.dym$", "", file_name))
    return variable is not None and "time" in variable.dims


def _maps(dataset: xr.Dataset) -> Iterator[tuple[str, xr.DataArray]]:
    """Each series of maps. A further dimension, such as the age class, is split up."""
    for name, array in dataset.data_vars.items():
        if set(_DIMS) <= set(array.dims) and not str(name).endswith("_face"):
            others = [dim for dim in array.dims if dim not in _DIMS]
            for place in itertools.product(*(range(array.sizes[dim]) for dim in others)):
                part = array.isel(dict(zip(others, place, strict=True)))
                labels = [str(array[dim].values[i]) for dim, i in zip(others, place, strict=True)]
                yield "_".join([str(name), *labels]).replace("/", "_"), part.transpose(*_DIMS)


def _write(
    path: Path, array: xr.DataArray, years: np.ndarray, rows: np.ndarray, mask: np.ndarray
) -> None:
    longitude, latitude = np.meshgrid(array["longitude"], array["latitude"][rows])
    least, most = np.inf, -np.inf
    with path.open("wb") as file:
        file.seek(HEADER.itemsize)
        for values, kind in ((longitude, "<f4"), (latitude, "<f4"), (years, "<f4"), (mask, "<i4")):
            file.write(values.astype(kind).tobytes())
        for record in array.variable:
            values = np.where(mask > 0, np.nan_to_num(record.values[rows]), 0)  # land is 0
            least, most = min(least, values.min()), max(most, values.max())
            file.write(values.astype("<f4").tobytes())
        header = b"DYM2", 0, least, most, *mask.shape[::-1], len(years), years[0], years[-1]
        file.seek(0)
        file.write(np.array(header, HEADER).tobytes())
