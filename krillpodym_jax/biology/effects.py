"""What a list of processes reads of the ocean, and what they do together in one week."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from krillpodym_jax.biology.life_history import STAGES, habitat_multiplier
from krillpodym_jax.biology.processes import Cell, Deaths, Habitat, Process
from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.engine.biology import Census, Effects, Input, Removal

_LEAST_HAZARD = -30.0  # a habitat that krill improve cannot bring back more than this


class Seen(NamedTuple):
    """The part of a week's conditions that is kept for the processes."""

    ocean: dict[str, Float[Array, " cell"]]
    habitats: dict[str, Float[Array, " cell"]]  # those that are scaled by the krill themselves


def _key(wanted: Input) -> str:
    return wanted.variable + (f" over {wanted.steps}" if wanted.steps > 1 else "")


def process_inputs(p: Any) -> dict[str, Input]:
    """The fields that the parameters' processes read, found by trying them on one cell."""
    inputs = {}

    def read(wanted: Input) -> Array:
        inputs[_key(wanted)] = wanted
        return jnp.ones(1)

    def trial() -> None:
        for process in p.processes:
            list(process(Cell(p, read, jnp.int32(0), lambda _: jnp.ones(1)), p))

    jax.eval_shape(trial)
    return inputs


def scaled_habitats(
    p: Any, habitats: dict[str, Array], ocean: dict[str, Array], week: Array
) -> tuple[dict[str, Array], Seen | None]:
    """The habitats under the processes that do not look at the krill, and what the rest need."""
    if not p.processes:
        return habitats, None
    habitats, later, kept = dict(habitats), set[str](), dict[str, Array]()

    def read(wanted: Input) -> Array:
        return kept.setdefault(_key(wanted), ocean[_key(wanted)])

    for process in p.processes:
        cell = Cell(p, read, week, lambda _: jnp.ones_like(habitats["spawning"]))
        for effect in list(process(cell, p)):
            if isinstance(effect, Habitat) and cell.saw_krill:
                later.add(effect.name)
            elif isinstance(effect, Habitat):
                habitats[effect.name] = habitats[effect.name] * effect.factor
    return habitats, Seen(kept, {name: habitats[name] for name in later & set(STAGES)})


def effects_of(
    processes: Iterable[Process], p: Any, seen: Any, week: Array, census: Census, n_cells: int
) -> Effects:
    """All that `scaled_habitats` has not done. Every process sees the same krill."""
    deaths, removals, factors = [], [], dict[str, Any]()
    for process in processes:
        cell = Cell(p, lambda wanted: seen.ocean[_key(wanted)], week, census)
        for effect in list(process(cell, p)):
            if isinstance(effect, Deaths):
                deaths.append((jnp.divide(effect.rate, STEPS_PER_YEAR), effect.by_class))
            elif isinstance(effect, Removal):
                removals.append(effect)
            elif cell.saw_krill:
                factors[effect.name] = factors.get(effect.name, 1) * effect.factor
    spawning = factors.pop("spawning", 1.0)
    for stage, factor in factors.items():
        before, after = (habitat_multiplier(seen.habitats[stage] * x, p) for x in (1, factor))
        mortality = cell.stage(stage) * p.mortality(cell.age, p)
        deaths.append((jnp.maximum(after - before, _LEAST_HAZARD / mortality.max()), mortality))
    rate, by_class = (
        jnp.array([jnp.broadcast_to(term[k], size) for term in deaths], float).reshape(-1, size)
        for k, size in enumerate((n_cells, p.age_classes))
    )
    return Effects(rate, by_class, tuple(removals), spawning)
