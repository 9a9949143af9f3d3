"""From series and constants to fields on a grid, with vectors turned to east and north."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from krillpodym_jax._errors import InputError, blaming
from krillpodym_jax.core.grid import Grid
from krillpodym_jax.forcing.source import Forcing
from krillpodym_jax.forcing.timing import Timeline
from krillpodym_jax.forcing.variables import READABLE, VECTORS
from krillpodym_jax.ocean_files.decoding.mesh import x_direction
from krillpodym_jax.ocean_files.decoding.naming import words
from krillpodym_jax.ocean_files.decoding.recognise import recognised_keys
from krillpodym_jax.ocean_files.decoding.series import Series
from krillpodym_jax.ocean_files.decoding.spec import FieldSpec
from krillpodym_jax.ocean_files.decoding.units import conversion
from krillpodym_jax.ocean_files.fields.field import Computed, Field, FileField
from krillpodym_jax.ocean_files.fields.land import Survey

_ALIGNED = np.cos(np.radians(1.0))  # an x axis this near to east needs no turning


def open_series(specs: Mapping[str, FieldSpec]) -> dict[str, Series]:
    """The series of the specs that name files. Half a vector brings its other half if it can."""
    series = {name: Series(name, spec) for name, spec in specs.items() if spec.file is not None}
    for pair in VECTORS.items():
        for name, other in (pair, pair[::-1]):
            if name in series and other not in specs:
                # Only a component that has its usual name has a partner of usual name.
                found = recognised_keys(specs[name].file)
                if (
                    found.get(name) == [series[name].parts[0].key]
                    and len(found.get(other, [])) == 1
                ):
                    series[other] = Series(other, replace(specs[name], variable=None))
    return series


def file_fields(
    surveys: Mapping[str, Survey],
    grid: Grid,
    timelines: Mapping[str, Timeline],
    strict: bool = False,
) -> dict[str, Field]:
    """A field for each series."""

    def read(name: str, factor: np.ndarray | None = None) -> FileField:
        return FileField(surveys[name], grid, timelines[name], strict=strict, factor=factor)

    fields: dict[str, Field] = {name: read(name) for name in surveys if name != "ocean_mask"}
    for u, v in VECTORS.items():
        turns = {name: _turn(surveys[name]) for name in (u, v) if name in surveys}
        x_turn, y_turn = turns.get(u), turns.get(v)
        if x_turn and y_turn:
            # Each component turns on its own points, so staggered grids need nothing more.
            fields[u] = _sum(read(u, x_turn[0]), read(v, -y_turn[1]))
            fields[v] = _sum(read(v, y_turn[0]), read(u, x_turn[1]))
        elif x_turn or y_turn:
            raise InputError(
                f"{surveys[u if x_turn else v].series.where} runs along its grid, so turning it to "
                f"east and north needs both {u} and {v} along that grid. Name both."
            )
    return fields


def _turn(survey: Survey) -> tuple[np.ndarray, np.ndarray] | None:
    """The cosine and sine of the x axis' angle from east, if the component follows the grid."""
    series = survey.series
    points = series.points
    if points.has_axes:
        return None
    along = series.spec.vectors or _declared_frame(series)
    if along == "earth":
        return None
    cos, sin = (points.x_sign * part for part in x_direction(*points.within(survey.window)))
    if not (cos[survey.ever_valid] < _ALIGNED).any():
        return None
    if along is None:
        raise InputError(
            f"{series.where} is on a {points.kind} grid, and does not say whether it points east "
            'and north or along the grid. Set vectors = "earth" or "grid" in a recipe, or pass '
            "--vectors."
        )
    return cos.astype(np.float32), sin.astype(np.float32)


def _declared_frame(series: Series) -> str | None:
    about = series.decoder.attributes
    for key in ("standard_name", "long_name"):
        said = set(words(about, key).split())
        if said & {"x", "y", "grid", "i", "j"}:
            return "grid"
        if said & {"eastward", "northward"}:
            return "earth"
    return None


def _sum(main: FileField, other: FileField) -> Field:
    return Computed(
        lambda _, first, second: first + second,
        [main, other],
        main.origin,
        steady=main.steady and other.steady,
        notes=lambda: [*main.notes(), "turned from the grid's axes to east and north"],
    )


def constant(name: str, spec: FieldSpec, grid: Grid) -> Field:
    """The same value everywhere and always."""
    row = READABLE[name]
    with blaming(name):
        factor, offset = conversion(spec.units or "", row.unit, carbon=row.layer == "column")
    value = np.nan if spec.value is None else spec.value * factor + offset
    if not row.low <= value <= row.high:
        raise InputError(
            f"{name} = {spec.value} is out of range. Choose from {row.low:g} to {row.high:g}."
        )
    origin = own_origin("constant", f"{value:g} everywhere")
    return Computed(lambda _: np.full(grid.n_cells, value), [], origin, steady=True)


def own_origin(kind: str, source: str) -> dict[str, Any]:
    return {"kind": kind, "source": source, "credit": "", "terms": ""}


def borrowed(base: Forcing, name: str) -> Field:
    """A variable of another forcing on the same cells."""
    origin = base.origin["fields"].get(name, own_origin("supplied", name))
    return Computed(lambda step: base.fields(step, [name])[name], [], origin)


def fill_ice_drift(fields: dict[str, Field], lookup: Callable[[str], Field | None]) -> None:
    """Where a file has no ice drift there is no ice, and krill move with the current alone."""
    for name in ("u_ice", "v_ice"):
        if drift := fields.get(name):
            current = lookup(name[0])

            def fill(step: int, values: np.ndarray, current: Field | None = current) -> np.ndarray:
                if not np.isnan(values).any():
                    return values
                return np.where(np.isnan(values), current.at(step) if current else 0, values)

            steady = drift.steady and (current is None or current.steady)
            fields[name] = Computed(fill, [drift], drift.origin, steady=steady, notes=drift.notes)
