"""The checker of type hints and array shapes under pytest. As in mypy, an int is a float."""

import threading

from beartype import BeartypeConf, beartype

_check = beartype(conf=BeartypeConf(is_pep484_tower=True))


def checked(function):
    # Decorating swaps the process's handler of warnings, so from a worker it can lose a test's.
    return _check(function) if threading.current_thread() is threading.main_thread() else function
