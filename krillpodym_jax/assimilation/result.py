"""An assimilation's result, and the folder that holds it."""

import json
import math
from pathlib import Path
from typing import Any

from krillpodym_jax._files import PathLike
from krillpodym_jax._netcdf import write_netcdf
from krillpodym_jax._version import __version__
from krillpodym_jax.assimilation.findings import FORMAT_VERSION, Findings
from krillpodym_jax.assimilation.prior import MAPS
from krillpodym_jax.calibration.result import (
    PARAMETERS,
    REPORT,
    other_checkpoints,
    skill_records,
    write_skill,
)
from krillpodym_jax.core.summary import Summarised, Summary
from krillpodym_jax.display.tidy import write_csv
from krillpodym_jax.model.parameter_files import save_parameters
from krillpodym_jax.results.writing import whole_folder

_TABLES = ("regions.csv", "strata.csv", "residuals.csv", "skill.csv")
_OF_SEASONS = ("series.csv", "year_classes.csv", "forecast.csv", "maps.html")
FILE_NAMES = (PARAMETERS, "assimilation.json", REPORT, "maps.nc", *_TABLES, *_OF_SEASONS)


class Assimilation(Summarised, Findings):
    """What `assimilate` returns: its `Findings`, which it can save."""

    def _summary(self) -> Summary:
        table = self.regions.dropna(axis=1, how="all")
        return Summary(self.headline(), ("Mt", *table.columns), list(table.itertuples()))

    def to_dict(self) -> dict[str, Any]:
        """The results as JSON values, with None for what is undefined."""
        record, compared = self.parameters.assimilated, self.comparison.to_dict()
        return {
            "format_version": FORMAT_VERSION,
            "score": compared["score"],
            "total": {k: None if math.isnan(x) else x for k, x in self.total._asdict().items()},
            "regions": json.loads(self.regions.to_json(orient="index")),
            "strata": json.loads(self.strata.to_json(orient="index")),
            **skill_records(self.skill, self.stripe_skill),
            **{name: compared[name] for name in ("acoustic", "lengths")},
            "prior_sizes": dict(zip([*MAPS, "level"], record["sizes"].tolist(), strict=True)),
            "prior_ranges": dict(zip(["east", "north", "shelf"], record["ranges"], strict=True)),
            "converged": self.converged,
            "settings": self.settings,
            "notes": list(self.notes),
            "history": list(self.history),
        }

    def save(self, folder: PathLike, *, overwrite: bool = False) -> Path:
        """Write parameters.toml, assimilation.json, report.html, maps.nc and the tables as CSV."""
        from krillpodym_jax.assimilation.report import write_assimilation  # matplotlib is slow

        about = {"result": self.headline(), "package_version": __version__, **self.settings}
        others = other_checkpoints(folder, {1: min(self.history)})
        with whole_folder(folder, [*FILE_NAMES, *others], overwrite) as files:
            parameters, results, report, maps, regions, strata, residuals, skill, *_ = files
            save_parameters(self.parameters, parameters, about=about)
            results.write_text(json.dumps(self.to_dict(), indent=1) + "\n", encoding="utf-8")
            write_netcdf(self.maps, maps)
            write_csv(self.regions.assign(unit="Mt"), regions)
            write_csv(self.comparison.to_dataframe(), residuals)
            if len(self.strata):
                write_csv(self.strata.assign(unit="g m-2"), strata)
            if len(self.skill):
                write_skill(self.skill, self.stripe_skill, skill)
            write_assimilation(self, report)
        return Path(folder)
