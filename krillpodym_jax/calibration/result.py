"""A calibration's result, and the folder that holds it with a checkpoint for each start."""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from krillpodym_jax._errors import InputError
from krillpodym_jax._files import PathLike
from krillpodym_jax._version import __version__
from krillpodym_jax.calibration.report.findings import Findings
from krillpodym_jax.core.parameters import fit_summary
from krillpodym_jax.core.summary import Summarised, Summary
from krillpodym_jax.display.tidy import write_csv
from krillpodym_jax.fit.checkpoint import read_checkpoint
from krillpodym_jax.model.parameter_files import save_parameters
from krillpodym_jax.results.writing import claim_folder, remove, resumable, whole_folder

FORMAT_VERSION = 1
MOST_STARTS = 100

PARAMETERS, REPORT, CHECKPOINT = "parameters.toml", "report.html", "checkpoint.json"
FILE_NAMES = (PARAMETERS, "calibration.json", REPORT, "estimates.csv", "residuals.csv", "skill.csv")


class Calibration(Summarised, Findings):
    """What `calibrate` returns: its `Findings`, which it can save."""

    def _summary(self) -> Summary:
        return fit_summary(self.headline(), self.parameters, self.estimates)

    def to_dict(self) -> dict[str, Any]:
        """The results as JSON values, with None for what is undefined."""
        tables = {
            "estimates": self.estimates.to_json(orient="index"),
            "correlations": self.correlations.to_json(orient="index"),
            "haul_estimates": self.haul_estimates.to_json(orient="index"),
            "strata": self.strata.to_json(orient="index"),
            "starts": self.starts.reset_index().to_json(orient="records"),
            "terms": self.terms.to_json(),
        }
        compared = self.comparison.to_dict()
        return {
            "format_version": FORMAT_VERSION,
            "score": None if math.isnan(self.score) else self.score,
            "total": {k: None if math.isnan(x) else x for k, x in self.total._asdict().items()},
            "total_is_relative": self.is_relative,
            "drawn_totals": list(self.drawn_totals),
            "mortality": self.mortality and self.mortality._asdict(),
            "resilience": self.resilience and self.resilience._asdict(),
            **{name: compared[name] for name in ("acoustic", "lengths")},
            "converged": self.converged,
            "settings": self.settings,
            **{name: json.loads(text) for name, text in tables.items()},
            **skill_records(self.skill, self.stripe_skill),
            "poorly_determined": list(self.poorly_determined),
            "notes": list(self.notes),
            "history": list(self.history),
        }

    def save(self, folder: PathLike, *, overwrite: bool = False) -> Path:
        """Write parameters.toml, calibration.json, report.html and three tables as CSV."""
        from krillpodym_jax.calibration.report.page import write_calibration

        about = {"result": self.headline(), "package_version": __version__, **self.settings}
        specs = self.parameters.specs()
        units = [specs[name].unit for name in self.estimates.index]
        others = other_checkpoints(folder, self.starts.loss.to_dict())
        with whole_folder(folder, [*FILE_NAMES, *others], overwrite) as files:
            parameters, results, report, estimates, residuals, skill, *_ = files
            save_parameters(self.parameters, parameters, about=about)
            results.write_text(json.dumps(self.to_dict(), indent=1) + "\n", encoding="utf-8")
            write_csv(self.estimates.assign(unit=units), estimates)
            write_csv(self.comparison.to_dataframe(), residuals)
            write_skill(self.skill, self.stripe_skill, skill)
            write_calibration(self, report)
        return Path(folder)


def skill_records(skill: pd.DataFrame, stripe_skill: pd.DataFrame) -> dict[str, Any]:
    tables = {"skill": skill, "stripe_skill": stripe_skill}
    return {n: json.loads(x.reset_index().to_json(orient="records")) for n, x in tables.items()}


def write_skill(skill: pd.DataFrame, stripe_skill: pd.DataFrame, path: Path) -> None:
    write_csv(pd.concat({"sectors": skill, "stripes": stripe_skill}, names=["folds"]), path)


def other_checkpoints(folder: PathLike, losses: Mapping[int, float]) -> list[str]:
    """Those that lack these starts' losses. They must go, or --resume would go on with them."""
    found = _checkpoints(folder).items()
    return [path.name for n, path in found if _lowest_loss(path) != losses.get(n)]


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


def clear(folder: Path, names: Sequence[str], start: str) -> None:
    """Remove an earlier fit, but for the parameters that this one `start`s from."""
    paths = [*(folder / name for name in names), *_checkpoints(folder).values()]
    remove(*(path for path in paths if path.resolve() != Path(start).resolve()))


def _checkpoints(folder: PathLike) -> dict[int, Path]:
    """Those that are there, by their start."""
    paths = {n: checkpoint_of(n, Path(folder, CHECKPOINT)) for n in range(1, MOST_STARTS + 1)}
    return {n: path for n, path in paths.items() if path.exists()}


def _lowest_loss(checkpoint: Path) -> float:
    try:
        return min(read_checkpoint(checkpoint)[1].history)
    except InputError:
        return math.nan
