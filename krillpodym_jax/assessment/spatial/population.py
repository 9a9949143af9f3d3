"""The engine's repeating population as box models, one for each draw, and all their trials."""

from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Int

from krillpodym_jax._errors import InputError, RunError
from krillpodym_jax.assessment.parameters import YieldParameters
from krillpodym_jax.assessment.recruits import Recruitment
from krillpodym_jax.assessment.spatial.measuring import Boxes, count_ages, measure, per_krill
from krillpodym_jax.assessment.spatial.projection import draw_trials, project
from krillpodym_jax.assessment.spatial.regions import AssessedRegions
from krillpodym_jax.biology.effects import read_by
from krillpodym_jax.biology.krillpodym import Krillpodym
from krillpodym_jax.biology.parameters import Parameters
from krillpodym_jax.biology.processes import YEAR
from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.core.cores import worker_pool, workers
from krillpodym_jax.engine.devices import Devices
from krillpodym_jax.engine.state import State
from krillpodym_jax.fishing.harvest import GRAMS_PER_TONNE
from krillpodym_jax.forcing.source import Forcing
from krillpodym_jax.model.memory import check_memory, model_bytes
from krillpodym_jax.solve.equilibrium.settling import settled_state
from krillpodym_jax.solve.ocean import OceanReader
from krillpodym_jax.solve.weeks import Year, in_this_precision
from krillpodym_jax.solve.years import held_year, year_at
from krillpodym_jax.transport.schemes import make_scheme


def held_ocean(forcing: Forcing, sets: Sequence[Parameters], assessed: AssessedRegions) -> Year:
    """The repeating year, for all these sets of parameters."""
    for name in [x.name for x in sets[0].processes if YEAR in read_by(x, sets[0])]:
        raise InputError(
            f"A catch limit needs a steady unfished population, and the process {name} reads the "
            "year. Leave it out, or write it without the year."
        )
    tagged = 3 * count_ages(sets[0].age_classes) * assessed.n_boxes
    held = model_bytes(assessed.grid.n_cells, STEPS_PER_YEAR, 0, "remap")
    check_memory(held + 4.0 * tagged * assessed.grid.n_cells, Devices())
    first = forcing.first_step
    reader = OceanReader(forcing, Krillpodym(sets[0]), first, any_transport=True)
    given = forcing.grid, reader.surface_flow(first), sets[0].transport_part()
    scheme = make_scheme("remap", *given, max_diffusivity=max(p.diffusivity for p in sets))
    return held_year(reader, scheme, range(first, first + STEPS_PER_YEAR))


def measure_draws(
    ocean: Year,
    first_step: int,
    sets: Sequence[Parameters],
    assessed: AssessedRegions,
    rules: YieldParameters,
) -> Iterator[Boxes]:
    """A box model for each set of parameters. All have the boxes that suit the first."""
    area, moves = assessed.grid.area, ocean.surface is not None
    box, start, cells = None, None, np.arange(len(area))
    for biology in map(Krillpodym, sets):
        year = year_at(biology, ocean, {})
        where = jnp.asarray(area[cells] / area.max()), first_step, Devices(), Devices()
        try:
            state, answer = settled_state(biology, year, *where, start)
        except RunError as error:
            raise RunError(
                "A catch limit needs a steady unfished population. With the currents "
                f"{'on' if moves else 'off'}: {error}"
            ) from None
        if box is None:
            grams = per_krill(biology, assessed, rules).selected_grams
            box = assessed.boxes(np.asarray(_total(state, grams), float) * area / GRAMS_PER_TONNE)
            start = answer.unknowns if moves and not answer.died_out else None
            if not moves:  # no other box then has any bearing on the regions
                cells = np.flatnonzero(np.isin(box, box[assessed.concerned]))
                box = np.unique(box[cells], return_inverse=True)[1]
                ocean, state = _narrowed(ocean, state, cells)
                year = year_at(biology, ocean, {})
        yield measure(biology, state, year, assessed, cells, box, rules)


_total = jax.jit(lambda state, by_class: state.total("numbers", by_class))


@jax.jit
def _narrowed(still: Year, state: State, cells: Int[ArrayLike, " cell"]) -> tuple[Year, State]:
    inputs = {name: x[:, cells] for name, x in still.conditions.inputs.items()}
    deep, surface = (cohorts.map(lambda x: x[cells]) for cohorts in state.cohorts)
    year = still._replace(conditions=still.conditions._replace(inputs=inputs))
    return year, state._replace(deep=deep, surface=surface)


class BoxPopulation:
    """Equal batches of trials, one for each box model. Regions end with all of them together.

    Attributes:
        unfished: SSB0 in tonnes, by trial and region.
        biomass, spawners: Each region's surveyed and spawning tonnes, as medians over the draws.
        tonnes: Each source's part of the catch that was asked for, less any in closed water.
        on_grounds: The selectable tonnes that the catch is taken from.
    """

    def __init__(
        self, rules: YieldParameters, models: Sequence[Boxes], recruitment: Recruitment, seed: int
    ) -> None:
        random, pairs = (
            np.random.default_rng([seed, 1]),
            np.split(np.array(recruitment), len(models), 1),
        )
        batches = [
            draw_trials(rules, boxes, Recruitment(*x), random)
            for boxes, x in zip(models, pairs, strict=True)
        ]
        self.rules, self._batches = rules, jax.tree.map(jnp.asarray, batches)
        self.unfished = np.vstack([batch.unfished for batch in batches])
        self.spawners = np.median(self.unfished, axis=0)
        self.biomass = np.median([boxes.surveyed.sum(axis=0) for boxes in models], axis=0)
        tonnes = np.array([boxes.caught.sum(axis=(0, 1, 2, 3)) for boxes in models])
        effort = np.array([boxes.effort.sum(axis=(0, 1)) for boxes in models])
        self.tonnes = tonnes.mean(axis=0)
        self.on_grounds = float(np.median((tonnes / np.maximum(effort, 1e-30)).sum(axis=1)))

    def fished(self, catch: ArrayLike) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The spawning stock and its loss as (year, trial, region), and each source's landings.

        `catch` multiplies each source's tonnes, and the landings are a mean, for each tonne of a
        trial's surveyed biomass.
        """
        catch, most = np.broadcast_to(catch, self.tonnes.shape), self.rules.max_fishing_mortality
        tried = in_this_precision(lambda batch: jax.device_get(project(batch, catch, most)))
        with worker_pool(workers()) as pool:  # a batch is too small for XLA to share out
            results = list(pool.map(tried, self._batches))
        unfished, losses, landed = zip(*results, strict=True)
        lost = np.concatenate(losses, axis=1)
        return np.concatenate(unfished, axis=1) - lost, lost, np.mean(landed, axis=0)
