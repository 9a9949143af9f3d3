"""A week's matrix from `remap.c`, on the host. `transport/remap.py` has its reference."""

import ctypes
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from krillpodym_jax.engine.backends.library import kernel
from krillpodym_jax.engine.backends.matrix import Rows
from krillpodym_jax.engine.backends.xla import VECTOR_LANES, aligned_empty
from krillpodym_jax.transport.cells import Cells
from krillpodym_jax.transport.pattern import TAIL_WIDTH, Layout, Pattern, plan_tails

_PIECES = 16  # of each cell
_ERROR_LENGTH = 200  # as in buffers.h


class Motion(NamedTuple):
    """One week's flow in cells and steps. Variances are in cells²."""

    rates: Float[Array, "cell 4"]
    most_crossings: Float[Array, ""]
    variance: Float[Array, "2 cell"]  # that diffusion adds to the boxes
    stride: Int[Array, "2 cell"] | None = None  # to the eddies' partners, if there are eddies
    wanted: Float[Array, "2 cell"] | None = None  # the variance of those eddies


class Listed(NamedTuple):
    """A matrix as a list of its entries, and the `spread` of its deposit."""

    row: Int[np.ndarray, " entry"]
    column: Int[np.ndarray, " entry"]
    weight: Float[np.ndarray, " entry"]
    spread: Float[np.ndarray, "2 cell"]

    def transposed(self) -> "Listed":
        return self._replace(row=self.column, column=self.row)

    def row_length(self) -> Int[np.ndarray, " cell"]:
        length = np.empty(self.spread.shape[1], np.int32)
        _call("count_rows", self, length=length)
        return length

    def arranged(self, layout: Layout) -> tuple[Pattern, Float[np.ndarray, " place"]]:
        """The pattern, and the flat array of its values."""
        first_segment, tail_of_segment, tail_of_row = plan_tails(self.row_length(), layout.width)
        size = layout.width * len(tail_of_row) + TAIL_WIDTH * len(tail_of_segment)
        pattern = Pattern(aligned_empty((size,), np.int32), tail_of_segment, tail_of_row)
        values = aligned_empty((size,), np.float32)
        views = zip(Rows._fields[:4], Rows.of(pattern, values), strict=False)
        rows = {f"rows.{name}": view for name, view in views}
        _call("arrange", self, first_segment=first_segment, rank=np.empty_like(tail_of_row), **rows)
        return pattern, values


_READ = {Cells: ("neighbour", "position", "area", "period"), Listed: ("row", "column", "weight")}


def listed(cells: Cells, motion: Motion, rule: tuple[int, float, float]) -> Listed:
    """Track, deposit, and balance by the `RULE` of balance.py."""
    n_cells, entries = len(cells.area), np.zeros((), np.int32)
    row, column, weight = (np.empty(_PIECES * n_cells + 1, kind) for kind in ("i4", "i4", "f4"))
    spread = np.empty((2, n_cells), np.float32)
    _call(
        "find_entries",
        cells,
        Listed(row, column, weight, spread),
        rates=motion.rates,
        most_crossings=np.float32(motion.most_crossings),
        variance=motion.variance,
        rounds=np.int32(rule[0]),
        over_relaxation=np.float32(rule[1]),
        most_scaling=np.float32(rule[2]),
        entries=entries,
        spread=spread,
        latest=np.empty(n_cells + VECTOR_LANES, np.int32),
        scratch=np.empty((4, n_cells + VECTOR_LANES), np.float32),
    )
    return Listed(row[:entries], column[:entries], weight[:entries], spread)


def partners(cells: Cells, stride: Any) -> Int[np.ndarray, "4 cell"]:
    partner = aligned_empty((4, len(cells.area)), np.int32)
    _call("find_partners", cells, stride=stride, partner=partner)
    return partner


def exchange(
    cells: Cells, motion: Motion, spread: Float[np.ndarray, "2 cell"], transposed: bool
) -> tuple[
    Int[np.ndarray, "4 cell"], Float[np.ndarray, "4 cell"], Float[np.ndarray, "4 cell"] | None
]:
    """The arrays of an `Exchange`."""
    partner = partners(cells, motion.stride)
    weight = aligned_empty(partner.shape, np.float32)
    back = np.empty_like(weight) if transposed else None
    given = {"partner": partner, "stride": motion.stride, "wanted": motion.wanted, "spread": spread}
    _call("weigh_exchange", cells, **given, scratch=np.empty_like(spread), weight=weight, back=back)
    return partner, weight, back


class _Buffer(ctypes.Structure):
    """As in buffers.h."""

    _fields_ = (
        ("name", ctypes.c_char_p),
        *((name, ctypes.c_void_p) for name in ("data", "dims")),
        *((name, ctypes.c_int32) for name in ("rank", "type")),
    )


def _call(function: str, *wholes: Cells | Listed, **given: Any) -> None:
    """A function of remap.c, which finds each array by its name, and checks its type and shape."""
    given |= {name: getattr(whole, name) for whole in wholes for name in _READ[type(whole)]}
    held = {name: np.asarray(x, order="C") for name, x in given.items() if x is not None}
    shapes = [np.array(x.shape, np.int64) for x in held.values()]
    buffers, error = (_Buffer * (len(held) + 1))(), ctypes.create_string_buffer(_ERROR_LENGTH)
    for k, (name, x) in enumerate(held.items()):
        kind = ord(x.dtype.kind) if x.itemsize == 4 else 0
        buffers[k] = _Buffer(name.encode(), x.ctypes.data, shapes[k].ctypes.data, x.ndim, kind)
    getattr(kernel().library, function)(buffers, error)
    if error.value:
        raise TypeError(error.value.decode())
