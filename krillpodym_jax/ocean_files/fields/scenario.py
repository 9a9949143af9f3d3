"""Simple changes to any forcing: a spin-up before dated data, warming, and scaled fields."""

import copy
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from krillpodym_jax._errors import InputError, unknown_name
from krillpodym_jax.core.clock import STEPS_PER_YEAR, whole_years
from krillpodym_jax.forcing.ramps import Ramp, in_words, is_ramp
from krillpodym_jax.forcing.source import OPEN_ENDED, Fields, Forcing
from krillpodym_jax.ocean_files.decoding.opening import joint_fingerprint
from krillpodym_jax.ocean_files.decoding.spec import is_number
from krillpodym_jax.ocean_files.fields.domain import period_text


class _Option(NamedTuple):
    neutral: float | None  # the value that changes nothing
    low: float
    high: float
    changes: tuple[str, ...] = ()  # variables


_OPTIONS = {
    "spin_up_years": _Option(0, 0, 1000),
    "spin_up_year": _Option(None, 0, 9999),
    "warming": _Option(0, -10, 15, ("temperature", "temperature_deep")),
    "ice_scale": _Option(1, 0, 10, ("ice_fraction",)),
    "chlorophyll_scale": _Option(1, 0, 100, ("chlorophyll",)),
    "production_scale": _Option(1, 0, 100, ("primary_production",)),
}


def checked_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options that change something, as plain numbers, or as text for a ramp."""
    kept: dict[str, Any] = {}
    for name, value in options.items():
        if name not in _OPTIONS:
            others = ["resolution", "eddy_diffusivity", "anomaly", "baseline", "pathway"]
            raise unknown_name("forcing option", name, [*_OPTIONS, *others])
        neutral, low, high, changes = _OPTIONS[name]
        if value is None:
            continue
        ramp = Ramp.of(name, value) if changes and is_ramp(value) else None
        for x in ramp.values if ramp else [value]:
            if not is_number(x) or not low <= x <= high or (not changes and x % 1):
                kind = "number" if changes else "whole number"
                raise InputError(f"`{name}` must be a {kind} from {low} to {high}, not {x!r}.")
        if ramp:
            kept[name] = str(ramp)
        elif value != neutral:
            kept[name] = float(value) if changes else int(value)
    return kept


class SpinUp(NamedTuple):
    """The year that repeats, and the step at which dated data take over."""

    year: int
    until: int

    def data_step(self, step: int) -> int:
        repeated = self.year * STEPS_PER_YEAR + step % STEPS_PER_YEAR
        return repeated if step < self.until else step


class Scenario(Forcing):
    """`base`, changed by checked options. The changes hold through the spin-up too.

    A ramp gives a repeating base its own years. Before the forcing's years, it keeps the value that
    it has as they begin.
    """

    def __init__(self, base: Forcing, options: Mapping[str, Any]) -> None:
        self.base = base
        self.grid, self.names, self.depth = base.grid, base.names, base.depth
        self.eddy_diffusivity, self._knows_faces = base.eddy_diffusivity, base._knows_faces
        self.first_step, self.end_step = base.first_step, base.end_step
        self._ramps = ramps = {n: Ramp.of(n, x) for n, x in options.items() if isinstance(x, str)}
        is_open_ended = bool(ramps) and base.end_step is None
        if is_open_ended:
            self.first_step = min(ramp.steps.start for ramp in ramps.values())
            self.end_step = max(ramp.steps.stop for ramp in ramps.values())
        self._ramps_begin = self.first_step
        for option, ramp in ramps.items():
            steps = range(self.first_step, self.end_step or 0)
            if all(ramp.at(step) == _OPTIONS[option].neutral for step in steps):
                raise InputError(
                    f"The ramp of `{option}` would change nothing from "
                    f"{period_text((steps.start, steps.stop))}. Change its years or its values."
                )
        self._changes: dict[str, tuple[str, float]] = {}
        self.spin_up: SpinUp | None = None
        notes = []
        for option, value in options.items():
            variables = _OPTIONS[option].changes
            changed = [name for name in variables if name in base.names]
            self._changes |= dict.fromkeys(changed, (option, value))
            if changed:
                how = in_words(value, "{:+g} °C" if option == "warming" else "× {:g}")
                notes.append(f"Scenario: {' and '.join(changed)} {how}.")
            elif variables:
                raise InputError(
                    f"`{option}` would change nothing: the forcing has no {variables[0]}."
                )
        if "spin_up_years" in options or "spin_up_year" in options:
            if is_open_ended and "spin_up_year" in options:
                raise InputError("`spin_up_year` has no effect: a spin-up comes before any ramp.")
            years, year = _spin_up(self, options)
            self.spin_up = SpinUp(year, self.first_step)
            which = "the average year" if year * STEPS_PER_YEAR < self.first_step else year
            self.first_step -= years * STEPS_PER_YEAR
            notes.append(f"The run spins up on {which}, repeated {years} times.")
        identity = repr((base.origin["fingerprint"], sorted(options.items())))
        self.origin = base.origin | {
            "fingerprint": joint_fingerprint(identity, {}),
            "notes": [*base.origin.get("notes", []), *notes],
            **({OPEN_ENDED: True} if is_open_ended else {}),
        }

    def fields(self, step: int, names: Collection[str]) -> Fields:
        fields = self.base.fields(self._data_step(step), names)
        for name in self._changes.keys() & fields.keys():
            option, value = self._changes[name]
            if ramp := self._ramps.get(option):
                value = ramp.at(max(step, self._ramps_begin - 0.5))
            changed = fields[name] + value if option == "warming" else fields[name] * value
            fields[name] = np.minimum(changed, 1) if name == "ice_fraction" else changed
        return fields

    def faces(self, step: int, u: str, v: str) -> Float[np.ndarray, "2 cell"]:
        return self.base.faces(self._data_step(step), u, v)

    def repeat_key(self, step: int) -> int | None:
        if self._ramps and step >= self._ramps_begin:
            return None
        spinning_up = self.spin_up and step < self.spin_up.until
        return step % STEPS_PER_YEAR if spinning_up else self.base.repeat_key(step)

    def narrowed(self, rows: range, columns: range) -> Forcing:
        part = copy.copy(self)
        part.base = base = self.base.narrowed(rows, columns)
        part.grid, part.depth, part.eddy_diffusivity = base.grid, base.depth, base.eddy_diffusivity
        return self if base is self.base else part

    def _data_step(self, step: int) -> int:
        return self.spin_up.data_step(step) if self.spin_up else step


def _spin_up(base: Forcing, options: Mapping[str, Any]) -> tuple[int, int]:
    """How many times to repeat which year."""
    if base.end_step is None:
        raise InputError(
            "A spin-up comes before dated forcing, and this forcing is one year that repeats. "
            "Set the run's length in years instead. If `with_fields` is to add the dates, ask that "
            "for the spin-up."
        )
    if "spin_up_years" not in options:
        raise InputError("`spin_up_year` needs `spin_up_years`: how many times to repeat it.")
    before = base.first_step // STEPS_PER_YEAR - 1
    if "spin_up_year" not in options and base.repeat_key(before * STEPS_PER_YEAR) is not None:
        return options["spin_up_years"], before  # the average year, ahead of anomalies or a ramp
    whole = whole_years(range(base.first_step, base.end_step))
    year = options.get("spin_up_year", whole.start)
    if year not in whole:
        raise InputError(
            f"The forcing covers {period_text((base.first_step, base.end_step))}, and a spin-up "
            f"needs the whole of {year}. Choose a `spin_up_year` that it covers."
        )
    return options["spin_up_years"], year
