"""Shapes in longitude and latitude: read from a file, and measured against a grid's cells."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
from jaxtyping import Float

from krillpodym_jax._errors import InputError, blaming, unknown_name
from krillpodym_jax._files import PathLike
from krillpodym_jax.core.grid import Grid
from krillpodym_jax.regions.corners import read_corners
from krillpodym_jax.regions.formats import (
    OTHER_ENDINGS,
    RINGS,
    SHAPEFILE_ENDINGS,
    is_table,
    read_features,
)
from krillpodym_jax.regions.names import UnknownRegion
from krillpodym_jax.regions.rings import ToDegrees, inside, nested, to_degrees, with_holes
from krillpodym_jax.tables.columns import listed
from krillpodym_jax.tables.values import label

NAME_FIELDS = ("name", "gar_long_label", "gar_long_l", "label", "title", "region", "id")
_ENDINGS = "|".join(map(re.escape, ("json", *SHAPEFILE_ENDINGS, *OTHER_ENDINGS)))
_MOST_NOTES = 3  # of one file; more are only counted


class PolygonWarning(UserWarning):
    """How a polygon or a name was read, where it could have meant something else."""


class PolygonFile(NamedTuple):
    shapes: dict[str, shapely.Geometry]  # by name, within 180°W to 180°E
    notes: list[str]  # on what could have been read in another way
    naming: list[str]  # a note, if any polygon has a number for want of a name

    @contextmanager
    def naming_in_refusals(self) -> Iterator[None]:
        """A name may be unknown only because the file keeps it in another field."""
        try:
            yield
        except UnknownRegion as error:
            raise UnknownRegion(" ".join([str(error), *self.naming])) from None


NO_FILE = PolygonFile({}, [], [])


def told(note: str) -> str:
    """A note for a page, which is a warning too, so that no command can leave it unsaid."""
    warnings.warn(note, PolygonWarning, stacklevel=1)
    return note


def file_and_field(name: PathLike) -> tuple[Path, str | None] | None:
    """The parts of `units.shp` or `units.shp#FIELD`; None for what is no file of polygons."""
    found = re.fullmatch(rf"(?is)(.*(?:{_ENDINGS}))(?:#([^#/\\]+))?", str(name))
    return (Path(found[1]), found[2]) if found else None


def read_polygons(
    path: PathLike, name_property: str | None = None, *, notes: list[str] | None = None
) -> dict[str, shapely.Geometry]:
    """The shapes of `read_polygon_file`. Its notes are added to `notes`."""
    file = read_polygon_file(path, name_property)
    if notes is not None:
        notes += file.notes
    return file.shapes


def read_polygon_file(
    path: PathLike, field: str | None = None, name_fields: Sequence[str] = NAME_FIELDS
) -> PolygonFile:
    """The areas of GeoJSON, a shapefile or a table. Features of one name are joined.

    They are named by `field`, by the path's `#FIELD`, or by the first of `name_fields` they have.
    """
    path, in_path = file_and_field(path) or (Path(path), None)
    if is_table(path):
        shapes, notes = read_corners(path, field or in_path)
        return PolygonFile(shapes, list(map(told, notes)), [])
    features, system = read_features(path)
    with blaming(path):
        unproject = to_degrees(system)
    parts: dict[str, list[shapely.Geometry]] = {}
    notes, all_fields, unnamed = list[str](), dict[str, str](), 0
    for number, feature in enumerate(features, start=1):
        doubts: list[str] = []
        try:
            shape = _area(feature.get("geometry", feature), unproject, doubts)
            fields = _fields(feature)
            name = _name(fields, field or in_path, name_fields)
        except InputError as error:
            raise InputError(f"{path}, feature {number}: {error}") from None
        except (AttributeError, IndexError, KeyError, TypeError, ValueError):
            raise InputError(
                f"{path}, feature {number}: this is not a GeoJSON polygon, whose coordinates are "
                "a list of rings, each a list of [longitude, latitude] numbers."
            ) from None
        all_fields |= fields
        unnamed += not name
        name = name or f"region {number}"
        parts.setdefault(name, []).append(shape)
        notes += [f"In {name!r} of {path.name}, {doubt}" for doubt in doubts[:1]]
    if not parts:
        raise InputError(f"{path} has no features. Export the polygons again.")
    if len(notes) > _MOST_NOTES + 1:
        more = f"{len(notes) - _MOST_NOTES:,} more features of {path.name} have such notes."
        notes = [*notes[:_MOST_NOTES], more]
    numbered = (
        f"{path.name} gives no name to {unnamed:,} of its {len(features):,} features, so they are "
        f"numbered. To name them by another field, write {path.name}#FIELD. Their fields: "
        f"{listed(all_fields) or 'none'}."
    )
    shapes = {name: shapely.union_all(shapes) for name, shapes in parts.items()}
    return PolygonFile(shapes, list(map(told, notes)), [numbered] if unnamed else [])


def _fields(feature: dict[str, Any]) -> dict[str, str]:
    given = {} if feature.get("id") is None else {"id": feature["id"]}
    given |= feature.get("properties") or {}
    return {name: "" if value is None else label(str(value)) for name, value in given.items()}


def _name(fields: dict[str, str], chosen: str | None, name_fields: Sequence[str]) -> str:
    known = {name.lower(): value for name, value in fields.items()}
    if chosen is None:
        return next((known[name] for name in name_fields if known.get(name)), "")
    if chosen.lower() not in known:
        hint = str(unknown_name("property", chosen, known)).partition(" Choose from")[0]
        raise InputError(f"{hint} Choose one of its fields: {listed(fields) or 'it has none'}.")
    return known[chosen.lower()]


def _area(geometry: dict[str, Any], unproject: ToDegrees, notes: list[str]) -> shapely.Geometry:
    def insides(rings: Any) -> list[shapely.Geometry]:
        closed = (np.array([point[:2] for point in [*ring, ring[0]]], float) for ring in rings)
        return [inside(unproject(ring, notes)) for ring in closed]

    kind = geometry["type"]
    if kind == "GeometryCollection":
        return shapely.union_all([_area(part, unproject, notes) for part in geometry["geometries"]])
    if kind == RINGS:
        shape = nested(insides(geometry["coordinates"]), notes)
    elif kind in ("Polygon", "MultiPolygon"):
        polygons = [geometry["coordinates"]] if kind == "Polygon" else geometry["coordinates"]
        shape = shapely.union_all([with_holes(insides(rings), notes) for rings in polygons])
    else:
        raise InputError(f"a {kind} has no area. Keep only those of type Polygon or MultiPolygon.")
    if shape.area == 0:
        raise InputError("the polygon encloses no area. Give it three or more corners.")
    return shape


def extent(grid: Grid) -> shapely.Geometry:
    """All that a grid covers, on whichever turn of the globe a shape has its longitudes."""
    turns = np.array([-360, 0, 360])
    return shapely.union_all(
        shapely.box(grid.west + turns, grid.south, grid.east + turns, grid.north)
    )


def coverage(shape: shapely.Geometry, grid: Grid) -> Float[np.ndarray, "lat lon"]:
    """The share of each cell's area that lies inside a shape.

    By Green's theorem: each piece of boundary adds or takes away the strip to the south of it.
    """
    if not shape.area:
        return np.zeros(grid.shape)
    n_rows, n_columns = grid.shape
    sines = np.sin(np.radians(grid.latitude_edges))
    own, south_of = np.zeros((2, n_rows + 1, n_columns))
    x, y, sign = _boundary(shape, grid)
    column, middle = np.floor((x[1:] + x[:-1]) / 2).astype(int), (y[1:] + y[:-1]) / 2
    keep = (column >= 0) & (column < n_columns) & (middle > 0) & (sign[:-1] != 0)
    column, middle, width = column[keep], middle[keep], (sign[:-1] * np.diff(x))[keep]
    row = np.minimum(middle.astype(int), n_rows)
    height = np.sin(np.radians(grid.south + middle * grid.dlat)) - sines[row]
    np.add.at(own, (row, column), width * height)
    np.add.at(south_of, (row, column), width)
    share = own[:-1] / np.diff(sines)[:, None] + np.cumsum(south_of[:0:-1], axis=0)[::-1]
    return np.where(share > 1e-9, np.minimum(share, 1), 0)


def _boundary(shape: shapely.Geometry, grid: Grid) -> Float[np.ndarray, "3 point"]:
    """Every ring's x and y in cells, and the sign of each piece. It is 0 between rings."""
    rings, polygon = shapely.get_rings(shapely.get_parts(shape), return_index=True)
    signs = np.where(shapely.is_ccw(rings) == (np.diff(polygon, prepend=-1) == 0), 1, -1)
    points = np.split(shapely.get_coordinates(rings), np.cumsum(shapely.get_num_points(rings))[:-1])
    paths, (west, _, east, _) = [np.zeros((3, 1))], shapely.bounds(rings).T
    shifts = np.array([-360, 0, 360])
    reached = (east[:, None] + shifts > grid.west) & (west[:, None] + shifts < grid.east)
    for ring, turn in np.argwhere(reached).tolist():
        path = (points[ring] + (shifts[turn], 0) - (grid.west, grid.south)) / (grid.dlon, grid.dlat)
        # A real coast has thousands of islets, and most lie within one cell.
        x, y = path.T if (path // 1 == path[0] // 1).all() else _split_at_cells(*path.T)
        paths.append(np.array([x, y, [signs[ring]] * (len(x) - 1) + [0]]))
    return np.hstack(paths)


def _split_at_cells(
    x: Float[np.ndarray, " point"], y: Float[np.ndarray, " point"]
) -> tuple[Float[np.ndarray, " split"], Float[np.ndarray, " split"]]:
    """A path with a point added wherever either coordinate passes a whole number."""
    corners = np.arange(len(x), dtype=float)
    places = [corners]
    for values in (x, y):
        first = np.floor(np.minimum(values[:-1], values[1:])) + 1
        counts = np.maximum(np.ceil(np.maximum(values[:-1], values[1:])) - first, 0).astype(int)
        edge = np.repeat(np.arange(len(counts)), counts)
        crossed = first[edge] + np.arange(len(edge)) - (np.cumsum(counts) - counts)[edge]
        places.append(edge + (crossed - values[edge]) / np.diff(values)[edge])
    along = np.sort(np.concatenate(places))
    return np.interp(along, corners, x), np.interp(along, corners, y)
