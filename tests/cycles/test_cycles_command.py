"""`krillpodym cycles`, its files, and the Southern Annular Mode."""

import calendar
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from answers import ends_with_the_answer_of

import krillpodym_jax as kp
from krillpodym_jax.model.parameter_files import read_parameter_values

SAM = np.random.default_rng(0).normal(0, 1.5, (4, 12)).round(2)  # 1990 to 1993
SUMMERS = np.array([np.mean([*SAM[n, 7:], SAM[n + 1, 0]]) for n in range(3)])
NAMES = [name.upper() for name in calendar.month_abbr[1:]]
CELLS = [(1990 + year, month + 1, SAM[year, month]) for year in range(4) for month in range(12)]


def wide(first, mark, last=12):
    rows = [[1990 + n, *row[: last if n == 3 else 12]] for n, row in enumerate(SAM)]
    return "\n".join(mark.join(map(str, row)) for row in [[*first, *NAMES], [], *rows])


@pytest.mark.parametrize(
    "text",
    [
        wide([], "  ", last=9),
        wide([], " ").replace("\n", " \n"),
        wide([""], ","),
        wide(["Year"], ";").replace(".", ","),
        "year month SAM\n" + "\n".join(f"{y} {m} {x}" for y, m, x in CELLS) + "\n1994 1 -999",
        "Year,Month,AAO\n" + "\n".join(f"{y},{NAMES[m - 1]},{x}" for y, m, x in CELLS[::-1]),
        ",date,sam\n" + "\n".join(f"0,{y}-{m:02}-15,{x}" for y, m, x in CELLS),
        "year,sam\n" + "\n".join(f"{1991 + n},{x:.12f}" for n, x in enumerate(SUMMERS)),
    ],
    ids=range(8),
)
def test_the_index_in_any_layout_gives_the_papers_capacity(tmp_path, text):
    (tmp_path / "sam.txt").write_text(text)
    capacity = kp.sam_capacity(tmp_path / "sam.txt")
    assert capacity.index.tolist() == [1991, 1992, 1993]
    np.testing.assert_allclose(capacity, 120 * np.exp(-0.35 * SUMMERS))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("year,sam\n1990,1\n1992,1", "summer of 1990/1991"),
        ("year,sam\n1990,1\n1990,2", "line 3.*repeats"),
        ("year,sam\n1990,1\n1991,55", "line 3.*not an index"),
        ("year,month,sam\n1990,1,1", "fewer than two summers"),
        ("year,rain\n1990,1", "Head its columns"),
    ],
)
def test_a_faulty_index_is_refused(tmp_path, text, message):
    (tmp_path / "sam.csv").write_text(text)
    with pytest.raises(kp.InputError, match=message):
        kp.sam_capacity(tmp_path / "sam.csv")


def test_marshalls_file(test_data):
    capacity = kp.sam_capacity(test_data / "series/newsam.1957.2007.txt")
    assert (capacity.index[0], capacity.index[-1]) == (1958, 2023)
    first = np.mean([-1.73, 0.72, -3.12, -5.42, -2.63, 0.04])
    assert capacity[1958] == pytest.approx(120 * np.exp(-0.35 * first))


def test_the_command_writes_a_dated_run_and_keeps_it(tmp_path, cli):
    (tmp_path / "sam.txt").write_text(wide([], " "))
    (tmp_path / "p.toml").write_text("adult_mortality = 0.6\nhatchability = 0.5")
    arguments = ["cycles", "--out", tmp_path, "--sam", tmp_path / "sam.txt"]
    status, out, _ = cli(
        *arguments, "--parameters", tmp_path / "p.toml", "--set", "hatchability=0.9"
    )
    assert status == 0 and "too short" in out
    with xr.open_dataset(tmp_path / "cycles.nc") as run:
        assert run.postlarval_biomass.dims == ("time",) and run.postlarval_biomass.units == "mg m-3"
        assert run.format_version == 1 and str(run.time.values[-1]).startswith("1993-01-01")
        stored = json.loads(run.attrs["parameters"])
        assert (stored["adult_mortality"], stored["hatchability"]) == (0.6, 0.9)
        summer = run.phytoplankton_capacity.sel(time=slice("1991-08", "1992-06"))
        np.testing.assert_allclose(summer, 120 * np.exp(-0.35 * SUMMERS[1]), rtol=1e-6)
    assert "hatchability" in (tmp_path / "cycles.html").read_text("utf-8")
    before = (tmp_path / "cycles.nc").read_bytes()
    status, _, error = cli(*arguments)
    assert status == 2 and "--overwrite" in error
    assert (tmp_path / "cycles.nc").read_bytes() == before


def test_parameters_stored_by_the_release_give_its_run(tmp_path, cli):
    released = kp.open_cycles(Path(__file__).parents[1] / "promises/formats/v1/cycles")
    values = json.loads(released.attrs["parameters"])
    every = "".join(f"{name} = {value}\n" for name, value in values.items())
    (tmp_path / "every.toml").write_text(f"format_version = 1\n[parameters]\n{every}")
    (tmp_path / "one.toml").write_text("adult_mortality = 0.5")
    for name in ("every", "one"):
        options = "--parameters", tmp_path / f"{name}.toml", "--out", tmp_path / name
        status, _, error = cli("cycles", "--years", 2, *options)
        assert status == 0 and "add ice_algae_width = 0.5" in error
        found = kp.open_cycles(tmp_path / name)
        for series in ("postlarval_biomass", "density_larvae", "ice_algae"):
            np.testing.assert_allclose(found[series], released[series], rtol=1e-3, atol=1e-9)


def test_parameters_stored_today_come_back_as_they_were(tmp_path):
    kp.save_parameters(kp.CycleParameters(), tmp_path / "p.toml")
    stored = read_parameter_values(tmp_path / "p.toml")
    assert kp.CycleParameters.from_stored(stored) == kp.CycleParameters()


def test_a_sea_without_krill_still_has_a_page(tmp_path, cli):
    status, out, _ = cli("cycles", "--out", tmp_path, "--years", 20, "--set", "initial_biomass=0")
    assert status == 0 and "died out" in out
    assert ends_with_the_answer_of(tmp_path / "cycles.html", out)
    assert "no post-larval krill" in cli("lengths", "--run", tmp_path)[2]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--years 0", "from 1 to 1000"),
        ("--years 5000 --variability 10", "from 1 to 1000"),
        ("--variability 500", "below 500"),
        ("--variability 10 --resolution 5", "Choose one"),
        ("--set adult_mortalty=1", "adult_mortality"),
        ("--set juvenile_age=2.5", "must not exceed"),
        ("--parameters none.toml", "Cannot read"),
    ],
)
def test_mistakes_are_explained(tmp_path, cli, arguments, message):
    status, _, error = cli("cycles", "--out", tmp_path / "new", *arguments.split())
    assert status == 2 and message in error and not (tmp_path / "new").exists()


@pytest.mark.parametrize(
    "capacity", [120, [120], [120, np.nan], [120, 0], "many", pd.Series(120, [1990, 1992])]
)
def test_a_faulty_capacity_is_refused(capacity):
    with pytest.raises(kp.InputError):
        kp.simulate_cycles(capacity=capacity)


def test_unlimited_growth_is_reported():
    p = kp.CycleParameters(larval_grazing=0, postlarval_grazing=0, ice_crowding=0)
    with pytest.raises(kp.RunError, match="overflowed"):
        kp.simulate_cycles(p.replace(ingestion_max=0.2), years=40)
