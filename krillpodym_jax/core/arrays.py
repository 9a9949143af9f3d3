"""Parameters that are arrays: their coordinates, their stored form, and their value at a place."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.ndimage import map_coordinates
from jaxtyping import Array, ArrayLike

from krillpodym_jax._errors import InputError

MAX_VALUES = 250_000  # a map at 0.25° has 230,400
_AXES = ("latitude", "longitude", "year", "season")
_SHORT_NAMES = {"lat": "latitude", "lon": "longitude"}

Axes = dict[str, list[float]]  # each axis' coordinates, in order; empty for a plain array


def read_array(what: str, given: Any) -> tuple[np.ndarray, Axes]:
    """The values and coordinates of an array, a nested list, a DataArray or a `stored` one."""
    coordinates: dict[str, Any] = {}
    if hasattr(given, "dims"):
        coordinates = {_SHORT_NAMES.get(x, x): given.indexes.get(x) for x in given.dims}
    elif isinstance(given, Mapping):
        coordinates = dict(given)
        given = coordinates.pop("values", None)
    values = _numbers(what, given)
    if not coordinates.keys() <= set(_AXES) or any(x is None for x in coordinates.values()):
        raise InputError(
            f"{what} has the axes {', '.join(map(str, coordinates))}. Each must be latitude, "
            "longitude, year or season, with coordinates. For a plain array, give its .values."
        )
    axes = {name: _numbers(f"{what}'s {name}", x).ravel() for name, x in coordinates.items()}
    if axes and values.shape != tuple(map(len, axes.values())):
        raise InputError(f"{what} needs one value for each {' and '.join(axes)}, in that order.")
    for name, x in axes.items():
        in_order = (np.diff(x) > 0).all() or (np.diff(x) < 0).all()
        if not in_order or (name == "longitude" and np.ptp(x) > 360):
            raise InputError(
                f"{what} must have each {name} once, in order. Sort it, and for a map across the "
                "date line count longitudes from 0 to 360."
            )
    return values, {name: x.tolist() for name, x in axes.items()}


def _numbers(what: str, given: Any) -> np.ndarray:
    try:
        values = np.ma.asarray(given)
    except (TypeError, ValueError):
        values = np.ma.asarray(None)
    if values.dtype.kind not in "fiu" or not 0 < values.size <= MAX_VALUES:
        raise InputError(f"{what} must be an array of 1 to {MAX_VALUES:,} numbers, in even rows.")
    numbers = np.array(np.ma.filled(values.astype(float), np.nan))
    if not np.isfinite(numbers).all():
        raise InputError(f"{what} has missing or infinite values. Fill them, even on land.")
    numbers.flags.writeable = False
    return numbers


def as_declared(what: str, given: Any, shape: tuple[int, ...], axes: Axes) -> np.ndarray:
    """The values of an array, which must have this shape, and these coordinates if it has any."""
    values, own = read_array(what, given)
    if own and own.keys() == axes.keys():
        values = values.transpose([list(own).index(name) for name in axes])
    check_shape(what, values, shape)
    if own and (
        own.keys() != axes.keys()
        or not all(np.allclose(own[name], axes[name], rtol=0, atol=1e-4) for name in axes)
    ):
        raise InputError(
            f"{what} has other coordinates than its default. Interpolate it to those, or declare "
            "the parameter with these."
        )
    return values


def check_shape(what: str, values: Any, shape: tuple[int, ...]) -> None:
    if values.shape != shape:
        raise InputError(f"{what} must have its default's shape, {shape}, not {values.shape}.")


def stored(values: ArrayLike, axes: Axes) -> Any:
    """For JSON and TOML: nested lists, or a table of the coordinates and those `values`."""
    lists = np.asarray(values, float).tolist()
    return {name: list(x) for name, x in axes.items()} | {"values": lists} if axes else lists


def is_stored_array(value: Any) -> bool:
    first = value.get("values") if isinstance(value, dict) else value
    while isinstance(first, list) and first:
        first = first[0]
    return isinstance(value, list | dict) and isinstance(first, float)


def in_brief(value: Any) -> Any:
    """A `stored` array in a few words, with a digest that tells it from others. The rest stay."""
    if not is_stored_array(value):
        return value
    values = np.array(value["values"] if isinstance(value, dict) else value)
    digest = hashlib.sha256(json.dumps(value).encode()).hexdigest()[:6]
    shape = " × ".join(map(str, values.shape))
    return f"{shape} values from {values.min():.4g} to {values.max():.4g} (#{digest})"


def element_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """Such as 'predation[0, 3]', in the order of `ravel`. A single number keeps its name."""
    return [f"{name}{list(index)}" if index else name for index in np.ndindex(shape)]


def interpolated(values: Array, axes: Axes, at: Mapping[str, ArrayLike]) -> Array:
    """Linear between the coordinates, and beyond them the nearest edge's value."""
    places = [_place(name, np.array(x), jnp.asarray(at[name], float)) for name, x in axes.items()]
    return map_coordinates(values, jnp.broadcast_arrays(*places), order=1, mode="wrap")


def _place(name: str, knots: np.ndarray, x: Array) -> Array:
    """Where x lies among an axis' coordinates, as an index with a fraction."""
    index = np.argsort(knots)
    knots = knots[index]
    if len(knots) == 1:
        return jnp.zeros_like(x)
    if name == "longitude":
        west = (knots[0] + knots[-1]) / 2 - 180
        x = west + (x - west) % 360
        if 0 < 360 - np.ptp(knots) < 1.5 * np.diff(knots).max():  # it goes round the pole
            knots = np.r_[knots[-1] - 360, knots, knots[0] + 360]
            index = np.r_[2 * index[0] - index[1], index, 2 * index[-1] - index[-2]]
    if np.allclose(np.diff(knots, 2), 0):  # even spacing needs no search in every step
        knots, index = knots[[0, -1]], index[[0, -1]]
    return jnp.interp(x, knots, index.astype(float))
