"""A run's folder: its results, what it needs to go on, and the maps that wait for its end."""

import re
import shutil
import warnings
import zipfile
from collections.abc import Iterable, Iterator, MutableMapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from krillpodym_jax._errors import InputError
from krillpodym_jax._files import PathLike
from krillpodym_jax.core.grid import Grid
from krillpodym_jax.model.cluster import is_writer, largest_of_all
from krillpodym_jax.results.writing import WriteError, claim_folder, remove, resumable, whole_file
from krillpodym_jax.run.files import netcdf, restart, tables

SETTINGS_NAME, REPORT_NAME = "run.toml", "report.html"
RESULT_NAMES = (netcdf.FILE_NAME, REPORT_NAME, *tables.FILE_NAMES)
_COMPARISON = re.compile(r"compare(-\d+)?(\.html|_residuals\.csv)")


class RunFolder:
    """A finished run's results and its run.toml stay as they are until its extension ends."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        self.output = self.path / netcdf.FILE_NAME
        self.restart = self.path / restart.FILE_NAME
        self.report = self.path / REPORT_NAME
        self.settings = self.path / SETTINGS_NAME
        self.results = [self.path / name for name in RESULT_NAMES]
        self.unfinished = self.path / ".maps"
        self.maps = StoredMaps(self.unfinished)
        self._extension = self.unfinished / SETTINGS_NAME

    def check(self, *, resume: bool, overwrite: bool) -> None:
        """Refuse to replace results unasked."""
        if resume and overwrite:
            raise InputError("Choose one of --resume and --overwrite.")
        if overwrite or (resume and self.restart.exists()):
            return
        for path in (*self.results, self.restart, *([] if resume else [self.settings])):
            if path.exists():
                advice = (
                    "It has no restart to resume from." if resume else "Pass --resume to go on."
                )
                raise InputError(
                    f"{self.path} already holds {path.name}. {advice} To start again, choose "
                    "another --out, or pass --overwrite."
                )

    @contextmanager
    def claimed(self, *, resume: bool, overwrite: bool) -> Iterator[None]:
        """The first process holds the lock for all, and they go on or stop together."""
        with ExitStack() as claim, resumable(self.settings):
            try:
                if is_writer():
                    claim.enter_context(claim_folder(self.path, RESULT_NAMES, overwrite=True))
                self.check(resume=resume, overwrite=overwrite)
            except (InputError, WriteError):
                largest_of_all(1)
                raise
            if largest_of_all(0):
                raise InputError(f"Another process of this run was refused {self.path}.")
            yield

    def settings_to_resume(self) -> Path | None:
        return next(filter(Path.exists, (self._extension, self.settings)), None)

    def clear(self) -> None:
        """Remove an earlier run's files, and no others."""
        # Those that may be open elsewhere go first, so that a refusal leaves the restart.
        remove(*self.results, self.restart, self.settings)
        self.maps.clear()

    def begin(self, experiment: str) -> None:
        _write_text(self._extension if self.output.exists() else self.settings, experiment)

    def end(self, experiment: str) -> None:
        """Once the new results are in place."""
        if self._extension.exists():
            _write_text(self.settings, experiment)
        self.maps.clear()

    def recover_maps(self, wanted: range, grid: Grid) -> None:
        """Take back from a finished run's output the maps that its extension also wants."""
        if not self.output.exists():
            return
        with netcdf.open_run(self.output) as run:
            names = [str(name) for name in run.data_vars if "time" in run[name].dims]
            for place, step in enumerate(netcdf.steps_of(run.time.values)):
                if step in wanted and step not in self.maps:
                    self.maps[step] = {n: grid.to_cells(run[n][place].values) for n in names}

    def warn_of_comparisons(self) -> None:
        """`compare` writes here by default. Its files are the user's to remove."""
        if names := sorted(x.name for x in self.path.iterdir() if _COMPARISON.fullmatch(x.name)):
            warnings.warn(
                f"{self.path} still holds {', '.join(names)}, from before this run. Delete what "
                "is out of date, or run `compare` again with --overwrite.",
                stacklevel=2,
            )


def _write_text(path: Path, text: str) -> None:
    with whole_file(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


class StoredMaps(MutableMapping[int, dict[str, np.ndarray]]):
    """Maps by step, on disk until the run ends, so that memory does not grow with their number."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def __getitem__(self, step: int) -> dict[str, np.ndarray]:
        try:
            with self._file(step).open("rb") as file, np.load(file) as archive:
                return dict(archive)
        except FileNotFoundError:
            raise KeyError(step) from None
        except (ValueError, EOFError, zipfile.BadZipFile):
            raise InputError(f"{self._file(step)} is damaged. Delete it, and resume.") from None

    def __setitem__(self, step: int, fields: dict[str, Any]) -> None:
        with whole_file(self._file(step)) as scratch, scratch.open("wb") as file:
            np.savez(file, **fields)

    def __delitem__(self, step: int) -> None:
        self._file(step).unlink()

    def __contains__(self, step: object) -> bool:
        return self._file(step).exists()

    def __iter__(self) -> Iterator[int]:
        return iter(sorted(int(file.stem) for file in self._path.glob("*.npz")))

    def __len__(self) -> int:
        return len(list(iter(self)))

    def lacking(self, steps: Iterable[int]) -> list[int]:
        """The steps with no maps, or with the first release's, which had no mean length."""
        return [step for step in steps if "mean_length" not in self.get(step, {})]

    def clear(self) -> None:
        shutil.rmtree(self._path, ignore_errors=True)

    def _file(self, step: object) -> Path:
        return self._path / f"{step}.npz"
