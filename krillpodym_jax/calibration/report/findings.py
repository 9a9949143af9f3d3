"""What a calibration found."""

import math
from dataclasses import dataclass
from typing import Any

import pandas as pd
import xarray as xr

from krillpodym_jax.biology.parameters import Parameters
from krillpodym_jax.calibration.errors.curvature import Total
from krillpodym_jax.calibration.likelihood import HaulParameters
from krillpodym_jax.calibration.validation import ALL
from krillpodym_jax.results.page import number_text
from krillpodym_jax.surveys.comparison import Comparison


@dataclass(frozen=True, eq=False, repr=False)
class Findings:
    """What `calibrate` found.

    Attributes:
        parameters: The fitted set, with its draws and the softnesses that it was fitted with.
        estimates: For each free parameter, its `value`, `standard_error`, 95% interval from `low`
            to `high`, whether it is `at_bound`, its value in the `paper`, its `prior`, and
            its distance `from_prior` in that prior's standard deviations.
        correlations: Of those estimates.
        poorly_determined: A sentence for each direction of which the hauls say little.
        total: Post-larval biomass on 1 January in Mt: its `value`, and 95% from `low` to `high`.
            Those ends are NaN if the total `is_relative` to the nets.
        skill, stripe_skill: By `sector` (or fold of stripes) and `model`, held out and not.
        haul_parameters, haul_estimates: How single hauls scatter about the fit, and those of
            these parameters that were fitted.
        blocks: For each 2° block with hauls, the `observed` and `expected` mean density.
        empty_hauls: By the net's mouth, the `observed` and `expected` share of empty hauls.
        run: What `simulate` gives with the fitted parameters.
        comparison: What `compare` makes of that run.
        history: Minus the log of likelihood × priors, at the start and after each step.
        settings: How it was fitted.
        strata: Each acoustic stratum's `observed` g m⁻², the `fitted` model's, that of a fit with
            it `left_out`, and the geometric mean of the `others`.
        starts: Each start's last `loss`, its `steps`, whether it `converged`, and its `total`.
        drawn_totals: The total of each draw, in Mt.
        mortality: The post-larvae's a year from all causes, with its interval, if it had a prior.
        resilience: Likewise β times the density of adults about an adult.
        terms: What the losses estimated of the surveys themselves, such as `net_catchability`.
    """

    parameters: Parameters
    estimates: pd.DataFrame
    correlations: pd.DataFrame
    poorly_determined: tuple[str, ...]
    total: Total
    skill: pd.DataFrame
    haul_parameters: HaulParameters
    haul_estimates: pd.DataFrame
    blocks: pd.DataFrame
    empty_hauls: pd.DataFrame
    run: xr.Dataset
    comparison: Comparison
    history: tuple[float, ...]
    converged: bool
    settings: dict[str, Any]
    notes: tuple[str, ...]
    stripe_skill: pd.DataFrame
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

    @property
    def score(self) -> float:
        """The KRILLBASE score, on the hauls that were fitted."""
        return self.comparison.score

    def headline(self) -> str:
        value, low, high = map(number_text, self.total)
        score = f"KRILLBASE score {_score(self.score)} on the hauls fitted"
        if ALL in self.skill.index:
            score += f", {_score(self.skill.score[ALL, 'fitted'])} held out"
        if self.is_relative:
            return f"{score}. Post-larval total {value} Mt, relative to the nets: no interval."
        return f"{score}. Post-larval total {value} Mt (95%: {low} to {high})."

    def stock_text(self) -> str:
        parts = []
        if self.mortality:
            text = "Post-larval mortality from all causes is {:.2f} a year (95%: {:.2f} to {:.2f})."
            parts.append(text.format(*self.mortality))
        if self.resilience:
            steepness = ((1 + x) / (5 + x) for x in self.resilience)  # of Beverton–Holt's curve
            text = "A fifth of the adults would give {:.0%} of the larvae (95%: {:.0%} to {:.0%})."
            parts.append(text.format(*steepness))
        return " ".join(parts)

    def summary(self) -> str:
        columns = ["paper", "value", "standard_error", "low", "high"]
        parts = [self.estimates[columns].rename_axis(None).to_string(float_format=number_text)]
        for label, skill in (("sectors", self.skill), ("stripes", self.stripe_skill)):
            if ALL in skill.index:
                held_out = skill.loc[ALL, ["score", "gain", "ratio"]].rename_axis(None)
                table = held_out.to_string(float_format="{:.2f}".format, na_rep="-")
                parts.append(f"Held-out {label} ({self.settings['validation']}):\n{table}")
        if len(self.strata):
            table = self.strata.dropna(axis=1, how="all").rename_axis(None)
            parts.append(f"Acoustic strata, g m-2:\n{table.to_string(float_format=number_text)}")
        if len(self.starts) > 1:
            parts.append(self.starts.to_string(float_format="{:,.1f}".format))
        remarks = "\n".join([*self.poorly_determined, *self.notes])
        found = [*(part.headline() for part in self.comparison.others), self.stock_text()]
        last = "\n".join(filter(None, [*found, self.headline()]))
        return "\n\n".join(filter(None, [*parts, remarks, last]))


def _score(value: float) -> str:
    return "undefined" if math.isnan(value) else f"{value:.3f}"
