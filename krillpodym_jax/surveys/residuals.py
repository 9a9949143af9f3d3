"""Acoustic surveys and lengths beside what they would have found in a run."""

import json
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from krillpodym_jax._errors import InputError
from krillpodym_jax.regions.named import OUTSIDE, region_at
from krillpodym_jax.results.page import number_text
from krillpodym_jax.run.report.figures import postlarval_biomass, run_grid
from krillpodym_jax.surveys.acoustic import LARGE_STRATA, AcousticSurveys
from krillpodym_jax.surveys.hauls import Records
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

    def verdict(self) -> str:
        """What the model has, in a few words."""
        if (ratio := self.strata.ratio.dropna()).empty:
            return (
                f"{number_text(self.strata.modelled.mean())} g m⁻² where acoustics found no krill"
            )
        text = f"{number_text(ratio.median())} times the acoustic surveys' density"
        among = f"{len(ratio)} strata" + " that had krill" * (len(ratio) < len(self.strata))
        span = f"{number_text(ratio.min())} to {number_text(ratio.max())}"
        return f"{text} (the median of {among}, from {span})" if len(self.strata) > 1 else text

    def headline(self) -> str:
        text = f"Acoustics: the model has {self.verdict()}"
        if total := self.large_total:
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
            "strata": as_json(self.strata),
            "large_strata": as_json(self.large_strata),
            "large_total": total and as_json(pd.Series(total)),
            "dropped": self.surveys.dropped,
            "left_out": self.surveys.left_out.sort_values("line").to_dict("records"),
            "notes": list(self.surveys.notes),
        }


@dataclass(frozen=True, eq=False)
class MeanLengths:
    """Mean lengths against the model's.

    Attributes:
        kept: The survey, less what lies where the model has no krill.
        table: Each of its records, with its `weight`, and `observed` and `modelled` mm.
    """

    kept: Any
    table: pd.DataFrame
    title: ClassVar[str]
    record: ClassVar[str]  # what a row of the table is
    groups: ClassVar[str]  # the property that has their means

    def figures(self) -> dict[str, float]:
        """The `bias` (model less survey), `rmse` and the survey's own `sd` in mm; `correlation`."""
        if self.table.empty:
            return dict.fromkeys(("bias", "rmse", "sd", "correlation"), np.nan)
        pair, weight = self.table[_PAIR].to_numpy().T, self.table.weight.to_numpy()
        covariance, error = np.cov(pair, aweights=weight, ddof=0), pair[1] - pair[0]
        sd = np.sqrt(np.diag(covariance))
        return {
            "bias": float(np.average(error, weights=weight)),
            "rmse": float(np.sqrt(np.average(error**2, weights=weight))),
            "sd": float(sd[0]),
            "correlation": float(covariance[0, 1] / sd.prod()) if sd.min() > 1e-4 else np.nan,
        }

    def verdict(self) -> str:
        """What the model has, in a few words."""
        if np.isnan(bias := self.figures()["bias"]):
            return f"no post-larval krill at any {self.record}"
        way = "shorter" if bias < 0 else "longer"
        return f"krill {abs(bias):.1f} mm {way} than the {self.record}s' on average"

    def headline(self) -> str:
        text, found = f"{self.title}: the model has {self.verdict()}.", self.figures()
        if self.table.empty:
            return text
        correlation = "undefined" if np.isnan(r := found["correlation"]) else f"{r:.2f}"
        return (
            f"{text} Its root-mean-square error is {found['rmse']:.1f} mm, where the "
            f"{self.record}s' own standard deviation is {found['sd']:.1f}, and the correlation is "
            f"{correlation}."
        )

    def summary(self) -> str:
        return f"{self.headline()}\n{self.kept.summary()}"

    def to_dict(self) -> dict[str, Any]:
        return {
            "n_records": self.kept.n_records,
            f"n_{self.record}s": len(self.table),
            **as_json(pd.Series(self.figures())),
            self.groups: as_json(getattr(self, self.groups)),
            "dropped": dict(self.kept.dropped),
            "notes": list(self.kept.notes),
        }

    def _means(self, by: str) -> pd.DataFrame:
        means = weighted_means(self.table, by)
        return means.assign(difference=means.modelled - means.observed)


class LengthComparison(MeanLengths):
    """Those of hauls, weighted by `LengthHauls.weight`. Each has its `subarea`."""

    title, record, groups = "Lengths", "haul", "subareas"

    @property
    def hauls(self) -> LengthHauls:
        return self.kept

    @property
    def subareas(self) -> pd.DataFrame:
        """By subarea: `n` hauls, their means in mm, and the model's less the hauls'."""
        return self._means("subarea")


class FrequencyComparison(MeanLengths):
    """Those of length frequencies, each in its area and months, weighted by its effective size."""

    title, record, groups = "Length frequencies", "sample", "series"

    @property
    def series(self) -> pd.DataFrame:
        """By series: `n` samples, their means in mm, and the model's less the samples'."""
        return self._means("series")


def compare_acoustic(surveys: AcousticSurveys, modelled: ArrayLike) -> AcousticComparison:
    """Given the model's g m⁻² for each estimate, as `sample_strata` finds them."""
    table = surveys.table.rename(columns={"density": "observed"})
    return AcousticComparison(surveys, table.assign(modelled=np.asarray(modelled, float)))


def compare_lengths(hauls: LengthHauls, modelled: ArrayLike) -> LengthComparison:
    """Given the model's mm for each haul, or NaN where it has no krill."""
    modelled = np.asarray(modelled, float)
    hauls = hauls.where(there := np.isfinite(modelled), _NO_KRILL)
    table = hauls.to_dataframe().rename(columns={"length": "observed"})
    table = table.assign(modelled=modelled[there], weight=hauls.weight, subarea=subarea_of(hauls))
    return LengthComparison(hauls, table)


def weighted_means(table: pd.DataFrame, by: Any) -> pd.DataFrame:
    """The number of rows in each group, and their `observed` and `modelled` means by `weight`."""
    sums = table.assign(**{name: table[name] * table.weight for name in _PAIR}, n=1)
    sums = sums.groupby(by)[["n", "weight", *_PAIR]].sum()
    return sums[["n"]].join(sums[_PAIR].div(sums.weight, axis=0))


def _with_ratio(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(ratio=table.modelled / table.observed.where(table.observed > 0))


def as_json(table: pd.DataFrame | pd.Series, orient: Any = "index") -> Any:
    """JSON values, with None for NaN."""
    return json.loads(table.to_json(orient=orient))


def subarea_of(hauls: Records) -> np.ndarray:
    subarea = region_at(hauls.latitude, hauls.longitude)
    return np.where(subarea == "", OUTSIDE, subarea)


def acoustic_in_run(seasons: RunSeasons, surveys: AcousticSurveys, _: float) -> AcousticComparison:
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
