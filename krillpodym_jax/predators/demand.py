"""Users' files of predators' demand: tonnes by polygon, by colony or on a map."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely
from jaxtyping import Float

from krillpodym_jax._errors import InputError
from krillpodym_jax.core.clock import DAYS_PER_STEP, STEPS_PER_YEAR
from krillpodym_jax.core.grid import Grid
from krillpodym_jax.fishing.maps import MAP_ENDINGS, UserMap, in_weeks, opened_maps, read_map
from krillpodym_jax.ocean_files.decoding.opening import maps_in
from krillpodym_jax.predators.colony_table import RANGE, read_colonies, seasons_in
from krillpodym_jax.regions.areas import is_known, region_shape
from krillpodym_jax.regions.corners import MOST_RADIUS, disc
from krillpodym_jax.run.options import MOST_TONNES
from krillpodym_jax.tables import meanings
from krillpodym_jax.tables.columns import season_ends
from krillpodym_jax.tables.headings import MissingColumn
from krillpodym_jax.tables.parts import check_subtotals
from krillpodym_jax.tables.reader import LATITUDE, LONGITUDE, Column, Table, key, read_table
from krillpodym_jax.tables.seasons import HALF_YEARS, WHOLE_YEAR
from krillpodym_jax.tables.values import MONTHS

Shapes = Mapping[str, shapely.Geometry]

_FILE = re.compile(rf"(?is)(.*(?:{'|'.join(map(re.escape, MAP_ENDINGS))}))(?::([^:/\\]+))?")
_OF_A_MONTH = re.compile(f"_(summer|winter|{'|'.join(f'{x}|{x[:3]}' for x in MONTHS)})$")
HALF_SATURATIONS = (0.001, 1000.0)  # g m⁻²
_PLACES = ("feeding ssmu", "region", "unit", "management unit", "ssmu", "subarea", "polygon")
_COLUMNS = {
    "demand": Column(("max demand", "consumption", "tonnes"), ("t", "tonne", "tonnes")),
    "predator": Column(("group", "species", "taxon")),
    "region": Column(_PLACES, required=False),
    "latitude": Column(LATITUDE.spellings, LATITUDE.units, required=False),
    "longitude": Column(LONGITUDE.spellings, LONGITUDE.units, required=False),
    "range": RANGE,
    "season": Column(("months", "month"), required=False),
    "year": Column(required=False),
    "half saturation": Column((), ("g m-2", "g/m2", "g m⁻²"), required=False),
}


class DemandTable(NamedTuple):
    """Colonies, or the columns that `read_demand` lists."""

    rows: pd.DataFrame
    notes: list[str]


def read_demand(path: str, *polygons: Shapes) -> DemandTable:
    """A name means what it does in the first of `polygons` that has it.

    A table with no tonnes in it is read as one of colonies.
    """
    try:
        table = read_table(path, _COLUMNS)
    except MissingColumn as no_demand:
        try:
            return DemandTable(*read_colonies(path))
        except MissingColumn:
            raise no_demand from None
    notes = list(table.notes)
    meanings.check_units(table, "demand")
    meanings.check_positions(table)
    meanings.check_times(
        table,
        year="" if "year" in table else "Head it 'year'",
        month="" if "season" in table else "Give the time of year in a column 'season'",
    )
    check_subtotals(table, ["predator", "region", "season"])
    if "" in (names := table.text("predator")):
        raise table.error(list(names).index(""), "predator", "names no predator. Fill it in.")
    columns = {
        "predator": names,
        "region": table.text("region"),
        "shape": _shapes(table, polygons),
        "season": [season or WHOLE_YEAR for season in seasons_in(table, "season")],
        "year": season_ends(table, "year", 1, 9999),
        "demand": table.numbers("demand", 0, MOST_TONNES),
        "half_saturation": table.numbers("half saturation", *HALF_SATURATIONS, missing_ok=True),
    }
    rows = pd.DataFrame(columns)
    for name in HALF_YEARS.keys() & set(table.keys("season")):
        notes.append(f"The predators' {name} is {HALF_YEARS[name]}.")
    if (outside := rows["shape"].isna()).any():
        notes.append(f"{rows.demand[outside].sum():,.0f} t of demand 'outside' were left out.")
    return DemandTable(rows[~outside], [*sorted(notes), table.account()])


def _shapes(table: Table, polygons: Sequence[Shapes]) -> list[shapely.Geometry | None]:
    """Where each row's predators feed; None for the "outside" that KPFM2's table has."""
    if "region" not in table and not all(x in table for x in ("latitude", "longitude", "range")):
        raise table.lacks(
            "does not say where the predators feed. Give it a column 'region', or 'latitude', "
            "'longitude' and 'range' in km."
        )
    places = zip(
        table.text("region"),
        table.latitudes("latitude", missing_ok=True),
        table.longitudes("longitude", missing_ok=True),
        table.numbers("range", 0.001, MOST_RADIUS, missing_ok=True),
        strict=True,
    )
    known, found = dict[object, shapely.Geometry | None](), []
    for row, (name, *round_a_point) in enumerate(places):
        place = name if np.isnan(round_a_point).any() else tuple(round_a_point)
        if place not in known:
            if isinstance(place, tuple):
                known[place] = disc(*place)
            elif name and (having := [shapes for shapes in polygons if is_known(name, shapes)]):
                known[place] = region_shape(name, having[0])
            elif key(name) == "outside":
                known[place] = None
            else:
                raise table.error(
                    row,
                    "region" if "region" in table else "range",
                    "is no place that is known. Write a CCAMLR code such as 48.1, give a position "
                    "and a range, or bring its polygon with --predator-regions.",
                )
        found.append(known[place])
    return found


def demand_of_colonies(colonies: pd.DataFrame, path: str, notes: list[str]) -> pd.DataFrame:
    """From what `foraging` gives."""
    if (unknown := colonies.demand.isna()).all():
        raise InputError(
            f"{path} gives no demand. Give it a column 'demand' in tonnes, or 'count' and, for "
            "others than penguins, 'ration' in kg a day."
        )
    if unknown.any():
        notes.append(f"Colonies with no count or no ration were left out: {unknown.sum():,}.")
    notes.append("The colonies' demand is that of their breeding months alone.")
    colonies = colonies[~unknown]
    discs = list(map(disc, colonies.latitude, colonies.longitude, colonies.range))
    return colonies[["season", "demand"]].assign(
        predator=colonies.species, region="", shape=discs, year=np.nan, half_saturation=np.nan
    )


def is_map(file: str) -> bool:
    return bool(_FILE.fullmatch(file))


class DemandMap(NamedTuple):
    """Tonnes a week: in each pixel, or on each m² if the map is of a density."""

    predator: str
    field: UserMap
    file: str

    @classmethod
    def of(cls, text: str) -> "DemandMap":
        """From FILE or FILE:VARIABLE. The predator has the variable's name."""
        path, name = _FILE.fullmatch(text).groups()  # type: ignore[union-attr]
        with opened_maps(path, "The demand") as dataset:
            held = [str(x).lower() for x in maps_in(dataset)]
            names = sorted({_OF_A_MONTH.sub("", x) for x in held})
            name = name or (names[0] if len(names) == 1 else "")
            if name.lower() not in (*names, *held):
                raise InputError(f"name one of its maps after a colon: {', '.join(names)}")
            field = read_map(dataset, [name.lower()], or_only=False)
            if (field.values < 0).any():
                raise InputError("it has negative values. Mark missing values as NaN")
            field = field._replace(values=field.values * field.to_tonnes_a_day() * DAYS_PER_STEP)
        return cls(name, field, Path(path).name)

    def on(self, grid: Grid) -> tuple[Float[np.ndarray, "week cell"], list[str]]:
        """Tonnes in each of the model's cells, and notes on what was used and left."""
        field = self.field
        cells = field.on_cells(grid, amounts=not field.is_density)
        notes = [f"{self.file}: the demand of {self.predator} is {', '.join(field.variables)}."]
        if field.is_density:
            cells = cells * grid.area
        elif (lost := 1 - cells.sum() / (np.nansum(field.values) or np.inf)) > 1e-3 and cells.any():
            notes[0] += f" {100 * lost:.3g}% of it lies off the model's sea, and was left out."
        return np.broadcast_to(in_weeks(cells), (STEPS_PER_YEAR, grid.n_cells)), notes
