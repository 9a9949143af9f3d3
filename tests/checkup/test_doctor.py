import json
import os
import shutil
import subprocess
import sys

import pytest

from krillpodym_jax import RunError
from krillpodym_jax.checkup import doctor

TASKS = "step", "equilibrium", "gradient"


def command(*arguments, **variables):
    program = [sys.executable, "-m", "krillpodym_jax", *map(str, arguments)]
    return subprocess.run(program, env=os.environ | variables, capture_output=True, text=True)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_every_backend_of_this_machine_agrees_with_the_reference():
    """A GPU is among them if there is one."""
    job = command("doctor", "--json", JAX_PLATFORMS="")
    assert job.returncode == 0, job.stdout + job.stderr
    report = json.loads(job.stdout)
    assert report["backend"] in ("compiled", "gpu") and report["reason"]
    assert report["checks"].keys() == {report["backend"], "compiled", "jax"}
    for check in report["checks"].values():
        assert all(0 < check["tasks"][task]["error"] < 1e-4 for task in TASKS)
    assert report["caches"]["kernel"]["files"] >= 1


@pytest.mark.parametrize(
    "values, said",
    [([1.0, 1.01], "WRONG"), ([1.0, float("nan")], "NaN"), (None, "stopped: Illegal instruction")],
)
def test_a_backend_that_is_wrong_or_crashes_fails_the_command(monkeypatch, cli, values, said):
    def trial(name):
        if name == "gpu" and values is None:
            raise RunError("The gpu trial stopped: Illegal instruction")
        found = {"backend": "gpu", "reason": "It has a card.", "devices": ["cuda:0"]}
        result = {
            "values": values if name == "gpu" else [1.0, 1.0],
            "first_seconds": 2,
            "seconds": 1,
        }
        tasks = {"tasks": {task: dict(result) for task in TASKS}}
        return found if name in ("none", "compiled") else found | tasks

    monkeypatch.setattr(doctor, "_trial", trial)
    status, text, _ = cli("doctor")
    assert status == 1 and said in text and "Failed: gpu." in text
    checks = json.loads(cli("doctor", "--json")[1], parse_constant=pytest.fail)["checks"]
    assert [check["status"] for check in checks.values()] == ["failed", "absent", "passed"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments, name, value",
    [
        (["run", "--resolution", "20"], "JAX_PLATFORMS", "nonesuch"),
        (["cycles"], "JAX_PLATFORMS", "rocm"),
        (["catch-limit"], "JAX_ENABLE_X64", "perhaps"),
    ],
)
def test_a_jax_that_cannot_start_gets_one_plain_line(tmp_path, arguments, name, value):
    job = command(*arguments, "--out", tmp_path / "out", **{name: value})
    assert (job.returncode, job.stderr.count("\n")) == (2, 1), job.stderr
    assert f"{name}={value}" in job.stderr


@pytest.mark.slow
def test_the_doctor_reports_a_jax_that_cannot_start():
    job = command("doctor", "--json", JAX_PLATFORMS="nonesuch")
    report = json.loads(job.stdout)
    assert (job.returncode, report["backend"]) == (2, None)
    assert "JAX_PLATFORMS=nonesuch" in report["reason"] and "jax" in report["versions"]


def test_a_gpus_memory_is_taken_as_it_is_needed_unless_the_user_says_otherwise():
    name = "XLA_PYTHON_CLIENT_PREALLOCATE"
    program = [sys.executable, "-c", f"import os, krillpodym_jax; print(os.environ['{name}'])"]
    unset = {key: value for key, value in os.environ.items() if key != name}
    for given, wanted in ((unset, "false"), (unset | {name: "true"}, "true")):
        assert subprocess.check_output(program, env=given, text=True).strip() == wanted
