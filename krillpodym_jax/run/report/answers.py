"""What a run found, in sentences with their intervals, and how far to trust them."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from krillpodym_jax.biology.corrections import notes_on_grid
from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.forcing.source import forcing_changes, has_anomalies_or_ramps
from krillpodym_jax.regions.named import WHOLE_GRID
from krillpodym_jax.results.page import interval_text, number_text
from krillpodym_jax.run.files.tables import FEW_DRAWS, INTERVAL
from krillpodym_jax.run.report.about import (
    UNFITTED,
    UNSETTLED,
    is_unfitted,
    length_text,
    notes_on_ice,
    set_of,
    starts_settled,
    stored,
    trust_in_tonnes,
)
from krillpodym_jax.run.report.figures import postlarval_megatonnes, run_grid, yearly_change
from krillpodym_jax.run.seasons import FEW_CELLS, YEAR, LastYear, ratio

LEAST_TONNES = 1000.0  # of a region's post-larvae, for a change in them to mean anything
SETTLED = 0.01  # relative change in a year

# Gives a number from the variables with a prefix: "" for the run's own, or "draw_" for each draw's.
Quantity = Callable[[str], xr.DataArray]


def stated(run: xr.Dataset, quantity: Quantity, unit: str) -> str:
    """Such as "269 Mt", or with draws "269 Mt (95% interval 148 to 534)"."""
    text = number_text(float(quantity(""))) + unit
    if "draw" not in run.dims:
        return text
    low, high = np.quantile(quantity("draw_"), list(INTERVAL.values()))
    return text + interval_text(low, high)


def stated_change(run: xr.Dataset, percent: Quantity) -> str:
    """Such as "12.0% less", whose interval is then of how much less."""
    sign = 1 if percent("") > 0 else -1
    size = stated(run, lambda prefix: sign * percent(prefix), "%")
    return f"{size} {'more' if sign > 0 else 'less'}"


def last_span(run: xr.Dataset) -> str:
    """Such as "the last year"."""
    steps = run.sizes["step_time"]
    return "the last year" if steps >= STEPS_PER_YEAR else f"the run of {length_text(run)}"


def mean_stock(run: xr.Dataset) -> str:
    """The last year's post-larvae, such as "269 Mt"."""

    def megatonnes(prefix: str) -> xr.DataArray:
        weeks = run[f"{prefix}total_biomass"].isel(step_time=slice(-STEPS_PER_YEAR, None))
        return postlarval_megatonnes(weeks).mean("step_time")

    return stated(run, megatonnes, " Mt")


def stock_answer(run: xr.Dataset) -> str:
    if "equilibrium_residual" in run and not run.total_number.values.any():
        return "The stock dies out: it cannot replace itself."
    answer = f"krill average {mean_stock(run)} over {last_span(run)}"
    if changes := forcing_changes(stored(run, "forcing")):
        return (
            f"With {' and '.join(changes)}, post-larval {answer}; for the change from today, give "
            "this run and a baseline to krillpodym diff."
        )
    return f"Post-larval {answer}."


def depletion_answer(run: xr.Dataset) -> str:
    """The run against its twin, which has no fishing and today's predators."""
    year = LastYear(run)
    tonnes = {
        prefix + twin: year.postlarvae(prefix + twin).sel(season=YEAR)
        for prefix in ("", "draw_")[: 1 + ("draw" in run.dims)]
        for twin in ("", "unfished_")
    }

    def percent(prefix: str) -> xr.DataArray:
        return (100 * (ratio(tonnes[prefix], tonnes[f"{prefix}unfished_"]) - 1)).fillna(0)

    def change_in(region: str) -> str:
        return stated_change(run, lambda prefix: percent(prefix).sel(region=region))

    causes = [_catch_in_words(year.run)] if "total_catch" in run else []
    causes += stored(run, "predators").get("change", [])
    twin = tonnes["unfished_"].to_series()
    answer = (
        f"With {' and '.join(causes)}, {last_span(run)} has {change_in(WHOLE_GRID)} post-larval "
        f"krill than the {number_text(twin[WHOLE_GRID] / 1e6)} Mt that it would have had"
    )
    sizes = percent("").to_series()[twin >= LEAST_TONNES].drop(WHOLE_GRID, errors="ignore").abs()
    if not sizes.any():
        return f"{answer}."
    most = str(sizes.idxmax())
    return f"{answer}; {most} changes most, with {change_in(most)}."


def _catch_in_words(year: xr.Dataset) -> str:
    words = f"a catch of {number_text(float(year.total_catch.sum()))} t"
    if "catch_shortfall" in year and (short := float(year.catch_shortfall.sum())):
        words += f" ({number_text(short)} t more could not be taken)"
    return words


def cautions(run: xr.Dataset) -> list[str]:
    """How far to trust an answer: what makes it wrong, and then its parameters."""
    grid, options = run_grid(run), stored(run, "forcing").get("options", {})
    said = [*notes_on_grid(stored(run, "parameters"), grid.dlat), *notes_on_ice(run)]
    if not grid.periodic and "nesting" not in run.attrs:
        said.append(
            "No krill flowed in or out at this region's edges, so its amounts can be wrong by a "
            "factor of hundreds: nest it in a circumpolar run with --region."
        )
    places = ["colony"] * ("colonies" in run.attrs) + ["region"] * ("regions" in run.attrs)
    if rough := " or ".join(x for x in places if _has_few_cells(run, x)):
        said.append(f"A typical {rough} has under {FEW_CELLS} cells, so its figures are rough.")
    if not starts_settled(run):
        remedy = "run more years" if "nesting" in run.attrs else "use --equilibrium"
        # Where a catch or predators change the krill, the twin shows whether they had settled.
        twin = run.get("unfished_total_biomass", run.total_biomass)
        change = yearly_change(run.assign(total_biomass=twin))
        repeats = not has_anomalies_or_ramps(options)
        if "year" in run.dims:
            said.append(f"The run {UNSETTLED}")
        elif not change.size or (repeats and abs(change[-1]) >= SETTLED):
            said.append(f"The run has not settled from its start: {remedy}.")
    return [*said, _trust_in_parameters(run)]


def _has_few_cells(run: xr.Dataset, place: str) -> bool:
    cells = np.asarray(run.get(f"{place}_cells", []))  # an earlier release's run has none
    return bool(cells.any() and np.median(cells[cells > 0]) < FEW_CELLS)


def _trust_in_parameters(run: xr.Dataset) -> str:
    name, values = set_of(run)
    if is_unfitted(name, values):
        return UNFITTED
    count, trust = run.sizes.get("draw", 0), trust_in_tonnes(name, values).removesuffix(".")
    if name.partition(",")[0] == "krillbase":  # it has no draws
        return f"{trust}; for amounts, use --parameters atlas."
    if not count:
        return f"{trust}; for an interval, add --draws {FEW_DRAWS}."
    if count < FEW_DRAWS:
        return f"{trust}; under {FEW_DRAWS} draws are too few, and this run has {count}."
    return f"{trust}; the interval leaves out errors in the model and its ocean."
