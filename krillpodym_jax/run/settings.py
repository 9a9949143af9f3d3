"""The choices about a run that are neither parameters nor forcing."""

import dataclasses
import datetime
import numbers
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from krillpodym_jax._errors import InputError, unknown_name
from krillpodym_jax.core.clock import DAYS_PER_STEP, STEPS_PER_YEAR
from krillpodym_jax.forcing.source import Forcing
from krillpodym_jax.run.options import TOP_LEVEL, Option
from krillpodym_jax.run.seasons import read_seasons
from krillpodym_jax.solve.ocean import count_steps
from krillpodym_jax.transport.schemes import check_scheme

PRECISIONS = ("float32", "float64")
FILES = ("regions", "predators", "predator_regions", "colonies")  # kept with their whole paths
_WANTED = {
    float: "a number above 0",
    int: "a whole number from 1",
    bool: "true or false",
    str: "text in quotes",
    list[str]: "text in quotes, or a list of such",
    list[int]: "a list of class numbers, counted from 1",
}


@dataclass(frozen=True)
class Settings:
    """The values of the options in `TOP_LEVEL`, in the order that stored files have them."""

    years: float | None
    start: str | None
    scheme: str
    iterations: int
    precision: str
    map_every: int
    map_years: float
    habitats: bool
    classes: tuple[int, ...]
    regions: str | None
    region: Any
    parent: str | None
    parent_resolution: float | None
    draws: int | None
    equilibrium: bool | None
    periods: str | None
    seasons: list[str] | None
    predators: list[str] | None
    predator_regions: str | None
    predator_scale: list[str] | None
    predator_year: int | None
    half_saturation: list[str] | None
    colonies: str | None
    foraging_range: list[str] | None

    @classmethod
    def of(cls, **values: Any) -> "Settings":
        """Checked settings from what a user typed. None means the default."""
        for name in values.keys() - TOP_LEVEL.keys():
            raise unknown_name("setting", name, TOP_LEVEL)
        settings = cls(**{name: _checked(row, values.get(name)) for name, row in TOP_LEVEL.items()})
        check_scheme(settings.scheme, settings.iterations)
        read_seasons(settings.seasons or ())
        if settings.precision not in PRECISIONS:
            raise unknown_name("precision", settings.precision, PRECISIONS)
        return settings

    def to_dict(self) -> dict[str, Any]:
        values = dataclasses.asdict(self) | {"classes": list(self.classes)}
        return {name: value for name, value in values.items() if value is not None}

    def of_a_draw(self) -> "Settings":
        """Less the maps that are not kept of a draw."""
        years = min(self.map_years, 1)
        return dataclasses.replace(self, map_years=years, habitats=False, classes=(), draws=None)

    def first_step(self, forcing: Forcing) -> int:
        """The step that holds the start date, or the forcing's own first step."""
        if self.start is None:
            return forcing.first_step
        found = re.fullmatch(r"(?:(\d{4})-)?(\d\d?)-(\d\d?)", self.start.strip())
        try:
            day = datetime.date(2001, int(found[2]), int(found[3])) if found else None
        except ValueError:
            day = None
        if not found or not day:
            raise InputError(f"Cannot read start = {self.start!r}. Write MM-DD or YYYY-MM-DD.")
        week = int((day.timetuple().tm_yday - 0.5) / DAYS_PER_STEP)
        if found[1]:
            return int(found[1]) * STEPS_PER_YEAR + week
        return forcing.first_step + (week - forcing.first_step) % STEPS_PER_YEAR

    def steps(self, forcing: Forcing) -> range:
        first = self.first_step(forcing)
        years = self.years or (1 if self.equilibrium and forcing.end_step is None else None)
        return range(first, first + count_steps(forcing, years, first))

    def map_steps(self, first_step: int, end_step: int) -> range:
        """The steps at whose start the state is mapped, counted back from the run's end."""
        span = min(max(round(self.map_years * STEPS_PER_YEAR), 1), end_step - first_step)
        return range(end_step, end_step - span, -self.map_every)[::-1]


def _is_positive(value: Any) -> bool:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return is_number and 0 < float(value) < 1e9


def _is_count(value: Any) -> bool:
    return _is_positive(value) and float(value).is_integer()


def _texts(value: Any) -> list[Any]:
    """One value or several, as the command line would give them: {"whales": 2} is whales=2."""
    if isinstance(value, Mapping):
        return [f"{name}={x}" for name, x in value.items()]
    items = value if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    return [str(x) if isinstance(x, Path | int | float) else x for x in items]


def _checked(row: Option, value: Any) -> Any:
    if value is None or (row.name == "draws" and value == 0):
        return row.default
    if row.name == "region":  # it is checked against the forcing's grid
        return value
    if row.name in FILES and row.kind is str and isinstance(value, str | Path):
        return str(Path(value).resolve())
    if row.name == "start" and isinstance(value, datetime.date):
        return value.isoformat()[:10]
    if row.kind in (int, float) and _is_count(value):
        return int(value)
    if row.kind is float and _is_positive(value):
        return float(value)
    if row.kind is bool and isinstance(value, bool):
        return value or row.default
    if row.kind is str and isinstance(value, str):
        return value
    if row.kind == list[str]:
        items = _texts(value)
        if all(isinstance(item, str) for item in items):
            return [str(Path(x).resolve()) if row.name in FILES else x for x in items] or None
    if row.kind == list[int]:
        items = list(value) if hasattr(value, "__iter__") else [value]
        if all(map(_is_count, items)):
            return tuple(sorted({int(item) for item in items}))
    wanted = "a whole number from 0" if row.name == "draws" else _WANTED[row.kind]
    raise InputError(f"{row.name} must be {wanted}, not {value!r}.")
