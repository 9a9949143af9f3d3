"""The life of one streamed run: checks, stepping, restarts, and its results."""

import sys
import time
import warnings
from collections.abc import MutableMapping, Sequence
from concurrent.futures import ThreadPoolExecutor

import jax
import xarray as xr

from krillpodym_jax._errors import InputError, Interrupted, RunError
from krillpodym_jax._startup import return_free_memory
from krillpodym_jax.biology.krillpodym import Krillpodym
from krillpodym_jax.core.clock import date_text, whole_years
from krillpodym_jax.core.cores import workers
from krillpodym_jax.core.stopwatch import Stopwatch
from krillpodym_jax.display.tidy import write_csv
from krillpodym_jax.engine.devices import Devices
from krillpodym_jax.forcing.source import Forcing
from krillpodym_jax.model.cluster import is_writer, largest_of_all
from krillpodym_jax.model.memory import weeks_that_fit
from krillpodym_jax.results.writing import whole_files
from krillpodym_jax.run import results
from krillpodym_jax.run.backend import backend_of_run
from krillpodym_jax.run.budget import RegionBudget
from krillpodym_jax.run.calendar_years import dated_steps, two_periods, with_yearly_maps
from krillpodym_jax.run.files import netcdf, tables
from krillpodym_jax.run.files.folder import RunFolder
from krillpodym_jax.run.files.restart import Restart, read_restart, write_restart
from krillpodym_jax.run.identity import check_same_run, identity_of
from krillpodym_jax.run.interrupts import deferred_signals
from krillpodym_jax.run.populations import MAIN, Domain, Population
from krillpodym_jax.run.report.years import yearly_table
from krillpodym_jax.run.seasons import budget_table, season_table
from krillpodym_jax.run.settings import Settings
from krillpodym_jax.run.stepping import Stream
from krillpodym_jax.run.subjects import (
    Arrays,
    Ledger,
    Recorder,
    Subject,
    Summariser,
    Tabulator,
)
from krillpodym_jax.run.totals import NotFinite, Totals
from krillpodym_jax.solve.weeks import in_this_precision

# A restart is written after this long, or less often if writing would take over 3% of the time.
RESTART_SECONDS = 60.0
_RUNNING_PER_WRITING = 30
_SAME_TOTAL = 1e-3  # releases and machines round differently
_FEW_MAPS = 4e6  # times × cells, up to which the report is made from memory


class Run:
    """Construction checks everything that can be checked, and writes nothing."""

    def __init__(
        self,
        forcing: Forcing,
        biology: Krillpodym,
        settings: Settings,
        devices: Devices,
        folder: RunFolder | None,
        resume: bool,
        subjects: Sequence[Subject] = (),
        keeps_budget: bool = True,
    ) -> None:
        self.forcing, self.biology, self.settings = forcing, biology, settings
        self.devices, self.folder, self.stopwatch = devices, folder, Stopwatch()
        self.subjects, self.steps = subjects, settings.steps(forcing)
        self._keeps_budget = keeps_budget
        if settings.classes and settings.classes[-1] > biology.structure.classes:
            raise InputError(f"classes go from 1 to {biology.structure.classes}.")
        if jax.process_count() > 1 and devices.count != jax.device_count():
            raise InputError(f"A run on several processes uses all {jax.device_count()} devices.")
        years = whole_years(dated_steps(forcing, self.steps))
        if settings.periods is not None:
            two_periods(years, settings.periods, None)
        self.populations = [Population(MAIN, forcing, biology)]
        self.identity = identity_of(forcing, biology, settings, self.steps.start)
        for subject in subjects:
            self.populations = subject.populations(self.populations)
            self.identity |= subject.identity()
        shared = {
            ocean: Domain([p for p in self.populations if p.forcing is ocean], self.steps)
            for ocean in dict.fromkeys(p.forcing for p in self.populations)
        }
        self.domains = {p.name: shared[p.forcing] for p in self.populations}
        backend = backend_of_run(settings, biology.parameters)

        self.map_steps = settings.map_steps(self.steps.start, self.steps.stop)
        per_map = 6 + 6 * settings.habitats + len(settings.classes) + 2 * len(subjects)
        held = sum(
            p.most_slots(self.steps, devices) * p.forcing.grid.n_cells for p in self.populations
        )
        weeks_kept = weeks_that_fit(
            forcing.grid,
            held // forcing.grid.n_cells,
            settings.scheme,
            devices,
            workers(),
            2 * len(years) + (0 if folder else len(self.map_steps) * per_map),
        )
        self.stream = Stream(
            self.populations,
            self.domains,
            biology,
            settings,
            self.steps,
            devices,
            self.stopwatch,
            weeks_kept,
            backend,
        )
        self.saved: Restart | None = None
        if folder and resume and folder.restart.exists():
            self.saved = read_restart(folder.restart)
            check_same_run(folder.path, self.saved.identity, self.identity)
            if (reached := int(self.saved.state.step)) > self.steps.stop:
                raise InputError(
                    f"The run in {folder.path} has reached {date_text(reached)}, which is past "
                    "this run's end. Ask for more years."
                )

    def finish(self, experiment: str, progress: bool, reporter: str = "") -> xr.Dataset:
        """Step to the end, and write any folder, with `experiment` as its run.toml.

        `reporter` names the module whose `write_report` makes the folder's page.
        """
        folder = self.folder if is_writer() else None
        largest_of_all(0)  # every process has looked at the folder before it changes
        progress &= is_writer()
        importing = results.import_meanwhile(reporter) if folder else None
        with deferred_signals(self.folder is not None) as signals, self.stopwatch("setup"):
            saved, self.saved = self.saved, None
            self._prepare(folder, experiment, saved)
            if saved:
                self._remake_maps(folder, saved, signals, progress)
            self._start(saved, folder.maps if folder else {})
            del saved  # it is as large as the state
            self._step_to_end(signals, progress)
        if folder and importing:
            importing.join()
            run = self._write(folder, experiment, reporter)
        else:
            with self.stopwatch("output"):
                run, part = self._outline(), self.domains[MAIN].part
                run = netcdf.with_maps(run, part.grid, self.ledger.maps) if run else run
        largest_of_all(0)
        run.encoding["seconds"] = dict(self.stopwatch.seconds)
        return run

    def _prepare(self, folder: RunFolder | None, experiment: str, saved: Restart | None) -> None:
        if folder:
            if saved:
                folder.recover_maps(self.map_steps, self.domains[MAIN].part.grid)
            else:
                folder.clear()
            folder.begin(experiment)
        for domain in dict.fromkeys(self.domains.values()):
            domain.prepare(self.settings, self.stopwatch)

    def _remake_maps(
        self, folder: RunFolder | None, saved: Restart, signals: list[int], progress: bool
    ) -> None:
        """Step again from the beginning, for maps before the restart that were not kept."""
        past = [step for step in self.map_steps if step <= saved.state.step]
        lacking = folder.maps.lacking(past) if folder else []
        if not (steps := range(self.steps.start, largest_of_all(max(lacking, default=0)))):
            return
        if progress:
            print(
                f"{len(lacking)} of the maps up to {date_text(steps.stop)} were not kept, so the "
                "run steps to there again for them.",
                file=sys.stderr,
            )
        self._start(None, {})
        with self.stream.until(steps.stop, progress) as take:
            for step in steps:
                take()
                maps = self.ledger.maps.pop(step + 1, {})
                if folder and step + 1 in lacking:
                    folder.maps[step + 1] = maps | folder.maps.get(step + 1, {})
                if number := largest_of_all(max(signals, default=0)):
                    raise Interrupted("Stopped. Go on with --resume.", number)
        again = self.ledger.series(steps.stop)["total_biomass"][-1].sum()
        before = saved.series["total_biomass"][len(steps) - 1].sum()
        if folder and abs(again - before) > _SAME_TOTAL * before:
            warnings.warn(
                f"The maps up to {date_text(steps.stop)} were made again, and hold {again:.4g} t "
                f"where the saved run had {before:.4g} t. Another release may have begun it. For "
                "maps and totals that agree, run its run.toml with --overwrite.",
                stacklevel=2,
            )

    def _start(self, saved: Restart | None, maps: MutableMapping[int, Arrays]) -> None:
        recorders: list[Recorder] = [
            Totals(self.domains[MAIN], MAIN, self.settings.classes, self.settings.habitats),
            *(subject.recorder(self.domains) for subject in self.subjects),
            *([RegionBudget(self.domains[MAIN])] if self._keeps_budget else []),
        ]
        self.ledger = Ledger(self.steps, self.map_steps, maps, saved.series if saved else {})
        self.stream.start(saved, recorders, self.ledger)

    def _step_to_end(self, signals: list[int], progress: bool) -> None:
        steps = range(self.stream.step, self.steps.stop)
        self._restart_due = time.monotonic() + RESTART_SECONDS
        with self.stream.until(steps.stop, progress) as take:
            for step in steps:
                try:
                    take()
                except InputError:  # a bad record in the forcing
                    self._save()
                    raise
                except NotFinite as place:
                    self._save()
                    raise RunError(self._not_finite(step, str(place))) from None
                # All processes must agree to save: 1 asks for a restart, and more is a signal.
                wish = largest_of_all(max([time.monotonic() > self._restart_due, *signals]))
                if self.folder and step == steps[-1]:
                    return_free_memory()  # that of the weeks
                if wish or step == steps[-1]:
                    self._save()
                if wish > 1:
                    raise Interrupted(self._stopped(), wish)

    def _save(self) -> None:
        began, main = time.monotonic(), self.stream.steppers[MAIN]
        if self.folder:
            with self.stopwatch("output"):
                others = {
                    name: x.on_host() for name, x in self.stream.steppers.items() if x is not main
                }
                saved = Restart(
                    main.on_host(), self.ledger.series(self.stream.step), self.identity, others
                )
                if is_writer():
                    write_restart(self.folder.restart, saved)
        now = time.monotonic()
        self._restart_due = now + max(RESTART_SECONDS, _RUNNING_PER_WRITING * (now - began))

    def _write(self, folder: RunFolder, experiment: str, reporter: str) -> xr.Dataset:
        grid, maps = self.domains[MAIN].part.grid, self.ledger.maps
        with whole_files(*folder.results) as scratches, ThreadPoolExecutor(1) as pool:
            output, page, *files = scratches

            @in_this_precision
            def report(run: xr.Dataset) -> None:
                results.write_run_report(reporter, page, run, habitats)

            with self.stopwatch("output"):
                run, drawing = self._outline(), None
                habitats = results.habitat_maps(self.domains[MAIN], self.steps.stop - 1)
                if len(run.time) * grid.sea.size <= _FEW_MAPS:
                    # Compressing the maps leaves the interpreter free to draw them.
                    maps = dict(maps)
                    drawing = pool.submit(lambda x: report(netcdf.with_maps(x, grid, maps)), run)
                netcdf.write_run(output, run, grid, maps)
                run = netcdf.open_run(output)
                made = tables.run_tables(run)
                made[tables.SEASONS_FILE] = season_table(run)
                made[tables.BUDGET_FILE] = budget_table(run)
                made |= {tables.YEARS_FILE: yearly_table(run)} if "year" in run.dims else {}
                for subject in self.subjects:
                    made |= subject.tables(run) if isinstance(subject, Tabulator) else {}
                for name, table in made.items():
                    write_csv(table, files[tables.FILE_NAMES.index(name)])
            with run, self.stopwatch("report"):
                drawing.result() if drawing else report(run)
        folder.end(experiment)
        folder.warn_of_comparisons()
        return netcdf.open_run(folder.output)

    def _outline(self) -> xr.Dataset:
        part, maps = self.domains[MAIN].part, self.ledger.maps
        self.stream.steppers.clear()
        times = [step for step in self.map_steps if step in maps]
        if not times:  # only the first process has those from before a restart
            return xr.Dataset()
        regions = self.domains[MAIN].regions
        values = results.describe(self.forcing, self.biology, self.settings, regions)
        values |= with_yearly_maps(self.ledger.series(self.steps.stop), self.forcing, self.steps)
        for recorder in self.stream.recorders:
            values |= recorder.summary(values) if isinstance(recorder, Summariser) else {}
        values["step_time"] = netcdf.step_times(step + 1 for step in self.steps)
        attrs = results.provenance(self.forcing, self.biology, self.settings, self.steps)
        attrs |= {"backend": self.stream.backend.name, "backend_reason": self.stream.backend.reason}
        for more_values, more_attrs in (subject.describe() for subject in self.subjects):
            values, attrs = values | more_values, attrs | more_attrs
        return netcdf.outline(part.grid, results.cropped(values, part), times, attrs)

    def _stopped(self) -> str:
        is_extension = self.folder and self.folder.output.exists()
        old = " Until then, the folder's results are the earlier run's." if is_extension else ""
        return f"Stopped at {date_text(self.stream.step)}, and saved. Go on with --resume.{old}"

    def _not_finite(self, step: int, place: str) -> str:
        kept = f" {self.folder.restart} holds the state before that step." if self.folder else ""
        return (
            f"The krill stopped being finite in the week from {date_text(step)}, at {place}. "
            f"Check the forcing there, and the parameters.{kept}"
        )
