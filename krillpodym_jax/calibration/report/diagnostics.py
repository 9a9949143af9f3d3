"""Tables and remarks by which to judge a calibration."""

import numpy as np
import pandas as pd
import xarray as xr

from krillpodym_jax.biology.parameters import Parameters
from krillpodym_jax.calibration.blocks import HaulBlocks
from krillpodym_jax.calibration.likelihood import (
    HaulParameters,
    expected_density,
    factor_quantiles,
    swarms_met,
)
from krillpodym_jax.calibration.losses.joint import STOCK_PRIORS
from krillpodym_jax.calibration.losses.misfit import Blockwise
from krillpodym_jax.calibration.posterior_summary import Appraisal
from krillpodym_jax.fit.free import Free
from krillpodym_jax.fit.optimiser import Fit
from krillpodym_jax.fit.uncertainty import Uncertainty
from krillpodym_jax.run.report.figures import yearly_change

_MOUTHS = {"up to 1": 0.0, "1 to 3": 1.0, "3 to 6": 3.0, "over 6": 6.0}  # m²
_QUANTILES = 40
_UNSETTLED = 0.02  # relative change in the last year
_FAR = 2.0  # standard deviations of a prior
_AS_GOOD = 2.0  # in the loss
_SHORT, _MANY = 2.0, 0.2  # standard errors by which a draw misses; a share of the draws


def estimates_table(errors: Uncertainty) -> pd.DataFrame:
    paper = [getattr(Parameters, name, np.nan) for name in errors.space.names]
    priors = list(map(_prior, errors.space.free.values()))
    return errors.table.assign(paper=paper, prior=priors, from_prior=_from_prior(errors))


def _from_prior(errors: Uncertainty) -> np.ndarray:
    space = errors.space
    away = (errors.scaled - space.centre) * np.sqrt(space.precision)
    return np.where(space.precision > 0, away, np.nan)


def _prior(free: Free) -> str:
    if free.centre is None:
        return "none"
    return f"{free.centre:g} ± {free.sd:g}" if free.sd else f"{free.centre:g} ×/÷ {free.factor:g}"


def blocks_table(blocks: HaulBlocks, modelled: Blockwise, p: HaulParameters) -> pd.DataFrame:
    columns = {c: getattr(blocks, c) for c in ("latitude", "longitude", "n_hauls", "observed")}
    return pd.DataFrame(columns | {"expected": np.asarray(expected_density(modelled, p), float)})


def empty_hauls_table(blocks: HaulBlocks, modelled: Blockwise, p: HaulParameters) -> pd.DataFrame:
    """Expected shares come from the model alone, averaged over the visits' unknown factors."""
    hauls = blocks.placed.hauls
    shares = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
    factors = factor_quantiles(shares, p)
    density = np.log(np.asarray(expected_density(modelled, p))[:, None] * factors)[blocks.of_haul]
    empty = np.exp(-np.asarray(swarms_met(density, blocks.log_mouth[:, None], p)))
    mouth = pd.cut(hauls.mouth_area, [*_MOUTHS.values(), np.inf], labels=list(_MOUTHS))
    each = pd.DataFrame({"observed": hauls.density == 0, "expected": empty.mean(axis=1)})
    groups = each.groupby(mouth.add_categories("unknown").fillna("unknown"), observed=True)
    return groups.mean().assign(n_hauls=groups.size()).rename_axis("mouth_area")


def remarks(fit: Fit, found: Appraisal, run: xr.Dataset, spun_up: bool) -> list[str]:
    notes, errors = [], found.errors.model
    if not fit.converged:
        notes.append(
            f"The fit stopped at its limit of {fit.steps} steps, before the loss had settled. "
            "Resume it with more --steps."
        )
    if bounded := errors.space.at_bounds(errors.scaled):
        notes.append(f"On a bound, where errors are only a guide: {', '.join(bounded)}.")
    away = dict(zip(errors.space.names, _from_prior(errors), strict=True))
    for name, (value, *_) in found.stock.items():
        centre, factor = STOCK_PRIORS[name]
        away[f"the stock's {name}"] = np.log(value / centre) / np.log(factor)
    if far := [f"{name} ({x:+.1f})" for name, x in away.items() if abs(x) > _FAR]:
        notes.append(f"Far from its prior, in the prior's standard deviations: {', '.join(far)}.")
    change = yearly_change(run) if spun_up else np.zeros(0)
    if change.size and abs(change[-1]) > _UNSETTLED:
        notes.append(
            f"The total changed by {change[-1]:+.1%} in the run's last year, so the fit depends on "
            "the length of the spin-up. Fit with more --years."
        )
    return notes


def doubts(starts: pd.DataFrame, found: Appraisal, unconverged: int) -> list[str]:
    """What the other starts, the draws and the folds say against taking the fit as it stands."""
    notes, (_, low, high) = [], found.total
    rivals = starts.total[starts.loss < starts.loss.min() + _AS_GOOD]
    if ((rivals < low) | (rivals > high)).any():
        notes.append(
            f"Starts that fit about as well give totals from {rivals.min():,.0f} to "
            f"{rivals.max():,.0f} Mt, so the interval is too narrow."
        )
    if (short := np.count_nonzero(found.draws.shortfalls > _SHORT)) > _MANY * len(
        found.draws.totals
    ):
        notes.append(
            f"{short} of the {len(found.draws.totals)} draws stayed far from the normal "
            "approximation, so their intervals are rough. Fix the parameters that are poorly "
            "determined, or narrow their priors."
        )
    if unconverged:
        notes.append(f"{unconverged} of the fits with surveys held out stopped at the step limit.")
    return notes
