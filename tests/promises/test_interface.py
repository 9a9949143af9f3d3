"""A program written against a release keeps working. The interface may only grow."""

import json
from pathlib import Path

import pytest
from promises.interface import arguments, describe

RELEASES = {
    path.stem: json.loads(path.read_text()) for path in Path(__file__).parent.glob("interface_v*")
}


@pytest.fixture(scope="module", params=sorted(RELEASES))
def released(request):
    return RELEASES[request.param]


@pytest.fixture(scope="module")
def today(released):
    return describe(released["python"])


def breaks(before, now):
    """The arguments through which a call that was valid would fail, or mean something else."""
    current = {name: (place, *rest) for place, (name, *rest) in enumerate(now)}
    for place, (name, kind, *default) in enumerate(before):
        if kind.startswith("var_"):
            if kind not in (argument[1] for argument in now):
                yield f"{name} is gone"
        elif name not in current:
            yield f"{name} is gone"
        else:
            new_place, new_kind, *new_default = current[name]
            if new_kind not in (kind, "positional_or_keyword"):
                yield f"{name} is now {new_kind}"
            elif kind != "keyword_only" and new_place != place:
                yield f"{name} has moved"
            if default and new_default != default:
                yield f"{name} had the default {default}, and has {new_default}"
    known = {argument[0] for argument in before}
    for name, kind, *default in now:
        if name not in known and not default and not kind.startswith("var_"):
            yield f"{name} is new and required"


@pytest.mark.parametrize(
    ("changed", "allowed"),
    [
        (lambda a, b=1, *, c=2: 0, True),
        (lambda a=0, b=1, c=2, *, d=3, **more: 0, True),
        (lambda a, *, c=2: 0, False),
        (lambda a, *, b=1, c=2: 0, False),
        (lambda a, d=3, b=1, *, c=2: 0, False),
        (lambda a, b=1, *, c=3: 0, False),
        (lambda a, b, *, c=2: 0, False),
        (lambda a, b=1, *, c=2, d: 0, False),
    ],
)
def test_additions_pass_and_breaks_are_found(changed, allowed):
    found = list(breaks(arguments(lambda a, b=1, *, c=2: 0), arguments(changed)))
    assert (not found) == allowed


def test_every_name_is_there_and_takes_its_arguments(released, today):
    assert released["python"].keys() - today["python"].keys() == set()
    found = [
        f"{name}: {fault}"
        for name, before in released["python"].items()
        if before is not None
        for fault in breaks(before, today["python"][name] or [])
    ]
    assert found == []


def test_every_parameter_is_there(released, today):
    for name, parameters in released["parameters"].items():
        assert set(parameters) <= set(today["parameters"][name])


def test_every_command_takes_its_arguments_and_flags(released, today):
    for name, before in released["commands"].items():
        now = today["commands"][name]
        old, new = (dict(enumerate(c["arguments"])) | c["flags"] for c in (before, now))
        assert old.keys() - new.keys() == set(), name
        for word, about in new.items():
            if word not in old:
                assert not about["required"], (name, word)
            elif old[word]["required"]:  # it may become optional, with any default
                as_required = about | {"required": True, "default": old[word]["default"]}
                assert as_required == old[word], (name, word)
            else:
                may_repeat = {"repeats": True} if about.get("repeats") else {}  # once still works
                assert about == old[word] | may_repeat, (name, word)
