"""One variable on the model's cells and steps, from a file or from other fields."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from krillpodym_jax._errors import InputError, blaming
from krillpodym_jax.core.grid import Grid
from krillpodym_jax.forcing.timing import STEP, Timeline
from krillpodym_jax.ocean_files.decoding.dym import ASSUMED
from krillpodym_jax.ocean_files.decoding.units import is_unlabelled
from krillpodym_jax.ocean_files.fields import gaps
from krillpodym_jax.ocean_files.fields.land import Survey

Cells = Float[np.ndarray, " cell"]


@dataclass(eq=False)
class Field:
    """A variable that may be asked for from any thread.

    Attributes:
        at: Its mean over a step, in float32.
        origin: Its `kind`, `source`, `credit` and `terms`.
        steady: Whether every step is the same.
        notes: What was done to the data so far.
    """

    at: Callable[[int], Cells]
    origin: dict[str, Any]
    steady: bool = False
    notes: Callable[[], list[str]] = list


class SeriesReader:
    """Reads a series on the model's cells and steps, regridded and filled.

    Args:
        strict: Refuse missing values at sea, where they cannot mean that there is no ice.
        factor: What to multiply each point of the window by, to take part of a vector.
    """

    def __init__(
        self,
        survey: Survey,
        grid: Grid,
        timeline: Timeline,
        *,
        strict: bool = False,
        factor: Float[np.ndarray, "y x"] | None = None,
    ) -> None:
        self.series = series = survey.series
        self._timeline, self._factor = timeline, factor
        self._strict = strict and series.decoder.row.gaps in ("nearest", "dark")
        self._regrid, self._land = survey.regrid, survey.land(grid)
        self._beyond_ice = usual = None
        self._grid, self._blank = grid, set[int]()
        self._has_ice = not strict and bool(survey.ever_valid.any())
        # No sea is at 0 °C all over: such a record was laid out and never written.
        self._zeros_are_blank = survey.varies and not strict and series.decoder.row.unit == "degC"
        if series.decoder.row.gaps == "open water":
            if self._land.open_water is None and not strict:
                seen = (survey.ever_valid & ~self._land.dry).astype(np.float32)
                usual = grid.to_cells(self._regrid.from_window(seen)) > 0.5
            north = grid.latitude[:, None] > gaps.ICE_FREE_NORTH_OF
            self._beyond_ice = ~self._regrid.covered & north
        self._fill = gaps.Filler(series.name, grid, usual)
        self._lock = threading.Lock()
        self._last_record: tuple[int, np.ndarray] | None = None
        self._recent: dict[int, Cells] = {}
        self._points = self._open_water = 0

    def field(self) -> Field:
        series = self.series
        spec, about, stated = series.spec, series.about, series.decoder.attributes
        origin = {
            "kind": spec.kind or str(stated.get("kind", "supplied")),
            "source": series.where,
            "credit": spec.credit or _first(stated, about, "credit", "institution", "source"),
            "terms": spec.terms or _first(stated, about, "terms", "license", "licence"),
        }
        return Field(self.at, origin, len(series) == 1, self.notes)

    def at(self, step: int) -> Cells:
        weights = self._timeline.weights(step)
        with self._lock:
            if self._timeline.averaged and len(self.series) > 1:
                return self._cells(self._mean(weights), [index for index, _ in weights])
            kept = [(index, share) for index, share in weights if self._load(index, step)]
            while len(self._recent) > 3:
                del self._recent[next(iter(self._recent))]
            if len(kept) < len(weights):
                held = kept[0][0] if kept else weights[0][0]
                return self._cells(self._record(held), [held])
            return np.sum([np.float32(share) * self._recent[i] for i, share in weights], axis=0)

    def record(self, index: int) -> Cells | None:
        """One record by itself, or None if it is of ice and is empty all round the pole."""
        with self._lock:
            values = self._record(index)
            is_lost = index in self._blank and self._grid.periodic
            return None if is_lost else self._cells(values, [index])

    def _load(self, index: int, step: int) -> bool:
        """Have a record at hand. A lost one is passed over if the step only leans on it."""
        cells = self._recent.pop(index, None)
        try:
            self._recent[index] = (
                self._cells(self._record(index), [index]) if cells is None else cells
            )
        except gaps.GapError:
            start, end = self._timeline.starts[index], self._timeline.ends[index]
            if ((step + 0.5) * STEP - start) % 1 <= end - start:
                raise
        return index in self._recent

    def _record(self, index: int) -> Float[np.ndarray, "y x"]:
        # A day that straddles two steps is read once.
        if self._last_record and self._last_record[0] == index:
            return self._last_record[1]
        land = self._land
        values = self.series.read(index, self._regrid.window, land.zeros)
        if self._strict and (lost := np.isnan(values) & ~land.dry).any():
            latitude, longitude = np.broadcast_arrays(
                *self.series.points.within(self._regrid.window)
            )
            raise InputError(
                f"{self.series.locate(index)}: {lost.sum():,} sea cells have no value, the first "
                f"at {gaps.place(latitude[lost][0], longitude[lost][0])}. Mark them as land in "
                "ocean_mask, or let `krillpodym forcing build` fill them."
            )
        if self._zeros_are_blank and not np.nan_to_num(values).any():
            values[:] = np.nan
        if land.open_water is not None:
            if self._has_ice and np.isnan(values[~land.dry]).all():
                self._blank.add(index)
            absent = np.isnan(values) & land.open_water
            values[absent] = 0
            self._points += int(land.open_water.sum())
            self._open_water += int(absent.sum())
        values[land.dry] = np.nan
        self._last_record = (index, values) if self._timeline.averaged else None
        return values

    def _mean(self, weights: list[tuple[int, float]]) -> Float[np.ndarray, "y x"]:
        if len(weights) == 1:
            return self._record(weights[0][0])
        total, shares = np.zeros((2, *self._land.dry.shape), np.float32)
        for index, share in weights:
            values = self._record(index)
            valid = np.isfinite(values)
            np.add(total, np.float32(share) * values, out=total, where=valid)
            np.add(shares, np.float32(share), out=shares, where=valid)
        if self._land.open_water is not None:  # a point that had ice on one day is sea on all
            shares = np.sign(shares)
        return np.divide(total, shares, out=np.full_like(total, np.nan), where=shares > 0)

    def _cells(self, values: Float[np.ndarray, "y x"], records: list[int]) -> Cells:
        row = self.series.decoder.row
        if self._factor is not None:
            values = values * self._factor
        values = np.clip(self._regrid.from_window(values), row.low, row.high)
        if self._beyond_ice is not None:
            values[self._beyond_ice] = 0
        index, timeline = records[0], self._timeline
        length = timeline.ends[index] - timeline.starts[index]
        season = None if length > 0.5 else float(timeline.starts[index] + length / 2) % 1
        try:
            if self._blank.issuperset(records) and gaps.surely_icy(self._grid, season):
                raise gaps.GapError(gaps.EMPTY_RECORD)
            return self._fill(values, season)
        except InputError:
            with blaming(self.series.locate(index)):
                raise

    def notes(self) -> list[str]:
        series, decoder = self.series, self.series.decoder
        notes = [*series.notes, decoder.attributes.get(ASSUMED, "")]
        if series.name == "depth" and decoder.upward:
            notes += ["read as height above the sea"]
        if decoder.is_mislabelled:
            notes += ["labelled as percent, but read as a fraction: its valid range ends at 1"]
        elif is_unlabelled(decoder.label) and decoder.row.unit not in ("", "1"):
            notes += [f"no unit is given, so read as {decoder.row.unit}"]
        elif (decoder.factor, decoder.offset) != (1, 0):
            notes += [f"converted from {decoder.label}"]
        if self._land.zeros:
            notes += ["zeros on land and under the sea floor were read as missing"]
        if self._open_water:
            share = gaps.percent(self._open_water / self._points)
            notes += [f"{share} of its sea points were missing and were read as open water"]
        if self._beyond_ice is not None and self._beyond_ice.any():
            notes += [f"no ice beyond its grid, north of {-gaps.ICE_FREE_NORTH_OF:g}°S"]
        return [note for note in notes + self._fill.report() if note]


def _first(variable: dict[Any, Any], file: dict[str, Any], *keys: str) -> str:
    found = [variable.get(keys[0]), *(file.get(key) for key in keys)]
    return next((" ".join(str(text).split()) for text in found if text), "not stated")
