"""What makes a run the same run, so that a restart is never continued under other conditions."""

import copy
import hashlib
from pathlib import Path
from typing import Any

import numpy as np

from krillpodym_jax._errors import InputError
from krillpodym_jax.biology.krillpodym import Krillpodym
from krillpodym_jax.biology.parameters import FUNCTIONS, Parameters
from krillpodym_jax.core.arrays import in_brief
from krillpodym_jax.forcing.source import Forcing
from krillpodym_jax.run.options import FREE_TO_CHANGE, NESTING
from krillpodym_jax.run.settings import Settings

_EDDIES = "eddy diffusivity"
_ABSENT_IF_UNNAMED = ("fingerprint", "processes", "equilibrium", _EDDIES)


def replaced_functions(parameters: Parameters) -> dict[str, str]:
    """The names of a user's own growth, weight, mortality and recruitment functions."""
    functions = {name: getattr(parameters, name) for name in FUNCTIONS}
    return {
        name: getattr(function, "__qualname__", type(function).__name__)
        for name, function in functions.items()
        if function is not getattr(Parameters, name)
    }


def identity_of(
    forcing: Forcing,
    biology: Krillpodym,
    settings: Settings,
    first_step: int,
) -> dict[str, Any]:
    grid = forcing.grid
    return {
        **biology.parameters.to_dict(),
        **{
            name: x
            for name, x in settings.to_dict().items()
            if name not in (*FREE_TO_CHANGE, *NESTING)  # a nest tells of itself
        },
        "first step": first_step,
        "replaced functions": replaced_functions(biology.parameters),
        "grid size": list(grid.shape),
        "land mask": digest([grid.sea]),
        "forcing": forcing.origin.get("fingerprint"),
        **({_EDDIES: _eddies(forcing)} if np.any(forcing.eddy_diffusivity) else {}),
        "forcing options": {
            name: value
            for name, value in forcing.origin.get("options", {}).items()
            if name not in ("resolution", "eddy_diffusivity")
        },
    }


def _eddies(forcing: Forcing) -> float:
    return float(np.mean(forcing.eddy_diffusivity))  # a field is in the forcing's fingerprint


def as_it_began(forcing: Forcing, saved: dict[str, Any]) -> Forcing:
    """The forcing with no eddies, if the work to resume had none and none are asked for now."""
    options = forcing.origin.get("options", {})
    if _EDDIES in saved or "eddy_diffusivity" in options or not np.any(forcing.eddy_diffusivity):
        return forcing
    unmixed = copy.copy(forcing)
    unmixed.eddy_diffusivity = 0.0
    unmixed.origin = forcing.origin | {"options": options | {"eddy_diffusivity": 0.0}}
    return unmixed


def check_same_run(folder: Path, saved: dict[str, Any], wanted: dict[str, Any]) -> None:
    # A later release may add parameters, whose defaults keep the old results. Anything else that
    # the restart does not know of was absent.
    absent: dict[str, Any] = {name: None for name in wanted if name.endswith(_ABSENT_IF_UNNAMED)}
    for name, before in (absent | saved).items():
        is_idle = name == "iterations" and saved.get("scheme") != "upwind"
        if wanted.get(name) != before and not is_idle:
            was, now = in_brief(before), in_brief(wanted.get(name))
            raise InputError(
                f"Cannot resume the run in {folder}: its {name} was {was}, and is now {now}. "
                "Resume it as it was, or start a new run with another --out."
            )


def digest(arrays: list[Any]) -> str:
    content = b"".join(np.ascontiguousarray(array).tobytes() for array in arrays)
    return hashlib.sha256(content).hexdigest()[:16]
