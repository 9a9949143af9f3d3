"""The readers' messages advise the options of a build, which their other callers lack."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from krillpodym_jax._errors import InputError

_OF_A_FIELD = r"--(units|select|derive|repeat|vectors)\b|in a recipe"
_OF_THE_WHOLE = r"--(start|end|region)\b"

# What a message may mention, and the sentence to add if it does.
FOR_WITH_FIELDS = {
    _OF_A_FIELD: 'In `with_fields`, give the field as a table: {"file": ..., "KEY": ...}.',
    _OF_THE_WHOLE: "For other limits, use `build_forcing`'s `start`, `end` or `region`.",
    "--field": 'In `with_fields`, that is NAME="FILE:VARIABLE".',
}
FOR_AN_ANOMALY = {
    _OF_A_FIELD: "For an anomaly, set such a key beside `file` in an experiment's table "
    "[forcing.anomaly.NAME], or in a dict in Python.",
    "--field": "For an anomaly, that is --anomaly NAME=FILE:VARIABLE.",
    "--(start|end)": "An anomaly's files can have no gap, whichever years are run.",
    "temperature lies between": "Some products give the ice's own temperature where the sea is "
    "frozen: use one of the water's.",
}
FOR_A_FORCING_FILE = {
    f"{_OF_A_FIELD}|{_OF_THE_WHOLE}": "Those are options of `krillpodym forcing build` "
    "(`build_forcing` in Python), which can take this file as a source."
}


@contextmanager
def advising(sentences: dict[str, str]) -> Iterator[None]:
    """Add to a refusal how this caller's user can follow its advice."""
    try:
        yield
    except InputError as error:
        added = [text for mention, text in sentences.items() if re.search(mention, str(error))]
        error.args = (" ".join([str(error), *added]),)
        raise
