"""Words for the backend that steps one run. Some settings need work that the kernel does not do."""

import warnings
from typing import Any

import jax

from krillpodym_jax.engine.backends.choice import Backend, current_backend
from krillpodym_jax.engine.reaction import slowness_of
from krillpodym_jax.run.settings import Settings
from krillpodym_jax.transport.diffusion import WEAK_DIFFUSIVITY


def backend_of_run(settings: Settings, parameters: Any) -> Backend:
    with jax.enable_x64(settings.precision == "float64"):
        backend = current_backend()
    if backend.name != "compiled":
        return backend
    if settings.scheme != "remap":
        return Backend.slow(f"it has no {settings.scheme} scheme. Use remap to have it")
    if (count := jax.device_count("cpu")) > 1:
        return Backend.slow(f"it needs one CPU device, and JAX has {count}. Use one to have it")
    if parameters.diffusivity > WEAK_DIFFUSIVITY:
        return Backend.slow(
            f"it takes a diffusivity up to {WEAK_DIFFUSIVITY:g} m2 s-1. Give the rest as "
            "eddy_diffusivity to have it"
        )
    return backend


def backend_as_stepped(expected: Backend, biology: Any, is_all_compiled: bool) -> Backend:
    """What a step really used, with a warning if that is not what its settings promised."""
    if expected.name != "compiled" or is_all_compiled:
        return expected
    found = slowness_of(biology) or Backend.slow(
        "it cannot take this diffusivity on this grid, or over 32 terms of deaths. Leave the "
        "mixing to eddy_diffusivity, and add terms up"
    )
    warnings.warn(found.reason, stacklevel=1)
    return found
