"""A forcing made of fields, which may lie over another forcing."""

import zlib
from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float

from krillpodym_jax._errors import unknown_name
from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.core.grid import Grid
from krillpodym_jax.forcing.faces import CoastalFlow, multiple_of
from krillpodym_jax.forcing.source import Fields, Forcing
from krillpodym_jax.forcing.variables import TIMELESS, VECTORS
from krillpodym_jax.ocean_files.fields.eddies import one_or_each
from krillpodym_jax.ocean_files.fields.field import Cells, Field
from krillpodym_jax.ocean_files.fields.scenario import SpinUp


class LayeredForcing(Forcing):
    """`fields`, and from `base`, which is on the same cells, whatever they lack.

    Args:
        period: The first and end step of dated data, or None if all the fields repeat.
        stored_faces: For a velocity's name, its value at the faces, and by step of the year or of
            the period the `checksum` of the centre values that this belongs to.
    """

    def __init__(
        self,
        grid: Grid,
        fields: Mapping[str, Field],
        period: tuple[int, int] | None,
        origin: dict[str, Any],
        *,
        base: Forcing | None = None,
        stored_faces: Mapping[str, tuple[Field, Mapping[int, int]]] | None = None,
    ) -> None:
        self.grid, self.base, self.origin = grid, base, origin
        self.own = {name: field for name, field in fields.items() if name not in TIMELESS}
        self._stored_faces = stored_faces or {}
        self._knows_faces = bool(stored_faces or (base and base._knows_faces))
        self.names = frozenset(self.own) | (base.names if base else frozenset())
        self.depth = fields["depth"].at(0) if "depth" in fields else base.depth if base else None
        if "eddy_diffusivity" in fields:
            self.eddy_diffusivity = one_or_each(fields["eddy_diffusivity"].at(0))
        elif base:
            self.eddy_diffusivity = base.eddy_diffusivity
        self.first_step = base.first_step if base else STEPS_PER_YEAR
        self.end_step = base.end_step if base else None
        self._period = period
        self.spin_up: SpinUp | None = getattr(base, "spin_up", None)
        if period and self.end_step is None:
            self.first_step, self.end_step = period
        inherited = base.origin["fields"] if base else {}
        origin["fields"] = inherited | {name: field.origin for name, field in fields.items()}

    def fields(self, step: int, names: Collection[str]) -> Fields:
        for name in set(names) - self.names:
            raise unknown_name("variable of this forcing", name, self.names)
        others = [name for name in names if name not in self.own]
        found = self.base.fields(step, others) if self.base and others else {}
        step = self._within_data(step)
        return {name: found[name] if name in found else self.own[name].at(step) for name in names}

    def faces(self, step: int, u: str, v: str) -> Float[np.ndarray, "2 cell"]:
        if self.base and u not in self.own and v not in self.own:
            return self.base.faces(step, u, v)
        centres = _centres(self, step, u, v)
        known = self._known_faces(step, u, v, centres)
        return self._flow(centres) if known is None else known

    def lost_faces(self) -> list[str]:
        """The velocities that stand in for ones that were known at the faces, and are not."""
        lost = []
        for u, v in VECTORS.items():
            replaced = {u, v} <= self.names and {u, v} & self.own.keys()
            if replaced and (u in self._stored_faces or (self.base and self.base._knows_faces)):
                end = min(self.first_step + STEPS_PER_YEAR, self.end_step or np.inf)
                steps = range(self.first_step, int(end), STEPS_PER_YEAR // 4)
                known = (self._known_faces(n, u, v, _centres(self, n, u, v)) for n in steps)
                lost += [u, v] if any(faces is None for faces in known) else []
        return lost

    def _known_faces(
        self, step: int, u: str, v: str, centres: Float[np.ndarray, "2 cell"]
    ) -> Float[np.ndarray, "2 cell"] | None:
        """The faces that are stored with these centres, or that go with a flow of the base's."""
        within = self._within_data(step)
        if all(self._faces_belong(within, *pair) for pair in zip((u, v), centres, strict=True)):
            return np.stack([self._stored_faces[name][0].at(within) for name in (u, v)])
        if not self.base or not self.base._knows_faces:
            return None
        for pair in sorted(VECTORS.items(), key=lambda pair: pair != (u, v)):
            if set(pair) <= self.base.names:
                theirs = _centres(self.base, step, *pair)
                if (factor := multiple_of(centres, theirs)) is not None:
                    rest = self._flow(centres - factor * theirs)
                    return factor * self.base.faces(step, *pair) + rest
        return None

    def repeat_key(self, step: int) -> int | None:
        if self._period and not (self.spin_up and step < self.spin_up.until):
            return None
        return self.base.repeat_key(step) if self.base else step % STEPS_PER_YEAR

    @cached_property
    def _flow(self) -> CoastalFlow:
        return CoastalFlow(self.grid)

    def _faces_belong(self, step: int, name: str, centres: Cells) -> bool:
        """Whether stored faces go with these centres, which a user may since have edited."""
        key = step if self._period else step % STEPS_PER_YEAR
        stored = self._stored_faces.get(name)
        return stored is not None and stored[1].get(key) == checksum(centres)

    def _within_data(self, step: int) -> int:
        """Before the data begin, the same season of their first year."""
        if self.spin_up:
            step = self.spin_up.data_step(step)
        if not self._period or step >= self._period[0]:
            return step
        first, end = self._period
        same_season = first + (step - first) % STEPS_PER_YEAR
        return same_season if same_season < end else first


def _centres(forcing: Forcing, step: int, u: str, v: str) -> Float[np.ndarray, "2 cell"]:
    fields = forcing.fields(step, (u, v))
    return np.stack([fields[u], fields[v]])


def checksum(values: Cells) -> int:
    return zlib.crc32((values + np.float32(0)).astype("<f4").tobytes()) >> 1  # -0 counts as 0
