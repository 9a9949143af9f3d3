"""`simulate`: a run of any length in constant memory, from forcing to xarray and files."""

import sys
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import xarray as xr

from krillpodym_jax._errors import InputError
from krillpodym_jax._files import PathLike
from krillpodym_jax.biology.krillpodym import Krillpodym
from krillpodym_jax.biology.origin import was_fitted_on
from krillpodym_jax.biology.parameters import Parameters
from krillpodym_jax.biology.year_classes import missed_year_classes
from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.engine.devices import Devices
from krillpodym_jax.fishing.harvest import Fished
from krillpodym_jax.fishing.scenario import Fishing
from krillpodym_jax.forcing.source import Forcing
from krillpodym_jax.model.cluster import is_writer, losing_a_process_explained
from krillpodym_jax.model.differentiable import as_biology
from krillpodym_jax.nesting.nest import Nest
from krillpodym_jax.nesting.parent import ClosedEdgesWarning, walls_warning
from krillpodym_jax.ocean_files.load import load_forcing
from krillpodym_jax.predators.account import SHARED_TWIN, Predation
from krillpodym_jax.predators.colonies import Colonies
from krillpodym_jax.predators.scenario import read_predators
from krillpodym_jax.regions.named import CCAMLR_NAMES
from krillpodym_jax.run.files.folder import RunFolder
from krillpodym_jax.run.files.restart import read_identity
from krillpodym_jax.run.identity import as_it_began
from krillpodym_jax.run.options import PREDATORS, SETTINGS
from krillpodym_jax.run.reporting import Reporting
from krillpodym_jax.run.run import Run
from krillpodym_jax.run.settings import Settings
from krillpodym_jax.simulation.draws import DrawRuns
from krillpodym_jax.simulation.experiment import experiment_text, idle_iterations, skipped_spin_up
from krillpodym_jax.solve.equilibrium.settling import check_can_settle, settling_step
from krillpodym_jax.transport.eddies import coarseness_note
from krillpodym_jax.transport.schemes import UPWIND_ITERATIONS

ByName = float | str | Sequence[str] | Mapping[str, float | str]  # for all, or for each name
_REPORTER = "krillpodym_jax.simulation.report"  # it needs matplotlib, which is slow to import


def simulate(
    forcing: Forcing | None = None,
    parameters: Parameters | Krillpodym | None = None,
    *,
    years: float | None = None,
    start: str | None = None,
    equilibrium: bool = False,
    scheme: str = "remap",
    iterations: int = UPWIND_ITERATIONS,
    precision: str = "float32",
    map_every: int = 4,
    map_years: float = 1,
    periods: str | None = None,
    habitats: bool = False,
    classes: Iterable[int] = (),
    regions: PathLike | None = None,
    seasons: Iterable[str] | None = None,
    draws: int | None = None,
    fishing: Fishing | Mapping[str, Any] | None = None,
    predators: PathLike | Sequence[PathLike] | None = None,
    predator_regions: PathLike | None = None,
    predator_scale: ByName | None = None,
    predator_year: int | None = None,
    half_saturation: ByName | None = None,
    colonies: PathLike | None = None,
    foraging_range: ByName | None = None,
    region: str | Sequence[float] | Sequence[str] | None = None,
    parent: Forcing | PathLike | None = None,
    parent_resolution: float | None = None,
    out: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    devices: int = 1,
    progress: bool = False,
) -> xr.Dataset:
    """Run KRILLPODYM. With no arguments, it is the paper's spin-up on the bundled climatology.

    Args:
        forcing: From `load_forcing`.
        parameters: By default the paper's.
        years: By default all of a dated forcing, or 12 years of a repeated one.
        start: "MM-DD" or "YYYY-MM-DD"; by default the forcing's first step.
        equilibrium: Start from the population that repeats itself under the first year, and not
            from the paper's start. On a repeated forcing, `years` is then 1 by default. With
            anomalies or a ramp, it is the population of the average year before them.
        scheme: "remap", or "upwind" for SEAPODYM's kind of scheme.
        iterations: The upwind scheme's inner iterations in a step.
        precision: "float32" or "float64".
        map_every: Steps between maps, counted back from the end.
        map_years: How many of the last years have maps.
        periods: The two that the report of a dated run compares, such as "1985-2014,2081-2100".
        habitats: Map the six habitats too.
        classes: Age classes, counted from 1, to map one by one.
        regions: A GeoJSON file or shapefile, whose polygons replace CCAMLR's in the totals.
        seasons: Those of the seasonal table, such as ["breeding=dec-feb"]; else summer and winter.
        draws: Run this many of a fitted set's draws too, for intervals. Each is stepped anew.
        fishing: A `Fishing`, or its options. The result then has the unfished twin too.
        predators: Tables or maps of today's demand, which the natural mortality already holds.
        predator_regions: Polygons that those tables name, besides CCAMLR's and `regions`.
        predator_scale: A factor or a ramp on the demand, such as {"whales": 2}. Only such a change
            adds or removes deaths, and the result then has a twin with today's predators.
        predator_year: The year of a table that is today's; by default its first.
        half_saturation: The g m⁻² at which a predator gets half its demand.
        colonies: A table such as MAPPPD's, for the krill within each colony's range.
        foraging_range: That range in km, with any months: {"chinstrap": "60:dec-jan"}.
        region: West, east, south and north, or a subarea's name. Only that part of the forcing is
            run, and a coarser circumpolar population gives its boundary values.
        parent: That population's forcing. By default it is the same one on coarser cells, or the
            bundled one round a regional forcing.
        parent_resolution: Its spacing in degrees; by default twice the region's, from 0.5 to 1.
        out: A folder for krill.nc, CSV tables, the report and restarts. By default none is written.
        resume: Go on from the restart in `out`, or extend a finished run to more years.
        overwrite: Replace a run in `out`.
        devices: How many devices share the cohorts.
        progress: Show progress on standard error, and say if the grid is too coarse for the eddies.

    Returns:
        The content of krill.nc. `encoding["seconds"]` has the wall time of each phase.
    """
    arguments = locals()
    settings = Settings.of(**{name: arguments[name] for name in SETTINGS | PREDATORS})
    biology = as_biology(parameters)
    if not isinstance(biology, Krillpodym):
        raise InputError("simulate runs KRILLPODYM. Run any other biology with Model.")
    if isinstance(biology, Fished):
        raise InputError("simulate takes its fishery as fishing=Fishing(...), not in the biology.")
    fishing = Fishing.of(fishing)
    if (fishing or settings.predators) and type(biology) is not Krillpodym:
        raise InputError("A subclass cannot be fished or eaten. Write your term as a process.")
    if forcing is not None and not isinstance(forcing, Forcing):
        raise InputError(f"forcing must come from load_forcing, not be {type(forcing).__name__}.")
    folder = None if out is None else RunFolder(out)
    if resume and not folder:
        raise InputError("resume needs the run's folder as `out`.")
    claim = folder.claimed(resume=resume, overwrite=overwrite) if folder else nullcontext()
    with jax.enable_x64(settings.precision == "float64"), losing_a_process_explained(), claim:
        forcing = forcing or load_forcing()
        began = (
            read_identity(folder.restart) if folder and resume and folder.restart.exists() else None
        )
        forcing = as_it_began(forcing, began) if began else forcing
        if (idle := idle_iterations(settings)) and (began or {}).get("iterations") != iterations:
            raise InputError(idle)
        if skipped := skipped_spin_up(forcing, settings):  # one forcing may serve several starts
            warnings.warn(skipped, stacklevel=2)
        if progress and is_writer() and (note := _note_on_mixing(forcing, biology.parameters)):
            print(note, file=sys.stderr, flush=True)
        steps = settings.steps(forcing)
        if missed := missed_year_classes(biology.parameters, steps):
            warnings.warn(missed, stacklevel=2)
        if equilibrium:
            has_spin_up = "spin_up_years" in forcing.origin.get("options", {})
            if has_spin_up and forcing.repeat_key(steps.start + STEPS_PER_YEAR - 1) is None:
                raise InputError(
                    "An equilibrium needs a year that repeats, and less than that is left of the "
                    "spin-up after --start. Add one to --spin-up-years, or start earlier."
                )
            check_can_settle(forcing, biology, settling_step(forcing, steps.start))
            if region is not None:
                raise InputError(
                    "--equilibrium is circumpolar. Run a region for some years instead."
                )
        nest = None
        if region is not None:
            nest = Nest.of(forcing, biology, steps, region, parent, parent_resolution)
            forcing, settings = nest.window, replace(settings, **nest.settings)
        elif parent is not None or parent_resolution is not None:
            raise InputError("A parent gives a region its boundary values. Name one with --region.")
        elif walls := walls_warning(forcing.grid):
            warnings.warn(walls, ClosedEdgesWarning, stacklevel=2)
        whole = nest.parent if nest else forcing
        reporting = Reporting.read(settings.regions, forcing.grid) if settings.regions else None
        shapes = reporting.regions.shapes if reporting else None
        demand, watched = read_predators(settings, shapes)
        predation = demand and Predation.of(demand, whole.grid, steps, len(shapes or CCAMLR_NAMES))
        counted = nest.part.holds(forcing.grid) if nest else np.ones(forcing.grid.n_cells, bool)
        near = watched and Colonies(*watched, forcing.grid, counted)

        def run_of(biology: Krillpodym, folder: RunFolder | None, *more: Any) -> tuple[Run, Any]:
            """The run itself, or that of a draw."""
            fishery = (
                fishing.prepare(whole, biology.parameters, steps, shapes, began, forcing.grid)
                if fishing
                else None
            )
            nested = nest and nest._replace(biology=biology)
            if nested and fishing and fishery:
                nested, fishery = nested.fished(fishing, fishery)
            eaten = predation
            if nested and predation:
                nested, eaten = nested.preyed(predation)
            if fishery and predation and predation.changes:
                fishery.notes.append(SHARED_TWIN)
            subjects = [*more, *(x for x in (fishery, eaten, near, nested, reporting) if x)]
            is_main = biology is main  # a draw's budget is not wanted
            kept = settings if is_main else settings.of_a_draw()
            run = Run(forcing, biology, kept, Devices(devices), folder, resume, subjects, is_main)
            return run, fishery

        main, drawn = biology, []
        if settings.draws:
            drawn = [DrawRuns(main, settings.draws, lambda x: run_of(x, None)[0], folder, progress)]
        run, fishery = run_of(main, folder, *drawn)
        for subject in drawn:
            subject.join(run)
        experiment = experiment_text(forcing, biology, settings, fishery)
        result = run.finish(experiment, progress, _REPORTER)
    if "equilibrium_residual" in result and not result.total_number.values[0].any():
        warnings.warn("The stock dies out, so its equilibrium is zero.", stacklevel=2)
    return result


def _note_on_mixing(forcing: Forcing, p: Parameters) -> str | None:
    """A fit has allowed for its own cells' spreading, but not for a mixing that is chosen later."""
    is_chosen = "eddy_diffusivity" in forcing.origin.get("options", {})
    if was_fitted_on(p.origin, forcing.grid.dlat) and not is_chosen:
        return None
    return coarseness_note(forcing.grid, forcing.eddy_diffusivity * p.eddy_scale)
