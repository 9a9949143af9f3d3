"""What a survey would find in the model: weights over the weeks of a year and a grid's cells."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import shapely
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from krillpodym_jax._errors import InputError
from krillpodym_jax.biology.krillpodym import JUVENILES, Krillpodym
from krillpodym_jax.biology.nets import NET_LENGTH, NET_RANGE, netted
from krillpodym_jax.core.clock import DAYS_BEFORE, DAYS_PER_STEP, DAYS_PER_YEAR, STEPS_PER_YEAR
from krillpodym_jax.core.grid import Grid
from krillpodym_jax.regions.named import Regions
from krillpodym_jax.regions.polygons import coverage
from krillpodym_jax.surveys.acoustic import AcousticSurveys, area_km2, is_place
from krillpodym_jax.surveys.hauls import MAX_DISTANCE, place_hauls
from krillpodym_jax.surveys.length_hauls import LengthHauls

BIOMASS, NETTED, NETTED_LENGTH = range(3)  # the columns of `survey_columns`
_NO_KRILL = 1e-12  # per m²; keeps a mean length and its gradient finite in an empty cell
_EMPTY_LENGTH = 40.0  # mm
_MOSTLY = 0.9  # of a stratum must lie within the grid's edges
_KM_PER_DEGREE = 111.2


class Sampling(NamedTuple):
    """Each observation as a mean over weeks and cells. It is a pytree, for use under `jax.jit`.

    Attributes:
        weeks: Each observation's weights on the states after each week of the year.
        row, cell, weight: Its weights on sea cells, as the entries of a sparse matrix.
    """

    weeks: Float[np.ndarray, "observation week"]
    row: Int[np.ndarray, " entry"]
    cell: Int[np.ndarray, " entry"]
    weight: Float[np.ndarray, " entry"]

    def __call__(self, field: Float[ArrayLike, "week cell"]) -> Float[Array, " observation"]:
        entries = jnp.sum(jnp.asarray(field).T[self.cell] * self.weeks[self.row], axis=1)
        return jax.ops.segment_sum(entries * self.weight, self.row, len(self.weeks))


def survey_columns(
    biology: Krillpodym, net_length: ArrayLike = NET_LENGTH, net_range: ArrayLike = NET_RANGE
) -> Float[Array, "classes 3"]:
    """What one krill of each class adds to post-larval grams, and then to `netted`'s two sums."""
    grams = (biology.parameters.class_stages >= JUVENILES) * biology.class_weights()
    return jnp.column_stack([grams, netted(biology, net_length, net_range)])


def mean_lengths(
    sampling: Sampling, weekly: Float[Array, "week 3 cell"]
) -> Float[Array, " observation"]:
    """The mean length in mm of what each haul's net would keep, from sums of `survey_columns`."""
    millimetres = sampling(weekly[:, NETTED_LENGTH]) + _NO_KRILL * _EMPTY_LENGTH
    return millimetres / (sampling(weekly[:, NETTED]) + _NO_KRILL)


def sample_strata(surveys: AcousticSurveys, grid: Grid) -> tuple[AcousticSurveys, Sampling]:
    """The surveys that a grid covers, and the means over their strata's sea and their months."""
    shapes = {name: surveys.strata[name] for name in dict.fromkeys(surveys.estimates.stratum)}
    regions = Regions.on_grid(shapes, grid)
    places = set(surveys.estimates.stratum[is_place(surveys.estimates)])
    # Ships work in straits that a grid takes for land.
    if ashore := places & set(np.array(regions.names)[regions.weights @ grid.area == 0]):
        regions = Regions.on_grid(shapes | {x: _widened(shapes[x]) for x in ashore}, grid)
        note = f"Places on the model's land take any of its sea within {MAX_DISTANCE:g} km."
        surveys = replace(surveys, notes=tuple(dict.fromkeys((*surveys.notes, note))))
    sea = dict(zip(shapes, regions.weights @ grid.area, strict=True))
    on_grid = {
        name: grid.row_area @ coverage(shape, grid).sum(axis=1) / 1e6 >= _MOSTLY * area_km2(shape)
        for name, shape in shapes.items()
    }
    surveys = surveys.where(surveys.estimates.stratum.map(on_grid), "not within the grid")
    surveys = surveys.where(surveys.estimates.stratum.map(sea) > 0, "on the model's land")
    if not len(surveys):
        raise InputError(
            f"No acoustic stratum lies in the model's sea ({surveys.reasons()}). Check that the "
            "polygons are [longitude, latitude], with south and west negative."
        )
    rows = surveys.estimates
    shares = regions.weights[[regions.names.index(name) for name in rows.stratum]].tocoo()
    weight = shares.data * grid.area[shares.col] / rows.stratum.map(sea).to_numpy()[shares.row]
    weeks = np.array([month_weights(months) for months in rows.months])
    return surveys, Sampling(weeks, shares.row, shares.col, weight)


def _widened(place: shapely.Geometry) -> shapely.Geometry:
    km = _KM_PER_DEGREE * np.array([np.cos(np.radians(place.centroid.y)), 1])
    wider = shapely.transform(place, lambda points: points * km).buffer(MAX_DISTANCE)
    return shapely.transform(wider, lambda points: points / km)


def sample_lengths_at(
    hauls: LengthHauls, grid: Grid, max_distance: float = MAX_DISTANCE
) -> tuple[LengthHauls, Sampling]:
    """The hauls in or near a grid's sea, and each one's cell on its day of the year."""
    hauls, cell, _ = place_hauls(hauls, grid, max_distance)
    return hauls, Sampling(week_weights(hauls.day), np.arange(len(cell)), cell, np.ones(len(cell)))


def month_of(days: Float[np.ndarray, " day"]) -> Int[np.ndarray, " day"]:
    """From 1 for January, for days since the start of the year."""
    return np.searchsorted(DAYS_BEFORE, days, side="right")


def month_weights(months: Sequence[int]) -> Float[np.ndarray, " week"]:
    """The mean of `week_weights` over the days of these months."""
    days = np.arange(DAYS_PER_YEAR) + 0.5
    return week_weights(days[np.isin(month_of(days), months)]).mean(axis=0)


def week_weights(days: Float[np.ndarray, " day"]) -> Float[np.ndarray, "day week"]:
    """Linear interpolation to days of the year, between the states at the ends of its weeks."""
    away = (days[:, None] / DAYS_PER_STEP - 1 - np.arange(STEPS_PER_YEAR)) % STEPS_PER_YEAR
    return np.maximum(1 - np.minimum(away, STEPS_PER_YEAR - away), 0)
