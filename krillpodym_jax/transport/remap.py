"""The default scheme: a whole step's transport as one sparse matrix.

Four boxes from each cell are tracked through the step's flow, deposited by overlap and balanced.
The result is conservative, positive and free of any Courant limit. The sub-stepping is paid once,
on a two-dimensional field, and not for each cohort. On a CPU, compiled code stands in for these
functions where nothing is traced.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from krillpodym_jax.core.parameters import is_traced
from krillpodym_jax.engine.backends.choice import has_kernel
from krillpodym_jax.engine.backends.compiling import quick_jit
from krillpodym_jax.engine.backends.matrix import Exchange, Matrix, Rows, sums_by
from krillpodym_jax.engine.backends.xla import take
from krillpodym_jax.transport import compiled_remap
from krillpodym_jax.transport.balance import RULE, balanced_weights
from krillpodym_jax.transport.cells import Cells
from krillpodym_jax.transport.compiled_remap import Motion
from krillpodym_jax.transport.deposit import Deposit, deposit
from krillpodym_jax.transport.diffusion import weak_diffusivity
from krillpodym_jax.transport.eddies import build_exchange, eddy_partners, eddy_strides
from krillpodym_jax.transport.flow import Flow, TransportParameters
from krillpodym_jax.transport.pattern import (
    Layout,
    arrange,
    by_column,
    choose_layout,
    merge,
)
from krillpodym_jax.transport.traced_pattern import by_destination, by_source
from krillpodym_jax.transport.tracking import most_crossings, track


class Shape(NamedTuple):
    """The layouts of a matrix and, if it is to have one, of its transpose."""

    rows: Layout
    transposed: Layout | None


class _Indices(NamedTuple):
    pattern: Any
    entry_of_piece: Int[ArrayLike, " piece"]
    transposed: Any
    entry_of_transposed: Any


def choose_shape(
    cells: Cells, flow: Flow, parameters: TransportParameters, *, transposed: bool
) -> Shape:
    """A shape that suits this flow. Any other flow still fits it, with longer tails."""
    if motion := _native_motion(cells, flow, parameters):
        listed = compiled_remap.listed(cells, motion, RULE)
        flipped = choose_layout(listed.transposed().row_length()) if transposed else None
        return Shape(choose_layout(listed.row_length()), flipped)
    entries = merge(np.asarray(_pieces(cells, flow, parameters).destination))
    flipped = choose_layout(by_column(entries)[0]) if transposed else None
    return Shape(choose_layout(entries.row_length), flipped)


def build_matrix(cells: Cells, flow: Flow, parameters: TransportParameters, shape: Shape) -> Matrix:
    """One step's matrix. Under `jit`, `shape` must fix the number of tail segments."""
    if motion := _native_motion(cells, flow, parameters):
        return _built_natively(cells, motion, shape)
    pieces = _pieces(cells, flow, parameters)
    if is_traced(pieces.destination):
        indices, fits = _traced_index(pieces.destination, shape)
        # No error can be raised from inside `jit`, so spoil a matrix that has outgrown its room.
        pieces = pieces._replace(share=jnp.where(fits, pieces.share, jnp.nan))
    else:
        indices = _index(np.asarray(pieces.destination), shape)
    matrix = _weigh(indices, pieces.share, cells.area, pieces.expansion)
    if flow.eddies is None:
        return matrix
    eddies = flow.eddies, parameters.eddy_scale, flow.week
    exchange = _exchange(cells, *eddies, pieces.spread, shape.transposed is not None)
    return matrix._replace(eddies=exchange)


_exchange = jax.jit(build_exchange, static_argnames="transposed")


def partners_on_host(
    cells: Cells, flow: Flow, parameters: TransportParameters
) -> Int[np.ndarray, "4 cell"]:
    """The cells with which this flow's eddies exchange each cell's krill."""
    if motion := _native_motion(cells, flow, parameters):
        return compiled_remap.partners(cells, motion.stride)
    stride, _ = eddy_strides(cells, flow.eddies, parameters.eddy_scale, flow.week)
    return np.asarray(eddy_partners(cells, stride))


def _native_motion(cells: Cells, flow: Flow, parameters: TransportParameters) -> Motion | None:
    """What the compiled code builds a matrix from, if it can be used."""
    if is_traced(*jax.tree.leaves((cells, flow, parameters))) or not has_kernel():
        return None
    motion = _motion(cells, flow, parameters)
    return None if is_traced(motion.rates) else motion


@quick_jit
def _motion(cells: Cells, flow: Flow, parameters: TransportParameters) -> Motion:
    rates, p = flow.rates(cells, parameters), parameters
    variance = weak_diffusivity(cells, p.diffusivity) * cells.variance_per_diffusivity
    eddies = (
        () if flow.eddies is None else eddy_strides(cells, flow.eddies, p.eddy_scale, flow.week)
    )
    return Motion(rates, most_crossings(rates), variance, *eddies)


def _built_natively(cells: Cells, motion: Motion, shape: Shape) -> Matrix:
    listed = compiled_remap.listed(cells, motion, RULE)
    matrix = Matrix(Rows.of(*listed.arranged(shape.rows)))
    if shape.transposed:
        transposed = Rows.of(*listed.transposed().arranged(shape.transposed))
        matrix = matrix._replace(transposed=transposed)
    if motion.stride is not None:
        exchange = compiled_remap.exchange(cells, motion, listed.spread, bool(shape.transposed))
        matrix = matrix._replace(eddies=Exchange._make(exchange))
    return jax.device_put(matrix)


@jax.jit
def _pieces(cells: Cells, flow: Flow, parameters: TransportParameters) -> Deposit:
    ends = track(cells, flow.rates(cells, parameters))
    return deposit(cells, ends, weak_diffusivity(cells, parameters.diffusivity))


def _index(destination: Int[np.ndarray, "cell pieces"], shape: Shape) -> Any:
    """Index arrays for the matrix. An index one past a pattern's last entry means none."""
    entries = merge(destination)
    pattern, place = arrange(entries.row_length, entries.column, shape.rows)
    none = partial(np.full, fill_value=len(pattern.column), dtype=np.int32)
    entry_of_piece = none(destination.size)
    entry_of_piece[entries.piece] = place.take(entries.entry_of_piece)
    if shape.transposed is None:
        return _Indices(pattern, entry_of_piece, None, None)
    row_length, column, entry = by_column(entries)
    transposed, transposed_place = arrange(row_length, column, shape.transposed)
    entry_of_transposed = none(len(transposed.column))
    entry_of_transposed[transposed_place] = place.take(entry)
    return _Indices(pattern, entry_of_piece, transposed, entry_of_transposed)


def _traced_index(destination: Int[Array, "cell pieces"], shape: Shape) -> tuple[_Indices, Array]:
    """The same on the device, and whether the matrix fits its shape."""
    pattern, place, fits = by_destination(destination, shape.rows)
    if shape.transposed is None:
        return _Indices(pattern, place, None, None), fits
    transposed, flipped, both_fit = by_source(destination, shape.transposed)
    entries = (
        jnp.full_like(transposed.column, len(pattern.column)).at[flipped].set(place, mode="drop")
    )
    return _Indices(pattern, place, transposed, entries), fits & both_fit


@jax.jit
def _weigh(
    indices: _Indices,
    share: Float[Array, "cell pieces"],
    area: Float[Array, " cell"],
    expansion: Float[Array, " cell"],
) -> Matrix:
    entry, entries = jnp.asarray(indices.entry_of_piece), len(indices.pattern.column)
    merged = sums_by(entry, share.reshape(-1), entries, entry < entries)
    weights = balanced_weights(indices.pattern, merged, area, expansion)
    rows = Rows.of(indices.pattern, weights)
    if indices.transposed is None:
        return Matrix(rows)
    flipped = take(jnp.append(weights, 0), indices.entry_of_transposed)
    return Matrix(rows, Rows.of(indices.transposed, flipped))
