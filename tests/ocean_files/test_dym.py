"""SEAPODYM's DYM files, in and out."""

import struct

import numpy as np
import pytest
from made_up_oceans import forcing_dataset, year_of
from made_up_run import made_up_run

from krillpodym_jax._errors import InputError
from krillpodym_jax.ocean_files.build import build_forcing
from krillpodym_jax.ocean_files.decoding.dym import open_dym
from krillpodym_jax.ocean_files.load import load_forcing
from krillpodym_jax.ocean_files.overlay import with_fields
from krillpodym_jax.run.files.dym import export_dym


def test_an_export_replaces_all_of_an_earlier_runs_maps(tmp_path):
    run = made_up_run(load_forcing(resolution=10).grid, lambda *_: 1.0)
    export_dym(run.assign(habitat_adults=run.krill_adults), tmp_path)
    (tmp_path / "temperature.dym").write_text("mine")
    with pytest.warns(UserWarning, match=r"also holds temperature\.dym,"):
        written = export_dym(run, tmp_path, overwrite=True)
    assert {*tmp_path.iterdir()} == {*written, tmp_path / "temperature.dym"}


def test_a_run_is_exported_in_the_formats_layout(cli, tmp_path):
    grid = load_forcing(resolution=10).grid
    made_up_run(grid, lambda stage, year, lat, lon: 100 * year + lat + lon / 100).to_netcdf(
        tmp_path / "krill.nc"
    )
    assert cli("export", tmp_path, "--out", tmp_path / "dym")[0] == 0
    content = (tmp_path / "dym/krill_adults.dym").read_bytes()
    mark, _, least, most, n_lon, n_lat, n_times, _, last = struct.unpack_from(
        "<4siffiiiff", content
    )
    assert (mark, n_lon, n_lat, n_times, last) == (b"DYM2", 36, 4, 13, 3.0)
    assert len(content) == 36 + 4 * (13 + 144 * (3 + 13))
    longitude, latitude = np.frombuffer(content, "<f4", 288, 36).reshape(2, 4, 36)
    final = np.frombuffer(content[-4 * 144 :], "<f4").reshape(4, 36)
    mask = np.loadtxt(tmp_path / "dym/mask.txt")
    assert latitude[0, 0] == -45 and (least, most) == (0, final.max())
    np.testing.assert_array_equal(mask, 3 * grid.sea[::-1])
    np.testing.assert_allclose(final, (300 + latitude + longitude / 100) * (mask > 0), rtol=1e-6)
    status, _, error = cli("export", tmp_path, "--out", tmp_path / "dym")
    assert status == 2 and "--overwrite" in error


def test_a_forcing_comes_back_from_dym(tmp_path):
    dataset = forcing_dataset(10)
    dataset["ocean_mask"][0, :9] = 0
    export_dym(dataset, tmp_path / "dym")
    built = build_forcing(tmp_path / "f.nc", files=tmp_path / "dym", resolution=10)
    first = load_forcing(dataset)
    for name in ("temperature", "u_deep", "primary_production"):
        np.testing.assert_allclose(
            year_of(built, name, [0, 30]), year_of(first, name, [0, 30]), atol=1e-3
        )


def test_three_layers_make_the_deep_mean(tmp_path):
    dataset = forcing_dataset(10)
    layers = {f"so_U_L{n}": dataset.u * n for n in (1, 2, 3)}
    paths = export_dym(dataset[["ocean_mask"]].assign(layers), tmp_path)
    pattern = tmp_path / "so_U_L?.dym"
    found = with_fields(load_forcing(resolution=10), u=pattern, u_deep=pattern).fields(
        0, ["u", "u_deep"]
    )
    np.testing.assert_allclose(found["u"], 0.1, rtol=1e-5)
    np.testing.assert_allclose(found["u_deep"], (0.1 + 2 * 0.2 + 4 * 0.3) / 7, rtol=1e-5)
    paths[0].write_bytes(paths[0].read_bytes()[:-4])
    with pytest.raises(InputError, match="cut short"):
        open_dym(paths[:1])


def test_seapodyms_own_file_is_written_back_the_same(test_data, tmp_path):
    original = test_data / "native/dym/tpo_2x30d_U_L1.dym"
    written = export_dym(open_dym([original]).isel(layer=0, drop=True), tmp_path)[0].read_bytes()
    content, mask_start = original.read_bytes(), 36 + 4 * (2 * 1250 + 12)
    assert written[16:28] == content[16:28] and written[:8] == content[:8]
    np.testing.assert_allclose(
        *(np.frombuffer(each[36:mask_start], "<f4") for each in (written, content)), rtol=4e-7
    )
    assert written[mask_start + 5000 :] == content[mask_start + 5000 :]
