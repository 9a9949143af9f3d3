"""What a list of processes reads of the ocean, and what they do together in one week."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from krillpodym_jax.biology.life_history import STAGES, habitat_multiplier
from krillpodym_jax.biology.processes import YEAR, Cell, Deaths, Habitat, Mortality, Process
from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.engine.biology import Census, Effects, Input, Removal

_LEAST_HAZARD = -30.0  # a habitat that krill improve cannot bring back more than this


class Surroundings(NamedTuple):
    """The part of a week's conditions that is kept for the processes."""

    ocean: dict[str, Float[Array, " cell"]]
    habitats: dict[str, Float[Array, " cell"]]  # those that the krill or the year scale
    mortality: dict[str, Float[Array, " cell"]]  # factors, by stage


def _key(wanted: Input) -> str:
    return wanted.variable + (f" over {wanted.steps}" if wanted.steps > 1 else "")


def process_inputs(p: Any) -> dict[str, Input]:
    """The fields that the parameters' processes read."""
    return {_key(x): x for process in p.processes for x in read_by(process, p) if x != YEAR}


def read_by(process: Process, p: Any) -> list[Input]:
    """What a process reads, found by trying it on one cell."""
    inputs = []

    def read(wanted: Input) -> Array:
        inputs.append(wanted)
        return jnp.int32(1) if wanted == YEAR else jnp.ones(1)

    def trial() -> None:
        list(process(Cell(p, read, jnp.int32(0), lambda _: jnp.ones(1)), p))

    jax.eval_shape(trial)
    return inputs


def scaled_habitats(
    p: Any, habitats: dict[str, Array], ocean: dict[str, Array], week: Array
) -> tuple[dict[str, Array], Surroundings | None]:
    """The habitats under the processes that read neither krill nor year, and what the rest need.

    So the weeks of a repeated year are the same in every year, and can be shared.
    """
    if not p.processes:
        return habitats, None
    habitats, later, kept, asked = dict(habitats), set[str](), dict[str, Array](), set[Input]()
    mortality: dict[str, Any] = {}

    def read(wanted: Input) -> Array:
        asked.add(wanted)
        if wanted == YEAR:
            return jnp.int32(1)
        return kept.setdefault(_key(wanted), ocean[_key(wanted)])

    for process in p.processes:
        asked.clear()
        cell = Cell(p, read, week, lambda _: jnp.ones_like(habitats["spawning"]))
        for effect in list(process(cell, p)):
            if isinstance(effect, Habitat) and (cell.saw_krill or YEAR in asked):
                later.add(effect.name)
            elif isinstance(effect, Habitat):
                habitats[effect.name] = habitats[effect.name] * effect.factor
            elif isinstance(effect, Mortality):
                mortality |= {x: mortality.get(x, 1) * effect.factor for x in effect.stages}
    scaled_later = {name: habitats[name] for name in later & set(STAGES)}
    return habitats, Surroundings(kept, scaled_later, mortality)


def effects_of(
    processes: Iterable[Process], p: Any, seen: Any, step: Array, census: Census, n_cells: int
) -> Effects:
    """All that `scaled_habitats` has not done. Every process sees the same krill."""
    deaths, removals, factors, asked = [], [], dict[str, Any](), set[Input]()
    year, week = divmod(step, STEPS_PER_YEAR)

    def read(wanted: Input) -> Array:
        asked.add(wanted)
        return year if wanted == YEAR else seen.ocean[_key(wanted)]

    for process in processes:
        asked.clear()
        cell = Cell(p, read, week, census)
        for effect in list(process(cell, p)):
            if isinstance(effect, Deaths):
                deaths.append((jnp.divide(effect.rate, STEPS_PER_YEAR), effect.by_class))
            elif isinstance(effect, Removal):
                removals.append(effect)
            elif isinstance(effect, Habitat) and (cell.saw_krill or YEAR in asked):
                factors[effect.name] = factors.get(effect.name, 1) * effect.factor
    spawning = factors.pop("spawning", 1.0)
    for stage, factor in factors.items():
        before, after = (habitat_multiplier(seen.habitats[stage] * x, p) for x in (1, factor))
        mortality = cell.stage(stage) * p.mortality(cell.age, p)
        change = (after - before) * seen.mortality.get(stage, 1)
        deaths.append((jnp.maximum(change, _LEAST_HAZARD / mortality.max()), mortality))
    rate, by_class = (
        jnp.array([jnp.broadcast_to(term[k], size) for term in deaths], float).reshape(-1, size)
        for k, size in enumerate((n_cells, p.age_classes))
    )
    return Effects(rate, by_class, tuple(removals), spawning)
