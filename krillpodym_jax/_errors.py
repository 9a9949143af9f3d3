"""The errors that a user can mend, as opposed to faults in the package."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """A mistake in a file, option or argument. The message names the cause and the remedy."""


class RunError(RuntimeError):
    """A run that started and could not go on. The message says what was kept."""


class Interrupted(KeyboardInterrupt):
    """A run that a signal stopped, once it had saved its restart."""

    def __init__(self, message: str, signal: int) -> None:
        super().__init__(message)
        self.signal = signal


def unknown_name(kind: str, name: str, known: Iterable[str]) -> InputError:
    """The error for a misspelt name, offering the nearest one that exists."""
    names = sorted(known)
    nearest = difflib.get_close_matches(name.lower(), names, n=1, cutoff=0.5)
    remedy = f"Did you mean {nearest[0]!r}?" if nearest else f"Choose from: {', '.join(names)}."
    return InputError(f"Unknown {kind} {name!r}. {remedy}")


@contextmanager
def blaming(where: object) -> Iterator[None]:
    """Put the file, or the place in it, in front of a message about "it"."""
    try:
        yield
    except InputError as error:
        stop = "" if str(error).endswith((".", "?")) else "."
        error.args = (f"{where}: {error}{stop}",)
        raise


def first_few(names: Iterable[str], most: int, between: str = ", ") -> str:
    """Such as 'a, b and 3 more'."""
    names = list(names)
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return between.join(names[:most]) + more
