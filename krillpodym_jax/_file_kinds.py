"""Binary files that people mistake for text, known by their first bytes."""

import re

from krillpodym_jax._errors import InputError

SIGNATURE_BYTES = 512

_EXPORT_LAYER = "Export its polygons as GeoJSON or a shapefile, or its table as CSV."
_EXPORT_TABLE = "If it holds a table, save that as CSV."
_UNPACK = "Unpack it, and give the file inside."
_CHECK = "Check that it is the file you meant."

# What the file begins with, what it is, and the remedy. The first that fits is taken.
_KINDS = (
    (rb"SQLite format 3\0.{52}GP", "a GeoPackage", _EXPORT_LAYER),
    (rb"SQLite format 3\0", "an SQLite database or GeoPackage", _EXPORT_LAYER),
    (rb"fgb\x03", "a FlatGeobuf file", _EXPORT_LAYER),
    (rb"\0\0\x27\x0a", "a shapefile's .shp or .shx", "Give the .shp where polygons are wanted."),
    (rb"[\x03\x83].[\x01-\x0c][\x01-\x1f].{8}\0\0", "a dBASE table (.dbf)", "Save it as CSV."),
    (rb"CDF[\x01\x02\x05]|\x89HDF|\x0e\x03\x13\x01", "a NetCDF or HDF file", _CHECK),
    (rb"GRIB.{3}[\x01\x02]", "a GRIB file", _CHECK),
    (rb"DYM[2Z].{0,8}\0", "a SEAPODYM DYM file", _CHECK),
    (rb"MATLAB \d\.\d MAT-file", "a MATLAB file", _EXPORT_TABLE),
    (rb"RD[XB]\d\n|X\n\0\0\0", "an R data file", _EXPORT_TABLE),
    (rb"PAR1\x15", "a Parquet file", _EXPORT_LAYER),
    (rb"ARROW1\0", "an Arrow or Feather file", _EXPORT_TABLE),
    (rb"\x93NUMPY", "a NumPy file", _EXPORT_TABLE),
    (rb"\0\x01\0\0Standard (Jet|ACE) DB", "an Access database", _EXPORT_TABLE),
    (rb"\xd0\xcf\x11\xe0", "an old or locked Excel or Word file", _EXPORT_TABLE),
    (rb"PK\x03\x04.{26}mimetypeapplication/vnd\.oasis", "an OpenDocument file", _EXPORT_TABLE),
    (rb"PK\x03\x04.{26}[^\0]{1,99}\.kml", "a Google Earth file (.kmz)", _EXPORT_LAYER),
    (
        rb"PK\x03\x04.{26}(\[Content_Types|_rels/|docProps/|xl/|word/)",
        "an Excel or Word file",
        "Save it as plain text.",
    ),
    (rb"PK\x03\x04", "a zip archive", _UNPACK),
    (
        rb"\x1f\x8b|BZh\d1AY&SY|\xfd7zXZ",
        "a compressed file, or R's .rds or .RData",
        "Unpack it, or save R's table with write.csv.",
    ),
    (rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd|.{257}ustar[\0 ][0 ][0\0]", "an archive", _UNPACK),
    (rb"%PDF-", "a PDF document", _EXPORT_TABLE),
    (rb"\{\\rtf", "a rich-text document", "Save it as plain text."),
    (rb"\x89PNG|\xff\xd8\xff|II\*\0|MM\0\*", "an image or GeoTIFF", _CHECK),
)


def binary_kind(start: bytes) -> tuple[str, str] | None:
    """What a file that begins with these bytes is, and the remedy where text is wanted."""
    for signature, kind, remedy in _KINDS:
        if re.match(signature, start, re.DOTALL):
            return kind, remedy
    return None


def refuse_binary(path: object, start: bytes) -> None:
    """Stop if a file that begins with the bytes `start` is of a known binary kind."""
    if kind := binary_kind(start):
        raise InputError(f"{path} is {kind[0]}, and not plain text. {kind[1]}")
