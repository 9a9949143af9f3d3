"""The kernel for this processor: built once, kept in the user's cache, and handed to XLA."""

import ctypes
import hashlib
import os
import sys
import tempfile
import threading
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

from krillpodym_jax._cache import cache_folder, is_private, make_private
from krillpodym_jax._errors import InputError
from krillpodym_jax.engine.backends.compilers import BuildError, Compiler, compilers

HANDLERS = ("propagate", "propagate_adjoint")
SWITCH = "KRILLPODYM_KERNEL"

_ON_WINDOWS = "it does not run on Windows. To have it, install the package under WSL"
_GET_A_COMPILER = 'Bring a compiler with pip install ".[compiler]", or name one with CC'
_REPORT_IT = "Name another compiler with CC, or send us what `krillpodym doctor` prints"
_LOCK = threading.Lock()


class Kernel(NamedTuple):
    """The library and the compiler that built it, or else the cause and the remedy."""

    library: ctypes.CDLL | None
    compiler: str = ""
    trouble: str = ""


def kernel() -> Kernel:
    with _LOCK:
        return _registered()


def is_wanted() -> bool:
    choice = os.environ.get(SWITCH, "").strip().lower()
    if choice not in ("", "compiled", "jax"):
        raise InputError(f"{SWITCH} is {os.environ[SWITCH]!r}. Set it to jax, or unset it.")
    return choice != "jax"


def build_meanwhile() -> None:
    """Start the compiler now. It needs no JAX, so it can work while that is being imported."""

    def build() -> None:
        with _LOCK:
            _opened()

    if is_wanted():
        threading.Thread(target=build).start()


@cache
def _registered() -> Kernel:
    import jax

    opened = _opened()
    try:
        for name in HANDLERS if opened.library else ():
            handler = jax.ffi.pycapsule(getattr(opened.library, name))
            jax.ffi.register_ffi_target(f"krillpodym_{name}", handler, platform="cpu")
    except RuntimeError as error:
        said = str(error).partition("\n")[0]
        return Kernel(None, trouble=f"JAX {jax.__version__} refused it ({said}). {_REPORT_IT}")
    return opened


@cache
def _opened() -> Kernel:
    if sys.platform == "win32":
        return Kernel(None, trouble=_ON_WINDOWS)
    causes = []
    for compiler in (tried := compilers()):
        try:
            return Kernel(_library(compiler), compiler.name)
        except BuildError as error:
            causes.append(str(error))
        except OSError as error:
            causes.append(f"that of {compiler.name} could not be made or loaded ({error})")
    remedy = _REPORT_IT if len(tried) > 1 else _GET_A_COMPILER
    return Kernel(None, trouble=f"{', and '.join(causes)}. {remedy}")


def _library(compiler: Compiler) -> ctypes.CDLL:
    name = f"kernel-{compiler.fingerprint()}.so"
    if folder := cache_folder():
        with suppress(OSError):  # the folder is full or read-only, or no code may run from it
            return _loaded(compiler, folder / name)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        return _loaded(compiler, Path(scratch, name))


def _loaded(compiler: Compiler, path: Path) -> ctypes.CDLL:
    checksum = path.with_suffix(".sha256")
    if not _is_sound(path, checksum):
        with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
            made, its_checksum = Path(scratch, path.name), Path(scratch, checksum.name)
            compiler.build(made)
            its_checksum.write_bytes(_checksum(made))
            for file in (made, its_checksum):
                make_private(file)
                file.replace(path.with_name(file.name))
    return ctypes.CDLL(str(path))


def _is_sound(path: Path, checksum: Path) -> bool:
    """Whether it is just as it was built. Loading one that is cut short ends the process."""
    try:
        return (
            is_private(path) and is_private(checksum) and checksum.read_bytes() == _checksum(path)
        )
    except OSError:
        return False


def _checksum(path: Path) -> bytes:
    return hashlib.sha256(path.read_bytes()).hexdigest().encode()
