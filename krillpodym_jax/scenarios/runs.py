"""The runs of a comparison: their names, whether they can be compared, and how they differ."""

import json
import os
from collections.abc import Collection, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from krillpodym_jax._errors import InputError
from krillpodym_jax._files import PathLike
from krillpodym_jax.core.arrays import in_brief
from krillpodym_jax.core.clock import date_text
from krillpodym_jax.regions.named import ccamlr_shapes
from krillpodym_jax.regions.signatures import same_polygon, signature
from krillpodym_jax.run.files.netcdf import FILE_NAME, open_run, steps_of
from krillpodym_jax.run.options import FREE_TO_CHANGE
from krillpodym_jax.run.report.about import stored
from krillpodym_jax.run.report.figures import date_label, run_grid
from krillpodym_jax.tables.columns import listed

MOST_SCENARIOS = 20
Given = PathLike | xr.Dataset

# These choose what is written of a run, or how long it is, and are told in other ways.
_NOT_TOLD = (*FREE_TO_CHANGE, "habitats", "classes", "notes")
_NO_FISHING = {"catch_scale": 1.0, "closed": []}


def named_runs(
    baseline: Given, scenarios: Sequence[Given | Mapping[str, Given]], files: ExitStack
) -> dict[str, xr.Dataset]:
    """The baseline and then each scenario, named after their folders unless names are given."""
    given: list[tuple[str | None, Any]] = [(None, baseline)]
    for item in scenarios:
        is_named = isinstance(item, Mapping) and not isinstance(item, xr.Dataset)
        given += [(str(n), x) for n, x in item.items()] if is_named else [(None, item)]  # type: ignore[union-attr]
    if not 1 <= len(given) - 1 <= MOST_SCENARIOS:
        raise InputError(f"Give a baseline, and then from 1 to {MOST_SCENARIOS} scenarios.")
    runs: dict[str, xr.Dataset] = {}
    for number, (name, run) in enumerate(given):
        if isinstance(run, str | os.PathLike):
            path = Path(run).resolve()
            short = (path.parent if path.name == FILE_NAME else path).name
            name, run = name or (str(run) if short in runs else short), open_run(run)
            files.enter_context(run)
        elif not isinstance(run, xr.Dataset) or "region_biomass" not in run:
            raise InputError(f"A run is a folder or what `simulate` returns, not {run!r:.60}.")
        name = name or (f"scenario {number}" if number else "baseline")
        runs[f"{name} ({number})" if name in runs else name] = run
    return runs


def check_comparable(runs: Mapping[str, xr.Dataset], same_regions: bool) -> None:
    """Figures are set side by side only for the same cells, dates and regions."""
    (first, base), *others = runs.items()
    for name, run in others:
        if reason := _obstacle(base, run, same_regions):
            raise InputError(f"Cannot compare {first} with {name}: {reason}")


def _obstacle(base: xr.Dataset, run: xr.Dataset, same_regions: bool) -> str:
    def agree(name: str) -> bool:
        return base[name].shape == run[name].shape and np.allclose(base[name], run[name])

    if not (agree("latitude") and agree("longitude")):
        return (
            f"their grids are {_grid_text(base)}, and {_grid_text(run)}. Run both on one grid, "
            "with the same --resolution."
        )
    if differing := int((base.ocean_mask.values != run.ocean_mask.values).sum()):
        return (
            f"{differing:,} cells are sea in one and land in the other. Run both on forcings "
            "with one coast."
        )
    ends = [x.step_time.values[-1] for x in (base, run)]
    if ends[0] != ends[1]:
        return (
            f"they end on {date_label(ends[0])} and {date_label(ends[1])}, so the change would "
            "include that of the time between. Lengthen the earlier with --resume --years, or "
            "give it the other's dates with --start and --years."
        )
    if same_regions and (fault := _other_regions(base, run)):
        return (
            f"their totals are for different regions{fault}. Choose the regions of the comparison "
            "with --regions FILE, or run both with the same."
        )
    return ""


def _other_regions(base: xr.Dataset, run: xr.Dataset) -> str:
    if alone := sorted(set(base.region.values.tolist()) ^ set(run.region.values.tolist())):
        return f", and only one has {listed(alone, 3)}"
    areas = base.region_area.to_series()
    differs = ~np.isclose(areas, run.region_area.to_series()[areas.index])
    if (ours := polygon_signatures(base)) and (theirs := polygon_signatures(run)):
        differs |= [x in ours and not same_polygon(ours[x], theirs[x]) for x in areas.index]
    moved = list(areas.index[differs])
    return f", since the polygons of {listed(moved, 3)} differ" if moved else ""


def polygon_signatures(run: xr.Dataset) -> dict[str, list[float]] | None:
    """Those of a run's regions; None if it is of a release that did not record them."""
    if "regions" in run.attrs:
        return stored(run, "regions").get("signatures")
    return {name: signature(shape) for name, shape in ccamlr_shapes().items()}


def _grid_text(run: xr.Dataset) -> str:
    grid = run_grid(run)
    return (
        f"{grid.dlat:.3g}° × {grid.dlon:.3g}° from {grid.south:g} to {grid.north:g}°N and "
        f"{grid.west:g} to {grid.east:g}°E"
    )


def differences(runs: Mapping[str, xr.Dataset]) -> pd.DataFrame:
    """A row for each setting that is not the same in all the runs, and a column for each run."""
    table = pd.DataFrame({name: _settings(run) for name, run in runs.items()}).fillna("none")
    table = table[table.nunique(axis=1) > 1]
    # Forcing and catch files can change under one name. Their content is told if nothing else is.
    for part, content in (("forcing", "fingerprint"), ("fishing", "tonnes asked for")):
        if sum(name.startswith(f"{part} ") for name in table.index) > 1:
            table = table.drop(f"{part} {content}", errors="ignore")
    if not any(name.startswith("fishing ") for name in table.index):
        versions = _versions_of_the_fished_areas(runs.values())
        if max(versions, default=1) > 1:
            table.loc["fishing polygons"] = [f"version {number}" for number in versions]
    return table.rename_axis("setting")


def _versions_of_the_fished_areas(runs: Collection[xr.Dataset]) -> list[int]:
    """For each run, the number of the first that has its closures and grounds, if all say."""
    if not all("fishing_areas" in run.attrs for run in runs):
        return []

    def same(ours: list[list[float]], theirs: list[list[float]]) -> bool:
        return len(ours) == len(theirs) and all(map(same_polygon, ours, theirs))

    areas = [json.loads(run.attrs["fishing_areas"]) for run in runs]
    return [1 + [same(ours, theirs) for theirs in areas].index(True) for ours in areas]


def _settings(run: xr.Dataset) -> dict[str, str]:
    forcing = stored(run, "forcing")
    fishing = {name: x for name, x in stored(run, "fishing").items() if x != _NO_FISHING.get(name)}
    if "catch_reported" in run:
        fishing["tonnes asked for"] = round(float(run.catch_reported.sum()))
    parts = {
        "forcing ": {"source": forcing.get("source"), "fingerprint": forcing.get("fingerprint")}
        | {name: x for name, x in forcing.get("options", {}).items() if name != "resolution"},
        "fishing ": fishing,
        "predators' ": {"fingerprint": stored(run, "predators").get("fingerprint")},
        "parameter ": {"set": run.attrs.get("parameter_set")}
        | {name: in_brief(x) for name, x in stored(run, "parameters").items()},
        "": stored(run, "settings")
        | {
            "first day": date_text(steps_of(run.step_time.values[:1])[0] - 1),
            "version": run.attrs.get("package_version"),
        },
    }
    return {
        prefix + name: _text(value)
        for prefix, part in parts.items()
        for name, value in part.items()
        if value is not None and name not in _NOT_TOLD
    }


def _text(value: Any) -> str:
    if isinstance(value, dict):
        return "; ".join(f"{key}: {_text(x)}" for key, x in value.items())
    if isinstance(value, list):
        return ", ".join(map(_text, value)) or "none"
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    return f"{value:.10g}" if is_number else str(value)


def paired_draws(base: xr.Dataset, run: xr.Dataset) -> int:
    """How many of the first draws are the same draws in both runs."""
    if "draw_parameters" not in base or "draw_parameters" not in run or set_by_hand(base, run):
        return 0
    ours, theirs = xr.align(base.draw_parameters, run.draw_parameters)
    return ours.sizes["draw"] if ours.size and np.array_equal(ours, theirs) else 0


def set_by_hand(base: xr.Dataset, run: xr.Dataset) -> list[str]:
    """Parameters that make false pairs of draws which are otherwise the same.

    One that is drawn in one run alone would give its whole spread to the change. One whose value
    differs, though its draws do not, would give the change none of its effect.
    """
    if "draw_parameters" not in base or "draw_parameters" not in run:
        return []
    if not np.array_equal(*xr.align(base.draw_parameters, run.draw_parameters)):
        return []
    ours, theirs = ({n.partition("[")[0] for n in x.parameter.values.tolist()} for x in (base, run))
    before, after = (stored(x, "parameters") for x in (base, run))
    return sorted(ours ^ theirs | {x for x in ours & theirs if before.get(x) != after.get(x)})
