"""The lengths that a net or a predator would take from year classes, or from any run's cohorts."""

import json
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from krillpodym_jax._errors import InputError
from krillpodym_jax.biology.krillpodym import Krillpodym
from krillpodym_jax.biology.parameters import Parameters
from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.core.grid import Grid
from krillpodym_jax.engine.state import State
from krillpodym_jax.lengths import year_classes as model
from krillpodym_jax.lengths.year_classes import LengthParameters, checked_month
from krillpodym_jax.regions.areas import is_polygon_file
from krillpodym_jax.regions.named import ccamlr_regions, read_regions
from krillpodym_jax.run.files import netcdf, restart
from krillpodym_jax.run.files.opening import grid_of, open_either
from krillpodym_jax.surveys.hauls import MAX_DISTANCE, cells_at

_FINE = 100  # cohorts are pooled in this many lengths to the mm

# Numbers as (cell, class), and lengths in that shape or, if alike in every cell, by class.
Cohorts = tuple[np.ndarray, np.ndarray]


def length_frequency(
    parameters: LengthParameters | None = None,
    *,
    month: int = 1,
    missing: int | Iterable[int | str] = (),
    selection: bool = True,
) -> pd.Series:
    """The proportion in each 1 mm class on the first of a month (Murphy & Reid 2001).

    Args:
        missing: Year classes that failed, such as 3 for the 3+ class.
        selection: True for a predator's diet; False for a net that takes every length alike.
    """
    p = parameters or LengthParameters()
    absent = model.checked_classes(missing, p)
    return _series(
        model.year_class_log_frequency(p, model.checked_month(month), absent, bool(selection))
    )


def sample_lengths(
    run: Any,
    parameters: LengthParameters | None = None,
    *,
    at: tuple[float, float] | None = None,
    region: str | os.PathLike[str] | Iterable[str] | None = None,
    year: int | None = None,
    month: int | None = None,
    selection: bool = True,
    grid: Grid | None = None,
) -> pd.Series:
    """The proportion in each 1 mm class, among a run's juveniles and adults.

    Args:
        run: The folder or Dataset of `simulate` or `simulate_cycles`, or a `Model`'s result.
        parameters: Only `length_sd` and the selection matter; the run gives the rest.
        at: A latitude and longitude.
        region: CCAMLR areas or subareas, or a GeoJSON file. By default the whole grid.
        year, month: By default the run's end; else the first of that month, in the last year
            or the one given. The run must have kept its classes for that time.
        selection: True for a predator's diet; False for a net that takes every length alike.
        grid: The model's, for a `Model`'s result.
    """
    p = parameters or LengthParameters()
    if isinstance(run, str | os.PathLike):
        with open_either(Path(run)) as opened:
            return sample_lengths(
                opened, p, at=at, region=region, year=year, month=month, selection=selection
            )
    if isinstance(run, xr.Dataset):
        if "parameters" not in run.attrs or "time" not in run.coords:
            raise InputError("This Dataset is not a run. Pass what a run returned, or its folder.")
        grid = grid_of(run)
        weights = _weights(grid, at, region)
        counts, lengths = dataset_cohorts(run, grid, time_index(run, year, month), weights > 0)
    elif hasattr(run, "state") and hasattr(run, "biology"):
        if grid is None or grid.n_cells != len(run.state.surface.amounts["numbers"]):
            raise InputError("A Model's result does not know its grid. Pass grid=model.grid.")
        if year is not None or month is not None:
            raise InputError("A Model's result holds only its end. Leave out the year and month.")
        weights = _weights(grid, at, region)
        counts, lengths = state_cohorts(run.biology, run.state, weights > 0)
    else:
        raise InputError(f"Expected a run's folder, Dataset or result, not {type(run).__name__}.")

    counts = counts * weights[weights > 0, None]
    if counts.shape == lengths.shape:
        counts, lengths = counts.ravel(), lengths.ravel()
    else:
        counts = counts.sum(axis=0)
    pooled = np.bincount(np.round(lengths * _FINE).astype(int), counts)
    means = np.flatnonzero(pooled > 0)
    if not len(means):
        raise InputError("The run has no post-larval krill there. Choose another place or time.")
    top = max(model.LENGTHS[-1], int(means[-1] / _FINE + 4 * p.length_sd))
    classes = np.arange(1, top + 1)
    return _series(model.log_frequency(np.log(pooled[means]), means / _FINE, p, selection, classes))


def mean_length_text(shares: Any, is_net: bool, of_run: bool) -> str:
    """What one length frequency comes to, and how far to trust it."""
    low, high = shares.index[np.searchsorted(shares.cumsum(), [0.025, 0.975])]
    source = "the run's krill" if of_run else "Murphy & Reid's year classes"
    return (
        f"The mean length in a {'net' if is_net else 'diet'} is {shares @ shares.index:.1f} mm, "
        f"and 95% of the krill are {low} to {high} mm. It comes from {source}, and has not been "
        "tested against a sample."
    )


def _series(log_frequency: Any) -> pd.Series:
    shares = np.exp(np.asarray(log_frequency, float))
    index = pd.RangeIndex(1, len(shares) + 1, name="length_mm")
    return pd.Series(shares / shares.sum(), index, name="proportion")


def _weights(grid: Grid | None, at: Any, region: Any) -> np.ndarray:
    """How much of each sea cell is sampled."""
    if at is not None and region is not None:
        raise InputError("Give a place or a region, not both.")
    if grid is None:
        if at is not None or region is not None:
            raise InputError("This run has one cell and no map. Leave out the place or region.")
        return np.ones(1)
    if at is not None:
        return (np.arange(grid.n_cells) == _cell(grid, *at)).astype(float)
    if region is None:
        return grid.area
    shares = []
    for name in [region] if isinstance(region, str | float | int | os.PathLike) else region:
        if is_polygon_file(str(name)):
            regions = read_regions(str(name), grid)
            shares.append(regions.share(*regions.names))
        else:
            shares.append(ccamlr_regions(grid).share(str(name)))
    if not np.any(shares):
        raise InputError(f"The run has no sea in the region {region}. Choose another.")
    return np.minimum(np.sum(shares, axis=0), 1) * grid.area


def _cell(grid: Grid, latitude: float, longitude: float) -> int:
    y, x = point = np.array([[latitude], [longitude]], float)
    if np.isfinite(point).all() and (cells := cells_at(y, x, grid)).size:
        return int(cells[0])
    raise InputError(
        f"Latitude {latitude:g}, longitude {longitude:g} is not within {MAX_DISTANCE:g} km of the "
        "run's sea. Give the latitude first, with south and west negative."
    )


def time_index(run: xr.Dataset, year: int | None, month: int | None) -> int:
    """The place along `time` that is nearest the first of the month, and within two weeks."""
    times = np.atleast_1d(run.time.values)
    if year is None and month is None:
        return len(times) - 1
    month = checked_month(1 if month is None else month)
    end = times[-1]
    year = end.year - (month > end.month) if year is None else year
    days = (
        [abs((time - type(end)(year, month, 1)).days) for time in times] if 0 < year < 1e5 else []
    )
    if min(days, default=np.inf) > 14:
        raise InputError(
            f"The run has no output near month {month} of year {year}. Its times go from "
            f"{str(times[0])[:10]} to {str(end)[:10]}."
        )
    return int(np.argmin(days))


def dataset_cohorts(run: xr.Dataset, grid: Grid | None, place: int, cells: np.ndarray) -> Cohorts:
    stored = json.loads(run.attrs["parameters"])
    wanted = np.arange(_larval_classes(stored), stored["age_classes"]) + 1
    at_end = place == run.time.size - 1
    has_classes = "class_density" in run and np.isin(wanted, run.age_class).all()
    if has_classes and (at_end or "time" in run.class_density.dims):
        now = run.isel(time=place, missing_dims="ignore").sel(age_class=wanted)
        return _by_cell(now.class_density, grid, cells), _by_cell(now.class_length, grid, cells)
    file = Path(run.encoding.get("source", "")).parent / restart.FILE_NAME
    if "source" in run.encoding and "cycle_period" not in run and file.exists():
        state, _, identity, _ = restart.read_restart(file)
        same_time = [int(state.step)] == netcdf.steps_of(np.atleast_1d(run.time.values)[[place]])
        same_run = all(identity.get(name) == value for name, value in stored.items())
        same_grid = len(cells) == len(state.surface.amounts["numbers"])
        if same_time and same_run and same_grid and "length" not in identity["replaced functions"]:
            p = Parameters(**{n: x for n, x in stored.items() if n in Parameters.specs()})
            return state_cohorts(Krillpodym(p), state, cells)
    remedy = "Leave out the year and month, to sample its end"
    if "cycle_period" not in run:
        remedy = f"Sample the end of a run's folder, or run with classes=range({wanted[0]}, "
        remedy += f"{wanted[-1] + 1})"
    raise InputError(f"The run has not kept its age classes for that time. {remedy}.")


def _larval_classes(parameters: dict[str, Any]) -> int:
    if "juvenile_age" in parameters:
        return round(float(parameters["juvenile_age"]) * STEPS_PER_YEAR)
    return parameters["late_larvae_last_class"]


def _by_cell(values: xr.DataArray, grid: Grid | None, cells: np.ndarray) -> np.ndarray:
    if grid is None or values.ndim == 1:
        return values.values
    return grid.to_cells(values.transpose("age_class", "latitude", "longitude").values).T[cells]


def state_cohorts(biology: Any, state: State, cells: np.ndarray) -> Cohorts:
    age = np.asarray(state.surface.age)
    old = age >= _larval_classes(vars(biology.parameters))
    amounts = {name: np.asarray(x)[np.ix_(cells, old)] for name, x in state.surface.amounts.items()}
    if "biomass" in amounts:
        return amounts["numbers"], np.asarray(biology.lengths(**amounts))
    return amounts["numbers"], np.asarray(biology.class_lengths())[age[old]]
