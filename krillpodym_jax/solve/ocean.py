"""What a biology and the transport read from a forcing, one step at a time."""

import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from krillpodym_jax._errors import InputError
from krillpodym_jax.core.clock import STEPS_PER_YEAR, date_text
from krillpodym_jax.engine.biology import Biology
from krillpodym_jax.engine.slots import needs_deep_flow
from krillpodym_jax.forcing.source import OPEN_ENDED, Forcing
from krillpodym_jax.forcing.variables import READABLE
from krillpodym_jax.transport.flow import Flow

MAX_YEARS = 10_000
_FOOD = "chlorophyll"


def count_steps(forcing: Forcing, years: float | None, first_step: int) -> int:
    """The length of a run: by default all of a dated forcing, or 12 years of a repeated one."""
    end = forcing.end_step
    if years is None:
        years = 12 if end is None else (end - first_step) / STEPS_PER_YEAR
    if not 0.5 / STEPS_PER_YEAR < years <= MAX_YEARS:
        raise InputError(f"years must be from 1/52 (one step) to {MAX_YEARS:,}, not {years:g}.")
    steps = round(years * STEPS_PER_YEAR)
    if forcing.origin.get(OPEN_ENDED):
        return steps
    if end is not None and not forcing.first_step <= first_step <= end - steps:
        raise InputError(
            f"The run goes from {date_text(first_step)} to {date_text(first_step + steps)}, but "
            f"the forcing covers {date_text(forcing.first_step)} to {date_text(end)}. "
            "Shorten the run, or build a longer forcing."
        )
    return steps


class OceanReader:
    """A forcing, seen by one biology in one run. Arrays are on the host, in JAX's float type.

    Call it only from the run's own thread, since a user's forcing may read NetCDF with no lock.
    With `any_transport`, its flows serve other values of transport's parameters.
    """

    def __init__(
        self, forcing: Forcing, biology: Biology, first_step: int, any_transport: bool = False
    ) -> None:
        self.forcing, self.first_step = forcing, first_step
        self.biology = biology
        self._inputs = biology.inputs(forcing.names)
        self._real = jnp.result_type(float)
        self._ready_flow = {"u_krill", "v_krill"} <= forcing.names
        self.retains = False
        self._recent: dict[tuple[int, str], np.ndarray] = {}
        self.memory = max((wanted.steps for wanted in self._inputs.values()), default=1)

        needed = {wanted.variable for wanted in self._inputs.values()} | {"u_deep", "v_deep"}
        if not self._ready_flow:
            needed |= {"u", "v", "u_ice", "v_ice", "ice_fraction"}
        if biology.parameters.retention or (any_transport and _FOOD in forcing.names):
            needed.add(_FOOD)
            self.retains = True
        self._timeless = {
            "latitude": forcing.grid.cell_latitude,
            "longitude": (forcing.grid.cell_longitude + 180) % 360 - 180,
        } | ({} if forcing.depth is None else {"depth": forcing.depth})
        if missing := sorted(needed - forcing.names - self._timeless.keys()):
            raise InputError(
                f"The forcing lacks {', '.join(missing)}. `krillpodym forcing build` fills the "
                "fields that you do not name from the bundled climatology, and `with_fields` adds "
                "your own."
            )
        for name in sorted(forcing.names - READABLE.keys() - needed):
            warnings.warn(
                f"The field {name} has no effect: it is no forcing variable, and no process reads "
                f'cell.ocean["{name}"].',
                stacklevel=1,
            )

    def key(self, step: int) -> tuple[int, int, bool] | None:
        """A key shared by steps with the same fields and flows, or None if there are none."""
        keys = [self.forcing.repeat_key(step - back) for back in range(self.memory)]
        if keys[0] is None:
            return None
        return keys[0], keys.count(None), self.needs_deep_flow(step)

    def needs_deep_flow(self, step: int) -> bool:
        return needs_deep_flow(self.biology, step, self.first_step)

    def fields(self, step: int) -> dict[str, Float[np.ndarray, " cell"]]:
        """The biology's inputs. Called step after step, it reads each field only once."""
        known, recent = self._recent, {}
        for variable, steps in self._inputs.values():
            for n in range(step - steps + 1, step + 1):
                if (n, variable) not in known:
                    known[n, variable] = self._field(n, variable)
                recent[n, variable] = known[n, variable]
        self._recent = recent
        return {
            name: sum(
                np.asarray(recent[step - back, variable], self._real) for back in range(steps)
            )
            / self._real.type(steps)
            for name, (variable, steps) in self._inputs.items()
        }

    def _field(self, step: int, variable: str) -> Any:
        if variable in self._timeless:
            return self._timeless[variable]
        return self.forcing.fields(step, [variable])[variable]

    def surface_flow(self, step: int) -> Flow:
        if self._ready_flow:
            flow = self._plain_flow(step, "u_krill", "v_krill")
        else:
            faces = self.forcing.faces(step, "u", "v"), self.forcing.faces(step, "u_ice", "v_ice")
            flow = self._flow(step, *faces, self._field(step, "ice_fraction"))
        if self.retains:
            flow = flow._replace(chlorophyll=self._field(step, _FOOD).astype(self._real))
        return flow

    def deep_flow(self, step: int) -> Flow:
        flow = self._plain_flow(step, "u_deep", "v_deep")
        # With the same fields as the surface flow, it needs no compiled program of its own.
        no_food: Any = np.zeros_like(flow.ice) if self.retains else None
        return flow._replace(chlorophyll=no_food)

    def _plain_flow(self, step: int, u: str, v: str) -> Flow:
        faces = self.forcing.faces(step, u, v)
        return self._flow(step, faces, faces, np.zeros(faces.shape[1]))

    def _flow(self, step: int, *arrays: np.ndarray) -> Flow:
        flow: list[Any] = [np.asarray(array, self._real) for array in arrays]
        if np.any(eddies := self.forcing.eddy_diffusivity):
            flow += [np.full(len(flow[-1]), eddies, self._real), np.int32(step % STEPS_PER_YEAR)]
        return Flow(*flow)
