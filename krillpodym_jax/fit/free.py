"""Which parameters a fit may move: their bounds, priors and the scales they move on."""

import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.special import expit, logit

from krillpodym_jax._errors import InputError, unknown_name
from krillpodym_jax.core.arrays import element_names
from krillpodym_jax.core.parameters import ParameterSet, Spec

Vector = Float[np.ndarray, " free"]
Matrix = Float[np.ndarray, "free free"]

MAX_FREE = 5_000  # values; the optimiser and the errors hold square matrices, of 200 MB at this
_NEAR_ZERO = 1e-8  # of the upper bound: stands for a lower bound of 0 on a logarithmic scale
_INSIDE = 1e-3  # of the range: how far a start on a bound is moved in, where it has a slope


@dataclass(frozen=True, kw_only=True)
class Free:
    """A free parameter's bounds and prior. Each value of an array is free, and has them alike.

    A fit takes up to 5,000 values in all.

    Attributes:
        low, high: Bounds; by default the parameter's valid range.
        sd: The standard deviation of a normal prior.
        factor: Or a log-normal prior, in which one standard deviation is this factor.
        centre: The prior's median; by default the parameter's given value.
    """

    low: float | None = None
    high: float | None = None
    sd: float | None = None
    factor: float | None = None
    centre: float | None = None


Choice = str | Iterable[str] | Mapping[str, Free | Mapping[str, float] | None]


class Space:
    """Free parameters as vectors, in three forms.

    Values are in their own units. Scaled values are their logarithms where those suit better;
    priors and errors are normal in these. Coordinates stretch the scaled bounds to infinity.
    An array has a place, and one of `names`, for each of its values.
    """

    def __init__(self, parameters: ParameterSet, free: Choice) -> None:
        chosen, specs = as_choice(free), parameters.specs()
        if not chosen:
            raise InputError("No parameter is free. Name at least one to fit.")
        for name in chosen.keys() - specs.keys():
            raise unknown_name("parameter", name, specs)
        self._shapes = {name: specs[name].shape for name in chosen}
        if (count := sum(map(math.prod, self._shapes.values()))) > MAX_FREE:
            raise InputError(
                f"{count:,} values are free, and a fit takes up to {MAX_FREE:,}. Use a coarser map."
            )
        self.free = {
            n: _complete(n, f, specs[n], getattr(parameters, n)) for n, f in chosen.items()
        }
        self.names = tuple(x for n, shape in self._shapes.items() for x in element_names(n, shape))
        self.log = self._joined(_is_logarithmic(f, specs[n]) for n, f in self.free.items()) > 0
        columns = zip(*(vars(f).values() for f in self.free.values()), strict=True)
        low, high, sd, factor, centre = map(self._joined, columns)
        self.low = self.scaled(np.where(self.log & (low == 0), _NEAR_ZERO * high, low))
        self.high = self.scaled(high)
        spread = np.where(self.log, np.log(factor), sd)
        self.precision = np.nan_to_num(1 / np.square(spread))
        self.centre = np.nan_to_num(self.scaled(centre))
        span = self.high - self.low
        size = np.abs(self._joined(getattr(parameters, name) for name in self.free))
        guess = np.where(self.log, 0.5, np.clip(size / 4, span / 100, span / 10))
        self.typical = np.where(np.isnan(spread), guess, spread)  # a modest step, scaled

    def _joined(self, by_parameter: Iterable[Any]) -> Vector:
        pairs = zip(by_parameter, self._shapes.values(), strict=True)
        return np.hstack([np.full(shape, np.array(x, float)).ravel() for x, shape in pairs])

    def split(self, vector: Any) -> dict[str, Any]:
        """A NumPy or JAX vector's part for each parameter, in that parameter's shape."""
        parts, start = {}, 0
        for name, shape in self._shapes.items():
            parts[name] = vector[start : (start := start + math.prod(shape))].reshape(shape)
        return parts

    def scaled(self, values: Vector) -> Vector:
        return np.where(self.log, np.log(np.maximum(values, 1e-300)), values)

    def values(self, scaled: Vector) -> Vector:
        return np.where(self.log, np.exp(np.where(self.log, scaled, 0)), scaled)

    def value_slopes(self, scaled: Vector) -> Vector:
        """The values' derivatives by the scaled values."""
        return np.where(self.log, self.values(scaled), 1)

    def read(self, parameters: ParameterSet) -> Vector:
        """A set's free parameters, scaled."""
        return self.scaled(self._joined(getattr(parameters, name) for name in self.free))

    def check_start(self, parameters: ParameterSet) -> None:
        for name, free in self.free.items():
            values = np.ravel(getattr(parameters, name))
            for outside in values[(values < free.low) | (values > free.high)]:
                raise InputError(
                    f"{name} starts at {outside:g}, outside its bounds of "
                    f"{free.low:g} to {free.high:g}. Change the start or the bounds."
                )

    def named(self, scaled: Vector) -> dict[str, Any]:
        return {n: x if x.ndim else float(x) for n, x in self.split(self.values(scaled)).items()}

    def coordinates(self, scaled: Vector) -> Vector:
        return logit(np.clip((scaled - self.low) / (self.high - self.low), _INSIDE, 1 - _INSIDE))

    def from_coordinates(self, coordinates: Vector) -> tuple[Vector, Vector]:
        """The scaled values, and their derivatives by the coordinates."""
        share, span = expit(coordinates), self.high - self.low
        return self.low + span * share, span * share * (1 - share)

    def penalty(self, scaled: Vector) -> tuple[float, Vector]:
        """Minus the log of the priors, up to a constant, and its gradient."""
        pull = self.precision * (scaled - self.centre)
        return float(pull @ (scaled - self.centre)) / 2, pull

    def at_bounds(self, scaled: Vector) -> tuple[str, ...]:
        """Those on a bound or just short of it, where a search stops as its gains grow small."""
        near = np.minimum(scaled - self.low, self.high - scaled) < 0.1 * self.typical
        return tuple(name for name, is_near in zip(self.names, near, strict=True) if is_near)


def as_choice(free: Choice) -> dict[str, Free]:
    """Names, or names with their options, as a table of `Free`."""
    names = [free] if isinstance(free, str) else free
    table = names if isinstance(names, Mapping) else dict.fromkeys(names)
    return {name: _as_free(name, options) for name, options in table.items()}


def _as_free(name: str, options: Any) -> Free:
    options = vars(options) if isinstance(options, Free) else {} if options is None else options
    known = [field.name for field in fields(Free)]
    if not isinstance(options, Mapping):
        raise InputError(f"Give {name} a table of any of {', '.join(known)}, not {options!r}.")
    for key, value in options.items():
        if key not in known:
            raise unknown_name(f"option for {name}", key, known)
        is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
        if value is not None and not (is_number and math.isfinite(value)):
            raise InputError(f"The {key} of {name} must be a finite number, not {value!r}.")
    return Free(**{key: float(value) for key, value in options.items() if value is not None})


def _complete(name: str, free: Free, spec: Spec, value: Any) -> Free:
    if spec.whole:
        raise InputError(f"{name} is a whole number and has no gradient. Try its values in turn.")
    low = spec.low if free.low is None else free.low
    high = spec.high if free.high is None else free.high
    if not spec.low <= low < high <= spec.high:
        raise InputError(
            f"The bounds of {name}, {low:g} to {high:g}, must rise and lie within "
            f"{spec.low:g} to {spec.high:g}."
        )
    free = replace(free, low=low, high=high)
    if free.sd is None and free.factor is None:
        if free.centre is not None:
            raise InputError(f"The prior of {name} has a centre and no width. Add sd or factor.")
        return free
    centre = value if free.centre is None else free.centre
    if free.sd is not None and (free.factor is not None or free.sd <= 0):
        raise InputError(f"The prior of {name} takes either an sd above 0 or a factor above 1.")
    if free.factor is not None and (free.factor <= 1 or np.min(centre) <= 0 or low < 0):
        raise InputError(
            f"A log-normal prior on {name} needs a factor above 1, a centre above 0 and a low "
            "bound of 0 or more. For a normal prior, give sd."
        )
    return replace(free, centre=centre)


def _is_logarithmic(free: Free, spec: Spec) -> bool:
    if free.sd is not None or free.factor is not None:
        return free.factor is not None
    return spec.low >= 0 and np.min(spec.default) > 0 and 10 * np.max(spec.default) <= spec.high
