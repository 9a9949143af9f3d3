"""An assimilation's report.html, and its maps."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from krillpodym_jax._files import PathLike
from krillpodym_jax.assimilation.findings import SCARCE, Findings
from krillpodym_jax.calibration.data import surveys_text
from krillpodym_jax.calibration.report import TO_RUN, descent, skill_section
from krillpodym_jax.display.maps import colour_scale, map_panels, ocean_colours
from krillpodym_jax.regions.named import WHOLE_GRID
from krillpodym_jax.results.page import (
    Picture,
    Section,
    Table,
    interval_cell,
    write_page,
)
from krillpodym_jax.run.report.about import about_section
from krillpodym_jax.run.report.figures import run_grid
from krillpodym_jax.run.report.page import forcing_section
from krillpodym_jax.surveys.acoustic import subareas_of
from krillpodym_jax.surveys.report import Blocks, comparison_sections
from krillpodym_jax.surveys.residuals import subarea_of

_INCHES = 5.0
_START = (
    "“Start” is the starting set. In a first fit, each fold's start has its own parameters fitted "
    "afresh without that fold, and the maps' prior is chosen afresh too."
)


def write_assimilation(result: Findings, path: PathLike) -> Path:
    regions, strata = _regions(result), _strata(result)
    is_update = result.settings["update"]
    first, second = (strata, regions) if is_update and strata else (regions, strata)
    sections = [Section("The map", [_the_map(result), *first, *result.notes])]
    sections.append(Section("How far to trust it", [*_uncertainty(result), *second]))
    if len(result.skill):
        about = [_START] if result.settings["validation"] != "none" else []
        sections.append(skill_section(result, *about))
    sections += [_corrections(result), *comparison_sections(result.comparison, is_fitted=True)]
    sections += [_method(result), about_section(result.run), forcing_section(result.run)]
    title = "The krill map, " + ("updated" if is_update else "brought to the surveys")
    return write_page(path, title, sections, summary=result.headline(), overwrite=True)


def _the_map(result: Findings) -> Picture:
    biomass, before = (
        result.maps.postlarval_biomass.values,
        result.maps.postlarval_biomass_before.values,
    )
    ratio = (biomass + SCARCE) / (before + SCARCE)
    panels = {
        "Post-larval krill on 1 January, g m⁻²": (biomass, colour_scale(biomass, log=True)),
        f"Times those of the set {result.settings['start']}": (ratio, _both_ways(ratio)),
    }
    caption = (
        f"The map is of an average year. {SCARCE:g} g m⁻² is added to both sides of the ratio."
    )
    return Picture(_plot(result, panels), caption)


def _regions(result: Findings) -> Blocks:
    table = result.regions[result.regions[["before", "value", "high"]].max(axis=1) >= 1e-3]
    acoustic, places = result.comparison.acoustic, subarea_of(result.comparison.placed.hauls)
    places = np.append(places, subareas_of(acoustic.surveys)) if acoustic else places
    counts = pd.Series([*places, *[WHOLE_GRID] * len(places)]).value_counts()
    caption = (
        "Post-larval Mt on 1 January. “Records” are the net hauls and acoustic estimates of this "
        "fit. A subarea that no survey has visited is a guess, and its interval is probably too "
        "narrow. Those under 0.001 Mt are not listed."
    )
    return [_table(table.assign(records=counts.reindex(table.index, fill_value=0)), caption)]


def _strata(result: Findings) -> Blocks:
    if result.strata.empty:
        return []
    caption = (
        "Acoustic strata, or places along the transects, in g m⁻² in the surveys' months. One "
        "survey is one year, and krill vary greatly between years, so the map of an average year "
        "moves only part of the way to it."
    )
    if result.strata.left_out.notna().any():
        caption += " A stratum was left out with all that overlap it."
    return [_table(result.strata, caption)]


def _uncertainty(result: Findings) -> Blocks:
    limits = (
        "An interval allows for the surveys' errors, the maps and the starting set's draws. It "
        "takes as exact the currents, the krill's weights and their acoustic target strength. A "
        "fit tends to put too few krill where hauls are sparse, and can put far too many in a sea "
        "that lies upstream of rich surveys and has none of its own."
    )
    if "uncertainty" not in result.maps:
        return [limits]
    caption = (
        "95% of the draws lie within this factor of their middle, either way. Where it is large, "
        "the map is a guess that no survey has tested, even if it shows many krill. White has "
        f"under {SCARCE:g} g m⁻² in nearly all draws."
    )
    scale = ScalarMappable(LogNorm(1, 30), ocean_colours("tempo"))
    panels = {"Uncertainty, as a factor": (result.maps.uncertainty.values, scale)}
    return [Picture(_plot(result, panels), caption), limits]


def _method(result: Findings) -> Section:
    s = result.settings
    text = (
        f"The set {s['start']} was {'updated with' if s['update'] else 'fitted to'} "
        f"{surveys_text(s)}, at its equilibrium on a grid of {s['resolution']:.3g}°. {TO_RUN}"
    )
    return Section("How it was fitted", [text, descent(result.history)])


def _table(table: pd.DataFrame, caption: str) -> Table:
    def ends(prefix: str) -> list[str | None]:
        return list(map(interval_cell, table[f"{prefix}low"], table[f"{prefix}high"]))

    columns: dict[str, Any] = {
        "Surveys": table.get("observed"),
        "After": table.value,
        "95% interval after": ends(""),
        "Before": table.before,
        "95% interval before": ends("before_"),
        "Records": table.get("records"),
        "Left out": table.get("left_out"),
        "Mean of the others": table.get("others"),
    }
    return Table.of(
        pd.DataFrame(columns, table.index).rename_axis(str(table.index.name).capitalize()), caption
    )


def _corrections(result: Findings) -> Section:
    spawning, mortality = result.maps.spawning_factor.values, result.maps.mortality_factor.values
    scale = _both_ways(np.array([spawning, mortality]))
    panels = {"Factor on spawning": (spawning, scale), "Factor on mortality": (mortality, scale)}
    sizes, (east, north, shelf) = (result.parameters.assimilated[x] for x in ("sizes", "ranges"))
    rows = [
        ("Broad", f"{east:,.0f} east–west, {north:,.0f} north–south", *sizes[:2]),
        ("Near shelves", f"{shelf:,.0f}", *sizes[2:4]),
    ]
    chosen = "the surveys of the first fit" if result.settings["update"] else "these surveys"
    blocks: Blocks = [
        "These are the model's errors, and not measured births or deaths. A factor stands for "
        "whatever the model or its ocean gets wrong in a place, such as a current, food, or krill "
        "that swim. Scenarios hold the factors fixed.",
        Picture(
            _plot(result, panels),
            "Mortality is that of juveniles and adults, and is never cut by more than half.",
        ),
        Table(
            ["Scale", "Range, km", "Spawning", "Mortality"],
            rows,
            f"The prior, which was chosen on {chosen}. Sizes are SDs in the logarithm.",
        ),
    ]
    return Section("The corrections", blocks)


def _both_ways(factors: np.ndarray) -> ScalarMappable:
    """Red above 1 and blue below."""
    top = float(np.clip(np.exp(np.nanpercentile(np.abs(np.log(factors)), 99.9)), 1.2, 20))
    return ScalarMappable(LogNorm(1 / top, top), ocean_colours("balance"))


def _plot(result: Findings, panels: dict[str, tuple[np.ndarray, ScalarMappable]]) -> Figure:
    fields = {title: values for title, (values, _) in panels.items()}
    scales = [scale for _, scale in panels.values()]
    figure, maps, _ = map_panels(run_grid(result.run), fields, scales, inches=_INCHES)
    for bar in set(figure.axes) - set(maps):
        bar.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
    return figure
