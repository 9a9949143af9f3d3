"""A schedule in JAX against plain NumPy, and the compiled kernel against both."""

import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flows import open_water

from krillpodym_jax import Grid
from krillpodym_jax.engine.backends import compiled
from krillpodym_jax.engine.backends.propagator import propagate, propagate_step
from krillpodym_jax.engine.backends.schedule import Hazard, Schedule, Sums, Tally
from krillpodym_jax.engine.backends.xla import filled
from krillpodym_jax.transport.flow import TransportParameters
from krillpodym_jax.transport.schemes import make_scheme

GRID = Grid(np.random.default_rng(0).random((20, 30)) > 0.2, -70.0, -65.0, 0.0, 7.5)
N, ROWS = GRID.n_cells, 4
needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
pytestmark = pytest.mark.usefixtures("on_cpu")


def problem(slots, steps, eddies):
    rng, p = np.random.default_rng(slots), TransportParameters()
    flows = [open_water(rng.normal(0, 0.2, (2, N)).astype(np.float32)) for _ in range(2)]
    if eddies:
        flows = [
            f._replace(eddies=np.full(N, 500, "f4"), week=np.int32(k)) for k, f in enumerate(flows)
        ]
    scheme = make_scheme("remap", GRID, flows[0], p, reverse_mode=True)
    matrices = jax.tree.map(lambda *a: np.stack(a), *(scheme.operator(flow, p) for flow in flows))
    assert matrices.rows.tail_of_row.any()

    def hazard(terms):
        by_slot = rng.random((steps, terms, slots)) * (rng.random((steps, terms, 1)) > 0.3)
        return Hazard(rng.random((3, terms, N)), by_slot / 3)

    def sums(columns):
        into = rng.integers(0, ROWS + 1, (steps, columns))
        into[-1, 0] = 0
        return Sums(rng.random((steps, columns, slots)), into)

    # One fishery takes all that there is in places, one is nowhere, and none is in most tiles.
    shares, selected = rng.random((3, 3, N)), rng.random((steps, 3, slots))
    shares[:, 0, :20] = selected[:, 0, :5] = 1
    shares[:, :, 100:-3] = shares[:, 1] = selected[:, 2, :16] = 0
    rows, slot = rng.integers(0, 2, (3, steps)), np.eye(slots)[rng.integers(0, slots, steps)]
    rates = hazard(3), sums(1), Hazard(shares, selected), hazard(2), sums(2)
    schedule = Schedule(rows[0], rows[1] * 2, rng.random((2, N)), rows[2], slot, *rates)
    if steps == 1:
        matrices = jax.tree.map(lambda a: a[:1], matrices)
        schedule = schedule.step(jnp.int32(0))
    return jax.device_put((matrices, rng.random((N, slots)), schedule))


def first(stack):
    return jax.tree.map(lambda a: a[0], stack)


def in_numpy(matrices, x, schedule):
    s, x, sums = jax.device_get(schedule), np.asarray(x, float), np.zeros((ROWS + 1, N))
    if matrices:
        dense = np.asarray(jax.jit(jax.vmap(lambda matrix: matrix.apply(jnp.eye(N))))(matrices))
    for t, week in enumerate(s.week):
        x = dense[s.operator_row[t]] @ x if matrices else x
        x += np.outer(s.arrivals[s.arrival_row[t]], s.arrival_slot[t])
        x *= np.exp(-s.natural.by_cell[week].T @ s.natural.by_cohort[t])
        np.add.at(sums, s.census.into[t], s.census.weights[t] @ x.T)
        for share, selected in zip(s.removals.by_cell[week], s.removals.by_cohort[t], strict=True):
            x *= 1 - np.outer(share, selected)
        x *= np.exp(-s.added.by_cell[week].T @ s.added.by_cohort[t])
        np.add.at(sums, s.totals.into[t], s.totals.weights[t] @ x.T)
    return x, sums[:ROWS]


def varied(schedule):
    """Its arrays that have a derivative."""
    floats = jax.tree.map(lambda a: a if a.dtype == jnp.float32 else None, schedule)
    return floats._replace(arrival_slot=None)


def seeds(results):
    """Cotangents that do not depend on the results' rounding."""
    return tuple(np.random.default_rng(0).normal(size=y.shape).astype("f4") for y in results)


def value_and_cotangents(matrices, x, schedule):
    def run(x, floats):
        return propagate(matrices, x, filled(floats, schedule), ROWS)

    @jax.jit
    def both(*values):
        found, pull_back = jax.vjp(run, *values)
        return found, pull_back(seeds(found))

    return both(x, varied(schedule))


def assert_close(found, wanted):
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(wanted), strict=True):
        np.testing.assert_allclose(a, b, rtol=0, atol=5e-5 * np.abs(b).max(initial=0))


@needs_compiler
@pytest.mark.parametrize(
    "slots, steps, eddies, threads",
    [
        (16, 5, True, 1),
        pytest.param(176, 2, True, 3, marks=pytest.mark.slow),
        pytest.param(48, 3, False, 2, marks=pytest.mark.slow),
    ],
)
def test_the_kernel_and_jax_agree_with_numpy_and_each_other(
    monkeypatch, slots, steps, eddies, threads
):
    monkeypatch.setattr(compiled, "_threads", lambda _: threads)
    given = problem(slots, steps, eddies)
    assert compiled.suits(*given)
    native = value_and_cotangents(*given)
    monkeypatch.setenv("KRILLPODYM_KERNEL", "jax")
    assert not compiled.suits(*given)
    assert_close(native, value_and_cotangents(*given))
    assert_close(native[0], in_numpy(*given))


@needs_compiler
@pytest.mark.parametrize("steps", [1, pytest.param(3, marks=pytest.mark.slow)])
def test_with_no_move_they_agree_too(monkeypatch, steps):
    monkeypatch.setattr(compiled, "_threads", lambda _: 2)
    _, x, schedule = problem(32, steps, False)
    assert compiled.suits(None, x, schedule)
    assert not compiled.suits(None, x, Schedule.of_one_step(x))
    results = compiled.forward(None, x, schedule, ROWS, keep=True)
    wanted = jax.tree.map(lambda _: False, schedule)
    wanted = filled(jax.tree.map(lambda _: True, varied(schedule)), wanted)
    of_results = jax.device_put(seeds(results[:2]))
    cotangents = compiled.adjoint(None, schedule, results[2], of_results, wanted)
    assert_close(results[:2], in_numpy(None, x, schedule))
    monkeypatch.setenv("KRILLPODYM_KERNEL", "jax")
    assert_close((results[:2], cotangents), value_and_cotangents(None, x, schedule))


@needs_compiler
def test_callers_on_several_threads_get_what_one_alone_gets(monkeypatch):
    monkeypatch.setattr(compiled, "_threads", lambda _: 2)
    matrices, x, schedule = problem(16, 5, True)
    run = jax.jit(lambda scale: propagate(matrices, scale * x, schedule, ROWS))
    scales = np.arange(200.0)
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda scale: jax.device_get(run(scale)), scales))
    jax.tree.map(np.testing.assert_array_equal, together, [run(scale) for scale in scales])


@needs_compiler
@pytest.mark.parametrize("moves", [True, False])
def test_one_step_has_its_tally_and_keeps_a_nan(moves):
    matrices, x, schedule = problem(32, 1, True)
    matrix = first(matrices) if moves else None
    tally = Tally(jnp.arange(N) // 7 % 3, jnp.asarray(GRID.area / 1e8), jnp.eye(3))
    left, sums, tallied = propagate_step(matrix, x, schedule, ROWS, tally)
    assert_close((left, sums), in_numpy(matrix and matrices, x, schedule))
    assert_close(tallied, jax.ops.segment_sum(left * tally.area[:, None], tally.group))
    assert not left[:20, :5].any()

    def after(name, by_cell):
        hazard = Hazard(by_cell, jnp.full((1, 3, 32), 0.5))
        return propagate_step(matrix, x, schedule._replace(**{name: hazard}), ROWS, tally)[0]

    for name in ("natural", "removals", "added"):
        assert np.isnan(after(name, jnp.zeros((1, 3, N)).at[0, 0, 5].set(np.nan))[5]).all()
    assert not after("natural", schedule.natural.by_cell + 1e9).any()


@needs_compiler
@pytest.mark.parametrize("is_plain", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_one_step_has_the_cotangents_of_its_matrix(monkeypatch, is_plain):
    matrices, x, schedule = problem(32, 1, True)
    matrix = first(matrices)
    if is_plain:  # its result then stands in for the trail
        parts = {name: first(getattr(schedule, name)) for name in ("natural", "totals")}
        arrival = {"arrivals": schedule.arrivals[0], "arrival_slot": schedule.arrival_slot[0]}
        schedule = Schedule.of_one_step(x, **parts, **arrival)

    def cotangents():
        def loss(weight, tail_weight, mixed, x, floats):
            rows = matrix.rows._replace(weight=weight, tail_weight=tail_weight)
            moving = matrix._replace(rows=rows, eddies=matrix.eddies._replace(weight=mixed))
            left, sums, _ = propagate_step(moving, x, filled(floats, schedule), ROWS)
            return jnp.sin(left).sum() + jnp.sin(sums).sum()

        weights = matrix.rows.weight, matrix.rows.tail_weight, matrix.eddies.weight
        return jax.jit(jax.grad(loss, range(5)))(*weights, x, varied(schedule))

    native = cotangents()
    assert all(of_weights.any() for of_weights in native[:3])
    monkeypatch.setenv("KRILLPODYM_KERNEL", "jax")
    assert_close(native, cotangents())


@needs_compiler
@pytest.mark.slow
@pytest.mark.parametrize("slots, eddies", [(96, 800), (272, 800), (160, None)])
def test_a_state_too_large_for_the_cache_steps_alike_on_any_threads(monkeypatch, slots, eddies):
    rng, p = np.random.default_rng(0), TransportParameters()
    grid = Grid(rng.random((120, 420)) > 0.1, -75.0, -45.0, 0.0, 105.0)
    n = grid.n_cells
    flow = open_water(rng.normal(0, 0.1, (2, n)).astype(np.float32))
    if eddies:
        flow = flow._replace(eddies=np.full(n, eddies, "f4"), week=np.int32(1))
    matrix = make_scheme("remap", grid, flow, p).operator(flow, p)
    factor = rng.random((2, n // 100 + 1)).repeat(100, axis=1)[:, :n]  # uniform over most tiles
    x, by_slot = jnp.asarray(rng.random((n, slots))), rng.random((2, slots))
    schedule = Schedule.of_one_step(
        x,
        arrivals=jnp.asarray(rng.random(n)),
        arrival_slot=jnp.eye(slots)[20],
        natural=Hazard(jnp.asarray(factor), jnp.asarray(by_slot)),
        removals=Hazard(jnp.asarray(factor * (factor > 0.8)), jnp.asarray(by_slot[::-1])),
    )
    tally = Tally(jnp.arange(n) // 77 % 3, jnp.asarray(grid.area / 1e8), jnp.eye(3))

    found = []
    for threads in (1, 3):
        monkeypatch.setattr(compiled, "_threads", lambda _, threads=threads: threads)
        found.append(propagate_step(matrix, x, schedule, 0, tally)[::2])
    monkeypatch.setenv("KRILLPODYM_KERNEL", "jax")
    wanted = propagate_step(matrix, x, schedule, 0)[0]
    by_group = np.eye(3)[tally.group].T * np.asarray(tally.area) @ np.asarray(wanted, float)
    np.testing.assert_array_equal(found[0][0], found[1][0])
    assert_close(found, [(wanted, by_group)] * 2)


@needs_compiler
@pytest.mark.parametrize(
    "changes, said",
    [
        ({"week": None}, "week is missing"),
        ({"natural.by_cell": None}, "natural.by_cell is missing"),
        ({"natural.by_cell": None, "natural.by_cel": (1, 2, 5)}, "natural.by_cell is missing"),
        ({"removal.by_cell": (1, 2, 5)}, "removal.by_cell is not expected"),
        ({"natural.by_cell": (1, 2, 4)}, r"by_cell \(week term cell\) has 4 on axis 2, and not 5"),
        ({"natural.by_cohort": (1, 3, 16)}, "natural.by_cohort .* has 3 on axis 1, and not 2"),
        ({"arrivals": (5,)}, r"arrivals \(cohort cell\) has 1 axes"),
        ({"week": (1,)}, "week is not int32"),
        ({"week": np.int32([1])}, "week asks for row 1 of 1"),
        ({"arrival_row": np.int32([-1])}, "arrival_row asks for row -1 of 1"),
        ({"x": (5, 3), "arrival_slot": (1, 3), "natural.by_cohort": (1, 2, 3)}, "x needs a mult"),
    ],
)
def test_a_missing_misnamed_or_misshapen_buffer_is_an_error(changes, said):
    x = jnp.ones((5, 16))
    schedule = Schedule.of_one_step(x, natural=Hazard(jnp.ones((2, 5)), jnp.ones((2, 16))))
    assert compiled.suits(None, x, schedule)
    given = compiled._named({"x": x, **schedule._asdict()})
    np.testing.assert_allclose(compiled._call("propagate", given, {})["end"], np.exp(-2), 1e-5)
    given |= {name: jnp.ones(a) if type(a) is tuple else a for name, a in changes.items()}
    given = {name: part for name, part in given.items() if part is not None}
    with pytest.raises((ValueError, jax.errors.JaxRuntimeError), match=said):
        compiled._call("propagate", given, {})["end"].block_until_ready()


def test_the_c_keeps_to_100_columns():
    files = Path(compiled.__file__).parent.glob("c/*.[ch]")
    widest = {file.name: max(map(len, file.read_text("utf-8").splitlines())) for file in files}
    assert max(widest.values()) <= 100, widest


def test_a_matrix_adds_none_of_its_padding_anywhere():
    """A GPU would make those additions one at a time. Here they would spread a NaN."""
    matrices, x, _ = problem(16, 1, False)
    rows = first(matrices.rows)
    assert not rows.tail_of_segment.all()
    spoilt = jnp.where(rows.tail_of_segment > 0, rows.tail_weight, np.nan)
    np.testing.assert_allclose(rows._replace(tail_weight=spoilt).times(x), rows.times(x), 1e-6)


@needs_compiler
@pytest.mark.slow
@pytest.mark.parametrize("lanes", [4, 8, 16])
def test_the_vectors_of_other_processors_give_the_same(tmp_path, lanes):
    compiler = {"CC": f"{os.environ.get('CC', 'cc')} -DLANES={lanes}"}
    files = __file__, Path(__file__).parents[1] / "transport" / "test_compiled_remap.py"
    chosen = "-m", "", "-k", "agree or too_large or one_step", f"--basetemp={tmp_path}"
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", *files, *chosen]
    job = subprocess.run(command, env=os.environ | compiler, capture_output=True, text=True)
    assert job.returncode == 0 and "skipped" not in job.stdout, job.stdout
    assert list(tmp_path.rglob("kernel-*.so"))
