"""A run's populations, stepped together a week at a time, and recorded after each step."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from krillpodym_jax.biology.corrections import corrections
from krillpodym_jax.biology.krillpodym import Krillpodym
from krillpodym_jax.biology.year_classes import year_classes
from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.core.stopwatch import Stopwatch
from krillpodym_jax.display.progress import run_progress
from krillpodym_jax.engine import thinning
from krillpodym_jax.engine.devices import Devices
from krillpodym_jax.engine.state import State
from krillpodym_jax.engine.step import Week
from krillpodym_jax.run.backend import Backend, backend_as_stepped
from krillpodym_jax.run.files.restart import Restart
from krillpodym_jax.run.identity import replaced_functions
from krillpodym_jax.run.populations import MAIN, Domain, Population
from krillpodym_jax.run.settings import Settings
from krillpodym_jax.run.subjects import (
    Arrays,
    Coupler,
    Ledger,
    Recorder,
)
from krillpodym_jax.solve.stream import Stepper

# Building a week costs about as much as stepping this many slots. It matters only to the ETA.
_BUILDING_IN_SLOTS = 700


@dataclass(eq=False)
class Stream:
    """`start` puts it at a restart or at the run's beginning.

    Attributes:
        biology: The run's own, before any subject changed it.
        weeks_kept: How many of a repeated year's weeks stay in memory.
        backend: What has done the stepping so far.
    """

    populations: Sequence[Population]
    domains: Mapping[str, Domain]
    biology: Krillpodym
    settings: Settings
    steps: range
    devices: Devices
    stopwatch: Stopwatch
    weeks_kept: int
    backend: Backend

    def start(self, saved: Restart | None, recorders: list[Recorder], ledger: Ledger) -> None:
        self.recorders, self.ledger = recorders, ledger
        self._couplers = [x for x in recorders if isinstance(x, Coupler)]
        self.step = int(saved.state.step) if saved else self.steps.start
        self._search: dict[str, Any] = {}  # for the equilibrium, until the first step records it
        self.steppers: dict[str, Stepper] = {}
        for p in sorted(self.populations, key=lambda p: p.same_as is not None):
            if p.same_as and self.step <= p.parts_at:
                self.steppers[p.name] = self.steppers[p.same_as]
            else:
                self._begin(p, saved.others.get(p.name, saved.state) if saved else None)

    def _begin(self, population: Population, state: State | None) -> None:
        domain, settled = self.domains[population.name], bool(self.settings.equilibrium)
        if settled and self.step == self.steps.start and population.biology.repeats_from(self.step):
            state, found = domain.settle(population.biology, self.devices, self.stopwatch)
            self._search = {
                "equilibrium_residual": found.residual,
                "equilibrium_sweeps": found.sweeps,
            }
        most_cells = max(p.forcing.grid.n_cells for p in self.populations)
        self.steppers[population.name] = Stepper(
            population.biology,
            domain.forcing.grid.n_cells,
            self.steps,
            self.devices,
            self.stopwatch,
            state,
            domain.habitable,
            domain.groups.tally,
            settled,
            # All start alike, so that a nested population has the same ages as its parent.
            not self.settings.classes and _can_thin(self.biology, most_cells),
            domain.programs,
        )

    @contextmanager
    def until(self, stop: int, progress: bool) -> Iterator[Callable[[], None]]:
        """A function that takes the next step, as far as `stop`."""
        steps = range(self.step, stop)
        options = {"keep": self.weeks_kept, "devices": self.devices, "stopwatch": self.stopwatch}
        with ExitStack() as stack:
            weeks = {
                domain: stack.enter_context(closing(domain.weeks(steps, **options)))
                for domain in dict.fromkeys(self.domains.values())
            }
            done = stack.enter_context(run_progress(steps, self._work(steps), progress))

            def take() -> None:
                self._one_step({domain: next(each) for domain, each in weeks.items()})
                done(self.step - 1)

            yield take

    def _one_step(self, weeks: dict[Domain, Week]) -> None:
        """Nothing changes until every population has stepped and been recorded."""
        for p in self.populations:
            if p.same_as and self.step == p.parts_at:
                self._begin(p, self.steppers[p.same_as].on_host())
        distinct = {stepper: weeks[self.domains[name]] for name, stepper in self.steppers.items()}
        with self.stopwatch("stepping"):
            for coupler in self._couplers:
                coupler.couple(self.steppers, {name: weeks[x] for name, x in self.domains.items()})
            for stepper, week in distinct.items():
                if stepper.proposed is None:  # a coupler may have needed its step already
                    stepper.propose(week)
                jax.block_until_ready(stepper.proposed)
                # Only the kernel tallies, but a second pass has it even if the move does not.
                compiled = stepper.tallied is not None and not getattr(week.surface, "diffusion", 0)
                self.backend = backend_as_stepped(self.backend, stepper.biology, compiled)
        with self.stopwatch("output"):
            rows: Arrays = {name: np.asarray(x, float) for name, x in self._search.items()}
            for recorder in self.recorders:
                recorder.add_rows(self.steppers, rows)
            if self.step + 1 in self.ledger.map_steps:
                maps: Arrays = {}
                for recorder in self.recorders:
                    recorder.add_maps(self.steppers, maps)
                counted = self.domains[MAIN].counted
                maps = {name: x.compress(counted, axis=-1) for name, x in maps.items()}
                self.ledger.maps[self.step + 1] = maps
            self.ledger.enter(self.step, rows)
        for stepper in distinct:
            stepper.accept()
        self.step, self._search = self.step + 1, {}

    def _work(self, steps: range) -> list[float]:
        forcing = self.domains[MAIN].forcing

        def is_built(step: int) -> bool:
            kept = (step - steps.start) % STEPS_PER_YEAR < self.weeks_kept
            repeats = step - STEPS_PER_YEAR in steps and forcing.repeat_key(step) is not None
            return self.settings.scheme == "remap" and not (kept and repeats)

        years = (np.array(steps, int) - self.steps.start) // STEPS_PER_YEAR
        building = np.array([is_built(step) for step in steps]) * _BUILDING_IN_SLOTS
        cost = sum(p.cost * (np.array(steps) >= p.parts_at) for p in self.populations)
        return list(np.array(self.steppers[MAIN].slots)[years] * cost + building)


def _can_thin(biology: Krillpodym, n_cells: int) -> bool:
    """Whether it pays, and the biology is known to be smooth in age."""
    p = biology.parameters
    is_own = any(x not in (corrections, year_classes) for x in p.processes) or replaced_functions(p)
    return n_cells >= thinning.LEAST_CELLS and type(biology) is Krillpodym and not is_own
