"""From stored numbers to checked values: fill values, flags, masks, units and ranges."""

import numbers
import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float

from krillpodym_jax._errors import InputError
from krillpodym_jax.forcing.variables import READABLE
from krillpodym_jax.ocean_files.decoding.naming import candidates, words
from krillpodym_jax.ocean_files.decoding.spec import FieldSpec
from krillpodym_jax.ocean_files.decoding.units import conversion, is_unlabelled

# Fill values that files use without declaring them. They count only where they are impossible.
_SENTINELS = np.array(
    [9.99, 99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 32767, 32768, 99999]
)
_FILL_KEY = re.compile(r"_?(fill|missing|no_?data|bad)[_ ]?(value|flag)?", re.IGNORECASE)
_ABSENT = r"land|missing|fill|coast|lake|hole|cloud|no data|invalid"
_OPEN_WATER = r"open (water|ocean|sea)|ice free|no ice|^(ocean|water|sea)$"
_PER_VOLUME = "mg m-3 day-1"
_HUGE = 1e9
_MOST_FLAGS = 6
_NSIDC_FLAGS = np.array([2.51, 2.52, 2.53, 2.54, 2.55])  # pole hole, lake, coast, land, missing
# No real field has a peak so low, but one does that was scaled down twice.
_LEAST_PEAK = {"m s-1": 0.03, "1": 0.0105, "mg m-3": 1e-3, "mg m-2 day-1": 1e-2}
_REMEDY = "If the label is wrong, give the true unit with --units {}=UNIT, or `units` in a recipe"
_SEA = r"\b(sea|ocean|water|wet)\b|^ice$"
_NOT_SEA = r"\b(land|lakes?|rivers?|inland|shelf|sheet|no[nt]?)\b"
_LAND_NAMES = ("lsm", "sftlf", "landfrac", "land_fraction", "frland")


class Decoder:
    """Converts one file's values for one variable, and refuses those that cannot be.

    Args:
        seconds: The length of each record, over which a displacement is a velocity.

    Attributes:
        literal: Whether a mask is 1 at sea, whatever its attributes say.
        upward: Whether a relief is height rather than depth, or None while that is unknown.
    """

    def __init__(
        self,
        array: xr.DataArray,
        name: str,
        spec: FieldSpec,
        on_levels: bool,
        seconds: float | None = None,
    ) -> None:
        self.name, self.row = name, READABLE[name]
        self.attributes = about = array.attrs
        self.label = spec.units or _label(about, self.row.unit)
        self._trusted, self._sea = spec.units is not None, spec.sea
        self.per_volume = False
        self.factor, self.offset = self._conversion(array, on_levels, seconds)
        # NOAA's OISST calls its ice percent, and gives both its values and its range as fractions.
        is_percent = name == "ice_fraction" and self.factor == 0.01 and not self._trusted
        self.is_mislabelled = is_percent and bool(np.isclose(_valid_range(array)[1], 1))
        self.factor = 1.0 if self.is_mislabelled else self.factor
        self.literal, self._marks_land = False, _marks_land(array.name, about)
        self.upward = spec.positive == "up" if spec.positive else _counts_upward(about)

        stored = array.encoding
        scale, shift = stored.get("scale_factor", 1), stored.get("add_offset", 0)
        packed = "scale_factor" in stored and np.dtype(stored.get("dtype", "f4")).kind in "iu"
        self._tolerance = 0.4 * abs(scale) if packed else 0.0
        half_a_step = 0.5 * abs(scale * self.factor) if packed and shift != 0 else 0.0
        self._zero = half_a_step + 1e-7 * abs(self.offset)
        self._fills = [] if spec.missing is None else [spec.missing]
        for key, fill in about.items():
            if _FILL_KEY.fullmatch(str(key)) and isinstance(fill, numbers.Real):
                self._fills += [fill * scale + shift]
        declared = "_FillValue" in stored or "missing_value" in stored
        if stored.get("dtype") == np.int16 and not declared:  # NetCDF's own fill, undeclared
            self._fills += [-32767.0 * scale + shift, -32768.0 * scale + shift]
        if name == "depth":
            self._fills += [9999, -9999]  # deeper than the Southern Ocean
        if name not in READABLE:  # it has no range by which to tell an undeclared fill
            self._fills += [-999, -9999]
        meanings = _flag_meanings(about)
        self._open_water = [
            code * scale + shift
            for code, text in meanings.items()
            if name == "ice_fraction" and re.search(_OPEN_WATER, text)
        ]
        if name != "ocean_mask":
            absent = [code for code, text in meanings.items() if re.search(_ABSENT, text)]
            self._fills += [code * scale + shift for code in absent]
        flags = np.array(list(meanings))
        self._flags = np.r_[_SENTINELS, -_SENTINELS, flags, flags * scale + shift]
        self._valid = _valid_range(array)
        if name == "ice_fraction":
            self._flags = np.r_[self._flags, _NSIDC_FLAGS / self.factor]
        if self.offset < -100:
            self._flags = np.r_[self._flags, 0]  # land, in kelvin

    def _conversion(
        self, array: xr.DataArray, on_levels: bool, seconds: float | None
    ) -> tuple[float, float]:
        unit, column = self.row.unit, self.row.layer == "column"
        if column and is_unlabelled(self.label) and array.name != self.name:
            raise InputError(
                "it has no unit, and production comes in mg, mmol and others. Give the unit with "
                f"--units {self.name}=UNIT, or `units` in a recipe"
            )
        if unit == "m s-1" and "displacement" in words(array.attrs) and _converts(self.label, "m"):
            if seconds is None:
                raise InputError(
                    "it is a displacement, and no time bounds of one length say over how long. "
                    f'If that is two days, pass --units {self.name}="{self.label}/(2 day)"'
                )
            return conversion(self.label, "m")[0] / seconds, 0.0
        if column and not _converts(self.label, unit) and _converts(self.label, _PER_VOLUME):
            if not on_levels:
                raise InputError(
                    f"it is per volume ({self.label}) with no depth levels to sum over. Give its "
                    "levels down to 300 m, or leave it out and use --derive primary_production"
                )
            self.per_volume, unit = True, _PER_VOLUME
        try:
            return conversion(self.label, unit, carbon=column)
        except InputError as error:
            raise InputError(f"{error}. {_REMEDY.format(self.name)}") from None

    def is_zero(self, values: Float[np.ndarray, "y x"]) -> Bool[np.ndarray, "y x"]:
        """Which decoded values were 0 before they were packed or converted."""
        return np.abs(values) <= 1.001 * self._zero

    def is_sentinel(self, values: Float[np.ndarray, "y x"]) -> Bool[np.ndarray, "y x"]:
        """Which decoded values, though possible, are those that files use for missing ones."""
        found = np.zeros(values.shape, bool)
        for sentinel in np.r_[_SENTINELS, -_SENTINELS] * self.factor + self.offset:
            if self.row.low < sentinel < self.row.high:
                found |= np.abs(values - sentinel) <= 1e-6 * abs(sentinel)
        return found

    def __call__(self, raw: Float[np.ndarray, "y x"]) -> Float[np.ndarray, "y x"]:
        if self.name != "ocean_mask" or self.literal:
            return self._checked(raw)
        sea = np.isin(raw, self._sea) if self._sea else _sea_by_flags(self.attributes, raw)
        if sea is not None:
            return sea.astype(np.float32)
        return 1 - np.nan_to_num(self._checked(raw)) if self._marks_land else self._checked(raw)

    def _checked(self, raw: Float[np.ndarray, "y x"]) -> Float[np.ndarray, "y x"]:
        with np.errstate(over="ignore"):
            values = raw.astype(np.float32)
            if (self.factor, self.offset) != (1, 0):
                values *= np.float32(self.factor)
                values += np.float32(self.offset)
        for codes, meaning in ((self._fills, np.nan), (self._open_water, 0)):
            for code in codes:  # to the six digits in which a message shows one
                values[np.isclose(raw, code, rtol=5e-6, atol=self._tolerance)] = meaning
        low, high, slack = self.row.low, self.row.high, self.row.slack
        if self.name == "depth":
            values = -values if self.upward else values
            values[(values < 0) & (values > -9_000)] = 0  # land
        if not (np.fmin.reduce(values, None) < low or np.fmax.reduce(values, None) > high):
            return values
        outside = (values < low) | (values > high)
        stored = raw[outside]
        filler = np.abs(stored) > _HUGE
        for flag in self._flags:
            filler |= np.isclose(stored, flag, rtol=1e-5, atol=0)
        invalid = ~filler & ((stored < self._valid[0]) | (stored > self._valid[1]))
        if len(np.unique(stored[invalid])) <= _MOST_FLAGS:  # more would mean a wrong unit
            filler |= invalid
        beyond = (values[outside] < low - slack) | (values[outside] > high + slack)
        impossible = stored[beyond & ~filler]
        if impossible.size:
            worst = impossible[np.abs(impossible).argmax()]
            label = f"labelled {self.label!r}" if self.label else "with no unit"
            unit = "" if self.row.unit == "1" else f" {self.row.unit}"
            remedy = (
                f"{_REMEDY.format(self.name)}. If that value marks missing data, set "
                f"`missing = {worst:g}` in a recipe"
            )
            if low == 0 and len(np.unique(impossible[impossible < 0])) > _MOST_FLAGS:
                remedy = f"If it is an anomaly or a logarithm, convert it first. {remedy}"
            if self.name == "ocean_mask":
                remedy = "List the values that mean sea in a recipe, such as `sea = [1, 2]`"
            raise InputError(
                f"it has {impossible.size:,} impossible values, such as {worst:g} {label}; "
                f"{self.name} lies between {low:g} and {high:g}{unit}. {remedy}"
            )
        values[outside] = np.where(filler, np.nan, values[outside])
        return np.clip(values, low, high, out=values)

    def check_peak(self, peak: float) -> None:
        """Refuse values that are in range only because the label shrank them."""
        unit = self.row.unit
        suspect = self.factor < 1 or unit.startswith("mg")
        if suspect and not self._trusted and 0 < peak < _LEAST_PEAK.get(unit, 0):
            raise InputError(
                f"it is labelled {self.label!r}, but its largest value is only "
                f"{peak / self.factor:.3g}. {_REMEDY.format(self.name)}"
            )


def _valid_range(array: xr.DataArray) -> Float[np.ndarray, " 2"]:
    """The range that the file declares, unpacked if it is given in packed integers."""
    about, stored = array.attrs, array.encoding
    ends = about.get("valid_min", -np.inf), about.get("valid_max", np.inf)
    valid = np.asarray(about.get("valid_range", ends))
    if valid.shape != (2,) or valid.dtype.kind not in "iuf":
        return np.array([-np.inf, np.inf])
    if valid.dtype.kind == "f":
        return valid
    return np.sort(valid * stored.get("scale_factor", 1) + stored.get("add_offset", 0))


def _label(about: Mapping[Any, Any], unit: str) -> str:
    """The stated unit, which some files put in brackets at the end of the long name."""
    for key in ("units", "unit", "Units", "UNITS"):
        if str(about.get(key, "")).strip():
            return str(about[key])
    found = re.search(r"[(\[]([^()\[\]]+)[)\]]\s*$", str(about.get("long_name", "")))
    return found[1] if found and _converts(found[1], unit) else ""


def _converts(label: str, unit: str) -> bool:
    try:
        conversion(label, unit, carbon=unit.startswith("mg m-") and "day" in unit)
    except InputError:
        return False
    return True


def _flag_meanings(about: Mapping[Any, Any], key: str = "flag_values") -> dict[float, str]:
    """Each declared code, with its meaning in words if the file gives one."""
    codes = about.get(key, [])
    if isinstance(codes, str):
        codes = [float(code) for code in re.findall(r"-?\d+\.?\d*", codes)]
    codes = np.atleast_1d(codes)
    if codes.dtype.kind not in "iuf":
        return {}
    meanings = [
        text.replace("_", " ") for text in str(about.get("flag_meanings", "")).lower().split()
    ]
    if len(meanings) != len(codes):
        meanings = [""] * len(codes)
    return dict(zip(codes.astype(float).tolist(), meanings, strict=True))


def _sea_by_flags(
    about: Mapping[Any, Any], stored: Float[np.ndarray, "y x"]
) -> Bool[np.ndarray, "y x"] | None:
    """Where a mask of codes or of bits is sea, if it names its codes."""
    for key in ("flag_masks", "flag_values"):
        meanings = _flag_meanings(about, key)
        land = [code for code, text in meanings.items() if re.search(_NOT_SEA, text)]
        sea = [
            code for code, text in meanings.items() if re.search(_SEA, text) and code not in land
        ]
        if key == "flag_masks" and land:
            bits = np.nan_to_num(stored).astype(int)
            return np.isfinite(stored) & (bits & np.bitwise_or.reduce(np.array(land, int)) == 0)
        if key == "flag_values" and sea:
            return np.isin(stored, sea)
    return None


def _marks_land(key: Hashable, about: Mapping[Any, Any]) -> bool:
    """Whether a mask says that it is 1 on land."""
    if found := re.match("(land|sea) (binary mask|area fraction)", words(about, "standard_name")):
        return found[1] == "land"
    said = words(about, "long_name", "comment", "description")
    # The first of "1 = land, 0 = sea" or "land: 1, sea: 0" tells both.
    link, place = "(?: is| for| on| over| at| if| means)?", "(land|sea|ocean|water)"
    if found := re.search(rf"\b([01]){link} {place}\b|\b{place}{link} ([01])\b", said):
        return ((found[1] or found[4]) == "1") == ((found[2] or found[3]) == "land")
    return bool(re.search(r"^land (area )?fraction", said)) or str(key).lower() in _LAND_NAMES


def _counts_upward(about: Mapping[Any, Any]) -> bool | None:
    """Whether a relief is stated to be height or depth. A mere title may be either."""
    if (positive := words(about, "positive")) in ("up", "down"):
        return positive == "up"
    standard = words(about, "standard_name")
    if re.search("height|altitude", standard):
        return True
    return False if re.search("depth below", standard) else None


def sea_hints(
    dataset: xr.Dataset, name: str, dims: tuple[Hashable, ...]
) -> dict[Hashable, Bool[np.ndarray, "y x"]]:
    """Where the other variables of a file put the sea."""
    masks = [*candidates(dataset, "ocean_mask"), "mask", "lsm"]
    # Ice may be missing over open water too, unlike the other variables of its file.
    others = ("temperature", "u", "u_ice") if name == "ice_fraction" else ()
    found = {}
    for key in [*masks, *(key for other in others for key in candidates(dataset, other))]:
        if key in dataset and set(dims) <= set(dataset[key].dims) and dataset[key].size:
            variable = dataset[key].variable
            top = variable.isel(dict.fromkeys(set(variable.dims) - set(dims), 0))
            values = top.transpose(*dims).values.astype(np.float32)
            if key not in masks:
                found[key] = np.isfinite(values)
            elif (sea := _sea_by_flags(variable.attrs, values)) is not None:
                found[key] = sea
            else:
                turned = key != "ocean_mask" and _marks_land(key, variable.attrs)
                found[key] = (values >= 0.5) != turned
    return found
