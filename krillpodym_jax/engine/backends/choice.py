"""Which code moves the krill, and why: the compiled kernel, JAX on a CPU, or a GPU."""

import warnings
from functools import cache
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp

from krillpodym_jax.engine.backends.library import SWITCH, is_wanted, kernel
from krillpodym_jax.engine.backends.xla import platform


class MissingKernelWarning(UserWarning):
    """The compiled kernel was wanted, and this machine cannot have it."""


class Backend(NamedTuple):
    """`reason` is one line. For the slow backend it gives the cause, and then the remedy."""

    name: Literal["compiled", "jax", "gpu"]
    reason: str
    is_slow: bool = False  # whether any of the work does without the kernel on a CPU
    is_fallback: bool = False  # whether the machine is the cause, and no choice of the user's

    @classmethod
    def slow(cls, cause_and_remedy: str, is_fallback: bool = False) -> "Backend":
        reason = f"Stepping is slower without the compiled kernel: {cause_and_remedy}."
        return cls("jax", reason, True, is_fallback)


def current_backend() -> Backend:
    """That of this process, in the present precision."""
    if (where := platform()) != "cpu":
        name: Literal["gpu", "jax"] = "gpu" if where == "gpu" else "jax"
        return Backend(name, f"JAX runs on the {jax.local_devices()[0].device_kind}.")
    if not is_wanted():
        return Backend.slow(f"{SWITCH}=jax turns it off. Unset that to have it")
    if jnp.result_type(float) != jnp.float32:
        return Backend.slow("it works in float32 only. Leave float64 out to have it")
    if not (found := kernel()).library:
        return Backend.slow(found.trouble, is_fallback=True)
    return Backend("compiled", f"The C kernel was built for this processor by {found.compiler}.")


def has_kernel() -> bool:
    """Whether compiled code can work here. Where the machine prevents it, the user is told once."""
    backend = current_backend()
    if backend.is_fallback:
        _warn(backend.reason)
    return backend.name == "compiled"


@cache
def _warn(reason: str) -> None:
    warnings.warn(reason, MissingKernelWarning, stacklevel=1)
