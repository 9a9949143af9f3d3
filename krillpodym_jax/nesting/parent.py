"""The ocean of the circumpolar population that gives a region its boundary values."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from krillpodym_jax._errors import InputError
from krillpodym_jax.core.grid import NORTH, Grid
from krillpodym_jax.forcing.source import Forcing
from krillpodym_jax.nesting.region import Block, Box
from krillpodym_jax.ocean_files.decoding.opening import IN_MEMORY
from krillpodym_jax.ocean_files.fields.domain import edges_text
from krillpodym_jax.ocean_files.fields.gaps import SHELVES_SOUTH_OF
from krillpodym_jax.ocean_files.load import load_forcing

# Degrees. Finer cells change little of what reaches a region, and coarser ones change much.
_USUAL = (0.5, 1.0)
WALLS = "nothing crosses its edges"  # in the note that a regional forcing carries
_OF_THE_DATA = ("resolution", "eddy_diffusivity", "spin_up_years", "spin_up_year")


class ClosedEdgesWarning(UserWarning):
    """A regional forcing is run with no krill coming in."""


def open_sides(grid: Grid) -> tuple[bool, bool]:
    """Whether the Southern Ocean goes on past a grid's southern and northern edge."""
    return grid.south > SHELVES_SOUTH_OF, grid.north < NORTH - grid.dlat


def walls_warning(grid: Grid) -> str | None:
    """What to tell someone who runs this grid alone, if it is a regional one."""
    if grid.periodic and not any(open_sides(grid)):
        return None
    return (
        f"The forcing covers only {edges_text(grid)}, and no krill flow in or out at its edges, "
        "so amounts can be wrong by a factor of hundreds. To take boundary values from a "
        f"circumpolar run, add --region={Box.of(grid)} (in Python, region=)."
    )


def parent_forcing(forcing: Forcing, block: Block, parent: Any, resolution: Any) -> Forcing:
    """The one named; else the same ocean on coarser cells; or the bundled one round a small one."""
    if isinstance(parent, Forcing):
        if resolution is not None:
            raise InputError("A loaded parent has its own resolution. Leave out parent_resolution.")
        return parent
    if parent is not None and not isinstance(parent, str | os.PathLike):
        raise InputError(f"parent must be a forcing or its file, not {type(parent).__name__}.")
    if parent == IN_MEMORY:
        raise InputError(f"This run's parent was {IN_MEMORY}, so run it from Python.")
    grid, options = forcing.grid, forcing.origin.get("options", {})
    usual = max(float(np.clip(2 * grid.dlat, *_USUAL)), grid.dlat)
    spacing = {"resolution": usual if resolution is None else resolution}
    at_sides = block.rows.start == 0, block.rows.stop == grid.shape[0]
    if parent is None and grid.periodic and not np.logical_and(at_sides, open_sides(grid)).any():
        coarse = _read_again(forcing, options | spacing)
        if coarse is None and resolution is not None:
            raise InputError(
                "This forcing was made or changed in memory, so it cannot be read again on coarser "
                "cells. Make it at that resolution too, and pass that as parent=."
            )
        return coarse or forcing
    scenario = {name: value for name, value in options.items() if name not in _OF_THE_DATA}
    other = load_forcing(parent, **scenario | spacing)
    spin_up = {name: value for name, value in options.items() if name.startswith("spin_up")}
    if spin_up and other.end_step is not None:
        return load_forcing(parent, **scenario | spacing | spin_up)
    return other


def _read_again(forcing: Forcing, options: dict[str, Any]) -> Forcing | None:
    source = forcing.origin.get("source")
    if any(note.startswith("Laid over") for note in forcing.origin.get("notes", [])):
        return None
    if any(table.get("file") == IN_MEMORY for table in options.get("anomaly", {}).values()):
        return None
    if source == "bundled" or (source not in (None, IN_MEMORY) and Path(str(source)).exists()):
        coarse = load_forcing(source, **options)
        if coarse.origin["fingerprint"] == forcing.origin["fingerprint"]:
            return coarse
    return None


def check_parent(parent: Forcing, region: Grid) -> None:
    grid = parent.grid
    if not grid.periodic or grid.north <= region.south or grid.south >= region.north:
        raise InputError(
            f"The parent covers {edges_text(grid)}, and must go round the pole at the region's "
            "latitudes. Name a circumpolar forcing, or 'bundled', with --parent."
        )
