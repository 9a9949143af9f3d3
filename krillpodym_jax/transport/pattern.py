"""Where a matrix's entries go. This is integer bookkeeping, and it runs on the host.

The first `width` entries of every row stand in a dense table. The rest of a long row is cut into
tail segments of `TAIL_WIDTH` entries. Values are kept in one flat array: the table, then the tails.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Int

from krillpodym_jax.engine.backends.matrix import TAIL_WIDTH


class Layout(NamedTuple):
    """The static shape of a matrix. Only a traced one needs a fixed number of `segments`."""

    width: int
    segments: int | None = None


class Pattern(NamedTuple):
    """The indices of one matrix. Unused entries point at a valid cell and hold zero."""

    column: Int[np.ndarray, " entry"]
    tail_of_segment: Int[np.ndarray, " segment"]  # tails count from 1; 0 is the empty tail
    tail_of_row: Int[np.ndarray, " cell"]


class Entries(NamedTuple):
    """A deposit's pieces merged into matrix entries, sorted by row and then by column."""

    row_length: Int[np.ndarray, " cell"]
    column: Int[np.ndarray, " merged"]
    piece: Int[np.ndarray, " piece"]  # the flat index of each piece that is not empty
    entry_of_piece: Int[np.ndarray, " piece"]


def merge(destination: Int[np.ndarray, "cell pieces"]) -> Entries:
    """Sort pieces by destination, and join those that also share their source."""
    n_cells, per_cell = destination.shape
    used = np.flatnonzero(destination >= 0).astype(np.int32)
    starts = np.searchsorted(used, np.arange(n_cells + 1, dtype=np.int32) * per_cell)
    by_source = (used, destination.reshape(-1).take(used), starts.astype(np.int32))
    # SciPy's change of format is a counting sort, and it keeps duplicates.
    rows = scipy.sparse.csc_array(by_source, shape=(n_cells, n_cells)).tocsr()
    first = np.ones(rows.nnz + 1, bool)
    np.not_equal(rows.indices[1:], rows.indices[:-1], out=first[1:-1])
    first[rows.indptr] = True
    entry = np.cumsum(first, dtype=np.int32)
    entry -= 1
    columns = rows.indices.take(np.flatnonzero(first[:-1]))
    return Entries(np.diff(entry[rows.indptr]), columns, rows.data, entry[:-1])


def choose_layout(row_length: Int[np.ndarray, " cell"]) -> Layout:
    """The narrowest table that holds 97% of the rows whole: tails cost several times more."""
    return Layout(int(np.clip(np.ceil(np.quantile(row_length, 0.97)), 4, 16)))


def arrange(
    row_length: Int[np.ndarray, " cell"], column: Int[np.ndarray, " merged"], layout: Layout
) -> tuple[Pattern, Int[np.ndarray, " merged"]]:
    """The pattern of these rows, and each entry's place in its flat array."""
    n_cells, width = len(row_length), layout.width
    first_segment, tail_of_segment, tail_of_row = plan_tails(row_length, width)
    segments = len(tail_of_segment)

    cell = np.arange(n_cells, dtype=np.int32)
    row = np.repeat(cell, row_length)
    row_start = np.cumsum(row_length, dtype=np.int32) - row_length
    rank = np.arange(len(column), dtype=np.int32) - row_start.take(row)
    place = np.minimum(rank, width) * n_cells + row

    over = np.flatnonzero(rank >= width)
    segment, lane = np.divmod(rank[over] - width, TAIL_WIDTH)
    place[over] = width * n_cells + lane * segments + first_segment[row[over]] + segment

    # Padding reads the row's first source again, which is already in the cache.
    padding = np.append(column, np.int32(0)).take(row_start)
    columns = np.concatenate([np.tile(padding, width), np.zeros(TAIL_WIDTH * segments, np.int32)])
    columns[place] = column
    return Pattern(columns, tail_of_segment, tail_of_row), place


def plan_tails(
    row_length: Int[np.ndarray, " cell"], width: int
) -> tuple[Int[np.ndarray, " cell"], Int[np.ndarray, " segment"], Int[np.ndarray, " cell"]]:
    """Each row's first segment, each segment's tail, and each row's tail."""
    n_cells, long_rows = len(row_length), np.flatnonzero(row_length > width)
    segments_of_row = -((width - row_length[long_rows]) // TAIL_WIDTH)
    needed, tails = int(segments_of_row.sum()), np.arange(1, len(long_rows) + 1)
    first_segment, tail_of_row = np.zeros(n_cells, np.int32), np.zeros(n_cells, np.int32)
    first_segment[long_rows] = np.cumsum(segments_of_row) - segments_of_row
    tail_of_row[long_rows] = tails
    tail_of_segment = np.zeros(_rounded_up(needed, n_cells), np.int32)
    tail_of_segment[:needed] = np.repeat(tails, segments_of_row)
    return first_segment, tail_of_segment, tail_of_row


def by_column(entries: Entries) -> tuple[Int[np.ndarray, "..."], ...]:
    """The transpose's row lengths and columns, and the entry that each of its entries is."""
    n_cells = len(entries.row_length)
    starts = np.concatenate([[0], np.cumsum(entries.row_length)]).astype(np.int32)
    by_row = (np.arange(len(entries.column), dtype=np.int32), entries.column, starts)
    flipped = scipy.sparse.csr_array(by_row, shape=(n_cells, n_cells)).tocsc()
    return np.diff(flipped.indptr), flipped.indices, flipped.data


def _rounded_up(needed: int, n_cells: int) -> int:
    """Few distinct sizes mean few compilations."""
    segments = n_cells // 16 + 1
    while segments < needed:
        segments *= 2
    return segments
