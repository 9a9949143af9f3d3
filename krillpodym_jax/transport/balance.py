"""Remove the speckle that depositing a few boxes leaves.

Once the flow has moved them, the source cells still tile the sea, so the pieces that land in a
cell should fill it exactly. Rows and columns are rescaled in turn (Sinkhorn's iteration) towards
that. The last rescaling is of the columns, so mass is kept however far the rows have converged.
True convergence and divergence survive, because a piece counts with the area it has spread to.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from krillpodym_jax.engine.backends.matrix import Rows, sums_by
from krillpodym_jax.engine.backends.xla import stored, take
from krillpodym_jax.transport.pattern import TAIL_WIDTH

ROUNDS = 6
_OVER_RELAXATION = 1.5
# A bound on the row factors keeps the matrix continuous where a row is about to become empty.
_MOST_SCALING = 8.0
RULE = ROUNDS, _OVER_RELAXATION, _MOST_SCALING


def balanced_weights(
    pattern: Any,
    share: Float[Array, " entry"],
    area: Float[Array, " cell"],
    expansion: Float[Array, " cell"],
) -> Float[Array, " entry"]:
    """Weights that move density, from the shares of each source's mass."""
    rows = Rows.of(pattern, share)
    (width, n_cells), row_of_segment = rows.column.shape, rows.row_of_segment()
    is_used = share != 0

    def by_entry(of_row: Array) -> Array:
        tails = take(of_row, row_of_segment)
        return jnp.concatenate([jnp.tile(of_row, width), jnp.tile(tails, TAIL_WIDTH)])

    def column_sums(values: Array) -> Array:
        return sums_by(pattern.column, values, n_cells, is_used)

    def one_round(scale: Array, _: None) -> tuple[Array, None]:
        arriving = area * expansion / column_sums(share * by_entry(scale))
        filled = scale * stored(rows.times(arriving[:, None])[:, 0]) / area
        scale = scale * jnp.exp(-_OVER_RELAXATION * jnp.log(jnp.maximum(filled, 1e-3)))
        return jnp.clip(scale, 1 / _MOST_SCALING, _MOST_SCALING), None

    scale, _ = jax.lax.scan(one_round, jnp.ones_like(area), length=ROUNDS)
    share = share * by_entry(scale)
    share = share / take(column_sums(share), pattern.column)
    return share * (take(area, pattern.column) / by_entry(area))
