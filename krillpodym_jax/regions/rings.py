"""From rings of points to areas, whatever their map projection, start, winding or rounding."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import shapely
from jaxtyping import Float
from numpy.typing import ArrayLike

from krillpodym_jax._errors import InputError

Ring = Float[np.ndarray, "point 2"]  # closed: its last point is its first

WORLD = shapely.box(-180, -90, 180, 90)
_ARITHMETIC = 1e-9  # degrees: a longitude so near the seam is on it
_ROUNDING = 0.01  # degrees: how far a writer may miss a pole, a meridian or a whole turn
_CLEAR = 270  # degrees: a longer edge surely crosses the seam, and a shorter may be meant as drawn
_NESTED = 0.99  # of a ring's area, which lies in another; the rest is a difference of drawing

# Gives a ring whose longitudes have no jumps, and so may pass 180°. It adds to a list of notes.
ToDegrees = Callable[[Ring, list[str]], Ring]

# An edge that is straight on a polar map is curved in degrees, so it is followed in short steps.
_STEP = 5_000.0  # m
_MOST_STEPS = 20_000  # added to one ring
_AT_THE_POLE = 90 - 1e-6
_SAME_PLACE = 2_000.0  # m: more than any two readings of one datum differ by


def enclosed(corners: ArrayLike) -> shapely.Geometry:
    """The area inside (longitude, latitude) corners, joined straight in those and the short way."""
    points = np.asarray(corners, float)
    return inside(unwrapped(np.vstack([points, points[:1]]), []))


def unwrapped(ring: Ring, notes: list[str]) -> Ring:
    """The ring with no jumps in longitude, so one round the pole ends a turn from its start."""
    longitude, latitude = _snapped(ring).T
    step, rise = np.diff(longitude), np.diff(latitude)
    is_long = np.abs(step) > 180 + _ROUNDING
    is_side = _sides_of_a_band(step, rise)
    jumps = np.where(is_long & ~is_side, np.round(step / 360), 0)
    at_pole = np.abs(latitude) > 90 - _ROUNDING
    along_pole = at_pole[:-1] & at_pole[1:] & (np.abs(rise) < 90)
    if along_pole.any():  # such an edge has no length, so it goes whichever way closes the ring
        jumps[along_pole.argmax()] -= jumps.sum()
    for edge in np.flatnonzero(is_long & ~along_pole):
        named = f"the edge from longitude {longitude[edge]:g} to {longitude[edge + 1]:g}"
        if abs(step[edge]) < _CLEAR:
            raise InputError(
                f"{named} could run either way round the pole. Add a point half way along it."
            )
        turn = step[edge] - 360 * jumps[edge]
        notes.append(f"{named} spans over 180°. It was read {_reading(turn, jumps.sum() != 0)}.")
    return np.column_stack([longitude - 360 * np.append(0, np.cumsum(jumps)), latitude])


def _snapped(ring: Ring) -> Ring:
    wrong = ~(np.abs(ring) <= np.add([360, 90], _ROUNDING)).all(axis=1)
    if wrong.any():
        raise InputError(
            f"[{ring[wrong][0, 0]:g}, {ring[wrong][0, 1]:g}] is not [longitude, latitude] in "
            "degrees, and the file names no projection that would make it so. Export it in WGS 84 "
            "(EPSG:4326), or keep a shapefile's own .prj file beside it."
        )
    seam = 180 * np.round(ring[:, 0] / 180)
    longitude = np.where(np.abs(ring[:, 0] - seam) < _ARITHMETIC, seam, ring[:, 0])
    return np.column_stack([longitude, ring[:, 1].clip(-90, 90)])


def _sides_of_a_band(step: np.ndarray, rise: np.ndarray) -> np.ndarray:
    """The full turns that the ring reaches along a meridian, and leaves back along it."""
    is_side = np.zeros(len(step), bool)
    is_meridional = np.abs(step) < _ROUNDING
    edges = np.flatnonzero(~is_meridional | (np.abs(rise) > _ROUNDING))  # less repeated points
    before, after = np.roll(edges, 1), np.roll(edges, -1)
    is_side[edges] = (
        (np.abs(np.abs(step[edges]) - 360) < _ROUNDING)
        & is_meridional[before]
        & is_meridional[after]
        & (rise[before] * rise[after] < 0)
    )
    return is_side


def _reading(turn: float, circles_the_pole: bool) -> str:
    if abs(turn) > 180:
        return "as the side of a band that goes right round the pole"
    way = f", {abs(turn):.4g}° {'east' if turn > 0 else 'west'}" if abs(turn) > _ROUNDING else ""
    cap = ", so its ring encloses the South Pole" if circles_the_pole else ""
    return f"the short way round{way}{cap}. To go the long way, add points along it"


def inside(ring: Ring) -> shapely.Geometry:
    """The area in a ring that has no jumps in longitude, cut at the date line."""
    if len(ring) < 3:
        return shapely.Polygon()
    laps = round((ring[-1, 0] - ring[0, 0]) / 360)
    if abs(laps) > 1:
        raise InputError(f"a ring goes {abs(laps)} times round the pole. Draw it round once.")
    turns = range(round(ring[:, 0].min() / 360), round(ring[:, 0].max() / 360) + 1)
    if laps:
        outlines = [_closed_at_the_pole(ring if laps > 0 else ring[::-1], turns)]
    else:
        outlines = [ring - [360 * turn, 0] for turn in turns]
    pieces = [shapely.make_valid(shapely.Polygon(x)).intersection(WORLD) for x in outlines]
    flat = shapely.get_parts(shapely.get_parts(pieces))
    return shapely.union_all(flat[shapely.area(flat) > 0])


def _closed_at_the_pole(eastward: Ring, turns: range) -> Ring:
    """The ring, repeated until both ends are off the map, where closing it can cut nothing."""
    laps = range(-turns.stop, 2 - turns.start)
    line = np.vstack([eastward[:-1] + np.array([360 * lap, 0]) for lap in laps])
    southmost = eastward[:-1, 1].argmin()
    line = line[southmost : len(line) - len(eastward) + 2 + southmost]
    return np.vstack([line, [line[-1, 0], -90], [line[0, 0], -90]])


def with_holes(rings: Sequence[shapely.Geometry], notes: list[str]) -> shapely.Geometry:
    """A GeoJSON polygon. A later ring that crosses the first is a hole in it, as the file says."""
    outline, others, bites = rings[0], list[shapely.Geometry](), list[shapely.Geometry]()
    shapely.prepare(outline)
    for ring in rings[1:]:
        crosses = (
            min(ring.area, outline.area) > 0
            and 1 - _NESTED < _share(ring, outline) <= _NESTED
            and _share(outline, ring) <= _NESTED
        )
        (bites if crosses else others).append(ring)
    whole = nested([outline, *others], notes)
    return whole.difference(shapely.union_all(bites)) if bites else whole


def nested(rings: Sequence[shapely.Geometry], notes: list[str]) -> shapely.Geometry:
    """One area from the insides of rings: one in an outline is a hole, and one in a hole is not."""
    rings = [ring for ring in rings if ring.area]
    if len(rings) < 2:
        return shapely.union_all(rings)
    tree, area = shapely.STRtree(rings), shapely.area(rings)
    holes: dict[int, list[shapely.Geometry]] = {}  # by outline
    placed: set[int] = set()
    shapely.prepare(rings)
    for number in np.argsort(-area, kind="stable").tolist():
        ring = rings[number]
        shares = {n: _share(ring, rings[n]) for n in tree.query(ring).tolist() if n in placed}
        round_it = [n for n, share in shares.items() if share > _NESTED]
        parent = min(round_it, key=lambda n: area[n], default=None)
        if parent is not None and np.isclose(area[parent], area[number], rtol=1e-6, atol=0):
            continue  # the same ring, written twice
        placed.add(number)
        if parent is not None and parent in holes:
            holes[parent].append(ring)
            continue
        holes[number] = []
        if any(1 - _NESTED < share <= _NESTED for share in shares.values()):
            notes.append("two rings cross, so neither is a hole in the other. They were joined.")
    return shapely.union_all([rings[n].difference(shapely.union_all(x)) for n, x in holes.items()])


def _share(ring: shapely.Geometry, other: shapely.Geometry) -> float:
    if not other.intersects(ring):
        return 0.0
    return 1.0 if other.covers(ring) else other.intersection(ring).area / ring.area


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
