"""One variable through all its files, as a list of records in order of time."""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int

from krillpodym_jax._errors import InputError, blaming
from krillpodym_jax.forcing.regrid import shape_of
from krillpodym_jax.forcing.timing import Timeline
from krillpodym_jax.forcing.variables import READABLE, TIMELESS
from krillpodym_jax.ocean_files.decoding import calendars
from krillpodym_jax.ocean_files.decoding.naming import Rank, listed, maps_in, rank
from krillpodym_jax.ocean_files.decoding.opening import (
    IN_MEMORY,
    Opened,
    find_paths,
    find_variable,
    open_all,
)
from krillpodym_jax.ocean_files.decoding.part import Part, Window
from krillpodym_jax.ocean_files.decoding.spec import FieldSpec
from krillpodym_jax.ocean_files.decoding.values import sea_hints

Result = TypeVar("Result")
_FIXED = ("ocean_mask", "depth")  # each file may repeat them


class Series:
    """The records of the forcing variable `name`. It is for one thread at a time.

    Attributes:
        timeline: The records' spans as the files date them, or None if they are undated.
        climatology: Whether the dates stand for any year.
        about: The first file's own attributes.
        masks: What the first file says of where the sea is, by variable.
        offered: Each file's maps, whether they were used or not.
        notes: Which levels and slices were taken.
    """

    def __init__(self, name: str, spec: FieldSpec, opened: Opened | None = None) -> None:
        self.name, self.spec = name, spec
        paths = [IN_MEMORY] if spec.in_memory else find_paths(spec.file)
        self.offered: dict[str, list[Hashable]] = {}
        rivals: dict[Hashable, _Rival] = {}
        for each in [opened] if opened else open_all(spec.file):
            self.offered[each.label] = maps_in(each.dataset)
            key = find_variable(each, name, spec.variable, alone=len(paths) == 1)
            if key is not None:
                rivals.setdefault(key, _Rival(name, spec)).add(each, key)
        if not rivals:
            raise InputError(
                f"None of the {len(paths)} files from {paths[0]} has {spec.variable or name}. "
                f"They have {listed(key for keys in self.offered.values() for key in keys)}. "
                f"Name the variable, as in --field {name}=FILES:VARIABLE."
            )
        best, *others = sorted(rivals.values(), key=lambda rival: rival.standing)
        chosen = [best, *(other for other in others if other.continues(best))]
        for error in (rival.error for rival in chosen if rival.error):
            raise error
        self.about, self.masks = best.about, best.masks
        parts = [part for rival in chosen for part in rival.parts]
        self.parts = parts[:1] if name in _FIXED else parts
        first = self.parts[0]
        for part in (part for part in self.parts if not part.points.matches(first.points)):
            raise InputError(
                f"{part.where} is on another grid than {first.where}: {part.points.extent()}, "
                f"and not {first.points.extent()}. Give files of one grid for each field."
            )
        self.points, self.decoder = first.points, first.decoder
        more = f" (and {len(self.parts) - 1} more files)" if len(self.parts) > 1 else ""
        self.where = first.where + more
        notes = (note for part in self.parts for note in (part.layer_text, *part.notes))
        self.notes = list(dict.fromkeys(notes))
        if len(keys := dict.fromkeys(str(part.key) for part in self.parts)) > 1:
            self.notes.append(f"joined from {', '.join(keys)}")
        if any(part.points.digest != first.points.digest for part in self.parts):
            self.notes.append("the files' positions differ by rounding, and the first's are used")
        self._records = [(part, index) for part in self.parts for index in range(len(part))]
        self._open: Part | None = None
        self.timeline: Timeline | None = None
        self.calendar, self.climatology = "noleap", True
        if name in TIMELESS and len(self._records) > 1:
            which = "first" if name in _FIXED else "mean"
            self.notes.append(f"the {which} of its {len(self._records)} times")
        elif name not in TIMELESS and (first.stamps is not None or len(self.parts) > 1):
            stamps = self._put_in_order()
            if len(self.parts) > 1 and self.climatology and len(best.spacings) > 1:
                raise InputError(
                    f"{self.where}: the files mix the climatologies {', '.join(best.spacings)}. "
                    "Give those of one length, such as the twelve months."
                )
            if overlap := calendars.first_overlap(stamps, spec.stamp):
                one, other, when = overlap
                raise InputError(
                    f"{_both(self.parts[one], self.parts[other])}: two series overlap in time, "
                    f"from {self.date(when)}. Cut one of them short, so that each time comes once."
                )

    def _put_in_order(self) -> list[calendars.Stamps]:
        stamps = []
        for part in self.parts:
            if part.stamps is None:
                raise InputError(
                    f"{part.where} has no time, so it cannot join the other files. Give each a "
                    "time coordinate, or the attributes time_coverage_start and time_coverage_end."
                )
            stamps.append(part.stamps)
        kinds = {each.calendar.replace("proleptic_gregorian", "standard") for each in stamps}
        if len(kinds) > 1:
            raise InputError(
                f"{self.where}: the files mix the calendars {sorted(kinds)}. Convert them to one."
            )
        self.calendar, self.climatology = stamps[0].calendar, stamps[0].climatology
        days = np.concatenate([each.days for each in stamps])
        bounds = [each.bounds for each in stamps if each.bounds is not None]
        joined = np.concatenate(bounds) if len(bounds) == len(stamps) else None
        # Bounds say which time a record is, wherever between them its stamp lies.
        times = days if joined is None or self.spec.stamp else joined.mean(axis=1)
        order = np.argsort(times, kind="stable")
        self._records = [self._records[index] for index in order]
        joined = None if joined is None else joined[order]
        parts = [part for part, _ in self._records]
        for index in np.flatnonzero(np.diff(times[order]) == 0):
            alone = calendars.timeline(calendars.Stamps(days[order][[index]], self.calendar))
            raise InputError(
                f"{_both(*parts[index : index + 2])}: {self.date(alone.starts[0])} comes twice. "
                "Give each time once."
            )
        for index in _nested(joined):
            raise InputError(
                f"{_both(*parts[index : index + 2])}: one mean lies within the period of a longer "
                "one. Give means of one length."
            )
        in_order = calendars.Stamps(days[order], self.calendar, joined)
        self.timeline = calendars.timeline(in_order, self.spec.stamp)
        self.climatology &= self.timeline.fits_a_year
        return stamps

    def __len__(self) -> int:
        return 1 if self.name in TIMELESS else len(self._records)

    def date(self, years: float) -> str:
        return calendars.date_of(years, self.calendar)

    @cached_property
    def period(self) -> str:
        """The first and last day, in words."""
        if self.timeline is None:
            return "no time"
        first, last = self.date(self.timeline.starts[0]), self.date(self.timeline.ends[-1] - 1e-3)
        return first if len(self) == 1 else f"{first} to {last}"

    def locate(self, index: int) -> str:
        """The file, variable and date of a record, for a message."""
        where = self._records[index][0].where
        if self.timeline is None or len(self) == 1:
            return where
        return f"{where}, {self.date(self.timeline.starts[index])}"

    def sample(self, count: int) -> list[int]:
        """Some records, spread through the series and so through the seasons."""
        golden = (np.arange(count) * 0.618 % 1 * len(self)).astype(int)
        return sorted(set(golden.tolist())) if len(self) > count else list(range(len(self)))

    def read(self, index: int, window: Window, no_zeros: bool = False) -> Float[np.ndarray, "y x"]:
        if self.name in TIMELESS and self.name not in _FIXED:
            total, count = np.zeros((2, *shape_of(window)), np.float32)
            for record in range(len(self._records)):
                values = self.apply(record, Part.read, window, no_zeros)
                total += np.nan_to_num(values)
                count += np.isfinite(values)
            return total / np.where(count > 0, count, np.nan)
        return self.apply(index, Part.read, window, no_zeros)

    def apply(self, index: int, method: Callable[..., Result], *arguments: Any) -> Result:
        """Call a method of `Part` on a record, with only that record's file open."""
        part, place = self._records[index]
        if part is not self._open:
            self.release()
            self._open = part
        try:
            return method(part, place, *arguments)
        except InputError:
            self.release()  # so that the user can mend the file
            with blaming(self.locate(index)):
                raise

    def release(self) -> None:
        if self._open is not None:
            self._open.release()


class _Rival:
    """One of the files' variables that may be the forcing variable `name`, through all its files.

    A fault in it counts only once it is chosen.
    """

    def __init__(self, name: str, spec: FieldSpec) -> None:
        self._name, self._spec = name, spec
        self.parts: list[Part] = []
        self.error: InputError | None = None
        self.about: dict[str, Any] = {}
        self.masks: dict[Hashable, Bool[np.ndarray, "y x"]] = {}
        self.spacings: dict[str, None] = {}
        self.standing: Rank = ()

    def add(self, opened: Opened, key: Hashable) -> None:
        if self.error or (self.parts and self._name in _FIXED):
            return
        dataset, flat = opened.dataset, False
        try:
            part = Part(opened, key, self._name, self._spec)
        except InputError as error:
            self.error = error
        else:
            if not self.parts:
                self.about = dict(dataset.attrs)
                self.masks = sea_hints(dataset, self._name, part.points.dims)
            elif part.points == self.parts[0].points:
                part.points = self.parts[0].points  # one copy, however many files
            self.parts.append(part)
            flat = part.levels is None and READABLE[self._name].layer in ("epipelagic", "deep")
        if spacing := dataset.attrs.get("time_coverage_resolution"):
            self.spacings[str(spacing)] = None
        # Among files of many variables, one with the very name is meant: u_deep and not u.
        other_name, *rest = rank(dataset, key, self._name) or (True,)
        self.standing = self.standing or (other_name, flat, *rest)

    def continues(self, best: "_Rival") -> bool:
        """Whether it is the same quantity as `best` under another name, for other times."""
        if self.standing == best.standing:
            return True
        if self.error or best.error or self.standing[:3] != best.standing[:3]:
            return False
        own, other = (
            np.concatenate([part.stamps.days if part.stamps else [np.nan] for part in each.parts])
            for each in (self, best)
        )
        apart = own.min() > other.max() or own.max() < other.min()
        return bool(apart) and self.parts[0].points.matches(best.parts[0].points)


def _both(one: Part, other: Part) -> str:
    return " and ".join(dict.fromkeys([one.where, other.where]))


def _nested(bounds: Float[np.ndarray, "record 2"] | None) -> Int[np.ndarray, " n"]:
    """The records that hold the next one within them, or lie within it."""
    if bounds is None:
        return np.zeros(0, int)
    (starts, ends), lengths = np.diff(bounds, axis=0).T, np.diff(bounds).ravel()
    unlike = np.abs(np.log(lengths[1:] / lengths[:-1])) > np.log(2)
    return np.flatnonzero((starts * ends <= 0) & unlike)
