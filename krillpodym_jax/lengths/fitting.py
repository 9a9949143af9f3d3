"""Fit mortality and a predator's selection to measured lengths."""

import os
from collections.abc import Iterable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.special import logsumexp

from krillpodym_jax._errors import InputError
from krillpodym_jax._files import PathLike
from krillpodym_jax.core.parameters import fit_summary
from krillpodym_jax.core.summary import Summarised, Summary
from krillpodym_jax.fit.free import Choice, as_choice
from krillpodym_jax.fit.objective import Objective
from krillpodym_jax.fit.optimiser import minimise
from krillpodym_jax.fit.uncertainty import uncertainty
from krillpodym_jax.lengths.measured import LengthSample, read_lengths
from krillpodym_jax.lengths.year_classes import (
    LENGTHS,
    LengthParameters,
    checked_classes,
    year_class_log_frequency,
)
from krillpodym_jax.results.page import Table, interval_text

NOMINAL_KRILL = 1000  # what a table of proportions counts as


@dataclass(frozen=True, eq=False, repr=False)
class LengthFit(Summarised):
    """The best parameters, and how well they are known.

    Attributes:
        table: Each free parameter's value and, for counted krill, its error and 95% interval.
        frequencies: The `observed` and fitted `proportion`, by month and length.
        dispersion: Deviance per degree of freedom. Errors are widened by its root if it is over 1.
    """

    parameters: LengthParameters
    table: pd.DataFrame
    frequencies: pd.DataFrame
    dispersion: float
    converged: bool
    notes: tuple[str, ...]

    def headline(self) -> str:
        """The answer, and how far to trust it."""
        specs, found = self.parameters.specs(), []
        for name, value, low, high in self.table[["value", "low", "high"]].itertuples():
            unit = f" {specs[name].unit}" * (specs[name].unit != "1")
            ends = interval_text(low, high, "{:.3g}".format)
            found.append(f"{name} {value:.3g}{unit}{ends}")
        return (
            f"The fit gives {', '.join(found)}. It takes the other parameters as exact and all "
            "year classes as alike at first, so a good or a bad year will pass for mortality."
        )

    def summary(self) -> str:
        return "\n".join([str(Table.of(self.table.drop(columns="at_bound"))), *self.notes])

    def _summary(self) -> Summary:
        title = " ".join([f"Length fit: dispersion {self.dispersion:.3g}.", *self.notes])
        return fit_summary(title, self.parameters, self.table)


def fit_lengths(
    sample: PathLike | LengthSample,
    parameters: LengthParameters | None = None,
    *,
    missing: int | Iterable[int | str] = (),
    selection: bool = True,
    free: Choice | None = None,
) -> LengthFit:
    """Maximise the multinomial likelihood of a table of lengths, by gradient.

    Args:
        sample: A file, or what `read_lengths` made of one.
        missing, selection: As for `length_frequency`.
        free: By default the mortality and, with `selection`, its slope and length.
    """
    p = parameters or LengthParameters()
    absent = checked_classes(missing, p)
    sample = read_lengths(sample) if isinstance(sample, str | os.PathLike) else sample
    if sample.counts.index.name != "month":
        raise InputError("The fit needs lengths by month. Read them without `by`.")
    chosen = as_choice(free or ["mortality", *["selection_slope", "selection_length"] * selection])
    counts = sample.counts.to_numpy()
    counts = counts if sample.counted else counts * NOMINAL_KRILL / counts.sum()
    middles, months = sample.counts.columns.to_numpy(), sample.counts.index.to_numpy()
    shares = counts / counts.sum(axis=1, keepdims=True)
    freedom = np.count_nonzero(counts) - len(months) - len(chosen)
    if freedom < 1:
        raise InputError(
            f"Krill in {np.count_nonzero(counts)} length classes are too few to fit "
            f"{len(chosen)} parameters. Add lengths, or free fewer."
        )
    # How much of each 1 mm class lies in each of the table's.
    overlap = np.clip((sample.width + 1) / 2 - np.abs(middles[:, None] - LENGTHS), 0, 1)

    def log_expected(p: LengthParameters) -> jax.Array:
        fine = jax.vmap(lambda month: year_class_log_frequency(p, month, absent, selection))(months)
        return logsumexp(fine[:, None] + np.log(overlap + 1e-300), axis=2, where=overlap > 0)

    def half_deviance(p: LengthParameters, weight: jax.Array) -> jax.Array:
        return weight * jnp.sum(counts * (np.log(shares + 1e-300) - log_expected(p)))

    # Selection makes a minimum for each year class that it could begin at.
    starts: list[dict[str, float]] = [{}]
    if "selection_length" in chosen:
        bounds, below = chosen["selection_length"], counts.sum(axis=0).cumsum() / counts.sum()
        guesses = middles[np.searchsorted(below, [0.05, 0.25, 0.5])]
        guesses = np.unique(np.clip(guesses, bounds.low or 0, bounds.high or 70))
        starts += [{"selection_length": float(length)} for length in guesses]
    with jax.enable_x64():
        objective = Objective(half_deviance, p, chosen, [np.float64(1)])
        fits = [minimise(objective, start, steps=200, tolerance=1e-6) for start in starts]
        best = min(fits, key=lambda fit: fit.loss)
        deviance = 2 * objective.loss(objective.space.read(best.parameters))[0]
        objective.args = (np.float64(1 / max(deviance / freedom, 1)),)
        errors = uncertainty(objective, best.parameters)
        expected = np.exp(jax.jit(log_expected)(best.parameters))

    table, notes = errors.table, [*sample.notes, *errors.poorly_determined]
    notes += [f"{name} is at a bound." for name in table.index[table.at_bound]]
    if not best.converged:
        notes.append("The fit had not converged.")
    if not sample.counted:
        table[["standard_error", "low", "high"]] = np.nan
        notes.append("The table does not count krill, so there are no standard errors.")
    misplaced = np.average(1 - np.minimum(shares, expected).sum(axis=1), weights=counts.sum(axis=1))
    notes.append(f"The fitted and observed frequencies overlap by {1 - misplaced:.0%}.")
    index = pd.MultiIndex.from_product([months, middles], names=["month", "length_mm"])
    frequencies = pd.DataFrame({"observed": shares.ravel(), "proportion": expected.ravel()}, index)
    dispersion = deviance / freedom if sample.counted else np.nan
    return LengthFit(best.parameters, table, frequencies, dispersion, best.converged, tuple(notes))
