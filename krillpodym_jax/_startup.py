"""A process's start: the settings that it gets from us, and JAX's failures in plain words."""

import ctypes
import logging
import mmap
import os
import platform
import subprocess
import sys

# The variables that can stop JAX from starting, or change which device it takes.
_PREFIXES = ("JAX_", "XLA_", "CUDA_VISIBLE_DEVICES", "KRILLPODYM_KERNEL")
_PLATFORM_SWITCHES = ("JAX_PLATFORMS", "JAX_PLATFORM_NAME")
_PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"
_MOST_SECONDS = 120
_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8  # of malloc.h
_BLOCK, _BLOCKS = 30 << 20, 50  # of the pool; each is small enough to come from the heap


def share_the_gpu() -> None:
    """By default JAX takes three quarters of a card at once, and a second run could not start."""
    os.environ.setdefault(_PREALLOCATE, "false")


def pool_free_memory() -> None:
    """Have glibc serve all threads from one pool of huge pages, and keep what is freed there.

    Otherwise each large array is fetched afresh from the system, a small page at a time, which
    can take longer than a step. The pool takes no memory until it is used.
    """
    if platform.libc_ver()[0] != "glibc":
        return
    libc = ctypes.CDLL(None)
    libc.malloc.restype = ctypes.c_void_p
    libc.mallopt(_ARENA_MAX, 1)
    libc.mallopt(_MMAP_THRESHOLD, _BLOCK + mmap.PAGESIZE)
    libc.mallopt(_TRIM_THRESHOLD, _BLOCK * (_BLOCKS + 4))
    blocks = [block for _ in range(_BLOCKS) if (block := libc.malloc(_BLOCK))]
    for block in blocks:
        start = ctypes.c_void_p(block - block % mmap.PAGESIZE)
        libc.madvise(start, ctypes.c_size_t(_BLOCK + mmap.PAGESIZE), mmap.MADV_HUGEPAGE)
        libc.free(ctypes.c_void_p(block))


def return_free_memory() -> None:
    """Give the pool's unused pages back, before work that would not use them."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


def jax_settings() -> dict[str, str]:
    return {name: x for name, x in sorted(os.environ.items()) if name.startswith(_PREFIXES)}


def why_jax_cannot_start() -> str | None:
    """The cause and the remedy, or None if it can.

    A new process is asked, since one in which JAX has failed is left half started.
    """
    command = [sys.executable, "-c", "import jax; jax.devices()"]
    try:
        job = subprocess.run(command, capture_output=True, errors="replace", timeout=_MOST_SECONDS)
    except subprocess.TimeoutExpired:
        return f"JAX did not start in {_MOST_SECONDS} s. Set JAX_PLATFORMS=cpu to use the CPU."
    if not job.returncode:
        return None
    said = last_words(job.stderr) or f"exit status {job.returncode}"
    settings = {name: x for name, x in jax_settings().items() if name != _PREALLOCATE}
    for name in _PLATFORM_SWITCHES:
        if settings.get(name, "cpu") not in ("", "cpu") and "xla_bridge" in job.stderr:
            return (
                f"JAX cannot start on the device that {name}={settings[name]} asks for. Unset "
                'that to use the CPU. For an NVIDIA GPU, install with pip install ".[cuda]", and '
                "check that nvidia-smi shows the card."
                + ("" if said == "AssertionError" else f" JAX said: {said}")
            )
    listed = ", ".join(f"{name}={x}" for name, x in settings.items())
    remedy = f"Check {listed}, or install" if listed else "Install"
    return f"JAX cannot start ({said}). {remedy} it again: pip install --force-reinstall jax jaxlib"


def last_words(stderr: str) -> str:
    """A failed process's error without its traceback, on one line."""
    lines = [line for line in stderr.splitlines() if line.strip()]
    indented = [place for place, line in enumerate(lines) if line.startswith("  ")]
    return " ".join(lines[indented[-1] + 1 :] if indented else lines[-1:])[:300]


def shorten_plugin_errors() -> None:
    """JAX logs a whole traceback when a GPU's plugin fails, and then goes on with the CPU."""
    logging.getLogger("jax._src.xla_bridge").addFilter(_in_one_line)


def _in_one_line(record: logging.LogRecord) -> bool:
    if record.exc_info:
        said = str(record.exc_info[1]).strip().partition("\n")[0]
        record.msg = (
            "Warning: JAX could not start its GPU plugin (%s). Check that nvidia-smi shows the "
            "card, or set JAX_PLATFORMS=cpu to do without."
        )
        record.args, record.exc_info = (said,), None
    return True
