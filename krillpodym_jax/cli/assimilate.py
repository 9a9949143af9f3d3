"""`krillpodym assimilate`."""

import krillpodym_jax as kp
from krillpodym_jax._errors import InputError
from krillpodym_jax.cli import options as shared
from krillpodym_jax.cli.calibrate import EVERYWHERE, FITTING, fit_in_folder
from krillpodym_jax.cli.compare import KRILLBASE, SURVEYS, read_surveys, refuse_idle_screens
from krillpodym_jax.cli.options import Typed, command
from krillpodym_jax.run.options import FORCING, table

# These go to `assimilate` as they are.
_FITTING = table(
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
    *shared.COARSE_FORCING.values(),
    FORCING["eddy_diffusivity"],
    *_FITTING.values(),
    shared.QUIET,
)
def assimilate(typed: Typed) -> None:
    """Bring the map to surveys with smooth corrections, or update the atlas with a new survey."""
    from krillpodym_jax.assimilation.assimilate import START
    from krillpodym_jax.assimilation.result import FILE_NAMES

    typed.seasons = None
    refuse_idle_screens(typed)
    if typed.seed and typed.draws == 0:
        raise InputError("--seed has no effect with no draws. Leave it out.")
    with fit_in_folder(typed, FILE_NAMES) as show:
        start = kp.load_parameters(typed.parameters or START)
        surveys = read_surveys(typed, typed.acoustic_everywhere or bool(start.assimilated))
        ocean = typed.forcing(bundled_resolution=1.0)
        show(surveys, ocean)
        options = surveys | typed.given([*_FITTING, "max_distance"])
        result = kp.assimilate(forcing=ocean, parameters=start, progress=not typed.quiet, **options)
        print(result.summary())
