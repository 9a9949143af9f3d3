"""How biomass answers to every continuous parameter, from one gradient for each region."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from krillpodym_jax.biology.parameters import Parameters
from krillpodym_jax.forcing.source import Forcing
from krillpodym_jax.model.differentiable import Model
from krillpodym_jax.regions.named import ccamlr_regions

TOTAL = "Total"
# A hard threshold has no gradient, so each that is hard is given this width.
SOFTNESS = {
    "temperature_softness": 0.2,
    "chlorophyll_softness": 0.1,
    "ice_softness": 0.03,
    "drift_ice_softness": 0.03,
}


def softened(parameters: Parameters) -> Parameters:
    return parameters.replace({n: getattr(parameters, n) or x for n, x in SOFTNESS.items()})


def _log_biomass(values: dict[str, Any], model: Model, area: jax.Array) -> jax.Array:
    biomass = model.run(model.biology.parameters.replace(values)).postlarval_biomass
    return jnp.log(jnp.sum(biomass * area))


def elasticities(
    forcing: Forcing,
    parameters: Parameters,
    regions: Iterable[str] = (),
    *,
    names: Iterable[str] | None = None,
    years: float | None = None,
    progress: Callable[[str], None] = lambda _: None,
) -> pd.DataFrame:
    """∂ ln B / ∂ ln p, for the post-larval biomass B at a run's end, with softened thresholds.

    Returns a row for each parameter, ranked by the size of its effect on the total, with its
    `Value`, and a column for the `Total` and for each region. An array's row has its mean, and
    the effect of scaling all its values together.
    """
    parameters, subareas = softened(parameters), ccamlr_regions(forcing.grid)
    shares = {TOTAL: 1.0} | {name: subareas.share(name) for name in regions}
    names = names or [name for name, spec in parameters.specs().items() if not spec.whole]
    values = {name: getattr(parameters, name) for name in names}
    model, gradient = Model(forcing, parameters, years=years), jax.jit(jax.grad(_log_biomass))
    means = {name: np.mean(value) for name, value in values.items()}
    table = pd.DataFrame({"Value": means}).rename_axis("Parameter")
    for region, share in shares.items():
        progress(f"Gradient for {region}")
        slopes = gradient(values, model, jnp.asarray(share * forcing.grid.area))
        table[region] = [np.vdot(np.asarray(slopes[n], float), x) + 0.0 for n, x in values.items()]
    return table.sort_values(TOTAL, key=np.abs, ascending=False)
