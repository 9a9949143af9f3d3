"""A NetCDF map of one predator's demand."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from krillpodym_jax._errors import InputError
from krillpodym_jax.core.clock import DAYS_PER_STEP, STEPS_PER_YEAR
from krillpodym_jax.core.grid import Grid
from krillpodym_jax.fishing.maps import MAP_ENDINGS, UserMap, month_overlap, opened_maps, read_map
from krillpodym_jax.ocean_files.decoding.opening import maps_in
from krillpodym_jax.tables.values import MONTHS

_FILE = re.compile(rf"(?is)(.*(?:{'|'.join(map(re.escape, MAP_ENDINGS))}))(?::([^:/\\]+))?")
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
            held = [str(x).lower() for x in maps_in(dataset)]
            names = sorted({_OF_A_MONTH.sub("", x) for x in held})
            name = name or (names[0] if len(names) == 1 else "")
            if name.lower() not in (*names, *held):
                raise InputError(f"name one of its maps after a colon: {', '.join(names)}")
            field = read_map(dataset, [name.lower()], or_only=False)
            if (field.values < 0).any():
                raise InputError("it has negative values. Mark missing values as NaN")
            field = field._replace(values=field.values * field.to_tonnes_a_day() * DAYS_PER_STEP)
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
