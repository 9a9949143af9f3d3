"""What a calibration found, and the tables and remarks by which to judge it."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from krillpodym_jax.biology.parameters import Parameters
from krillpodym_jax.calibration import likelihood
from krillpodym_jax.calibration.data import HaulBlocks
from krillpodym_jax.calibration.likelihood import HaulParameters, expected_density
from krillpodym_jax.calibration.losses.joint import STOCK_PRIORS
from krillpodym_jax.calibration.losses.misfit import Blockwise
from krillpodym_jax.calibration.posterior_summary import PosteriorSummary
from krillpodym_jax.calibration.result import FittedMap, Total
from krillpodym_jax.core.parameters import fit_summary
from krillpodym_jax.core.summary import Summary
from krillpodym_jax.fit.free import Free
from krillpodym_jax.fit.optimiser import Fit
from krillpodym_jax.fit.uncertainty import Uncertainty
from krillpodym_jax.results.page import Table, interval_text
from krillpodym_jax.run.report.figures import yearly_change
from krillpodym_jax.surveys.residuals import as_json

_MOUTHS = {"up to 1": 0.0, "1 to 3": 1.0, "3 to 6": 3.0, "over 6": 6.0}  # m²
_QUANTILES = 40
_UNSETTLED = 0.02  # relative change in the last year
_FAR = 2.0  # standard deviations of a prior
_AS_GOOD = 2.0  # in the loss
_SHORT, _MANY = 2.0, 0.2  # standard errors by which a draw misses; a share of the draws


@dataclass(frozen=True, eq=False, repr=False)
class Findings(FittedMap):
    """What `calibrate` found, besides what any `FittedMap` has.

    Attributes:
        estimates: For each free parameter, its `value`, `standard_error`, 95% interval from `low`
            to `high`, whether it is `at_bound`, its value in the `paper`, its `prior`, and
            its distance `from_prior` in that prior's standard deviations.
        correlations: Of those estimates.
        poorly_determined: A sentence for each direction of which the hauls say little.
        total: Post-larval biomass on 1 January in Mt: its `value`, and 95% from `low` to `high`.
            Those ends are NaN if the total `is_relative` to the nets.
        haul_parameters, haul_estimates: How single hauls scatter about the fit, and those of
            these parameters that were fitted.
        blocks: For each 2° block with hauls, the `observed` and `expected` mean density.
        empty_hauls: By the net's mouth, the `observed` and `expected` share of empty hauls.
        strata: Each acoustic stratum's `observed` g m⁻², the `fitted` model's, that of a fit with
            it `left_out`, and the geometric mean of the `others`.
        starts: Each start's last `loss`, its `steps`, whether it `converged`, and its `total`.
        drawn_totals: The total of each draw, in Mt.
        mortality: The post-larvae's a year from all causes, with its interval, if it had a prior.
        resilience: Likewise β times the density of adults about an adult.
        terms: What the losses estimated of the surveys themselves, such as `net_catchability`.
    """

    estimates: pd.DataFrame
    correlations: pd.DataFrame
    poorly_determined: tuple[str, ...]
    total: Total
    haul_parameters: HaulParameters
    haul_estimates: pd.DataFrame
    blocks: pd.DataFrame
    empty_hauls: pd.DataFrame
    strata: pd.DataFrame
    starts: pd.DataFrame
    drawn_totals: tuple[float, ...]
    mortality: Total | None
    resilience: Total | None
    terms: pd.Series

    @property
    def is_relative(self) -> bool:
        """Whether only nets set the total, which then has no interval."""
        return math.isnan(self.total.low)

    def headline(self) -> str:
        total = f"The fitted model has {self.total.text('Mt')} of post-larval krill on 1 January"
        relative = ", relative to the nets, which cannot tell the amount" * self.is_relative
        return self._with_trust(f"{total}{relative}.")

    def stock_text(self) -> str:
        parts = []
        if self.mortality:
            rate, low, high = self.mortality
            ends = interval_text(low, high, "{:.2f}".format)
            parts.append(f"Post-larval mortality from all causes is {rate:.2f} a year{ends}.")
        if self.resilience:
            # The steepness of Beverton–Holt's curve.
            share, low, high = ((1 + x) / (5 + x) for x in self.resilience)
            ends = interval_text(low, high, "{:.0%}".format)
            parts.append(f"A fifth of the adults would give {share:.0%} of the larvae{ends}.")
        return " ".join(parts)

    def summary(self) -> str:
        columns = ["paper", "value", "standard_error", "low", "high"]
        parts = [str(Table.of(self.estimates[columns]))]
        parts += [*self._skill_texts(), Table.of(self.strata, "Acoustic strata, g m-2:").titled()]
        if len(self.starts) > 1:
            parts.append(str(replace(Table.of(self.starts), decimals={"loss": 1})))
        remarks = "\n".join([*self.poorly_determined, *self.notes])
        found = [*(part.headline() for part in self.comparison.others), self.stock_text()]
        parts += [remarks, "\n".join(filter(None, found)), self.headline()]
        return "\n\n".join(filter(None, parts))

    def to_dict(self) -> dict[str, Any]:
        tables = "estimates", "correlations", "haul_estimates", "strata", "terms"
        return super().to_dict() | {
            "total": self.total.to_dict(),
            "total_is_relative": self.is_relative,
            "drawn_totals": list(self.drawn_totals),
            "mortality": self.mortality and self.mortality.to_dict(),
            "resilience": self.resilience and self.resilience.to_dict(),
            **{name: as_json(getattr(self, name)) for name in tables},
            "starts": as_json(self.starts.reset_index(), "records"),
            "poorly_determined": list(self.poorly_determined),
        }

    def _summary(self) -> Summary:
        return fit_summary(self.headline(), self.parameters, self.estimates)

    def _losses(self) -> dict[Any, float]:
        return self.starts.loss.to_dict()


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
    factors = likelihood.factor_quantiles(shares, p)
    density = np.log(np.asarray(expected_density(modelled, p))[:, None] * factors)[blocks.of_haul]
    empty = np.exp(-np.asarray(likelihood.swarms_met(density, blocks.log_mouth[:, None], p)))
    mouth = pd.cut(hauls.mouth_area, [*_MOUTHS.values(), np.inf], labels=list(_MOUTHS))
    each = pd.DataFrame({"observed": hauls.density == 0, "expected": empty.mean(axis=1)})
    groups = each.groupby(mouth.add_categories("unknown").fillna("unknown"), observed=True)
    return groups.mean().assign(n_hauls=groups.size()).rename_axis("mouth_area")


def remarks(fit: Fit, found: PosteriorSummary, run: xr.Dataset, spun_up: bool) -> list[str]:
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


def doubts(starts: pd.DataFrame, found: PosteriorSummary, unconverged: int) -> list[str]:
    """What the other starts, the draws and the folds say against taking the fit as it stands."""
    notes, (_, low, high) = [], found.total
    rivals = starts.total[starts.loss < starts.loss.min() + _AS_GOOD]
    if ((rivals < low) | (rivals > high)).any():
        notes.append(
            f"Starts that fit about as well give totals from {rivals.min():,.0f} to "
            f"{rivals.max():,.0f} Mt, so the interval is too narrow."
        )
    short, count = np.count_nonzero(found.draws.shortfalls > _SHORT), len(found.draws.totals)
    if short > _MANY * count:
        notes.append(
            f"{short} of the {count} draws stayed far from the normal "
            "approximation, so their intervals are rough. Fix the parameters that are poorly "
            "determined, or narrow their priors."
        )
    if unconverged:
        notes.append(f"{unconverged} of the fits with surveys held out stopped at the step limit.")
    return notes
