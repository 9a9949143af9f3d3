"""`assimilate` with seasons: from a set and dated surveys to year classes and a forecast."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from krillpodym_jax.assimilation.result import FILE_NAMES
from krillpodym_jax.assimilation.seasons import posterior
from krillpodym_jax.assimilation.seasons.dated import between, latest_season, terms_of
from krillpodym_jax.assimilation.seasons.fitting import fit
from krillpodym_jax.assimilation.seasons.hindcast import Hindcast
from krillpodym_jax.assimilation.seasons.misfit import Misfit
from krillpodym_jax.assimilation.seasons.prior import LARGEST_SD
from krillpodym_jax.assimilation.seasons.result import YearClassFit
from krillpodym_jax.assimilation.seasons.surrogate import Surrogate, on_all_seasons
from krillpodym_jax.assimilation.seasons.terms import (
    Frequencies,
)
from krillpodym_jax.biology.draws import MAX_DRAWN_VALUES
from krillpodym_jax.biology.krillpodym import Krillpodym
from krillpodym_jax.biology.parameters import Parameters
from krillpodym_jax.biology.year_classes import in_the_average_year, year_classes
from krillpodym_jax.calibration.data import file_name
from krillpodym_jax.calibration.fitting import Say
from krillpodym_jax.calibration.posterior_summary import check_draws
from krillpodym_jax.calibration.result import clear
from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.forcing.source import Forcing, forcing_changes
from krillpodym_jax.ocean_files.load import load_forcing
from krillpodym_jax.run.identity import digest, identity_of
from krillpodym_jax.run.settings import Settings
from krillpodym_jax.solve.ocean import count_steps

RESOLUTION, DRAWS = 2.0, 30
MOST_DRAWS = MAX_DRAWN_VALUES // year_classes.specs["year_class_strength"].default.size
_FOR_INTERVALS = 400  # draws of the surrogate
_LEAD = 4  # seasons, after which few krill are left from before the run
_DECIMALS = 2
_LOW_DRAWS = (
    "A stock with good and bad years is smaller than one without. The draws have such years in "
    "every sea, so in a long run their tonnes lie mostly below the run's own."
)


class Plan(NamedTuple):
    """Arguments of `assimilate`."""

    seasons: tuple[int, int]
    last_survey: int | None
    free_growth: bool
    steps: int
    draws: int | None
    seed: int
    max_distance: float


def through_seasons(
    given: Parameters,
    forcing: Forcing | None,
    surveys: dict[str, Any],
    plan: Plan,
    fit_maps: Callable[..., Any],
    say: Say,
    saving: dict[str, Any],
) -> YearClassFit:
    """The maps, if there are surveys for them, and then the year classes."""
    (first, last), start = map(int, plan.seasons), in_the_average_year(given)
    stored = len(next(iter(start.draws.values()), []))
    draws = min(stored or DRAWS, DRAWS) if plan.draws is None else plan.draws
    check_draws(draws, min(stored or MOST_DRAWS, MOST_DRAWS))
    forcing = forcing or load_forcing(resolution=RESOLUTION)
    count_steps(forcing, last - first + 2, (first - 1) * STEPS_PER_YEAR)
    dated = {name: x for name in surveys if (x := between(surveys[name], first, last))}
    last_survey = latest_season(dated, first, int(plan.last_survey or last))

    notes, maps, average = [], None, forcing
    while average.end_step is not None and hasattr(average, "base"):
        average = average.base
    for_maps = {name: surveys[name] for name in ("hauls", "acoustic", "lengths")}
    if plan.last_survey:
        for_maps = {name: between(x, 0, plan.last_survey) for name, x in for_maps.items()}
        notes.append(
            f"Surveys after {plan.last_survey} were not fitted. The start may have seen some."
        )
    if any(for_maps.values()) and average.end_step is not None:
        notes.append("No maps were fitted, because this forcing has no average year.")
    elif any(for_maps.values()):
        shared = {"steps": plan.steps, "seed": plan.seed, "max_distance": plan.max_distance}
        maps = fit_maps(forcing=average, parameters=start, draws=draws, **for_maps, **shared)
        start = maps.parameters
    if year_classes in given.processes:
        notes.append("The start's own year classes were set aside, and all were fitted afresh.")

    if (checkpoint := saving["checkpoint"]) and saving["overwrite"]:
        clear(checkpoint.parent, FILE_NAMES, given.origin.get("name", ""))
    draws = min([draws, *map(len, start.draws.values())])  # the maps may have lost some
    plan = plan._replace(seasons=(first, last), last_survey=last_survey, draws=draws)
    found = _fitted(start, forcing, dated, plan, say, saving)
    settings = {"start": file_name(given.set_name), **found.settings}
    result = replace(found, maps=maps, settings=settings, notes=(*notes, *found.notes))
    if checkpoint:
        result.save(checkpoint.parent, overwrite=True)
    return result


def _fitted(
    average: Parameters, forcing: Forcing, surveys: dict[str, Any], plan: Any, say: Say, saving: Any
) -> YearClassFit:
    (first, last), last_survey, free_growth, steps, draws, seed, max_distance = plan
    end = max(last, last_survey + 1)
    if forcing.end_step is not None and (end + 1) * STEPS_PER_YEAR > forcing.end_step:
        end = last
    ahead = range(last_survey + 1, end + 1)
    terms, notes = terms_of(surveys, forcing.grid, max_distance, last_survey, ahead)

    classes = range(first - 1, end + 1)
    say(f"Compiling the model, to run from 1 January {classes.start} to the end of {end}")
    plain = average.replace(processes=[*average.processes, year_classes], draws={}, assimilated={})
    misfit = Misfit(terms, plain, free_growth)
    hindcast = Hindcast(plain, forcing, classes, [x.sampling for x in terms], misfit.seasons)
    surrogate = Surrogate(hindcast, misfit, classes, last_survey)
    identity = {
        **identity_of(forcing, Krillpodym(plain), Settings.of(), classes.start * STEPS_PER_YEAR),
        "surveys": digest([x.table[["season", "observed", "precision"]].to_numpy() for x in terms]),
        "seasons": [first, last, last_survey],
        "growth": free_growth,
    }
    found = fit(surrogate, steps, say, identity=identity, **saving)

    say("Drawing year classes")
    random = np.random.default_rng(seed)
    drawn = [posterior.draw(surrogate, random) for _ in range(_FOR_INTERVALS)]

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
        series=posterior.survey_table(surrogate, drawn, random),
        year_classes=posterior.strength_table(surrogate, drawn),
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
            "seed": seed,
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
