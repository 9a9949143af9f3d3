"""Telling land from sea in a user's file, which may mark it with zeros or not at all."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from jaxtyping import Bool, Float, Shaped

from krillpodym_jax._errors import InputError
from krillpodym_jax.core.grid import Grid
from krillpodym_jax.forcing.bundled import bundled_mask
from krillpodym_jax.forcing.part import Window, blaming
from krillpodym_jax.forcing.regrid import nearest_valid
from krillpodym_jax.forcing.series import Series

_SAMPLES = 6  # records that are read to learn how a file marks land
_COASTAL = 60e3  # m from land, within which two coastlines commonly disagree
_INSHORE = 300e3  # m from land, beyond which they never do

Mask = Bool[np.ndarray, "y x"]


@dataclass(frozen=True, eq=False)
class Land:
    """How to read a window of a series.

    Attributes:
        dry: Points that are land, whatever they hold.
        zeros: Whether zeros are what mark land, and so the sea floor too.
        open_water: Points at which missing ice means no ice.
    """

    dry: Mask
    zeros: bool
    open_water: Mask | None


class Survey:
    """What a few records show of a series."""

    def __init__(self, series: Series, window: Window) -> None:
        self.series, self.window = series, window
        shape = [part.stop - part.start for part in window]
        self.ever_valid, self.always_valid = np.zeros(shape, bool), np.ones(shape, bool)
        self.always_zero = np.ones(shape, bool)
        peak = 0.0
        for index in series.sample(_SAMPLES):
            values = series.read(index, window)
            valid = np.isfinite(values)
            self.ever_valid |= valid
            self.always_valid &= valid
            self.always_zero &= values == 0
            peak = max(peak, float(np.abs(values[valid]).max(initial=0)))
        with blaming(series.where):
            series.decoder.check_peak(peak)
            if not self.ever_valid.any() and series.decoder.row.gaps in ("nearest", "dark"):
                raise InputError("it has no values in the model's region. Check the file")

    def land(self, grid: Grid) -> Land:
        """The land, from the file's own mask or else from what lies on known land."""
        series = self.series
        is_ice = series.decoder.row.gaps == "open water"
        if series.name == "ocean_mask":
            return Land(np.zeros_like(self.ever_valid), False, None)
        if "ocean_mask" in series.masks:
            sea = series.masks["ocean_mask"][self.window]
            return Land(~sea, False, sea if is_ice else None)
        dry = np.zeros_like(self.ever_valid)
        # A habitat's zeros are values like any other.
        if self.always_zero.any() and not series.name.startswith("habitat"):
            dry = self._zeros_on_land(grid, is_ice)
        open_water = None
        if is_ice:
            offshore = self._look_up(*_coast_distance(), np.inf) > _COASTAL
            offshore &= self._look_up(grid, grid.sea, True)
            # Holes in a field that also fills the open ocean are land, or lost data.
            fills_ocean = offshore.any() and self.always_valid[offshore].mean() > 0.95
            open_water = (
                self.ever_valid & ~dry if fills_ocean else (offshore | self.ever_valid) & ~dry
            )
        return Land(dry, bool(dry.any()) and not is_ice, open_water)

    def _zeros_on_land(self, grid: Grid, is_ice: bool) -> Mask:
        zero = self.always_zero
        inshore = self._look_up(*_coast_distance(), np.inf) < _INSHORE
        lands = [~sea[self.window] for sea in self.series.masks.values()]
        lands += [~self._look_up(*_fine_sea(), True), ~self._look_up(grid, grid.sea, True)]
        dry = np.zeros_like(zero)
        for land in lands:
            if land.any() and zero[land].mean() > 0.8:
                if is_ice:  # most of the sea is rightly zero too
                    dry |= zero & land
                elif not land.all() and zero[~land].mean() < 0.15:
                    dry |= zero & (land | inshore)
        return dry

    def _look_up(
        self, grid: Grid, values: Shaped[np.ndarray, "lat lon"], outside: float
    ) -> Shaped[np.ndarray, "y x"]:
        """A model map's values at the window's points."""
        latitude, longitude = self.series.points.within(self.window)
        rows = np.nan_to_num(np.floor((latitude - grid.south) / grid.dlat), nan=1e6).astype(int)
        columns = np.nan_to_num((longitude - grid.west) % 360 // grid.dlon).astype(int)
        inside = (rows < grid.shape[0]) & (columns < grid.shape[1])
        found = values[np.clip(rows, 0, grid.shape[0] - 1), np.minimum(columns, grid.shape[1] - 1)]
        return np.where(inside, found, outside)


@cache
def _fine_sea() -> tuple[Grid, Bool[np.ndarray, "lat lon"]]:
    sea = bundled_mask()[2]
    return Grid(sea), sea


@cache
def _coast_distance() -> tuple[Grid, Float[np.ndarray, "lat lon"]]:
    """The distance in m to the nearest half-degree cell that has any land."""
    fine = _fine_sea()[1]
    grid = Grid(fine.reshape(80, -1, 720, fine.shape[1] // 720).min(axis=(1, 3)))
    return grid, grid.to_map(nearest_valid(grid, ~grid.sea, grid.sea)[1], fill=0)
