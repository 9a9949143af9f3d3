"""Standard errors, correlations and poorly determined directions, from a loss's curvature."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.linalg

from krillpodym_jax.core.parameters import ParameterSet
from krillpodym_jax.fit.free import Matrix, Space, Vector
from krillpodym_jax.fit.objective import Problem

Z_95 = 1.959964
_POOR = 1.0  # the data know less of a direction than the priors, or than a modest step
_FLAT = 1e-3  # or next to nothing
_NO_INFORMATION = 1e-6


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The normal approximation about a fit, in logarithms for parameters fitted in them.

    Attributes:
        scaled: The fitted values, so scaled.
        information: What the data alone say of them: the loss's second derivatives.
        covariance: Their covariance, from the data and the priors.
    """

    space: Space
    scaled: Vector
    information: Matrix
    covariance: Matrix

    @property
    def errors(self) -> Vector:
        return np.sqrt(np.diag(self.covariance))

    @property
    def table(self) -> pd.DataFrame:
        """Each `value`, `standard_error`, 95% interval from `low` to `high`, and `at_bound`."""
        space, values = self.space, self.space.values(self.scaled)
        ends = self.scaled + Z_95 * np.outer([-1, 1], self.errors)
        low, high = space.values(np.clip(ends, space.low, space.high))
        columns = {
            "value": values,
            "standard_error": self.errors * space.value_slopes(self.scaled),
            "low": low,
            "high": high,
            "at_bound": np.isin(space.names, space.at_bounds(self.scaled)),
        }
        return pd.DataFrame(columns, pd.Index(space.names, name="parameter"))

    @property
    def correlations(self) -> pd.DataFrame:
        matrix = self.covariance / np.outer(self.errors, self.errors)
        return pd.DataFrame(matrix, self.space.names, self.space.names)

    @property
    def poorly_determined(self) -> list[str]:
        """A sentence for each direction that the data say less about than the priors do."""
        typical = self.space.typical
        sizes, axes = np.linalg.eigh(self.information * np.outer(typical, typical))
        verdicts = {
            "The fit is not at a minimum along": sizes < -_POOR,
            "The data do not determine": (sizes >= -_POOR) & (sizes < _FLAT),
            "The data say little about": (sizes >= _FLAT) & (sizes < _POOR),
        }
        return [
            f"{verdict} {self._direction(axis)}."
            for verdict, chosen in verdicts.items()
            for axis in _plainest(axes[:, chosen])
        ]

    def error_of(self, gradient: Vector) -> float:
        """The standard error of any quantity, from its gradient by the scaled values."""
        return float(np.sqrt(gradient @ self.covariance @ gradient))

    def _direction(self, axis: Vector) -> str:
        main = np.flatnonzero(np.abs(axis) >= 0.35 * np.abs(axis).max())
        names, signs = self.space.names, np.sign(axis * axis[main[0]])
        up, down = ([names[k] for k in main if signs[k] == sign] for sign in (1, -1))
        if not down:
            return " and ".join(up) + (" rising together" if len(up) > 1 else "")
        return f"a rise in {' and '.join(up)} with a fall in {' and '.join(down)}"


def _plainest(axes: np.ndarray) -> np.ndarray:
    """Rows that span the same directions as these columns, each led by a parameter of its own."""
    if not axes.size:
        return axes.T
    leaders = scipy.linalg.qr(axes.T, pivoting=True)[2][: axes.shape[1]]
    return np.linalg.solve(axes[np.sort(leaders)].T, axes.T)


def from_information(space: Space, scaled: Vector, information: Matrix) -> Uncertainty:
    """Add the priors and invert. A flat or downhill direction gets a huge error, never NaN."""
    sizes = np.outer(space.typical, space.typical)
    curvatures, axes = np.linalg.eigh((information + np.diag(space.precision)) * sizes)
    covariance = axes / np.maximum(curvatures, _NO_INFORMATION) @ axes.T * sizes
    return Uncertainty(space, scaled, information, covariance)


def uncertainty(objective: Problem, parameters: ParameterSet) -> Uncertainty:
    """The errors of fitted parameters, if the objective's loss is minus a log-likelihood."""
    scaled = objective.space.read(parameters)
    return from_information(objective.space, scaled, objective.curvature(scaled))
