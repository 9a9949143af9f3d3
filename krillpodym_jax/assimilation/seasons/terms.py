"""What each kind of dated survey finds, given the numbers at each age, and how far to trust it."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from scipy import sparse

from krillpodym_jax._errors import InputError
from krillpodym_jax.biology.nets import NET_LENGTH, NET_RANGE
from krillpodym_jax.calibration.losses.joint import BETWEEN_YEARS, HALF_WEIGHT, LengthLoss, NetLoss
from krillpodym_jax.calibration.losses.squares import GUESS_WEIGHT
from krillpodym_jax.core.grid import Grid
from krillpodym_jax.core.thresholds import at_least
from krillpodym_jax.surveys.acoustic import AcousticSurveys
from krillpodym_jax.surveys.hauls import Hauls, place_hauls, place_name
from krillpodym_jax.surveys.length_frequencies import (
    LengthFrequencies,
    Selection,
    log_shares,
    sample_frequencies,
)
from krillpodym_jax.surveys.length_hauls import LengthHauls
from krillpodym_jax.surveys.sampling import Sampling, sample_lengths_at, sample_strata, week_weights
from krillpodym_jax.surveys.score import BLOCK, squares
from krillpodym_jax.tables.lengths import LENGTHS

Units = Float[np.ndarray, " unit"]

# The priors' SDs, about the defaults of `Selection`. Those of `range` and `sd` are in ln.
_SELECTION_SD = np.array(Selection(length=8.0, range=0.6, tilt=0.05, shift=3.0, sd=0.25))
_FITTED_CLASS = np.clip((LENGTHS - 13) // 4, 0, 10)  # of 4 mm, but up to 16 and from 53
_FITTED_CLASSES = np.eye(_FITTED_CLASS.max() + 1)[_FITTED_CLASS]
_FLOOR = 1 / 30  # of a usual density, so that an empty haul has a logarithm


class Krill(NamedTuple):
    """The post-larvae at each unit and age: ln of their number per m², and one's mm and g."""

    log_numbers: Float[Array, "unit age"]
    length: Float[Array, "unit age"]
    weight: Float[Array, "unit age"]


class Term(ABC):
    """One kind of survey. A unit is one of its series in one season.

    Args:
        table: Each unit's `series`, `season`, `observed` value, and `precision`: how many
            independent errors its own is the mean of.
        last_survey: Later units are not fitted.
        ahead: Seasons to forecast. A series of two seasons or more gets a unit like its last.

    Attributes:
        weighing: Turns all units' errors into those of the fitted ones, at a precision of 1.
        guess: Of the covariance of those, which is then estimated.
        n_own: How many parameters it has, each with a standard normal prior.
    """

    name: str
    unit: str
    kept: Any  # the surveys that lie in the model's sea
    guess: np.ndarray
    tempering, n_own = 1.0, 0

    def __init__(
        self, table: pd.DataFrame, sampling: Sampling, last_survey: int, ahead: range = range(0)
    ) -> None:
        table = table.reset_index(drop=True).astype({"season": int})
        table = table.assign(like=table.index, fitted=table.season <= last_survey)
        last = table[table.fitted].sort_values("season").groupby("series").tail(1)
        by_series = table[table.fitted].groupby("series")
        last = last[last.series.map(by_series.season.nunique()) > 1]
        usual = by_series.precision.median()
        last = last.assign(observed=np.nan, fitted=False, precision=last.series.map(usual))
        taken = set(zip(table.series, table.season, strict=True))
        more = []
        for season in ahead:
            is_free = np.array([(name, season) not in taken for name in last.series], bool)
            more.append(last[is_free].assign(season=season))
        self.table = pd.concat([table, *more], ignore_index=True)
        self.like, self.fitted = self.table.like.to_numpy(), self.table.fitted.to_numpy(bool)
        self.series, self.names = pd.factorize(self.table.series)
        every = sparse.csr_array((sampling.weight, (sampling.row, sampling.cell)))
        cells = every[self.like].tocoo()
        self.sampling = Sampling(sampling.weeks[self.like], cells.row, cells.col, cells.data)
        self.precision = self.table.precision.to_numpy(float)
        self.weighing = sparse.diags_array(self.precision**0.5, format="csr")[self.fitted]
        self.count = int(self.fitted.sum())

    def __len__(self) -> int:
        return len(self.table)

    @abstractmethod
    def errors(self, krill: Krill, own: Array) -> Float[Array, "unit part"]:
        """Modelled less observed."""

    @abstractmethod
    def modelled(self, krill: Krill, own: Array) -> Float[Array, " unit"]:
        """What each unit would find, on the scale on which errors are normal."""

    @abstractmethod
    def scatter(self, errors: np.ndarray, covariance: np.ndarray) -> Units:
        """The SD of a survey about `modelled`."""

    def shown(self, modelled: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """Values on the scale of `modelled`, in the survey's own unit."""
        return modelled

    def covariance(self, products: np.ndarray) -> np.ndarray:
        """From the sum over the fitted units of their weighed errors' products."""
        weight = GUESS_WEIGHT + len(self.guess) - 1
        return (products + weight * self.guess) / (self.count + weight)


class Frequencies(Term):
    """The roots of the shares in 4 mm classes. A random sample's have a variance of 1/4n."""

    name, unit, guess = "length frequencies", "mm", np.eye(_FITTED_CLASSES.shape[1]) / 4

    def __init__(self, given: LengthFrequencies, grid: Grid, km: float, *when: Any) -> None:
        self.kept, sampling = sample_frequencies(given, grid, km)
        rows = self.kept.samples
        table = rows[["series", "season"]].assign(
            observed=rows.length, precision=rows.effective_size
        )
        super().__init__(table, sampling, *when)
        self.roots = np.sqrt(self.kept.shares @ _FITTED_CLASSES)[self.like]
        self.n_own = len(self.names) * len(_SELECTION_SD)

    def selections(self, own: Any) -> Selection:
        """Each series' own."""
        x, usual = Selection(*(own.reshape(len(self.names), -1) * _SELECTION_SD).T), Selection()
        added = Selection(*map(jnp.add, usual, x))
        return added._replace(range=usual.range * jnp.exp(x.range), sd=usual.sd * jnp.exp(x.sd))

    def shares(self, krill: Krill, own: Array) -> Float[Array, "unit length"]:
        of_unit = jax.tree.map(lambda x: x[self.series], self.selections(own))
        return jnp.exp(jax.vmap(log_shares)(krill.log_numbers, krill.length, of_unit))

    def errors(self, krill: Krill, own: Array) -> Float[Array, "unit part"]:
        return jnp.sqrt(self.shares(krill, own) @ _FITTED_CLASSES + 1e-12) - self.roots

    def modelled(self, krill: Krill, own: Array) -> Float[Array, " unit"]:
        return self.shares(krill, own) @ LENGTHS

    def scatter(self, errors: np.ndarray, covariance: np.ndarray) -> Units:
        roots, middles = errors + self.roots, 14.5 + 4 * np.arange(len(covariance))
        slopes = 2 * roots * (middles - (roots**2 @ middles)[:, None])
        return np.sqrt(np.sum(slopes @ covariance * slopes, axis=1) / self.precision)


class Departures(Term):
    """Only a series' departures from its own mean count: a lasting error is the map's to mend."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        weight = self.precision * self.fitted
        member = sparse.csr_array((np.ones(len(self)), (self.series, np.arange(len(self)))))
        total = np.maximum(member @ weight, 1e-30)
        self._mean = member.T @ sparse.csr_array(member.multiply(weight / total[self.series]))
        self.weighing -= self.weighing @ self._mean
        self.count -= len(set(self.series[self.fitted]))
        self._observed = np.nan_to_num(self.table.observed.to_numpy(float))

    def errors(self, krill: Krill, own: Array) -> Float[Array, "unit part"]:
        return (self.modelled(krill, own) - self._scaled(self._observed))[:, None]

    def scatter(self, errors: np.ndarray, covariance: np.ndarray) -> Units:
        return np.sqrt(covariance[0, 0] / self.precision)

    def shown(self, modelled: np.ndarray, errors: np.ndarray) -> np.ndarray:
        return modelled - self._mean @ errors[:, 0]

    def _scaled(self, observed: Units) -> Units:
        return observed


class Densities(Departures):
    """In ln, with a floor under each series."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        usual = self._mean @ self._observed
        self._floor = _FLOOR * (usual + usual[self.fitted].mean() / 10) + 1e-9

    def shown(self, modelled: np.ndarray, errors: np.ndarray) -> np.ndarray:
        return np.maximum(np.exp(super().shown(modelled, errors)) - self._floor, 0)

    def _scaled(self, observed: Units) -> Units:
        return np.log(observed + self._floor)


class Acoustics(Densities):
    name, unit, guess = "acoustic", "g m-2", np.eye(1)

    def __init__(self, given: AcousticSurveys, grid: Grid, _: float, *when: Any) -> None:
        self.kept, sampling = sample_strata(given, grid)
        rows = self.kept.table
        precision = rows.weight / (BETWEEN_YEARS**2 + np.log1p(rows.cv**2))
        table = rows[["season"]].assign(series=rows.stratum, observed=rows.density)
        super().__init__(table.assign(precision=precision), sampling, *when)

    def modelled(self, krill: Krill, own: Array) -> Float[Array, " unit"]:
        return jax.nn.logsumexp(krill.log_numbers, axis=1, b=krill.weight)


class Nets(Densities):
    name, unit, guess = "nets", "m-2", np.eye(1) * NetLoss.guess**2
    tempering = NetLoss.tempering

    def __init__(self, given: Hauls, grid: Grid, km: float, last_survey: int, _: range) -> None:
        self.kept, cell = place_hauls(given, grid, km)[:2]
        count = len(cell)  # they are standardised to 1 January
        sampling = Sampling(week_weights(np.zeros(count)), np.arange(count), cell, np.ones(count))
        super().__init__(
            *_visits(self.kept, self.kept.density, np.ones(count), sampling), last_survey
        )

    def modelled(self, krill: Krill, own: Array) -> Float[Array, " unit"]:
        return jax.nn.logsumexp(krill.log_numbers, axis=1)


class MeanLengths(Departures):
    name, unit, guess = "lengths", "mm", np.eye(1) * LengthLoss.guess**2
    tempering = LengthLoss.tempering

    def __init__(
        self, given: LengthHauls, grid: Grid, km: float, last_survey: int, _: range
    ) -> None:
        self.kept, sampling = sample_lengths_at(given, grid, km)
        super().__init__(
            *_visits(self.kept, self.kept.length, self.kept.weight, sampling), last_survey
        )

    def modelled(self, krill: Krill, own: Array) -> Float[Array, " unit"]:
        kept = at_least(krill.length, NET_LENGTH, NET_RANGE / np.log(9))
        return jnp.sum(jax.nn.softmax(krill.log_numbers + jnp.log(kept)) * krill.length, axis=1)


NAMED = (Frequencies.name, Acoustics.name)  # the surveys whose series are not mere blocks
_TERMS: dict[str, Any] = {
    "length_frequencies": Frequencies,
    "acoustic": Acoustics,
    "hauls": Nets,
    "lengths": MeanLengths,
}


def between(survey: Any, first: float, last: float) -> Any:
    """The part of any kind of survey that was made in these seasons, or None if there is none."""
    if survey is None:
        return None
    season = seasons_of(survey)
    keep = (first <= season) & (season <= last)
    return survey.where(keep, f"season not from {first:g} to {last:g}") if keep.any() else None


def seasons_of(survey: Any) -> np.ndarray:
    rows = getattr(survey, "samples", getattr(survey, "estimates", survey))
    return np.asarray(rows.season, float)


def terms_of(
    surveys: dict[str, Any], grid: Grid, max_distance: float, last_survey: int, ahead: range
) -> tuple[list[Term], list[str]]:
    terms, notes = [], []
    for name in filter(surveys.__contains__, _TERMS):
        kind, survey = _TERMS[name], surveys[name]
        if name == "lengths" and "length_frequencies" in surveys:
            survey = surveys["length_frequencies"].apart_from(survey)
        is_fitted = between(survey, 0, last_survey)
        term = is_fitted and kind(survey, grid, max_distance, last_survey, ahead)
        if term and term.count:
            terms.append(term)
        else:
            notes.append(
                f"The {kind.name} tell nothing of year classes: up to {last_survey}, they have no "
                "place of their own with two seasons."
            )
    if not terms:
        raise InputError(f"{' '.join(notes)} Add --length-frequencies, or leave out --seasons.")
    return terms, notes


def _visits(
    hauls: Any, values: np.ndarray, weights: np.ndarray, sampling: Sampling
) -> tuple[pd.DataFrame, Sampling]:
    """The means of the hauls of each 2° block in each season."""
    centres, block = squares(hauls.latitude, hauls.longitude, BLOCK)
    (blocks, season), visit = np.unique([block, hauls.season], axis=1, return_inverse=True)
    total = np.bincount(visit, weights)
    shares = weights / total[visit]
    mean = sparse.csr_array((shares, (visit, np.arange(len(visit)))))
    names = [place_name(*centre) for centre in centres.T[blocks.astype(int)]]
    columns = {"series": names, "season": season, "observed": mean @ values}
    table = pd.DataFrame(columns | {"precision": total / (total + HALF_WEIGHT)})
    return table, Sampling(mean @ sampling.weeks, visit, sampling.cell, shares)
