"""Fit food competition to the Palmer LTER series, or to another like it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from krillpodym_jax._errors import InputError
from krillpodym_jax.core.parameters import fit_summary
from krillpodym_jax.core.summary import Summarised, Summary
from krillpodym_jax.cycles.one_cell import run_cell
from krillpodym_jax.cycles.palmer import CRUISE_WEEK, palmer_series
from krillpodym_jax.cycles.parameters import CycleParameters
from krillpodym_jax.cycles.synchrony import cycle_phases
from krillpodym_jax.engine.state import State
from krillpodym_jax.fit.free import Choice, Free
from krillpodym_jax.fit.objective import Objective
from krillpodym_jax.fit.optimiser import minimise
from krillpodym_jax.fit.uncertainty import uncertainty

SERIES = ("recruitment_index", "postlarval_density", "postlarval_biomass")
FREE = {
    name: Free(factor=2.0)
    for name in ("adult_mortality", "juvenile_mortality", "phytoplankton_capacity")
}
LEAD_YEARS = 6  # before the first observation, so that every krill has lived under the trial values


@dataclass(frozen=True, eq=False, repr=False)
class CycleFit(Summarised):
    """The best of several fits.

    Attributes:
        table: Each free parameter's value, error and 95% interval, about the best start alone.
        catchability: The observed numbers and biomass over the model's.
        series: The fitted series by year, with that factor applied.
        explained: The share of each series' variance that the fit explains.
        starts: For each phase, the loss before and after, and the values reached.
    """

    parameters: CycleParameters
    table: pd.DataFrame
    catchability: float
    series: pd.DataFrame
    explained: pd.Series
    starts: pd.DataFrame

    def _summary(self) -> Summary:
        title = (
            f"Cycle fit: best of {len(self.starts)} starts, catchability {self.catchability:.3g}"
        )
        return fit_summary(title, self.parameters, self.table)


def fit_cycles(
    series: pd.DataFrame | None = None,
    parameters: CycleParameters | None = None,
    *,
    free: Choice | None = None,
    starts: int = 6,
    steps: int = 30,
    progress: Callable[[str], None] | None = None,
) -> CycleFit:
    """Fit by gradient from several phases of the cycle, since each has a minimum of its own.

    Args:
        series: Any of the columns of `palmer_series`, by year; by default that series.
        free: By default adult and juvenile mortality and K_ph, each with a prior of a factor 2.
        starts: How many successive years of the settled cycle to start from.
        steps: The optimiser's most, for each start.
    """
    p = parameters or CycleParameters()
    observed = _checked(palmer_series() if series is None else series)
    if starts not in range(1, 25):
        raise InputError(f"starts must be a whole number from 1 to 24, not {starts}.")
    names, seen = list(observed), observed.notna().to_numpy()
    in_logs = np.array([name != "recruitment_index" for name in names])
    target = np.where(seen, observed, 1.0)
    target[:, in_logs] = np.log(target[:, in_logs])

    def predict(p: CycleParameters, start: State) -> tuple[jax.Array, jax.Array]:
        capacity = jnp.full(LEAD_YEARS + len(observed) + 1, p.phytoplankton_capacity)
        counts, biomass = (
            x[LEAD_YEARS:, CRUISE_WEEK - 1, 0] for x in run_cell(p, capacity, start, _by_stage)[1]
        )
        density, weight = (x[:, 2:].sum(axis=1) + 1e-12 for x in (counts, biomass))
        every = counts[:, 2] / density, jnp.log(density), jnp.log(weight)
        values = jnp.stack([every[SERIES.index(name)] for name in names], axis=1)
        # The catchability is the mean ratio of what was caught to what the model has.
        scaled = seen & in_logs
        log_catchability = jnp.sum(scaled * (target - values)) / max(scaled.sum(), 1)
        return values + in_logs * log_catchability, log_catchability

    def loss(p: CycleParameters, start: State) -> jax.Array:
        """Normal errors, with each series' variance at its most likely value."""
        squares = jnp.sum(seen * (predict(p, start)[0] - target) ** 2, axis=0)
        return jnp.sum(seen.sum(axis=0) / 2 * jnp.log(squares / seen.sum(axis=0) + 1e-6))

    phases = cycle_phases(p, int(starts))
    objective, fits, rows = Objective(loss, p, FREE if free is None else free), [], []
    for number, phase in enumerate(phases, 1):
        objective.args = (phase,)
        fits.append(fit := minimise(objective, steps=steps, tolerance=0.02))
        values = {name: getattr(fit.parameters, name) for name in objective.space.names}
        rows.append(
            {"before": fit.history[0], "loss": fit.loss, "converged": fit.converged} | values
        )
        if progress:
            progress(
                f"Start {number} of {len(phases)}: loss {fit.history[0]:.1f} to {fit.loss:.1f}"
            )

    winner = int(np.argmin([fit.loss for fit in fits]))
    best, objective.args = fits[winner].parameters, (phases[winner],)
    fitted, log_catchability = (
        np.asarray(x, float) for x in jax.jit(predict)(best, phases[winner])
    )
    known = np.where(seen, target, np.nan)
    explained = 1 - np.nanmean((fitted - known) ** 2, axis=0) / np.nanvar(known, axis=0)
    return CycleFit(
        best,
        uncertainty(objective, best).table,
        float(np.exp(log_catchability)),
        pd.DataFrame(np.where(in_logs, np.exp(fitted), fitted), observed.index, names),
        pd.Series(explained, names),
        pd.DataFrame(rows).rename_axis("phase"),
    )


def _by_stage(biology: Any, state: State, record: Any) -> Any:
    return biology.by_stage(state)


def _checked(series: pd.DataFrame) -> pd.DataFrame:
    names = [name for name in SERIES if name in series and series[name].count() >= 5]
    years = series.index
    if not names or years.dtype.kind not in "iu" or not years.is_unique or np.ptp(years) > 200:
        raise InputError(
            f"The series needs five or more values of any of {', '.join(SERIES)}, with each year "
            "once as its index, over at most 200 years."
        )
    for name in names:
        values = pd.to_numeric(series[name].dropna(), errors="coerce")
        share = name == "recruitment_index"
        valid = values.between(0, 1) if share else values.between(0, np.inf, "neither")
        if not valid.all():
            raise InputError(
                f"{name} of {valid.idxmin()} must be {'from 0 to 1' if share else 'above 0'}. "
                "Correct it, or make it NaN."
            )
    return series[names].astype(float).reindex(pd.RangeIndex(years.min(), years.max() + 1))
