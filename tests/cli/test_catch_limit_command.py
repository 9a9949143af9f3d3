import json

import pandas as pd
import pytest
from answers import ends_with_the_answer_of


@pytest.mark.slow
def test_the_command_prints_json_and_writes_its_files_once(cli, tmp_path):
    arguments = "catch-limit", "--set", "trials=500", "--biomass", "6e7", "--out", tmp_path
    status, out, _ = cli(*arguments, "--json")
    found = json.loads(out)
    assert status == 0 and found["gamma"] == pytest.approx(0.11, abs=0.025)
    assert found["gamma"] == min(found["gamma_depletion"], found["gamma_escapement"])
    assert found["tonnes"] == pytest.approx(6e7 * found["gamma"])
    assert pd.read_csv(tmp_path / "limits.csv").gamma[2] == pytest.approx(found["gamma"])
    assert f"{found['gamma']:.4f}" in (tmp_path / "catch-limit.html").read_text()
    status, _, error = cli(*arguments)
    assert status == 2 and "--overwrite" in error
    told = cli(*(x for x in arguments if x != "--json"), "--overwrite")[1]
    assert ends_with_the_answer_of(tmp_path / "catch-limit.html", told)
    low, high = (found["gamma"] + z * found["gamma_error"] for z in (-1.96, 1.96))
    assert f"{low:.3f} to {high:.3f}" in told.splitlines()[-1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--set", "recruit_proportion=55.7"], "out of range"),
        (["--regions", "48"], "needs a catch"),
        (["--parameters", "krillbase"], "needs a catch"),
        (["--catch-total", "1e5", "--set", "ice_wieght=1"], "ice_weight"),
    ],
)
def test_mistakes_exit_with_status_2(cli, arguments, message):
    status, _, error = cli("catch-limit", "--json", *arguments)
    assert status == 2 and message in error
