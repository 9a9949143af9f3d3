"""From rings of longitudes and latitudes to areas, whatever their start, winding or rounding."""

from collections.abc import Sequence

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
