"""The cohort axis spread over devices. Cohorts meet only in sums, so there is no halo."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from krillpodym_jax._errors import InputError
from krillpodym_jax.engine.state import State


@dataclass(frozen=True)
class Devices:
    """The first `count` of JAX's devices, across all processes."""

    count: int = 1

    def __post_init__(self) -> None:
        if not isinstance(self.count, int) or not 1 <= self.count <= jax.device_count():
            raise InputError(
                f"JAX sees {jax.device_count()} device(s), so devices cannot be {self.count!r}."
            )

    def sharding(self, *axes: str | None) -> NamedSharding:
        mesh = Mesh(np.array(jax.devices()[: self.count]), ("shard",))
        return NamedSharding(mesh, PartitionSpec(*axes))

    def put(self, array: Any, *axes: str | None) -> Any:
        """An array that every process holds, laid over the devices with no communication."""
        if self.count == 1:
            return jax.device_put(array)
        array = np.asarray(array)
        return jax.make_array_from_callback(array.shape, self.sharding(*axes), array.__getitem__)

    def replicate(self, tree: Any) -> Any:
        return jax.tree.map(self.put, tree)

    def whole(self, tree: Any) -> Any:
        """Inside `jit`: ask for a full copy of each array on every device."""
        if self.count == 1:
            return tree
        return jax.lax.with_sharding_constraint(tree, self.sharding())


def shard_cohorts(state: State, devices: Devices) -> State:
    """Inside `jit`: split the surface slots among the devices, and copy the small rest to each."""
    if devices.count == 1:
        return state
    split = jax.lax.with_sharding_constraint(state.surface.amounts, devices.sharding(None, "shard"))
    rest = devices.whole(state._replace(surface=state.surface._replace(amounts={})))
    return rest._replace(surface=rest.surface._replace(amounts=split))
