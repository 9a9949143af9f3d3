"""Named regions on a grid: CCAMLR's subareas and divisions, or a user's own polygons."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cache

import numpy as np
import shapely
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy import sparse

from krillpodym_jax._errors import InputError
from krillpodym_jax._files import PathLike
from krillpodym_jax.core.grid import Grid
from krillpodym_jax.regions.names import meant
from krillpodym_jax.regions.polygons import coverage, read_polygon_file
from krillpodym_jax.regions.rings import enclosed

MAX_REGIONS = 2_000
OUTSIDE = "Outside the regions"  # the name of the sea that no region covers
WHOLE_GRID = "Whole grid"

Outline = list[tuple[float, float]]


def _box(west: float, east: float, south: float, north: float) -> Outline:
    return [(west, south), (east, south), (east, north), (west, north)]


# Where CCAMLR's boundary is a coast, these lines run inland, so that any land mask fits them.
_PENINSULA: Outline = [(-62.2, -65), (-65, -66.7), (-66.1, -67.6), (-66, -69), (-64, -73.5)]
_ELLSWORTH_LAND: Outline = [(-70, -74.8), (-90, -76), (-90, -90)]
_KERGUELEN_HEARD: Outline = [
    (60, -(53 + 14 / 60)),
    (67 + 3 / 60, -(53 + 14 / 60)),
    (76 + 42 / 60, -(49 + 24 / 60)),
    (80, -(49 + 24 / 60)),
]
_BANZARE = 73 + 10 / 60  # the meridian between Divisions 58.4.3a and 58.4.3b

_OUTLINES: dict[str, Outline] = {
    "48.1": [(-70, -74.8), (-70, -60), (-50, -60), (-50, -65), *_PENINSULA],
    "48.2": _box(-50, -30, -64, -57),
    "48.3": _box(-50, -30, -57, -50),
    "48.4": _box(-30, -20, -64, -50),
    "48.5": [(-20, -90), (-20, -64), (-50, -64), (-50, -65), *_PENINSULA, *_ELLSWORTH_LAND],
    "48.6": _box(-20, 30, -90, -50),
    "58.4.1": [(80, -90), (150, -90), (150, -55), (86, -55), (86, -64), (80, -64)],
    "58.4.2": [(30, -90), (80, -90), (80, -64), (_BANZARE, -64), (_BANZARE, -62), (30, -62)],
    "58.4.3a": _box(60, _BANZARE, -62, -56),
    "58.4.3b": [(_BANZARE, -64), (86, -64), (86, -55), (80, -55), (80, -56), (_BANZARE, -56)],
    "58.4.4a": _box(30, 43, -62, -50),
    "58.4.4b": _box(43, 60, -62, -50),
    "58.5.1": [(80, -45), (60, -45), *_KERGUELEN_HEARD],
    "58.5.2": [(80, -56), (60, -56), *_KERGUELEN_HEARD],
    "58.6": _box(44, 60, -50, -45),
    "58.7": _box(30, 44, -50, -45),
    "88.1": _box(150, 190, -90, -60),
    "88.2": _box(-170, -105, -90, -60),
    "88.3": [(-105, -90), (-105, -60), (-70, -60), *_ELLSWORTH_LAND],
}
CCAMLR_NAMES = tuple(_OUTLINES)


@dataclass(frozen=True, eq=False)
class Regions:
    """Regions on one grid.

    Attributes:
        shapes: Each region's area in longitude and latitude, by name.
        weights: The share of each sea cell that lies in each region, as (region, cell).
    """

    shapes: Mapping[str, shapely.Geometry]
    weights: sparse.csr_array

    @classmethod
    def on_grid(cls, shapes: Mapping[str, shapely.Geometry], grid: Grid) -> "Regions":
        rows = [
            sparse.csr_array(
                grid.to_cells(coverage(s, grid))[None] if s.area else (1, grid.n_cells)
            )
            for s in shapes.values()
        ]
        return cls(shapes, sparse.vstack(rows, format="csr"))

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.shapes)

    def share(self, *names: str) -> Float[np.ndarray, " cell"]:
        """The share of each sea cell in any of these regions, spelt as `match_regions` allows."""
        chosen = {part for name in names for part in match_regions(name, self.names)}
        return np.minimum(
            np.array([name in chosen for name in self.names], float) @ self.weights, 1
        )

    def at(self, latitude: ArrayLike, longitude: ArrayLike) -> np.ndarray:
        """The name of the region at each position, and "" outside them all."""
        return region_at(latitude, longitude, self.shapes)


@cache
def ccamlr_shapes() -> Mapping[str, shapely.Geometry]:
    """The 19 subareas and divisions. They reach inland; a grid's mask gives them their coasts."""
    return {name: enclosed(outline) for name, outline in _OUTLINES.items()}


def ccamlr_regions(grid: Grid) -> Regions:
    """CCAMLR's 19 subareas and divisions on a grid. Those beyond a regional grid are empty."""
    return Regions.on_grid(ccamlr_shapes(), grid)


def read_regions(geojson: PathLike, grid: Grid, name_property: str | None = None) -> Regions:
    """The polygons of a GeoJSON file or a shapefile (.shp or .zip), in any projection, on a grid.

    They are named by the field `name_property`, or else by `name` or CCAMLR's label.
    """
    return regions_of_file(geojson, read_polygon_file(geojson, name_property).shapes, grid)


def regions_of_file(file: PathLike, shapes: Mapping[str, shapely.Geometry], grid: Grid) -> Regions:
    if len(shapes) > MAX_REGIONS:
        raise InputError(
            f"{file} has {len(shapes):,} regions, and the limit is {MAX_REGIONS:,}. "
            "Give features that belong together the same name."
        )
    regions = Regions.on_grid(shapes, grid)
    if regions.weights.nnz == 0:
        raise InputError(
            f"No polygon in {file} covers any of the model's sea. Check that its points are "
            "[longitude, latitude], in that order, with south negative."
        )
    return regions


def region_at(
    latitude: ArrayLike, longitude: ArrayLike, shapes: Mapping[str, shapely.Geometry] | None = None
) -> np.ndarray:
    """The name of the first region (CCAMLR's by default) at each position, and "" outside them.

    A position on a boundary belongs to the region north or east of it, as it does among cells.
    """
    y, x = np.broadcast_arrays(np.add(latitude, 1e-9), np.add(longitude, 180 + 1e-9) % 360 - 180)
    found = np.full(y.shape, "", object)
    for name, shape in reversed(list((shapes or ccamlr_shapes()).items())):
        shapely.prepare(shape)
        found[shapely.contains_xy(shape, x, y)] = name
    return found


def match_regions(name: str | float, names: Iterable[str] = CCAMLR_NAMES) -> tuple[str, ...]:
    """The regions that a name means: "481" or "Subarea 48.1" is one, and "48" all its parts."""
    return tuple(meant(str(name).strip(), dict.fromkeys(names), CCAMLR_NAMES))
