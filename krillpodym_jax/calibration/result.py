"""A calibration's result, and its folder of files."""

import json
import math
from pathlib import Path
from typing import Any

import pandas as pd

from krillpodym_jax._errors import InputError
from krillpodym_jax._files import PathLike, refuse_overwrite, whole_file
from krillpodym_jax._version import __version__
from krillpodym_jax.calibration.report.findings import Findings
from krillpodym_jax.core.parameters import fit_summary
from krillpodym_jax.core.summary import Summarised, Summary
from krillpodym_jax.display.tidy import write_csv
from krillpodym_jax.model.parameter_files import save_parameters

FORMAT_VERSION = 1
PARAMETERS, RESULTS, REPORT = "parameters.toml", "calibration.json", "report.html"
ESTIMATES, RESIDUALS, SKILL = "estimates.csv", "residuals.csv", "skill.csv"
CHECKPOINT = "checkpoint.json"
_FILES = (PARAMETERS, RESULTS, REPORT, ESTIMATES, RESIDUALS, SKILL)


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
            "skill": self.skill.reset_index().to_json(orient="records"),
            "stripe_skill": self.stripe_skill.reset_index().to_json(orient="records"),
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
            "poorly_determined": list(self.poorly_determined),
            "notes": list(self.notes),
            "history": list(self.history),
        }

    def save(self, folder: PathLike, *, overwrite: bool = False) -> Path:
        """Write parameters.toml, calibration.json, report.html and three tables as CSV."""
        from krillpodym_jax.calibration.report.page import write_calibration

        folder = Path(folder)
        refuse_overwrite(*(folder / n for n in _FILES), overwrite=overwrite)
        about = {"result": self.headline(), "package_version": __version__, **self.settings}
        save_parameters(self.parameters, folder / PARAMETERS, about=about, overwrite=True)
        with whole_file(folder / RESULTS) as scratch:
            scratch.write_text(json.dumps(self.to_dict(), indent=1) + "\n", encoding="utf-8")
        specs = self.parameters.specs()
        units = [specs[name].unit for name in self.estimates.index]
        write_csv(self.estimates.assign(unit=units), folder / ESTIMATES)
        write_csv(self.comparison.to_dataframe(), folder / RESIDUALS)
        folds = {"sectors": self.skill, "stripes": self.stripe_skill}
        write_csv(pd.concat(folds, names=["folds"]), folder / SKILL)
        write_calibration(self, folder / REPORT)
        return folder


def check_folder(folder: PathLike | None, *, resume: bool, overwrite: bool) -> Path | None:
    """Refuse to replace results unasked. Returns where the checkpoint goes."""
    if resume and overwrite:
        raise InputError("Choose one of --resume and --overwrite.")
    if folder is None:
        if resume:
            raise InputError("resume needs the calibration's folder as `out`.")
        return None
    checkpoint = Path(folder) / CHECKPOINT
    if Path(folder).exists() and not Path(folder).is_dir():
        raise InputError(f"{folder} is a file. Name a folder for the calibration.")
    if resume and not checkpoint.exists():
        raise InputError(f"{folder} has no {CHECKPOINT} to resume from. Leave out --resume.")
    if not resume:
        if checkpoint.exists() and not overwrite:
            raise InputError(
                f"{folder} already holds a calibration. Pass --resume to go on with it. To start "
                "again, choose another --out, or pass --overwrite."
            )
        paths = (Path(folder) / name for name in _FILES)
        refuse_overwrite(*paths, overwrite=overwrite)
    return checkpoint
