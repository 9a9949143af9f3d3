"""The errors that a user can mend, as opposed to faults in the package."""

import difflib
from collections.abc import Iterable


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
