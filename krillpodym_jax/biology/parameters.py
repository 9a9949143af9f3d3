"""KRILLPODYM's parameters. The defaults are those of Green et al. (2023)."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Array

from krillpodym_jax._errors import InputError
from krillpodym_jax.biology import life_history
from krillpodym_jax.biology.added import ADDED
from krillpodym_jax.biology.corrections import corrections
from krillpodym_jax.biology.draws import DrawnValues, checked_draws, first_draws, overridden
from krillpodym_jax.biology.life_history import STAGES as STAGES
from krillpodym_jax.biology.origin import PAPER, Origin, checked_origin, with_changes
from krillpodym_jax.biology.processes import Process
from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.core.packing import unpacked
from krillpodym_jax.core.parameters import is_traced, parameter
from krillpodym_jax.core.summary import Summary
from krillpodym_jax.transport.flow import TransportParameters

FUNCTIONS = ("length", "weight", "mortality", "recruitment")

Curve = Callable[[Array, Any], Array]


def _last_class(default: int, stage: str) -> Any:
    return parameter(default, "week", 1, 520, f"Last class of the {stage}", whole=True)


def _celsius(default: float, meaning: str) -> Any:
    return parameter(default, "degC", -2, 15, meaning)


class Parameters(TransportParameters):
    """Every number in the model, by name: `Parameters(ice_weight=0.5)`.

    `length(age, p)`, `weight(length, p)`, `mortality(age, p)` and `recruitment(adults, p)` are
    JAX functions that may be replaced; `p` is this object. `processes` lists what is added to the
    paper's model: your own, from `process`, or ours by name. Their parameters join the rest.
    """

    young_larvae_last_class: int = parameter(
        4, "week", 1, 26, "Last class of the young larvae", whole=True
    )
    free_larvae_last_class: int = _last_class(18, "free larvae")
    late_larvae_last_class: int = _last_class(35, "late larvae")
    juveniles_last_class: int = _last_class(87, "juveniles")
    age_classes: int = _last_class(291, "adults; it keeps everything older")
    initial_density: float = parameter(1.0, "m-2", 0, 1e6, "Krill in every class at the start")

    length_max: float = parameter(60.0, "mm", 20, 100, "Asymptotic length, L∞")
    growth_rate: float = parameter(0.45, "year-1", 0.01, 5, "von Bertalanffy rate, k")
    growth_season: float = parameter(0.25, "1", 0.01, 1, "Share of the year with growth, g")
    weight_coefficient: float = parameter(2.236e-6, "g", 1e-8, 1e-3, "Wet weight at 1 mm")
    weight_exponent: float = parameter(3.314, "1", 2, 4, "Exponent of length in wet weight")

    mortality_quadratic: float = parameter(0.073, "year-2", -1, 1, "Yearly loss: age² term, a")
    mortality_linear: float = parameter(-0.408, "year-1", -2, 2, "Yearly loss: age term, b")
    mortality_intercept: float = parameter(1.0, "1", 0, 1, "Yearly loss at age 0, c")
    mortality_scale: float = parameter(1.0, "1", 0, 20, "Factor on mortality at every age")
    habitat_slope: float = parameter(13.6, "1", 0, 30, "Rise of mortality in poor habitat, d")
    habitat_offset: float = parameter(4.6, "1", -5, 30, "Offset of that rise, e")

    recruitment_rate: float = parameter(1400.0, "step-1", 0, 1e6, "Most larvae per adult, R")
    recruitment_saturation: float = parameter(0.01, "m2", 0, 1e3, "Density dependence, β")
    spawning_first_day: int = parameter(335, "day", 1, 365, "First day of spawning", whole=True)
    spawning_last_day: int = parameter(59, "day", 1, 365, "Last day of spawning", whole=True)
    spawning_memory: int = parameter(
        8, "step", 1, 52, "Steps over which spawners feel temperature and food", whole=True
    )
    spawning_temperature: float = _celsius(3.03, "Temperature that halves spawning, T₀")
    spawning_temperature_slope: float = parameter(2.2, "degC-1", 0, 50, "Steepness there, λ")
    spawning_production: float = parameter(
        196.3, "(mmol m-2 day-1)2", 1e-3, 1e6, "Square of the production that halves spawning, α"
    )
    egg_predation_mu: float = parameter(4.59, "1", -10, 20, "Egg predation: μ of ln micronekton")
    egg_predation_sigma: float = parameter(2.16, "1", 0.1, 5, "Egg predation: σ of ln micronekton")

    young_larvae_temperature: float = _celsius(3.0, "Warmest deep water that young larvae survive")
    suitable_temperature: float = _celsius(3.0, "Warmest water that suits older krill")
    lethal_temperature: float = _celsius(5.0, "Warmest water that is marginal for them")
    marginal_habitat: float = parameter(0.5, "1", 0, 1, "Score of marginal habitat")
    free_larvae_chlorophyll: float = parameter(
        0.5, "mg m-3", 1e-3, 20, "Least chlorophyll that feeds free larvae"
    )
    free_larvae_ice: float = parameter(0.4, "1", 0, 1, "Ice fraction at which they cannot feed")
    late_larvae_chlorophyll: float = parameter(
        0.2, "mg m-3", 1e-3, 20, "Least chlorophyll that feeds late larvae in open water"
    )
    late_larvae_ice: float = parameter(0.15, "1", 0, 1, "Least ice fraction that feeds them")
    temperature_softness: float = parameter(
        0.0, "degC", 0, 5, "Width of the temperature thresholds; 0 is hard"
    )
    chlorophyll_softness: float = parameter(
        0.0, "1", 0, 3, "Width of the chlorophyll thresholds, in ln chlorophyll; 0 is hard"
    )
    ice_softness: float = parameter(0.0, "1", 0, 0.5, "Width of the ice thresholds; 0 is hard")

    length: Curve = life_history.seasonal_length
    weight: Curve = life_history.wet_weight
    mortality: Curve = life_history.quadratic_mortality
    recruitment: Curve = life_history.beverton_holt
    processes: Sequence[Any] = ()  # each a `Process`, which may be given by its name

    if not TYPE_CHECKING:  # an editor that saw these would not offer the fields as arguments

        def __new__(cls, **values: Any) -> "Parameters":
            processes = as_processes(values.get("processes", ()))
            return object.__new__(_extended(_plain(cls), processes))

        def __init__(self, **values: Any) -> None:
            values["processes"] = as_processes(values.get("processes", ()))
            draws, origin = values.pop("draws", {}), values.pop("origin", {})
            assimilated = values.pop("assimilated", {})
            super().__init__(**values)
            if assimilated:
                vars(self)["assimilated"] = _checked_record(assimilated)
            if draws := checked_draws(draws, self.specs()):
                vars(self)["draws"] = draws
            if origin:
                vars(self)["origin"] = checked_origin(origin)

    @property
    def origin(self) -> Origin:
        """The set or file that these were loaded from. Like `draws`, it is no part of equality."""
        return vars(self).get("origin", {})

    @property
    def assimilated(self) -> Mapping[str, Any]:
        """What `assimilate` needs to update these maps. It is no part of equality either."""
        return vars(self).get("assimilated", {})

    @property
    def set_name(self) -> str:
        """That set's name, and what differs from it: 'paper, with ice_weight changed'."""
        loaded = self.origin.get("values", {})
        processes = [process.name for process in self.processes]
        changed = ["processes"] if processes != loaded.get("processes", []) else []
        changed += [
            name for name in FUNCTIONS if getattr(self, name) is not getattr(Parameters, name)
        ]
        return with_changes(self.origin.get("name", PAPER), changed + self._differing(loaded))

    def named(self, name: str) -> "Parameters":
        """A copy that runs and their reports call by this name."""
        values = self.to_dict()
        own = {n: values[n] for n in ["processes", *self._differing({})] if n in values}
        return self.replace(origin={"name": name, "values": own})

    def _summary(self) -> Summary:
        about = [f"Parameters: {self.set_name}"]
        if self.processes:
            about.append("Added processes: " + ", ".join(x.name for x in self.processes))
        if self.draws:
            about.append(f"{len(next(iter(self.draws.values())))} draws")
        return super()._summary()._replace(title=". ".join(about))

    @property
    def draws(self) -> DrawnValues:
        """A fitted set's draws, by parameter. They are no part of the pytree, nor of equality."""
        return vars(self).get("draws", {})

    def drawn(self, count: int | None = None) -> list["Parameters"]:
        """The first `count` of a fitted set's draws, or all, each as a whole set."""
        sets = []
        for number, values in enumerate(first_draws(self.draws, count), start=1):
            try:
                sets.append(self.replace(values, draws={}, assimilated={}))
            except InputError as error:
                raise InputError(f"In draw {number}: {error}") from None
        return sets

    def __reduce__(self) -> tuple[Any, ...]:
        return _blank, (_plain(type(self)), self.processes), vars(self)

    def replace(self, changes: Mapping[str, Any] | None = None, /, **values: Any) -> "Parameters":
        """A copy with some values changed. A process that is left out takes its own with it.

        A value that is changed is the same in every draw.
        """
        values = {**(changes or {}), **values}
        processes = as_processes(values.get("processes", self.processes))
        gone = self.specs().keys() - _extended(_plain(type(self)), processes).specs().keys()
        kept = {name: value for name, value in vars(self).items() if name not in gone}
        kept["draws"] = {name: x for name, x in self.draws.items() if name not in gone}
        if corrections not in processes:
            kept.pop("assimilated", None)
        return _plain(type(self))(**overridden(kept, values))

    def to_dict(self) -> dict[str, Any]:
        """The numeric parameters as plain numbers or lists, and the names of any processes."""
        names = [process.name for process in self.processes]
        return ({"processes": names} if names else {}) | super().to_dict()

    @property
    def last_classes(self) -> tuple[int, ...]:
        """Each stage's last class, counted from 1."""
        return (*(getattr(self, f"{stage}_last_class") for stage in STAGES[:-1]), self.age_classes)

    @property
    def class_ages(self) -> np.ndarray:
        """Each class's age in years, at its middle."""
        return (np.arange(self.age_classes) + 0.5) / STEPS_PER_YEAR

    @property
    def class_stages(self) -> np.ndarray:
        """Each class's stage, as an index into `STAGES`."""
        return np.searchsorted(self.last_classes, np.arange(self.age_classes), side="right")

    def check_together(self) -> None:
        for name in FUNCTIONS:
            if not callable(getattr(self, name)):
                raise InputError(f"{name} is a function, and can be replaced only from Python.")
        if np.any(np.diff(self.last_classes) < 1):
            raise InputError(
                f"The stages' last classes and age_classes must rise in order: {self.last_classes}."
            )
        terms = (self.mortality_quadratic, self.mortality_linear, self.mortality_intercept)
        if self.mortality is life_history.quadratic_mortality and not is_traced(*terms):
            loss = life_history.yearly_loss(self.class_ages, self)
            worst = int(np.argmax(np.abs(loss - 0.5)))
            if not 0 <= loss[worst] < 1:
                raise InputError(
                    "mortality_quadratic, mortality_linear and mortality_intercept give a yearly "
                    f"loss of {loss[worst]:.4g} in class {worst + 1}. It must be from 0 to below 1 "
                    "in every class; to raise or lower all mortality, set mortality_scale."
                )


def _checked_record(given: Any) -> dict[str, np.ndarray]:
    try:
        return {n: np.asarray(unpacked(f"assimilated.{n}", x), float) for n, x in given.items()}
    except InputError:
        raise
    except (AttributeError, TypeError, ValueError):
        raise InputError(
            "[assimilated] holds only arrays of numbers. Put back a good copy."
        ) from None


def as_processes(given: Any, known: Iterable[Process] = ()) -> tuple[Process, ...]:
    """Processes, or the names of our own and of `known` ones, as a tuple of processes."""
    named = ADDED | {process.name: process for process in known}
    processes = []
    for item in given if isinstance(given, list | tuple) else [given]:
        if isinstance(item, str) and item not in named:
            raise InputError(
                f"The process {item!r} is missing. If it is your own, work from Python and pass "
                f"it in: load_parameters(FILE, processes=[{item}]). "
                f"Those that come with the package are: {', '.join(ADDED) or 'none'}."
            )
        processes.append(named[item] if isinstance(item, str) else item)
        if not isinstance(processes[-1], Process):
            raise InputError(f"{item!r} is not a process. Put @kp.process(...) above its def.")
    names = [process.name for process in processes]
    for name in {name for name in names if names.count(name) > 1}:
        raise InputError(f"Two processes are named {name}. Rename one, or list it once.")
    return tuple(processes)


@cache
def _extended(plain: Any, processes: tuple[Process, ...]) -> Any:
    """The class that has these processes' parameters too, so that they are like any other."""
    if not processes:
        return plain
    fields: dict[str, Any] = {}
    for process in processes:
        for name, spec in process.specs.items():
            if hasattr(plain, name) or name in fields:
                raise InputError(
                    f"The process {process.name} cannot name a parameter {name}: "
                    "that name is taken. Choose another."
                )
            fields[name] = spec.field()
    annotations = {"__annotations__": dict.fromkeys(fields, float), "_without_processes": plain}
    return type(plain.__name__, (plain,), fields | annotations)


def _plain(cls: Any) -> Any:
    return vars(cls).get("_without_processes", cls)


def _blank(plain: Any, processes: tuple[Process, ...]) -> Any:
    return object.__new__(_extended(plain, processes))
