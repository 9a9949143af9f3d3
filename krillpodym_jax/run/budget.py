"""Each region's budget of post-larval biomass, in the weeks of a run's last year.

A cell that a boundary crosses is shared by area. Krill that move from a cell with the share w in a
region to one with the share w' have come in by w' − w of their weight, or gone out if that is
negative. So nothing crosses in still water, and in less out is exactly the region's gain.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy import sparse

from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.engine.backends.compiling import quick_jit
from krillpodym_jax.engine.backends.matrix import Matrix
from krillpodym_jax.engine.devices import Devices
from krillpodym_jax.engine.state import Cohorts
from krillpodym_jax.run.files.variables import BUDGET_TERMS
from krillpodym_jax.run.populations import MAIN, Domain
from krillpodym_jax.run.subjects import Arrays, Steppers
from krillpodym_jax.solve.stream import Stepper

# The removals: each one's variable by region, and its tonnes of post-larvae in a step's record.
_REMOVALS = {"catch": "postlarval_catch", "predation": "predation"}
ByRegion = Float[np.ndarray, " 1+region"]


@partial(quick_jit, optimised=False)
def _class_table(biology: Any) -> Float[Array, "classes 3"]:
    """The post-larval grams of a krill in each class; what it grows; and what it recruits."""
    is_postlarval, grams = biology.postlarval_table().T
    gain = jnp.append(grams[1:], grams[-1]) - grams
    return jnp.stack([grams, gain * is_postlarval, gain * (1 - is_postlarval)], axis=1)


@partial(jax.jit, static_argnames="devices")
def _weigh(
    table: Float[Array, "classes 3"], before: Cohorts, after: Cohorts, devices: Devices
) -> tuple[Float[Array, " cell"], Float[Array, "cell 3"]]:
    """Post-larvae before a step; and the table's sums over those left, before they aged."""
    left = after._replace(age=before.age)
    return devices.whole((before.total("numbers", table[:, 0]), left.total("numbers", table)))


@partial(jax.jit, static_argnames="devices")
def _move(operator: Any, x: Float[Array, " cell"], devices: Devices) -> Float[Array, " cell"]:
    return devices.whole(operator.apply(x[:, None])[:, 0])


class Postlarvae:
    """A reader of their g m⁻² in a step that has been proposed."""

    def __init__(self, domain: Domain) -> None:
        self._table, self._habitable = _class_table(domain.biology), domain.habitable

    def by_row(
        self, stepper: Stepper
    ) -> tuple[Float[np.ndarray, " row"], Float[np.ndarray, "row 3"]]:
        """Those before it; and those left before they aged, their growth, and the recruits."""
        assert stepper.proposed is not None
        self._table = stepper.placed(self._table)
        cohorts = stepper.state.surface, stepper.proposed.surface
        return jax.device_get(stepper.call(_weigh, self._table, *cohorts))

    def by_cell(self, stepper: Stepper, aged: bool = True) -> Float[np.ndarray, " cell"]:
        """Those after it."""
        after = self.by_row(stepper)[1]
        left = after.sum(axis=1) if aged else after[:, 0]
        return left[self._habitable.row_of_cell] if self._habitable else left


class RegionBudget:
    """It comes last among the recorders, whose catch and predation it reads."""

    def __init__(self, domain: Domain) -> None:
        self._domain, self._postlarvae = domain, Postlarvae(domain)
        habitable, tally = domain.habitable, domain.groups.tally
        tonnes = domain.forcing.grid.area / 1e6  # in a cell, for 1 g m⁻²
        shares = sparse.vstack([domain.counted[None] * 1.0, domain.regions.weights], format="csr")
        self._shares, self._of_kinds = shares, sparse.csr_array(np.asarray(tally.shares))
        self._kind, self._tonnes = np.asarray(tally.group), np.asarray(tally.area, float) / 1e6
        self._by_row = shares.multiply(tonnes).tocsr()
        if habitable:  # the last row stands for every lethal cell
            cells = np.arange(len(tonnes))
            self._by_row @= sparse.csr_array((np.ones(len(cells)), (cells, habitable.row_of_cell)))
            self._tonnes[-1] = 0

    def add_rows(self, steppers: Steppers, rows: Arrays) -> None:
        stepper = steppers[MAIN]
        budget = np.full((self._shares.shape[0], len(BUDGET_TERMS)), np.nan)
        if stepper.step >= self._domain.steps.stop - STEPS_PER_YEAR:
            terms = self._terms(stepper, rows)
            budget = np.stack([terms[name] for name in BUDGET_TERMS], axis=1)
        rows.update(total_budget=budget[0], region_budget=budget[1:])

    def add_maps(self, steppers: Steppers, maps: Arrays) -> None: ...

    def _terms(self, stepper: Stepper, rows: Arrays) -> dict[str, ByRegion]:
        before, after = self._postlarvae.by_row(stepper)
        start, (left, growth, recruits) = self._by_row @ before, (self._by_row @ after).T
        if isinstance(operator := stepper.week.surface, Matrix):
            inflow, outflow = self._drift(jax.device_get(operator), before)
            # Krill that reach a lethal cell which is not stepped die where they set out.
            moved = start + inflow - outflow
        else:  # upwind's is no matrix, so it gives only the net drift
            moved = self._by_row @ np.asarray(
                stepper.call(_move, operator, stepper.placed(before)), float
            )
            inflow = outflow = np.full_like(start, np.nan)
        terms = {"start": start, "recruits": recruits, "growth": growth, "deaths": moved - left}
        terms["net_drift"] = moved - start
        record = stepper.record if isinstance(stepper.record, dict) else {}
        for name, recorded in _REMOVALS.items():
            by_area = credited = np.zeros_like(start)
            if recorded in record and f"region_{name}" in rows:
                by_area = self._shares @ np.asarray(record[recorded], float)
                # What is taken on one side of a boundary within a cell drifts in from the other.
                whole = self._shares @ np.asarray(record[name], float)
                across = np.append(0, rows[f"region_{name}"] - whole[1:])
                credited = by_area + across * by_area / np.where(whole == 0, np.inf, whole)
            inflow = inflow + np.maximum(credited - by_area, 0)
            outflow = outflow + np.maximum(by_area - credited, 0)
            terms["net_drift"] += credited - by_area
            terms["deaths"] -= by_area
            terms[name] = credited
        return terms | {"inflow": inflow, "outflow": outflow}

    def _drift(self, matrix: Matrix, density: Float[np.ndarray, " row"]) -> tuple[ByRegion, ...]:
        """The tonnes that come in, and that go out."""
        kind, n_kinds = self._kind, self._of_kinds.shape[0]
        by_origin = _table(kind[None], (density * (self._tonnes > 0))[None], n_kinds)
        by_origin = _times(matrix, by_origin, _near_a_boundary(matrix, kind))
        flow = (_table(kind[None], self._tonnes[None], n_kinds).T @ by_origin).tocoo()
        to, origin = self._of_kinds[flow.row], self._of_kinds[flow.col]
        return tuple(flow.data @ x.maximum(0) for x in (to - origin, origin - to))


def _near_a_boundary(matrix: Any, kind: np.ndarray) -> Bool[np.ndarray, " row"]:
    """The cells that krill reach from another kind of cell, and those that they pass through."""
    near = (kind.take(matrix.rows.column) != kind).any(axis=0) | (matrix.rows.tail_of_row > 0)
    for exchange in matrix.exchanges:
        near |= (np.where(near, -1, kind).take(exchange.partner) != kind).any(axis=0)
    for exchange in reversed(matrix.exchanges):
        near[exchange.partner.compress(near, axis=1)] = True
    return near


def _table(column: Any, weight: Any, n_columns: int, kept: Any = None) -> sparse.csr_array:
    """From arrays on (entry, row), with only the `kept` rows filled."""
    width, n_rows = column.shape
    starts = np.arange(n_rows + 1, dtype=np.int32)
    if kept is not None:
        column, weight = column.compress(kept, axis=1), weight.compress(kept, axis=1)
        np.cumsum(kept, out=starts[1:])
    entries = weight.T.ravel(), column.T.ravel(), width * starts
    return sparse.csr_array(entries, (n_rows, n_columns))


def _times(matrix: Matrix, x: sparse.csr_array, kept: Bool[np.ndarray, " row"]) -> sparse.csr_array:
    """`Matrix.apply` for a sparse x, within the `kept` cells."""
    rows, n_cells = matrix.rows, len(matrix.rows.tail_of_row)
    longer = np.flatnonzero(rows.tail_of_row)
    row_of_tail = np.zeros(len(rows.tail_of_segment) + 1, int)
    row_of_tail[rows.tail_of_row[longer]] = longer
    used = np.flatnonzero(rows.tail_of_segment)
    row = np.tile(row_of_tail[rows.tail_of_segment[used]], len(rows.tail_column))
    places = row, rows.tail_column[:, used].ravel()
    tails = sparse.csr_array((rows.tail_weight[:, used].ravel(), places), (n_cells, n_cells))
    x = _table(rows.column, rows.weight, n_cells, kept) @ x + tails @ x
    for exchange in matrix.exchanges:
        partner = np.vstack([np.arange(n_cells, dtype=np.int32), exchange.partner])
        weight = np.vstack([1 - exchange.weight.sum(axis=0), exchange.weight])
        x = _table(partner, weight, n_cells, kept) @ x
    return x
