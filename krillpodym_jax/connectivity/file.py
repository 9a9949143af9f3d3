"""The result of `sources` as a Dataset, and its matrix as a table."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from krillpodym_jax._netcdf import described
from krillpodym_jax.core.grid import Grid
from krillpodym_jax.run.files.variables import OUTPUT_VARIABLES, OutputVariable

FORMAT_VERSION = 1
ELSEWHERE, START = "elsewhere", "start of run"

_V, _PLACE = OutputVariable, ("latitude", "longitude")
_VARIABLES = {
    **{name: OUTPUT_VARIABLES[name] for name in (*_PLACE, "ocean_mask", "cell_area")},
    "spawning_region": _V(("spawning_region",), None, "Where the krill were spawned"),
    "present_region": _V(("present_region",), None, "Where they are in the last year"),
    "years_later": _V(("years_later",), "1", "Years from that of the catch to the last"),
    "region_share": _V(_PLACE, "1", "Share of the cell that lies in the region"),
    "postlarval_biomass": _V(_PLACE, "g m-2", "Juveniles and adults, as a mean of the last year"),
    "origin": _V(_PLACE, "t", "Part of the region's biomass that was spawned in the cell"),
    "destination": _V(_PLACE, "g m-2", "Biomass that was spawned in the region"),
    "catch_effect": _V(
        ("years_later", *_PLACE), "1", "Change in the region's tonnes for a tonne caught here"
    ),
    "biomass_by_source": _V(("spawning_region", "present_region"), "t", "Biomass by its source"),
    "present_biomass": _V(("present_region",), "t", "Biomass of the untagged run"),
    "region_biomass_by_source": _V(("spawning_region",), "t", "The region's biomass by source"),
    "region_biomass": _V((), "t", "The region's biomass in the untagged run"),
}


def sources_dataset(grid: Grid, values: Mapping[str, Any], attrs: Mapping[str, str]) -> xr.Dataset:
    """From arrays named as in the table above, with maps as lists of sea cells."""
    arrays = {
        "latitude": grid.latitude,
        "longitude": grid.longitude,
        "ocean_mask": grid.sea.astype(np.int8),
        "cell_area": np.broadcast_to(grid.row_area[:, None], grid.shape),
    }
    for name, data in values.items():
        arrays[name] = grid.to_map(data) if _VARIABLES[name].dims[-2:] == _PLACE else data
    about = {
        **described("Sources and sinks of post-larval krill in KRILLPODYM"),
        "format_version": FORMAT_VERSION,
    }
    variables = {n: (_VARIABLES[n].dims, x, _VARIABLES[n].attributes) for n, x in arrays.items()}
    return xr.Dataset(variables, attrs=about | dict(attrs))


def source_shares(result: xr.Dataset) -> pd.DataFrame:
    """A row for each present region, with the share of its biomass from each spawning region.

    The divisor is the untagged run's biomass, so that each row's sum of 1 is a check. A region with
    under a tonne has no shares.
    """
    whole = result.present_biomass.where(result.present_biomass >= 1)
    shares = (result.biomass_by_source / whole).transpose("present_region", "spawning_region")
    return pd.DataFrame(shares.to_pandas())
