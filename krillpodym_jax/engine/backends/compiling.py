"""Quicker compiling on a CPU, where a short run spends longer on it than on stepping."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import jax

from krillpodym_jax.core.cores import workers
from krillpodym_jax.core.parameters import is_traced
from krillpodym_jax.engine.backends.xla import platform

# XLA's older generator of loops takes half as long, and for these programs its loops are as fast.
_OLDER_LOOPS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
_PLAIN = {"xla_backend_optimization_level": 0}


def compiler_options(optimised: bool = True) -> dict[str, Any]:
    """A program that does little work in all need not be `optimised`."""
    if platform() != "cpu":
        return {}
    # By default a program is compiled in 32 parts, and each part has a fixed cost.
    options = {"xla_cpu_parallel_codegen_split_count": workers()}
    return options | (_OLDER_LOOPS if _has_older_loops() else {}) | ({} if optimised else _PLAIN)


def quick_jit(function: Callable[..., Any], optimised: bool = True, **options: Any) -> Any:
    """`jax.jit` with those options, but for where it is part of another program."""
    inner = jax.jit(function, **options)

    @cache
    def alone(_platform: str) -> Any:
        return jax.jit(function, compiler_options=compiler_options(optimised), **options)

    @wraps(function)
    def call(*arguments: Any, **static: Any) -> Any:
        # Inside a program, even a constant is traced.
        is_inner = is_traced(jax.device_put(0), *jax.tree.leaves(arguments))
        return (inner if is_inner else alone(platform()))(*arguments, **static)

    return call


@cache
def _has_older_loops() -> bool:
    """JAX 0.12 has not, and refuses the option."""
    try:
        jax.jit(lambda: None).lower().compile(_OLDER_LOOPS)
    except jax.errors.JaxRuntimeError:
        return False
    return True
