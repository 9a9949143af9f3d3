"""South-polar maps of gridded fields, with land drawn from the mask."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from importlib.metadata import distribution
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Colormap, ListedColormap, LogNorm, Normalize, SymLogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator
from numpy.typing import ArrayLike

from krillpodym_jax._errors import InputError
from krillpodym_jax.core.grid import COARSEST_RESOLUTION, FINEST_RESOLUTION, Grid
from krillpodym_jax.forcing.bundled import bundled_mask
from krillpodym_jax.forcing.coast import with_coast
from krillpodym_jax.forcing.regrid import AxesRegridder, sorted_longitudes

DPI = 100
_LAND, _BLANK = np.array([(186, 189, 194, 255), (255, 255, 255, 0)], np.uint8)
_INK = "#3d4854"
_BEHIND_LABEL = {"facecolor": "#ffffff99", "linewidth": 0, "pad": 0.6}
_AMOUNTS = ("krill_", "habitat_", "postlarval_", "unfished_", "class_density", "mean_length")
_ALL_LAND_SOUTH_OF = -77.9  # a circumpolar grid that reaches this far has only ice beyond it


class PolarView:
    """A grid in polar stereographic projection, with the cell under each pixel looked up once.

    A circumpolar grid has Greenwich at the top, and a regional one its middle meridian.
    """

    def __init__(self, grid: Grid, pixels: int = 360) -> None:
        self.grid = grid
        self._top = 0.0 if grid.periodic else (grid.west + grid.east) / 2
        x, y = self.project([[grid.south], [grid.north]], np.linspace(grid.west, grid.east, 361))
        half = max(np.ptp(x), np.ptp(y)) / 2
        mid_x, mid_y = (x.min() + x.max()) / 2, (y.min() + y.max()) / 2
        self._extent = (mid_x - half, mid_x + half, mid_y - half, mid_y + half)
        offsets = ((np.arange(pixels) + 0.5) * 2 / pixels - 1) * half
        x, y = np.meshgrid(mid_x + offsets, mid_y + offsets)
        latitude = 2 * np.degrees(np.arctan(np.hypot(x, y))) - 90
        east_of_edge = (np.degrees(np.arctan2(x, y)) + self._top - grid.west) % 360
        row = np.floor((latitude - grid.south) / grid.dlat).astype(int)
        column = (east_of_edge / grid.dlon).astype(int)
        inside = (row >= 0) & (row < grid.shape[0]) & (column < grid.shape[1])
        self._sea = inside.copy()
        self._sea[inside] = grid.sea[row[inside], column[inside]]
        self._source = row[self._sea], column[self._sea]
        land = inside | ((row < 0) & grid.periodic & (grid.south < _ALL_LAND_SOUTH_OF))
        self._background = np.where(land[..., None], _LAND, _BLANK)

    def project(self, latitude: ArrayLike, longitude: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Positions as x and y on this view's axes, for drawing on top of a map."""
        radius = np.tan(np.radians(np.add(latitude, 90)) / 2)
        angle = np.radians(np.subtract(longitude, self._top))
        return radius * np.sin(angle), radius * np.cos(angle)

    def draw(
        self,
        axes: Axes,
        field: Float[np.ndarray, "lat lon"],
        scale: ScalarMappable,
        labelled: bool = True,
    ) -> None:
        """Paint a field, the land and a graticule. Missing values at sea are left white."""
        values = field[self._source]
        if isinstance(scale.norm, LogNorm):
            values = np.maximum(values, scale.norm.vmin or 0)
        image = self._background.copy()
        image[self._sea] = scale.to_rgba(values, bytes=True)
        axes.imshow(image, extent=self._extent, origin="lower", interpolation="nearest")
        self._graticule(axes, labelled)
        west, east, south, north = self._extent
        margin = 0.07 * (east - west)
        axes.set(xlim=(west - margin, east + margin), ylim=(south - margin, north + margin))
        axes.set_axis_off()

    def _graticule(self, axes: Axes, labelled: bool) -> None:
        grid = self.grid
        parallels = _round_values(grid.south, grid.north)
        meridians = np.arange(-120, 181, 60)
        if not grid.periodic:
            meridians = _round_values(grid.west, grid.east)
        around, across = np.linspace(grid.west, grid.east, 121), [grid.south, grid.north]
        lines = [self.project(latitude, around) for latitude in [*parallels, grid.north]]
        lines += [self.project(across, longitude) for longitude in meridians]
        segments = [np.column_stack(line) for line in lines]
        axes.add_collection(LineCollection(segments, colors=_INK, linewidths=0.4, alpha=0.45))
        if not labelled:
            return

        def label(x: np.ndarray, y: np.ndarray, text: str, **style: Any) -> None:
            axes.text(float(x), float(y), text, size=7, color=_INK, va="center", **style)

        gap = 0.04 * (self._extent[1] - self._extent[0])
        for longitude in meridians:
            x, y = self.project(grid.north, longitude)
            stretch = gap / np.hypot(x, y)
            east = (longitude + 180) % 360 - 180
            side = "" if east % 180 == 0 else "E" if east > 0 else "W"
            label(
                x * (1 + 1.6 * stretch),
                y * (1 + 0.8 * stretch),
                f"{abs(east):g}°{side}",
                ha="center",
            )
        for latitude in parallels:
            x, y = self.project(latitude, 150 if grid.periodic else grid.west)
            text = f"{abs(latitude):g}°{'S' if latitude < 0 else 'N'}"
            label(x, y, text, ha="center" if grid.periodic else "right", bbox=_BEHIND_LABEL)


def _round_values(low: float, high: float) -> np.ndarray:
    values = np.asarray(MaxNLocator(4, steps=[1, 2, 3, 5, 6, 10]).tick_values(low, high))
    return values[(values > low) & (values < high)]


@cache
def ocean_colours(name: str) -> Colormap:
    """One of cmocean's colour maps (Thyng et al. 2016), read from that package's tables.

    Importing it would start pyplot, and it makes a call that matplotlib 3.13 is to remove.
    """
    table = distribution("cmocean").locate_file(f"cmocean/rgb/{name}-rgb.txt")
    return ListedColormap(np.loadtxt(str(table)), name)


def colour_scale(
    values: ArrayLike,
    *,
    log: bool = False,
    limits: tuple[float, float] | None = None,
    cmap: Colormap | str | None = None,
) -> ScalarMappable:
    """Colours to suit the values: three decades if `log`, or centred on zero for both signs."""
    finite = np.asarray(values)[np.isfinite(values)]
    sizes = np.abs(finite[finite != 0])
    top = float(np.percentile(sizes, 99.5)) if sizes.size else 1.0
    if limits is None and log:
        top = 10 ** (np.ceil(2 * np.log10(top)) / 2)
        limits = (top / 1000, top)
    low, high = limits or (-top if (finite < 0).any() else 0.0, top)
    if not low < high or (log and low == 0):
        raise InputError(
            f"Colour limits must rise, and not start at 0 if log: not {low} to {high}."
        )
    if log and low < 0:
        return _symmetric_log(low, high, cmap)
    cmap = cmap or ocean_colours("balance" if low < 0 else "matter")
    return ScalarMappable((LogNorm if log else Normalize)(low, high), cmap)


def both_ways(values: np.ndarray, cmap: Colormap | str | None = None) -> ScalarMappable:
    """Red for a loss and blue for a gain, on a scale that is logarithmic on both sides."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    top = 10 ** np.ceil(np.log10(np.percentile(sizes, 99.5))) if sizes.size else 1.0
    return _symmetric_log(-top, top, cmap)


def _symmetric_log(low: float, high: float, cmap: Colormap | str | None) -> ScalarMappable:
    """Three decades on either side of zero, of which the innermost is linear."""
    top = max(-low, high)
    norm = SymLogNorm(top / 100, vmin=low, vmax=high, linscale=0.9)
    return ScalarMappable(norm, cmap or _loss_and_gain())


def _loss_and_gain() -> Colormap:
    return ocean_colours("balance").reversed()


def map_panels(
    grid: Grid,
    fields: Mapping[str, Float[np.ndarray, "lat lon"]],
    scales: ScalarMappable | list[ScalarMappable],
    label: str = "",
    *,
    columns: int = 3,
    inches: float = 3.6,
) -> tuple[Figure, list[Axes], PolarView]:
    """Titled maps in rows, with one colour bar for a shared scale or else one each."""
    columns = min(columns, len(fields))
    rows = -(-len(fields) // columns)
    each = scales if isinstance(scales, list) else []
    # Placed by hand, in inches: a layout engine would take longer than all the drawing.
    title, bar = 0.35, 0.6
    panel = title + inches + (bar if each else 0)
    width, height = columns * inches, rows * panel + (0 if each else bar)
    figure = Figure(figsize=(width, height), dpi=DPI)

    def place(left: float, bottom: float, across: float, up: float) -> Axes:
        return figure.add_axes((left / width, bottom / height, across / width, up / height))

    view, maps = PolarView(grid, round(inches * DPI)), []
    for number, (name, field) in enumerate(fields.items()):
        left, top = number % columns * inches, height - number // columns * panel
        scale = scales[number] if isinstance(scales, list) else scales
        maps.append(place(left, top - title - inches, inches, inches))
        view.draw(maps[-1], field, scale, labelled=number == 0)  # text is slow to draw
        # An explicit height spares matplotlib measuring the axes to place the title.
        maps[-1].set_title(name, size=11, y=1.0, pad=4, parse_math=False)
        if each:
            _colour_bar(
                place(left + 0.2 * inches, top - panel + 0.47, 0.6 * inches, 0.1), scale, label
            )
    if not isinstance(scales, list):
        across = min(0.7 * width, 4.0)
        _colour_bar(place((width - across) / 2, 0.47, across, 0.1), scales, label)
    return figure, maps, view


def plain_numbers() -> FuncFormatter:
    """Tick labels such as 1,000: the default's mathematical typesetting takes long to start."""
    return FuncFormatter(lambda value, _: f"{value:,g}".replace("-", "−"))


def _colour_bar(axes: Axes, scale: ScalarMappable, label: str) -> None:
    bar = axes.figure.colorbar(scale, cax=axes, orientation="horizontal", format=plain_numbers())
    bar.minorticks_off()
    axes.yaxis.set_visible(False)
    axes.tick_params(axis="x", labelsize=8, length=2)
    # Fixed places spare matplotlib measuring the ticks, for the label and for a title.
    bar.set_label(label, size=9, parse_math=False)
    axes.xaxis.set_label_coords(0.5, -2.1)
    axes.set_title("", y=1.0)


def grid_without_mask(
    latitude: Float[np.ndarray, " lat"],
    longitude: Float[np.ndarray, " lon"],
    has_value: Bool[np.ndarray, "lat lon"],
) -> Grid:
    """For maps that bring no mask. The bundled coast tells which cells with no value are sea."""
    grid = Grid.from_centres(latitude, longitude, has_value)
    resolution = min(max(grid.dlat, FINEST_RESOLUTION), COARSEST_RESOLUTION)
    whole = with_coast(Grid.circumpolar(resolution), bundled_mask()[2])
    regridder = AxesRegridder(whole.latitude, whole.longitude, grid)
    is_sea = regridder.covered & (regridder(whole.sea.astype(np.float32)) > 0.5)
    return replace(grid, sea=has_value | is_sea)


def plot_map(
    field: xr.DataArray,
    *,
    title: str | None = None,
    log: bool = False,
    limits: tuple[float, float] | None = None,
    cmap: Colormap | str | None = None,
) -> Figure:
    """A south-polar map of a field on latitude and longitude.

    A missing value is grey on land, and white at sea, as the bundled coastline tells them apart.
    A field that has times is drawn at its last. One run's map less another's is titled as a
    difference, and drawn in red for a loss and blue for a gain.

    Args:
        field: A map, such as `run.krill_adults`.
        title: By default the field's long name.
        log: Colour by powers of ten, on both sides of zero if there are negative values.
        limits: The values at the two ends of the colours.
        cmap: A matplotlib colour map, or its name.
    """
    if "time" in field.dims:
        field = field.isel(time=-1)
    if set(field.dims) != {"latitude", "longitude"} or min(field.shape) < 2:
        raise InputError(
            f"A map needs two or more cells along latitude and longitude and no other dimension, "
            f"and this field has {dict(field.sizes)}. Select one map with .isel() or .sel()."
        )
    field = field.transpose("latitude", "longitude").sortby("latitude")
    columns, longitude, _ = sorted_longitudes(field.longitude.values)  # it may span 180°
    values = np.asarray(field.values, float)[:, columns]
    grid = grid_without_mask(field.latitude.values.astype(float), longitude, ~np.isnan(values))
    negative, name = (values < 0).any(), str(field.attrs.get("long_name", field.name or ""))
    if log and limits and limits[0] > 0 and negative and not (values > 0).any():
        raise InputError(
            "This field has no positive values, so those limits would leave it blank. "
            f"Leave them out, or give limits={-limits[1], limits[1]}."
        )
    if negative and _is_an_amount(field):
        name = f"Difference in {name[0].lower()}{name[1:]}" if name else "Difference"
        cmap = cmap or (_loss_and_gain() if not limits or limits[0] < 0 else None)
    scale = colour_scale(values, log=log, limits=limits, cmap=cmap)
    if log and negative and not limits:
        scale = both_ways(values, cmap)
    fields = {name if title is None else title: values}
    return map_panels(grid, fields, scale, field.attrs.get("units", ""), inches=6.0)[0]


def _is_an_amount(field: xr.DataArray) -> bool:
    """Whether its labels are those of something that cannot be negative.

    Subtracting two maps keeps their name, and in newer versions of xarray their attributes.
    """
    if field.name is None:  # a sum of stages
        return field.attrs.get("units") == "g m-2"
    return str(field.name).startswith(_AMOUNTS)
