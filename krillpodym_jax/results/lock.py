"""A lock that ends with its process, however that ends, and leaves no file when it is let go."""

import errno
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import takewhile
from pathlib import Path

from krillpodym_jax._errors import InputError

_FOLDER_LOCK = ".krillpodym.lock"
_PATIENCE = 0.2  # seconds, for a holder that is just letting go
# 524 is the kernel's own ENOTSUPP, which some clusters' file systems pass on.
_CANNOT_LOCK = (errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL, 524)


class InUse(InputError):
    """Another command is writing the same results."""


class _Held(threading.local):
    """The places that this thread has locked. A command holds one while its function writes."""

    def __init__(self) -> None:
        self.places: set[Path] = set()


_held = _Held()


@contextmanager
def locked(path: Path, *, is_folder: bool) -> Iterator[None]:
    """Keep other processes and threads from writing a folder's results, or one file."""
    place = path.resolve() if is_folder else path.parent.resolve() / path.name
    if not _held.places.isdisjoint([place] if is_folder else [place, place.parent]):
        yield
        return
    file = place / _FOLDER_LOCK if is_folder else place.with_name(f".{place.name}.lock")
    with ExitStack() as undo:
        _make_folder(file.parent, undo)
        _acquire(file, path, undo)
        _held.places.add(place)
        undo.callback(_held.places.discard, place)
        yield


def _make_folder(folder: Path, undo: ExitStack) -> None:
    """What is made here goes again if it stays empty, so that a refusal leaves no trace."""
    missing = list(takewhile(lambda place: not place.exists(), (folder, *folder.parents)))
    for place in reversed(missing):
        undo.callback(_remove_if_possible, place)
    folder.mkdir(parents=True, exist_ok=True)


def _acquire(file: Path, name: Path, undo: ExitStack) -> None:
    import filelock  # slow to import

    # A soft lock would outlive a process that is killed. The mode lets a colleague take over.
    lock = filelock.FileLock(file, _PATIENCE, mode=0o666, fallback_to_soft=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise InUse(
            f"{name} is in use: another command is still writing there. Wait for it to end, "
            "stop it, or choose another place."
        ) from None
    except OSError as error:
        if error.errno not in _CANNOT_LOCK:
            raise
        _remove_if_possible(file)
        warnings.warn(
            f"The file system of {name} cannot lock files ({error.strerror}). Take care that no "
            "other command writes there until this one ends.",
            stacklevel=2,
        )
        return
    undo.callback(lock.release)
    # The file goes while it is held, or it might be another's by then. Windows refuses, and there
    # `release` removes it.
    undo.callback(_remove_if_possible, file)


def _remove_if_possible(path: Path) -> None:
    with suppress(OSError):
        path.rmdir() if path.is_dir() else path.unlink()
