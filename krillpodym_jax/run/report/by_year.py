"""The part of a report that follows each region through the years."""

from functools import cache

import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from krillpodym_jax.display.charts import BLUE, panels
from krillpodym_jax.display.maps import both_ways, colour_scale, map_panels
from krillpodym_jax.regions.named import WHOLE_GRID
from krillpodym_jax.results.page import Picture, Section, Table, interval_cell, number_text
from krillpodym_jax.run.calendar_years import span_text
from krillpodym_jax.run.files.tables import YEARS_FILE, interval
from krillpodym_jax.run.report.about import stored
from krillpodym_jax.run.report.answers import LEAST_TONNES, stated_change
from krillpodym_jax.run.report.figures import run_grid
from krillpodym_jax.run.report.years import by_year, percent_change, period_means, periods_of

_COLUMNS, _MOST_CHARTS = 4, 24


def shown_regions(tonnes: xr.DataArray) -> list[str]:
    """The whole grid, and then the regions that ever have some krill."""
    most = tonnes.max(set(tonnes.dims) - {"region"}).to_series().drop(WHOLE_GRID)
    return [WHOLE_GRID, *most.index[most >= LEAST_TONNES]]


def plot_regions(tonnes: xr.DataArray, band: list[xr.DataArray]) -> Figure:
    """A chart by year for each of the largest regions, with any band from low to high."""
    names = shown_regions(tonnes)
    largest = tonnes.mean("year").to_series()[names].nlargest(_MOST_CHARTS)
    names = [name for name in names if name in largest]
    rows = -(-len(names) // _COLUMNS)
    figure, charts = panels(rows, _COLUMNS, 0.3 + 1.7 * rows, squeeze=False)
    figure.set_layout_engine(None)  # it would take seconds over so many charts
    margin = 0.3 / figure.get_figheight()
    figure.subplots_adjust(0.07, margin, 0.98, 1 - margin, wspace=0.25, hspace=0.45)
    for axes, name in zip(charts.flat, names, strict=False):
        if band:
            low, high = (x.sel(region=name) / 1e6 for x in band)
            axes.fill_between(tonnes.year, low, high, color=BLUE, alpha=0.2, lw=0)
        axes.plot(tonnes.year, tonnes.sel(region=name) / 1e6, color=BLUE, linewidth=1.3)
        axes.set_title(name[:28], size=10, parse_math=False)
        axes.set_ylim(0, 1.05 * axes.get_ylim()[1])  # a flat line would lie on the top edge
        axes.xaxis.set_major_locator(MaxNLocator(4, integer=True, steps=[1, 2, 5, 10]))
        axes.ticklabel_format(axis="x", useOffset=False)
    for axes in charts.flat[len(names) :]:
        axes.remove()
    figure.supylabel("Post-larval krill, Mt", x=0.005, size=10)
    return figure


def years_answer(run: xr.Dataset) -> str:
    periods = periods_of(run)

    @cache
    def megatonnes(prefix: str) -> xr.DataArray:
        return by_year(run, f"{prefix}region_biomass").sel(region=WHOLE_GRID) / 1e6

    def percent(prefix: str) -> xr.DataArray:
        return percent_change(*period_means(megatonnes(prefix), periods)).fillna(0)

    yearly = megatonnes("").to_series()
    before, after = (number_text(float(x)) for x in period_means(megatonnes(""), periods))
    least, most = (
        f"{number_text(yearly[x])} Mt in {x}" for x in (yearly.idxmin(), yearly.idxmax())
    )
    return (
        f"Post-larval krill average {after} Mt in {span_text(periods[1])}, which is "
        f"{stated_change(run, percent)} than the {before} Mt of {span_text(periods[0])}; single "
        f"years range from {least} to {most}."
    )


def years_section(run: xr.Dataset) -> Section:
    tonnes, periods = by_year(run, "region_biomass"), periods_of(run)
    drawn = by_year(run, "draw_region_biomass") if "draw" in run.dims else None
    caption = f"Each calendar year's mean of juveniles and adults, as in {YEARS_FILE}."
    band = []
    if drawn is not None:
        band = list(interval(drawn, "").values())
        caption += f" The band holds the middle 95% of {run.sizes['draw']} draws of the parameters."
    blocks: list[str | Table | Picture] = [
        Picture(plot_regions(tonnes, band), caption),
        _period_table(tonnes, drawn, periods),
    ]
    before, after = period_means(run.yearly_postlarval_biomass, periods)
    if (after - before).notnull().any():
        scale = colour_scale([before.values, after.values], log=True)
        first, second = map(span_text, periods)
        maps = {first: before.values, second: after.values, "Change": (after - before).values}
        scales = [scale, scale, both_ways(maps["Change"])]
        caption = "Juveniles and adults in each period. Red is a loss, and blue a gain."
        blocks.append(Picture(map_panels(run_grid(run), maps, scales, "g m⁻²")[0], caption))
    if "anomaly" in stored(run, "forcing").get("options", {}):
        blocks.append(
            "The ocean is an average year plus anomalies of some fields; the notes under Forcing "
            "say which stay as they were. This is the model's response to those, and no forecast."
        )
    return Section("By year", blocks)


def _period_table(
    tonnes: xr.DataArray, drawn: xr.DataArray | None, periods: tuple[range, range]
) -> Table:
    names = shown_regions(tonnes)
    before, after = period_means(tonnes.sel(region=names), periods)
    columns = [f"{span_text(years)}, Mt" for years in periods] + ["Change, %"]
    values = [x.values.tolist() for x in (before / 1e6, after / 1e6, percent_change(before, after))]
    caption = "Means over two periods, which --periods chooses. Regions that never have "
    caption += f"{LEAST_TONNES:,.0f} t are not listed."
    if drawn is not None:
        changes = percent_change(*period_means(drawn.sel(region=names), periods))
        low, high = (x.values for x in interval(changes, "").values())
        values.append(
            [interval_cell(a, b, "{:z.1f}".format) for a, b in zip(low, high, strict=True)]
        )
        columns.append("95% interval, %")
        caption += " For the interval, each draw is set against its own past."
    rows = list(zip(names, *values, strict=True))
    return Table(["Region", *columns], rows, caption, dict.fromkeys(columns[2:], 1))
