"""`assimilate` with seasons: from a set and dated surveys to year classes and a forecast."""

import numbers
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from krillpodym_jax._errors import InputError
from krillpodym_jax.assimilation.maps import Plan, fit_maps
from krillpodym_jax.assimilation.seasons import fitting
from krillpodym_jax.assimilation.seasons.hindcast import Hindcast
from krillpodym_jax.assimilation.seasons.misfit import Misfit
from krillpodym_jax.assimilation.seasons.prior import LARGEST_SD
from krillpodym_jax.assimilation.seasons.result import YearClassFit
from krillpodym_jax.assimilation.seasons.surrogate import Surrogate, on_all_seasons
from krillpodym_jax.assimilation.seasons.terms import Frequencies, between, seasons_of, terms_of
from krillpodym_jax.biology.krillpodym import Krillpodym
from krillpodym_jax.biology.parameters import Parameters
from krillpodym_jax.biology.year_classes import AXES, in_the_average_year, year_classes
from krillpodym_jax.calibration.data import file_name
from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.forcing.source import Forcing, forcing_changes
from krillpodym_jax.ocean_files.load import load_forcing
from krillpodym_jax.run.identity import digest, identity_of
from krillpodym_jax.run.settings import Settings
from krillpodym_jax.solve.ocean import count_steps
from krillpodym_jax.surveys.reading import Surveys

RESOLUTION, DRAWS = 2.0, 30
_FEWEST_SEASONS = 3
_FOR_INTERVALS = 400  # draws of the surrogate
_LEAD = 4  # seasons, after which few krill are left from before the run
_DECIMALS = 2
_LOW_DRAWS = (
    "A stock with good and bad years is smaller than one without. The draws have such years in "
    "every sea, so in a long run their tonnes lie mostly below the run's own."
)


def check_seasons(seasons: Any, last_survey: Any, has_others: bool) -> None:
    """`has_others` is whether another option that needs the seasons was given."""
    if seasons is None:
        if has_others or last_survey is not None:
            raise InputError(
                "--length-frequencies, --last-survey and --free-growth are for a fit of year "
                "classes. Add its seasons, such as --seasons 1985-2020."
            )
        return
    earliest, latest = AXES["season"][2], AXES["season"][-3]
    is_pair = np.shape(seasons) == (2,) and all(isinstance(x, numbers.Real) for x in seasons)
    if not is_pair or not earliest <= seasons[0] < seasons[1] <= latest or np.mod(seasons, 1).any():
        raise InputError(
            f"Give the first season and a later one, from {earliest} to {latest}: "
            "--seasons 1985-2020, or seasons=(1985, 2020) in Python."
        )
    if last_survey is not None and last_survey not in range(int(seasons[0]), int(seasons[1]) + 1):
        raise InputError(
            f"--last-survey must be one of the seasons, {seasons[0]:g} to {seasons[1]:g}, not "
            f"{last_survey!r}."
        )


def through_seasons(
    given: Parameters,
    forcing: Forcing | None,
    surveys: Surveys,
    plan: Plan,
    seasons: tuple[int, int],
    last_survey: int | None,
    free_growth: bool,
) -> YearClassFit:
    """The maps, if there are surveys for them, and then the year classes."""
    if plan.sectors and surveys.hauls is None:
        raise InputError("--sectors holds out net hauls from the maps. Give some.")
    (first, last), start = map(int, seasons), in_the_average_year(given)
    draws = plan.count_draws(start, year_classes, DRAWS)
    forcing = forcing or load_forcing(resolution=RESOLUTION)
    count_steps(forcing, last - first + 2, (first - 1) * STEPS_PER_YEAR)
    dated = Surveys(*(between(x, first, last) for x in surveys)).given()
    latest = _latest_season(dated, first, int(last_survey or last))

    notes, maps, average = [], None, forcing
    while average.end_step is not None and hasattr(average, "base"):
        average = average.base
    for_maps = surveys._replace(length_frequencies=None)
    if last_survey:
        for_maps = Surveys(*(between(x, 0, last_survey) for x in for_maps))
        notes.append(f"Surveys after {last_survey} were not fitted. The start may have seen some.")
    if any(for_maps) and average.end_step is not None:
        notes.append("No maps were fitted, because this forcing has no average year.")
    elif any(for_maps):
        unsaved = plan._replace(draws=draws, checkpoint=None, resume=False, overwrite=False)
        start = (maps := fit_maps(start, average, for_maps, unsaved)).parameters
    if year_classes in given.processes:
        notes.append("The start's own year classes were set aside, and all were fitted afresh.")

    plan = plan._replace(draws=min([draws, *map(len, start.draws.values())]))  # maps may lose some
    options = plan.begin(given, "Year classes, step")
    found = _fitted(start, forcing, dated, plan, (first, last, latest), free_growth, options)
    settings = {"start": file_name(given.set_name), **found.settings}
    return replace(found, maps=maps, settings=settings, notes=(*notes, *found.notes))


def _latest_season(surveys: dict[str, Any], first: int, last: int) -> int:
    seasons = {int(x) for survey in surveys.values() for x in seasons_of(survey) if x <= last}
    if len(seasons) < _FEWEST_SEASONS:
        raise InputError(
            f"Year classes need surveys in {_FEWEST_SEASONS} or more of the seasons {first} to "
            f"{last}, and these have {len(seasons)}. Widen --seasons, or add surveys such as "
            "--length-frequencies."
        )
    return max(seasons)


def _fitted(
    average: Parameters,
    forcing: Forcing,
    surveys: dict[str, Any],
    plan: Plan,
    seasons: tuple[int, int, int],
    free_growth: bool,
    options: dict[str, Any],
) -> YearClassFit:
    """`seasons` are the first, the last, and the last whose surveys are fitted."""
    (first, last, last_survey), say, draws = seasons, plan.say, plan.draws
    end = max(last, last_survey + 1)
    if forcing.end_step is not None and (end + 1) * STEPS_PER_YEAR > forcing.end_step:
        end = last
    ahead = range(last_survey + 1, end + 1)
    terms, notes = terms_of(surveys, forcing.grid, plan.max_distance, last_survey, ahead)

    classes = range(first - 1, end + 1)
    say(f"Compiling the model, to run from 1 January {classes.start} to the end of {end}")
    plain = average.replace(processes=[*average.processes, year_classes], draws={}, assimilated={})
    misfit = Misfit(terms, plain, free_growth)
    hindcast = Hindcast(plain, forcing, classes, [x.sampling for x in terms], misfit.seasons)
    surrogate = Surrogate(hindcast, misfit, classes, last_survey)
    identity = {
        **identity_of(forcing, Krillpodym(plain), Settings.of(), classes.start * STEPS_PER_YEAR),
        "surveys": digest([x.table[["season", "observed", "precision"]].to_numpy() for x in terms]),
        "seasons": list(seasons),
        "growth": free_growth,
    }
    found = fitting.fit(surrogate, say, steps=plan.steps, identity=identity, **options)

    say("Drawing year classes")
    random = np.random.default_rng(plan.seed)
    drawn = [fitting.draw(surrogate, random) for _ in range(_FOR_INTERVALS)]

    def values(maps: np.ndarray, own: np.ndarray) -> dict[str, Any]:
        strength = on_all_seasons(maps, classes.start).round(_DECIMALS) + 0
        growth = {name: float(x) for name, x in misfit.growth(own).items()}
        return {"year_class_strength": strength, **growth}

    maps, own = surrogate.at(surrogate.x)
    best, each = values(maps, own), [values(*x) for x in drawn[:draws]]
    kept: dict[str, Any] = {name: x[:draws] for name, x in average.draws.items()}
    kept |= {name: [x[name] for x in each] for name in best}
    parameters = average.replace(best, processes=plain.processes, draws=kept if draws else {})
    selections = pd.DataFrame()
    if isinstance(term := terms[0], Frequencies):
        selections = pd.DataFrame(
            term.selections(own[: term.n_own])._asdict(), term.names, dtype=float
        )
    prior, ocean = surrogate.prior, file_name(forcing.origin["source"])
    notes += [_LOW_DRAWS] if draws else []
    return YearClassFit(
        parameters=parameters.named("assimilated"),
        series=fitting.survey_table(surrogate, drawn, random),
        year_classes=fitting.strength_table(surrogate, drawn),
        selections=selections.rename_axis("series"),
        prior={
            "sd": prior.sd,
            "range_km": prior.range,
            "autocorrelation": prior.autocorrelation(6)[1:].tolist(),
        },
        history=found.history,
        converged=found.converged,
        settings={
            "forcing": "; ".join([ocean, *forcing_changes(forcing.origin)]),
            "resolution": round(forcing.grid.dlat, 6),
            "seasons": [first, last],
            "last_survey": last_survey,
            "surveys": {x.name: file_name(x.kept.source) for x in terms},
            "free_growth": free_growth,
            "steps": found.steps,
            "draws": draws,
            "seed": plan.seed,
            "replay": f"--equilibrium --start {classes.start}-01-01 --years {len(classes)}",
        },
        notes=(*notes, *_remarks(surrogate, found.converged, free_growth)),
        accounts={x.name: x.kept.summary() for x in terms},
    )


def _remarks(s: Surrogate, converged: bool, free_growth: bool) -> list[str]:
    """What shapes the numbers, and would otherwise go unsaid."""
    fitted = np.concatenate([x.fitted for x in s.misfit.terms])
    earliest, notes = s.misfit.seasons[fitted].min(), []
    if earliest - s.classes.start <= _LEAD:
        notes.append(
            f"Year classes before {s.classes.start} are average, so the surveys up to "
            f"{s.classes.start + _LEAD} are fitted less freely. Earlier --seasons would free them."
        )
    if empty := np.count_nonzero(s.is_empty & fitted):
        notes.append(f"Samples where the model has no krill tell it nothing: {empty:,}.")
    if np.isclose(s.prior.sd, LARGEST_SD):
        notes.append(f"The SD of ln strength is at its limit of {LARGEST_SD:g}.")
    if free_growth:
        notes.append(
            "Growth was fitted too. That changes the krill's weights, and so the tonnes, which "
            "were not fitted again."
        )
    if not converged:
        notes.append("The fit had not converged. Go on with --resume and more --steps.")
    return notes
