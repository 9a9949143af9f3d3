"""The choices about a run that are neither parameters nor forcing."""

import dataclasses
import datetime
import numbers
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from krillpodym_jax._errors import InputError, unknown_name
from krillpodym_jax.core.clock import DAYS_PER_STEP, STEPS_PER_YEAR
from krillpodym_jax.forcing.source import Forcing
from krillpodym_jax.solve.ocean import count_steps
from krillpodym_jax.transport.schemes import UPWIND_ITERATIONS, check_scheme

PRECISIONS = ("float32", "float64")


@dataclass(frozen=True)
class Settings:
    """See `simulate` for the meaning of each."""

    years: float | None = None
    start: str | None = None
    scheme: str = "remap"
    iterations: int = UPWIND_ITERATIONS
    precision: str = "float32"
    map_every: int = 4
    map_years: float = 1
    habitats: bool = False
    classes: tuple[int, ...] = ()
    regions: str | None = None
    region: Any = None
    parent: str | None = None
    parent_resolution: float | None = None
    draws: int | None = None
    equilibrium: bool | None = None

    @classmethod
    def of(cls, **values: Any) -> "Settings":
        """Checked settings from what a user typed. None means the default."""
        known = [field.name for field in dataclasses.fields(cls)]
        for name in values.keys() - known:
            raise unknown_name("setting", name, known)
        given = {name: _checked(name, value) for name, value in values.items() if value is not None}
        settings = cls(**given)
        check_scheme(settings.scheme, settings.iterations)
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


def _checked(name: str, value: Any) -> Any:
    def is_count(item: Any) -> bool:
        return is_positive(item) and float(item).is_integer()

    def is_positive(item: Any) -> bool:
        return (
            isinstance(item, numbers.Real) and not isinstance(item, bool) and 0 < float(item) < 1e9
        )

    if name == "region":  # it is checked against the forcing's grid
        return value
    if name in ("years", "map_years", "parent_resolution"):
        if is_positive(value):
            return int(value) if is_count(value) else float(value)
        wanted = "a number above 0"
    elif name in ("iterations", "map_every"):
        if is_count(value):
            return int(value)
        wanted = "a whole number from 1"
    elif name == "draws":
        if is_count(value) or value == 0:
            return int(value) or None
        wanted = "a whole number from 0"
    elif name == "classes":
        items = list(value) if hasattr(value, "__iter__") else [value]
        if all(map(is_count, items)):
            return tuple(sorted({int(item) for item in items}))
        wanted = "a list of class numbers, counted from 1"
    elif name in ("habitats", "equilibrium"):
        if isinstance(value, bool):
            return value if name == "habitats" else value or None
        wanted = "true or false"
    elif name == "regions" and isinstance(value, str | Path):
        return str(Path(value).resolve())
    elif name == "start" and isinstance(value, datetime.date):
        return value.isoformat()[:10]
    elif isinstance(value, str):
        return value
    else:
        wanted = "text in quotes"
    raise InputError(f"{name} must be {wanted}, not {value!r}.")
