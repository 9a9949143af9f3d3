"""`krillpodym calibrate`."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import krillpodym_jax as kp
from krillpodym_jax._errors import InputError
from krillpodym_jax.cli import options as shared
from krillpodym_jax.cli.compare import KRILLBASE, MIN_HAULS, SURVEYS, read_surveys
from krillpodym_jax.cli.options import REQUIRED, Typed, command, say
from krillpodym_jax.run.options import ANOMALIES, FORCING, SETTINGS, Option, table

EVERYWHERE = Option("acoustic_everywhere", bool, "", "Fit surveys outside Area 48 too.")
# These go to `calibrate` as they are.
FITTING = table(
    Option("free", list[str], "NAME", "Fit only those named. Repeatable."),
    Option("catchability", float, "SHARE", "Of the krill, that hauls find.", 1.0),
    SETTINGS["years"]._replace(meaning="A spin-up, in place of the equilibrium."),
    SETTINGS["scheme"],
    SETTINGS["precision"],
    Option("method", str, "NAME", "lbfgs or adam.", "lbfgs"),
    Option("steps", int, "N", "The optimiser's most steps.", 30),
    Option("learning_rate", float, "RATE", "Adam's.", 0.1),
    Option("starts", int, "N", "Fits, of which the best is kept.", 1),
    Option("draws", int, "N", "Of the parameters. Default: 30 with acoustics."),
    Option("seed", int, "N", "Of the starts and the draws.", 0),
    Option("sectors", int, "N", "To hold out; 0 skips all folds.", 5),
    Option("refit", bool, "", "Fit each fold afresh, as is always done."),
    MIN_HAULS._replace(default=1),
    shared.out_folder("krill-calibration"),
    Option("resume", bool, "", "Go on with the fit in --out, given the same options."),
    Option("overwrite", bool, "", "Replace the fit in --out."),
)


@command(
    KRILLBASE._replace(default=REQUIRED),
    *SURVEYS.values(),
    EVERYWHERE,
    Option("loss", str, "NAME", "log, the default, or hauls for nets alone."),
    Option("process", list[str], "NAME", "depth, crowding, food, shelter or none. Repeatable."),
    FORCING["source"],
    FORCING["resolution"]._replace(meaning="The model's spacing. Default: 1."),
    FORCING["spin_up_years"],
    *ANOMALIES.values(),
    FORCING["eddy_diffusivity"],
    shared.PARAMETERS._replace(meaning="The start: a parameter file or named set."),
    shared.SET._replace(meaning="Set a start or fixed value. Repeatable."),
    Option("priors", Path, "FILE", "Bounds and priors; frees those it names."),
    Option("fix", list[str], "NAME", "Do not fit this one. Repeatable."),
    Option("also_free", list[str], "NAME", "Fit this one too. Repeatable."),
    *FITTING.values(),
    shared.QUIET,
)
def calibrate(typed: Typed) -> None:
    """Fit parameters to net hauls, acoustics and lengths, with errors and a test of skill."""
    from krillpodym_jax.calibration.calibrate import RESOLUTION, chosen_loss
    from krillpodym_jax.calibration.choices import KEPT, read_priors, with_processes
    from krillpodym_jax.calibration.result import CHECKPOINT, FILE_NAMES

    with fit_in_folder(typed, FILE_NAMES) as show:
        loss = chosen_loss(typed.loss, typed.out / CHECKPOINT if typed.resume else None)
        _refuse_idle(typed)
        named = typed.process and [name for name in typed.process if name != "none"]
        assigned, given = typed.assigned(), kp.load_parameters(typed.parameters or "paper")
        start = with_processes(given, named).replace(assigned)
        more: dict[str, Any] = dict.fromkeys(typed.also_free or [])
        more |= read_priors(typed.priors) if typed.priors else {}
        as_set = (KEPT.keys() & assigned.keys()) - {*more, *(typed.free or [])}
        surveys = read_surveys(typed, typed.acoustic_everywhere)
        typed.resolution = RESOLUTION if typed.resolution is None else typed.resolution
        show(surveys, ocean := typed.forcing())
        result = kp.calibrate(
            **surveys,
            forcing=ocean,
            parameters=start,
            loss=loss,
            processes=None if named is None else start.processes,
            also_free=more,
            fixed=[*(typed.fix or []), *as_set],
            progress=not typed.quiet,
            **typed.given([*FITTING, "max_distance"]),
        )
        print(result.summary())


@contextmanager
def fit_in_folder(typed: Typed, names: Sequence[str]) -> Iterator[Callable[[Any, Any], None]]:
    """Refuse a taken folder at once, and say how the fit ends. Gives what tells of its inputs."""
    from krillpodym_jax.calibration.result import PARAMETERS, REPORT, claimed

    def show(surveys: dict[str, Any], ocean: Any) -> None:
        if not typed.quiet:
            notes = (
                ocean.origin.get("notes", []) if typed.source or vars(typed).get("anomaly") else []
            )
            say(*(x.summary() for x in surveys.values() if x), *notes)

    with claimed(typed.out, names, resume=typed.resume, overwrite=typed.overwrite) as checkpoint:
        kp.use_compile_cache()
    if typed.acoustic_everywhere and not typed.acoustic:
        raise InputError("--acoustic-everywhere has no effect without --acoustic. Give it too.")
    try:
        yield show
    except KeyboardInterrupt:
        saved = checkpoint and checkpoint.exists()
        advice = " Repeat the command with --resume to go on." if saved else ""
        say(f"krillpodym: Stopped.{advice}")
        sys.exit(130)
    print(f"Wrote {typed.out / PARAMETERS} and {typed.out / REPORT}")


def _refuse_idle(typed: Typed) -> None:
    is_random = typed.starts != 1 or (typed.acoustic if typed.draws is None else typed.draws)
    if typed.seed > 0 and not (is_random or typed.resume):
        raise InputError("--seed has no effect with one start and no draws. Leave it out.")
    if typed.refit and not (typed.sectors or typed.resume):
        raise InputError("--refit has no effect with --sectors 0, which fits no fold. Drop one.")
    if typed.process and "none" in typed.process and len(set(typed.process)) > 1:
        raise InputError("--process none has no effect beside another process. Choose one.")
    for name in {*(typed.free or ()), *(typed.also_free or ())}.intersection(typed.fix or ()):
        raise InputError(f"{name} cannot be both free and fixed. Choose one.")
