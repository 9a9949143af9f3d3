"""Closed areas, for all of the year or for a season of it."""

import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import shapely
from jaxtyping import Float, Int

from krillpodym_jax.core.clock import DAYS_BEFORE, DAYS_PER_YEAR, STEPS_PER_YEAR
from krillpodym_jax.core.grid import Grid
from krillpodym_jax.regions.areas import area_name, area_of, is_polygon_file
from krillpodym_jax.regions.polygons import coverage
from krillpodym_jax.tables.seasons import Season


class Closures(NamedTuple):
    """The year as seasons, in each of which one area is closed. That area may be empty."""

    areas: list[shapely.Geometry]  # by season
    season_of_day: Int[np.ndarray, " day"]
    text: str  # such as "48.1 from 1 December to 31 March"

    @classmethod
    def read(cls, closed: Iterable[str], shapes: Mapping[str, shapely.Geometry]) -> "Closures":
        """From areas as `area_of` takes them, each with an optional season after a colon."""
        parts = [(text, None) if text in shapes else split_season(text) for text in closed]
        shut, texts = np.ones((DAYS_PER_YEAR, len(parts)), bool), []
        for place, (area, season) in enumerate(parts):
            when = "all year"
            if season is not None:
                during = Season.read(season, f"the season in which {area} is closed", f"{area}:")
                shut[:, place], when = during.days(), f"from {during}"
            texts.append(f"{area_name([area], shapes)} {when}")
        seasons, season_of_day = np.unique(shut, axis=0, return_inverse=True)
        names = np.array([area for area, _ in parts], object)
        areas = [area_of(names[season], shapes) for season in seasons]
        return cls(areas, season_of_day.ravel(), "; ".join(texts))

    def season_on(self, month: np.ndarray, day: np.ndarray) -> np.ndarray:
        """A leap day goes with 28 February."""
        return self.season_of_day[np.minimum(DAYS_BEFORE[month - 1] + day, DAYS_BEFORE[month]) - 1]

    def by_week(self) -> Float[np.ndarray, "week season"]:
        """The share of each week that lies in each season. One row stands for a year of one."""
        if len(self.areas) == 1:
            return np.ones((1, 1))
        moments = np.repeat(self.season_of_day, STEPS_PER_YEAR).reshape(STEPS_PER_YEAR, -1)
        return np.stack([(moments == n).mean(axis=1) for n in range(len(self.areas))], axis=1)

    def open_shares(self, grid: Grid) -> Float[np.ndarray, "season cell"]:
        return np.array([1 - grid.to_cells(coverage(area, grid)) for area in self.areas])


def split_season(text: str) -> tuple[str, str | None]:
    """The two parts of `48.1:dec-mar`. A colon in a file's path begins no season."""
    area, _, season = text.rpartition(":")
    is_season = area and not is_polygon_file(season) and not re.search(r"[/\\]", season)
    return (area, season) if is_season else (text, None)
