"""`krillpodym assimilate`."""

import krillpodym_jax as kp
from krillpodym_jax._errors import InputError
from krillpodym_jax.cli import options as shared
from krillpodym_jax.cli.calibrate import EVERYWHERE, FOLDER, SEARCH, fit_in_folder
from krillpodym_jax.cli.compare import (
    LENGTH_FREQUENCIES,
    SCREENS,
    SURVEY_FILES,
    number_range,
    read_surveys,
    refuse_idle_screens,
)
from krillpodym_jax.cli.options import Typed, command
from krillpodym_jax.run.options import ANOMALIES, OCEAN, Option, table

_YEAR_CLASSES = table(
    Option("last_survey", int, "YEAR", "Fit no later survey, and forecast the seasons after it."),
    Option("free_growth", bool, "", "Fit the growth curve too."),
)
_SEARCH = table(
    SEARCH["steps"]._replace(default=60),
    SEARCH["draws"]._replace(meaning="For intervals. Default: 60, or all of an updated set's."),
    SEARCH["seed"]._replace(meaning="For the draws."),
    SEARCH["sectors"]._replace(meaning="Sectors to hold out in turn, as a slow test.", default=0),
)


@command(
    {
        "The surveys": SURVEY_FILES.values(),
        "Which surveys count": [
            *shared.without(SCREENS, "seasons"),
            EVERYWHERE._replace(meaning="Fit surveys outside Area 48 too, as an update does."),
        ],
        "The fit": [
            shared.PARAMETERS._replace(
                meaning="atlas, to update it, or a fitted set to start from. Default: surveys."
            ),
            *_SEARCH.values(),
        ],
        "Year classes": [
            SCREENS["seasons"]._replace(meaning="Fit those of these seasons, as in 1985-2020."),
            LENGTH_FREQUENCIES,
            *_YEAR_CLASSES.values(),
        ],
        "The ocean": [
            *(OCEAN | ANOMALIES).values(),
            OCEAN["resolution"]._replace(
                meaning="The grid's spacing. Default: the file's, or 1; with --seasons, 2."
            ),
        ],
        "Output": [*FOLDER.values(), shared.out_folder("krill-assimilation"), shared.QUIET],
    },
    example="assimilate --parameters atlas --acoustic my_survey.csv --out updated",
)
def assimilate(typed: Typed) -> None:
    """Bring the map to surveys, update the atlas with a new one, or fit year classes."""
    from krillpodym_jax.assimilation.assimilate import START
    from krillpodym_jax.assimilation.maps import FILE_NAMES
    from krillpodym_jax.assimilation.seasons.stage import RESOLUTION, check_seasons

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
        options = surveys | typed.given([*_YEAR_CLASSES, *_SEARCH, *FOLDER, "max_distance"])
        options["seasons"] = seasons
        result = kp.assimilate(forcing=ocean, parameters=start, progress=not typed.quiet, **options)
    print(result.summary())
