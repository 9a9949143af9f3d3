"""All the terms' errors, as functions of the numbers at age and of the surveys' own parameters."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from krillpodym_jax.assimilation.seasons.hindcast import ByAge, cohort_table
from krillpodym_jax.assimilation.seasons.terms import Krill, Term
from krillpodym_jax.biology.parameters import Parameters
from krillpodym_jax.fit.free import Vector

# Where growth is free, each prior's factor about the start.
GROWTH = {"length_max": 1.1, "growth_rate": 1.25, "growth_season": 1.5}
_ABSENT = -60.0  # ln of the numbers of an age that has no post-larvae yet


class Slopes(NamedTuple):
    """One term's errors, and their derivatives by their own unit's ln numbers and by `own`."""

    errors: Float[np.ndarray, "unit part"]
    by_age: Float[np.ndarray, "unit part age"]
    by_own: Float[np.ndarray, "unit part own"]


class Misfit:
    """`own` is every term's parameters and then any of growth, each in SDs of its prior.

    Attributes:
        covariances: Of each term's weighed errors. The fit estimates them.
    """

    def __init__(self, terms: Sequence[Term], parameters: Parameters, free_growth: bool) -> None:
        self.terms, self._parameters = terms, parameters
        self.covariances = [term.guess for term in terms]
        self._growth = GROWTH if free_growth else {}
        self._own_ends = np.cumsum([term.n_own for term in terms])
        self.n_own = int(self._own_ends[-1]) + len(self._growth)
        self._ends = np.cumsum([len(term) for term in terms])[:-1]
        self._weeks = np.vstack([term.sampling.weeks for term in terms])
        self.seasons = np.concatenate([term.table.season for term in terms])
        self._cohorts = cohort_table(parameters)
        self._compiled = {x: jax.jit(getattr(self, x)) for x in ("_errors", "_slopes", "_modelled")}

    def by_term(self, values: Any) -> list[Any]:
        return np.split(values, self._ends)

    def growth(self, own: Any) -> dict[str, Any]:
        p = self._parameters
        values = zip(self._growth.items(), own[self._own_ends[-1] :], strict=True)
        found = {name: getattr(p, name) * factor**x for (name, factor), x in values}
        return {name: jnp.clip(x, *p.specs()[name][2:4]) for name, x in found.items()}

    def errors(self, log_numbers: ByAge, own: Vector) -> list[np.ndarray]:
        return self._call("_errors", log_numbers, own)

    def slopes(self, log_numbers: ByAge, own: Vector) -> list[Slopes]:
        return [Slopes(*x) for x in self._call("_slopes", log_numbers, own)]

    def modelled(self, log_numbers: ByAge, own: Vector) -> list[np.ndarray]:
        return self._call("_modelled", log_numbers, own)

    def whitened(self, values: Sequence[np.ndarray]) -> np.ndarray:
        """Each term's errors or their derivatives, as independent rows with an SD of 1."""
        rows = []
        for term, covariance, x in zip(self.terms, self.covariances, values, strict=True):
            weighed = (term.weighing @ x.reshape(len(x), -1)).reshape(
                -1, len(covariance), x[0, 0].size
            )
            root = np.linalg.inv(np.linalg.cholesky(covariance * term.tempering))
            rows.append((root @ weighed).reshape(-1, *x.shape[2:]))
        return np.concatenate(rows)

    def loss(self, errors: Sequence[np.ndarray]) -> float:
        return float(np.sum(self.whitened(errors) ** 2) / 2)

    def with_gradient(self, log_numbers: ByAge, own: Vector) -> tuple[float, ByAge, Vector]:
        found, by_numbers, by_own = self.slopes(log_numbers, own), [], np.zeros(self.n_own)
        for term, covariance, x in zip(self.terms, self.covariances, found, strict=True):
            precision = np.linalg.inv(covariance * term.tempering)
            pull = term.weighing.T @ (term.weighing @ x.errors) @ precision
            by_numbers.append(np.einsum("up,upa->ua", pull, x.by_age))
            by_own += np.einsum("up,upo->o", pull, x.by_own)
        return self.loss([x.errors for x in found]), np.vstack(by_numbers), by_own

    def each(self, log_numbers: Any, own: Any) -> Iterator[tuple[Term, Krill, Array]]:
        """Each term, with the krill at its units and its own parameters."""
        p = self._parameters.replace(self.growth(own), draws={})
        length = p.length(jnp.asarray(p.class_ages), p)
        cohorts = self._weeks @ self._cohorts.sum(axis=1)

        def mean(by_class: Array) -> Array:
            sums = self._weeks @ jnp.einsum("wca,c->wa", self._cohorts, by_class)
            return jnp.where(cohorts > 0, sums / np.maximum(cohorts, 1e-12), by_class[-1])

        columns = (
            jnp.where(cohorts > 0, log_numbers, _ABSENT),
            mean(length),
            mean(p.weight(length, p)),
        )
        krill = map(Krill, *(jnp.split(x, self._ends) for x in columns))
        return zip(self.terms, krill, jnp.split(own, self._own_ends)[:-1], strict=True)

    def _errors(self, log_numbers: Array, own: Array) -> list[Array]:
        return [term.errors(krill, x) for term, krill, x in self.each(log_numbers, own)]

    def _modelled(self, log_numbers: Array, own: Array) -> list[Array]:
        return [term.modelled(krill, x) for term, krill, x in self.each(log_numbers, own)]

    def _slopes(self, log_numbers: Array, own: Array) -> list[Any]:
        # A unit's errors depend on its own numbers alone, so one change by age serves all units.
        def errors(change: Array, own: Array) -> list[Any]:
            return self._errors(log_numbers + change, own)

        none = jnp.zeros(log_numbers.shape[1])
        slopes = jax.jacfwd(errors, (0, 1))(none, own)
        return [(x, *pair) for x, pair in zip(errors(none, own), slopes, strict=True)]

    def _call(self, name: str, *arguments: np.ndarray) -> Any:
        with jax.enable_x64():
            return jax.device_get(self._compiled[name](*arguments))
