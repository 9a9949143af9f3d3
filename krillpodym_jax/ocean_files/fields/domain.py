"""What a set of files covers: the model's grid, with its one land mask, and its steps."""

import datetime
import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Bool
from scipy import ndimage

from krillpodym_jax._errors import InputError
from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.core.grid import NORTH, SOUTH, Grid
from krillpodym_jax.forcing.bundled import bundled_mask
from krillpodym_jax.forcing.coast import with_coast
from krillpodym_jax.forcing.regrid import AxesRegridder, sorted_latitudes, sorted_longitudes
from krillpodym_jax.forcing.timing import MONTH_EDGES, Timeline
from krillpodym_jax.forcing.variables import TIMELESS
from krillpodym_jax.ocean_files.decoding.calendars import date_of
from krillpodym_jax.ocean_files.decoding.part import Part
from krillpodym_jax.ocean_files.decoding.points import Points
from krillpodym_jax.ocean_files.decoding.series import Series
from krillpodym_jax.ocean_files.decoding.spec import is_number
from krillpodym_jax.ocean_files.fields.gaps import counted_as_covered, extent, percent, place
from krillpodym_jax.ocean_files.fields.land import Survey

MAX_CELLS = 10_000_000  # a little more than the circumpolar grid at 1/24°
_GLOBAL_NORTH_OF = -20.0  # a ring of longitudes that reaches this far is cut to the model's band

Period = tuple[int, int]  # the first step, and the one after the last


def edges_text(grid: Grid) -> str:
    ring = " all round" if grid.periodic else ""
    return extent(grid, np.ones(grid.shape, bool)) + ring


def is_circumpolar(grid: Grid) -> bool:
    return (grid.south, grid.north, grid.west, grid.east) == (SOUTH, NORTH, -180, 180)


def checked_resolution(resolution: Any) -> float:
    if not is_number(resolution):
        raise InputError(f"`resolution` must be a number of degrees, not {resolution!r}.")
    Grid.circumpolar(float(resolution))
    return float(resolution)


def own_grid(points: Points) -> Grid | None:
    """The file's own cells, all sea, if they are evenly spaced."""
    if not points.has_axes:
        return None
    latitude = sorted_latitudes(points.latitude)[1]
    _, longitude, periodic = sorted_longitudes(points.longitude)
    for axis in (latitude, longitude):
        even = np.linspace(axis[0], axis[-1], len(axis))
        if np.abs(axis - even).max() > 0.02 * (even[1] - even[0]):
            return None
    band = (latitude > SOUTH - 1e-3) & (latitude < NORTH + 1e-3)
    if periodic and latitude[-1] > _GLOBAL_NORTH_OF and band.sum() > 1:
        latitude = latitude[band]
    latitude = latitude[np.abs(latitude) + (latitude[1] - latitude[0]) / 2 < 90.001]
    if len(latitude) < 2:
        return None
    grid = Grid.from_centres(latitude, longitude, _all_sea(len(latitude), len(longitude)))
    return replace(grid, east=grid.west + 360) if periodic else grid


def respaced(grid: Grid, resolution: float) -> Grid:
    """The same edges, at the spacing nearest `resolution` that fits whole cells."""
    spans = grid.north - grid.south, grid.east - grid.west
    return replace(grid, sea=_all_sea(*(max(round(span / resolution), 2) for span in spans)))


def region_grid(region: Any, resolution: float) -> Grid:
    """The cells whose centres lie in (west, east, south, north), aligned with the circumpolar."""
    numbers = isinstance(region, Sequence) and len(region) == 4 and all(map(is_number, region))
    if not numbers or not (-89 <= region[2] < region[3] <= 89 and max(map(abs, region)) <= 720):
        raise InputError(
            f"`region` must be west, east, south and north in degrees, such as "
            f"[-70, -30, -68, -50], not {region!r}."
        )
    whole = Grid.circumpolar(resolution)
    west, width = (region[0] + 180) % 360 - 180, (region[1] - region[0]) % 360 or 360
    rows = np.round((np.array(region[2:]) - SOUTH) / whole.dlat)
    columns = np.round((np.array([west, west + width]) + 180) / whole.dlon)
    if np.diff(columns) >= whole.shape[1]:
        columns = np.array([0, whole.shape[1]])
    return _part_of(whole, rows, columns)


def covered_grid(series: Collection[Series], resolution: float) -> Grid:
    """The part of the circumpolar grid that the widest of the series covers."""
    whole = Grid.circumpolar(resolution)
    boxes = [_box(each, whole) for each in series]
    return max(boxes, key=lambda box: box.sea.size, default=whole)


def _box(series: Series, whole: Grid) -> Grid:
    covered = counted_as_covered(series.name, whole, series.points.regridder(whole).covered)
    latitude = series.points.latitude
    if np.nanmin(latitude) > NORTH or np.nanmax(latitude) < SOUTH:
        raise InputError(
            f"{series.where} covers {series_extent(series)}, outside the model's 80°S to 40°S. "
            "To model that region instead, state it with --region WEST,EAST,SOUTH,NORTH."
        )
    if covered.any(axis=0).sum() < 2 or covered.any(axis=1).sum() < 2:
        raise InputError(
            f"{series.where} covers {series_extent(series)}, which is less than two cells each way "
            f"of the {whole.dlat:.3g}° grid from 80°S to 40°S. Choose a finer --resolution."
        )
    _, longitude, periodic = sorted_longitudes(whole.longitude[covered.any(axis=0)])
    periodic &= len(longitude) == whole.shape[1]
    columns = np.round((longitude[[0, -1]] + 180) / whole.dlon + [-0.5, 0.5])
    rows = np.flatnonzero(covered.any(axis=1))[[0, -1]] + [0, 1]
    if periodic and (complete := np.flatnonzero(covered.all(axis=1))).size:
        rows[1] = complete[-1] + 1  # a square grid's corners reach further north than its sides
    return _part_of(whole, rows, columns)


def _part_of(whole: Grid, rows: np.ndarray, columns: np.ndarray) -> Grid:
    shape = int(rows[1] - rows[0]), int(columns[1] - columns[0])
    if min(shape) < 2:
        raise InputError(
            f"The region is less than two cells of {whole.dlat:.3g}° each way. "
            "Choose a finer --resolution or a larger --region."
        )
    edges = np.round(np.r_[SOUTH + rows * whole.dlat, columns * whole.dlon - 180], 9)
    return Grid(_all_sea(*shape), *map(float, edges.flat))


def _all_sea(rows: int, columns: int) -> Bool[np.ndarray, "lat lon"]:
    if rows * columns > MAX_CELLS:
        raise InputError(
            f"A grid of {rows} × {columns} cells is past the limit of {MAX_CELLS:,}. "
            "Choose a coarser --resolution."
        )
    return np.ones((rows, columns), bool)


def series_extent(series: Series) -> str:
    """The corner points of a source grid."""
    points = series.points
    longitude = points.longitude if points.has_axes else np.unique(points.longitude.round())
    _, longitude, periodic = sorted_longitudes(longitude)
    south, north = np.nanmin(points.latitude), np.nanmax(points.latitude)
    if periodic:
        return f"{place(south, 0).split()[0]} to {place(north, 0).split()[0]} all round"
    return f"{place(south, longitude[0])} to {place(north, longitude[-1])}"


def require_coverage(series: Series, grid: Grid) -> None:
    """Refuse a series whose grid stops short of the model's sea by more than a cell."""
    covered = counted_as_covered(series.name, grid, series.points.regridder(grid).covered)
    if (lacking := grid.sea & ~ndimage.binary_dilation(covered, np.ones((3, 3)))).any():
        raise InputError(
            f"{series.where} covers {series_extent(series)}, and lacks {lacking.sum():,} sea cells "
            f"from {extent(grid, lacking)}. Give data for them, or build a smaller region with "
            "--region WEST,EAST,SOUTH,NORTH."
        )


def bundled_sea(grid: Grid) -> Grid:
    """`grid`, which is aligned with a circumpolar one, with the bundled coastline."""
    shape = round((NORTH - SOUTH) / grid.dlat), round(360 / grid.dlon)
    whole = with_coast(Grid(np.ones(shape, bool)), bundled_mask()[2])
    share = AxesRegridder(whole.latitude, whole.longitude, grid)(whole.sea.astype(np.float32))
    return replace(grid, sea=~(share < 0.5))


def check_coast(survey: Survey, grid: Grid) -> str:
    """Refuse a mask that is at odds with the Southern Ocean, and remark on one that strays."""
    series = survey.series
    wet = survey.wet(grid) > 0.499
    lost, gained = survey.against_the_coast(wet)
    found = f"land on {percent(lost)} of the open sea, and sea on {percent(gained)} of the land"
    if series.name == "ocean_mask":
        if min(lost, gained) > 0.8 and not series.spec.sea:
            if series.spec.in_memory and not series.decoder.literal:
                series.decoder.literal = True  # `1 - mask` keeps the old attributes
                return check_coast(survey, grid)
            stored = series.apply(0, Part.stored, survey.window)
            codes, counts = np.unique(stored[~wet & np.isfinite(stored)], return_counts=True)
            remedy = "Give a mask that is 1 at sea"
            for code in codes[np.argsort(counts)[-1:]]:
                remedy = f"If {code:g} means sea, set `sea = [{code:g}]` in a recipe"
            series.release()
            raise InputError(f"{series.where} has {found}. {remedy}.")
    elif lost > 0.4 and gained > 0.5:
        raise InputError(
            f"{series.where} has {found}. Check that its latitudes and longitudes run as its "
            "values do. If that coast is meant, give it as the field ocean_mask."
        )
    return f" It has land on {percent(lost)} of the real open sea." * bool(lost > 0.05)


def sea_of(survey: Survey, grid: Grid) -> Grid:
    """`grid` with sea where at least half of a mask is, or of where a field has values."""
    series, wet = survey.series, survey.wet(grid)
    sea = survey.regrid.from_window(wet) > 0.499
    if not sea.any():
        raise InputError(f"{series.where} has no sea in {edges_text(grid)}. A mask is 1 at sea.")
    if is_circumpolar(grid) and wet.size > sea.size * 1.5:
        # Coarsening the real coastline would wash away the Peninsula.
        real = bundled_sea(grid).sea
        if (sea == real).mean() > 0.95:
            return with_coast(grid, sea)
    return replace(grid, sea=sea)


def period_text(period: Period) -> str:
    first, end = (step / STEPS_PER_YEAR for step in period)
    return f"{date_of(first)} to {date_of(end - 1e-3)}"


def step_of(date: Any, option: str) -> int:
    """The step at the start of a year, month or day; at its end if `option` is "end"."""
    text = date.isoformat()[:10] if isinstance(date, datetime.date) else str(date).strip()
    found = re.fullmatch(r"(\d{1,4})(?:-(\d\d?)(?:-(\d\d?))?)?", text)
    year, month, day = (int(part or 0) for part in found.groups()) if found else (0, 99, 0)
    if month > 12 or day > 31:
        raise InputError(f"`{option}` must be like 2010, 2010-03 or 2010-03-15, not {text!r}.")
    begins = MONTH_EDGES[max(month - 1, 0)] + max(day - 1, 0) / 365
    ends = begins + 1 / 365 if day else MONTH_EDGES[month or 12]
    return round(float(year + (ends if option == "end" else begins)) * STEPS_PER_YEAR)


def dated_timeline(series: Series) -> Timeline | None:
    """The series' timeline if its records belong to particular years."""
    undated = len(series) == 1 or series.climatology or series.spec.repeat
    return None if undated else series.timeline


def choose_period(
    series: Collection[Series], start: int | None = None, end: int | None = None
) -> Period | None:
    """From `start` to `end`, or else all that any dated series covers. None if they all repeat."""
    dated = [timeline for each in series if (timeline := dated_timeline(each))]
    if start is None and end is None and all(timeline.fills_a_year for timeline in dated):
        return None
    if not dated:
        if start is None or end is None:
            raise InputError("No field is dated, so give both `start` and `end`, or neither.")
    else:
        start = min(timeline.first_step for timeline in dated) if start is None else start
        end = max(timeline.end_step for timeline in dated) if end is None else end
    if end <= start:
        covered = "; ".join(f"{each.where} covers {each.period}" for each in series)
        raise InputError(f"The period holds no whole step of a week: {covered}.")
    return start, end


def timeline_for(
    series: Series, period: Period | None, *, part_year_repeats: bool = False
) -> Timeline:
    """How to read a series over a period, which it must cover."""
    timeline = series.timeline
    if timeline is None or len(series) == 1:
        return Timeline.constant()
    repeats = period is None or dated_timeline(series) is None
    for first, last in timeline.gaps():
        if repeats or (
            period and period[0] < last * STEPS_PER_YEAR and first * STEPS_PER_YEAR < period[1]
        ):
            shorter = ", or build a period without them with --start and --end"
            raise InputError(
                f"{series.where} has no data from {series.date(first)} to "
                f"{series.date(last - 1e-3)}. Add the missing times"
                f"{shorter * (dated_timeline(series) is not None)}."
            )
    if repeats:
        if not (timeline.fills_a_year or (part_year_repeats and timeline.fits_a_year)):
            raise InputError(
                f"{series.where} covers {series.period}, and only one whole year can repeat. "
                "Give it one year of data."
            )
        return timeline.repeating()
    if period and (timeline.first_step > period[0] or timeline.end_step < period[1]):
        repeat = (
            f", or repeat it with --repeat {series.name} (`repeat` in a recipe)"
            if timeline.fills_a_year
            else ""
        )
        raise InputError(
            f"{series.where} covers {series.period}, but {period_text(period)} is needed. "
            f"Add the missing times, or shorten the period with --start and --end{repeat}."
        )
    return timeline


def time_note(series: Series, period: Period | None) -> str:
    """How the series is used in time, where that is not simply by its dates."""
    if series.name in TIMELESS:
        return ""
    if len(series) == 1:
        held = "it has no time" if series.timeline is None else f"it has one time, {series.period}"
        return f"{held}, and is held constant"
    if series.climatology:
        return "a climatology, repeated every year"
    return f"{series.period} repeats" if period is None or series.spec.repeat else ""
