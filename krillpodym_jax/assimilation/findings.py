"""What an assimilation found: before and after, by region, by stratum and on maps."""

from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from krillpodym_jax._netcdf import described
from krillpodym_jax.assimilation.fitting import MapFitting
from krillpodym_jax.assimilation.posterior import Draw
from krillpodym_jax.assimilation.prior import MAPS, interpolation
from krillpodym_jax.biology.corrections import corrections, factors, notes_on_grid
from krillpodym_jax.biology.parameters import Parameters
from krillpodym_jax.calibration.data import Data
from krillpodym_jax.calibration.losses.joint import ACOUSTIC, Joint, Predictions
from krillpodym_jax.calibration.result import FORMAT_VERSION, FittedMap, Total
from krillpodym_jax.core.grid import Grid
from krillpodym_jax.core.summary import Summary
from krillpodym_jax.fit.optimiser import Fit
from krillpodym_jax.fit.uncertainty import Z_95
from krillpodym_jax.regions.named import WHOLE_GRID, ccamlr_regions
from krillpodym_jax.results.page import Table, number_text
from krillpodym_jax.run.files.tables import FEW_DRAWS, INTERVAL
from krillpodym_jax.run.files.variables import OUTPUT_VARIABLES
from krillpodym_jax.run.report.figures import GRAMS_PER_MEGATONNE
from krillpodym_jax.surveys.residuals import as_json

ALL_STRATA = "All, by area"
SCARCE = 0.3  # g m⁻²; a factor on less than this says nothing of use
_MAPS = {
    "value": ("postlarval_biomass", "g m-2", "Juveniles and adults on 1 January"),
    "low": ("postlarval_biomass_lower", "g m-2", "2.5% of the draws have less"),
    "high": ("postlarval_biomass_upper", "g m-2", "2.5% of the draws have more"),
    "before": ("postlarval_biomass_before", "g m-2", "Juveniles and adults of the starting set"),
    "factor": ("uncertainty", "1", "Factor either way that holds 95% of the draws"),
    "spawning": ("spawning_factor", "1", "Correction to spawning: a model error"),
    "mortality": ("mortality_factor", "1", "Correction to post-larval mortality: a model error"),
}


class Outcome(NamedTuple):
    """The predictions of the start, of the fit and of its draws."""

    before: Predictions
    after: Predictions
    draws: list[Draw]

    def regions(self, grid: Grid) -> pd.DataFrame:
        regions = ccamlr_regions(grid)
        shares = sparse.vstack([sparse.csr_array(np.ones((1, grid.n_cells))), regions.weights])
        table = self._table(lambda x: shares @ (grid.area * x["biomass"]) / GRAMS_PER_MEGATONNE)
        table.index = pd.Index([WHOLE_GRID, *regions.names], name="region")
        return table[shares @ grid.area > 0]

    def strata(self, left_out: pd.DataFrame, data: Data, surveys: Joint) -> pd.DataFrame:
        """`leave_out_strata`'s table with the start and the intervals, and a row for them all."""
        if surveys.acoustic is None or data.acoustic is None:
            return left_out
        units, observed = surveys.acoustic.units.toarray(), surveys.acoustic.observed
        area = units @ data.acoustic.estimates.area.to_numpy()
        rows = np.vstack([np.eye(len(area)), area / area.sum()])
        table = self._table(lambda seen: rows @ (units @ seen[ACOUSTIC]))
        table.index = pd.Index([*left_out.index, ALL_STRATA], name="stratum")
        table.insert(0, "observed", rows @ observed)
        return table.join(left_out[["left_out", "others"]])

    def maps(self, grid: Grid, parameters: Parameters) -> xr.Dataset:
        table = self._table(lambda seen: seen["biomass"])
        if len(self.draws) > 1:
            logarithms = np.log([np.maximum(x.seen["biomass"], 1e-3) for x in self.draws])
            factor = np.exp(Z_95 * logarithms.std(axis=0, ddof=1))
            table["factor"] = np.where(table.high > SCARCE, factor, np.nan)
        at_cells = {
            name: interpolation(spec.axes, grid) @ getattr(parameters, name).ravel()
            for name, spec in corrections.specs.items()
        }
        table["spawning"], table["mortality"] = map(
            np.asarray, factors(SimpleNamespace(**at_cells))
        )
        place = ("latitude", "longitude")
        variables: dict[str, Any] = {
            name: (place, grid.to_map(table[column].to_numpy()), {"units": unit, "long_name": text})
            for column, (name, unit, text) in _MAPS.items()
            if column in table and table[column].notna().any()
        }
        variables |= {x: (x, getattr(grid, x), OUTPUT_VARIABLES[x].attributes) for x in place}
        about = described("Krill brought to the surveys") | {"format_version": FORMAT_VERSION}
        return xr.Dataset(variables, attrs=about)

    def _table(self, measure: Callable[[Predictions], np.ndarray]) -> pd.DataFrame:
        columns: dict[str, Any] = {}
        for name, prefix, own, draws in (
            ("before", "before_", self.before, [x.before for x in self.draws if x.before]),
            ("value", "", self.after, [x.seen for x in self.draws]),
        ):
            columns[name], values = measure(own), list(map(measure, draws))
            ends = np.quantile(values, [*INTERVAL.values()], axis=0) if values else [np.nan] * 2
            columns[f"{prefix}low"], columns[f"{prefix}high"] = ends
        return pd.DataFrame(columns)


@dataclass(frozen=True, eq=False, repr=False)
class Findings(FittedMap):
    """What `assimilate` found. Intervals hold 95% of the draws, and are NaN with none.

    Attributes:
        regions: Post-larval Mt on 1 January, in all and by subarea: the `value`, from `low` to
            `high`; and the start's, `before`, from `before_low` to `before_high` in an update.
        strata: The same in g m⁻² for each acoustic stratum, beside the `observed`. With folds,
            also that of a fit with it `left_out`, and the geometric mean of the `others`.
        maps: The biomass, its `uncertainty`, and the factors on spawning and mortality.
    """

    regions: pd.DataFrame
    strata: pd.DataFrame
    maps: xr.Dataset

    @property
    def total(self) -> Total:
        """Post-larval biomass on 1 January in Mt: its `value`, and 95% from `low` to `high`."""
        return Total(*map(float, self.regions.loc[WHOLE_GRID, ["value", "low", "high"]]))

    def headline(self) -> str:
        total = _before_and_after(self.regions.loc[WHOLE_GRID], "Mt")
        answer = f"The post-larval total on 1 January is {total}."
        if self.settings["update"] and len(self.strata):
            row = self.strata.loc[ALL_STRATA]
            found = f"Where the acoustics found {number_text(row.observed)} g m⁻², the map now has"
            answer = f"{found} {_before_and_after(row, 'g m⁻²')}. {answer}"
        return self._with_trust(answer)

    def summary(self) -> str:
        parts = [
            *self._skill_texts(),
            Table.of(self.regions, "Post-larval krill on 1 January, Mt:").titled(),
            Table.of(self.strata, "Acoustic strata, g m-2:").titled(),
            "\n".join(self.notes),
        ]
        return "\n\n".join(filter(None, [*parts, self.headline()]))

    def to_dict(self) -> dict[str, Any]:
        record = self.parameters.assimilated
        return super().to_dict() | {
            "total": self.total.to_dict(),
            "regions": as_json(self.regions),
            "strata": as_json(self.strata),
            "prior_sizes": dict(zip([*MAPS, "level"], record["sizes"].tolist(), strict=True)),
            "prior_ranges": dict(zip(["east", "north", "shelf"], record["ranges"], strict=True)),
        }

    def _summary(self) -> Summary:
        table = self.regions.dropna(axis=1, how="all")
        return Summary(self.headline(), ("Mt", *table.columns), list(table.itertuples()))


def _before_and_after(row: Any, unit: str) -> str:
    before = Total(row.before, row.before_low, row.before_high)
    return f"{Total(row.value, row.low, row.high).text(unit)}, from {before.text(unit)} before"


def remarks(
    given: Parameters, fit: Fit, fitting: MapFitting, is_new: bool, found: list[Draw]
) -> list[str]:
    has_maps = any(np.any(getattr(fitting.start, name)) for name in MAPS)
    draws, far = len(found), sum(not draw.is_close for draw in found)
    said = {
        "No survey is new to the set, so its maps are unchanged.": not is_new,
        f"The fit stopped at its limit of {fit.steps} steps, before the loss had settled. Resume "
        "it with more --steps.": is_new and not fit.converged,
        f"{fitting.unconverged} of the fits with surveys held out stopped at the step "
        "limit.": fitting.unconverged,
        f"{given.set_name} has maps, but no record of the surveys behind them. They are taken to "
        "be as uncertain as if there had been none.": has_maps and not fitting.earlier,
        "Only acoustics tell the amount of krill. With none, it rests on the starting "
        "set.": fitting.data.acoustic is None,
        "With no draws there are no intervals.": not draws,
        f"Intervals from fewer than {FEW_DRAWS} draws are too narrow.": 0 < draws < FEW_DRAWS,
        f"{far} of the {draws} draws could not be brought close to the surveys, so the intervals "
        "are rough.": far > draws / 10,
        f"{given.set_name} has no draws, so the intervals take its other parameters as "
        "exact.": draws and not given.draws,
    }
    coarse = notes_on_grid(given.to_dict(), fitting.data.grid.dlat)
    return [*coarse, *(text for text, applies in said.items() if applies)]
