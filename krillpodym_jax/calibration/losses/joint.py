"""The loss of each kind of survey on a calibration's grid, and their sum."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy import sparse

from krillpodym_jax.calibration.data import Data, HaulBlocks
from krillpodym_jax.calibration.losses.squares import (
    GUESS_WEIGHT,
    Known,
    Own,
    Residuals,
    Squares,
    Units,
)
from krillpodym_jax.fit.free import Matrix, Vector
from krillpodym_jax.surveys.acoustic import AcousticSurveys, floors, surveyed_areas
from krillpodym_jax.surveys.length_hauls import LengthHauls
from krillpodym_jax.surveys.score import BLOCK, squares

HALF_WEIGHT = 5  # hauls
FLOOR = 1 / 30  # of the blocks' mean; about 1 krill per m² in KRILLBASE
_LEVEL_ERROR = 0.05

LASTING = 0.5  # SD of the model's lasting error in a small stratum's ln density
BETWEEN_YEARS = 0.9  # relative SD of a small stratum's density, until its surveys say otherwise
HOT_SPOTS = 0.7  # SD of the error that all small strata share, being put where krill gather
_SPOT = 100_000.0  # km²; a stratum of this area has half of that error
_PATCH = 300_000.0  # km²; a stratum of this area has half the variances of a small one

NETS, ACOUSTIC, LENGTHS, LEVEL = "nets", "acoustic", "lengths", "level"
MORTALITY, RESILIENCE = "mortality", "resilience"
# Priors on what the whole model does, and not on any one parameter: each median and factor.
STOCK_PRIORS = {
    # Post-larval deaths a year from every cause. Published values are mostly 0.5 to 1, and
    # CCAMLR's base case implies 0.85.
    MORTALITY: (0.75, 1.15),
    # β times the adults' density. At 8, a fifth of the adults give 70% of the larvae. A prior on
    # β itself would pull on the amount of krill, which this leaves to the surveys.
    RESILIENCE: (8.0, 1.5),
}

# The model's predictions by name; or their derivatives, with one more axis.
Predictions = dict[str, np.ndarray]


class NetLoss(Squares):
    """Nets tell where krill are: ln(floor + q × model) against ln(floor + a block's mean).

    q is the catchability. A few hauls usually miss the swarms, so q is below the ratio of the
    plain means, and seas that were seldom visited look somewhat emptier than they are.
    """

    reads, guess = "density", 0.7
    tempering = 2.0  # blocks that count as one independent block; KRILLBASE's residuals give 2

    def __init__(self, blocks: HaulBlocks, catchability: float, is_free: bool = True) -> None:
        self._blocks, self.given_catchability = blocks, catchability
        super().__init__(blocks.sampling, 1 + HALF_WEIGHT / blocks.n_hauls)
        self.centre, self.sd = np.log([catchability]), np.log([10 if is_free else 1])

    def catchability(self, own: Own) -> float:
        return float(np.exp(own.values[0]))

    def expected(self, modelled: Units, own: Own) -> Units:
        """The usual mean of each block's hauls, per m²."""
        return modelled * self.catchability(own)

    def errors(self, modelled: Units, own: Vector) -> Residuals:
        share = np.exp(min(own[0], 50))
        found = np.maximum(modelled, 0) * share
        raised = self._floor + found
        error = np.log(raised / (self._floor + self._blocks.observed))
        return Residuals(error, share / raised, (found / raised)[:, None])

    def _count(self, counted: Bool[np.ndarray, " block"]) -> None:
        super()._count(counted)
        self._floor = FLOOR * self._blocks.observed[counted].mean() or 1.0


def level_of_nets(blocks: HaulBlocks, counted: Units, catchability: float) -> Known:
    """Without acoustics, the model takes the plain mean of the blocks as its level."""
    mean = counted[None] / counted.sum()
    units = sparse.csr_array(mean @ blocks.sampling)
    return Known(
        "density", units, mean @ blocks.observed / catchability, np.array([_LEVEL_ERROR**2])
    )


class AcousticLoss(Known):
    """The logarithm of each stratum's mean, against the model's mean in the same months.

    The mean is taken before the logarithm, because the model stands for the mean of good and bad
    years. Its error has three parts: the surveys' CVs, the variance between years, and a lasting
    error that no number of surveys removes. Strata that overlap share the last two. Small strata
    share a further error, so that the amount rests mostly on the large ones.

    Attributes:
        names: The strata.
        observed: Their means, in g m⁻².
        between_years: The relative SD between years of a small stratum.
    """

    def __init__(
        self, surveys: AcousticSurveys, lasting_sd: float = LASTING, shared_sd: float = HOT_SPOTS
    ) -> None:
        table, overlap = surveys.table, surveys.overlap()
        self.names = list(overlap.index)
        member = (table.stratum.to_numpy() == np.array(self.names)[:, None]) * 1.0
        smallness = (1 + table.area.to_numpy() / _PATCH) ** -0.5
        self.between_years = _between_years(table, smallness)
        yearly = self.between_years * smallness
        errors = np.diag(table.cv**2) + np.outer(yearly, yearly) * surveys.correlation()
        units = member * table.weight.to_numpy() / np.diag(errors)
        units /= units.sum(axis=1, keepdims=True)
        self.observed = units @ table.density.to_numpy()
        sampling = np.log1p(units @ errors @ units.T)
        lasting = lasting_sd * units @ smallness
        covariance = sampling + np.outer(lasting, lasting) * overlap.to_numpy()
        shared = shared_sd * units @ (1 / (1 + surveyed_areas(surveys) / _SPOT))
        covariance += np.outer(shared, shared)
        # The logarithm of a mean of few surveys is too low by half its variance.
        unbiased = self.observed * np.exp(np.diag(sampling) / 2)
        super().__init__("acoustic", sparse.csr_array(units), unbiased, _definite(covariance))
        self.floor += units @ floors(surveys)


def _between_years(table: pd.DataFrame, smallness: Float[np.ndarray, " estimate"]) -> float:
    """From the scatter of each stratum's own surveys, beyond what their CVs explain."""
    groups = table.groupby("stratum")
    share = 1 - 1 / groups.season.transform("nunique")
    share *= groups.density.transform("max") > 0  # a place that never had krill tells nothing
    departure = (table.density / groups.density.transform("mean") - 1).fillna(0)
    excess = ((departure**2 - share * table.cv**2) / smallness**2)[share > 0].sum()
    scatter = max(excess, 0) + GUESS_WEIGHT * BETWEEN_YEARS**2
    return float(np.sqrt(scatter / (share.sum() + GUESS_WEIGHT)))


def _definite(covariance: np.ndarray) -> np.ndarray:
    """Two names for one stratum would otherwise have to agree exactly."""
    sizes, axes = np.linalg.eigh(covariance)
    return axes * np.maximum(sizes, 0.01) @ axes.T


class LengthLoss(Squares):
    """Each haul's mean length less the model's on its date, averaged over 2° blocks.

    Hauls are weighted by the number measured, and a block's weight levels off as they grow in
    number. One offset in mm is free, for errors in the growth curve and the nets' selection.
    """

    reads, guess = "lengths", 4.0
    tempering = 6.0  # blocks that count as one; KRILLBASE's residuals give 4 to 6
    centre, sd = np.zeros(1), np.array([2.0])

    def __init__(self, hauls: LengthHauls) -> None:
        (self.latitude, self.longitude), block = squares(hauls.latitude, hauls.longitude, BLOCK)
        weight = np.bincount(block, hauls.weight)
        units = sparse.csr_array((hauls.weight / weight[block], (block, np.arange(len(block)))))
        super().__init__(units, 1 + HALF_WEIGHT / weight)
        self.observed = units @ hauls.length

    def errors(self, modelled: Units, own: Vector) -> Residuals:
        ones = np.ones(len(modelled))
        return Residuals(modelled + own[0] - self.observed, ones, ones[:, None])


@dataclass(frozen=True)
class Joint:
    """The terms of a loss, by name. Each is a `Squares`, or the hauls' `Misfit`.

    Attributes:
        catchability: If given, the level is that of the nets with this catchability.
    """

    blocks: HaulBlocks
    given: dict[str, Any]
    catchability: float | None = None

    @property
    def terms(self) -> dict[str, Any]:
        terms = {name: term for name, term in self.given.items() if term.counted.any()}
        if self.catchability is not None:
            terms[LEVEL] = level_of_nets(self.blocks, self.nets.counted, self.catchability)
        return terms

    @property
    def nets(self) -> Any:
        return self.given[NETS]

    @property
    def acoustic(self) -> AcousticLoss | None:
        return self.given.get(ACOUSTIC)

    @property
    def lengths(self) -> LengthLoss | None:
        return self.given.get(LENGTHS)

    def among(self, **counted: np.ndarray) -> "Joint":
        """The loss with only some of the units of the terms named."""
        some = {name: self.given[name].among(keep) for name, keep in counted.items()}
        return replace(self, given=self.given | some)

    def each(self, ask: Callable[..., Any], *seen: Predictions) -> dict[str, Any]:
        """`ask(term, *values)` for every term, with its own units' values."""
        return {
            name: ask(term, *(term.units @ each[term.reads] for each in seen))
            for name, term in self.terms.items()
        }

    def own(self, seen: Predictions) -> dict[str, Any]:
        """Each term's own parameters, at their best."""
        return self.each(lambda term, x: term.assess(x).parameters, seen)

    def standardised(self, seen: Predictions, own: dict[str, Own]) -> dict[str, Vector]:
        """Each term's errors, given its own parameters."""
        terms = self.terms.items()
        return {name: x.standardised(x.units @ seen[x.reads], own[name]) for name, x in terms}

    def assess(self, seen: Predictions) -> tuple[float, Predictions]:
        """The loss, and its slope by each of the predictions."""
        total, slopes = 0.0, {name: np.zeros_like(values) for name, values in seen.items()}
        for term in self.terms.values():
            value, by_unit, _ = term.assess(term.units @ seen[term.reads])
            total += value
            slopes[term.reads] += term.units.T @ by_unit
        return total, slopes

    def curvatures(self, seen: Predictions, slopes: Predictions) -> dict[str, Matrix]:
        return self.each(lambda term, x, jacobian: term.gauss_newton(x, jacobian), seen, slopes)


def survey_terms(data: Data, catchability: float, is_free: bool, *errors: float) -> dict[str, Any]:
    """The loss of each survey that is given. `errors` go to `AcousticLoss`."""
    terms: dict[str, Any] = {}
    if len(data.blocks):
        terms[NETS] = NetLoss(data.blocks, catchability, is_free)
    if data.acoustic is not None:
        terms[ACOUSTIC] = AcousticLoss(data.acoustic, *errors)
    if data.lengths is not None:
        terms[LENGTHS] = LengthLoss(data.lengths)
    return terms


def stock_prior(name: str, centre: float, factor: float) -> Known:
    """A log-normal prior on what the whole model does."""
    return Known(name, sparse.csr_array([[1.0]]), np.array([centre]), np.log([factor]) ** 2)
