"""A file's features and projection, or the remedy for a format that is not read."""

import json
import os
from pathlib import Path
from typing import Any

from krillpodym_jax._errors import InputError
from krillpodym_jax._files import read_text
from krillpodym_jax.regions.shapefiles import EXPORT, MAX_BYTES, SHAPEFILE_ENDINGS, read_shapefile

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
    **dict.fromkeys((".csv", ".xlsx"), "a table"),
}
OTHER_ENDINGS = (*_BESIDE_A_SHAPEFILE, *_OTHER_FORMATS)


def read_features(path: Path) -> tuple[list[Any], str | None]:
    """GeoJSON features, and the name or text of their projection if it is not plain degrees."""
    if path.suffix.lower() in SHAPEFILE_ENDINGS:
        return read_shapefile(path)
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
