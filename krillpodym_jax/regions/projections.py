"""Rings of points in any map projection, as longitudes and latitudes."""

import re
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import shapely

from krillpodym_jax._errors import InputError
from krillpodym_jax.regions.rings import Ring, unwrapped

# Gives a ring whose longitudes have no jumps, and so may pass 180°. It adds to a list of notes.
ToDegrees = Callable[[Ring, list[str]], Ring]

# An edge that is straight on a polar map is curved in degrees, so it is followed in short steps.
_STEP = 5_000.0  # m
_MOST_STEPS = 20_000  # added to one ring
_AT_THE_POLE = 90 - 1e-6
_SAME_PLACE = 2_000.0  # m: more than any two readings of one datum differ by


def to_degrees(system: str | None) -> ToDegrees:
    """From a coordinate system's name or WKT, or None for plain longitude and latitude."""
    if system is None:
        return unwrapped
    code = re.search(r'AUTHORITY\[\s*"(EPSG|ESRI)"\s*,\s*"?(\d+)"?\s*\]\s*\]$', system)
    spelt_out = _transformer(_in_common_words(system))
    coded = _transformer(f"{code[1]}:{code[2]}") if code else None
    transformer = spelt_out or coded
    if transformer is None:
        raise InputError(
            f"its projection, {system[:60]!r}, is not one that is known. Export the polygons in "
            "WGS 84 (EPSG:4326)."
        )
    if code and coded and _distance(transformer, coded) > _SAME_PLACE:
        raise InputError(
            f"its projection calls itself {code[1]}:{code[2]}, but spells out another map. "
            "Delete whichever is wrong from its text."
        )
    crs = transformer.source_crs
    if crs.equals("EPSG:4326", ignore_axis_order=True):
        return unwrapped
    step = _STEP if crs.is_projected else _STEP / 6.371e6  # in metres or radians
    return partial(_unprojected, transformer, step / crs.axis_info[0].unit_conversion_factor)


def _in_common_words(wkt: str) -> str:
    """GeoTools, and so GeoServer, has words that PROJ refuses or takes for the North Pole's map."""
    # A shapefile's points are x and then y, whatever the axes are called.
    wkt = re.sub(r',\s*AXIS\[\s*"[^"]*"\s*,\s*"[^"]*"\s*\]', "", wkt)
    variant_b = r'(?i)PROJECTION\["Polar.Stereographic.\(?variant.B\)?"(,\s*AUTHORITY\[[^]]*\])?\]'
    wkt, found = re.subn(variant_b, 'PROJECTION["Polar_Stereographic"]', wkt)
    return re.sub("(?i)Standard_Parallel_1", "latitude_of_origin", wkt) if found else wkt


def _transformer(system: str) -> Any:
    """To longitude and latitude; None if PROJ cannot."""
    import pyproj

    with suppress(pyproj.exceptions.ProjError):
        crs = pyproj.CRS.from_user_input(system)
        if crs.is_projected or crs.is_geographic:
            return pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
    return None


def _distance(spelt_out: Any, coded: Any) -> float:
    """The metres between the two readings of one point on a projected map."""
    crs = coded.source_crs
    if not crs.is_projected or crs.area_of_use is None:
        return 0.0
    west, south, east, north = crs.area_of_use.bounds
    place = west + ((east - west) % 360 or 360) / 3, south + (north - south) / 3
    other = spelt_out.transform(*coded.transform(*place, direction="INVERSE"))
    return float(np.nan_to_num(crs.get_geod().inv(*place, *other)[2], nan=np.inf))


def _unprojected(transformer: Any, step: float, ring: Ring, notes: list[str]) -> Ring:
    if transformer.source_crs.is_geographic:
        degrees = np.degrees(transformer.source_crs.axis_info[0].unit_conversion_factor)
        ring = unwrapped(ring * degrees, notes) / degrees
    if not np.isfinite(transformer.transform(*ring.T)).all():
        raise InputError("its points lie off the map of the file's projection. Export it again.")
    line = shapely.LineString(ring)
    line = shapely.segmentize(line, max(step, line.length / _MOST_STEPS))
    longitude, latitude = transformer.transform(*shapely.get_coordinates(line)[:-1].T)
    # The pole has no longitude of its own: the ring arrives on one meridian and leaves on another.
    off_pole = np.flatnonzero(np.abs(latitude) < _AT_THE_POLE)
    if not off_pole.size:
        return np.zeros((1, 2))
    arrives = np.flatnonzero(np.diff(off_pole, append=off_pole[0] + len(latitude)) > 1)
    pole = np.copysign(90, latitude[off_pole[arrives]])
    longitude, latitude = longitude[off_pole], latitude[off_pole]
    meridians = np.column_stack([longitude[arrives], np.roll(longitude, -1)[arrives]]).ravel()
    longitude = np.insert(longitude, np.repeat(arrives + 1, 2), meridians)
    latitude = np.insert(latitude, np.repeat(arrives + 1, 2), np.repeat(pole, 2))
    order = np.arange(len(latitude) + 1) % len(latitude)
    return np.column_stack([np.unwrap(longitude[order], period=360), latitude[order]])
