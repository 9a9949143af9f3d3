"""What is added to a `Model`'s forcing fields, and so the way to a gradient by them."""

import warnings
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import ArrayLike

from krillpodym_jax._errors import InputError
from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.core.parameters import is_traced
from krillpodym_jax.engine.biology import Input
from krillpodym_jax.solve.years import Anomalies

Given = Mapping[str, ArrayLike]
_FLOWS = ("u", "v", "u_ice", "v_ice", "u_deep", "v_deep", "u_krill", "v_krill", "eddy_diffusivity")


class PartialEffectWarning(UserWarning):
    """A field acts through transport too, and its anomaly does not."""


def left_out(variable: str, parameters: Any) -> str | None:
    """The effect of a field that goes through transport, which is not computed."""

    def is_on(value: Any) -> bool:
        return is_traced(value) or bool(value)

    if variable == "ice_fraction" and is_on(parameters.ice_weight):
        return "its effect on where krill drift with the ice"
    if variable == "chlorophyll" and is_on(parameters.retention):
        return "its effect on where krill resist the flow"
    return None


def as_inputs(given: Given, inputs: Mapping[str, Input], biology: Any, n_cells: int) -> Anomalies:
    """The anomaly of each input that is one of these fields, or its mean over some weeks."""
    anomalies, read = dict[str, Any](), sorted({wanted.variable for wanted in inputs.values()})
    for variable, value in given.items():
        if variable in _FLOWS:
            raise InputError(
                f"There is no anomaly of {variable} in a Model, and no gradient by it. Change it "
                "with `with_fields`, and compare two runs."
            )
        if variable not in read:
            raise InputError(f"The krill do not feel {variable!r}. They feel {', '.join(read)}.")
        if jnp.shape(value) not in ((), (n_cells,), (STEPS_PER_YEAR, n_cells)):
            raise InputError(
                f"The anomaly of {variable} has the shape {jnp.shape(value)}. Give one number, "
                f"{n_cells} for the sea cells (`grid.to_cells`), or 52 rows of those."
            )
        if effect := left_out(variable, biology.parameters):
            note = f"The anomaly of {variable} acts on the krill's life, and leaves out {effect}."
            warnings.warn(note, PartialEffectWarning, stacklevel=4)
        weekly = jnp.atleast_2d(jnp.asarray(value, float))
        for name, (its_variable, steps) in inputs.items():
            if its_variable == variable:
                backs = range(min(steps, len(weekly)))
                anomalies[name] = sum(jnp.roll(weekly, back, axis=0) for back in backs) / len(backs)
    return anomalies
