"""Depth, temperature and sea ice."""

import numpy as np

from krillpodym_jax.core.grid import Grid
from krillpodym_jax.forcing.bundled import DEEP, EPIPELAGIC

from .maps import Map
from .sources import Sources

FREEZING = -1.9  # °C
SHALLOWEST = 10.0  # m
# The atlas has blots some 25° wide that last a month, as lone profiles would leave.
MEDIAN_DEGREES, MEDIAN_MONTHS = 60.0, 3


def depth(sources: Sources, grid: Grid) -> np.ndarray:
    """The mean depth in m of the water in each cell, carried on under the land."""
    finest = Grid.circumpolar(1 / 12)
    relief = sources.relief().centres(finest)
    wet = Map.on(finest, np.where(sources.sea() & (relief < 0), -relief, np.nan))
    return wet.averaged(grid).filled().values.clip(min=SHALLOWEST)


def temperatures(sources: Sources, grid: Grid) -> dict[str, np.ndarray]:
    """Monthly layer means in °C: each a 1° field, plus what only the 2° atlas knows."""
    atlas = sources.monthly_temperature()
    upper = atlas.layer_mean(EPIPELAGIC)
    below_surface = _unblotted(upper.holding(upper.values - atlas.values[:, 0]), grid)
    epipelagic = sources.surface_temperature().filled().centres(grid) + below_surface

    deep = atlas.layer_mean(DEEP)
    season = _unblotted(deep.holding(deep.values - deep.values.mean(axis=0)), grid)
    annual = sources.annual("TEMP").layer_mean(DEEP).filled().centres(grid)
    return {
        "temperature": epipelagic.clip(min=FREEZING),
        "temperature_deep": (annual + season - season.mean(axis=0)).clip(min=FREEZING),
    }


def _unblotted(difference: Map, grid: Grid) -> np.ndarray:
    return difference.filled().running_median(MEDIAN_DEGREES, MEDIAN_MONTHS).centres(grid)


def ice_fraction(sources: Sources, grid: Grid) -> np.ndarray:
    return sources.ice().filled().centres(grid).clip(0, 1)
