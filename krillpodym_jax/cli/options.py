"""The one way that the commands declare their options, and those that several of them have."""

import sys
from collections.abc import Callable, Iterable
from inspect import Parameter, Signature
from pathlib import Path
from types import SimpleNamespace
from typing import Annotated, Any

import typer

from krillpodym_jax.run.options import FORCING, SCENARIOS, Option, table

REQUIRED = Parameter.empty  # as an option's default
ARGUMENT = "argument"  # as its flag, if it is typed with none

PARAMETERS = Option(
    "parameters", str, "FILE", "A parameter file, or a named set such as krillbase."
)
PARAMETER_FILE = Option("parameters", Path, "FILE", "A TOML file of parameters.")
SET = Option("set", list[str], "NAME=VALUE", "Set one parameter. Repeatable.")
OVERWRITE = Option("overwrite", bool, "", "Replace what is already there.")
QUIET = Option("quiet", bool, "", "Print no progress.")
JSON = Option("json", bool, "", "Print the results as JSON.")
# Of the commands whose own default is coarser than a run's.
COARSE_FORCING = table(
    FORCING["source"], FORCING["resolution"]._replace(meaning="Default: the file's, or 1.")
)


def out_folder(default: str) -> Option:
    return Option("out", Path, "DIR", "Default: {}.", Path(default))


def unset(rows: Iterable[Option]) -> list[Option]:
    """The rows with no defaults, so that a command can tell which were typed."""
    return [row._replace(default=None) for row in rows]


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


def command(*rows: Option) -> Callable[[Callable[[Typed], None]], Callable[..., None]]:
    """Give a function of `Typed` the signature from which Typer reads these options."""

    def decorate(function: Callable[[Typed], None]) -> Callable[..., None]:
        def call(**values: Any) -> None:
            function(Typed(**values))

        call.__name__, call.__doc__ = function.__name__, function.__doc__
        vars(call)["__signature__"] = Signature(list(map(_parameter, table(*rows).values())))
        return call

    return decorate


def _parameter(row: Option) -> Parameter:
    about: dict[str, Any] = {"metavar": row.metavar or None, "help": row.meaning}
    if row.flag == ARGUMENT:
        declared = typer.Argument(**about)
    else:
        declared = typer.Option(
            row.flag, show_default="default" not in row.meaning.lower(), **about
        )
    default = bool(row.default) if row.kind is bool else row.default
    kind = Annotated[row.kind, declared]  # type: ignore[name-defined]
    return Parameter(row.name, Parameter.KEYWORD_ONLY, default=default, annotation=kind)


def number_or_text(text: str, kind: type = float) -> Any:
    """The number that a text is, or else the text, for the Python function to judge."""
    try:
        return kind(text)
    except ValueError:
        return text


def say(*lines: object) -> None:
    """Tell of progress, and keep it apart from the results."""
    print(*lines, sep="\n", file=sys.stderr, flush=True)
