"""Regions from a table: of each one's corners, as CCAMLR lists its units, or of discs."""

from pathlib import Path

import numpy as np
import shapely

from krillpodym_jax._errors import InputError, blaming
from krillpodym_jax.core.grid import EARTH_RADIUS
from krillpodym_jax.regions.names import name_key
from krillpodym_jax.regions.rings import inside, nested, unwrapped
from krillpodym_jax.tables import meanings
from krillpodym_jax.tables.reader import LATITUDE, LONGITUDE, Column, Table, read_table

MOST_RADIUS = 3_000.0  # km
MOST_DISCS = 20_000
_SIDES = 120  # of a disc, which then lacks 0.05% of its area
_NAMES = ("name", "stratum", "management unit", "unit", "region", "polygon", "label")
_COLUMNS = {
    "name": Column((*_NAMES, "site name", "site", "colony", "id"), required=False),
    "latitude": LATITUDE,
    "longitude": LONGITUDE,
    "radius": Column(("radius", "range"), ("km", "kilometres", "kilometers"), required=False),
}


def disc(latitude: float, longitude: float, radius: float) -> shapely.Geometry:
    """All that lies within `radius` km of a position, along great circles."""
    y, arc = np.radians(latitude), 1000 * radius / EARTH_RADIUS
    bearing = 2 * np.pi * (np.arange(_SIDES + 1) % _SIDES) / _SIDES
    sine = np.sin(y) * np.cos(arc) + np.cos(y) * np.sin(arc) * np.cos(bearing)
    ahead = np.cos(y) * np.cos(arc) - np.sin(y) * np.sin(arc) * np.cos(bearing)
    east = np.unwrap(np.arctan2(np.sin(arc) * np.sin(bearing), ahead))
    edge = longitude + np.degrees(east), np.degrees(np.arcsin(sine.clip(-1, 1)))
    return inside(np.column_stack(edge))


def read_corners(path: Path, field: str | None) -> tuple[dict[str, shapely.Geometry], list[str]]:
    """The shapes by the column `field`, or by the usual one; and notes on what was left unused."""
    table = read_table(path, _COLUMNS | ({"name": Column([field])} if field else {}))
    meanings.check_positions(table)
    for heading in table.unused() if "radius" not in table.places else ():
        if meanings.words(heading) & {"radius", "buffer"}:
            raise meanings.unused_error(table, heading, "a radius", "Give it in km as 'radius'")
    points = np.column_stack([table.longitudes("longitude"), table.latitudes("latitude")])
    spelt, notes = dict[str, str](), list(table.notes)
    names = np.array([spelt.setdefault(name_key(x) or x, x) for x in table.text("name")], object)
    if "name" in table.places and "" in names:
        raise table.error(list(names).index(""), "name", "names no region. Name every row.")
    if "radius" in table.places:
        if len(table) > MOST_DISCS:
            raise InputError(f"{path} has over {MOST_DISCS:,} points. Keep those that you need.")
        radii = table.numbers("radius", 0.001, MOST_RADIUS)
        parts = np.array([disc(y, x, km) for (x, y), km in zip(points, radii, strict=True)])
        names = np.array([name or f"region {n}" for n, name in enumerate(names, 1)])
        shapes = {str(x): shapely.union_all(parts[names == x]) for x in dict.fromkeys(names)}
    else:
        shapes = {
            name or path.stem: _outlined(table.where(names == name), points[names == name], notes)
            for name in dict.fromkeys(names)
        }
    return shapes, notes + ([f"{path.name}: {table.account()}"] if table.unused() else [])


def _outlined(rows: Table, corners: np.ndarray, notes: list[str]) -> shapely.Geometry:
    """The area in one region's corners. A return to a ring's first corner ends that ring."""
    insides, first = [], 0
    while first < len(corners):
        returns = np.flatnonzero((corners[first + 2 :] == corners[first]).all(axis=1))
        end = first + 3 + returns[0] if returns.size else len(corners)
        where, doubts = f"{rows.source}, from line {rows.lines[first]}", list[str]()
        with blaming(where):
            ring = unwrapped(np.vstack([corners[first:end], corners[first]]), doubts)
            insides.append(inside(ring))
            if not insides[-1].area:
                raise InputError(
                    "the corners enclose no area. Give each region three or more, or give points "
                    "a column 'radius', in km."
                )
            if not shapely.LineString(ring).is_simple:
                raise InputError(
                    "the outline crosses itself. List each region's corners in order round it, "
                    "with its name in a column 'name'."
                )
        notes += [f"In {where}, {doubt}" for doubt in doubts[:1]]
        first = end
    return nested(insides, notes)
