"""`krillpodym cycles`."""

from pathlib import Path

import krillpodym_jax as kp
from krillpodym_jax._errors import InputError
from krillpodym_jax.cli import options as shared
from krillpodym_jax.cli.options import Typed, command, say
from krillpodym_jax.run.options import ANOMALIES, OCEAN, SCENARIOS, Option, table

GRID_RESOLUTION = 2.5  # degrees
_OF_A_GRID = ("reference_chlorophyll", "reference_ice", "warm_temperature", "warm_mortality")
# Food follows chlorophyll in this model, which reads no production.
_CHANGES = table(
    OCEAN["eddy_diffusivity"], *shared.without(ANOMALIES | SCENARIOS, "production_scale")
)


@command(
    {
        "The run": [
            Option("years", int, "N", "How long to run. Default: 100, or 60 on a grid."),
            shared.PARAMETER_FILE,
            shared.SET,
        ],
        "The food of one cell": [
            Option("variability", float, "DK",
                   "Draw each summer's capacity for phytoplankton, K, at random: ΔK in mg C m-3."),
            Option("seed", int, "N", "For those draws.", 0),
            Option("sam", Path, "FILE", "Drive K by the Southern Annular Mode in this table."),
            Option("spin_up_years", int, "N", "Unrecorded years at constant K first.", 0),
        ],
        "On a grid": [
            OCEAN["source"]._replace(meaning="Run on this forcing's grid, or on 'bundled'."),
            Option("resolution", float, "DEG",
                   f"Run on a grid this fine. Default: {GRID_RESOLUTION}."),
            *_CHANGES.values(),
        ],
        "Output": [shared.out_folder("krill-cycles"), shared.OVERWRITE, shared.QUIET],
    },
    example="cycles --variability 210 --seed 1 --out noisy",
)  # fmt: skip
def cycles(typed: Typed) -> None:
    """Run Ryabov's model of food competition: on one cell or, as an extension, on a grid."""
    from krillpodym_jax.cycles.parameters import CycleParameters
    from krillpodym_jax.cycles.simulate import MAX_YEARS, REPORT_NAME
    from krillpodym_jax.model.parameter_files import refuse_idle_values
    from krillpodym_jax.run.files.opening import CYCLES_FILE
    from krillpodym_jax.transport.flow import TransportParameters

    file, values, variability = typed.parameters, typed.parameter_values(), typed.variability
    p = CycleParameters.from_stored(values) if file else CycleParameters(**values)
    if file and "ice_algae_width" not in values:
        say(
            f"{file} does not set ice_algae_width, so it is read as the first release read "
            f"it: ice_algae_width = 1 and hatchability = {p.hatchability:g}. For today's defaults, "
            f"add ice_algae_width = {CycleParameters().ice_algae_width:g}."
        )
    on_grid = typed.source is not None or typed.resolution is not None
    if on_grid + (typed.sam is not None) + (variability is not None) > 1:
        raise InputError("--variability, --sam and a grid each set the food. Choose one.")
    if typed.seed and variability is None:
        raise InputError("--seed has no effect without --variability. Give that too.")
    changes = typed.given(_CHANGES)
    if changes and not on_grid:
        flag = _CHANGES[next(iter(changes))].flag
        raise InputError(f"{flag} has no effect on one cell. Add --resolution or --forcing.")
    if typed.warming and not p.warm_mortality:
        raise InputError("--warming has no effect while warm_mortality is 0. Set that too.")
    if not on_grid:
        idle = [*TransportParameters.specs(), *_OF_A_GRID]
        cause = "on one cell. Add --resolution or --forcing"
        refuse_idle_values(typed.assigned(), CycleParameters, idle, cause)
    kp.use_compile_cache()
    options = typed.given(["years", "spin_up_years", "out", "overwrite"])
    mean = p.phytoplankton_capacity
    if typed.sam is not None:
        options["capacity"] = kp.sam_capacity(typed.sam, mean)
        for note in options["capacity"].attrs["notes"]:
            say(note)
    if variability is not None:
        options.setdefault("years", 100)
        options["capacity"] = kp.random_capacity(variability, MAX_YEARS + 1, mean, typed.seed)
    if on_grid:
        typed.resolution = GRID_RESOLUTION if typed.resolution is None else typed.resolution
        typed.spin_up_years = None  # it is the cell's, and not the forcing's
        options["forcing"] = ocean = typed.forcing()
        is_own = ocean.origin["source"] != "bundled"
        notes = ocean.origin.get("notes", []) if is_own or typed.anomaly else []
        if not typed.quiet:
            say(*notes, f"{ocean.grid.n_cells:,} sea cells")
    run = kp.simulate_cycles(p, **options, progress=not typed.quiet)
    from krillpodym_jax.cycles.report import cycle_answer

    print(f"Wrote {typed.out / CYCLES_FILE} and {typed.out / REPORT_NAME}\n\n{cycle_answer(run)}")
