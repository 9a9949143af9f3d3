"""A sum of squared errors, with any parameters of its own at their best."""

import copy
from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float
from scipy import optimize, sparse

from krillpodym_jax.fit.free import Matrix, Vector

Units = Float[np.ndarray, " unit"]

GUESS_WEIGHT = 5  # residuals; how far a guessed spread counts beside the data's own
_TINY = 1e-20


class Assessment(NamedTuple):
    """A loss, its slope by each unit's modelled value, and the parameters that it took."""

    value: float
    slopes: Units
    parameters: Any


class Residuals(NamedTuple):
    """Modelled less observed, and its derivatives by the modelled value and the term's own."""

    value: Units
    slope: Units
    by_own: Float[np.ndarray, "unit own"]


class Own(NamedTuple):
    """A term's own parameters, and the standard deviation of its weighted errors."""

    values: Vector
    spread: float


class Squares(ABC):
    """The misfit of some units, such as blocks or strata, each a weighted mean of model values.

    Attributes:
        reads: Which of the model's predictions it takes.
        units: Turns those into a value for each unit.
        variance: Of each unit's error, or their covariance; in units of the spread squared.
        guess: Of the spread, which is then estimated. With None it is 1.
        tempering: Divides the loss, for errors that are more alike than `variance` says.
        centre, sd: The normal priors of the term's own parameters.
        counted: 1 for the units that are fitted, and 0 for those held out.
    """

    reads: str
    guess: float | None = None
    tempering = 1.0
    centre, sd = np.zeros(0), np.zeros(0)

    def __init__(self, units: sparse.csr_array, variance: np.ndarray) -> None:
        self.units, self.variance = units, variance
        self._count(np.ones(len(variance), bool))

    @abstractmethod
    def errors(self, modelled: Units, own: Vector) -> Residuals: ...

    def among(self, counted: Bool[np.ndarray, " unit"]) -> Self:
        """The misfit of some units only."""
        other = copy.copy(self)
        other._count(counted)
        return other

    def assess(self, modelled: Units) -> Assessment:
        start = np.zeros(len(self.centre))
        if start.size:
            options = {"gtol": 1e-6}
            start = optimize.minimize(
                lambda z: self._at(modelled, z)[:2], start, jac=True, method="BFGS", options=options
            ).x
        value, _, slopes, own = self._at(modelled, start)
        return Assessment(value, slopes, own)

    def by_block(self, modelled: Units, own: Own) -> Units:
        """The log-likelihood of each unit alone, counted or not, up to a constant."""
        variance = self.variance if self.variance.ndim == 1 else np.diag(self.variance)
        squares = self.errors(modelled, own.values).value ** 2 / variance
        return -squares / (2 * own.spread**2) - np.log(own.spread)

    def standardised(self, modelled: Units, own: Own) -> Vector:
        """The counted errors, scaled so that the loss is half the sum of their squares."""
        return self._whiten @ self.errors(modelled, own.values).value * self._weight(own)

    def design(
        self, modelled: Units, jacobian: Float[np.ndarray, "unit n"]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives of `standardised`: by the Jacobian's parameters, and by its own."""
        own = self.assess(modelled).parameters
        _, slope, by_own = self.errors(modelled, own.values)
        whiten = self._whiten * self._weight(own)
        return whiten @ (slope[:, None] * jacobian), whiten @ (by_own * self.sd)

    def gauss_newton(self, modelled: Units, jacobian: Float[np.ndarray, "unit n"]) -> Matrix:
        """The loss's curvature, less all that the term's own parameters can undo."""
        a, b = self.design(modelled, jacobian)
        return a.T @ a - a.T @ b @ np.linalg.solve(b.T @ b + np.eye(len(self.sd)), b.T @ a)

    def _weight(self, own: Own) -> float:
        return 1 / (own.spread * self.tempering**0.5)

    def _count(self, counted: Bool[np.ndarray, " unit"]) -> None:
        chosen = sparse.eye_array(len(counted), format="csr")[np.flatnonzero(counted)]
        if self.variance.ndim == 1:
            self._whiten = chosen @ sparse.diags_array(self.variance**-0.5)
        else:
            root = np.linalg.cholesky(self.variance[np.ix_(counted, counted)])
            self._whiten = np.linalg.solve(root, chosen.toarray())
        self.counted = counted * 1.0

    def _at(self, modelled: Units, z: Vector) -> tuple[float, Vector, Units, Own]:
        """The loss and its slopes, where the term's own parameters are z prior SDs from centre."""
        values = self.centre + self.sd * z
        errors = self.errors(modelled, values)
        whitened = self._whiten @ errors.value
        value, variance = whitened @ whitened / 2, 1.0
        if self.guess is not None:
            count = len(whitened) + GUESS_WEIGHT
            variance = (2 * value + GUESS_WEIGHT * self.guess**2) / count
            value = count * np.log(variance / self.guess**2) / 2
        pull = self._whiten.T @ whitened / (variance * self.tempering)
        by_z = pull @ errors.by_own * self.sd + z
        own = Own(values, variance**0.5)
        return float(value / self.tempering + z @ z / 2), by_z, pull * errors.slope, own


class Known(Squares):
    """Quantities with log-normal errors about known values, and no parameter of their own."""

    def __init__(
        self, reads: str, units: sparse.csr_array, known: Units, variance: np.ndarray
    ) -> None:
        super().__init__(units, variance)
        self.reads, self.known = reads, known
        # A floor far below the known value keeps a model with no krill there from ruling the fit.
        self.floor = 1e-3 * known + _TINY

    def errors(self, modelled: Units, own: Vector) -> Residuals:
        raised = np.maximum(modelled, 0) + self.floor
        return Residuals(
            np.log(raised / (self.known + self.floor)), 1 / raised, np.zeros((len(raised), 0))
        )
