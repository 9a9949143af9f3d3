"""`krillpodym assimilate`."""

import krillpodym_jax as kp
from krillpodym_jax._errors import InputError
from krillpodym_jax.cli import options as shared
from krillpodym_jax.cli.calibrate import EVERYWHERE, FITTING, fit_in_folder
from krillpodym_jax.cli.compare import (
    KRILLBASE,
    LENGTH_FREQUENCIES,
    SURVEYS,
    number_range,
    read_surveys,
    refuse_idle_screens,
)
from krillpodym_jax.cli.options import Typed, command
from krillpodym_jax.run.options import ANOMALIES, FORCING, Option, table

# These go to `assimilate` as they are.
_FITTING = table(
    Option("last_survey", int, "YEAR", "With --seasons: fit no later survey, and forecast."),
    Option("free_growth", bool, "", "With --seasons: fit the growth curve too."),
    FITTING["steps"]._replace(default=60),
    FITTING["draws"]._replace(meaning="For intervals. Default: 60, or all of an updated set's."),
    FITTING["seed"]._replace(meaning="Of the draws."),
    FITTING["sectors"]._replace(meaning="To hold out in turn, as a test. It is slow.", default=0),
    shared.out_folder("krill-assimilation"),
    FITTING["resume"],
    FITTING["overwrite"],
)


@command(
    shared.PARAMETERS._replace(meaning="atlas, to update it, or a fitted set. Default: surveys."),
    KRILLBASE,
    *(row for name, row in SURVEYS.items() if name != "seasons"),
    EVERYWHERE._replace(meaning="Fit surveys outside Area 48 too, as an update always does."),
    SURVEYS["seasons"]._replace(meaning="Fit these seasons' year classes too: 1985-2020."),
    LENGTH_FREQUENCIES,
    FORCING["source"],
    FORCING["resolution"]._replace(meaning="Default: the file's, or 1; with --seasons, 2."),
    *ANOMALIES.values(),
    FORCING["eddy_diffusivity"],
    *_FITTING.values(),
    shared.QUIET,
)
def assimilate(typed: Typed) -> None:
    """Bring the map to surveys, update the atlas with a new one, or fit year classes."""
    from krillpodym_jax.assimilation.assimilate import START
    from krillpodym_jax.assimilation.result import FILE_NAMES
    from krillpodym_jax.assimilation.seasons.dated import check_seasons
    from krillpodym_jax.assimilation.seasons.stage import RESOLUTION

    seasons, typed.seasons = number_range(typed.seasons, "--seasons", "1985-2020"), None
    check_seasons(seasons, typed.last_survey, bool(typed.length_frequencies or typed.free_growth))
    refuse_idle_screens(typed)
    if typed.seed and typed.draws == 0:
        raise InputError("--seed has no effect with no draws. Leave it out.")
    with fit_in_folder(typed, FILE_NAMES) as show:
        start = kp.load_parameters(typed.parameters or START)
        surveys = read_surveys(typed, typed.acoustic_everywhere or bool(start.assimilated))
        ocean = typed.forcing(bundled_resolution=RESOLUTION if seasons else 1.0)
        show(surveys, ocean)
        options = surveys | typed.given([*_FITTING, "max_distance"])
        options["seasons"] = seasons
        result = kp.assimilate(forcing=ocean, parameters=start, progress=not typed.quiet, **options)
        print(result.summary())
