"""An area that a user names: subareas, polygons by name, or whole files of polygons."""

from collections.abc import Iterable, Mapping

import shapely

from krillpodym_jax._files import PathLike
from krillpodym_jax.regions.named import CCAMLR_NAMES, ccamlr_shapes, match_regions
from krillpodym_jax.regions.names import UnknownRegion, spelt_alike
from krillpodym_jax.regions.polygons import file_and_field, read_polygons, told


def is_polygon_file(name: PathLike) -> bool:
    return file_and_field(name) is not None


def known_shapes(file: PathLike | None) -> dict[str, shapely.Geometry]:
    """A file's polygons, if there is one, and after them CCAMLR's subareas and divisions."""
    return with_subareas(read_polygons(file) if file else {})


def with_subareas(own: Mapping[str, shapely.Geometry]) -> dict[str, shapely.Geometry]:
    return dict(own) | {name: shape for name, shape in ccamlr_shapes().items() if name not in own}


def is_known(name: str, names: Iterable[str] = CCAMLR_NAMES) -> bool:
    try:
        return bool(match_regions(name, names))
    except UnknownRegion:
        return False


def subareas_first(
    names: Iterable[PathLike], polygons: Mapping[str, shapely.Geometry], notes: list[str]
) -> dict[str, shapely.Geometry]:
    """The shapes among which to find `names`, if the polygons are there to report by.

    CCAMLR's names keep their meaning, and a polygon that has one is called as in 'polygon 48'.
    """
    taken = [name for name in polygons if is_known(name)]
    for name in map(str, names):
        if is_known(name) and (alike := spelt_alike(name, taken)):
            note = f"{name} means CCAMLR's area. For your own, write 'polygon {alike[0]}'."
            notes.append(told(note))
    own = {f"polygon {name}" if name in taken else name: x for name, x in polygons.items()}
    return {**ccamlr_shapes(), **own}


def region_shape(name: str, shapes: Mapping[str, shapely.Geometry]) -> shapely.Geometry:
    """All the parts of one region, spelt as `match_regions` allows."""
    return shapely.union_all([shapes[part] for part in match_regions(name, shapes)])


def listed(region: PathLike | Iterable[PathLike]) -> list[PathLike]:
    """One name or file, or several, as a list."""
    return [region] if isinstance(region, str) or not isinstance(region, Iterable) else [*region]


def area_name(names: Iterable[PathLike], shapes: Mapping[str, shapely.Geometry]) -> str:
    """What to call the area of `area_of`."""

    def called(name: str) -> str:
        file = file_and_field(name)
        parts = [file[0].stem] if file else match_regions(name, shapes)
        return parts[0] if len(parts) == 1 else name

    return " + ".join(called(str(name)) for name in names)


def area_of(
    names: Iterable[PathLike],
    shapes: Mapping[str, shapely.Geometry],
    notes: list[str] | None = None,
) -> shapely.Geometry:
    """All that lies in any of these: files of polygons, or names among `shapes`."""
    parts: list[shapely.Geometry] = []
    for name in map(str, names):
        if is_polygon_file(name):
            parts += read_polygons(name, notes=notes).values()
        else:
            parts += [shapes[part] for part in match_regions(name, shapes)]
    return shapely.union_all(parts) if parts else shapely.Polygon()
