"""Threads that build matrices side by side, since each takes one core."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from krillpodym_jax.core.cores import workers


def in_this_precision(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function with the caller's float64 switch and device, which a thread does not inherit."""
    device = jax.config.values["jax_default_device"]
    double = jnp.result_type(float) == np.float64

    def call(*arguments: Any) -> Any:
        with jax.enable_x64(double), jax.default_device(device):
            return function(*arguments)

    return call


def side_by_side(function: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
    """`map` on the workers. The first item goes alone, so that only one of them compiles."""
    yield function(items[0])
    with ThreadPoolExecutor(workers()) as pool:
        yield from pool.map(in_this_precision(function), items[1:])
