"""KRILLPODYM's six habitats: scores from 0 to 1 for each stage's survival, and for spawning."""

from collections.abc import Collection

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from krillpodym_jax.biology.life_history import HABITATS as HABITATS
from krillpodym_jax.biology.parameters import Parameters
from krillpodym_jax.core.thresholds import at_least, at_most
from krillpodym_jax.engine.biology import Input

CARBON_MG_PER_MMOL = 12.011

Ocean = dict[str, Float[Array, " cell"]]
Score = Float[Array, " cell"]


def thermal(ocean: Ocean, p: Parameters) -> Score:
    """1 in cold water, marginal in warmer, and 0 above the lethal temperature."""
    cold = at_most(ocean["temperature"], p.suitable_temperature, p.temperature_softness)
    return _survivable(ocean, p) * (p.marginal_habitat + (1 - p.marginal_habitat) * cold)


def young_larvae(ocean: Ocean, p: Parameters) -> Score:
    return at_most(ocean["temperature_deep"], p.young_larvae_temperature, p.temperature_softness)


def free_larvae(ocean: Ocean, p: Parameters) -> Score:
    open_water = 1 - at_least(ocean["ice_fraction"], p.free_larvae_ice, p.ice_softness)
    return _when_fed(open_water * _bloom(ocean, p.free_larvae_chlorophyll, p), ocean, p)


def late_larvae(ocean: Ocean, p: Parameters) -> Score:
    under_ice = at_least(ocean["ice_fraction"], p.late_larvae_ice, p.ice_softness)
    in_open_water = _when_fed(_bloom(ocean, p.late_larvae_chlorophyll, p), ocean, p)
    return under_ice + (1 - under_ice) * in_open_water


def spawning(ocean: Ocean, p: Parameters) -> Score:
    """Hs = f_T f_P f_F: the spawners' recent temperature and food, and the eggs' predators."""
    coolness = p.spawning_temperature - ocean["recent_temperature"]
    production = (ocean["recent_production"] / CARBON_MG_PER_MMOL) ** 2
    score = jax.nn.sigmoid(p.spawning_temperature_slope * coolness)
    score *= production / (p.spawning_production + production)
    if "micronekton" in ocean:
        # The lognormal exp(μ − σ²/2 − (ln F − μ)²/(2σ²))/F, written about its peak of 1.
        peak = p.egg_predation_mu - p.egg_predation_sigma**2
        excess = jnp.maximum(_log(ocean["micronekton"]) - peak, 0)
        score *= jnp.exp(-((excess / p.egg_predation_sigma) ** 2) / 2)
    return score


_FEEDING = ("temperature", "ice_fraction", "chlorophyll")
_RULES = {
    "young_larvae": (young_larvae, ("temperature_deep",)),
    "free_larvae": (free_larvae, _FEEDING),
    "late_larvae": (late_larvae, _FEEDING),
    "juveniles": (thermal, ("temperature",)),
    "adults": (thermal, ("temperature",)),
    "spawning": (spawning, ("recent_temperature", "recent_production")),
}


def habitat(name: str, ocean: Ocean, p: Parameters) -> Score:
    """One of `HABITATS`: the forcing's ready field if it has one, else the paper's rule."""
    ready = ocean.get(f"habitat_{name}")
    return _RULES[name][0](ocean, p) if ready is None else ready


def habitat_inputs(available: Collection[str], p: Parameters) -> dict[str, Input]:
    """The fields that the six habitats need from a forcing with these variables."""
    means = {
        "recent_temperature": Input("temperature", p.spawning_memory),
        "recent_production": Input("primary_production", p.spawning_memory),
    }
    names: list[str] = []
    for name, (_, needs) in _RULES.items():
        names += [f"habitat_{name}"] if f"habitat_{name}" in available else needs
    if "micronekton" in available and "habitat_spawning" not in available:
        names.append("micronekton")
    return {name: means.get(name, Input(name)) for name in names}


def _survivable(ocean: Ocean, p: Parameters) -> Score:
    return at_most(ocean["temperature"], p.lethal_temperature, p.temperature_softness)


def _when_fed(fed: Score, ocean: Ocean, p: Parameters) -> Score:
    """The thermal score where larvae are fed, and at most marginal where they are not."""
    return fed * thermal(ocean, p) + (1 - fed) * p.marginal_habitat * _survivable(ocean, p)


def _bloom(ocean: Ocean, least: float | Array, p: Parameters) -> Score:
    chlorophyll = ocean["chlorophyll"]
    soft = at_least(_log(chlorophyll), jnp.log(least), p.chlorophyll_softness)
    return jnp.where(p.chlorophyll_softness > 0, soft, chlorophyll >= least)


def _log(concentration: Score) -> Score:
    return jnp.log(jnp.maximum(concentration, 1e-12))
