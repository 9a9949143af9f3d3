"""The one way that the commands declare their options, and those that several of them have."""

import sys
from collections.abc import Callable, Iterable, Mapping
from inspect import Parameter, Signature
from pathlib import Path
from types import SimpleNamespace
from typing import Annotated, Any, get_origin

import typer

from krillpodym_jax._errors import InputError
from krillpodym_jax.run.options import FORCING, OCEAN, SCENARIOS, Option, table

REQUIRED = Parameter.empty  # as an option's default
ARGUMENT = "argument"  # as its flag, if it is typed with none

PARAMETERS = Option(
    "parameters", str, "SET|FILE", "paper (default), surveys, atlas, krillbase or a TOML file."
)
PARAMETER_FILE = Option("parameters", Path, "FILE", "A TOML file of parameters.")
SET = Option("set", list[str], "NAME=VALUE", "Set one parameter.")
OVERWRITE = Option("overwrite", bool, "", "Replace what is already there.")
QUIET = Option("quiet", bool, "", "Print no progress.")
JSON = Option("json", bool, "", "Print the results as JSON.")
# Of the commands whose own default is coarser than a run's.
COARSE_OCEAN = table(
    *OCEAN.values(),
    OCEAN["resolution"]._replace(meaning="The grid's spacing. Default: the file's, or 1."),
)


def out_folder(default: str) -> Option:
    return Option("out", Path, "DIR", "The folder to write.", Path(default))


def unset(rows: Iterable[Option]) -> list[Option]:
    """The rows with no defaults, so that a command can tell which were typed."""
    return [row._replace(default=None) for row in rows]


def without(rows: Mapping[str, Option], *names: str) -> list[Option]:
    return [row for name, row in rows.items() if name not in names]


class Typed(SimpleNamespace):
    """A command's options by name."""

    def given(self, names: Iterable[str]) -> dict[str, Any]:
        """Those that have a value, as keywords to pass on. The rest keep Python's defaults."""
        values = {name: getattr(self, name) for name in names}
        return {name: x for name, x in values.items() if x is not None and x is not False}

    def assigned(self) -> dict[str, Any]:
        """The values of --set."""
        from krillpodym_jax.model.parameter_files import parse_assignments

        return parse_assignments(self.set or [])

    def parameter_values(self) -> dict[str, Any]:
        """The values in the file of --parameters, overridden by --set."""
        from krillpodym_jax.model.parameter_files import read_parameter_values

        file = self.parameters
        return (read_parameter_values(Path(file).absolute()) if file else {}) | self.assigned()

    def forcing_options(self) -> dict[str, Any]:
        """Those of `load_forcing` that were typed."""
        typed = self.given(name for name in FORCING if hasattr(self, name))
        return typed | {name: number_or_text(typed[name]) for name in SCENARIOS if name in typed}

    def forcing(self, bundled_resolution: float | None = None) -> Any:
        """The forcing that is named, with whichever of its options the command has."""
        from krillpodym_jax.ocean_files.load import load_forcing

        options = self.forcing_options()
        if self.source in (None, "bundled"):
            options.setdefault("resolution", bundled_resolution)
        return load_forcing(**options)


def command(
    groups: Mapping[str, Iterable[Option]], *, example: str
) -> Callable[[Callable[[Typed], None]], Callable[..., None]]:
    """Give a function of `Typed` the signature from which Typer reads these options.

    Args:
        groups: The options under each title of `--help`.
        example: What follows `krillpodym` in a typical use.
    """
    rows = [(title, row) for title, group in groups.items() for row in table(*group).values()]
    renamed = [row for _, row in rows if row.former_flag]
    parameters = [_parameter(row, title) for title, row in rows]
    for row in renamed:
        parameters.append(_parameter(row._replace(name=f"former_{row.name}", flag=row.former_flag)))

    def decorate(function: Callable[[Typed], None]) -> Callable[..., None]:
        def call(**values: Any) -> None:
            for row in renamed:
                values[row.name] = _either(row, values[row.name], values.pop(f"former_{row.name}"))
            function(Typed(**values))

        call.__name__, call.__doc__ = function.__name__, function.__doc__
        vars(call).update(__signature__=Signature(parameters), example=example)
        return call

    return decorate


def _either(row: Option, value: Any, former: Any) -> Any:
    if value and former and value != former:
        raise InputError(
            f"{row.former_flag} is an older spelling of {row.flag}, and they were given different "
            f"values. Use only {row.flag}."
        )
    return value or former


def _parameter(row: Option, title: str | None = None) -> Parameter:
    """One with no title is hidden."""
    about: dict[str, Any] = {"help": _meaning(row), "show_default": False}
    about |= {"rich_help_panel": title, "hidden": not title}
    if row.flag == ARGUMENT:
        declared = typer.Argument(metavar=row.metavar or row.name.upper(), **about)
    else:
        declared = typer.Option(row.flag, metavar=row.metavar or None, **about)
    default = bool(row.default) if row.kind is bool else row.default
    kind = Annotated[row.kind, declared]  # type: ignore[name-defined]
    return Parameter(row.name, Parameter.KEYWORD_ONLY, default=default, annotation=kind)


def _meaning(row: Option) -> str:
    sentences = [row.meaning]
    if get_origin(row.kind) is list and row.flag != ARGUMENT:
        sentences.append("Repeatable.")
    is_told = row.kind is bool or "default" in row.meaning.lower()
    if not is_told and row.default not in (None, REQUIRED):
        sentences.append(f"Default: {row.default}.")
    return " ".join(sentences)


def number_or_text(text: str, kind: type = float) -> Any:
    """The number that a text is, or else the text, for the Python function to judge."""
    try:
        return kind(text)
    except ValueError:
        return text


def say(*lines: object) -> None:
    """Tell of progress, and keep it apart from the results."""
    print(*lines, sep="\n", file=sys.stderr, flush=True)
