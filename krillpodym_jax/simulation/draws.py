"""A fitted set's draws as a subject of a run: the same run again for each.

They share the forcing and the compiled programs. Those with the central run's transport share its
first year's ocean and matrices too, and start the search for an equilibrium from its answer.
On a small grid those equilibria run side by side, since one alone leaves cores idle.
"""

import copy
import hashlib
import json
import signal
from collections import deque
from collections.abc import Callable, Iterator, Mapping, MutableMapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr

from krillpodym_jax._errors import InputError, Interrupted, RunError
from krillpodym_jax.biology.krillpodym import Krillpodym
from krillpodym_jax.core.arrays import element_names
from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.core.cores import worker_pool, workers
from krillpodym_jax.core.stopwatch import Stopwatch
from krillpodym_jax.display.progress import progress_bar
from krillpodym_jax.engine.devices import Devices
from krillpodym_jax.run.files.folder import RunFolder, StoredMaps
from krillpodym_jax.run.files.netcdf import open_run
from krillpodym_jax.run.files.tables import INTERVAL, INTERVALS_FILE
from krillpodym_jax.run.files.variables import OUTPUT_VARIABLES
from krillpodym_jax.run.populations import MAIN, Domain, Population
from krillpodym_jax.run.region_sums import group_cells
from krillpodym_jax.run.report.figures import last_year, postlarval_biomass
from krillpodym_jax.run.run import Run
from krillpodym_jax.run.settings import Settings
from krillpodym_jax.run.subjects import Arrays, Steppers
from krillpodym_jax.solve.conditions import conditions_of
from krillpodym_jax.solve.weeks import Year, in_this_precision, stacked

MAX_BYTES = 2_000_000_000  # of the draws' maps and totals, which are held together at the end
_WEEKS_HELD = 4 * STEPS_PER_YEAR  # what sharing a year takes, in the memory of a run's weeks
_LONG = 12 * STEPS_PER_YEAR  # steps; a longer draw gains more by leaving out its own lethal cells
_CELLS_AT_ONCE = 180_000  # of draws side by side, which then take the memory of one run at 0.25°


class _Shared:
    """A central run's first year and equilibria, for the draws that have its transport.

    They are on every cell, since each draw's lethal cells differ, and would be compiled anew.
    """

    def __init__(self, central: Domain) -> None:
        self.domain = whole = copy.copy(central)
        steps = central.steps[:STEPS_PER_YEAR]
        if few := central.habitable:
            whole.habitable, whole.first_year, whole.first_weeks = None, None, ()
            whole.groups = group_cells(whole.forcing.grid, whole.regions, None, whole.counted)
            whole.answers = [x if x is None else x[:, few.row_of_cell] for x in central.answers]
        whole.first_weeks = list(whole.weeks(steps, devices=Devices()))
        if few and central.first_year:
            whole.first_year = Year.of(whole.first_weeks, STEPS_PER_YEAR)
        ocean = [(whole.reader.fields(step), np.int32(step % STEPS_PER_YEAR)) for step in steps]
        self.ocean = jax.device_put(ocean)


class _DrawDomain(Domain):
    """Only its conditions are its own."""

    def __init__(self, own: Domain, shared: _Shared) -> None:
        super().__init__(own.populations, own.steps)
        self._shared, self.first_year = shared, shared.domain.first_year

    def prepare(self, settings: Settings, stopwatch: Stopwatch) -> None:
        central, biology = self._shared.domain, jax.device_put(self.biology)
        self.scheme, self.regions, self.groups = central.scheme, central.regions, central.groups
        self.starts, self.programs = central.answers, central.programs
        own = [conditions_of(biology, *week) for week in self._shared.ocean]
        self.first_weeks = [
            week._replace(conditions=x) for week, x in zip(central.first_weeks, own, strict=True)
        ]
        if self.first_year:
            self.first_year = self.first_year._replace(conditions=stacked(own, len(own)))


class DrawRuns:
    """Draws are run once the main run is saved, and each is kept as it ends, for `resume`.

    Args:
        run_with: Makes the run with another biology, and no folder.
    """

    def __init__(
        self,
        biology: Krillpodym,
        count: int,
        run_with: Callable[[Krillpodym], Run],
        folder: RunFolder | None,
        progress: bool,
    ) -> None:
        if jax.process_count() > 1:
            raise InputError("Draws run in one process. Leave out --distributed, or --draws.")
        self._biology, drawn = biology, biology.parameters.draws
        self._names = [x for n in drawn for x in element_names(n, np.shape(drawn[n][0]))]
        self._sets = biology.parameters.drawn(count)
        self._run_with, self._folder, self._progress = run_with, folder, progress
        self._values = [np.hstack([np.ravel(getattr(p, n)) for n in drawn]) for p in self._sets]

    def join(self, main: Run) -> None:
        """Learn which run these are the draws of, and refuse more than can be held."""
        self._main, self._stopwatch, self._domain = main, main.stopwatch, main.domains[MAIN]
        self._shared: dict[Domain, _Shared] = {}
        about = [main.identity, main.steps.stop, list(main.map_steps), self._names]
        self._key = hashlib.sha256(json.dumps(about, default=str).encode()).hexdigest()[:16]
        twins = len({p.name for p in main.populations if p.forcing is main.forcing})
        each = 4 * twins * (main.forcing.grid.sea.size + 120 * len(main.steps))
        if each * len(self._sets) > MAX_BYTES:
            raise InputError(
                f"{len(self._sets)} draws of this run would take over {MAX_BYTES / 1e9:g} GB. "
                f"Ask for {MAX_BYTES // each} or fewer, or use a coarser --resolution."
            )

    def populations(self, others: list[Population]) -> list[Population]:
        return others

    def recorder(self, domains: Mapping[str, Domain]) -> "DrawRuns":
        return self

    def add_rows(self, steppers: Steppers, rows: Arrays) -> None:
        """Nothing of the main run is needed."""

    def add_maps(self, steppers: Steppers, maps: Arrays) -> None:
        """Nor are its maps."""

    def identity(self) -> dict[str, Any]:
        """Draws may be added to a run that is resumed."""
        return {}

    def describe(self) -> tuple[dict[str, Any], dict[str, str]]:
        kept: MutableMapping[int, Arrays] = {}
        if self._folder:
            # Among the maps, so that they go when those do.
            kept = StoredMaps(self._folder.unfinished / f"draws-{self._key}")
            self._recover(self._folder, kept)
        with self._stopwatch("draws"):
            self._run_the_rest(kept)
        values: dict[str, Any] = {}
        for n in range(len(self._sets)):
            for name, x in kept[n].items():
                if name not in values:
                    values[name] = np.empty((len(self._sets), *x.shape), x.dtype)
                values[name][n] = x
        # Land is NaN in every draw, and so in the bounds.
        for end, share in INTERVAL.items():
            bound = np.quantile(values["draw_postlarval_biomass"], share, axis=0)
            values[f"postlarval_biomass_{end}"] = bound.astype(np.float32)
        # The run crops the maps of its whole grid, and these have been cropped already.
        for name in [name for name in values if "postlarval" in name]:
            values[name] = self._on_whole_grid(values[name])
        values["draw"] = np.arange(len(self._sets), dtype=np.int32) + 1
        values["parameter"] = np.array(self._names)
        return values, {"draws": json.dumps({"count": len(self._sets), "run": self._key})}

    def tables(self, run: xr.Dataset) -> dict[str, pd.DataFrame]:
        from krillpodym_jax.simulation.intervals import interval_table

        return {INTERVALS_FILE: interval_table(run)}

    def _on_whole_grid(self, maps: np.ndarray) -> np.ndarray:
        part, shape = self._domain.part, self._domain.forcing.grid.shape
        if maps.shape[-2:] == shape:
            return maps
        whole = np.zeros((*maps.shape[:-2], *shape), maps.dtype)
        whole[..., part.rows, part.columns] = maps
        return whole

    def _recover(self, folder: RunFolder, kept: MutableMapping[int, Arrays]) -> None:
        """Take back the draws of a finished run that is resumed to add more."""
        if not folder.output.exists():
            return
        with open_run(folder.output) as run:
            if json.loads(run.attrs.get("draws", "{}")).get("run") == self._key:
                names = [str(name) for name in run.data_vars if "draw" in run[name].dims]
                for n in range(min(run.sizes["draw"], len(self._sets))):
                    kept[n] = {name: run[name][n].values for name in names}

    def _run_the_rest(self, kept: MutableMapping[int, Arrays]) -> None:
        wanted = [
            n
            for n, values in enumerate(self._values)
            if n not in kept or not np.array_equal(kept[n]["draw_parameters"], values)
        ]
        with progress_bar(len(wanted), "Draws", self._progress and bool(wanted)) as done:
            for n, reduced in self._results(wanted):
                kept[n] = reduced | {"draw_parameters": self._values[n]}
                done(1, f"Draw {n + 1} of {len(self._sets)}", log=True)

    def _results(self, wanted: list[int]) -> Iterator[tuple[int, Arrays]]:
        """In order. Only this thread reads the forcing, so a draw that needs to runs here."""
        at_once = max(1, min(workers(), _CELLS_AT_ONCE // self._main.forcing.grid.n_cells))
        running: deque[tuple[int, Callable[[], Arrays]]] = deque()
        with worker_pool(at_once) as pool:
            for n in wanted:
                with self._in_draw(n):
                    run = self._run_with(replace(self._biology, parameters=self._sets[n]))
                    self._share_with(run)
                # The first compiles and imports what the rest need.
                apart = at_once > 1 and n != wanted[0] and _needs_no_forcing(run)
                result: Callable[[], Arrays] = partial(in_this_precision(_reduced), run)
                running.append((n, pool.submit(result).result if apart else result))
                while running and (len(running) >= at_once or not apart or n == wanted[-1]):
                    first, result = running.popleft()
                    with self._in_draw(first):
                        reduced = result()
                    yield first, reduced

    @contextmanager
    def _in_draw(self, n: int) -> Iterator[None]:
        try:
            yield
        except KeyboardInterrupt:
            if not self._folder:
                raise
            message = f"Stopped in draw {n + 1}, and saved those before. Go on with --resume."
            raise Interrupted(message, signal.SIGINT) from None
        except (InputError, RunError) as error:
            raise type(error)(f"In draw {n + 1}: {error}") from None

    def _share_with(self, run: Run) -> None:
        """Give a draw the central run's domains, where they suit it and there is room."""
        main, made = self._main, dict[Domain, Domain]()
        for name, own in run.domains.items():
            central, steps = main.domains[name], len(own.steps)
            alike = [x.biology.parameters.transport_part().to_dict() for x in (own, central)]
            pays = steps >= STEPS_PER_YEAR and (steps <= _LONG or not central.habitable)
            if alike[0] == alike[1] and pays and main.stream.weeks_kept >= _WEEKS_HELD:
                if central not in self._shared:
                    self._settle_again(central)
                    self._shared[central] = _Shared(central)
                run.domains[name] = made.setdefault(own, _DrawDomain(own, self._shared[central]))

    def _settle_again(self, central: Domain) -> None:
        """A restart does not keep the equilibria, and draws must start as in an unbroken run."""
        main, first = self._main, central.steps.start
        if main.settings.equilibrium and not central.answers:
            for p in sorted(central.populations, key=lambda p: p.same_as is not None):
                if p.parts_at <= first and p.biology.repeats_from(first):
                    central.settle(p.biology, main.devices, main.stopwatch)


def _needs_no_forcing(draw: Run) -> bool:
    """Whether it is the one year of an equilibrium, whose weeks are all built."""
    is_built = all(x.first_year is not None for x in draw.domains.values())
    is_plain = not draw.settings.habitats and draw.devices.count == 1
    return is_built and is_plain and len(draw.steps) == STEPS_PER_YEAR


def _reduced(draw: Run) -> Arrays:
    """What is kept of a draw: its totals, and the mean of its last year's maps."""
    run = draw.finish("", progress=False)
    year = last_year(run)
    found = {name: run[name] for name in run.data_vars if f"draw_{name}" in OUTPUT_VARIABLES}
    found["postlarval_biomass"] = postlarval_biomass(year).mean("time")
    if "unfished_postlarval_biomass" in run:
        found["unfished_postlarval_biomass"] = year.unfished_postlarval_biomass.mean("time")
    return {f"draw_{name}": x.values.astype(np.float32) for name, x in found.items()}
