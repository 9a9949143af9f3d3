"""A calibration's result."""

import json
import math
from pathlib import Path
from typing import Any

import pandas as pd

from krillpodym_jax._files import PathLike
from krillpodym_jax._version import __version__
from krillpodym_jax.calibration.folder import FILE_NAMES
from krillpodym_jax.calibration.report.findings import Findings
from krillpodym_jax.core.parameters import fit_summary
from krillpodym_jax.core.summary import Summarised, Summary
from krillpodym_jax.display.tidy import write_csv
from krillpodym_jax.model.parameter_files import save_parameters
from krillpodym_jax.results.writing import whole_folder

FORMAT_VERSION = 1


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

        about = {"result": self.headline(), "package_version": __version__, **self.settings}
        specs = self.parameters.specs()
        units = [specs[name].unit for name in self.estimates.index]
        folds = {"sectors": self.skill, "stripes": self.stripe_skill}
        with whole_folder(folder, FILE_NAMES, overwrite) as files:
            parameters, results, report, estimates, residuals, skill = files
            save_parameters(self.parameters, parameters, about=about)
            results.write_text(json.dumps(self.to_dict(), indent=1) + "\n", encoding="utf-8")
            write_csv(self.estimates.assign(unit=units), estimates)
            write_csv(self.comparison.to_dataframe(), residuals)
            write_csv(pd.concat(folds, names=["folds"]), skill)
            write_calibration(self, report)
        return Path(folder)
