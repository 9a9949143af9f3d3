"""The C compilers that a machine may have, and the kernel's build with one of them."""

import hashlib
import os
import platform
import shlex
import shutil
import subprocess
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

_SOURCES = sorted(Path(__file__).parent.glob("c/*.[ch]"))
_FLAGS = ["-O2", "-ffp-contract=fast", "-fno-math-errno", "-shared", "-fPIC", "-pthread"]
# Zig would first build its own runtime, which takes several times as long and is not needed.
_ZIG_FLAGS = ["cc", "-g0", "-nostdlib"]
_MOST_SECONDS = 120


class BuildError(Exception):
    """Why a compiler gave no kernel, as a clause."""


class Compiler(NamedTuple):
    name: str  # as the user knows it
    command: list[str]

    def fingerprint(self) -> str:
        """Of all that its kernel depends on. Nodes that share a home may differ in processors."""
        texts = [
            path.read_text("utf-8") for path in (*_SOURCES, _headers() / "xla/ffi/api/c_api.h")
        ]
        made_of = [*texts, *self.command, *_FLAGS, _processor()]
        return hashlib.sha256(str(made_of).encode()).hexdigest()[:16]

    def build(self, path: Path) -> None:
        """Write the kernel to `path`, in a folder that the compiler may litter."""
        tuning = "-march=native" if platform.machine() == "x86_64" else "-mcpu=native"
        sources = [source for source in _SOURCES if source.suffix == ".c"]
        command = [*self.command, *_FLAGS, tuning, "-I", _headers(), *sources, "-lm", "-o", path]
        litter = dict.fromkeys(("ZIG_GLOBAL_CACHE_DIR", "ZIG_LOCAL_CACHE_DIR"), str(path.parent))
        try:
            job = subprocess.run(
                list(map(str, command)),
                capture_output=True,
                env=os.environ | litter,
                errors="replace",
                timeout=_MOST_SECONDS,
            )
        except FileNotFoundError:
            raise BuildError(f"the C compiler {self.name} was not found") from None
        except subprocess.TimeoutExpired:
            raise BuildError(f"{self.name} took over {_MOST_SECONDS} s to build it") from None
        if job.returncode or not path.exists():
            lines = job.stderr.strip().splitlines() or [f"exit status {job.returncode}"]
            first_error = next((line for line in lines if "error" in line), lines[-1])
            said = first_error.removeprefix(f"{_SOURCES[0].parent}{os.sep}")[:200]
            raise BuildError(f"{self.name} could not build it ({said})")


def compilers() -> list[Compiler]:
    """The one named by CC or else the system's, and then that of the `compiler` extra."""
    if named := os.environ.get("CC", "").strip():
        try:
            found = [Compiler(f"CC={named}", shlex.split(named))]
        except ValueError:  # an open quote, which is then part of the name
            found = [Compiler(f"CC={named}", [named])]
    else:
        # Even with none, `cc` is tried: a cluster's login node may have left its kernel.
        name = next(filter(shutil.which, ("cc", "gcc", "clang")), "cc")
        found = [Compiler(name, [name])]
    if zig := _package_folder("ziglang"):
        found.append(Compiler("zig", [str(zig / "zig"), *_ZIG_FLAGS]))
    return found


def _headers() -> Path:
    return (_package_folder("jaxlib") or Path("jaxlib")) / "include"


def _package_folder(name: str) -> Path | None:
    """Where a package is, without the time that importing it takes."""
    spec = find_spec(name)
    return Path(spec.origin).parent if spec and spec.origin else None


def _processor() -> str:
    about = Path("/proc/cpuinfo")
    lines = about.read_text().splitlines() if about.exists() else []
    features = next((line for line in lines if line.startswith(("flags", "Features"))), None)
    return features or platform.node()
