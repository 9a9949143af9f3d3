"""Fetching a recipe's data from Copernicus Marine, a month at a time."""

import itertools
import logging
import os
import shutil
from collections import defaultdict
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from krillpodym_jax._errors import InputError, RunError
from krillpodym_jax._files import PathLike
from krillpodym_jax.ocean_files.download_pieces import DAMAGED, Piece, pieces_of
from krillpodym_jax.results.writing import claim_folder, explained

_SCRATCH = ".downloading"
_LOG_IN = "Log in once with `copernicusmarine login`."
_LATER = "Run the same command later, or choose other years."


class _Unavailable(Exception):
    """The service cannot give a month, or with `every_month` any of its dataset. Others go on."""

    def __init__(self, reason: str, every_month: bool = False) -> None:
        super().__init__(reason)
        self.every_month = every_month


def download_forcing(
    years: int | Iterable[int],
    out: PathLike,
    recipe: PathLike = "paper",
    *,
    confirm: Callable[[], bool] = lambda: True,
    say: Callable[[str], None] = print,
) -> list[Path]:
    """Download what a recipe needs into a folder, and return the whole files that are there.

    It states the size, then asks `confirm`. Files that hold what the recipe asks for are kept, so
    the same call resumes. Months that the service cannot give whole are named in an InputError,
    once all the others are fetched.
    """
    out = Path(out).expanduser()
    pieces = pieces_of([years] if isinstance(years, int) else list(years), out, recipe)
    whole = _already_there(pieces, out, say)
    lacking = [piece for piece in pieces if piece not in whole]
    missed: dict[Piece, str] = {}
    if lacking:
        toolbox = _toolbox()
        _check_login(toolbox)
        _state_size(toolbox, lacking, missed, out, say)
        lacking = [piece for piece in lacking if piece not in missed]
    if lacking and confirm():
        with claim_folder(out, (), overwrite=True), explained(out):
            for number, piece in enumerate(lacking, 1):
                say(f"{piece.path.name} ({number} of {len(lacking)})")
                try:
                    _fetch(toolbox, piece)
                    whole.add(piece)
                except _Unavailable as reason:
                    missed[piece] = str(reason)
                    say(f"  Not kept: {reason}")
    if missed:
        raise InputError(_missed(missed, len(whole), len(pieces)))
    return [piece.path for piece in pieces if piece in whole]


def _already_there(pieces: list[Piece], out: Path, say: Callable[[str], None]) -> set[Piece]:
    faults = {piece: piece.fault(piece.path) for piece in pieces if piece.path.exists()}
    whole = {piece for piece, fault in faults.items() if not fault}
    say(f"{len(whole)} of {len(pieces)} files are already in {out}.")
    if unnamed := [
        piece.path.name for piece in faults if piece in whole and not piece.names_its_dataset()
    ]:
        say(
            f"  {len(unnamed)} of them, from {unnamed[0]}, do not record their dataset. Delete any "
            "that is not of the recipe's."
        )
    for piece in (piece for piece in faults if piece not in whole):
        say(f"  {piece.path.name} will be set aside and fetched again: {faults[piece]}.")
    return whole


def _toolbox() -> Any:
    try:
        import copernicusmarine
    except ImportError:
        raise InputError(
            "Downloading needs the Copernicus Marine toolbox. Install krillpodym-jax's "
            "`copernicus` extra, or run: pip install copernicusmarine"
        ) from None
    logging.getLogger("copernicusmarine").setLevel(logging.WARNING)
    return copernicusmarine


def _check_login(toolbox: Any) -> None:
    """Without a stored account, the toolbox would ask for one at every call."""
    if "COPERNICUSMARINE_MYOCEAN_AUTH" in os.environ:  # a token, which `login` does not know of
        return
    try:
        is_valid = toolbox.login(check_credentials_valid=True)
    except Exception as error:
        raise RunError(
            f"Could not check your Copernicus Marine account: {_one_line(error)} Check the "
            "connection, and run the same command again."
        ) from None
    if not is_valid:
        raise InputError(f"No valid Copernicus Marine account is stored here. {_LOG_IN}")


def _subset(toolbox: Any, piece: Piece, **options: Any) -> Any:
    try:
        response = toolbox.subset(**piece.request, raise_if_updating=True, **options)
    except (toolbox.InvalidUsernameOrPassword, toolbox.CredentialsCannotBeNone):
        raise InputError(f"Copernicus Marine did not accept your account. {_LOG_IN}") from None
    except (toolbox.DatasetNotFound, toolbox.VariableDoesNotExistInTheDataset) as error:
        remedy = (
            f"Check [downloads.{piece.name}] in a copy of the recipe (`krillpodym forcing recipe`)."
        )
        raise _Unavailable(f"{_one_line(error)} {remedy}", every_month=True) from None
    except toolbox.CoordinatesOutOfDatasetBounds:
        raise _Unavailable(f"The dataset does not cover that time or place. {_LATER}") from None
    except toolbox.DatasetUpdating:
        raise _Unavailable(f"The data are still being updated. {_LATER}") from None
    except Exception as error:  # the toolbox passes on those of boto, zarr and requests
        raise RunError(
            f"Fetching {piece.path.name} failed: {_one_line(error)} Whole files are kept: run the "
            "same command again to resume."
        ) from None
    if response is None:  # its prompt for an account was cut short
        raise InputError(f"Copernicus Marine needs an account. {_LOG_IN}")
    return response


def _one_line(error: Exception) -> str:
    return (" ".join(str(error).split()) or type(error).__name__).rstrip(".") + "."


def _state_size(
    toolbox: Any,
    pieces: list[Piece],
    missed: dict[Piece, str],
    out: Path,
    say: Callable[[str], None],
) -> None:
    """Ask the size of one month of each dataset, and scale it by the days that are lacking."""
    total = 0.0
    for name in dict.fromkeys(piece.name for piece in pieces):
        own, estimate = [piece for piece in pieces if piece.name == name], None
        while own and estimate is None:
            try:
                estimate = _subset(toolbox, own[0], dry_run=True)
            except _Unavailable as reason:
                count = len(own) if reason.every_month else 1
                missed |= dict.fromkeys(own[:count], str(reason))
                own = own[count:]
        if estimate is None:
            say(f"  {name}: the service has none of the files")
            continue
        if estimate.file_size is None:
            say(f"  {name}: {len(own)} files, of a size that the service does not state")
            continue
        scale = sum(piece.days for piece in own) / own[0].days / 1e3  # a month's MB to GB in all
        size = estimate.file_size * scale
        total += size
        transfer = (estimate.data_transfer_size or estimate.file_size) * scale
        say(f"  {name}: {len(own)} files, {size:,.1f} GB; at most {transfer:,.1f} GB to transfer")
    folder = next(folder for folder in (out, *out.resolve().parents) if folder.exists())
    free = shutil.disk_usage(folder).free / 1e9
    say(f"In all about {total:,.1f} GB, and {free:,.1f} GB are free.")
    if total > free:
        raise InputError(f"{out} has too little room for {total:,.1f} GB. Choose another --out.")


def _fetch(toolbox: Any, piece: Piece) -> None:
    # A file takes its place only once it is checked: for part of a month, the toolbox just warns.
    scratch = piece.path.parent / _SCRATCH
    shutil.rmtree(scratch, ignore_errors=True)
    scratch.mkdir(parents=True)
    try:
        _subset(toolbox, piece, output_directory=scratch, output_filename=piece.path.name)
        fault = piece.fault(new := scratch / piece.path.name, values_too=True)
        if fault == DAMAGED:
            raise RunError(
                f"{piece.path.name} arrived damaged. Run the same command again to resume."
            )
        if fault:
            raise _Unavailable(f"The file arrived, but {fault}. {_LATER}")
        piece.record_request(new)
        if piece.path.exists():
            names = (piece.path.with_suffix(f".old{n or ''}") for n in itertools.count())
            piece.path.rename(next(name for name in names if not name.exists()))
        new.replace(piece.path)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _missed(missed: dict[Piece, str], n_whole: int, n_all: int) -> str:
    months = defaultdict(list)
    for piece, reason in missed.items():
        months[piece.name, reason].append(piece.month)
    lines = [f"  {name}, {', '.join(when)}: {reason}" for (name, reason), when in months.items()]
    first = f"{n_whole} of {n_all} files are whole. Copernicus Marine cannot give these:"
    return "\n".join([first, *lines])
