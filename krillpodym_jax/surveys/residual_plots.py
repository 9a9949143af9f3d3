"""Maps and charts of the model against each kind of survey. Red is more in the model."""

import numpy as np
import pandas as pd
import shapely
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.ticker import NullLocator
from numpy.typing import ArrayLike

from krillpodym_jax.core.clock import DAYS_BEFORE
from krillpodym_jax.core.grid import Grid
from krillpodym_jax.display.charts import BLUE, ORANGE, legend, panels
from krillpodym_jax.display.maps import (
    PolarView,
    colour_scale,
    map_panels,
    ocean_colours,
    plain_numbers,
)
from krillpodym_jax.surveys.acoustic import LARGE_STRATA, is_place
from krillpodym_jax.surveys.residuals import AcousticComparison, LengthComparison, weighted_means
from krillpodym_jax.surveys.score import BLOCK

_INK = "#3d4854"
_LEAST = 0.01  # g m⁻²; where a logarithmic axis shows zero
_MOST_NAMES = 70  # along an axis


def _ratios(most: float) -> ScalarMappable:
    return colour_scale([], log=True, limits=(1 / most, most), cmap=ocean_colours("balance"))


def _empty(grid: Grid) -> np.ndarray:
    return np.full(grid.shape, np.nan)


def plot_net_residuals(blocks: pd.DataFrame, ratio: ArrayLike, grid: Grid) -> Figure:
    """A map of the model over the hauls, at blocks that have a `latitude` and `longitude`."""
    scale = _ratios(30)
    figure, axes, view = map_panels(grid, {"": _empty(grid)}, scale, "model ÷ hauls", inches=7)
    x, y = view.project(blocks.latitude.to_numpy(), blocks.longitude.to_numpy())
    size, colours = np.clip(6000 / max(len(x), 1), 16, 60), scale.to_rgba(np.clip(ratio, 1e-9, 1e9))
    axes[0].scatter(x, y, size, colours, edgecolors=_INK, linewidths=0.3)
    return figure


def plot_stratum_residuals(comparison: AcousticComparison, grid: Grid) -> Figure:
    """Maps of each stratum's ratio. The large strata have their own, since others overlap them."""
    shapes, rows = comparison.surveys.strata, comparison.table
    ratio = comparison.strata.ratio.fillna(np.inf)  # where the surveys found none
    places = set(rows.stratum[is_place(rows)])
    large = ratio.index.isin(list(LARGE_STRATA))
    groups = {"The large strata": ratio[large], "Other strata": ratio[~large]}
    groups = groups if large.any() and not large.all() else {"": ratio}
    scale, near = _ratios(10), _around(grid, [shapes[name] for name in comparison.strata.index])
    fields = dict.fromkeys(groups, _empty(near))
    figure, maps, view = map_panels(near, fields, scale, "model ÷ surveys", inches=9, columns=1)
    _trim(figure, maps, view)
    for axes, group in zip(maps, groups.values(), strict=True):
        for name in sorted(group.index, key=lambda name: -shapes[name].area):
            colour, middle = scale.to_rgba(group.clip(1e-9, 1e9)[name]), shapes[name].centroid
            axes.add_patch(PathPatch(_outline(shapes[name], view), fc=colour, ec=_INK, lw=0.5))
            if name in places:  # one track is too thin to show its colour
                at = view.project(middle.y, middle.x)
                axes.plot(*at, "o", color=colour, ms=7, mec=_INK, mew=0.3)
        _label(axes, view, {name: shapes[name] for name in group.index if name not in places})
    return figure


def _trim(figure: Figure, maps: list[Axes], view: PolarView) -> None:
    """Cut the blank from above and below a column of square maps of a wide grid."""
    grid, (width, height) = view.grid, figure.get_size_inches()
    y = view.project([[grid.south], [grid.north]], np.linspace(grid.west, grid.east, 91))[1]
    span = np.ptp(maps[0].get_ylim())
    low, high = y.min() - 0.02 * span, y.max() + 0.05 * span
    kept = width * (high - low) / span
    total = height - len(maps) * (width - kept)
    figure.set_size_inches(width, total)
    for number, axes in enumerate(maps, start=1):
        axes.set(
            ylim=(low, high), position=(0, 1 - number * (kept + 0.35) / total, 1, kept / total)
        )
    left, bottom, across, up = figure.axes[-1].get_position().bounds  # the colour bar
    figure.axes[-1].set_position((left, bottom * height / total, across, up * height / total))


def _around(grid: Grid, shapes: list[shapely.Geometry]) -> Grid:
    """The block of a grid round some shapes, or all of it if they are far apart."""
    west, south, east, north = shapely.total_bounds(shapes)
    rows = np.flatnonzero(np.abs(grid.latitude - (south + north) / 2) < (north - south) / 2 + 3)
    columns = np.flatnonzero(np.abs(grid.longitude - (west + east) / 2) < (east - west) / 2 + 4)
    within = grid.west <= west and east <= grid.east
    if east - west > 120 or min(len(rows), len(columns)) < 2 or not within:
        return grid
    edges = (*grid.latitude_edges[[rows[0], rows[-1] + 1]],)
    edges += (*grid.longitude_edges[[columns[0], columns[-1] + 1]],)
    return Grid(grid.sea[np.ix_(rows, columns)], *edges)


def _outline(shape: shapely.Geometry, view: PolarView) -> Path:
    paths = []
    for polygon in shapely.get_parts(shapely.segmentize(shape, 0.5)):
        for number, ring in enumerate(shapely.get_rings(polygon)):
            points = shapely.get_coordinates(ring)[:: 1 if ring.is_ccw == (number == 0) else -1]
            paths.append(Path(np.column_stack(view.project(*points.T[::-1])), closed=True))
    return Path.make_compound_path(*paths)


def _label(axes: Axes, view: PolarView, shapes: dict[str, shapely.Geometry]) -> None:
    """Name the strata, the small ones from outside, and so that no name hides another."""
    span, taken = np.ptp(axes.get_xlim()), list[tuple[float, float]]()
    points = {name: shape.representative_point() for name, shape in list(shapes.items())[:30]}
    places = {name: np.array(view.project(at.y, at.x)) for name, at in points.items()}
    for name, (x, y) in sorted(places.items(), key=lambda item: -item[1][1]):
        small = shapes[name].area < 30  # square degrees: its name would cover it
        near = [at for at in places.values() if np.hypot(*(at - (x, y))) < 0.08 * span]
        away = (x, y) - np.mean(near, axis=0) + (0, 1e-6 * span)  # from its neighbours, or up
        left, up = (x, y) + small * 0.08 * span * away / np.hypot(*away)
        while any(abs(left - a) < 0.08 * span and abs(up - b) < 0.025 * span for a, b in taken):
            up -= 0.01 * span
        taken.append((left, up))
        axes.annotate(
            name[:20],
            (x, y),
            (left, up),
            size=9,
            ha="center",
            parse_math=False,
            bbox={"facecolor": "#ffffffcc", "linewidth": 0, "pad": 1},
            arrowprops={"arrowstyle": "-", "lw": 0.5, "shrinkB": 0} if small else None,
        )


def plot_estimates(comparison: AcousticComparison) -> Figure:
    """Every estimate by stratum, beside the model's value for the same months."""
    rows, names = comparison.table.sort_values("season"), list(comparison.strata.index)
    figure, axes = panels(1, 1, 4.2)
    by = rows.groupby("stratum").season
    x = rows.stratum.map(names.index) + 0.7 * ((by.cumcount() + 0.5) / by.transform("size") - 0.5)
    observed, spread = rows.observed.clip(_LEAST), np.exp(np.sqrt(np.log1p(rows.cv**2)))
    axes.vlines(x, observed / spread, observed * spread, color=ORANGE, lw=0.7)
    axes.scatter(x, observed, 12, ORANGE, label="Survey, with one standard error", zorder=2)
    axes.scatter(x, rows.modelled.clip(_LEAST), 12, BLUE, marker="s", label="Model", zorder=3)
    axes.set(yscale="log", ylabel="g m⁻²", xlim=(-0.5, len(names) - 0.5))
    axes.yaxis.set(major_formatter=plain_numbers(), minor_locator=NullLocator())
    turn = 90 if len(names) * max(len(name[:20]) for name in names) > 150 else 0
    named = np.arange(0, len(names), 1 + len(names) // _MOST_NAMES)
    axes.set_xticks(named, [names[n][:20] for n in named], rotation=turn, parse_math=False)
    for edge in named[1:] - 0.5:
        axes.axvline(edge, color="#e3e8ed", lw=0.8)
    legend(axes)
    return figure


def plot_length_residuals(comparison: LengthComparison, grid: Grid) -> Figure:
    """Maps of the hauls' mean length, the model's for the same hauls, and their difference."""
    rows = comparison.table
    centres = {name: (rows[name] // BLOCK + 0.5) * BLOCK for name in ("latitude", "longitude")}
    blocks = weighted_means(rows.assign(**centres), list(centres)).reset_index().sort_values("n")
    length = colour_scale([], limits=(20, 55), cmap=ocean_colours("haline"))
    shown = {
        "Hauls": (blocks.observed, length),
        "Model": (blocks.modelled, length),
        "Model − hauls": (blocks.modelled - blocks.observed, colour_scale([], limits=(-20, 20))),
    }
    scales = [scale for _, scale in shown.values()]
    figure, maps, view = map_panels(grid, dict.fromkeys(shown, _empty(grid)), scales, "mm")
    for axes, (values, scale) in zip(maps, shown.values(), strict=True):
        x, y = view.project(blocks.latitude.to_numpy(), blocks.longitude.to_numpy())
        size = float(np.clip(2500 / len(blocks), 8, 40))
        axes.scatter(x, y, size, scale.to_rgba(values), edgecolors="#3d485466", linewidths=0.2)
    return figure


def plot_lengths(comparison: LengthComparison) -> Figure:
    """Mean lengths in the hauls and the model: through the year, and how they are spread."""
    rows = comparison.table
    figure, (by_month, spread) = panels(1, 2, 3.4)
    month = np.searchsorted(DAYS_BEFORE[:-1], rows.day, side="right") - 1
    means = weighted_means(rows, (month + 3) % 12).reindex(range(12))
    for name, label, colour in ("observed", "Hauls", ORANGE), ("modelled", "Model", BLUE):
        by_month.plot(means[name], "o-", color=colour, label=label, ms=4)
        share = 100 * rows.weight / rows.weight.sum()
        spread.hist(rows[name], range(8, 70, 2), weights=share, histtype="step", color=colour)
    counts = means.n.fillna(0).astype(int)
    ticks = [f"{letter}\n{n}" for letter, n in zip("ONDJFMAMJJAS", counts, strict=True)]
    by_month.set_xticks(range(12), ticks, size=8)
    by_month.set(xlabel="Month, and its number of hauls", ylabel="Mean length, mm")
    spread.set(xlabel="A haul's mean length, mm", ylabel="Share of the hauls, %")
    legend(by_month)
    return figure
