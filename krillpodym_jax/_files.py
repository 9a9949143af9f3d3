"""Reading text however it was saved, and knowing the binary files that people mistake for it."""

import codecs
import os
import re
import tomllib
from pathlib import Path
from typing import TYPE_CHECKING, Any

from krillpodym_jax._errors import InputError
from krillpodym_jax._moved import moved_names

PathLike = str | os.PathLike[str]

SIGNATURE_BYTES = 512
MAX_TEXT_BYTES = 500_000_000
MAX_TOML_BYTES = 100_000_000  # room for the draws of a map

_STRAY_BYTES = "krillpodym-windows"

# UTF-32's marks come first because its little-endian mark begins with UTF-16's.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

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


def read_text(path: PathLike, max_bytes: int = MAX_TEXT_BYTES) -> str:
    """A text file's content with Unix line ends: Unicode of any kind, or else Windows-1252."""
    path = Path(path)
    try:
        with path.open("rb") as file:
            raw = file.read(SIGNATURE_BYTES)
            if kind := binary_kind(raw):
                raise InputError(f"{path} is {kind[0]}, and not plain text. {kind[1]}")
            size = path.stat().st_size
            if size > max_bytes:
                raise InputError(
                    f"{path} is {size / 1e6:,.0f} MB, and the limit for this kind of file is "
                    f"{max_bytes / 1e6:,.0f} MB. Check that it is the file you meant."
                )
            raw += file.read()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    text = _decode(raw)
    if text is None or "\0" in text:
        raise InputError(f"{path} is not readable text. Save it as UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")


def _decode(raw: bytes) -> str | None:
    encodings = [name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)][:1]
    if not encodings and b"\0" in raw[:2]:  # UTF-16 with no mark: half of ASCII's bytes are 0
        encodings = ["utf-16-be" if raw[0] == 0 else "utf-16-le"]
    try:
        return raw.decode(encodings[0]) if encodings else raw.decode("utf-8", _STRAY_BYTES)
    except UnicodeDecodeError:
        return None


def _as_windows(error: Any) -> tuple[str, int]:
    """Bytes that are not UTF-8 are Windows-1252, so that a file edited in both reads rightly."""
    byte = error.object[error.start : error.start + 1]
    return byte.decode("cp1252", "ignore") or byte.decode("latin-1"), error.start + 1


codecs.register_error(_STRAY_BYTES, _as_windows)


def _refuse_other_alphabets(path: PathLike) -> None:
    """Western text has a few accents, where an Asian or Cyrillic code page has runs of them."""
    raw = Path(path).read_bytes()
    for number, line in enumerate([] if b"\0" in raw else raw.splitlines(), 1):
        for run in re.findall(rb"[\x80-\xff]{4,}", line.partition(b"#")[0]):
            is_utf8 = run.decode("utf-8", "ignore").encode() == run
            # A0 is Windows-1252's no-break space, which may stand in a row of its like.
            if not is_utf8 and re.search(rb"[^\xa0]{4}", run):
                raise InputError(
                    f"{path}, line {number} is in an unknown encoding. Save it as UTF-8."
                )


def read_toml(path: PathLike, newest_version: int = 1) -> dict[str, Any]:
    """A TOML file's tables, less its `format_version`, which hand-written files may omit."""
    text = read_text(path, MAX_TOML_BYTES)
    if not text.strip():
        raise InputError(f"{path} is empty. Check that it was saved.")
    _refuse_other_alphabets(path)
    try:
        content = _parse_toml(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.rstrip().split("\n")[: int(place[1]) if place else None][-1]
        raise InputError(
            f"{path} is not valid TOML: {error}: {line.strip()[:60]!r}. Write one `name = value` "
            "a line, with a decimal point in numbers and straight quotes around text."
        ) from None
    check_format_version(path, content.pop("format_version", 1), newest_version)
    return content


def _parse_toml(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        return tomllib.loads(text.replace("\xa0", " "))  # no-break spaces, pasted from a page


def check_format_version(path: PathLike, found: Any, newest: int) -> None:
    """Refuse a file that a later release wrote."""
    if str(found) not in {str(version) for version in range(1, newest + 1)}:
        raise InputError(
            f"{path} has format_version {found}, and this release reads up to {newest}. "
            "Upgrade krillpodym-jax."
        )


def binary_kind(start: bytes) -> tuple[str, str] | None:
    """What a file that begins with these bytes is, and the remedy where text is wanted."""
    for signature, kind, remedy in _KINDS:
        if re.match(signature, start, re.DOTALL):
            return kind, remedy
    return None


if not TYPE_CHECKING:
    __getattr__ = moved_names("results.writing", "refuse_overwrite", "whole_file")
