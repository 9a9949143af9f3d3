"""A number that changes through the years, in straight lines between some of them."""

from typing import Any, NamedTuple

import numpy as np

from krillpodym_jax._errors import InputError
from krillpodym_jax.core.clock import STEPS_PER_YEAR


class Ramp(NamedTuple):
    """A year stands for its 1 January. The first and last values hold beyond their years."""

    years: tuple[float, ...]
    values: tuple[float, ...]

    @classmethod
    def of(cls, name: str, given: Any) -> "Ramp":
        """From "2020:0,2100:2", or values by year in a dict or a pandas Series."""
        try:
            is_text = isinstance(given, str)
            pairs = [pair.split(":") for pair in given.split(",")] if is_text else given.items()
            years, values = np.array([(float(year), float(x)) for year, x in pairs]).T
        except (AttributeError, TypeError, ValueError):
            years = values = np.zeros(0)
        in_order = (np.diff(years) > 0).all() and ((years >= 1) & (years <= 9999)).all()
        if len(years) < 2 or not in_order or not np.isfinite(values).all():
            raise InputError(
                f"Cannot read {given!r:.80} as a ramp of `{name}`. Write two or more years in "
                "order, each with its value: 2020:0,2100:2."
            )
        return cls(tuple(years.tolist()), tuple(values.tolist()))

    def __str__(self) -> str:
        return ",".join(f"{year:.10g}:{x:.10g}" for year, x in zip(*self, strict=True))

    @property
    def steps(self) -> range:
        """From the start of its first year to the end of its last."""
        first, last = int(self.years[0]), int(self.years[-1])
        return range(first * STEPS_PER_YEAR, (last + 1) * STEPS_PER_YEAR)

    def at(self, step: float) -> float:
        """Its value in the middle of a step."""
        return float(np.interp((step + 0.5) / STEPS_PER_YEAR, self.years, self.values))


def is_ramp(given: Any) -> bool:
    return ":" in given if isinstance(given, str) else hasattr(given, "items")


def in_words(value: float | str, form: str) -> str:
    """A stored number or ramp, such as '+0 °C in 2020 to +2 °C in 2100'."""
    if not isinstance(value, str):
        return form.format(value)
    knots = [f"{form.format(x)} in {year:g}" for year, x in zip(*Ramp.of("", value), strict=True)]
    return " to ".join(knots if len(knots) <= 4 else [knots[0], "…", knots[-1]])
