"""What `--help` shows: options in titled groups, with nothing cut off, and then an example."""

import inspect
import re
import textwrap
from collections.abc import Callable
from typing import Any

import typer
from typer.core import TyperCommand, TyperGroup

_MARGIN = 28  # columns before an option's meaning


class _Example:
    """Shows the epilog as a command line to paste into a shell."""

    epilog: str | None

    def format_epilog(self, ctx: Any, formatter: Any) -> None:
        lines = ["  krillpodym"]
        for part in re.split(r" (?=--)", self.epilog or ""):
            if len(f"{lines[-1]} {part} \\") <= formatter.width:
                lines[-1] += f" {part}"
            else:
                lines.append(f"      {part}")
        formatter.write("\nExample:\n" + " \\\n".join(lines) + "\n")


class Commands(_Example, TyperGroup):
    """A list of commands, with an example."""


class _Grouped(_Example, TyperCommand):
    def format_options(self, ctx: Any, formatter: Any) -> None:
        groups: dict[str, list[str]] = {}
        for option in self.params:
            if record := option.get_help_record(ctx):  # a hidden one has none
                term, meaning = record
                if option.param_type_name == "argument":  # Typer would add its Python type
                    term = str(option.metavar)
                title = vars(option)["rich_help_panel"]
                groups.setdefault(title, []).append(_entry(term, meaning, formatter.width))
        for title, entries in groups.items():
            formatter.write(f"\n{title}:\n{''.join(entries)}")


def _entry(term: str, meaning: str, width: int) -> str:
    """An option and its meaning. No line ends within a flag or a span of years."""
    margin, term = " " * _MARGIN, f"  {term}"
    text = textwrap.fill(
        meaning, width, initial_indent=margin, subsequent_indent=margin, break_on_hyphens=False
    )
    fits = len(term) + 2 <= _MARGIN
    return f"{term}{text[len(term) :]}\n" if fits else f"{term}\n{text}\n"


def add(app: typer.Typer, *commands: Callable[..., None]) -> None:
    """List functions that `command` has declared, each by the whole of its first paragraph."""
    for command in commands:
        purpose = inspect.cleandoc(command.__doc__ or "").partition("\n\n")[0]
        app.command(cls=_Grouped, short_help=purpose, epilog=vars(command)["example"])(command)
