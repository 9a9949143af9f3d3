"""A user's polygons as a subject of a run: the regions over which its totals are summed."""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import shapely

from krillpodym_jax._errors import InputError
from krillpodym_jax._files import PathLike
from krillpodym_jax.core.grid import Grid
from krillpodym_jax.regions.named import OUTSIDE, WHOLE_GRID, Regions, regions_of_file
from krillpodym_jax.regions.polygons import read_polygon_file
from krillpodym_jax.regions.rings import WORLD
from krillpodym_jax.regions.signatures import signature
from krillpodym_jax.run.identity import digest
from krillpodym_jax.run.populations import Domain, Population
from krillpodym_jax.run.subjects import Arrays, Steppers

_OVERLAP = 1e-5  # of the polygons' area; less is the rounding of shared boundaries


class Reporting(NamedTuple):
    """It comes last among the subjects, so that their populations share its regions."""

    file: str
    regions: Regions
    notes: list[str]

    @classmethod
    def read(cls, file: PathLike, grid: Grid, with_outside: bool = False) -> "Reporting":
        """The sea outside is a region if it is asked for, or if the polygons overlap."""
        polygons = read_polygon_file(file)
        regions = regions_of_file(file, polygons.shapes, grid)
        notes = [*polygons.notes, *polygons.naming]
        for name in {OUTSIDE, WHOLE_GRID} & {*regions.names}:
            raise InputError(f"{file} has a polygon called {name!r}. Rename it.")
        if dry := [n for n, x in zip(regions.names, regions.weights.sum(1), strict=True) if not x]:
            notes.append(f"These have none of the model's sea: {', '.join(dry)}.")
        shapes = list(regions.shapes.values())
        if (union := shapely.union_all(shapes)).area < (1 - _OVERLAP) * sum(shapely.area(shapes)):
            notes.append("Some polygons overlap, so the regions add up to more than the whole.")
            with_outside = True
        if with_outside:
            rest = WORLD.difference(union)
            regions = Regions.on_grid({**regions.shapes, OUTSIDE: rest}, grid)
        return cls(str(file), regions, notes)

    def populations(self, others: list[Population]) -> list[Population]:
        ocean = others[0].forcing
        return [p._replace(regions=self.regions) if p.forcing is ocean else p for p in others]

    def recorder(self, domains: Mapping[str, Domain]) -> "Reporting":
        """The recorders of the totals do the work."""
        return self

    def add_rows(self, steppers: Steppers, rows: Arrays) -> None: ...

    def add_maps(self, steppers: Steppers, maps: Arrays) -> None: ...

    def identity(self) -> dict[str, Any]:
        weights = self.regions.weights
        parts = [self.regions.names, weights.indptr, weights.indices, weights.data.round(6)]
        return {"regions fingerprint": digest(parts)}

    def describe(self) -> tuple[dict[str, Any], dict[str, str]]:
        signatures = {name: signature(shape) for name, shape in self.regions.shapes.items()}
        about = {"file": self.file, "notes": self.notes, "signatures": signatures}
        return {}, {"regions": json.dumps(about, ensure_ascii=False)}
