"""A week's matrix from `remap.c`, on the host. `transport/remap.py` has its reference."""

import ctypes
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from krillpodym_jax.engine.backends.library import kernel
from krillpodym_jax.engine.backends.xla import VECTOR_LANES, aligned_empty
from krillpodym_jax.transport.cells import Cells
from krillpodym_jax.transport.pattern import TAIL_WIDTH, Layout, Pattern, plan_tails

_PIECES = 16  # of each cell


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
        length = np.zeros(self.spread.shape[1], np.int32)
        _call("count_rows", len(self.row), self.row, length)
        return length

    def arranged(self, layout: Layout) -> tuple[Pattern, Float[np.ndarray, " place"]]:
        """The pattern, and the flat array of its values."""
        first_segment, tail_of_segment, tail_of_row = plan_tails(self.row_length(), layout.width)
        n_cells, segments = len(tail_of_row), len(tail_of_segment)
        size = layout.width * n_cells + TAIL_WIDTH * segments
        columns, weights = aligned_empty((size,), np.int32), aligned_empty((size,), np.float32)
        columns[:], weights[:] = 0, 0
        places = n_cells, layout.width, segments, first_segment, np.zeros(n_cells, np.int32)
        _call(
            "arrange", len(self.row), self.row, self.column, self.weight, *places, columns, weights
        )
        return Pattern(columns, tail_of_segment, tail_of_row), weights


def listed(cells: Cells, motion: Motion, rule: tuple[int, float, float]) -> Listed:
    """Track, deposit, and balance by the `RULE` of balance.py."""
    n_cells = len(cells.area)
    row, column = (np.empty(_PIECES * n_cells + 1, np.int32) for _ in range(2))
    weight = np.empty(len(row), np.float32)
    expansion, spread = np.empty(n_cells, np.float32), np.empty((2, n_cells), np.float32)
    found = row, column, weight, expansion
    flow = motion.rates, float(motion.most_crossings), motion.variance
    entries = _call("find_entries", cells, *flow, *found, spread, np.empty(n_cells + 1, np.int32))
    scratch = np.empty((3, n_cells + VECTOR_LANES), np.float32)
    _call("balance", cells, entries, *found, *rule, scratch)
    return Listed(row[:entries], column[:entries], weight[:entries], spread)


def partners(cells: Cells, stride: Any) -> Int[np.ndarray, "4 cell"]:
    partner = aligned_empty((4, len(cells.area)), np.int32)
    _call("find_partners", cells, stride, partner)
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
    variances = motion.wanted, spread, np.empty_like(spread)
    _call("weigh_exchange", cells, partner, motion.stride, *variances, weight, back)
    return partner, weight, back


class _Geometry(ctypes.Structure):
    _fields_ = (
        ("n", ctypes.c_int64),
        *((name, ctypes.c_void_p) for name in ("neighbour", "position", "area")),
        ("period", ctypes.c_float),
    )


def _call(name: str, *arguments: Any) -> int:
    """A function of remap.c. It takes 64-bit counts, and arrays of 32-bit numbers by address."""
    held: list[np.ndarray] = []

    def address(array: Any) -> int:
        held.append(np.ascontiguousarray(array))
        assert held[-1].itemsize == 4
        return held[-1].ctypes.data

    def in_c(x: Any) -> Any:
        if isinstance(x, Cells):
            arrays = map(address, (x.neighbour, x.position, x.area))
            return ctypes.byref(_Geometry(len(x.area), *arrays, float(x.period)))
        if isinstance(x, int | float):
            return ctypes.c_int64(x) if isinstance(x, int) else ctypes.c_float(x)
        return None if x is None else ctypes.c_void_p(address(x))

    return getattr(kernel().library, name)(*map(in_c, arguments))
