"""Skill on surveys that a fit has not seen: the folds, the baselines to beat, and the scores."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy import optimize

from krillpodym_jax._errors import InputError
from krillpodym_jax.biology.parameters import FUNCTIONS, Parameters
from krillpodym_jax.calibration.data import Data, HaulBlocks
from krillpodym_jax.calibration.kriging import Kriging
from krillpodym_jax.calibration.losses.joint import ACOUSTIC, LENGTHS, NETS, Joint, Predictions
from krillpodym_jax.calibration.problem import Predictor
from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.forcing.source import Forcing
from krillpodym_jax.surveys.acoustic import is_place
from krillpodym_jax.surveys.score import BLOCK, rank_score

STRIPE = 12.0  # degrees of longitude
_SLIVER = 0.1  # of a stratum's area; one with more in a fold is held out with it

_SHALLOWEST, _LEAST_CHLOROPHYLL = 10.0, 0.01  # m; mg m⁻³
_SUMMER = (48, 50, 0, 2, 4, 6)  # steps of the year, from December to February
_COEFFICIENT_SD = 3.0  # in ln density, for a term's standard deviation among the hauls

ALL, IN_SAMPLE = "all held out", "none held out"


class Sector(NamedTuple):
    """From one longitude eastward to another."""

    west: float
    east: float

    def holds(self, longitude: Float[np.ndarray, " point"]) -> Bool[np.ndarray, " point"]:
        return (longitude - self.west) % 360 < (self.east - self.west) % 360

    def __str__(self) -> str:
        ends = [(end + 180) % 360 - 180 for end in self]
        sides = ["" if end % 180 == 0 else "E" if end > 0 else "W" for end in ends]
        return " to ".join(f"{abs(end):g}°{side}" for end, side in zip(ends, sides, strict=True))


def split_sectors(blocks: HaulBlocks, count: int) -> list[Sector]:
    """Sectors with about as many blocks each, the first beginning after the widest gap."""
    if count == 0:
        return []
    columns = np.unique(blocks.longitude)
    first = columns[np.argmax(np.diff(columns, prepend=columns[-1] - 360))] - BLOCK / 2
    eastward = np.sort((blocks.longitude - BLOCK / 2 - first) % 360)
    edges = first + np.unique(eastward[np.arange(min(count, 181)) * len(eastward) // max(count, 1)])
    if count < 2 or len(edges) < count:
        raise InputError(
            f"The hauls, in {len(columns)} bands of {BLOCK:g}° of longitude, cannot be split into "
            f"{count} sectors. Choose fewer sectors but at least 2, or 0 to skip the validation."
        )
    ends = [*edges[1:], first + eastward[-1] + BLOCK]
    return [Sector(float(west), float(east)) for west, east in zip(edges, ends, strict=False)]


class Stripes(NamedTuple):
    """One in `every` of the stripes of longitude, from the `first` east of 180°."""

    first: int
    every: int

    def holds(self, longitude: Float[np.ndarray, " point"]) -> Bool[np.ndarray, " point"]:
        return (longitude + 180) % 360 // STRIPE % self.every == self.first

    def __str__(self) -> str:
        return f"stripes {self.first + 1} of {self.every}"


Fold = Sector | Stripes
# Fits to some surveys, which leave out the fold if there is one.
Fitter = Callable[[Joint, Fold | None], Predictions]


def deal_stripes(blocks: HaulBlocks, count: int) -> list[Stripes]:
    """The stripes dealt into folds, but for those with no haul; or none, if one would have all."""
    folds = [Stripes(first, count) for first in range(count)]
    folds = [fold for fold in folds if fold.holds(blocks.longitude).any()]
    return folds if len(folds) > 1 else []


def without(surveys: Joint, data: Data, *folds: Fold) -> Joint:
    """The loss of the hauls, lengths and acoustic strata that lie outside these folds."""

    def outside(longitude: np.ndarray) -> np.ndarray:
        return ~np.any([fold.holds(longitude) for fold in folds], axis=0)

    counted = {NETS: outside(data.blocks.longitude)}
    if surveys.lengths:
        counted[LENGTHS] = outside(surveys.lengths.longitude)
    if surveys.acoustic:
        _, row, cell, weight = data.samplings[ACOUSTIC]
        share = np.bincount(row, weight * outside(data.grid.cell_longitude[cell]))
        counted[ACOUSTIC] = surveys.acoustic.units @ share > 1 - _SLIVER
    return surveys.among(**counted)


class LogLinear(NamedTuple):
    """Krill in proportion to `pattern` × exp(a + b · terms)."""

    pattern: Predictions
    terms: Float[np.ndarray, "cell term"]

    def fitted(self, surveys: Joint, _: Any = None) -> Predictions:
        blocks, misfit, pattern = surveys.blocks, surveys.nets, self.pattern["density"]
        sampled = blocks.sampling @ self.terms
        # Beyond the range of the sampled water a quadratic would run away.
        terms = self.terms.clip(sampled.min(axis=0), sampled.max(axis=0)) - sampled.mean(axis=0)
        terms = np.column_stack(
            [np.ones(len(terms)), terms / np.maximum(sampled.std(axis=0), 1e-6)]
        )
        precision = np.append(0.01, np.full(terms.shape[1] - 1, _COEFFICIENT_SD**-2))
        level = blocks.observed.mean() / max((blocks.sampling @ pattern).mean(), 1e-30)
        scale = len(blocks) ** -0.5  # about a standard error, which suits BFGS's first step

        def factor(x: np.ndarray) -> np.ndarray:
            return level * np.exp(np.minimum(terms @ x * scale, 30))

        def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
            density, pull = pattern * factor(x), precision * x * scale**2
            value, slopes, _ = misfit.assess(blocks.sampling @ density)
            return value + pull @ x / 2, (slopes @ blocks.sampling * density) @ terms * scale + pull

        start = np.zeros(terms.shape[1])
        best = optimize.minimize(loss, start, jac=True, method="BFGS", options={"gtol": 0.02}).x
        return {name: self.pattern[name] * factor(best) for name in ("density", "biomass")}


def baselines(
    predict: Predictor, start: Parameters, forcing: Forcing, last_step: int
) -> dict[str, Fitter]:
    """The paper's run, scaled; a constant; a regression on the last year's ocean; and kriging."""
    # The paper's values and no added process, with the start's classes and functions.
    plain = start.replace(processes=())
    kept = [*(name for name, spec in plain.specs().items() if spec.whole), *FUNCTIONS]
    paper = predict.unaided(type(plain)(**{name: getattr(plain, name) for name in kept}))
    even = dict.fromkeys(("density", "biomass"), np.ones(forcing.grid.n_cells))
    none = np.zeros((forcing.grid.n_cells, 0))
    names = {"temperature", "chlorophyll"} & forcing.names
    year = range(max(last_step - STEPS_PER_YEAR, forcing.first_step), last_step)
    summer = [forcing.fields(step, names) for step in year if step % STEPS_PER_YEAR in _SUMMER]
    mean = {name: np.mean([fields[name] for fields in summer], axis=0) for name in names if summer}
    terms = [none]
    if "temperature" in mean:
        terms += [mean["temperature"], mean["temperature"] ** 2]
    if forcing.depth is not None:
        terms.append(np.log(np.fmax(forcing.depth, _SHALLOWEST)))
    if "chlorophyll" in mean:
        terms.append(np.log(np.maximum(mean["chlorophyll"], _LEAST_CHLOROPHYLL)))
    return {
        "paper": LogLinear(paper, none).fitted,
        "constant": LogLinear(even, none).fitted,
        "regression": LogLinear(even, np.column_stack(terms)).fitted,
        "kriging": Kriging(forcing.grid).fitted,
    }


class Refitting(Protocol):
    """What a fit to some surveys predicts, if they leave out a fold or a stratum."""

    def afresh(self, surveys: Joint, fold: Fold) -> Predictions: ...

    def with_strata(self, surveys: Joint, stratum: str) -> Predictions: ...


def validate(
    fitting: Refitting,
    fitted: Predictions,
    rivals: Mapping[str, Fitter],
    sectors: Sequence[Sector],
    data: Data,
    surveys: Joint,
) -> dict[str, Any]:
    """The `skill` in these sectors, the `stripe_skill` in as many folds, and the `strata`."""

    def fitter(fit: Callable[[Joint, Fold], Predictions], whole: Predictions) -> Fitter:
        return lambda trained, fold: fit(trained, fold) if fold else whole

    skill = stripe_skill = pd.DataFrame()
    if len(data.blocks):
        fitters = {"fitted": fitter(fitting.afresh, fitted), **rivals}
        # Both tables have the kriging of all the surveys, which is dear enough to make only once.
        fitters["kriging"] = fitter(rivals["kriging"], rivals["kriging"](surveys, None))
        skill = cross_validate(fitters, sectors, data, surveys)
        stripes = deal_stripes(data.blocks, len(sectors))
        stripe_skill = cross_validate(fitters, stripes, data, surveys) if stripes else skill[:0]
    strata = leave_out_strata(fitting.with_strata if sectors else None, fitted, data, surveys)
    return {"skill": skill, "stripe_skill": stripe_skill, "strata": strata}


def cross_validate(
    fitters: Mapping[str, Fitter], folds: Sequence[Fold], data: Data, surveys: Joint
) -> pd.DataFrame:
    """Each fitter's skill, by `sector` and `model`. One must be named "constant".

    The columns are the KRILLBASE `score` over `scored_blocks`; the `gain` in log-likelihood a
    block over the constant's, with its `gain_error`; and the `ratio` of the predicted mean to the
    hauls', over all `blocks`.
    """
    blocks, scored = data.blocks, data.scored
    whole = np.ones(len(blocks), bool), np.ones(len(scored), bool)
    parts = {str(f): (f.holds(blocks.longitude), f.holds(scored.longitude)) for f in folds}

    def predict(name: str, trained: Joint, fold: Fold | None) -> list[np.ndarray]:
        krill, nets = fitters[name](trained, fold), trained.nets
        modelled = blocks.sampling @ krill["density"]
        p = nets.assess(modelled).parameters
        # Folds are ranked together, so each is first brought to the level of its own nets.
        # Kriging is at that level already, and a factor would only put steps between its folds.
        level = 1.0 if name == "kriging" else nets.catchability(p)
        biomass = scored.modelled(krill["biomass"]) * level
        return [nets.by_block(modelled, p), nets.expected(modelled, p), biomass]

    seen = {name: predict(name, surveys, None) for name in fitters}
    unseen = {name: [np.zeros_like(x) for x in values] for name, values in seen.items()}
    for fold, (inside, inside_scored) in zip(folds, parts.values(), strict=True):
        for name, pooled in unseen.items():
            values = predict(name, without(surveys, data, fold), fold)
            for into, x, part in zip(pooled, values, (inside, inside, inside_scored), strict=True):
                into[part] = x[part]

    rows, pooled_parts = {}, dict.fromkeys([ALL, IN_SAMPLE] if parts else [IN_SAMPLE], whole)
    for label, (part, ranked) in (parts | pooled_parts).items():
        predictions = seen if label == IN_SAMPLE else unseen
        for name, (likelihood, mean, biomass) in predictions.items():
            gain = (likelihood - predictions["constant"][0])[part]
            score = rank_score(biomass[ranked], scored.observed[ranked])
            rows[label, name] = {
                "blocks": int(part.sum()),
                "scored_blocks": int(ranked.sum()),
                # Pooled, a constant differs between sectors only because each was left out in turn.
                "score": np.nan if name == "constant" else score,
                "gain": gain.mean(),
                "gain_error": gain.std() / np.sqrt(len(gain)),
                "ratio": mean[part].sum() / (blocks.observed[part].sum() or np.nan),
            }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["sector", "model"])


def leave_out_strata(
    fit: Callable[[Joint, str], Predictions] | None, whole: Predictions, data: Data, surveys: Joint
) -> pd.DataFrame:
    """Each stratum's `observed` g m⁻², the `fitted` model's, and that of a fit with it `left_out`.

    Strata that overlap it are left out with it. `others` is the geometric mean of those that
    stay, which is what a constant would predict. The places of transects are too many to leave out.
    """
    strata = surveys.acoustic
    if strata is None or data.acoustic is None:
        return pd.DataFrame()
    columns = {"observed": strata.observed, "fitted": strata.units @ whole[ACOUSTIC]}
    table = pd.DataFrame(columns, pd.Index(strata.names, name="stratum"))
    table[["left_out", "others"]] = np.nan
    rows, fits = data.acoustic.estimates, dict[bytes, Predictions]()
    whole_strata = set(rows.stratum[~is_place(rows)])
    for place, (name, overlap) in enumerate(data.acoustic.overlap().iterrows()):
        if fit and name in whole_strata and (apart := overlap.to_numpy() == 0).any():
            if (key := apart.tobytes()) not in fits:
                fits[key] = fit(surveys.among(**{ACOUSTIC: apart}), str(name))
            seen = fits[key]
            others = np.exp(np.log(np.maximum(strata.observed[apart], 1e-3)).mean())
            table.iloc[place, 2:] = (strata.units @ seen[ACOUSTIC])[place], others
    return table
