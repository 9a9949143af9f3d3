"""Predators as a user states them, and as arrays on one grid."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
import shapely
from jaxtyping import Float
from scipy import sparse

from krillpodym_jax._errors import InputError
from krillpodym_jax._files import PathLike
from krillpodym_jax.biology.krillpodym import Krillpodym
from krillpodym_jax.biology.parameters import Parameters
from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.core.grid import Grid
from krillpodym_jax.fishing.harvest import GRAMS_PER_TONNE, Fished
from krillpodym_jax.forcing.ramps import Ramp, in_words, is_ramp
from krillpodym_jax.forcing.source import Forcing
from krillpodym_jax.model.differentiable import as_biology
from krillpodym_jax.predators.colony_table import foraging, read_colonies
from krillpodym_jax.predators.demand import (
    HALF_SATURATIONS,
    DemandMap,
    demand_of_colonies,
    is_map,
    read_demand,
)
from krillpodym_jax.predators.groups import by_name, in_one_spelling, is_among, number
from krillpodym_jax.predators.intake import Demand, Preyed
from krillpodym_jax.regions.areas import is_known, with_subareas
from krillpodym_jax.regions.named import Regions, match_regions
from krillpodym_jax.regions.polygons import extent, read_polygons
from krillpodym_jax.run.options import PREDATORS
from krillpodym_jax.run.settings import Settings
from krillpodym_jax.tables.columns import listed

MOST_PREDATORS = 50
MOST_VALUES = 50_000_000  # years × weeks × grounds, or steps × regions × predators
_MOST_SCALE = 1e4
_HALF_SATURATION = {"fish": 5.0, "whales": 15.0, "seals": 20.0, "penguins": 20.0}  # g m⁻²


class Grounds(NamedTuple):
    """The demand on one grid. A ground with no shape is one cell of a map."""

    demand: Demand
    shapes: list[shapely.Geometry | None]
    notes: list[str]


class Predators(NamedTuple):
    """What the files and options say, before there is a grid."""

    names: list[str]
    rows: pd.DataFrame  # as `read_demand` gives them
    maps: list[DemandMap]
    half_saturation: dict[str, float]  # g m⁻², where a row gives none
    scale: dict[str, str]  # a number or a ramp, for those that have one
    today: float  # the year
    notes: list[str]

    def on(self, grid: Grid, whole: Grid | None = None) -> Grounds:
        """`whole` is the grid of a nested region's parent, which has all of each ground."""
        keys = ["predator", "shape", "half_saturation"]
        ground = self.rows.groupby(keys, sort=False).ngroup().to_numpy()
        grounds = self.rows.drop_duplicates(keys)
        years = np.unique(self.rows.year.dropna()) if self.rows.year.notna().any() else np.zeros(1)
        maps = [x.on(grid) for x in self.maps]
        cells = [np.flatnonzero(x.any(axis=0)) for x, _ in maps]
        if len(years) * STEPS_PER_YEAR * (len(grounds) + sum(map(len, cells))) > MOST_VALUES:
            raise InputError(
                f"The predators' years × weeks × places come to over {MOST_VALUES:,}. Give fewer "
                "years, since those between are filled in, or larger places."
            )
        weights = shares_of(grounds["shape"], grid)
        tonnes = _by_year_and_week(self.rows, ground, years)
        notes = [note for _, said in maps for note in said]
        if whole:
            tonnes *= _share_within(grounds["shape"], grid, whole)
        elif dry := _in_year(tonnes, years, self.today)[:, weights.sum(axis=1) == 0].sum():
            notes.append(f"{dry:,.0f} t a year of demand lie where the model has no sea: left out.")
        shapes, names, k = (list(grounds[name]) for name in ("shape", "predator", keys[2]))
        for source, (values, _), used in zip(self.maps, maps, cells, strict=True):
            each_year = np.broadcast_to(values[:, used], (*tonnes.shape[:2], len(used)))
            tonnes = np.concatenate([tonnes, each_year], axis=2)
            weights = sparse.vstack([weights, sparse.eye_array(grid.n_cells, format="csr")[used]])
            shapes += [None] * len(used)
            names += [source.predator] * len(used)
            k += [self.half_saturation[source.predator]] * len(used)
        area = weights @ grid.area
        wet = np.flatnonzero(area > 0)
        if not tonnes[..., wet].any() and not whole:
            raise InputError(
                "None of the predators' demand lies in the model's sea. Check that south and west "
                "are negative, and that the grid covers them."
            )
        entries, tonnes = weights.tocsr()[wet].tocoo(), tonnes[..., wet]
        arrays = (
            *(years, tonnes, _in_year(tonnes, years, self.today), *self._scales()),
            pd.Index(self.names).get_indexer(names)[wet].astype(np.int32),
            (k * area / GRAMS_PER_TONNE)[wet],
            *(entries.row.astype(np.int32), entries.col.astype(np.int32), entries.data),
        )
        return Grounds(Demand(*map(jnp.asarray, arrays)), [shapes[n] for n in wet], notes)

    def _scales(self) -> tuple[Float[np.ndarray, " knot"], Float[np.ndarray, "predator knot"]]:
        ramps = [_ramp(self.scale.get(name, "1")) for name in self.names]
        years = np.unique([year for ramp in ramps if len(ramp.years) > 1 for year in ramp.years])
        years = years if years.size else np.ones(1)
        return years, np.array([np.interp(years, *ramp) for ramp in ramps])

    def change_in_words(self) -> list[str]:
        """Such as "whales × 2"."""
        scales = {name: x if is_ramp(x) else float(x) for name, x in self.scale.items()}
        words = [f"{name} {in_words(x, '× {:g}')}" for name, x in scales.items() if x != 1]
        by_year = self.rows.year.nunique() > 1
        return words + [f"predators by year, against those of {self.today:.0f}"] * by_year


def shares_of(shapes: Sequence[shapely.Geometry], grid: Grid) -> sparse.csr_array:
    """The share of each cell that lies in each shape. Many may be the same."""
    if not len(shapes):
        return sparse.csr_array((0, grid.n_cells))
    place, distinct = pd.factorize(pd.Series(list(shapes)))
    return Regions.on_grid({str(n): x for n, x in enumerate(distinct)}, grid).weights[place]


def _share_within(shapes: Sequence[shapely.Geometry], grid: Grid, whole: Grid) -> np.ndarray:
    """Of each shape's sea, the share that a region's grid covers."""
    within = shapely.intersection(list(shapes), extent(grid))
    part, sea = (shares_of(x, whole) @ whole.area for x in (within, shapes))
    return np.divide(part, sea, out=np.ones_like(sea), where=sea > 0)


def _by_year_and_week(
    rows: pd.DataFrame, ground: np.ndarray, years: np.ndarray
) -> Float[np.ndarray, "year week ground"]:
    """A ground's season has its own years' tonnes, with straight lines between them."""
    tonnes = np.zeros((len(years), STEPS_PER_YEAR, ground.max(initial=-1) + 1))
    for (place, season, _), series in rows.groupby([ground, "season", rows.year.isna()]):
        by_year, weeks = series.demand.groupby(series.year.fillna(0)).sum(), season.weeks()
        tonnes[..., place] += np.outer(
            np.interp(years, by_year.index, by_year), weeks / weeks.sum()
        )
    return tonnes


def _in_year(tonnes: np.ndarray, years: np.ndarray, year: float) -> np.ndarray:
    places = np.arange(len(years))
    weights = np.maximum(1 - np.abs(np.interp(year, years, places) - places), 0)
    return np.tensordot(weights, tonnes, 1)


def _ramp(text: str) -> Ramp:
    flag = "--predator-scale"
    if not is_ramp(text):
        return Ramp((1.0,), (number(flag, text, 0, _MOST_SCALE),))
    ramp = Ramp.of(flag, text)
    return ramp._replace(values=tuple(number(flag, f"{x}", 0, _MOST_SCALE) for x in ramp.values))


def read_predators(
    settings: Settings, reporting: Mapping[str, shapely.Geometry] | None = None
) -> tuple[Predators | None, tuple[pd.DataFrame, list[str]] | None]:
    """What --predators says, and the colonies of --colonies with their notes.

    Args:
        reporting: The polygons of --regions, for names that are otherwise unknown.
    """
    files, notes = settings.predators or [], list[str]()
    for name in ("predator_regions", "predator_scale", "predator_year", "half_saturation"):
        if getattr(settings, name) and not files:
            raise InputError(f"{PREDATORS[name].flag} needs a file of demand. Give --predators.")
    for file in {file for file in files if files.count(file) > 1}:
        raise InputError(f"--predators names {file} twice. To double it, use --predator-scale.")
    own = read_polygons(settings.predator_regions, notes=notes) if settings.predator_regions else {}
    known = with_subareas(own)
    polygons = known, *filter(None, [reporting])
    maps = [DemandMap.of(file) for file in files if is_map(file)]
    tables = {file: read_demand(file, *polygons) for file in files if not is_map(file)}
    watched = read_colonies(settings.colonies) if settings.colonies else None
    of_colonies = [x[0] for x in (*tables.values(), watched) if x and "colony" in x[0]]
    species = dict.fromkeys(name for table in of_colonies for name in table.species)
    if settings.foraging_range and not species:
        raise InputError("--foraging-range needs a table of colonies. Give --colonies.")
    ranges = by_name("--foraging-range", settings.foraging_range or (), species)
    colonies = watched and (foraging(watched[0], ranges, watched[1]), watched[1])
    if not files:
        return None, colonies

    parts = [pd.DataFrame(columns=["predator", "region", "shape", "season", "year", "demand"])]
    for file, (rows, said) in tables.items():
        is_counts = "colony" in rows
        parts.append(
            demand_of_colonies(foraging(rows, ranges, said), file, said) if is_counts else rows
        )
        notes += [f"{Path(file).name}: {' '.join(said)}"]
    rows = pd.concat(parts[1:] or parts, ignore_index=True)
    rows["predator"] = in_one_spelling(rows.predator)
    named = [x for x in rows.region.unique() if x and is_known(x, known)]
    if own and own.keys().isdisjoint(x for name in named for x in match_regions(name, known)):
        raise InputError("--predator-regions has no effect, since no table names its polygons.")
    names = [*dict.fromkeys([*rows.predator, *(x.predator for x in maps)])]
    if len(names) > MOST_PREDATORS:
        raise InputError(f"There are over {MOST_PREDATORS} predators. Give fewer, larger groups.")
    rows, half = _with_half_saturations(rows, names, maps, settings, notes)
    scale = by_name("--predator-scale", settings.predator_scale or (), names)
    list(map(_ramp, scale.values()))
    today = _today(rows, settings.predator_year, notes)
    return Predators(names, rows, maps, half, scale, today, notes), colonies


def _with_half_saturations(
    rows: pd.DataFrame,
    names: list[str],
    maps: list[DemandMap],
    settings: Settings,
    notes: list[str],
) -> tuple[pd.DataFrame, dict[str, float]]:
    """The option's come before the table's, and those before KPFM2's."""
    flag = "--half-saturation"
    typed = by_name(flag, settings.half_saturation or (), names)
    half = {name: number(flag, x, *HALF_SATURATIONS) for name, x in typed.items()}
    given = rows.predator.map(half).astype(float).fillna(rows.get("half_saturation", np.nan))
    for name in dict.fromkeys([*rows.predator[given.isna()], *(x.predator for x in maps)]):
        usual = [k for group, k in _HALF_SATURATION.items() if is_among(name, group)]
        if name not in half and len(usual) != 1:
            raise InputError(
                f"The density at which {name!r} get half their demand is not known, as it is for "
                f"{listed(_HALF_SATURATION)}. Give it in g m⁻², as in {flag} '{name}=15'."
            )
        if name not in half:
            half[name] = usual[0]
            notes.append(
                f"{name} get half their demand at {usual[0]:g} g m⁻² (Watters et al. 2013)."
            )
    return rows.assign(half_saturation=given.fillna(rows.predator.map(half))), half


def _today(rows: pd.DataFrame, year: int | None, notes: list[str]) -> float:
    first, last = rows.year.min(), rows.year.max()
    if not first < last:
        if year:
            raise InputError("--predator-year has no effect, since no table has several years.")
        return 0.0
    if year and not first <= year <= last:
        raise InputError(
            f"--predator-year must be from {first:.0f} to {last:.0f}, as the table is."
        )
    notes.append(
        f"The demand of {year or first:.0f} is taken as today's, which the natural mortality "
        f"holds; --predator-year chooses another. Before {first:.0f} and after {last:.0f}, the "
        "demand is that of those years."
    )
    return float(year or first)


def with_predators(
    parameters: Parameters | Krillpodym | None,
    forcing: Forcing,
    predators: PathLike | Sequence[PathLike],
    **options: Any,
) -> Preyed:
    """A biology for `Model`, whose `predators.scale` and `predators.tonnes` have gradients.

    Args:
        parameters: Or a fished biology.
        predators: Files of demand. `predators.scale` has a row for each predator, in their order.
        options: Those of `simulate` that are about predators, such as `predator_scale`.
    """
    biology = as_biology(parameters)
    if type(biology) not in (Krillpodym, Fished):
        raise InputError("Predators need KRILLPODYM itself. Write your own term as a process.")
    for name in options.keys() - (PREDATORS.keys() - {"colonies"}):
        raise InputError(f"{name} is not an option of predators.")
    found, _ = read_predators(Settings.of(predators=predators, **options))
    if not found:
        raise InputError("Name a file of the predators' demand.")
    return Preyed.of(biology, forcing.grid.area, found.on(forcing.grid).demand)  # type: ignore[arg-type]
