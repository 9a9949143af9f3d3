"""What every fit to surveys gives, and its folder, with a checkpoint for each start."""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from krillpodym_jax._errors import InputError
from krillpodym_jax._files import PathLike
from krillpodym_jax._version import __version__
from krillpodym_jax.biology.parameters import Parameters
from krillpodym_jax.calibration.validation import ALL
from krillpodym_jax.core.summary import Summarised
from krillpodym_jax.display.tidy import write_csv
from krillpodym_jax.fit.checkpoint import read_checkpoint
from krillpodym_jax.model.parameter_files import save_parameters
from krillpodym_jax.results.page import Table, interval_text, number_text
from krillpodym_jax.results.writing import claim_folder, remove, resumable, whole_folder
from krillpodym_jax.surveys.comparison import Comparison
from krillpodym_jax.surveys.residuals import as_json

FORMAT_VERSION = 1
MOST_STARTS = 100

PARAMETERS, REPORT, CHECKPOINT = "parameters.toml", "report.html", "checkpoint.json"
FILE_NAMES = (PARAMETERS, "calibration.json", REPORT, "estimates.csv", "residuals.csv", "skill.csv")


class Total(NamedTuple):
    """Post-larval biomass on 1 January in Mt, and its 95% interval: NaN if it has none."""

    value: float
    low: float
    high: float

    def text(self, unit: str) -> str:
        return f"{number_text(self.value)} {unit}{interval_text(self.low, self.high)}"

    def to_dict(self) -> dict[str, float | None]:
        return {name: None if math.isnan(x) else x for name, x in self._asdict().items()}


@dataclass(frozen=True, eq=False, repr=False)
class Fitted(Summarised):
    """What any fit to surveys has.

    Attributes:
        parameters: The fitted set, with its draws and all else that a run or an update needs.
        history: Minus the log of likelihood × priors, at the start and after each step.
        settings: How it was fitted.
    """

    parameters: Parameters
    history: tuple[float, ...]
    converged: bool
    settings: dict[str, Any]
    notes: tuple[str, ...]

    def headline(self) -> str:
        """The answer and how far to trust it, which opens the report and ends the summary."""
        raise NotImplementedError

    def to_dict(self) -> dict[str, Any]:
        """The results as JSON values, with None for what is undefined."""
        return {
            "format_version": FORMAT_VERSION,
            "converged": self.converged,
            "settings": self.settings,
            "notes": list(self.notes),
            "history": list(self.history),
        }

    def _losses(self) -> Mapping[int, float]:
        """The lowest of each start."""
        return {1: min(self.history)}

    @contextmanager
    def _saving(
        self, folder: PathLike, names: Sequence[str], overwrite: bool
    ) -> Iterator[dict[str, Path]]:
        """Write the parameters and the JSON, which `names` begins with. Gives the files by name."""
        # The checkpoints of other fits must go, or --resume would go on with them.
        found, losses = _checkpoints(folder).items(), self._losses()
        names = [*names, *(path.name for n, path in found if _lowest_loss(path) != losses.get(n))]
        about = {"result": self.headline(), "package_version": __version__, **self.settings}
        with whole_folder(folder, names, overwrite) as files:
            save_parameters(self.parameters, files[0], about=about)
            files[1].write_text(json.dumps(self.to_dict(), indent=1) + "\n", encoding="utf-8")
            yield dict(zip(names, files, strict=True))


@dataclass(frozen=True, eq=False, repr=False)
class FittedMap(Fitted):
    """A fit of where the krill are, with its tests.

    Attributes:
        skill, stripe_skill: By `sector` (or fold of stripes) and `model`, held out and not.
        run: What `simulate` gives with the fitted parameters.
        comparison: What `compare` makes of that run.
    """

    skill: pd.DataFrame
    stripe_skill: pd.DataFrame
    run: xr.Dataset
    comparison: Comparison

    @property
    def score(self) -> float:
        """The KRILLBASE score, on the hauls that were fitted."""
        return self.comparison.score

    def to_dict(self) -> dict[str, Any]:
        compared, tables = self.comparison.to_dict(), ("skill", "stripe_skill")
        found = {name: compared[name] for name in ("score", "acoustic", "lengths")}
        found |= {name: as_json(getattr(self, name).reset_index(), "records") for name in tables}
        return super().to_dict() | found

    def _with_trust(self, answer: str) -> str:
        """An answer, followed by the score on the hauls fitted and on those held out."""
        parts, score = [answer], f"The KRILLBASE score is {self.score:.3f} on the hauls fitted"
        if not math.isnan(self.score):
            held_out = self.skill.score.get((ALL, "fitted"), math.nan)
            test = f"and {held_out:.3f} in sectors that were held out"
            parts.append(f"{score}, {'which flatters it' if math.isnan(held_out) else test}.")
        return " ".join(parts if self.converged else [*parts, "The fit has not converged."])

    def _skill_texts(self) -> list[str]:
        title = "Held-out {} (" + self.settings["validation"] + "):"
        return [
            Table.of(x.loc[ALL][["score", "gain", "ratio"]], title.format(name), 2).titled()
            for name, x in self._folds().items()
            if ALL in x.index
        ]

    def _folds(self) -> dict[str, pd.DataFrame]:
        return {"sectors": self.skill, "stripes": self.stripe_skill}

    def _write_tests(self, files: Mapping[str, Path]) -> None:
        write_csv(self.comparison.to_dataframe(), files["residuals.csv"])
        if len(self.skill):
            write_csv(pd.concat(self._folds(), names=["folds"]), files["skill.csv"])


@contextmanager
def claimed(
    folder: PathLike | None, names: Sequence[str], *, resume: bool, overwrite: bool
) -> Iterator[Path | None]:
    """Lock the folder, and refuse to replace results unasked. Gives the first checkpoint's path."""
    if resume and overwrite:
        raise InputError("Choose one of --resume and --overwrite.")
    if folder is None:
        if resume:
            raise InputError("resume needs the calibration's folder as `out`.")
        yield None
        return
    checkpoint = Path(folder) / CHECKPOINT
    with claim_folder(folder, names, overwrite or resume or checkpoint.exists()):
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


def clear(folder: Path, names: Sequence[str], start: Parameters) -> None:
    """Remove an earlier fit, but for the parameters that this one starts from."""
    kept = Path(start.origin.get("name", "")).resolve()
    paths = [*(folder / name for name in names), *_checkpoints(folder).values()]
    remove(*(path for path in paths if path.resolve() != kept))


def _checkpoints(folder: PathLike) -> dict[int, Path]:
    """Those that are there, by their start."""
    paths = {n: checkpoint_of(n, Path(folder, CHECKPOINT)) for n in range(1, MOST_STARTS + 1)}
    return {n: path for n, path in paths.items() if path.exists()}


def _lowest_loss(checkpoint: Path) -> float:
    try:
        return min(read_checkpoint(checkpoint)[1].history)
    except InputError:
        return math.nan
