"""Every benchmark runs at a tiny size, so that none rots. No time is checked."""

import contextlib
import io
import runpy
import shutil
import sys

import jobs
import measure
import pandas as pd
import pytest
import run

pytestmark = pytest.mark.slow

DATA = {
    "catch": "ccamlr/Catch.csv",
    "krillbase": "krillbase/krillbase.csv",
    "acoustic": "acoustic/surveys_sdwba_tidy.csv",
    "strata": "acoustic/survey_strata.geojson",
    "lengths": "krillbase/krillbase_length_hauls.csv",
    "frequencies": "series/net_length_frequencies.csv",
    "sst": "years/sst_1979_2020.nc",
    "ice": "years/ice_reconstructed_1979_2023.nc",
}
SCRIPTS = {
    "box_model.py": "{catch} --resolution 10 --rates 0.01",
    "cycles.py": "--quick",
    "equilibrium.py": "10",
    "forcing_build.py": "--weeks 1",
    "memory.py": "10 --task run",
    "region.py": "--years 0.1 --resolution 2",
}
HELPERS = {"flows.py", "jobs.py", "measure.py", "probes.py", "run.py"}


@pytest.fixture
def here(monkeypatch, tmp_path_factory):
    """The benchmarks' processes run in this one, which has imported and compiled much already."""

    def python(arguments, environment=None):
        words = [str(x) for x in arguments]
        start = runpy.run_module if words[0] == "-m" else runpy.run_path
        words = words[words[0] == "-m" :]
        with monkeypatch.context() as patch, contextlib.redirect_stdout(io.StringIO()) as output:
            patch.chdir(tmp_path_factory.mktemp("job"))
            patch.setattr(sys, "argv", words)
            try:
                start(words[0], run_name="__main__")
            except SystemExit as stop:
                assert not stop.code
        return measure.Process(1.0, 1.0, ["", *output.getvalue().splitlines()][-1], 1.0)

    monkeypatch.setattr(measure, "python", python)
    monkeypatch.setattr("krillpodym_jax.run.results.write_run_report", lambda *_: None)
    monkeypatch.setattr("krillpodym_jax.model.memory._check", lambda *_: None)  # memory.py wraps it
    return python


def files_for(command, request):
    wanted = [name for name in DATA if f"{{{name}}}" in command]
    return {name: request.getfixturevalue("test_data") / DATA[name] for name in wanted}


@pytest.mark.parametrize("name", [*jobs.JOBS, *run.SECTIONS])
def test_each_table_is_printed(name, here, request, capsys):
    files = files_for(jobs.JOBS[name].command if name in jobs.JOBS else "", request)
    run.main([name, "--quick", *(f"--{option}={path}" for option, path in files.items())])
    assert "---|\n| " in capsys.readouterr().out


@pytest.mark.parametrize("script", SCRIPTS)
def test_each_other_script_runs(script, here, request):
    files = files_for(SCRIPTS[script], request)
    words = [word.format_map(files) for word in SCRIPTS[script].split()]
    assert here([measure.CHECKOUT / "benchmarks" / script, *words]).last_line


def test_no_script_is_left_out():
    assert {x.name for x in measure.CHECKOUT.glob("benchmarks/*.py")} == {*SCRIPTS, *HELPERS}


@pytest.mark.skipif(not shutil.which("gcc"), reason="loop.c needs gcc")
def test_another_checkout_is_what_runs_beside_this_one(tmp_path, capsys):
    package = tmp_path / "krillpodym_jax"
    package.mkdir()
    (package / "__init__.py").touch()
    (package / "__main__.py").write_text(
        "import pathlib, sys\n"
        "(out := pathlib.Path(sys.argv[sys.argv.index('--out') + 1])).mkdir()\n"
        "(out / 'old.csv').write_text('dropped\\n1')\n"
    )
    jobs.time_jobs(["default", "catch-limit"], {}, tmp_path, 1, True)
    printed = capsys.readouterr().out
    assert "inf (old.csv: dropped)" in printed
    assert "`catch-limit` was left out, since it needs --catch." in printed


def test_a_change_is_a_share_of_that_results_largest_value(tmp_path):
    for name, biomass in ("old", [1, 200, None]), ("new", [2, 200, None]):
        (tmp_path / name).mkdir()
        table = pd.DataFrame({"region": list("abc"), "catch": 0, "biomass": biomass})
        table.to_csv(tmp_path / name / "a.csv", index=False)
    assert jobs.largest_change(tmp_path / "new", tmp_path / "old") == (0.005, "a.csv: biomass")
