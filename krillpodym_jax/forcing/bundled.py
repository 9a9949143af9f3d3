"""The climatology that ships with the package, on a circumpolar grid of any resolution."""

import hashlib
from collections.abc import Collection
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
from jaxtyping import Bool, Float

from krillpodym_jax._errors import unknown_name
from krillpodym_jax._files import read_toml
from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.core.grid import EARTH_RADIUS, Grid
from krillpodym_jax.forcing.coast import openness, with_coast
from krillpodym_jax.forcing.regrid import AxesRegridder
from krillpodym_jax.forcing.source import Fields, Forcing
from krillpodym_jax.forcing.streamfunction import at_corners, face_velocities, follow_coasts
from krillpodym_jax.forcing.timing import Timeline

CLIMATOLOGY = Path(__file__).with_name("data") / "climatology.nc"
EPIPELAGIC, DEEP = 100.0, 1000.0  # m: near SEAPODYM's 1.5 and 10.5 euphotic depths

_METHOD = 1  # part of the fingerprint: raise it when this code turns the file into other fields
_WIND_REACH = 200e3  # m from a coast, over which the wind-driven flow dies away
_COAST_BAND = 5  # cells over which the stored flow is bent to this grid's own coast
_SCALARS = ("temperature", "temperature_deep", "ice_fraction", "chlorophyll", "primary_production")
_LAYERS = {"": 0, "_deep": 1, "_ice": 0}  # the geostrophic layer under each flow
_COMPONENTS = {u + flow: (flow, axis) for flow in _LAYERS for axis, u in enumerate("uv")}


class BundledForcing(Forcing):
    """One repeating year from 80°S to 40°S, as docs/climatology.md describes it.

    Args:
        resolution: The grid's spacing in degrees, from 1/24 to 20.
    """

    names = frozenset([*_SCALARS, *_COMPONENTS])
    first_step = STEPS_PER_YEAR
    end_step = None

    def __init__(self, resolution: float = 0.25) -> None:
        all_sea = Grid.circumpolar(resolution)
        content = CLIMATOLOGY.read_bytes()
        stored = _read(content)
        self.origin = _origin(content)
        self.grid = grid = with_coast(all_sea, stored["sea"] > 0)
        depth = AxesRegridder(stored["fine_latitude"], stored["fine_longitude"], grid)
        self.depth = grid.to_cells(depth.mean(stored["depth"]))

        self._timeline = Timeline.monthly()
        self._regrid = AxesRegridder(stored["latitude"], stored["longitude"], grid)
        self._monthly = {name: stored[name] for name in _SCALARS}
        for u in "uv":
            ekman = stored[f"ekman_{u}"]
            self._monthly[u] = ekman / EPIPELAGIC
            self._monthly[f"{u}_deep"] = ekman / DEEP
            self._monthly[f"{u}_ice"] = ekman / EPIPELAGIC + stored[f"drift_{u}"]
        self._openness = openness(grid, _WIND_REACH)
        self._open_faces = np.stack([grid.neighbour(1, 0), grid.neighbour(0, 1)]) >= 0

        psi = at_corners(grid, np.stack([stored["streamfunction"], stored["streamfunction_deep"]]))
        reach = _COAST_BAND * EARTH_RADIUS * np.radians(grid.dlat)
        faces = face_velocities(grid, follow_coasts(grid, psi, reach, _COAST_BAND))
        faces = faces.astype(np.float32)
        self._geostrophic_faces = grid.to_cells(faces)
        # Rolling brings the closed northern edge round to the southern one, and both hold 0.
        behind = np.stack([np.roll(faces[:, 0], 1, axis=2), np.roll(faces[:, 1], 1, axis=1)], 1)
        self._geostrophic_centres = grid.to_cells((faces + behind) / 2)

    def fields(self, step: int, names: Collection[str]) -> Fields:
        return {name: self._centres(step, name) for name in names}

    def faces(self, step: int, u: str, v: str) -> Float[np.ndarray, "2 cell"]:
        faces = np.empty((2, self.grid.n_cells), np.float32)
        for axis, name in enumerate((u, v)):
            if name not in _COMPONENTS or _COMPONENTS[name][1] != axis:
                known = [other for other, (_, along) in _COMPONENTS.items() if along == axis]
                raise unknown_name(("eastward flow", "northward flow")[axis], name, known)
            wind = self._step_map(step, name) * self._openness
            wind += np.roll(wind, -1, axis=1 - axis)
            faces[axis] = self.grid.to_cells(wind) * self._open_faces[axis] / 2
        return faces + self._geostrophic_faces[_LAYERS[_COMPONENTS[u][0]]]

    def repeat_key(self, step: int) -> int:
        return step % STEPS_PER_YEAR

    def _centres(self, step: int, name: str) -> Float[np.ndarray, " cell"]:
        if name not in self.names:
            raise unknown_name("variable of the bundled climatology", name, self.names)
        values = self._step_map(step, name)
        if name in _SCALARS:
            return self.grid.to_cells(values)
        flow, axis = _COMPONENTS[name]
        wind = self.grid.to_cells(values * self._openness)
        return wind + self._geostrophic_centres[_LAYERS[flow], axis]

    def _step_map(self, step: int, name: str) -> Float[np.ndarray, "lat lon"]:
        months = self._monthly[name]
        mean = np.sum([share * months[i] for i, share in self._timeline.weights(step)], axis=0)
        return self._regrid.mean(mean)


def bundled_mask() -> tuple[
    Float[np.ndarray, " lat"], Float[np.ndarray, " lon"], Bool[np.ndarray, "lat lon"]
]:
    """The latitudes, longitudes and sea cells of the 5-minute mask, from 80°S to 40°S."""
    with netCDF4.Dataset(CLIMATOLOGY) as file:
        file.set_auto_mask(False)
        return file["mask_latitude"][:], file["mask_longitude"][:], file["sea"][:] > 0


def _read(content: bytes) -> dict[str, np.ndarray]:
    with netCDF4.Dataset(CLIMATOLOGY.name, memory=content) as file:
        file.set_auto_mask(False)
        return {name: values[:].astype(np.float32) for name, values in file.variables.items()}


def _origin(content: bytes) -> dict[str, Any]:
    table = read_toml(CLIMATOLOGY.with_name("origin.toml"))
    fields = {}
    for entry in table["fields"]:
        used = [table["sources"][key] for key in entry["uses"]]
        rights = {part: "; ".join(source[part] for source in used) for part in ("credit", "terms")}
        for name in entry["names"]:
            fields[name] = {"kind": entry["kind"], "source": entry["source"], **rights}
    fingerprint = hashlib.sha256(content + bytes([_METHOD])).hexdigest()[:16]
    return {
        "source": "bundled",
        "fingerprint": fingerprint,
        "fields": fields,
        "notes": table["notes"],
    }
