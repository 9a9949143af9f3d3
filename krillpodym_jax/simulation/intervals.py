"""The intervals that a run's draws give: a table, and a section of its report."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from krillpodym_jax._errors import InputError
from krillpodym_jax.display.charts import BLUE, legend, wide_chart
from krillpodym_jax.display.maps import colour_scale, map_panels
from krillpodym_jax.results.page import Picture, Section, Table, interval_cell
from krillpodym_jax.run.files.tables import FEW_DRAWS, INTERVAL, by_region, interval
from krillpodym_jax.run.report.figures import (
    in_years,
    last_year,
    mean_postlarval_map,
    postlarval_megatonnes,
    run_grid,
)

_WHOLE = "whole grid"


def interval_table(run: xr.Dataset) -> pd.DataFrame:
    """Post-larval biomass over a run's last year, in all and by region, with its 95% interval.

    The columns are `region`, `quantity`, the run's own `value`, the draws' `median`, `lower` and
    `upper`, and `unit`. A fished run has rows of depletion too.
    """
    if "draw" not in run.dims:
        raise InputError("This run has no draws. Run it with --draws N (draws=N in Python).")
    year = last_year(run)

    def megatonnes(prefix: str) -> xr.DataArray:
        whole = year[f"{prefix}total_biomass"].expand_dims(region=[_WHOLE])
        both = xr.concat([whole, by_region(year, f"{prefix}region_biomass")], "region")
        return postlarval_megatonnes(both).mean("step_time")

    own, draws = megatonnes(""), megatonnes("draw_")
    tables = [_rows("biomass", "Mt", own, draws)]
    if "unfished_total_biomass" in run:
        twins = megatonnes("unfished_"), megatonnes("draw_unfished_")
        missing = (100 * (1 - x / t.where(t > 0)) for x, t in zip((own, draws), twins, strict=True))
        tables.append(_rows("depletion", "%", *missing))
    return pd.concat(tables, ignore_index=True)


def _rows(quantity: str, unit: str, own: xr.DataArray, draws: xr.DataArray) -> pd.DataFrame:
    bounds = {name.lstrip("_"): x.values for name, x in interval(draws, "").items()}
    median = np.median(draws.transpose("draw", "region"), axis=0)
    columns = {"region": own.region.values, "quantity": quantity, "value": own.values}
    return pd.DataFrame(columns | {"median": median} | bounds | {"unit": unit})


def draws_section(run: xr.Dataset) -> Section:
    count, table = run.sizes["draw"], interval_table(run)
    about = (
        f"The run was repeated with {count} draw{'s' * (count > 1)} of the fitted parameters. An "
        "interval holds the middle 95% of them. It shows how far the surveys fix the parameters, "
        "and leaves out errors in the model's equations, in its forcing and in the acoustic "
        "method, and the changes from year to year."
    )
    if count < FEW_DRAWS:
        about += f" With fewer than {FEW_DRAWS} draws it is too narrow: take it as a first look."
    maps = "Post-larval biomass, as a mean of the last year's maps. Each cell has its own "
    maps += "interval, so neither end is the map of any one draw."
    blocks = [
        Picture(_plot_maps(run), maps),
        _table(table, "biomass", "Post-larval krill in Mt, as a mean of the last year's weeks."),
        about,
        Picture(_plot_total(run)),
    ]
    if "depletion" in table.quantity.values:
        caption = "The percentage of the unfished post-larval biomass that is missing over the "
        caption += "last year. Each draw is set against its own unfished twin."
        blocks.append(_table(table, "depletion", caption))
    return Section("Intervals", blocks)  # type: ignore[arg-type]


def _table(table: pd.DataFrame, quantity: str, caption: str) -> Table:
    rows = table.loc[table.quantity == quantity, ["region", "value", "median", *INTERVAL]]
    rows = rows[(rows.region == _WHOLE) | (rows[["value", "upper"]].abs().max(axis=1) >= 1e-3)]
    columns = ["Region", "This run", "Median of the draws", "95% interval"]
    caption += " Regions under 0.001 are not listed."
    cells = [(*row, interval_cell(low, high)) for *row, low, high in rows.itertuples(index=False)]
    return Table(columns, cells, caption)


def _plot_total(run: xr.Dataset) -> Figure:
    figure, axes = wide_chart(3.2, xlabel="Year", ylabel="Post-larval total, Mt")
    run = run.isel(step_time=slice(-5 * 52, None))  # the spin-up's first years would hide the rest
    years, draws = in_years(run.step_time), postlarval_megatonnes(run.draw_total_biomass)
    lower, upper = np.quantile(draws, list(INTERVAL.values()), axis=0)
    axes.fill_between(years, lower, upper, color=BLUE, alpha=0.2, lw=0, label="95% of the draws")
    axes.plot(years, postlarval_megatonnes(run.total_biomass), color=BLUE, label="This run")
    axes.set_ylim(0, None)
    axes.ticklabel_format(axis="x", useOffset=False)
    legend(axes)
    return figure


def _plot_maps(run: xr.Dataset) -> Figure:
    fields = {
        "Lower end": run.postlarval_biomass_lower.values,
        "This run": mean_postlarval_map(run),
        "Upper end": run.postlarval_biomass_upper.values,
    }
    scale = colour_scale(fields["Upper end"], log=True)
    return map_panels(run_grid(run), fields, scale, "g m⁻²")[0]
