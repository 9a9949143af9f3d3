"""Acoustic surveys and lengths beside what they would have found in a run."""

import json
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from krillpodym_jax._errors import InputError
from krillpodym_jax.regions.named import OUTSIDE, region_at
from krillpodym_jax.results.page import number_text
from krillpodym_jax.run.report.figures import postlarval_biomass, run_grid
from krillpodym_jax.surveys.acoustic import LARGE_STRATA, AcousticSurveys
from krillpodym_jax.surveys.length_frequencies import LengthFrequencies, sample_frequencies
from krillpodym_jax.surveys.length_hauls import LengthHauls
from krillpodym_jax.surveys.sampling import Sampling, month_of, sample_lengths_at, sample_strata
from krillpodym_jax.surveys.seasons import RunSeasons

_PAIR = ["observed", "modelled"]
_NO_KRILL = "where the model has no post-larvae"


@dataclass(frozen=True, eq=False)
class AcousticComparison:
    """Acoustic surveys against the model. Every ratio is the model's over the surveys'.

    Attributes:
        table: The surveys' table, with the `observed` and `modelled` g m⁻² of each estimate.
    """

    surveys: AcousticSurveys
    table: pd.DataFrame

    @property
    def strata(self) -> pd.DataFrame:
        """By stratum: `n` estimates, their weighted means in g m⁻², and the `ratio` of those."""
        return _with_ratio(weighted_means(self.table, "stratum"))

    @property
    def large_strata(self) -> pd.DataFrame:
        """The seven large strata of Area 48 in Mt, as means over the surveys of all seven.

        Both sides are a density times the survey's stated area. It is empty without all seven.
        """
        rows = self.table[self.table.large]
        rows = rows[rows.groupby("season").stratum.transform("nunique") == len(LARGE_STRATA)]
        megatonnes = rows[_PAIR].mul(rows.area / 1e6, axis=0).groupby(rows.stratum).mean()
        return _with_ratio(megatonnes.reindex(list(LARGE_STRATA)).dropna())

    @property
    def large_total(self) -> dict[str, float] | None:
        """The sums of `large_strata`, and their ratio."""
        if self.large_strata.empty:
            return None
        return dict(_with_ratio(self.large_strata[_PAIR].sum().to_frame().T).iloc[0].items())

    def headline(self) -> str:
        strata, total = self.strata.dropna(), self.large_total
        if strata.empty:
            modelled = number_text(self.strata.modelled.mean())
            return f"Acoustics: the surveys found no krill, where the model has {modelled} g m⁻²."
        text = (
            f"Acoustics: the model has {number_text(strata.ratio.median())} times the surveys' "
            f"density in the median stratum of {len(strata)}"
        )
        text += " that had krill" * (len(strata) < len(self.strata))
        if total:
            modelled, observed = number_text(total["modelled"]), number_text(total["observed"])
            text += f", and {modelled} Mt against {observed} in the seven large strata of Area 48"
        return text + "."

    def summary(self) -> str:
        return f"{self.headline()}\n{self.surveys.summary()}"

    def to_dict(self) -> dict[str, Any]:
        total = self.large_total
        return {
            "n_records": self.surveys.n_records,
            "n_estimates": len(self.table),
            "n_independent": int(self.table.independent.sum()),
            "strata": _plain(self.strata),
            "large_strata": _plain(self.large_strata),
            "large_total": total and _plain(pd.Series(total)),
            "dropped": self.surveys.dropped,
            "left_out": self.surveys.left_out.sort_values("line").to_dict("records"),
            "notes": list(self.surveys.notes),
        }


@dataclass(frozen=True, eq=False)
class LengthComparison:
    """Hauls' mean lengths against the model. Means are weighted by `LengthHauls.weight`.

    Attributes:
        table: Each haul, with its `subarea`, `weight`, and `observed` and `modelled` mm.
    """

    hauls: LengthHauls
    table: pd.DataFrame

    @property
    def subareas(self) -> pd.DataFrame:
        """By subarea: `n` hauls, their means in mm, and the model's less the hauls'."""
        return _with_difference(weighted_means(self.table, "subarea"))

    def figures(self) -> dict[str, float]:
        """The `bias` (model less hauls), `rmse` and the hauls' own `sd` in mm; `correlation`."""
        return _length_figures(self.table)

    def headline(self) -> str:
        return _length_headline("Lengths", "haul", self.figures())

    def summary(self) -> str:
        return f"{self.headline()}\n{self.hauls.summary()}"

    def to_dict(self) -> dict[str, Any]:
        return {
            "n_records": self.hauls.n_records,
            "n_hauls": len(self.hauls),
            **_plain(pd.Series(self.figures())),
            "subareas": _plain(self.subareas),
            "dropped": dict(self.hauls.dropped),
            "notes": list(self.hauls.notes),
        }


@dataclass(frozen=True, eq=False)
class FrequencyComparison:
    """The mean of each length frequency against the model's in its area and months.

    Attributes:
        table: Each sample, with its `observed` and `modelled` mm, weighted by its effective size.
    """

    frequencies: LengthFrequencies
    table: pd.DataFrame

    @property
    def series(self) -> pd.DataFrame:
        """By series: `n` samples, their means in mm, and the model's less the samples'."""
        return _with_difference(weighted_means(self.table, "series"))

    def headline(self) -> str:
        return _length_headline("Length frequencies", "sample", _length_figures(self.table))

    def summary(self) -> str:
        return f"{self.headline()}\n{self.frequencies.summary()}"

    def to_dict(self) -> dict[str, Any]:
        return {
            "n_records": self.frequencies.n_records,
            "n_samples": len(self.table),
            **_plain(pd.Series(_length_figures(self.table))),
            "series": _plain(self.series),
            "dropped": dict(self.frequencies.dropped),
            "notes": list(self.frequencies.notes),
        }


def _length_figures(table: pd.DataFrame) -> dict[str, float]:
    if table.empty:
        return dict.fromkeys(("bias", "rmse", "sd", "correlation"), np.nan)
    pair, weight = table[_PAIR].to_numpy().T, table.weight.to_numpy()
    covariance, error = np.cov(pair, aweights=weight, ddof=0), pair[1] - pair[0]
    sd = np.sqrt(np.diag(covariance))
    return {
        "bias": float(np.average(error, weights=weight)),
        "rmse": float(np.sqrt(np.average(error**2, weights=weight))),
        "sd": float(sd[0]),
        "correlation": float(covariance[0, 1] / sd.prod()) if sd.min() > 1e-4 else np.nan,
    }


def _length_headline(title: str, row: str, found: dict[str, float]) -> str:
    if np.isnan(found["bias"]):
        return f"{title}: the model has no post-larval krill at any {row}."
    correlation = "undefined" if np.isnan(r := found["correlation"]) else f"{r:.2f}"
    return (
        f"{title}: the model's krill are {abs(found['bias']):.1f} mm "
        f"{'shorter' if found['bias'] < 0 else 'longer'} than the {row}s' on average. Its "
        f"root-mean-square error is {found['rmse']:.1f} mm, where the {row}s' own standard "
        f"deviation is {found['sd']:.1f}, and the correlation is {correlation}."
    )


def compare_acoustic(surveys: AcousticSurveys, modelled: ArrayLike) -> AcousticComparison:
    """Given the model's g m⁻² for each estimate, as `sample_strata` finds them."""
    table = surveys.table.rename(columns={"density": "observed"})
    return AcousticComparison(surveys, table.assign(modelled=np.asarray(modelled, float)))


def compare_lengths(hauls: LengthHauls, modelled: ArrayLike) -> LengthComparison:
    """Given the model's mm for each haul, or NaN where it has no krill."""
    modelled = np.asarray(modelled, float)
    hauls = hauls.where(there := np.isfinite(modelled), _NO_KRILL)
    subarea = region_at(hauls.latitude, hauls.longitude)
    table = hauls.to_dataframe().rename(columns={"length": "observed"})
    table = table.assign(modelled=modelled[there], weight=hauls.weight)
    return LengthComparison(hauls, table.assign(subarea=np.where(subarea == "", OUTSIDE, subarea)))


def weighted_means(table: pd.DataFrame, by: Any) -> pd.DataFrame:
    """The number of rows in each group, and their `observed` and `modelled` means by `weight`."""
    sums = table.assign(**{name: table[name] * table.weight for name in _PAIR}, n=1)
    sums = sums.groupby(by)[["n", "weight", *_PAIR]].sum()
    return sums[["n"]].join(sums[_PAIR].div(sums.weight, axis=0))


def _with_ratio(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(ratio=table.modelled / table.observed.where(table.observed > 0))


def _with_difference(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(difference=table.modelled - table.observed)


def _plain(table: pd.DataFrame | pd.Series) -> dict[str, Any]:
    """JSON values, with None for NaN."""
    return json.loads(table.to_json(orient="index"))


def acoustic_in_run(seasons: RunSeasons, surveys: AcousticSurveys) -> AcousticComparison:
    grid = run_grid(seasons.run)
    surveys, sampling = sample_strata(surveys, grid)
    rows = surveys.estimates
    (grams,), timing = seasons.sample(
        sampling,
        rows.season,
        [months[-1] for months in rows.months],
        lambda maps: [grid.to_cells(postlarval_biomass(maps).values)],
    )
    found = compare_acoustic(surveys, grams)
    return replace(found, table=found.table.assign(timing=timing))


def lengths_in_run(
    seasons: RunSeasons, hauls: LengthHauls, max_distance: float
) -> LengthComparison:
    hauls, sampling = sample_lengths_at(hauls, run_grid(seasons.run), max_distance)
    length, timing = _mean_lengths(seasons, sampling, hauls.season, month_of(hauls.day))
    found = compare_lengths(hauls, length)
    return replace(found, table=found.table.assign(timing=timing[np.isfinite(length)]))


def frequencies_in_run(
    seasons: RunSeasons, frequencies: LengthFrequencies, max_distance: float
) -> FrequencyComparison:
    frequencies, sampling = sample_frequencies(frequencies, run_grid(seasons.run), max_distance)
    rows = frequencies.samples.drop(columns="place").rename(columns={"length": "observed"})
    last_month = [months[-1] for months in rows.months]
    length, timing = _mean_lengths(seasons, sampling, rows.season, last_month)
    table = rows.assign(modelled=length, timing=timing, weight=rows.effective_size)
    there = np.isfinite(length)
    return FrequencyComparison(frequencies.where(there, _NO_KRILL), table[there])


def _mean_lengths(
    seasons: RunSeasons, sampling: Sampling, season: ArrayLike, last_month: ArrayLike
) -> tuple[np.ndarray, np.ndarray]:
    """The mean by number in mm, or NaN where there are no krill; and each one's timing."""
    grid = run_grid(seasons.run)

    def read(maps: xr.Dataset) -> list[np.ndarray]:
        length = grid.to_cells(maps.mean_length.values) if "mean_length" in maps else np.nan
        if np.isnan(length).any():
            raise InputError(
                "This run was made before runs mapped their mean lengths. Run it again, or extend "
                "it by a year with --resume and --years (resume and years in Python)."
            )
        number = grid.to_cells(maps.postlarval_density.values) * (length > 0)
        return [number, number * length]

    (found, millimetres), timing = seasons.sample(sampling, season, last_month, read)
    return millimetres / np.where(found > 1e-30, found, np.nan), timing
