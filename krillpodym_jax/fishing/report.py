"""A fished run's catch and depletion: tables, words, figures and its part of the report."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from krillpodym_jax._errors import InputError, first_few
from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.display.charts import regions_in_time
from krillpodym_jax.display.maps import colour_scale, map_panels, ocean_colours
from krillpodym_jax.fishing.schedule import spread_text
from krillpodym_jax.regions.named import OUTSIDE, WHOLE_GRID
from krillpodym_jax.results.page import Picture, Section, Table, number_text
from krillpodym_jax.run.files.tables import by_region, catch_notes
from krillpodym_jax.run.files.variables import POSTLARVAL
from krillpodym_jax.run.report.about import stored
from krillpodym_jax.run.report.figures import in_years, last_year, missing_maps, run_grid

_CAUSES = {
    "closed": "lay in closed water",
    "off_grid": "lay where the model has no sea",
    "scarce": "exceeded the selectable krill",
}
_ROUNDING = 1e-6  # of a ground's tonnes, in float32
_FATES = {
    "reported": "Reported, t",
    "moved": "Moved here, t",
    "landed": "Landed, t",
    "closed": "Lost to closures, t",
    "off_grid": "Off the grid, t",
    "scarce": "Too few krill, t",
    "shortfall": "Shortfall, t",
}


def _fished(run: xr.Dataset) -> xr.Dataset:
    if "total_catch" not in run:
        raise InputError("This run was not fished. Run it with --catch, or fishing=Fishing(...).")
    return run


def postlarval_series(run: xr.Dataset) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Tonnes of post-larvae after each step, unfished and fished, in each region and in all."""

    def table(prefix: str) -> pd.DataFrame:
        parts, total = (
            tonnes.sel(stage=POSTLARVAL).sum("stage")
            for tonnes in (by_region(run, f"{prefix}region_biomass"), run[f"{prefix}total_biomass"])
        )
        by_step = pd.DataFrame(parts.values, columns=parts.region.values)
        return by_step.assign(**{WHOLE_GRID: total.values})

    _fished(run)
    return table("unfished_"), table("")


def depletion_table(run: xr.Dataset) -> pd.DataFrame:
    """A fished run's last year, by region, for the sea outside them, and for the whole grid.

    Columns: the year's `catch`, and its mean post-larval biomass `unfished` and `fished`, all in
    tonnes; and `depletion`, the share of the unfished biomass that is missing. `attrs["notes"]`
    names the regions whose catch was a larger ground's, spread by biomass.
    """
    run = last_year(_fished(run))
    unfished, fished = (series.mean() for series in postlarval_series(run))
    catch = [*by_region(run, "region_catch").values.sum(axis=0), run.total_catch.values.sum()]
    table = pd.DataFrame({"catch": catch, "unfished": unfished, "fished": fished})
    table["depletion"] = (unfished - fished) / unfished.where(unfished > 0)
    table.attrs["notes"] = catch_notes(run)
    return table.rename_axis("region")


def catch_table(run: xr.Dataset) -> pd.DataFrame:
    """What became of the tonnes `reported` for each region of a run's table, over the whole run.

    With those `moved` there from closed water, or away, they are `landed` or in `shortfall`. The
    shortfall's causes are `closed`, `off_grid` and `scarce`, if the run has kept them.
    """
    names = ["reported", "landed", "shortfall"]
    if "ground" not in _fished(run).dims:
        return pd.DataFrame(columns=names, dtype=float)
    names += ["moved", "closed", "off_grid"] if "catch_closed" in run else []
    totals = {name: run[f"catch_{name}"].values.sum(axis=0) for name in names}
    table = pd.DataFrame(totals, pd.Index(run.ground.values, name="ground"))
    if "closed" in table:
        scarce = table.shortfall - table.closed - table.off_grid
        table["scarce"] = scarce.where(scarce > _ROUNDING * table.shortfall, 0)
    return table[table.reported > 0]


def _places(tonnes: pd.Series, preposition: str = "in") -> str:
    tonnes = tonnes[tonnes > 0].sort_values(ascending=False)
    places = [
        f"{number_text(x)} t " + (OUTSIDE.lower() if name == OUTSIDE else f"{preposition} {name}")
        for name, x in tonnes.items()
    ]
    return first_few(places, 6)


def shortfall_text(run: xr.Dataset) -> str:
    """A few words on the catch that could not be taken, and why; nothing if all of it was."""
    table = catch_table(run)
    if not table.shortfall.any():
        return ""
    causes = [
        f"{number_text(table[name].sum())} t {cause} ({_places(table[name])})"
        for name, cause in _CAUSES.items()
        if name in table and table[name].any()
    ]
    lost = " The catch of closed water was lost, not moved." if np.any(table.get("closed")) else ""
    return (
        f"Shortfall: {number_text(table.shortfall.sum())} t of the reported "
        f"{number_text(table.reported.sum())} t could not be taken: "
        f"{'; '.join(causes) or _places(table.shortfall)}.{lost}"
    )


def moved_text(run: xr.Dataset) -> str:
    """A sentence on the catch that left closed water for other grounds or months, or nothing."""
    if "catch_moved" not in run or not (run.catch_moved < 0).any():
        return ""
    away, to = ((x * run.catch_moved).clip(0).sum("step_time").to_series() for x in (-1, 1))
    return (
        "Over the run, the catch of closed water was moved to the open grounds and months, in "
        f"proportion to their own: {_places(away, 'from')}; {_places(to, 'to')}."
    )


def fishing_summary(run: xr.Dataset, only_shortfall: bool = False) -> str:
    """A fished run's catch and depletion, in a few lines of text."""
    lines = [shortfall_text(run)]
    if not only_shortfall:
        table = depletion_table(run)
        depletion, places = np.nan_to_num(table.depletion[WHOLE_GRID]), table.catch.drop(WHOLE_GRID)
        result = (
            f"Caught {number_text(float(run.total_catch.sum()))} t in all. In the last year, "
            f"post-larval biomass is {number_text(100 * depletion)}% below the unfished twin's."
        )
        where = f"The last year's catch: {_places(places)}." if places.any() else ""
        notes, spread = stored(run, "fishing")["notes"], spread_text(catch_notes(run))
        lines = [*notes, moved_text(run), result, where, spread, *lines]
    return "".join(f"{line}\n" for line in lines if line)


def plot_depletion(run: xr.Dataset) -> Figure:
    """Maps of a fished run's catch, and of the post-larvae that are missing in its last year."""
    missing, percent = missing_maps(_fished(run))
    years = max(int(run.births.notnull().sum()) / STEPS_PER_YEAR, 1)
    fields = {
        "Catch, g m⁻² a year": run.catch_map.values * 1e6 / run.cell_area.values / years,
        "Biomass missing, g m⁻²": missing,
        "Depletion, %": percent,
    }
    colours = (ocean_colours(name) for name in ("tempo", "matter", "amp"))
    scales = [
        colour_scale(np.maximum(field, 0), log=True, cmap=cmap)
        for field, cmap in zip(fields.values(), colours, strict=True)
    ]
    return map_panels(run_grid(run), fields, scales)[0]


def plot_depletion_in_time(run: xr.Dataset) -> Figure:
    """Depletion since fishing began: over the whole grid, and in the five regions hit hardest."""
    unfished, fished = postlarval_series(run)
    depletion = (100 * (unfished - fished) / unfished.where(unfished > 0))[
        run.births.notnull().values
    ]
    table = depletion_table(run).drop(WHOLE_GRID)
    hardest = (table.unfished - table.fished).nlargest(5).index
    depletion.index = in_years(run.step_time)[depletion.index]
    return regions_in_time(depletion[[*hardest, WHOLE_GRID]], "Depletion, %")


def fishing_sections(run: xr.Dataset) -> list[Section]:
    """The report's sections on fishing; none for a run that had none."""
    return [catch_section(run), depletion_section(run)] if "fishing" in run.attrs else []


def catch_section(run: xr.Dataset) -> Section:
    options, table = stored(run, "fishing"), catch_table(run)
    blocks: list[str | Table] = options.pop("notes")
    if not table.empty:
        outcome = [shortfall_text(run) or "All of the reported catch was taken.", moved_text(run)]
        blocks[:0] = filter(None, [*outcome, spread_text(catch_notes(run))])
        always = ("reported", "landed", "shortfall")
        shown = [name for name in _FATES if name in always or np.any(table.get(name))]
        table, columns = table[shown], [_FATES[name] for name in shown]
        rows = [*table.itertuples(), *([("All", *table.sum())] if len(table) > 1 else [])]
        caption = "Totals over the run, by the region for which the catch was given."
        blocks.append(Table(["Region", *columns], rows, caption, dict.fromkeys(columns, 0)))
    texts = {name: ", ".join(x) if isinstance(x, list) else str(x) for name, x in options.items()}
    blocks.append(Table(["Option", "Value"], [(name, x) for name, x in texts.items() if x]))
    return Section("Catch", blocks)


def depletion_section(run: xr.Dataset, title: str = "Depletion") -> Section:
    maps = (
        "Juveniles and adults, against a twin run with no fishing, as a mean of the last year's "
        "maps. What is missing away from the catch would have drifted there, or been spawned by "
        "krill that were caught. The catch is a mean of the fished years. The palest colour "
        "includes zero and any gain, and white is where there are next to no krill."
    )
    columns = ["Region", "Catch, t", "Unfished, Mt", "Missing, t", "Depletion, %"]
    rows: list[tuple] = [
        (name, catch, unfished / 1e6, round(unfished - fished), round(100 * depletion, 3) + 0.0)
        for name, catch, unfished, fished, depletion in depletion_table(run).itertuples()
    ]
    caption = (
        "The last year's catch, where it was taken, and its mean post-larval biomass. The biomass "
        "of a cell that a boundary crosses is shared by area."
    )
    decimals = dict(zip(columns[1:], (0, 2, 0, 3), strict=True))
    if spread := catch_notes(run):
        columns, rows = [*columns, "Its catch"], [(*x, spread.get(x[0], "")) for x in rows]
    blocks: list[Picture | Table] = [
        Picture(plot_depletion(run), maps),
        Table(columns, rows, caption, decimals),
        Picture(plot_depletion_in_time(run), "The regions are the five that lose most tonnes."),
    ]
    return Section(title, blocks)
