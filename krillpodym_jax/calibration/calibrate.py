"""`calibrate`: from surveys to fitted parameters, their errors and their skill."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from krillpodym_jax._errors import InputError, unknown_name
from krillpodym_jax._files import PathLike
from krillpodym_jax.biology.krillpodym import Krillpodym
from krillpodym_jax.biology.parameters import Parameters
from krillpodym_jax.biology.processes import Process
from krillpodym_jax.calibration import findings, validation
from krillpodym_jax.calibration.choices import (
    HAULS,
    LOG,
    LOSSES,
    choose,
    kept_values,
    with_processes,
)
from krillpodym_jax.calibration.data import Data, file_name, surveys_text
from krillpodym_jax.calibration.fitting import Fitting, joint_loss, predictor, speaker
from krillpodym_jax.calibration.losses.joint import MORTALITY, RESILIENCE
from krillpodym_jax.calibration.posterior_summary import check_draws, summarise_posterior
from krillpodym_jax.calibration.problem import SurveyProblem
from krillpodym_jax.calibration.report import write_calibration
from krillpodym_jax.calibration.result import FILE_NAMES, MOST_STARTS, REPORT, claimed, clear
from krillpodym_jax.core.clock import STEPS_PER_YEAR, date_text
from krillpodym_jax.display.tidy import write_csv
from krillpodym_jax.fit.checkpoint import read_checkpoint
from krillpodym_jax.fit.free import Choice
from krillpodym_jax.fit.optimiser import check_settings
from krillpodym_jax.forcing.source import Forcing
from krillpodym_jax.ocean_files.load import load_forcing
from krillpodym_jax.run.identity import as_it_began, identity_of
from krillpodym_jax.run.settings import Settings
from krillpodym_jax.simulation.simulate import simulate
from krillpodym_jax.solve.ocean import count_steps
from krillpodym_jax.surveys.comparison import compare
from krillpodym_jax.surveys.hauls import MAX_DISTANCE, Hauls
from krillpodym_jax.surveys.length_hauls import LengthHauls
from krillpodym_jax.surveys.reading import Acoustic, read_surveys

RESOLUTION, STEPS, SECTORS, DRAWS = 1.0, 30, 5, 30
LEARNING_RATE = 0.1
_LOSS, _EQUILIBRIUM = "loss", "use of the equilibrium"  # the first release's fits have neither


class Calibration(findings.Findings):
    """What `calibrate` returns: its `Findings`, which it can save."""

    def save(self, folder: PathLike, *, overwrite: bool = False) -> Path:
        """Write parameters.toml, calibration.json, report.html and three tables as CSV."""
        specs = self.parameters.specs()
        units = [specs[name].unit for name in self.estimates.index]
        with self._saving(folder, FILE_NAMES, overwrite) as files:
            write_csv(self.estimates.assign(unit=units), files["estimates.csv"])
            self._write_tests(files)
            write_calibration(self, files[REPORT])
        return Path(folder)


def calibrate(
    hauls: Hauls | PathLike,
    forcing: Forcing | None = None,
    parameters: Parameters | None = None,
    *,
    acoustic: Acoustic | None = None,
    strata: PathLike | None = None,
    lengths: LengthHauls | PathLike | None = None,
    loss: str | None = None,
    processes: Iterable[Process | str] | None = None,
    free: Choice | None = None,
    also_free: Choice = (),
    fixed: Iterable[str] = (),
    catchability: float = 1.0,
    years: float | None = None,
    scheme: str = "remap",
    precision: str = "float32",
    method: str = "lbfgs",
    steps: int = STEPS,
    learning_rate: float = LEARNING_RATE,
    starts: int = 1,
    draws: int | None = None,
    seed: int = 0,
    sectors: int = SECTORS,
    refit: bool = False,
    min_hauls: int = 1,
    max_distance: float = MAX_DISTANCE,
    out: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = False,
) -> Calibration:
    """Fit KRILLPODYM to net hauls, and to any acoustic surveys and mean lengths.

    Args:
        hauls: What `read_hauls` returned, or a file for it to read with the usual screen.
        forcing: From `load_forcing`; by default the bundled climatology at 1°.
        parameters: The start, and the values of those not free; by default the paper's.
        acoustic, strata, lengths: As for `compare`. A file's surveys outside Area 48 are left out.
        loss: "log", the default, on the logarithms of means; or "hauls", the likelihood of single
            net hauls. A resumed fit keeps its own.
        processes: Those to add to the paper's model. By default those of `parameters`. Unless this
            is empty or `free` is given, the fit also takes the `ice_weight` and `retention` of the
            `surveys` set in place of the paper's. Naming them in `fixed` keeps the paper's.
        free: The names to fit, or names with a `Free` each for bounds and a prior.
        also_free, fixed: Names to add to those or to the usual ones, and names to take out.
        catchability: The share of the krill that standardised hauls find. With acoustics it is
            only the centre of a wide prior.
        years: The length of a spin-up. Without it, a forcing that repeats is at its equilibrium.
        scheme, precision: As for `simulate`.
        method, steps, learning_rate: As for `minimise`.
        starts: How many fits to make, of which the best is kept. All but the first start at random.
        draws: How many draws of the parameters to keep; by default 30. They need acoustics.
        seed: Of the starts and the draws.
        sectors: Sectors of longitude to hold out in turn. As many folds of stripes and each
            acoustic stratum are held out too. With 0, nothing is.
        refit: Has no effect, since every fold is fitted afresh.
        min_hauls: The hauls that a 2° block needs to count in the fit.
        max_distance: How far a haul on the model's land may move to reach its sea, in km.
        out: A folder for the results, and for a checkpoint after every step.
        resume: Go on from that checkpoint.
        overwrite: Replace a calibration in `out`.
        progress: Show progress on standard error.
    """
    say = speaker(progress)
    check_kinds(forcing, parameters, starts, seed)
    check_settings(method, steps, learning_rate)
    if method != "adam" and learning_rate != LEARNING_RATE and not resume:
        raise InputError(f"--learning-rate has no effect with {method}. Add --method adam.")
    settings = Settings.of(years=years, scheme=scheme, precision=precision)
    with claimed(out, FILE_NAMES, resume=resume, overwrite=overwrite) as checkpoint:
        saved = read_checkpoint(checkpoint)[0] if resume and checkpoint else None
        loss = chosen_loss(loss, checkpoint if resume else None)
        if loss == HAULS and (acoustic, lengths) != (None, None):
            raise InputError(
                "--loss hauls is for nets alone. Leave it out to fit other surveys too."
            )
        check_draws(draws := (0 if acoustic is None else DRAWS) if draws is None else draws)
        if draws and acoustic is None:
            raise InputError("Draws need --acoustic: nets alone do not tell the amount of krill.")

        forcing = forcing or load_forcing(resolution=RESOLUTION)
        forcing = as_it_began(forcing, saved) if saved else forcing
        equilibrium = years is None and forcing.end_step is None
        equilibrium &= saved is None or bool(saved.get(_EQUILIBRIUM))
        start = with_processes(parameters or Parameters(), processes)
        fixed = [fixed] if isinstance(fixed, str) else list(fixed)
        usual = free is None and loss == LOG and (processes is None or start.processes)
        start = start.replace(kept := kept_values(start, fixed, forcing.names) if usual else {})
        sizes_seen = (acoustic, lengths) != (None, None)
        choices = choose(
            start, free, fixed, catchability, also_free=also_free, loss=loss, sizes_seen=sizes_seen
        )
        given = read_surveys(hauls, acoustic, strata, lengths, everywhere=False)
        end = _last_step(forcing, years, whole_year=sizes_seen)
        data = Data.place(forcing.grid, *given[:3], min_hauls, max_distance)
        held_out = validation.split_sectors(data.blocks, sectors)
        say(f"{surveys_text(data.describe())}; {len(choices.free)} free")

        how: dict[str, Any] = {"equilibrium": equilibrium, "years": years, "scheme": scheme}
        with jax.enable_x64(precision == "float64"):
            start, surveys = choices.parameters, joint_loss(data, choices, loss)
            predict = predictor(forcing, start, choices.free, data, **how)
            problem = SurveyProblem(predict, start, choices.free, surveys)
            options = {"method": method, "steps": steps, "learning_rate": learning_rate}
            fitting = Fitting(problem, options, say)
            say("Compiling the model and its gradient")
            identity = {
                **data.fingerprints(),
                **identity_of(forcing, Krillpodym(start), settings, forcing.first_step),
                "likelihood": [catchability, repr(choices.haul_free)],
                "length of run": end,
                _LOSS: None if loss == HAULS else [loss, choices.free_catchability],
                _EQUILIBRIUM: equilibrium or None,
            }
            if checkpoint and overwrite:
                clear(checkpoint.parent, FILE_NAMES, start)
            fit, by_start = fitting.from_starts(
                starts, seed, checkpoint, resume, overwrite=overwrite, identity=identity
            )
            say("Finding the errors" + (f" and {draws} draws" if draws else ""))
            found = summarise_posterior(
                problem, fit.parameters, choices, draws, np.random.default_rng(seed)
            )
            fitters = validation.baselines(predict, start, forcing, end)
            tests = validation.validate(fitting, found.seen, fitters, held_out, data, surveys)

        say("Running the fitted model")
        best = fit.parameters.replace(draws=found.draws.values).named("fitted")
        output = simulate(forcing, best, precision=precision, **how)
        errors, modelled = found.errors, data.blocks.sampling @ found.seen["density"]
        described = data.describe() | {
            "forcing": file_name(forcing.origin["source"]),
            "resolution": round(forcing.grid.dlat, 6),
            "years": (end - forcing.first_step) / STEPS_PER_YEAR,
            "equilibrium": equilibrium,
            "loss": loss,
            "min_hauls": min_hauls,
            "scheme": scheme,
            "method": method,
            "free": list(choices.free),
            "validation": "refitted" if held_out else "none",
            "steps": fit.steps,
            "starts": starts,
            "draws": draws,
            "seed": seed,
            "variance_inflation": errors.inflation["nets"],
        }
        spun_up = forcing.end_step is None and not equilibrium
        notes = [
            *(
                f"{n} is set to {x:g}, as in the surveys set. Fix it to keep the paper's."
                for n, x in kept.items()
            ),
            *choices.notes,
            *findings.remarks(fit, found, output, spun_up),
            *findings.doubts(by_start, found, fitting.unconverged),
        ]
        result = Calibration(
            parameters=best,
            estimates=findings.estimates_table(errors.model),
            correlations=errors.model.correlations,
            poorly_determined=tuple(errors.model.poorly_determined),
            total=found.total,
            **tests,
            haul_parameters=errors.haul_parameters,
            haul_estimates=errors.likelihood,
            blocks=findings.blocks_table(data.blocks, modelled, errors.haul_parameters),
            empty_hauls=findings.empty_hauls_table(data.blocks, modelled, errors.haul_parameters),
            run=output,
            comparison=compare(output, **given.given(), max_distance=max_distance),
            history=fit.history,
            converged=fit.converged,
            settings=described,
            notes=tuple(notes),
            starts=by_start,
            drawn_totals=tuple(found.draws.totals.tolist()),
            mortality=found.stock.get(MORTALITY),
            resilience=found.stock.get(RESILIENCE),
            terms=found.terms,
        )
        if checkpoint:
            result.save(checkpoint.parent, overwrite=True)
    return result


def chosen_loss(loss: str | None, checkpoint: Path | None) -> str:
    """The loss asked for; else that of the checkpoint to resume; else the default."""
    if loss is None:
        return HAULS if checkpoint and not read_checkpoint(checkpoint)[0].get(_LOSS) else LOG
    if loss not in LOSSES:
        raise unknown_name("loss", loss, LOSSES)
    return loss


def check_kinds(forcing: Any, parameters: Any, starts: Any, seed: Any) -> None:
    for name, given, kind in (
        ("forcing", forcing, Forcing),
        ("parameters", parameters, Parameters),
    ):
        if given is not None and not isinstance(given, kind):
            raise InputError(f"{name} must be a {kind.__name__}, not {type(given).__name__}.")
    if not isinstance(starts, int | np.integer) or not 1 <= starts <= MOST_STARTS:
        raise InputError(f"--starts must be a whole number from 1 to {MOST_STARTS}, not {starts}.")
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"--seed must be a whole number, 0 or more, not {seed}.")


def _last_step(forcing: Forcing, years: float | None, whole_year: bool) -> int:
    steps = count_steps(forcing, years, forcing.first_step)
    if (end := forcing.first_step + steps) % STEPS_PER_YEAR:
        raise InputError(
            f"Hauls are standardised to 1 January, and this run would end on {date_text(end)}. "
            "Choose --years so that it ends on a 1 January."
        )
    if whole_year and steps < STEPS_PER_YEAR:
        raise InputError("Acoustics and lengths are compared with a whole year. Run a longer one.")
    return end
