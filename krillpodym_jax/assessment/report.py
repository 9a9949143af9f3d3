"""A one-area catch limit in words, tables and charts."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from krillpodym_jax._files import PathLike
from krillpodym_jax.assessment.one_area import CatchLimit
from krillpodym_jax.assessment.parameters import YieldParameters
from krillpodym_jax.biology.origin import with_changes
from krillpodym_jax.display.charts import BLUE, RED, SKY, panels
from krillpodym_jax.display.tidy import write_csv
from krillpodym_jax.results.page import (
    Picture,
    Section,
    Table,
    interval_text,
    parameter_table,
    write_page,
)
from krillpodym_jax.results.writing import whole_folder

FILE_NAMES = ("catch-limit.html", "limits.csv", "curves.csv", "losses.csv")
GREY = "#566372"


def write_folder(
    folder: PathLike,
    tables: Sequence[pd.DataFrame],
    title: str,
    sections: Sequence[Section],
    summary: str,
    overwrite: bool,
) -> Path:
    """Write the page, and the tables in the order of `FILE_NAMES`. Returns the page's path."""
    with whole_folder(folder, FILE_NAMES, overwrite) as (page, *files):
        for table, file in zip(tables, files, strict=False):
            write_csv(table, file)
        write_page(page, title, sections, summary=summary)
    return Path(folder, FILE_NAMES[0])


def write_catch_limit(result: CatchLimit, folder: PathLike, *, overwrite: bool = False) -> Path:
    """Write catch-limit.html, limits.csv and curves.csv, and return the page's path."""
    p = result.parameters
    risks = "The dashed lines are the rules, and the dots are the rates that just meet them."
    method = (
        "This follows CCAMLR's yield model, the Grym, in our own code: one area with no movement, "
        f"whose recruits vary from year to year. Each of {p.trials:,} trials takes a constant "
        "catch of γ times its surveyed biomass. It has its own natural mortality and its own "
        "variation of recruits, inferred from the surveys' proportions. Their means are "
        f"{result.trials.mortality.mean():.3f} a year and a CV of "
        f"{result.trials.recruit_cv.mean():.3g}."
    )
    sections = [
        Section("The limit", [Picture(plot_risks(result), risks), _rates_table(result)]),
        Section("The trials", [method, Picture(_plot_trials(result))]),
        Section("Parameters", [inputs_table(p, list(p.specs()), result.seed)]),
    ]
    tables = (_limits(result), result.curves)
    return write_folder(folder, tables, "Krill catch limit", sections, _answer(result), overwrite)


def catch_limit_summary(result: CatchLimit) -> str:
    """The rate of each rule, and then the answer."""
    return f"{_rates_table(result)}\n\n{_answer(result)}"


def _answer(result: CatchLimit) -> str:
    p, gamma = result.parameters, result.gamma
    changed = [name for name, spec in p.specs().items() if getattr(p, name) != spec.default]
    case = with_changes("CCAMLR's base case for 48.1", [x for x in changed if x != "trials"])
    if math.isinf(gamma):
        text = f"No catch breaks the rules, since F cannot pass {p.max_fishing_mortality:g} a year"
    elif result.gamma_depletion == 0:
        risk = result.curves.depletion_risk[0]
        text = f"The rules allow no catch: even with none, the chance of depletion is {risk:.1%}"
    else:
        text = f"The {binding_rule(result)} rule allows a harvest rate γ of {gamma:.4f}"
        text += monte_carlo_interval(gamma, result.errors.both, "{:.3f}".format)
        if result.biomass:
            tonnes = rounded(gamma * result.biomass)
            text += f", or {tonnes:,.0f} t a year of the {result.biomass:,.0f} t given"
    return f"{text}. This holds for {case}, and is not CCAMLR's advice."


def binding_rule(rates: CatchLimit | pd.Series) -> str:
    return "depletion" if rates.gamma_depletion <= rates.gamma_escapement else "escapement"


def monte_carlo_interval(value: float, error: float, written: Callable[[float], str]) -> str:
    """From a standard error. It covers the luck of the trials, and no error of the inputs."""
    if not error > 0:
        return ""
    low, high = max(value - 1.96 * error, 0), value + 1.96 * error
    return interval_text(low, high, written, "the trials' luck alone")


def _limits(result: CatchLimit) -> pd.DataFrame:
    gamma = pd.Series([result.gamma_depletion, result.gamma_escapement, result.gamma])
    return pd.DataFrame(
        {
            "rule": ["depletion", "escapement", "both"],
            "gamma": gamma,
            "gamma_error": result.errors,
            "tonnes": gamma * (result.biomass or math.nan),
        }
    )


def _rates_table(result: CatchLimit) -> Table:
    columns = ("Rule", "γ", "Monte Carlo error", "Tonnes a year")[: 4 if result.biomass else 3]
    figures = ((*row, rounded(tonnes)) for *row, tonnes in _limits(result).to_numpy())
    rows = [["not reached" if x == math.inf else x for x in row[: len(columns)]] for row in figures]
    caption = (
        f"{rules_text(result.parameters)} The standard error is that of the trials alone, and "
        "leaves out any error in the parameters."
    )
    return Table(columns, rows, caption, {"γ": 4, "Monte Carlo error": 4})


def rounded(tonnes: float) -> float:
    """Whole tonnes to three figures, since the trials give no more."""
    return round(float(f"{tonnes:.3g}")) if math.isfinite(tonnes) else tonnes


def rules_text(p: YieldParameters) -> str:
    return (
        f"Depletion: at most a {p.depletion_risk * 100:g}% chance that the spawning stock falls "
        f"below {p.depletion_level * 100:g}% of its unfished median in any of {p.years} years. "
        f"Escapement: its median in year {p.years} is at least {p.escapement * 100:g}% of the "
        "unfished median."
    )


def inputs_table(p: YieldParameters, names: Sequence[str], seed: int) -> Table:
    return parameter_table(p, names, "Base case", f"The trials' seed is {seed}.")


def rule_axes(risk: Axes, escapement: Axes, p: YieldParameters, label: str) -> None:
    """Label a pair of charts, and draw the rules on them."""
    titles = ("Chance of depletion", "Median escapement")
    levels = (p.depletion_risk, p.escapement)
    for axes, title, level in zip((risk, escapement), titles, levels, strict=True):
        axes.axhline(level, color=GREY, linestyle="--", linewidth=1)
        axes.set(xlabel=label, ylabel=title)
        axes.set_xlim(left=0)
        axes.yaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:g}%"))
    risk.set_ylim(bottom=0)


def plot_risks(result: CatchLimit) -> Figure:
    """The chance of depletion and the escapement against the harvest rate."""
    figure, charts = panels(1, 2, 3.8)
    p, curves = result.parameters, result.curves
    marks = (("γ₁", result.gamma_depletion), ("γ₂", result.gamma_escapement))
    for axes, column, (name, gamma) in zip(charts, curves.columns[1:], marks, strict=True):
        axes.plot(curves.gamma, curves[column], color=BLUE)
        if math.isfinite(gamma):
            level = curves[column][0] if gamma == 0 else getattr(p, column)
            axes.plot(gamma, level, "o", color=RED, clip_on=False, label=f"{name} = {gamma:.4f}")
            axes.legend(frameon=False)
    rule_axes(charts[0], charts[1], p, "Harvest rate γ")
    return figure


def _plot_trials(result: CatchLimit) -> Figure:
    figure, (course, pairs) = panels(1, 2, 3.8)
    p, stock, shown = result.parameters, result.spawning_stock, result.trials[:2000]
    course.fill_between(stock.index, stock.low, stock.high, color=SKY, alpha=0.4, linewidth=0)
    course.plot(stock["median"], color=BLUE)
    for level in (p.depletion_level, p.escapement):
        course.axhline(level, color=GREY, linestyle="--", linewidth=1)
    course.set(xlabel="Year", ylabel="Spawning stock over its unfished median", ylim=(0, None))
    course.set_title("At the limit: the median, and 90% of the trials", fontsize=10)
    course.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    pairs.plot(shown.mortality, shown.recruit_cv, ".", color=BLUE, markersize=3, alpha=0.4)
    pairs.set(xlabel="Natural mortality (per year)", ylabel="CV of recruits")
    pairs.set_title(f"The first {len(shown):,} trials", fontsize=10)
    return figure
