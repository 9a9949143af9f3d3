"""How a subject joins a run: with populations, a recorder, and its part of the output."""

from collections.abc import Mapping, MutableMapping
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd
import xarray as xr

from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.engine.step import Week
from krillpodym_jax.run.calendar_years import is_map_sum
from krillpodym_jax.run.files.variables import OUTPUT_VARIABLES
from krillpodym_jax.run.populations import Domain, Population
from krillpodym_jax.solve.stream import Stepper

Arrays = dict[str, np.ndarray]
Steppers = Mapping[str, Stepper]


class Recorder(Protocol):
    """It reads the states that the steppers have proposed, and adds to what earlier ones found.

    Names are those of `OUTPUT_VARIABLES`. One on `week` keeps its last year's rows, and one with
    neither that nor `step_time` is summed over the run.
    """

    def add_rows(self, steppers: Steppers, rows: Arrays) -> None: ...

    def add_maps(self, steppers: Steppers, maps: Arrays) -> None: ...


@runtime_checkable
class Coupler(Protocol):
    """A recorder that also passes krill between populations, before each step."""

    def couple(self, steppers: Steppers, weeks: Mapping[str, Week]) -> None:
        """Doing it twice must be the same as once, since a restart may come after it."""


@runtime_checkable
class Summariser(Protocol):
    """A recorder that adds variables made from the finished run's series."""

    def summary(self, series: Arrays) -> Arrays: ...


@runtime_checkable
class Tabulator(Protocol):
    """A subject with tables of its own for the run's folder, by their files' names."""

    def tables(self, run: xr.Dataset) -> dict[str, pd.DataFrame]: ...


class Subject(Protocol):
    """Something that a run is also about, such as a catch."""

    def populations(self, others: list[Population]) -> list[Population]:
        """The run's populations with this subject's. The main one stays first."""

    def recorder(self, domains: Mapping[str, Domain]) -> Recorder:
        """Given each population's domain, by its name."""

    def identity(self) -> dict[str, Any]:
        """What must be the same for a run to resume."""

    def describe(self) -> tuple[dict[str, Any], dict[str, str]]:
        """Variables and attributes of the output that do not change in time."""


class Ledger:
    """All that a run has recorded: a row for every step, and maps for each of `map_steps`."""

    def __init__(
        self, steps: range, map_steps: range, maps: MutableMapping[int, Arrays], earlier: Arrays
    ) -> None:
        self.maps, self.map_steps, self._steps = maps, map_steps, steps
        self._kept = {n: self._with_room(x) if _by_step(n) else x for n, x in earlier.items()}

    def enter(self, step: int, rows: Arrays) -> None:
        for name, value in rows.items():
            if name in OUTPUT_VARIABLES and "week" in OUTPUT_VARIABLES[name].dims:
                year = self._kept.get(name)
                if year is None:
                    year = self._kept[name] = np.full((STEPS_PER_YEAR, *np.shape(value)), np.nan)
                year[step % STEPS_PER_YEAR] = value
                continue
            if not _by_step(name):
                self._kept[name] = self._kept.get(name, np.float64(0)) + value
                continue
            if name not in self._kept:
                self._kept[name] = self._with_room(np.empty((0, *np.shape(value))))
            self._kept[name][step - self._steps.start] = value

    def series(self, until: int) -> Arrays:
        """What was entered for the steps before `until`, which must be all that were."""
        count = until - self._steps.start
        return {name: x[:count] if _by_step(name) else x for name, x in self._kept.items()}

    def _with_room(self, rows: np.ndarray) -> np.ndarray:
        return np.concatenate([rows, np.zeros((len(self._steps) - len(rows), *rows.shape[1:]))])


def _by_step(name: str) -> bool:
    row = OUTPUT_VARIABLES.get(name)
    return "step_time" in row.dims if row else not is_map_sum(name)
