"""A fishing scenario as a user states it, and as one run's biology."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
import shapely
import xarray as xr
from jaxtyping import Bool

from krillpodym_jax._errors import InputError, unknown_name
from krillpodym_jax._files import PathLike
from krillpodym_jax.biology.parameters import Parameters
from krillpodym_jax.core.clock import STEPS_PER_YEAR, date_text, year_span
from krillpodym_jax.core.grid import Grid
from krillpodym_jax.fishing import pattern
from krillpodym_jax.fishing.account import Fishery
from krillpodym_jax.fishing.closures import Closures, split_season
from krillpodym_jax.fishing.fleet import Pattern
from krillpodym_jax.fishing.harvest import Catches, Fished, Selection
from krillpodym_jax.fishing.maps import read_mortality
from krillpodym_jax.fishing.options import checked, idle_options, stored
from krillpodym_jax.fishing.places import Places
from krillpodym_jax.fishing.schedule import SLIVER, Schedule, schedule
from krillpodym_jax.forcing.source import Forcing
from krillpodym_jax.ocean_files.decoding.spec import is_number
from krillpodym_jax.regions.areas import area_name, area_of, region_shape
from krillpodym_jax.regions.named import match_regions
from krillpodym_jax.regions.rings import WORLD
from krillpodym_jax.run.options import FISHING
from krillpodym_jax.solve.ocean import count_steps

_AS_CALENDAR_YEARS = "This run began with the split-years read as calendar years, and goes on so."
_AS_REPORTED = "This run began with the polygons of --regions as fishing grounds, and goes on so."


@dataclass(frozen=True, eq=False, kw_only=True)
class Fishing:
    """What is caught, where and when: `simulate(fishing=Fishing(catch="Catch.csv", ...))`.

    Attributes:
        catch: CCAMLR's `Catch.csv`, or a file or DataFrame of tonnes by place and date.
        catch_year: A calendar year of that table to take every year.
        catch_years: A span of them, such as "2015-2024", whose mean is taken every year.
        catch_total: Tonnes a year, spread as that catch is. With no table, they are spread over
            `catch_area` by biomass, and evenly through the year.
        catch_area: Areas to which the catch is confined, as names or files of polygons.
        catch_scale: A factor on all of the tonnes.
        catch_regions: A file of polygons whose names the table and the areas may use.
        catch_pattern: Where in a region its catch is taken: a NetCDF file or DataArray of effort,
            or a file or DataFrame of shares by unit and month.
        mortality: Fishing mortality per year: a number, or a NetCDF file or DataArray of maps.
        closed: Areas with no fishing. One with a season, as in "48.1:dec-mar", is closed then.
        closed_catch: What becomes of their catch. It is "moved" to all the open grounds and
            months, or "lost", or moved only "within" a region that is partly open. The default is
            "moved" for a `catch_total`, and "within" otherwise.
        selection_length: The length in mm at which the net keeps half.
        selection_range: The mm between keeping a quarter and three quarters; 0 is a knife edge.
        first_year: The run's first year with fishing. By default it is fished from its start.
    """

    catch: PathLike | pd.DataFrame | None = None
    catch_year: int | None = None
    catch_years: str | Sequence[int] | None = None
    catch_total: float | None = None
    catch_area: Sequence[PathLike] = ()
    catch_scale: float = 1.0
    catch_regions: PathLike | None = None
    catch_pattern: PathLike | pd.DataFrame | xr.DataArray | None = None
    mortality: float | PathLike | xr.DataArray | None = None
    closed: Sequence[PathLike] = ()
    closed_catch: str | None = None
    selection_length: float = 35.0
    selection_range: float = 5.0
    first_year: int | None = None

    @classmethod
    def of(cls, given: "Fishing | Mapping[str, Any] | None") -> "Fishing | None":
        """From a table of options, in which None is the default. An empty one is no fishing."""
        if given is None or isinstance(given, Fishing):
            return given
        if not isinstance(given, Mapping):
            raise InputError(f"fishing must be a Fishing, such as Fishing(catch={given!r:.60}).")
        for name in given.keys() - FISHING:
            raise unknown_name("fishing option", name, FISHING)
        chosen = {name: value for name, value in given.items() if value is not None}
        return cls(**chosen) if chosen else None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            vars(self)[name] = checked(FISHING[name], value)
        has_tonnes = self.catch is not None or self.catch_total is not None
        if not has_tonnes and self.catch_pattern is not None:
            raise InputError("--catch-pattern places a catch. Give --catch or --catch-total too.")
        if not has_tonnes and self.mortality is None:
            raise InputError(
                "Fishing needs a catch table (--catch), a --catch-total or a --fishing-mortality."
            )
        if self.catch is None and (self.catch_year or self.catch_years):
            raise InputError("A catch year needs a catch table. Name one with --catch.")
        if not has_tonnes and (self.catch_scale != 1 or self.catch_area or self.closed_catch):
            raise InputError(
                "--catch-scale, --catch-region and --closed-catch are about a catch in tonnes. "
                "Give one with --catch or --catch-total."
            )
        if self.catch is None and has_tonnes and not self.catch_area and self.catch_pattern is None:
            raise InputError(
                "A total needs a place. Spread it as the fishery was with --catch Catch.csv "
                "--catch-years 2015-2024, or by biomass with --catch-region 48.1, or place it with "
                "--catch-pattern."
            )
        if self.catch_year and self.catch_years:
            raise InputError("Choose one of --catch-year and --catch-years.")

    def to_dict(self) -> dict[str, Any]:
        """The options as TOML values, with whole paths."""
        options = {n: stored(FISHING[n], x) for n, x in vars(self).items() if x is not None}
        return {name: x for name, x in options.items() if name != "catch_area" or x}

    def biology(
        self, forcing: Forcing, parameters: Parameters | None = None, *, years: float | None = None
    ) -> Fished:
        """The fished biology for `Model(forcing, biology, years=years)`."""
        first = forcing.first_step
        steps = range(first, first + count_steps(forcing, years, first))
        return self.prepare(forcing, parameters or Parameters(), steps).biology

    def prepare(
        self,
        forcing: Forcing,
        parameters: Parameters,
        steps: range,
        regions: Mapping[str, shapely.Geometry] | None = None,
        began: Mapping[str, Any] | None = None,
        finest: Grid | None = None,
    ) -> Fishery:
        """Read and check every file.

        Args:
            regions: The polygons of the report, for names that are otherwise unknown.
            began: The identity in the restart, if the run is resumed.
            finest: The grid of a region that is nested in this forcing.
        """

        def read(split_years: bool, as_reported: bool) -> tuple[Fishery, Places]:
            places = Places(self.catch_regions, regions or {})
            if as_reported:
                places.borrow()
            with places.file.naming_in_refusals():
                grid = finest or forcing.grid
                return self._prepared(forcing, parameters, steps, places, split_years, grid), places

        def with_notes(fishery: Fishery, places: Places, *more: str) -> Fishery:
            idle = idle_options(self, places, fishery, is_resumed=began is not None)
            notes = [*places.notes, *fishery.notes, *idle, *more]
            return fishery._replace(notes=[*dict.fromkeys(notes)])

        # A run goes on as it began, though a release read its inputs in another way.
        calendars = (True, False) if self.catch is not None else (True,)
        for split_years, as_reported in product(calendars, (False, True)) if began else ():
            with suppress(InputError):
                fishery, places = read(split_years, as_reported)
                if began and fishery.identity().items() <= began.items():
                    if not as_reported:
                        places.settle()
                    older = [_AS_CALENDAR_YEARS] * (not split_years) + [_AS_REPORTED] * as_reported
                    return with_notes(fishery, places, *older)
        fishery, places = read(split_years=True, as_reported=False)
        places.settle()
        return with_notes(fishery, places)

    def _prepared(
        self,
        forcing: Forcing,
        parameters: Parameters,
        steps: range,
        places: Places,
        split_years: bool,
        finest: Grid,
    ) -> Fishery:
        closed, notes = list(map(str, self.closed)), list[str]()
        table = None if self.catch is None else places.read_catch(self.catch, split_years)
        fleet = None
        if self.catch_pattern is not None:
            fleet = Pattern.read(self.catch_pattern, places, finest)
        named = places.shapes.keys() | places.reporting.keys()
        places.use_areas(text if text in named else split_season(text)[0] for text in closed)
        places.use_areas(map(str, self.catch_area))
        shapes = places.shapes
        closures = Closures.read(closed, shapes)
        first = max(steps.start, (self.first_year or 0) * STEPS_PER_YEAR)
        if first >= steps.stop:
            raise InputError(
                f"Fishing would begin in year {self.first_year}, and the run ends on "
                f"{date_text(steps.stop)}. Ask for more years, or begin earlier."
            )
        if self.closed:
            if closures.open_shares(forcing.grid).min() == 1:
                raise InputError("The closed areas cover none of the model's sea. Check them.")
            lost = " Fishing mortality stops there, and is no higher elsewhere."
            notes.append(f"Closed: {closures.text}.{'' if self.mortality is None else lost}")
        plan = None
        if self.catch is not None or self.catch_total is not None:
            fished = range(first, steps.stop)
            plan = self._schedule(table, fleet, forcing, fished, shapes, closures, notes)
            notes += _closure_notes(plan) if self.closed and self.mortality is None else []
        biology = self._fished(forcing.grid, parameters, first, plan, closures)
        return Fishery(biology, first, plan, self.to_dict(), notes, closures, steps)

    def nested(self, parent: Fishery, grid: Grid, inside: Bool[np.ndarray, " cell"]) -> Fishery:
        """What `prepare` gave for a nested run's parent, on the cells `inside` of the fine grid.

        The tonnes of a ground are still those of all of it, for the nested run to share out.
        """
        plan = parent.schedule.inside(grid, inside) if parent.schedule else None
        parameters, first = parent.biology.parameters, parent.first_step
        biology = self._fished(grid, parameters, first, plan, parent.closures, inside)
        return parent._replace(biology=biology, schedule=plan, is_part=True)

    def _fished(
        self,
        grid: Grid,
        parameters: Parameters,
        first: int,
        plan: Schedule | None,
        closures: Closures,
        inside: Bool[np.ndarray, " cell"] | bool = True,
    ) -> Fished:
        catches = mortality = None
        if plan:
            catches = Catches(*map(jnp.asarray, (plan.first_step, plan.period, *plan.arrays)))
        if self.mortality is not None:
            rate = self.mortality
            field = rate if is_number(rate) else read_mortality(rate, grid)
            mortality = jnp.asarray(
                closures.by_week() @ closures.open_shares(grid) * inside * field
            )
        selection = Selection(self.selection_length, self.selection_range)
        return Fished(parameters, jnp.asarray(grid.area), selection, catches, mortality, first)

    def _schedule(
        self,
        table: pd.DataFrame | None,
        fleet: Pattern | None,
        forcing: Forcing,
        fished: range,
        shapes: Mapping[str, shapely.Geometry],
        closures: Closures,
        notes: list[str],
    ) -> Schedule:
        area, name = area_of(self.catch_area, shapes), area_name(self.catch_area, shapes)
        if table is None:
            area, name = (area, name) if self.catch_area else (WORLD, "the whole sea")
            table, repeats, grounds = pattern.whole_year_in(name), True, {name: area}
        else:
            notes += table.attrs["notes"]
            if years := self.catch_years or self.catch_year:
                table, repeats = pattern.of_years(table, *year_span(years), notes), True
            elif self.catch_total is None:
                repeats = pattern.repeats_yearly(table, fished, bool(forcing.end_step), notes)
            else:
                table, repeats = pattern.of_its_one_year(table), True
            if self.catch_area:
                table = pattern.within(table, area, name, shapes, notes)
            named = table.region[table.latitude.isna()].unique()
            grounds = {region: region_shape(region, shapes) for region in named}
            if self.catch_area:
                grounds = {region: shape.intersection(area) for region, shape in grounds.items()}
        if self.catch_total is not None:
            table = pattern.with_total(table, self.catch_total)
        table = table.assign(tonnes=table.tonnes * self.catch_scale)
        given = grounds
        if fleet:
            table = pattern.summed_over_years(table) if repeats else table
            is_total = self.catch_total is not None
            table, grounds = fleet.place(table, grounds, shapes, is_total=is_total, notes=notes)
        if monthless := table.tonnes[table.month.isna()].sum():
            notes.append(
                f"{monthless:,.0f} t have no month, and are spread evenly over their year."
            )
        if repeats:
            notes.append(f"The same catch is taken every year: {table.tonnes.sum():,.0f} t.")
        rule = self.closed_catch or ("within" if self.catch_total is None else "moved")
        plan = schedule(table, forcing.grid, shapes, grounds, closures, rule, repeats, notes)
        tonnes = plan.during(plan.reported, np.array(fished)).sum(axis=0)
        wide = {
            region: x
            for region, x in zip(plan.names, tonnes, strict=True)
            if x and region in grounds and grounds[region] is given.get(region)
            if self.catch is None or len(match_regions(region, shapes)) > 1
        }
        notes += [pattern.spread_by_biomass(wide, tonnes.sum())] if wide else []
        return plan


def _closure_notes(plan: Schedule) -> list[str]:
    """That a closure changes nothing is an answer, and no mistake, so it is only said."""
    in_patches = any(x.open.area < (1 - SLIVER) * x.whole.area for x in plan.patches)
    if in_patches or plan.points.shut.any():
        return []
    return ["None of the catch lies in closed water, so the closure changes nothing."]
