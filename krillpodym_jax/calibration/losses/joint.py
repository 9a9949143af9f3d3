"""All the surveys of a calibration on its grid, and the sum of their losses."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from krillpodym_jax.calibration.blocks import HaulBlocks
from krillpodym_jax.calibration.losses.acoustics import AcousticLoss
from krillpodym_jax.calibration.losses.lengths import LengthLoss
from krillpodym_jax.calibration.losses.nets import level_of_nets
from krillpodym_jax.calibration.losses.squares import Known
from krillpodym_jax.fit.free import Matrix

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
Seen = dict[str, np.ndarray]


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

    def each(self, ask: Callable[..., Any], *seen: Seen) -> dict[str, Any]:
        """`ask(term, *values)` for every term, with its own units' values."""
        return {
            name: ask(term, *(term.units @ each[term.reads] for each in seen))
            for name, term in self.terms.items()
        }

    def assess(self, seen: Seen) -> tuple[float, Seen]:
        """The loss, and its slope by each of the predictions."""
        total, slopes = 0.0, {name: np.zeros_like(values) for name, values in seen.items()}
        for term in self.terms.values():
            value, by_unit, _ = term.assess(term.units @ seen[term.reads])
            total += value
            slopes[term.reads] += term.units.T @ by_unit
        return total, slopes

    def curvatures(self, seen: Seen, slopes: Seen) -> dict[str, Matrix]:
        return self.each(lambda term, x, jacobian: term.gauss_newton(x, jacobian), seen, slopes)


def stock_prior(name: str) -> Known:
    centre, factor = np.array(STOCK_PRIORS[name])[:, None]
    return Known(name, sparse.csr_array([[1.0]]), centre, np.log(factor) ** 2)
