"""JAX's persistent compilation cache, so that a second run starts faster."""

import jax

from krillpodym_jax._cache import cache_folder


def use_compile_cache() -> None:
    """Keep compiled kernels in the user's cache folder, unless JAX has been given another.

    JAX_ENABLE_COMPILATION_CACHE=false turns it off.
    """
    if not jax.config.values["jax_compilation_cache_dir"]:
        if not (folder := cache_folder()):
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    # Most kernels compile in under a second, which is JAX's usual threshold for keeping them.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
