"""Parameters to and from TOML files, named sets, and NAME=VALUE text."""

import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import tomli_w

from krillpodym_jax._errors import InputError, unknown_name
from krillpodym_jax._files import PathLike, read_toml
from krillpodym_jax.biology.origin import PAPER, grid_of_fit
from krillpodym_jax.biology.parameters import Parameters, as_processes
from krillpodym_jax.biology.processes import Process
from krillpodym_jax.core.packing import is_packed, packed
from krillpodym_jax.core.parameters import ParameterSet
from krillpodym_jax.results.writing import whole_file

FORMAT_VERSION = 3  # a file is written in the lowest version that holds it
_NAMED_SETS = Path(__file__).parent.parent / "biology" / "sets"


def format_version(parameters: ParameterSet, *tables: Mapping[str, Any]) -> int:
    """Version 2 has arrays, and version 3 has `packed` ones in these tables."""
    if any(is_packed(x) for table in tables for x in table.values()):
        return 3
    return 2 if any(spec.shape for spec in parameters.specs().values()) else 1


def named_sets() -> list[str]:
    return [PAPER, *sorted(path.stem for path in _NAMED_SETS.glob("*.toml"))]


def load_parameters(source: PathLike, *, processes: Iterable[Process] = ()) -> Parameters:
    """The parameters in a TOML file, or a set that comes with the package, by its name.

    A file stores only the names of its processes. Pass those that are your own as `processes`.
    """
    values, about = _values_and_about(source)
    try:
        named = as_processes(values.pop("processes", ()), own := list(processes))
        loaded = Parameters(**values, processes=[*named, *(p for p in own if p not in named)])
        loaded = loaded.named(str(source))
        return loaded.replace(origin={**loaded.origin, **grid_of_fit(about)})
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def whole_set(source: PathLike) -> dict[str, Any]:
    """The keywords that make a file's or named set's `Parameters`, to lay other values over."""
    return _keywords(load_parameters(source))


def overlaid(values: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords of `Parameters`, with changes. A whole set leaves nothing of the old one."""
    is_whole = "origin" in changes or changes.keys() >= Parameters.specs().keys()
    if is_whole or not values:
        return dict(changes)
    return _keywords(Parameters(**values).replace(changes))


def _keywords(parameters: Parameters) -> dict[str, Any]:
    extras = {"draws": parameters.draws, "origin": parameters.origin}
    return parameters.to_dict() | {name: x for name, x in extras.items() if x}


def read_parameter_values(source: PathLike) -> dict[str, Any]:
    """A file's values, from its `[parameters]` table or its top level, and its `[draws]`."""
    return _values_and_about(source)[0]


def _values_and_about(source: PathLike) -> tuple[dict[str, Any], Any]:
    path = Path(source)
    if not path.is_file() and not path.suffix and path.name == str(source):
        if source == PAPER:
            return {}, None
        if source not in named_sets():
            raise unknown_name("parameter file or set", str(source), named_sets())
        path = _NAMED_SETS / f"{source}.toml"
    content = read_toml(path, FORMAT_VERSION)
    about, table = content.pop("about", None), content.pop("parameters", {})
    if not isinstance(table, dict):
        raise InputError(f"{path}: `parameters` must be a table, headed [parameters].")
    if twice := sorted(content.keys() & table.keys()):
        raise InputError(f"{path} sets {twice[0]} twice. Keep one.")
    return content | table, about


def save_parameters(
    parameters: ParameterSet,
    path: PathLike,
    *,
    about: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> None:
    """Write every numeric parameter, with its meaning and unit, and any draws."""
    tables = {
        title: {name: packed(x) for name, x in getattr(parameters, title, {}).items()}
        for title in ("draws", "assimilated")
    }
    lines = [f"format_version = {format_version(parameters, *tables.values())}", "", "[parameters]"]
    specs, values = parameters.specs(), parameters.to_dict()
    if "processes" in values:
        lines.append(f"processes = {json.dumps(values.pop('processes'))}")
    for name, value in values.items():
        unit = "" if specs[name].unit == "1" else f" ({specs[name].unit})"
        lines += [f"{line}  # {specs[name].meaning}{unit}" for line in _lines(name, value)]
    for title, table in tables.items():
        if table:
            lines += ["", f"[{title}]", *(x for name in table for x in _lines(name, table[name]))]
    lines += ["", tomli_w.dumps({"about": dict(about)})] if about else [""]
    with whole_file(path, overwrite) as scratch:
        scratch.write_text("\n".join(lines), encoding="utf-8")


def _lines(name: str, value: Any) -> list[str]:
    """A map's coordinates and values have a dotted key each, as have a packed array's parts."""
    parts = value if isinstance(value, dict) else {"": value}
    return [f"{name}{part and '.'}{part} = {x!r}" for part, x in parts.items()]


def parse_assignments(assignments: Iterable[str]) -> dict[str, float]:
    """Values typed as NAME=VALUE."""
    values = {}
    for text in assignments:
        name, _, value = text.partition("=")
        try:
            values[name.strip()] = float(value.replace("−", "-"))
        except ValueError:
            raise InputError(
                f"Cannot read {text!r}. Write NAME=NUMBER with a decimal point: ice_weight=0.5."
            ) from None
    return values


def refuse_idle_values(
    assigned: Mapping[str, float], kind: type[ParameterSet], idle: Iterable[str], cause: str
) -> None:
    """Refuse to --set parameters that this work does not read, unless to their defaults."""
    for name in idle:
        if name in assigned and assigned[name] != kind.specs()[name].default:
            raise InputError(f"--set {name} has no effect {cause}, or leave it out.")
