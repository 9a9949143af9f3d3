"""Build the kernel for this processor, keep it in the user's cache, and hand it to XLA.

Whatever goes wrong, the JAX kernels do the work. KRILLPODYM_KERNEL=jax asks for those.
"""

import ctypes
import hashlib
import os
import platform
import shlex
import subprocess
import tempfile
import threading
from contextlib import suppress
from functools import cache
from importlib.util import find_spec
from pathlib import Path

HANDLERS = ("follow", "follow_back")
_SOURCES = sorted(Path(__file__).parent.glob("*.[ch]"))
_FLAGS = ["-O2", "-ffp-contract=fast", "-fno-math-errno", "-shared", "-fPIC", "-pthread"]
_LOCK = threading.Lock()


def loaded() -> ctypes.CDLL | None:
    if not _is_wanted():
        return None
    with _LOCK:
        return _loaded()


def build_meanwhile() -> None:
    """Start the compiler now. It needs no JAX, so it can work while that is being imported."""

    def build() -> None:
        with _LOCK:
            _opened()

    if _is_wanted():
        threading.Thread(target=build).start()


def _is_wanted() -> bool:
    return os.environ.get("KRILLPODYM_KERNEL", "").lower() != "jax"


@cache
def _loaded() -> ctypes.CDLL | None:
    import jax

    if library := _opened():
        with suppress(RuntimeError):
            for name in HANDLERS:
                handler = jax.ffi.pycapsule(getattr(library, name))
                jax.ffi.register_ffi_target(f"krillpodym_{name}", handler, platform="cpu")
            return library
    return None


@cache
def _opened() -> ctypes.CDLL | None:
    with suppress(OSError, RuntimeError, subprocess.SubprocessError):
        try:
            base = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
            return _built(base / "krillpodym-jax")
        except (OSError, RuntimeError):  # no home, or a read-only one
            with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
                return _built(Path(folder))
    return None


def _built(folder: Path) -> ctypes.CDLL:
    jaxlib = find_spec("jaxlib")
    headers = Path((jaxlib and jaxlib.origin) or "jaxlib").with_name("include")
    texts = [path.read_text("utf-8") for path in (*_SOURCES, headers / "xla/ffi/api/c_api.h")]
    # Nodes of a cluster share a home and may differ in their processors.
    compiler = shlex.split(os.environ.get("CC", "cc"))
    made_of = [*texts, *compiler, *_FLAGS, _processor()]
    path = folder / f"kernel-{hashlib.sha256(str(made_of).encode()).hexdigest()[:16]}.so"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            made = Path(scratch, path.name)
            tuning = "-march=native" if platform.machine() == "x86_64" else "-mcpu=native"
            sources = [source for source in _SOURCES if source.suffix == ".c"]
            command = [*compiler, *_FLAGS, tuning, "-I", headers, *sources, "-lm", "-o", made]
            subprocess.run(list(map(str, command)), check=True, capture_output=True, timeout=120)
            made.replace(path)
    return ctypes.CDLL(str(path))


def _processor() -> str:
    about = Path("/proc/cpuinfo")
    lines = about.read_text().splitlines() if about.exists() else []
    features = next((line for line in lines if line.startswith(("flags", "Features"))), None)
    return features or platform.node()
