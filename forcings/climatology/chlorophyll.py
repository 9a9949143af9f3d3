"""A proxy for chlorophyll: its logarithm is linear in light, shelf iron and melting ice."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from krillpodym_jax._files import read_toml
from krillpodym_jax.core.grid import Grid
from krillpodym_jax.forcing.production import sunlight

from .iron import SHELVES

COEFFICIENTS = Path(__file__).with_name("chlorophyll.toml")
SUMMER_LIGHT = 40.0  # mol m⁻² day⁻¹, which scales the light to about 1
DIM_LIGHT = 0.1  # of summer's: below this, iron is of little use

# Satellites see only open water under a high enough sun; the rest of a data set is filled in.
MOST_ICE, LEAST_LIGHT = 0.5, 7.0  # fraction; mol m⁻² day⁻¹


class Setting(NamedTuple):
    """What the proxy knows of each sample: a sea cell in a month."""

    light: Float[np.ndarray, " *sample"]
    earlier_light: Float[np.ndarray, " *sample"]  # last month's: a bloom lags
    ice_cover: Float[np.ndarray, " *sample"]  # the year's mean
    melt: Float[np.ndarray, " *sample"]  # in the last two months
    shelf: Float[np.ndarray, " *sample"]  # the sea floor's supply in the cell itself
    plumes: Float[np.ndarray, "*sample shelf"]

    @classmethod
    def of(cls, grid: Grid, fields: Mapping[str, np.ndarray]) -> "Setting":
        """Samples on (month, lat, lon)."""
        ice, sun = fields["ice_fraction"], monthly_sunlight(grid)[1] / SUMMER_LIGHT
        # No data reach under close pack ice, so there the light is taken to fade with open water.
        unshaded = ((1 - ice) / (1 - MOST_ICE)).clip(max=1)
        return cls(
            light=sun * unshaded,
            earlier_light=np.roll(sun, 1, axis=0) * unshaded,
            ice_cover=np.broadcast_to(ice.mean(axis=0), ice.shape),
            melt=(np.roll(ice, 2, axis=0) - ice).clip(min=0),
            shelf=np.broadcast_to(fields["shelf"], ice.shape),
            plumes=np.broadcast_to(
                np.moveaxis(fields["plumes"], 0, -1), (*ice.shape, len(SHELVES))
            ),
        )

    def where(self, chosen: Bool[np.ndarray, " *sample"]) -> "Setting":
        return Setting(*(values[chosen] for values in self))


class Coefficients(NamedTuple):
    """Of each of the `terms`, and the strength of each shelf's iron."""

    terms: dict[str, float]
    shelves: dict[str, float]

    @classmethod
    def stored(cls) -> "Coefficients":
        table = read_toml(COEFFICIENTS)
        return cls(table["terms"], table["shelves"])


def terms(
    at: Setting, strengths: Float[np.ndarray, " shelf"]
) -> dict[str, Float[np.ndarray, " *sample"]]:
    iron = np.log1p(at.plumes @ strengths)
    return {
        "constant": np.ones_like(at.light),
        "light": at.light,
        "iron": iron * at.light / (at.light + DIM_LIGHT),
        "iron_in_light": iron * at.earlier_light,
        "shelf_in_light": at.shelf * at.earlier_light,
        "ice_zone_in_light": at.ice_cover * at.light,
        "melt": at.melt,
    }


def proxy(at: Setting, coefficients: Coefficients) -> Float[np.ndarray, " *sample"]:
    """Chlorophyll in mg m⁻³."""
    each = terms(at, np.array([coefficients.shelves[name] for name in SHELVES]))
    return np.exp(sum(coefficients.terms[name] * term for name, term in each.items()))


def monthly_sunlight(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Mid-month day length in hours and light in mol m⁻² day⁻¹, on (month, lat, 1)."""
    return sunlight(grid.latitude[:, None], (np.arange(12)[:, None, None] + 0.5) * 365 / 12)


def visible(grid: Grid, ice: np.ndarray) -> np.ndarray:
    """The months and cells in which a satellite sees the water."""
    return grid.sea & (ice < MOST_ICE) & (monthly_sunlight(grid)[1] > LEAST_LIGHT)
