"""The features and projection of GeoJSON or a shapefile, or the remedy for another format."""

import codecs
import io
import json
import os
import struct
import warnings
import zipfile
import zlib
from contextlib import suppress
from itertools import pairwise
from pathlib import Path, PurePosixPath
from typing import Any

from krillpodym_jax._errors import InputError, first_few
from krillpodym_jax._files import read_text

_BESIDE_A_SHAPEFILE = (".dbf", ".shx", ".prj", ".cpg")
_OTHER_FORMATS = {
    ".gpkg": "a GeoPackage",
    ".sqlite": "a database",
    ".gdb": "a geodatabase",
    ".kml": "KML",
    ".kmz": "zipped KML",
    ".gml": "GML",
    ".gpx": "GPX",
    ".fgb": "FlatGeobuf",
    ".parquet": "GeoParquet",
    ".wkt": "well-known text",
    **dict.fromkeys((".tab", ".mif"), "a MapInfo file"),
    **dict.fromkeys((".rds", ".rda", ".rdata"), "R data"),
}
_TABLE_ENDINGS = (".csv", ".tsv", ".txt", ".xlsx")
OTHER_ENDINGS = (*_TABLE_ENDINGS, *_BESIDE_A_SHAPEFILE, *_OTHER_FORMATS)

MAX_BYTES = 100_000_000  # of any one file of polygons, unpacked
SHAPEFILE_ENDINGS = (".shp", ".zip")
RINGS = "shapefile rings"  # a kind of geometry, whose rings are in no order
EXPORT = "Export its polygons as GeoJSON or a shapefile, with QGIS, ogr2ogr or R's sf::st_write."
_PARTS = (".shp", ".shx", ".dbf", ".prj", ".cpg", ".cst")  # .cst is GeoServer's .cpg


def is_table(path: Path) -> bool:
    """By its ending, unless it holds GeoJSON."""
    if path.suffix.lower() not in _TABLE_ENDINGS:
        return False
    with suppress(OSError), path.open("rb") as file:
        return not file.read(200).lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith((b"{", b"["))
    return True


def read_features(path: Path) -> tuple[list[Any], str | None]:
    """GeoJSON features, and the name or text of their projection if it is not plain degrees."""
    if path.suffix.lower() in SHAPEFILE_ENDINGS:
        return _read_shapefile(path)
    if path.suffix.lower() in _BESIDE_A_SHAPEFILE:
        raise InputError(f"{path} is one part of a shapefile. Name {path.stem}.shp in its place.")
    content = _json(path)
    if not isinstance(content, dict):
        return content if isinstance(content, list) else [], None
    if content.get("type") == "Topology" or "geometryType" in content:
        kind = "TopoJSON" if "arcs" in content else "Esri JSON"
        raise InputError(f"{path} is {kind}, which is not read. {EXPORT}")
    features, system = content.get("features", [content]), content.get("crs")
    if isinstance(system, dict) and isinstance(about := system.get("properties"), dict):
        system = about.get("name") or f"{system.get('type')}:{about.get('code')}"
    is_degrees = not system or str(system).endswith(("CRS84", ":4326"))
    return features if isinstance(features, list) else [], None if is_degrees else str(system)


def _json(path: Path) -> Any:
    """The content decides, since GeoJSON is saved under many endings."""
    kind = _OTHER_FORMATS.get(path.suffix.lower())
    fault = f"is {kind}, which is not read" if kind else "is neither GeoJSON nor a shapefile"
    other_format = InputError(f"{path} {fault}. {EXPORT}")
    if path.is_dir():
        raise other_format if kind else InputError(f"{path} is a folder. Name its .shp file.")
    try:
        text = read_text(path, MAX_BYTES)
    except InputError:
        if os.access(path, os.R_OK) and (kind or path.stat().st_size <= MAX_BYTES):
            raise other_format from None
        raise
    try:
        return json.loads(text)
    except (json.JSONDecodeError, RecursionError) as error:
        if not text.lstrip().startswith(("{", "[")):
            raise other_format from None
        raise InputError(f"{path} is not valid JSON: {error}. Export it as GeoJSON.") from None


def _read_shapefile(path: Path) -> tuple[list[dict[str, Any]], str | None]:
    import shapefile

    try:
        parts = _zipped_parts(path) if path.suffix.lower() == ".zip" else _loose_parts(path)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise InputError(f"Cannot unpack {path}: {error}. Unpack it, or fetch it again.") from None
    if ".dbf" not in parts:
        raise InputError(
            f"{path} has no .dbf file, which holds the regions' names. Keep the files of a "
            "shapefile together, under one name."
        )
    if len(parts[".shp"]) < 2 * int.from_bytes(parts[".shp"][24:28], "big"):
        raise InputError(f"{path} is cut short, or is not a shapefile. Fetch or export it again.")
    for encoding in _encodings(parts.get(".cpg") or parts.get(".cst", b"")):
        files: Any = {end[1:]: io.BytesIO(parts[end]) for end in _PARTS[:3] if end in parts}
        try:
            with warnings.catch_warnings(), shapefile.Reader(**files, encoding=encoding) as file:
                warnings.simplefilter("ignore")
                # A deleted record leaves its shape behind, so they are paired by number.
                pairs = zip(file.shapes(), map(file.record, range(file.numRecords)), strict=True)
                features = [
                    {"geometry": _geometry(shape), "properties": record.as_dict()}
                    for shape, record in pairs
                    if record is not None
                ]
        except (shapefile.ShapefileException, struct.error, LookupError, ValueError) as error:
            fault = error
        else:
            return features, _projection(parts.get(".prj", b""))
    raise InputError(f"{path} is not a whole shapefile ({fault!s:.100}). Fetch or export it again.")


def _geometry(shape: Any) -> dict[str, Any]:
    """Many writers ignore the rule that holes wind the other way, so the rings stay unsorted."""
    if not shape.points:
        return {"type": "blank shape"}
    if not shape.shapeTypeName.startswith("POLYGON"):
        return {"type": shape.shapeTypeName.lower()}
    ends = pairwise([*shape.parts, len(shape.points)])
    return {"type": RINGS, "coordinates": [shape.points[i:j] for i, j in ends if j > i]}


def _projection(prj: bytes) -> str | None:
    is_wide = prj.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = prj.decode("utf-16" if is_wide else "utf-8-sig", "replace")
    return text.replace("\0", "").replace("\x1a", "").strip() or None


def _encodings(code_page: bytes) -> list[str]:
    """The one that the .cpg file names, and then those that files without one are in."""
    name = code_page.decode("ascii", "ignore").strip().removeprefix("ANSI ")
    try:
        stated = [codecs.lookup(f"cp{name}" if name.isdigit() else name).name]
    except (LookupError, ValueError):
        stated = []
    return [*stated, "utf-8", "cp1252", "latin-1"]


def _loose_parts(path: Path) -> dict[str, bytes]:
    beside = [x for x in path.parent.iterdir() if x.stem == path.stem] + [path]
    files = {x.suffix.lower(): x for x in beside if x.suffix.lower() in _PARTS}
    _check_size(path, max(x.stat().st_size for x in files.values()))
    return {ending: x.read_bytes() for ending, x in files.items()}


def _zipped_parts(path: Path) -> dict[str, bytes]:
    with zipfile.ZipFile(path) as archive:
        members = {PurePosixPath(x.filename.lower()): x for x in archive.infolist()}
        # A Mac adds a hidden twin of each file.
        found = [x for x in members if x.suffix == ".shp" and not x.name.startswith("._")]
        if len(found) != 1:
            held = first_few((members[x].filename for x in found or members), 5) or "nothing"
            raise InputError(
                f"{path} must hold one shapefile, and holds {held}. Unpack it, and name the .shp "
                "or GeoJSON file that you want. Export any other format as one of those."
            )
        files = {end: members[x] for end in _PARTS if (x := found[0].with_suffix(end)) in members}
        _check_size(path, max(x.file_size for x in files.values()))
        return {ending: archive.read(x) for ending, x in files.items()}


def _check_size(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"{path} holds a file of {size / 1e6:,.0f} MB, and the limit is {MAX_BYTES / 1e6:.0f} "
            "MB. Simplify its polygons."
        )
