"""Fields on a grid: from series, with vectors turned east and north; constant; or derived."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from krillpodym_jax._errors import InputError, blaming, unknown_name
from krillpodym_jax.core.clock import DAYS_PER_STEP, STEPS_PER_YEAR
from krillpodym_jax.core.grid import Grid
from krillpodym_jax.forcing.production import sunlight, vgpm
from krillpodym_jax.forcing.regrid import x_direction
from krillpodym_jax.forcing.source import Forcing
from krillpodym_jax.forcing.timing import Timeline
from krillpodym_jax.forcing.variables import INGREDIENTS, READABLE, VARIABLES, VECTORS
from krillpodym_jax.ocean_files.decoding.naming import words
from krillpodym_jax.ocean_files.decoding.recognise import recognised_keys
from krillpodym_jax.ocean_files.decoding.series import Series
from krillpodym_jax.ocean_files.decoding.spec import FieldSpec
from krillpodym_jax.ocean_files.decoding.units import conversion
from krillpodym_jax.ocean_files.fields.field import Cells, Field, SeriesReader
from krillpodym_jax.ocean_files.fields.land import Survey

_ALIGNED = np.cos(np.radians(1.0))  # an x axis this near to east needs no turning
# Free drift: 2% of the wind, turned 20° to its left. Vectors are complex numbers, east + i north.
WIND_DRIFT = 0.02 * np.exp(1j * np.radians(20))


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

    def read(name: str, factor: np.ndarray | None = None) -> Field:
        reader = SeriesReader(surveys[name], grid, timelines[name], strict=strict, factor=factor)
        return reader.field()

    fields = {name: read(name) for name in surveys if name != "ocean_mask"}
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


def _sum(main: Field, other: Field) -> Field:
    return Field(
        lambda step: main.at(step) + other.at(step),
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
    origin = _own_origin("constant", f"{value:g} everywhere")
    return Field(lambda _: np.full(grid.n_cells, value, np.float32), origin, steady=True)


def _own_origin(kind: str, source: str) -> dict[str, Any]:
    return {"kind": kind, "source": source, "credit": "", "terms": ""}


def borrowed(base: Forcing, name: str) -> Field:
    """A variable of another forcing on the same cells."""
    origin = base.origin["fields"].get(name, _own_origin("supplied", name))
    return Field(lambda step: np.asarray(base.fields(step, [name])[name], np.float32), origin)


def fill_ice_drift(fields: dict[str, Field], lookup: Callable[[str], Field | None]) -> None:
    """Where a file has no ice drift there is no ice, and krill move with the current alone."""
    for name in ("u_ice", "v_ice"):
        if drift := fields.get(name):
            fields[name] = _filled(drift, lookup(name[0]))


def _filled(drift: Field, current: Field | None) -> Field:
    def at(step: int) -> Cells:
        values = drift.at(step)
        missing = np.isnan(values)
        return np.where(missing, current.at(step) if current and missing.any() else 0, values)

    return replace(drift, at=at, steady=drift.steady and (current is None or current.steady))


def _sunlight(grid: Grid, step: int) -> tuple[Cells, Cells]:
    hours, light = sunlight(grid.latitude, (step % STEPS_PER_YEAR + 0.5) * DAYS_PER_STEP)
    return hours[grid.rows], light[grid.rows]


def _production(grid: Grid, step: int, chlorophyll: Cells, temperature: Cells, ice: Cells) -> Cells:
    production = vgpm(chlorophyll, temperature, *_sunlight(grid, step)) * (1 - ice)
    return np.clip(production, 0, VARIABLES["primary_production"].high)


def _micronekton(grid: Grid, step: int, resident: Cells, upper: Cells, lower: Cells) -> Cells:
    """Eggs meet the residents all day, and the migrants too for two hours of twilight."""
    return resident * _sunlight(grid, step)[0] / 24 + (resident + upper + lower) / 12


def _east_drift(grid: Grid, step: int, current: Cells, u_wind: Cells, v_wind: Cells) -> Cells:
    return current + (WIND_DRIFT * (u_wind + 1j * v_wind)).real


def _north_drift(grid: Grid, step: int, current: Cells, u_wind: Cells, v_wind: Cells) -> Cells:
    return current + (WIND_DRIFT * (u_wind + 1j * v_wind)).imag


class Rule(NamedTuple):
    function: Callable[..., Cells]
    inputs: tuple[str, ...]
    text: str

    def at(self, grid: Grid, inputs: list[Field], step: int) -> Cells:
        return self.function(grid, step, *(field.at(step) for field in inputs)).astype(np.float32)


_DRIFT = "free drift: the current plus 2% of the wind, turned 20° left"
RULES = {
    ("primary_production", "vgpm"): Rule(
        _production,
        ("chlorophyll", "temperature", "ice_fraction"),
        "VGPM (Behrenfeld & Falkowski 1997) on chlorophyll, temperature, light and open water",
    ),
    ("micronekton", "seapodym"): Rule(
        _micronekton,
        ("micronekton_epi", "micronekton_mumeso", "micronekton_hmlmeso"),
        "SEAPODYM's rule: the day's surface micronekton × the day's share, plus the night's / 12",
    ),
    ("u_ice", "free_drift"): Rule(_east_drift, ("u", "u_wind", "v_wind"), _DRIFT),
    ("v_ice", "free_drift"): Rule(_north_drift, ("v", "u_wind", "v_wind"), _DRIFT),
}


def complete(
    read: Mapping[str, Field],
    specs: Mapping[str, FieldSpec],
    grid: Grid,
    others: Mapping[str, Field],
) -> dict[str, Field]:
    """The fields that were read, with the constant and derived ones, less the ingredients.

    What a derived field needs may also come from `others`.
    """
    fields = dict(read)
    fields |= {name: constant(name, s, grid) for name, s in specs.items() if s.value is not None}
    known = {**others, **fields}
    fill_ice_drift(fields, known.get)
    methods = {name: spec.derive for name, spec in specs.items() if spec.derive}
    for name, other in (("u_ice", "v_ice"), ("v_ice", "u_ice")):
        if name in methods and other not in specs:
            methods[other] = methods[name]
    used: set[str] = set()
    for name, method in methods.items():
        rule = _rule(name, method)
        if lacking := [needed for needed in rule.inputs if needed not in known]:
            raise InputError(f"Deriving {name} needs {' and '.join(lacking)}. Name them as fields.")
        used |= set(rule.inputs)
        inputs = [known[needed] for needed in rule.inputs]
        origin = _own_origin("derived", rule.text)
        for key in ("credit", "terms"):
            origin[key] = "; ".join(dict.fromkeys(f.origin[key] for f in inputs if f.origin[key]))
        ingredients = {needed: known[needed] for needed in rule.inputs if needed in INGREDIENTS}
        notes = partial(_ingredient_notes, ingredients)
        fields[name] = Field(partial(rule.at, grid, inputs), origin, notes=notes)
    for name in specs.keys() & INGREDIENTS.keys() - used:
        raise InputError(
            f"{name} is only for deriving another field, and none asks for it. Add `derive`."
        )
    return {name: field for name, field in fields.items() if name not in INGREDIENTS}


def _rule(name: str, method: str) -> Rule:
    if methods := [known for variable, known in RULES if variable == name]:
        if method not in methods:
            raise unknown_name(f"way to derive {name}:", method, methods)
        return RULES[name, method]
    derivable = ", ".join(dict.fromkeys(variable for variable, _ in RULES))
    raise InputError(f"{name} cannot be derived. These can: {derivable}.")


def _ingredient_notes(ingredients: Mapping[str, Field]) -> list[str]:
    return [
        "; ".join([f"{name} from {field.origin['source']}", *field.notes()])
        for name, field in ingredients.items()
    ]
