"""A run's report.html, which opens with the answer to what the run's options asked."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import xarray as xr

from krillpodym_jax._files import PathLike
from krillpodym_jax.fishing import report as fishing
from krillpodym_jax.nesting import report as nesting
from krillpodym_jax.predators import report as predators
from krillpodym_jax.results.page import Section, Table, write_page
from krillpodym_jax.run.report import about, answers, by_season, by_year
from krillpodym_jax.run.report import page as general
from krillpodym_jax.simulation.intervals import draws_section

_MOST_ANSWERS = 2  # at the top of the page; any others open their own sections


class Question(NamedTuple):
    """Something that options can ask: its answer in a sentence, and the section that shows it."""

    answer: Callable[[xr.Dataset], str]
    section: Callable[[xr.Dataset], Section]


def _questions(run: xr.Dataset) -> list[Question]:
    """Those that were asked of a run, with the most particular first."""
    is_fished, has_predators = "fishing" in run.attrs, "predators" in run.attrs
    twin_section = fishing.depletion_section if is_fished else predators.predators_section
    is_asked = {
        Question(predators.colonies_answer, predators.colonies_section): "colonies" in run.attrs,
        Question(answers.depletion_answer, twin_section): "depletion" in run,
        Question(by_year.years_answer, by_year.years_section): "year" in run.dims,
        Question(predators.intake_answer, predators.predators_section): (
            has_predators and (is_fished or "depletion" not in run)
        ),
        Question(by_season.seasons_answer, by_season.seasons_section): about.is_by_season(run),
        Question(nesting.flux_answer, nesting.flux_section): "nesting" in run.attrs,
    }
    return [question for question, asked in is_asked.items() if asked]


def answer(run: xr.Dataset) -> str:
    """What a run found, and how far to trust it. The report opens and the command ends with it."""
    found = [question.answer(run) for question in _questions(run)[:_MOST_ANSWERS]]
    return " ".join([*(found or [answers.stock_answer(run)]), *answers.cautions(run)])


def notes(run: xr.Dataset) -> list[str]:
    """What was assumed of any parent, predators and colonies, and what was left out of them."""
    said = [nesting.parent_text(run)] if "nesting" in run.attrs else []
    said += predators.predator_notes(run) if "predators" in run.attrs else []
    return said + about.stored(run, "colonies").get("notes", [])


def write_report(
    run: xr.Dataset,
    path: PathLike,
    *,
    habitats: xr.Dataset | None = None,
    sections: Iterable[Section] = (),
    overwrite: bool = False,
) -> Path:
    """Write a run's report as one self-contained page.

    Args:
        run: What `simulate` or `open_run` returned.
        path: The HTML file to write.
        habitats: Maps named `habitat_*`, to show too.
        sections: More sections, which come after the results and before the inputs.
    """
    page = [*_results(run), *general.workings(run, habitats), *sections, *general.inputs(run)]
    return write_page(path, about.title(run), page, summary=answer(run), overwrite=overwrite)


def _results(run: xr.Dataset) -> list[Section]:
    """The sections that were asked for, and then those that every run has."""
    asked = []
    for place, question in enumerate(_questions(run)):
        section = question.section(run)
        opening = [question.answer(run)] if place >= _MOST_ANSWERS else []
        asked.append(replace(section, blocks=[*opening, *section.blocks]))
    asked += [draws_section(run)] if "draw" in run.dims else []
    usual = [general.biomass_section(run), general.subareas_section(run)]
    if "region_area" in run and not about.is_by_season(run):
        usual.append(by_season.seasons_section(run))
    usual.append(general.headlines_section(run))
    if about.is_unfitted(*about.set_of(run)):
        asked, usual = (list(map(_marked_unfitted, x)) for x in (asked, usual))
    catch = [fishing.catch_section(run)] if "fishing" in run.attrs else []
    return [*asked, *catch, *usual]


def _marked_unfitted(section: Section) -> Section:
    blocks = [
        replace(x, caption=f"{x.caption} {about.UNFITTED}") if isinstance(x, Table) else x
        for x in section.blocks
    ]
    return replace(section, blocks=blocks)
