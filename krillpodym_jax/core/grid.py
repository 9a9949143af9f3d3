"""A regular latitude-longitude grid, and the list of its sea cells that the model steps."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from krillpodym_jax._errors import InputError

EARTH_RADIUS = 6_371_000.0  # m
SOUTH, NORTH = -80.0, -40.0
FINEST_RESOLUTION, COARSEST_RESOLUTION = 1 / 24, 20.0  # degrees


@dataclass(frozen=True, eq=False)
class Grid:
    """Cells of equal angular size, counted from the south-west corner.

    It is periodic if it spans 360° of longitude. All other edges are closed, like coasts.
    Sea cells are numbered row by row; `to_cells` and `to_map` convert to and from that list.
    """

    sea: Bool[np.ndarray, "lat lon"]
    south: float = SOUTH
    north: float = NORTH
    west: float = -180.0
    east: float = 180.0

    @classmethod
    def circumpolar(cls, resolution: float = 0.25) -> "Grid":
        """80°S to 40°S, all sea, at the spacing nearest `resolution` that fits whole cells."""
        if not FINEST_RESOLUTION * 0.99 <= resolution <= COARSEST_RESOLUTION:
            raise InputError(
                f"A resolution of {resolution:g}° is out of range. "
                f"Choose from 1/24° (0.0417) to {COARSEST_RESOLUTION:g}°."
            )
        return cls(np.ones((round((NORTH - SOUTH) / resolution), round(360 / resolution)), bool))

    @classmethod
    def from_centres(
        cls,
        latitude: Float[np.ndarray, " lat"],
        longitude: Float[np.ndarray, " lon"],
        sea: Bool[np.ndarray, "lat lon"],
    ) -> "Grid":
        """The grid with these evenly spaced, ascending cell centres (two or more each way)."""
        edges = []
        for centres in (latitude, longitude):
            first, last = float(centres[0]), float(centres[-1])
            half = (last - first) / (len(centres) - 1) / 2
            # Rounding undoes the error of coordinates stored in single precision.
            edges += [round(first - half, 4), round(last + half, 4)]
        return cls(sea, *edges)

    @property
    def shape(self) -> tuple[int, int]:
        return self.sea.shape[0], self.sea.shape[1]

    @property
    def dlat(self) -> float:
        return (self.north - self.south) / self.shape[0]

    @property
    def dlon(self) -> float:
        return (self.east - self.west) / self.shape[1]

    @property
    def periodic(self) -> bool:
        return bool(abs(self.east - self.west - 360) < 0.01 * self.dlon)

    @property
    def latitude_edges(self) -> Float[np.ndarray, " edge"]:
        return np.linspace(self.south, self.north, self.shape[0] + 1)

    @property
    def longitude_edges(self) -> Float[np.ndarray, " edge"]:
        return np.linspace(self.west, self.east, self.shape[1] + 1)

    @property
    def latitude(self) -> Float[np.ndarray, " lat"]:
        return self.latitude_edges[:-1] + self.dlat / 2

    @property
    def longitude(self) -> Float[np.ndarray, " lon"]:
        return self.longitude_edges[:-1] + self.dlon / 2

    @cached_property
    def _flat(self) -> Int[np.ndarray, " cell"]:
        return np.flatnonzero(self.sea)

    @property
    def n_cells(self) -> int:
        return len(self._flat)

    @cached_property
    def rows(self) -> Int[np.ndarray, " cell"]:
        return self._flat // self.shape[1]

    @cached_property
    def columns(self) -> Int[np.ndarray, " cell"]:
        return self._flat % self.shape[1]

    @property
    def cell_latitude(self) -> Float[np.ndarray, " cell"]:
        return self.latitude[self.rows]

    @property
    def cell_longitude(self) -> Float[np.ndarray, " cell"]:
        return self.longitude[self.columns]

    @cached_property
    def cell_index(self) -> Int[np.ndarray, "lat lon"]:
        """Each cell's place in the list of sea cells, and -1 on land."""
        return self.to_map(np.arange(self.n_cells, dtype=np.int32), fill=-1)

    @property
    def row_area(self) -> Float[np.ndarray, " lat"]:
        """The area of one cell of each row, in m²."""
        bands = np.diff(np.sin(np.radians(self.latitude_edges)))
        return EARTH_RADIUS**2 * np.radians(self.dlon) * bands

    @cached_property
    def area(self) -> Float[np.ndarray, " cell"]:
        """The area of each sea cell, in m²."""
        return self.row_area[self.rows]

    def neighbour(self, east: int, north: int) -> Int[np.ndarray, " cell"]:
        """The sea cell at an offset from each sea cell, and -1 for land or beyond an edge."""
        n_rows, n_columns = self.shape
        rows, columns = self.rows + north, self.columns + east
        inside = (rows >= 0) & (rows < n_rows)
        if not self.periodic:
            inside &= (columns >= 0) & (columns < n_columns)
        return np.where(inside, self.cell_index[rows % n_rows, columns % n_columns], -1)

    def block(self, rows: range, columns: range) -> "Grid":
        """The grid of these rows and columns, which may go on past its edges."""
        south, north = (self.south + row * self.dlat for row in (rows.start, rows.stop))
        west, east = (self.west + column * self.dlon for column in (columns.start, columns.stop))
        edges = (round(edge, 9) for edge in (south, north, west, east))
        return Grid(self.crop(self.sea, rows, columns), *edges)

    def crop(
        self, field: Shaped[np.ndarray, "lat lon"], rows: range, columns: range
    ) -> Shaped[np.ndarray, "row column"]:
        """A map on a `block`. Past a closed edge, the outermost cells repeat."""
        band = field.take(rows, axis=0, mode="clip")
        return band.take(columns, axis=1, mode="wrap" if self.periodic else "clip")

    def to_cells(
        self, field: Shaped[np.ndarray, "*batch lat lon"]
    ) -> Shaped[np.ndarray, "*batch cell"]:
        return field.reshape(*field.shape[:-2], -1).take(self._flat, axis=-1)

    def to_map(
        self, values: Shaped[np.ndarray, "*batch cell"], fill: float | int = np.nan
    ) -> Shaped[np.ndarray, "*batch lat lon"]:
        field = np.full((*values.shape[:-1], *self.shape), fill, values.dtype)
        for place in np.ndindex(values.shape[:-1]):  # a mask alone is several times faster
            field[place][self.sea] = values[place]
        return field
