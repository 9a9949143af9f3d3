"""From a fitted set and surveys to maps of corrections, with their draws and their skill."""

import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from krillpodym_jax._errors import InputError
from krillpodym_jax._files import PathLike
from krillpodym_jax._netcdf import write_netcdf
from krillpodym_jax.assimilation import findings
from krillpodym_jax.assimilation.fitting import KNOWN, MapFitting, holding_mortality, survey_loss
from krillpodym_jax.assimilation.posterior import Drawing, Patterns
from krillpodym_jax.assimilation.prior import MAPS, corrected
from krillpodym_jax.assimilation.record import prior_of, record_of, unseen
from krillpodym_jax.assimilation.report import write_assimilation
from krillpodym_jax.biology.corrections import corrections
from krillpodym_jax.biology.draws import MAX_DRAWN_VALUES
from krillpodym_jax.biology.krillpodym import Krillpodym
from krillpodym_jax.biology.parameters import Parameters
from krillpodym_jax.biology.processes import Process
from krillpodym_jax.calibration.calibrate import RESOLUTION
from krillpodym_jax.calibration.data import Data, file_name, surveys_text
from krillpodym_jax.calibration.fitting import Say, predictor, step_teller
from krillpodym_jax.calibration.losses.joint import Joint
from krillpodym_jax.calibration.posterior_summary import check_draws
from krillpodym_jax.calibration.result import PARAMETERS, REPORT, clear
from krillpodym_jax.calibration.validation import baselines, split_sectors, validate
from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.display.tidy import write_csv
from krillpodym_jax.forcing.source import Forcing
from krillpodym_jax.ocean_files.load import load_forcing
from krillpodym_jax.run.identity import digest, identity_of
from krillpodym_jax.run.settings import Settings
from krillpodym_jax.simulation.simulate import simulate
from krillpodym_jax.surveys.comparison import compare
from krillpodym_jax.surveys.reading import Surveys

DRAWS = 60
_TABLES = ("regions.csv", "strata.csv", "residuals.csv", "skill.csv")
_OF_SEASONS = ("series.csv", "year_classes.csv", "forecast.csv", "maps.html")
FILE_NAMES = (PARAMETERS, "assimilation.json", REPORT, "maps.nc", *_TABLES, *_OF_SEASONS)


class Plan(NamedTuple):
    """The arguments of `assimilate` that the maps and the year classes share."""

    steps: int
    draws: int | None
    seed: int
    sectors: int
    max_distance: float
    say: Say
    checkpoint: Path | None
    resume: bool
    overwrite: bool

    def count_draws(self, start: Parameters, process: Process, usual: int) -> int:
        """Each is made from one of the start's if that has any, and they must fit in a file."""
        most = MAX_DRAWN_VALUES // max(spec.default.size for spec in process.specs.values())
        most = min([most, *map(len, start.draws.values())])
        check_draws(count := min(usual, most) if self.draws is None else self.draws, most)
        return count

    def begin(self, start: Parameters, label: str) -> dict[str, Any]:
        """Remove any fit that this one replaces, and give `minimise` its options."""
        if self.checkpoint and self.overwrite:
            clear(self.checkpoint.parent, FILE_NAMES, start)
        saving = {name: getattr(self, name) for name in ("checkpoint", "resume", "overwrite")}
        return saving | {"progress": step_teller(self.say, label, self.steps)}


class Assimilation(findings.Findings):
    """What `assimilate` returns: its `Findings`, which it can save."""

    def save(self, folder: PathLike, *, overwrite: bool = False) -> Path:
        """Write parameters.toml, assimilation.json, report.html, maps.nc and the tables as CSV."""
        with self._saving(folder, FILE_NAMES, overwrite) as files:
            write_netcdf(self.maps, files["maps.nc"])
            write_csv(self.regions.assign(unit="Mt"), files["regions.csv"])
            if len(self.strata):
                write_csv(self.strata.assign(unit="g m-2"), files["strata.csv"])
            self._write_tests(files)
            write_assimilation(self, files[REPORT])
        return Path(folder)


def fit_maps(
    given: Parameters, forcing: Forcing | None, surveys: Surveys, plan: Plan
) -> Assimilation:
    earlier, say = prior_of(given), plan.say
    start = given.replace(processes=list(dict.fromkeys([*given.processes, corrections])))
    have_maps = bool(start.draws.keys() & MAPS)  # in its draws, all of which an update keeps
    count = plan.count_draws(start, corrections, MAX_DRAWN_VALUES if have_maps else DRAWS)
    bases = start.drawn(count) if start.draws and count else [start.replace(assimilated={})] * count
    start = start.replace(draws={}, assimilated={})
    new, repeats = unseen(surveys, given.assimilated)
    for text in repeats:
        warnings.warn(text, stacklevel=3)
    forcing = forcing or load_forcing(resolution=RESOLUTION)
    if forcing.end_step is not None:
        raise InputError(
            "The maps describe an average year, and this forcing is dated. Give one that repeats, "
            "such as the bundled climatology. The result then runs on any forcing."
        )
    surveys = new if (is_new := any(new)) else surveys
    data = Data.place(forcing.grid, *surveys[:3], 1, plan.max_distance)
    if plan.sectors and not new.hauls:
        raise InputError("--sectors holds out net hauls that are new to the set. Give some.")
    held_out, shown = split_sectors(data.blocks, plan.sectors), survey_loss(data)
    loss = shown if is_new else Joint(data.blocks, {})

    say(f"Compiling the model, to take in {surveys_text(data.describe())}")
    predict = predictor(forcing, start, {}, data, equilibrium=True)
    before = predict(start)
    if not predict.total(before) > 0:
        raise InputError(
            f"With {given.set_name}, the model has no steady stock of krill to correct. Start "
            "from a fitted set, such as --parameters surveys."
        )
    fitting = MapFitting(predict, data, start, earlier, plan.steps if is_new else 0, say)
    problem = fitting.problem(loss, start)
    identity = {
        **data.fingerprints(),
        **identity_of(forcing, Krillpodym(start), Settings.of(), forcing.first_step),
        "prior": digest([x for x in vars(problem.prior).values() if isinstance(x, np.ndarray)]),
    }
    fit = fitting.descend(problem, identity=identity, **plan.begin(given, "Step"))
    controls = fit.parameters.controls
    best = corrected(start, problem.prior.maps(controls), rounded=True)
    after = predict(best)

    say("Finding what the surveys have fixed")
    loss = loss if earlier else holding_mortality(loss, after, KNOWN)
    patterns = Patterns.of(problem, controls, loss, data)
    drawing, found = Drawing(problem, controls, patterns, np.random.default_rng(plan.seed)), []
    for number, base in enumerate(bases, start=1):
        found.append(drawing.updated(base) if have_maps else drawing.fresh(base))
        if number % 10 == 0:
            say(f"Draw {number} of {len(bases)}")
    names = [*dict.fromkeys([*given.draws, *MAPS])] if found else []
    best = best.replace(
        draws={name: [getattr(x.parameters, name) for x in found] for name in names},
        assimilated=record_of(patterns.added_to(problem.prior), new, given.assimilated),
    ).named("assimilated")

    rivals: dict[str, Any] = {"start": fitting.start_without}
    if len(data.blocks):
        rivals |= baselines(predict, start, forcing, forcing.first_step + STEPS_PER_YEAR)
    tests = validate(fitting, after, rivals, held_out, data, shown)

    say("Running the fitted model")
    output = simulate(forcing, best, equilibrium=True)
    outcome = findings.Outcome(before, after, found)
    return Assimilation(
        parameters=best,
        regions=outcome.regions(forcing.grid),
        strata=outcome.strata(tests.pop("strata"), data, shown),
        maps=outcome.maps(forcing.grid, best),
        **tests,
        run=output,
        comparison=compare(output, **surveys.given(), max_distance=plan.max_distance),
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
            "seed": plan.seed,
        },
        notes=(*repeats, *findings.remarks(given, fit, fitting, is_new, found)),
    )
