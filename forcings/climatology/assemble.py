"""From the sources to the arrays of the bundled file, and the file itself."""

from pathlib import Path

import netCDF4
import numpy as np

from krillpodym_jax.core.grid import Grid
from krillpodym_jax.forcing.bundled import EPIPELAGIC
from krillpodym_jax.forcing.coast import with_coast
from krillpodym_jax.forcing.production import vgpm
from krillpodym_jax.forcing.streamfunction import at_corners, face_velocities
from krillpodym_jax.results.writing import whole_file

from . import chlorophyll, currents, iron, water, wind
from .chlorophyll import Coefficients, Setting
from .maps import Map
from .sources import Sources

_MONTHLY = ("month", "latitude", "longitude")
_MONTHLY_CORNERS = ("month", "corner_latitude", "corner_longitude")
_FINE = ("fine_latitude", "fine_longitude")
_FINE_CORNERS = ("fine_corner_latitude", "fine_corner_longitude")
# Each variable's axes, its unit, and the step to which it is rounded, which sets the file's size.
_LAYOUT = {
    "sea": (("mask_latitude", "mask_longitude"), "1", 1),
    "depth": (_FINE, "m", 5),
    "streamfunction": (_FINE_CORNERS, "m2 s-1", 1),
    "streamfunction_deep": (_FINE_CORNERS, "m2 s-1", 1),
    "temperature": (_MONTHLY, "degC", 0.01),
    "temperature_deep": (_MONTHLY, "degC", 0.01),
    "ice_fraction": (_MONTHLY, "1", 0.001),
    "chlorophyll": (_MONTHLY, "mg m-3", 0.001),
    "primary_production": (_MONTHLY, "mg m-2 day-1", 0.5),
    "ekman_streamfunction": (_MONTHLY_CORNERS, "m3 s-1", 200),
    "drift_streamfunction": (_MONTHLY_CORNERS, "m2 s-1", 10),
    "ekman_u": (_MONTHLY, "m2 s-1", 0.002),
    "ekman_v": (_MONTHLY, "m2 s-1", 0.002),
    "drift_u": (_MONTHLY, "m s-1", 1e-4),
    "drift_v": (_MONTHLY, "m s-1", 1e-4),
}


def physics(sources: Sources) -> tuple[Grid, dict[str, np.ndarray]]:
    """The 1° grid, and all that does not depend on chlorophyll, the iron's plumes included."""
    sea = sources.sea()
    fine, grid = (with_coast(Grid.circumpolar(resolution), sea) for resolution in (0.25, 1.0))
    depth = water.depth(sources, fine)
    psi = currents.streamfunctions(sources, fine, depth)
    blown = wind.wind_driven(sources.wind(), fine, grid)
    ekman_psi = at_corners(fine, blown["ekman_streamfunction"].mean(axis=0))
    ekman = Map.on(grid, np.stack([blown["ekman_u"], blown["ekman_v"]]).mean(axis=1)).centres(fine)
    flow = (
        face_velocities(fine, psi[0] + ekman_psi / EPIPELAGIC) + fine.to_cells(ekman) / EPIPELAGIC
    )
    supply = fine.to_cells(iron.supply(depth))
    plumes = iron.plumes(fine, flow, supply * iron.shelves(fine))

    def coarse(values: np.ndarray) -> np.ndarray:
        return Map.on(fine, fine.to_map(values)).averaged(grid).filled().values

    return grid, {
        "sea": sea,
        "depth": depth,
        "streamfunction": psi[0] - psi[0, 0, 0],
        "streamfunction_deep": psi[1] - psi[1, 0, 0],
        **water.temperatures(sources, grid),
        "ice_fraction": water.ice_fraction(sources, grid),
        **blown,
        "shelf": coarse(supply),
        "plumes": coarse(plumes),
    }


def biology(grid: Grid, fields: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    ice = fields["ice_fraction"]
    pigment = chlorophyll.proxy(Setting.of(grid, fields), Coefficients.stored())
    production = vgpm(pigment, fields["temperature"], *chlorophyll.monthly_sunlight(grid))
    return {"chlorophyll": pigment, "primary_production": production * (1 - ice)}


def write(path: Path, fields: dict[str, np.ndarray]) -> None:
    coarse, fine, mask = (Grid.circumpolar(resolution) for resolution in (1, 1 / 4, 1 / 12))
    axes = {
        "month": np.arange(1, 13),
        "latitude": coarse.latitude,
        "longitude": coarse.longitude,
        "fine_latitude": fine.latitude,
        "fine_longitude": fine.longitude,
        "corner_latitude": coarse.latitude_edges,
        "corner_longitude": coarse.longitude_edges[:-1],
        "fine_corner_latitude": fine.latitude_edges,
        "fine_corner_longitude": fine.longitude_edges[:-1],
        "mask_latitude": mask.latitude,
        "mask_longitude": mask.longitude,
    }
    with whole_file(path) as scratch, netCDF4.Dataset(scratch, "w") as file:
        file.format_version = 1
        file.title = "Monthly Southern Ocean climatology of krillpodym-jax"
        file.comment = "Sources, credit and terms are in origin.toml, beside this file."
        for name, values in axes.items():
            file.createDimension(name, len(values))
            file.createVariable(name, "f8", (name,), zlib=True)[:] = values
        for name, (dimensions, unit, step) in _LAYOUT.items():
            kind = {"sea": "i1"}.get(name, "i4")
            variable = file.createVariable(name, kind, dimensions, zlib=True, complevel=9)
            variable.units = unit
            if step != 1:
                variable.scale_factor = step
            variable.set_auto_scale(False)
            variable[:] = np.rint(fields[name] / step).astype(kind)
