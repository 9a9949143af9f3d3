"""JAX's persistent compilation cache, so that a second run starts faster."""

import os
from pathlib import Path

import jax


def use_compile_cache() -> None:
    """Keep compiled kernels in the user's cache folder, unless JAX has been given another.

    JAX_ENABLE_COMPILATION_CACHE=false turns it off.
    """
    if not jax.config.values["jax_compilation_cache_dir"]:
        try:
            base = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
            (folder := base / "krillpodym-jax").mkdir(parents=True, exist_ok=True)
        except (OSError, RuntimeError):  # no home, or a read-only one: compile every time
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    # Most kernels compile in under a second, which is JAX's usual threshold for keeping them.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
