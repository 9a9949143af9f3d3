"""The maps, matrix and page of `sources`, and the folder that holds them."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from krillpodym_jax._files import PathLike
from krillpodym_jax._netcdf import write_netcdf
from krillpodym_jax.biology.corrections import notes_on_grid
from krillpodym_jax.connectivity.file import ELSEWHERE, START, source_shares
from krillpodym_jax.display.charts import BLUE
from krillpodym_jax.display.maps import DPI, both_ways, colour_scale, map_panels, ocean_colours
from krillpodym_jax.display.tidy import write_csv
from krillpodym_jax.forcing.source import forcing_changes
from krillpodym_jax.results.page import Picture, Section, Table, write_page
from krillpodym_jax.results.writing import whole_folder
from krillpodym_jax.run.files.opening import map_grid
from krillpodym_jax.run.report.about import (
    about_section,
    notes_on_set,
    set_of,
    stored,
    trust_in_tonnes,
)

FILE_NAMES = ("sources.nc", "matrix.csv", "sources.html")
_LEAST_SHARE = 0.0005  # of a source that is listed
_NAMED = 3  # sources in the answer


def _outlined_maps(
    result: xr.Dataset, fields: dict[str, np.ndarray], scales: object, label: str, inches: float
) -> Figure:
    grid = map_grid(result)
    figure, maps, view = map_panels(grid, fields, scales, label, inches=inches)  # type: ignore[arg-type]
    share = np.nan_to_num(result.region_share.values)
    inside = np.pad(share >= min(0.5, share.max()), 1)
    if grid.periodic:
        inside[:, 0], inside[:, -1] = inside[:, -2], inside[:, 1]
    row, column = np.nonzero(inside[1:, 1:-1] != inside[:-1, 1:-1])
    rows, columns = np.nonzero(inside[1:-1, 1:] != inside[1:-1, :-1])
    x, y = view.project(
        grid.latitude_edges[np.hstack([[row, row], [rows, rows + 1]])],
        grid.longitude_edges[np.hstack([[column, column + 1], [columns, columns]])],
    )
    gaps = np.full((1, x.shape[1]), np.nan)
    for axes in maps:
        axes.plot(np.vstack([x, gaps]).T.ravel(), np.vstack([y, gaps]).T.ravel(), BLUE, lw=1.2)
    return figure


def plot_sources(result: xr.Dataset) -> Figure:
    """Maps of where a region's post-larvae were spawned, and of those that were spawned in it."""
    name = result.attrs["region"][:24]
    fields = {
        f"Where the krill of {name} were spawned": (1e6 * result.origin / result.cell_area).values,
        f"Where the krill spawned in {name} are": result.destination.values,
    }
    scales = [colour_scale(field, log=True) for field in fields.values()]
    return _outlined_maps(result, fields, scales, "g m⁻²", 5.4)


def plot_catch_effect(result: xr.Dataset) -> Figure:
    """Maps of the tonnes that a region loses for a tonne caught in each cell, year by year."""
    titles = {0: "In the year of the catch", 1: "1 year later"}
    fields = {
        titles.get(n, f"{n} years later"): -x for n, x in enumerate(result.catch_effect.values[:12])
    }
    losses = np.array(list(fields.values()))
    top = 10 ** (np.ceil(2 * np.log10(np.nanmax(losses, initial=1e-12))) / 2)
    scale = colour_scale(losses, log=True, limits=(top / 1e4, top))
    label = f"Tonnes lost from {result.attrs['region'][:24]} for a tonne caught"
    return _outlined_maps(result, fields, scale, label, 3.6)


def plot_sensitivity(result: xr.Dataset) -> Figure:
    """The maps of `sensitivity`, for equal areas of sea: red for a loss, and blue for a gain."""
    fields = {}
    for name, field in result.data_vars.items():
        unit = field.units.removeprefix("(").removesuffix(")-1").replace("degC", "°C")
        title = (
            f"{name}, for 1 {unit} more" if unit not in ("1", "per unit") else f"{name}, for 1 more"
        )
        fields[title] = 1e12 * (field / result.cell_area).values
    label = f"% change in the biomass of {result.region[:24]}, for each 10,000 km²"
    figure = _outlined_maps(result, fields, list(map(both_ways, fields.values())), label, 5.4)
    figure.text(0.01, 0, result.notes, size=7, va="bottom", wrap=True, parse_math=False)
    return figure


def plot_source_matrix(result: xr.Dataset) -> Figure:
    """The percentage of each region's post-larvae that was spawned in each region."""
    percent = 100 * source_shares(result)
    figure = Figure(figsize=(10.8, 8.0), dpi=DPI, layout="constrained")
    axes = figure.add_subplot(xlabel="Spawned in", ylabel="Now in")
    shown = np.where(percent >= 0.5, percent, np.nan)
    axes.imshow(shown, ocean_colours("tempo"), LogNorm(0.5, 100), aspect="auto")
    size = min(9, 250 / len(percent.columns))
    for row, column in np.argwhere(np.isfinite(shown) & (len(percent) <= 40)):
        value = max(shown[row, column], 1)
        ink = "white" if value > 5 else "black"
        axes.text(column, row, f"{value:.0f}", color=ink, size=size, ha="center", va="center")
    for axis, names, turn in ((axes.xaxis, percent.columns, 90), (axes.yaxis, percent.index, 0)):
        labels = [name[:30] for name in names]
        axis.set_ticks(range(len(names)), labels, size=size, rotation=turn, parse_math=False)
        axis.set_ticks(np.arange(len(names)) + 0.5, minor=True)
    axes.grid(which="minor", color="#e3e8ed")
    axes.tick_params(which="both", length=0)
    return figure


def region_sources(result: xr.Dataset) -> pd.Series:
    """The shares of the chosen region's biomass by source, largest first, less the tiny ones."""
    shares = pd.Series((result.region_biomass_by_source / result.region_biomass).to_series())
    return shares[shares >= _LEAST_SHARE].sort_values(ascending=False)


def sources_summary(result: xr.Dataset) -> str:
    """The table of sources, how far to trust its tonnes, and then the answer."""
    return "\n".join([str(_sources_table(result)), _trust(result), "", _answer(result)])


def _answer(result: xr.Dataset) -> str:
    name, shares = result.attrs["region"], region_sources(result)[:_NAMED]
    if shares.empty:
        return f"{name} holds no post-larval krill in the last year."
    places = {START: "before the run began", ELSEWHERE: "outside all the regions"}
    *parts, last = (f"{x:.0%} {places.get(str(n), f'in {n}')}" for n, x in shares.items())
    spawned = " and ".join(filter(None, [", ".join(parts), last])).replace("%", "% were spawned", 1)
    changes = forcing_changes(stored(result, "forcing"))
    case = f" with {' and '.join(changes)}" if changes else ""
    spacing = map_grid(result).dlat
    answer = (
        f"Of the post-larval krill in {name}{case}, {spawned}. These shares have no interval: they "
        f"rest on the forcing's currents, and shift with the grid ({spacing:.3g}°) "
        f"and the parameter set (“{result.attrs.get('parameter_set', 'not recorded')}”)."
    )
    return " ".join([answer, *notes_on_grid(stored(result, "parameters"), spacing)])


def _trust(result: xr.Dataset) -> str:
    return " ".join([trust_in_tonnes(*set_of(result)), *notes_on_set(result)])


def _sources_table(result: xr.Dataset) -> Table:
    shares, tonnes = region_sources(result).to_dict(), float(result.region_biomass)
    if shares:
        shares |= {"Smaller sources": max(1 - sum(shares.values()), 0.0), "Total": 1.0}
    rows = [(name, 100 * share, share * tonnes / 1e6) for name, share in shares.items()]
    return Table(["Spawned in", "Share, %", "Biomass, Mt"], rows, _trust(result), {"Share, %": 1})


def write_sources(result: xr.Dataset, folder: PathLike, *, overwrite: bool = False) -> Path:
    """Write sources.nc, matrix.csv and sources.html, and return the page's path."""
    table = source_shares(result).assign(biomass_t=result.present_biomass.values)
    title = f"Sources and sinks of {result.attrs['region']}"
    with whole_folder(folder, FILE_NAMES, overwrite) as (data, matrix, page):
        write_netcdf(result, data)
        write_csv(table, matrix)
        write_page(page, title, _sections(result), summary=_answer(result))
    return Path(folder, FILE_NAMES[-1])


def _sections(result: xr.Dataset) -> list[Section]:
    settings, forcing = stored(result, "settings"), stored(result, "forcing")
    tonnes = float(result.region_biomass)
    start = float(result.region_biomass_by_source.sel(spawning_region=START))
    checks = (
        f"The region holds {tonnes:,.0f} t. The tagged cohorts add up to "
        f"{float(result.region_biomass_by_source.sum()):,.0f} t, and the map of spawning, with the "
        f"{start:,.0f} t left from the run's start, to {float(result.origin.sum()) + start:,.0f} t."
    )
    maps = (
        "Juveniles and adults, as a mean of the last year. Left: the part of the region's biomass "
        "that each m² of sea has spawned. Right: the krill that the region has spawned. The "
        "region is outlined."
    )
    matrix = "Percent of each row's biomass; blank is under 0.5. matrix.csv has all the figures."
    months = ", ".join(map(str, settings["months"]))
    effect = (
        "The fall in the region's mean biomass in a year, for a tonne caught in one cell in that "
        "year or an earlier one, with the lost offspring too. The tonne is spread over "
        f"{f'months {months}' if months else 'the year'}, and the net keeps half at "
        f"{settings['selection_length']:g} mm. The palest colour includes zero and any gain; white "
        "is where there is not a tonne to catch. It holds for small catches."
    )
    run = f"The run is {settings['years']} years long, and sources.nc has its parameters."
    return [
        Section("Sources and sinks", [Picture(plot_sources(result), maps), _sources_table(result)]),
        Section("The effect of a catch", [Picture(plot_catch_effect(result), effect)]),
        Section(
            "Between regions", [*settings["notes"], Picture(plot_source_matrix(result), matrix)]
        ),
        about_section(result),
        Section("Inputs and checks", [run, *forcing.get("notes", []), checks]),
    ]
