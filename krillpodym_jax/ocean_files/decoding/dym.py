"""SEAPODYM's DYM2 files, read lazily as xarray datasets.

A file is little-endian: the header, maps of longitude and latitude, the times in decimal years, a
mask (0 on land), then one map a time. Rows run north to south.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.core import indexing

from krillpodym_jax._errors import InputError
from krillpodym_jax._files import read_text
from krillpodym_jax.forcing.variables import VARIABLES

HEADER = np.dtype(
    [("format", "S4"), ("function", "<i4"), ("least", "<f4"), ("most", "<f4"), ("n_lon", "<i4"),
     ("n_lat", "<i4"), ("n_times", "<i4"), ("first", "<f4"), ("last", "<f4")]
)  # fmt: skip
ASSUMED = "assumed"  # the attribute that says what had to be taken for granted
_MISSING = -999
_OTHERS = re.compile(r"_(o2|oxygen|zeu|vld|mld|ph|anom\w*|std)(_|$)", re.IGNORECASE)
_LAYER = re.compile(r"(?:^|_)L([123])(?:_|$)", re.IGNORECASE)

# The format holds no names or units, so they come from SEAPODYM's file names and conventions.
_CONVENTIONS = (
    (r"(fbiom|mnkc)_[a-z]+", None, "g m-2"),
    (r"t|temp|temperature", "T", "degC"),
    (r"sst", "sst", "degC"),
    (r"chla?", "chl", "mg m-3"),
    (r"u", "U", "m s-1"),
    (r"v", "V", "m s-1"),
    (r"n?pp", "pp", "mmol m-2 day-1"),
)


def is_dym(path: Path) -> bool:
    return path.suffix.lower() == ".dym"


def group_layers(paths: Sequence[Path]) -> list[list[Path]]:
    """Files whose names differ only in the layer, together."""
    groups: dict[Path, list[Path]] = {}
    for path in sorted(paths, key=lambda path: layer_of(path) or 0):
        groups.setdefault(path.with_stem(_LAYER.sub("#", path.stem)), []).append(path)
    return list(groups.values())


def layer_of(path: Path) -> int | None:
    """The layer that a name such as `T_L2.dym` gives."""
    found = _LAYER.search(path.stem)
    return int(found[1]) if found else None


def open_dym(paths: Sequence[Path]) -> xr.Dataset:
    """One file, or the files of one variable's layers, with `mask` and `mask`'s land missing."""
    parts = [_read_frame(path) for path in paths]
    longitude, latitude, times, mask, _ = parts[0]
    for path, part in zip(paths, parts, strict=True):
        if not all(np.array_equal(a, b) for a, b in zip(part[:3], parts[0][:3], strict=True)):
            raise InputError(
                f"{path} has other cells or times than {paths[0]}. Give a matching set."
            )
    layers = [layer_of(path) or 1 for path in paths]
    name, units = _name_and_units(paths[0].stem)
    about = {"units": units}
    if units and paths[0].stem not in VARIABLES:
        about[ASSUMED] = f"DYM holds no unit, so read as SEAPODYM's {units}"
    wet = [_wet(path, part[3], n) for path, part, n in zip(paths, parts, layers, strict=True)]
    maps = _Maps(paths, parts[0][4], len(times), wet)
    dims = ("time", "layer", "latitude", "longitude")
    clock = {"units": "days since 0000-01-01", "calendar": "noleap"}
    axes = ("time", times.astype(float) * 365, clock), layers, latitude, longitude
    variables = {
        name: xr.Variable(dims, indexing.LazilyIndexedArray(maps), about),
        "ocean_mask": (dims[2:], (mask > 0).astype(np.int8)),
    }
    dataset = xr.Dataset(variables, dict(zip(dims, axes, strict=True)))
    return dataset if layer_of(paths[0]) else dataset.isel(layer=0, drop=True)


def is_layer_count(path: Path) -> bool:
    """Whether a file is named as SEAPODYM's table of how many layers each cell has."""
    return path.suffix.lower() == ".txt" and "mask" in path.stem.lower()


def _wet(path: Path, mask: np.ndarray, layer: int) -> np.ndarray:
    """Where a layer exists. A file's mask counts the layers, or leaves that to mask.txt."""
    if layer == 1 or mask.max() > 1:
        return mask >= layer
    counts = {}
    for beside in filter(is_layer_count, sorted(path.parent.iterdir())):
        with suppress(OSError, ValueError, InputError):
            count = np.array(read_text(beside).split(), float).reshape(mask.shape)
            if count.min() >= 0 and count.max() in (2, 3):  # others mark fishing zones
                counts[beside.name] = count
    tables = [counts["mask.txt"]] if "mask.txt" in counts else list(counts.values())
    # A table's 0 may only cut down the domain of a run, so it says nothing of the depth.
    return (mask > 0) & ~np.any([(count > 0) & (count < layer) for count in tables], axis=0)


def _name_and_units(stem: str) -> tuple[str, str]:
    if stem in VARIABLES:  # exported from a forcing file
        return stem, VARIABLES[stem].unit
    # A name begins with the run's own label, which may hold any letters, so the last word counts.
    found = [
        (match.end(), name or match[1], units)
        for pattern, name, units in _CONVENTIONS
        for match in re.finditer(rf"(?:^|_)({pattern})(?=_|$)", stem, re.IGNORECASE)
    ]
    if not found or _OTHERS.search(stem, max(found)[0]):
        return stem, ""
    return max(found)[1:]


def _read_frame(path: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, int]:
    """All that comes before the data, and the byte at which they begin."""
    size = path.stat().st_size
    with path.open("rb") as file:
        header = np.frombuffer(file.read(HEADER.itemsize).ljust(HEADER.itemsize, b"\0"), HEADER)[0]
        n_lat, n_lon, n_times = (int(header[key]) for key in ("n_lat", "n_lon", "n_times"))
        cells = n_lat * n_lon
        offset = HEADER.itemsize + 4 * (3 * cells + n_times)
        if min(n_lat, n_lon, n_times) < 1 or size < offset + 4 * cells * n_times:
            raise InputError(
                f"{path} is cut short, or is not a DYM2 file. Copy or convert it again."
            )
        longitude, latitude = np.fromfile(file, "<f4", 2 * cells).reshape(2, n_lat, n_lon)
        times = np.fromfile(file, "<f4", n_times)
        mask = np.fromfile(file, "<i4", cells).reshape(n_lat, n_lon)
    return longitude[0], latitude[:, 0], times, mask, offset


class _Maps(xr.backends.BackendArray):
    def __init__(
        self, paths: Sequence[Path], offset: int, n_times: int, wet: list[np.ndarray]
    ) -> None:
        self.paths, self.offset, self.wet = paths, offset, wet
        self.shape = (n_times, len(paths), *wet[0].shape)
        self.dtype = np.dtype(np.float32)

    def __getitem__(self, key: Any) -> np.ndarray:
        basic = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, basic, self._read)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        time, layer, *window = key
        layers = []
        for path, wet in zip(self.paths, self.wet, strict=True):
            stored = np.memmap(path, "<f4", "r", self.offset, (self.shape[0], *wet.shape))
            values = stored[(time, *window)]
            layers.append(np.where(wet[tuple(window)] & (values != _MISSING), values, np.nan))
        axis = int(isinstance(time, slice))
        return np.stack(layers, axis)[(slice(None),) * axis + (layer,)]
