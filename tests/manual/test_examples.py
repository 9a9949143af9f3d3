"""The manual's examples run in an empty folder, and every page that they write is sound."""

import contextlib
import re
import shutil
import subprocess

import pandas as pd
import pytest
from manual.examples import ROOT, blocks, coarse, commands

import krillpodym_jax as kp
from krillpodym_jax.cli import main

pytestmark = pytest.mark.slow
_DONE = set()


def follow(text, folder, names=None):
    """Run each command and Python block in turn, as a reader would, but no command twice."""
    with contextlib.chdir(folder):
        for language, code in blocks(coarse(text)):
            if language == "python":
                exec(code, {} if names is None else names)
            for words in commands(code) if language == "sh" else ():
                if (folder, *words) not in _DONE:
                    with pytest.raises(SystemExit) as stop:
                        main(words)
                    assert not stop.value.code, words
                    _DONE.add((folder, *words))
    return folder


def page(name):
    return (ROOT / f"docs/{name}.md").read_text("utf-8")


@pytest.fixture(scope="module")
def tutorial(tmp_path_factory):
    return follow(page("tutorial"), tmp_path_factory.mktemp("tutorial"))


@pytest.fixture(scope="module")
def jobs(test_data, tutorial):
    for file in (test_data / "ccamlr").iterdir():
        shutil.copyfile(file, tutorial / file.name)
    one_year = page("how-to").replace("1972-01-01 --years 53", "2020-01-01 --years 1")
    return follow(one_year, tutorial)


def last_year_catch(folder):
    table = pd.read_csv(folder / "catch_by_week.csv", dtype={"region": str})
    return table[table.year == table.year.max()].set_index(["region", "week"]).catch


def test_the_tutorial(tutorial):
    report = (tutorial / "fished/report.html").read_text("utf-8")
    for heading in re.findall(r"\*\*([\w ]+)\*\*", page("tutorial")):
        assert f"<h2>{heading}</h2>" in report
    assert last_year_catch(tutorial / "fished")["48.1"].sum() == pytest.approx(155_000, rel=1e-3)
    assert (tutorial / "change.png").exists()
    assert "holds them fixed" in report and "On wider cells" in report  # here they are of 5°


def test_the_jobs_do_what_they_say(jobs):
    trigger, closed, summer = (
        last_year_catch(jobs / name) for name in ("trigger", "closed", "closed-in-summer")
    )
    assert [x.sum() for x in (trigger, closed, summer)] == pytest.approx([620_000] * 3, rel=1e-3)
    assert closed["48.1"].sum() == summer["48.1"].loc[1:12].sum() == 0
    assert trigger["48.1"].loc[1:12].sum() > 0 and summer["48.1"].sum() > 0
    assert last_year_catch(jobs / "history").sum() == pytest.approx(460_432, rel=1e-3)
    assert pd.read_csv(jobs / "units/biomass_by_week.csv").region.nunique() == 17 + 1


def test_the_managers_examples(test_data, tmp_path, faults_in):
    for file in [*(test_data / "ccamlr").iterdir(), *(test_data / "predators").iterdir()]:
        shutil.copyfile(file, tmp_path / file.name)
    follow(page("seasons") + page("predators"), tmp_path)
    fleet, shared, whales = (
        pd.read_csv(tmp_path / name / "summary_by_season.csv")
        .set_index(["season", "region"])
        .loc["year"]
        for name in ("fleet", "by-overlap", "whales")
    )
    assert fleet.catch_t["Whole grid"] == pytest.approx(620_000, rel=1e-3)
    assert shared.catch_t["DP1"] > 50_000 > 100 * fleet.catch_t["DP1"]
    assert whales.depletion["Whole grid"] > 0
    assert faults_in(tmp_path) == []


def test_the_table_opens_in_r(tutorial):
    if not shutil.which("Rscript"):
        pytest.skip("needs the program Rscript")
    (code,) = (code for language, code in blocks(page("how-to")) if language == "r")
    (tutorial / "job.R").write_text(code + "cat(mean(adults$biomass))")
    done = subprocess.run(["Rscript", "job.R"], cwd=tutorial, capture_output=True, check=True)
    with kp.open_run(tutorial / "baseline") as run:
        expected = float(run.region_biomass.sel(region="48.1", stage="adults").mean())
    assert float(done.stdout) == pytest.approx(expected, rel=1e-4)


def test_the_python_page(tmp_path):
    names = {}
    follow(page("python"), tmp_path, names)
    assert "depletion" in names["run"] and (tmp_path / "adults.png").exists()


def test_the_jobs_pages_in_a_browser(jobs, faults_in):
    assert faults_in(jobs) == []


# The kinds of page that no job writes, as quickly as each can be made.
OTHER_PAGES = """```sh
krillpodym run --resolution 5 --years 1 --region 48.1 --out nested
krillpodym run --resolution 5 --parameters draws.toml --years 1 --draws 2 --out drawn
krillpodym compare drawn {surveys}
krillpodym calibrate {surveys} --resolution 5 --free mortality_scale --steps 1 --sectors 0
krillpodym assimilate {surveys} --resolution 5 --steps 1 --draws 2
krillpodym overlap --table '{overlap}'
krillpodym cycles --years 20
krillpodym catch-limit --set trials=100
krillpodym catch-limit --resolution 5 --catch-total 620000 --catch-area 48 --set trials=100 --out b
```"""


def test_the_other_pages_in_a_browser(tmp_path, test_data, faults_in):
    files = {
        "krillbase": "krillbase/krillbase.csv",
        "lengths": "krillbase/krillbase_length_hauls.csv",
        "acoustic": "acoustic/asam_2021_surveys.csv",
        "strata": "acoustic/survey_strata.geojson",
    }
    (tmp_path / "draws.toml").write_text("[draws]\nmortality_scale = [0.9, 1.1]")
    surveys = " ".join(f"--{option} '{test_data / file}'" for option, file in files.items())
    overlap = test_data / "predators/overlap_481_by_unit_month.csv"
    assert faults_in(follow(OTHER_PAGES.format(surveys=surveys, overlap=overlap), tmp_path)) == []
