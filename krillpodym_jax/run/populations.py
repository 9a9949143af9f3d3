"""The populations of a run, and the domains that they share."""

from collections.abc import Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Shaped

from krillpodym_jax.biology.krillpodym import Krillpodym
from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.core.grid import Grid
from krillpodym_jax.core.stopwatch import Stopwatch
from krillpodym_jax.engine.devices import Devices
from krillpodym_jax.engine.habitable import Habitable
from krillpodym_jax.engine.slots import slots_by_year
from krillpodym_jax.engine.state import State
from krillpodym_jax.engine.step import Week
from krillpodym_jax.forcing.source import Forcing
from krillpodym_jax.regions.named import Regions, ccamlr_regions
from krillpodym_jax.run.region_sums import Groups, group_cells
from krillpodym_jax.run.settings import Settings
from krillpodym_jax.solve.conditions import ConditionsReader, find_habitable
from krillpodym_jax.solve.equilibrium.settling import Equilibrium, settled_state, settling_step
from krillpodym_jax.solve.ocean import OceanReader
from krillpodym_jax.solve.weeks import Year, in_this_precision, weeks_of
from krillpodym_jax.transport.schemes import make_scheme

MAIN = "krill"  # the name of the population that a run is about


class Part(NamedTuple):
    """The block of a forcing's grid that a run reports. The rest is stepped, and not counted."""

    grid: Grid
    rows: slice
    columns: slice

    def holds(self, whole: Grid) -> Bool[np.ndarray, " cell"]:
        inside = np.zeros(whole.shape, bool)
        inside[self.rows, self.columns] = True
        return whole.to_cells(inside)

    def of(self, maps: Shaped[np.ndarray, "*batch lat lon"]) -> Shaped[np.ndarray, "*batch y x"]:
        return maps[..., self.rows, self.columns]


class Population(NamedTuple):
    """Krill on one forcing. Those on the same forcing share its weeks, and so their parameters.

    Attributes:
        same_as: Another population, which this one is until the step `parts_at`.
        cost: The time and memory of a step, beside those of the paper's model.
        part: Where it is counted and mapped, if that is not everywhere.
        regions: What its totals are summed over; by default CCAMLR's subareas.
    """

    name: str
    forcing: Forcing
    biology: Krillpodym
    same_as: str | None = None
    parts_at: int = 0
    cost: int = 1
    part: Part | None = None
    regions: Regions | None = None

    def most_slots(self, steps: range, devices: Devices) -> int:
        """The slots that it needs of its own, at the most."""
        by_year = slots_by_year(self.biology, steps.start, len(steps), devices.count)
        return self.cost * max(by_year[max(self.parts_at - steps.start, 0) // STEPS_PER_YEAR :])


class Domain:
    """One forcing as the populations on it see it. Construction checks, and `prepare` works.

    Attributes:
        counted: The cells that count in totals. `regions` has no weight on any other.
        answers: The unknowns of each equilibrium that it has found, or None if the stock died out.
        starts: Those of a like run, for its searches to start from in the same order.
        programs: What its steppers have compiled.
    """

    scheme: Any
    regions: Regions
    groups: Groups
    habitable: Habitable | None = None
    first_year: Year | None = None  # if it is built already, for an equilibrium
    first_weeks: Sequence[Week] = ()
    starts: Sequence[Any] = ()

    def __init__(self, populations: Sequence[Population], steps: range) -> None:
        self.populations, self.steps = populations, steps
        self.forcing, self.biology = populations[0].forcing, populations[0].biology
        self.reader = OceanReader(self.forcing, self.biology, steps.start)
        self._conditions = ConditionsReader(self.reader)
        everywhere = Part(self.forcing.grid, slice(None), slice(None))
        self.part = populations[0].part or everywhere
        self.counted = self.part.holds(self.forcing.grid)
        self.answers: list[Any] = []
        self.programs: dict[Any, Any] = {}

    def prepare(self, settings: Settings, stopwatch: Stopwatch) -> None:
        grid, transport = self.forcing.grid, self.biology.parameters.transport_part()
        settling = STEPS_PER_YEAR if settings.equilibrium else 0  # it needs a whole year
        steps = range(self.steps.start, max(self.steps.stop, self.steps.start + settling))

        with stopwatch("forcing"):
            sample = self.reader.surface_flow(self.steps.start)

        @in_this_precision
        def first_scheme() -> Any:
            return make_scheme(
                settings.scheme, grid, sample, transport, iterations=settings.iterations
            )

        with ThreadPoolExecutor(1) as pool:  # it compiles while the fields are read
            scheme = pool.submit(first_scheme)
            is_alone = len(self.populations) == 1 and self.counted.all()
            elsewhen = settling and self._settling_steps().start != steps.start
            if settings.scheme == "remap" and is_alone and not elsewhen:
                with stopwatch("forcing"):
                    self.habitable = find_habitable(self._conditions, steps)
            regions = self.populations[0].regions or ccamlr_regions(grid)
            self.regions = replace(regions, weights=regions.weights.multiply(self.counted).tocsr())
            with stopwatch("matrices"):
                self.scheme = scheme.result()
        if self.scheme.filters:  # strong diffusion can take krill through a lethal cell in a week
            self.habitable = None
        self.groups = group_cells(grid, self.regions, self.habitable, self.counted)

    def weeks(self, steps: range, **options: Any) -> Generator[Week, None, None]:
        operator = partial(
            self.scheme.operator, parameters=self.biology.parameters.transport_part()
        )
        reader, conditions = self.reader, self._conditions
        if steps.start < self.steps.start:  # the average year, whose equilibrium the run starts at
            reader = OceanReader(self.forcing, self.biology, steps.start)
            conditions = ConditionsReader(reader)
        arguments = reader, conditions.take, operator, steps
        built = self.first_weeks if steps.start == self.steps.start else ()
        return weeks_of(*arguments, habitable=self.habitable, built=built, **options)

    def _settling_steps(self) -> range:
        first = settling_step(self.forcing, self.steps.start)
        return range(first, first + STEPS_PER_YEAR)

    def settle(
        self, biology: Krillpodym, devices: Devices, stopwatch: Stopwatch
    ) -> tuple[State, Equilibrium]:
        """The state that the run's first year would repeat, or else the average year."""
        first, area, few = self.steps.start, self.forcing.grid.area, self.habitable
        steps = self._settling_steps()
        weeks = self.weeks(steps, devices=devices, stopwatch=stopwatch)
        with stopwatch("equilibrium"), closing(weeks):
            year = self.first_year or Year.of(weeks, STEPS_PER_YEAR)
            if steps.start == first and not self.first_year:
                self.first_year, self.first_weeks = year, year.views()
            area = area[few.cells] if few else area
            start = next(iter(self.starts[len(self.answers) :]), None)
            # Every process of a cluster finds it for itself.
            weights, alone = jnp.asarray(area / area.max()), Devices()
            state, answer = settled_state(biology, year, weights, first, devices, alone, start)
        self.answers.append(None if answer.died_out else answer.unknowns)
        state = jax.device_get(state)
        return few.widened(state) if few else state, answer
