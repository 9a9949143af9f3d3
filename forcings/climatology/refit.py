"""Fit the chlorophyll proxy to a monthly climatology, and say how well it does."""

from pathlib import Path

import netCDF4
import numpy as np
from jaxtyping import Float
from scipy.optimize import least_squares

from krillpodym_jax._errors import InputError
from krillpodym_jax.core.grid import Grid

from . import chlorophyll
from .chlorophyll import Coefficients, Setting
from .iron import SHELVES
from .sources import read_map

_SECTORS = 6
_LEAST = 0.01  # mg m⁻³: smaller values are fill, not sea
_LIKENESS = 0.01  # the rms error in ln chlorophyll that counts as much as a shelf e times the rest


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


def fit(at: Setting, observed: Float[np.ndarray, " sample"]) -> Coefficients:
    """Least squares in the logarithm, then stretched to the observed variance.

    A regression flattens blooms, and free larvae live on blooms. Only the part that light alone
    does not explain is stretched, so that the mean seasonal cycle stays as observed.
    """
    target = np.log(observed)
    strengths = _strengths(at, target)
    terms = chlorophyll.terms(at, strengths)
    design = np.stack(list(terms.values()), axis=1)
    full = np.linalg.lstsq(design, target)[0]
    seasonal = np.linalg.lstsq(design * np.isin(list(terms), ["constant", "light"]), target)[0]
    stretch = np.std(target - design @ seasonal) / np.std(design @ (full - seasonal))
    stretched = seasonal + stretch * (full - seasonal)
    return Coefficients(
        {name: round(float(value), 3) for name, value in zip(terms, stretched, strict=True)},
        {name: float(f"{value:.3g}") for name, value in zip(SHELVES, strengths, strict=True)},
    )


def _strengths(at: Setting, target: Float[np.ndarray, " sample"]) -> Float[np.ndarray, " shelf"]:
    """Those for which the terms fit best. A shelf that the samples hardly feel is like the rest."""

    def residuals(logarithms: np.ndarray) -> np.ndarray:
        design = np.stack(list(chlorophyll.terms(at, np.exp(logarithms)).values()), axis=1)
        errors = design @ np.linalg.lstsq(design, target)[0] - target
        unlike = logarithms - logarithms.mean()
        return np.r_[errors / np.sqrt(len(target)), _LIKENESS * unlike]

    return np.exp(least_squares(residuals, np.full(len(SHELVES), 4.0), ftol=1e-6).x)


def report(grid: Grid, fields: dict[str, np.ndarray], observed: np.ndarray) -> str:
    """The text of a new chlorophyll.toml, with the fit's skill as comments."""
    used = chlorophyll.visible(grid, fields["ice_fraction"]) & (observed > _LEAST)
    at, seen = Setting.of(grid, fields).where(used), observed[used]
    coefficients = fit(at, seen)
    sector, held_out = used.nonzero()[-1] * _SECTORS // grid.shape[1], np.empty(len(seen))
    for k in np.unique(sector):
        here = sector == k
        held_out[here] = chlorophyll.proxy(at.where(here), fit(at.where(~here), seen[~here]))
    lines = []
    for label, proxy in (("fitted", chlorophyll.proxy(at, coefficients)), ("held out", held_out)):
        r = np.corrcoef(np.log(proxy), np.log(seen))[0, 1]
        lines.append(f"# r of the logarithm, {label}: {r:.2f} over {len(seen):,} cells and months")
    lines.append("format_version = 1")
    for title, table in coefficients._asdict().items():
        lines += ["", f"[{title}]", *(f"{name} = {value}" for name, value in table.items())]
    return "\n".join(lines)
