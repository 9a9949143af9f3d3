"""Length frequencies of net surveys by area and season, and what a net would find in the model."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import shapely
from jax.typing import ArrayLike
from jaxtyping import Array, Float
from scipy import sparse

from krillpodym_jax._errors import InputError
from krillpodym_jax.biology.nets import NET_LENGTH, NET_RANGE, spread_over
from krillpodym_jax.core.grid import Grid
from krillpodym_jax.regions.named import Regions
from krillpodym_jax.surveys.hauls import MAX_DISTANCE, Kept, cells_at
from krillpodym_jax.surveys.length_hauls import LengthHauls
from krillpodym_jax.surveys.sampling import Sampling, month_of, month_weights
from krillpodym_jax.tables.lengths import LENGTHS

MOST_EFFECTIVE = 50  # independent krill that any number of tows is worth; our assumption
NEAR = 0.1  # degrees; two tables round a haul's position differently


@dataclass(frozen=True, eq=False, repr=False)
class LengthFrequencies(Kept):
    """The samples that were kept from some files, and an account of the rest.

    A sample is what one series caught in one season. A series is one net in one area.

    Attributes:
        samples: For each, its `series`, `season` (the year in which October to September ends),
            `months`, `tows`, `effective_size`, mean `length` (mm), and `place`: the area's
            polygon, or the hauls' points.
        shares: Of each sample's krill, in the 1 mm classes from 1 to 80.
        dropped: How many samples were left out, by the first reason that applied.
    """

    samples: pd.DataFrame
    shares: Float[np.ndarray, "sample length"]
    source: str = ""
    dropped: Mapping[str, int] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.samples)

    def where(self, keep: ArrayLike, reason: str = "not selected") -> "LengthFrequencies":
        """Some of the samples, with the others counted as dropped for `reason`."""
        keep = np.asarray(keep, bool)
        dropped = self._dropping(keep, reason)
        samples = self.samples[keep].reset_index(drop=True)
        return replace(self, samples=samples, shares=self.shares[keep], dropped=dropped)

    def apart_from(self, hauls: LengthHauls) -> LengthHauls:
        """The hauls of mean lengths that these samples do not already stand for."""
        points = np.asarray(shapely.points(hauls.longitude, hauls.latitude))
        twice = np.zeros(len(hauls), bool)
        for sample in self.samples.itertuples():
            then = (hauls.season == sample.season) & np.isin(month_of(hauls.day), sample.months)
            twice[then] |= shapely.dwithin(sample.place, points[then], NEAR)
        return hauls.where(~twice, "in the place and months of a length frequency")

    def summary(self) -> str:
        return self._account(f"length frequencies: {self.samples.series.nunique()} series")


def effective_size(tows: Float[np.ndarray, " sample"]) -> Float[np.ndarray, " sample"]:
    """The krill of a swarm are alike, so a tow is worth about one, and more tows level off."""
    return tows * MOST_EFFECTIVE / (tows + MOST_EFFECTIVE)


def sample_frequencies(
    frequencies: LengthFrequencies, grid: Grid, max_distance: float = MAX_DISTANCE
) -> tuple[LengthFrequencies, Sampling]:
    """The samples in a grid's sea, and the means over their areas or hauls, and their months."""
    places = frequencies.samples.place
    known = {place: _on_cells(place, grid, max_distance) for place in dict.fromkeys(places)}
    weights = sparse.vstack([known[place] for place in places], format="csr")
    totals = weights.sum(axis=1)
    frequencies = frequencies.where(totals > 0, "not in the model's sea")
    if not len(frequencies):
        raise InputError(
            f"No length frequency lies in the model's sea ({frequencies.reasons()}). Check that "
            "south and west are negative, or use a finer --resolution."
        )
    kept = weights[totals > 0].tocoo()
    weeks = np.array([month_weights(months) for months in frequencies.samples.months])
    shares = kept.data / totals[totals > 0][kept.row]
    return frequencies, Sampling(weeks, kept.row, kept.col, shares)


def _on_cells(place: shapely.Geometry, grid: Grid, max_distance: float) -> sparse.csr_array:
    if place.area:
        return sparse.csr_array(Regions.on_grid({"": place}, grid).weights.multiply(grid.area))
    longitude, latitude = shapely.get_coordinates(place).T
    cells = cells_at(latitude, longitude, grid, max_distance)
    return sparse.csr_array(np.bincount(cells, minlength=grid.n_cells)[None] * 1.0)


class Selection(NamedTuple):
    """How a series sees the krill that are there.

    Attributes:
        length, range: The net keeps half at `length`, and a quarter to three quarters over `range`.
        tilt: The rise in ln of the share caught for each mm, as large krill keep to other water.
        shift: Added to every length, for the way of measuring and for local growth.
        sd: Of the lengths at one age. All but `tilt` are in mm.
    """

    length: ArrayLike = NET_LENGTH
    range: ArrayLike = NET_RANGE
    tilt: ArrayLike = 0.0
    shift: ArrayLike = 0.0
    sd: ArrayLike = 4.0


def log_shares(
    log_numbers: Float[ArrayLike, " cohort"],
    means: Float[ArrayLike, " cohort"],
    selection: Selection,
) -> Float[Array, " length"]:
    """ln of each 1 mm class's share of the catch, from cohorts with these mean lengths."""
    lengths = jnp.asarray(LENGTHS, float)
    there = spread_over(lengths, log_numbers, jnp.add(means, selection.shift), selection.sd)
    kept = jax.nn.log_sigmoid(np.log(9) * (lengths - selection.length) / selection.range)
    return jax.nn.log_softmax(there + kept + selection.tilt * lengths)
