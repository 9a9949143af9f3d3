"""A region's part of the catch that is reported for a whole ground, such as a subarea."""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import sparse

from krillpodym_jax.core.grid import Grid
from krillpodym_jax.nesting.region import Box
from krillpodym_jax.regions.polygons import coverage
from krillpodym_jax.solve.stream import Stepper


def _reported_for(catches: Any) -> Float[np.ndarray, "ground cell"]:
    """Each cell's share in each ground, with any closed part whose catch is lost."""
    return np.asarray(catches.grounds + (0 if catches.shut is None else catches.shut))


class CatchShare:
    """A ground is fished at one rate, so the region's share of its stock is that of its catch."""

    def __init__(self, fine: Any, coarse: Any, region: Grid, parent: Grid) -> None:
        """`fine` and `coarse` are the `Catches` on the region's grid and on the parent's."""
        whole, here = _reported_for(coarse), _reported_for(fine).sum(axis=1) > 0
        within = np.minimum(whole, parent.to_cells(coverage(Box.of(region).shape, parent)))
        self._parts = sparse.csr_array(within * here[:, None]), sparse.csr_array(whole)
        self._tonnes = np.asarray(fine.tonnes)
        # A ground with no krill is shared by area, and one with no sea in the parent is all here.
        self._by_area = self._share(parent.area, here.astype(float))

    def set(self, fine: Stepper, parent: Stepper) -> None:
        """Give the fine population its tonnes for the step that the parent has just proposed."""
        fished: Any = fine.biology
        share = self._share(np.asarray(parent.record["stock"], float), self._by_area)
        tonnes = fine.placed(self._tonnes * share.astype(self._tonnes.dtype))
        fine.biology = replace(fished, catches=fished.catches._replace(tonnes=tonnes))

    def _share(
        self, amount: Float[np.ndarray, " cell"], otherwise: Float[np.ndarray, " ground"]
    ) -> Float[np.ndarray, " ground"]:
        within, whole = (part @ amount for part in self._parts)
        return np.divide(within, whole, out=otherwise.copy(), where=whole > 0)
