"""`--help` is whole, its examples parse, and each command has its Python function's options."""

import inspect
import shlex

import pytest
import typer

import krillpodym_jax as kp
from krillpodym_jax.cli.app import app
from krillpodym_jax.run.options import ANOMALIES, FISHING, FORCING, SCENARIOS, SPIN_UP


def walk(command, words=()):
    yield " ".join(words), command
    for word, child in getattr(command, "commands", {}).items():
        yield from walk(child, (*words, word))


COMMANDS = dict(walk(typer.main.get_command(app)))
READERS = [kp.read_hauls, kp.read_acoustic, kp.read_length_hauls]
IN_PYTHON = {
    "run": [kp.simulate],
    "diff": [kp.diff],
    "compare": [kp.compare, *READERS],
    "calibrate": [kp.calibrate, *READERS],
    "assimilate": [kp.assimilate, *READERS],
    "sources": [kp.sources],
    "catch-limit": [kp.catch_limit, kp.spatial_catch_limit],
    "overlap": [kp.overlap],
    "cycles": [kp.simulate_cycles],
    "lengths": [kp.length_frequency, kp.sample_lengths, kp.fit_lengths],
    "export": [kp.export_dym],
    "doctor": [kp.doctor],
    "forcing build": [kp.build_forcing],
    "forcing inspect": [kp.inspect_forcing],
    "forcing download": [kp.download_forcing],
    "forcing recipe": [],
}
# The options that stand for an argument of another name.
STANDING_FOR = {
    "forcing": FORCING,
    "fishing": FISHING,
    "progress": ["quiet"],
    "hauls": ["krillbase"],
    "path": ["krillbase"],
    "everywhere": ["acoustic_everywhere"],
    "processes": ["process"],
    "fixed": ["fix"],
    "values": ["set"],
    "settings": ["set"],
    "capacity": ["variability", "sam"],
    "selection": ["net"],
    "sample": ["fit"],
    "fields": ["field"],
    "years": ["year"],
    "confirm": ["yes"],
}
LEFT_OUT = {
    "compare": {"acoustic_everywhere"},  # it always takes them all
    "calibrate": {*SCENARIOS},  # surveys are of the ocean as it was
    "assimilate": {*SCENARIOS, *SPIN_UP},  # and it finds its own equilibrium
    "catch-limit": {*ANOMALIES, *SPIN_UP, "mortality", "first_year"},  # Python refuses them
    "cycles": {"production_scale", "spin_up_year"},  # it reads neither
    "lengths": {"grid"},  # a run's file has its own
    "forcing download": {"say"},
}


@pytest.mark.parametrize("name", COMMANDS)
def test_help_is_whole_within_80_columns_and_its_example_parses(cli, name):
    status, text, _ = cli(*name.split(), "--help")
    assert status == 0 and max(map(len, text.splitlines())) <= 80
    command, squeezed = COMMANDS[name], "".join(text.split())
    meanings = [x.help for x in command.params if not x.hidden]
    meanings += [x.help.split("\n\n")[0] for x in getattr(command, "commands", {}).values()]
    assert all("".join(meaning.split()) in squeezed for meaning in meanings)

    program, *words = shlex.split(text.split("Example:")[1].replace("\\\n", ""))
    assert program == "krillpodym" and " ".join(words).startswith(name)
    command = COMMANDS[""]
    while hasattr(command, "commands"):
        command = command.commands[words.pop(0)]
    assert not {*words} & {x.opts[0] for x in command.params if x.hidden}
    command.make_context(program, words)


@pytest.mark.parametrize("name", [n for n, x in COMMANDS.items() if not hasattr(x, "commands")])
def test_a_command_has_the_options_of_its_python_function(name):
    has = {x.name for x in COMMANDS[name].params}
    arguments = {x for function in IN_PYTHON[name] for x in inspect.signature(function).parameters}
    wanted = {option for x in arguments - has for option in STANDING_FOR.get(x, [x])}
    assert wanted - has == LEFT_OUT.get(name, set())


def test_the_singular_chooses_where_and_the_plural_brings_a_file():
    shown = [x for command in COMMANDS.values() for x in command.params if not x.hidden]
    for option in shown:
        flag = option.opts[0]
        assert flag not in ("--polygons", "--catch-area")
        if flag.endswith("regions"):
            assert option.metavar == "FILE" and not option.multiple
        elif flag.endswith("region"):
            assert "AREA" in option.metavar or option.metavar == "W,E,S,N"


@pytest.mark.parametrize(
    ("command", "shown", "former"),
    [
        ("run --catch-total 1", "--catch-region", "--catch-area"),
        ("catch-limit --catch-total 1", "--catch-region", "--catch-area"),
        ("catch-limit --catch-total 1 --catch-region 48", "--region", "--regions"),
        ("sources --region 48", "--regions", "--polygons"),
    ],
)
def test_a_former_spelling_is_hidden_and_means_the_same(
    cli, monkeypatch, tmp_path, command, shown, former
):
    monkeypatch.chdir(tmp_path)
    words = [*command.split(), "--resolution", 20, "--quiet"]
    assert f" {former} " not in cli(*words, "--help")[1]
    for flags in [shown], [former], [shown, former]:
        status, _, error = cli(*words, *(f"{flag}=absent.geojson" for flag in flags))
        assert status == 2 and "absent.geojson" in error
    status, _, error = cli(*words, shown, "a", former, "b")
    assert status == 2 and f"Use only {shown}." in error
