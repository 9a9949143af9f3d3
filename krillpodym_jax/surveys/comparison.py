"""A whole run against net hauls, acoustic surveys and mean lengths."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.optimize import minimize_scalar

from krillpodym_jax._errors import InputError
from krillpodym_jax._files import PathLike
from krillpodym_jax.core.clock import DAYS_PER_YEAR
from krillpodym_jax.run.report.figures import date_label, postlarval_biomass, run_grid
from krillpodym_jax.surveys.acoustic import AcousticSurveys, joined
from krillpodym_jax.surveys.acoustic_table import read_acoustic
from krillpodym_jax.surveys.hauls import MAX_DISTANCE, Hauls, Placement, place_hauls
from krillpodym_jax.surveys.krillbase import read_hauls
from krillpodym_jax.surveys.length_hauls import LengthHauls, read_length_hauls
from krillpodym_jax.surveys.residuals import (
    AcousticComparison,
    LengthComparison,
    acoustic_in_run,
    lengths_in_run,
)
from krillpodym_jax.surveys.score import MIN_BLOCKS, MIN_HAULS, relative_densities, score_blocks

Acoustic = AcousticSurveys | PathLike | Sequence[AcousticSurveys | PathLike]

_NEAR_NEW_YEAR = 15  # days; maps of every fourth step always have one so near
_TIDY = [
    *("survey", "stratum", "latitude", "longitude", "season", "months", "day", "n", "cv", "weight"),
    *("observed", "modelled", "unit"),
]


@dataclass(frozen=True, eq=False)
class Comparison:
    """What `compare` found. Without net hauls, the parts about them are empty.

    Attributes:
        score: The KRILLBASE score; NaN if it cannot be taken, and `notes` then says why.
        hauls: The screened hauls.
        placed: Those of them that lie in or near the model's sea.
        blocks: For each 2° block of the score, its centre, `n_hauls`, the `observed` mean (m⁻²),
            and the model's biomass (`modelled`, g m⁻²) and numbers (`modelled_density`, m⁻²).
        subareas: Relative densities by CCAMLR subarea.
        maps: The run on the date compared with net hauls.
        acoustic, lengths: The run against those surveys, if they were given.
    """

    score: float
    hauls: Hauls
    placed: Placement
    blocks: pd.DataFrame
    subareas: pd.DataFrame
    maps: xr.Dataset
    notes: tuple[str, ...]
    acoustic: AcousticComparison | None = None
    lengths: LengthComparison | None = None

    def __repr__(self) -> str:
        return f"<Comparison: {self.summary()}>"

    @property
    def n_hauls(self) -> int:
        return len(self.hauls)

    @property
    def date(self) -> str:
        return date_label(self.maps.time.item())

    @property
    def others(self) -> list[AcousticComparison | LengthComparison]:
        return [part for part in (self.acoustic, self.lengths) if part]

    def net_residuals(self) -> tuple[float, np.ndarray]:
        """The nets' catchability q, and each block's (1 + q × model)/(1 + hauls), in krill per m².

        Nets do not tell the amount, so q is the one factor that makes the logarithms least.
        """
        blocks = self.blocks

        def ratios(log_q: float) -> np.ndarray:
            return np.asarray((1 + np.exp(log_q) * blocks.modelled_density) / (1 + blocks.observed))

        def loss(log_q: float) -> float:
            return float(_block_weights(blocks) @ np.log(ratios(log_q)) ** 2)

        coarse = min(range(-20, 21), key=loss)  # far from its least, the loss is flat
        best = minimize_scalar(loss, bounds=(coarse - 1, coarse + 1)).x
        return float(np.exp(best)), ratios(best)

    def headline(self) -> str:
        if not self.n_hauls:
            return self.others[0].headline()
        score = "undefined" if math.isnan(self.score) else f"{self.score:.3f}"
        return f"KRILLBASE score: {score} (2° blocks: {len(self.blocks)}; model on {self.date})"

    def placing(self) -> str:
        """What became of the screened hauls on the model's grid."""
        moved = self.placed.moved[self.placed.moved > 0]
        text = f"Placed {len(self.placed.hauls):,} on the model's sea"
        if moved.size:
            text += f", {moved.size:,} of them moved off its land by up to {moved.max():.0f} km"
        for reason, count in self.placed.hauls.dropped.items():
            if reason not in self.hauls.dropped:
                text += f"; {count:,} {'is' if count == 1 else 'are'} {reason}"
        return text + "."

    def summary(self) -> str:
        parts = [part.summary() for part in self.others]
        if self.n_hauls:
            nets = [self.headline(), *self.notes, self.hauls.summary(), self.placing()]
            parts.insert(0, "\n".join(nets))
        return "\n\n".join(parts)

    def to_dataframe(self) -> pd.DataFrame:
        """One row for each block of net hauls, acoustic estimate and haul of measured krill."""
        parts = []
        if self.n_hauls:
            nets = self.blocks.assign(modelled=self.blocks.modelled_density, n=self.blocks.n_hauls)
            parts.append(nets.assign(survey="nets", weight=_block_weights(nets), unit="m-2"))
        if self.acoustic:
            rows = self.acoustic.table
            months = [" ".join(map(str, of_row)) for of_row in rows.months]
            parts.append(rows.assign(survey="acoustic", months=months, unit="g m-2"))
        if self.lengths:
            rows = self.lengths.table
            day = np.floor(rows.day) + 1
            parts.append(rows.assign(survey="lengths", n=rows.measured, day=day, unit="mm"))
        return pd.concat(parts, ignore_index=True).reindex(columns=_TIDY)

    def to_dict(self) -> dict[str, Any]:
        """The results as JSON values, with None for what is undefined."""
        return {
            "format_version": 1,
            "score": None if math.isnan(self.score) else self.score,
            "n_records": self.hauls.n_records,
            "n_hauls": self.n_hauls,
            "n_placed": len(self.placed.hauls),
            "n_moved": int(np.count_nonzero(self.placed.moved)),
            "n_blocks": len(self.blocks),
            "date": self.date,
            "dropped": dict(self.hauls.dropped),
            "subareas": json.loads(self.subareas.to_json(orient="index")),
            "notes": [*self.notes, *self.hauls.notes],
            "acoustic": self.acoustic and self.acoustic.to_dict(),
            "lengths": self.lengths and self.lengths.to_dict(),
        }


def compare(
    run: xr.Dataset,
    hauls: Hauls | PathLike | None = None,
    *,
    acoustic: Acoustic | None = None,
    strata: PathLike | None = None,
    lengths: LengthHauls | PathLike | None = None,
    min_hauls: int = MIN_HAULS,
    max_distance: float = MAX_DISTANCE,
) -> Comparison:
    """Compare a run with any of net hauls, acoustic surveys and hauls' mean lengths.

    Net hauls meet the run on its last 1 January, and the others on their days of its last year.

    Args:
        run: What `simulate` or `open_run` returned.
        hauls: What `read_hauls` returned, or a file for it to read with the usual screen.
        acoustic: What `read_acoustic` returned, a file for it to read, or a list of those.
        strata: The polygons of the acoustic strata. Transects need none.
        lengths: What `read_length_hauls` returned, or a file for it to read.
        min_hauls: The hauls that a 2° block needs to count in the score.
        max_distance: How far a haul on the model's land may move to reach its sea, in km.
    """
    surveys = acoustic_surveys(acoustic, strata, everywhere=True)
    if hauls is None and surveys is None and lengths is None:
        raise InputError(
            "Give surveys to compare with: --krillbase (hauls in Python), --acoustic or --lengths."
        )
    if lengths is not None and not isinstance(lengths, LengthHauls):
        lengths = read_length_hauls(lengths)
    if hauls is None:
        nets = _without_nets(run)
    else:
        hauls = hauls if isinstance(hauls, Hauls) else read_hauls(hauls)
        nets = _with_nets(run, hauls, min_hauls, max_distance)
    return replace(
        nets,
        acoustic=None if surveys is None else acoustic_in_run(run, surveys),
        lengths=None if lengths is None else lengths_in_run(run, lengths, max_distance),
    )


def acoustic_surveys(
    acoustic: Acoustic | None, strata: PathLike | None, **options: Any
) -> AcousticSurveys | None:
    """The surveys that the arguments `acoustic` and `strata` mean; `options` go to the reader."""
    given: Any = acoustic if isinstance(acoustic, list | tuple) else [acoustic]
    surveys = [one for one in given if isinstance(one, AcousticSurveys)]
    if files := [one for one in given if not isinstance(one, AcousticSurveys | None)]:
        surveys.append(read_acoustic(files, strata, **options))
    elif strata is not None:
        raise InputError("--strata goes with a file of surveys. Give one as --acoustic.")
    return joined(surveys) if surveys else None


def _block_weights(blocks: pd.DataFrame) -> np.ndarray:
    return np.asarray(blocks.n_hauls / (blocks.n_hauls + MIN_HAULS))


def _without_nets(run: xr.Dataset) -> Comparison:
    run_grid(run)
    hauls, none = Hauls(*np.zeros((6, 0))), pd.DataFrame()
    placed = Placement(hauls, np.zeros(0, int), np.zeros(0))
    return Comparison(math.nan, hauls, placed, none, none, _maps_at(run, -1), ())


def _with_nets(run: xr.Dataset, hauls: Hauls, min_hauls: int, max_distance: float) -> Comparison:
    grid, maps = run_grid(run), _new_year(run)
    biomass = grid.to_cells(postlarval_biomass(maps).values).astype(float)
    placed = place_hauls(hauls, grid, max_distance)
    blocks = score_blocks(hauls, grid, min_hauls, max_distance)
    score, notes = blocks.score(biomass), []
    if len(blocks) < MIN_BLOCKS:
        notes.append(
            f"The score needs {MIN_BLOCKS} blocks with {min_hauls} or more hauls. "
            "Lower --min-hauls (min_hauls in Python), or add hauls."
        )
    elif math.isnan(score):
        notes.append("The model or the hauls are the same in every block, and cannot be ranked.")
    columns = {c: getattr(blocks, c) for c in ("latitude", "longitude", "n_hauls", "observed")}
    table = pd.DataFrame(columns | {"modelled": blocks.modelled(biomass)})
    table["modelled_density"] = blocks.modelled(grid.to_cells(maps.postlarval_density.values))
    subareas = relative_densities(biomass, grid, placed)
    return Comparison(score, hauls, placed, table, subareas, maps, tuple(notes))


def _new_year(run: xr.Dataset) -> xr.Dataset:
    """The run's map nearest the last 1 January that it has a map near."""
    day = np.array([time.dayofyr - 1 for time in run.time.values])
    away = np.minimum(day, DAYS_PER_YEAR - day)
    near = np.flatnonzero(away <= _NEAR_NEW_YEAR)
    if not near.size:
        raise InputError(
            f"The hauls are standardised to 1 January, and this run, which ends on "
            f"{date_label(run.time.values[-1])}, has no map within {_NEAR_NEW_YEAR} days of "
            "that date. Run it for whole years."
        )
    times = run.time.values
    near = near[[(times[near[-1]] - times[i]).days <= 2 * _NEAR_NEW_YEAR + 1 for i in near]]
    return _maps_at(run, near[away[near].argmin()])


def _maps_at(run: xr.Dataset, place: int) -> xr.Dataset:
    return run.isel(time=place).drop_dims(["step_time", "draw"], errors="ignore").compute()
