"""A NetCDF map of one predator's demand."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from krillpodym_jax._errors import InputError
from krillpodym_jax.core.clock import DAYS_PER_STEP, STEPS_PER_YEAR
from krillpodym_jax.core.grid import Grid
from krillpodym_jax.fishing.maps import UserMap, month_overlap, opened_maps, read_map
from krillpodym_jax.tables.values import MONTHS

_FILE = re.compile(r"(?is)(.*\.(?:nc4?|netcdf|cdf))(?::([^:/\\]+))?")
_TONNES = {"g": 1e-6, "kg": 1e-3, "t": 1.0, "tonne": 1.0, "tonnes": 1.0}
_PER_WEEK = {"d": DAYS_PER_STEP, "day": DAYS_PER_STEP, "week": 1.0, "month": 12 / STEPS_PER_YEAR}
_PER_WEEK |= dict.fromkeys(("year", "yr", "y"), 1 / STEPS_PER_YEAR)
_PLAIN = {"a", "per", "of", "krill", "in", "the", "cell", "pixel", "wet", "m", "km", "sq"}
_OF_A_MONTH = re.compile(f"_(summer|winter|{'|'.join(f'{x}|{x[:3]}' for x in MONTHS)})$")


def is_map(file: str) -> bool:
    return bool(_FILE.fullmatch(file))


class DemandMap(NamedTuple):
    """Tonnes a week: in each pixel, or on each m² if the map is of a density."""

    predator: str
    field: UserMap
    file: str

    @classmethod
    def of(cls, text: str) -> "DemandMap":
        """From FILE or FILE:VARIABLE. The predator has the variable's name."""
        path, name = _FILE.fullmatch(text).groups()  # type: ignore[union-attr]
        with opened_maps(path, "The demand") as dataset:
            names = {_OF_A_MONTH.sub("", str(x).lower()) for x in dataset if dataset[x].ndim > 1}
            names -= {"latitude", "longitude", "lat", "lon"}
            if not (
                name.lower() in [*names, *map(str.lower, map(str, dataset))]
                if name
                else len(names) == 1
            ):
                raise InputError(f"name one of its maps after a colon: {', '.join(sorted(names))}")
            name = name or names.pop()
            field = read_map(dataset, [name.lower()], or_only=False)
            if (field.values < 0).any():
                raise InputError("it has negative values. Mark missing values as NaN")
            field = field._replace(values=field.values * _to_tonnes_a_week(field))
        return cls(name, field, Path(path).name)

    def on(self, grid: Grid) -> tuple[Float[np.ndarray, "week cell"], list[str]]:
        """Tonnes in each of the model's cells, and notes on what was used and left."""
        field = self.field
        cells = field.on_cells(grid, amounts=not field.is_density)
        notes = [f"{self.file}: the demand of {self.predator} is {', '.join(field.variables)}."]
        if field.is_density:
            cells = cells * grid.area
        elif (lost := 1 - cells.sum() / (np.nansum(field.values) or np.inf)) > 1e-3 and cells.any():
            notes[0] += f" {100 * lost:.3g}% of it lies off the model's sea, and was left out."
        cells = month_overlap() @ cells if len(cells) == 12 else cells
        return np.broadcast_to(cells, (STEPS_PER_YEAR, grid.n_cells)), notes


def _to_tonnes_a_week(field: UserMap) -> float:
    said = [word for word in re.findall("[a-z]+", field.unit.lower()) if word not in _PLAIN]
    if len(said) != 2 or said[0] not in _TONNES or said[1] not in _PER_WEEK:
        raise InputError(
            f"its units are {field.unit!r}. Give a wet weight in a time, for each pixel or each "
            "area, such as 't year-1' or 'kg km-2 day-1'"
        )
    per_km2 = field.is_density and "km" in field.unit.lower()
    return _TONNES[said[0]] * _PER_WEEK[said[1]] / (1e6 if per_km2 else 1)
