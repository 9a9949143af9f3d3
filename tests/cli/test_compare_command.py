import html
import json

import pandas as pd
import pytest
from made_up_run import made_up_run

from krillpodym_jax.core.grid import Grid


@pytest.fixture
def compare(cli, tmp_path):
    run = made_up_run(Grid.circumpolar(10.0), lambda stage, year, y, x: 200 + x, steps=52)
    run["mean_length"] = 0 * run.krill_adults + 38
    run.assign_attrs(format_version=1).to_netcdf(tmp_path / "krill.nc")
    # Four blocks whose ranks are the model's with one pair swapped: Spearman's rho is 0.8.
    rows = [
        f"-61,{longitude},{density},{season},<b>$net$"
        for longitude, density in [(-55, 0), (-45, 7), (-35, 5), (-25, 90)]
        for season in range(2000, 2005)
    ]
    (tmp_path / "hauls.csv").write_text("\n".join(["lat,lon,density,season,net", *rows]))
    return lambda *more: cli("compare", tmp_path, "--krillbase", tmp_path / "hauls.csv", *more)


def test_json_and_a_page_that_replaces_nothing(compare, tmp_path):
    (tmp_path / "compare.html").write_text("mine")
    status, output, _ = compare("--json")
    result = json.loads(output)
    assert (status, result["n_hauls"], result["score"]) == (0, 20, pytest.approx(0.8))
    assert result["subareas"]["48.4"]["observed"] == 1
    assert (tmp_path / "compare.html").read_text() == "mine"
    assert result["page"] == str(tmp_path / "compare-2.html")
    page = (tmp_path / "compare-2.html").read_text(encoding="utf-8")
    assert "KRILLBASE score: 0.800" in page and page.count("data:image/png") == 4
    assert compare("--out", tmp_path / "compare.html")[0] == 2


def test_the_answer_opens_the_page_and_ends_the_output(compare, tmp_path):
    answer = compare()[1].splitlines()[-1]
    assert answer.startswith("The model has a KRILLBASE score of 0.800.")
    page = html.unescape((tmp_path / "compare.html").read_text(encoding="utf-8"))
    assert page.index(answer) < page.index("<h2>Net hauls") == page.index("<h2>")


@pytest.mark.parametrize(
    "options, kept",
    [("--seasons 2003-", 8), ("--seasons 2001-2003", 12), ("--seasons 2001 --region 48.2", 2)],
)
def test_the_screen_as_options(compare, tmp_path, options, kept):
    status, output, _ = compare("--no-page", *options.split())
    assert status == 0 and f"Kept {kept} of 20 records" in output
    assert not list(tmp_path.glob("*.html"))


@pytest.mark.parametrize(
    "options, message",
    [
        ("--seasons recent", "Write it as 1976-2016"),
        ("--mouth-area 3-8", "gives no mouth area"),
        ("--max-distance -1", "0 km or more"),
        ("--without-caveat zero", "No caveat"),
        ("--min-hauls 0", "1 haul or more"),
        ("--out krill.nc --overwrite", "End it with .html"),
    ],
)
def test_mistakes_get_one_line(compare, options, message):
    status, output, error = compare(*options.split())
    assert (status, output, error.count("\n")) == (2, "", 1)
    assert message in error


@pytest.fixture
def others(compare, tmp_path):
    ring = [[-58, -63], [-52, -63], [-52, -61], [-58, -61]]
    box = {
        "properties": {"name": "<i>$x_$"},
        "geometry": {"type": "Polygon", "coordinates": [ring]},
    }
    (tmp_path / "strata.json").write_text(json.dumps(box))
    (tmp_path / "echo.csv").write_text("stratum,date,density,cv\n<i>$x_$,2019-02-01,58,0.2")
    (tmp_path / "mm.csv").write_text("lat,lon,date,length,n\n-62,-55,2019-02-01,41,50")
    names = {"--acoustic": "echo.csv", "--strata": "strata.json", "--lengths": "mm.csv"}
    return [part for flag, name in names.items() for part in (flag, tmp_path / name)]


@pytest.mark.slow
def test_acoustics_and_lengths_without_nets(cli, others, tmp_path):
    status, output, _ = cli("compare", tmp_path, *others, "--json")
    result = json.loads(output)
    assert (status, result["score"], result["n_hauls"]) == (0, None, 0)
    assert result["acoustic"]["strata"]["<i>$x_$"]["ratio"] == pytest.approx(5)
    assert result["lengths"]["bias"] == pytest.approx(-3)
    page = (tmp_path / "compare.html").read_text(encoding="utf-8")
    assert page.count("data:image/png") == 4 and "<i>" not in page


def test_one_table_holds_all_three_kinds(compare, others, tmp_path):
    assert compare(*others, "--no-page", "--csv", tmp_path / "all.csv")[0] == 0
    table = pd.read_csv(tmp_path / "all.csv").groupby("survey").first()
    assert table.observed.to_dict() == {"acoustic": 58, "lengths": 41, "nets": 0}
    assert table.modelled.tolist() == pytest.approx([290, 38, 580])
    assert compare("--no-page", "--csv", tmp_path / "all.csv")[0] == 2
    assert "surveys' files" in compare("--csv", tmp_path / "hauls.csv", "--overwrite")[2]


@pytest.mark.parametrize(
    "given, message", [((0, 0), "Give surveys"), ((0, 2), "as --strata"), ((2, 6), "as --acoustic")]
)
def test_missing_files_are_named(cli, others, tmp_path, given, message):
    status, _, error = cli("compare", tmp_path, *others[slice(*given)])
    assert status == 2 and message in error
