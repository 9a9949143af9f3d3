"""`krillpodym calibrate`."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from krillpodym_jax._errors import InputError
from krillpodym_jax.cli import compare as screen
from krillpodym_jax.cli.options import shown_option

DEFAULT_FOLDER = Path("krill-calibration")


def calibrate(
    krillbase: Annotated[
        Path, shown_option("--krillbase", "FILE", "KRILLBASE, or your own hauls, as CSV or xlsx.")
    ],
    acoustic: screen.AcousticFile = None,
    strata: screen.StrataFile = None,
    lengths: screen.LengthsFile = None,
    everywhere: Annotated[
        bool, shown_option("--acoustic-everywhere", None, "Fit surveys outside Area 48 too.")
    ] = False,
    loss: Annotated[
        str | None, shown_option("--loss", "NAME", "log, the default, or hauls for nets alone.")
    ] = None,
    processes: Annotated[
        list[str] | None,
        shown_option("--process", "NAME", "depth, crowding, food, shelter or none. Repeatable."),
    ] = None,
    resolution: Annotated[
        float | None, shown_option("--resolution", "DEG", "The model's spacing. Default: 1.")
    ] = None,
    forcing: Annotated[
        str | None, shown_option("--forcing", "FILE", "A forcing file. Default: bundled.")
    ] = None,
    years: Annotated[
        float | None, shown_option("--years", "N", "A spin-up, in place of the equilibrium.")
    ] = None,
    spin_up_years: Annotated[
        int | None, shown_option("--spin-up-years", "N", "Repeats before dated forcing.")
    ] = None,
    eddy_diffusivity: Annotated[
        float | None, shown_option("--eddy-diffusivity", "M2S", "Default: the forcing's own.")
    ] = None,
    scheme: Annotated[str, shown_option("--scheme", "NAME", "remap or upwind.")] = "remap",
    precision: Annotated[
        str, shown_option("--precision", "NAME", "float32 or float64.")
    ] = "float32",
    parameters: Annotated[
        str | None,
        shown_option("--parameters", "FILE", "The start: a parameter file or named set."),
    ] = None,
    assignments: Annotated[
        list[str] | None,
        shown_option("--set", "NAME=VALUE", "Set a start or fixed value. Repeatable."),
    ] = None,
    free: Annotated[
        list[str] | None, shown_option("--free", "NAME", "Fit only those named. Repeatable.")
    ] = None,
    also: Annotated[
        list[str] | None, shown_option("--also-free", "NAME", "Fit this one too. Repeatable.")
    ] = None,
    fixed: Annotated[
        list[str] | None, shown_option("--fix", "NAME", "Do not fit this one. Repeatable.")
    ] = None,
    priors: Annotated[
        Path | None, shown_option("--priors", "FILE", "Bounds and priors; frees those it names.")
    ] = None,
    catchability: Annotated[
        float, shown_option("--catchability", "SHARE", "Of the krill, that hauls find.")
    ] = 1.0,
    method: Annotated[str, shown_option("--method", "NAME", "lbfgs or adam.")] = "lbfgs",
    steps: Annotated[int, shown_option("--steps", "N", "The optimiser's most steps.")] = 30,
    learning_rate: Annotated[float, shown_option("--learning-rate", "RATE", "Adam's.")] = 0.1,
    starts: Annotated[int, shown_option("--starts", "N", "Fits, of which the best is kept.")] = 1,
    draws: Annotated[
        int | None, shown_option("--draws", "N", "Of the parameters. Default: 30 with acoustics.")
    ] = None,
    seed: Annotated[int, shown_option("--seed", "N", "Of the starts and the draws.")] = 0,
    sectors: Annotated[int, shown_option("--sectors", "N", "To hold out; 0 skips all folds.")] = 5,
    refit: Annotated[
        bool, shown_option("--refit", None, "No effect: folds are fitted afresh.")
    ] = False,
    min_hauls: Annotated[
        int, shown_option("--min-hauls", "N", "Hauls a 2° block needs to count.")
    ] = 1,
    seasons: screen.Seasons = None,
    regions: screen.Regions = None,
    nets: screen.Nets = None,
    mouth_area: screen.MouthArea = None,
    max_top_depth: screen.TopDepth = 20.0,
    min_bottom_depth: screen.BottomDepth = 50.0,
    without_caveats: screen.WithoutCaveats = None,
    date_order: screen.DateOrder = None,
    sheet: screen.Sheet = None,
    max_distance: screen.MaxDistance = 50.0,
    out: Annotated[
        Path, shown_option("--out", "DIR", "The folder for the results.")
    ] = DEFAULT_FOLDER,
    resume: Annotated[
        bool, shown_option("--resume", None, "Go on with the fit in --out, given the same options.")
    ] = False,
    overwrite: Annotated[
        bool, shown_option("--overwrite", None, "Replace the fit in --out.")
    ] = False,
    quiet: Annotated[bool, shown_option("--quiet", None, "Print no progress.")] = False,
) -> None:
    """Fit parameters to net hauls, acoustics and lengths, with errors and a test of skill."""
    from krillpodym_jax.calibration import calibrate as calibration
    from krillpodym_jax.calibration.choices import KEPT, read_priors, with_processes
    from krillpodym_jax.calibration.result import PARAMETERS, REPORT, claimed
    from krillpodym_jax.model.compile_cache import use_compile_cache
    from krillpodym_jax.model.parameter_files import PAPER, load_parameters, parse_assignments
    from krillpodym_jax.ocean_files.load import load_forcing

    with claimed(out, resume=resume, overwrite=overwrite) as checkpoint:  # to refuse at once
        loss = calibration.chosen_loss(loss, checkpoint if resume else None)
    if everywhere and not acoustic:
        raise InputError("--acoustic-everywhere has no effect without --acoustic. Give it too.")
    is_random = starts != 1 or (acoustic if draws is None else draws)
    if seed > 0 and not (is_random or resume):
        raise InputError("--seed has no effect with one start and no draws. Leave it out.")
    if processes and "none" in processes and len(set(processes)) > 1:
        raise InputError("--process none has no effect beside another process. Choose one.")
    for name in {*(free or ()), *(also or ())}.intersection(fixed or ()):
        raise InputError(f"{name} cannot be both free and fixed. Choose one.")
    named = processes and [name for name in processes if name != "none"]
    assigned = parse_assignments(assignments or [])
    start = with_processes(load_parameters(parameters or PAPER), named).replace(assigned)
    more: dict[str, Any] = dict.fromkeys(also or []) | (read_priors(priors) if priors else {})
    as_set = (KEPT.keys() & assigned.keys()) - {*more, *(free or [])}
    hauls = screen.screened_hauls(
        krillbase,
        seasons,
        regions,
        nets,
        mouth_area,
        max_top_depth=max_top_depth,
        min_bottom_depth=min_bottom_depth,
        without_caveats=without_caveats or (),
        date_order=date_order,
        sheet=sheet,
    )
    others = screen.other_surveys(
        acoustic, strata, lengths, seasons, regions, everywhere=everywhere, date_order=date_order
    )
    use_compile_cache()
    resolution = calibration.RESOLUTION if resolution is None else resolution
    ocean = load_forcing(
        forcing,
        resolution=resolution,
        spin_up_years=spin_up_years,
        eddy_diffusivity=eddy_diffusivity,
    )
    if not quiet:
        notes = ocean.origin.get("notes", []) if forcing else []
        typer.echo(
            "\n".join([*(x.summary() for x in (hauls, *others.values()) if x), *notes]), err=True
        )
    try:
        result = calibration.calibrate(
            hauls,
            ocean,
            start,
            **others,
            loss=loss,
            processes=None if named is None else start.processes,
            free=free or None,
            also_free=more,
            starts=starts,
            draws=draws,
            seed=seed,
            fixed=[*(fixed or []), *as_set],
            catchability=catchability,
            years=years,
            scheme=scheme,
            precision=precision,
            method=method,
            steps=steps,
            learning_rate=learning_rate,
            sectors=sectors,
            refit=refit,
            min_hauls=min_hauls,
            max_distance=max_distance,
            out=out,
            resume=resume,
            overwrite=overwrite,
            progress=not quiet,
        )
    except KeyboardInterrupt:
        saved = checkpoint and checkpoint.exists()
        advice = " Repeat the command with --resume to go on." if saved else ""
        typer.echo(f"krillpodym: Stopped.{advice}", err=True)
        sys.exit(130)
    typer.echo(f"{result.summary()}\nWrote {out / PARAMETERS} and {out / REPORT}")
