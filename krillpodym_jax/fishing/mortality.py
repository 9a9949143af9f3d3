"""A user's map of fishing mortality on the model's cells. Where it says nothing, there is none."""

import re
from contextlib import closing
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float

from krillpodym_jax._errors import InputError
from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.core.grid import Grid
from krillpodym_jax.forcing.regrid import cell_edges, sorted_latitudes, sorted_longitudes
from krillpodym_jax.ocean_files.decoding.opening import maps_in, open_all
from krillpodym_jax.ocean_files.decoding.points import find_points
from krillpodym_jax.ocean_files.decoding.units import conversion
from krillpodym_jax.run.options import MOST_MORTALITY

MOST_VALUES = 200_000_000
_NAME = "fishing_mortality"
_MONTH_DAYS = (31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31)


def read_mortality(source: Any, grid: Grid) -> Float[np.ndarray, "week cell"]:
    """Mortality per year from a NetCDF file or an xarray object: one row, or one for each week."""
    with closing(open_all(source)) as files:  # type: ignore[type-var]
        opened = next(files)
        try:
            rates = _on_cells(opened.dataset, grid)
        except InputError as error:
            raise InputError(f"Fishing mortality in {opened.label}: {error}.") from None
        if next(files, None):
            raise InputError(f"{source} is several files. Put the fishing mortality in one.")
    return rates


def _on_cells(dataset: xr.Dataset, grid: Grid) -> np.ndarray:
    names = [_NAME] if _NAME in dataset else maps_in(dataset)
    if len(names) != 1:
        raise InputError(f"there are {len(names)} maps. Name the right one {_NAME}")
    array, points = dataset[names[0]], find_points(dataset, names[0])
    array = array.squeeze([dim for dim in array.dims if array.sizes[dim] == 1], drop=True)
    array = array.transpose(..., *points.dims)
    if not points.has_axes or array.shape[:-2] not in ((), (12,), (STEPS_PER_YEAR,)):
        raise InputError(
            f"it has the sizes {dict(array.sizes)}. Give one map on axes of latitude and "
            "longitude, or the 12 months or 52 weeks of a year"
        )
    if array.size > MOST_VALUES:
        raise InputError(f"it has over {MOST_VALUES:,} values. Coarsen it")
    values = np.nan_to_num(array.values.astype(float), posinf=np.inf, neginf=-np.inf)
    values = values.reshape(-1, *values.shape[-2:])[_calendar_order(array)]
    unit = re.sub(r"^(per |1?/)(\w+)$", r"\2-1", str(array.attrs.get("units", "")).strip())
    values *= conversion(re.sub(r"^(yr|y|a)\b", "year", unit), "year-1")[0]
    if values.min() < 0 or values.max() > MOST_MORTALITY:
        raise InputError(
            f"it runs from {values.min():g} to {values.max():g}, and must be from 0 to "
            f"{MOST_MORTALITY:g} a year. Mark missing values as NaN"
        )
    rows, latitude = sorted_latitudes(points.latitude)
    columns, longitude, _ = sorted_longitudes(points.longitude)
    sines = (
        np.sin(np.radians(x.clip(-90, 90))) for x in (grid.latitude_edges, cell_edges(latitude))
    )
    across = sum(_overlap(grid.longitude_edges, cell_edges(longitude) + t) for t in (-360, 0, 360))
    cells = grid.to_cells(_overlap(*sines) @ values[:, rows][:, :, columns] @ np.transpose(across))
    if values.any() and not cells.any():
        raise InputError("none of it lies on the model's sea. Check that south is negative")
    return month_overlap() @ cells if len(cells) == 12 else cells


def _calendar_order(array: xr.DataArray) -> np.ndarray | slice:
    """The records from January on, where their dates or month numbers show another order."""
    if array.ndim == 2 or array.dims[0] not in array.coords:
        return slice(None)
    stamps = array[array.dims[0]].variable
    try:
        stamps = xr.coders.CFDatetimeCoder(use_cftime=True).decode(stamps.to_base_variable())
    except (ValueError, OverflowError):
        raise InputError("its times cannot be read. Number the months from 1 to 12") from None
    if stamps.dtype.kind in "iuf":
        return np.argsort(stamps.values)
    if stamps.dtype.kind == "U":
        return slice(None)
    when = xr.DataArray(stamps).dt
    if len(set(when.month.values)) < 12:
        raise InputError("its times are not one year. For many years, give catches in a table")
    return np.argsort(when.dayofyear.values)


def month_overlap() -> Float[np.ndarray, "week month"]:
    """The share of each week that lies in each month."""
    months = np.cumsum([0, *_MONTH_DAYS]) / sum(_MONTH_DAYS)
    return _overlap(np.linspace(0, 1, STEPS_PER_YEAR + 1), months)


def _overlap(target: np.ndarray, source: np.ndarray) -> np.ndarray:
    """The share of each target interval that each source interval covers, from their edges."""
    covered = np.diff(np.clip(source, target[:-1, None], target[1:, None]), axis=1)
    return covered / np.diff(target)[:, None]
