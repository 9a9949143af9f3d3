"""The user's folder of compiled code. What is in it gets run, so nobody else may write there."""

import os
import stat
from pathlib import Path

_OTHERS_WRITE = stat.S_IWGRP | stat.S_IWOTH


def cache_folder() -> Path | None:
    """The folder, or None if there is no home or the folder cannot be kept from others."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "krillpodym-jax")
        folder.mkdir(stat.S_IRWXU, parents=True, exist_ok=True)
        if not is_private(folder):
            make_private(folder)
        return folder if is_private(folder) else None
    except (OSError, RuntimeError):
        return None


def is_private(path: Path) -> bool:
    """Whether only this user, or the machine's administrator, can change it."""
    if not hasattr(os, "geteuid"):  # Windows has no such modes, and keeps a home private itself
        return True
    about = path.stat()
    return about.st_uid in (os.geteuid(), 0) and not about.st_mode & _OTHERS_WRITE


def make_private(path: Path) -> None:
    if path.stat().st_uid == os.geteuid():
        path.chmod(stat.S_IMODE(path.stat().st_mode) & stat.S_IRWXU)
