"""One variable's departures from its own baseline, read from a user's files as a run goes."""

import warnings
from collections.abc import Hashable
from contextlib import closing
from dataclasses import replace
from functools import lru_cache

import numpy as np

from krillpodym_jax._errors import InputError, blaming
from krillpodym_jax.core.clock import STEPS_PER_YEAR, whole_years
from krillpodym_jax.core.grid import Grid
from krillpodym_jax.forcing.ramps import Ramp
from krillpodym_jax.forcing.timing import STEP, Timeline
from krillpodym_jax.forcing.variables import ANOMALY, VARIABLES
from krillpodym_jax.ocean_files.decoding.naming import called_a_difference, candidates, maps_in
from krillpodym_jax.ocean_files.decoding.opening import open_all
from krillpodym_jax.ocean_files.decoding.part import Part
from krillpodym_jax.ocean_files.decoding.series import Series
from krillpodym_jax.ocean_files.decoding.spec import FieldSpec
from krillpodym_jax.ocean_files.decoding.units import conversion, is_unlabelled
from krillpodym_jax.ocean_files.fields.domain import require_coverage
from krillpodym_jax.ocean_files.fields.field import Cells, FileField
from krillpodym_jax.ocean_files.fields.land import Survey
from krillpodym_jax.ocean_files.fields.period import choose_period, dated_timeline, timeline_for

# These change by a ratio. A baseline below this value counts as this, so that the dark of winter
# cannot make a huge ratio of a small change.
LEAST_BASELINE = {"chlorophyll": 0.02, "primary_production": 20.0, "micronekton": 0.01}
# The others change by a difference, and a larger ready one than this is a mistake.
LARGEST_DIFFERENCE = {"temperature": 15.0, "temperature_deep": 15.0, "ice_fraction": 1.1}
_KEPT_BYTES = 250_000_000  # of records, which draws and the ice's baseline read again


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
        self.is_relative, self._factor = name in LEAST_BASELINE, 1.0
        if self.is_ready:
            self.is_relative, self._factor = _ready_unit(name, series)
        dated = dated_timeline(series)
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
        require_coverage(series, grid)
        period = choose_period([series], self.steps.start, self.steps.stop) if dated else None
        self._timeline = timeline = timeline_for(series, period)
        self.field = FileField(Survey(series, grid), grid, timeline)
        self._by_step = timeline.averaged and len(timeline) > 1
        if dated and self._by_step:  # days are averaged to steps, which then stand as the records
            edges = np.arange(self.steps.start, self.steps.stop + 1) * STEP
            self._timeline = Timeline(edges[:-1], edges[1:])
        kept = max(_KEPT_BYTES // (4 * grid.n_cells), 3 * len(self.baseline or ()))
        self._record = lru_cache(kept)(self._read)
        self._level, self._no_change = 0.0, np.zeros(grid.n_cells, np.float32)
        if self.baseline and self.pathway:
            self._level = float(np.mean([self.pathway.at(n) for n in steps_in(self.baseline)]))
        elif self.baseline:
            self._find_usual(self.baseline)

    def at(self, step: int) -> Cells:
        if self.pathway:
            size = self._factor * (self.pathway.at(step) - self._level)
            return self._possible(np.float32(size) * self.field.at(step))
        first, *rest = (np.float32(x) * self._departure(i) for i, x in self._timeline.weights(step))
        return sum(rest, first)

    def _read(self, index: int) -> Cells | None:
        cells = self.field.at(self.steps[index]) if self._by_step else self.field.record(index)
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
            change /= np.maximum(usual, np.float32(LEAST_BASELINE[self.name]))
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
        if (size := np.abs(change).max()) > LARGEST_DIFFERENCE.get(self.name, np.inf):
            raise InputError(
                f"{self.series.where} would change {self.name} by {size:.3g}. Check that it holds "
                "a change and not the field itself, and check its unit and any pathway."
            )
        return change


def steps_in(years: range) -> range:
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
        if key in marked or not dated_timeline(series):
            return series
    return Series(name, spec)


def _ready_unit(name: str, series: Series) -> tuple[bool, float]:
    """Whether a ready change is relative, and the factor that takes it to the model's unit."""

    def of(part: Part) -> tuple[bool, float]:
        label, row = part.decoder.label, VARIABLES[name]
        if name in LEAST_BASELINE and label.strip().lower() in ("%", "percent"):
            return True, 0.01
        with blaming(part.where):
            if name in LEAST_BASELINE and is_unlabelled(label):
                raise InputError(f"it needs `units`, to tell a change in {row.unit} from one in %")
            return False, conversion(label, row.unit, carbon=row.layer == "column")[0]

    found, *others = dict.fromkeys(map(of, series.parts))
    if others:
        raise InputError(f"{series.where}: the files differ in their units. Convert them to one.")
    return found
