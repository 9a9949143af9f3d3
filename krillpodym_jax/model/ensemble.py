"""Many runs of one model with different parameters, side by side on the devices."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.sharding import PartitionSpec

from krillpodym_jax._errors import InputError
from krillpodym_jax.engine.devices import Devices
from krillpodym_jax.model.differentiable import Model, Result


def _postlarval_biomass(result: Result) -> jax.Array:
    return result.postlarval_biomass


def ensemble(
    model: Model,
    members: Mapping[str, Sequence[Any]],
    summarise: Callable[[Result], Any] = _postlarval_biomass,
    *,
    devices: int | None = None,
) -> Any:
    """Run the model once for each member, and stack `summarise(result)` as NumPy arrays.

    Args:
        model: Built for one device. Its own parameters hold where `members` is silent.
        members: For each parameter that varies, its number or array in every member.
        summarise: A JAX function of a run. By default, post-larval biomass in each sea cell.
        devices: By default all of them, in all processes. Each runs its members in turn.
    """
    if model.devices.count > 1:
        raise InputError(
            "An ensemble spreads its members over the devices: build the Model for one."
        )
    counts = {len(values) for values in members.values()}
    if len(counts) != 1 or 0 in counts:
        raise InputError("Give each parameter of an ensemble one value for every member.")
    (count,) = counts
    base = model.biology.parameters
    sets = [base.replace({n: x[member] for n, x in members.items()}) for member in range(count)]
    for member in sets:
        model.check(member)

    spread = Devices(devices or jax.device_count())
    sets += sets[-1:] * (-count % spread.count)
    values = {
        name: spread.put(np.array([getattr(p, name) for p in sets], float), "shard")
        for name in members
    }
    summaries = _run_members(spread.replicate(model), values, summarise, spread)
    return jax.tree.map(lambda stacked: np.asarray(stacked)[:count], summaries)


@partial(jax.jit, static_argnames=("summarise", "devices"))
def _run_members(
    model: Model, values: dict[str, jax.Array], summarise: Callable[[Result], Any], devices: Devices
) -> Any:
    def in_turn(model: Model, share: dict[str, jax.Array]) -> Any:
        base = model.biology.parameters
        return jax.lax.map(lambda member: summarise(model.run(base.replace(member))), share)

    whole, split = PartitionSpec(), PartitionSpec("shard")
    mesh = devices.sharding().mesh
    run = jax.shard_map(
        in_turn, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False
    )
    return devices.whole(run(model, values))
