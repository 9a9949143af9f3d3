"""Length frequencies after Murphy & Reid (2001), as JAX functions."""

import math
import numbers
from collections.abc import Iterable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from krillpodym_jax._errors import InputError
from krillpodym_jax.biology.nets import spread_over
from krillpodym_jax.core.parameters import ParameterSet, parameter
from krillpodym_jax.tables.lengths import LENGTHS as LENGTHS

FIRST_MONTH = 10  # a year class keeps its name from October to September

Number = Array | float


class LengthParameters(ParameterSet):
    """Growth, mortality and a predator's choice. The defaults are Murphy & Reid's."""

    mortality: float = parameter(1.25, "year-1", 0, 10, "Mortality away from any colony, M")
    colony_share: float = parameter(0.0, "1", 0, 1, "Share of the stock near colonies, α")
    colony_mortality: float = parameter(1.25, "year-1", 0, 10, "Mortality there, M_c")
    oldest_class: int = parameter(6, "year", 1, 12, "The oldest year class", whole=True)

    length_max: float = parameter(61.0, "mm", 30, 70, "Asymptotic length, L∞")
    growth_rate: float = parameter(0.4728, "year-1", 0.05, 2, "von Bertalanffy rate, k")
    growth_origin: float = parameter(0.1418, "year", -1, 0.5, "Age at no length, t₀")
    growth_phase: float = parameter(-0.0272, "year", -0.5, 0.5, "Time of fastest growth, t_s")
    growth_seasonality: float = parameter(0.9598, "1", 0, 1.5, "Its seasonal swing, c")
    length_sd: float = parameter(3.0, "mm", 0.5, 10, "Spread of lengths at one age")

    selection_slope: float = parameter(1.0, "mm-1", 0.01, 10, "Steepness of selection, a")
    selection_length: float = parameter(40.0, "mm", 0, 70, "Length of which half are taken, b")


def seasonal_length(age: Number, p: LengthParameters) -> Array:
    """Siegel's seasonal von Bertalanffy curve in mm, for an age in years from 1 January."""
    season = p.growth_seasonality * jnp.sin(2 * jnp.pi * (age - p.growth_phase)) / (2 * jnp.pi)
    return p.length_max * -jnp.expm1(-p.growth_rate * (age - p.growth_origin + season))


def mixed_mortality(open_ocean: Number, colony: Number, share: Number) -> Array:
    """A stock's mean mortality, if a share of it suffers the rate near predators' colonies."""
    return -jnp.log((1 - share) * jnp.exp(-open_ocean) + share * jnp.exp(-colony))


def open_ocean_mortality(mean: float, colony: float, share: float) -> float:
    """The mortality away from the colonies that gives the stock this mean."""
    if not (0 <= share < 1 and 0 <= mean < math.inf and 0 <= colony < math.inf):
        raise InputError("Give mortalities of 0 or more, and a share from 0 to below 1.")
    survival = (math.exp(-mean) - share * math.exp(-colony)) / (1 - share)
    if not 0 < survival <= 1 + 1e-12:
        raise InputError(
            f"No mortality in the open ocean gives a mean of {mean:g} when {share:g} of the stock "
            f"suffers {colony:g}. Lower that share, or bring the two rates closer."
        )
    return max(-math.log(survival), 0.0)


def log_frequency(
    log_numbers: Float[Array | np.ndarray, " cohort"],
    means: Float[Array | np.ndarray, " cohort"],
    p: LengthParameters,
    selection: bool,
    lengths: Float[Array | np.ndarray, " length"] = LENGTHS,
) -> Float[Array, " length"]:
    """The log of each length's proportion in a sample of cohorts with these mean lengths.

    Logarithms keep the tails, where a fit would otherwise find a krill to be impossible.
    """
    lengths = jnp.asarray(lengths, float)
    log = spread_over(lengths, log_numbers, means, p.length_sd)
    if selection:
        log += jax.nn.log_sigmoid(p.selection_slope * (lengths - p.selection_length))
    return jax.nn.log_softmax(log)


@partial(jax.jit, static_argnames=("missing", "selection"))
def year_class_log_frequency(
    p: LengthParameters, month: Number, missing: tuple[int, ...], selection: bool
) -> Float[Array, " length"]:
    """`log_frequency` of the year classes that are not `missing`, on the first of a month."""
    classes = np.setdiff1d(np.arange(1, p.oldest_class + 1), list(missing))
    age = jnp.where(month >= FIRST_MONTH, month - 13, month - 1) / 12 + classes
    mortality = mixed_mortality(p.mortality, p.colony_mortality, p.colony_share)
    return log_frequency(-mortality * age, seasonal_length(age, p), p, selection)


def checked_month(month: object) -> int:
    if not isinstance(month, numbers.Real) or month not in range(1, 13):
        raise InputError(f"The month must be a number from 1 (January) to 12, not {month!r}.")
    return int(float(month))


def checked_classes(
    missing: int | str | Iterable[int | str], p: LengthParameters
) -> tuple[int, ...]:
    """Year classes written as 3, "3+" or "3,4,5"."""
    items = missing if isinstance(missing, Iterable) and not isinstance(missing, str) else [missing]
    names = [name for item in items for name in str(item).replace(",", " ").split()]
    known = {f"{n}{plus}": n for n in range(1, p.oldest_class + 1) for plus in ("", "+")}
    for name in names:
        if name not in known:
            raise InputError(f"There is no year class {name!r}. Choose 1 to {p.oldest_class}.")
    classes = sorted({known[name] for name in names})
    if len(classes) == p.oldest_class:
        raise InputError("Every year class is missing, so there are no lengths. Keep one.")
    return tuple(classes)
