"""Finding and opening users' files, and finding a variable in one."""

import glob
import hashlib
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from krillpodym_jax._errors import InputError, unknown_name
from krillpodym_jax._files import SIGNATURE_BYTES, binary_kind
from krillpodym_jax._netcdf import NETCDF_LOCK, reading_store
from krillpodym_jax.forcing.variables import READABLE, VARIABLES
from krillpodym_jax.ocean_files.decoding.dym import group_layers, is_dym, is_layer_count, open_dym
from krillpodym_jax.ocean_files.decoding.naming import candidates, listed, maps_in, objection, rank
from krillpodym_jax.ocean_files.decoding.spec import FieldSpec

IN_MEMORY = "data in memory"
_HASHED_BYTES = 1 << 30
_SUFFIXES = (".nc", ".nc4", ".cdf", ".netcdf", ".dym")
_NOT_DATA = (".txt", ".xml", ".json", ".md", ".md5", ".mnf", ".sh", ".toml", ".png", ".pdf")


@dataclass(frozen=True)
class Opened:
    """A lazy dataset. `release` frees its file, which opens again when it is next read."""

    dataset: xr.Dataset
    label: str
    release: Callable[[], None] = lambda: None


def find_paths(file: Any) -> list[Path]:
    """The files that a path, a pattern, a folder or a list of them names."""
    paths: list[Path] = []
    for given in file if isinstance(file, list | tuple) else [file]:
        found, others = _matches(given)
        if not found:
            below = any(each.is_dir() for each in others)
            remedy = f'To look in its subfolders, give "{given}/**/*.nc"' if below else ""
            raise InputError(f"No file matches {given}. {remedy or 'Check the path'}.")
        paths += found
    return list(dict.fromkeys(paths))


def passed_over(file: Any) -> list[Path]:
    """What a folder or a pattern also holds, and `find_paths` leaves out."""
    if isinstance(file, xr.DataArray | xr.Dataset):
        return []
    given = file if isinstance(file, list | tuple) else [file]
    others = [path for each in given for path in _matches(each)[1]]
    return [path for path in others if not is_layer_count(path)]


def _matches(given: Any) -> tuple[list[Path], list[Path]]:
    """The data files, and the other entries."""
    path = Path(given).expanduser()
    if path.is_dir():
        entries = sorted(each for each in path.iterdir() if not each.name.startswith("."))
        if forage := sorted(path.glob("forage/*.dym")):  # where SEAPODYM keeps its micronekton
            entries = [each for each in entries if each.name != "forage"] + forage
        wanted = [each.suffix.lower() in _SUFFIXES for each in entries]
    elif path.exists():
        return [path], []
    else:
        entries = sorted(map(Path, glob.glob(str(path), recursive=True)))  # noqa: PTH207
        wanted = [each.suffix.lower() not in _NOT_DATA for each in entries]
    data = [each for each, kept in zip(entries, wanted, strict=True) if kept and not each.is_dir()]
    return data, sorted(set(entries) - set(data))


def open_all(file: Any) -> Iterator[Opened]:
    """Each dataset of a source in turn, with only one file open at a time."""
    if isinstance(file, xr.DataArray):
        name = file.name if file.name is not None and file.name not in file.coords else "values"
        file = file.to_dataset(name=name)
    if isinstance(file, xr.Dataset):
        yield Opened(_decoded(file), IN_MEMORY)
        return
    paths = find_paths(file)
    for layers in group_layers([path for path in paths if is_dym(path)]):
        yield Opened(open_dym(layers), " + ".join(map(str, layers)))
    for opened in (_open_netcdf(path) for path in paths if not is_dym(path)):
        try:
            yield opened
        finally:
            opened.release()


def _decoded(dataset: xr.Dataset) -> xr.Dataset:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)  # of several fill values
        return xr.decode_cf(dataset, decode_times=False, decode_timedelta=False)


def _open_netcdf(path: Path) -> Opened:
    try:
        with NETCDF_LOCK:
            store = reading_store(netCDF4.Dataset, str(path.resolve()))
            raw = xr.open_dataset(store, decode_cf=False, cache=False)
        dataset = _decoded(raw)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(
            f"Cannot read {path} as NetCDF ({getattr(error, 'strerror', error)}). {_remedy(path)}."
        ) from None
    # The classic format reads zeros past the end of a file that was cut short.
    stored = sum(variable.nbytes for variable in raw.variables.values())
    if store.format.startswith("NETCDF3") and path.stat().st_size < stored:
        store.close()
        raise InputError(f"{path} is cut short. Download or copy it again.")
    return Opened(dataset, str(path), store.close)


def _remedy(path: Path) -> str:
    """For a file that is not NetCDF, whatever it is called."""
    start = b""
    with suppress(OSError), path.open("rb") as file:
        start = file.read(SIGNATURE_BYTES)
    if start.startswith((b"PK", b"\x1f\x8b", b"BZh")):
        return "It is a compressed archive: unpack it, and give the files within"
    if start.startswith(b"GRIB"):
        return "It is GRIB: ask for NetCDF, or convert it with `cdo -f nc4 copy`"
    if (kind := binary_kind(start)) and "NetCDF" not in kind[0]:
        return f"It is {kind[0]}: give a NetCDF or DYM file"
    return "Check that it is a whole NetCDF or DYM file"


def find_variable(opened: Opened, name: str, wanted: str | None, alone: bool) -> Hashable | None:
    """The variable to read `name` from. A source that stands `alone` must have one."""
    dataset = opened.dataset
    maps = [str(key) for key in maps_in(dataset)]
    if wanted is not None:
        if wanted in dataset.variables or not alone:
            return wanted if wanted in dataset.variables else None
        error = unknown_name("variable", wanted, maps)
        held = f" It has {listed(maps)}." * ("Did you mean" in str(error))
        raise InputError(f"{opened.label}: {error}{held}")
    found = candidates(dataset, name)
    fields = [key for key in maps if key != "ocean_mask"]
    if not found and alone and len(fields) == 1:
        # One that is plainly something else must be asked for by name.
        known = any(rank(dataset, fields[0], other) for other in READABLE)
        known |= objection(dataset, fields[0], name) is not None
        found = [fields[0]] if not known or opened.label == IN_MEMORY else []
    if len(found) == 1 or not (found or alone):
        return found[0] if found else None
    for key in [] if found else maps:
        expected = len(fields) == 1 or key.lower() in (name, *READABLE[name].aliases)
        if expected and (called := objection(dataset, key, name)):
            others = [other for other in VARIABLES if rank(dataset, key, other)]
            remedy = f"Give it as {others[0]}" if others else "Give another file or variable"
            raise InputError(
                f"{opened.label}, variable {key!r}: the file calls it {called}, which is not "
                f"{name}. {remedy}. The file has {listed(maps)}."
            )
    choices = listed(found or maps)
    raise InputError(
        f"{opened.label}: cannot tell which variable is {name}; it has {choices}. "
        f"Name one, as in --field {name}=FILE:VARIABLE."
    )


def fingerprint(file: Any) -> str:
    """A digest that changes whenever the data do.

    Files of up to 1 GB in all are known by their content, and larger ones by size and date.
    """
    digest = hashlib.sha256()
    if isinstance(file, xr.DataArray | xr.Dataset):
        for name, variable in next(open_all(file)).dataset.variables.items():
            digest.update(repr((name, variable.dims, variable.attrs)).encode())
            for piece in variable if variable.ndim > 2 else [variable]:
                values = piece.values
                digest.update(np.asarray(values, str if values.dtype == object else None).tobytes())
        return digest.hexdigest()[:32]
    paths = find_paths(file)
    small = sum(path.stat().st_size for path in paths) <= _HASHED_BYTES
    for path in paths:
        if small:
            with path.open("rb") as stream:
                digest.update(hashlib.file_digest(stream, "sha256").digest())
        else:
            digest.update(f"{path.stat().st_size} {path.stat().st_mtime_ns}".encode())
    return digest.hexdigest()[:32]


def joint_fingerprint(identity: str, specs: Mapping[str, FieldSpec]) -> str:
    """That of a forcing which `identity` describes, with these fields laid over it."""
    digest = hashlib.sha256(identity.encode())
    for name, spec in sorted(specs.items()):
        content = spec.file if spec.file is None else fingerprint(spec.file)
        digest.update(repr((name, vars(spec) | {"file": content})).encode())
    return digest.hexdigest()[:32]
