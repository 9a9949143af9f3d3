"""A stand-in for the model, in which a correction changes the krill of its own place alone.

It costs no run, and is good enough for two jobs: to choose the prior's sizes and ranges, and to
choose which combinations of the surveys are worth a run of the adjoint each.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import linalg, sparse

from krillpodym_jax.assimilation.prior import (
    MAPS,
    SHELF_MAPS,
    Prior,
    corrected,
    correlations,
    interpolation,
    nearness_to_shelves,
    places_of,
)
from krillpodym_jax.biology.corrections import BROAD, SHELF
from krillpodym_jax.biology.parameters import Parameters
from krillpodym_jax.calibration.data import Data
from krillpodym_jax.calibration.kriging import GUESSED_RANGES, likeliest, matern
from krillpodym_jax.calibration.losses.joint import (
    ACOUSTIC,
    LENGTHS,
    MORTALITY,
    NETS,
    Joint,
    Predictions,
)
from krillpodym_jax.calibration.problem import Predictor
from krillpodym_jax.fit.free import Matrix, Vector

# The SDs of the model's error in ln density at the two scales, the three ranges in km, and the
# nets' noise as a share of their whole misfit.
_GUESSES = np.array([0.7, 0.5, *GUESSED_RANGES, 150.0, 0.8])
_LARGEST_SIZE = 2.0  # for a map that the surveys hardly feel
_LEVEL = 0.5  # SD of one factor on all spawning, so that acoustics can set the amount afresh
# Seas differ in their nets and years, and a few hauls miss the swarms that many would find. This is
# the SD of that error in ln density, and its ranges in km. They are our assumptions.
_NETS_BY_SEA = 0.5, 2000.0, 1000.0
_LENGTHENING = 2.0  # mm for an e-fold more krill; only its order matters
_TRIAL_SIZE = 0.2


class Response(NamedTuple):
    """The standardised errors of some surveys, and their slopes by ln density at the knots.

    Attributes:
        by_own: Their slopes by the losses' own parameters, such as the nets' catchability.
        term: The name of each one's loss.
    """

    errors: Vector
    broad: Float[np.ndarray, "error knot"]
    shelf: Float[np.ndarray, "error near"]
    by_own: Float[np.ndarray, "error own"]
    term: np.ndarray

    @classmethod
    def of(cls, surveys: Joint, data: Data, seen: Predictions, nearness: Vector) -> "Response":
        grid = data.grid
        near = interpolation(SHELF, grid)[:, np.flatnonzero(nearness)]
        by_knot = sparse.hstack([interpolation(BROAD, grid), near], format="csr")
        by_cell, parts = _slopes_by_cell(data, seen), []
        for name, term in surveys.terms.items():
            x = term.units @ seen[term.reads]
            errors = term.standardised(x, term.assess(x).parameters)
            design = term.design(x, (term.units @ by_cell[term.reads] @ by_knot).toarray())
            parts.append((errors, *design, np.full(len(errors), name)))
        errors, slopes, by_own, names = zip(*parts, strict=True)
        broad, shelf = np.hsplit(np.vstack(slopes), [-near.shape[1]])
        return cls(np.hstack(errors), broad, shelf, linalg.block_diag(*by_own), np.hstack(names))

    def signal(self, sizes: Vector, pair: tuple[Matrix, Matrix]) -> Matrix:
        """The errors' covariance under fields with these SDs in ln density, and `correlations`."""
        total = _LEVEL**2 * np.outer(*[self.broad.sum(axis=1)] * 2)
        for size, slopes, among in zip(sizes, (self.broad, self.shelf), pair, strict=True):
            few = sparse.csr_array(slopes)
            total += size**2 * few @ (few @ among).T
        return total

    def patterns(self, prior: Prior, least: float) -> Float[np.ndarray, "pattern error"]:
        """Weights on the errors that give independent sums with a noise of 1, the best first.

        Each has at least this variance of signal. What the losses' own parameters do is noise, and
        so is the nets' error from one sea to the next.
        """
        knots, (size, *ranges) = places_of(BROAD), _NETS_BY_SEA
        by_sea = size * np.linalg.cholesky(matern(knots, knots, *ranges))
        shared = np.hstack([self.by_own, (self.term == NETS)[:, None] * self.broad @ by_sea])
        axes, sizes, _ = np.linalg.svd(shared, full_matrices=False)
        whiten = np.eye(len(axes)) - axes * (1 - 1 / np.hypot(1, sizes)) @ axes.T
        signal = self.signal(_GUESSES[:2], correlations(prior.ranges, prior.nearness))
        variances, combined = np.linalg.eigh(whiten @ signal @ whiten)
        return combined[:, variances >= min(least, variances[-1])].T[::-1] @ whiten


def _slopes_by_cell(data: Data, seen: Predictions) -> dict[str, sparse.csr_array]:
    """Each prediction's slope by the logarithm of each cell's krill."""
    krill = seen["density"] * data.grid.area
    slopes = {
        "density": sparse.diags_array(seen["density"]),
        MORTALITY: sparse.csr_array(-seen[MORTALITY] * krill[None] / krill.sum()),
    }
    for name, (weeks, row, cell, weight) in data.samplings.items():
        share = weight * (seen["biomass"][cell] + 1e-12)
        size = seen[name][row] if name == ACOUSTIC else _LENGTHENING
        entries = size * share / np.bincount(row, share)[row]
        slopes[name] = sparse.csr_array((entries, (row, cell)), (len(weeks), data.grid.n_cells))
    return slopes


def choose_prior(predict: Predictor, start: Parameters, data: Data, surveys: Joint) -> Prior:
    """The prior under which the start's errors at these nets and acoustics are likeliest.

    At each scale, spawning and mortality share that variance equally. One run with a random map
    tells how large each must be to move the surveys by its share.
    """
    seen, nearness = predict(start), nearness_to_shelves()
    if amounts := {name: x for name, x in surveys.terms.items() if name != LENGTHS}:
        surveys = Joint(surveys.blocks, amounts)
    response = Response.of(surveys, data, seen, nearness)
    own = response.by_own @ response.by_own.T

    def covariance(x: Vector) -> Matrix:
        noise = np.diag(np.where(response.term == NETS, x[-1] ** 2, 1))
        return response.signal(x[:2], correlations(x[2:5], nearness)) + own + noise

    best = likeliest(covariance, response.errors, _GUESSES)
    small = Prior(np.append(np.full(len(MAPS), _TRIAL_SIZE), 0), best[2:5].round())
    sizes = []
    for name, trial in small.maps(np.random.default_rng(0).normal(size=small.count)).items():
        moved = predict(corrected(start, {name: trial}), keep=False)
        change = standardised(surveys, seen, moved) - response.errors
        on_shelf = name in SHELF_MAPS
        local = (response.shelf if on_shelf else response.broad) @ trial.flat[small.knots_of(name)]
        gain = (np.linalg.norm(change) + 1e-9) / (np.linalg.norm(local) + 1e-9)
        sizes.append(best[int(on_shelf)] / np.sqrt(2) / gain)
    return Prior(np.append(np.fmin(sizes, _LARGEST_SIZE), _LEVEL).round(2), small.ranges)


def standardised(surveys: Joint, at: Predictions, seen: Predictions) -> Vector:
    """The errors of `seen`, with the losses' own parameters at their best for `at`."""
    return np.hstack([[], *surveys.standardised(seen, surveys.own(at)).values()])
