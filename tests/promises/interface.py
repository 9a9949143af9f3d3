"""Describe the public interface of whichever krillpodym_jax is on the path.

interface_v1.json is commit 5204906's and interface_v2.json is be3345d's, each from
`PYTHONPATH=CHECKOUT python interface.py`.
An argument is [name, kind] or [name, kind, default].
"""

import dataclasses
import inspect
import json
import re

import typer

import krillpodym_jax as kp
from krillpodym_jax.cli.app import app


def text(value):
    """A default as text that does not depend on where it is defined."""
    if inspect.isfunction(value) or inspect.isclass(value):
        return value.__name__
    return re.sub(r" at 0x\w+|^(Posix|Windows)(?=Path)", "", repr(value))


def arguments(function):
    try:
        found = inspect.signature(function).parameters.values()
    except ValueError:  # an exception's are built in
        return []
    return [
        [a.name, a.kind.name.lower(), *([] if a.default is a.empty else [text(a.default)])]
        for a in found
    ]


def members(cls):
    names = {name for base in cls.__mro__ if ours(base) for name in vars(base)}
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls)}
    return sorted(name for name in names if not name.startswith("_") or name == "__call__")


def ours(thing):
    return thing.__module__.startswith(kp.__name__)


def python_names(names):
    """The arguments of each public name and member, or None for what is not called."""
    found = {}
    for name in filter(names.__contains__, kp.__all__):
        thing = getattr(kp, name)
        found[name] = arguments(thing) if callable(thing) else None
        for member in members(thing) if inspect.isclass(thing) else ():
            value = getattr(thing, member, None)
            found[f"{name}.{member}"] = arguments(value) if callable(value) else None
    return found


def commands(command=None, name="krillpodym"):
    """Each command's positional arguments in order, and its flags."""
    command = command or typer.main.get_command(app)
    found = {name: {"arguments": [], "flags": {}}}
    for p in command.params:
        about = {"required": p.required, "values": p.nargs, "default": text(p.default)}
        if p.param_type_name == "argument":
            found[name]["arguments"].append(about)
        else:
            about |= {"switch": p.is_flag, "repeats": p.multiple}
            found[name]["flags"] |= dict.fromkeys([*p.opts, *p.secondary_opts], about)
    for word, child in getattr(command, "commands", {}).items():
        found |= commands(child, f"{name} {word}")
    return found


def describe(names=kp.__all__):
    sets = kp.Parameters, kp.CycleParameters, kp.LengthParameters
    parameters = {cls.__name__: list(cls.specs()) for cls in sets}
    return {"python": python_names(names), "parameters": parameters, "commands": commands()}


if __name__ == "__main__":
    parts = []
    for part, entries in describe().items():
        lines = ",\n".join(f"{json.dumps(n)}: {json.dumps(x)}" for n, x in entries.items())
        parts.append(f'"{part}": {{\n{lines}\n}}')
    print("{" + ",\n".join(parts) + "}")
