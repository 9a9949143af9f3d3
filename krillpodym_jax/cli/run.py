"""`krillpodym run`."""

import json
import os
import sys
import time
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from krillpodym_jax._errors import Interrupted, RunError

DEFAULT_FOLDER = Path("krill-run")


def _option(text: str, metavar: str | None = None, *names: str) -> Any:
    return Option(*names, help=text, metavar=metavar, show_default=False)


def _number_or_path(text: str | None) -> float | str | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


def run(
    experiment: Annotated[
        Path | None, Argument(help="A TOML file of settings, which options override.")
    ] = None,
    forcing: Annotated[str | None, _option("A forcing file. Default: bundled.", "FILE")] = None,
    resolution: Annotated[float | None, _option("Default: the file's, or 0.25.", "DEG")] = None,
    years: Annotated[float | None, _option("Default: 12, or all of a dated file.", "N")] = None,
    start: Annotated[str | None, _option("Default: the forcing's start.", "[YYYY-]MM-DD")] = None,
    scheme: Annotated[str | None, _option("remap (default) or upwind.", "NAME")] = None,
    iterations: Annotated[int | None, _option("Upwind's, each step. Default: 28.", "N")] = None,
    precision: Annotated[str | None, _option("float32 (default) or float64.", "NAME")] = None,
    parameters: Annotated[
        str | None, _option("A parameter file, or a named set such as krillbase.", "FILE")
    ] = None,
    assignments: Annotated[
        list[str] | None, _option("Set one parameter. Repeatable.", "NAME=VALUE", "--set")
    ] = None,
    spin_up_years: Annotated[int | None, _option("Repeats before dated forcing.", "N")] = None,
    spin_up_year: Annotated[int | None, _option("The year to repeat.", "YEAR")] = None,
    warming: Annotated[float | None, _option("Add this to both temperatures.", "DEGC")] = None,
    ice_scale: Annotated[float | None, _option("Scale the ice fraction.", "FACTOR")] = None,
    chlorophyll_scale: Annotated[float | None, _option("Scale chlorophyll.", "FACTOR")] = None,
    catch: Annotated[str | None, _option("CCAMLR's Catch.csv, or your table.", "FILE")] = None,
    catch_year: Annotated[int | None, _option("Take this year's every year.", "YEAR")] = None,
    catch_scale: Annotated[float | None, _option("Scale the catch.", "FACTOR")] = None,
    catch_regions: Annotated[str | None, _option("GeoJSON that the table names.", "FILE")] = None,
    fishing_mortality: Annotated[
        str | None, _option("Per year: a number, or a NetCDF map.", "F|FILE")
    ] = None,
    closed: Annotated[
        list[str] | None, _option("Close a subarea or a GeoJSON file's area. Repeatable.", "AREA")
    ] = None,
    selection_length: Annotated[float | None, _option("Half are kept. Default: 35.", "MM")] = None,
    selection_range: Annotated[float | None, _option("From 25 to 75%. Default: 5.", "MM")] = None,
    first_fished_year: Annotated[int | None, _option("Default: the run's first.", "YEAR")] = None,
    map_every: Annotated[int | None, _option("Steps between maps. Default: 4.", "N")] = None,
    map_years: Annotated[float | None, _option("Last years to map. Default: 1.", "N")] = None,
    habitats: Annotated[bool, _option("Map the habitats too.", None, "--habitats")] = False,
    classes: Annotated[
        list[int] | None, _option("Map one age class. Repeatable.", "N", "--class")
    ] = None,
    out: Annotated[Path, _option(f"Default: {DEFAULT_FOLDER}.", "DIR")] = DEFAULT_FOLDER,
    resume: Annotated[bool, _option("Go on with the run in --out.", None, "--resume")] = False,
    overwrite: Annotated[bool, _option("Replace the run in --out.", None, "--overwrite")] = False,
    devices: Annotated[int | None, _option("Devices that share the cohorts.", "N")] = None,
    distributed: Annotated[
        bool, _option("Join the job's other processes, on all devices.", None, "--distributed")
    ] = False,
    quiet: Annotated[bool, _option("Print no progress.", None, "--quiet")] = False,
    timings: Annotated[bool, _option("Print seconds by phase as JSON.", None, "--timings")] = False,
) -> None:
    """Run KRILLPODYM. By default: the paper's 12-year spin-up on the bundled climatology."""
    began = time.monotonic()
    import jax

    from krillpodym_jax.biology.parameters import Parameters
    from krillpodym_jax.forcing.load import load_forcing
    from krillpodym_jax.model import cluster
    from krillpodym_jax.model.compile_cache import use_compile_cache
    from krillpodym_jax.model.experiment import Experiment, read_experiment
    from krillpodym_jax.model.fishing import Fishing
    from krillpodym_jax.model.parameter_files import load_parameters, parse_assignments
    from krillpodym_jax.model.settings import Settings
    from krillpodym_jax.model.simulate import simulate
    from krillpodym_jax.output.fishing_figures import fishing_summary
    from krillpodym_jax.output.folder import RunFolder

    folder = RunFolder(out)
    folder.check(resume=resume, overwrite=overwrite)
    plan = read_experiment(folder.settings) if resume and folder.settings.exists() else Experiment()
    if experiment:
        plan = plan.under(read_experiment(experiment))
    typed = Experiment(
        {
            "years": years,
            "start": start,
            "scheme": scheme,
            "iterations": iterations,
            "precision": precision,
            "map_every": map_every,
            "map_years": map_years,
            "habitats": habitats or None,
            "classes": classes or None,
        },
        {
            "source": forcing,
            "resolution": resolution,
            "spin_up_years": spin_up_years,
            "spin_up_year": spin_up_year,
            "warming": warming,
            "ice_scale": ice_scale,
            "chlorophyll_scale": chlorophyll_scale,
        },
        (load_parameters(parameters).to_dict() if parameters else {})
        | parse_assignments(assignments or []),
        {
            "catch": catch,
            "catch_year": catch_year,
            "catch_scale": catch_scale,
            "catch_regions": catch_regions,
            "mortality": _number_or_path(fishing_mortality),
            "closed": closed or None,
            "selection_length": selection_length,
            "selection_range": selection_range,
            "first_year": first_fished_year,
        },
    )
    plan = plan.under(typed)
    chosen = Parameters(**plan.parameters)
    Settings.of(**plan.settings)
    fishing = Fishing.of(plan.fishing)

    if distributed:
        cluster.join_cluster()
    use_compile_cache()
    loading = time.monotonic()
    ocean = load_forcing(**plan.forcing)
    loading = time.monotonic() - loading
    talk = not quiet and cluster.is_writer()
    if talk:
        notes = ocean.origin.get("notes", []) if ocean.origin["source"] != "bundled" else []
        if resume and not folder.restart.exists():
            notes = [f"{out} has no restart yet, so the run starts from its beginning.", *notes]
        grid = ocean.grid
        where = (
            f"{grid.n_cells:,} sea cells at {grid.dlat:.3g}°, on {jax.default_backend().upper()}"
        )
        print(*notes, where, sep="\n", file=sys.stderr, flush=True)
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
        if "fishing" in result.attrs and cluster.is_writer():
            # A shortfall is told even to a quiet run.
            print(fishing_summary(result, only_shortfall=not talk), end="", file=sys.stderr)
    if talk:
        print(f"Done in {time.monotonic() - began:.0f} s: {folder.output} and {folder.report}")
    if timings and cluster.is_writer():
        seconds = result.encoding["seconds"]
        print(json.dumps(seconds | {"forcing": loading + seconds.get("forcing", 0)}))
