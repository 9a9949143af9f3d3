"""Named parameters with a unit and a valid range, as a frozen pytree."""

import dataclasses
import inspect
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeVar, dataclass_transform

import jax
import numpy as np

from krillpodym_jax._errors import InputError, unknown_name
from krillpodym_jax.core.arrays import Axes, as_declared, check_shape, in_brief, read_array, stored
from krillpodym_jax.core.summary import Summarised, Summary, plain_number

_Set = TypeVar("_Set", bound="ParameterSet")


class Spec(NamedTuple):
    """What a parameter means and may be. A whole-number one fixes shapes and has no gradient."""

    default: Any  # a number, or a NumPy array
    unit: str
    low: float | int
    high: float | int
    meaning: str
    whole: bool
    axes: Axes

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(self.default)

    def field(self) -> Any:
        default = None if self.shape else self.default  # a dataclass refuses an array
        return dataclasses.field(default=default, metadata={"spec": self})

    def plain(self, value: Any) -> Any:
        """A value as files store it, or None for a batch or what JAX is tracing."""
        if not self.shape:
            return plain_number(value)
        known = not is_traced(value) and np.shape(value) == self.shape
        return stored(value, self.axes) if known else None


def parameter(
    default: Any,
    unit: str,
    low: float | int,
    high: float | int,
    meaning: str,
    *,
    whole: bool = False,
) -> Any:
    """Declare a parameter of a process, or a field of a `ParameterSet`.

    The default is a number, or an array of up to 250,000 that share the range. It fixes the shape.
    A DataArray by `latitude`, `longitude`, `year`, `season` or several of them fixes the
    coordinates too, and a process then sees its present value at each cell. That is linear between
    coordinates, also across the ends of a map that goes round the pole, and beyond them it is
    the nearest edge's or year's.
    """
    spec = Spec(default, unit, low, high, meaning, whole, {})
    if not np.isscalar(default):
        if whole:
            raise InputError(f"An array cannot be of whole numbers. Leave out `whole`: {meaning}.")
        values, axes = read_array(f"The default for {meaning!r}", default)
        spec = spec._replace(default=values if values.ndim else float(values), axes=axes)
        _checked(repr(meaning), values, spec)
    return spec.field()


@dataclass_transform(frozen_default=True, kw_only_default=True)
class ParameterSet(Summarised):
    """Subclasses are frozen dataclasses and pytrees whose leaves are the continuous parameters.

    Values are checked whenever they are known; traced ones pass through. Fields not declared
    with `parameter`, such as replaceable functions, are static.
    """

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, kw_only=True, init=False, repr=False, eq=False)(cls)
        cls.__signature__ = _signature(cls)  # type: ignore[attr-defined]
        leaves = [name for name, spec in cls.specs().items() if not spec.whole]
        static = [field.name for field in cls._fields() if field.name not in leaves]

        def flatten(self: Any) -> tuple[list[Any], tuple[Any, ...]]:
            keyed = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in leaves]
            return keyed, tuple(getattr(self, name) for name in static)

        def unflatten(fixed: Any, values: Any) -> Any:
            # No checks here: gradients and batches travel in this same structure.
            self = object.__new__(cls)
            vars(self).update(zip([*leaves, *static], [*values, *fixed], strict=True))
            return self

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def __init__(self, **values: Any) -> None:
        defaults, specs = self._defaults(), self.specs()
        for name, value in values.items():
            if name not in defaults:
                raise unknown_name("parameter", name, specs)
            if name in specs:
                values[name] = _checked(name, value, specs[name])
        vars(self).update(defaults | values)
        self.check_together()

    def __eq__(self, other: Any) -> bool:
        return type(other) is type(self) and self._compared() == other._compared()

    def __hash__(self) -> int:
        return hash(self._compared())

    def _compared(self) -> tuple[Any, ...]:
        values = (getattr(self, field.name) for field in self._fields())
        return tuple(tuple(x.ravel().tolist()) if getattr(x, "ndim", 0) else x for x in values)

    @classmethod
    def _defaults(cls) -> dict[str, Any]:
        return {f.name: f.metadata.get("spec", f).default for f in cls._fields()}

    @classmethod
    def _fields(cls) -> tuple[dataclasses.Field[Any], ...]:
        return dataclasses.fields(cls)  # type: ignore[arg-type]

    @classmethod
    def specs(cls) -> dict[str, Spec]:
        """Each numeric parameter's default, unit, range and meaning, by name."""
        return {f.name: f.metadata["spec"] for f in cls._fields() if "spec" in f.metadata}

    def check_together(self) -> None:
        """Raise `InputError` for values that are each in range but do not fit together."""

    def replace(self: _Set, changes: Mapping[str, Any] | None = None, /, **values: Any) -> _Set:
        """A copy with some values changed."""
        return type(self)(**{**vars(self), **(changes or {}), **values})

    def to_dict(self) -> dict[str, Any]:
        """The numeric parameters as plain numbers, and arrays as lists with any coordinates."""
        return {
            name: (spec.plain if spec.shape else int if spec.whole else float)(getattr(self, name))
            for name, spec in self.specs().items()
        }

    def _differing(self, others: Mapping[str, Any]) -> list[str]:
        """The numeric parameters that lack these values, or their defaults where none is given."""
        return [
            name
            for name, spec in self.specs().items()
            if spec.plain(getattr(self, name)) != others.get(name, spec.plain(spec.default))
        ]

    def _summary(self) -> Summary:
        rows = {}
        for name, spec in self.specs().items():
            values = (in_brief(spec.plain(x)) or x for x in (getattr(self, name), spec.default))
            rows[name] = (name, *values, shown_unit(spec), spec.meaning)
        shown = [rows.pop(name) for name in self._differing({}) or list(rows)]
        columns = ("parameter", "value", "default", "unit", "meaning")
        rest_title = f"The other {len(rows)} have their defaults." if rows else ""
        return Summary(type(self).__name__, columns, shown, list(rows.values()), rest_title)


def fit_summary(title: str, parameters: ParameterSet, table: Any) -> Summary:
    """A DataFrame of estimates with a row for each parameter, and each one's unit."""
    units = {name: shown_unit(spec) for name, spec in parameters.specs().items()}
    table = table.select_dtypes("number").dropna(axis=1, how="all")
    rows = [(name, *values, units.get(name)) for name, *values in table.itertuples()]
    return Summary(title, ("parameter", *table.columns, "unit"), rows)


def shown_unit(spec: Spec) -> str:
    return "" if spec.unit == "1" else spec.unit


def _signature(cls: type[ParameterSet]) -> inspect.Signature:
    """The names and defaults that `help` lists, and that a notebook completes."""
    argument = inspect.Parameter
    named = [argument(n, argument.KEYWORD_ONLY, default=x) for n, x in cls._defaults().items()]
    return inspect.Signature([*named, argument("values", argument.VAR_KEYWORD)])


def is_traced(*values: Any) -> bool:
    """Whether any value is a placeholder inside `jit`, `grad` or `vmap`."""
    return any(isinstance(value, jax.core.Tracer) for value in values)


def _checked(name: str, value: Any, spec: Spec) -> Any:
    if spec.shape and is_traced(value):
        check_shape(f"Parameter {name}", value, spec.shape)
    if is_traced(value) and not spec.whole:
        return value
    if spec.shape:
        values = as_declared(f"Parameter {name}", value, spec.shape, spec.axes)
        for extreme in values.min(), values.max():
            _checked(name, extreme, spec._replace(default=extreme))
        return values
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"Parameter {name} must be a number, such as {spec.default}: {value!r}.")
    # A bound that passed through single precision is still that bound.
    low, high = spec.low - 1e-6 * abs(spec.low), spec.high + 1e-6 * abs(spec.high)
    if not low <= float(value) <= high:
        unit = "" if spec.unit == "1" else f" {spec.unit}"
        raise InputError(
            f"Parameter {name} = {value} is out of range. "
            f"Choose from {spec.low:g} to {spec.high:g}{unit}."
        )
    if spec.whole and not float(value).is_integer():
        raise InputError(f"Parameter {name} must be a whole number, not {value}.")
    return int(float(value)) if spec.whole else float(value)
