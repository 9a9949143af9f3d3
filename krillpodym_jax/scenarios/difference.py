"""`diff`: what one or more scenarios change, against a baseline."""

from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from krillpodym_jax._errors import InputError
from krillpodym_jax._files import PathLike
from krillpodym_jax.biology.parameters import STAGES
from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.regions.named import WHOLE_GRID, Regions
from krillpodym_jax.results.writing import claim_folder
from krillpodym_jax.run.files.netcdf import steps_of
from krillpodym_jax.run.files.tables import FEW_DRAWS, interval, tidy, with_whole_grid
from krillpodym_jax.run.files.variables import POSTLARVAL
from krillpodym_jax.run.report.about import (
    about,
    notes_on_ice,
    notes_on_set,
    set_of,
    stored,
    trust_in_tonnes,
)
from krillpodym_jax.run.report.figures import (
    LEAST_DENSITY,
    date_label,
    in_years,
    last_year,
    postlarval_biomass,
    run_grid,
)
from krillpodym_jax.run.report.years import by_year, percent_change
from krillpodym_jax.run.reporting import Reporting
from krillpodym_jax.scenarios.result import FILE_NAMES, Difference
from krillpodym_jax.scenarios.runs import (
    Given,
    check_comparable,
    differences,
    named_runs,
    paired_draws,
    polygon_signatures,
    set_by_hand,
)
from krillpodym_jax.scenarios.spread import spread_of

_NUMERICS = ("scheme", "iterations", "precision", "version", "first day", "equilibrium")


def diff(
    baseline: Given,
    *scenarios: Given | Mapping[str, Given],
    regions: PathLike | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
) -> Difference:
    """Compare runs that end on the same date and have the same grid.

    Args:
        baseline: A run's folder, or what `simulate` returned.
        scenarios: More of those, or a dict of them by name.
        regions: A file of polygons to sum the runs' maps over. By default the tables
            come from the runs' own weekly totals.
        out: A folder for the page, the CSV tables and the maps. Without one, nothing is written.
        overwrite: Replace an earlier comparison in `out`.
    """
    if overwrite and out is None:
        raise InputError("overwrite has no effect, since nothing is written. Name a folder as out.")
    with claim_folder(out, FILE_NAMES, overwrite), ExitStack() as files:
        runs = named_runs(baseline, scenarios, files)
        check_comparable(runs, same_regions=regions is None)
        result = _compared(runs, regions)
        if out is not None:
            result.write(out, overwrite=overwrite)
    return result


def _compared(runs: dict[str, xr.Dataset], polygons: PathLike | None) -> Difference:
    settings, (first, *names) = differences(runs), runs
    shared = set.intersection(*(set(steps_of(run.time.values)) for run in runs.values()))
    trimmed = {
        name: run.isel(time=[step in shared for step in steps_of(run.time.values)])
        for name, run in runs.items()
    }
    base, regions, notes = trimmed[first], None, notes_on_set(runs[first])
    count = last_year(base).sizes["time"]
    lost_maps = {name for name, run in runs.items() if last_year(run).sizes["time"] > count}
    if lost_maps:
        notes.append(f"The maps are means of the last year's dates that all runs have: {count}.")
    if polygons is not None:
        reporting = Reporting.read(polygons, run_grid(base), with_outside=True)
        regions = reporting.regions
        notes += [
            f"The regions are those of {Path(polygons).name}. Their tonnes are summed from the "
            "runs' maps, and so are for the dates of those.",
            *reporting.notes,
        ]
    else:
        trimmed = {name: run.sel(region=base.region) for name, run in trimmed.items()}
        notes += _notes_on_regions(runs)
    if numerics := [name for name in _NUMERICS if name in settings.index]:
        notes.append(f"The runs differ in {', '.join(numerics)}: the change includes that.")

    changes, draws = {}, {}
    for name in names:
        draws[name] = 0 if lost_maps & {first, name} else paired_draws(base, runs[name])
        if fixed := ", ".join(set_by_hand(base, runs[name])):
            notes.append(
                f"The change in “{name}” has no interval, since the runs do not draw {fixed} "
                "alike. To get one, --set that in both runs, and in the baseline to its own value."
            )
        elif not draws[name] and ("draw" in base.dims or "draw" in runs[name].dims):
            notes.append(
                f"The change in “{name}” has no interval. That needs --draws of the same parameter "
                "set in both runs, and maps at the same dates."
            )
        elif 0 < draws[name] < FEW_DRAWS:
            notes.append(f"The interval for “{name}” is rough: it rests on {draws[name]} draws.")
        changes[name] = change(base, trimmed[name], regions, draws[name])

    ice = [note for run in runs.values() for note in notes_on_ice(run)]

    def stacked(part: str) -> pd.DataFrame:
        return pd.concat(
            {name: getattr(x, part) for name, x in changes.items()}, names=["scenario"]
        )

    def yearly_tonnes(run: xr.Dataset) -> xr.DataArray:
        if regions:
            return _summed(run.yearly_postlarval_biomass, run, regions)
        return by_year(run, "region_biomass")

    scenario = pd.Index(names, name="scenario", dtype=object)
    maps = xr.concat([x.maps.drop_vars("baseline") for x in changes.values()], scenario)
    return Difference(
        baseline=first,
        end=date_label(base.step_time.values[-1]),
        settings=settings,
        table=stacked("table"),
        weekly=stacked("weekly").droplevel(1).reset_index(),
        in_time=stacked("in_time"),
        maps=_described(maps.assign(baseline=changes[names[0]].maps.baseline), base, first),
        draws=draws,
        notes=notes,
        about=pd.DataFrame({name: about(run) for name, run in runs.items()}),
        spread=spread_of(trimmed, yearly_tonnes),
        trust=" ".join(
            dict.fromkeys([*ice, *(trust_in_tonnes(*set_of(x)) for x in runs.values())])
        ),
    )


def _notes_on_regions(runs: dict[str, xr.Dataset]) -> list[str]:
    told = (note for run in runs.values() for note in stored(run, "regions").get("notes", []))
    notes = [*dict.fromkeys(told)]
    if older := [f"“{name}”" for name, run in runs.items() if polygon_signatures(run) is None]:
        notes.append(
            f"An earlier release wrote {', '.join(older)}, and did not record its polygons. Their "
            "names and areas agree, but their places could not be checked. To be sure of them, "
            "give the polygons with --regions FILE."
        )
    return notes


def _described(maps: xr.Dataset, base: xr.Dataset, first: str) -> xr.Dataset:
    for name, meaning in {
        "baseline": "Post-larval biomass of the baseline",
        "biomass": "Post-larval biomass",
        "change": "Change in post-larval biomass",
        "change_percent": "Change in post-larval biomass",
        "change_lower": "Change in post-larval biomass: 2.5% of the draws are lower",
        "change_upper": "Change in post-larval biomass: 2.5% of the draws are higher",
    }.items():
        if name in maps:
            unit = "%" if "percent" in name else "g m-2"
            maps[name].attrs = {"long_name": meaning, "units": unit}
    maps = maps.assign({name: base[name].compute() for name in ("ocean_mask", "cell_area")})
    return maps.drop_encoding().assign_attrs(baseline=first)


class Change(NamedTuple):
    weekly: pd.DataFrame  # tidy, by region and stage
    table: pd.DataFrame  # the last year's post-larvae, by region
    maps: xr.Dataset
    in_time: pd.DataFrame  # the post-larvae's change in percent, by year and region


def change(base: xr.Dataset, run: xr.Dataset, regions: Regions | None, draws: int) -> Change:
    """Of two runs that end together on one grid, and have maps at the same times.

    Args:
        regions: To sum the maps over, in place of the runs' own weekly totals.
        draws: How many of their first draws are pairs.
    """
    steps = min(x.sizes["step_time"] for x in (base, run))
    chosen = {"step_time": slice(-steps, None), **({"draw": slice(draws)} if draws else {})}
    pair = [x.isel(chosen) for x in (base, run)]
    before, after = (_tonnes(x, regions) for x in pair)
    columns = {"baseline": before, "biomass": after, "change": after - before}
    if draws and not regions:
        drawn = [with_whole_grid(x, "draw_region_biomass") for x in pair]
        columns |= interval(drawn[1] - drawn[0], "change")
    weekly = tidy({name: x.drop_sel(region=WHOLE_GRID) for name, x in columns.items()}, "t")

    table = _changes(*map(_yearly_mean, (before, after)))
    maps = _changes(*(postlarval_biomass(last_year(x)).astype(float).mean("time") for x in pair))
    if draws:
        drawn_maps = [x.draw_postlarval_biomass.astype(float) for x in pair]
        by_draw = [_summed(x, base, regions) for x in drawn_maps] if regions else drawn
        table |= _intervals(*(by_draw if regions else map(_yearly_mean, by_draw)))
        maps |= interval(drawn_maps[1] - drawn_maps[0], "change")
    maps["change_percent"] = maps["change_percent"].where(maps["baseline"] > LEAST_DENSITY)
    if not regions and any("region_catch" in x for x in pair):
        for name, x in zip(("baseline_catch", "catch"), pair, strict=True):
            is_fished = "region_catch" in x
            caught = with_whole_grid(last_year(x), "region_catch") if is_fished else None
            table[name] = 0 * table["biomass"] if caught is None else caught.sum("step_time")

    post_larvae = [x.sel(stage=POSTLARVAL).sum("stage") for x in (before, after)]
    percent = _changes(*post_larvae)["change_percent"]
    in_time = pd.DataFrame(percent.values, in_years(percent.step_time), percent.region.values)
    return Change(weekly, xr.Dataset(table).to_dataframe(), xr.Dataset(maps), in_time)


def _changes(before: xr.DataArray, after: xr.DataArray) -> dict[str, xr.DataArray]:
    return {
        "baseline": before,
        "biomass": after,
        "change": after - before,
        "change_percent": percent_change(before, after),
    }


def _intervals(before: xr.DataArray, after: xr.DataArray) -> dict[str, xr.DataArray]:
    """Each draw is set against itself, so what the two runs' errors share is not counted."""
    drawn = _changes(before, after)
    return interval(drawn["change"], "change") | interval(drawn["change_percent"], "change_percent")


def _yearly_mean(tonnes: xr.DataArray) -> xr.DataArray:
    years = in_years(tonnes.step_time)
    last = tonnes.isel(step_time=years > years[-1] - 1 + 0.5 / STEPS_PER_YEAR)
    return last.sel(stage=POSTLARVAL).sum("stage").mean("step_time")


def _tonnes(run: xr.Dataset, regions: Regions | None) -> xr.DataArray:
    """By step_time, region and stage. The last region is the whole grid."""
    if not regions:
        return with_whole_grid(run, "region_biomass")
    stages = [_summed(run[f"krill_{stage}"], run, regions) for stage in STAGES]
    tonnes = xr.concat(stages, pd.Index(STAGES, name="stage", dtype=object))
    return tonnes.rename(time="step_time").transpose("step_time", "region", "stage")


def _summed(maps: xr.DataArray, run: xr.Dataset, regions: Regions) -> xr.DataArray:
    """Tonnes in each region that has sea and in all, from a row of maps in g m⁻²."""
    grid, along = run_grid(run), maps.dims[0]
    wet = np.flatnonzero(regions.weights.sum(axis=1))
    cells = (grid.to_cells(one.values) * grid.area / 1e6 for one in maps)
    tonnes = [[*(regions.weights @ x)[wet], x.sum()] for x in cells]
    names = [*(regions.names[n] for n in wet), WHOLE_GRID]
    return xr.DataArray(tonnes, {along: maps[along].values, "region": names}, (along, "region"))
