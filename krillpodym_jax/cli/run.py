"""`krillpodym run`."""

import json
import os
import sys
import time
import warnings
from functools import reduce
from pathlib import Path
from typing import Annotated, Any

from typer import Argument

from krillpodym_jax._errors import InputError, Interrupted, RunError
from krillpodym_jax.cli import options as shared
from krillpodym_jax.cli.options import option

DEFAULT_FOLDER = Path("krill-run")


def _number_or_path(text: str | None) -> float | str | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


def run(
    experiment: Annotated[
        Path | None, Argument(help="A TOML file of settings, which options override.")
    ] = None,
    forcing: Annotated[
        str | None, option("--forcing", "FILE", "A forcing file. Default: bundled.")
    ] = None,
    resolution: Annotated[
        float | None, option("--resolution", "DEG", "Default: the file's, or 0.25.")
    ] = None,
    region: Annotated[
        str | None,
        option("--region", "W,E,S,N|NAME", "Run only this, fed by a circumpolar parent."),
    ] = None,
    parent: Annotated[
        str | None, option("--parent", "FILE", "Its forcing. Default: the same, or bundled.")
    ] = None,
    parent_resolution: Annotated[
        float | None, option("--parent-resolution", "DEG", "Default: twice the region's, 0.5 to 1.")
    ] = None,
    years: Annotated[
        float | None, option("--years", "N", "Default: 12, or all of a dated file.")
    ] = None,
    start: Annotated[
        str | None, option("--start", "[YYYY-]MM-DD", "Default: the forcing's start.")
    ] = None,
    equilibrium: Annotated[
        bool, option("--equilibrium", None, "Solve for the repeating year, with no spin-up.")
    ] = False,
    scheme: Annotated[str | None, option("--scheme", "NAME", "remap (default) or upwind.")] = None,
    iterations: Annotated[
        int | None, option("--iterations", "N", "Upwind's, each step. Default: 28.")
    ] = None,
    precision: Annotated[
        str | None, option("--precision", "NAME", "float32 (default) or float64.")
    ] = None,
    parameters: Annotated[
        str | None,
        option("--parameters", "FILE", "A parameter file, or a named set such as krillbase."),
    ] = None,
    assignments: Annotated[
        list[str] | None, option("--set", "NAME=VALUE", "Set one parameter. Repeatable.")
    ] = None,
    draws: Annotated[
        int | None, option("--draws", "N", "Run N of a fitted set's draws too, for intervals.")
    ] = None,
    spin_up_years: Annotated[
        int | None, option("--spin-up-years", "N", "Repeats before dated forcing.")
    ] = None,
    spin_up_year: Annotated[
        int | None, option("--spin-up-year", "YEAR", "The year to repeat.")
    ] = None,
    warming: Annotated[
        float | None, option("--warming", "DEGC", "Add this to both temperatures.")
    ] = None,
    ice_scale: Annotated[
        float | None, option("--ice-scale", "FACTOR", "Scale the ice fraction.")
    ] = None,
    chlorophyll_scale: Annotated[
        float | None, option("--chlorophyll-scale", "FACTOR", "Scale chlorophyll.")
    ] = None,
    eddy_diffusivity: Annotated[
        float | None, option("--eddy-diffusivity", "M2S", "Default: the forcing's; 0 is none.")
    ] = None,
    regions: Annotated[
        str | None, option("--regions", "FILE", "Report by these polygons: GeoJSON or a shapefile.")
    ] = None,
    catch: Annotated[
        str | None, option("--catch", "FILE", "CCAMLR's Catch.csv, or your table.")
    ] = None,
    catch_year: Annotated[
        int | None, option("--catch-year", "YEAR", "Take this year's every year.")
    ] = None,
    catch_years: shared.CatchYears = None,
    catch_total: shared.CatchTotal = None,
    catch_area: shared.CatchArea = None,
    catch_scale: Annotated[
        float | None, option("--catch-scale", "FACTOR", "Scale the catch.")
    ] = None,
    catch_regions: shared.CatchRegions = None,
    fishing_mortality: Annotated[
        str | None, option("--fishing-mortality", "F|FILE", "Per year: a number, or a NetCDF map.")
    ] = None,
    closed: shared.Closed = None,
    closed_catch: shared.ClosedCatch = None,
    selection_length: shared.SelectionLength = None,
    selection_range: shared.SelectionRange = None,
    first_fished_year: Annotated[
        int | None, option("--first-fished-year", "YEAR", "Default: the run's first.")
    ] = None,
    map_every: Annotated[
        int | None, option("--map-every", "N", "Steps between maps. Default: 4.")
    ] = None,
    map_years: Annotated[
        float | None, option("--map-years", "N", "Last years to map. Default: 1.")
    ] = None,
    habitats: Annotated[bool, option("--habitats", None, "Map the habitats too.")] = False,
    classes: Annotated[
        list[int] | None, option("--class", "N", "Map one age class. Repeatable.")
    ] = None,
    out: Annotated[Path, option("--out", "DIR", f"Default: {DEFAULT_FOLDER}.")] = DEFAULT_FOLDER,
    resume: Annotated[bool, option("--resume", None, "Go on with the run in --out.")] = False,
    overwrite: Annotated[bool, option("--overwrite", None, "Replace the run in --out.")] = False,
    devices: Annotated[
        int | None, option("--devices", "N", "Devices that share the cohorts.")
    ] = None,
    distributed: Annotated[
        bool, option("--distributed", None, "Join the job's other processes, on all devices.")
    ] = False,
    quiet: Annotated[bool, option("--quiet", None, "Print no progress.")] = False,
    timings: Annotated[bool, option("--timings", None, "Print seconds by phase as JSON.")] = False,
) -> None:
    """Run KRILLPODYM. By default: the paper's 12-year spin-up on the bundled climatology."""
    began = time.monotonic()
    from krillpodym_jax.engine.backends.library import build_meanwhile

    build_meanwhile()
    import jax

    from krillpodym_jax.biology.draws import overridden
    from krillpodym_jax.biology.parameters import Parameters
    from krillpodym_jax.engine.backends.choice import MissingKernelWarning
    from krillpodym_jax.fishing.figures import fishing_summary
    from krillpodym_jax.fishing.scenario import Fishing
    from krillpodym_jax.model import cluster
    from krillpodym_jax.model.compile_cache import use_compile_cache
    from krillpodym_jax.model.parameter_files import parse_assignments, whole_set
    from krillpodym_jax.nesting.figures import flux_summary
    from krillpodym_jax.nesting.parent import WALLS, ClosedEdgesWarning, walls_warning
    from krillpodym_jax.ocean_files.load import load_forcing
    from krillpodym_jax.run.backend import backend_of_run
    from krillpodym_jax.run.files.folder import RunFolder
    from krillpodym_jax.run.settings import Settings
    from krillpodym_jax.simulation import idle
    from krillpodym_jax.simulation.experiment import Experiment, read_experiment
    from krillpodym_jax.simulation.intervals import interval_summary
    from krillpodym_jax.simulation.simulate import simulate

    folder = RunFolder(out)
    folder.check(resume=resume, overwrite=overwrite)
    files = [folder.settings_to_resume() if resume else None, experiment]
    layers = [read_experiment(file) for file in files if file]
    assigned = parse_assignments(assignments or [])
    typed = Experiment(
        {
            "years": years,
            "start": start,
            "equilibrium": equilibrium or None,
            "scheme": scheme,
            "iterations": iterations,
            "precision": precision,
            "map_every": map_every,
            "map_years": map_years,
            "habitats": habitats or None,
            "classes": classes or None,
            "regions": regions,
            "region": region,
            "parent": parent,
            "parent_resolution": parent_resolution,
            "draws": draws,
        },
        {
            "source": forcing,
            "resolution": resolution,
            "spin_up_years": spin_up_years,
            "spin_up_year": spin_up_year,
            "warming": warming,
            "ice_scale": ice_scale,
            "chlorophyll_scale": chlorophyll_scale,
            "eddy_diffusivity": eddy_diffusivity,
        },
        overridden(whole_set(parameters) if parameters else {}, assigned),
        {
            "catch": catch,
            "catch_year": catch_year,
            "catch_years": catch_years,
            "catch_total": catch_total,
            "catch_area": catch_area or None,
            "catch_scale": catch_scale,
            "catch_regions": catch_regions,
            "mortality": _number_or_path(fishing_mortality),
            "closed": closed or None,
            "closed_catch": closed_catch,
            "selection_length": selection_length,
            "selection_range": selection_range,
            "first_year": first_fished_year,
        },
    )
    plan = reduce(Experiment.under, [*layers, typed], Experiment())
    chosen, settings = Parameters(**plan.parameters), Settings.of(**plan.settings)
    if settings.draws:
        chosen.drawn(settings.draws)
    fishing = Fishing.of(plan.fishing)

    if distributed:
        cluster.join_cluster()
    use_compile_cache()
    loading = time.monotonic()
    ocean = load_forcing(**plan.forcing)
    loading = time.monotonic() - loading
    if not (resume and folder.restart.exists()):  # a run that has begun goes on as it began
        idle.refuse_idle_assignments(assigned, ocean, settings)
        is_asked = start or spin_up_years or not any(layer.is_record for layer in layers)
        if is_asked and (skipped := idle.skipped_spin_up(ocean, settings)):
            raise InputError(skipped)
    talk = not quiet and cluster.is_writer()
    nested = "region" in plan.settings
    for category in (ClosedEdgesWarning, MissingKernelWarning):
        warnings.simplefilter("ignore", category)  # they are told here, even to a quiet run
    backend = backend_of_run(settings, chosen, bool(fishing))
    lines = []
    if talk:
        cells = "A nested region" if nested else f"{ocean.grid.n_cells:,} sea cells"
        lines.append(f"{cells} at {ocean.grid.dlat:.3g}°, on the {backend.name} backend")
    if backend.is_fallback or (talk and backend.is_slow):
        lines.append(backend.reason)
    if not nested and (walls := walls_warning(ocean.grid)):
        lines.append(f"Warning: {walls}")
    if talk and resume and not folder.restart.exists():
        lines.append(f"{out} has no restart yet, so the run starts from its beginning.")
    if talk and ocean.origin["source"] != "bundled":
        lines += [note for note in ocean.origin.get("notes", []) if WALLS not in note]
    if lines and cluster.is_writer():
        print(*lines, sep="\n", file=sys.stderr, flush=True)
    if devices is None:
        devices = jax.device_count() if distributed else 1
    options: dict[str, Any] = {"out": out, "devices": devices, "fishing": fishing}
    options |= {"resume": resume, "overwrite": overwrite}
    try:
        result = simulate(ocean, chosen, **plan.settings | options, progress=talk)
    except Interrupted as stop:
        print(f"krillpodym: {stop}", file=sys.stderr)
        sys.exit(128 + stop.signal)
    except RunError as error:
        if distributed:
            # JAX's orderly shutdown would wait for processes that are gone.
            print(f"krillpodym: {error}", file=sys.stderr, flush=True)
            os._exit(1)
        raise
    with result:
        if talk and "equilibrium_residual" in result:
            sweeps, residual = result.equilibrium_sweeps.item(), result.equilibrium_residual.item()
            print(f"Equilibrium after {sweeps:.0f} generations, with a residual of {residual:.1g}.")
        if nested and talk:
            print(flux_summary(result), file=sys.stderr)
        if talk and "draw" in result.dims:
            print(interval_summary(result))
        if "fishing" in result.attrs and cluster.is_writer():
            # A shortfall is told even to a quiet run.
            print(fishing_summary(result, only_shortfall=not talk), end="", file=sys.stderr)
    if talk:
        print(f"Done in {time.monotonic() - began:.0f} s: {folder.output} and {folder.report}")
    if timings and cluster.is_writer():
        seconds = result.encoding["seconds"]
        print(json.dumps(seconds | {"forcing": loading + seconds.get("forcing", 0)}))
