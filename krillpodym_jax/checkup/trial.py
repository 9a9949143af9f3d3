"""A small step, equilibrium and gradient, in a process of their own, which prints them as JSON.

JAX chooses its device once in a process, and a faulty backend may end the process altogether.
"""

import json
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from krillpodym_jax.biology.parameters import Parameters
from krillpodym_jax.engine.backends.choice import current_backend
from krillpodym_jax.engine.backends.xla import dot
from krillpodym_jax.engine.step import step
from krillpodym_jax.model.compile_cache import use_compile_cache
from krillpodym_jax.model.differentiable import Model
from krillpodym_jax.ocean_files.load import load_forcing

RESOLUTION = 3.0  # degrees
_FREE = ("mortality_scale", "recruitment_rate")
_TOLERANCE, _EXACT_TOLERANCE = 1e-5, 1e-9  # of the equilibrium's residual
_NUDGE = 1e-4  # in the logarithm of a parameter, for the reference's differences
_REPEATS = 3


def trial(is_reference: bool) -> dict[str, dict[str, Any]]:
    """Each task's values and times. The reference takes its gradient by differences."""
    forcing = load_forcing(resolution=RESOLUTION)
    model = Model(forcing, equilibrium=True, reverse_mode=not is_reference)
    weeks, mixing = model.weeks()
    start, week = model.start(), jax.tree.map(lambda x: x[0], weeks)
    paper, area = Parameters(), forcing.grid.area / forcing.grid.area.sum()

    @jax.jit
    def stepped(*arguments: Any) -> Float[Array, " cell"]:
        return model.biology.postlarval_biomass(step(model.biology, *arguments)[0])

    @jax.jit
    def settled(model: Model, factors: Float[Array, " free"]) -> Float[Array, " cell"]:
        values = {name: getattr(paper, name) * x for name, x in zip(_FREE, factors, strict=True)}
        tolerance = _EXACT_TOLERANCE if is_reference else _TOLERANCE
        return model.settle(paper.replace(values), tolerance=tolerance).weekly[:, 1].mean(axis=0)

    def mean_biomass(model: Model, factors: Float[Array, " free"]) -> Array:
        return dot(settled(model, factors), area)

    def differences(model: Model, factors: Float[np.ndarray, " free"]) -> list[Array]:
        return [
            (mean_biomass(model, factors + nudge) - mean_biomass(model, factors - nudge))
            / (2 * _NUDGE)
            for nudge in _NUDGE * np.eye(len(factors))
        ]

    gradient = differences if is_reference else jax.jit(jax.grad(mean_biomass, argnums=1))
    tasks = {
        "step": lambda: stepped(start, week, mixing),
        "equilibrium": lambda: settled(model, np.ones(len(_FREE))),
        "gradient": lambda: gradient(model, np.ones(len(_FREE))),
    }
    return {name: _timed(task, 0 if is_reference else _REPEATS) for name, task in tasks.items()}


def _timed(task: Callable[[], Any], repeats: int) -> dict[str, Any]:
    """The first call compiles, and the quickest of the others is the task's own time."""
    seconds = []
    for _ in range(1 + repeats):
        began = time.perf_counter()
        values = np.asarray(task(), float)
        seconds.append(time.perf_counter() - began)
    return {"values": values.tolist(), "first_seconds": seconds[0], "seconds": min(seconds)}


def main(wanted: str) -> None:
    """Try the backend of this name if the process has it. "reference" is JAX in float64."""
    backend = current_backend()
    found: dict[str, Any] = {"backend": backend.name, "reason": backend.reason}
    found["devices"] = [f"{device} ({device.device_kind})" for device in jax.devices()]
    if wanted in (backend.name, "reference"):
        use_compile_cache()
        found["tasks"] = trial(wanted == "reference")
    print(json.dumps(found))


if __name__ == "__main__":
    main(sys.argv[1])
