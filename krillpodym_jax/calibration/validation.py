"""Skill on surveys that a fit has not seen: each fold or stratum, predicted from the others."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Bool
from scipy import sparse

from krillpodym_jax.calibration.data import Data
from krillpodym_jax.calibration.losses.joint import ACOUSTIC, Joint, Seen
from krillpodym_jax.calibration.losses.misfit import Blockwise
from krillpodym_jax.calibration.skill.folds import Fold, without
from krillpodym_jax.surveys.score import Blocks

ALL, IN_SAMPLE = "all held out", "none held out"

# Fits to some surveys, which leave out the fold if there is one.
Fitter = Callable[[Joint, Fold | None], Seen]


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
        biomass = scored.modelled(krill["biomass"]) * nets.catchability(p)
        return [nets.by_block(modelled, p), nets.expected(modelled, p), biomass]

    seen = {name: predict(name, surveys, None) for name in fitters}
    unseen = {name: [np.zeros_like(x) for x in values] for name, values in seen.items()}
    for fold, (inside, inside_scored) in zip(folds, parts.values(), strict=True):
        for name, pooled in unseen.items():
            values = predict(name, without(surveys, data, fold), fold)
            for into, x, part in zip(pooled, values, (inside, inside, inside_scored), strict=True):
                into[part] = x[part]

    rows: dict[tuple[str, str], dict[str, float]] = {}
    by_block = replace(scored, weights=sparse.eye_array(len(scored), format="csr"))
    for label, (part, ranked) in (parts | {ALL: whole} if parts else {}).items():
        rows |= _skill(label, unseen, blocks.observed, by_block, part, ranked)
    rows |= _skill(IN_SAMPLE, seen, blocks.observed, by_block, *whole)
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["sector", "model"])


def leave_out_strata(
    fit: Callable[[Joint, str], Seen] | None, whole: Seen, data: Data, surveys: Joint
) -> pd.DataFrame:
    """Each stratum's `observed` g m⁻², the `fitted` model's, and that of a fit with it `left_out`.

    Strata that overlap it are left out with it. `others` is the geometric mean of those that
    stay, which is what a constant would predict.
    """
    strata = surveys.acoustic
    if strata is None or data.acoustic is None:
        return pd.DataFrame()
    columns = {"observed": strata.observed, "fitted": strata.units @ whole[ACOUSTIC]}
    table = pd.DataFrame(columns, pd.Index(strata.names, name="stratum"))
    table[["left_out", "others"]] = np.nan
    for place, (name, overlap) in enumerate(data.acoustic.overlap().iterrows()):
        if fit and (apart := overlap.to_numpy() == 0).any():
            seen = fit(surveys.among(**{ACOUSTIC: apart}), str(name))
            others = np.exp(np.log(np.maximum(strata.observed[apart], 1e-3)).mean())
            table.iloc[place, 2:] = (strata.units @ seen[ACOUSTIC])[place], others
    return table


def _skill(
    label: str,
    predictions: Mapping[str, list[np.ndarray]],
    observed: Blockwise,
    scored: Blocks,
    part: Bool[np.ndarray, " block"],
    ranked: Bool[np.ndarray, " scored"],
) -> dict[tuple[str, str], dict[str, float]]:
    rows = {}
    for name, (likelihood, mean, biomass) in predictions.items():
        gain = (likelihood - predictions["constant"][0])[part]
        # Pooled, a constant differs between sectors only because each was left out in turn.
        score = np.nan if name == "constant" else scored.score(biomass, ranked)
        rows[label, name] = {
            "blocks": int(part.sum()),
            "scored_blocks": int(ranked.sum()),
            "score": score,
            "gain": gain.mean(),
            "gain_error": gain.std() / np.sqrt(len(gain)),
            "ratio": mean[part].sum() / (observed[part].sum() or np.nan),
        }
    return rows
