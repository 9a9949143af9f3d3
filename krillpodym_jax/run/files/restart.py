"""The restart file: a run's exact state, its totals so far, and what it is a run of."""

import json
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from krillpodym_jax._errors import InputError
from krillpodym_jax._files import PathLike, check_format_version
from krillpodym_jax._version import __version__
from krillpodym_jax.core.arrays import is_stored_array
from krillpodym_jax.engine.state import Cohorts, State
from krillpodym_jax.results.writing import whole_file

FORMAT_VERSION = 3  # which has array parameters; a restart with none is written as version 2
FILE_NAME = "restart.npz"
_DAMAGED = (OSError, EOFError, KeyError, TypeError, ValueError, zipfile.BadZipFile)
_GROUPS = ("deep", "surface")


class Restart(NamedTuple):
    """`identity` holds everything that must be the same for a run to go on from here."""

    state: State
    series: dict[str, np.ndarray]
    identity: dict[str, Any]
    others: dict[str, State]  # the populations beside the main one, once they differ from it


def write_restart(path: Path, restart: Restart) -> None:
    version = FORMAT_VERSION if any(map(is_stored_array, restart.identity.values())) else 2
    about = {"format_version": version, "package_version": __version__}
    arrays: dict[str, Any] = {
        "about": json.dumps(about | {"identity": restart.identity}),
        "step": restart.state.step,
    }
    groups: dict[str, dict[str, Any]] = {"series": restart.series}
    for prefix, state in {
        "": restart.state,
        **{f"{n}/": x for n, x in restart.others.items()},
    }.items():
        for name in _GROUPS:
            arrays[f"{prefix}{name}_age"], groups[prefix + name] = getattr(state, name)
    for group, members in groups.items():
        arrays |= {f"{group}.{name}": values for name, values in members.items()}
    with whole_file(path) as scratch, scratch.open("wb") as file:
        np.savez(file, **arrays)


def read_identity(path: Path) -> dict[str, Any]:
    """A restart's identity alone."""
    try:
        with path.open("rb") as file, np.load(file) as archive:
            return json.loads(str(archive["about"]))["identity"]
    except _DAMAGED:
        return read_restart(path).identity  # which explains


def read_restart(path: PathLike) -> Restart:
    """From a restart file or a run's folder. The archive's checksums catch any damage."""
    path = Path(path, FILE_NAME) if Path(path).is_dir() else Path(path)
    try:
        with path.open("rb") as file, np.load(file) as archive:
            about = json.loads(str(archive["about"]))
            check_format_version(path, about["format_version"], FORMAT_VERSION)
            arrays = dict(archive)

        def group(prefix: str) -> dict[str, Any]:
            names = [name for name in arrays if name.startswith(f"{prefix}.")]
            return {name.partition(".")[2]: arrays[name] for name in names}

        def state(prefix: str, amount: str = "numbers") -> State:
            deep, surface = (
                Cohorts(
                    arrays[f"{prefix}{name}_age"], {"numbers": arrays[f"{prefix}{name}.{amount}"]}
                )
                for name in _GROUPS
            )
            return State(deep, surface, None, arrays["step"])

        others = {name: state(f"{name}/") for name, *rest in (n.split("/") for n in arrays) if rest}
        # Version 1 kept another population as a second amount of the same cohorts.
        others |= {name: state("", name) for name in group("surface").keys() - {"numbers"}}
        return Restart(state(""), group("series"), about["identity"], others)
    except InputError:
        raise
    except _DAMAGED as error:
        raise InputError(
            f"{path} is not a whole restart file ({error}). Put back a good copy, or start the "
            "run again with --overwrite."
        ) from None
