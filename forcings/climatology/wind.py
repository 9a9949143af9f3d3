"""The flows that the wind drives: Ekman transport, and the drift of ice over the water."""

import numpy as np

from krillpodym_jax.core.grid import Grid
from krillpodym_jax.forcing.faces import PotentialFlow
from krillpodym_jax.forcing.streamfunction import at_centres, at_corners, face_lengths
from krillpodym_jax.ocean_files.fields.reading import WIND_DRIFT

from .maps import Map

EARTH_SPIN = 7.292e-5  # s⁻¹
WATER_DENSITY, AIR_DENSITY = 1027.0, 1.25  # kg m⁻³
DRAG = 1.3e-3
GUSTS = 7.0  # m s⁻¹: the storms that a monthly mean wind hides, which add to its stress
# With no eddies and no stress in the ice, what blows ashore would heap up in single cells.
COAST_REACH = 400e3  # m


def wind_driven(wind: Map, grid: Grid, stored: Grid) -> dict[str, np.ndarray]:
    """Monthly `ekman_*` in m² s⁻¹ and `drift_*` in m s⁻¹, split on `grid` and put on `stored`."""
    east, north = wind.centres(grid)
    vector = east + 1j * north
    stress = (AIR_DENSITY * DRAG * np.hypot(abs(vector), GUSTS) * vector).mean(axis=0)
    coriolis = 2 * EARTH_SPIN * np.sin(np.radians(grid.latitude))[:, None]
    flows = {
        "ekman": -1j * stress / (WATER_DENSITY * coriolis),
        "drift": WIND_DRIFT * vector.mean(axis=0),
    }
    split = Splitter(grid)
    fields = {}
    for name, flow in flows.items():
        psi, divergent = zip(*(split(month.real, month.imag) for month in flow), strict=True)
        fields[f"{name}_streamfunction"] = np.stack([at_corners(stored, month) for month in psi])
        smooth = Map.on(grid, grid.to_map(np.stack(divergent, axis=1))).averaged(stored).filled()
        fields[f"{name}_u"], fields[f"{name}_v"] = smooth.values
    return fields


class Splitter:
    """Turns a flow along the coast, and splits it into a streamfunction and a divergent part.

    The flow keeps its own divergence. What it would carry into or out of land is spread over
    `COAST_REACH` by a potential flow, which also takes it round capes and islands.
    """

    def __init__(self, grid: Grid) -> None:
        everywhere = np.ones(grid.n_cells, bool)
        self._grid = grid
        self._fading = PotentialFlow(grid, everywhere, COAST_REACH)
        self._lasting = PotentialFlow(grid, everywhere, reach=1e10)  # infinite would be singular

    def __call__(self, u: np.ndarray, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From two maps to ψ at the corners and the divergent part at the sea cells' centres."""
        grid, fading, lasting = self._grid, self._fading, self._lasting
        height, width = face_lengths(grid)
        edges = np.pad(v, ((1, 1), (0, 0)), mode="edge")
        east, north = (u + np.roll(u, -1, axis=1)) / 2, (edges[1:] + edges[:-1]) / 2
        own_outflow = (east - np.roll(east, 1, axis=1)) * height + np.diff(north * width, axis=0)
        faces = grid.to_cells(np.stack([east, north[1:]])) * fading.open
        faces += fading.with_outflow(grid.to_cells(own_outflow) - fading.outflow(faces))

        divergent = lasting.with_outflow(lasting.outflow(faces))
        north_east = -height * np.cumsum(grid.to_map(faces - divergent, fill=0.0)[0], axis=0)
        psi = np.roll(np.pad(north_east, ((1, 0), (0, 0))), 1, axis=1)
        return psi, at_centres(grid, divergent)
