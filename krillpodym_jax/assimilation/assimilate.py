"""`assimilate`, which fits maps of corrections to surveys, and then any year classes."""

from krillpodym_jax._errors import InputError
from krillpodym_jax._files import PathLike
from krillpodym_jax.assimilation.maps import FILE_NAMES, Assimilation, Plan, fit_maps
from krillpodym_jax.assimilation.record import prior_of
from krillpodym_jax.assimilation.seasons.result import YearClassFit
from krillpodym_jax.assimilation.seasons.stage import check_seasons, through_seasons
from krillpodym_jax.biology.parameters import Parameters
from krillpodym_jax.calibration.calibrate import check_kinds
from krillpodym_jax.calibration.fitting import speaker
from krillpodym_jax.calibration.result import claimed
from krillpodym_jax.fit.optimiser import check_settings
from krillpodym_jax.forcing.source import Forcing
from krillpodym_jax.model.parameter_files import load_parameters
from krillpodym_jax.surveys.hauls import MAX_DISTANCE, Hauls
from krillpodym_jax.surveys.length_hauls import LengthHauls
from krillpodym_jax.surveys.reading import Acoustic, Frequencies, read_surveys

START, STEPS = "surveys", 60


def assimilate(
    hauls: Hauls | PathLike | None = None,
    forcing: Forcing | None = None,
    parameters: Parameters | None = None,
    *,
    acoustic: Acoustic | None = None,
    strata: PathLike | None = None,
    lengths: LengthHauls | PathLike | None = None,
    seasons: tuple[int, int] | None = None,
    length_frequencies: Frequencies | None = None,
    last_survey: int | None = None,
    free_growth: bool = False,
    steps: int = STEPS,
    draws: int | None = None,
    seed: int = 0,
    sectors: int = 0,
    max_distance: float = MAX_DISTANCE,
    out: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = False,
) -> Assimilation | YearClassFit:
    """Fit smooth maps of corrections to spawning and mortality, or update them with a new survey.

    Args:
        hauls, acoustic, strata, lengths: As for `compare`; give at least one. A first fit leaves
            out a file's acoustic surveys outside Area 48, and an update takes them.
        forcing: A year that repeats; by default the bundled climatology at 1°.
        parameters: A fitted set; by default `surveys`. One that has been through `assimilate`,
            as `atlas` has, is updated: it needs only the new surveys.
        seasons: The first and last whose year classes are fitted, after any maps. The result is
            then a `YearClassFit`, the default grid is 2°, and the forcing may have anomalies.
        length_frequencies: As for `compare`. They go with `seasons`, as do the next two.
        last_survey: Fit no survey after this season, and forecast the rest.
        free_growth: Fit the growth curve too.
        steps: The optimiser's most steps.
        draws: How many to keep. By default an update keeps all of the set's, and a first fit 60.
        seed: Of the draws.
        sectors: Sectors of longitude to hold out in turn. As many folds of stripes and each
            acoustic stratum are held out too. With 0, nothing is.
        max_distance, out, resume, overwrite, progress: As for `calibrate`.
    """
    say = speaker(progress)
    check_kinds(forcing, parameters, 1, seed)
    check_settings("lbfgs", steps, 1.0)
    check_seasons(seasons, last_survey, length_frequencies is not None or free_growth)
    with claimed(out, FILE_NAMES, resume=resume, overwrite=overwrite) as checkpoint:
        given = parameters or load_parameters(START)
        files = hauls, acoustic, strata, lengths, length_frequencies
        surveys = read_surveys(*files, everywhere=prior_of(given) is not None)
        plan = Plan(steps, draws, seed, sectors, max_distance, say, checkpoint, resume, overwrite)
        result: Assimilation | YearClassFit
        if seasons is not None:
            result = through_seasons(
                given, forcing, surveys, plan, seasons, last_survey, free_growth
            )
        elif any(surveys):
            result = fit_maps(given, forcing, surveys, plan)
        else:
            raise InputError(
                "Give surveys to take in: --krillbase (hauls in Python), --acoustic or --lengths."
            )
        if checkpoint:
            result.save(checkpoint.parent, overwrite=True)
    return result
