"""`sensitivity`: where a change in the ocean matters to a region's krill, from one gradient."""

import warnings
from collections.abc import Iterable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Float

from krillpodym_jax._errors import InputError, RunError
from krillpodym_jax._files import PathLike
from krillpodym_jax.biology.parameters import Parameters
from krillpodym_jax.connectivity.file import sources_dataset
from krillpodym_jax.connectivity.sources import RESOLUTION
from krillpodym_jax.engine.backends.xla import dot
from krillpodym_jax.fishing.harvest import GRAMS_PER_TONNE
from krillpodym_jax.forcing.source import Forcing
from krillpodym_jax.forcing.variables import VARIABLES
from krillpodym_jax.model.anomalies import PartialEffectWarning, as_inputs, left_out
from krillpodym_jax.model.differentiable import Model, as_biology
from krillpodym_jax.model.elasticity import SOFTNESS
from krillpodym_jax.ocean_files.load import load_forcing
from krillpodym_jax.regions.areas import area_name, area_of, listed
from krillpodym_jax.regions.named import ccamlr_shapes
from krillpodym_jax.regions.polygons import coverage

_THRESHOLDS = {
    "temperature": "temperature_softness",
    "temperature_deep": "temperature_softness",
    "chlorophyll": "chlorophyll_softness",
    "ice_fraction": "ice_softness",
}


def sensitivity(
    forcing: Forcing | None = None,
    parameters: Parameters | None = None,
    *,
    region: PathLike | Iterable[PathLike] | None = None,
    fields: str | Iterable[str] = ("temperature",),
) -> xr.Dataset:
    """Maps of what one unit more of a field, in one cell and all year, does to a region's krill.

    The effect is the change in ln of the region's yearly mean post-larval biomass at equilibrium.
    A hard threshold has no gradient, so those that the fields meet are softened, with a warning.

    Args:
        forcing: A year that repeats; by default the bundled climatology at 1°.
        parameters: By default the paper's.
        region: Names of subareas, or files of polygons. By default it is the whole sea.
        fields: Forcing variables that the krill feel. There is no gradient by a current.

    Returns:
        A map for each field. One that acts through transport too says so in `leaves_out`.
    """
    forcing, biology = forcing or load_forcing(resolution=RESOLUTION), as_biology(parameters)
    p = biology.parameters
    grid, fields = forcing.grid, [fields] if isinstance(fields, str) else list(fields)
    if not fields:
        raise InputError('Name at least one field, such as fields=["temperature"].')
    name, inside = "the whole sea", np.ones(grid.n_cells)
    if region is not None:
        names = listed(region)
        name = area_name(names, ccamlr_shapes())
        inside = grid.to_cells(coverage(area_of(names, ccamlr_shapes()), grid))
    if not inside.any():
        raise InputError(f"{name} has none of the model's sea. Choose another.")

    met = {_THRESHOLDS[field] for field in fields if field in _THRESHOLDS}
    widths = {width: SOFTNESS[width] for width in sorted(met) if not getattr(p, width)}
    biology = replace(biology, parameters=p.replace(widths))
    zeros = {field: jnp.zeros(grid.n_cells) for field in fields}
    with warnings.catch_warnings(action="ignore", category=PartialEffectWarning):
        as_inputs(zeros, biology.inputs(forcing.names), biology, grid.n_cells)  # a quick refusal
        model = Model(forcing, biology, equilibrium=True)
        area = jnp.asarray(inside * grid.area / GRAMS_PER_TONNE)
        log_tonnes, slopes = _log_tonnes(zeros, model, area)
    if not np.isfinite([*(x.sum() for x in slopes.values()), log_tonnes]).all():
        raise RunError(f"{name} has no krill at equilibrium, or the population does not settle.")

    softened = ", ".join(f"{width} = {value:g}" for width, value in widths.items())
    notes = [f"Hard thresholds were softened: {softened}."] if widths else []
    result = sources_dataset(grid, {"region_share": inside}, {"region": name})
    result = result.set_coords(list(result.data_vars))
    for field in fields:
        unit = f"({VARIABLES[field].unit})-1" if field in VARIABLES else "per unit"
        about = {"long_name": f"Change in ln biomass for one unit more {field}", "units": unit}
        if effect := left_out(field, p):
            about["leaves_out"] = effect
            notes.append(f"The map for {field} leaves out {effect}.")
        result[field] = ("latitude", "longitude"), grid.to_map(np.asarray(slopes[field])), about
    if notes:
        warnings.warn(" ".join(notes), stacklevel=2)
    title = f"Sensitivity of the post-larval krill of {name} to the ocean, in KRILLPODYM"
    return result.assign_attrs(title=title, tonnes=float(np.exp(log_tonnes)), notes=" ".join(notes))


@jax.jit
@jax.value_and_grad
def _log_tonnes(anomalies: dict[str, Array], model: Model, area: Float[Array, " cell"]) -> Array:
    return jnp.log(dot(model.settle(anomalies=anomalies).weekly[:, 1].mean(axis=0), area))
