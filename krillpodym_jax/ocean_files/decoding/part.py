"""One variable of one file: its layout, and its maps in the units of the forcing table."""

import math
import re
from collections.abc import Hashable, Iterator
from functools import reduce

import numpy as np
import xarray as xr
from jaxtyping import Float, Int

from krillpodym_jax._errors import InputError, blaming
from krillpodym_jax.forcing.regrid import shape_of
from krillpodym_jax.forcing.variables import READABLE, TIMELESS
from krillpodym_jax.ocean_files.decoding.calendars import coverage_stamps, read_stamps
from krillpodym_jax.ocean_files.decoding.levels import (
    LAYER_BOTTOMS,
    Levels,
    find_levels,
    lone_depth,
)
from krillpodym_jax.ocean_files.decoding.naming import called_a_difference, objection, words
from krillpodym_jax.ocean_files.decoding.opening import Opened
from krillpodym_jax.ocean_files.decoding.points import find_points
from krillpodym_jax.ocean_files.decoding.spec import FieldSpec
from krillpodym_jax.ocean_files.decoding.values import Decoder

_TIME_NAMES = ("t", "month", "week", "dayofyear", "date", "valid_time", "ocean_time")
_JOINED = {"first": "the slices of {} were merged", "sum": "summed over the categories of {}"}
_BLOCK_BYTES = 100_000_000  # the most that is read at once, unless one map is larger

Window = tuple[slice, slice]


class ExtraDimensionError(InputError):
    """A dimension that is not space or time, along which the user must choose."""

    dim: Hashable


class Part:
    """Reads lazily, and keeps nothing of the file's that grows with its length but its times.

    Attributes:
        dims: The variable's dimensions in the file.
        notes: What was chosen or joined along them.
        doubt: Which of those says that the file calls it something else, or "".
    """

    def __init__(self, opened: Opened, key: Hashable, name: str, spec: FieldSpec) -> None:
        self.label, self.key, self.where = opened.label, key, f"{opened.label}, variable {key!r}"
        self._release = opened.release
        self._block: tuple[object, np.ndarray] | None = None
        self.dims = opened.dataset[key].dims
        self.notes = [
            f"position {n} of {dim}" for dim, n in spec.select.items() if dim in self.dims
        ]
        layer = READABLE[name].layer
        with blaming(self.where):
            if not spec.units and (called := called_a_difference(opened.dataset, key, name)):
                raise InputError(
                    f"the file calls it {called}, which is not {name}. Add it to its baseline "
                    f"first. If the label is wrong, state the unit with --units {name}=UNIT, or "
                    "`units` in a recipe"
                )
            dataset = _selected(opened.dataset, spec)
            array = dataset[key]
            self.points = find_points(dataset, key, spec.crs)
            others = [dim for dim in array.dims if dim not in self.points.dims]
            self._time, time_name = _find_time(dataset, array, others)
            self.stamps = (
                read_stamps(dataset, time_name) if time_name else coverage_stamps(dataset.attrs)
            )
            self._joined = _dimensions_to_join(array, others, name)
            others = [dim for dim in others if dim != self._time and dim not in self._joined]
            self.levels = find_levels(dataset, others, layer)
            vertical = self.levels.dim if self.levels else None
            extra = [dim for dim in others if dim != vertical]
            _refuse_choices(array, extra)
            self._variable = array.variable.isel(dict.fromkeys(extra, 0))
            self.decoder = Decoder(array, name, spec, self.levels is not None, self._seconds())
            if layer == "column" and not self.decoder.per_volume:
                layer = "surface"
            self._weights, self.layer_text = np.ones(1), ""
            if self.levels:
                self._weights, self.layer_text = self.levels.weights(layer, spec.depths)
            elif name not in TIMELESS and (depth := lone_depth(array, spec.select)) is not None:
                if spec.variable is None and not spec.in_memory and layer != "deep":
                    level = Levels("", np.array([depth]), np.array([[0, 2 * depth + 1]]))
                    level.weights(layer, spec.depths)  # which refuses one outside the layer
                self.layer_text = f"the level at {depth:.3g} m"
        self._bottoms = None
        if layer == "deep" and self.levels and self.levels.bounds is None:
            if LAYER_BOTTOMS in dataset and vertical in dataset[LAYER_BOTTOMS].dims:
                self._bottoms = dataset[LAYER_BOTTOMS].variable
            else:
                self.layer_text = f"layers 1 to 3, weighted 1:2:4 for want of {LAYER_BOTTOMS}"
        chunks = dict(zip(array.dims, array.encoding.get("chunksizes") or (), strict=False))
        self._time_chunk = chunks.get(self._time, 1)
        self.notes += [_JOINED[how].format(dim) for dim, how in self._joined.items()]
        if spec.depths and (self.levels is None or self.levels.bounds is None):
            self.notes.append("`depths` was not used, as it has no depth levels")
        called = objection(opened.dataset, key, name)
        self.doubt = f"used as asked, though the file calls it {called}" if called else ""
        self.notes += [self.doubt] if called else []

    def _seconds(self) -> float | None:
        if self.stamps is None or self.stamps.bounds is None:
            return None
        lengths = np.diff(self.stamps.bounds)
        return float(86_400 * lengths.mean()) if np.ptp(lengths) < 0.01 else None

    def __len__(self) -> int:
        return self._variable.sizes.get(self._time, 1)

    def release(self) -> None:
        self._block = None
        self._release()

    def stored(self, index: int, window: Window) -> Float[np.ndarray, "y x"]:
        """A record's first level in use, unpacked but not yet converted or checked."""
        first = int(np.flatnonzero(self._weights)[0])
        return self._maps(index, slice(first, first + 1), window)[0]

    def read(self, index: int, window: Window, no_zeros: bool) -> Float[np.ndarray, "y x"]:
        """A record's layer, with NaN where it is missing.

        `no_zeros` reads the zeros at the foot of each column as the sea floor.
        """
        used = np.flatnonzero(self._weights)
        if len(used) == 1 and not self.decoder.per_volume:
            return self.decoder(self.stored(index, window))
        total, thickness = np.zeros((2, *shape_of(window)), np.float32)
        weights = self._weights if self._bottoms is None else self._thicknesses(index, window)
        above_floor = np.zeros(total.shape, bool)
        for level, values in self._upwards(index, used, window):
            wet, weight = np.isfinite(values), np.float32(weights[level])
            if no_zeros:
                above_floor |= wet & ~self.decoder.is_zero(values)
                wet &= above_floor
            total += np.where(wet, values * weight, 0)
            thickness += wet * weight
        if self.decoder.per_volume:
            return np.where(thickness > 0, total, np.nan)
        return np.divide(total, thickness, out=np.full_like(total, np.nan), where=thickness > 0)

    def floor_is_zeros(self, index: int, window: Window) -> bool:
        """Whether columns end in zeros at depths at which others go on, as over a bank.

        Currents may well be 0 below some depth everywhere, but no two levels are all at 0 °C.
        """
        used = np.flatnonzero(self._weights)
        if self.levels is None or len(used) == 1 or self.decoder.per_volume:
            return False
        # A true 0 at the foot of the layer has water below it, which one more level shows.
        order = np.argsort(self.levels.values)
        used = np.union1d(used, order[np.flatnonzero(np.isin(order, used))[-1] + 1 :][:1])
        water, floor, masked = np.zeros((3, *shape_of(window)), bool)
        empty_levels = 0
        for _, values in self._upwards(index, used, window):
            zero = self.decoder.is_zero(values)
            here = np.isfinite(values) & ~zero
            if (masked & here).any():
                return False  # the file marks its floor as missing
            if here.any():
                floor |= zero & ~water
                masked |= np.isnan(values) & ~water
            water |= here
            empty_levels += bool(zero.any() and not water.any())
        if empty_levels > 1 and water.any() and self.decoder.row.unit == "degC":
            return True
        # Rounding leaves lone zeros here and there.
        floor &= water
        return bool((floor[1:] & floor[:-1]).any() and (floor[:, 1:] & floor[:, :-1]).any())

    def _upwards(
        self, index: int, used: Int[np.ndarray, " level"], window: Window
    ) -> Iterator[tuple[int, Float[np.ndarray, "y x"]]]:
        """Some levels' numbers and decoded values, from the deepest."""
        assert self.levels is not None
        used = used[np.argsort(-self.levels.values[used])]
        at_once = max(1, _BLOCK_BYTES // (4 * math.prod(shape_of(window))))
        for block in np.split(used, range(at_once, len(used), at_once)):
            maps = self._maps(index, slice(block.min(), block.max() + 1), window)
            for level in block:
                yield level, self.decoder(maps[level - block.min()])

    def _thicknesses(self, index: int, window: Window) -> Float[np.ndarray, "level y x"]:
        assert self.levels is not None and self._bottoms is not None
        order = np.argsort(self.levels.values)
        bottoms = self._load(self._bottoms, slice(index, index + 1), slice(None), window)[0]
        thickness = np.diff(np.abs(bottoms[order]), axis=0, prepend=np.float32(0))
        return np.fmax(thickness, 0)[np.argsort(order)]

    def _maps(self, index: int, levels: slice, window: Window) -> Float[np.ndarray, "level y x"]:
        # A compressed chunk that spans many times would else be unpacked once for each of them.
        size = 4 * math.prod(shape_of((levels, *window)))
        count = int(np.clip(_BLOCK_BYTES // size, 1, self._time_chunk))
        times = slice(index - index % count, index - index % count + count)
        if count == 1:
            return self._load(self._variable, times, levels, window)[0]
        if self._block is None or self._block[0] != (times, levels, window):
            self._block = (times, levels, window), self._load(self._variable, times, levels, window)
        return self._block[1][index % count]

    def _load(
        self, variable: xr.Variable, times: slice, levels: slice, window: Window
    ) -> Float[np.ndarray, "time level y x"]:
        dims = [self._time or "", self.levels.dim if self.levels else " ", *self.points.dims]
        slices = dict(zip(dims, (times, levels, *window), strict=True))
        piece = variable.isel(slices, missing_dims="ignore")
        try:
            piece = xr.Variable(piece.dims, piece.values)
        except (OSError, RuntimeError) as error:
            raise InputError(f"it cannot be read ({error}). Download or copy it again") from None
        for dim in self._joined.keys() & piece.dims:
            piece = _join(piece, dim, self._joined[dim])
        return piece.set_dims(dims).values


def _selected(dataset: xr.Dataset, spec: FieldSpec) -> xr.Dataset:
    for dim, index in spec.select.items():
        if dim in dataset.sizes and not -dataset.sizes[dim] <= index < dataset.sizes[dim]:
            raise InputError(
                f"{dim} has no position {index}. Count from 0 to {dataset.sizes[dim] - 1}"
            )
    return dataset.isel(spec.select, missing_dims="ignore")


def _find_time(
    dataset: xr.Dataset, array: xr.DataArray, dims: list[Hashable]
) -> tuple[Hashable | None, str | None]:
    """The time dimension, and the variable that dates it, which may be a scalar."""
    dated = {
        str(key): each
        for key, each in dataset.variables.items()
        if each.ndim <= 1 and (key in array.coords or "time" in str(key).lower()) and _is_time(each)
    }
    # A forecast also holds the time at which it began.
    names = sorted(dated, key=lambda key: "reference" in words(dated[key].attrs))
    for dim in dims:
        along = [key for key in names if dated[key].dims == (dim,)]
        name = str(dim).lower()
        if along or name in _TIME_NAMES or name.startswith("time"):
            if array.sizes[dim] == 0:
                raise InputError("it has no times. Check that it was written to the end")
            said = dim in along and "reference" not in words(dated[str(dim)].attrs)
            return dim, along[0] if along and not said else str(dim)
    if "year" in dims and len(dims) == 1:
        return "year", "year"
    # One time may also stand on a dimension of its own, which the maps lack.
    return None, next((key for key in names if dated[key].size == 1), None)


def _is_time(variable: xr.Variable) -> bool:
    if variable.dtype.kind == "O":
        return variable.size > 0 and hasattr(variable.values.flat[0], "year")
    units = str(variable.attrs.get("units", "")).lower()
    return variable.dtype.kind == "M" or bool(re.search(r" since +\d", units))


def _dimensions_to_join(
    array: xr.DataArray, dims: list[Hashable], name: str
) -> dict[Hashable, str]:
    """Those whose slices are parts of one field, and not alternatives."""
    joined: dict[Hashable, str] = {}
    for dim in (dim for dim in dims if array.sizes[dim] > 1):
        said = f"{dim} {words(array[dim].attrs)}".lower()
        if dim == "expver":  # ERA5 has each time in its final or in its early release
            joined[dim] = "first"
        elif name == "ice_fraction" and re.search(r"^nc |ncat|iceband|\bcat\b|categor", said):
            joined[dim] = "sum"
    return joined


def _join(piece: xr.Variable, dim: Hashable, how: str) -> xr.Variable:
    if how == "sum":
        return piece.sum([dim], min_count=1)
    slices = (piece.isel({dim: index}) for index in range(piece.sizes[dim]))
    return reduce(xr.Variable.fillna, slices)


def _refuse_choices(array: xr.DataArray, extra: list[Hashable]) -> None:
    for dim in extra:
        if array.sizes[dim] != 1:
            labels = ", ".join(map(str, array[dim].values[:6])) + ", …" * (array.sizes[dim] > 6)
            error = ExtraDimensionError(
                f"its dimension {dim!r} of {array.sizes[dim]} ({labels}) is not time, depth or "
                "position. If these are parts of a whole, add them up first. If they are "
                f"alternatives, pick one by its position with --select {dim}=0, or `select` in a "
                "recipe"
            )
            error.dim = dim
            raise error
