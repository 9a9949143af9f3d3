"""`krillpodym calibrate`."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import krillpodym_jax as kp
from krillpodym_jax._errors import InputError
from krillpodym_jax.cli import options as shared
from krillpodym_jax.cli.compare import KRILLBASE, MIN_HAULS, SCREENS, SURVEY_FILES, read_surveys
from krillpodym_jax.cli.options import REQUIRED, Typed, command, say
from krillpodym_jax.run.options import ANOMALIES, OCEAN, SETTINGS, SPIN_UP, Option, table

EVERYWHERE = Option("acoustic_everywhere", bool, "", "Fit surveys outside Area 48 too.")
SEARCH = table(
    Option("method", str, "NAME", "The optimiser: lbfgs or adam.", "lbfgs"),
    Option("steps", int, "N", "The optimiser's most steps.", 30),
    Option("learning_rate", float, "RATE", "The size of Adam's steps.", 0.1),
    Option("starts", int, "N", "Fit N times, and keep the best.", 1),
    Option(
        "draws", int, "N", "Draws of the parameters, for intervals. Default: 30 with acoustics."
    ),
    Option("seed", int, "N", "For the starts and the draws.", 0),
    Option("sectors", int, "N", "Sectors to hold out in turn, as a test; 0 skips all folds.", 5),
    Option("refit", bool, "", "Fit each fold afresh, as is always done."),
)
_MODEL = table(
    Option("catchability", float, "SHARE", "The share of the krill that hauls find.", 1.0),
    SETTINGS["years"]._replace(meaning="Spin up for N years, in place of the equilibrium."),
    SETTINGS["scheme"],
    SETTINGS["precision"],
)
FOLDER = table(
    shared.out_folder("krill-calibration"),
    Option("resume", bool, "", "Go on with the fit in --out, given the same options."),
    Option("overwrite", bool, "", "Replace the fit in --out."),
)


@command(
    {
        "The surveys": [*SURVEY_FILES.values(), KRILLBASE._replace(default=REQUIRED)],
        "Which surveys count": [*SCREENS.values(), MIN_HAULS._replace(default=1), EVERYWHERE],
        "What to fit": [
            shared.PARAMETERS._replace(meaning="The set to start from. Default: paper."),
            shared.SET._replace(meaning="Set a starting or fixed value."),
            Option("process", list[str], "NAME", "Add depth, crowding, food or shelter, or none."),
            Option("free", list[str], "NAME", "Fit only the parameters so named."),
            Option("also_free", list[str], "NAME", "Fit this parameter too."),
            Option("fix", list[str], "NAME", "Do not fit this parameter."),
            Option("priors", Path, "FILE", "Bounds and priors. Those that it names are fitted."),
        ],
        "The model": [
            Option(
                "loss", str, "NAME", "What to minimise: log (default), or hauls for nets alone."
            ),
            *_MODEL.values(),
        ],
        "The ocean": [
            *(OCEAN | SPIN_UP | ANOMALIES).values(),
            OCEAN["resolution"]._replace(meaning="The grid's spacing. Default: 1."),
        ],
        "The search and its test": SEARCH.values(),
        "Output": [*FOLDER.values(), shared.QUIET],
    },
    example="calibrate --krillbase krillbase.csv --acoustic surveys.csv --strata strata.geojson "
    "--out fit",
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
            **typed.given([*SEARCH, *_MODEL, *FOLDER, "free", "min_hauls", "max_distance"]),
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
            say(*(x.summary() for x in surveys.values()), *notes)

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
    print(f"Wrote {typed.out / PARAMETERS} and {typed.out / REPORT}\n")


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
