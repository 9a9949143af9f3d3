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
from krillpodym_jax.calibration.report.page import plot_descent, skill_section
from krillpodym_jax.display.maps import colour_scale, map_panels, ocean_colours
from krillpodym_jax.results.page import Picture, Section, Table, number_text, write_page
from krillpodym_jax.run.report.about import about_section
from krillpodym_jax.run.report.figures import run_grid
from krillpodym_jax.run.report.page import forcing_section
from krillpodym_jax.surveys.report import comparison_sections

_INCHES = 5.0
_START = (
    "“Start” is the starting set. In a first fit, each fold's start has its own parameters fitted "
    "afresh without that fold, and the maps' prior is chosen afresh too."
)


def write_assimilation(result: Findings, path: PathLike) -> Path:
    sections = [_the_map(result), _amounts(result), _corrections(result)]
    if len(result.skill):
        about = [_START] if result.settings["validation"] != "none" else []
        sections.append(skill_section(result.skill, result.stripe_skill, about))
    sections += comparison_sections(result.comparison)
    descent = Picture(plot_descent(result.history), "The optimiser's progress.")
    sections += [Section("Convergence", [descent]), about_section(result.run)]
    sections.append(forcing_section(result.run))
    title = "The krill map, " + (
        "updated" if result.settings["update"] else "brought to the surveys"
    )
    return write_page(path, title, sections, summary=result.headline(), overwrite=True)


def _the_map(result: Findings) -> Section:
    s, maps = result.settings, result.maps
    biomass, before = maps.postlarval_biomass.values, maps.postlarval_biomass_before.values
    ratio = (biomass + SCARCE) / (before + SCARCE)
    panels = {
        "Post-larval krill on 1 January, g m⁻²": (biomass, colour_scale(biomass, log=True)),
        f"Times those of {s['start']}": (ratio, _both_ways(ratio)),
    }
    blocks: list[str | Table | Picture] = [
        f"The set {s['start']} was {'updated with' if s['update'] else 'fitted to'} "
        f"{surveys_text(s)}, at its equilibrium on a grid of {s['resolution']:.3g}°. The map "
        "is of an average year. To run it, pass parameters.toml to krillpodym run --parameters.",
        *result.notes,
        Picture(_plot(result, panels), f"{SCARCE:g} g m⁻² is added to both sides of the ratio."),
    ]
    if "uncertainty" in maps:
        caption = (
            "95% of the draws lie within this factor of their middle, either way. Where it is "
            "large, the map is a guess that no survey has tested, even if it shows many krill. "
            f"White has under {SCARCE:g} g m⁻² in nearly all draws."
        )
        blocks.append(Picture(_plot_uncertainty(result), caption))
    return Section("The map", blocks)


def _amounts(result: Findings) -> Section:
    regions = result.regions[result.regions[["before", "value", "high"]].max(axis=1) >= 1e-3]
    blocks: list[str | Table | Picture] = [
        _table(regions, "Post-larval Mt on 1 January. Subareas under 0.001 are not listed."),
        "An interval allows for the surveys' errors, the maps and the starting set's draws. It "
        "takes as exact the currents, the krill's weights and their acoustic target strength. A "
        "fit tends to put too few krill where hauls are sparse, and can put far too many in a sea "
        "that lies upstream of rich surveys and has none of its own.",
    ]
    if len(result.strata):
        caption = (
            "Acoustic strata, or places along the transects, in g m⁻² in the surveys' months. One "
            "survey is one year, and krill vary greatly between years, so the map of an average "
            "year moves only part of the way to it."
        )
        if result.strata.left_out.notna().any():
            caption += " A stratum was left out with all that overlap it."
        blocks.append(_table(result.strata, caption))
    return Section("Before and after", blocks)


def _table(table: pd.DataFrame, caption: str) -> Table:
    def ends(prefix: str) -> list[str | None]:
        pairs = table[[f"{prefix}low", f"{prefix}high"]].to_numpy()
        return [
            None if np.isnan(x).any() else "\u00a0to\u00a0".join(map(number_text, x)) for x in pairs
        ]

    columns: dict[str, Any] = {
        str(table.index.name).capitalize(): table.index,
        "Surveys": table.get("observed"),
        "Before": table.before,
        "95% before": ends("before_"),
        "After": table.value,
        "95% after": ends(""),
        "Left out": table.get("left_out"),
        "Mean of the others": table.get("others"),
    }
    shown = pd.DataFrame(columns, table.index).dropna(axis=1, how="all")
    return Table(list(shown), list(shown.itertuples(index=False)), caption)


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
    blocks: list[str | Table | Picture] = [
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


def _plot_uncertainty(result: Findings) -> Figure:
    factor = result.maps.uncertainty.fillna(0.5).where(result.maps.postlarval_biomass.notnull())
    scale = ScalarMappable(LogNorm(1, 30), ocean_colours("tempo").with_extremes(under="white"))
    return _plot(result, {"Uncertainty, as a factor": (factor.values, scale)})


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
