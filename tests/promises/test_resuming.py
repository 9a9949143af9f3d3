"""Runs and fits that the release began go on as they began, whatever the defaults are now."""

import json
import re
import shutil

import pytest
from promises import stored_cases as cases
from promises.stored import V1, V2, assert_as_released
from small_model import SHORT_LIFE

import krillpodym_jax as kp

RUNS = ["bundled", pytest.param("fished", marks=pytest.mark.slow)]


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(V1, tmp_path / "v1")


@pytest.mark.parametrize("name", RUNS)
def test_the_command_extends_a_run(cli, stored, name):
    # run.toml has the catch table's whole path, and the table has moved since.
    moved = ["--catch", stored / "catch.csv"] if name == "fished" else []
    for years in (2, cases.EXTENDED):  # the second time, from today's restart and run.toml
        status, _, error = cli("run", "--resume", "--out", stored / name, "--years", years, *moved)
        assert status == 0, error
    with kp.open_run(stored / name) as run:
        assert_as_released(name, cases.totals(run))


@pytest.mark.parametrize("name", RUNS)
def test_python_extends_a_run(stored, name):
    fishing = kp.Fishing(catch=stored / "catch.csv", **cases.FISHING) if name == "fished" else None
    ocean = kp.load_forcing(resolution=cases.RESOLUTION)
    options = {"years": cases.EXTENDED, "map_every": 26, "fishing": fishing}
    with kp.simulate(ocean, SHORT_LIFE, **options, out=stored / name, resume=True) as run:
        assert_as_released(name, cases.totals(run))


@pytest.mark.slow
@pytest.mark.parametrize("name", cases.SECOND_RUNS)
def test_the_command_extends_a_run_of_the_second_release(cli, tmp_path, name):
    stored = shutil.copytree(V2, tmp_path / "v2")
    # run.toml has the polygons' whole path, and they have moved since.
    settings = stored / name / "run.toml"
    moved = f'"{(stored / "boxes.geojson").as_posix()}"'
    text = re.sub(r'"[^"]*boxes.geojson"', moved, settings.read_text("utf-8"))
    settings.write_text(text, "utf-8")
    for years in (2, cases.EXTENDED):
        status, _, error = cli("run", "--resume", "--out", stored / name, "--years", years)
        assert status == 0, error
    with kp.open_run(stored / name) as run:
        assert_as_released(name, cases.totals(run), V2)


@pytest.mark.slow
def test_diff_tells_a_released_run_from_todays(cli, stored):
    old, new, out = stored / "bundled", stored / "again", stored / "diff"
    assert cli("run", old / "run.toml", "--out", new)[0] == 0
    status, said, error = cli("diff", old, new, "--out", out)
    assert status == 0, error
    for text in (said, (out / "diff.html").read_text("utf-8")):
        assert "0.1.0" in text and kp.__version__ in text and "differ in version" in text
    assert kp.__version__ != "0.1.0"


@pytest.mark.slow
def test_an_experiment_file_runs(cli, stored):
    status, _, error = cli("run", stored / "experiment.toml", "--out", stored / "new")
    assert status == 0, error
    with kp.open_run(stored / "new") as run:
        assert_as_released("experiment", cases.totals(run))


def keys_of(value, path=()):
    if isinstance(value, dict):
        for key, inner in value.items():
            yield (*path, key)
            yield from keys_of(inner, (*path, key))
    elif isinstance(value, list):
        for inner in value:
            yield from keys_of(inner, path)


def assert_fitted_as_released(folder):
    before, now = (json.loads((f / "calibration.json").read_text()) for f in (V1 / "fit", folder))
    assert set(keys_of(before)) <= set(keys_of(now))
    values = {name: row["value"] for name, row in now["estimates"].items()}
    assert_as_released("fit", {"history": now["history"], "total": now["total"]["value"], **values})


@pytest.mark.slow
def test_the_command_resumes_a_fit(cli, stored):
    words = cases.fit_command(stored / "made_up_hauls.csv", stored / "fit", cases.FIT_EXTENDED)
    for _ in range(2):  # the second time, from today's checkpoint
        status, _, error = cli(*words, "--resume")
        assert status == 0, error
        assert_fitted_as_released(stored / "fit")


@pytest.mark.slow
def test_python_resumes_a_fit(stored):
    kp.calibrate(
        stored / "made_up_hauls.csv",
        kp.load_forcing(resolution=cases.FIT_RESOLUTION),
        kp.Parameters(**cases.FIT_START),
        free=cases.FIT_FREE,
        years=1,
        steps=cases.FIT_EXTENDED,
        sectors=0,
        out=stored / "fit",
        resume=True,
    )
    assert_fitted_as_released(stored / "fit")
