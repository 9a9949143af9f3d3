"""A repeating forcing, with the departures of a user's files from their baseline laid over it."""

import warnings
from collections.abc import Callable, Collection, Hashable, Mapping
from contextlib import closing
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
from jaxtyping import Float

from krillpodym_jax._errors import InputError, blaming
from krillpodym_jax.core.clock import STEPS_PER_YEAR, whole_years
from krillpodym_jax.core.grid import Grid
from krillpodym_jax.forcing.ramps import Ramp
from krillpodym_jax.forcing.source import Fields, Forcing
from krillpodym_jax.forcing.timing import STEP, Timeline
from krillpodym_jax.forcing.variables import ANOMALY, VARIABLES
from krillpodym_jax.ocean_files.decoding.naming import called_a_difference, candidates, maps_in
from krillpodym_jax.ocean_files.decoding.opening import joint_fingerprint, open_all
from krillpodym_jax.ocean_files.decoding.part import Part
from krillpodym_jax.ocean_files.decoding.recognise import unused_notes
from krillpodym_jax.ocean_files.decoding.series import Series
from krillpodym_jax.ocean_files.decoding.spec import FieldSpec
from krillpodym_jax.ocean_files.decoding.units import conversion, is_unlabelled
from krillpodym_jax.ocean_files.fields import domain
from krillpodym_jax.ocean_files.fields.field import Cells, SeriesReader
from krillpodym_jax.ocean_files.fields.land import Survey

ANOMALY_NOTE = "Anomalies"  # how each of its notes begins
_YEAR_BYTES = 300_000_000  # of the average year, which is then read only once
_RECORD_BYTES = 250_000_000  # of records, which draws and the ice's baseline read again
_HALVINGS = 22  # of the search for the ice's offset, which then has float32's precision

# These change by a ratio. A baseline below this value counts as this, so that the dark of winter
# cannot make a huge ratio of a small change.
_LEAST_BASELINE = {"chlorophyll": 0.02, "primary_production": 20.0, "micronekton": 0.01}
# The others change by a difference, and a larger ready one than this is a mistake.
_LARGEST_DIFFERENCE = {"temperature": 15.0, "temperature_deep": 15.0, "ice_fraction": 1.1}
ANOMALIES = (*_LARGEST_DIFFERENCE, *_LEAST_BASELINE)


class Departures:
    """The change in the variable `name` at each step of a dated file, or of a map's pathway.

    Attributes:
        steps: Those that it covers.
        baseline: The years in which it has a mean of zero, or None if it is taken as it stands.
        pathway: That of a map, or None.
        is_relative: Whether it is a share of the usual value, and not in the variable's unit.
    """

    def __init__(
        self, name: str, spec: FieldSpec, grid: Grid, baseline: range | None, pathway: Ramp | None
    ) -> None:
        self.name, self.series = name, _series(name, spec, pathway is not None)
        series = self.series
        self.is_ready = series.name != name
        self.is_relative, self._factor = name in _LEAST_BASELINE, 1.0
        if self.is_ready:
            self.is_relative, self._factor = _ready_unit(name, series)
        dated = domain.dated_timeline(series)
        self.pathway = None if dated else pathway
        if dated:
            self.steps = range(dated.first_step, dated.end_step)
        elif pathway:
            self.steps = pathway.steps
        else:
            raise InputError(
                f"{series.where} has no years. Give monthly or yearly fields; or, for a map of "
                "change, its size through the years, as in --pathway 2020:0,2100:1."
            )
        self.baseline = self._checked(baseline)
        domain.require_coverage(series, grid)
        limits = self.steps.start, self.steps.stop
        period = domain.choose_period([series], *limits) if dated else None
        self._timeline = timeline = domain.timeline_for(series, period)
        self.reader = SeriesReader(Survey(series, grid), grid, timeline)
        self._by_step = timeline.averaged and len(timeline) > 1
        if dated and self._by_step:  # days are averaged to steps, which then stand as the records
            edges = np.arange(self.steps.start, self.steps.stop + 1) * STEP
            self._timeline = Timeline(edges[:-1], edges[1:])
        kept = max(_RECORD_BYTES // (4 * grid.n_cells), 3 * len(self.baseline or ()))
        self._record = lru_cache(kept)(self._read)
        self._level, self._no_change = 0.0, np.zeros(grid.n_cells, np.float32)
        if self.baseline and self.pathway:
            self._level = float(np.mean([self.pathway.at(n) for n in _steps_in(self.baseline)]))
        elif self.baseline:
            self._find_usual(self.baseline)

    def at(self, step: int) -> Cells:
        if self.pathway:
            size = self._factor * (self.pathway.at(step) - self._level)
            return self._possible(np.float32(size) * self.reader.at(step))
        first, *rest = (np.float32(x) * self._departure(i) for i, x in self._timeline.weights(step))
        return sum(rest, first)

    def _read(self, index: int) -> Cells | None:
        cells = self.reader.at(self.steps[index]) if self._by_step else self.reader.record(index)
        if cells is None:
            warnings.warn(
                f"{self.series.locate(index)}: it is empty, so the ice is as usual then.",
                stacklevel=1,
            )
            return None
        return self._possible(np.float32(self._factor) * cells) if self.is_ready else cells

    def _departure(self, index: int) -> Cells:
        if (record := self._record(index)) is None:
            return self._no_change
        if not self.baseline:
            return record
        usual = self._usual[self._season[index]]
        change = record - usual
        if self.is_relative and not self.is_ready:
            change /= np.maximum(usual, np.float32(_LEAST_BASELINE[self.name]))
        return change

    def _find_usual(self, baseline: range) -> None:
        """The baseline's mean for each record of a year: 12 of monthly data, or one of yearly."""
        starts, ends = self._timeline.starts, self._timeline.ends
        year, within = np.divmod((starts + ends) / 2, 1)
        self._season = (within * max(round(1 / np.median(ends - starts)), 1)).astype(int)
        counts = np.zeros(self._season.max() + 1)
        sums = np.zeros((len(counts), len(self._no_change)))
        for index in np.flatnonzero((year >= baseline.start) & (year < baseline.stop)).tolist():
            if (record := self._record(index)) is not None:
                sums[self._season[index]] += record
                counts[self._season[index]] += 1
        if not counts[self._season].all():
            raise InputError(
                f"{self.series.where} has too few records in the baseline. Choose a longer one."
            )
        self._usual = (sums / np.maximum(counts, 1)[:, None]).astype(np.float32)

    def _checked(self, baseline: range | None) -> range | None:
        """The baseline, if it is covered. Ready anomalies can do without."""
        whole = whole_years(self.steps)
        if baseline and baseline[0] in whole and baseline[-1] in whole:
            return baseline
        if self.is_ready:
            return None
        held = f"the whole years {whole[0]}-{whole[-1]}" if whole else "no whole year"
        raise InputError(
            f"{self.series.where} holds the field itself, for {held}. Say which of its years "
            "the average year stands for, with --baseline FIRST-LAST. (Ready anomalies need none, "
            "if their variable's name or long_name says 'anomaly'.)"
        )

    def _possible(self, change: Cells) -> Cells:
        if (size := np.abs(change).max()) > _LARGEST_DIFFERENCE.get(self.name, np.inf):
            raise InputError(
                f"{self.series.where} would change {self.name} by {size:.3g}. Check that it holds "
                "a change and not the field itself, and check its unit and any pathway."
            )
        return change


class AnomalousForcing(Forcing):
    """`base` plus departures, for the steps that all of them cover. Before those, it is `base`.

    Args:
        specs: The source of each variable's departures. A `value` of 0 stands for none.
    """

    def __init__(
        self,
        base: Forcing,
        specs: Mapping[str, FieldSpec],
        baseline: range | None,
        pathway: Ramp | None,
    ) -> None:
        if base.end_step is not None:
            raise InputError(
                "Anomalies are laid over one year that repeats, and this forcing has its own "
                "years. Leave out --anomaly, or --forcing."
            )
        for name in specs.keys() - base.names:
            raise InputError(f"An anomaly of {name} would change nothing: the forcing has none.")
        self.base = base
        self.grid, self.names, self.depth = base.grid, base.names, base.depth
        self.eddy_diffusivity, self._knows_faces = base.eddy_diffusivity, base._knows_faces
        self._kept: dict[Any, np.ndarray] = {}
        self._departures = own = {
            name: Departures(name, spec, base.grid, baseline, pathway)
            for name, spec in specs.items()
            if spec.file is not None
        }
        self.first_step, self.end_step = _period(own.values(), baseline, pathway)
        self.origin = self._origin(specs, baseline, pathway)
        self._ice_offsets: list[Cells] = []
        if (ice := own.get("ice_fraction")) and ice.baseline:
            for week in range(STEPS_PER_YEAR):
                changes = [ice.at(step) for step in _steps_in(ice.baseline)[week::STEPS_PER_YEAR]]
                usual = self._usual(week, "ice_fraction")
                self._ice_offsets.append(_mean_keeping_offset(usual, np.array(changes)))
        if "temperature" in own and "temperature_deep" in base.names - specs.keys():
            own["temperature_deep"] = own["temperature"]
        self.fields(self.first_step, own)  # most faults show in any one step
        self.origin["notes"] = [*base.origin.get("notes", []), *self._notes()]

    def fields(self, step: int, names: Collection[str]) -> Fields:
        week = step % STEPS_PER_YEAR
        fields = {name: self._usual(week, name) for name in names}
        for name in self._departures.keys() & fields.keys() if step >= self.first_step else ():
            departures, usual, row = self._departures[name], fields[name], VARIABLES[name]
            change = departures.at(step) * (usual if departures.is_relative else 1)
            if name == "ice_fraction" and self._ice_offsets:
                usual = self._ice_offsets[week]
            fields[name] = np.clip(usual + change, row.low, row.high)
        return fields

    def faces(self, step: int, u: str, v: str) -> Float[np.ndarray, "2 cell"]:
        week = step % STEPS_PER_YEAR
        return self._once((week, u, v), lambda: self.base.faces(week, u, v))

    def repeat_key(self, step: int) -> int | None:
        return self.base.repeat_key(step) if step < self.first_step else None

    def _usual(self, week: int, name: str) -> Cells:
        return self._once((week, name), lambda: self.base.fields(week, [name])[name])

    def _once(self, key: Any, read: Callable[[], np.ndarray]) -> np.ndarray:
        if key in self._kept:
            return self._kept[key].copy()
        found = read()
        if (len(self._kept) + 1) * 8 * self.grid.n_cells < _YEAR_BYTES:
            self._kept[key] = found.copy()
        return found

    def _origin(
        self, specs: Mapping[str, FieldSpec], baseline: range | None, pathway: Ramp | None
    ) -> dict[str, Any]:
        origin = self.base.origin
        identity = repr((origin["fingerprint"], baseline, pathway))
        fields = dict(origin["fields"])
        for name, each in self._departures.items():
            usual, own = fields.get(name, {}), each.reader.field().origin
            added = {key: own[key] for key in ("credit", "terms") if own[key] != "not stated"}
            added["source"] = f"plus anomalies from {own['source']}"
            joined = {key: "; ".join(filter(None, [usual.get(key), x])) for key, x in added.items()}
            fields[name] = usual | joined
        return origin | {"fingerprint": joint_fingerprint(identity, specs), "fields": fields}

    def _notes(self) -> list[str]:
        assert self.end_step is not None
        notes = [
            f"{ANOMALY_NOTE} give the years {domain.period_text((self.first_step, self.end_step))}."
        ]
        for name, each in self._departures.items():
            if name != each.name:
                how = f"the same as those of {each.name}; to have none, add --anomaly {name}=0"
            else:
                how = "; ".join([_how(each), *each.reader.notes()])
            notes.append(f"{ANOMALY_NOTE} of {name}: {how}.")
        held = ", ".join(name for name in VARIABLES if name in self.names - self._departures.keys())
        notes.append(f"{ANOMALY_NOTE} leave these as in the average year: {held}.")
        series = {each.name: each.series for each in self._departures.values()}
        return notes + [f"{ANOMALY_NOTE}: {note}" for note in unused_notes(series.values())]


def _mean_keeping_offset(usual: Cells, changes: Float[np.ndarray, "year cell"]) -> Cells:
    """The s nearest to `usual` for which the years' mean of clip(s + change, 0, 1) is `usual`.

    With s = `usual`, clipping would add ice to open water and take it from full cover.
    """
    excess = np.clip(usual + changes, 0, 1).mean(axis=0, dtype=float) - usual
    cells = np.flatnonzero(np.abs(excess) > 1e-6)
    wanted, changes, side = usual[cells], changes[:, cells], np.sign(excess[cells])
    near, far = wanted, wanted - 2 * side.astype(np.float32)
    for _ in range(_HALVINGS):
        middle = (near + far) / 2
        too_near = side * (np.clip(middle + changes, 0, 1).mean(axis=0) - wanted) > 0
        near, far = np.where(too_near, middle, near), np.where(too_near, far, middle)
    offset = usual.copy()
    offset[cells] = far
    return offset


def _period(
    departures: Collection[Departures], baseline: range | None, pathway: Ramp | None
) -> tuple[int, int]:
    """The steps that all cover. A baseline or pathway that none uses is refused."""
    if not departures:
        raise InputError("An anomaly of 0 alone has no effect. Name a file, or leave it out.")
    if pathway and not any(each.pathway for each in departures):
        raise InputError("--pathway has no effect: it scales a map, and these files have years.")
    spans = {x.series.where: domain.period_text((x.steps.start, x.steps.stop)) for x in departures}
    covered = "; ".join(f"{where} covers {span}" for where, span in spans.items())
    if baseline and not any(each.baseline for each in departures):
        raise InputError(
            f"--baseline has no effect: {covered}. Choose years within that, or leave it out to "
            "take these changes as they stand."
        )
    first, end = max(x.steps.start for x in departures), min(x.steps.stop for x in departures)
    if end <= first:
        raise InputError(f"The anomalies share no week: {covered}. Give files of the same years.")
    return first, end


def _how(each: Departures) -> str:
    words = each.series.where + " times the pathway" * bool(each.pathway)
    if not each.baseline:
        return f"{words}, taken as a change from the average year" + (
            ", and cut to between 0 and 1" * (each.name == "ice_fraction")
        )
    how = "as a ratio to" if each.is_relative and not each.is_ready else "less"
    words += f", {how} its mean of {each.baseline[0]}-{each.baseline[-1]}"
    return words + ", in which the ice keeps its usual mean" * (each.name == "ice_fraction")


def _steps_in(years: range) -> range:
    return range(years.start * STEPS_PER_YEAR, years.stop * STEPS_PER_YEAR)


def _series(name: str, spec: FieldSpec, has_pathway: bool) -> Series:
    """That of a change, if the file says that it is one or it is a pathway's map."""
    with closing(open_all(spec.file)) as files:  # type: ignore[type-var]
        dataset = next(files).dataset
        maps = maps_in(dataset)
        marked = [key for key in maps if called_a_difference(dataset, key, name)]
        found: list[Hashable] = candidates(dataset, name) or marked or maps
    key, *others = [spec.variable] if spec.variable else found or [None]
    if not others and key in maps and (key in marked or has_pathway):
        series = Series(name + ANOMALY, replace(spec, variable=str(key)))
        if key in marked or not domain.dated_timeline(series):
            return series
    return Series(name, spec)


def _ready_unit(name: str, series: Series) -> tuple[bool, float]:
    """Whether a ready change is relative, and the factor that takes it to the model's unit."""

    def of(part: Part) -> tuple[bool, float]:
        label, row = part.decoder.label, VARIABLES[name]
        if name in _LEAST_BASELINE and label.strip().lower() in ("%", "percent"):
            return True, 0.01
        with blaming(part.where):
            if name in _LEAST_BASELINE and is_unlabelled(label):
                raise InputError(f"it needs `units`, to tell a change in {row.unit} from one in %")
            return False, conversion(label, row.unit, carbon=row.layer == "column")[0]

    found, *others = dict.fromkeys(map(of, series.parts))
    if others:
        raise InputError(f"{series.where}: the files differ in their units. Convert them to one.")
    return found
