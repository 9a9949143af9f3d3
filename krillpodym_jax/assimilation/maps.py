"""From a fitted set and surveys to maps of corrections, with their draws and their skill."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from krillpodym_jax._errors import InputError
from krillpodym_jax.assimilation import findings
from krillpodym_jax.assimilation.fitting import KNOWN, MapFitting, holding_mortality, survey_loss
from krillpodym_jax.assimilation.posterior import Drawing, Patterns
from krillpodym_jax.assimilation.prior import MAPS
from krillpodym_jax.assimilation.problem import corrected
from krillpodym_jax.assimilation.record import Surveys, prior_of, record_of
from krillpodym_jax.assimilation.result import FILE_NAMES, Assimilation
from krillpodym_jax.biology.corrections import corrections
from krillpodym_jax.biology.draws import MAX_DRAWN_VALUES
from krillpodym_jax.biology.krillpodym import Krillpodym
from krillpodym_jax.biology.parameters import Parameters
from krillpodym_jax.calibration.calibrate import RESOLUTION
from krillpodym_jax.calibration.data import Data, file_name, surveys_text
from krillpodym_jax.calibration.fitting import Say, paper_like, predictor
from krillpodym_jax.calibration.losses.joint import Joint, Predictions
from krillpodym_jax.calibration.posterior_summary import check_draws
from krillpodym_jax.calibration.result import clear
from krillpodym_jax.calibration.validation import (
    Fold,
    baselines,
    leave_out_strata,
    skill_tables,
    split_sectors,
)
from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.fit.optimiser import Fit
from krillpodym_jax.forcing.source import Forcing
from krillpodym_jax.ocean_files.load import load_forcing
from krillpodym_jax.run.identity import digest, identity_of
from krillpodym_jax.run.settings import Settings
from krillpodym_jax.simulation.simulate import simulate
from krillpodym_jax.surveys.comparison import compare

DRAWS = 60
_MOST_DRAWS = MAX_DRAWN_VALUES // max(spec.default.size for spec in corrections.specs.values())


def fit_maps(
    given: Parameters,
    forcing: Forcing | None,
    surveys: Surveys,
    say: Say,
    saving: dict[str, Any],
    *,
    steps: int,
    draws: int | None,
    seed: int,
    sectors: int,
    max_distance: float,
) -> Assimilation:
    """The options are `assimilate`'s, and `saving` is for `minimise`."""
    earlier, checkpoint = prior_of(given), saving["checkpoint"]
    start = given.replace(processes=list(dict.fromkeys([*given.processes, corrections])))
    bases, have_maps = _bases(start, draws), bool(start.draws.keys() & MAPS)
    start = start.replace(draws={}, assimilated={})
    new, repeats = surveys.unseen(given.assimilated)
    for text in repeats:
        warnings.warn(text, stacklevel=3)
    forcing = _repeating(forcing or load_forcing(resolution=RESOLUTION))
    is_new = bool(new.given())
    data = Data.place(forcing.grid, *(new if is_new else surveys), 1, max_distance)
    if sectors and not new.hauls:
        raise InputError("--sectors holds out net hauls that are new to the set. Give some.")
    held_out, shown = split_sectors(data.blocks, sectors), survey_loss(data)
    loss = shown if is_new else Joint(data.blocks, {})

    say(f"Compiling the model, to take in {surveys_text(data.describe())}")
    predict = predictor(forcing, start, {}, data, equilibrium=True)
    before = predict(start)
    if not predict.total(before) > 0:
        raise InputError(
            f"With {given.set_name}, the model has no steady stock of krill to correct. Start "
            "from a fitted set, such as --parameters surveys."
        )
    fitting = MapFitting(predict, data, start, earlier, steps if is_new else 0, say)
    problem = fitting.problem(loss, start)
    if checkpoint and saving["overwrite"]:
        clear(checkpoint.parent, FILE_NAMES, given.origin.get("name", ""))
    identity = _identity(forcing, start, data, vars(problem.prior))

    def tell(fit: Fit) -> None:
        say(f"Step {fit.steps} of at most {steps}: loss {fit.loss:,.2f}")

    fit = fitting.descend(problem, progress=tell, identity=identity, **saving)
    controls = fit.parameters.controls
    best = corrected(start, problem.prior.maps(controls), rounded=True)
    after = predict(best)

    say("Finding what the surveys have fixed")
    loss = loss if earlier else holding_mortality(loss, after, KNOWN)
    patterns = Patterns.of(problem, controls, loss, data)
    drawing, found = Drawing(problem, controls, patterns, np.random.default_rng(seed)), []
    for number, base in enumerate(bases, start=1):
        found.append(drawing.updated(base) if have_maps else drawing.fresh(base))
        if number % 10 == 0:
            say(f"Draw {number} of {len(bases)}")
    names = [*dict.fromkeys([*given.draws, *MAPS])] if found else []
    best = best.replace(
        draws={name: [getattr(x.parameters, name) for x in found] for name in names},
        assimilated=record_of(patterns.added_to(problem.prior), new, given.assimilated),
    ).named("assimilated")

    def fitted(trained: Joint, fold: Fold | None) -> Predictions:
        return fitting.without(trained, fold) if fold else after

    skill = stripe_skill = pd.DataFrame()
    if len(data.blocks):
        last_step = forcing.first_step + STEPS_PER_YEAR
        others = baselines(predict.unaided(paper_like(start)), forcing, last_step)
        fitters = {"fitted": fitted, "start": fitting.start_without} | others
        skill, stripe_skill = skill_tables(fitters, held_out, data, shown)
    by_stratum = leave_out_strata(fitting.with_strata if sectors else None, after, data, shown)

    say("Running the fitted model")
    output = simulate(forcing, best, equilibrium=True)
    outcome = findings.Outcome(before, after, found)
    compared = (new if is_new else surveys)._asdict()
    result = Assimilation(
        parameters=best,
        regions=outcome.regions(forcing.grid),
        strata=outcome.strata(by_stratum, data, shown),
        maps=outcome.maps(forcing.grid, best),
        skill=skill,
        stripe_skill=stripe_skill,
        run=output,
        comparison=compare(output, **compared, max_distance=max_distance),
        history=fit.history,
        converged=fit.converged or not is_new,
        settings=data.describe()
        | {
            "start": file_name(given.set_name),
            "update": earlier is not None,
            "forcing": file_name(forcing.origin["source"]),
            "resolution": round(forcing.grid.dlat, 6),
            "validation": "refitted" if held_out else "none",
            "steps": fit.steps,
            "draws": len(found),
            "seed": seed,
        },
        notes=(*repeats, *findings.remarks(given, fit, fitting, is_new, found)),
    )
    if checkpoint:
        result.save(checkpoint.parent, overwrite=True)
    return result


def _bases(start: Parameters, count: int | None) -> list[Parameters]:
    """What the draws are made from: the start's own, or else the start itself."""
    stored = len(next(iter(start.draws.values()), []))
    if count is None:
        count = stored if start.draws.keys() & MAPS else min(stored or DRAWS, DRAWS)
    check_draws(count, min(stored or _MOST_DRAWS, _MOST_DRAWS))
    return start.drawn(count) if stored and count else [start.replace(assimilated={})] * count


def _repeating(forcing: Forcing) -> Forcing:
    if forcing.end_step is not None:
        raise InputError(
            "The maps describe an average year, and this forcing is dated. Give one that repeats, "
            "such as the bundled climatology. The result then runs on any forcing."
        )
    return forcing


def _identity(
    forcing: Forcing, start: Parameters, data: Data, prior: dict[str, Any]
) -> dict[str, Any]:
    arrays = [x for x in prior.values() if isinstance(x, np.ndarray)]
    return {
        **data.fingerprints(),
        **identity_of(forcing, Krillpodym(start), Settings.of(), forcing.first_step),
        "prior": digest(arrays),
    }
