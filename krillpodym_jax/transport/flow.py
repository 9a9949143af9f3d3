"""The flow that carries krill: a current, blended with the ice drift, and resisted near food."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from krillpodym_jax.core.parameters import ParameterSet, parameter
from krillpodym_jax.core.thresholds import at_most
from krillpodym_jax.transport.cells import EAST, NORTH, Cells


class TransportParameters(ParameterSet):
    """The parameters of transport. A biology's parameters extend them."""

    ice_weight: float = parameter(0.25, "1", 0, 1, "Share of the ice drift in the flow under ice")
    drift_ice_threshold: float = parameter(
        0.15, "1", 0, 1, "Ice fraction above which krill drift with the ice"
    )
    drift_ice_softness: float = parameter(0.0, "1", 0, 0.5, "Width of that threshold; 0 is hard")
    diffusivity: float = parameter(0.1, "m2 s-1", 0, 20_000, "Diffusivity added to the eddies'")
    eddy_scale: float = parameter(1.0, "1", 0, 10, "Factor on the forcing's eddy diffusivity")
    # Our own addition to the paper's model, and off by default.
    retention: float = parameter(0.0, "1", 0, 1, "Share of the flow that krill resist in a bloom")
    retention_chlorophyll: float = parameter(
        0.5, "mg m-3", 1e-3, 20, "Chlorophyll at which they resist half of that"
    )

    def transport_part(self) -> "TransportParameters":
        """These parameters alone, without those of a subclass."""
        return TransportParameters(**{n: getattr(self, n) for n in TransportParameters.specs()})


class Flow(NamedTuple):
    """One step's velocities through east and north faces, in m s⁻¹, and the ice fraction."""

    current: Float[Array, "2 cell"]
    drift: Float[Array, "2 cell"]
    ice: Float[Array, " cell"]
    eddies: Float[Array, " cell"] | None = None  # their diffusivity, in m² s⁻¹
    week: Any = None  # of the year, if there are eddies
    chlorophyll: Float[Array, " cell"] | None = None  # in mg m⁻³, if krill may stay with their food

    def rates(self, cells: Cells, parameters: TransportParameters) -> Float[Array, "cell 4"]:
        """The blended flow through each side of each cell, in cell volumes a step."""
        p = parameters

        def beyond(x: Float[Array, " cell"]) -> Float[Array, "2 cell"]:
            return jnp.stack([x[cells.neighbour[:, side]] for side in (EAST, NORTH)])

        share = p.ice_weight * (1 - at_most(self.ice, p.drift_ice_threshold, p.drift_ice_softness))
        velocity = self.current + (share + beyond(share)) / 2 * (self.drift - self.current)
        if self.chlorophyll is not None:
            richness = (self.chlorophyll / p.retention_chlorophyll) ** 2
            staying = p.retention * richness / (1 + richness)
            velocity *= 1 - jnp.where(velocity > 0, staying, beyond(staying))  # where they leave
        return cells.rates(velocity)
