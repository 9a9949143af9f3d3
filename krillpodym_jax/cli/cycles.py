"""`krillpodym cycles`."""

import sys
from pathlib import Path
from typing import Annotated, Any

from krillpodym_jax._errors import InputError
from krillpodym_jax.cli.options import option

DEFAULT_FOLDER = Path("krill-cycles")
GRID_RESOLUTION = 2.5  # degrees
_OF_A_GRID = ("reference_chlorophyll", "reference_ice", "warm_temperature", "warm_mortality")


ParameterFile = Annotated[Path | None, option("--parameters", "FILE", "A TOML file of parameters.")]
Assignments = Annotated[
    list[str] | None, option("--set", "NAME=VALUE", "Set one parameter. Repeatable.")
]
Overwrite = Annotated[bool, option("--overwrite", None, "Replace what is already there.")]


def typed_values(file: Path | None, assignments: list[str] | None) -> dict[str, Any]:
    """Parameter values from --parameters, overridden by --set."""
    from krillpodym_jax.model.parameter_files import parse_assignments, read_parameter_values

    values = read_parameter_values(file.absolute()) if file else {}
    return values | parse_assignments(assignments or [])


def cycles(
    years: Annotated[int | None, option("--years", "N", "Default: 100, or 60 on a grid.")] = None,
    out: Annotated[Path, option("--out", "DIR", f"Default: {DEFAULT_FOLDER}.")] = DEFAULT_FOLDER,
    parameters: ParameterFile = None,
    assignments: Assignments = None,
    variability: Annotated[
        float | None, option("--variability", "DK", "Draw each summer's K at random: ΔK, mg C m-3.")
    ] = None,
    seed: Annotated[int, option("--seed", "N", "For those draws. Default: 0.")] = 0,
    sam: Annotated[
        Path | None, option("--sam", "FILE", "Drive K by the Southern Annular Mode in this table.")
    ] = None,
    spin_up_years: Annotated[
        int, option("--spin-up-years", "N", "Unrecorded years at constant K first.")
    ] = 0,
    forcing: Annotated[
        str | None, option("--forcing", "FILE", "Run on this forcing's grid, or on 'bundled'.")
    ] = None,
    resolution: Annotated[
        float | None,
        option("--resolution", "DEG", f"Run on a grid this fine. Default: {GRID_RESOLUTION}."),
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Run Ryabov's model of food competition: on one cell or, as an extension, on a grid."""
    from krillpodym_jax.cycles.parameters import CycleParameters
    from krillpodym_jax.cycles.simulate import MAX_YEARS, REPORT_NAME, simulate_cycles
    from krillpodym_jax.model.compile_cache import use_compile_cache
    from krillpodym_jax.model.parameter_files import parse_assignments, refuse_idle_values
    from krillpodym_jax.run.files.opening import CYCLES_FILE
    from krillpodym_jax.transport.flow import TransportParameters

    values = typed_values(parameters, assignments)
    p = CycleParameters.from_stored(values) if parameters else CycleParameters(**values)
    if parameters and "ice_algae_width" not in values:
        print(
            f"{parameters} does not set ice_algae_width, so it is read as the first release read "
            f"it: ice_algae_width = 1 and hatchability = {p.hatchability:g}. For today's defaults, "
            f"add ice_algae_width = {CycleParameters().ice_algae_width:g}.",
            file=sys.stderr,
        )
    on_grid = forcing is not None or resolution is not None
    if on_grid + (sam is not None) + (variability is not None) > 1:
        raise InputError("--variability, --sam and a grid each set the food. Choose one.")
    if seed and variability is None:
        raise InputError("--seed has no effect without --variability. Give that too.")
    if not on_grid:
        idle = [*TransportParameters.specs(), *_OF_A_GRID]
        cause = "on one cell. Add --resolution or --forcing"
        refuse_idle_values(parse_assignments(assignments or []), CycleParameters, idle, cause)
    use_compile_cache()
    capacity, ocean = None, None
    if sam is not None:
        from krillpodym_jax.cycles.sam import sam_capacity

        capacity = sam_capacity(sam, p.phytoplankton_capacity)
        for note in capacity.attrs["notes"]:
            print(note, file=sys.stderr)
    if variability is not None:
        from krillpodym_jax.cycles.synchrony import random_capacity

        years = 100 if years is None else years
        capacity = random_capacity(variability, MAX_YEARS + 1, p.phytoplankton_capacity, seed)
    if on_grid:
        from krillpodym_jax.ocean_files.load import load_forcing

        ocean = load_forcing(
            forcing, resolution=GRID_RESOLUTION if resolution is None else resolution
        )
        notes = ocean.origin.get("notes", []) if ocean.origin["source"] != "bundled" else []
        print(*notes, f"{ocean.grid.n_cells:,} sea cells", sep="\n", file=sys.stderr, flush=True)
    run = simulate_cycles(
        p,
        years=years,
        capacity=capacity,
        spin_up_years=spin_up_years,
        forcing=ocean,
        out=out,
        overwrite=overwrite,
        progress=True,
    )
    from krillpodym_jax.cycles.report import cycle_summary

    print(f"{cycle_summary(run)}\nWrote {out / CYCLES_FILE} and {out / REPORT_NAME}")
