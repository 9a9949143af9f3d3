"""Acoustic estimates of krill density, the polygons of their strata, and how far they overlap."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.spatial.distance import cdist

from krillpodym_jax._errors import InputError
from krillpodym_jax._files import PathLike
from krillpodym_jax.core.grid import EARTH_RADIUS
from krillpodym_jax.forcing.regrid import unit_vectors
from krillpodym_jax.regions.named import MAX_REGIONS, region_at
from krillpodym_jax.regions.names import name_key, only_one, spelt_alike
from krillpodym_jax.regions.polygons import NAME_FIELDS, read_polygon_file
from krillpodym_jax.surveys.hauls import Kept

_SLIVER = 0.1  # of the smaller stratum; outlines that share less only touch
MAX_ESTIMATES = 5_000  # their correlations are a full matrix
PLACE_FLOOR = 1.0  # g m⁻²; a short track that finds less has only missed the swarms
# A place's departure in one year is partly its own, and the rest is shared as exp(-distance/range).
# The mean over 300,000 km² then has half of one place's variance, as a fit assumes of a stratum.
_OWN_SHARE, _YEAR_RANGE = 0.25, 600.0  # km
_BOX = ["west", "south", "east", "north"]
_PADDING = np.array([-0.2, -0.1, 0.2, 0.1])  # degrees; it gives a box to a single point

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


@dataclass(frozen=True, eq=False, repr=False)
class AcousticSurveys(Kept):
    """The estimates that were kept from a file, and an account of the rest.

    Attributes:
        estimates: For each, its `line` in the file, `stratum`, `season` (the year in which
            October to September ends), `months`, `density` (g m⁻²), `cv` (a fraction), `area`
            (km², as stated or else the polygon's), and `large`: whether it is of a season's
            survey of all seven large strata of Area 48. One made from transects is a survey's
            mean in a place. It also has `n` intervals, their mean `latitude` and `longitude`,
            and their bounds, `west`, `south`, `east` and `north`.
        strata: The polygons, by name.
        left_out: The `line`, `stratum` and `reason` of every other row.
    """

    estimates: pd.DataFrame
    strata: Strata
    left_out: pd.DataFrame
    source: str = ""
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.estimates)

    @property
    def dropped(self) -> dict[str, int]:  # type: ignore[override]
        return {str(k): int(n) for k, n in self.left_out.reason.value_counts(sort=False).items()}

    @cached_property
    def table(self) -> pd.DataFrame:
        """The estimates, each with whether it is `independent` of the others, and its `weight`.

        The weight is 1 if it is, and 1/2 for each of two surveys of one stratum in one season.
        """
        shared = self._correlation().sum(axis=1)
        return self.estimates.assign(weight=1 / shared, independent=shared < 1 + 1e-6)

    def where(self, keep: ArrayLike, reason: str = "not selected") -> "AcousticSurveys":
        """Some of the estimates, with the others listed as left out for `reason`."""
        keep = np.asarray(keep, bool)
        others = self.estimates.loc[~keep, ["line", "stratum"]].assign(reason=reason)
        left_out = pd.concat([self.left_out, others], ignore_index=True)
        return replace(
            self, estimates=self.estimates[keep].reset_index(drop=True), left_out=left_out
        )

    def overlap(self) -> pd.DataFrame:
        """For each two surveyed strata, their common area over the geometric mean of their own."""
        names = list(dict.fromkeys(self.estimates.stratum))
        return pd.DataFrame(self._overlap.toarray(), names, names)

    @cached_property
    def _overlap(self) -> sparse.csr_array:
        """Only strata that meet are measured, so the work grows with their number."""
        shapes = np.array([self.strata[x] for x in dict.fromkeys(self.estimates.stratum)], object)
        own = np.array([area_km2(shape) for shape in shapes])
        pairs = shapely.STRtree(shapes).query(shapes, "intersects")
        first, second = pairs[:, pairs[0] < pairs[1]]
        common = np.array(
            [area_km2(x) for x in shapely.intersection(shapes[first], shapes[second])]
        )
        common = common * (common > _SLIVER * np.minimum(own[first], own[second]))
        share = common / np.sqrt(own[first] * own[second])
        above = sparse.csr_array((share, (first, second)), (len(shapes), len(shapes)))
        return above + above.T + sparse.eye_array(len(shapes))

    def correlation(self) -> Float[np.ndarray, "estimate estimate"]:
        """How far two estimates share a year's departure from the usual: their overlap, if they
        are of one season, and else 0. The places of transects also share it with those near."""
        return self._correlation().toarray()

    def _correlation(self) -> sparse.coo_array:
        if not len(self):
            return sparse.coo_array((0, 0))
        stratum, season = pd.factorize(self.estimates.stratum)[0], self.estimates.season.to_numpy()
        pairs = self._overlap[stratum][:, stratum].tocoo()
        pairs.data *= season[pairs.row] == season[pairs.col]
        if not (place := is_place(self.estimates)).any():
            return pairs
        # Each of the two terms is positive semi-definite, and so is their sum.
        own = sparse.diags_array(np.where(place, _OWN_SHARE**0.5, 1))
        return sparse.coo_array(own @ pairs @ own + (1 - _OWN_SHARE) * _nearness(self.estimates))

    def footprints(self) -> Float[np.ndarray, "estimate 7"]:
        """When and where each estimate was made, for `covered_by`.

        The columns are the season; the first and last month, with October as 0; and west, south,
        east and north. Across the date line, east is over 180.
        """
        rows = self.estimates
        found = np.zeros((len(rows), 7))
        for row, months in enumerate(rows.months):
            last = (months[-1] - 10) % 12
            found[row, 1:3] = last - max((months[-1] - month) % 12 for month in months), last
            found[row, 3:] = _bounds(self.strata[rows.stratum.iloc[row]])
        place = is_place(rows)
        found[:, 0], found[place, 3:] = rows.season, rows.reindex(columns=_BOX)[place]
        return found

    def covered_by(self, footprints: ArrayLike) -> Bool[np.ndarray, " estimate"]:
        """Whether each estimate seems to be of a survey that has one of these `footprints`.

        It is of that season, within a month, and over half of its box lies in that box.
        """
        seen, covered = np.reshape(np.asarray(footprints, float), (-1, 7)), []
        for season, first, last, *box in self.footprints():
            then = (seen[:, 0] == season) & (seen[:, 1] <= last + 1) & (seen[:, 2] >= first - 1)
            west, south, east, north = box + _PADDING
            wests, souths, easts, norths = (seen[then, 3:] + _PADDING).T
            turns = np.array([[-360], [0], [360]])
            wide = (np.minimum(east, easts + turns) - np.maximum(west, wests + turns)).clip(0)
            high = (np.minimum(north, norths) - np.maximum(south, souths)).clip(0)
            covered.append(any(wide.sum(axis=0) * high > (east - west) * (north - south) / 2))
        return np.array(covered, bool)

    def summary(self) -> str:
        """What was kept and left out, in a few lines."""
        count = int((~self.table.independent).sum())
        meet = "overlap or lie near" if is_place(self.estimates).any() else "overlap"
        shared = f"{count:,} {meet} another of their season, and share their weight."
        return self._account("acoustic estimates", "left out", [shared] if count else [])


def is_place(rows: pd.DataFrame) -> Bool[np.ndarray, " estimate"]:
    """Which estimates were made from transects."""
    return rows.reindex(columns=_BOX).west.notna().to_numpy()


def _nearness(rows: pd.DataFrame) -> sparse.coo_array:
    """exp(-distance/range) between the places of each season."""
    entries = []
    for _, group in rows.reset_index(drop=True)[is_place(rows)].groupby("season"):
        points = unit_vectors(group.latitude.to_numpy(), group.longitude.to_numpy())
        near = np.exp(-cdist(points, points) * EARTH_RADIUS / 1000 / _YEAR_RANGE)
        entries.append([near, *np.meshgrid(group.index, group.index)])
    near, row, column = (np.concatenate(x, axis=None) for x in zip(*entries, strict=True))
    return sparse.coo_array((near, (row, column)), (len(rows), len(rows)))


def _bounds(shape: shapely.Geometry) -> Float[np.ndarray, " 4"]:
    """West, south, east and north, the short way round a shape that is cut at the date line."""
    parts = shapely.bounds(shapely.get_parts(shape))
    turned = parts + (parts[:, :1] < 0) * np.array([360, 0, 360, 0])
    boxes = [np.r_[x[:, :2].min(axis=0), x[:, 2:].max(axis=0)] for x in (parts, turned)]
    return min(boxes, key=lambda box: round(box[2] - box[0], 6))


def middles_of(surveys: AcousticSurveys) -> np.ndarray:
    """A shapely point within each estimate's stratum."""
    shapes = np.array([surveys.strata[name] for name in surveys.estimates.stratum], object)
    return shapely.point_on_surface(shapes)


def subareas_of(surveys: AcousticSurveys) -> np.ndarray:
    """CCAMLR's name for where each of those lies, or ""."""
    return region_at(*shapely.get_coordinates(middles_of(surveys)).T[::-1])


def floors(surveys: AcousticSurveys) -> Float[np.ndarray, " estimate"]:
    """What a loss on logarithms adds to both sides, in g m⁻², as a place may have no krill."""
    return PLACE_FLOOR * is_place(surveys.estimates)


def surveyed_areas(surveys: AcousticSurveys) -> Float[np.ndarray, " estimate"]:
    """The km² of the survey that each estimate is of: its stratum, or all its season's places."""
    rows, place = surveys.estimates, is_place(surveys.estimates)
    once = place & ~rows.duplicated(["stratum", "season"])
    return np.where(place, (rows.area * once).groupby(rows.season).transform("sum"), rows.area)


def joined(parts: Sequence[AcousticSurveys]) -> AcousticSurveys:
    """Several files' surveys, each counted once: in a table of strata, or else in the first."""
    if len(parts) == 1:
        return parts[0]
    kept, strata = list[AcousticSurveys](), dict[str, shapely.Geometry]()
    for part in sorted(parts, key=lambda part: is_place(part.estimates).any()):
        for earlier in kept:
            reason = f"its season, months and place are those of a survey in {earlier.source}"
            part = part.where(~part.covered_by(earlier.footprints()), reason)
        for name in dict.fromkeys(part.estimates.stratum):
            shape = strata.setdefault(name, part.strata[name])
            if is_place(part.estimates).any():
                strata[name] = shape.union(part.strata[name])
            elif not shape.equals(part.strata[name]):
                raise InputError(f"Two different strata are named {name!r}. Rename one of them.")
        source = Path(part.source).name
        left_out = part.left_out.assign(reason=[f"{x} ({source})" for x in part.left_out.reason])
        kept.append(replace(part, source=source, left_out=left_out))
    estimates = pd.concat([part.estimates for part in kept], ignore_index=True)
    if len(estimates) > MAX_ESTIMATES:
        raise InputError(
            f"These files make {len(estimates):,} acoustic estimates, and the limit is "
            f"{MAX_ESTIMATES:,}. Give fewer."
        )
    return AcousticSurveys(
        estimates,
        strata,
        pd.concat([part.left_out for part in kept], ignore_index=True),
        " and ".join(part.source for part in kept),
        tuple(f"{part.source}: {note}" for part in kept for note in part.notes),
    )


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
