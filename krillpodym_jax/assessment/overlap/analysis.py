"""`overlap`: each unit's and month's risk, and its share of a catch limit."""

from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from krillpodym_jax._errors import InputError
from krillpodym_jax._files import PathLike
from krillpodym_jax.assessment.overlap import risk
from krillpodym_jax.assessment.overlap.inputs import Layers, from_run, from_table
from krillpodym_jax.assessment.overlap.result import FILE_NAMES, Overlap
from krillpodym_jax.core.clock import MONTH_DAYS
from krillpodym_jax.fishing.closures import Closures, split_season
from krillpodym_jax.regions.areas import is_polygon_file, listed, region_shape, with_subareas
from krillpodym_jax.regions.polygons import read_polygons
from krillpodym_jax.results.writing import claim_folder
from krillpodym_jax.run.files.netcdf import open_run
from krillpodym_jax.run.files.tables import FEW_DRAWS, interval
from krillpodym_jax.run.report.about import notes_on_set, set_of, trust_in_tonnes

Shapes = Mapping[str, shapely.Geometry]
# For each season of the closures, its share of each month, and the inputs in open water.
Parts = list[tuple[xr.DataArray, xr.Dataset]]

_OF_PREDATORS = ("cpf_t_day", "pelagic_t_day")
_OF_KRILL = ("area_km2", "krill_g_m2", "juvenile_share")
_OTHER_AREA = 0.2  # of a unit's area; a run whose sea differs by more has another coast
_SLIVER = 1e-3  # of a unit; less of it, open or closed, is the rounding of a shared boundary


def overlap(
    run: PathLike | xr.Dataset | None = None,
    *,
    table: PathLike | pd.DataFrame | None = None,
    maps: PathLike | xr.Dataset | None = None,
    regions: PathLike | None = None,
    closed: PathLike | Iterable[PathLike] = (),
    desirability: bool = False,
    out: PathLike | None = None,
    overwrite: bool = False,
) -> Overlap:
    """Share a catch limit among units and months, away from predators and young krill.

    It is our reading of CCAMLR's spatial overlap analysis, and not CCAMLR's advice.

    Args:
        run: A run that was reported by the units. Its krill replace those of the input.
        table: The inputs, with a row for each unit and month.
        maps: Or NetCDF maps of them, to sum over the polygons of `regions`.
        regions: A file of the units' polygons.
        closed: Areas to close, as for `Fishing`.
        desirability: Favour the units in which the fleet has fished.
        out: A folder for shares.csv and overlap.html.
        overwrite: Replace those files.
    """
    closures, notes = list(map(str, listed(closed))), list[str]()
    _check_options(table, maps, regions, closures)
    needed = [*_OF_PREDATORS, *(_OF_KRILL if run is None else ()), *["catch_share"] * desirability]
    with claim_folder(out, FILE_NAMES, overwrite), ExitStack() as files:
        shapes, layers = read_polygons(regions, notes=notes) if regions else {}, None
        if maps is None:
            whole = from_table(table, needed, ["juvenile_share", "days", "area_km2"], notes)
        else:
            layers = Layers(maps, shapes, needed, ["juvenile_share"], notes)
            whole = layers.within(layers.units)
        parts, shut = _open_parts(whole, shapes, layers, closures, notes)
        krill, draws, trust = xr.Dataset(), None, ""
        if run is not None:
            run = run if isinstance(run, xr.Dataset) else files.enter_context(open_run(run))
            krill, draws = _krill_of(run, whole, notes)
            trust = "The risk falls as the run's tonnes of krill rise. "
            trust += trust_in_tonnes(*set_of(run))

        liking = _desirability(whole, parts, notes) if desirability else xr.DataArray(1.0)
        found = _shared(whole, parts, krill, liking)
        if found.share.isnull().any():
            raise InputError(
                "No unit can take any catch: each is closed, has no krill, or has a risk of 1. "
                "Check the closures, and that consumption is in tonnes a day."
            )
        drawn = None if draws is None else _shared(whole, parts, draws, liking)
        if drawn is not None:
            found = found.assign(interval(drawn.risk, "risk") | interval(drawn.share, "share"))
        found = found.assign(desirability=liking) if desirability else found
        found = found.assign({**whole.data_vars, **krill.data_vars})
        shares = found.to_dataframe(["unit", "month"]).reset_index()
        result = Overlap(shares, drawn, desirability, [*dict.fromkeys(notes)], shut, trust)
        if out is not None:
            result.write(out, overwrite=overwrite)
    return result


def _check_options(table: Any, maps: Any, regions: PathLike | None, closed: list[str]) -> None:
    if (table is None) == (maps is None):
        raise InputError(
            "The analysis needs the predators' consumption. Give it either by unit and month with "
            "--table, or with --maps and the units' polygons as --regions."
        )
    if not regions and (
        maps is not None or any(is_polygon_file(split_season(x)[0]) for x in closed)
    ):
        option = "A closure by polygons" if maps is None else "--maps"
        raise InputError(f"{option} needs the units' polygons. Give them with --regions.")
    if regions and maps is None and not closed:
        raise InputError("--regions has no effect on a --table with no closure. Leave it out.")


def _open_parts(
    whole: xr.Dataset, shapes: Shapes, layers: Layers | None, closed: list[str], notes: list[str]
) -> tuple[Parts, str]:
    """With the closures in words."""
    units = [*map(str, whole.unit.values)]
    if shapes:
        known = with_subareas(shapes)
    else:  # the units are only names, and any separate shapes will stand for them
        known = {unit: shapely.box(n, 0, n + 1, 1) for n, unit in enumerate(units)}
    closures, polygons = Closures.read(closed, known), {x: region_shape(x, known) for x in units}
    parts = []
    for season, shut in enumerate(closures.areas):
        by_month = np.split(closures.season_of_day == season, np.cumsum(MONTH_DAYS)[:-1])
        days = xr.DataArray([x.mean() for x in by_month], {"month": range(1, 13)})
        left = {unit: _less(shape, shut) for unit, shape in polygons.items()}
        share = xr.DataArray([left[x].area / polygons[x].area for x in units], {"unit": units})
        if (share == 1).all():
            part = whole
        elif layers:
            part = layers.within(left)
            share = part.area_km2 / whole.area_km2
        else:
            part = whole.assign(
                {x: whole[x] * share for x in {*_OF_PREDATORS, "catch_share"} & {*whole}}
            )
            if ((share > 0) & (share < 1)).any():
                notes.append(
                    "A table cannot say what a unit's open part holds, so it is cut by area."
                )
        parts.append((days, part.assign(open=share)))
    if closed and all((part.open == 1).all() for _, part in parts):
        raise InputError("--closed has no effect, since it covers none of the units. Check it.")
    return parts, closures.text if closed else ""


def _less(unit: shapely.Geometry, shut: shapely.Geometry) -> shapely.Geometry:
    left = unit - shut if shut.area else unit
    if left.area < _SLIVER * unit.area:
        return shapely.Polygon()
    return unit if left.area > (1 - _SLIVER) * unit.area else left


def _shared(whole: xr.Dataset, parts: Parts, krill: xr.Dataset, liking: xr.DataArray) -> xr.Dataset:
    """The `risk` and the `share`. A closed unit has the risk that it would have had."""
    amounts: Any = sum(days * _amounts(part, whole, krill) for days, part in parts)
    if_open = risk.risk(_amounts(whole, whole, krill))
    shares = risk.shares(amounts, liking)
    return xr.Dataset({"risk": risk.risk(amounts).fillna(if_open), "share": shares})


def _amounts(part: xr.Dataset, whole: xr.Dataset, krill: xr.Dataset) -> xr.Dataset:
    """The tonnes of krill in the units' open `part`, and a month's consumption there."""
    part = part.assign(krill.data_vars)
    area = (krill if krill else whole).area_km2 * part.get("open", 1)
    tonnes = part.krill_g_m2 * area  # a g m⁻² is a t km⁻²
    days = part.get("days", xr.DataArray(np.array(MONTH_DAYS), {"month": range(1, 13)}))
    eaten = {"cpf": part.cpf_t_day * days, "pelagic": part.pelagic_t_day * days}
    return xr.Dataset({"krill": tonnes, "juveniles": tonnes * part.juvenile_share, **eaten})


def _desirability(whole: xr.Dataset, parts: Parts, notes: list[str]) -> xr.DataArray:
    """By the share of the month's catch that was taken in a unit's open part, while it has one."""
    caught = sum(days * part.catch_share for days, part in parts)
    is_open: Any = sum(days * (part.open > 0) for days, part in parts)
    total = whole.catch_share.sum("unit")
    if idle := total.month.values[total.values == 0].tolist():
        notes.append(
            f"With no catch in months {str(idle)[1:-1]}, all units are alike to the fleet."
        )
    share = caught / is_open.where(is_open > 0) / total.where(total > 0)
    return risk.DESIRABILITY.of(share.where(total > 0, 1 / whole.sizes["unit"]).fillna(0))


def _krill_of(
    run: xr.Dataset, given: xr.Dataset, notes: list[str]
) -> tuple[xr.Dataset, xr.Dataset | None]:
    """What a run, and each of its draws if it has any, puts in place of the input's."""

    def read(prefix: str) -> xr.Dataset:
        krill = from_run(run, [*map(str, given.unit.values)], prefix).sel(month=given.month)
        return krill.drop_vars({"juvenile_share"} & {*given})

    fished = "fished " * ("fishing" in run.attrs)
    juveniles = "input's" if "juvenile_share" in given else "run's, by weight"
    notes[:0] = [
        f"The krill and the sea areas are the {fished}run's: its post-larvae in each month "
        f"of its last year. The juveniles' share is the {juveniles}.",
        *notes_on_set(run),
    ]
    if 0 < (count := run.sizes.get("draw", 0)) < FEW_DRAWS:
        notes.append(f"The intervals are rough, since they rest on {count} draws.")
    krill = read("")
    areas = given.area_km2.mean("month") if "area_km2" in given else krill.area_km2
    ratios = (krill.area_km2 / areas).to_series()
    if odd := [f"{x:.0%} for {unit}" for unit, x in ratios.items() if abs(x - 1) > _OTHER_AREA]:
        notes.append(
            f"The run's sea area is not the input's: it is {', '.join(odd)}. That changes the "
            "krill, and so the risk. Run it on a finer grid."
        )
    return krill, read("draw_") if count else None
