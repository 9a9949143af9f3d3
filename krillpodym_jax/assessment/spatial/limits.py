"""`spatial_catch_limit`: the decision rules for each of some regions, with movement and without."""

import json
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from krillpodym_jax._errors import InputError, unknown_name
from krillpodym_jax._files import PathLike
from krillpodym_jax.assessment.one_area import checked_inputs, finite
from krillpodym_jax.assessment.parameters import YieldParameters
from krillpodym_jax.assessment.recruits import infer_recruitment
from krillpodym_jax.assessment.rules import Outcomes, climb
from krillpodym_jax.assessment.spatial.population import BoxPopulation, held_ocean, measure_draws
from krillpodym_jax.assessment.spatial.regions import OVERALL, AssessedRegions, assessed_regions
from krillpodym_jax.biology.parameters import Parameters
from krillpodym_jax.display.progress import progress_bar
from krillpodym_jax.fishing.scenario import Fishing
from krillpodym_jax.forcing.source import Forcing
from krillpodym_jax.ocean_files.load import load_forcing
from krillpodym_jax.run.files.tables import SPREAD

RESOLUTION = 1.0  # degrees, of the bundled climatology
TRIALS, DRAWS = 2000, 20
# The yield model's parameters that still apply. The population's own replace the others.
SETTINGS = tuple(
    name
    for name in YieldParameters.specs()
    if name.startswith(("recruit_", "maturity_", "survey_", "depletion_"))
    or name in ("max_fishing_mortality", "escapement", "years", "trials")
)
_RUNGS = np.geomspace(0.003, 4, 17)  # catches, over the stock on the fished grounds
_LEAST_STOCK = 1.0  # tonnes of spawners, below which a region has no rule to meet
_MEASURING = 3000  # trials at one catch that cost as much as measuring a draw at 1°


@dataclass(frozen=True, eq=False)
class SpatialCatchLimit:
    """The answer of `spatial_catch_limit`. Every table has `currents`, "on" or "off".

    Attributes:
        regions: For each region and "overall": its `biomass`, and under the catch that was asked
            for its `catch`, the mean `landed`, `depletion_risk` and `escapement`. Then the harvest
            rates that meet its rules, and `limit`, the largest total catch that does, of which
            `limit_landed` can be taken and `limit_in_region` is set in the region.
        losses: The `loss` of each region's spawning stock from the catch in each region alone,
            and that as a `share` of all its losses.
        curves: Each region's `depletion_risk` and `escapement` against the total `catch`.
        about: The inputs, as JSON values.
    """

    regions: pd.DataFrame
    losses: pd.DataFrame
    curves: pd.DataFrame
    rules: YieldParameters
    about: dict[str, Any]

    def limit(self, currents: str = "on", *, overall: bool = False) -> pd.Series:
        """The row of `regions` that sets the limit: the strictest region's, or the overall one."""
        rows = self.regions[self.regions.currents == currents]
        rows = rows[(rows.region == OVERALL) == overall]
        return rows.sort_values("gamma", kind="stable").iloc[0]

    def to_dict(self) -> dict[str, Any]:
        """The figures for JSON. Those at the top meet the rules in every region, with currents."""
        rows, strictest = self.regions[self.regions.currents == "on"], self.limit()
        top = {name: float(rows[name].min()) for name in ("gamma_depletion", "gamma_escapement")}
        strictest = min(strictest, self.limit(overall=True), key=lambda row: row.gamma)
        top |= {name: float(strictest[name]) for name in ("gamma", "gamma_error")}
        top |= {"tonnes": float(strictest.limit), "limiting_region": strictest.region}
        tables = {
            name: [finite(row) for row in getattr(self, name).to_dict("records")]
            for name in ("regions", "losses")
        }
        return finite(top) | tables | self.about


def spatial_catch_limit(
    fishing: Fishing | Mapping[str, Any],
    regions: PathLike | Iterable[PathLike] = (),
    forcing: Forcing | None = None,
    parameters: Parameters | None = None,
    *,
    draws: int | None = None,
    biomass: float | None = None,
    seed: int = 0,
    progress: bool = False,
    **settings: float,
) -> SpatialCatchLimit:
    """CCAMLR's decision rules on the moving population. It is our extension, not CCAMLR's advice.

    Args:
        fishing: A yearly catch. It is assessed as it is, and scaled to find the limits.
        regions: Names, such as "48" for its six subareas, or files of polygons. By default, the
            subareas in which the catch is taken.
        forcing: One that repeats yearly; by default the bundled climatology at 1°.
        parameters: The population's; by default the paper's.
        draws: How many of a fitted set's draws to use; by default up to 20, and 0 for none.
        biomass: The surveyed tonnes in all the regions together; by default the model's.
        seed: For the trials.
        progress: Show a bar.
        settings: The yield model's parameters of recruits, maturity, the survey and the rules,
            `max_fishing_mortality`, `years`, and `trials`, which is 2,000 by default.
    """
    check_settings(settings)
    rules = checked_inputs(None, biomass, seed).replace({"trials": TRIALS} | settings)
    if not isinstance(parameters, Parameters | None):
        raise InputError(f"parameters must be Parameters, not {type(parameters).__name__}.")
    parameters, forcing = parameters or Parameters(), forcing or load_forcing(resolution=RESOLUTION)
    sets = _drawn(parameters, draws)
    assessed, fishery = assessed_regions(fishing, regions, forcing, parameters)

    # Each draw gets as many trials as the next, in batches that fit a processor's cache.
    batches = len(sets) * -(-rules.trials // (125 * len(sets)))
    rules = rules.replace(trials=min(-(-rules.trials // batches), 200_000 // batches) * batches)
    measuring = _MEASURING * forcing.grid.n_cells / 13_000
    tries = len(_RUNGS) + len(assessed.sources) + 2
    work = 2 * ((len(sets) + 4) * measuring + tries * rules.trials)
    tables = []
    with progress_bar(work, "Finding the unfished population", progress) as report:
        recruitment = infer_recruitment(rules, seed)
        moving = held_ocean(forcing, sets, assessed)
        for currents, ocean in ("on", moving), ("off", moving._replace(surface=None, deep=None)):
            boxes: list[Any] = []
            for each in measure_draws(ocean, forcing.first_step, sets, assessed, rules):
                words = f"Currents {currents}: measured population {len(boxes) + 1} of {len(sets)}"
                report(measuring * (1 if boxes else 5), words, log=len(boxes) % 5 == 0)
                boxes.append(each)
            population = BoxPopulation(rules, boxes * (batches // len(sets)), recruitment, seed)
            if currents == "on" and population.spawners[-1] < _LEAST_STOCK:
                raise InputError("The model has no spawning stock in these regions. Choose others.")
            left, words = tries, f"Currents {currents}: trying catches"

            def tried(words: str = words) -> None:
                nonlocal left
                report(rules.trials, words, log=left % 10 == 0)
                left -= 1

            found = _assessed(population, assessed, biomass, seed, tried)
            report(left * rules.trials, f"Currents {currents}: done", log=True)
            tables.append([x.assign(currents=currents)[["currents", *x]] for x in found])
    about = {
        "catch": assessed.tonnes,
        "biomass": None if biomass is None else float(biomass),
        "draws": 0 if sets[0] is parameters else len(sets),
        "seed": int(seed),
        "settings": {name: getattr(rules, name) for name in SETTINGS},
        "fishing": fishery.options,
        "notes": fishery.notes,
        "parameters": parameters.to_dict(),
        "parameter_set": parameters.set_name,
        "forcing": {
            "source": forcing.origin["source"],
            "resolution": forcing.grid.dlat,
            "options": forcing.origin.get("options", {}),
        },
    }
    regions_table, losses, curves = (
        pd.concat(x, ignore_index=True) for x in zip(*tables, strict=True)
    )
    if assessed.spread:
        regions_table["note"] = np.where(regions_table.region.isin(assessed.spread), SPREAD, "")
    return SpatialCatchLimit(regions_table, losses, curves, rules, json.loads(json.dumps(about)))


def check_settings(settings: Iterable[str], others: Iterable[str] = ()) -> None:
    """Refuse a name that is no setting. `others` may be what was meant."""
    for name in set(settings) - set(SETTINGS):
        if name in YieldParameters.specs():
            raise InputError(
                f"{name} belongs to the yield model of one area. The moving population takes its "
                "life history from its own parameters, and its season and selection from the catch."
            )
        raise unknown_name("parameter", name, [*SETTINGS, *others])


def _drawn(parameters: Parameters, draws: Any) -> list[Parameters]:
    if draws is None:
        draws = min([DRAWS, *map(len, parameters.draws.values())]) if parameters.draws else 0
    if not isinstance(draws, int | np.integer) or draws < 0:
        raise InputError(f"draws must be a whole number from 0, not {draws!r}.")
    return parameters.drawn(int(draws)) if draws else [parameters]


def _assessed(
    population: BoxPopulation,
    assessed: AssessedRegions,
    biomass: float | None,
    seed: int,
    tried: Callable[[], None],
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """The three tables of `SpatialCatchLimit`, for one ocean."""
    p, names = population.rules, np.array([*assessed.names, OVERALL], object)
    surveyed = biomass or population.biomass[-1]
    stocked = population.spawners >= _LEAST_STOCK
    regions = pd.DataFrame({"region": names, "biomass": population.biomass})
    if not stocked.any():  # with the currents off: the other ocean's tables give the columns
        return regions, pd.DataFrame(), pd.DataFrame()
    asked, landed = assessed.tonnes / surveyed, {}

    def trials_at(gamma: float) -> tuple[np.ndarray, np.ndarray]:
        spawning, _, landed[gamma] = population.fished(gamma / assessed.tonnes)
        tried()
        status = spawning.min(axis=0) / np.maximum(population.unfished, 1e-20)
        return status.T[stocked], spawning[-1].T[stocked]

    rungs = _RUNGS * max(population.on_grounds / population.biomass[-1], 1e-6)
    stocks = climb(trials_at, np.sort([asked, *rungs]), p, at_least=asked)
    climbed, taken = list(landed), np.sum(list(landed.values()), axis=1)

    def by_region(by_source: np.ndarray) -> np.ndarray:
        return np.append(by_source[:-1], by_source[:-1].sum())

    part = by_region(population.tonnes) / assessed.tonnes

    def row(stock: Outcomes, part: float) -> dict[str, float]:
        rates, there = stock.rates(p), stock.curves(p, np.array([asked])).iloc[0]
        return {
            "depletion_risk": there.depletion_risk,
            "escapement": there.escapement,
            "gamma_depletion": rates.depletion,
            "gamma_escapement": rates.escapement,
            "gamma": rates.both,
            "gamma_error": stock.errors(p, seed).both,
            "limit": rates.both * surveyed,
            "limit_landed": float(np.interp(rates.both, climbed, taken)) * surveyed,
            "limit_in_region": rates.both * surveyed * part if part else 0.0,
        }

    regions["biomass"] *= surveyed / population.biomass[-1]
    regions["catch"] = part * assessed.tonnes
    regions["landed"] = by_region(landed[asked]) * surveyed
    rows = [row(stock, x) for stock, x in zip(stocks, part[stocked], strict=True)]
    regions = regions.join(pd.DataFrame(rows, index=regions.index[stocked]))

    losses = []
    for source in np.flatnonzero(population.tonnes > 1e-6 * assessed.tonnes):
        alone = np.arange(len(assessed.sources)) == source
        spawning, lost, _ = population.fished(alone / surveyed)
        tried()
        loss = lost[-1].sum(axis=0)[stocked] / (spawning + lost)[-1].sum(axis=0)[stocked]
        losses += [
            (name, assessed.sources[source], x)
            for name, x in zip(names[stocked], loss, strict=True)
        ]
    loss_table = pd.DataFrame(losses, columns=["region", "caught_in", "loss"])
    total = loss_table.loss.clip(lower=0).groupby(loss_table.region).transform("sum")
    loss_table["share"] = loss_table.loss.clip(lower=0) / total.where(total > 0)

    points = np.interp(np.arange(6 * len(climbed) - 5) / 6, range(len(climbed)), climbed)
    curves = [
        stock.curves(p, points).assign(region=name, catch=points * surveyed)
        for name, stock in zip(names[stocked], stocks, strict=True)
    ]
    columns = ["region", "catch", "gamma", "depletion_risk", "escapement"]
    return regions, loss_table, pd.concat(curves)[columns]
