"""What the maps of corrections may be: smooth random fields, less what surveys have ruled out."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache, cached_property

import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.spatial import KDTree

from krillpodym_jax._netcdf import netcdf_file
from krillpodym_jax.biology.corrections import BROAD, LARGEST, SHELF, corrections
from krillpodym_jax.biology.parameters import Parameters
from krillpodym_jax.calibration.kriging import Places, matern
from krillpodym_jax.core.arrays import Axes
from krillpodym_jax.core.grid import EARTH_RADIUS, Grid
from krillpodym_jax.fit.free import Matrix, Vector
from krillpodym_jax.forcing.bundled import CLIMATOLOGY
from krillpodym_jax.forcing.regrid import unit_vectors

MAPS = tuple(corrections.specs)  # spawning and mortality at the broad scale, and then the shelf's
SHELF_MAPS = MAPS[2:]
Maps = dict[str, Float[np.ndarray, "latitude longitude"]]
Rows = Float[np.ndarray, "row control"]

_SHELF_DEPTH = 1000.0  # m
_NEAR, _FAR = 50.0, 110.0  # km from a shelf, between which its corrections fade out
_NUGGET = 1e-6  # keeps a correlation matrix positive definite
_DECIMALS = 2  # of a stored map, so to 0.5% of a rate


def corrected(start: Parameters, changes: Maps, *, rounded: bool = False) -> Parameters:
    """A set with these changes added to its maps."""
    maps = {n: np.clip(getattr(start, n) + x, -LARGEST, LARGEST) for n, x in changes.items()}
    return start.replace({n: x.round(_DECIMALS) + 0 for n, x in maps.items()} if rounded else maps)


def places_of(knots: Axes) -> Places:
    return np.reshape(np.meshgrid(*knots.values(), indexing="ij"), (2, -1))


@cache
def nearness_to_shelves() -> Float[np.ndarray, " knot"]:
    """From 0 to 1. It is from the bundled depths, so that it is the same on every grid."""
    with netcdf_file(CLIMATOLOGY) as file:
        latitude, longitude, depth, sea = (
            np.asarray(file[name][:])
            for name in ("fine_latitude", "fine_longitude", "depth", "sea")
        )
    finer = len(sea) // len(depth)
    row, column = np.nonzero(sea[finer // 2 :: finer, finer // 2 :: finer] * (depth < _SHELF_DEPTH))
    tree = KDTree(unit_vectors(latitude[row], longitude[column]))
    knots = places_of(SHELF)
    distance = tree.query(unit_vectors(*knots))[0] * EARTH_RADIUS / 1000
    # The edge's value holds for all the sea north of it.
    return np.round(np.interp(distance, [_NEAR, _FAR], [1, 0]), 2) * (knots[0] < knots[0].max())


def interpolation(knots: Axes, grid: Grid) -> sparse.csr_array:
    """From a map's knots to the sea cells, as a process sees it."""
    rows = [np.interp(grid.latitude, knots["latitude"], x) for x in np.eye(len(knots["latitude"]))]
    columns = [
        np.interp(grid.longitude, knots["longitude"], x, period=360)
        for x in np.eye(len(knots["longitude"]))
    ]
    whole = sparse.kron(*(sparse.csr_array(np.transpose(x)) for x in (rows, columns)), format="csr")
    return whole[np.flatnonzero(grid.sea)]


def correlations(ranges: Vector, nearness: Vector) -> tuple[Matrix, Matrix]:
    """Among the broad knots, and among the fine ones near a shelf, faded by that nearness."""
    broad, shelf = places_of(BROAD), places_of(SHELF)[:, nearness > 0]
    fade = np.outer(*[nearness[nearness > 0]] * 2)
    east, north, near = ranges
    return matern(broad, broad, east, north), fade * matern(shelf, shelf, near, near)


@dataclass(frozen=True, eq=False)
class Prior:
    """Changes to the maps, as a linear function of controls that are each a standard normal.

    Attributes:
        sizes: The SD of each of `MAPS`, and then that of one factor on all spawning.
        ranges: In km: the broad scale's east–west and north–south, and the shelves'.
        nearness: Of each fine knot to a shelf. Only those that are near have controls.
        constraints: What earlier surveys fixed. Each row times the fields' own controls was
            observed with an error of 1, so the precision is I + AᵀA.
    """

    sizes: Float[np.ndarray, " 5"]
    ranges: Float[np.ndarray, " 3"]
    nearness: Float[np.ndarray, " knot"] = field(default_factory=nearness_to_shelves)
    constraints: Rows | None = None

    @cached_property
    def _roots(self) -> list[Matrix]:
        pair = correlations(self.ranges, self.nearness)
        broad, shelf = (np.linalg.cholesky(x + _NUGGET * np.diag(np.diag(x))) for x in pair)
        return [broad, broad, shelf, shelf]

    @property
    def count(self) -> int:
        """Of the controls."""
        return 2 * (places_of(BROAD).shape[1] + np.count_nonzero(self.nearness)) + 1

    def maps(self, controls: Vector) -> Maps:
        *parts, level = np.split(self.narrowed(controls), np.cumsum(list(map(len, self._roots))))
        maps = {}
        for name, size, root, part in zip(MAPS, self.sizes, self._roots, parts, strict=False):
            maps[name] = np.zeros(corrections.specs[name].shape)
            maps[name].flat[self.knots_of(name)] = size * (root @ part)
        maps[MAPS[0]] += self.sizes[-1] * level
        return maps

    def pulled_back(self, by_map: Mapping[str, np.ndarray]) -> Vector:
        """A gradient by the maps as one by the fields' own controls, before any is `narrowed`."""
        parts = [
            size * (np.ravel(by_map[name])[self.knots_of(name)] @ root)
            for name, size, root in zip(MAPS, self.sizes, self._roots, strict=False)
        ]
        return np.hstack([*parts, self.sizes[-1] * np.sum(by_map[MAPS[0]], dtype=float)])

    def narrowed(self, x: Float[np.ndarray, "*rows control"]) -> Float[np.ndarray, "*rows control"]:
        """Times (I + AᵀA) to the power −½, which is symmetric."""
        if self.constraints is None:
            return x
        strengths, directions = self._principal
        return x - x @ directions.T * (1 - 1 / np.hypot(1, strengths)) @ directions

    @cached_property
    def _principal(self) -> tuple[Vector, Rows]:
        assert self.constraints is not None
        return principal_axes(self.constraints)

    def knots_of(self, name: str) -> np.ndarray | slice:
        """Those of a map that have controls, in the order of `ravel`."""
        return np.flatnonzero(self.nearness) if name in SHELF_MAPS else slice(None)


def principal_axes(rows: Rows) -> tuple[Vector, Rows]:
    """The singular values that are not nil, largest first, and their directions."""
    squares, axes = np.linalg.eigh(rows @ rows.T)
    kept = np.flatnonzero(squares > 1e-6)[::-1]
    strengths = np.sqrt(squares[kept])
    return strengths, axes[:, kept].T @ rows / strengths[:, None]
