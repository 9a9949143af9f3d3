"""The numbers that sum up a nested run, taken from its Dataset."""

import json
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from krillpodym_jax._errors import InputError, unknown_name
from krillpodym_jax.biology.life_history import STAGES
from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.fishing.maps import month_overlap
from krillpodym_jax.ocean_files.fields.domain import edges_text
from krillpodym_jax.results.page import number_text
from krillpodym_jax.run.files.variables import POSTLARVAL
from krillpodym_jax.run.report.figures import run_grid


def by_month(
    by_step: Float[np.ndarray, "step edge stage"], end_step: int
) -> Float[np.ndarray, "12 edge stage"]:
    """The last year's sums by calendar month, and NaN for a month that the run does not reach."""
    last = by_step[-STEPS_PER_YEAR:]
    shares = month_overlap()[np.arange(end_step - len(last), end_step) % STEPS_PER_YEAR]
    sums = np.tensordot(shares, last, (0, 0))
    return np.where(shares.sum(axis=0)[:, None, None] > 0, sums, np.nan)


def _nested(run: xr.Dataset) -> xr.Dataset:
    if "monthly_inflow" not in run:
        raise InputError("This run has no open edges. Run it with --region, or region=.")
    return run


def flux_table(run: xr.Dataset, stages: Sequence[str] = tuple(POSTLARVAL)) -> pd.DataFrame:
    """The tonnes that crossed each edge of a region, in each month of the run's last year.

    Columns: `inflow`, `outflow` and `net` inflow, of these stages together.
    """
    stages = [stages] if isinstance(stages, str) else list(stages)
    for name in set(stages) - set(STAGES):
        raise unknown_name("stage", name, STAGES)
    chosen = _nested(run)[["monthly_inflow", "monthly_outflow"]].sel(stage=stages)
    table = chosen.sum("stage", skipna=False).to_dataframe(["month", "edge"]).dropna()
    table = table.rename(columns=lambda name: name.removeprefix("monthly_"))
    return table.assign(net=table.inflow - table.outflow)


def budget_table(run: xr.Dataset) -> pd.Series:
    """The number of krill of all stages in a region, and what changed it, in the run's last year.

    `start` + `births` + `inflow` − `outflow` − `natural_deaths` − `catch` + `unexplained` = `end`.
    """
    number = _nested(run).total_number.values.sum(axis=1)[-STEPS_PER_YEAR - 1 :]
    since = run.isel(step_time=slice(run.sizes["step_time"] - len(number) + 1, None))
    names = ("births", "inflow_number", "outflow_number", "natural_deaths", "catch_number")
    terms = pd.Series({name.removesuffix("_number"): since[name].values.sum() for name in names})
    unexplained = number[-1] - number[0] - terms @ np.array([1, 1, -1, -1, -1])
    return pd.Series({"start": number[0], **terms, "unexplained": unexplained, "end": number[-1]})


def flux_summary(run: xr.Dataset) -> str:
    """A nested run's stock and flux in two sentences."""
    about, flux = json.loads(_nested(run).attrs["nesting"]), flux_table(run).sum() / 1e6
    tonnes = run.total_biomass.sel(stage=POSTLARVAL).values[-STEPS_PER_YEAR:].sum(axis=1)
    parent = "the bundled climatology" if about["parent"] == "bundled" else about["parent"]
    span = "year" if len(tonnes) == STEPS_PER_YEAR else f"{len(tonnes)} weeks"
    return (
        f"The region, {edges_text(run_grid(run))}, takes its boundary values from a circumpolar "
        f"run at {about['parent_resolution']:.3g}° on {parent}. "
        f"In the last {span} it held {number_text(tonnes.mean() / 1e6)} Mt of post-larvae on "
        f"average, while {number_text(flux.inflow)} Mt came in and {number_text(flux.outflow)} Mt "
        "went out."
    )
