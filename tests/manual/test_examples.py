"""The manual's examples run in an empty folder, and every page that they write is sound."""

import contextlib
import json
import re
import shutil
import subprocess

import pandas as pd
import pytest
from made_up_oceans import flat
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


# Real files that the how-to page knows by other names.
RENAMED = {
    "mine.csv": "acoustic/south_georgia_wcb_acoustic_500m.csv",
    "sst.nc": "years/sst_1979_2020.nc",
    "ice.nc": "years/ice_reconstructed_1979_2023.nc",
}
# Less work than a reader asks for.
SHORTER = {
    "--out updated": "--out updated --resolution 5 --steps 1 --draws 2",
    "--out hindcast": "--out hindcast --start 1999-01-01 --years 2",
    "--seasons 1985-2020": "--seasons 2014-2020 --resolution 5 --steps 1 --draws 2",
    "1991-01-01 --years 110": "2099-01-01 --years 2",
    "1972-01-01 --years 53": "2020-01-01 --years 1",
    "krillpodym doctor": "krillpodym doctor --help",  # tests/checkup runs it
}


def write_climate_model(folder):
    """Made-up files under CMIP6's names, in which the sea warms by 2 °C and the ice stays."""
    folder.mkdir()
    for name, first, last, rise in (("historical", 1991, 2014, 0), ("ssp585", 2015, 2100, 2)):
        months = pd.date_range(f"{first}-01", f"{last}-12", freq="MS") + pd.Timedelta(days=14)
        warm = flat(0, "degC", "tos", months, 10.0)
        warm[months.year > 2050] = rise
        warm.to_netcdf(folder / f"tos_{name}.nc")
        flat(50, "%", "siconc", months, 10.0).to_netcdf(folder / f"siconc_{name}.nc")


@pytest.fixture(scope="module")
def jobs(test_data, tutorial):
    for kind in ("acoustic", "ccamlr", "krillbase", "predators", "series"):
        for file in (test_data / kind).iterdir():
            shutil.copyfile(file, tutorial / file.name)
    for name, file in RENAMED.items():
        shutil.copyfile(test_data / file, tutorial / name)
    write_climate_model(tutorial / "CanESM5")
    text = page("how-to")
    for whole, short in SHORTER.items():
        assert whole in text
        text = text.replace(whole, short)
    return follow(text, tutorial)


def by_season(folder):
    return pd.read_csv(folder / "summary_by_season.csv").set_index(["season", "region"])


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


def test_the_files_that_the_jobs_name_are_written(jobs):
    for name in re.findall(r'[`"]([\w/-]+\.(?:html|csv|png))[`"]', page("how-to")):
        assert list(jobs.rglob(name)), name


def test_the_survey_and_ocean_jobs(jobs):
    update = json.loads((jobs / "updated/assimilation.json").read_text("utf-8"))
    assert update["settings"]["update"] and update["strata"]
    assert pd.read_csv(jobs / "hindcast/compare_residuals.csv").own_season.max() == 1
    assert 2021 in set(pd.read_csv(jobs / "years/forecast.csv").season)
    assert set(pd.read_csv(jobs / "canesm/biomass_by_year.csv").year) == {2099, 2100}


def test_the_management_jobs(jobs):
    assert {("summer", "BS"), ("winter", "BS")} <= set(by_season(jobs / "units").index)
    assert by_season(jobs / "whales").depletion["year", "Whole grid"] > 0
    assert len(pd.read_csv(jobs / "colonies/krill_near_colonies.csv")) > 500
    assert pd.read_csv(jobs / "krill-overlap/shares.csv").share.sum() == pytest.approx(1, rel=1e-3)


def test_the_fishing_jobs(jobs):
    trigger, closed = (last_year_catch(jobs / name) for name in ("trigger", "closed"))
    assert [trigger.sum(), closed.sum()] == pytest.approx([620_000] * 2, rel=1e-3)
    assert trigger["48.1"].loc[1:12].sum() > 0 == closed["48.1"].loc[1:12].sum()
    assert closed["48.1"].sum() > 0
    assert last_year_catch(jobs / "history").sum() == pytest.approx(460_432, rel=1e-3)


def test_the_managers_examples(jobs):
    follow(page("seasons"), jobs)
    fleet, shared = (by_season(jobs / name).catch_t["year"] for name in ("fleet", "by-overlap"))
    assert fleet["Whole grid"] == pytest.approx(620_000, rel=1e-3)
    assert shared["DP1"] > 50_000 > 100 * fleet["DP1"]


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
krillpodym run --resolution 5 --years 1 --out plain
krillpodym compare plain {surveys}
krillpodym calibrate {surveys} --resolution 5 --free mortality_scale --steps 1 --sectors 0
krillpodym cycles --years 20
krillpodym catch-limit --set trials=100
krillpodym catch-limit --resolution 5 --catch-total 90000 --catch-region 48 --set trials=100 --out b
```"""


def test_the_other_pages_in_a_browser(tmp_path, test_data, faults_in):
    files = {
        "krillbase": "krillbase/krillbase.csv",
        "lengths": "krillbase/krillbase_length_hauls.csv",
        "acoustic": "acoustic/asam_2021_surveys.csv",
        "strata": "acoustic/survey_strata.geojson",
    }
    surveys = " ".join(f"--{option} '{test_data / file}'" for option, file in files.items())
    assert faults_in(follow(OTHER_PAGES.format(surveys=surveys), tmp_path)) == []
