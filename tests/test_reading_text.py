import gzip
import io
import random
import sqlite3
import tarfile
import zipfile

import numpy as np
import openpyxl
import pytest
import xarray as xr

from krillpodym_jax._errors import InputError
from krillpodym_jax._files import read_text, read_toml

ALPHABETS = {
    "Chinese": (0x4E00, 0x9FFF),
    "Korean": (0xAC00, 0xD7A3),
    "Russian": (0x410, 0x44F),
    "Greek": (0x3B1, 0x3C9),
    "Thai": (0xE01, 0xE2E),
    "accents": (0xC0, 0xFF),
    "emoji": (0x1F400, 0x1F4FF),
}


@pytest.mark.parametrize("alphabet", ALPHABETS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_unicode_toml_is_read_in_any_alphabet(tmp_path, alphabet, encoding):
    draw = random.Random(1)
    names = {
        f"name{n}": "".join(chr(draw.randint(*ALPHABETS[alphabet])) for _ in range(1 + n % 6))
        for n in range(300)
    }
    path = tmp_path / "a.toml"
    path.write_text("".join(f'{key} = "{name}"\n' for key, name in names.items()), encoding)
    assert read_toml(path) == names


def geopackage(path):
    base = sqlite3.connect(path)
    base.executescript("PRAGMA application_id = 1196444487; CREATE TABLE zone (name);")
    base.close()


def zipped(name):
    def write(path):
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr(name, "a,b")

    return write


def tarred(path):
    with tarfile.open(path, "w") as archive:
        archive.addfile(tarfile.TarInfo("a.csv"), io.BytesIO())


def array(path):
    with path.open("wb") as file:
        np.save(file, np.ones(3))


@pytest.mark.parametrize(
    ("write", "said"),
    [
        (geopackage, "a GeoPackage.*GeoJSON or a shapefile"),
        (lambda path: xr.Dataset({"a": 1}).to_netcdf(path), "a NetCDF"),
        (lambda path: xr.Dataset({"a": 1}).to_netcdf(path, format="NETCDF3_CLASSIC"), "a NetCDF"),
        (lambda path: openpyxl.Workbook().save(path), "an Excel"),
        (lambda path: path.write_bytes(gzip.compress(b"a,b")), "a compressed file.*Unpack"),
        (zipped("a.csv"), "a zip archive.*Unpack"),
        (zipped("doc.kml"), "a Google Earth file.*GeoJSON"),
        (tarred, "an archive"),
        (array, "a NumPy file"),
    ],
)
def test_a_binary_file_is_named_whatever_its_name_and_size(tmp_path, write, said):
    write(tmp_path / "a.txt")
    with pytest.raises(InputError, match=f"a.txt is {said}") as refusal:
        read_text(tmp_path / "a.txt", max_bytes=10)
    assert "UTF-8" not in str(refusal.value)


@pytest.mark.parametrize("text", ["PAR1,PAR2", "CDF,x", "GRIB_name", "PK,x", "X\n1", "DYM2,x"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32"])
def test_text_that_begins_like_a_binary_file_is_text(tmp_path, text, encoding):
    (tmp_path / "a.txt").write_text(text, encoding)
    assert read_text(tmp_path / "a.txt") == text
