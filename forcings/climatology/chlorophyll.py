"""A proxy for chlorophyll: its logarithm is linear in light, shelf iron and melting ice."""

from pathlib import Path

import numpy as np

from krillpodym_jax._files import read_toml
from krillpodym_jax.core.grid import Grid
from krillpodym_jax.forcing.production import sunlight

COEFFICIENTS = Path(__file__).with_name("chlorophyll.toml")
IRON_DEPTH, IRON_WEEKS = 500.0, 100.0  # m; the tracer's e-folding
SUMMER_LIGHT = 40.0  # mol m⁻² day⁻¹, which scales the light to about 1
DIM_LIGHT = 0.1  # of summer's: below this, iron is of little use

# Satellites see only open water under a high enough sun; the rest of a data set is filled in.
MOST_ICE, LEAST_LIGHT = 0.5, 7.0  # fraction; mol m⁻² day⁻¹


def monthly_sunlight(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Mid-month day length in hours and light in mol m⁻² day⁻¹, on (month, lat, 1)."""
    return sunlight(grid.latitude[:, None], (np.arange(12)[:, None, None] + 0.5) * 365 / 12)


def predictors(grid: Grid, iron: np.ndarray, ice: np.ndarray) -> dict[str, np.ndarray]:
    """The proxy's terms, each on (month, lat, lon)."""
    sun = monthly_sunlight(grid)[1] / SUMMER_LIGHT
    # No data reach under close pack ice, so there the light is taken to fade with the open water.
    unshaded = ((1 - ice) / (1 - MOST_ICE)).clip(max=1)
    light, earlier_light = sun * unshaded, np.roll(sun, 1, axis=0) * unshaded  # a bloom lags
    terms = {
        "constant": 1.0,
        "light": light,
        "iron": iron * light / (light + DIM_LIGHT),
        "iron_in_light": iron * earlier_light,
        "ice_zone_in_light": ice.max(axis=0) * earlier_light,
        "melt": (np.roll(ice, 2, axis=0) - ice).clip(min=0),
    }
    return {name: np.broadcast_to(term, ice.shape) for name, term in terms.items()}


def proxy(terms: dict[str, np.ndarray], coefficients: dict[str, float] | None = None) -> np.ndarray:
    """Chlorophyll in mg m⁻³, from the stored coefficients unless others are given."""
    coefficients = coefficients or read_toml(COEFFICIENTS)
    return np.exp(sum(coefficients[name] * term for name, term in terms.items()))


def visible(grid: Grid, ice: np.ndarray) -> np.ndarray:
    """The months and cells in which a satellite sees the water."""
    return grid.sea & (ice < MOST_ICE) & (monthly_sunlight(grid)[1] > LEAST_LIGHT)


def fit(terms: dict[str, np.ndarray], observed: np.ndarray, used: np.ndarray) -> dict[str, float]:
    """Least squares in the logarithm, then stretched to the observed variance.

    A regression flattens blooms, and free larvae live on blooms. Only the part that light alone
    does not explain is stretched, so that the mean seasonal cycle stays as observed.
    """
    design = np.stack([term[used] for term in terms.values()], axis=1)
    target = np.log(observed[used])
    full = np.linalg.lstsq(design, target)[0]
    seasonal = np.linalg.lstsq(design * np.isin(list(terms), ["constant", "light"]), target)[0]
    stretch = np.std(target - design @ seasonal) / np.std(design @ (full - seasonal))
    stretched = seasonal + stretch * (full - seasonal)
    return {name: round(float(value), 3) for name, value in zip(terms, stretched, strict=True)}
