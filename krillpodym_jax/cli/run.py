"""`krillpodym run`."""

import json
import os
import subprocess
import sys
import threading
import time
import warnings
from functools import partial, reduce
from pathlib import Path
from typing import Any

import krillpodym_jax as kp
from krillpodym_jax._cache import cache_folder
from krillpodym_jax._errors import InputError, Interrupted, RunError
from krillpodym_jax.cli import options as shared
from krillpodym_jax.cli.options import ARGUMENT, Typed, command, say, unset
from krillpodym_jax.run import options as tables
from krillpodym_jax.run.options import FISHING, TOP_LEVEL, Option


def _list_fonts_meanwhile() -> None:
    """On a first run, let matplotlib index its fonts in another process while JAX is imported."""
    if (folder := cache_folder()) and not any(folder.iterdir()):
        command = [sys.executable, "-P", "-c", "import matplotlib.font_manager"]
        threading.Thread(target=partial(subprocess.run, command, capture_output=True)).start()


@command(
    {
        "The run": [
            Option("experiment", Path, "", "A TOML file of settings, which options override.",
                   flag=ARGUMENT),
            shared.PARAMETERS,
            shared.SET,
            *unset(tables.STEPPING.values()),
        ],
        "The ocean": (tables.OCEAN | tables.SPIN_UP).values(),
        "A changing climate": (tables.ANOMALIES | tables.SCENARIOS).values(),
        "One region at fine scale": tables.NESTING.values(),
        "Fishing": unset(FISHING.values()),
        "Predators": tables.PREDATORS.values(),
        "What to report": unset(tables.REPORTING.values()),
        "Output": [
            shared.out_folder("krill-run"),
            Option("resume", bool, "", "Go on with the run in --out."),
            Option("overwrite", bool, "", "Replace the run in --out."),
            shared.QUIET,
            Option("timings", bool, "", "Print the seconds of each phase as JSON."),
        ],
        "Several devices": [
            Option("devices", int, "N", "How many share the cohorts. Default: 1."),
            Option("distributed", bool, "", "Join the job's other processes, on all devices."),
        ],
    },
    example="run --parameters atlas --resolution 1 --equilibrium --catch-total 620000 "
    "--catch-region 48 --out fished",
)  # fmt: skip
def run(typed: Typed) -> None:
    """Run KRILLPODYM. By default: the paper's 12-year spin-up on the bundled climatology."""
    began = time.monotonic()
    from krillpodym_jax.engine.backends.library import build_meanwhile

    _list_fonts_meanwhile()
    build_meanwhile()
    import jax

    from krillpodym_jax.biology.corrections import notes_on, notes_on_grid
    from krillpodym_jax.biology.draws import overridden
    from krillpodym_jax.engine.backends.choice import MissingKernelWarning
    from krillpodym_jax.forcing.source import forcing_changes
    from krillpodym_jax.model import cluster
    from krillpodym_jax.model.parameter_files import whole_set
    from krillpodym_jax.nesting.parent import WALLS, ClosedEdgesWarning, walls_warning
    from krillpodym_jax.ocean_files.fields.anomalies import ANOMALY_NOTE
    from krillpodym_jax.ocean_files.load import load_forcing
    from krillpodym_jax.run.backend import backend_of_run
    from krillpodym_jax.run.files.folder import RunFolder
    from krillpodym_jax.run.settings import Settings
    from krillpodym_jax.simulation import experiment
    from krillpodym_jax.simulation.experiment import Experiment

    folder, resume = RunFolder(typed.out), typed.resume
    folder.check(resume=resume, overwrite=typed.overwrite)
    files = [folder.settings_to_resume() if resume else None, typed.experiment]
    layers = [experiment.read_experiment(file) for file in files if file]
    assigned = typed.assigned()
    typed.mortality = typed.mortality and shared.number_or_text(typed.mortality)
    on_top = Experiment(
        typed.given(TOP_LEVEL),
        typed.forcing_options(),
        overridden(whole_set(typed.parameters) if typed.parameters else {}, assigned),
        typed.given(FISHING),
    )
    plan = reduce(Experiment.under, [*layers, on_top], Experiment())
    chosen, settings = kp.Parameters(**plan.parameters), Settings.of(**plan.settings)
    if settings.draws:
        chosen.drawn(settings.draws)
    fishing = kp.Fishing.of(plan.fishing)

    if typed.distributed:
        cluster.join_cluster()
    kp.use_compile_cache()
    loading = time.monotonic()
    ocean = load_forcing(**plan.forcing)
    loading = time.monotonic() - loading
    if not (resume and folder.restart.exists()):  # a run that has begun goes on as it began
        experiment.refuse_idle_assignments(assigned, ocean, settings)
        is_asked = typed.start or typed.spin_up_years or not any(x.is_record for x in layers)
        if is_asked and (skipped := experiment.skipped_spin_up(ocean, settings)):
            raise InputError(skipped)
    talk = not typed.quiet and cluster.is_writer()
    nested = "region" in plan.settings
    for category in (ClosedEdgesWarning, MissingKernelWarning):
        warnings.simplefilter("ignore", category)  # they are told here, even to a quiet run
    backend = backend_of_run(settings, chosen)
    lines = []
    if talk:
        cells = "A nested region" if nested else f"{ocean.grid.n_cells:,} sea cells"
        lines.append(f"{cells} at {ocean.grid.dlat:.3g}°, on the {backend.name} backend")
    if backend.is_fallback or (talk and backend.is_slow):
        lines.append(backend.reason)
    if not nested and (walls := walls_warning(ocean.grid)):
        lines.append(f"Warning: {walls}")
    if talk and resume and not folder.restart.exists():
        lines.append(f"{typed.out} has no restart yet, so the run starts from its beginning.")
    if talk:
        told = "" if ocean.origin["source"] != "bundled" else ANOMALY_NOTE
        lines += [x for x in ocean.origin.get("notes", []) if x.startswith(told) and WALLS not in x]
        lines += notes_on(plan.parameters) if fishing or forcing_changes(ocean.origin) else []
        lines += notes_on_grid(plan.parameters, ocean.grid.dlat)
    if lines and cluster.is_writer():
        say(*lines)
    options: dict[str, Any] = {"devices": jax.device_count() if typed.distributed else 1}
    options |= typed.given(["devices", "out", "resume", "overwrite"]) | plan.settings
    try:
        result = kp.simulate(ocean, chosen, **options, fishing=fishing, progress=talk)
    except Interrupted as stop:
        say(f"krillpodym: {stop}")
        sys.exit(128 + stop.signal)
    except RunError as error:
        if typed.distributed:
            # JAX's orderly shutdown would wait for processes that are gone.
            say(f"krillpodym: {error}")
            os._exit(1)
        raise
    with result:
        if "fishing" in result.attrs and cluster.is_writer():
            # A shortfall is told even to a quiet run.
            print(kp.fishing_summary(result, only_shortfall=not talk), end="", file=sys.stderr)
        if talk:
            from krillpodym_jax.simulation.report import answer, notes  # matplotlib is slow

            if said := notes(result):
                say(*said)
            if "equilibrium_residual" in result:
                sweeps, left = result.equilibrium_sweeps.item(), result.equilibrium_residual.item()
                print(f"Equilibrium after {sweeps:.0f} generations, with a residual of {left:.1g}.")
            print(f"Done in {time.monotonic() - began:.0f} s: {folder.output} and {folder.report}")
            print(answer(result))
    if typed.timings and cluster.is_writer():  # scripts read this as the last line
        seconds = result.encoding["seconds"]
        print(json.dumps(seconds | {"forcing": loading + seconds.get("forcing", 0)}))
