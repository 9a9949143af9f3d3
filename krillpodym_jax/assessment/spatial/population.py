"""The engine's repeating population as box models, one for each draw, and all their trials."""

from collections.abc import Collection, Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from krillpodym_jax._errors import InputError, RunError
from krillpodym_jax.assessment.parameters import YieldParameters
from krillpodym_jax.assessment.recruits import Recruitment
from krillpodym_jax.assessment.spatial.measuring import Boxes, count_ages, measure, per_krill
from krillpodym_jax.assessment.spatial.projection import draw_trials, project
from krillpodym_jax.assessment.spatial.regions import AssessedRegions
from krillpodym_jax.biology.effects import read_by
from krillpodym_jax.biology.parameters import Parameters
from krillpodym_jax.biology.processes import YEAR
from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.engine.devices import Devices
from krillpodym_jax.fishing.harvest import GRAMS_PER_TONNE
from krillpodym_jax.forcing.source import Fields, Forcing
from krillpodym_jax.model.differentiable import Model
from krillpodym_jax.model.memory import check_memory, model_bytes


class StillWater(Forcing):
    """The same habitat, with no currents, no ice drift and no eddies."""

    def __init__(self, moving: Forcing) -> None:
        self._moving = moving
        for name in ("grid", "names", "depth", "first_step", "end_step", "origin"):
            setattr(self, name, getattr(moving, name))

    def fields(self, step: int, names: Collection[str]) -> Fields:
        return self._moving.fields(step, names)

    def faces(self, step: int, u: str, v: str) -> Float[np.ndarray, "2 cell"]:
        return np.zeros((2, self.grid.n_cells), np.float32)

    def repeat_key(self, step: int) -> int | None:
        return self._moving.repeat_key(step)


def measure_draws(
    forcing: Forcing, sets: Sequence[Parameters], assessed: AssessedRegions, rules: YieldParameters
) -> Iterator[Boxes]:
    """A box model for each set of parameters. All have the boxes that suit the first."""
    for name in [x.name for x in sets[0].processes if YEAR in read_by(x, sets[0])]:
        raise InputError(
            f"A catch limit needs a steady unfished population, and the process {name} reads the "
            "year. Leave it out, or write it without the year."
        )
    if isinstance(forcing, StillWater):
        sets = [p.replace(sets[0].transport_part().to_dict(), diffusivity=0) for p in sets]
    tagged = 2 * count_ages(sets[0].age_classes) * assessed.n_boxes
    held = model_bytes(assessed.grid.n_cells, STEPS_PER_YEAR, 0, "remap")
    check_memory(held + 4.0 * tagged * assessed.grid.n_cells, Devices())
    most = max(p.diffusivity for p in sets)
    model = Model(forcing, sets[0], equilibrium=True, reverse_mode=False, max_diffusivity=most)
    box = None
    for p in sets:
        try:
            biology, state, *_ = model.run(p)
        except RunError as error:
            ocean = "off" if isinstance(forcing, StillWater) else "on"
            raise RunError(
                f"A catch limit needs a steady unfished population. With the currents {ocean}: "
                f"{error}"
            ) from None
        grams = jnp.asarray(per_krill(biology, assessed, rules).selected_grams)
        stock = np.asarray(state.total("numbers", grams), float) * assessed.grid.area
        box = assessed.boxes(stock / GRAMS_PER_TONNE) if box is None else box
        yield measure(biology, state, model.weeks(p)[0], assessed, box, rules)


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
        results = jax.device_get([project(batch, catch, most) for batch in self._batches])
        unfished, losses, landed = zip(*results, strict=True)
        lost = np.concatenate(losses, axis=1)
        return np.concatenate(unfished, axis=1) - lost, lost, np.mean(landed, axis=0)
