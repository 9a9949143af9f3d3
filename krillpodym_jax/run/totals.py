"""What a run keeps of each state: totals by stage and region, and now and then a map."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from krillpodym_jax.biology.krillpodym import JUVENILES, Krillpodym
from krillpodym_jax.biology.nets import netted
from krillpodym_jax.biology.parameters import STAGES
from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.engine.backends.compiling import quick_jit
from krillpodym_jax.engine.backends.matrix import weighted_rows
from krillpodym_jax.engine.devices import Devices
from krillpodym_jax.engine.state import EMPTY, Cohorts, State
from krillpodym_jax.run.calendar_years import MAP_WEEKS, dated_steps, map_row
from krillpodym_jax.run.populations import Domain
from krillpodym_jax.run.subjects import Arrays, Steppers
from krillpodym_jax.solve.ocean import OceanReader
from krillpodym_jax.solve.stream import Stepper

_NONE = 1e-30  # krill per m²; fewer have no mean length, as their digits are being lost


@partial(jax.jit, static_argnames="devices")
def _measure(biology: Krillpodym, state: State, devices: Devices) -> Float[Array, "12 cell"]:
    table = jnp.hstack([biology.stage_table(), netted(biology)])
    return devices.whole(state.total("numbers", table).T)


@partial(jax.jit, static_argnames="devices")
def _measure_groups(
    table: Array, cohorts: Sequence[Cohorts], groups: tuple[Array, Array], devices: Devices
) -> Float[Array, "group 10"]:
    each = (x.map(partial(weighted_rows, *groups)).total("numbers", table) for x in cohorts)
    return devices.whole(sum(each))


@partial(jax.jit, static_argnames="devices")
def _select(
    _: Krillpodym, state: State, table: Float[Array, "classes chosen"], devices: Devices
) -> Array:
    return devices.whole(state.total("numbers", table).T)


@partial(quick_jit, optimised=False)
def _stage_table(biology: Krillpodym) -> Float[Array, "classes 10"]:
    return biology.stage_table()


@quick_jit
def _habitats(biology: Krillpodym, ocean: dict[str, Array], week: Array) -> dict[str, Array]:
    return {f"habitat_{name}": x for name, x in biology.habitats(ocean, week)[0].items()}


def habitats_at(reader: OceanReader, biology: Krillpodym, step: int) -> Arrays:
    """The six habitats during one step, on the sea cells."""
    return jax.tree.map(np.asarray, _habitats(biology, reader.fields(step), step % STEPS_PER_YEAR))


class NotFinite(ArithmeticError):
    """A population's krill stopped being finite. The message is the place."""


class Totals:
    """The recorder of one population's totals and maps."""

    def __init__(
        self, domain: Domain, population: str, classes: Sequence[int] = (), habitats: bool = False
    ) -> None:
        self._population, self._habitats, self._grid = population, habitats, domain.forcing.grid
        self._biology = domain.biology
        self._reader = OceanReader(domain.forcing, domain.biology, domain.steps.start)
        real, habitable = jnp.result_type(float), domain.habitable
        groups = domain.groups
        self._groups = groups.row, groups.area.astype(real)
        self._shares, self._of_kinds = groups.shares, np.asarray(groups.tally.shares).T
        self._row_of_cell = habitable.row_of_cell if habitable else np.arange(self._grid.n_cells)
        self._table = np.asarray(_stage_table(domain.biology))
        chosen = np.array(classes, int) - 1
        self._dated = dated_steps(domain.forcing, domain.steps)
        self._postlarval_grams = self._table[:, len(STAGES) + JUVENILES :].sum(1, keepdims=True)
        self._classes = np.eye(domain.biology.structure.classes, dtype=real)[:, chosen]

    def add_rows(self, steppers: Steppers, rows: Arrays) -> None:
        stepper = steppers[self._population]
        numbers, grams = np.split(self._sums(stepper), 2, axis=1)
        if not np.isfinite([numbers, grams]).all():
            cell = np.nan_to_num(self._by_stage(stepper), nan=np.inf).max(axis=0).argmax()
            latitude, longitude = self._grid.cell_latitude[cell], self._grid.cell_longitude[cell]
            raise NotFinite(
                f"{abs(latitude):.2f}°{'NS'[int(latitude < 0)]}, "
                f"{abs(longitude):.2f}°{'EW'[int(longitude < 0)]}"
            )
        tonnes = grams / 1e6
        rows.update(total_number=numbers[0], total_biomass=tonnes[0], region_biomass=tonnes[1:])
        if stepper.step in self._dated and stepper.step % STEPS_PER_YEAR in MAP_WEEKS:
            cells = stepper.measure(_select, stepper.placed(self._postlarval_grams))
            rows |= map_row(stepper.step, self._on_all_cells(cells)[0])

    def add_maps(self, steppers: Steppers, maps: Arrays) -> None:
        stepper = steppers[self._population]
        numbers, biomass, (kept, millimetres) = np.split(self._by_stage(stepper), [5, 10])
        maps |= {f"krill_{stage}": x.copy() for stage, x in zip(STAGES, biomass, strict=True)}
        maps["postlarval_density"] = numbers[JUVENILES:].sum(axis=0)
        maps["mean_length"] = millimetres * (kept > _NONE) / np.maximum(kept, _NONE)
        if self._classes.size:
            chosen = stepper.measure(_select, stepper.placed(self._classes))
            maps["class_density"] = self._on_all_cells(chosen)
        if self._habitats:
            maps |= habitats_at(self._reader, self._biology, stepper.step)

    def _sums(self, stepper: Stepper) -> Float[np.ndarray, "1+region 10"]:
        assert stepper.proposed is not None
        unread: Sequence[Cohorts] = stepper.proposed.cohorts
        deep, surface = unread
        sums = np.zeros((self._shares.shape[0], self._table.shape[1]))
        if stepper.tallied is not None:  # the step has summed the surface cohorts by kind of cell
            age = np.asarray(surface.age)
            by_slot = self._table[age] * (age != EMPTY)[:, None]
            with np.errstate(invalid="ignore"):
                sums += self._of_kinds @ np.asarray(stepper.tallied, float) @ by_slot
            # The deep slots hold zeros for most of the year. A NaN among them must still be seen.
            if np.asarray(deep.amounts["numbers"]).max() == 0:
                return sums
            unread = (deep,)
        self._groups = stepper.placed(self._groups)
        by_group = stepper.call(_measure_groups, stepper.placed(self._table), unread, self._groups)
        return sums + self._shares @ np.asarray(by_group, float)

    def _by_stage(self, stepper: Stepper) -> Float[np.ndarray, "12 cell"]:
        return self._on_all_cells(stepper.measure(_measure))

    def _on_all_cells(self, by_row: Float[Array, "n row"]) -> Float[np.ndarray, "n cell"]:
        return np.asarray(by_row).take(self._row_of_cell, axis=1)
