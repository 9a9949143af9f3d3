"""`sources`: where a region's krill were spawned, where its larvae go, and what catches cost."""

import json
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import shapely
import xarray as xr

from krillpodym_jax._errors import InputError, RunError
from krillpodym_jax._files import PathLike
from krillpodym_jax.biology.parameters import Parameters
from krillpodym_jax.connectivity.file import ELSEWHERE, START, sources_dataset
from krillpodym_jax.connectivity.tracing import Tracing
from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.core.cores import worker_pool, workers
from krillpodym_jax.core.grid import Grid
from krillpodym_jax.engine.devices import Devices
from krillpodym_jax.fishing.harvest import GRAMS_PER_TONNE, Selection
from krillpodym_jax.fishing.maps import month_overlap
from krillpodym_jax.fishing.scenario import Fishing
from krillpodym_jax.forcing.source import Forcing
from krillpodym_jax.model.differentiable import Model, as_biology
from krillpodym_jax.model.memory import check_memory, stream_bytes, week_bytes
from krillpodym_jax.ocean_files.load import load_forcing
from krillpodym_jax.regions.areas import area_name, area_of, listed, subareas_first
from krillpodym_jax.regions.named import ccamlr_shapes
from krillpodym_jax.regions.polygons import NO_FILE, coverage, read_polygon_file
from krillpodym_jax.solve.ocean import count_steps
from krillpodym_jax.solve.weeks import in_this_precision

RESOLUTION = 1.0  # degrees, of the bundled climatology
LATER_YEARS = 5  # a shorter run follows a catch for as long as it can
MOST_POLYGONS = 200  # each costs a pass


def sources(
    region: PathLike | Iterable[PathLike],
    forcing: Forcing | None = None,
    parameters: Parameters | None = None,
    *,
    years: int | None = None,
    polygons: PathLike | None = None,
    later_years: int = LATER_YEARS,
    months: Iterable[int] = (),
    selection_length: float = 35.0,
    selection_range: float = 5.0,
    progress: Callable[[str], None] = lambda _: None,
) -> xr.Dataset:
    """Trace the post-larval biomass of a run's last year back to where it was spawned.

    Args:
        region: Names of subareas or of `polygons`, or files of polygons. Several make one.
        forcing: From `load_forcing`; by default the bundled climatology at 1°.
        parameters: By default the paper's.
        years: The run's whole years; by default 12, or all of a dated forcing.
        polygons: A file of polygons whose areas replace CCAMLR's in the matrix.
        later_years: For how many years after that of a catch its effect is followed.
        months: The months, from 1 to 12, over which that catch is spread; by default all.
        selection_length, selection_range: As for `Fishing`.
        progress: Called with a few words before each part of the work.

    Returns:
        The content of sources.nc.
    """
    names = listed(region)
    file, months = read_polygon_file(polygons) if polygons else NO_FILE, sorted(set(months))
    notes = [*file.notes, *file.naming]
    shapes = subareas_first(names, file.shapes, notes)
    with file.naming_in_refusals():
        shape, season = area_of(names, shapes, notes), _season(months)
    net = Fishing(mortality=0, selection_length=selection_length, selection_range=selection_range)
    if not isinstance(parameters, Parameters | None):
        raise InputError(f"parameters must be Parameters, not {type(parameters).__name__}.")
    forcing, biology = forcing or load_forcing(resolution=RESOLUTION), as_biology(parameters)
    grid, years = forcing.grid, _whole_years(forcing, years, later_years)
    inside, followed = grid.to_cells(coverage(shape, grid)), min(later_years + 1, years)
    if not inside.any():
        raise InputError(f"{area_name(names, shapes)} has none of the model's sea. Choose another.")
    parts, overlaps = _partition(file.shapes or ccamlr_shapes(), grid)
    notes += overlaps
    # The reverse pass keeps a year of states. Each year keeps its births, and its weeks if dated.
    states = (STEPS_PER_YEAR + followed) * biology.structure.classes // 5
    weeks = 2 * years + 4 * STEPS_PER_YEAR * (2 if forcing.end_step is None else years)
    needed = stream_bytes(grid.n_cells, states, "remap") + week_bytes(grid.n_cells, weeks)
    check_memory(needed, Devices())

    progress(f"Running {years} years on {grid.n_cells:,} sea cells")
    tracing = Tracing(Model(forcing, biology, years=years), followed, forcing.end_step is None)
    if not np.isfinite(tracing.biomass).all():
        raise RunError("The krill stopped being finite. Check the forcing and the parameters.")
    with worker_pool(max(workers() - 1, 1)) as pool:  # beside the reverse passes, which compile
        spawned = pool.map(in_this_precision(tracing.spawned_in), parts.values())
        progress("Tracing the region's krill back to their spawning")
        origins = tracing.origins(inside)
        progress("Tracing the effect of a catch")
        selection = Selection(net.selection_length, net.selection_range)
        effect = tracing.catch_effect(inside, selection, season)
        progress(f"Following the larvae of {len(parts)} regions")
        initial = tracing.from_the_start()
        tagged = dict(zip(parts, spawned, strict=True)) | {START: initial}
    same = [name for name, share in parts.items() if np.allclose(share, inside, rtol=0, atol=1e-9)]
    own = tagged[same[0]] if same else tracing.spawned_in(inside)

    tonnes = np.array(list(tagged.values())) * grid.area / GRAMS_PER_TONNE
    shares, whole = np.array(list(parts.values())), tracing.biomass * grid.area / GRAMS_PER_TONNE
    values = {
        "spawning_region": list(tagged),
        "present_region": list(parts),
        "years_later": np.arange(followed, dtype=np.int32),
        "region_share": inside,
        "postlarval_biomass": tracing.biomass,
        "origin": origins,
        "destination": own,
        "catch_effect": effect,
        "biomass_by_source": tonnes @ shares.T,
        "present_biomass": shares @ whole,
        "region_biomass_by_source": tonnes @ inside,
        "region_biomass": whole @ inside,
    }
    settings = {"years": years, "months": months, "notes": notes} | dict(
        zip(("selection_length", "selection_range"), selection, strict=True)
    )
    about = {"parameters": biology.parameters.to_dict(), "forcing": forcing.origin}
    attrs = {
        n: json.dumps(x, ensure_ascii=False) for n, x in (about | {"settings": settings}).items()
    }
    attrs |= {"region": area_name(names, shapes), "parameter_set": biology.parameters.set_name}
    return sources_dataset(grid, values, attrs)


def _season(months: list[int]) -> np.ndarray:
    """Each week's share of a catch that is spread evenly over these months."""
    if not set(months) <= set(range(1, 13)):
        raise InputError(f"Months are numbered from 1 to 12, not {months}.")
    covered = month_overlap()[:, [int(m) - 1 for m in months] or slice(None)].sum(axis=1)
    return covered / covered.sum()


def _whole_years(forcing: Forcing, years: Any, later_years: Any) -> int:
    for name, value, least in (("years", years, 1), ("later_years", later_years, 0)):
        if value is not None and (not isinstance(value, int | np.integer) or value < least):
            raise InputError(f"{name} must be a whole number from {least}, not {value!r}.")
    whole = count_steps(forcing, years, forcing.first_step) // STEPS_PER_YEAR
    if not whole:
        raise InputError("The forcing covers less than a year. Build a longer one.")
    if later_years != LATER_YEARS and later_years >= whole:
        raise InputError(
            f"A run of {whole} years can follow a catch for {whole - 1} more, and --later-years is "
            f"{later_years}. Ask for fewer, or for more --years."
        )
    return int(whole)


def _partition(
    shapes: Mapping[str, shapely.Geometry], grid: Grid
) -> tuple[dict[str, np.ndarray], list[str]]:
    """Shares of each cell that sum to 1: the regions that have sea, and what is left."""
    if len(shapes) > MOST_POLYGONS:
        raise InputError(
            f"There are {len(shapes):,} polygons, and the limit is {MOST_POLYGONS}. "
            "Give features that belong together the same name."
        )
    for name in {ELSEWHERE, START} & shapes.keys():
        raise InputError(f"The name {name!r} has a meaning in the matrix. Rename that polygon.")
    parts, notes, taken = {}, [], shapely.Polygon()
    for name, shape in shapes.items():
        if shape.intersection(taken).area > 1e-6 * shape.area:
            notes.append(f"Where {name} overlaps an earlier polygon, the matrix counts that one.")
        share = grid.to_cells(coverage(shape.difference(taken), grid))
        taken = taken.union(shape)
        if share.any():
            parts[name] = share
    rest = 1 - np.sum([np.zeros(grid.n_cells), *parts.values()], axis=0)
    return parts | ({ELSEWHERE: rest.clip(0)} if rest.max() > 1e-6 else {}), notes
