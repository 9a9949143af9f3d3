"""A fitted set's draws: equally likely values of the parameters that it is unsure of."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from krillpodym_jax._errors import InputError, unknown_name
from krillpodym_jax.core.arrays import as_declared
from krillpodym_jax.core.packing import unpacked
from krillpodym_jax.core.parameters import Spec

MAX_DRAWN_VALUES = 2_000_000  # of one array, over all draws, so that its files can be read back

DrawnValues = Mapping[str, tuple[Any, ...]]  # by parameter, its number or array in each draw


def checked_draws(given: Any, specs: Mapping[str, Spec]) -> DrawnValues:
    """Lists of one length for some of these parameters. Ranges are checked when one is used."""
    advice = "Write a table headed [draws], with such lines as ice_weight = [0.4, 0.6, 0.5]."
    if not isinstance(given, Mapping):
        raise InputError(f"draws must give values by parameter, not {given!r:.40}. {advice}")
    draws: dict[str, tuple[Any, ...]] = {}
    names = [name for name, spec in specs.items() if not spec.whole]
    for name, values in given.items():
        if name not in names:
            raise unknown_name("parameter that can have draws", name, names)
        values = unpacked(f"the draws of {name}", values)
        if specs[name].shape:
            draws[name] = _array_draws(name, values, specs[name])
            continue
        values = values.tolist() if hasattr(values, "tolist") else values
        if not isinstance(values, list | tuple) or not values or not all(map(_is_number, values)):
            raise InputError(f"The draws of {name} must be a list of finite numbers. {advice}")
        draws[name] = tuple(map(float, values))
    if len({len(values) for values in draws.values()}) > 1:
        counts = ", ".join(f"{name} has {len(values)}" for name, values in draws.items())
        raise InputError(f"Every parameter needs the same number of draws: {counts}.")
    return draws


def _array_draws(name: str, values: Any, spec: Spec) -> tuple[np.ndarray, ...]:
    most = MAX_DRAWN_VALUES // spec.default.size
    is_list = isinstance(values, list | tuple) or getattr(values, "ndim", 0) > 0
    if not is_list or not 0 < len(values) <= most:
        raise InputError(f"The draws of {name} must be a list of 1 to {most:,} arrays.")
    return tuple(as_declared(f"Each draw of {name}", x, spec.shape, spec.axes) for x in values)


def _is_number(value: Any) -> bool:
    is_real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return is_real and bool(np.isfinite(value))


def overridden(values: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Parameters' values with changes. One that is changed has that value in every draw."""
    merged = {**values, **changes}
    if "draws" not in changes and isinstance(values.get("draws"), Mapping):
        merged["draws"] = {name: x for name, x in values["draws"].items() if name not in changes}
    return merged


def first_draws(draws: DrawnValues, count: Any) -> list[dict[str, Any]]:
    """The values of each of the first `count` draws, or of all for None."""
    if not draws:
        raise InputError(
            "These parameters have no draws. Use a fitted set that has them (--parameters "
            "surveys), or a file that `krillpodym calibrate` wrote."
        )
    stored = len(next(iter(draws.values())))
    count = stored if count is None else count
    if not _is_number(count) or count not in range(1, stored + 1):
        raise InputError(
            f"These parameters have {stored} draws, so ask for 1 to {stored}, not {count!r}. "
            "To add draws to a run that is resumed, give its --parameters again."
        )
    return [{name: values[n] for name, values in draws.items()} for n in range(int(count))]
