"""A region's budget: what crosses each edge, and what is born and dies inside.

The transpose of a week's transport says where each cell's krill end the week. That is the same for
every cohort, so the fluxes of all stages cost one reading of the state.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from krillpodym_jax.biology.krillpodym import Krillpodym
from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.engine.backends.xla import dot, stored
from krillpodym_jax.engine.devices import Devices
from krillpodym_jax.engine.state import State
from krillpodym_jax.engine.step import Week
from krillpodym_jax.fishing.maps import month_overlap
from krillpodym_jax.nesting.buffer_zone import INSIDE, edge_of_cells
from krillpodym_jax.nesting.region import EDGES
from krillpodym_jax.run.populations import Domain
from krillpodym_jax.run.subjects import Arrays
from krillpodym_jax.solve.stream import Stepper

Places = Float[Array, "5 cell"]  # the region, and then the buffer zone beyond each edge


@partial(jax.jit, static_argnames="devices")
def _ends(transport: Any, areas: Places, devices: Devices) -> Places:
    """The krill that end the week in each place, for one krill per m² in each cell."""
    return devices.whole(jax.vjp(transport.apply, jnp.ones_like(areas.T))[1](areas.T)[0].T)


@partial(jax.jit, static_argnames="devices")
def _crossing(
    biology: Krillpodym, state: State, ends: tuple[Places, Places], areas: Places, devices: Devices
) -> Float[Array, "9 10"]:
    """By stage: in through each edge, out through each, and all that end the week inside."""
    inside, beyond = areas[0] > 0, areas[1:] > 0
    sums = []
    for cohorts, end in zip(state.cohorts, ends, strict=True):
        weights = stored(jnp.concatenate([end[0] * beyond, end[1:] * inside, end[:1]]))
        sums.append(cohorts.map(partial(dot, weights)).total("numbers", biology.stage_table()))
    return devices.whole(sums[0] + sums[1])


@partial(jax.jit, static_argnames="devices")
def _born(biology: Krillpodym, state: State, devices: Devices) -> Float[Array, " cell"]:
    return devices.whole(state.deep.total("numbers", jnp.eye(biology.structure.classes)[0]))


def by_month(
    by_step: Float[np.ndarray, "step edge stage"], end_step: int
) -> Float[np.ndarray, "12 edge stage"]:
    """The last year's sums by calendar month, and NaN for a month that the run does not reach."""
    last = by_step[-STEPS_PER_YEAR:]
    shares = month_overlap()[np.arange(end_step - len(last), end_step) % STEPS_PER_YEAR]
    sums = np.tensordot(shares, last, (0, 0))
    return np.where(shares.sum(axis=0)[:, None, None] > 0, sums, np.nan)


class Budget:
    """`begin` reads the state before a step, and `rows` the one after it."""

    def __init__(self, domain: Domain) -> None:
        grid, self._domain = domain.forcing.grid, domain
        places = np.arange(INSIDE, len(EDGES))[:, None] == edge_of_cells(grid, domain.part)
        self._area = grid.area * domain.counted
        self._areas = (places * grid.area).astype(jnp.result_type(float))
        self._kept: dict[Any, tuple[Places, Places]] = {}

    def begin(self, stepper: Stepper, week: Week) -> None:
        self._areas = areas = stepper.placed(self._areas)
        key = self._domain.reader.key(stepper.step)
        if (ends := self._kept.get(key)) is None:
            surface = stepper.call(_ends, week.surface, areas)
            deep = week.deep and stepper.call(_ends, week.deep, areas)
            ends = surface if deep is None else deep, surface
            if key is not None:
                self._kept[key] = ends
        self._sums = stepper.call(_crossing, stepper.biology, stepper.state, ends, areas)

    def rows(self, stepper: Stepper, number: float) -> Arrays:
        """`number` is that of all the krill in the region after the step."""
        numbers, grams = np.split(np.asarray(self._sums, float), 2, axis=1)
        rows = {
            "inflow_number": numbers[:4],
            "outflow_number": numbers[4:8],
            "inflow_biomass": grams[:4] / 1e6,
            "outflow_biomass": grams[4:8] / 1e6,
            "births": self._area @ np.asarray(stepper.measure(_born)),
        }
        if isinstance(stepper.record, dict) and "caught" in stepper.record:
            dead, caught = (np.asarray(stepper.record[x]) for x in ("natural_deaths", "caught"))
            return rows | {"natural_deaths": self._area @ dead, "catch_number": self._area @ caught}
        survivors = number - rows["births"]
        return rows | {"natural_deaths": numbers[8].sum() - survivors, "catch_number": np.zeros(())}
