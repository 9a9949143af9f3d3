"""What a finished run says about itself, in its Dataset and its report."""

import json
import threading
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from krillpodym_jax.biology.habitats import HABITATS
from krillpodym_jax.biology.krillpodym import Krillpodym
from krillpodym_jax.biology.parameters import STAGES
from krillpodym_jax.core.clock import STEPS_PER_YEAR, date_text
from krillpodym_jax.forcing.source import Forcing
from krillpodym_jax.model.parameter_files import format_version
from krillpodym_jax.regions.named import Regions
from krillpodym_jax.run.files.variables import BUDGET_TERMS, OUTPUT_VARIABLES
from krillpodym_jax.run.identity import replaced_functions
from krillpodym_jax.run.populations import Domain, Part
from krillpodym_jax.run.settings import Settings
from krillpodym_jax.run.totals import habitats_at

# The week in which the report shows each habitat: when its stage is abundant.
_HABITAT_WEEKS = dict(zip(HABITATS, (0, 13, 26, 39, 0, 0), strict=True))


def describe(
    forcing: Forcing, biology: Krillpodym, settings: Settings, regions: Regions
) -> dict[str, Any]:
    """The output's variables that do not change in time."""
    values: dict[str, Any] = {
        "stage": np.array(STAGES),
        "region": np.array(regions.names),
        "region_area": regions.weights @ forcing.grid.area,
        "region_cells": regions.weights.sum(axis=1),
        "week": np.arange(1, STEPS_PER_YEAR + 1, dtype=np.int32),
        "term": np.array(BUDGET_TERMS),
    }
    if forcing.depth is not None:
        values["depth"] = forcing.grid.to_map(forcing.depth)
    if settings.classes:
        values["age_class"] = np.array(settings.classes, np.int32)
        values["class_length"] = np.asarray(biology.class_lengths())[values["age_class"] - 1]
    return values


def cropped(values: dict[str, Any], part: Part) -> dict[str, Any]:
    """The variables, with the maps among them cut down to the part that is reported."""
    return {
        name: part.of(x) if "longitude" in OUTPUT_VARIABLES[name].dims else x
        for name, x in values.items()
    }


def provenance(
    forcing: Forcing, biology: Krillpodym, settings: Settings, steps: range
) -> dict[str, Any]:
    """Attributes, as JSON, that are enough to repeat the run, and its parameters' name."""
    used = settings.to_dict() | {"years": len(steps) / STEPS_PER_YEAR}
    if settings.scheme != "upwind":
        del used["iterations"]
    if functions := replaced_functions(biology.parameters):
        used["replaced_functions"] = functions
    parts = {
        "parameters": biology.parameters.to_dict(),
        "forcing": forcing.origin,
        "settings": used,
    }
    attrs = {name: json.dumps(part, ensure_ascii=False) for name, part in parts.items()}
    p = biology.parameters
    return attrs | {"parameter_set": p.set_name, "format_version": format_version(p)}


def import_meanwhile(reporter: str) -> threading.Thread:
    """Load what the report needs. Compiling and stepping leave the interpreter free for it.

    Wait for the thread before using any of that: two threads can each find a package half made.
    """
    thread = threading.Thread(target=import_module, args=[reporter])
    thread.start()
    return thread


def write_run_report(reporter: str, path: Path, run: xr.Dataset, habitats: xr.Dataset) -> None:
    import_module(reporter).write_report(run, path, habitats=habitats, overwrite=True)


def habitat_maps(domain: Domain, last: int) -> xr.Dataset:
    """Each habitat in its week of the year that ends with the step `last`."""
    reader, biology, grid = domain.reader, domain.biology, domain.part.grid
    habitats = xr.Dataset(coords={"latitude": grid.latitude, "longitude": grid.longitude})
    for stage, week in _HABITAT_WEEKS.items():
        name = f"habitat_{stage}"
        step = last - (last - week) % STEPS_PER_YEAR
        step = step if step >= reader.first_step else last
        attrs = OUTPUT_VARIABLES[name].attributes | {"date": date_text(step).partition(" of ")[0]}
        scores = grid.to_map(habitats_at(reader, biology, step)[name][domain.counted])
        habitats[name] = (("latitude", "longitude"), scores, attrs)
    return habitats
