"""The sections that the report of every run has."""

import numpy as np
import xarray as xr

from krillpodym_jax.biology.added import ADDED
from krillpodym_jax.biology.parameters import STAGES, Parameters
from krillpodym_jax.core.arrays import in_brief, is_stored_array
from krillpodym_jax.core.parameters import shown_unit
from krillpodym_jax.forcing.source import forcing_name, has_anomalies_or_ramps
from krillpodym_jax.regions.named import OUTSIDE, WHOLE_GRID
from krillpodym_jax.results.page import Picture, Section, Table, number_text
from krillpodym_jax.run.files.variables import LARVAL_CAUTION, POSTLARVAL
from krillpodym_jax.run.report.about import about, citation_paragraphs, length_text, stored
from krillpodym_jax.run.report.answers import SETTLED
from krillpodym_jax.run.report.figures import (
    GRAMS_PER_MEGATONNE,
    date_label,
    headline_figures,
    last_year,
    mean_postlarval_map,
    region_table,
    run_grid,
    yearly_change,
)
from krillpodym_jax.run.report.plots import plot_habitats, plot_spinup, plot_stages, stage_label

# Measured on the output that Green et al. (2023) published: 29 December, on 2° cells.
_PUBLISHED = ("2.2", "3.7", "0", "29", "50", None, 0.68)  # for each row of the headline figures


def workings(run: xr.Dataset, habitats: xr.Dataset | None) -> list[Section]:
    """How the krill came to be where they are: any habitats, and whether the run has settled."""
    settling = _equilibrium(run) if "equilibrium_residual" in run else _convergence(run)
    if habitats is None:
        return [settling]
    caption = "Mortality rises steeply as a stage's habitat falls from 1 to 0. "
    caption += "The spawning habitat scales the number of new larvae."
    return [Section("Habitats", [Picture(plot_habitats(habitats), caption)]), settling]


def inputs(run: xr.Dataset) -> list[Section]:
    grid = run_grid(run)
    length = (
        f"{length_text(run)} to {date_label(run.time.values[-1])}, on a "
        f"{'circumpolar' if grid.periodic else 'regional'} grid of {grid.dlat:.3g}° × "
        f"{grid.dlon:.3g}° with {grid.n_cells:,} sea cells."
    )
    return [
        Section("This run", [length, Table(["", ""], list(about(run).items()))]),
        _parameters(run),
        forcing_section(run),
        Section("How to cite", citation_paragraphs(run)),
    ]


def headlines_section(run: xr.Dataset) -> Section:
    figures, grid = headline_figures(run), run_grid(run)
    rows: list[tuple] = [
        (f"{stage_label(x)}{'' if x in POSTLARVAL else ' (not to be quoted)'}, g m⁻²", figures[x])
        for x in STAGES
    ]
    rows.append(("Post-larval total, Mt", figures["postlarval_total"]))
    if grid.periodic:
        rows.append(("Share of it from 105°W to 30°E", figures["atlantic_share"]))
    day = date_label(run.time.values[-1]).partition(" of ")[0]
    columns = ["", f"This run: {day}, {grid.dlat:.3g}° cells"]
    caption = "Stages are plain means over sea cells, on the run's last day."
    if grid.periodic and run.attrs.get("parameter_set") == "paper":
        rows = [(*row, published) for row, published in zip(rows, _PUBLISHED, strict=True)]
        columns.append("Published run: 29 December, 2° cells")
        caption += (
            " The two columns are not for the same date, cells or ocean, so compare them only "
            "roughly, and larvae only near the new year. The published run (Green et al. 2023) is "
            "a 12-year spin-up on a 2010 reanalysis. It holds about ten times the 379 Mt of "
            "post-larvae that nets suggest (Atkinson et al. 2009)."
        )
    return Section("Headline figures", [Table(columns, rows, caption)])


def biomass_section(run: xr.Dataset) -> Section:
    caption = (
        "Means of the last year's maps, each stage in the southern season when it is most numerous "
        "(summer is December to February). Post-larvae are juveniles and adults. Each map has its "
        f"own logarithmic scale, whose palest colour includes zero. {LARVAL_CAUTION}"
    )
    return Section("Biomass", [Picture(plot_stages(run), caption)])


def _equilibrium(run: xr.Dataset) -> Section:
    sweeps = int(run.equilibrium_sweeps)
    search = f"{sweeps} generation{'' if sweeps == 1 else 's'}"
    if not run.total_number.values.any():
        verdict = (
            f"The stock dies out: it cannot replace itself, as a search over {search} found. Its "
            "equilibrium is zero, and so is every amount in this report."
        )
        return Section("Equilibrium", [verdict])
    changes = stored(run, "forcing").get("options", {})
    year = "its first year"
    if has_anomalies_or_ramps(changes) and "spin_up_years" not in changes:
        year = "the year before any anomalies or ramps"
    verdict = (
        f"The run began at its equilibrium, the state that {year} would repeat, so it "
        f"needs no spin-up. The search followed {search}, and the last differed from the one "
        f"before by {number_text(100 * float(run.equilibrium_residual))}%."
    )
    return Section("Equilibrium", [verdict, Picture(plot_spinup(run))])


def _convergence(run: xr.Dataset) -> Section:
    change = yearly_change(run)
    if not change.size:
        verdict = "The run is too short to tell whether it has settled."
    elif np.isnan(change[-1]):
        verdict = "There were no post-larval krill a year before the run's end."
    else:
        verdict = (
            f"Post-larval biomass {'fell' if change[-1] < 0 else 'rose'} by "
            f"{number_text(100 * abs(change[-1]))}% over the last year"
        )
        settled = abs(change[-1]) < SETTLED
        verdict += (
            "." if settled else ". If the forcing repeats, the run needs more years to settle."
        )
    return Section("Convergence", [verdict, Picture(plot_spinup(run))])


def subareas_section(run: xr.Dataset) -> Section:
    table = region_table(run)
    if table.empty:
        return Section("CCAMLR subareas", ["The grid lies outside the CCAMLR area."])
    grid, maps = run_grid(run), last_year(run).sizes["time"]
    grams = grid.to_cells(mean_postlarval_map(run)) @ grid.area
    whole = np.array([grid.area.sum() / 1e6, grams / GRAMS_PER_MEGATONNE])
    amounts = ["sea_area", "biomass"]
    rest = whole - table[amounts].sum().to_numpy()
    if rest[0] > 1e-6 * whole[0]:
        table.loc[OUTSIDE, amounts] = np.maximum(rest, 0)
    table.loc[WHOLE_GRID, amounts] = whole
    total = whole[1] or np.nan
    rows = [
        (name, km2 / 1e3, mt, 1e6 * mt / km2, 100 * mt / total, density, 100 * share)
        for name, km2, mt, density, share in table.itertuples()
    ]
    decimals = {"Sea area, 1000 km²": 0, "Biomass, Mt": 2, "Density, g m⁻²": 2, "Share, %": 1}
    decimals |= {"Capped density, g m⁻²": 2, "Capped share of the subareas, %": 1}
    caption = (
        f"Juveniles and adults, as a mean of the last year's {maps} maps, so the total differs "
        "slightly from a mean of all its weeks. For the last two columns, the densest 1% of cells "
        "are cut down to the next densest, as in Table 3 of Green et al. (2023)."
    )
    if not grid.periodic:
        caption += " Only the part of each subarea that lies in the region is counted."
    columns = ["Subarea or division", *decimals]
    return Section("CCAMLR subareas", [Table(columns, rows, caption, decimals)])


def _parameters(run: xr.Dataset) -> Section:
    used = stored(run, "parameters")
    added, paper = used.pop("processes", []), Parameters.specs()
    specs = Parameters(processes=[name for name in added if name in ADDED]).specs()
    own = {n: in_brief(x) if is_stored_array(x) else f"{x:.6g}" for n, x in used.items()}
    rows = [
        (name, own[name], "" if spec.shape else f"{spec.default:g}", shown_unit(spec), spec.meaning)
        for name, spec in specs.items()
        if name in used
        and not (name in paper and np.isclose(used[name], spec.default, rtol=1e-6, atol=0))
    ]
    rows += [(name, x, "", "", "") for name, x in own.items() if name not in specs]
    meaning = "which is the paper's value or a stand-in where the paper gives none"
    blocks: list[str | Table] = [f"Every parameter has its default, {meaning}."]
    if rows:
        columns = ["Parameter", "This run", "Default", "Unit", "Meaning"]
        blocks = [f"These differ from the default, {meaning}.", Table(columns, rows)]
    if added:
        blocks.insert(0, f"Processes added to the paper's model: {', '.join(added)}.")
    if settings := stored(run, "settings"):
        rows_of_settings = [(name, _plain(value)) for name, value in settings.items()]
        blocks.append(Table(["Setting", "Value"], rows_of_settings))
    return Section("Parameters", blocks)


def _plain(value: object) -> str:
    if isinstance(value, dict):
        value = [f"{name}: {_plain(item)}" for name, item in value.items()]
    if isinstance(value, list):
        return ", ".join(map(_plain, value)) or "–"
    return "–" if value is None else str(value)


def forcing_section(run: xr.Dataset) -> Section:
    origin = stored(run, "forcing")
    notes = origin.get("notes", [])
    blocks: list[str | Table] = [
        f"Source: {forcing_name(origin)}",
        *([f"Options: {_plain(origin['options'])}"] if origin.get("options") else []),
        *([notes] if isinstance(notes, str) else map(_plain, notes)),
    ]
    alike: dict[tuple[str, ...], list[str]] = {}
    for name, field in origin.get("fields", {}).items():
        key = tuple(_plain(field.get(item)) for item in ("kind", "source", "credit", "terms"))
        alike.setdefault(key, []).append(name)
    if alike:
        rows = [(", ".join(names), *key) for key, names in alike.items()]
        blocks.append(Table(["Fields", "Kind", "Source", "Credit", "Terms"], rows))
    return Section("Forcing", blocks)
