"""A course in JAX against plain NumPy, and the compiled kernel against both."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flows import open_water

from krillpodym_jax import Grid
from krillpodym_jax.engine.backends import compiled as calls
from krillpodym_jax.engine.backends.propagator import (
    Course,
    Stage,
    Tally,
    carry,
    carry_and_tally,
    follow,
)
from krillpodym_jax.solve.stacking import stacked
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
    matrices = stacked((scheme.operator(flow, p) for flow in flows), 2)
    assert matrices.rows.tail_of_row.any()

    def stage(terms, columns):
        mortality = rng.random((steps, terms, slots)) * (rng.random((steps, terms, 1)) > 0.3)
        into = rng.integers(0, ROWS + 1, (steps, columns))
        return Stage(
            rng.random((3, terms, N)), mortality / 3, rng.random((steps, columns, slots)), into
        )

    rows, share = rng.integers(0, 2, (3, steps)), np.eye(slots)[rng.integers(0, slots, steps)]
    course = Course(
        rows[0], rows[1] * 2, rng.random((2, N)), rows[2], share, stage(3, 1), stage(2, 2)
    )
    return matrices, *jax.tree.map(jnp.asarray, (rng.random((N, slots)), course))


def in_numpy(matrices, x, course):
    course, x, sums = jax.device_get(course), np.asarray(x, float), np.zeros((ROWS + 1, N))
    dense = [jax.tree.map(lambda a, k=k: a[k], matrices).times(jnp.eye(N)) for k in (0, 1)]
    for t, week in enumerate(course.week):
        x = np.asarray(dense[course.matrix_row[t]]) @ x
        x += np.outer(course.joining[course.joins[t]], course.share[t])
        for stage in (course.first, course.second):
            x *= np.exp(-stage.factor[week].T @ stage.mortality[t])
            np.add.at(sums, stage.into[t], stage.table[t] @ x.T)
    return x, sums[:ROWS]


def value_and_worth(matrices, x, course):
    def run(x, joining, first, second):
        stages = Stage(*first, course.first.into), Stage(*second, course.second.into)
        return follow(
            matrices, x, course._replace(joining=joining, first=stages[0], second=stages[1]), ROWS
        )

    @jax.jit
    def both(*values):
        found, pull_back = jax.vjp(run, *values)
        return found, pull_back(jax.tree.map(jnp.cos, found))

    return both(x, course.joining, course.first[:3], course.second[:3])


def assert_close(found, wanted):
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(wanted), strict=True):
        np.testing.assert_allclose(a, b, rtol=0, atol=5e-5 * np.abs(b).max())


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
    monkeypatch.setattr(calls, "_threads", lambda _: threads)
    given = problem(slots, steps, eddies)
    assert calls.suits(*given[1:])
    native = value_and_worth(*given)
    monkeypatch.setenv("KRILLPODYM_KERNEL", "jax")
    assert not calls.suits(*given[1:])
    assert_close(native, value_and_worth(*given))
    assert_close(native[0], in_numpy(*given))


@needs_compiler
def test_one_step_has_its_tally_and_worth_and_keeps_a_nan(monkeypatch):
    matrices, x, course = problem(32, 1, True)
    matrix = jax.tree.map(lambda a: a[0], matrices)
    step = (
        x,
        course.joining[0],
        course.share[0],
        course.first.factor[0],
        course.second.table[0, :1].repeat(3, 0),
    )
    tally = Tally(jnp.arange(N) // 7 % 3, jnp.asarray(GRID.area / 1e8), jnp.eye(3))
    left, tallied = carry_and_tally(matrix, tally, *step)
    assert_close(tallied, jax.ops.segment_sum(left * tally.area[:, None], tally.group))
    assert np.isnan(carry(matrix, *step[:3], step[3].at[0, 5].set(np.nan), step[4])[5]).all()
    assert not carry(matrix, *step[:3], step[3] + 1e9, step[4]).any()

    def worth():
        return jax.jit(jax.grad(lambda *step: jnp.sin(carry(matrix, *step)).sum(), (0, 1, 3, 4)))(
            *step
        )

    native = worth()
    monkeypatch.setenv("KRILLPODYM_KERNEL", "jax")
    assert_close(native, worth())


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
    step = rng.random((n, slots)), rng.random(n), np.eye(slots)[20], factor, rng.random((2, slots))
    step = tuple(map(jnp.asarray, step))
    tally = Tally(jnp.arange(n) // 77 % 3, jnp.asarray(grid.area / 1e8), jnp.eye(3))

    found = []
    for threads in (1, 3):
        monkeypatch.setattr(calls, "_threads", lambda _, threads=threads: threads)
        found.append(carry_and_tally(matrix, tally, *step))
    monkeypatch.setenv("KRILLPODYM_KERNEL", "jax")
    wanted = carry(matrix, *step)
    by_group = np.eye(3)[tally.group].T * np.asarray(tally.area) @ np.asarray(wanted, float)
    np.testing.assert_array_equal(found[0][0], found[1][0])
    assert_close(found, [(wanted, by_group)] * 2)


def test_a_matrix_adds_none_of_its_padding_anywhere():
    """A GPU would make those additions one at a time. Here they would spread a NaN."""
    matrices, x, _ = problem(16, 1, False)
    rows = jax.tree.map(lambda a: a[0], matrices.rows)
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
