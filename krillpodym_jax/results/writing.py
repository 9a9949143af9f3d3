"""Claim a place for results before the work, and then write them all or not at all."""

import errno
import os
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from krillpodym_jax._errors import InputError, RunError
from krillpodym_jax._files import PathLike
from krillpodym_jax.results.lock import locked

# Readers of ours that keep a file open. Each has its `path`, and can `let_go()` of it.
OPEN_FILES: weakref.WeakSet[Any] = weakref.WeakSet()

_SCRATCH = ".partial"
_AGAIN = "try again"
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_FORBIDDEN = (errno.EACCES, errno.EPERM, errno.EROFS)
_MISNAMED = (errno.ENOENT, errno.EEXIST, errno.ENOTDIR, errno.ENAMETOOLONG, errno.ELOOP)


class WriteError(RunError, OSError):
    """The disk is full, or may not be written to."""


def refuse_overwrite(*paths: PathLike, overwrite: bool = False) -> None:
    """Stop before any work is done if it would replace one of `paths` unasked."""
    for path in paths:
        if not overwrite and Path(path).exists():
            raise InputError(
                f"{path} already exists. Choose another place, or pass --overwrite "
                "(overwrite=True in Python)."
            )


@contextmanager
def claim_folder(
    folder: PathLike | None, names: Iterable[str], overwrite: bool
) -> Iterator[list[Path]]:
    """Keep a folder, if there is one, for files of these names. Gives their paths."""
    if folder is None:
        yield []
        return
    paths = [Path(folder, name) for name in names]
    with _claim(Path(folder), paths, overwrite, is_folder=True):
        yield paths


@contextmanager
def claim_files(*paths: PathLike | None, overwrite: bool) -> Iterator[None]:
    """Keep single files for this command. Others may write beside them."""
    with ExitStack() as claims:
        for path in map(Path, filter(None, paths)):
            claims.enter_context(_claim(path, [path], overwrite, is_folder=False))
        yield


@contextmanager
def _claim(place: Path, paths: list[Path], overwrite: bool, *, is_folder: bool) -> Iterator[None]:
    folder = place if is_folder else place.parent
    for path in filter(Path.is_file, (folder, *folder.parents)):
        raise InputError(f"{path} is a file. Name a folder for the results.")
    with ExitStack() as lock:
        try:
            lock.enter_context(locked(place, is_folder=is_folder))
        except OSError as error:
            kind = WriteError if error.errno in _NO_ROOM else InputError
            raise kind(_explanation(folder, error)) from None
        for path in filter(Path.is_dir, paths):
            raise InputError(f"{path} is a folder, where a file is to go. Name another place.")
        refuse_overwrite(*paths, overwrite=overwrite)
        yield


@contextmanager
def whole_folder(folder: PathLike, names: Iterable[str], overwrite: bool) -> Iterator[list[Path]]:
    """`whole_files`, for all the names that a command's results may have in its folder."""
    with claim_folder(folder, names, overwrite) as paths, whole_files(*paths) as scratches:
        yield scratches


@contextmanager
def whole_file(path: PathLike, overwrite: bool = True) -> Iterator[Path]:
    """A scratch path to write to, which takes the name `path` only once it is safely on disk."""
    path = Path(path)
    if path.name.startswith(".") and path.suffix == _SCRATCH:  # it is one of several already
        yield path
        return
    with whole_files(path, overwrite=overwrite) as (scratch,):
        yield scratch


@contextmanager
def whole_files(*paths: Path, overwrite: bool = True) -> Iterator[list[Path]]:
    """A scratch path for each file. The old files stay until all the new ones are on disk.

    Then the old ones go, also those for which nothing was written, so that the two never mix.
    """
    scratches = [_scratch(path) for path in paths]
    with claim_files(*paths, overwrite=overwrite), explained(paths[0].parent):
        try:
            _unlink(scratches)  # of a command that was killed
            yield scratches
            written = {x: path for x, path in zip(scratches, paths, strict=True) if x.exists()}
            for scratch in written:
                with scratch.open("rb+") as file:
                    os.fsync(file.fileno())
            if len(paths) > 1:
                _unlink(paths)
            for scratch, path in written.items():
                _displace(path, scratch.replace)
        finally:
            _unlink(scratches)


def remove(*paths: Path) -> None:
    """Remove files, and any part of them that a killed command left."""
    _unlink([*paths, *map(_scratch, paths)])


def _unlink(paths: Iterable[Path]) -> None:
    for path in paths:
        _displace(path, lambda old: old.unlink(missing_ok=True))


@contextmanager
def explained(folder: Path) -> Iterator[None]:
    """Explain a failure to write, such as a full disk. NetCDF reports one as a RuntimeError."""
    try:
        yield
    except RunError:
        raise
    except (OSError, RuntimeError) as error:
        if not isinstance(error, OSError) and "NetCDF" not in str(error):
            raise
        raise WriteError(_explanation(folder, error)) from None


@contextmanager
def resumable(start: Path) -> Iterator[None]:
    """Advise a resume after a full disk, once the file that it would `start` from is there."""
    try:
        yield
    except WriteError as error:
        if not start.exists():
            raise
        raise WriteError(str(error).replace(_AGAIN, "go on with --resume")) from None


def _explanation(folder: Path, error: Exception) -> str:
    number = getattr(error, "errno", None)
    if number in _FORBIDDEN and not os.access(folder, os.W_OK):
        remedy = "Make the folder writable"
    elif number in _MISNAMED:
        remedy = "Check the path"
    else:  # NetCDF calls a full disk a denied permission, or an error of HDF's
        remedy = "Free some space"
    return (
        f"Could not write in {folder.absolute()}: {getattr(error, 'strerror', None) or error}. "
        f"What is there is whole. {remedy}, and {_AGAIN}."
    )


def _scratch(path: Path) -> Path:
    return path.with_name(f".{path.name}{_SCRATCH}")


def _displace(path: Path, action: Callable[[Path], object]) -> None:
    """Windows lets nobody replace or delete a file that is open."""
    try:
        action(path)
    except PermissionError:
        for reader in list(OPEN_FILES):
            if reader.path == path.resolve():
                reader.let_go()
        try:
            action(path)
        except PermissionError:
            raise RunError(
                f"Could not replace {path}: it is open elsewhere, or you may not change it. Close "
                "it in any other program or Dataset, and run the same command again."
            ) from None
