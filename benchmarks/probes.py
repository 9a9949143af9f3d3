"""The measurements that need JAX. run.py gives each a process, and reads its result as JSON."""

import json
import sys
import time
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from flows import blob, eddies, open_water, solid_rotation
from measure import median_seconds

import krillpodym_jax as krill
from krillpodym_jax.core.stopwatch import Stopwatch
from krillpodym_jax.engine.backends.matrix import Rows
from krillpodym_jax.engine.devices import Devices
from krillpodym_jax.engine.slots import live_classes, slots_by_year
from krillpodym_jax.engine.state import state_from_classes
from krillpodym_jax.forcing.bundled import BundledForcing
from krillpodym_jax.solve.conditions import ConditionsReader
from krillpodym_jax.solve.ocean import OceanReader
from krillpodym_jax.solve.stream import Stepper
from krillpodym_jax.solve.weeks import weeks_of
from krillpodym_jax.transport.flow import TransportParameters
from krillpodym_jax.transport.schemes import make_scheme

BIOLOGY = krill.Krillpodym(krill.Parameters())
SOFT = krill.Parameters(temperature_softness=0.3, chlorophyll_softness=0.3, ice_softness=0.05)


def hardware() -> str:
    return f"JAX {jax.__version__} on {jax.devices()[0].device_kind}"


def cells(resolution: float) -> int:
    return BundledForcing(resolution).grid.n_cells


def step(resolution: float) -> dict[str, float]:
    """Nanoseconds for each sea cell and live cohort, in a week of February after the spin-up."""
    forcing, transport = BundledForcing(resolution), BIOLOGY.parameters.transport_part()
    n_cells, now = forcing.grid.n_cells, 13 * 52 + 6
    live = live_classes(BIOLOGY, 52, now - 52)[-1].copy()
    live[-1] = True
    slots = slots_by_year(BIOLOGY, 52, now - 52)[-1]
    state = state_from_classes(*BIOLOGY.start(n_cells), live, BIOLOGY.structure, now, slots)
    state = jax.tree.map(np.asarray, state)

    placed = jax.device_put(state)
    calls, reader, devices = {}, OceanReader(forcing, BIOLOGY, 52), Devices()
    for name in ("upwind", "remap"):
        scheme = make_scheme(name, forcing.grid, reader.surface_flow(now), transport)
        building = ConditionsReader(reader).take, partial(scheme.operator, parameters=transport)
        (week,) = weeks_of(reader, *building, range(now, now + 1), devices=devices)
        stepper = Stepper(BIOLOGY, n_cells, range(52, now + 52), devices, Stopwatch(), state)

        def advance(stepper: Stepper = stepper, week: Any = week) -> None:
            stepper.propose(week)
            jax.block_until_ready(stepper.proposed)
            stepper.accept()
            # The same week again: the clock and the cohorts' ages go back.
            stepper.step, ages = now, (cohorts.age for cohorts in placed.cohorts)
            deep, surface = (c._replace(age=next(ages)) for c in stepper.state.cohorts)
            stepper.state = stepper.state._replace(deep=deep, surface=surface)

        calls[name] = advance

    x, csr = np.ones((n_cells, int(live.sum())), np.float32), _as_csr(week.surface.rows)
    halve = jax.jit(lambda x, spare: x / 2, donate_argnums=1, keep_unused=True)
    buffers = [jnp.array(x), jnp.array(x)]

    def one_pass() -> None:
        buffers[:] = halve(*buffers).block_until_ready(), buffers[0]

    seconds = median_seconds({"upwind": calls.pop("upwind")}, 3)
    seconds |= median_seconds(calls | {"csr": lambda: csr @ x, "pass": one_pass}, 21)
    return {name: 1e9 * spent / x.size for name, spent in seconds.items()}


def _as_csr(rows: Rows) -> scipy.sparse.csr_array:
    column, weight, tail_column, tail_weight, tail_of_segment, tail_of_row = map(np.asarray, rows)
    row_of_segment = np.append(0, np.flatnonzero(tail_of_row))[tail_of_segment]
    row = np.append(np.indices(column.shape)[1], np.broadcast_to(row_of_segment, tail_column.shape))
    matrix = scipy.sparse.csr_array(
        (np.append(weight, tail_weight), (row, np.append(column, tail_column))),
        shape=2 * tail_of_row.shape,
    )
    matrix.eliminate_zeros()
    return matrix


def error(resolution: float, scheme: str) -> tuple[float, float]:
    """The relative L1 error of a blob carried 13 weeks round the pole, and ms a step for 16."""
    grid, parameters = krill.Grid.circumpolar(resolution), TransportParameters(diffusivity=0)
    flow = open_water(solid_rotation(grid, 163))  # 0.2 m s⁻¹ at 60°S
    operator = make_scheme(scheme, grid, flow, parameters).operator(flow, parameters)
    apply = jax.jit(lambda operator, x: operator.apply(x))
    states = [jnp.tile(blob(grid, -60, 170, 4)[:, None], 16)]

    def advance() -> None:
        states[0] = apply(operator, states[0]).block_until_ready()

    seconds = median_seconds({"step": advance}, 13)["step"]
    exact = blob(grid, -60, 170 + 13 * 360 / 163, 4)
    wrong = np.abs(np.asarray(states[0][:, 0]) - exact)
    return float(wrong @ grid.area / (exact @ grid.area)), 1e3 * seconds


def _soft_values(*more: str) -> dict[str, float]:
    """Every continuous parameter of the biology."""
    names = [name for name, spec in SOFT.specs().items() if not spec.whole]
    names = [name for name in names if name not in TransportParameters.specs()]
    return {name: getattr(SOFT, name) for name in [*names, *more]}


def settling(resolution: float, rounds: int) -> dict[str, float]:
    """Seconds for the equilibrium. A warm start is from a mortality that was 2% higher."""
    model = krill.Model(krill.load_forcing(resolution=resolution), SOFT, equilibrium=True)
    values, earlier = _soft_values(), model.settle(SOFT.replace(mortality_scale=1.02))

    def loss(values: dict[str, float], model: krill.Model, start: Any) -> jax.Array:
        return jnp.log(model.settle(SOFT.replace(values), start=start).weekly[-1, 1].mean())

    def compiled(function: Any, start: Any) -> Any:
        call = jax.jit(function).lower(values, model, start).compile()
        return lambda: jax.block_until_ready(call(values, model, start))

    calls = {"cold": compiled(loss, None), "warm": compiled(loss, earlier)}
    return median_seconds(calls | {"gradient": compiled(jax.value_and_grad(loss), earlier)}, rounds)


def gradient(resolution: float, with_transport: bool, rounds: int) -> dict[str, float]:
    """Seconds for the 12-year run, and for its value and gradient."""
    model = krill.Model(krill.load_forcing(resolution=resolution), SOFT)
    values = _soft_values(*["ice_weight"] * with_transport)

    def loss(values: dict[str, float], model: krill.Model) -> jax.Array:
        return jnp.log(model.run(SOFT.replace(values)).postlarval_biomass.mean())

    forward = jax.jit(loss).lower(values, model).compile()
    began = time.perf_counter()
    both = jax.jit(jax.value_and_grad(loss)).lower(values, model).compile()
    compiling = time.perf_counter() - began
    calls = {
        "forward": lambda: forward(values, model).block_until_ready(),
        "gradient": lambda: jax.block_until_ready(both(values, model)),
    }
    return median_seconds(calls, rounds) | {"compiling": compiling, "parameters": len(values)}


class EddyingOcean(BundledForcing):
    """The climatology with eddies of 0.15 m s⁻¹ rms and 60 km that are new in every week."""

    eddy_diffusivity = 0.0

    def __init__(self, resolution: float) -> None:
        super().__init__(resolution)
        whole = krill.Grid.circumpolar(resolution)
        self._eddies = whole.to_map(eddies(whole, 0.15, 60).astype(np.float32))

    def faces(self, step: int, u: str, v: str) -> np.ndarray:
        shifted = self.grid.to_cells(np.roll(self._eddies, 37 * step, axis=-1))
        return super().faces(step, u, v) + (0.5 if u == "u_deep" else 1) * shifted

    def repeat_key(self, step: int) -> None:
        return None


def eddying_year(resolution: float) -> dict[str, float]:
    return krill.simulate(EddyingOcean(resolution), years=1, out="run").encoding["seconds"]


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*json.loads(sys.argv[2]))))
