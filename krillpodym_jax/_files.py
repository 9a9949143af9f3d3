"""Reading text however it was saved."""

import codecs
import os
import re
import tomllib
from pathlib import Path
from typing import TYPE_CHECKING, Any

from krillpodym_jax._errors import InputError
from krillpodym_jax._file_kinds import SIGNATURE_BYTES, refuse_binary
from krillpodym_jax._moved import moved_names

PathLike = str | os.PathLike[str]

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


def read_text(path: PathLike, max_bytes: int = MAX_TEXT_BYTES) -> str:
    """A text file's content with Unix line ends: Unicode of any kind, or else Windows-1252."""
    path = Path(path)
    try:
        with path.open("rb") as file:
            raw = file.read(SIGNATURE_BYTES)
            refuse_binary(path, raw)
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


if not TYPE_CHECKING:
    __getattr__ = moved_names("results.writing", "refuse_overwrite", "whole_file")
