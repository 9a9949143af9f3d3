"""The climatology that ships with the package, on a circumpolar grid of any resolution."""

import copy
import hashlib
from collections.abc import Collection
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from krillpodym_jax._errors import InputError, unknown_name
from krillpodym_jax._files import read_toml
from krillpodym_jax._netcdf import netcdf_file
from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.core.grid import EARTH_RADIUS, Grid
from krillpodym_jax.forcing.coast import near, with_coast
from krillpodym_jax.forcing.faces import PotentialFlow
from krillpodym_jax.forcing.regrid import AxesRegridder
from krillpodym_jax.forcing.source import Fields, Forcing
from krillpodym_jax.forcing.streamfunction import (
    CoastFollower,
    at_centres,
    at_corners,
    face_velocities,
)
from krillpodym_jax.forcing.timing import Timeline

CLIMATOLOGY = Path(__file__).with_name("data") / "climatology.nc"
EPIPELAGIC, DEEP = 100.0, 1000.0  # m: near SEAPODYM's 1.5 and 10.5 euphotic depths

_METHOD = 1  # part of the fingerprint: raise it when this code turns the file into other fields
_COAST_BAND = 5  # cells over which the stored flows are bent to this grid's own coast
_MARGIN = 40  # cells round a block, over which the effect of its own edges dies away
_WIND_REACH = 200e3  # m: the furthest that the wind's convergence on that coast is spread
_ICE_FREE = (2.0, 4.0)  # °C in the coldest month, between which the drift fades to the current
_SCALARS = ("temperature", "temperature_deep", "ice_fraction", "chlorophyll", "primary_production")


class _Flow(NamedTuple):
    v: str  # the name of its northward part
    streamfunction: str  # of its geostrophic part
    winds: dict[str, float]  # how much it takes of each wind-driven flow


_FLOWS = {
    "u": _Flow("v", "streamfunction", {"ekman": 1 / EPIPELAGIC}),
    "u_deep": _Flow("v_deep", "streamfunction_deep", {"ekman": 1 / DEEP}),
    "u_ice": _Flow("v_ice", "streamfunction", {"ekman": 1 / EPIPELAGIC, "drift": 1.0}),
}


class BundledForcing(Forcing):
    """One repeating year from 80°S to 40°S, as docs/climatology.md describes it.

    Args:
        resolution: The grid's spacing in degrees, from 1/24 to 20.
    """

    names = frozenset([*_SCALARS, *_FLOWS, *(flow.v for flow in _FLOWS.values())])
    first_step = STEPS_PER_YEAR
    end_step = None
    eddy_diffusivity = 800.0  # m² s⁻¹; its currents are means, with no eddies
    _knows_faces = True

    def __init__(self, resolution: float = 0.25) -> None:
        all_sea = Grid.circumpolar(float(resolution))
        content = CLIMATOLOGY.read_bytes()
        stored = _read(content)
        self.origin = _origin(content)
        self.grid = grid = with_coast(all_sea, stored["sea"] > 0)
        depth = AxesRegridder(stored["fine_latitude"], stored["fine_longitude"], grid)
        self.depth = grid.to_cells(depth.mean(stored["depth"]))

        self._timeline = Timeline.monthly()
        self._regrid = AxesRegridder(stored["latitude"], stored["longitude"], grid)
        self._stored, self._whole = stored, grid
        self._rows, self._columns = map(range, grid.shape)

    def narrowed(self, rows: range, columns: range) -> Forcing:
        whole = self._whole
        rows = range(max(rows.start - _MARGIN, 0), min(rows.stop + _MARGIN, whole.shape[0]))
        columns = range(columns.start - _MARGIN, columns.stop + _MARGIN)
        plain = type(self) is BundledForcing and not np.ndim(self.eddy_diffusivity)
        if not plain or self.grid is not whole or len(columns) >= whole.shape[1]:
            return self
        part = copy.copy(self)
        vars(part).pop("_flows", None)
        part._rows, part._columns, part.grid = rows, columns, whole.block(rows, columns)
        part._regrid = AxesRegridder(self._stored["latitude"], self._stored["longitude"], part.grid)
        assert self.depth is not None
        part.depth = part.grid.to_cells(whole.crop(whole.to_map(self.depth), rows, columns))
        return part

    @cached_property
    def _flows(self) -> dict[str, Any]:
        """The geostrophic flows and each month's wind-driven ones, on this grid's faces."""
        grid, whole, stored = self.grid, self._whole, self._stored
        band = _COAST_BAND * EARTH_RADIUS * np.radians(grid.dlat)
        # The current round a land mass depends on all of its coast, so a block needs the whole.
        follow = CoastFollower(whole, band, _COAST_BAND)
        corner_rows = range(self._rows.start, self._rows.stop + 1)
        coastal = grid.to_cells(near(~grid.sea, _COAST_BAND))
        potential = PotentialFlow(grid, coastal, min(band, _WIND_REACH))

        def rotational(psi: np.ndarray) -> np.ndarray:
            psi = follow(at_corners(whole, psi))
            return face_velocities(grid, whole.crop(psi, corner_rows, self._columns))

        def wind_driven(wind: str, month: int) -> np.ndarray:
            u, v = (self._mapped(stored[f"{wind}_{part}"][month] / 2) for part in "uv")
            faces = np.stack([u + np.roll(u, -1, axis=1), v + np.roll(v, -1, axis=0)])
            divergent = potential.smoothed(grid.to_cells(faces))
            return rotational(stored[f"{wind}_streamfunction"][month]) + divergent

        flows: dict[str, Any] = {
            name: rotational(stored[name]) for name in ("streamfunction", "streamfunction_deep")
        }
        for wind in ("ekman", "drift"):
            flows[wind] = [wind_driven(wind, month) for month in range(12)]
        # Where the sea never nears freezing, free drift would only make jets round capes.
        coldest = grid.to_cells(self._mapped(stored["temperature"].min(axis=0)))
        icy = np.interp(coldest, _ICE_FREE, (1, 0)).astype(np.float32)
        for drift in flows["drift"]:
            drift *= icy
        return flows

    def fields(self, step: int, names: Collection[str]) -> Fields:
        values = {}
        for name in names:
            if name not in self.names:
                raise unknown_name("variable of the bundled climatology", name, self.names)
            if name in _SCALARS:
                values[name] = self.grid.to_cells(self._mapped(self._at(step, name)))
        for u, flow in _FLOWS.items():
            if u in names or flow.v in names:
                values[u], values[flow.v] = at_centres(self.grid, self.faces(step, u, flow.v))
        return {name: values[name] for name in names}

    def faces(self, step: int, u: str, v: str) -> Float[np.ndarray, "2 cell"]:
        if u not in _FLOWS:
            raise unknown_name("eastward flow", u, _FLOWS)
        if v != _FLOWS[u].v:
            raise InputError(f"The flow {u!r} goes with {_FLOWS[u].v!r}, not with {v!r}.")
        winds = (self._at(step, wind, scale) for wind, scale in _FLOWS[u].winds.items())
        return sum(winds, self._flows[_FLOWS[u].streamfunction])

    def repeat_key(self, step: int) -> int:
        return step % STEPS_PER_YEAR

    def _mapped(self, stored: np.ndarray) -> np.ndarray:
        return self._regrid.mean(stored[self._regrid.window])

    def _at(self, step: int, name: str, scale: float = 1.0) -> np.ndarray:
        months = self._stored[name] if name in _SCALARS else self._flows[name]
        first, *rest = (scale * share * months[i] for i, share in self._timeline.weights(step))
        return sum(rest, first)


def bundled_mask() -> tuple[
    Float[np.ndarray, " lat"], Float[np.ndarray, " lon"], Bool[np.ndarray, "lat lon"]
]:
    """The latitudes, longitudes and sea cells of the 5-minute mask, from 80°S to 40°S."""
    with netcdf_file(CLIMATOLOGY) as file:
        file.set_auto_mask(False)
        return file["mask_latitude"][:], file["mask_longitude"][:], file["sea"][:] > 0


def _read(content: bytes) -> dict[str, np.ndarray]:
    with netcdf_file(CLIMATOLOGY.name, memory=content) as file:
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
