"""A whole run against net hauls, acoustic surveys and lengths."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from krillpodym_jax._errors import InputError
from krillpodym_jax._files import PathLike
from krillpodym_jax.regions.named import OUTSIDE, region_at
from krillpodym_jax.run.report.figures import date_label, postlarval_biomass, run_grid
from krillpodym_jax.surveys.acoustic import AcousticSurveys, joined
from krillpodym_jax.surveys.acoustic_table import names_strata, read_acoustic
from krillpodym_jax.surveys.frequency_table import read_length_frequencies
from krillpodym_jax.surveys.hauls import (
    MAX_DISTANCE,
    Hauls,
    Placement,
    no_hauls,
    place_hauls,
    within_grid,
)
from krillpodym_jax.surveys.krillbase import read_hauls
from krillpodym_jax.surveys.length_frequencies import LengthFrequencies
from krillpodym_jax.surveys.length_hauls import LengthHauls, read_length_hauls
from krillpodym_jax.surveys.residuals import (
    AcousticComparison,
    FrequencyComparison,
    LengthComparison,
    acoustic_in_run,
    frequencies_in_run,
    lengths_in_run,
)
from krillpodym_jax.surveys.score import (
    MIN_BLOCKS,
    MIN_HAULS,
    best_catchability,
    relative_densities,
    score_blocks,
)
from krillpodym_jax.surveys.seasons import OWN, TIMINGS, RunSeasons
from krillpodym_jax.surveys.series import MIN_SEASONS, by_season, skill, skill_text

Acoustic = AcousticSurveys | PathLike | Sequence[AcousticSurveys | PathLike]

_ROWS = {
    "nets": "net hauls",
    "acoustic": "acoustic estimates",
    "lengths": "hauls' mean lengths",
    "length_frequencies": "length frequencies",
}
_TIDY = [
    *("survey", "stratum", "latitude", "longitude", "season", "months", "day", "n", "cv", "weight"),
    *("observed", "modelled", "unit", "own_season"),
]


@dataclass(frozen=True, eq=False)
class Comparison:
    """What `compare` found. Without net hauls, the parts about them are empty.

    Attributes:
        score: The KRILLBASE score; NaN if it cannot be taken, and `notes` then says why.
        hauls: The screened hauls.
        placed: Those of them that lie in or near the model's sea.
        blocks: For each 2° block of the score, its centre, `n_hauls`, the `observed` mean (m⁻²),
            the model's biomass (`modelled`, g m⁻²) and numbers (`modelled_density`, m⁻²), and the
            share of its hauls that met their `own_season`.
        subareas: Relative densities by CCAMLR subarea.
        maps: The run on its last 1 January, which net hauls meet if it lacks their own season.
        acoustic, lengths, length_frequencies: The run against those surveys, if they were given.
        timing: For each kind of survey, how many met their `own_season`, and how many the last
            year, being `outside_the_run` or `not_mapped`. `timing_notes` says so in words.
        by_season: Each series' `observed` and `modelled` mean in each season; empty unless some
            survey met its own.
        series: Each series' `correlation` and `rmse`, and those of the past mean and last season.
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
    length_frequencies: FrequencyComparison | None = None
    timing: Mapping[str, Mapping[str, int]] = field(default_factory=dict)
    timing_notes: tuple[str, ...] = ()
    by_season: pd.DataFrame = field(default_factory=pd.DataFrame)
    series: pd.DataFrame = field(default_factory=pd.DataFrame)

    def __repr__(self) -> str:
        return f"<Comparison: {self.summary()}>"

    @property
    def n_hauls(self) -> int:
        return len(self.hauls)

    @property
    def date(self) -> str:
        return date_label(self.maps.time.item())

    @property
    def others(self) -> list[AcousticComparison | LengthComparison | FrequencyComparison]:
        return [part for part in (self.acoustic, self.lengths, self.length_frequencies) if part]

    def net_residuals(self) -> tuple[float, np.ndarray]:
        """The nets' catchability q, and each block's (1 + q × model)/(1 + hauls), in krill per m².

        Nets do not tell the amount, so q is the one factor that makes the logarithms least.
        """
        modelled, observed = self.blocks.modelled_density, self.blocks.observed
        q = best_catchability(modelled, observed, _block_weights(self.blocks))
        return q, np.asarray((1 + q * modelled) / (1 + observed))

    def headline(self) -> str:
        if not self.n_hauls:
            return self.others[0].headline()
        score = "undefined" if math.isnan(self.score) else f"{self.score:.3f}"
        date = self.date
        if own := self.timing.get("nets", {}).get(OWN):
            others = f", or else on {date}" * (own < len(self.placed.hauls))
            date = f"1 January of each haul's season{others}"
        return f"KRILLBASE score: {score} (2° blocks: {len(self.blocks)}; model on {date})"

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
        parts += ["\n".join(self.timing_notes)]
        parts += [skill_text(self.series)] if len(self.series) else []
        return "\n\n".join(parts)

    def to_dataframe(self) -> pd.DataFrame:
        """One row for each block of net hauls, acoustic estimate, haul's or sample's length."""
        parts = []
        if self.n_hauls:
            nets = self.blocks.assign(modelled=self.blocks.modelled_density, n=self.blocks.n_hauls)
            parts.append(nets.assign(survey="nets", weight=_block_weights(nets), unit="m-2"))
        if self.acoustic:
            parts.append(self.acoustic.table.assign(survey="acoustic", unit="g m-2"))
        if self.lengths:
            rows = self.lengths.table
            day = np.floor(rows.day) + 1
            parts.append(rows.assign(survey="lengths", n=rows.measured, day=day, unit="mm"))
        if self.length_frequencies:
            rows = self.length_frequencies.table.rename(columns={"series": "stratum", "tows": "n"})
            parts.append(rows.assign(survey="length_frequencies", unit="mm"))
        parts = [x.assign(own_season=1 * (x.timing == OWN)) if "timing" in x else x for x in parts]
        table = pd.concat(parts, ignore_index=True).reindex(columns=_TIDY)
        return table.assign(months=table.months.map(_spaced, na_action="ignore"))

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
            "length_frequencies": self.length_frequencies and self.length_frequencies.to_dict(),
            "timing": {**self.timing, "notes": list(self.timing_notes)},
            "series": json.loads(self.series.to_json(orient="records")),
            "by_season": json.loads(self.by_season.to_json(orient="records")),
        }


def compare(
    run: xr.Dataset,
    hauls: Hauls | PathLike | None = None,
    *,
    acoustic: Acoustic | None = None,
    strata: PathLike | None = None,
    lengths: LengthHauls | PathLike | None = None,
    length_frequencies: LengthFrequencies | PathLike | Sequence[PathLike] | None = None,
    min_hauls: int = MIN_HAULS,
    max_distance: float = MAX_DISTANCE,
) -> Comparison:
    """Compare a run with any of net hauls, acoustic surveys, mean lengths and length frequencies.

    Each meets its own season if the run has mapped that, and else the last year. Net hauls meet
    it on 1 January, and the others on their own days.

    Args:
        run: What `simulate` or `open_run` returned.
        hauls: What `read_hauls` returned, or a file for it to read with the usual screen.
        acoustic: What `read_acoustic` returned, a file for it to read, or a list of those.
        strata: The polygons of the acoustic strata, and of the length frequencies' areas.
        lengths: What `read_length_hauls` returned, or a file for it to read.
        length_frequencies: What `read_length_frequencies` returned, or files for it to read.
        min_hauls: The hauls that a 2° block needs to count in the score.
        max_distance: How far a haul on the model's land may move to reach its sea, in km.
    """
    frequencies, has_areas = length_frequencies, False
    if frequencies is not None and not isinstance(frequencies, LengthFrequencies):
        frequencies, has_areas = read_length_frequencies(frequencies, strata), True
    surveys = acoustic_surveys(acoustic, strata, has_areas, everywhere=True)
    if hauls is None and surveys is None and lengths is None and frequencies is None:
        raise InputError(
            "Give surveys to compare with: --krillbase (hauls in Python), --acoustic, --lengths or "
            "--length-frequencies."
        )
    if lengths is not None and not isinstance(lengths, LengthHauls):
        lengths = read_length_hauls(lengths)
    run_grid(run)
    seasons, rows = RunSeasons.of(run), dict[str, pd.DataFrame]()
    if hauls is None:
        result = _without_nets(run)
    else:
        hauls = hauls if isinstance(hauls, Hauls) else read_hauls(hauls)
        result, rows["nets"] = _with_nets(seasons, hauls, min_hauls, max_distance)
    if surveys is not None:
        result = replace(result, acoustic=(by_stratum := acoustic_in_run(seasons, surveys)))
        rows["acoustic"] = by_stratum.table.rename(columns={"stratum": "series"})
    if lengths is not None:
        by_haul = lengths_in_run(seasons, lengths, max_distance)
        result = replace(result, lengths=by_haul)
        rows["lengths"] = by_haul.table.rename(columns={"subarea": "series"})
    if frequencies is not None:
        by_sample = frequencies_in_run(seasons, frequencies, max_distance)
        result = replace(result, length_frequencies=by_sample)
        rows["length_frequencies"] = by_sample.table
    return _through_time(result, seasons, rows)


def _through_time(
    result: Comparison, seasons: RunSeasons, rows: Mapping[str, pd.DataFrame]
) -> Comparison:
    timing = {kind: {x: int((rows[kind].timing == x).sum()) for x in TIMINGS} for kind in rows}
    notes = seasons.account({_ROWS[kind]: rows[kind] for kind in rows})
    if own := {kind: rows[kind] for kind in rows if timing[kind][OWN]}:
        result = replace(result, by_season=(means := by_season(own)), series=skill(means))
        if result.series.empty:
            notes.append(f"No series is scored: that takes {MIN_SEASONS} seasons after its first.")
    return replace(result, timing=timing, timing_notes=tuple(notes))


def acoustic_surveys(
    acoustic: Acoustic | None, strata: PathLike | None, has_areas: bool = False, **options: Any
) -> AcousticSurveys | None:
    """The surveys that the arguments `acoustic` and `strata` mean; `options` go to the reader.

    With `has_areas`, `strata` serves length frequencies too, and these surveys need not use it.
    """
    given: Any = acoustic if isinstance(acoustic, list | tuple) else [acoustic]
    surveys = [one for one in given if isinstance(one, AcousticSurveys)]
    files = [one for one in given if not isinstance(one, AcousticSurveys | None)]
    if has_areas and not any(names_strata(file, options.get("sheet")) for file in files):
        strata = None
    if files:
        surveys.append(read_acoustic(files, strata, **options))
    elif strata is not None:
        raise InputError("--strata goes with a file of surveys. Give one as --acoustic.")
    return joined(surveys) if surveys else None


def _spaced(months: Sequence[int]) -> str:
    return " ".join(map(str, months))


def _block_weights(blocks: pd.DataFrame) -> np.ndarray:
    return np.asarray(blocks.n_hauls / (blocks.n_hauls + MIN_HAULS))


def _without_nets(run: xr.Dataset) -> Comparison:
    placed, none = no_hauls(), pd.DataFrame()
    return Comparison(math.nan, placed.hauls, placed, none, none, _maps_at(run, -1), ())


def _with_nets(
    seasons: RunSeasons, hauls: Hauls, min_hauls: int, max_distance: float
) -> tuple[Comparison, pd.DataFrame]:
    """The comparison, and each placed haul beside the model's numbers."""
    run, grid = seasons.run, run_grid(seasons.run)
    maps, placed = _maps_at(run, seasons.last_new_year()), place_hauls(hauls, grid, max_distance)
    blocks, inside = score_blocks(hauls, grid, min_hauls, max_distance), within_grid(hauls, grid)
    met, timing = seasons.new_years(inside.season)
    met_placed, timing_placed = seasons.new_years(placed.hauls.season)
    # Each haul takes its block's values on its own map: first the biomass, and then the numbers.
    in_blocks, at_hauls = np.zeros((2, len(blocks))), np.zeros((2, len(met_placed)))
    biomass = np.zeros(grid.n_cells)
    for index in np.unique(met):
        then, here = run.isel(time=index), met_placed == index
        fields = np.array([postlarval_biomass(then), then.postlarval_density], float)
        fields = grid.to_cells(fields)
        share = blocks.count(inside.where(met == index)) / blocks.n_hauls
        in_blocks += share * np.array([blocks.modelled(cells) for cells in fields])
        at_hauls[:, here] = fields[:, placed.cell[here]]
        biomass += here.mean() * fields[0]
    score, notes = blocks.rank(in_blocks[0]), []
    if len(blocks) < MIN_BLOCKS:
        notes.append(
            f"The score needs {MIN_BLOCKS} blocks with {min_hauls} or more hauls. "
            "Lower --min-hauls (min_hauls in Python), or add hauls."
        )
    elif math.isnan(score):
        notes.append("The model or the hauls are the same in every block, and cannot be ranked.")
    columns = {c: getattr(blocks, c) for c in ("latitude", "longitude", "n_hauls", "observed")}
    table = pd.DataFrame(columns).assign(
        modelled=in_blocks[0],
        modelled_density=in_blocks[1],
        own_season=blocks.count(inside.where(timing == OWN)) / blocks.n_hauls,
    )
    subareas = relative_densities(biomass, grid, placed, at_hauls[0])
    rows = placed.hauls.to_dataframe().rename(columns={"density": "observed"})
    subarea = region_at(placed.hauls.latitude, placed.hauls.longitude)
    rows["series"] = np.where(subarea == "", OUTSIDE, subarea)
    rows = rows.assign(modelled=at_hauls[1], timing=timing_placed, weight=1.0)
    return Comparison(score, hauls, placed, table, subareas, maps, tuple(notes)), rows


def _maps_at(run: xr.Dataset, place: int) -> xr.Dataset:
    return run.isel(time=place).drop_dims(["step_time", "draw"], errors="ignore").compute()
