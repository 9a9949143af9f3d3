"""Where a variable's values lie on the globe: on two axes, a curvilinear mesh or a projection."""

import hashlib
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float

from krillpodym_jax._errors import InputError
from krillpodym_jax.core.grid import Grid
from krillpodym_jax.forcing.regrid import AxesRegridder, MeshRegridder, Regridder
from krillpodym_jax.ocean_files.decoding.naming import listed
from krillpodym_jax.ocean_files.decoding.units import conversion

MAX_POINTS = 200_000_000  # in one map of a file
# Positions that differ by no more than both of these are the same ones, rounded otherwise.
_ROUNDING = 0.0101  # degrees
_ROUNDING_SHARE = 0.15  # of the spacing; a staggered grid differs by a half

_NAMES = {
    "latitude": ("latitude", "lat", "nav_lat", "yt_ocean", "yu_ocean", "yc", "yh", "tlat", "ulat",
                 "lat_rho", "geolat", "gphit", "y"),
    "longitude": ("longitude", "lon", "long", "nav_lon", "xt_ocean", "xu_ocean", "xc", "xh",
                  "tlong", "tlon", "ulong", "ulon", "lon_rho", "geolon", "glamt", "x"),
}  # fmt: skip
_X_DIMENSIONS = ("x", "i", "ni", "nx", "nlon", "xi_rho", "xgrid", "xc", "rlon")
# A definition in full comes before CF's attributes, which NSIDC's files have 180° out.
_CRS_KEYS = (
    "crs_wkt",
    "proj4text",
    "proj4_string",
    "proj4",
    "proj4string",
    "spatial_ref",
    "epsg_code",
    "srid",
    "crs",
)


@dataclass(frozen=True)
class Points:
    """A map's dimensions (y, x), and its latitude and longitude: two axes, or two maps.

    `x_sign` is -1 where a projection's x falls along the x dimension.
    """

    dims: tuple[Hashable, Hashable]
    latitude: Float[np.ndarray, "..."] = field(compare=False)
    longitude: Float[np.ndarray, "..."] = field(compare=False)
    kind: str
    digest: bytes
    x_sign: int = 1

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return self.latitude.shape + (self.longitude.shape if self.has_axes else ())

    @property
    def has_axes(self) -> bool:
        return self.latitude.ndim == 1

    def matches(self, other: "Points") -> bool:
        """Whether these are the same points in the same order, but for rounding."""
        if (self.digest, self.x_sign) == (other.digest, other.x_sign):
            return True
        if (self.shape, self.has_axes, self.x_sign) != (other.shape, other.has_axes, other.x_sign):
            return False
        north = np.abs(self.latitude - other.latitude)
        east = np.abs((self.longitude - other.longitude + 180) % 360 - 180)
        if self.has_axes:
            steps = np.diff(self.latitude), np.diff(self.longitude)
            return all(map(_is_rounding, (north, east), steps))
        if (np.isnan(self.latitude) != np.isnan(other.latitude)).any():
            return False
        step = np.hypot(np.diff(self.latitude, axis=0)[:, 1:], np.diff(self.latitude, axis=1)[1:])
        return _is_rounding(np.maximum(north, east * np.cos(np.radians(self.latitude))), step)

    def extent(self) -> str:
        """The size and the first and last point, for a message."""
        first, last = (f"{self.latitude.flat[i]:g}°N {self.longitude.flat[i]:g}°E" for i in (0, -1))
        return f"{' × '.join(map(str, self.shape))} points from {first} to {last}"

    def within(self, window: tuple[slice, slice]) -> tuple[np.ndarray, np.ndarray]:
        """The latitude and longitude of a window, which broadcast against each other."""
        if self.has_axes:
            return self.latitude[window[0], None], self.longitude[None, window[1]]
        return self.latitude[window], self.longitude[window]

    def regridder(self, grid: Grid) -> Regridder:
        return _regridder(self, grid.shape, (grid.south, grid.north, grid.west, grid.east))


def _is_rounding(apart: Float[np.ndarray, "..."], steps: Float[np.ndarray, "..."]) -> bool:
    spacing = float(np.nanmedian(np.abs(steps)))
    return bool(np.nanmax(apart) <= min(_ROUNDING, _ROUNDING_SHARE * spacing))


@lru_cache(maxsize=6)  # a file's variables share their grids
def _regridder(points: Points, shape: tuple[int, int], edges: tuple[float, ...]) -> Regridder:
    kind = AxesRegridder if points.has_axes else MeshRegridder
    return kind(points.latitude, points.longitude, Grid(np.ones(shape, bool), *edges))


def find_points(dataset: xr.Dataset, name: Hashable, crs: str | None = None) -> Points:
    """The positions of a variable, from its own coordinates, the file's, or its projection."""
    array = dataset[name]
    listed = str((array.encoding | array.attrs).get("coordinates", "")).split()
    nearby = [dataset[key] for key in dataset.variables if key != name]
    nearby = [other for other in nearby if set(other.dims) <= set(array.dims)]
    for ndim, candidates in (
        (2, [other for other in nearby if other.name in listed]),
        (2, [other for other in nearby if other.name in array.coords]),
        (1, nearby),
        (2, nearby),
    ):
        latitude, longitude = (_pick(candidates, ndim, axis) for axis in _NAMES)
        if crs is None and latitude is not None and longitude is not None:
            return _axes(latitude, longitude) if ndim == 1 else _mesh(dataset, latitude, longitude)
    return _projected(dataset, array, crs)


def _pick(candidates: list[xr.DataArray], ndim: int, axis: str) -> xr.DataArray | None:
    for array in candidates:
        units = str(array.attrs.get("units", "")).lower().replace(" ", "_")
        standard = array.attrs.get("standard_name", axis)
        letter = "n" if axis == "latitude" else "e"
        by_units = units.startswith((f"degrees_{letter}", f"degree_{letter}", f"degrees{letter}"))
        by_name = str(array.name).lower() in _NAMES[axis] and (
            units.startswith("deg") or (not units and len(str(array.name)) > 2)
        )
        title = array.attrs.get("standard_name", array.attrs.get("long_name", ""))
        said = str(title).lower() == axis
        if array.ndim == ndim and (said or by_units or (by_name and standard == axis)):
            return array
    return None


def _degrees(array: xr.DataArray, limit: float) -> Float[np.ndarray, "..."]:
    values = array.values.astype(float)
    if str(array.attrs.get("units", "")).startswith("rad"):
        values = np.degrees(values)
    return np.where(np.abs(values) <= limit, values, np.nan)


def _axes(latitude: xr.DataArray, longitude: xr.DataArray) -> Points:
    if latitude.dims == longitude.dims:
        raise InputError("it is on an unstructured mesh or a list of points. Put it on a grid")
    axes = [_degrees(latitude, 90.001), _degrees(longitude, 720)]
    for array, values in zip((latitude, longitude), axes, strict=True):
        known = np.flatnonzero(np.isfinite(values))
        if len(np.unique(values[known])) < max(2, len(values) / 2):
            raise InputError(
                f"its coordinate {array.name!r} must have two or more different values, in degrees"
            )
        if len(known) < len(values):  # fill values in an axis: its spacing says what they were
            from scipy.interpolate import make_interp_spline  # slow to import, and rarely needed

            line = make_interp_spline(known, np.unwrap(values[known], period=360), k=1)
            values[:] = line(np.arange(len(values)))
    return _points((latitude.dims[0], longitude.dims[0]), axes[0], axes[1], "latitude-longitude")


def _mesh(dataset: xr.Dataset, latitude: xr.DataArray, longitude: xr.DataArray) -> Points:
    dims = latitude.dims
    x = _projection_axis(dataset, dims, "x")
    if x.dims[0] == dims[0] if x is not None else str(dims[0]).lower() in _X_DIMENSIONS:
        dims = dims[::-1]
    lat = _degrees(latitude.transpose(*dims), 90.001)
    lon = _degrees(longitude.transpose(*dims), 720)
    # NEMO writes 0 or -1 where it left out a block of land.
    unknown = np.isnan(lat + lon) | ((lat == lon) & np.isin(lat, (0, -1)))
    lat[unknown] = lon[unknown] = np.nan
    if (lat == lat[:, :1]).all() and (lon == lon[:1]).all():
        return _points((dims[0], dims[1]), lat[:, 0], lon[0], "latitude-longitude")
    x = latitude[dims[1]] if x is None else x
    x_sign = -1 if x.dtype.kind in "iuf" and x.values[-1] < x.values[0] else 1
    return _points((dims[0], dims[1]), lat, lon, "curvilinear", x_sign)


def _projected(dataset: xr.Dataset, array: xr.DataArray, crs: str | None) -> Points:
    axes = {}
    for letter in "xy":
        if (axis := _projection_axis(dataset, array.dims, letter)) is not None:
            axes[letter] = axis
    if len(axes) < 2:
        raise InputError(
            f"no latitude and longitude were found for its dimensions {array.dims}. "
            "Give them the units degrees_north and degrees_east. The file's variables are "
            + listed(dataset.variables)
        )
    import pyproj

    try:
        system = pyproj.CRS(crs) if crs else _declared_crs(dataset, array)
        to_degrees = pyproj.Transformer.from_crs(system, system.geodetic_crs, always_xy=True)
    except (pyproj.exceptions.ProjError, KeyError):
        raise InputError(
            "its x and y have no projection that can be read. Name one in a recipe, such as "
            'crs = "EPSG:3412", or crs = "EPSG:4326" if they are degrees'
        ) from None
    if system.is_geographic:
        return _axes(axes["y"], axes["x"])
    _check_size(axes["x"].size * axes["y"].size)
    x, y = (
        axis.values.astype(float) * conversion(str(axis.attrs.get("units", "m")), "m")[0]
        for axis in (axes["x"], axes["y"])
    )
    longitude, latitude = to_degrees.transform(*np.meshgrid(x, y))
    dims = axes["y"].dims[0], axes["x"].dims[0]
    return _points(dims, latitude, longitude, "projected", 1 if x[-1] > x[0] else -1)


def _projection_axis(
    dataset: xr.Dataset, dims: tuple[Hashable, ...], letter: str
) -> xr.DataArray | None:
    """The x or y along one of `dims`. It need not bear the dimension's name."""
    lines = [(dim,) for dim in dims]
    along = {key: each for key, each in dataset.variables.items() if each.dims in lines}
    standard, names = f"projection_{letter}_coordinate", (f"{letter}grid", f"{letter}c", letter)
    found = [key for key, each in along.items() if each.attrs.get("standard_name") == standard]
    found += [key for name in names for key in along if str(key).lower() == name]
    return dataset[found[0]] if found else None


def _declared_crs(dataset: xr.Dataset, array: xr.DataArray) -> Any:
    import pyproj

    mapping = (array.encoding | array.attrs).get("grid_mapping")
    # ERDDAP moves the grid mapping into the file's own attributes.
    about = {key.removeprefix("grid_mapping_"): value for key, value in dataset.attrs.items()}
    if mapping not in dataset.variables:  # the link is often lost, but not the variable
        lone = [key for key in ("crs", "projection", "spatial_ref") if key in dataset.variables]
        mapping = lone[0] if lone else None
    if mapping is not None:
        about = dataset[mapping].attrs
    for key in _CRS_KEYS:
        if key in about:
            return pyproj.CRS(about[key])
    return pyproj.CRS.from_cf(about)


def _check_size(count: int) -> None:
    if count > MAX_POINTS:
        raise InputError(
            f"its maps have {count:,} points, and the limit is {MAX_POINTS:,}. Cut out a region"
        )


def _points(
    dims: tuple[Hashable, Hashable], lat: np.ndarray, lon: np.ndarray, kind: str, x_sign: int = 1
) -> Points:
    _check_size(lat.size * (lon.size if lat.ndim == 1 else 1))
    digest = hashlib.sha256(np.r_[lat.shape, lat.ravel(), lon.ravel()].tobytes()).digest()
    return Points(dims, lat, lon, kind, digest, x_sign)
