"""KRILLPODYM's reaction in a reverse pass, where the step's survivors are already known.

With y = S x and S = exp(−f m), the worth of x is S times that of y, and the worth of the hazard
f m is −y times that of y. Neither needs x, so the week's transport is not done again.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from krillpodym_jax.biology.krillpodym import Conditions, Krillpodym
from krillpodym_jax.biology.survival import survival
from krillpodym_jax.core.biology import Reaction
from krillpodym_jax.core.kernels import apart, dot, stored
from krillpodym_jax.core.state import State

# The hazard's worth is summed twice, so a CPU makes it in tiles of cells that stay in its cache.
_TILE = 4096


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Noted(Krillpodym):
    """The same reaction, whose record is the adults that spawned."""

    def react(self, state: State, conditions: Conditions) -> Reaction:
        deep, surface = self.survive(state, conditions)
        adults = self.spawners(surface, conditions)
        return Reaction((deep, surface), {"numbers": self.larvae(adults, conditions)}, None, adults)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Replayed(Krillpodym):
    """A step that `Noted` has made. Its surface survivors are `trail[place]`."""

    trail: Any  # (place, cell, slot)
    place: Any
    adults: Any  # (cell,)

    def react(self, state: State, conditions: Conditions) -> Reaction:
        surface = state.surface
        numbers, adults = _known(
            surface.amounts["numbers"],
            conditions.multiplier,
            self.slot_mortality(surface),
            (self.adult_slots(surface), self.trail, self.place, self.adults),
        )
        survivors = (
            self.deep_survivors(state.deep, conditions),
            surface._replace(amounts={"numbers": numbers}),
        )
        return Reaction(survivors, {"numbers": self.larvae(adults, conditions)})


@jax.custom_vjp
def _known(x: Array, multiplier: Array, mortality: Array, known: Any) -> tuple[Array, Array]:
    """The survivors of x, and the adults among them."""
    return _known_forward(x, multiplier, mortality, known)[0]


def _known_forward(x: Array, multiplier: Array, mortality: Array, known: Any) -> tuple[Any, Any]:
    is_adult, trail, place, adults = known
    return (trail[place], adults), (multiplier, mortality, is_adult, trail, place)


def _known_backward(saved: Any, worth: Any) -> tuple[Array, Array, Array, None]:
    (multiplier, mortality, is_adult, trail, place), (of_numbers, of_adults) = saved, worth
    is_adult, of_adults, by_slot = stored(is_adult), stored(of_adults), stored(mortality.T)
    n_cells, slots = of_numbers.shape
    tiles = -(-n_cells // _TILE) if jax.default_backend() == "cpu" else 1
    size = -(-n_cells // tiles)

    def one_tile(sums: tuple[Array, Array], tile: Array) -> tuple[tuple[Array, Array], None]:
        # The last tile reaches back into the one before it, whose cells must not count twice.
        start = jnp.minimum(tile * size, n_cells - size)
        is_new = start + jnp.arange(size) >= tile * size

        def part(array: Array, axis: int = 0) -> Array:
            return jax.lax.dynamic_slice_in_dim(array, start, size, axis)

        rows = jax.lax.dynamic_slice(trail, (place, start, 0 * start), (1, size, slots))[0]
        product = rows * (part(of_numbers) + stored(part(of_adults))[:, None] * is_adult)
        by_cell = jax.lax.dynamic_update_slice_in_dim(sums[0], dot(product, by_slot), start, 0)
        return (by_cell, sums[1] + dot(part(multiplier, 1) * is_new, product)), None

    zeros = jnp.zeros_like(multiplier.T), jnp.zeros_like(mortality)
    (by_cell, by_stage), _ = jax.lax.scan(one_tile, zeros, jnp.arange(tiles, dtype=place.dtype))

    def of_x() -> Array:
        return (of_numbers + of_adults[:, None] * is_adult) * survival(multiplier, mortality)

    return apart(of_x, place >= 0), -by_cell.T, -by_stage, None


_known.defvjp(_known_forward, _known_backward)
