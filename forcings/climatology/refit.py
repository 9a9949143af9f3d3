"""Fit the chlorophyll proxy to a monthly climatology, and say how well it does."""

from pathlib import Path

import netCDF4
import numpy as np

from krillpodym_jax._errors import InputError
from krillpodym_jax.core.grid import Grid

from . import chlorophyll
from .sources import read_map

_SECTORS = 6
_LEAST = 0.01  # mg m⁻³: smaller values are fill, not sea


def read_chlorophyll(path: Path, grid: Grid) -> np.ndarray:
    """The variable `chl` of a global file, in mg m⁻³ on (month, lat, lon); 0 where it has none."""
    wanted = "Give a global NetCDF file with chl on (12 months, latitude, longitude)."
    try:
        with netCDF4.Dataset(path) as file:
            observed = read_map(file, "chl")
    except (OSError, IndexError, ValueError) as error:
        raise InputError(f"Cannot read chlorophyll from {path}: {error}. {wanted}") from None
    if observed.values.shape[:-2] != (12,) or observed.latitude.size < 2:
        raise InputError(f"In {path}, chl is not a monthly map of the Southern Ocean. {wanted}")
    whole = observed.holding(np.isfinite(observed.values) * 1.0).centres(grid) > 0.999
    return whole * observed.holding(np.nan_to_num(observed.values)).centres(grid)


def report(grid: Grid, fields: dict[str, np.ndarray], observed: np.ndarray) -> str:
    """The text of a new chlorophyll.toml, with the fit's skill as comments."""
    terms = chlorophyll.predictors(grid, fields["iron"], fields["ice_fraction"])
    used = chlorophyll.visible(grid, fields["ice_fraction"]) & (observed > _LEAST)
    coefficients = chlorophyll.fit(terms, observed, used)
    sector = np.arange(grid.shape[1]) * _SECTORS // grid.shape[1]
    held_out = np.empty(used.shape)
    for k in range(_SECTORS):
        elsewhere = chlorophyll.fit(terms, observed, used & (sector != k))
        held_out[..., sector == k] = chlorophyll.proxy(terms, elsewhere)[..., sector == k]
    lines = []
    for label, proxy in (
        ("fitted", chlorophyll.proxy(terms, coefficients)),
        ("held out", held_out),
    ):
        r = np.corrcoef(np.log(proxy[used]), np.log(observed[used]))[0, 1]
        lines.append(f"# r of the logarithm, {label}: {r:.2f} over {used.sum():,} cells and months")
    lines += ["format_version = 1", *(f"{name} = {value}" for name, value in coefficients.items())]
    return "\n".join(lines)
