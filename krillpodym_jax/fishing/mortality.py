"""A user's map of fishing mortality on the model's cells. Where it says nothing, there is none."""

import re
from typing import Any

import numpy as np
from jaxtyping import Float

from krillpodym_jax._errors import InputError
from krillpodym_jax.core.grid import Grid
from krillpodym_jax.fishing.maps import month_overlap, opened_maps, read_map
from krillpodym_jax.ocean_files.decoding.units import conversion
from krillpodym_jax.run.options import MOST_MORTALITY


def read_mortality(source: Any, grid: Grid) -> Float[np.ndarray, "week cell"]:
    """Mortality per year from a NetCDF file or an xarray object: one row, or one for each week."""
    with opened_maps(source, "Fishing mortality") as dataset:
        field = read_map(dataset, ["fishing_mortality"])
        unit = re.sub(r"^(per |1?/)(\w+)$", r"\2-1", field.unit)
        factor = conversion(re.sub(r"^(yr|y|a)\b", "year", unit), "year-1")[0]
        values = np.nan_to_num(field.values) * factor
        if values.min() < 0 or values.max() > MOST_MORTALITY:
            raise InputError(
                f"it runs from {values.min():g} to {values.max():g}, and must be from 0 to "
                f"{MOST_MORTALITY:g} a year. Mark missing values as NaN"
            )
        cells = field._replace(values=values).on_cells(grid, amounts=False)
        if values.any() and not cells.any():
            raise InputError("none of it lies on the model's sea. Check that south is negative")
    return month_overlap() @ cells if len(cells) == 12 else cells
