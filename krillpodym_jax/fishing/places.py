"""What the names in a fishing scenario mean.

They are CCAMLR's areas and the polygons of `catch_regions`. The polygons that a run is reported by
stand in only for a name that would otherwise be refused, so they never change a run that has none.
"""

from collections.abc import Iterable, Mapping
from pathlib import Path

import pandas as pd
import shapely

from krillpodym_jax._errors import InputError
from krillpodym_jax._files import PathLike
from krillpodym_jax.fishing.catch import as_file, read_catch
from krillpodym_jax.regions.areas import is_known, is_polygon_file, with_subareas
from krillpodym_jax.regions.named import CCAMLR_NAMES, match_regions
from krillpodym_jax.regions.names import UnknownRegion, spelt_alike
from krillpodym_jax.regions.polygons import NO_FILE, read_polygon_file, read_polygons, told
from krillpodym_jax.tables.columns import listed


class Places:
    """The polygons of one scenario, and the names that it has used.

    Attributes:
        shapes: All that a name may mean. The reporting polygons are among them once borrowed.
        own: The polygons of `catch_regions`.
    """

    def __init__(self, file: PathLike | None, reporting: Mapping[str, shapely.Geometry]) -> None:
        self.file = read_polygon_file(file) if file else NO_FILE
        self.own, self.notes = self.file.shapes, list(self.file.notes)
        self.shapes = with_subareas(self.own)
        self.reporting, self._path, self._first = reporting, file, tuple(self.shapes)
        self._used: list[str] = []

    def borrow(self) -> None:
        self.shapes |= {name: x for name, x in self.reporting.items() if name not in self.shapes}

    def read_catch(self, catch: PathLike | pd.DataFrame, split_years: bool) -> pd.DataFrame:
        with as_file(catch, "The catch") as path:
            try:
                table = read_catch(path, self.shapes, split_years=split_years)
            except UnknownRegion:
                if not self.reporting:
                    raise
                self.borrow()
                table = read_catch(path, self.shapes, split_years=split_years)
        self.use_names(table.region[table.latitude.isna()].unique())
        return table

    def use_areas(self, areas: Iterable[str]) -> None:
        """Each is a name, or a file of polygons."""
        for area in areas:
            if is_polygon_file(area):
                read_polygons(area, notes=self.notes)
            else:
                self.use_names([area])

    def use_names(self, names: Iterable[str]) -> None:
        for name in names:
            self._used.append(name)
            if not is_known(name, self._first):
                self.borrow()

    def uses_own(self, grounds: Iterable[str]) -> bool:
        """Whether a polygon of `catch_regions` is named, holds a position, or is reported by."""
        meant = [part for name in self._used for part in match_regions(name, self.shapes)]
        return not self.own.keys().isdisjoint([*meant, *grounds, *self.reporting])

    def settle(self) -> None:
        """Say how each name was read that has two meanings, or refuse it if nothing decides."""
        borrowed = [name for name in dict.fromkeys(self._used) if not is_known(name, self._first)]
        for name in [name for name in dict.fromkeys(self._used) if name not in borrowed]:
            meant = match_regions(name, self._first)
            if match_regions(name, self.shapes) != meant:
                raise InputError(
                    f"The fishing takes {borrowed[0]!r} from the polygons of --regions, so "
                    f"{name!r} could be one of those too, or {listed(meant)}. Put only the "
                    "polygons that the fishing names in a file, and give it as --catch-regions."
                )
            if meant[0] in self.own and meant[0] not in CCAMLR_NAMES and is_known(name):
                file = Path(str(self._path)).name
                self.notes.append(told(f"{name} is the polygon of {file}, and not CCAMLR's area."))
            elif set(spelt_alike(name, self.reporting)) - set(self._first):
                told(f"The fishing's {name} is not the polygon of --regions: see --catch-regions.")
        if borrowed:
            self.notes.append(
                f"The fishing takes {listed(borrowed, 5)} from the polygons of --regions. To fish "
                "there whatever is reported, give that file as --catch-regions too."
            )
