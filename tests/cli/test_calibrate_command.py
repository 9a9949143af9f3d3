"""What `calibrate` refuses before it reads anything."""


def test_refit_is_refused_with_no_folds(cli, tmp_path):
    command = "calibrate --krillbase absent.csv --refit --out"
    status, _, error = cli(*command.split(), tmp_path / "fit", "--sectors", 0)
    assert status == 2 and "--refit has no effect" in error
    assert "absent.csv" in cli(*command.split(), tmp_path / "fit")[2]
