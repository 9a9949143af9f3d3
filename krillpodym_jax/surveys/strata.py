"""The polygons of acoustic strata, and which of them a table's names mean."""

import re
from collections.abc import Mapping

import numpy as np
import shapely

from krillpodym_jax._errors import InputError
from krillpodym_jax._files import PathLike
from krillpodym_jax.core.grid import EARTH_RADIUS
from krillpodym_jax.regions.named import MAX_REGIONS, region_at
from krillpodym_jax.regions.names import name_key, only_one, spelt_alike
from krillpodym_jax.regions.polygons import NAME_FIELDS, read_polygon_file

Strata = Mapping[str, shapely.Geometry]

# StoX calls the field StratumName, which a shapefile cuts short, or in older projects polygonName.
_NAME_FIELDS = ("stratum", "stratumname", "stratumnam", "polygonname", *NAME_FIELDS)
# The strata of the synoptic surveys of Area 48 in 2000 and 2019.
LARGE_STRATA = {
    "AP": "Antarctic Peninsula",
    "SS": "Scotia Sea",
    "ESS": "Eastern Scotia Sea",
    "SSI": "South Shetland Islands",
    "SOI": "South Orkney Islands",
    "SG": "South Georgia",
    "Sand": "South Sandwich Islands",
}
# CCAMLR's outlines enclose these island strata, but its areas and densities leave them out.
_ENCLOSED = {"AP": ("SSI",), "SS": ("SOI", "SG"), "ESS": ("Sand",)}
# Other names for CCAMLR's polygons in its table. Model-labelled, from the names and stated areas.
_ALIASES = {
    "elephantisland": "Elephant",
    "south": "Bransfield",
    "bransfieldstrait": "Bransfield",
    "southshetlandislandsnorth": "West",
}


def read_strata(path: PathLike) -> tuple[dict[str, shapely.Geometry], list[str]]:
    """A file's polygons, by its `#FIELD`, their `stratum` or their `name`, and notes on them."""
    strata, notes, naming = read_polygon_file(path, name_fields=_NAME_FIELDS)
    if len(strata) > MAX_REGIONS:
        raise InputError(
            f"{path} has {len(strata):,} strata, and the limit is {MAX_REGIONS:,}. "
            "Keep those that the surveys name."
        )
    cut = []
    for outer, islands in _ENCLOSED.items():
        for inner in islands:
            if {outer, inner} <= strata.keys() and _encloses(strata[outer], strata[inner]):
                strata[outer] = strata[outer].difference(strata[inner])
                cut.append(f"{inner} from {outer}")
    note = f"As in CCAMLR's estimates, island strata are cut from the large ones: {', '.join(cut)}."
    return strata, [*notes, *naming, *([note] if cut else [])]


def _encloses(outer: shapely.Geometry, inner: shapely.Geometry) -> bool:
    return 0.95 * inner.area < outer.intersection(inner).area < 0.5 * outer.area


def match_stratum(name: str, strata: Strata) -> str:
    """The polygon that a name means, such as SS for 'Scotia Sea (SS)'; "" if there is none."""
    if name in strata:
        return name
    if found := spelt_alike(name, strata):
        return only_one("stratum", name, found)
    spellings = _spellings(name)
    if found := [*dict.fromkeys(x for part in spellings for x in spelt_alike(part, strata))]:
        return only_one("stratum", name, found)
    aliases = (_ALIASES.get(name_key(part), "") for part in spellings)
    return next((alias for alias in aliases if alias in strata), "")


def _spellings(name: str) -> list[str]:
    """A name less its brackets, and what they hold if that is another name and no mere remark."""
    found = re.fullmatch(r"([^()]+)\(([^()]+)\)", name.strip())
    if not found:
        return [name]
    outer, inner = found[1].strip(), found[2].strip()
    short, long = sorted(map(name_key, (outer, inner)), key=len)
    letters = iter(long)
    is_name = inner == inner.upper() or all(letter in letters for letter in short)
    return [outer, inner] if is_name else [outer]


def area_km2(shape: shapely.Geometry) -> float:
    """The area on the sphere, land included."""

    def equal_area(points: np.ndarray) -> np.ndarray:
        longitude, latitude = np.radians(points.T)
        return np.column_stack([longitude, np.sin(latitude)]) * EARTH_RADIUS / 1000

    return float(shapely.transform(shapely.segmentize(shape, 0.25), equal_area).area)


def in_area_48(shape: shapely.Geometry) -> bool:
    point = shape.representative_point()
    return str(region_at(point.y, point.x)).startswith("48")
