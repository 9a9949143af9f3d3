"""A spatial catch limit in words, tables and charts."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.figure import Figure

from krillpodym_jax._files import PathLike
from krillpodym_jax.assessment import report
from krillpodym_jax.assessment.spatial.limits import SETTINGS, SpatialCatchLimit
from krillpodym_jax.assessment.spatial.regions import OVERALL
from krillpodym_jax.biology.corrections import notes_on, notes_on_grid
from krillpodym_jax.display.charts import COLOURS, panels
from krillpodym_jax.display.maps import plain_numbers
from krillpodym_jax.forcing.source import forcing_changes, forcing_name
from krillpodym_jax.results.page import Picture, Section, Table
from krillpodym_jax.run.report.about import trust_in_tonnes

ASSUMPTIONS = (
    "This extends CCAMLR's rules to this model's moving population, in a year of currents and "
    "habitat that repeats. Its growth, mortality and spawning replace those of CCAMLR's yield "
    "model, so the rates differ from that model's even with the currents off. The result is no "
    "better than the model's map of krill.",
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
    picture = Picture(plot_regions(result), curves)
    settings = report.inputs_table(p, SETTINGS, about["seed"])
    sections = [
        Section("The largest catch", [picture, _limit_table(result), *_other_limits(result)]),
        Section(f"Under a catch of {about['catch']:,.0f} t", [_status_table(result)]),
        Section("Where each loss comes from", [_loss_table(result, x) for x in ("on", "off")]),
        Section("Assumptions", ASSUMPTIONS),
        Section("Inputs", [_inputs(result), *about["notes"], settings]),
    ]
    title = "Krill catch limits with movement"
    tables = (result.regions, result.curves, result.losses)
    return report.write_folder(folder, tables, title, sections, _answer(result), overwrite)


def spatial_summary(result: SpatialCatchLimit) -> str:
    """A table of the regions, the other limits, and then the answer."""
    on, off = _pair(result)
    percent = 100 * on.depletion_risk, 100 * on.escapement
    limits = on.limit.map(_limit), off.limit.map(_limit)
    columns = ["Region", "Catch (t)", "Depletion risk (%)", "Escapement (%)"]
    columns += ["Largest total (t)", "Currents off (t)"]
    rows = list(zip(on.index, map(round, on.catch), *percent, *limits, strict=True))
    table = Table(columns, rows, decimals=dict.fromkeys(columns[2:], 1))
    lines = [str(table), *result.about["notes"], *_other_limits(result)]
    return "\n".join([*lines, "", _answer(result)])


def _pair(result: SpatialCatchLimit) -> list[pd.DataFrame]:
    by_region = result.regions.set_index("region")
    return [by_region[by_region.currents == currents] for currents in ("on", "off")]


def _limit(tonnes: float) -> str:
    if math.isnan(tonnes):
        return "no stock"
    return "not reached" if math.isinf(tonnes) else f"{report.rounded(tonnes):,.0f}"


def _allowed(row: pd.Series, where: str) -> str:
    if math.isnan(row.gamma):
        return "there is no spawning stock"
    landed = _limit(row.limit_landed)
    if math.isinf(row.gamma):
        return f"both rules hold {where} up to {landed} t a year, near all that can be landed"
    text = f"the largest catch that meets both rules {where} is {_limit(row.limit)} t a year"
    if row.gamma:
        error = row.limit * row.gamma_error / row.gamma
        text += report.monte_carlo_interval(row.limit, error, _limit)
    text += f", or γ = {row.gamma:.3g}"
    if row.region != OVERALL:
        text += f", set by {row.region} with {_limit(row.biomass)} t of krill"
    return text + f"; only {landed} t can be landed" * bool(row.limit_landed < 0.95 * row.limit)


def _answer(result: SpatialCatchLimit) -> str:
    about, on = result.about, _pair(result)[0].drop(OVERALL)
    broken = list(on.index[on.limit < about["catch"]])
    verdict = f"breaks them in {', '.join(broken)}" if broken else "meets them"
    case = " and ".join(["this pattern of catch", *forcing_changes(about["forcing"])])
    sentences = [
        f"With {case}, {_allowed(result.limit(), 'in every region')}.",
        f"The {about['catch']:,.0f} t asked for {verdict}.",
        _trust(result),
        *notes_on_grid(about["parameters"], about["forcing"]["resolution"]),
        "This is not CCAMLR's advice, and rests on a drift of krill that no survey has measured.",
    ]
    return " ".join(sentences)


def _trust(result: SpatialCatchLimit) -> str:
    name = result.about["parameter_set"]
    if result.about["biomass"]:
        return f"The tonnes rest on the biomass given, spread as in the set “{name}”."
    return trust_in_tonnes(name, result.about["parameters"])


def _other_limits(result: SpatialCatchLimit) -> list[str]:
    overall, whose = result.limit(overall=True), "given" if result.about["biomass"] else "modelled"
    return [
        f"Taking the regions as one stock of {_limit(overall.biomass)} t, as {whose}, "
        f"{_allowed(overall, 'overall')}.",
        f"With the currents off, {_allowed(result.limit('off'), 'in every region')}.",
    ]


def _limit_table(result: SpatialCatchLimit) -> Table:
    def figures(row: pd.Series) -> list[object]:
        if not math.isfinite(row.gamma):
            return [_limit(row.limit), report.rounded(row.limit_landed), None, None, None]
        tonnes = (report.rounded(x) for x in (row.limit, row.limit_landed))
        return [*tonnes, row.gamma, row.gamma_error, report.binding_rule(row)]

    on, off = _pair(result)
    rows = [[name, *figures(row), *figures(off.loc[name])[:3]] for name, row in on.iterrows()]
    columns = ["Catch in all (t)", "Landed (t)", "γ", "Monte Carlo error of γ", "Rule that binds"]
    columns += ["Currents off: in all (t)", "Currents off: landed (t)", "Currents off: γ"]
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
        [name, report.rounded(x.catch), *figures(x), *figures(off.loc[name])]
        for name, x in on.iterrows()
    ]
    names = ["Biomass (t)", "Landed (t)", "Depletion risk (%)", "Escapement (%)"]
    names += [f"Currents off: {name.lower()}" for name in names]
    caption = "Landed is a mean over the years and trials. A dash marks a region with no spawners."
    caption += f" {_trust(result)}"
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
    return Table([f"Region, currents {currents}", "Loss (%)", *names], rows, caption, decimals)


def _inputs(result: SpatialCatchLimit) -> str:
    about, forcing = result.about, result.about["forcing"]
    sets = f"{about['draws']} draws of the fitted parameters"
    text = f"The forcing is {forcing_name(forcing)}, at {forcing['resolution']:g}°, and the "
    text += f"parameter set is “{about['parameter_set']}”. The trials use "
    text += f"{sets}." if about["draws"] else "one set of parameters, and so omit its uncertainty."
    return " ".join([text, *notes_on(about["parameters"])])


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
