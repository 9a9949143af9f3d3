"""Predators and colonies, in a run's report and on the terminal."""

import json

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from krillpodym_jax.display.charts import COLOURS, legend, panels
from krillpodym_jax.display.maps import colour_scale, map_panels, ocean_colours
from krillpodym_jax.fishing.figures import LEAST_DENSITY
from krillpodym_jax.predators.near_colonies import colony_table
from krillpodym_jax.regions.named import WHOLE_GRID
from krillpodym_jax.results.page import Picture, Section, Table, number_text
from krillpodym_jax.run.report.by_season import LIMITS, with_interval
from krillpodym_jax.run.report.figures import last_year, mean_postlarval_map, run_grid
from krillpodym_jax.run.seasons import FEW_CELLS, YEAR, LastYear, as_table, predation, ratio

_LISTED = 15  # colonies


def _notes(run: xr.Dataset, subject: str) -> list[str]:
    return json.loads(run.attrs[subject])["notes"]


def _intake(run: xr.Dataset) -> pd.DataFrame:
    """The last year's, by region and predator."""
    table = as_table(predation(LastYear(run)), "predator")
    return table[
        (table.season == YEAR) & (table.demand_t + table.demand_share_of_deaths.fillna(0) > 0)
    ]


def _predator_lines(run: xr.Dataset) -> list[str]:
    year, table = LastYear(run), _intake(run)
    whole = table[table.region == WHOLE_GRID]
    lines = [
        f"In the last year, predators ate {number_text(whole.eaten_t.sum())} t of a demand of "
        f"{number_text(whole.demand_t.sum())} t. Today's predators are already in the model's "
        "natural mortality, so only a change from them adds or removes deaths."
    ]
    if "depletion" in run:
        change = float(year.run.total_predation.sum())
        missing = 1 - ratio(year.postlarvae(), year.postlarvae("unfished_"))
        missing = missing.sel(season=YEAR).to_series().dropna()
        most = missing.drop(WHOLE_GRID).abs().idxmax() if len(missing) > 1 else WHOLE_GRID
        lines.append(
            f"They ate {number_text(abs(change))} t {'less' if change < 0 else 'more'} than "
            "today's would. Against a twin with today's predators and no fishing, post-larval "
            f"biomass differs most in {most}, by {-100 * missing.get(most, 0):+.3g}%."
        )
    shares = table.groupby("region", sort=False).demand_share_of_deaths.sum()
    if over := list(shares.index[shares > 1]):
        lines.append(
            f"Today's demand is more than all the model's natural deaths in {', '.join(over[:8])}"
            f"{' and more' * (len(over) > 8)}. There the demand is too high, or the model's stock "
            "or mortality too low."
        )
    return lines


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
    blocks: list[str | Table | Picture] = [*_predator_lines(run)]
    if "depletion" in run:
        about = "Juveniles and adults against the twin, as a mean of the last year's maps."
        blocks.append(Picture(_plot_change(run), about))
    blocks += [Table(headings, rows, caption, decimals), *_notes(run, "predators"), LIMITS]
    return Section("Predators", blocks)


def _plot_change(run: xr.Dataset) -> Figure:
    twin = last_year(run).unfished_postlarval_biomass.values.mean(axis=0, dtype=float)
    change = 100 * (mean_postlarval_map(run) / np.where(twin > LEAST_DENSITY, twin, np.nan) - 1)
    fields = {"Krill lost, %": (-change).clip(0)}
    if (run.total_predation < 0).any():  # any other gain is within an equilibrium's tolerance
        fields["Krill gained, %"] = change.clip(0)
    scale = colour_scale(np.abs(change), log=True, cmap=ocean_colours("amp"))
    return map_panels(run_grid(run), fields, scale, "%")[0]


def _colony_line(table: pd.DataFrame) -> str:
    densities = table.density_g_m2.dropna()
    if densities.empty:
        return "The run has none of the colonies' breeding weeks. Run a whole year."
    line = (
        f"In their breeding months, {len(table):,} colonies have a median of "
        f"{number_text(densities.median())} g m⁻² of krill within range."
    )
    if "depletion" in table and table.depletion.notna().any():
        worst = table.loc[table.depletion.abs().idxmax()]
        line += (
            f" Their median loss is {number_text(100 * table.depletion.median())}%. The largest is "
            f"{number_text(100 * worst.depletion)}%, for the {worst.species} of {worst.colony}."
        )
    return line


def colonies_section(run: xr.Dataset, table: pd.DataFrame) -> Section:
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
    blocks: list[str | Table | Picture] = [
        _colony_line(table),
        Picture(_plot_colonies(table), dots),
    ]
    blocks.append(Table(headings, list(zip(*columns, strict=True)), caption, {"Range, km": 0}))
    if few := (table.cells < FEW_CELLS).sum():
        blocks.append(
            f"{few:,} colonies have fewer than {FEW_CELLS} cells in range, so their figures are "
            "rough. Use a finer --resolution, or run them at fine scale with --region."
        )
    return Section("Krill near colonies", [*blocks, *_notes(run, "colonies"), LIMITS])


def _plot_colonies(table: pd.DataFrame) -> Figure:
    """Each colony's loss, or its density, against its longitude."""
    name, factor, label = "density_g_m2", 1, "Krill within range, g m⁻²"
    if "depletion" in table:
        name, factor, label = "depletion", 100, "Loss within range, %"
        hit = table.depletion.abs() > 0.01 * table.depletion.abs().max()
        table = table[
            table.longitude.between(table.longitude[hit].min(), table.longitude[hit].max())
        ]
    figure, axes = panels(1, 1, 3.4)
    for (species, rows), colour in zip(table.groupby("species"), COLOURS * 9, strict=False):
        size = 6 + np.sqrt(rows.adults.fillna(0)) / 4
        text = str(species)[:24].replace("$", r"\$")
        axes.scatter(rows.longitude, factor * rows[name], size, colour, alpha=0.7, lw=0, label=text)
    axes.set(xlabel="Longitude, °E", ylabel=label)
    if len(table):
        legend(axes)
    return figure


def predator_summary(run: xr.Dataset) -> list[str]:
    """Lines on a run's predators and colonies, with what was assumed of them."""
    lines = [*_notes(run, "predators"), *_predator_lines(run)] if "predators" in run.attrs else []
    if "colonies" in run.attrs:
        lines += [*_notes(run, "colonies"), _colony_line(colony_table(run))]
    return lines
