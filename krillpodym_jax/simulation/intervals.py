"""The intervals that a run's draws give."""

import numpy as np
import pandas as pd
import xarray as xr

from krillpodym_jax._errors import InputError
from krillpodym_jax.results.page import number_text
from krillpodym_jax.run.files.tables import by_region, interval
from krillpodym_jax.run.report.figures import POSTLARVAL, last_year

WHOLE = "whole grid"
# The middle 95% of n draws holds a new one about 0.95 (n - 1)/(n + 1) of the time: 90% for 40.
FEW_DRAWS = 40


def interval_table(run: xr.Dataset) -> pd.DataFrame:
    """Post-larval biomass over a run's last year, in all and by region, with its 95% interval.

    The columns are `region`, `quantity`, the run's own `value`, the draws' `median`, `lower` and
    `upper`, and `unit`. A fished run has rows of depletion too.
    """
    if "draw" not in run.dims:
        raise InputError("This run has no draws. Run it with --draws N (draws=N in Python).")
    year = last_year(run)

    def megatonnes(prefix: str) -> xr.DataArray:
        whole = year[f"{prefix}total_biomass"].expand_dims(region=[WHOLE])
        both = xr.concat([whole, by_region(year, f"{prefix}region_biomass")], "region")
        return postlarval_megatonnes(both).mean("step_time")

    own, draws = megatonnes(""), megatonnes("draw_")
    tables = [_rows("biomass", "Mt", own, draws)]
    if "unfished_total_biomass" in run:
        twins = megatonnes("unfished_"), megatonnes("draw_unfished_")
        missing = (100 * (1 - x / t.where(t > 0)) for x, t in zip((own, draws), twins, strict=True))
        tables.append(_rows("depletion", "%", *missing))
    return pd.concat(tables, ignore_index=True)


def interval_summary(run: xr.Dataset) -> str:
    """The total and its interval in a line."""
    total, count = interval_table(run).iloc[0], run.sizes["draw"]
    value, lower, upper = (number_text(total[name]) for name in ("value", "lower", "upper"))
    few = f", which is too few: take {FEW_DRAWS} or more" if count < FEW_DRAWS else ""
    return (
        f"Post-larval krill over the last year: {value} Mt; 95% interval {lower} to {upper}, "
        f"from {count} draw{'s' * (count > 1)}{few}."
    )


def postlarval_megatonnes(tonnes: xr.DataArray) -> xr.DataArray:
    return tonnes.sel(stage=POSTLARVAL).astype(float).sum("stage") / 1e6


def _rows(quantity: str, unit: str, own: xr.DataArray, draws: xr.DataArray) -> pd.DataFrame:
    bounds = {name.lstrip("_"): x.values for name, x in interval(draws, "").items()}
    median = np.median(draws.transpose("draw", "region"), axis=0)
    columns = {"region": own.region.values, "quantity": quantity, "value": own.values}
    return pd.DataFrame(columns | {"median": median} | bounds | {"unit": unit})
