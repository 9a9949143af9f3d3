"""A calibration's folder: its results, and a checkpoint for each start."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from krillpodym_jax._errors import InputError
from krillpodym_jax._files import PathLike
from krillpodym_jax.results.writing import claim_folder, remove, resumable

PARAMETERS, REPORT, CHECKPOINT = "parameters.toml", "report.html", "checkpoint.json"
FILE_NAMES = (PARAMETERS, "calibration.json", REPORT, "estimates.csv", "residuals.csv", "skill.csv")


@contextmanager
def claimed(folder: PathLike | None, *, resume: bool, overwrite: bool) -> Iterator[Path | None]:
    """Lock the folder, and refuse to replace results unasked. Gives the first checkpoint's path."""
    if resume and overwrite:
        raise InputError("Choose one of --resume and --overwrite.")
    if folder is None:
        if resume:
            raise InputError("resume needs the calibration's folder as `out`.")
        yield None
        return
    checkpoint = Path(folder) / CHECKPOINT
    with claim_folder(folder, FILE_NAMES, overwrite or resume or checkpoint.exists()):
        if resume and not checkpoint.exists():
            raise InputError(f"{folder} has no {CHECKPOINT} to resume from. Leave out --resume.")
        if checkpoint.exists() and not (resume or overwrite):
            raise InputError(
                f"{folder} already holds a calibration. Pass --resume to go on with it. To start "
                "again, choose another --out, or pass --overwrite."
            )
        with resumable(checkpoint):
            yield checkpoint


def checkpoint_of(start: int, first: Path) -> Path:
    """That of a start, counted from 1."""
    return first.with_stem(f"{first.stem}-{start}") if start > 1 else first


def clear(folder: Path, start: str) -> None:
    """Remove an earlier fit, but for the parameters that this one `start`s from."""
    paths = (folder / name for name in (*FILE_NAMES, CHECKPOINT))
    remove(*(path for path in paths if path.resolve() != Path(start).resolve()))
    remove_starts_after(1, folder)


def remove_starts_after(count: int, folder: Path) -> None:
    for path in folder.glob("checkpoint-*.json"):
        number = re.fullmatch(r"checkpoint-([1-9]\d?|100)", path.stem)
        if number and int(number[1]) > count:
            remove(path)
