"""The machine's versions, devices and caches, and each backend held against the reference."""

import json
import os
import platform
import signal
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from krillpodym_jax._cache import cache_folder
from krillpodym_jax._errors import RunError
from krillpodym_jax._startup import jax_settings, last_words, why_jax_cannot_start
from krillpodym_jax._version import __version__
from krillpodym_jax.core.cores import workers
from krillpodym_jax.engine.backends.library import SWITCH, is_wanted

# The largest relative L1 distance from the reference. Rounding gives a twentieth or less.
TOLERANCES = {"step": 2e-5, "equilibrium": 2e-4, "gradient": 1e-3}

_PLUGINS = ("jax-cuda12-plugin", "jax-cuda13-plugin")
_PACKAGES = ("jax", "jaxlib", *_PLUGINS, "numpy", "scipy", "xarray", "netCDF4", "ziglang")
_ON_CPU = {"JAX_PLATFORMS": "cpu", "JAX_PLATFORM_NAME": "", "JAX_NUM_CPU_DEVICES": "1"}
_SINGLE = {"JAX_ENABLE_X64": "0"}
# What makes a new process take each backend, where the machine has it.
_VARIABLES = {
    "gpu": _SINGLE,
    "compiled": _ON_CPU | _SINGLE | {SWITCH: ""},
    "jax": _ON_CPU | _SINGLE | {SWITCH: "jax"},
    "reference": _ON_CPU | {"JAX_ENABLE_X64": "1", SWITCH: "jax"},
    "none": _SINGLE,
}
_MOST_SECONDS = 900


def doctor(*, progress: Callable[[str], None] = lambda text: None) -> dict[str, Any]:
    """Describe this installation, and check that each backend on the machine gives right answers.

    Each runs one step, the equilibrium and its gradient on a coarse grid, in a process of its own.
    The reference is JAX on the CPU in float64, with a gradient by differences.

    Args:
        progress: Called with a line of text as each part begins.

    Returns:
        What `krillpodym doctor --json` prints. `backend` is the one that a run takes, "compiled",
        "jax" or "gpu", and `reason` says why. It is None if JAX cannot start. `checks` has each
        backend's errors and seconds, and `passed` is whether all of them agree with the reference.
    """
    is_wanted()  # a misspelt switch is refused now, and not by every trial
    try:
        found = _trial("none")
    except RunError as error:
        found = {"backend": None, "reason": why_jax_cannot_start() or str(error), "devices": []}
    checks = {}
    if found["backend"]:
        progress("Working out the reference")
        reference = _trial("reference")["tasks"]
        for name in ["gpu"] * (found["backend"] == "gpu") + ["compiled", "jax"]:
            progress(f"Trying the {name} backend")
            checks[name] = _check(name, reference)
    return found | {
        "versions": _versions(),
        "settings": jax_settings(),
        "caches": _caches(),
        "checks": checks,
        "passed": bool(checks) and all(check["status"] != "failed" for check in checks.values()),
    }


def _check(name: str, reference: dict[str, Any]) -> dict[str, Any]:
    try:
        found = _trial(name)
    except RunError as stop:
        return {"status": "failed", "reason": str(stop)}
    if "tasks" not in found:
        return {"status": "absent", "reason": found["reason"]}
    for task, result in found["tasks"].items():
        values, wanted = np.array(result.pop("values")), np.array(reference[task]["values"])
        error = np.abs(values - wanted).sum() / np.abs(wanted).sum()
        result["error"] = float(error) if np.isfinite(error) else None
        result["agrees"] = bool(error <= TOLERANCES[task])
    agrees = all(result["agrees"] for result in found["tasks"].values())
    return {"status": "passed" if agrees else "failed", "tasks": found["tasks"]}


def _trial(name: str) -> dict[str, Any]:
    command = [sys.executable, "-m", "krillpodym_jax.checkup.trial", name]
    try:
        job = subprocess.run(
            command,
            env=os.environ | _VARIABLES[name],
            capture_output=True,
            errors="replace",
            timeout=_MOST_SECONDS,
        )
    except subprocess.TimeoutExpired:
        raise RunError(f"The {name} trial took over {_MOST_SECONDS} s.") from None
    if job.returncode:
        said = signal.strsignal(-job.returncode) if job.returncode < 0 else last_words(job.stderr)
        raise RunError(f"The {name} trial stopped: {said}")
    return json.loads(job.stdout.splitlines()[-1])


def _versions() -> dict[str, str]:
    versions = {"krillpodym-jax": __version__, "python": platform.python_version()}
    for name in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions | {"system": f"{platform.platform()}, {workers()} threads"}


def _caches() -> dict[str, Any]:
    own, named = cache_folder(), os.environ.get("JAX_COMPILATION_CACHE_DIR")
    is_off = os.environ.get("JAX_ENABLE_COMPILATION_CACHE", "").lower() in ("0", "false", "off")
    programs = None if is_off else Path(named) if named else own
    return {"kernel": _contents(own, "kernel-*.so"), "jax": _contents(programs, "*-cache")}


def _contents(folder: Path | None, pattern: str) -> dict[str, Any]:
    sizes = [file.stat().st_size for file in folder.glob(pattern)] if folder else []
    return {"folder": folder and str(folder), "files": len(sizes), "bytes": sum(sizes)}
