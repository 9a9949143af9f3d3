"""What an ocean file holds, as the build would read it: in words, and as a picture."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from krillpodym_jax._errors import InputError, first_few
from krillpodym_jax.core.grid import NORTH, Grid
from krillpodym_jax.display.maps import DPI, PolarView, colour_scale
from krillpodym_jax.forcing.bundled import bundled_mask
from krillpodym_jax.forcing.regrid import AxesRegridder, Map
from krillpodym_jax.forcing.variables import READABLE, VARIABLES
from krillpodym_jax.ocean_files.decoding.levels import LAYER_BOTTOMS
from krillpodym_jax.ocean_files.decoding.naming import maps_in
from krillpodym_jax.ocean_files.decoding.opening import open_all
from krillpodym_jax.ocean_files.decoding.part import ExtraDimensionError
from krillpodym_jax.ocean_files.decoding.recognise import deep_enough, recognised_keys
from krillpodym_jax.ocean_files.decoding.series import Series
from krillpodym_jax.ocean_files.decoding.spec import FieldSpec, field_spec
from krillpodym_jax.ocean_files.decoding.units import is_unlabelled
from krillpodym_jax.ocean_files.fields import domain
from krillpodym_jax.ocean_files.fields.gaps import percent
from krillpodym_jax.ocean_files.fields.land import Survey

_MOST_RECORDS = 400
_MOST_VALUES = 1e8  # of each variable, so that a large file is still quick to look at
_PICTURE_RESOLUTION = 0.25
_INCHES = 3.6
_SEA_AND_LAND = ListedColormap(["white", "#babdc2"])


@dataclass
class Inspection:
    """Print it, or call `plot`.

    Attributes:
        variables: For each forcing variable that was recognised, its facts by heading. One that
            cannot be used as it is has a "problem".
        unrecognised: The file's other maps.
    """

    variables: dict[str, dict[str, str]] = field(default_factory=dict)
    unrecognised: list[str] = field(default_factory=list)
    _maps: list[tuple[str, str, Grid, Map]] = field(default_factory=list, repr=False)

    def __str__(self) -> str:
        lines = [] if self.variables else ["No forcing variable was recognised."]
        for name, facts in self.variables.items():
            lines += [name, *(f"  {heading:<9}{text}" for heading, text in facts.items())]
        if self.unrecognised:
            lines.append(f"Not recognised: {', '.join(self.unrecognised)}")
            lines.append("  Name any of these in a build with --field NAME=FILE:VARIABLE.")
        needed = [name for name, row in VARIABLES.items() if not row.optional]
        if lacking := [name for name in needed if name not in self.variables]:
            lines.append(f"A build would take from the bundled climatology: {', '.join(lacking)}")
        return "\n".join(lines)

    def plot(self) -> Figure:
        """A map of each variable's mean. White is missing, and grey is the model's land."""
        if not self._maps:
            raise InputError("No variable could be read, so there is nothing to draw.")
        return _quick_look(self._maps)


def inspect_forcing(file: Any) -> Inspection:
    """What is recognised in a NetCDF or DYM file, a pattern of them, or an xarray object."""
    spec = field_spec("inspect", {"file": file})
    found, inspection = recognised_keys(file), Inspection()
    if "micronekton_epi" in found and found["micronekton_epi"] == found.get("micronekton"):
        del found["micronekton_epi"]
    for name, keys in found.items():
        facts: dict[str, str] = {}
        try:
            if series := _series(name, spec, keys, facts):
                found[name] = [part.key for part in series.parts]
                _describe(series, facts, inspection)
            else:
                found[name] = []
        except InputError as error:
            facts["problem"] = str(error)
        repeated = any(
            facts.get("problem", 0) == told.get("problem") for told in inspection.variables.values()
        )
        if facts and not repeated and facts.keys() != {"note"}:
            inspection.variables[name] = facts
    known = {key for keys in found.values() for key in keys} | {f"{name}_face" for name in found}
    known.add(LAYER_BOTTOMS)
    others = [key for each in open_all(file) for key in maps_in(each.dataset) if key not in known]
    inspection.unrecognised = list(dict.fromkeys(map(str, others)))
    return inspection


def _series(
    name: str, spec: FieldSpec, keys: list[Hashable], facts: dict[str, str]
) -> Series | None:
    try:
        return Series(name, spec) if deep_enough(name, spec, keys) else None
    except ExtraDimensionError as error:
        facts["note"] = f"showing the first {error.dim}; a build needs --select {error.dim}=0"
        return _series(name, replace(spec, select={**spec.select, str(error.dim): 0}), keys, facts)


def _describe(series: Series, facts: dict[str, str], inspection: Inspection) -> None:
    part, row, points = series.parts[0], READABLE[series.name], series.points
    label = series.decoder.label
    facts["from"] = series.where
    facts["unit"] = row.unit if label in (row.unit, "") else f"{label}, read as {row.unit}"
    if is_unlabelled(label) and row.unit != "1":
        facts["unit"] = f"none given, read as {row.unit}"
    size = " × ".join(map(str, points.shape))
    facts["grid"] = f"{points.kind}, {size}, {domain.series_extent(series)}"
    if part.layer_text:
        facts["levels"] = part.layer_text
    if remarks := [note for note in series.notes if note and note != part.layer_text]:
        facts["taken"] = "; ".join(remarks)
    facts |= _times(series)
    grid = _picture_grid(series)
    survey = Survey(series, grid)
    regrid, land = survey.regrid, survey.land(grid)
    levels = len(part.levels.values) if part.levels else 1
    count = int(np.clip(_MOST_VALUES / (land.dry.size * levels), 4, _MOST_RECORDS))
    records = series.sample(count)
    low, high, missing = np.inf, -np.inf, []
    total, times = np.zeros((2, *land.dry.shape))
    for index in records:
        values = np.where(land.dry, np.nan, series.read(index, regrid.window, land.zeros))
        missing.append(float(np.isnan(values).mean()))
        if land.open_water is not None:
            values[np.isnan(values) & land.open_water] = 0
        low = np.fmin(low, np.fmin.reduce(values, None))
        high = np.fmax(high, np.fmax.reduce(values, None))
        total += np.nan_to_num(values)
        times += np.isfinite(values)
    mean = regrid.from_window(total / np.where(times > 0, times, np.nan))
    title = series.name + (f", mean of {len(records)} records" if len(records) > 1 else "")
    inspection._maps.append((title, row.unit, grid, mean))
    unit = "" if row.unit == "1" else f" {row.unit}"
    scope = f" in {len(records)} of its records" if len(records) < len(series) else ""
    scope += " around 80°S to 40°S" if land.dry.shape != points.shape else ""
    facts["range"] = f"{low:.4g} to {high:.4g}{unit}{scope}" if low <= high else "no values"
    shares = " to ".join(dict.fromkeys(map(percent, (min(missing), max(missing)))))
    facts["missing"] = f"{shares} of points, land included" if max(missing) else "none"
    if land.open_water is not None and max(missing):
        facts["missing"] += "; at sea they are read as open water"
    if land.zeros:
        facts["missing"] += "; land and the sea floor are stored as zeros"
    if "kind" in series.decoder.attributes:
        facts["origin"] = str(series.decoder.attributes.get("source", ""))


def _times(series: Series) -> dict[str, str]:
    timeline = series.timeline
    if timeline is None or len(series) == 1:
        return {"time": f"{series.period}, held constant"}
    days = float(np.median(timeline.ends - timeline.starts)) * 365
    spacing = (
        "a month" if 27.5 < days < 31.5 else "a day" if abs(days - 1) < 0.02 else f"{days:.3g} days"
    )
    period = "a climatology" if series.climatology else series.period
    holes = [f"{series.date(a)} to {series.date(b - 1e-3)}" for a, b in timeline.gaps()]
    return {
        "time": f"{len(series)} records of {spacing}, {period}, {series.calendar} calendar",
        "gaps": first_few(holes, 5) or "none in time",
    }


def _picture_grid(series: Series) -> Grid:
    """The file's own cells if it is regional, and else the model's."""
    own = domain.own_grid(series.points)
    if own and (not own.periodic or own.south > NORTH):
        return own
    return Grid.circumpolar(_PICTURE_RESOLUTION)


def _quick_look(maps: list[tuple[str, str, Grid, Map]]) -> Figure:
    """A panel for each title, unit, grid and map: polar if it rings Antarctica."""
    columns = min(len(maps), 4 if len(maps) > 6 else 3)
    rows = -(-len(maps) // columns)
    size = _INCHES * columns, (_INCHES + 1.2) * rows
    figure = Figure(figsize=size, dpi=DPI, layout="constrained")
    latitude, longitude, sea = bundled_mask()
    for number, (title, unit, grid, values) in enumerate(maps, 1):
        axes = figure.add_subplot(rows, columns, number)
        share = AxesRegridder(latitude, longitude, grid)(sea.astype(np.float32))
        grid = replace(grid, sea=~(share < 0.5))
        shown = values[grid.sea & np.isfinite(values)]
        scale = colour_scale(shown)
        if unit == "degC" and shown.size and np.ptp(shown) > 0:
            scale = colour_scale(shown, limits=(shown.min(), shown.max()), cmap="inferno")
        if grid.periodic and grid.south < NORTH:
            PolarView(grid, round(_INCHES * DPI)).draw(axes, values, scale)
        else:
            edges = grid.longitude_edges, grid.latitude_edges
            axes.pcolormesh(*edges, ~grid.sea, cmap=_SEA_AND_LAND, vmin=0, vmax=1)
            mesh = axes.pcolormesh(*edges, np.where(grid.sea, values, np.nan), cmap=scale.cmap)
            mesh.set_clim(*scale.get_clim())
            axes.set(xlabel="°E", ylabel="°N")
        axes.set_title(title, size=11)
        label = "" if unit == "1" else unit
        bar = figure.colorbar(scale, ax=axes, orientation="horizontal", shrink=0.7, label=label)
        bar.ax.locator_params(nbins=4)
    return figure
