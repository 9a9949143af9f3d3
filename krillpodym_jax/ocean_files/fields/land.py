"""Telling land from sea in a user's file, which may mark it with zeros or not at all."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache

import numpy as np
from jaxtyping import Bool, Float, Shaped

from krillpodym_jax._errors import InputError, blaming
from krillpodym_jax.core.grid import Grid
from krillpodym_jax.forcing.bundled import bundled_mask
from krillpodym_jax.forcing.regrid import nearest_valid, shape_of
from krillpodym_jax.forcing.variables import READABLE
from krillpodym_jax.ocean_files.decoding.part import Part
from krillpodym_jax.ocean_files.decoding.series import Series

_SAMPLES = 6  # records that are read to learn how a file marks land
_COASTAL = 60e3  # m from land, within which two coastlines commonly disagree
_INSHORE = 300e3  # m from land, beyond which they never do
_WARM_BELT = (-46, -38)  # degrees north, where the real sea is several degrees above 0 °C

Mask = Bool[np.ndarray, "y x"]


@dataclass(frozen=True, eq=False)
class Land:
    """How to read a window of a series.

    Attributes:
        dry: Points that are land, whatever they hold.
        zeros: Whether zeros are what mark land and the sea floor.
        open_water: Points at which missing ice means no ice.
    """

    dry: Mask
    zeros: bool
    open_water: Mask | None


class Survey:
    """What a few records show of a series.

    Attributes:
        regrid: From the series' points to the grid, which needs only those in `window`.
        varies: Whether any of them differs from place to place.
        doubts: Why the series may not be what it is read as.
    """

    def __init__(self, series: Series, grid: Grid) -> None:
        self.series, self.regrid = series, series.points.regridder(grid)
        self.window = window = self.regrid.window
        if series.name == "depth":
            self._settle_sign()
        shape, decoder = shape_of(window), series.decoder
        n_valid, n_zero, n_sentinel = np.zeros((3, *shape), np.int8)
        peak, self.varies = 0.0, False
        filled: list[int] = []
        self.doubts = [part.doubt for part in series.parts if part.doubt][:1]
        records = series.sample(_SAMPLES)
        for turn, index in enumerate([*records, len(series) - 1]):
            if turn == len(records) and filled:
                break  # the last record is a last resort, for a file that is nearly empty
            values = series.read(index, window)
            valid = np.isfinite(values)
            if not valid.any():
                continue
            if not filled and self._centres_on_zero(values):
                self.doubts.append("it looks like an anomaly: north of 46°S it is about 0 °C")
                series.notes.append(self.doubts[-1])
            filled.append(index)
            n_valid += valid
            n_zero += decoder.is_zero(values)
            n_sentinel += decoder.is_sentinel(values)
            peak = max(peak, float(np.abs(values[valid]).max()))
            self.varies |= bool(np.ptp(values[valid]) > 0)
        count = max(len(filled), 1)
        self.ever_valid, self.always_zero = n_valid > 0, n_zero == count
        self._always_sentinel = n_sentinel == count
        self._mostly_valid, self._mostly_zero = 2 * n_valid > count, 2 * n_zero > count
        self._zero_floor = bool(filled) and series.apply(filled[0], Part.floor_is_zeros, window)
        series.release()
        with blaming(series.where):
            decoder.check_peak(peak)
            if not filled and decoder.row.gaps in ("nearest", "dark"):
                raise InputError("it has no values in the model's region. Check the file")

    def _centres_on_zero(self, values: Float[np.ndarray, "y x"]) -> bool:
        """Arithmetic keeps a variable's attributes, so that only its values show an anomaly."""
        if self.series.decoder.row.unit != "degC":
            return False
        latitude = self.series.points.within(self.window)[0]
        belt = (latitude > _WARM_BELT[0]) & (latitude < _WARM_BELT[1]) & (np.abs(values) > 0)
        return bool(belt.any() and 0.1 < np.mean(values[belt] < 0) < 0.9)

    def _settle_sign(self) -> None:
        """Take a relief as height or depth by its label, which the known sea must bear out."""
        series, decoder = self.series, self.series.decoder
        stored = series.apply(0, Part.stored, self.window)
        series.release()
        real = (stored != 0) & (np.abs(stored * decoder.factor) < 9_000) & (np.abs(stored) != 999)
        at_sea = real & self._look_up(*_fine_sea(), False)
        sample = stored[at_sea if at_sea.any() else real]
        below = float((sample < 0).mean()) if sample.size else 0.0
        belied = decoder.upward is not None and abs(below - decoder.upward) > 0.8
        belied &= bool(at_sea.any()) and not series.spec.positive
        # An array that the user has negated keeps its old attributes.
        if decoder.upward is None or (belied and series.spec.in_memory):
            decoder.upward = below > 0.5
        elif belied:
            said, meant = ("height", "down") if decoder.upward else ("depth", "up")
            raise InputError(
                f"{series.where}: the file says that it is {said}, which would put the open sea "
                f'above sea level. If the label is wrong, set `positive = "{meant}"` in a recipe.'
            )

    def against_the_coast(self, sea: Mask) -> tuple[float, float]:
        """The share of the known open sea that is not `sea`, and that of known land which is."""
        offshore = self._look_up(*_coast_distance(), 0) > _COASTAL
        land = ~self._look_up(*_fine_sea(), True)
        lost, gained = (~sea[offshore]).sum(), sea[land].sum()
        return lost / max(offshore.sum(), 1), gained / max(land.sum(), 1)

    def land(self, grid: Grid) -> Land:
        """The land, from the file's own mask or else from what lies on known land."""
        series = self.series
        is_ice = series.decoder.row.gaps == "open water"
        if series.name == "ocean_mask":
            return Land(np.zeros_like(self.ever_valid), False, None)
        if "ocean_mask" in series.masks:
            sea = series.masks["ocean_mask"][self.window]
            return Land(~sea, self._zero_floor, sea if is_ice else None)
        dry = np.zeros_like(self.ever_valid)
        has_true_zeros = series.name.startswith("habitat") or series.name not in READABLE
        if self._zero_floor or (series.name == "depth" and self.varies):
            dry |= self.always_zero
        elif self.always_zero.any() and not has_true_zeros:
            dry = self._zeros_on_land(grid, is_ice)
        if is_ice:
            return Land(dry, False, self._open_water(grid, dry))
        zeros = self._zero_floor or bool(dry.any())
        if self._always_sentinel.any():
            lost, gained = self.against_the_coast(~self._always_sentinel)
            dry |= self._always_sentinel & (lost < 0.15 and gained < 0.2)
        return Land(dry, zeros, None)

    def wet(self, grid: Grid) -> Float[np.ndarray, "y x"]:
        """The share of each point that is sea: a mask's value, or 1 where a field has values."""
        if self.series.name == "ocean_mask":
            return np.nan_to_num(self.series.read(0, self.window))
        return (self.ever_valid & ~self.land(grid).dry).astype(np.float32)

    def _open_water(self, grid: Grid, dry: Mask) -> Mask | None:
        offshore = self._look_up(*_coast_distance(), np.inf) > _COASTAL
        offshore &= self._look_up(grid, grid.sea, True)

        def fills_ocean(points: Mask) -> bool:
            return bool(points[offshore].sum() >= 0.95 * offshore.sum())

        if offshore.any() and fills_ocean(self._mostly_valid) and self._mostly_zero[offshore].any():
            return None  # open water is written as 0, so holes are land or lost data
        for sea in self.series.masks.values():
            sea = sea[self.window]
            if fills_ocean(sea) and not (self.ever_valid & ~dry & ~sea).any():
                return sea & ~dry
        return (offshore | self.ever_valid) & ~dry

    def _zeros_on_land(self, grid: Grid, is_ice: bool) -> Mask:
        zero = self.always_zero
        distance = self._look_up(*_coast_distance(), np.inf)
        lands = [~sea[self.window] for sea in self.series.masks.values()]
        lands += [~self._look_up(*_fine_sea(), True), ~self._look_up(grid, grid.sea, True)]
        dry = np.zeros_like(zero)
        for land in lands:
            if land.any() and zero[land].mean() > 0.8:
                if is_ice:  # most of the sea is rightly zero too
                    dry |= zero & (land | (distance == 0))
                elif not land.all() and zero[~land].mean() < 0.15:
                    dry |= zero & (land | (distance < _INSHORE))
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


def doubt_notes(surveys: Mapping[str, Survey]) -> list[str]:
    return [f"Check {name}: {doubt}." for name, each in surveys.items() for doubt in each.doubts]
