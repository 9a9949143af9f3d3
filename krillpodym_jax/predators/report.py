"""Predators and colonies, in a run's report and on the terminal."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from krillpodym_jax._errors import first_few
from krillpodym_jax.display.charts import COLOURS, legend, wide_chart
from krillpodym_jax.display.maps import colour_scale, map_panels, ocean_colours
from krillpodym_jax.predators.colonies import colony_table, within_range
from krillpodym_jax.results.page import Picture, Section, Table, number_text
from krillpodym_jax.run.report.about import stored
from krillpodym_jax.run.report.answers import Quantity, last_span, stated
from krillpodym_jax.run.report.by_season import LIMITS, with_interval
from krillpodym_jax.run.report.figures import last_year, missing_maps, run_grid
from krillpodym_jax.run.seasons import FEW_CELLS, YEAR, LastYear, as_table, predation

_LISTED = 15  # colonies


def _intake(run: xr.Dataset) -> pd.DataFrame:
    """The last year's, by region and predator."""
    table = as_table(predation(LastYear(run)), "predator")
    return table[
        (table.season == YEAR) & (table.demand_t + table.demand_share_of_deaths.fillna(0) > 0)
    ]


def intake_answer(run: xr.Dataset) -> str:
    year = last_year(run)
    eaten, demand = (number_text(float(x.sum())) for x in (year.total_eaten, year.total_demand))
    answer = f"In {last_span(run)}, predators eat {eaten} t of a demand of {demand} t"
    if not (change := float(year.total_predation.sum())):
        return f"{answer}."
    more = "less" if change < 0 else "more"
    return f"{answer}, which is {number_text(abs(change))} t {more} than today's would."


def predator_notes(run: xr.Dataset) -> list[str]:
    notes = [
        *stored(run, "predators")["notes"],
        "Today's predators are already in the model's natural mortality, so only a change from "
        "them adds or removes deaths.",
    ]
    shares = _intake(run).groupby("region", sort=False).demand_share_of_deaths.sum()
    if over := list(shares.index[shares > 1]):
        notes.append(
            f"Today's demand is more than all the model's natural deaths in {first_few(over, 8)}. "
            "There the demand is too high, or the model's stock or mortality too low."
        )
    return notes


def predators_section(run: xr.Dataset) -> Section:
    table = _intake(run)
    columns = ["Region", "Predator", "Demand, t", "Eaten, t", "Unmet, t"]
    rows = [
        (x.region, x.predator, x.demand_t, x.eaten_t, x.unmet_t, 100 * x.demand_share_of_deaths)
        for x in table.itertuples()
    ]
    caption = (
        "The last year. Demand is what would be eaten if krill were unlimited, and intake falls "
        "short of it as their density falls. Deaths are the natural ones of juveniles and adults, "
        "in tonnes. summary_by_season.csv has the seasons, and predators_by_week.csv the weeks."
    )
    headings, decimals = [*columns, "Today's demand, % of deaths"], dict.fromkeys(columns, 0)
    blocks: list[str | Table | Picture] = [Table(headings, rows, caption, decimals)]
    if "depletion" in run:
        about = "Juveniles and adults against the twin, as a mean of the last year's maps."
        blocks.insert(0, Picture(_plot_change(run), about))
        blocks += [] if "fishing" in run.attrs else [intake_answer(run)]
    return Section("Predators", [*blocks, *predator_notes(run), LIMITS])


def _plot_change(run: xr.Dataset) -> Figure:
    loss = missing_maps(run)[1]
    fields = {"Krill lost, %": loss.clip(0)}
    if (run.total_predation < 0).any():  # any other gain is within an equilibrium's tolerance
        fields["Krill gained, %"] = (-loss).clip(0)
    scale = colour_scale(np.abs(loss), log=True, cmap=ocean_colours("amp"))
    return map_panels(run_grid(run), fields, scale, "%")[0]


def colonies_answer(run: xr.Dataset) -> str:
    table = colony_table(run)
    if table.density_g_m2.isna().all():
        return "The run has none of the colonies' breeding weeks. Run a whole year."

    def median(name: str, unit: str, factor: float = 1) -> Quantity:
        return lambda prefix: factor * within_range(run, prefix)[name, unit].median("colony")

    answer = (
        f"In their breeding months, {len(table):,} colonies have a median of "
        f"{stated(run, median('density', '_g_m2'), ' g m⁻²')} of krill within range"
    )
    if "depletion" in table and table.depletion.notna().any():
        worst = table.loc[table.depletion.abs().idxmax()]
        answer += (
            f", and a median loss of {stated(run, median('depletion', '', 100), '%')}; the largest "
            f"is {number_text(100 * worst.depletion)}%, for the {worst.species} of {worst.colony}"
        )
    return f"{answer}."


def colonies_section(run: xr.Dataset) -> Section:
    table = colony_table(run)
    has_twin = "depletion" in table
    shown = [("Density, g m⁻²", "density", "_g_m2", 1), ("Biomass, kt", "biomass", "_t", 1e-3)]
    shown += [("Demand, t", "demand", "_t", 1)]
    shown += [("Catch, t", "catch", "_t", 1)] * ("catch_t" in table)
    shown += [("Loss, %", "depletion", "", 100)] * has_twin
    first = table.loc[table["depletion" if has_twin else "adults"].abs().nlargest(_LISTED).index]
    columns = [
        first.colony,
        first.species,
        first.range_km,
        *(with_interval(first, *x[1:]) for x in shown),
    ]
    caption = (
        f"The {len(first)} colonies with the {'largest loss' if has_twin else 'most adults'}; "
        "krill_near_colonies.csv has all. A range is a circle, even where land lies between, and "
        "ranges overlap, so their tonnes do not add up."
        + " The loss is against the twin, which has no fishing and today's predators."
        * has_twin
    )
    headings = ["Colony", "Species", "Range, km", *(x[0] for x in shown)]
    dots = "Each dot is a colony, and larger ones have more adults."
    dots += " Longitudes with next to no loss are not shown." * has_twin
    blocks: list[str | Table | Picture] = [Picture(_plot_colonies(table), dots)]
    blocks.append(Table(headings, list(zip(*columns, strict=True)), caption, {"Range, km": 0}))
    if few := (table.cells < FEW_CELLS).sum():
        blocks.append(
            f"{few:,} colonies have fewer than {FEW_CELLS} cells in range, so their figures are "
            "rough. Use a finer --resolution, or run them at fine scale with --region."
        )
    return Section("Krill near colonies", [*blocks, *stored(run, "colonies")["notes"], LIMITS])


def _plot_colonies(table: pd.DataFrame) -> Figure:
    """Each colony's loss, or its density, against its longitude."""
    name, factor, label = "density_g_m2", 1, "Krill within range, g m⁻²"
    if "depletion" in table:
        name, factor, label = "depletion", 100, "Loss within range, %"
        hit = table.depletion.abs() > 0.01 * table.depletion.abs().max()
        table = table[
            table.longitude.between(table.longitude[hit].min(), table.longitude[hit].max())
        ]
    figure, axes = wide_chart(3.4, xlabel="Longitude, °E", ylabel=label)
    for (species, rows), colour in zip(table.groupby("species"), COLOURS * 9, strict=False):
        size = 6 + np.sqrt(rows.adults.fillna(0)) / 4
        text = str(species)[:24].replace("$", r"\$")
        axes.scatter(rows.longitude, factor * rows[name], size, colour, alpha=0.7, lw=0, label=text)
    if len(table):
        legend(axes)
    return figure
