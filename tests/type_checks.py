"""The checker of type hints and array shapes under pytest. As in mypy, an int is a float."""

import sys
import threading

from beartype import BeartypeConf, beartype
from jaxtyping import install_import_hook

_CHECKED = [
    *("core", "engine", "biology", "transport", "fishing.harvest", "connectivity.tagged"),
    *("cycles.competition", "cycles.energetics", "cycles.parameters"),
]
_check = beartype(conf=BeartypeConf(is_pep484_tower=True))


def checked(function):
    # Decorating swaps the process's handler of warnings, so from a worker it can lose a test's.
    return _check(function) if threading.current_thread() is threading.main_thread() else function


# The hook of jaxtyping 0.3 fails on Python 3.15.
if sys.version_info < (3, 15):
    install_import_hook([f"krillpodym_jax.{name}" for name in _CHECKED], "type_checks.checked")
