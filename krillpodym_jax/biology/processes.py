"""Processes: plain functions that add deaths to KRILLPODYM, or scale one of its habitats."""

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from krillpodym_jax._errors import InputError, unknown_name
from krillpodym_jax.biology.life_history import HABITATS, STAGES
from krillpodym_jax.core.arrays import interpolated
from krillpodym_jax.core.clock import FIRST_WEEK_OF_SEASON
from krillpodym_jax.core.parameters import Spec
from krillpodym_jax.engine.biology import Census, Input, Removal

YEAR = Input("year")  # read like a field, but known only in the step itself


class Deaths(NamedTuple):
    """More mortality per year: `rate` in each cell, times `by_class` in each age class."""

    rate: ArrayLike
    by_class: ArrayLike = 1.0


class Habitat(NamedTuple):
    """A factor in each cell on a stage's habitat, or on "spawning"."""

    name: str
    factor: ArrayLike


class Mortality(NamedTuple):
    """A factor in each cell on these stages' natural mortality. It reads no krill and no year."""

    stages: tuple[str, ...]
    factor: ArrayLike


class Cell:
    """What a process sees. Its arrays have a value for every sea cell, or for every age class.

    Attributes:
        ocean: This week's forcing by variable, such as `cell.ocean["temperature"]`, with any
            field of your own from `with_fields`.
        week: The week of the year, from 0 to 51.
    """

    def __init__(
        self, p: Any, read: Callable[[Input], Array], week: ArrayLike, census: Census
    ) -> None:
        self._p, self._read, self._census = p, read, census
        self.ocean, self.week, self.saw_krill = _Ocean(read), week, False

    @property
    def depth(self) -> Float[Array, " cell"]:
        """The depth of the sea in m."""
        return self.ocean["depth"]

    @property
    def latitude(self) -> Float[Array, " cell"]:
        """The centre's latitude in degrees north."""
        return self.ocean["latitude"]

    @property
    def longitude(self) -> Float[Array, " cell"]:
        """The centre's longitude in degrees east, from −180 to 180."""
        return self.ocean["longitude"]

    @property
    def year(self) -> Int[Array, ""]:
        """The calendar year. A repeated forcing begins in year 1, unless the run has a `start`."""
        return self._read(YEAR)

    @property
    def season(self) -> Int[Array, ""]:
        """The year in which the season from October to September ends."""
        return self.year + (jnp.asarray(self.week) >= FIRST_WEEK_OF_SEASON)

    def recent(self, variable: str, weeks: int) -> Float[Array, " cell"]:
        """A forcing variable's mean over the weeks that end with this one, 52 at most."""
        if not isinstance(weeks, int) or not 1 <= weeks <= 52:
            raise InputError(f"A process can look back 1 to 52 whole weeks, not {weeks!r}.")
        return self._read(Input(variable, weeks))

    @property
    def age(self) -> Float[Array, " classes"]:
        """Each class's age in years."""
        return jnp.asarray(self._p.class_ages)

    @property
    def length(self) -> Float[Array, " classes"]:
        """Each class's length in mm."""
        return self._p.length(self.age, self._p)

    @property
    def weight(self) -> Float[Array, " classes"]:
        """Each class's wet weight in g."""
        return self._p.weight(self.length, self._p)

    def stage(self, *stages: str) -> Float[Array, " classes"]:
        """1 for the classes of these stages, or of all if none is named, and 0 for the rest."""
        for name in set(stages) - set(STAGES):
            raise unknown_name("stage", name, STAGES)
        chosen = [STAGES.index(name) for name in stages or STAGES]
        return jnp.asarray(np.isin(self._p.class_stages, chosen), float)

    def total(self, by_class: Float[Array, " classes"]) -> Float[Array, " cell"]:
        """The krill per m² that have survived the week so far, each counted at this value."""
        self.saw_krill = True
        return self._census(by_class)

    def density(self, *stages: str) -> Float[Array, " cell"]:
        """The krill per m² in these stages."""
        return self.total(self.stage(*stages))

    def biomass(self, *stages: str) -> Float[Array, " cell"]:
        """The g m⁻² in these stages."""
        return self.total(self.stage(*stages) * self.weight)


class _Ocean:
    def __init__(self, read: Callable[[Input], Array]) -> None:
        self._read = read

    def __getitem__(self, variable: str) -> Float[Array, " cell"]:
        return self._read(Input(variable))


class _AtCells:
    """The parameters as a process sees them, with maps and tables by year at its cells."""

    def __init__(self, p: Any, cell: Cell) -> None:
        self._p, self._cell, self._specs = p, cell, p.specs()

    def __getattr__(self, name: str) -> Any:
        value, spec = getattr(self._p, name), self._specs.get(name)
        if not spec or not spec.shape:
            return value
        value = jnp.asarray(value, float)  # NumPy could not index it by a traced year or week
        at = {axis: getattr(self._cell, axis) for axis in spec.axes}
        return interpolated(value, spec.axes, at) if at else value


class Process:
    """A function with parameters of its own. `process` makes one."""

    def __init__(self, function: Callable[[Cell, Any], Any], specs: Mapping[str, Spec]) -> None:
        functools.update_wrapper(self, function)
        self.function, self.name, self.specs = function, function.__name__, dict(specs)

    def __call__(self, cell: Cell, p: Any) -> Iterator[Deaths | Habitat | Mortality | Removal]:
        """The function's effects, checked."""
        has_arrays = any(spec.shape for spec in p.specs().values())
        given = self.function(cell, _AtCells(p, cell) if has_arrays else p)
        for effect in given if type(given) in (list, tuple) else [given]:
            if not isinstance(effect, Deaths | Habitat | Mortality | Removal):
                raise InputError(
                    f"The process {self.name} must return Deaths(...), Habitat(...) or a list of "
                    f"them, not {type(effect).__name__}."
                )
            if isinstance(effect, Habitat) and effect.name not in HABITATS:
                raise unknown_name(f"habitat in the process {self.name}", effect.name, HABITATS)
            if isinstance(effect, Deaths) and (
                jnp.ndim(effect.rate) > 1 or jnp.shape(effect.by_class) not in ((), cell.age.shape)
            ):
                raise InputError(
                    f"The process {self.name} must give Deaths a rate by cell and a factor by "
                    "class, each on one axis. For a sum of such terms, return a list of Deaths."
                )
            yield effect

    def __repr__(self) -> str:
        return f"<process {self.name}>"

    def __reduce__(self) -> str:
        return self.function.__qualname__


def process(**parameters: Any) -> Callable[[Callable[[Cell, Any], Any]], Process]:
    """Make a process of `function(cell, p)`, for `Parameters(processes=[...])`.

    The function gets a `Cell` and the parameters, and returns `Deaths`, a `Habitat`, or a list of
    them. Each keyword declares a parameter of its own, with `parameter`:

        @kp.process(predation=kp.parameter(0.3, "year-1", 0, 5, "Deaths over the shelf"))
        def shelf_predators(cell, p):
            return kp.Deaths(p.predation * (cell.depth < 1000), cell.stage("adults"))
    """
    for name, declared in parameters.items():
        if "spec" not in getattr(declared, "metadata", {}):
            raise InputError(f"Declare {name} with parameter(default, unit, low, high, meaning).")
    specs = {name: declared.metadata["spec"] for name, declared in parameters.items()}
    return lambda function: Process(function, specs)
