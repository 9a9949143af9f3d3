"""The table of a run's options, and all that must agree with it."""

import dataclasses
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest
from small_model import SHORT_LIFE, RandomOcean

import krillpodym_jax as kp
from krillpodym_jax.run.identity import identity_of
from krillpodym_jax.run.options import (
    FISHING,
    FORCING,
    FREE_TO_CHANGE,
    PREDATORS,
    SETTINGS,
    TOP_LEVEL,
)
from krillpodym_jax.run.settings import Settings
from krillpodym_jax.simulation.experiment import read_experiment

NOT_STORED = {
    "forcing",
    "parameters",
    "fishing",
    "out",
    "resume",
    "overwrite",
    "devices",
    "progress",
}


def defaults(rows):
    return {name: row.default for name, row in rows.items()}


def test_simulate_takes_and_explains_each_option_with_its_default():
    arguments = inspect.signature(kp.simulate).parameters
    found = {name: x.default for name, x in arguments.items() if name not in NOT_STORED}
    assert found == defaults(TOP_LEVEL) | {"equilibrium": False}  # files leave a false one out
    assert re.findall(r"^\s+(\w+): ", kp.simulate.__doc__, re.MULTILINE) == list(arguments)


def test_fishing_has_each_option_with_its_default():
    assert {x.name: x.default for x in dataclasses.fields(kp.Fishing)} == defaults(FISHING)


def test_the_forcing_takes_each_option():
    assert kp.load_forcing(**defaults(FORCING) | {"resolution": 20}).grid.dlat > 10


def test_the_manual_has_each_key_that_is_not_spelt_as_its_flag():
    page = (Path(__file__).parents[2] / "docs/running.md").read_text("utf-8")
    told = dict(re.findall(r"^\| `(\w+)`[^|]*\| `(--[\w-]+)` \|$", page, re.MULTILINE))
    flags = {name: row.flag for name, row in (TOP_LEVEL | FORCING | FISHING).items()}
    odd = {name: flag for name, flag in flags.items() if flag != f"--{name.replace('_', '-')}"}
    assert told == odd | {"parameter_file": "--parameters"}


def test_a_restart_holds_a_run_to_the_settings_that_may_not_change():
    values = {"years": 2, "start": "03-01", "equilibrium": True, "draws": 2, "regions": "a.json"}
    identity = identity_of(RandomOcean(), kp.Krillpodym(SHORT_LIFE), Settings.of(**values), 0)
    assert (SETTINGS | PREDATORS).keys() - identity.keys() == set(FREE_TO_CHANGE)


@pytest.mark.parametrize(("key", "table"), [("warming", "forcing"), ("catch_total", "fishing")])
def test_a_key_at_the_top_is_sent_to_its_table(tmp_path, key, table):
    (tmp_path / "trial.toml").write_text(f"{key} = 1")
    with pytest.raises(kp.InputError, match=rf"{key} belongs under a line that says \[{table}\]"):
        read_experiment(tmp_path / "trial.toml")


def test_the_commands_are_declared_without_jax_or_numpy():
    program = "import sys, krillpodym_jax.cli; sys.exit(bool({'jax', 'numpy'} & {*sys.modules}))"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
