"""The backend that steps one run. Some settings need work that the compiled kernel does not do."""

import warnings

import jax

from krillpodym_jax.biology.parameters import Parameters
from krillpodym_jax.engine.backends.choice import Backend, current_backend
from krillpodym_jax.run.settings import Settings
from krillpodym_jax.solve.stream import Stepper
from krillpodym_jax.transport.diffusion import WEAK_DIFFUSIVITY


def backend_of_run(settings: Settings, parameters: Parameters, fished: bool) -> Backend:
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
    if fished and settings.equilibrium:
        search = "Any search for a fished equilibrium runs in JAX, which is slower."
        return backend._replace(reason=f"{backend.reason} {search}", is_slow=True)
    return backend


def backend_as_stepped(expected: Backend, stepper: Stepper) -> Backend:
    """What a step really used. Only the kernel tallies the krill on its way."""
    if expected.name != "compiled" or stepper.tallied is not None:
        return expected
    found = Backend.slow(
        "it cannot step this biology, or this diffusivity on this grid. Write a subclass's term "
        "as a process, and leave the mixing to eddy_diffusivity"
    )
    warnings.warn(found.reason, stacklevel=1)
    return found
