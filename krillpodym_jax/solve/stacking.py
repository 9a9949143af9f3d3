"""Stack pytrees as they are made, so that a year of them is never in memory twice."""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from krillpodym_jax.engine.backends.xla import aligned_empty


def stacked(trees: Iterable[Any], count: int) -> Any:
    """`count` trees as one. Zeros pad last axes that differ, such as matrices' tails."""
    stacks: list[np.ndarray] = []
    for place, tree in enumerate(trees):
        leaves, structure = jax.tree.flatten(jax.device_get(tree))
        stacks = stacks or [aligned_empty((count, *x.shape), x.dtype) for x in leaves]
        for k, x in enumerate(leaves):
            if x.ndim and (more := x.shape[-1] - stacks[k].shape[-1]) > 0:
                stacks[k] = np.pad(stacks[k], [(0, 0)] * x.ndim + [(0, more)])
            if x.shape != stacks[k].shape[1:]:
                stacks[k][place] = 0
            stacks[k][place, ...][tuple(slice(size) for size in x.shape)] = x
    return jax.device_put(jax.tree.unflatten(structure, stacks))
