"""The one way that the commands declare an option."""

from functools import partial
from typing import Any

from typer import Option


def option(flag: str, metavar: str | None, text: str, *, show_default: bool = False) -> Any:
    return Option(flag, metavar=metavar, help=text, show_default=show_default)


# For options whose help does not state their default.
shown_option = partial(option, show_default=True)
