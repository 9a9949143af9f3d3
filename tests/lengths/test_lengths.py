"""Murphy & Reid's length frequencies, tables of lengths, and the fit."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import norm

import krillpodym_jax as kp

TABLE_1 = Path(__file__).parents[2] / "experiments/murphy_reid_table1.csv"
LENGTHS = np.arange(1, 81)


def diet(months_from_january, mortality, slope, length):
    """The paper's equations 1 to 4."""
    t = np.arange(1, 7) + months_from_january / 12
    season = 0.9598 * 0.4728 * np.sin(2 * np.pi * (t + 0.0272)) / (2 * np.pi)
    means = 61 * (1 - np.exp(-(0.4728 * (t - 0.1418) + season)))
    taken = norm.pdf(LENGTHS[:, None], means, 3) @ np.exp(-mortality * t)
    taken *= expit(slope * (LENGTHS - length))
    return taken / taken.sum()


def test_the_modes_of_table_1():
    errors = []
    for row in pd.read_csv(TABLE_1, comment="#", keep_default_na=False).to_dict("records"):
        modes = {month: row.pop(str(month)) for month in (12, 1, 2, 3, 4)}
        options = {"selection": row.pop("selection"), "missing": row.pop("missing")}
        for month, mode in modes.items():
            shares = kp.length_frequency(kp.LengthParameters(**row), month=month, **options)
            errors.append(abs(shares.idxmax() - mode))
    assert len(errors) == 100 and errors.count(0) >= 98 and max(errors) <= 1


def test_the_command_prints_the_papers_equations(cli):
    status, out, _ = cli("lengths", "--mortality", 0.8, "--month", 12)
    table = pd.read_csv(io.StringIO(out))
    assert status == 0 and list(table) == ["length_mm", "proportion"]
    np.testing.assert_allclose(table.proportion, diet(-1, 0.8, 1, 40), rtol=1e-3)


def test_mixed_mortality():
    # The paper: with 10 to 20% of the stock at 1.25, a mean of 0.6 leaves about 0.5 to 0.6.
    rest = kp.open_ocean_mortality(0.6, 1.25, 0.15)
    assert 0.5 < rest < 0.6
    mixed = kp.length_frequency(kp.LengthParameters(mortality=rest, colony_share=0.15))
    np.testing.assert_allclose(mixed, diet(0, 0.6, 1, 40), rtol=1e-3)
    with pytest.raises(kp.InputError, match="No mortality"):
        kp.open_ocean_mortality(0.6, 1.25, 0.9)


@pytest.mark.parametrize(
    "text",
    [
        "length_mm,count\n40,2\n41,0\n42,1",
        "Scat;Total length (mm);Date\na;39,6;15.01.1994\na;40,2;15.01.1994\nb;42;20.01.1994",
        "Month\tLength\tN\nJan\t40\t1\nJanuary\t42\t1\n1\t40\t1",
        "month,length\n1994-01,40\n1995-01,40\n1994-01,42",
        "length,n,haul,net\n40,2,7,8\n42,1,7,8",
        "tow,40,41,42\nx,1,,1\ny,1,0,0\n,2,0,1",
        "tow,DensES40,DensES41,DensES42\nx,1,0,1\ny,1,0,0\nTotal,2,0,1",
    ],
    ids=range(7),
)
def test_any_layout_gives_the_same_counts(tmp_path, text):
    (tmp_path / "t.csv").write_text(text)
    sample = kp.read_lengths(tmp_path / "t.csv")
    assert sample.counts.to_dict("index") == {1: {40: 2, 41: 0, 42: 1}}
    assert sample.counted and sample.width == 1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("length (cm),count\n4,1", "must be in mm"),
        ("length,count\n4.1,1\n5.2,3", "Convert the lengths to mm"),
        ("length,count\n400,1", "out of range"),
        ("length,count\n40,-1", "out of range"),
        ("length,count\n40,0", "no krill"),
        ("length,month\n40,13", "line 2"),
        ("weight,count\nx,y\nx,z", "no column of lengths"),
        ("tow,40,41,42,95\nx,1,1,1,1", "no column of lengths"),
        ("tow,4.0,4.1,4.2\nx,1,1,1", "no column of lengths"),
        ("length,krill\n" + "\n".join(f"{n},7" for n in range(30, 50)), "no column of counts"),
    ],
    ids=range(10),
)
def test_a_faulty_table_is_refused(tmp_path, text, message):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(kp.InputError, match=message):
        kp.read_lengths(tmp_path / "t.csv")


def test_palmers_tows(test_data):
    path = test_data / "series/palmer_krill_length_data_datazoo.csv"
    sample, totals = kp.read_lengths(path, by="CruiseName"), pd.read_csv(path).iloc[-1, 8:]
    assert len(sample.counts) == 28 and not sample.counted
    np.testing.assert_allclose(sample.counts.sum(), totals.astype(float), atol=1e-3)


def test_the_fit_recovers_mortality_and_selection_from_2_mm_classes(tmp_path, cli):
    rng, lines = np.random.default_rng(0), ["month,length,count"]
    for month, offset in ((12, -1), (1, 0), (3, 2)):
        counts = rng.multinomial(3000, diet(offset, 0.9, 0.7, 33)).reshape(-1, 2).sum(axis=1)
        lines += [f"{month},{2 * n + 1.5},{count}" for n, count in enumerate(counts) if count]
    (tmp_path / "diet.csv").write_text("\n".join(lines))
    outputs = ["--save", tmp_path / "p.toml", "--plot", tmp_path / "fit.png"]
    status, out, summary = cli("lengths", "--fit", tmp_path / "diet.csv", *outputs)
    assert status == 0 and out.startswith("month,length_mm,observed,proportion")
    table = pd.read_csv(io.StringIO(summary), sep=r"\s+", nrows=3)
    truth = np.array([0.9, 0.7, 33])
    assert (abs(table.value - truth) < 3 * table.standard_error).all()
    assert (table.standard_error < 0.06 * truth).all()
    assert summary.splitlines()[-1].startswith("The fit gives mortality 0.")
    again = pd.read_csv(io.StringIO(cli("lengths", "--parameters", tmp_path / "p.toml")[1]))
    np.testing.assert_allclose(again.proportion, diet(0, *truth), atol=0.004)
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    assert "--overwrite" in cli("lengths", "--fit", tmp_path / "diet.csv", *outputs)[2]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--month 13", "1 (January) to 12"),
        ("--mortality -1", "out of range"),
        ("--mortality nan", "out of range"),
        ("--missing 7", "Choose 1 to 6"),
        ("--missing 1,2,3 --missing 4+,5+,6+", "Every year class"),
        ("--region 48", "goes with --run"),
        ("--run nowhere", "There is no"),
        ("--run nowhere --mortality 1", "its own growth"),
        ("--fit a.csv --out a.csv --overwrite", "different files"),
    ],
)
def test_mistakes_are_explained(cli, arguments, message):
    status, out, error = cli("lengths", *arguments.split())
    assert status == 2 and message in error and not out


def test_the_answer_comes_last_and_never_among_the_csv(cli, tmp_path):
    _, out, answer = cli("lengths", "--net")
    table = pd.read_csv(io.StringIO(out))
    assert f"in a net is {table.length_mm @ table.proportion:.1f} mm" in answer
    assert cli("lengths", "--net", "--out", tmp_path / "net.csv")[1] == answer
