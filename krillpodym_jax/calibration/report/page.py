"""A calibration's report.html."""

from pathlib import Path

import pandas as pd

from krillpodym_jax._files import PathLike
from krillpodym_jax.calibration.choices import HAULS
from krillpodym_jax.calibration.report import plots
from krillpodym_jax.calibration.report.findings import Findings
from krillpodym_jax.calibration.validation import ALL
from krillpodym_jax.results.page import Picture, Section, Table, number_text, write_page
from krillpodym_jax.run.report.about import about_section
from krillpodym_jax.run.report.page import forcing_section
from krillpodym_jax.run.report.plots import plot_spinup
from krillpodym_jax.surveys.report import comparison_sections

_VALIDATIONS = {
    "none": "Nothing was held out, so these figures flatter every model that was fitted.",
    "refitted": "Each fold was predicted by a fresh fit to the surveys outside it, which started "
    "from the priors' centres. Sectors test distant seas, and stripes of 12° test near ones.",
}
_TERMS = {
    "net_catchability": "A block's usual mean, over the model's density",
    "net_spread": "SD of ln density about the fit, in a block of many hauls",
    "net_design_effect": "Blocks of hauls that are worth one independent block",
    "acoustic_between_years": "Relative SD of a small stratum's density between years",
    "length_offset": "Added to the model's mean lengths in the fit, mm",
    "length_spread": "SD of mean length about the fit in a block of many hauls, mm",
    "length_design_effect": "Blocks of lengths that are worth one independent block",
}
_ESTIMATE = {"value": "Fitted", "standard_error": "Standard error", "low": "2.5%", "high": "97.5%"}


def write_calibration(result: Findings, path: PathLike) -> Path:
    sections = [about_section(result.run), _fit(result)]
    sections += [_parameters(result), _skill(result), *_strata(result)]
    sections += [*comparison_sections(result.comparison), _likelihood(result)]
    sections += [_convergence(result), forcing_section(result.run)]
    title = "KRILLPODYM calibration"
    return write_page(path, title, sections, summary=result.headline(), overwrite=True)


def _fit(result: Findings) -> Section:
    s = result.settings
    surveys = [f"{s['n_hauls']:,} hauls in {s['n_blocks']:,} blocks of 2°"]
    surveys += [f"{s['n_acoustic']:,} acoustic estimates"] if "n_acoustic" in s else []
    surveys += [f"the mean lengths of {s['n_lengths']:,} hauls"] if "n_lengths" in s else []
    state = "at its equilibrium" if s["equilibrium"] else f"after a run of {s['years']:g} years"
    added = ", ".join(process.name for process in result.parameters.processes)
    paragraphs = [
        f"The model on a grid of {s['resolution']:.3g}°, {state}, was fitted to "
        f"{' and '.join(surveys)}, with {len(s['free'])} free parameters. To run the result, pass "
        "parameters.toml to krillpodym run --parameters.",
        added and f"These processes are added to the paper's model: {added}.",
        _about_total(result),
        result.stock_text(),
        "A fit to today's map does not test how krill respond to a change in the ocean.",
        *result.notes,
    ]
    return Section("The fit", list(filter(None, paragraphs)))


def _about_total(result: Findings) -> str:
    if result.is_relative:
        return (
            "Nets tell where krill are, and not how many. The total is what it would be if they "
            f"found {result.haul_parameters.catchability:.3g} times the krill, and it has no "
            "interval. Add acoustic surveys to set the amount."
        )
    if result.settings["loss"] != HAULS:
        return (
            "Acoustics set the amount, and nets carry it to the rest of the ocean. The total's "
            "interval allows for the errors of the surveys and of the free parameters. It takes as "
            "exact the forcing, the equations, the fixed parameters and the krill's target "
            "strength, and it assumes that nets catch the same share everywhere."
        )
    fitted = "catchability" in result.haul_estimates.index
    return (
        "No estimate of the total went into the fit. Its interval allows for the errors of the "
        "free parameters. It takes as exact the forcing, the equations, the weights and "
        + ("β." if fitted else f"a catchability of {result.haul_parameters.catchability:g}.")
    )


def _parameters(result: Findings) -> Section:
    specs, table = result.parameters.specs(), result.estimates
    rows = [
        (name, specs[str(name)].unit, row.paper, row.prior, *row[list(_ESTIMATE)])
        for name, row in table.iterrows()
    ]
    caption = (
        "Errors come from the curvature at the fit, with the priors. Variances from the hauls are "
        f"multiplied by {number_text(result.settings['variance_inflation'])}, because "
        "neighbouring blocks err alike."
    )
    if result.settings["loss"] != HAULS:
        caption += " With patchy hauls, these intervals hold the truth less often than the total's."
    blocks: list[str | Table | Picture] = [
        Table(["Parameter", "Unit", "Paper", "Prior", *_ESTIMATE.values()], rows, caption),
        *(result.poorly_determined or ["No direction is poorly determined."]),
    ]
    if len(table) > 1:
        blocks.append(Picture(plots.plot_correlations(result), "Correlations of the estimates."))
    return Section("Parameters", blocks)


def _skill(result: Findings) -> Section:
    columns = ["Fold", "Model", "Blocks", "Scored blocks", "Score", "Gain", "Its error", "Ratio"]
    blocks: list[str | Table | Picture] = [
        _VALIDATIONS[result.settings["validation"]],
        "The baselines are the paper's parameters with the density scaled to the hauls, a "
        "constant, and a regression of ln density on summer temperature, its square, ln depth and "
        "ln summer chlorophyll, as far as the forcing has them.",
    ]
    caption = (
        "Score: the KRILLBASE score. Gain: log-likelihood a block, above the constant's. Ratio: "
        "the predicted mean density over the hauls', with every block counted once."
    )
    if result.settings["loss"] != HAULS:
        caption += " A fit to logarithms leaves it far below 1, as a few swarms make the mean."
    decimals = dict.fromkeys(columns[4:], 2)
    for name, skill in (("Sectors", result.skill), ("Stripes", result.stripe_skill)):
        if ALL in skill.index:
            note = f"{name} held out. Higher is better, and lines span 95%."
            blocks.append(Picture(plots.plot_skill(skill), note))
        if len(skill):
            blocks.append(Table(columns, _rows(skill), caption, decimals))
    return Section("Skill", blocks)


def _strata(result: Findings) -> list[Section]:
    if result.strata.empty or result.strata.left_out.isna().all():
        return []
    columns = ["Stratum", "Surveys", "Fitted", "Left out", "Mean of the others"]
    caption = (
        "In g m⁻², with each survey weighted as in the fit. A stratum was left out with all that "
        "overlap it. The geometric mean of the others is what a constant would predict."
    )
    return [Section("Acoustic strata left out", [Table(columns, _rows(result.strata), caption)])]


def _likelihood(result: Findings) -> Section:
    specs = result.haul_parameters.specs()
    rows = [
        (name, specs[str(name)].meaning, *row[list(_ESTIMATE)])
        for name, row in result.haul_estimates.iterrows()
    ]
    empty = _rows(result.empty_hauls[["n_hauls", "observed", "expected"]])
    columns = ["Net mouth, m²", "Hauls", "Share empty", "Expected"]
    caption = (
        "The hauls' mean in each block against the fit's. If the fit is unbiased, the means of "
        "groups of blocks follow the line, though most single blocks lie below it."
    )
    blocks: list[str | Table | Picture] = [
        Picture(plots.plot_means(result), caption),
        Table(columns, empty, decimals=dict.fromkeys(columns[2:], 2)),
        Table(["Parameter", "Meaning", *_ESTIMATE.values()], rows),
    ]
    if len(result.terms):
        rows = [(name, _TERMS[str(name)], value) for name, value in result.terms.items()]
        own = Table(["Name", "Meaning", "Value"], rows, "What the losses found of the surveys.")
        blocks = [own, "The rest describes single hauls, and took no part in the fit.", *blocks]
    return Section("The surveys' scatter", blocks)


def _convergence(result: Findings) -> Section:
    descent = Picture(plots.plot_descent(result), "The optimiser's progress.")
    blocks: list[str | Table | Picture] = [descent]
    if len(result.starts) > 1:
        columns = ["Start", "Loss", "Steps", "Converged", "Total, Mt"]
        rows = [
            (n, x, steps, "yes" if done else "no", t)
            for n, x, steps, done, t in _rows(result.starts)
        ]
        blocks.append(Table(columns, rows, "The lowest is kept.", {"Loss": 1}))
    if not result.settings["equilibrium"]:
        blocks.append(Picture(plot_spinup(result.run), "The fitted run."))
    return Section("Convergence", blocks)


def _rows(table: pd.DataFrame) -> list[tuple[object, ...]]:
    return list(table.reset_index().itertuples(index=False))
