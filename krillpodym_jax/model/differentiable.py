"""A whole run as one JAX function of the parameters."""

import itertools
import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from krillpodym_jax._errors import InputError
from krillpodym_jax.biology.krillpodym import Krillpodym
from krillpodym_jax.biology.parameters import Parameters
from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.core.parameters import ParameterSet, is_traced
from krillpodym_jax.core.summary import Summarised, Summary
from krillpodym_jax.engine.backends.choice import current_backend
from krillpodym_jax.engine.backends.xla import is_real
from krillpodym_jax.engine.biology import Biology
from krillpodym_jax.engine.devices import Devices
from krillpodym_jax.engine.reaction import slowness_of
from krillpodym_jax.engine.slots import lasting_slots, plan_slots, slots_for_ever
from krillpodym_jax.engine.state import State, initial_state
from krillpodym_jax.engine.step import Week
from krillpodym_jax.forcing.source import Forcing, forcing_name
from krillpodym_jax.model.anomalies import Given, as_inputs
from krillpodym_jax.model.memory import (
    check_memory,
    filter_bytes,
    guard_gradient,
    kept_by_rollout,
    model_bytes,
    reverse_bytes,
    year_by_year_bytes,
)
from krillpodym_jax.solve.equilibrium.settling import (
    TOLERANCE,
    Equilibrium,
    Search,
    check_can_settle,
    settle,
    settled_state,
)
from krillpodym_jax.solve.equilibrium.year_class import kept_by_sweep
from krillpodym_jax.solve.ocean import OceanReader, count_steps
from krillpodym_jax.solve.scan import Observer, Stretch, run_years
from krillpodym_jax.solve.year_by_year import Inputs, run_year_by_year
from krillpodym_jax.solve.years import SURFACE, distinct_years, held_year, year_at
from krillpodym_jax.transport.diffusion import WEAK_DIFFUSIVITY
from krillpodym_jax.transport.schemes import UPWIND_ITERATIONS, make_scheme

# Compiling a gradient costs about as much as a year of this many slots, over a whole calibration.
_COMPILING_IN_SLOTS = 8e5


class Result(NamedTuple):
    """The end of a run, and whatever was observed after each step."""

    biology: Any
    state: State
    observed: Any

    @property
    def postlarval_density(self) -> Array:
        """Juveniles and adults per m², on the grid's sea cells."""
        return self.biology.postlarval_density(self.state)

    @property
    def postlarval_biomass(self) -> Array:
        """Juveniles and adults in g m⁻², on the grid's sea cells."""
        return self.biology.postlarval_biomass(self.state)


@jax.tree_util.register_pytree_node_class
class Model(Summarised):
    """A run with its forcing held in memory, for `jit`, `grad` and `vmap`.

    It is a pytree: pass it to a jitted function as an argument, so that the forcing is not
    compiled in. It works in float64 if built and run with JAX's x64 switch on.

    Args:
        forcing: From `load_forcing`.
        parameters: `Parameters`, or any biology. Transport is built for these values, and again
            in any run whose transport parameters differ from them or are traced.
        years: By default all of a dated forcing, or 12 years of a repeated one.
        scheme, iterations: As for `simulate`.
        max_diffusivity: The largest diffusivity of any run, if it is to exceed both this model's
            own and 1 m² s⁻¹.
        reverse_mode: Keep transposed matrices, for fast `grad`. Without them `jvp` works too.
        devices: How many devices share the cohorts.
        equilibrium: Solve for the repeating year in place of a spin-up. `run` then gives that
            year, and `settle` gives sums over it.
        year_by_year: Hold no ocean, but read each year when it comes, and again for a gradient,
            whose memory then hardly grows with the run's length. Use it with no `jit`.
    """

    def __init__(
        self,
        forcing: Forcing,
        parameters: ParameterSet | Biology | None = None,
        *,
        years: float | None = None,
        scheme: str = "remap",
        iterations: int = UPWIND_ITERATIONS,
        max_diffusivity: float | None = None,
        reverse_mode: bool = True,
        devices: int = 1,
        equilibrium: bool = False,
        year_by_year: bool = False,
    ) -> None:
        biology = as_biology(parameters)
        transport = biology.parameters.transport_part()
        self.grid, self.first_step = forcing.grid, forcing.first_step
        self.equilibrium, self._about = equilibrium, (forcing_name(forcing.origin), scheme)
        self.year_by_year = year_by_year
        if year_by_year and (equilibrium or devices != 1):
            raise InputError("year_by_year is for a run on one device, and not for an equilibrium.")
        if equilibrium:
            check_can_settle(forcing, biology, self.first_step)
            if years not in (None, 1):
                raise InputError("An equilibrium is one year that repeats. Leave out `years`.")
            if not biology.repeats_from(self.first_step):
                raise InputError(
                    "An equilibrium needs the same fishing in every year from the first."
                )
        self.steps = count_steps(forcing, 1 if equilibrium else years, self.first_step)
        self.biology: Any = biology
        self.devices = Devices(devices)
        self._max_diffusivity = max(transport.diffusivity, max_diffusivity or 0, WEAK_DIFFUSIVITY)
        self._whole = _whole_numbers(biology)

        reader = OceanReader(forcing, biology, self.first_step, any_transport=True)
        self._can_retain, self._reader = reader.retains, reader if year_by_year else None
        least_saving = _COMPILING_IN_SLOTS / self.grid.n_cells
        slots = plan_slots(biology, self.first_step, self.steps, devices, least_saving)
        slots = [lasting_slots(biology, self.first_step, devices)] if equilibrium else slots
        self._spans, order = distinct_years(reader, self.steps)
        self._stretches = tuple(
            Stretch(*kind, len(list(run)))
            for kind, run in itertools.groupby(zip(order, slots, strict=True))
        )
        self._inputs = biology.inputs(forcing.names)

        n_cells, weeks = self.grid.n_cells, sum(map(len, self._spans))
        held = model_bytes(n_cells, weeks, max(slots) // devices, scheme)
        check_memory(year_by_year_bytes(n_cells, slots) if year_by_year else held, self.devices)
        kept = kept_by_sweep(biology, n_cells) if equilibrium else kept_by_rollout(slots)
        self._reversed = (
            (n_cells, weeks, kept // devices) if reverse_mode and not year_by_year else None
        )
        self._scheme = make_scheme(
            scheme,
            self.grid,
            reader.surface_flow(self.first_step),
            transport,
            iterations=iterations,
            reverse_mode=reverse_mode,
            max_diffusivity=max_diffusivity,
        )
        spans = [] if year_by_year else self._spans
        if self._scheme.filters and spans:
            check_memory(held + filter_bytes(n_cells, weeks, self._scheme.filters), self.devices)
        self._years = self.devices.replicate(
            tuple(held_year(reader, self._scheme, x) for x in spans)
        )

    def run(
        self,
        parameters: ParameterSet | Biology | None = None,
        *,
        observe: Observer | None = None,
        anomalies: Given | None = None,
    ) -> Result:
        """Run from the start. `observe(biology, state, record)` is stacked over the steps.

        Any continuous parameter may be traced. Transport is rebuilt only if one of its own is
        traced or changed, so trace no more than you need: `p.replace(recruitment_rate=x)`.

        `anomalies` are added to forcing fields, by name, and may be traced too. Each is a number,
        a value for each sea cell, or 52 rows of those by week of the year.
        """
        biology, changes = self._prepared(parameters, anomalies)
        observe = observe and _as_pytree(observe)
        if self._reader:
            steps = range(self.first_step, self.first_step + self.steps)
            slots = [x.slots for x in self._stretches for _ in range(x.repeats)]
            inputs = Inputs(biology, changes, observe)
            return Result(
                biology, *run_year_by_year(inputs, self._reader, self._scheme, steps, slots)
            )

        years = tuple(year_at(biology, held, changes) for held in self._years)
        plan, start = (self._stretches, self.first_step, self.grid.n_cells, self.devices), None
        if self.equilibrium:
            where = self.first_step, self.devices, self.devices
            start, _ = settled_state(biology, years[0], self._area, *where)
            if not observe:
                return Result(biology, start._replace(step=start.step + STEPS_PER_YEAR), None)
        return Result(biology, *run_years(biology, years, observe, plan, start))

    def settle(
        self,
        parameters: ParameterSet | Biology | None = None,
        by_class: Float[ArrayLike, "classes column"] | None = None,
        *,
        start: Equilibrium | None = None,
        tolerance: float = TOLERANCE,
        anomalies: Given | None = None,
    ) -> Equilibrium:
        """The repeating year's sums in every week and cell, with an implicit gradient.

        Args:
            by_class: What one krill of each class adds to each sum. By default there are two: the
                post-larval krill per m², and their g m⁻².
            start: An earlier answer of this model, from which fewer sweeps are needed.
            tolerance: The residual at which to stop.
            anomalies: As for `run`.
        """
        if not self.equilibrium:
            raise InputError("Build this Model with equilibrium=True.")
        biology, changes = self._prepared(parameters, anomalies)
        table = biology.postlarval_table() if by_class is None else jnp.asarray(by_class, float)
        if table.ndim != 2 or len(table) != biology.structure.classes:
            raise InputError(
                f"by_class needs a row for each class and a column for each sum: {table.shape}."
            )
        problem = table, start and start.as_start(), Search(float(tolerance))
        year, weeks = year_at(biology, self._years[0], changes), tuple(range(STEPS_PER_YEAR))
        return settle(biology, year, self._area, *problem, weeks, self.first_step, self.devices)

    @property
    def _area(self) -> Float[Array, " cell"]:
        return jnp.asarray(self.grid.area / self.grid.area.max())

    def start(self, parameters: ParameterSet | Biology | None = None) -> State:
        """The first state, with room for every class, for `step` and `rollout`."""
        biology = self.check(parameters)
        return initial_state(biology, self.grid.n_cells, self.first_step, slots_for_ever(biology))

    def weeks(
        self, parameters: ParameterSet | Biology | None = None, *, year: int = 0
    ) -> tuple[Week, Any]:
        """The stacked weeks of one year of the run, for `step` and `rollout`, and None.

        The second is their `mixing`, of which none is needed beside that in the weeks' operators.
        """
        which = [x.year for x in self._stretches for _ in range(x.repeats)][year]
        if self._reader:
            held = held_year(self._reader, self._scheme, self._spans[which])
        else:
            held = self._years[which]
        return year_at(self._spoilt(self.check(parameters)), held, {}).weeks(), None

    def check(self, parameters: ParameterSet | Biology | None) -> Any:
        """The biology with these parameters, or an error if this model cannot run it."""
        if parameters is None:
            return self.biology
        if isinstance(parameters, ParameterSet):
            parameters = replace(self.biology, parameters=parameters)
        if _whole_numbers(parameters) != self._whole:
            raise InputError("Whole-number parameters fix a Model's shapes: build another Model.")
        if missing := set(_processes(parameters)) - set(_processes(self.biology)):
            raise InputError(f"Build this Model with the process {min(missing)} in its parameters.")
        retention, diffusivity = parameters.parameters.retention, parameters.parameters.diffusivity
        if not self._can_retain and not is_traced(retention) and retention:
            raise InputError("retention needs a forcing with chlorophyll.")
        if not is_traced(diffusivity) and diffusivity > self._max_diffusivity:
            raise InputError(
                f"This Model allows a diffusivity up to {self._max_diffusivity:g} m2 s-1. "
                f"Build it with max_diffusivity={diffusivity:g} or more."
            )
        return parameters

    def _prepared(self, parameters: Any, anomalies: Given | None) -> tuple[Any, Any]:
        """The biology and its inputs' anomalies, whose gradient is refused if it would not fit."""
        biology = self._spoilt(self.check(parameters))
        if (slow := slowness_of(biology)) and current_backend().name == "compiled":
            warnings.warn(slow.reason, stacklevel=3)
        given = biology, as_inputs(anomalies or {}, self._inputs, biology, self.grid.n_cells)
        if not self._reversed:
            return given
        rebuilds = is_traced(*jax.tree.leaves(biology.parameters.transport_part()))
        return guard_gradient(given, reverse_bytes(*self._reversed, rebuilds), self.devices)

    def _spoilt(self, biology: Any) -> Any:
        """No error can be raised from inside `jit`, so too much diffusivity spoils the result."""
        if not is_traced(diffusivity := biology.parameters.diffusivity):
            return biology
        spoilt = jnp.where(diffusivity > self._max_diffusivity * (1 + 1e-6), jnp.nan, 0)

        def spoil(path: Any, x: Any) -> Any:  # but not transport, all of which would then be traced
            return x + spoilt if is_real(x) and getattr(path[-1], "name", "") not in SURFACE else x

        return jax.tree.map_with_path(spoil, biology)

    def _summary(self) -> Summary:
        grid, parameters = self.grid, self.biology.parameters
        rows = [
            ("forcing", self._about[0], ""),
            ("parameters", getattr(parameters, "set_name", type(parameters).__name__), ""),
            ("start", "its equilibrium" if self.equilibrium else "the initial population", ""),
            ("length", self.steps / STEPS_PER_YEAR, "year"),
            ("spacing", f"{grid.dlat:.3g} × {grid.dlon:.3g}", "degree"),
            ("sea cells", grid.n_cells, ""),
            ("scheme", self._about[1], ""),
        ]
        return Summary(f"Model of {type(self.biology).__name__}", ("", "value", "unit"), rows)

    # The reference biology is static, so that its values stay known inside `jit`.
    def tree_flatten(self) -> tuple[Any, Any]:
        if "_static" not in vars(self):
            rest = {name: x for name, x in vars(self).items() if name not in _LEAVES}
            self._static = _ByIdentity(rest)
        return [getattr(self, name) for name in _LEAVES], self._static

    @classmethod
    def tree_unflatten(cls, static: Any, leaves: Any) -> "Model":
        model = object.__new__(cls)
        vars(model).update(static.values, _static=static, **dict(zip(_LEAVES, leaves, strict=True)))
        return model


_LEAVES = ("_years", "_scheme")


class _ByIdentity:
    def __init__(self, values: dict[str, Any]) -> None:
        self.values = values


def as_biology(parameters: ParameterSet | Biology | None) -> Any:
    if parameters is None or isinstance(parameters, Parameters):
        return Krillpodym(parameters or Parameters())
    if not isinstance(parameters, Biology):
        raise InputError(f"Expected Parameters or a biology, not {type(parameters).__name__}.")
    return parameters


def _whole_numbers(biology: Biology) -> tuple[int, ...]:
    p = biology.parameters
    return tuple(getattr(p, name) for name, spec in p.specs().items() if spec.whole)


def _processes(biology: Biology) -> list[str]:
    return [process.name for process in getattr(biology.parameters, "processes", ())]


def _as_pytree(function: Any) -> Any:
    already = isinstance(function, jax.tree_util.Partial)
    return function if already else jax.tree_util.Partial(function)
