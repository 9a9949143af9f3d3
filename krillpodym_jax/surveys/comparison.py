"""A whole run against net hauls, acoustic surveys and lengths."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from krillpodym_jax._errors import InputError
from krillpodym_jax._files import PathLike
from krillpodym_jax.biology.origin import PAPER
from krillpodym_jax.results.page import interval_text
from krillpodym_jax.run.report.figures import date_label, postlarval_biomass, run_grid
from krillpodym_jax.surveys import residuals
from krillpodym_jax.surveys.hauls import (
    MAX_DISTANCE,
    Hauls,
    Placement,
    no_hauls,
    place_hauls,
    within_grid,
)
from krillpodym_jax.surveys.length_hauls import LengthHauls
from krillpodym_jax.surveys.reading import Acoustic, Frequencies, read_surveys
from krillpodym_jax.surveys.residuals import as_json
from krillpodym_jax.surveys.score import (
    MIN_BLOCKS,
    MIN_HAULS,
    best_catchability,
    rank_score,
    relative_densities,
    score_blocks,
    score_interval,
)
from krillpodym_jax.surveys.seasons import OWN, TIMINGS, RunSeasons
from krillpodym_jax.surveys.series import MIN_SEASONS, by_season, skill, skill_table

_ROWS = {
    "nets": "net hauls",
    "acoustic": "acoustic estimates",
    "lengths": "hauls' mean lengths",
    "length_frequencies": "length frequencies",
}
# How each survey but the nets meets a run, and the column that names its series through time.
_OTHERS: dict[str, tuple[Any, str]] = {
    "acoustic": (residuals.acoustic_in_run, "stratum"),
    "lengths": (residuals.lengths_in_run, "subarea"),
    "length_frequencies": (residuals.frequencies_in_run, "series"),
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
    acoustic: residuals.AcousticComparison | None = None
    lengths: residuals.LengthComparison | None = None
    length_frequencies: residuals.FrequencyComparison | None = None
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
    def others(self) -> list[residuals.AcousticComparison | residuals.MeanLengths]:
        return [part for part in (self.acoustic, self.lengths, self.length_frequencies) if part]

    def net_residuals(self) -> tuple[float, np.ndarray]:
        """The nets' catchability q, and each block's (1 + q × model)/(1 + hauls), in krill per m².

        Nets do not tell the amount, so q is the one factor that makes the logarithms least.
        """
        modelled, observed = self.blocks.modelled_density, self.blocks.observed
        q = best_catchability(modelled, observed, _block_weights(self.blocks))
        return q, np.asarray((1 + q * modelled) / (1 + observed))

    def headline(self) -> str:
        """The answer, and how far it tests the model."""
        has = [part.verdict() for part in self.others]
        if self.n_hauls:
            known = not math.isnan(self.score)
            has.insert(0, f"a KRILLBASE score of {self._score}" if known else "no KRILLBASE score")
        if count := len(self.series):
            better = (self.series.rmse < self.series.past_mean_rmse).sum()
            has.insert(0, f"a smaller error than the past mean in {better} of {count} series")
        *first, last = has
        listing = f"{', '.join(first)}, and {last}" if first else last
        if (name := self.maps.attrs.get("parameter_set")) == PAPER:
            return f"The model has {listing}. It has the paper's parameters, fitted to no survey."
        its_set = f"the set “{name}”" if name else "its set"
        return f"The model has {listing}. Any survey that {its_set} was fitted to flatters it."

    @cached_property
    def _score(self) -> str:
        low, high = score_interval(self.blocks)
        return f"{self.score:.3f}" + interval_text(low, high, "{:.2f}".format)

    def scoring(self) -> str:
        """The score, and what it was taken over."""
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
            nets = [self.scoring(), *self.notes, self.hauls.summary(), self.placing()]
            parts.insert(0, "\n".join(nets))
        parts += ["\n".join(self.timing_notes)]
        parts += [skill_table(self.series).titled()] if len(self.series) else []
        return "\n\n".join([*parts, self.headline()])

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
            "subareas": as_json(self.subareas),
            "notes": [*self.notes, *self.hauls.notes],
            "acoustic": self.acoustic and self.acoustic.to_dict(),
            "lengths": self.lengths and self.lengths.to_dict(),
            "length_frequencies": self.length_frequencies and self.length_frequencies.to_dict(),
            "timing": {**self.timing, "notes": list(self.timing_notes)},
            "series": as_json(self.series, "records"),
            "by_season": as_json(self.by_season, "records"),
        }


def compare(
    run: xr.Dataset,
    hauls: Hauls | PathLike | None = None,
    *,
    acoustic: Acoustic | None = None,
    strata: PathLike | None = None,
    lengths: LengthHauls | PathLike | None = None,
    length_frequencies: Frequencies | None = None,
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
    given = read_surveys(hauls, acoustic, strata, lengths, length_frequencies, everywhere=True)
    if not any(given):
        raise InputError(
            "Give surveys to compare with: --krillbase (hauls in Python), --acoustic, --lengths or "
            "--length-frequencies."
        )
    run_grid(run)
    seasons, rows = RunSeasons.of(run), dict[str, pd.DataFrame]()
    if given.hauls is None:
        placed, none = no_hauls(), pd.DataFrame()
        result = Comparison(math.nan, placed.hauls, placed, none, none, _maps_at(run, -1), ())
    else:
        result, rows["nets"] = _with_nets(seasons, given.hauls, min_hauls, max_distance)
    parts: dict[str, Any] = {}
    for kind, (in_run, series) in _OTHERS.items():
        if (survey := getattr(given, kind)) is not None:
            parts[kind] = in_run(seasons, survey, max_distance)
            rows[kind] = parts[kind].table.rename(columns={series: "series"})
    return _through_time(replace(result, **parts), seasons, rows)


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


def _spaced(months: Sequence[int]) -> str:
    return " ".join(map(str, months))


def _block_weights(blocks: pd.DataFrame) -> np.ndarray:
    return np.asarray(blocks.n_hauls / (blocks.n_hauls + MIN_HAULS))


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
    score, notes = rank_score(in_blocks[0], blocks.observed), []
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
    rows["series"] = residuals.subarea_of(placed.hauls)
    rows = rows.assign(modelled=at_hauls[1], timing=timing_placed, weight=1.0)
    return Comparison(score, hauls, placed, table, subareas, maps, tuple(notes)), rows


def _maps_at(run: xr.Dataset, place: int) -> xr.Dataset:
    return run.isel(time=place).drop_dims(["step_time", "draw"], errors="ignore").compute()
