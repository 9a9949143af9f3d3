"""The overlap analysis's equations (Constable et al. 2016), on arrays by unit and month."""

from typing import NamedTuple

import numpy as np
import xarray as xr

_MONTHS_IN_A_SEASON = 6  # the method divides a season's krill among its months


class Scaling(NamedTuple):
    """A generalised logistic curve, stretched to run from 0 at 0 to 1 at `top`."""

    steepness: float
    shape: float
    middle: float
    top: float

    def of(self, x: xr.DataArray) -> xr.DataArray:
        def curve(x: xr.DataArray | float) -> xr.DataArray:
            return (1 + np.exp(-self.steepness * (x - self.middle))) ** (-1 / self.shape)

        return ((curve(x) - curve(0.0)) / (curve(self.top) - curve(0.0))).clip(0, 1)


PRESSURE = Scaling(steepness=3, shape=3, middle=0.5, top=4)
DESIRABILITY = Scaling(steepness=60, shape=1, middle=0.08, top=1)


def risk(amounts: xr.Dataset) -> xr.DataArray:
    """From the tonnes of `krill` and of `juveniles`, and those that each kind of predator eats."""
    krill = amounts.krill.where(amounts.krill > 0)
    safe = 1 - amounts.juveniles / krill
    for predators in amounts.cpf, amounts.pelagic:
        safe = safe * (1 - PRESSURE.of(predators / (krill / _MONTHS_IN_A_SEASON)))
    return 1 - safe


def shares(amounts: xr.Dataset, desirability: xr.DataArray) -> xr.DataArray:
    """Of the limit. They add up to 1, or are NaN if no unit can take any."""
    weight = ((1 - risk(amounts)) * desirability * amounts.krill).fillna(0)
    total = weight.sum(["unit", "month"])
    return weight / total.where(total > 0)
