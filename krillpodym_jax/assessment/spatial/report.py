"""A spatial catch limit in words, tables and charts."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.figure import Figure

from krillpodym_jax._files import PathLike
from krillpodym_jax._version import __version__
from krillpodym_jax.assessment import report
from krillpodym_jax.assessment.spatial.limits import SETTINGS, SpatialCatchLimit
from krillpodym_jax.assessment.spatial.regions import OVERALL
from krillpodym_jax.biology.corrections import notes_on, notes_on_grid
from krillpodym_jax.display.charts import COLOURS, panels
from krillpodym_jax.display.maps import plain_numbers
from krillpodym_jax.forcing.source import forcing_name
from krillpodym_jax.results.page import Picture, Section, Table

CAUTION = "This extends CCAMLR's rules to a moving population. It is not CCAMLR's advice."
ASSUMPTIONS = (
    "The population is this model's, in a year of currents and habitat that repeats. Its growth, "
    "mortality and spawning replace those of CCAMLR's yield model, so the rates differ from that "
    "model's even with the currents off. The result is no better than the model's map of krill.",
    "Year classes vary in strength as CCAMLR's yield model infers from surveys. A good or a bad "
    "year is so everywhere at once, and is independent of the year before.",
    "Each trial surveys all the regions together once, with error, and then takes the same catch "
    "every year. Every region and season keeps its share of that catch. What a region cannot "
    "yield at the largest fishing mortality is not landed, and does not move elsewhere.",
    "The trials run on boxes of sea, whose quarterly exchange of each year class is measured from "
    "the full model. Krill mix within a box, which blurs a loss over a few hundred kilometres.",
    "Fewer spawners give fewer larvae, and thinner krill crowd less, as the full model has it. "
    "Both respond to the loss from fishing, and not to good and bad years.",
    "With the currents off there is no drift and no mixing, and the population settles afresh in "
    "the same habitat. So the krill are also in other places.",
    "The rules protect the krill's own spawning stock. They say nothing of predators' local needs.",
)


def write_spatial_catch_limit(
    result: SpatialCatchLimit, folder: PathLike, *, overwrite: bool = False
) -> Path:
    """Write catch-limit.html, limits.csv, curves.csv and losses.csv; return the page's path."""
    about, p = result.about, result.rules
    curves = (
        "Each region's spawning stock as the whole catch is scaled. The dashed lines are the "
        "rules, and the dotted line is the catch that was asked for."
    )
    sections = [
        Section("This assessment", [_inputs(result), f"Version: krillpodym-jax {__version__}."]),
        Section("The largest catch", [_limit_table(result), Picture(plot_regions(result), curves)]),
        Section(f"Under a catch of {about['catch']:,.0f} t", [_status_table(result)]),
        Section("Where each loss comes from", [_loss_table(result, x) for x in ("on", "off")]),
        Section("Assumptions", ASSUMPTIONS),
        Section("Inputs", [*about["notes"], report.inputs_table(p, SETTINGS, about["seed"])]),
    ]
    summary = " ".join([CAUTION, *_headlines(result)])
    title = "Krill catch limits with movement"
    tables = (result.regions, result.curves, result.losses)
    return report.write_folder(folder, tables, title, sections, summary, overwrite)


def spatial_summary(result: SpatialCatchLimit) -> str:
    """The limits in a few lines, and a table of the regions."""
    (on, off), notes = _pair(result), result.about["notes"]
    table = pd.DataFrame(
        {
            "catch (t)": on.catch.map("{:,.0f}".format),
            "depletion risk": on.depletion_risk.map(_percent),
            "escapement": on.escapement.map(_percent),
            "largest total (t)": on.limit.map(_limit),
            "currents off (t)": off.limit.map(_limit),
        }
    )
    return "\n".join([*_headlines(result), table.rename_axis(None).to_string(), *notes, CAUTION])


def _pair(result: SpatialCatchLimit) -> list[pd.DataFrame]:
    by_region = result.regions.set_index("region")
    return [by_region[by_region.currents == currents] for currents in ("on", "off")]


def _limit(tonnes: float) -> str:
    if math.isnan(tonnes):
        return "no stock"
    return "not reached" if math.isinf(tonnes) else f"{report.rounded(tonnes):,.0f}"


def _percent(share: float) -> str:
    return "–" if math.isnan(share) else f"{share:.1%}"


def _headlines(result: SpatialCatchLimit) -> list[str]:
    def meets(row: pd.Series, where: str) -> str:
        if math.isnan(row.gamma):
            return "there is no spawning stock"
        if math.isinf(row.gamma):
            most = _limit(row.limit_landed)
            return f"both rules hold {where} up to {most} t a year, near all that can be landed"
        text = f"the largest catch that meets both rules {where} is {_limit(row.limit)} t a year"
        text += f" (γ = {row.gamma:.3g}" + (
            ""
            if row.region == OVERALL
            else f", set by {row.region} with {_limit(row.biomass)} t of krill"
        )
        short = row.limit_landed < 0.95 * row.limit
        return text + (f"; only {_limit(row.limit_landed)} t can be landed)" if short else ")")

    whose = "as given" if result.about["biomass"] else "the model's own"
    surveyed = _limit(result.limit(overall=True).biomass)
    return [
        f"The regions' surveyed biomass is {surveyed} t, {whose}.",
        f"With this pattern, {meets(result.limit(), 'in every region')}.",
        f"Taking the regions as one stock, {meets(result.limit(overall=True), 'overall')}.",
        f"With the currents off, {meets(result.limit('off'), 'in every region')}.",
    ]


def _limit_table(result: SpatialCatchLimit) -> Table:
    def figures(row: pd.Series) -> list[object]:
        if not math.isfinite(row.gamma):
            return [_limit(row.limit), report.rounded(row.limit_landed), None, None, None]
        rule = "depletion" if row.gamma_depletion <= row.gamma_escapement else "escapement"
        tonnes = (report.rounded(x) for x in (row.limit, row.limit_landed))
        return [*tonnes, row.gamma, row.gamma_error, rule]

    on, off = _pair(result)
    rows = [[name, *figures(row), *figures(off.loc[name])[:3]] for name, row in on.iterrows()]
    columns = ["Total catch (t)", "Landed (t)", "γ", "Monte Carlo error", "Rule that binds"]
    columns += ["Currents off: total (t)", "Currents off: landed (t)", "Currents off: γ"]
    caption = (
        "The largest catch in all, spread in this pattern, at which each region meets both rules. "
        "γ is its share of the regions' surveyed biomass. A limit is not reached if the rules "
        "still hold when four times the grounds' stock is asked of them, and they yield what they "
        f"can. {report.rules_text(result.rules)}"
    )
    return Table(["Region", *columns], rows, caption)


def _status_table(result: SpatialCatchLimit) -> Table:
    def figures(row: pd.Series) -> list[float]:
        tonnes = (report.rounded(row.biomass), report.rounded(row.landed))
        return [*tonnes, 100 * row.depletion_risk, 100 * row.escapement]

    on, off = _pair(result)
    rows = [
        [name, round(x.catch), *figures(x), *figures(off.loc[name])] for name, x in on.iterrows()
    ]
    names = ["Biomass (t)", "Landed (t)", "Depletion risk (%)", "Escapement (%)"]
    names += [f"Currents off: {name.lower()}" for name in names]
    caption = "Landed is a mean over the years and trials. A dash marks a region with no spawners."
    return Table(["Region", "Catch (t)", *names], rows, caption, {x: 1 for x in names if "%" in x})


def _loss_table(result: SpatialCatchLimit, currents: str) -> Table | str:
    losses = result.losses[result.losses.currents == currents]
    if losses.empty:
        return f"With the currents {currents}, nothing is caught."
    names = [f"From {name} (%)" for name in losses.caught_in.unique()]
    rows = [
        [name, 100 * part.loss.sum(), *(100 * part.share)]
        for name, part in losses.groupby("region", sort=False)
    ]
    caption = (
        f"With the currents {currents}: the share of each region's spawning stock that is lost by "
        f"year {result.rules.years}, and how much of that loss is due to the catch in each region. "
        "Each region's catch is tried alone, and the loss is the sum. Regions that share a cell "
        "share its losses, with or without currents."
    )
    decimals = {"Loss (%)": 2} | dict.fromkeys(names, 0)
    return Table(["Region", "Loss (%)", *names], rows, caption, decimals)


def _inputs(result: SpatialCatchLimit) -> str:
    about, forcing = result.about, result.about["forcing"]
    sets = f"{about['draws']} draws of the fitted parameters"
    text = f"The forcing is {forcing_name(forcing)}, at {forcing['resolution']:g}°, and the "
    text += f"parameter set is “{about['parameter_set']}”. The trials use "
    text += f"{sets}." if about["draws"] else "one set of parameters, and so omit its uncertainty."
    scaled = ["The model's krill are scaled to the biomass given."] if about["biomass"] else []
    coarse = notes_on_grid(about["parameter_set"], forcing["resolution"])
    return " ".join([text, *scaled, *notes_on(about["parameters"]), *coarse])


def plot_regions(result: SpatialCatchLimit) -> Figure:
    """Each region's chance of depletion and escapement against the total catch."""
    figure, charts = panels(2, 2, 7, sharex=True, sharey="col")
    names, p = list(result.regions.region.unique()), result.rules
    palette = COLOURS if len(names) <= len(COLOURS) + 1 else colormaps["tab20"](np.arange(40) % 20)
    lines = {}
    for (risk, escapement), currents in zip(charts, ("on", "off"), strict=True):
        curves = result.curves[result.curves.currents == currents]
        for name, curve in curves.groupby("region", sort=False):
            colour = "black" if name == OVERALL else palette[names.index(name)]
            risk.plot(curve.catch / 1e6, curve.depletion_risk, color=colour)
            (lines[name],) = escapement.plot(curve.catch / 1e6, curve.escapement, color=colour)
        report.rule_axes(risk, escapement, p, "Total catch (million t a year)")
        for axes in (risk, escapement):
            axes.xaxis.label.set_visible(currents == "off")
            axes.axvline(result.about["catch"] / 1e6, color=report.GREY, linestyle=":")
            axes.set_title(f"Currents {currents}", fontsize=10)
    limits = np.array([result.limit(x).limit for x in ("on", "off")])
    widest = max([1.2 * result.about["catch"], *(3 * limits[np.isfinite(limits)])])
    widest = min(widest, result.curves.catch.max()) if np.isfinite(limits).any() else None
    charts[0, 0].set(xlim=(0, widest and widest / 1e6), ylim=(0, min(4 * p.depletion_risk, 1)))
    charts[0, 0].xaxis.set_major_formatter(plain_numbers())
    charts[0, 1].set_ylim(max(2 * p.escapement - 1.1, 0), 1.01)
    key = figure.legend(lines.values(), lines, loc="outside right upper", frameon=False, fontsize=9)
    for text in key.get_texts():
        text.set_parse_math(False)
    return figure
